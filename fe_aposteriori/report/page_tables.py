"""The tables in the chapters of a report."""

from collections.abc import Mapping, Sequence

import pandas as pd

from ..estimator.budget import NOT_ESTIMATED, Budget
from .page import Panel, Plot

MOST_ROWS = 12


def table_panel(heading: str, text: str, table: pd.DataFrame, plots: Sequence[Plot] = ()) -> Panel:
    """With the first rows of a long table."""
    if "variable" in table and table.variable.nunique() > 1:
        table = table.assign(sensor=table.sensor + " " + table.variable)
    table = table.drop(columns=["variable", "kind"], errors="ignore")  # A phone is narrow.
    if len(table) > MOST_ROWS:
        text += f" These are the first {MOST_ROWS} of {len(table):,} rows."
    return Panel(heading, text, table.head(MOST_ROWS), plots)


def by_sensor(budget: Budget) -> pd.DataFrame:
    """The sensors, with the one that adds most variance first."""
    table = budget.by("sensor", "variable").sort_values("variance", key=abs, ascending=False)
    return table.reset_index()


def sensors_that_matter(name: str, unit: str, budget: Budget) -> Panel:
    table = by_sensor(budget)
    table["variance"] *= 100 / (budget.std**2 or 1.0)
    # A sensor that matters adds exactly nothing only if no error is stated for it.
    for column in ("contribution", "variance"):
        is_gap = (table[column] == 0) & (table.sensitivity != 0)
        table[column] = table[column].astype(object).mask(is_gap, NOT_ESTIMATED)
    titles = {
        "sensitivity": f"change if it reads 1 higher ({unit})",
        "contribution": f"bias from known errors ({unit})",
        "variance": "share of the variance (%)",
    }
    text = "First comes the sensor whose noise adds most to the error bar."
    return table_panel(name, text, table.rename(columns=titles))


def hessian_solves(budgets: Mapping[str, Budget]) -> Panel:
    rows = [(name, b.impact.iterations, b.impact.residual) for name, b in budgets.items()]
    table = pd.DataFrame(rows, columns=["quantity", "iterations", "share left unsolved"])
    text = "Each budget takes one linear solve (the Hessian equation), which stops near its answer."
    return Panel("The solves behind the budgets", text, table)
