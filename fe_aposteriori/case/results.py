"""The folder of a case's results. docs/results.md describes its files."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from .. import __version__
from ..estimator.analysis import problem_of
from ..exceptions import InputError
from ..files.results.output import SUMMARY, Output
from ..files.results.paraview import write_fields, write_states
from ..files.results.saved import CHECKPOINT, save_results
from ..process import on_first_rank
from ..report.page_tables import by_sensor
from ..writing import write_text
from .fields import analysis_fields, qoi_fields
from .reading import CaseFile
from .reporting import STUDIES, make_page
from .solving import Solved
from .studies import Finding

TABLES_VERSION = 1
REPORT = "report.html"
TABLES = ("budget", "by_sensor", "by_observation", "by_step", "unstated", *STUDIES)
FILES = (REPORT, SUMMARY, CHECKPOINT, "fields.pvd", "states.pvd", *(f"{t}.csv" for t in TABLES))

Findings = dict[str, dict[str, Finding]]


def check_folder(folder: Path, source: CaseFile, overwrite: bool) -> None:
    """Refuse now what would otherwise be refused, or destroyed, after the solve."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the results need a folder.")
    for path in (folder / name for name in FILES):
        if path.exists() and any(path.samefile(each) for each in (source.path, *source.files)):
            raise InputError(f"The results would replace the input {path}. Choose another folder.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{folder} already holds {path.name}. Choose another folder with --output, or "
                "replace the results with --overwrite."
            )


def remove_stale_tables(folder: Path, findings: Findings) -> None:
    """Those of an earlier run's studies would pass for this run's."""
    for study in STUDIES.keys() - findings.keys():
        (folder / f"{study}.csv").unlink(missing_ok=True)


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["qoi", None]).reset_index(0).reset_index(drop=True)


def _summary(solved: Solved, findings: Findings, warnings: list[str]) -> dict[str, object]:
    prepared, residuals = solved.prepared, solved.residuals
    summary = {
        "tables_version": TABLES_VERSION,
        "written_by": __version__,
        "title": prepared.case.title,
        "model": prepared.case.model.kind,
        "unknowns": prepared.size.unknowns,
        "steps": prepared.size.steps,
        "observations": prepared.size.observations,
        "skipped": sum(sum(table.skipped.values()) for table in prepared.measurements.tables),
        "cost": solved.analysis.cost,
        "iterations": solved.analysis.iterations,
        "chi_squared": residuals.chi_squared,
        "autocorrelation": residuals.autocorrelation,
        "residuals_consistent": residuals.consistent,
        "warnings": len(warnings),
        **{f"warning_{number}": text for number, text in enumerate(warnings, start=1)},
    }
    if solved.learnt:
        summary |= {f"learnt.{name}": value for name, value in solved.learnt.table.value.items()}
        summary["learnt.gross errors"] = len(solved.learnt.gross)
    for name, budget in solved.budgets.items():
        low, high = budget.interval()
        own: dict[str, object] = {"value": budget.value, "bias": budget.bias, "std": budget.std}
        own |= {"low": low, "high": high}
        for key, texts in (("finding", budget.findings), ("improve", budget.improvements.action)):
            own |= {f"{key}_{number}": text for number, text in enumerate(texts, start=1)}
        for source, row in budget.table.iterrows():
            own |= {f"{source.replace(': ', '_')}.{key}": value for key, value in row.items()}
        for study, found in findings.items():
            own |= {f"{study}.{key}": value for key, value in found[name].figures.items()}
        summary |= {f"{name}.{key}": value for key, value in own.items()}
    return summary


def write_results(
    output: Output, source: CaseFile, solved: Solved, findings: Findings, warnings: list[str]
) -> None:
    budgets, analysis = solved.budgets.items(), solved.analysis
    tables = {
        "budget": {name: budget.table.reset_index() for name, budget in budgets},
        "by_sensor": {name: by_sensor(budget) for name, budget in budgets},
        "by_observation": {name: budget.observations for name, budget in budgets},
        "by_step": {name: budget.by_step.reset_index() for name, budget in budgets},
        "unstated": {name: budget.unstated.reset_index() for name, budget in budgets},
        **{study: {q: each.table for q, each in own.items()} for study, own in findings.items()},
    }
    for name, by_qoi in tables.items():
        output.table(name, _stacked(by_qoi))
    save_results(output.path(CHECKPOINT), solved.budgets, analysis, warnings=tuple(warnings))

    fields = {"": analysis_fields(solved)} | {q: qoi_fields(solved, q) for q in solved.budgets}
    named = {
        f"{qoi}.{name}".lstrip("."): each.field
        for qoi, own in fields.items()
        for name, each in own.items()
    }
    write_fields(output.path("fields.pvd"), named)
    write_states(
        output.path("states.pvd"), analysis.problem.model.times, problem_of(analysis).states_at
    )

    page = make_page(source, solved, findings, fields, warnings)
    write_page = lambda: write_text(output.path(REPORT), page.html())
    on_first_rank(solved.prepared.mesh.comm, write_page)
    output.summary(_summary(solved, findings, warnings))
