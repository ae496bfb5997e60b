"""An estimate of second order, with an error bar of its own."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from firedrake import ConvergenceError

from ..assimilation.budgeting import Assimilation
from ..assimilation.fourdvar import parts_of_problem
from ..estimator.analysis import Analysis, optimum_of
from ..estimator.clients import OwnTape
from ..estimator.hessian import Stop
from ..estimator.inputs import Inputs, without_biases
from ..estimator.optimum import Optimum
from ..estimator.qoi import QoI
from ..estimator.stated import Errors
from ..exceptions import InputError, NumericalError, TrustWarning
from .experiments import takes_inputs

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


def _one_step(computed: Optimum, ideal: Optimum, rtol: float) -> Optimum:
    """The ideal problem one Newton step from the computed optimum: O(ε²) from its own."""
    step = computed.solver.solve(-ideal.cost.gradient(computed.point), Stop(rtol)).values
    point = computed.point + step
    point = point if computed.bounds is None else computed.bounds.clipped(point)
    history = [(ideal.cost.value(point), np.nan)]
    return replace(ideal, point=point, rtol=rtol, history=history, failure=None)


def _near_ideal(
    analysis: Analysis, errors: Errors | None, inputs: Inputs | None, rtol: float
) -> Analysis:
    computed = optimum_of(analysis)
    if inputs is not None:
        optimum = _one_step(computed, computed.shifted(without_biases(inputs)), rtol)
        return Analysis(analysis.problem, optimum, OwnTape(optimum))
    problem = analysis.problem.perturbed(errors, scale=-1.0)
    recording = parts_of_problem(problem).record(computed.point)
    optimum = _one_step(computed, replace(computed, cost=recording.cost), rtol)
    return Analysis(problem, optimum, Assimilation(parts_of_problem(problem), recording, optimum))


def second_order_estimate(
    analysis: Analysis,
    qoi: QoI,
    errors: Errors | None = None,
    *,
    inputs: Inputs | None = None,
    rtol: float | None = None,
) -> SecondOrderEstimate:
    """The effect of a problem's errors, or of its inputs' biases, for two more Hessian solves.

    It warns if the first-order estimate is off by more than 5 %. ``rtol`` is for those solves.
    """
    if not takes_inputs(analysis, errors, None, inputs) and errors is None:
        raise InputError("second_order_estimate needs some errors, or inputs with a bias.")
    rtol = max(optimum_of(analysis).rtol, 1e-10) if rtol is None else rtol
    biases = lambda end: end.budget(qoi, errors, inputs=inputs, rtol=rtol).table.bias
    table = biases(analysis).to_frame("computed")
    try:
        ideal = biases(_near_ideal(analysis, errors, inputs, rtol))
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
