"""The states of a model, marked on the tape."""

from typing import Any

import firedrake as fd
from pyadjoint import Tape, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..exceptions import InputError, TapeError
from .blocks import IdentityBlock


class Trajectory:
    """Tells the estimator which of the tape's fields are the states x₀, x₁, … of the model.

    Mark the initial state, and then each new state as soon as its step has made it, before
    anything else reads it. For a steady problem, mark the solution before and after the solve.
    """

    def __init__(self) -> None:
        self._marks: list[IdentityBlock] = []
        self._tape: Tape | None = None
        # The tape's inputs as they were recorded, to check a replay against.
        self._recorded_inputs: dict[BlockVariable, Any] = {}
        self._blocks_seen = 0
        self._replay_checked = False

    def __len__(self) -> int:
        return len(self._marks)

    def __repr__(self) -> str:
        return f"<Trajectory of {len(self)} states>"

    def mark(self, state: fd.Function) -> None:
        """Record that ``state`` now holds the next state. Does nothing while annotation is off."""
        if not isinstance(state, fd.Function):
            raise InputError(f"A state must be a Function, not a {type(state).__name__}.")
        if not annotate_tape():
            return
        tape = get_working_tape()
        if self._tape is not None and tape is not self._tape:
            raise TapeError("This Trajectory has states on another tape. Make one for each tape.")
        self._tape = tape
        block = IdentityBlock([state])
        block.record(state)
        self._marks.append(block)
        blocks = tape.get_blocks()
        for index in range(self._blocks_seen, len(blocks)):
            for variable in blocks[index].get_dependencies():
                self._recorded_inputs.setdefault(variable, variable.checkpoint)
        self._blocks_seen = len(blocks)
