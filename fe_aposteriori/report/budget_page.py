"""A report of some budgets, for a script that has no case file."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from pyadjoint import no_annotations

from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import ONE_PERCENT, Budget
from ..exceptions import InputError
from ..impact.factors import weights_of
from ..process import on_first_rank
from ..writing import write_text
from .builder import PageBuilder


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
    optimum, path = problem_of(analysis).optimum, Path(path)
    if not results or not isinstance(results, Mapping):
        raise InputError("save_report takes a mapping from names to Budgets.")
    for name, budget in results.items():
        if not isinstance(budget, Budget) or weights_of(budget.impact).point is not optimum.point:
            raise InputError(f"{name!r} must be a Budget of the Analysis that is given.")
        if ONE_PERCENT in budget.table:
            raise InputError(f"The budget {name!r} states no errors. Name some, with inputs=.")
    units = {name: (units or {}).get(name, "") for name in results}
    page = PageBuilder(analysis, results, title, units, warnings).page()

    def write() -> None:
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists. Choose another name, or pass overwrite=True.")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, page.html())

    # The members of an Ensemble that name the same file write it once.
    members = optimum.cost.members
    writers = members.Split(members.allgather(path.resolve()).index(path.resolve()))
    try:
        on_first_rank(writers, lambda: on_first_rank(optimum.layout.comm, write))
    finally:
        writers.Free()
