"""A tape that keeps what was done, and not the fields that it was done to."""

from collections import deque

import firedrake as fd
from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable

from ..fields.arrays import Space

# A step of a built-in model makes at most four fields, and reads those of the step before.
FIELDS_IN_TURN = 10


class ForgetfulTape(Tape):
    """For a recording that only a compiled copy will read."""

    def __init__(self) -> None:
        super().__init__()
        self._fields: dict[Space, deque[fd.Function]] = {}
        self._blocks_seen, self._current = 0, list[BlockVariable]()

    def field_in(self, space: Space) -> fd.Function:
        """The tape holds on to each ``Function`` that it has seen, so a few are used in turn."""
        fields = self._fields.setdefault(space, deque())
        fields.append(fields.popleft() if len(fields) == FIELDS_IN_TURN else fd.Function(space))
        return fields[-1]

    def forget(self) -> None:
        """Drop the copies of all values that have been overwritten."""
        blocks = self.get_blocks()
        made = [each for block in blocks[self._blocks_seen :] for each in block.get_outputs()]
        earlier, self._current, self._blocks_seen = self._current, [], len(blocks)
        for variable in (*earlier, *made):
            if isinstance(variable.output, fd.Function | fd.Cofunction):
                if variable.output.block_variable is variable:
                    self._current.append(variable)
                else:
                    variable.checkpoint = None
