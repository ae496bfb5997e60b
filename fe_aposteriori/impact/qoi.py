"""Quantities of interest, and their derivatives."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import AdjFloat, stop_annotating

from ..exceptions import InputError
from ..fields.arrays import Array, Control, enlist, function
from ..fields.checks import require_finite
from ..tape.cost import TapedCost, differentiate, pulled_back, traced
from ..tape.index import Index, Item
from ..tape.members import require_alike
from ..tape.steps.step import Step, Variable
from ..tape.sweeps.program import Seeds, Sweeps, ancestors, descendants
from .switches import has_switch

DIFFERENT_QOIS = (
    "The QoI has other values on other members of the Ensemble. It must be one number for all, "
    "such as a function of the control."
)


def require_arguments(given: object, arguments: str, what: str) -> None:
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


@dataclass(frozen=True)
class CalmForecast(Forecast):
    """A forecast of the state less what changes sign at every step, as Crank–Nicolson leaves it.

    It takes off a third difference of the last four states, so a smooth one changes at order 3.
    """

    times: Sequence[float]


def shares_of(qoi: Forecast) -> dict[int, float]:
    """Each step's weight in the state that the QoI reads."""
    if not isinstance(qoi, CalmForecast) or qoi.step < 4:
        return {qoi.step: 1.0}
    steps = range(qoi.step - 3, qoi.step + 1)
    gaps = np.subtract.outer(*[[qoi.times[k] for k in steps]] * 2)
    difference = 1 / (gaps + np.eye(4)).prod(axis=1)
    return dict(zip(steps, np.eye(4)[-1] - difference / np.abs(difference).sum()))


def state_read_by(qoi: Forecast, cost: TapedCost) -> fd.Function:
    shares = shares_of(qoi)
    states = cost.sweeps.values_of([cost.states[k] for k in shares])
    values = sum(share * state for share, state in zip(shares.values(), states))
    return function(cost.states[qoi.step].space, values)


QoI: TypeAlias = Callable[[Control], float] | Forecast | AdjFloat


@dataclass(frozen=True)
class LinearisedQoI:
    """E, its total derivative ∇E, and its partial ones by the control, the tape and inputs.

    If it ``has_switch``, these may miss a jump or a kink.
    """

    qoi: QoI
    value: float
    gradient: Array
    partial: Array
    seeds: Seeds
    by_input: dict[int, Array]
    has_switch: bool = False
    reads_inputs: bool = False


def scalar_seed(comm: MPI.Comm, what: str) -> Callable[[object], float]:
    def check(result: object) -> float:
        if not isinstance(result, Real):
            hint = " Did you forget assemble(...)?" if hasattr(result, "integrals") else ""
            if isinstance(result, fd.Function):
                hint = " Use assemble(m * dx), divided by the domain's size for the mean."
            if hasattr(result, "__array__") and not hint:
                hint = " For the value at a point, use Sensors.as_qoi."
            raise InputError(f"{what} must be a number, not a {type(result).__name__}.{hint}")
        require_finite(float(result), comm, what[0].lower() + what[1:])
        return 1.0

    return check


def _bind(
    qoi: QoI, cost: TapedCost, point: Array
) -> tuple[Callable[[], float], list[fd.Function], dict[Variable, float]]:
    """The QoI as a function of nothing, the fields that it reads, and its states' weights."""
    control = cost.layout.functions(point)
    if isinstance(qoi, Forecast):
        if not cost.states:
            raise InputError(
                "A Forecast needs marked states, as analyse(..., trajectory=). With no marks, "
                "record the number on the tape, and pass that as the QoI."
            )
        if not -len(cost.states) <= qoi.step < len(cost.states):
            raise InputError(
                f"The forecast is for step {qoi.step}, but the last marked state is that of "
                f"step {len(cost.states) - 1}."
            )
        cost.value(point)
        field = state_read_by(qoi, cost)
        states = {cost.states[k]: share for k, share in shares_of(qoi).items()}
        return lambda: qoi.qoi(field, control), [*enlist(control), field], states
    if not callable(qoi) or isinstance(qoi, ufl.classes.Expr | ufl.BaseForm):
        raise InputError(
            "The QoI must be a function of the control, such as lambda m: assemble(m * dx), a "
            f"Forecast, or a number that was recorded on the tape, not a {type(qoi).__name__}."
        )
    require_arguments(qoi, "m", "A QoI that is no Forecast")

    def compute() -> float:
        try:
            return qoi(control)
        except TypeError as error:
            if isinstance(control, list):
                error.add_note("The QoI is given a list, with a Function for each control.")
            raise

    return compute, enlist(control), {}


