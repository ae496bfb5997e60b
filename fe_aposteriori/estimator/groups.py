"""Groups of data that can be left out of a cost."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Division, Expr, Product, Sum, Zero
from ufl.corealg.traversal import traverse_unique_terminals

from ..exceptions import InputError
from ..impact.inputs import Term, variables_read
from ..operators.form_engine import FormEngine
from ..tape.cost import TapedCost
from ..tape.members import in_common_order
from ..tape.steps.form_steps import FunctionalStep
from ..tape.steps.step import Step, Variable
from ..tape.sweeps.program import ancestors
from .problem import ADD_MISFIT

# A number of blocks of time, "sensors", or the names of inputs that are data.
LeaveOut: TypeAlias = int | Sequence[str]


@dataclass(frozen=True)
class Group:
    """Inside ``without()`` the cost lacks it. A small group has only its ``first_order`` effect on
    the QoI, with the variance of that. ``kind`` is a plural."""

    kind: str
    name: str
    without: Callable[[], AbstractContextManager[None]] | None
    first_order: tuple[float, float] = (0.0, 0.0)


def has_other_terms(step: Step, reached: set[Variable]) -> bool:
    """Whether a form adds a curved term without the data, as a regularisation is."""
    if not (isinstance(step, FunctionalStep) and isinstance(step.engine, FormEngine)):
        return False
    slots = list(zip(step.engine.form.slots.items, step.inputs))
    read = lambda part: [(i, v) for i, v in slots if i in set(traverse_unique_terminals(part))]

    def is_curved(part: Expr, field: Expr) -> bool:
        along = ufl.Coefficient(field.ufl_function_space())
        twice = ufl.derivative(ufl.derivative(part, field, along), field, along)
        return not isinstance(expand_derivatives(twice), Zero)

    def is_other(part: Expr) -> bool:
        varying = [each for each in part.ufl_operands if any(v.varies for _, v in read(each))]
        if isinstance(part, Sum):
            return any(map(is_other, varying))
        if reached.isdisjoint(variable for _, variable in read(part)):
            fields = (item for item, variable in read(part) if variable.varies)
            return any(isinstance(f, ufl.Coefficient) and is_curved(part, f) for f in fields)
        return isinstance(part, Product | Division) and len(varying) == 1 and is_other(varying[0])

    return any(is_other(each.integrand()) for each in step.engine.form.form.integrals())


def _misfits(cost: TapedCost, name: str, terms: Sequence[Term]) -> set[Step]:
    """The assembled numbers in which the model first meets some data."""
    steps = ancestors(cost.sweeps.needed, [cost.cost])
    reached, found = {v for term in terms for v in variables_read(cost, term.item)}, set()
    for step in (each for each in steps if not reached.isdisjoint(each.causes)):
        if step.is_solve and step.output.varies:
            raise InputError(f"The input {name!r} drives the model, so it cannot be left out.")
        if step.output.space is not None or not step.output.varies:
            reached.add(step.output)
        elif has_other_terms(step, reached):
            raise InputError(
                f"The misfit of {name!r} is assembled together with a term that does not read it, "
                "which would be left out with it. Assemble the two apart, and add the numbers."
            )
        else:
            found.add(step)
    if not found:
        raise InputError(f"The cost has no misfit with the input {name!r} to leave out.")
    return found


def groups_of_inputs(
    cost: TapedCost, names: LeaveOut, inputs: Mapping[str, Sequence[Term]]
) -> list[Group]:
    if not isinstance(names, list | tuple) or len(set(names)) < 2 or set(names) - set(inputs):
        raise InputError(
            "With no fa.misfit, leave_out lists two or more of the inputs that are data, such as "
            f"one for each sensor or block of time. The inputs are {list(inputs)}. Or record "
            f"the misfit with: {ADD_MISFIT}"
        )
    names = in_common_order(cost.members, names, "inputs in leave_out")
    misfits = {name: _misfits(cost, name, inputs[name]) for name in names}
    if len(set().union(*misfits.values())) < sum(map(len, misfits.values())):
        raise InputError(
            "Two of the inputs in leave_out share one assembled misfit, so that neither can be "
            "left out alone. Assemble one for each, and add the numbers."
        )
    return [Group("data", repr(n), partial(cost.freezing, own)) for n, own in misfits.items()]
