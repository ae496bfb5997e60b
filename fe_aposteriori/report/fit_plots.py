"""Plots of the observations beside the analysis."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..estimator.analysis import Analysis, problem_of
from .style import literal, panels

MOST_TICKS = 20


def _label(sensor: str, variable: str) -> str:
    return literal(sensor if variable == "value" else f"{sensor} {variable}")


def is_at_one_time(rows: pd.DataFrame) -> bool:
    return rows.time.nunique() == 1


def draw_over_time(
    values: Axes, residuals: Axes, analysis: Analysis, most: int, unit: float
) -> None:
    table = analysis.residuals.assign(channel=problem_of(analysis).terms.channels)
    for number, (name, own) in zip(range(most), table.groupby(["sensor", "variable"], sort=False)):
        colour = f"C{number}"
        values.plot([], [], lw=1, color=colour, label=f" {_label(*name)}")
        # Sets of observations may share a name, and each has its own curve.
        for _, rows in own.sort_values("time").groupby("channel"):
            time = rows.time / unit
            style = {"color": colour, "marker": "x" if len(rows) == 1 else ""}
            values.plot(time, rows.value - rows.residual, lw=1, **style)
            values.plot(time, rows.value, ".", ms=2 if len(rows) > 50 else 5, color=colour)
            residuals.plot(time, rows.residual, lw=0.8, **style)
    residuals.axhline(0, color="black", lw=0.5)


def draw_by_sensor(values: Axes, residuals: Axes, rows: pd.DataFrame) -> None:
    rows = rows.sort_values("variable", kind="stable")
    places = np.arange(len(rows))
    size = 2 if len(rows) > 100 else 6
    values.plot(places, rows.value, ".", ms=size, label="observed")
    values.plot(places, rows.value - rows.residual, "x", ms=size, mew=0.8, label="analysed")
    residuals.plot(places, rows.residual, ".", ms=size, label="residual")
    if "std" in rows:
        edges = np.column_stack([places - 0.5, places + 0.5]).ravel()
        band = np.repeat(2 * rows["std"].to_numpy(), 2)
        residuals.fill_between(edges, -band, band, color="0.9", lw=0, label="± 2 std of the noise")
    residuals.axhline(0, color="black", lw=0.5)
    ticks = places[:: math.ceil(len(rows) / MOST_TICKS)]
    labels = list(map(_label, rows.sensor.iloc[ticks], rows.variable.iloc[ticks]))
    for axis in (values, residuals):
        axis.set_xticks(ticks, labels, rotation=90 if sum(map(len, labels)) > 30 else 0)
    residuals.set_xlabel("sensor")


def fit(analysis: Analysis, *, most: int = 6, time_unit: tuple[float, str] = (1.0, "")) -> Figure:
    """Observed and analysed values, and their difference.

    They are drawn over time for the ``most`` first channels. Observations that are all at one time,
    as those of a steady problem, are all drawn, by sensor.
    """
    figure, (values, residuals) = panels(2, 1, (9.0, 3.0))
    beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "fontsize": "small"}
    if is_at_one_time(analysis.residuals):
        draw_by_sensor(values, residuals, analysis.residuals)
        values.set_title("Observations (dots) and analysis (crosses)")
        residuals.legend(**beside)
    else:
        draw_over_time(values, residuals, analysis, most, time_unit[0])
        values.set_title("Observations (dots) and analysis (lines)")
        residuals.set_xlabel(f"time {time_unit[1]}".strip())
    values.legend(**beside)
    residuals.set_title("Observed − analysed")
    return figure
