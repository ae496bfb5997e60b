"""The studies that a case can ask for. Each gives a table for each QoI."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..discretisation.refinement import uniform_study
from ..estimator.analysis import Analysis, problem_of
from ..exceptions import TrustWarning
from ..fourdvar.problem import script_of
from ..report import plots
from ..studies.experiments import converged
from ..studies.leave_out import EXACT_TOLERANCE, observation_impact
from ..studies.placement import place_sensors
from ..studies.posterior import Posterior, posterior
from ..studies.second_order import second_order_estimate
from ..studies.suspects import suspect_sensors
from .solving import Attempts, Solved, builder

# How far an estimate may be from the actual error, as a share of it, with no warning.
DOUBTFUL = 0.25


@dataclass(frozen=True)
class Finding:
    """What one study found for one QoI, with its ``figures`` for the summary."""

    table: pd.DataFrame
    figures: dict[str, float | str]
    plot: Figure | None = None

    def __str__(self) -> str:
        shown = lambda value: value if isinstance(value, str) else f"{value:.6g}"
        return ", ".join(f"{key} {shown(value)}" for key, value in self.figures.items())


class Studies:
    def __init__(self, solved: Solved) -> None:
        self._solved, self._prepared, self._analysis = solved, solved.prepared, solved.analysis
        self._case = solved.prepared.case

    @cached_property
    def _ideal(self) -> Analysis:
        problem = self._analysis.problem.perturbed(self._prepared.errors, scale=-1.0)
        options = self._case.solver.model_dump(include={"method", "rtol", "max_iterations"})
        ideal = problem.solve(
            self._analysis.control,
            bounds=self._prepared.bounds,
            preconditioner=self._analysis,
            **options,
        )
        return converged(ideal, "the problem without the known errors")

    @cached_property
    def _posterior(self) -> Posterior:
        return posterior(self._analysis, tolerance=EXACT_TOLERANCE)

    @property
    def _unchecked(self) -> dict[str, float | str]:
        names = [name for name, keys in self._case.inputs.items() if keys.bias]
        return {"leaves_out_the_bias_of": ", ".join(names)} if names else {}

    def validation(self, name: str) -> Finding:
        budget = self._solved.budgets[name]
        actual = budget.value - self._ideal.evaluate(self._prepared.qois[name])
        estimate = budget.table.bias[["data", "background", "model", "optimiser"]].sum()
        if abs(estimate - actual) > max(DOUBTFUL * abs(actual), 1e-3 * budget.std):
            warnings.warn(
                f"The known errors move {name} by {actual:+.3e}, but its budget has "
                f"{estimate:+.3e}. They are too large for a first-order estimate.",
                TrustWarning,
                stacklevel=2,
            )
        effectivity = estimate / actual if actual else np.nan
        figures = {"actual": actual, "estimate": estimate, "effectivity": effectivity}
        return Finding(pd.DataFrame([figures]), figures | self._unchecked)

    def second_order(self, name: str) -> Finding:
        qoi, rtol = self._prepared.qois[name], self._case.solver.hessian_rtol
        found = second_order_estimate(self._analysis, qoi, self._prepared.errors, rtol=rtol)
        return Finding(
            found.table.reset_index(),
            {"bias": found.total, "gap": found.error_bar} | self._unchecked,
        )

    def refinement(self, name: str) -> Finding:
        # Its solves take no bounds.
        problem_of(self._analysis).require("The refinement study")
        study = uniform_study(
            builder(self._prepared, self._solved.learnt),
            self._prepared.qois[name],
            self._prepared.mesh,
            1.0,
            levels=self._case.studies.refinement_levels or 0,
            reference_levels=0,
            rtol=self._case.solver.rtol,
        )
        columns = ["unknowns", "steps", "value", "estimate", "space", "time", "order", "data_std"]
        table = study.table[columns]
        table.insert(3, "change", table.value.diff())
        figures = {"value": table.value.iloc[-1], "estimate": table.estimate.iloc[-1]}
        return Finding(table.reset_index(), figures, plots.convergence({name: study}))

    def suspects(self, name: str) -> Finding:
        table = suspect_sensors(
            self._analysis,
            self._prepared.qois[name],
            noise=self._solved.noise if self._case.noise.states_the_data else None,
            posterior=self._posterior,
        )
        if len(suspects := table[table.suspect]):
            named = ", ".join(f"{sensor} ({fault})" for sensor, fault in suspects.fault.items())
            message = f"These sensors disagree with all the others: {named}."
            warnings.warn(message, TrustWarning, stacklevel=2)
        return Finding(table.reset_index(), {"count": len(suspects), "first": table.index[0]})

    def leave_out(self, name: str) -> Finding:
        qoi = self._prepared.qois[name]
        table = observation_impact(self._analysis, qoi, posterior=self._posterior)
        table = table.sort_values("if_dropped", key=abs, ascending=False)
        figures = {"sensor": table.index[0], "if_dropped": table.if_dropped.iloc[0]}
        return Finding(table.reset_index(), figures)

    def blocks(self, name: str) -> Finding:
        table = self._solved.budgets[name].left_out
        table = table.sort_values("p_value", kind="stable").reset_index()
        return Finding(
            table, {"disagreeing": int(table.disagrees.sum()), "least_consistent": table.group[0]}
        )

    def profile(self, name: str) -> Finding:
        low, high = self._analysis.profile(self._prepared.qois[name])
        return Finding(pd.DataFrame({"low": [low], "high": [high]}), {"low": low, "high": high})

    def placement(self, name: str) -> Finding:
        keys, candidates = self._case.studies.placement, self._prepared.candidates
        assert keys is not None and candidates is not None
        times = np.unique(script_of(self._prepared.problem).terms.table.time).tolist()
        qoi = self._prepared.qois[name]
        found = place_sensors(self._analysis, qoi, candidates, times, keys.std, count=keys.count)
        figures = {"best": found.chosen.index[0], "std": found.chosen.variance.iloc[-1] ** 0.5}
        return Finding(found.chosen.reset_index(), figures, plots.placement(found))


def run_studies(solved: Solved, attempt: Attempts) -> dict[str, dict[str, Finding]]:
    """The findings by study, and then by QoI."""
    studies, keys = Studies(solved), solved.prepared.case.studies
    wanted: list[tuple[object, Callable[[str], Finding]]] = [
        (keys.validation, studies.validation),
        (keys.second_order, studies.second_order),
        (keys.suspects, studies.suspects),
        (keys.leave_out, studies.leave_out),
        (keys.blocks, studies.blocks),
        (keys.profile, studies.profile),
        (keys.placement, studies.placement),
        (keys.refinement_levels, studies.refinement),
    ]
    for_each_qoi = lambda study: {name: study(name) for name in solved.budgets}
    found = {s.__name__: attempt(s.__name__, for_each_qoi, s) for asked, s in wanted if asked}
    return {name: findings for name, findings in found.items() if findings}