def _recorded(qoi: AdjFloat, cost: TapedCost, point: Array) -> Variable:
    variable = cost.index.numbers.get(qoi.block_variable)
    if variable is None or not variable.varies:
        raise InputError(
            "The QoI is a number that the cost's tape does not compute from the control. Record "
            "it on that tape, with annotation on, or give a function of the control."
        )
    cost.value(point)
    require_finite(variable.value, cost.layout.comm, "the QoI")
    return variable


def evaluate(qoi: QoI, cost: TapedCost, point: Array, reads_inputs: bool = True) -> float:
    if isinstance(qoi, AdjFloat):
        return float(_recorded(qoi, cost, point).value[0])
    (compute, arguments, _), check = (
        _bind(qoi, cost, point),
        scalar_seed(cost.layout.comm, "The QoI"),
    )
    if cost.shifts and reads_inputs:  # The user's field is not ours to change.
        return float(differentiate(compute, arguments, check, shifts=cost.shifts)[0])
    with stop_annotating():
        value = compute()
    check(value)
    return float(value)


def _switches(steps: Sequence[Step], index: Index, items: Sequence[Item], own: list[Step]) -> bool:
    """Whether the QoI's ``own`` steps, which are among these, have a switch."""
    held = [variable for item in items for variable in index.held_by(item)]
    return has_switch(own, descendants(steps, held))


def _steps_after_model(cost: TapedCost, result: Variable) -> list[Step]:
    """Those of a recorded QoI. A kink in the solves that the cost needs is the model's own."""
    steps = cost.program.steps
    solved = [step.output for step in ancestors(steps, [cost.cost]) if step.is_solve]
    model = set(ancestors(steps, solved))
    return [step for step in ancestors(steps, [result]) if step not in model]


def steps_of(qoi: QoI, cost: TapedCost, point: Array) -> list[Step]:
    """Those of a QoI that is a function, after an adjoint sweep through all of them."""
    compute, arguments, _ = _bind(qoi, cost, point)
    own = traced(compute, arguments, scalar_seed(cost.layout.comm, "The QoI"))[2]
    assert own is not None
    Sweeps(own.program, own.controls, [own.result]).adjoint({own.result: np.ones(1)})
    return ancestors(own.program.steps, [own.result])


def linearise(qoi: QoI, cost: TapedCost, point: Array, items: Sequence[Item] = ()) -> LinearisedQoI:
    seeds, by_input = {}, {}
    if isinstance(qoi, AdjFloat):
        variable = _recorded(qoi, cost, point)
        value, partial, seeds[variable] = variable.value[0], np.zeros_like(point), np.ones(1)
        switches = _switches(
            cost.program.steps, cost.index, items, _steps_after_model(cost, variable)
        )
    else:
        compute, arguments, states = _bind(qoi, cost, point)
        check = scalar_seed(cost.layout.comm, "The QoI")
        value, weight, own = traced(compute, arguments, check)
        found = [] if own is None else pulled_back(own, weight, items, cost.shifts)
        gradients, of_items = found[: len(arguments)], found[len(arguments) :]
        if own is None or all(gradient is None for gradient in gradients):
            raise InputError(
                "The QoI does not depend on its arguments in a way that can be differentiated. "
                "Compute it from them with assemble, and not through float(), .dat or a Function "
                "outside it. For the value at a point, use Sensors.as_qoi. The size of a region "
                "above a threshold has no derivative: round its edge, as with tanh."
            )
        value = own.result.value[0] if cost.shifts else value
        steps = ancestors(own.program.steps, [own.result])
        switches = _switches(steps, Index.of(own), items, steps)
        if states and (by_state := gradients.pop()) is not None:
            seeds = {state: share * by_state for state, share in states.items()}
        partial = cost.layout.join_pieces(gradients)
        by_input = {id(item): each for item, each in zip(items, of_items) if each is not None}
    require_alike(cost.members, value, cost.layout.comm, DIFFERENT_QOIS)
    seeds = {variable: seed / cost.members.size for variable, seed in seeds.items()}
    gradient = partial + cost.pull_back(point, seeds) if seeds else partial
    require_finite(gradient, cost.layout.comm, "the QoI's gradient")
    reads = bool(by_input or cost.shifts)
    return LinearisedQoI(qoi, float(value), gradient, partial, seeds, by_input, switches, reads)
