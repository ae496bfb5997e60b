"""The plots of a report: one panel each, with units, a caption, and words for who cannot see it."""

import firedrake as fd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..estimator.analysis import Analysis
from ..estimator.budget import Budget, shown_table
from ..fields.arrays import Array
from .fit_plots import draw_by_sensor, draw_over_time, is_at_one_time
from .page import Plot
from .style import literal, panels
from .table_plots import bars

# In inches. At a phone's width, text in a figure of this size is still as large as small print.
WIDTH, HEIGHT = 4.4, 3.1
MOST_SENSORS = 6
LENGTH = "mesh units"


def _span(values: Array | pd.Series, unit: str) -> str:
    return f"from {np.nanmin(values):.3g} to {np.nanmax(values):.3g} ({unit})"


def source_bars(budget: Budget, unit: str) -> list[Plot]:
    plots, table = [], shown_table(budget)[:-1]
    for column, title, caption in (
        ("std", "Standard deviation", "The random error from each source. They add as squares."),
        ("bias", "Bias", "How far each known error has moved the value. They add with signs."),
    ):
        sizes = pd.to_numeric(table[column], errors="coerce").abs()
        if sizes.drop("optimiser").any():
            figure = bars(table[[column]].dropna(), {column: title})
            figure.axes[0].set_xlabel(literal(unit))
            figure.axes[0].ticklabel_format(axis="x", scilimits=(-4, 4))
            figure.axes[0].locator_params(axis="x", nbins=3)
            most = f"{sizes.idxmax()}, with {sizes.max():.2g} ({unit})"
            plots.append(Plot(figure, caption, f"Bars of {title.lower()}. The longest is {most}."))
    return plots


def optimiser_history(history: pd.DataFrame) -> list[Plot]:
    plots = []
    for column, label, caption in (
        (
            "cost",
            "cost (no unit)",
            "The cost at each iteration of the search. It should level off.",
        ),
        (
            "gradient",
            "slope, as a share of the first",
            "The slope of the cost, which is zero at the best fit. It should fall a long way.",
        ),
    ):
        values = history[column] / ((column == "gradient" and history.gradient.iloc[0]) or 1.0)
        figure, (axis,) = panels(1, 1, (WIDTH, HEIGHT))
        axis.plot(history.index, values, ".-")
        is_wide = 0 < 10 * values.min() < values.max()
        axis.set(xlabel="iteration", ylabel=label, yscale="log" if is_wide else "linear")
        if not is_wide:
            axis.set_ylim(0, 1.1 * values.max() or 1.0)
        axis.locator_params(axis="x", integer=True)
        ends = f"from {values.iloc[0]:.3g} to {values.iloc[-1]:.3g}"
        plots.append(Plot(figure, caption, f"A curve of the {label} by iteration, {ends}."))
    return plots


def fit_plots(analysis: Analysis, time_unit: tuple[float, str], unit: str) -> list[Plot]:
    first, (values,) = panels(1, 1, (WIDTH, 3.5))
    second, (residuals,) = panels(1, 1, (WIDTH, 3.5))
    rows = analysis.residuals
    if is_at_one_time(rows):
        draw_by_sensor(values, residuals, rows)
        along = "by sensor"
        caption = "The readings (dots) and the fitted model (crosses)."
        pattern = "a sensor that stands out may be faulty"
    else:
        draw_over_time(values, residuals, analysis, MOST_SENSORS, time_unit[0])
        along = "over time"
        caption = "The readings (dots) and the fitted model (lines)."
        if rows.sensor.nunique() > MOST_SENSORS:
            caption += f" These are the first {MOST_SENSORS} of {rows.sensor.nunique():,} sensors."
        pattern = "a drift or a wave shows something that the model lacks"
    for figure, axis, label in ((first, values, "value"), (second, residuals, "residual")):
        axis.set_xlabel(residuals.get_xlabel() or f"time ({time_unit[1]})")
        axis.set_ylabel(literal(f"{label} ({unit})"))
        entries = (axis if is_at_one_time(rows) else values).get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=3, fontsize="small")
    return [
        Plot(
            first,
            caption,
            f"Readings and fitted values {along}. All readings run {_span(rows.value, unit)}.",
        ),
        Plot(
            second,
            f"Each reading less the fitted model. Noise scatters about zero; {pattern}.",
            f"Residuals {along}. Those of all sensors run {_span(rows.residual, unit)}.",
        ),
    ]


