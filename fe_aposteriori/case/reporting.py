"""What the report of a case says."""

import hashlib
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pandas as pd

from ..estimator.budget import NOT_ESTIMATED, Budget, shown_table
from ..report.headlines import headline, hessian_solves, unit_or_words
from ..report.page import Noted, Page, Panel
from ..report.page_figures import (
    LENGTH,
    fit_over_time,
    map_plot,
    optimiser_history,
    refinement_plot,
    residual_histograms,
)
from .fields import Titled
from .installation import versions
from .measurements import skipped_in
from .reading import CaseFile
from .report_checks import case_checks
from .report_maps import data_unit, map_panels
from .solving import Solved
from .studies import Finding

MOST_ROWS = 12
STUDIES = {
    "validation": "The bias from the known errors as the budget estimates it, and as solving again "
    "without them finds it. The effectivity is their ratio, and ideally 1.",
    "second_order": "The bias as it is estimated from the computed fit, from near the fit with no "
    "known errors (ideal), and their mean, which is more exact.",
    "suspects": "Each sensor is tested against the fit that all the others give. Its bias is in "
    "the unit of its readings, and the p-value is the chance of one so large in a sound sensor.",
    "leave_out": "The impact is how far a sensor has moved the value from the first guess's. The "
    "sensitivity is the change if all its readings were 1 higher.",
    "blocks": "The change of the value without each block of time (in seconds) and each sensor, "
    "beside the size that the stated errors would explain. A p-value below 0.01 is a disagreement.",
    "profile": "The 95 % interval with no assumption of a bell curve. It covers only the errors "
    "that the cost weighs.",
    "placement": "The new sensors that would lower the variance (the square of the std) most, in "
    "order, and the variance that is left.",
    "refinement": "Each level halves the cells and the steps. The estimate is that of the level's "
    "error from both (space and time), and the order is how fast it falls.",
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
    if "variable" in table and table.variable.nunique() > 1:
        table = table.assign(sensor=table.sensor + " " + table.variable)
    table = table.drop(columns=["variable", "kind"], errors="ignore")  # A phone is narrow.
    if len(table) > MOST_ROWS:
        text += f" These are the first {MOST_ROWS} of {len(table):,} rows."
    return {"text": text, "table": table.head(MOST_ROWS)}


def _unit(solved: Solved, qoi: str) -> str:
    return unit_or_words(qoi, solved.prepared.case.qois[qoi].unit)


def _input_unit(solved: Solved, name: str) -> str:
    case, (owner, _, kind) = solved.prepared.case, name.rpartition(" ")
    place = "degrees" if case.mesh.kind == "sphere" else LENGTH
    known = {"clock": "s", "position": place, "diffusivity": f"{LENGTH}²/s", "topography": "m"}
    if kind in known:
        return known[kind]
    rows = solved.analysis.residuals
    own = rows.variable[(rows.sensor == owner) | (rows.sensor + " " + rows.variable == owner)]
    if len(own):
        return data_unit(case, own.iloc[0])
    is_held = any(
        getattr(each, "sensor", None) == owner
        for each in dict(case.model).get("dirichlet", {}).values()
    )
    return data_unit(case) if is_held or name.startswith(("boundary ", "initial ")) else "its own"


def _sensors(name: str, unit: str, budget: Budget) -> Panel:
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
    return Panel(name, **_head(table.rename(columns=titles), text))


def _study(solved: Solved, study: str, qoi: str, finding: Finding) -> Panel:
    table, unit, plots = finding.table, _unit(solved, qoi), []
    if study == "second_order":
        biases = shown_table(solved.budgets[qoi]).bias
        table = table.astype(object)
        table.loc[table.source.map(biases) == NOT_ESTIMATED, table.columns[1:]] = NOT_ESTIMATED
    if finding.plot and study == "refinement":
        plots = [refinement_plot(finding.plot, table, unit)]
    elif finding.plot:
        caption = "What each candidate alone would gain. The chosen ones are numbered in order."
        plots = [map_plot(finding.plot, caption, "% of the variance")]
    titles = {"if_dropped": "change if dropped", "p_value": "p-value"}
    table = table.rename(columns=lambda name: titles.get(name, name.replace("_", " ")))
    stated = solved.prepared.case.qois[qoi].unit or "its own unit"
    text = f"{STUDIES[study]} Values and changes of {qoi} are in {stated}."
    return Panel(
        f"{study.replace('_', ' ').capitalize()}: {qoi}", **_head(table, text), plots=plots
    )


def _fit(solved: Solved) -> list[Panel]:
    case, found = solved.prepared.case, solved.residuals
    if case.mesh.kind == "sphere":  # Winds and heights share no scale.
        plots = residual_histograms(solved.analysis.residuals)
    else:
        plots = fit_over_time(solved.analysis, solved.prepared.measurements.times, data_unit(case))
    tests = [
        (Noted("size of the misfit", "χ² per observation"), found.chi_squared, 1),
        (Noted("error of the first guess", "the factor on B"), found.background_ratio, 1),
        (Noted("likeness of successive residuals", "autocorrelation"), found.autocorrelation, 0),
    ]
    table = pd.DataFrame(tests, columns=["test", "found", "expected"])
    text = "Figures well above those expected mean that the stated errors are too small."
    text += " This test comes before any errors are learnt." * bool(solved.learnt)
    rows = [
        (Path(each.source).name, len(each.rows), skipped_in(each))
        for each in solved.prepared.measurements.tables
    ]
    return [
        Panel(plots=plots),
        Panel("The test of the residuals", text, table),
        Panel("Tables", table=pd.DataFrame(rows, columns=["file", "observations", "skipped"])),
    ]


def _convergence(solved: Solved) -> list[Panel]:
    analysis = solved.analysis
    text = f"It converged in {analysis.iterations} iterations, to a cost of {analysis.cost:.6g}."
    text += " This search began near its end, after the errors were learnt." * bool(solved.learnt)
    plots = optimiser_history(analysis.history) if analysis.iterations else []
    return [
        Panel("The search for the best fit", text, plots=plots),
        hessian_solves(solved.budgets),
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
        Panel("Solver", table=pd.DataFrame(solver.items(), columns=["setting", "value"])),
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
    budgets = solved.budgets.items()
    chapters = {
        "Sensors that matter": [_sensors(q, _unit(solved, q), each) for q, each in budgets],
        "Maps": map_panels(solved, fields),
        "Fit to the data": _fit(solved),
        "Studies": [
            _study(solved, study, *pair) for study, own in findings.items() for pair in own.items()
        ],
        "Convergence": _convergence(solved),
        "Settings and versions": _settings(source, solved),
    }
    case, start = source.case, solved.prepared.measurements.start
    origin = "" if start is None else f" Time 0 is {start}."
    inputs = partial(_input_unit, solved), "[inputs.{}]\nstd = …".format
    return Page(
        case.title or source.path.name,
        f"{solved.prepared}.{origin} Computed on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC.",
        [headline(name, case.qois[name].unit, each, *inputs) for name, each in budgets],
        case_checks(solved, findings),
        warnings,
        {title: panels for title, panels in chapters.items() if panels},
    )
