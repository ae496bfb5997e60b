"""The values that a tape still holds from its recording, against which a replay is checked."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...fields.arrays import Array
from ..blocks import ProgramBlock
from ..steps.step import Variable
from .conversion import checkpoint_of, is_checkpointed


@dataclass(frozen=True, eq=False)
class Witness:
    """What a variable held when the tape was recorded."""

    variable: Variable
    values: Array
    place: str


class Witnesses:
    """``variables`` is the reader's own table, which grows as the tape is read."""

    def __init__(self, variables: Mapping[BlockVariable, Variable], is_replayed: bool) -> None:
        self._variables, self._is_replayed = variables, is_replayed
        self._found: dict[BlockVariable, Witness] = {}
        self._unread: set[BlockVariable] = set()

    def __iter__(self) -> Iterator[Witness]:
        return iter(self._found.values())

    def is_as_recorded(self, source: BlockVariable) -> bool:
        return is_checkpointed(source) and not self._is_replayed

    def note(self, block: Block, source: BlockVariable, variable: Variable, place: str) -> None:
        values = block.recorded if isinstance(block, ProgramBlock) else None
        if isinstance(source.output, float):
            values = np.array([float(source.output)])
        elif values is None and variable.space is not None and self.is_as_recorded(source):
            values = checkpoint_of(source)
            if not isinstance(block, ProgramBlock):
                self._unread.add(source)
        if values is not None:
            self._found[source] = Witness(variable, values, place)

    def distrust_late_checkpoints(self, block: Block, kind: str | None) -> None:
        """``+=`` and ``interpolate`` take the checkpoint of their target after they have run."""
        written = {id(each.output) for each in block.get_outputs()}
        for source in block.get_dependencies():
            is_late = kind in ("part", "merge") or id(source.output) in written and kind != "solve"
            if source in self._unread and (is_late or self._is_changed_in_parts(source)):
                del self._found[source]
            self._unread.discard(source)

    def _is_changed_in_parts(self, source: BlockVariable) -> bool:
        return self._variables[source] is not self._found[source].variable
