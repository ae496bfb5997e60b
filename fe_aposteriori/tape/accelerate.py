"""A ``ReducedFunctional`` that runs on a compiled copy of another's tape."""

from functools import cache

from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.petsc import PETSc
from pyadjoint import OverloadedType, ReducedFunctional, Tape, no_annotations

from ..exceptions import TapeError
from ..fields.arrays import enlist, fill, global_sum, view
from ..interrupts import defers_interrupts, methods_defer_interrupts
from .compiled import compiled
from .members import Functional, local_part, members_of
from .shared_tape import OneBlockTape, SharedTape, WholeTape
from .steps.foreign import Foreign
from .sweeps.program import Sweeps

SKIP_CHECK = "(check_replay=False skips this test.)"


@methods_defer_interrupts
class Accelerated(ReducedFunctional):
    """What `accelerate` returns. It prints as a summary of the tape.

    It shares its ``__dict__`` with the original, and so its controls, its scale, its callbacks and
    all that a subclass keeps. Only the tape and its result are its own.
    """

    __slots__ = ("_one_block",)
    _one_block: OneBlockTape

    @property
    def tape(self) -> Tape:
        return self._one_block

    @property
    def functional(self) -> OverloadedType:
        return self._one_block.block.functional

    def optimize_tape(self) -> None:
        """The copy runs only what is needed already."""

    def __repr__(self) -> str:
        copy = self._one_block.block.copy
        return f"An accelerated tape of {copy.block_count} blocks\n{copy.summary()}"


class AcceleratedEnsemble(EnsembleReducedFunctional, ReducedFunctional):
    """A sum of terms. Unlike Firedrake's own, it has a Hessian, and ``minimize`` takes it."""

    def hessian(self, *arguments: object, **keywords: object) -> object:
        own = self.local_reduced_functional.hessian(*arguments, **keywords)
        for each in enlist(own):
            fill(each, global_sum(members_of(self), view(each)))
        return own

    def __repr__(self) -> str:
        return f"This member's term of an Ensemble's sum. {self.local_reduced_functional}"


@cache
def _derived(theirs: type, ours: type) -> type:
    if issubclass(ours, theirs):
        return ours
    if issubclass(theirs, ours):
        return theirs
    try:
        return type(theirs.__name__, (theirs, ours), {})
    except TypeError as error:
        raise TapeError(f"No class can be derived from {theirs.__name__}: {error}") from error


def beneath(theirs: type, ours: type, attributes: dict[str, object]) -> Functional:
    """An object of the user's class, whose calls of ``super()`` reach ours."""
    functional: Functional = object.__new__(_derived(theirs, ours))
    functional.__dict__ = attributes
    return functional


def on_block(block: WholeTape, attributes: dict[str, object]) -> Accelerated:
    fast = beneath(type(block.original), Accelerated, attributes)
    fast._one_block = OneBlockTape(block)
    return fast


def original_of(functional: ReducedFunctional) -> ReducedFunctional:
    is_ours = isinstance(functional, Accelerated)
    return functional._one_block.block.original if is_ours else functional


def limit_of(functional: ReducedFunctional) -> float | None:
    return functional._one_block.block.copy.limit if isinstance(functional, Accelerated) else None


@defers_interrupts
@no_annotations
def accelerate(
    functional: Functional, *, check_replay: bool = True, memory_limit: float | None = None
) -> Functional:
    """The same functional, on a compiled copy of its tape.

    It shares its controls, scale and callbacks with the original, keeps the methods of a subclass,
    and serves pyadjoint's optimisers and Taylor tests. It follows updated data and weights, and
    leaves on the tape the values that a call of the original would. Printing it shows each kind of
    step with its share of the time. That summary is printed at once if some block cannot be
    compiled, and runs through its own methods.

    Parameters
    ----------
    functional
        Recorded in any way, and perhaps an ``EnsembleReducedFunctional``. None of your fields is
        changed.
    check_replay
        Whether it is an error if a replay does not give what was recorded.
    memory_limit
        The bytes of states, matrices and factors to keep, over the ranks of one mesh. What does not
        fit is computed again from checkpoints. By default all states are kept, or for a tape with
        a checkpoint schedule a quarter of the machine's memory is used.

    Raises
    ------
    TapeError
        If the tape has lost something. The message names the block and the likely cause.
    """
    if (term := local_part(functional)) is not functional:
        fast = accelerate(term, check_replay=check_replay, memory_limit=memory_limit)
        attributes = {**vars(functional), "local_reduced_functional": fast}
        return beneath(type(functional), AcceleratedEnsemble, attributes)
    if isinstance(functional, Accelerated) and memory_limit in (None, limit_of(functional)):
        return functional
    copy = compiled(functional := original_of(functional), limit=memory_limit)
    if copy.flaw and check_replay:
        raise TapeError(f"{copy.flaw} {SKIP_CHECK}")
    if check_replay:
        copy.warn()
    fast = on_block(SharedTape(functional, copy), vars(functional))
    if any(isinstance(step, Foreign) for step in Sweeps(copy.program, [], [copy.result]).needed):
        spaces = (each.space for each in copy.controls if each.space is not None)
        PETSc.Sys.Print(fast, comm=next((space.comm for space in spaces), None))
    return fast
