"""What happens while a tape is recorded, and is not on it. `hooks` notes it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...fields.arrays import Array
from ...operators.boundary import Data

# The attribute by which a block, and a tape's list of blocks, know their journal.
JOURNAL = "fe_aposteriori_journal"


@dataclass(frozen=True, eq=False)
class Input:
    """What an input held when it was first read, and what its checkpoint held then.

    ``twin`` is an earlier result with the very same values.
    """

    values: Array
    kept: Array
    twin: BlockVariable | None


@dataclass(frozen=True, eq=False)
class ConstantRead:
    """A block reads a Constant whose values the tape has not been told."""

    constant: fd.Constant
    source: BlockVariable
    values: Array


@dataclass(frozen=True, eq=False)
class FieldRead:
    """A field is first read inside Dirichlet data, or as a solve's first guess."""

    source: BlockVariable


@dataclass(frozen=True, eq=False)
class Overwritten:
    """A field was written off the tape."""

    source: BlockVariable
    values: Array


@dataclass(frozen=True, eq=False)
class Rewritten:
    """A field was written off the tape, and holds what it held before."""

    source: BlockVariable
    is_zero: bool


@dataclass(frozen=True, eq=False)
class ConditionApplied:
    target: BlockVariable
    condition: fd.DirichletBC
    data: Data


@dataclass(frozen=True, eq=False)
class Copied:
    """A new field was given the unknowns of another, as the "l2" Riesz map does."""

    source: BlockVariable
    target: BlockVariable


@dataclass(frozen=True, eq=False)
class Frozen:
    """A recorded number went into a UFL expression, which keeps only its value."""

    source: BlockVariable
    value: float


@dataclass(frozen=True, eq=False)
class Converted:
    """A recorded number was made a plain one, ``by`` "numpy", "firedrake" or the "user"."""

    source: BlockVariable
    value: float
    by: str


Event: TypeAlias = (
    ConstantRead
    | FieldRead
    | Overwritten
    | Rewritten
    | ConditionApplied
    | Copied
    | Frozen
    | Converted
)


@dataclass(eq=False)
class Entry:
    """One block, with what happened since the block before.

    Attributes
    ----------
    keywords
        Those of the call that made it, which the block drops.
    data
        By the identity of each Dirichlet condition that it uses.
    """

    block: Block
    events: list[Event] = field(default_factory=list)
    keywords: dict[str, object] = field(default_factory=dict)
    data: dict[int, Data] = field(default_factory=dict)

    @property
    def has_hidden_links(self) -> bool:
        """Whether it writes a Constant, or has Dirichlet data that are an expression."""
        is_constant = (isinstance(each.output, fd.Constant) for each in self.block.get_outputs())
        is_expression = (each.expression.ufl_operands for each in self.data.values())
        return any(is_constant) or any(is_expression)


@dataclass(eq=False)
class Journal:
    """That of one tape.

    Attributes
    ----------
    written_in_part
        The values of each result of a block that writes only a subset.
    largest
        By a field's identity, the largest value that each of its parts has held on this rank.
    at_end
        By its identity, what each Constant held at its last use, or when the next
        ``ReducedFunctional`` was made. A change after that is the user's update.
    """

    entries: list[Entry] = field(default_factory=list)
    inputs: dict[BlockVariable, Input] = field(default_factory=dict)
    written_in_part: dict[BlockVariable, Array] = field(default_factory=dict)
    largest: dict[int, Array] = field(default_factory=dict)
    at_end: dict[int, Array] = field(default_factory=dict)

    @staticmethod
    def of(blocks: Sequence[Block]) -> "Journal":
        """It is empty for a tape that was recorded before this package was imported."""
        found = (getattr(block, JOURNAL, None) for block in blocks)
        return next(filter(None, found), None) or Journal()

    def unpruned(self, blocks: Sequence[Block]) -> list[Block]:
        """With those that ``optimize_tape`` has dropped, since it sees only declared dependencies.

        One whose result is a declared input stays out, so that it can still be updated, unless
        Dirichlet data or a Constant may have carried a control into it.
        """
        position = {id(each.block): index for index, each in enumerate(self.entries)}
        kept = [position.get(id(block), -1) for block in blocks]
        if not kept or -1 in kept or kept != sorted(kept) or len(kept) == kept[-1] + 1:
            return list(blocks)
        declared = {each for block in blocks for each in block.get_dependencies()}
        found, reached, is_kept = [], set[BlockVariable](), set(kept).__contains__
        for index, entry in enumerate(self.entries[: kept[-1] + 1]):
            outputs = entry.block.get_outputs()
            if entry.has_hidden_links or not reached.isdisjoint(entry.block.get_dependencies()):
                reached.update(outputs)
            if is_kept(index) or declared.isdisjoint(outputs) or reached.issuperset(outputs):
                found.append(entry.block)
        return found

    def along(self, blocks: Sequence[Block]) -> Iterator[Entry]:
        """An entry for each block. One that has been pruned leaves its events to the next."""
        position = {id(each.block): index for index, each in enumerate(self.entries)}
        start = 0
        for block in blocks:
            index = position.get(id(block), -1)
            if index < start:
                yield Entry(block)
                continue
            events = [event for each in self.entries[start : index + 1] for event in each.events]
            yield Entry(block, events, self.entries[index].keywords, self.entries[index].data)
            start = index + 1