def residual_histograms(residuals: pd.DataFrame) -> list[Plot]:
    plots, unit = [], "standard deviations of the noise"
    for variable, rows in residuals.groupby("variable", sort=False):
        figure, (axis,) = panels(1, 1, (WIDTH, HEIGHT))
        axis.hist(scaled := rows.residual / rows["std"], bins="sqrt")
        axis.set(title=literal(variable), xlabel=f"residual ({unit})", ylabel="number of readings")
        axis.locator_params(axis="y", integer=True)
        caption = f"The readings of {variable} less the fitted model. Most should lie within ±2."
        alt = f"A histogram of {len(rows):,} residuals of {variable}, {_span(scaled, unit)}."
        plots.append(Plot(figure, caption, alt))
    return plots


def refinement_plot(figure: Figure, table: pd.DataFrame, unit: str) -> Plot:
    """From the figure of `convergence`."""
    figure.set_size_inches(WIDTH, HEIGHT)
    figure.axes[0].set(xlabel="number of unknowns", ylabel=literal(f"error ({unit})"))
    caption = "The error from the mesh and the step. Below the dotted line, noise matters more."
    span = _span(table.estimate.abs(), unit)
    return Plot(figure, caption, f"The estimated error against the number of unknowns, {span}.")


def scalar_part(field: fd.Function) -> fd.Function | None:
    """What a map can show of a field: of a shallow-water state, its height."""
    space = (part := field.subfunctions[-1]).function_space()
    is_flat = space.ufl_element().family() != "Real" and space.mesh().topological_dimension < 3
    return part if is_flat else None


def map_plot(figure: Figure, caption: str, unit: str) -> Plot:
    """From a figure of `maps` with one panel, whose values are in this unit."""
    axis = figure.axes[0]
    title, on_globe = axis.get_title().replace(r"\$", "$"), not axis.get_xlabel()
    image = next((each for each in axis.collections if each.colorbar), None)
    if on_globe:
        axis.set(xlabel="longitude", ylabel="latitude")
        axis.set_xticks(range(0, 361, 90), ["0°", "90°E", "180°", "90°W", "0°"])
    else:
        axis.set(xlabel=f"{axis.get_xlabel()} ({LENGTH})")
        axis.set(ylabel=f"{axis.get_ylabel()} ({LENGTH})" if image else literal(unit))
    if image and on_globe:  # Beside it, the bar would leave the map too narrow.
        image.colorbar.remove()
        figure.colorbar(image, location="bottom", aspect=35, pad=0.02, ticks=MaxNLocator(5))
    if image:
        image.colorbar.set_label(literal(unit))
    axis.title.set_wrap(True)
    figure.set_size_inches(WIDTH, 3.1 if on_globe else 3.4)
    values = image.get_array() if image else axis.lines[0].get_ydata()
    kind = "A map of the world" if on_globe else "A map" if image else "A plot along the interval"
    return Plot(figure, caption, f"{kind}: {title}. Its values run {_span(values, unit)}.")


def sensitivity_by_place(budget: Budget) -> dict[str, pd.Series]:
    """For each variable, the QoI's change for a bias of 1 at each position that a map can show."""
    table = budget.observations
    axes = [name for name in ("x", "y", "latitude", "longitude") if name in table]
    if not axes or "z" in table:
        return {}
    by_variable = table.dropna(subset=axes).groupby("variable", sort=False)
    return {name: rows.groupby(axes).sensitivity.sum() for name, rows in by_variable}
