"""Lets the callbacks of a user's functional watch the optimiser."""

from collections.abc import Callable

from pyadjoint import ReducedFunctional

from ..fields.arrays import Array, enlist
from ..tape.cost import TapedCost
from ..tape.evaluation import Evaluation
from ..tape.mirror import showing


class WithCallbacks:
    """While a callback runs, and no longer, the tape shows the values at the latest point."""

    def __init__(self, cost: TapedCost, functional: ReducedFunctional, unit: float) -> None:
        self._unit = unit
        self.layout, self._cost, self._functional = cost.layout, cost, functional
        self._whole = cost.layout.whole
        self._is_swept = False

    def _call(self, callback: Callable[..., object], *arguments: object) -> None:
        if getattr(callback, "__module__", None) == ReducedFunctional.__module__:
            return  # pyadjoint's default, which does nothing.
        cost = self._cost
        evaluation = Evaluation(cost.sweeps, cost.index.outputs)
        evaluation.is_swept = self._is_swept
        inputs = dict(zip(cost.index.sources, enlist(self._whole.functions(cost.point))))
        with showing(evaluation.variables, evaluation.checkpoint, inputs):
            callback(*arguments)

    def value(self, point: Array) -> float:
        control = self._whole.functions(point)
        self._call(self._functional.eval_cb_pre, control)
        self._is_swept = False
        value = self._cost.value(point)
        self._is_swept = True
        self._call(self._functional.eval_cb_post, self._unit * value, control)
        return value

    def gradient(self, point: Array) -> Array:
        gradient, layout = self._cost.gradient(point), self._whole
        duals, control = (
            enlist(layout.cofunctions(self._unit * gradient)),
            enlist(layout.functions(point)),
        )
        value = self._unit * self._cost.value(point)
        self._is_swept = True
        self._call(self._functional.derivative_cb_post, value, duals, control)
        return gradient

    def hessian(self, point: Array, direction: Array) -> Array:
        return self._cost.hessian(point, direction)
