"""A report of some budgets, for a script that has no case file."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
from pyadjoint import no_annotations

from ..estimator.analysis import Analysis, optimum_of
from ..estimator.budget import ONE_PERCENT, Budget
from ..exceptions import InputError
from ..fields.arrays import enlist
from ..fields.points import by_position
from ..impact.factors import weights_of
from ..process import on_first_rank
from .headlines import headline, hessian_solves, unit_or_words
from .map_plots import can_be_drawn, maps
from .page import Page, Panel, Plot
from .page_figures import map_plot
from .verdict import Check, Remedy, Status, budget_checks

MOST_MAPS = 6
FOURDVAR_REMEDIES = {
    "noise": Remedy("Take the budgets from", "fa.learn_noise(analysis).analysis"),
    "agreement": Remedy("Test the answer across the data: give budget()", "leave_out=4"),
    "model": Remedy("State the model's error: give budget()", "noise=fa.Noise(model=…)"),
    "discretisation": Remedy(
        "Estimate the error of the mesh and the step: give budget()",
        "discretisation=fa.discretisation_error(…)",
    ),
}
OWN_TAPE_REMEDIES = {
    "agreement": Remedy(
        "Test the answer across the data: name the inputs that are data, in budget()'s",
        "leave_out=[…]",
    ),
    "discretisation": Remedy("Solve again on a finer mesh, and compare the change with the std."),
}


def _input_unit(name: str) -> str:
    return {"clock": "that of time", "position": "that of its place"}.get(
        name.split()[-1], "its own"
    )


def _input_code(quoted: str) -> str:
    return f"analysis.budget(…, inputs={{\n  {quoted}:\n    fa.Input({quoted}, std=…)}})"


def _checks(results: Mapping[str, Budget], analysis: Analysis) -> list[Check]:
    knows_sensors = all("time" in each.observations for each in results.values())
    checks = budget_checks(results, FOURDVAR_REMEDIES if knows_sensors else OWN_TAPE_REMEDIES)
    if failure := optimum_of(analysis).failure:
        remedy = Remedy("Optimise further, and take the budgets again.")
        checks.append(Check(Status.FAILED, f"The optimiser did not converge: {failure}.", remedy))
    if not knows_sensors:
        text = "Whether the residuals are as small as the stated noise. That needs a FourDVar."
        remedy = Remedy("Compare your residuals with the noise that you stated for the data.")
        checks.append(Check(Status.NOT_RUN, text, remedy))
    elif not any(each.findings for each in results.values()):
        text = "No budget found the residuals to be at odds with the stated noise."
        remedy = Remedy("Test the background's error too, with", "fa.consistency(analysis)")
        checks.append(Check(Status.DONE, text, remedy))
    return checks


def _sensitivities(name: str, unit: str, budget: Budget) -> list[Panel]:
    found = dict(budget.sensitivities)
    numbers = [(key, each) for key, each in found.items() if isinstance(each, float)]
    table = pd.DataFrame(numbers, columns=["input", f"change of the value for 1 more ({unit})"])
    plots: list[Plot] = []
    for key, each in found.items():
        own = enlist(each)
        for index in dict.fromkeys((0, len(own) - 1)):
            if len(plots) < MOST_MAPS and can_be_drawn(field := own[index]):
                title = f"{key}[{index}]" if len(own) > 1 else key
                how, per = "sum against these values", ""
                if by_position(field) is None:
                    how, per = "integral against this field", ",\nper length or area of the mesh"
                caption = f"Where {title} matters: an error in it moves {name} by its {how}."
                of_field = f"{unit} per unit of the input{per}"
                plots.append(map_plot(maps({title: field}), caption, of_field))
    return [Panel(name, table=table if numbers else None, plots=plots)] * bool(numbers or plots)


def _controls(analysis: Analysis) -> list[Panel]:
    controls = enlist(analysis.control)
    named = {f"control {k}" if len(controls) > 1 else "control": c for k, c in enumerate(controls)}
    drawn = [(name, each) for name, each in named.items() if can_be_drawn(each)][:MOST_MAPS]
    plots = [
        map_plot(
            maps({name: each}), f"What was sought ({name}), at the best fit.", "unit of the control"
        )
        for name, each in drawn
    ]
    return [Panel(plots=plots)] * bool(plots)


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
    units = {name: (units or {}).get(name, "") for name in results}
    chapters = {
        "Sensitivities": [
            panel
            for name, each in results.items()
            for panel in _sensitivities(name, unit_or_words(name, units[name]), each)
        ],
        "The best fit": _controls(analysis),
        "Convergence": [hessian_solves(results)],
    }
    held = f", {analysis.held:,} of them held at a bound" if optimum.bounds else ""
    page = Page(
        title,
        f"{optimum.layout.dimension:,} controls{held}; cost {analysis.cost:.6g}. "
        f"Computed on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC.",
        [
            headline(name, units[name], each, _input_unit, _input_code)
            for name, each in results.items()
        ],
        _checks(results, analysis),
        list(map(str, warnings)),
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
