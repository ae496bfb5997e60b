"""The inversion of a case, and its budgets."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from firedrake import ConvergenceError, MeshGeometry

from ..discretisation.discrete_problem import Builder
from ..discretisation.estimate import DiscretisationError, discretisation_error
from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import Budget, OfNoise
from ..exceptions import NumericalError, TrustWarning
from ..fourdvar.problem import FourDVar
from ..impact.errors_and_noise import Noise
from ..solvers.resuming import Eventually
from ..studies.consistency import Consistency, consistency
from ..studies.learning import LearntNoise, learn_noise
from .limits import GB
from .preparing import Prepared

Found = TypeVar("Found")
# The seconds after which an inversion is worth saving.
PATIENCE = 10.0


@dataclass(frozen=True)
class Attempts:
    """Runs optional studies, so that the failure of one does not lose the inversion."""

    failed: list[str] = field(default_factory=list)

    def __call__(self, name: str, study: Callable[..., Found], *arguments: object) -> Found | None:
        try:
            return study(*arguments)
        except (NumericalError, ConvergenceError) as error:
            self.failed.append(name)
            message = f"studies.{name} failed, and is left out of the results. {error}"
            warnings.warn(message, TrustWarning, stacklevel=2)
            return None


@dataclass(frozen=True)
class Solved:
    prepared: Prepared
    analysis: Analysis
    residuals: Consistency
    noise: Noise
    budgets: dict[str, Budget]
    discretisation: dict[str, DiscretisationError]
    learnt: LearntNoise | None


def _minimised(prepared: Prepared, resume: Path | None) -> Analysis:
    options = prepared.case.solver.model_dump(exclude={"hessian_rtol", "memory_gb"})
    limit = options.pop("memory_limit_gb")
    options |= {
        "memory_limit": limit and GB * limit,
        "resume": resume and Eventually(resume, PATIENCE),
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The optimiser did not converge", TrustWarning)
        analysis = prepared.problem.solve(bounds=prepared.bounds, **options)
    if not analysis.converged:
        raise NumericalError(
            f"The optimiser did not converge: {problem_of(analysis).optimum.failure}. The keys "
            "max_iterations, rtol and method in [solver] govern it."
        )
    return analysis


def _residuals_and_noise(prepared: Prepared, analysis: Analysis) -> tuple[Consistency, Noise]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The error bars are too small", TrustWarning)
        residuals = consistency(analysis)
    noise, remedy = prepared.noise, "So the error bars may be too small: see noise.learn."
    if prepared.case.noise.learn:
        remedy = "The error bars use the errors that were learnt from the data instead."
    if prepared.case.noise.from_residuals:
        found = residuals.noise
        noise = replace(noise, data_std=found.data_std, data_correlation=found.data_correlation)
        remedy = "The data's error bar uses the residuals' own size and autocorrelation instead."
    if residuals.findings:
        message = f"The residuals contradict the assumed errors: {'; '.join(residuals.findings)}."
        warnings.warn(f"{message} {remedy}", TrustWarning, stacklevel=2)
    return residuals, noise


def builder(prepared: Prepared, learnt: LearntNoise | None) -> Builder:
    """The problem that was solved, on any mesh."""

    def build(mesh: MeshGeometry, step: float) -> FourDVar:
        problem = prepared.translation.problem(mesh, step)
        return problem if learnt is None else learnt.apply(problem)

    return build


def _discretisation_errors(
    prepared: Prepared, analysis: Analysis, build: Builder
) -> dict[str, DiscretisationError]:
    return {n: discretisation_error(analysis, qoi, build, 1.0) for n, qoi in prepared.qois.items()}


def _with_doubts_of_boundaries(budget: Budget, stds: Mapping[str, float]) -> Budget:
    """The table's std of a sensor that drives a boundary is no row unless the case asks for it."""
    matching = budget.unstated.matching
    doubts = [
        f"the noise of the boundary sensor {sensor!r} is not in the budget, and alone is "
        f'{std / size:.2g} times its std: give [inputs."{sensor} noise"] std = {std:g}'
        for sensor, std in stds.items()
        if std > (size := matching.get(f"{sensor} noise", math.inf)) > 0
    ]
    return replace(budget, findings=(*budget.findings, *map(OfNoise, doubts)))


def solve(prepared: Prepared, attempt: Attempts, resume: Path | None = None) -> Solved:
    analysis, case = _minimised(prepared, resume), prepared.case
    residuals, noise = _residuals_and_noise(prepared, analysis)
    learnt = learn_noise(analysis) if case.noise.learn else None
    analysis = analysis if learnt is None else learnt.analysis
    errors: dict[str, DiscretisationError] = {}
    if case.studies.discretisation:
        build = builder(prepared, learnt)
        errors = attempt("discretisation", _discretisation_errors, prepared, analysis, build) or {}
    budgets = {
        name: analysis.budget(
            qoi,
            prepared.errors,
            noise,
            inputs=prepared.inputs,
            leave_out=case.studies.blocks,
            discretisation=errors.get(name),
            rtol=case.solver.hessian_rtol,
        )
        for name, qoi in prepared.qois.items()
    }
    stds = prepared.measurements.stds
    budgets = {name: _with_doubts_of_boundaries(each, stds) for name, each in budgets.items()}
    return Solved(prepared, analysis, residuals, noise, budgets, errors, learnt)
