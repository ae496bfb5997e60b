"""An estimate of second order, with an error bar of its own."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from firedrake import ConvergenceError

from ..assimilation.analysis import Analysis, require_analysis
from ..assimilation.errors import Errors
from ..assimilation.minimise import Minimum
from ..estimator.hessian import Stop
from ..estimator.qoi import QoI
from ..exceptions import NumericalError, TrustWarning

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


def _near_ideal(analysis: Analysis, errors: Errors, rtol: float) -> Analysis:
    """The ideal problem one Newton step from the computed optimum: O(ε²) from its own."""
    ideal = analysis.problem.perturbed(errors, scale=-1.0)
    recording = ideal._record(analysis._point)
    cost = recording.cost
    step = analysis._solver.solve(-cost.gradient(analysis._point), Stop(rtol)).values
    point = analysis._point + step
    minimum = Minimum(point, [(cost.value(point), np.nan)], analysis._inverse_hessian, None)
    return Analysis(ideal, recording, minimum, rtol, analysis._progress, analysis._verify)


def second_order_estimate(
    analysis: Analysis, qoi: QoI, errors: Errors, *, rtol: float | None = None
) -> SecondOrderEstimate:
    """The effect of the errors that a problem contains, for two more Hessian solves.

    It warns if the first-order estimate is off by more than 5 %. ``rtol`` is for those solves.
    """
    require_analysis(analysis)
    rtol = max(analysis._rtol, 1e-10) if rtol is None else rtol
    table = analysis.budget(qoi, errors, rtol=rtol).table.bias.to_frame("computed")
    try:
        ideal = _near_ideal(analysis, errors, rtol)
        table["ideal"] = ideal.budget(qoi, errors, rtol=rtol).table.bias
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
