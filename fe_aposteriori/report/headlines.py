"""What a page says of one quantity: its value, its budget, and what would improve it."""

import json
from collections.abc import Callable

import pandas as pd

from ..estimator.advice import UNEXPLAINED
from ..estimator.budget import Budget, notes_without_row, shown_table, shown_unstated
from .page import Headline, Noted
from .page_figures import source_bars

SOURCES = {
    "data": "the readings",
    "background": "the first guess",
    "model": "the equations",
    "optimiser": "stopping the search early",
    "discretisation": "the mesh and the time step",
    "discretisation: space": "the mesh",
    "discretisation: time": "the time step",
}


def unit_or_words(name: str, unit: str) -> str:
    return unit or f"unit of {name}"


def _source(name: str) -> Noted:
    is_excess = name.startswith(UNEXPLAINED)
    return Noted(name, "scatter beyond the stated errors" if is_excess else SOURCES.get(name, ""))


def headline(
    name: str,
    unit: str,
    budget: Budget,
    input_unit: Callable[[str], str],
    input_code: Callable[[str], str],
) -> Headline:
    """``input_code`` gives what to type for an input's row, from its name in quotes."""
    table, suffix = shown_table(budget), f" ({unit})" * bool(unit)
    table.insert(0, "source", [_source(source) for source in table.index])
    table.columns = ["source", f"bias{suffix}", f"std{suffix}"]
    rows = [
        (key, float(f"{row.matching:.2g}"), input_unit(key))
        for key, row in shown_unstated(budget).iterrows()
    ]
    return Headline(
        name,
        unit,
        budget.value,
        budget.bias,
        budget.std,
        budget.interval(),
        table,
        list(budget.improvements.action),
        pd.DataFrame(rows, columns=["input", "error", "unit"]),
        input_code(json.dumps(rows[0][0], ensure_ascii=False)) if rows else "",
        source_bars(budget, unit_or_words(name, unit)),
        " ".join(line.strip() for line in notes_without_row(budget)),
    )
