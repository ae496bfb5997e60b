"""Plots of budgets and residuals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..estimator.analysis import Analysis
from ..estimator.budget import MOST_LISTED, ONE_PERCENT, Budget, shown_table
from .style import literal, panels

WORDS = {"ha": "center", "va": "center", "color": "0.35", "style": "italic"}


def draw_fit(values: Axes, residuals: Axes, analysis: Analysis, most: int, unit: float) -> None:
    channels = analysis.residuals.groupby(["sensor", "variable"], sort=False)
    for _, ((sensor, variable), rows) in zip(range(most), channels):
        rows = rows.sort_values("time")
        time = rows.time / unit
        label = literal(sensor if variable == "value" else f"{sensor} {variable}")
        (line,) = values.plot(time, rows.value - rows.residual, lw=1, label=f" {label}")
        values.plot(time, rows.value, ".", ms=2 if len(rows) > 50 else 5, color=line.get_color())
        residuals.plot(time, rows.residual, lw=0.8, color=line.get_color())
    residuals.axhline(0, color="black", lw=0.5)


def fit(analysis: Analysis, *, most: int = 6, time_unit: tuple[float, str] = (1.0, "")) -> Figure:
    """Observed and analysed values over time, and their difference, for the first channels."""
    figure, (values, residuals) = panels(2, 1, (9.0, 3.0))
    draw_fit(values, residuals, analysis, most, time_unit[0])
    values.set(title="Observations (dots) and analysis (lines)")
    values.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    residuals.set(title="Observed − analysed", xlabel=f"time {time_unit[1]}".strip())
    return figure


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
