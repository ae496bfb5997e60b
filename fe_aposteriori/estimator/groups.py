"""Groups of data that can be left out of a cost."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

from ..exceptions import InputError
from ..tape.cost import TapedCost
from ..tape.program import ancestors, descendants
from ..tape.step import Step
from .inputs import Term, variables_read

# A number of blocks of time, or the names of inputs that are data.
LeaveOut: TypeAlias = int | Sequence[str]


@dataclass(frozen=True)
class Group:
    """Inside ``without()`` the cost lacks it. A small group has only its ``first_order`` effect on
    the QoI, with the variance of that. ``kind`` is a plural."""

    kind: str
    name: str
    without: Callable[[], AbstractContextManager[None]] | None
    first_order: tuple[float, float] = (0.0, 0.0)


def _misfits(cost: TapedCost, name: str, terms: Sequence[Term]) -> set[Step]:
    """The assembled numbers in which the model first meets some data."""
    steps = ancestors(cost.sweeps.needed, [cost.cost])
    reached, found = {v for term in terms for v in variables_read(cost, term.item)}, set()
    modelled = descendants(steps, (s.output for s in steps if s.is_solve and s.output.varies))
    for step in (each for each in steps if not reached.isdisjoint(each.causes)):
        varying = {each in modelled for each in step.causes if each.varies}
        if step.is_solve and step.output.varies:
            raise InputError(f"The input {name!r} drives the model, so it cannot be left out.")
        if step.output.space is not None or not step.output.varies:
            reached.add(step.output)
        elif len(varying) > 1:
            raise InputError(
                f"The misfit of {name!r} is assembled together with a term in the control, which "
                "would be left out with it. Assemble the two apart, and add the numbers."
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
            "On your own tape, leave_out lists two or more of the inputs that are data, such as "
            f"one for each sensor or block of time. The inputs are {list(inputs)}."
        )
    misfits = {name: _misfits(cost, name, inputs[name]) for name in names}
    if len(set().union(*misfits.values())) < sum(map(len, misfits.values())):
        raise InputError(
            "Two of the inputs in leave_out share one assembled misfit, so that neither can be "
            "left out alone. Assemble one for each, and add the numbers."
        )
    return [Group("data", repr(n), partial(cost.freezing, own)) for n, own in misfits.items()]
