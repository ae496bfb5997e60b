"""Lets the callbacks of a user's functional watch the optimiser."""

from pyadjoint import ReducedFunctional

from ..fields.arrays import Array, enlist
from ..tape.cost import TapedCost


class WithCallbacks:
    def __init__(self, cost: TapedCost, functional: ReducedFunctional, unit: float) -> None:
        self._unit = unit
        self.layout, self._cost, self._functional = cost.layout, cost, functional
        self._whole = cost.layout.whole

    def value(self, point: Array) -> float:
        control = self._whole.functions(point)
        self._functional.eval_cb_pre(control)
        value = self._cost.value(point)
        self._functional.eval_cb_post(self._unit * value, control)
        return value

    def gradient(self, point: Array) -> Array:
        gradient, layout = self._cost.gradient(point), self._whole
        duals, control = (
            enlist(layout.cofunctions(self._unit * gradient)),
            enlist(layout.functions(point)),
        )
        self._functional.derivative_cb_post(self._unit * self._cost.value(point), duals, control)
        return gradient

    def hessian(self, point: Array, direction: Array) -> Array:
        return self._cost.hessian(point, direction)
