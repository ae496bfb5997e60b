"""Which variable each field and Constant holds, as a tape is read from its start.

Stock blocks omit some of what they read: Constants, the fields inside Dirichlet data, and the
rest of a field of which they write a part. The order of the tape says what those held.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...fields.arrays import Array, Space, local_size
from ...operators.library import Library
from ...operators.slots import Terminal
from ..steps.array_steps import merge, select
from ..steps.builder import Builder
from ..steps.step import Variable
from . import stock
from .conversion import as_array, checkpoint_of, space_of
from .events import Journal


def name_of(item: object) -> str:
    if isinstance(item, fd.Constant):
        return f"the Constant {item.name!r}"
    if isinstance(item, fd.Function | fd.Cofunction):
        return f"the field {item.name()!r}"
    return "a number" if isinstance(item, float) else f"a {type(item).__name__}"


def present_values(item: object) -> Array:
    return as_array(item, space_of(item)).copy()


def part_slice(space: Space, index: int) -> slice:
    sizes = [local_size(part) for part in space]
    return slice(sum(sizes[:index]), sum(sizes[: index + 1]))


@dataclass(eq=False)
class Doubt:
    """An input whose recorded value the tape does not tell for sure. A replay has to choose.

    The value is "refilled" if the object now holds another than the tape does, "lost" if the tape
    has none, and otherwise "likely" to be the first of the candidates. Those are made from the
    values that a replay gives to the ``clues``.
    """

    item: object
    variable: Variable
    kind: Literal["refilled", "lost", "likely"]
    candidates: Callable[..., list[Array]]
    clues: Callable[[], list[Variable]] = list


@dataclass(eq=False)
class Versions:
    """The variables that one object has held, of which the last is what it holds now."""

    item: object
    source: BlockVariable | None = None
    held: list[Variable] = field(default_factory=list)


class History(Builder):
    """With ``is_fresh`` the tape has only just been recorded, so its inputs hold what it read.

    ``restart`` is None, unless the tape has a schedule, which drops its copies of the inputs.
    """

    def __init__(
        self,
        library: Library,
        blocks: Sequence[Block],
        controls: Sequence[BlockVariable],
        is_fresh: bool,
        restart: Mapping[BlockVariable, Array] | None,
    ) -> None:
        super().__init__(library)
        self.is_fresh, self._restart = is_fresh, restart
        self.journal = Journal.of(blocks)
        self.variables = {
            each: Variable(space_of(each.output), checkpoint_of(each).copy(), varies=True)
            for each in controls
        }
        self.controls = dict(self.variables)
        self.versions: dict[int, Versions] = {}
        self.leaves: dict[Variable, BlockVariable | None] = {}
        self.doubts: dict[Variable, Doubt] = {}
        self.recovered: dict[str, None] = {}
        self.in_block: dict[int, BlockVariable] = {}
        self._first: dict[int, BlockVariable] = {}
        self._made: dict[int, list[BlockVariable]] = {}
        self._owners: dict[int, tuple[Terminal, slice]] = {}
        self._numbers: dict[tuple[float, int], Variable] = {}
        for block in blocks:
            for each in (*block.get_dependencies(), *block.get_outputs()):
                if id(each.output) not in self._first:
                    self._introduce(each)
            for each in block.get_outputs():
                self._made.setdefault(id(each.output), []).append(each)
        for each in controls:
            if id(each.output) not in self._first:
                self._introduce(each)
        wholes = (self.whole_of(made[0].output) for made in self._made.values())
        self._written = {*self._made, *(id(whole[0]) for whole in wholes if whole)}

    def _introduce(self, source: BlockVariable) -> None:
        self._first[id(item := source.output)] = source
        if not isinstance(item, fd.Function) or stock.component_of(item):
            return
        if len(space := item.function_space()) == 1:
            self._owners.setdefault(id(item.dat), (item, part_slice(space, 0)))
        else:
            for index, dat in enumerate(item.dat):
                self._owners[id(dat)] = (item, part_slice(space, index))

    def whole_of(self, item: Terminal) -> tuple[Terminal, slice] | None:
        """The field on the tape of which this one is a component or a part, and where."""
        if component := stock.component_of(item):
            dat, index = component
            if owner := self._owners.get(id(dat)):
                return owner[0], slice(owner[1].start + index, owner[1].stop, dat.cdim)
            return None
        owner = self._owners.get(id(getattr(item, "dat", None)))
        return owner if owner and owner[0] is not item else None

    def hold(self, item: object, variable: Variable, source: BlockVariable | None) -> Variable:
        versions = self.versions.setdefault(id(item), Versions(item))
        if not versions.held or versions.held[-1] is not variable:
            versions.held.append(variable)
        versions.source = source
        return variable

    def leaf(self, item: object, values: Array, source: BlockVariable | None = None) -> Variable:
        self.leaves[variable := Variable(space_of(item), values)] = source
        return variable

    def _new_input(self, source: BlockVariable) -> Variable:
        item, versions = source.output, self.versions.get(id(source.output))
        if isinstance(item, float):  # It cannot change, though its checkpoint can.
            return self.leaf(item, present_values(item), source)
        if isinstance(item, fd.Constant) and versions and versions.source is None:
            return versions.held[-1]  # A form has read it already.
        if source in self.journal.inputs:
            return self.leaf(item, self.journal.inputs[source].values, source)
        variable = self.leaf(item, checkpoint_of(source).copy(), source)
        if self._restart is not None and source.checkpoint is None:
            variable.value = now = self._restart.get(source, variable.value)
            if source not in self._restart and id(item) in self._written:
                self.doubts[variable] = Doubt(item, variable, "lost", lambda: [0.0 * now, now])
                return variable
        can_change = isinstance(item, fd.Function | fd.Cofunction | fd.Constant | fd.MeshGeometry)
        if can_change and id(item) not in self._written:
            kept, now = variable.value, present_values(item)
            if variable.holds(now):
                return variable
            if self.is_fresh:
                variable.value = now
            else:
                self.doubts[variable] = Doubt(item, variable, "refilled", lambda: [kept, now])
        return variable

    def of(self, source: BlockVariable) -> Variable:
        item = source.output
        if source not in self.controls and stock.component_of(item) and self.whole_of(item):
            return self._in_order(item)
        if source not in self.variables:
            self.variables[source] = self._new_input(source)
        return self.hold(item, self.variables[source], source)

    def bind(self, source: BlockVariable, variable: Variable) -> None:
        """A block has given an object a new value."""
        item, variable = source.output, self.controls.get(source, variable)
        self.variables[source] = self.hold(item, variable, source)
        if stock.component_of(item) and (whole := self.whole_of(item)):
            merged = self.add(merge(self._in_order(whole[0]), whole[1], variable))
            if (held := self.versions[id(whole[0])].source) is not None:
                self.variables[held] = merged
            self.hold(whole[0], merged, held)
            self.note_recovered(variable, "an assignment to a component of a vector")

    def doubt_late_checkpoint(
        self, item: object, before: Variable, where: slice, result: Variable
    ) -> None:
        """After ``+=`` or ``*=`` on a field that is new to the tape, it has kept the result."""
        kept = before.value

        def candidates(again: Array) -> list[Array]:
            was, now = kept[where], before.value[where]
            with np.errstate(all="ignore"):
                undone = [0.0, was - (again - now), np.nan_to_num(was * now / again)]
            found = [kept.copy() for _ in undone]
            for values, part in zip(found, undone):
                values[where] = part
            return [*found, kept]

        self.doubts[before] = Doubt(item, before, "likely", candidates, lambda: [result])

    def note_recovered(self, variable: Variable, what: str) -> None:
        if variable.varies:
            self.recovered[what] = None

    def _assigned_next(self, item: object) -> list[Variable]:
        sources = self._made.get(id(item), [])[:2]
        return [self.variables[each] for each in sources if each in self.variables]

    def _lost(self, item: Terminal) -> Variable:
        """It is read before the tape's first word on it, which is to overwrite it."""

        def candidates(*assigned: Array | None) -> list[Array]:
            later = [each for each in assigned if each is not None]
            one_step_back = [2 * later[0] - later[1]] if len(later) == 2 else []
            return [*one_step_back, *later[:1], np.zeros_like(now), now]

        variable = self.leaf(item, now := present_values(item))
        self.doubts[variable] = Doubt(
            item, variable, "lost", candidates, lambda: self._assigned_next(item)
        )
        return variable

    def is_on_tape(self, item: object) -> bool:
        return id(item) in self._first or id(item) in self.versions

    def is_unknown(self, item: object) -> bool:
        """Whether the tape overwrites it before it has any record of its value."""
        first, made = self._first.get(id(item)), self._made.get(id(item))
        is_new = id(item) not in self.versions and first not in self.controls
        return bool(is_new and made and made[0] is first and not self.whole_of(item))

    def _in_order(self, item: Terminal) -> Variable:
        if whole := self.whole_of(item):
            return self.add(select(self._in_order(whole[0]), whole[1], item.function_space()))
        if id(item) in self.versions:
            return self.versions[id(item)].held[-1]
        if self.is_unknown(item):
            return self.hold(item, self._lost(item), None)
        if id(item) in self._first:
            return self.of(self._first[id(item)])
        return self.hold(item, self.leaf(item, present_values(item)), None)

    def lookup(self, terminal: Terminal) -> Variable:
        if (source := self.in_block.get(id(terminal))) is not None:
            return self.of(source)
        variable = self._in_order(terminal)
        self.note_recovered(variable, f"{name_of(terminal)}, in Dirichlet data or as a weight")
        return variable

    def guess(self, terminal: Terminal) -> Variable:
        if (source := self.in_block.get(id(terminal))) is not None:
            return self.of(source)
        if self.is_unknown(terminal):
            return self.fixed(0.0 * present_values(terminal), space_of(terminal))
        return self._in_order(terminal)

    def number_on_boundary(self, number: float, space: Space) -> tuple[Variable, bool]:
        """Firedrake has written it into the unknowns, whatever they stand for."""
        if (key := (number, id(space))) not in self._numbers:
            self._numbers[key] = self.fixed(number, space)
        return self._numbers[key], False
