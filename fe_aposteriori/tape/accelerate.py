"""A ``ReducedFunctional`` that runs on a compiled copy of another's tape."""

from firedrake.adjoint import EnsembleReducedFunctional
from firedrake.petsc import PETSc
from pyadjoint import (
    Control,
    OverloadedType,
    ReducedFunctional,
    Tape,
    no_annotations,
    set_working_tape,
)
from pyadjoint.block_variable import BlockVariable

from ..exceptions import TapeError
from ..fields.arrays import enlist, fill, global_sum, view
from ..interrupts import defers_interrupts, methods_defer_interrupts
from .blocks import ProgramBlock, Reading
from .compiled import Compiled, compiled
from .members import Functional, local_part, members_of
from .reading.conversion import as_array, as_object, checkpoint_of
from .steps.foreign import Foreign
from .sweeps.program import Copies, Sweeps

CALLBACKS = [
    f"{call}_cb_{when}"
    for call in ("eval", "derivative", "hessian", "tlm")
    for when in ("pre", "post")
]
SKIP_CHECK = "(check_replay=False skips this test.)"


class WholeTape(ProgramBlock):
    """The only block on an accelerated functional's tape."""

    def __init__(self, copy: Compiled, copies: Copies, readings: list[Reading]) -> None:
        super().__init__(copy.program.copy(copies), readings, copies[copy.result])
        self._copy, self._copies, self.default_seed = copy, copies, 1.0

    def reset(self) -> None:
        self._copy.follow_inputs()
        for variable in self._copy.followed:
            self._copies[variable].value = variable.value
        super().reset()

    def first_order_seed(self) -> object:
        """Stock Hessians need a call of ``derivative`` before them. This one does not."""
        seed = super().first_order_seed()
        return self.default_seed if seed is None else seed


@methods_defer_interrupts
class Accelerated(ReducedFunctional):
    """What `accelerate` returns. It prints as a summary of the tape."""

    def __init__(self, original: ReducedFunctional, copy: Compiled) -> None:
        self.original, self._copy = original, copy
        controls, readings, copies = [], [], Copies()
        for theirs, variable in zip(original.controls, copy.controls):
            values = checkpoint_of(theirs.block_variable) if copy.is_replayed else variable.value
            controls.append(control := Control(theirs.control, theirs.riesz_map))
            control.block_variable = source = BlockVariable(theirs.control)
            source.checkpoint = as_object(values, theirs.control)
            readings.append(Reading(theirs.control, copies[variable], source=source))
        self._block = block = WholeTape(copy, copies, readings)
        block.get_dependencies().extend(each.source for each in readings)
        with set_working_tape(tape := Tape()):
            recorded = as_array(original.functional, copy.result.space)
            result: OverloadedType = as_object(recorded, original.functional)
            tape.add_block(block)
            block.add_output(result.block_variable)
        block.recompute()
        super().__init__(
            result,
            original.controls.delist(controls),
            scale=original.scale,
            tape=tape,
            **{name: getattr(original, name) for name in CALLBACKS},
        )
        self.derivative_components = original.derivative_components

    def hessian(self, *arguments: object, **keywords: object) -> object:
        self._block.default_seed = self.scale
        return super().hessian(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"An accelerated tape of {self._copy.block_count} blocks\n{self._copy.summary()}"


class AcceleratedEnsemble(EnsembleReducedFunctional, ReducedFunctional):
    """A sum of terms. Unlike Firedrake's own, it has a Hessian, and ``minimize`` takes it."""

    def __init__(self, original: EnsembleReducedFunctional, term: ReducedFunctional) -> None:
        self.__dict__.update(vars(original), local_reduced_functional=term)

    def hessian(self, *arguments: object, **keywords: object) -> object:
        own = self.local_reduced_functional.hessian(*arguments, **keywords)
        for each in enlist(own):
            fill(each, global_sum(members_of(self), view(each)))
        return own

    def __repr__(self) -> str:
        return f"This member's term of an Ensemble's sum. {self.local_reduced_functional}"


def original_of(functional: ReducedFunctional) -> ReducedFunctional:
    return functional.original if isinstance(functional, Accelerated) else functional


def limit_of(functional: ReducedFunctional) -> float | None:
    return functional._copy.limit if isinstance(functional, Accelerated) else None


@defers_interrupts
@no_annotations
def accelerate(
    functional: Functional, *, check_replay: bool = True, memory_limit: float | None = None
) -> Functional:
    """The same functional, on a private and compiled copy of its tape.

    It has the same controls, scale and callbacks, and serves pyadjoint's optimisers and Taylor
    tests. Printing it shows each kind of step with its share of the time. That summary is printed
    at once if some block cannot be compiled, and runs through its own methods.

    Parameters
    ----------
    functional
        Recorded in any way, and perhaps an ``EnsembleReducedFunctional``. Neither it, nor its tape,
        nor any field is changed.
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
        return AcceleratedEnsemble(functional, fast)
    if isinstance(functional, Accelerated) and memory_limit in (None, limit_of(functional)):
        return functional
    copy = compiled(functional := original_of(functional), limit=memory_limit)
    if copy.flaw and check_replay:
        raise TapeError(f"{copy.flaw} {SKIP_CHECK}")
    fast = Accelerated(functional, copy)
    if any(isinstance(step, Foreign) for step in Sweeps(copy.program, [], [copy.result]).needed):
        spaces = (each.space for each in copy.controls if each.space is not None)
        PETSc.Sys.Print(fast, comm=next((space.comm for space in spaces), None))
    return fast
