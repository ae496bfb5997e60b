"""Whether a subclass of ``ReducedFunctional`` gives the numbers that its tape does."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.adjoint import EnsembleReducedFunctional
from pyadjoint import Control, ReducedFunctional, Tape, no_annotations
from pyadjoint.block_variable import BlockVariable

from ..exceptions import ModelFailure, TapeError
from ..fields.arrays import Array, enlist, function
from .accelerate import (
    Accelerated,
    AcceleratedEnsemble,
    beneath,
    limit_of,
    on_block,
    original_of,
)
from .compiled import Compiled, compiled
from .members import Functional, local_part, members_of
from .reading.conversion import as_array, space_of
from .shared_tape import WholeTape
from .steps.step import Variable

METHODS = ("__call__", "derivative", "hessian")
PLAIN = (ReducedFunctional, EnsembleReducedFunctional, Accelerated, AcceleratedEnsemble)
# A penalty may vanish at the point itself, so a second lies this share of the control away.
OFFSET = 1e-2
TOLERANCE = 1e-9


def _overrides(functional: Functional) -> list[str]:
    is_plain = lambda name: any(getattr(type(functional), name) is getattr(k, name) for k in PLAIN)
    return [name for name in METHODS if not is_plain(name)]


def _attributes(functional: Functional) -> dict[str, object]:
    """With logs and counters of their own, so that a trial leaves the user's alone."""
    own = lambda item: copy.copy(item) if type(item) in (list, dict, set, np.ndarray) else item
    return {name: own(item) for name, item in vars(functional).items()}


def _stand_in(given: Functional, tape: Compiled) -> Functional:
    """A functional of the same class, that has controls of its own and no callbacks."""
    original, controls = original_of(local_part(given)), []
    for theirs, variable in zip(original.controls, tape.controls):
        control = Control(theirs.control, theirs.riesz_map)
        control.block_variable = BlockVariable(theirs.control)
        control.block_variable.checkpoint = function(variable.space, variable.value)
        controls.append(control)
    plain = ReducedFunctional(
        original.functional, original.controls.delist(controls), None, original.scale, Tape()
    )
    block = WholeTape(original, tape, [each.block_variable for each in controls])
    term = on_block(block, _attributes(original) | vars(plain))
    if not isinstance(given, EnsembleReducedFunctional):
        return term
    attributes = _attributes(given) | {"local_reduced_functional": term}
    return beneath(type(given), AcceleratedEnsemble, attributes)


def _differ(found: object, expected: object) -> bool:
    if len(enlist(found)) != len(enlist(expected)):
        return True
    for theirs, ours in zip(enlist(found), enlist(expected)):
        space = space_of(ours)
        if space_of(theirs) != space or not isinstance(theirs, float | fd.Cofunction):
            return True
        right, like = as_array(ours, space), Variable(space)
        if like.norm(as_array(theirs, space) - right) > TOLERANCE * like.norm(right):
            return True
    return False


def _changed_methods(trial: Functional, point: Sequence[Array]) -> Iterator[str]:
    plain = AcceleratedEnsemble if isinstance(trial, AcceleratedEnsemble) else Accelerated
    spaces = [each.control.function_space() for each in trial.controls]
    sizes = [Variable(V).norm(x) / np.sqrt(V.dim()) or 1.0 for V, x in zip(spaces, point)]
    direction = [OFFSET * (size + np.abs(values)) for size, values in zip(sizes, point)]
    fields = lambda arrays: trial.controls.delist(list(map(function, spaces, arrays)))
    for at in (point, list(map(np.add, point, direction))):
        calls: list[list[Sequence[Array]]] = [[at], [], [direction]]
        for name, arguments in zip(METHODS, calls):
            try:
                expected = getattr(plain, name)(trial, *map(fields, arguments))
            except (fd.ConvergenceError, ModelFailure):
                break
            with suppress(NotImplementedError):
                if _differ(getattr(trial, name)(*map(fields, arguments)), expected):
                    yield name


@no_annotations
def require_plain_numbers(given: Functional, point: Sequence[Array], limit: float | None) -> None:
    """The estimator reads only the tape, so it would miss what a subclass adds."""
    local = local_part(given)
    if not (_overrides(given) or _overrides(local)):
        return
    tape = compiled(original_of(local), point, limit=limit_of(local) if limit is None else limit)
    found = list(_changed_methods(_stand_in(given, tape), point))
    changed = [name for own in members_of(given).allgather(found) for name in own]
    if changed:
        kind = type(given if _overrides(given) else local).__name__
        raise TapeError(
            f"{kind}.{changed[0]} gives other numbers than its tape does, and only the tape can be "
            "analysed. Record what it adds as a part of the cost, and use a ReducedFunctional."
        )
