"""An estimate of second order, with an error bar of its own."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from firedrake import ConvergenceError

from ..estimator.analysis import Analysis, problem_of
from ..estimator.change import Change
from ..estimator.problem import Problem
from ..exceptions import InputError, NumericalError, TrustWarning
from ..impact.errors_and_noise import Errors
from ..impact.inputs import Inputs, without_biases
from ..impact.qoi import QoI
from ..solvers.conjugate_gradients import Stop
from .experiments import change_by, require_stated

DOUBTFUL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class SecondOrderEstimate:
    """The QoI's error, estimated from both ends.

    Attributes
    ----------
    table
        For each source: the estimate at the ``computed`` optimum, the one near the ``ideal``
        optimum, and their mean, ``second_order``, whose remainder is of order 3.
    """

    table: pd.DataFrame

    @property
    def first_order(self) -> float:
        return float(self.table.computed.sum())

    @property
    def total(self) -> float:
        """The second-order estimate, or NaN if the ideal problem was out of reach."""
        return float(self.table.second_order.sum(skipna=False))

    @property
    def error_bar(self) -> float:
        """The gap between the two orders: about the error of the first, ample for the second."""
        return abs(self.total - self.first_order) if np.isfinite(self.total) else np.inf

    def __repr__(self) -> str:
        return f"QoI error {self.total:+.6e} ± {self.error_bar:.1e}\n{self.table}"

    def _repr_html_(self) -> str:
        return self.table.to_html()


def _near_ideal(computed: Problem, change: Change, rtol: float) -> Analysis:
    """The ideal problem one Newton step from the computed optimum: O(ε²) from its own."""
    ideal, start = computed.changed_by(change), computed.optimum
    step = start.solver.solve(-ideal.cost.gradient(start.point), Stop(rtol)).values
    point = start.point + step
    point = point if start.bounds is None else start.bounds.clipped(point)
    history = [(ideal.cost.value(point), np.nan)]
    optimum = replace(ideal.optimum, point=point, rtol=rtol, history=history, failure=None)
    return Analysis(replace(ideal, optimum=optimum))


def second_order_estimate(
    analysis: Analysis,
    qoi: QoI,
    errors: Errors | None = None,
    *,
    inputs: Inputs | None = None,
    rtol: float | None = None,
) -> SecondOrderEstimate:
    """The effect of a problem's errors and of its inputs' biases, for two more Hessian solves.

    It warns if the first-order estimate is off by more than 5 %. ``rtol`` is for those solves.
    """
    problem = problem_of(analysis)
    require_stated(problem, errors, None, inputs)
    if errors is None and inputs is None:
        raise InputError("second_order_estimate needs some errors, or inputs with a bias.")
    rtol = max(problem.optimum.rtol, 1e-10) if rtol is None else rtol
    biases = lambda end: end.budget(qoi, errors, inputs=inputs, rtol=rtol).table.bias
    table = biases(analysis).to_frame("computed")
    undone = change_by(errors, problem, -1.0)
    undone += Change(shifts=without_biases(inputs or {}))
    try:
        ideal = biases(_near_ideal(problem, undone, rtol))
        table["ideal"] = ideal.reindex(table.index, fill_value=0.0)
        table.loc["optimiser", "ideal"] = table.computed["optimiser"]
        reason = None
    except (NumericalError, ConvergenceError) as error:
        table["ideal"] = np.nan
        reason = f"a Newton step toward the ideal problem failed ({error})"
    result = SecondOrderEstimate(table.assign(second_order=(table.computed + table.ideal) / 2))
    if reason or result.error_bar > DOUBTFUL * abs(result.first_order):
        reason = (
            reason or f"it is {result.first_order:+.3e}, but {result.total:+.3e} to second order"
        )
        warnings.warn(
            f"The errors are too large for the first-order estimate: {reason}. "
            "A validation, which solves the problem again, gives the actual error.",
            TrustWarning,
            stacklevel=2,
        )
    return result
