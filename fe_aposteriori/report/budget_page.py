"""A report of some budgets, for a script that has no case file."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import firedrake as fd
import pandas as pd
from pyadjoint import no_annotations

from ..estimator.analysis import Analysis, optimum_of
from ..estimator.budget import ONE_PERCENT, Budget, shown_table, shown_unstated
from ..estimator.factors import weights_of
from ..exceptions import InputError
from ..fields.arrays import enlist
from ..fields.cells import mesh_of
from ..files.results.output import on_first_rank
from ..models.sphere import resolution_of
from .map_plots import can_be_drawn
from .page import Headline, Page, Panel
from .page_figures import scalar_maps
from .table_plots import sources

MOST_MAPS = 6


def headline(name: str, unit: str, budget: Budget) -> Headline:
    table = shown_table(budget).rename_axis("source").reset_index()
    unstated = shown_unstated(budget).filter(["matching"]).reset_index()
    unstated = unstated.rename(columns={"matching": "error that would match the whole std"})
    numbers = budget.value, budget.bias, budget.std, budget.interval()
    advice = list(budget.improvements.action)
    return Headline(name, unit, *numbers, table, budget.findings, advice, unstated)


def _maps(heading: str, text: str, fields: Mapping[str, object]) -> list[Panel]:
    drawn = dict([(name, each) for name, each in fields.items() if can_be_drawn(each)][:MOST_MAPS])
    on_globe = any(resolution_of(mesh_of(each.function_space())) for each in drawn.values())
    figure = scalar_maps(drawn, on_globe)
    return [Panel(heading, text, figure=figure)] if figure else []


def _sensitivities(name: str, budget: Budget) -> list[Panel]:
    found = dict(budget.sensitivities)
    numbers = [(key, each) for key, each in found.items() if isinstance(each, float)]
    table = pd.DataFrame(numbers, columns=["input", "change of the value for 1 more"])
    fields: dict[str, fd.Function] = {}
    for key, each in found.items():
        own = enlist(each)
        for index in dict.fromkeys((0, len(own) - 1)):
            fields[f"{key}[{index}]" if len(own) > 1 else key] = own[index]
    text = "An error in an input moves the value by its integral against this field."
    return [Panel(name, table=table)] * bool(numbers) + _maps("" if numbers else name, text, fields)


@no_annotations
def save_report(
    path: str | Path,
    results: Mapping[str, Budget],
    analysis: Analysis,
    *,
    title: str = "Error budget",
    units: Mapping[str, str] | None = None,
    warnings: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write one HTML page, which needs no other file and appears whole. Every rank calls this.

    Parameters
    ----------
    results, analysis
        The `Budget` of each QoI, by name, and the analysis that gave them.
    units
        The QoIs' units, by the same names.
    warnings
        Reasons to doubt the results, to be shown with them.
    """
    optimum, path = optimum_of(analysis), Path(path)
    if not results or not isinstance(results, Mapping):
        raise InputError("save_report takes a mapping from names to Budgets.")
    for name, budget in results.items():
        if not isinstance(budget, Budget) or weights_of(budget.impact).point is not optimum.point:
            raise InputError(f"{name!r} must be a Budget of the Analysis that is given.")
        if ONE_PERCENT in budget.table:
            raise InputError(f"The budget {name!r} states no errors. Name some, with inputs=.")
    controls = enlist(analysis.control)
    named = {f"control {k}" if len(controls) > 1 else "control": c for k, c in enumerate(controls)}
    rows = [(name, b.impact.iterations, b.impact.residual) for name, b in results.items()]
    chapters = {
        "Sources": [Panel(name, figure=sources(each)) for name, each in results.items()],
        "Sensitivities": [p for pair in results.items() for p in _sensitivities(*pair)],
        "The optimum": _maps("", "", named),
        "Convergence": [
            Panel(
                "The Hessian equation",
                table=pd.DataFrame(rows, columns=["QoI", "iterations", "relative residual"]),
            )
        ],
    }
    held = f", {analysis.held:,} of them held at a bound" if optimum.bounds else ""
    doubts = [f"The optimiser did not converge: {optimum.failure}."] * bool(optimum.failure)
    page = Page(
        title,
        f"{optimum.layout.dimension:,} controls{held}; cost {analysis.cost:.6g}. "
        f"Computed on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC.",
        [headline(name, (units or {}).get(name, ""), each) for name, each in results.items()],
        "Errors that have no row are not in the budget.",
        [*doubts, *map(str, warnings)],
        {name: panels for name, panels in chapters.items() if panels},
    )

    def write() -> None:
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".unfinished-", dir=path.parent) as folder:
            (scratch := Path(folder, path.name)).write_text(page.html(), encoding="utf-8")
            os.replace(scratch, path)

    on_first_rank(optimum.layout.comm, write)
