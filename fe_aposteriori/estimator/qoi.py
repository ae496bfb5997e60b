"""Quantities of interest, and their derivatives."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import firedrake as fd
from pyadjoint import stop_annotating

from ..exceptions import InputError
from ..fields.arrays import Array, Control, enlist, function
from ..fields.checks import require_finite
from ..tape.cost import TapedCost, differentiate
from ..tape.program import Seeds


def require_arguments(given: Any, arguments: str, what: str) -> None:
    """If it is a plain function, it must take these arguments."""
    if inspect.isfunction(given) or inspect.ismethod(given):
        try:
            inspect.signature(given).bind(*arguments.split())
        except TypeError:
            raise InputError(f"{what} must be a function of ({arguments}).") from None


@dataclass(frozen=True)
class Forecast:
    """A quantity of interest ``qoi(x, m)`` of the state x after ``step`` steps (−1: the last)."""

    step: int
    qoi: Callable[[fd.Function, Control], float]

    def __post_init__(self) -> None:
        if not isinstance(self.step, Integral):
            raise InputError(f"A Forecast takes the number of a step, not the time {self.step!r}.")
        require_arguments(self.qoi, "x, m", "A Forecast's QoI")


QoI = Callable[[Control], float] | Forecast


@dataclass(frozen=True)
class LinearisedQoI:
    """E, its total derivative ∇E, and its partial ones by the control and by a state."""

    value: float
    gradient: Array
    partial: Array
    seeds: Seeds


def scalar_seed(comm: Any, what: str) -> Callable[[Any], float]:
    def check(result: Any) -> float:
        if not isinstance(result, Real):
            hint = " Did you forget assemble(...)?" if hasattr(result, "integrals") else ""
            if hasattr(result, "__array__") and not hint:
                hint = " For the value at a point, use Sensors.as_qoi."
            raise InputError(f"{what} must be a number, not a {type(result).__name__}.{hint}")
        require_finite(float(result), comm, what[0].lower() + what[1:])
        return 1.0

    return check


def _bind(qoi: QoI, cost: TapedCost, point: Array) -> tuple[Callable[[], Any], list[Any], Any]:
    """The QoI as a function of nothing, the fields that it reads, and its state's variable."""
    control = cost.layout.functions(point)
    if isinstance(qoi, Forecast):
        if not -len(cost.states) <= qoi.step < len(cost.states):
            raise InputError(
                f"The forecast is for step {qoi.step}, but the last marked state is that of "
                f"step {len(cost.states) - 1}."
            )
        cost.value(point)
        state = cost.states[qoi.step]
        field = function(state.space, state.value)
        return lambda: qoi.qoi(field, control), [*enlist(control), field], state
    if not callable(qoi) or hasattr(qoi, "integrals"):
        raise InputError(
            "The QoI must be a function of the control, such as lambda m: assemble(m * dx), or a "
            f"Forecast, not a {type(qoi).__name__}."
        )
    require_arguments(qoi, "m", "A QoI that is no Forecast")
    return lambda: qoi(control), enlist(control), None


def evaluate(qoi: QoI, cost: TapedCost, point: Array) -> float:
    with stop_annotating():
        value = _bind(qoi, cost, point)[0]()
    scalar_seed(cost.layout.comm, "The QoI")(value)
    return float(value)


def linearise(qoi: QoI, cost: TapedCost, point: Array) -> LinearisedQoI:
    compute, arguments, state = _bind(qoi, cost, point)
    value, gradients = differentiate(compute, arguments, scalar_seed(cost.layout.comm, "The QoI"))
    if all(gradient is None for gradient in gradients):
        raise InputError(
            "The QoI does not depend on its arguments in a way that can be differentiated. Compute "
            "it from them with assemble, and not through float(), .dat or a Function outside it. "
            "For the value at a point, use Sensors.as_qoi."
        )
    seeds = {}
    if state is not None and (by_state := gradients.pop()) is not None:
        seeds[state] = by_state
    partial = cost.layout.join_pieces(gradients)
    gradient = partial + cost.pull_back(point, seeds) if seeds else partial
    require_finite(gradient, cost.layout.comm, "the QoI's gradient")
    return LinearisedQoI(float(value), gradient, partial, seeds)
