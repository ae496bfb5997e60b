"""Keeps a tape's journal while it is recorded.

It takes a fingerprint of each field that a block writes or reads. If the next reader finds another,
something has written the field off the tape.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from tsfc.ufl_utils import extract_firedrake_constants

from ...fields.arrays import Array, Field, global_sum, local_size, to_array, view
from ...operators.boundary import Data, data_of
from ...operators.slots import terminals_of
from . import stock
from .conversion import checkpoint_of
from .events import (
    JOURNAL,
    ConstantRead,
    Entry,
    Event,
    FieldRead,
    Input,
    Journal,
    Overwritten,
    Rewritten,
)
from .lending import Ledger


class Fingerprint(NamedTuple):
    """A write may leave the values as they are here, and not at another control.

    So it counts the user's ``edits``, and for a field of zeros all other ``writes`` too.
    """

    checksum: float
    is_uniform: bool
    is_zero: bool
    edits: float
    writes: float


def _is_field(item: object) -> bool:
    """A mesh is followed in its own way, and a component through its vector."""
    return isinstance(item, fd.Function | fd.Cofunction) and not stock.component_of(item)


def _memory_of(field: Field) -> set[int]:
    component = stock.component_of(field)
    return {id(each) for each in (component[0] if component else field.dat)}


class Observer:
    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self._pending: list[Event] = []
        self.ledger, self._is_recording = Ledger(), False
        self._fingerprints: dict[BlockVariable, Fingerprint] = {}
        # The variables whose fingerprints rest on each piece of memory.
        self._sharing: dict[int, dict[int, BlockVariable]] = {}
        self._results: dict[float, BlockVariable] = {}
        self._constants: dict[int, tuple[fd.Constant, Array]] = {}
        self._just_used: dict[int, fd.Constant] = {}
        self._constants_in: dict[int, tuple[object, list[fd.Constant]]] = {}
        self._before: dict[BlockVariable, Array] = {}
        self._being_written: set[int] = set()

    def _fingerprint(self, field: Field, counts_writes: bool = True) -> Fingerprint:
        """The same on all ranks."""
        values = np.ascontiguousarray(view(field))
        ends = np.cumsum([*map(local_size, field.function_space())])[:-1]
        sizes = [abs(each).max(initial=0.0) for each in np.split(values, ends)]
        self.journal.largest[id(field)] = np.fmax(self.journal.largest.get(id(field), 0.0), sizes)
        own = [zlib.crc32(values.data), any(sizes), (values != values[:1]).any()]
        own += [self.ledger.edits(field), self.ledger.other_writes(field)]
        checksum, is_nonzero, varies, edits, writes = global_sum(field.comm, np.array(own, float))
        # Zero stands for "not counted", so the count starts at one.
        writes = 1 + writes if counts_writes and not is_nonzero else 0.0
        return Fingerprint(checksum, not varies, not is_nonzero, edits, writes)

    def is_watching(self, dat: op2.Dat) -> bool:
        return self._is_recording and id(dat) in self._sharing

    def note(self, event: Event) -> None:
        self._pending.append(event)

    def _remember(self, source: BlockVariable, fingerprint: Fingerprint) -> None:
        self._fingerprints[source] = fingerprint
        for memory in _memory_of(source.output):
            self._sharing.setdefault(memory, {})[id(source.output)] = source

    def accept(self, field: Field, counts_writes: bool = True) -> None:
        """The tape or the journal knows of its new values, and so of those of its whole."""
        sharing = (self._sharing.get(each, {}).values() for each in _memory_of(field))
        for source in sorted({s for own in sharing for s in own}, key=lambda s: s.output.count()):
            if source is source.output.block_variable:
                self._fingerprints[source] = self._fingerprint(source.output, counts_writes)

    def look_at(self, field: Field) -> None:
        """Note it if the field is no longer what the tape takes it for."""
        source = field.block_variable
        known = self._fingerprints.get(source)
        if known is None or not self._being_written.isdisjoint(_memory_of(field)):
            return
        now = self._fingerprint(field, counts_writes=bool(known.writes))
        self._fingerprints[source] = now
        if now.checksum != known.checksum:
            self.note(Overwritten(source, to_array(field)))
        elif (now.edits, now.writes) != (known.edits, known.writes):
            self.note(Rewritten(source, now.is_zero))

    def _read_field(self, source: BlockVariable) -> bool:
        """Whether it is new to the tape."""
        field = source.output
        if source in self._fingerprints:
            self.look_at(field)
            return False
        fingerprint = self._fingerprint(field)
        self._remember(source, fingerprint)
        is_being_written = source in self._before
        values = self._before[source] if is_being_written else to_array(field)
        twin = None if is_being_written else self._results.get(fingerprint.checksum)
        self._read_input(source, values, twin)
        return True

    def _read_input(self, source: BlockVariable, values: Array, twin: BlockVariable | None) -> None:
        kept = checkpoint_of(source)
        kept = values if np.array_equal(kept, values, equal_nan=True) else kept.copy()
        self.journal.inputs[source] = Input(values, kept, twin)

    def _use(self, constant: fd.Constant, values: Array) -> None:
        self._constants[id(constant)] = constant, values
        self._just_used[id(constant)] = constant
        self.journal.at_end[id(constant)] = values

    def _read_constant(self, constant: fd.Constant, is_dependency: bool) -> None:
        values, source = to_array(constant), constant.block_variable
        known = self._constants.get(id(constant))
        self._use(constant, values)
        if known is None and is_dependency:
            self._read_input(source, values, None)
        elif known is None or not np.array_equal(known[1], values, equal_nan=True):
            self.note(ConstantRead(constant, source, values))

    def read_data(self, data: Data) -> None:
        for terminal in terminals_of(data.expression):
            if isinstance(terminal, fd.Constant):
                self._read_constant(terminal, is_dependency=False)
            is_whole = _is_field(terminal) and not stock.wholes_of(terminal)
            if is_whole and self._read_field(terminal.block_variable):
                self.note(FieldRead(terminal.block_variable))

    def _read_guess(self, field: fd.Function | None) -> None:
        """A linear solve's block drops it, though its round-off or its tolerance depends on it."""
        if field is None or not _is_field(field) or stock.wholes_of(field):
            return
        if self._read_field(field.block_variable):
            self.note(FieldRead(field.block_variable))

    def _constants_of(self, symbolic: ufl.BaseForm | ufl.classes.Expr) -> list[fd.Constant]:
        """A solver has the same forms in every step."""
        if id(symbolic) not in self._constants_in:
            found = [
                c for part in stock.leaves_of(symbolic) for c in extract_firedrake_constants(part)
            ]
            self._constants_in[id(symbolic)] = symbolic, found
        return self._constants_in[id(symbolic)][1]

    def add_block(self, block: Block, keywords: Mapping[str, object]) -> None:
        target = keywords.get("tensor")
        for source in block.get_dependencies():
            item = source.output
            # Such a call has overwritten its target before it makes its block.
            is_too_late = item is target and source not in self._before
            if isinstance(item, fd.Constant):
                self._read_constant(item, is_dependency=True)
            elif _is_field(item) and source is item.block_variable and not is_too_late:
                self._read_field(source)
        self._read_guess(stock.guess_of(block))
        for symbolic in stock.symbolic_in(block):
            for constant in self._constants_of(symbolic):
                self._read_constant(constant, is_dependency=False)
        conditions = [*stock.conditions_of(block), *stock.dirichlet(keywords.get("bcs"))]
        data = {id(each): data_of(each) for each in conditions}
        for each in data.values():
            self.read_data(each)
        self.enter(Entry(block, keywords=dict(keywords), data=data))

    def enter(self, entry: Entry) -> None:
        entry.events, self._pending = self._pending, []
        self._is_recording = True
        self.journal.entries.append(entry)
        with suppress(AttributeError):  # A block with __slots__ is found through the others.
            setattr(entry.block, JOURNAL, self.journal)

    def add_output(self, source: BlockVariable, is_ours: bool, is_partial: bool = False) -> None:
        """Our own blocks write in a way that is not counted."""
        item = source.output
        if is_partial:
            self.journal.written_in_part[source] = to_array(item)
        if isinstance(item, fd.Constant):
            self._use(item, to_array(item))
        elif _is_field(item):
            fingerprint = self._fingerprint(item, not is_ours)
            if len(item.function_space()) > 1 or stock.wholes_of(item):
                self.accept(item, not is_ours)
            self._remember(source, fingerprint)
            if not fingerprint.is_uniform:
                self._results[fingerprint.checksum] = source
        elif isinstance(item, fd.Function | fd.Cofunction):
            self.accept(item, not is_ours)

    @contextmanager
    def writing(self, target: Field) -> Iterator[None]:
        """Around a call that reads its target, and makes its block only after it has written."""
        fields: Sequence[Field] = list(filter(_is_field, [target, *stock.wholes_of(target)]))
        for field in fields:
            self.look_at(field)
        sources = (each.block_variable for each in fields)
        before = {s: to_array(s.output) for s in sources if s not in self._fingerprints}
        outer = self._before, self._being_written
        self._before = before | self._before
        self._being_written = self._being_written | _memory_of(target)
        try:
            yield
        finally:
            self._before, self._being_written = outer

    def end(self) -> None:
        self.journal.at_end |= {key: to_array(each) for key, each in self._just_used.items()}
        self._just_used, self._is_recording = {}, False
