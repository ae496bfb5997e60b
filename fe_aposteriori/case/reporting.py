"""What the report of a case says."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from ..estimator.budget import NOT_ESTIMATED, shown_table
from ..report.builder import PageBuilder
from ..report.page import Noted, Page, Panel, Plot
from ..report.page_figures import LENGTH, map_plot, refinement_plot, residual_histograms
from ..report.page_tables import table_panel
from ..report.verdict import Check
from .fields import Titled
from .installation import versions
from .measurements import skipped_in
from .reading import CaseFile
from .report_checks import case_checks
from .report_maps import data_unit, field_maps
from .solving import Solved
from .studies import Finding

TIME_UNITS = ((86400.0, "days"), (3600.0, "h"), (60.0, "min"))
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


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True, eq=False)
class CasePageBuilder(PageBuilder):
    """``fields`` holds those of the analysis under "", and those of each QoI under its name."""

    source: CaseFile
    solved: Solved
    findings: dict[str, dict[str, Finding]]
    fields: dict[str, dict[str, Titled]]

    @property
    def on_sphere(self) -> bool:
        return self.source.case.mesh.kind == "sphere"

    def chapters(self) -> dict[str, list[Panel]]:
        return super().chapters() | {"Settings and versions": self._settings()}

    def description(self) -> str:
        start = self.solved.prepared.measurements.start
        return f"{self.solved.prepared}." + ("" if start is None else f" Time 0 is {start}.")

    def checks(self) -> list[Check]:
        return case_checks(self.solved, self.findings)

    def data_unit(self, variable: str = "h") -> str:
        return data_unit(self.source.case, variable)

    def time_unit(self) -> tuple[float, str]:
        end = self.solved.prepared.measurements.times[-1]
        return next((unit for unit in TIME_UNITS if end >= 3 * unit[0]), (1.0, "s"))

    def input_unit(self, name: str) -> str:
        owner, _, kind = name.rpartition(" ")
        place = "degrees" if self.on_sphere else LENGTH
        known = {"clock": "s", "position": place, "diffusivity": f"{LENGTH}²/s", "topography": "m"}
        if kind in known:
            return known[kind]
        rows = self.analysis.residuals
        own = rows.variable[(rows.sensor == owner) | (rows.sensor + " " + rows.variable == owner)]
        if len(own):
            return self.data_unit(own.iloc[0])
        conditions = dict(self.source.case.model).get("dirichlet", {}).values()
        is_held = any(getattr(each, "sensor", None) == owner for each in conditions)
        is_state = is_held or name.startswith(("boundary ", "initial "))
        return self.data_unit() if is_state else "its own"

    def input_code(self, quoted: str) -> str:
        return f"[inputs.{quoted}]\nstd = …"

    def sensitivities(self) -> list[Panel]:
        """The page of a case has no such chapter."""
        return []

    def maps(self) -> list[Panel]:
        if self.solved.prepared.size.dimension > 2:
            return [Panel(text="Open fields.pvd in ParaView to see fields in three dimensions.")]
        return super().maps()

    def best_fit(self) -> Panel:
        credit = "The coastlines, from GSHHG, are only a guide." if self.on_sphere else ""
        return Panel("The best fit", credit, plots=self.field_maps(""))

    def field_maps(self, qoi: str) -> list[Plot]:
        return field_maps(self.solved, qoi, self.fields[qoi])

    def fit_plots(self) -> list[Plot]:
        if self.on_sphere:  # Winds and heights share no scale.
            return residual_histograms(self.analysis.residuals)
        return super().fit_plots()

    def fit(self) -> list[Panel]:
        found = self.solved.residuals
        tests = [
            (Noted("size of the misfit", "χ² per observation"), found.chi_squared, 1),
            (Noted("error of the first guess", "the factor on B"), found.background_ratio, 1),
            (
                Noted("likeness of successive residuals", "autocorrelation"),
                found.autocorrelation,
                0,
            ),
        ]
        table = pd.DataFrame(tests, columns=["test", "found", "expected"])
        text = "Figures well above those expected mean that the stated errors are too small."
        text += " This test comes before any errors are learnt." * bool(self.solved.learnt)
        rows = [
            (Path(each.source).name, len(each.rows), skipped_in(each))
            for each in self.solved.prepared.measurements.tables
        ]
        return [
            *super().fit(),
            Panel("The test of the residuals", text, table),
            Panel("Tables", table=pd.DataFrame(rows, columns=["file", "observations", "skipped"])),
        ]

    def studies(self) -> list[Panel]:
        return [
            self._study(study, qoi, finding)
            for study, by_qoi in self.findings.items()
            for qoi, finding in by_qoi.items()
        ]

    def _study(self, study: str, qoi: str, finding: Finding) -> Panel:
        table = finding.table
        plots = []
        if study == "second_order":
            biases = shown_table(self.budgets[qoi]).bias
            table = table.astype(object)
            table.loc[table.source.map(biases) == NOT_ESTIMATED, table.columns[1:]] = NOT_ESTIMATED
        if finding.plot and study == "refinement":
            plots = [refinement_plot(finding.plot, table, self.unit(qoi))]
        elif finding.plot:
            caption = "What each candidate alone would gain. The chosen ones are numbered in order."
            plots = [map_plot(finding.plot, caption, "% of the variance")]
        titles = {"if_dropped": "change if dropped", "p_value": "p-value"}
        table = table.rename(columns=lambda name: titles.get(name, name.replace("_", " ")))
        stated = self.units[qoi] or "its own unit"
        text = f"{STUDIES[study]} Values and changes of {qoi} are in {stated}."
        return table_panel(f"{study.replace('_', ' ').capitalize()}: {qoi}", text, table, plots)

    def search(self, remark: str = "") -> list[Panel]:
        if self.solved.learnt:
            remark += " This search began near its end, after the errors were learnt."
        return super().search(remark)

    def _settings(self) -> list[Panel]:
        source = self.source
        inputs = [(path.name, _sha256(path)) for path in dict.fromkeys(source.files)]
        solver = {key: str(value) for key, value in source.case.solver if value is not None}
        solver |= {"MPI ranks": str(self.solved.prepared.mesh.comm.size)}
        programs = versions().items()
        return [
            Panel(source.path.name, listing=source.text),
            Panel("Input files", table=pd.DataFrame(inputs, columns=["file", "SHA-256"])),
            Panel("Solver", table=pd.DataFrame(solver.items(), columns=["setting", "value"])),
            Panel("Versions", table=pd.DataFrame(programs, columns=["program", "version"])),
        ]


def make_page(
    source: CaseFile,
    solved: Solved,
    findings: dict[str, dict[str, Finding]],
    fields: dict[str, dict[str, Titled]],
    warnings: list[str],
) -> Page:
    title = source.case.title or source.path.name
    units = {name: qoi.unit for name, qoi in source.case.qois.items()}
    shared = solved.analysis, solved.budgets, title, units, warnings
    return CasePageBuilder(*shared, source, solved, findings, fields).page()
