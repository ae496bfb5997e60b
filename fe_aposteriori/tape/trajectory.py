"""The states of a model, marked on the tape."""

import firedrake as fd
from pyadjoint import annotate_tape, get_working_tape

from ..exceptions import InputError, TapeError
from .blocks import Recorder, forgets
from .reading.conversion import Kept
from .steps.array_steps import Mark


class Trajectory:
    """Tells the estimator which of the tape's fields are the states x₀, x₁, … of the model.

    Mark the initial state, and then each new state as soon as its step has made it, before
    anything else reads it. For a steady problem, mark the solution before and after the solve.
    """

    def __init__(self) -> None:
        self._tape: int | None = None
        self._count = self._blocks_seen = 0

    def __len__(self) -> int:
        return self._count

    def __repr__(self) -> str:
        return f"<Trajectory of {len(self)} states>"

    def mark(self, state: fd.Function) -> None:
        """Record that ``state`` now holds the next state. Does nothing while annotation is off."""
        if not isinstance(state, fd.Function):
            raise InputError(f"A state must be a Function, not a {type(state).__name__}.")
        if not annotate_tape():
            return
        tape = get_working_tape()
        if self._tape not in (None, id(tape)):
            raise TapeError("This Trajectory has states on another tape. Make one for each tape.")
        recorder = Recorder()
        marked = recorder.add(Mark(recorder.lookup(state), self, id(state)))
        block, blocks = recorder.finish(marked, into=state)[1], tape.get_blocks()
        # An optimiser overwrites the tape's values, and a replay has to be checked against them.
        block.recorded = marked.value
        block.kept_inputs = {
            variable: Kept(variable)
            for index in range(self._blocks_seen, len(blocks))
            for variable in blocks[index].get_dependencies()
            if isinstance(variable.output, fd.Function)
            and (variable.is_control or not forgets(tape))
        }
        self._tape, self._count, self._blocks_seen = id(tape), self._count + 1, len(blocks)
