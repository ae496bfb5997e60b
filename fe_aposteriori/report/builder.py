"""Builds the page of a report from an analysis and its budgets. A case's report extends it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import firedrake as fd
import pandas as pd

from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import Budget
from ..fields.arrays import enlist, is_real
from ..fields.points import by_position
from .headlines import headline, unit_or_words
from .map_plots import can_be_drawn, maps
from .page import Page, Panel, Plot
from .page_figures import (
    fit_plots,
    map_plot,
    optimiser_history,
    residual_histograms,
    sensitivity_by_place,
)
from .page_tables import hessian_solves, sensors_that_matter
from .script_checks import script_checks
from .verdict import Check

MOST_MAPS = 6


def _numbered(name: str, items: Sequence[fd.Function]) -> dict[str, fd.Function]:
    return {f"{name} {k}" if len(items) > 1 else name: each for k, each in enumerate(items)}


@dataclass(frozen=True, eq=False)
class PageBuilder:
    """``units`` has an entry for each budget, which may be empty."""

    analysis: Analysis
    budgets: Mapping[str, Budget]
    title: str
    units: Mapping[str, str]
    warnings: Sequence[str]

    def page(self) -> Page:
        """Every rank calls this."""
        return Page(
            self.title,
            f"{self.description()} Computed on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC.",
            [
                headline(name, self.units[name], budget, self.input_unit, self.input_code)
                for name, budget in self.budgets.items()
            ],
            self.checks(),
            list(map(str, self.warnings)),
            {title: panels for title, panels in self.chapters().items() if panels},
        )

    def chapters(self) -> dict[str, list[Panel]]:
        has_sensors = bool(problem_of(self.analysis).terms.count)
        return {
            "Sensors that matter": self.sensors() if has_sensors else [],
            "Sensitivities": self.sensitivities(),
            "Maps": self.maps(),
            "Fit to the data": self.fit() if has_sensors else [],
            "Studies": self.studies(),
            "Convergence": [*self.search(), hessian_solves(self.budgets)],
        }

    def description(self) -> str:
        optimum = problem_of(self.analysis).optimum
        held = f", {optimum.held:,} of them held at a bound" if optimum.bounds else ""
        return f"{optimum.layout.dimension:,} controls{held}; cost {self.analysis.cost:.6g}."

    def checks(self) -> list[Check]:
        return script_checks(self.analysis, self.budgets)

    def unit(self, qoi: str) -> str:
        return unit_or_words(qoi, self.units[qoi])

    def data_unit(self, variable: str = "") -> str:
        return "unit of the data"

    def time_unit(self) -> tuple[float, str]:
        """Its length in the model's time, and its name."""
        return 1.0, "unit of the model"

    def input_unit(self, name: str) -> str:
        known = {"clock": "that of time", "position": "that of its place"}
        return known.get(name.split()[-1], "its own")

    def input_code(self, quoted: str) -> str:
        """What to type to give an input a row, from its name in quotes."""
        return f"analysis.budget(…, inputs={{\n  {quoted}:\n    fa.Input({quoted}, std=…)}})"

    def sensors(self) -> list[Panel]:
        return [sensors_that_matter(q, self.unit(q), each) for q, each in self.budgets.items()]

    def sensitivities(self) -> list[Panel]:
        panels = []
        for qoi, budget in self.budgets.items():
            found = dict(budget.sensitivities)
            numbers = [(name, each) for name, each in found.items() if isinstance(each, float)]
            columns = ["input", f"change of the value for 1 more ({self.unit(qoi)})"]
            table = pd.DataFrame(numbers, columns=columns) if numbers else None
            plots = self._input_maps(qoi, found)
            if numbers or plots:
                panels.append(Panel(qoi, table=table, plots=plots))
        return panels

    def _input_maps(self, qoi: str, sensitivities: Mapping[str, object]) -> list[Plot]:
        """Of a list of fields, the first and the last."""
        plots: list[Plot] = []
        for name, each in sensitivities.items():
            fields = enlist(each)
            for index in dict.fromkeys((0, len(fields) - 1)):
                if len(plots) == MOST_MAPS or not can_be_drawn(fields[index]):
                    continue
                title = f"{name}[{index}]" if len(fields) > 1 else name
                how = "sum against these values"
                unit = f"{self.unit(qoi)} per unit of the input"
                if by_position(fields[index]) is None:
                    how = "integral against this field"
                    unit += ",\nper length or area of the mesh"
                caption = f"Where {title} matters: an error in it moves {qoi} by its {how}."
                plots.append(map_plot(maps({title: fields[index]}), caption, unit))
        return plots

    def maps(self) -> list[Panel]:
        panels = [self.best_fit()]
        for qoi in self.budgets:
            panels.append(Panel(qoi, plots=[*self._sensor_maps(qoi), *self.field_maps(qoi)]))
        return [each for each in panels if each.plots or each.table is not None]

    def best_fit(self) -> Panel:
        numbers = []
        plots: list[Plot] = []
        for control, whole in _numbered("control", enlist(self.analysis.control)).items():
            for name, part in _numbered(f"{control}, part", whole.subfunctions).items():
                title = name if len(whole.subfunctions) > 1 else control
                if is_real(part.function_space()) and not part.ufl_shape:
                    numbers.append((title, float(part)))
                elif can_be_drawn(part) and len(plots) < MOST_MAPS:
                    caption = f"What was sought ({title}), at the best fit."
                    plots.append(map_plot(maps({title: part}), caption, "unit of the control"))
        table = pd.DataFrame(numbers, columns=["what was sought", "value"]) if numbers else None
        return Panel("The best fit", table=table, plots=plots)

    def field_maps(self, qoi: str) -> list[Plot]:
        """Those that follow the maps of a QoI's sensors."""
        return []

    def _sensor_maps(self, qoi: str) -> list[Plot]:
        found = sensitivity_by_place(self.budgets[qoi])
        plots = []
        for variable, values in found.items():
            readings = f"readings of {variable}" if len(found) > 1 else "readings"
            caption = f"Each dot is a sensor: how {qoi} moves if all its {readings} are 1 too high."
            unit = f"{self.unit(qoi)} per {self.data_unit(variable)}"
            plots.append(map_plot(maps({f"Sensitivity to the {readings}": values}), caption, unit))
        return plots

    def fit(self) -> list[Panel]:
        return [Panel(plots=self.fit_plots())]

    def fit_plots(self) -> list[Plot]:
        plots = fit_plots(self.analysis, self.time_unit(), self.data_unit())
        rows = self.analysis.residuals
        # Variables may share no scale, and the curves are only of the first sensors.
        if rows.variable.nunique() > 1 and "std" in rows:
            plots += residual_histograms(rows.dropna(subset="std"))
        return plots

    def studies(self) -> list[Panel]:
        return []

    def search(self, remark: str = "") -> list[Panel]:
        analysis = self.analysis
        if problem_of(analysis).author.causes:  # The user's own optimiser left no history.
            return []
        outcome = "converged in" if analysis.converged else "had not converged after"
        text = f"It {outcome} {analysis.iterations} iterations, to a cost of {analysis.cost:.6g}."
        plots = optimiser_history(analysis.history) if analysis.iterations else []
        return [Panel("The search for the best fit", text + remark, plots=plots)]
