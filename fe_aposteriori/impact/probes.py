"""Visits to a point or a problem near the optimum, at which the model may break down."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from firedrake import ConvergenceError
from pyadjoint import AdjFloat, no_annotations

from ..exceptions import NumericalError
from ..fields.arrays import Array, function
from ..fields.checks import require_finite
from ..tape.cost import TapedCost
from ..writing import WriteFailure
from .qoi import Forecast, QoI, evaluate, shares_of
from .weighing import Weights

Result = TypeVar("Result")


@dataclass(frozen=True)
class Sample:
    cost: float
    gradient: Array
    qoi: float


def unless_broken(compute: Callable[[], Result]) -> Result | None:
    """None if it leaves the domain of the model or of the QoI, which says nothing of the answer."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except WriteFailure:
        raise
    except (ConvergenceError, NumericalError, ArithmeticError, ValueError):
        return None


def along_influence(qoi: QoI, cost: TapedCost, weights: Weights) -> Callable[[float], float] | None:
    """The QoI at any distance along ζ, with the states linearised. None if that takes a sweep."""
    if isinstance(qoi, AdjFloat) or (isinstance(qoi, Forecast) and not weights.are_kept):
        return None

    @no_annotations
    def at(distance: float) -> float:
        point = weights.point + distance * weights.influence
        if not isinstance(qoi, Forecast):
            return evaluate(qoi, cost, point)
        states = [(share, weights.states[k]) for k, share in shares_of(qoi).items()]
        # The tangents are along −ζ.
        values = sum(share * (own.value - distance * own.tangent) for share, own in states)
        return float(qoi.qoi(function(states[0][1].space, values), cost.layout.functions(point)))

    return at


def sample_of(
    twin: TapedCost, point: Array, qoi_at: Callable[[TapedCost, Array], float], precise: bool
) -> Sample | None:
    """With ``precise``, iterative solvers go on to round-off."""

    def sample() -> Sample:
        with twin.program.probing(precise):
            cost = twin.value(point)
            require_finite(cost, twin.layout.comm, "the cost")
            gradient = twin.gradient(point)
            require_finite(gradient, twin.layout.comm, "the gradient")
            return Sample(cost, gradient, qoi_at(twin, point))

    return unless_broken(sample)
