"""What the report of a case says."""

import hashlib
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from ..estimator.budget import Budget
from ..report import plots
from ..report.budget_page import headline
from ..report.page import Page, Panel
from ..report.page_figures import (
    optimiser_history,
    residual_histograms,
    scalar_maps,
    sensitivity_by_place,
    time_unit,
)
from .fields import Titled
from .installation import versions
from .measurements import skipped_in
from .reading import CaseFile
from .solving import Solved
from .studies import Finding

MOST_ROWS = 12
STUDIES = {
    "validation": "The bias from the known errors, against solving again without them. "
    "The effectivity is their ratio, and ideally 1.",
    "second_order": "The bias at the computed optimum, the one near the ideal optimum, and their "
    "mean, which is right to second order.",
    "suspects": "Each sensor is tested against the analysis that all the others give.",
    "leave_out": "The impact is how far a sensor has moved the value from the background's, and "
    "if_dropped is the change that leaving it out would make.",
    "blocks": "The change of the value without each block of time and each sensor, beside the size "
    "that the stated errors would explain.",
    "profile": "The 95 % interval with no Gaussian assumption. It covers only the errors that the "
    "cost weighs.",
    "placement": "The new sensors that would lower the variance most, in order, and the variance "
    "that is left.",
    "refinement": "Each level halves the cells and the steps. The estimate is that of the level's "
    "discretisation error.",
}


def left_out(solved: Solved) -> str:
    """The sources of error that the budgets say nothing about."""
    case, missing = solved.prepared.case, []
    if not (case.noise.model or case.errors.model or getattr(case.errors, "forcing", None)):
        missing.append("errors of the model, since the case states none")
    if not solved.discretisation:
        missing.append("the discretisation error (studies.discretisation)")
    return f"Not in the budget: {'; '.join(missing)}." if missing else ""


def by_sensor(budget: Budget) -> pd.DataFrame:
    """The sensors, with the one that adds most variance first."""
    table = budget.by("sensor", "variable").sort_values("variance", key=abs, ascending=False)
    return table.reset_index()


def _head(table: pd.DataFrame, text: str) -> dict:
    if "variable" in table and table.variable.nunique() == 1:
        table = table.drop(columns="variable")
    if len(table) > MOST_ROWS:
        text += f" These are the first {MOST_ROWS} of {len(table):,} rows."
    return {"text": text, "table": table.head(MOST_ROWS)}


def _sensors(name: str, budget: Budget) -> Panel:
    table = by_sensor(budget)
    table["variance"] *= 100 / (budget.std**2 or 1.0)
    titles = {
        "sensitivity": "change for a bias of 1",
        "contribution": "bias from known errors",
        "variance": "share of the variance (%)",
    }
    text = "Sensors by the variance that their noise adds."
    return Panel(name, **_head(table.rename(columns=titles), text))


def _maps(solved: Solved, fields: dict[str, dict[str, Titled]]) -> list[Panel]:
    panels = []
    for qoi, own in fields.items():
        drawn = {each.title: each.field for each in own.values()}
        if qoi and solved.prepared.size.dimension < 3:
            drawn = sensitivity_by_place(solved.budgets[qoi]) | drawn
        if figure := scalar_maps(drawn, solved.prepared.case.mesh.kind == "sphere"):
            panels.append(Panel(qoi or "The analysis", figure=figure))
    return panels or [Panel(text="Open fields.pvd in ParaView to see fields in three dimensions.")]


def _fit(solved: Solved) -> list[Panel]:
    if solved.prepared.case.mesh.kind == "sphere":  # Winds and heights share no scale.
        text, figure = "", residual_histograms(solved.analysis.residuals)
    else:
        unit = time_unit(solved.prepared.measurements.times)
        text, figure = "Up to six sensors.", plots.fit(solved.analysis, time_unit=unit)
    rows = [
        (Path(table.source).name, len(table.rows), skipped_in(table))
        for table in solved.prepared.measurements.tables
    ]
    learnt = [Panel("What was learnt", listing=str(solved.learnt))] if solved.learnt else []
    return [
        Panel("Residuals", text, figure=figure, listing=str(solved.residuals)),
        *learnt,
        Panel("Tables", table=pd.DataFrame(rows, columns=["file", "observations", "skipped"])),
    ]


def _convergence(solved: Solved) -> list[Panel]:
    analysis = solved.analysis
    rows = [(n, b.impact.iterations, b.impact.residual) for n, b in solved.budgets.items()]
    text = f"It converged in {analysis.iterations} iterations, to a cost of {analysis.cost:.6g}."
    table = pd.DataFrame(rows, columns=["QoI", "iterations", "relative residual"])
    return [
        Panel("The optimiser", text, figure=optimiser_history(analysis.history)),
        Panel("The Hessian equation", "Each solve starts from what earlier ones found.", table),
    ]


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _settings(source: CaseFile, solved: Solved) -> list[Panel]:
    inputs = [(path.name, _sha256(path)) for path in dict.fromkeys(source.files)]
    solver = {key: str(value) for key, value in source.case.solver if value is not None}
    solver |= {"MPI ranks": str(solved.prepared.mesh.comm.size)}
    return [
        Panel(source.path.name, listing=source.text),
        Panel("Input files", table=pd.DataFrame(inputs, columns=["file", "SHA-256"])),
        Panel("Solver", table=pd.DataFrame([solver])),
        Panel("Versions", table=pd.DataFrame(versions().items(), columns=["program", "version"])),
    ]


def make_page(
    source: CaseFile,
    solved: Solved,
    findings: dict[str, dict[str, Finding]],
    fields: dict[str, dict[str, Titled]],
    warnings: list[str],
) -> Page:
    """``fields`` holds those of the analysis under "", and those of each QoI under its name."""
    studies = [
        Panel(
            f"{study.replace('_', ' ').capitalize()}: {qoi}",
            **_head(finding.table, STUDIES[study]),
            figure=finding.plot,
        )
        for study, own in findings.items()
        for qoi, finding in own.items()
    ]
    chapters = {
        "Sensors that matter": [_sensors(*pair) for pair in solved.budgets.items()],
        "Maps": _maps(solved, fields),
        "Fit to the data": _fit(solved),
        "Studies": studies,
        "Convergence": _convergence(solved),
        "Settings and versions": _settings(source, solved),
    }
    case, start = source.case, solved.prepared.measurements.start
    origin = "" if start is None else f" Time 0 is {start}."
    return Page(
        case.title or source.path.name,
        f"{solved.prepared}.{origin} Computed on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC.",
        [headline(name, case.qois[name].unit, each) for name, each in solved.budgets.items()],
        left_out(solved),
        warnings,
        {title: panels for title, panels in chapters.items() if panels},
    )
