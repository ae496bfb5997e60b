"""Plots of budgets."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..estimator.budget import MOST_LISTED, ONE_PERCENT, Budget, shown_table
from .style import literal, panels

WORDS = {"ha": "center", "va": "center", "color": "0.35", "style": "italic"}


def bars(table: pd.DataFrame, titles: Mapping[str, str], *, most: int = 15) -> Figure:
    """Some titled columns of a table, for the rows that are largest in the first of them.

    A cell that holds words shows them in place of a bar.
    """
    numbers = table[list(titles)].apply(pd.to_numeric, errors="coerce").fillna(0.0)
    rows = np.sort(np.argsort(-numbers.iloc[:, 0].abs().to_numpy())[:most])[::-1]
    table, numbers = table.iloc[rows], numbers.iloc[rows]
    labels = [
        literal(" ".join(map(str, name)) if isinstance(name, tuple) else name)
        for name in table.index
    ]
    figure, axes = panels(len(titles), 3, (4.4, 1.2 + 0.28 * len(table)))
    for axis, (column, title) in zip(axes, titles.items()):
        axis.barh(np.arange(len(table)), numbers[column], tick_label=labels)
        for row, cell in enumerate(table[column]):
            if isinstance(cell, str):
                beside, plain = axis.get_yaxis_transform(), {"fc": "white", "lw": 0, "pad": 1}
                axis.text(0.5, row, cell, transform=beside, bbox=plain, **WORDS)
        axis.axvline(0, color="black", lw=0.5)
        axis.locator_params(axis="x", nbins=5)
        axis.set_title(title, fontsize="medium")
    return figure


def sensors(budget: Budget, *, most: int = 12) -> Figure:
    """The sensors that add most variance to the QoI, and its change for a unit bias in each."""
    several = budget.observations.variable.nunique() > 1
    table = budget.by(*["sensor", "variable"][: 1 + several])
    titles = {
        "share": "Share of the QoI's variance (%)",
        "sensitivity": "Change of the QoI for a bias of 1",
    }
    return bars(
        table.assign(share=100 * table.variance / (budget.std**2 or 1.0)), titles, most=most
    )


def sources(budget: Budget) -> Figure:
    """The budget's biases and standard deviations; or the inputs that it lists."""
    if ONE_PERCENT in budget.table:
        return bars(shown_table(budget)[:MOST_LISTED], {ONE_PERCENT: "Change for 1 % more"})
    return bars(shown_table(budget)[:-1], {"bias": "Bias", "std": "Standard deviation"})
