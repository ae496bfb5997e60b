"""Plots of budgets and residuals."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..estimator.analysis import Analysis
from ..estimator.budget import MOST_LISTED, ONE_PERCENT, Budget, shown_table
from .style import literal, panels


def fit(analysis: Analysis, *, most: int = 6, time_unit: tuple[float, str] = (1.0, "")) -> Figure:
    """Observed and analysed values over time, and their difference, for the first channels."""
    figure, (values, residuals) = panels(2, 1, (9.0, 3.0))
    channels = analysis.residuals.groupby(["sensor", "variable"], sort=False)
    for _, ((sensor, variable), rows) in zip(range(most), channels):
        rows = rows.sort_values("time")
        time = rows.time / time_unit[0]
        label = literal(sensor if variable == "value" else f"{sensor} {variable}")
        (line,) = values.plot(time, rows.value - rows.residual, lw=1, label=f" {label}")
        values.plot(time, rows.value, ".", ms=2, color=line.get_color())
        residuals.plot(time, rows.residual, lw=0.8, color=line.get_color())
    values.set(title="Observations (dots) and analysis (lines)")
    values.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    residuals.axhline(0, color="black", lw=0.5)
    residuals.set(title="Observed − analysed", xlabel=f"time {time_unit[1]}".strip())
    return figure


def bars(table: pd.DataFrame, titles: Mapping[str, str], *, most: int = 15) -> Figure:
    """Some titled columns of a table, for the rows that are largest in the first of them."""
    table = table.iloc[np.sort(np.argsort(-table[next(iter(titles))].abs().to_numpy())[:most])][
        ::-1
    ]
    labels = [
        literal(" ".join(map(str, name)) if isinstance(name, tuple) else name)
        for name in table.index
    ]
    figure, axes = panels(len(titles), 3, (4.4, 1.2 + 0.28 * len(table)))
    for axis, (column, title) in zip(axes, titles.items()):
        axis.barh(np.arange(len(table)), table[column], tick_label=labels)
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
    return bars(budget.table, {"bias": "Bias", "std": "Standard deviation"})
