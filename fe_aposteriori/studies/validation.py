"""Checks a budget against the error that solving the inverse problem again shows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, overload

import numpy as np

from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import Budget
from ..estimator.change import Change
from ..exceptions import InputError
from ..fourdvar.problem import FourDVar
from ..impact.errors_and_noise import Errors
from ..impact.inputs import Inputs, scaled, without_biases
from ..impact.optimum import Request
from ..impact.preconditioners import Preconditioner
from ..impact.qoi import QoI
from .experiments import analysis_of, change_by, errors_times, require_stated, solved_with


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


@overload
def validate(
    ideal: FourDVar | Analysis, qoi: Mapping[str, QoI], errors: Errors | None = None, **options: Any
) -> dict[str, Validation]: ...
@overload
def validate(
    ideal: FourDVar | Analysis, qoi: QoI, errors: Errors | None = None, **options: Any
) -> Validation: ...
def validate(  # type: ignore[misc]
    ideal: FourDVar | Analysis,
    qoi: QoI | Mapping[str, QoI],
    errors: Errors | None = None,
    *,
    inputs: Inputs | None = None,
    scale: float = 1.0,
    preconditioner: Preconditioner | None = None,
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
    errors
        What to add to the data, the background or the model.
    inputs
        `Input`s with a ``bias``. The analysis that is given has those already, so the ideal problem
        is a private copy that is solved again without them.
    scale
        A factor on the errors or the biases.
    preconditioner, rtol, max_iterations, progress
        As for `optimise`. By default the ideal analysis preconditions the perturbed problem.
    """
    request = Request(preconditioner, rtol=rtol, max_iterations=max_iterations, progress=progress)
    given = analysis_of(ideal, request)
    problem = problem_of(given)
    qois = list(qoi.values()) if isinstance(qoi, Mapping) else [qoi]
    require_stated(problem, errors, None, inputs)
    errors = errors_times(errors, scale, problem)
    inputs = inputs and scaled(inputs, scale)
    without = Change(shifts=without_biases(inputs or {}))
    if errors is None and not without:
        raise InputError(
            "validate needs some errors, or an Input with a bias. run_ensemble tests a std."
        )
    perturbed = solved_with(problem, change_by(errors, problem), request, "the perturbed problem")
    after = given if perturbed is problem else Analysis(perturbed)
    # First, since they check the inputs and leave what the optimiser can use.
    budgets = {
        id(each): after.budget(
            each, errors, inputs=inputs, rtol=max(rtol, 1e-10), max_iterations=max_iterations
        )
        for each in qois
    }
    before = solved_with(problem, without, request, "the ideal problem").optimum

    def compare(qoi: QoI) -> Validation:
        budget = budgets[id(qoi)]
        actual = budget.value - before.evaluate(qoi)
        effectivity = budget.bias / actual if actual else np.nan
        return Validation(actual, budget.bias, effectivity, budget, after)

    return (
        {name: compare(q) for name, q in qoi.items()} if isinstance(qoi, Mapping) else compare(qoi)
    )
