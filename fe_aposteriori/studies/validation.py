"""Checks a budget against the error that solving the inverse problem again shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from ..assimilation.analysis import Analysis, require_analysis
from ..assimilation.budget import Budget
from ..assimilation.errors import Errors
from ..assimilation.fourdvar import FourDVar
from ..estimator.qoi import QoI
from ..exceptions import NumericalError


@dataclass(frozen=True, eq=False)
class Validation:
    """An error of the QoI, found both ways.

    Attributes
    ----------
    actual
        The QoI of the perturbed problem minus that of the ideal one.
    estimate
        The bias in the ``budget`` of the perturbed problem, which knows nothing of the ideal one.
    effectivity
        estimate / actual.
    analysis
        Of the perturbed problem.
    """

    actual: float
    estimate: float
    effectivity: float
    budget: Budget = field(repr=False)
    analysis: Analysis = field(repr=False)

    def __str__(self) -> str:
        return (
            f"actual {self.actual:+.6e}   estimate {self.estimate:+.6e}   "
            f"effectivity {self.effectivity:.6f}"
        )


def converged(analysis: Analysis, which: str) -> Analysis:
    if not analysis.converged:
        raise NumericalError(f"The optimiser did not converge on {which}, so its QoI is unknown.")
    return analysis


def solved(problem: FourDVar | Analysis, **options: Any) -> Analysis:
    if not isinstance(problem, Analysis):
        problem = problem.solve(**options)
    require_analysis(problem)
    return converged(problem, "the ideal problem")


@overload
def validate(
    ideal: FourDVar | Analysis, qoi: Mapping[str, QoI], errors: Errors, **options: Any
) -> dict[str, Validation]: ...
@overload
def validate(
    ideal: FourDVar | Analysis, qoi: QoI, errors: Errors, **options: Any
) -> Validation: ...
def validate(  # type: ignore[misc]
    ideal: FourDVar | Analysis,
    qoi: QoI | Mapping[str, QoI],
    errors: Errors,
    *,
    scale: float = 1.0,
    preconditioner: Any = None,
    rtol: float = 1e-10,
    max_iterations: int = 1000,
    progress: bool = True,
) -> Validation | dict[str, Validation]:
    """Solve a problem with and without some errors, and compare the change with its estimate.

    Parameters
    ----------
    ideal
        The problem without the errors, or its `Analysis` if it is already solved.
    qoi
        One QoI, or a mapping from names to several; then the result is a mapping too.
    errors, scale
        What to add to it, and a factor on that.
    preconditioner, rtol, max_iterations, progress
        As for `FourDVar.solve`. By default the ideal analysis preconditions the perturbed problem.
    """
    options: dict[str, Any] = {"rtol": rtol, "max_iterations": max_iterations, "progress": progress}
    before = solved(ideal, **options)
    options["verify"] = before._verify
    after = before.problem.perturbed(errors, scale).solve(
        before.control, preconditioner=preconditioner or before, **options
    )
    converged(after, "the perturbed problem")
    scaled = before.problem._scaled(errors, scale)

    def compare(qoi: QoI) -> Validation:
        budget = after.budget(qoi, scaled, rtol=max(rtol, 1e-10), max_iterations=max_iterations)
        actual = budget.value - before.evaluate(qoi)
        effectivity = budget.bias / actual if actual else np.nan
        return Validation(actual, budget.bias, effectivity, budget, after)

    return (
        {name: compare(q) for name, q in qoi.items()} if isinstance(qoi, Mapping) else compare(qoi)
    )
