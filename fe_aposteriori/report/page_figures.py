"""The plots of a report that no study provides."""

from collections.abc import Mapping

import firedrake as fd
import pandas as pd
from matplotlib.figure import Figure

from ..estimator.budget import Budget
from ..fields.arrays import Array
from .map_plots import maps
from .style import literal, panels


def time_unit(times: Array) -> tuple[float, str]:
    units = ((86400.0, "(days)"), (3600.0, "(h)"), (60.0, "(min)"))
    return next((unit for unit in units if times[-1] >= 3 * unit[0]), (1.0, "(s)"))


def optimiser_history(history: pd.DataFrame) -> Figure:
    figure, axes = panels(2, 2, (4.8, 3.0))
    for axis, column, title in zip(axes, ("cost", "gradient"), ("Cost", "Norm of its gradient")):
        axis.plot(history.index, history[column], ".-")
        axis.set(
            title=title, xlabel="iteration", yscale="log" if history[column].all() else "linear"
        )
        axis.locator_params(axis="x", integer=True)
    return figure


def residual_histograms(residuals: pd.DataFrame) -> Figure:
    by_variable = residuals.groupby("variable", sort=False)
    figure, axes = panels(len(by_variable), 3, (3.9, 3.0))
    for axis, (variable, rows) in zip(axes, by_variable):
        axis.hist(rows.residual / rows["std"], bins="sqrt")
        axis.set(title=literal(variable), xlabel="residual, in standard deviations")
    return figure


def sensitivity_by_place(budget: Budget) -> dict[str, pd.Series]:
    """For each variable, the QoI's change for a bias of 1 at each position."""
    table = budget.observations
    axes = [name for name in ("x", "y", "latitude", "longitude") if name in table]
    by_variable = table.groupby("variable", sort=False)
    return {
        f"Change for a bias of 1 in {name if len(by_variable) > 1 else 'a sensor'}": (
            rows.groupby(axes).sensitivity.sum()
        )
        for name, rows in by_variable
    }


def scalar_maps(fields: Mapping[str, fd.Function | pd.Series], on_globe: bool) -> Figure | None:
    """Maps of whatever can be drawn: a shallow-water state shows its height."""
    drawn = {}
    for title, field in fields.items():
        if isinstance(field, fd.Function):
            title += " (height)" * (len(field.subfunctions) > 1)
            field = field.subfunctions[-1]
            space = field.function_space()
            if space.ufl_element().family() == "Real" or space.mesh().topological_dimension > 2:
                continue
        drawn[title] = field
    if not drawn:
        return None
    columns = 2 if on_globe or len(drawn) == 4 else 3
    figure = maps(drawn, columns=columns)
    if not on_globe:
        figure.set_figwidth(3.9 * min(columns, len(drawn)))
    return figure
