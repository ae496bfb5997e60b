"""Adds to a tape's history what its journal has seen: as steps if it can, and else as losses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from ...fields.arrays import Array, Space, to_array
from ...operators.boundary import Boundary, Data, condition_key
from ...operators.library import Library
from ...operators.slots import space_key, terminals_of
from ..steps.array_steps import Linear, merge, same
from ..steps.solves import with_boundary_values
from ..steps.step import Variable
from . import stock
from .conversion import space_of
from .events import (
    ConditionApplied,
    ConstantRead,
    Converted,
    Copied,
    Entry,
    Event,
    FieldRead,
    Frozen,
    Overwritten,
    Rewritten,
)
from .history import History, name_of

OFF_THE_TAPE = "through .dat.data, with annotation off, or by a kernel of your own"
STATE_OVERWRITTEN = (
    "{name} depends on a control, and was then changed off the tape ({how}) before {place}, read "
    "it. So its derivative is lost. Change it with assign or interpolate."
)
DATA_REFILLED = (
    "{name} was refilled off the tape ({how}) before {place}, read it. Set it with assign; or, if "
    "the values owe nothing to the control, fill it under stop_annotating(modifies=...)."
)
REWRITTEN = (
    "{name} was written off the tape ({how}) before {place}, read it. That has left its values as "
    "they were, so no replay can tell what it does at another control. Change it with assign."
)
CONVERTED = (
    "A recorded number with the value {value:.6g} depends on a control, and went into {where}, "
    "which keeps only its value. If the cost is made from that, the derivative is lost. Use "
    "Python's sum, and assign for a Function in the space 'R'; or write float(...) if it is only "
    "for output."
)
UNLINKED_COPY = (
    "{name} holds the very values of {twin}, which depends on a control and is not read itself. "
    "If they were copied off the tape, the derivative is lost. Copy them with assign."
)
FROZEN = (
    "A recorded number with the value {value:.6g} depends on a control, and was put into a UFL "
    "expression, which keeps only its value. So its derivative is lost. Assign it to a Function "
    "in the space 'R', and use that; or write float(...) if it is meant to stay fixed."
)


@dataclass(frozen=True)
class Loss:
    """Something that no step follows. It matters if ``is_among`` the variables that results need.

    If it ``is_certain``, no replay can be trusted. Otherwise the user may have meant no harm.
    """

    message: str
    is_among: Callable[[set[Variable]], bool]
    is_certain: bool = False


def _sentence(template: str, item: object, **more: object) -> str:
    name = name_of(item)
    return template.format(name=name[0].upper() + name[1:], how=OFF_THE_TAPE, **more)


def _literals(block: Block, entry: Entry) -> set[float]:
    parts = [part for each in stock.symbolic_in(block) for part in stock.leaves_of(each)]
    parts += [each.expression for each in entry.data.values()]
    found = (each for part in parts for each in extract_type(part, ufl.classes.FloatValue))
    return {abs(float(each)) for each in found}


def _is_made_of(results: Sequence[float], numbers: Sequence[float]) -> bool:
    """Whether a result is one of the usual sums of the numbers, or half of it."""
    values = np.array(numbers)
    sums = np.array([values.sum(), values.mean(), values @ values, np.linalg.norm(values)])
    return bool(np.isclose(np.c_[results], np.r_[sums, sums / 2], rtol=1e-12, atol=0).any())


class Amended(History):
    def __init__(
        self,
        library: Library,
        blocks: Sequence[Block],
        controls: Sequence[BlockVariable],
        is_fresh: bool,
        restart: Mapping[BlockVariable, Array] | None,
    ) -> None:
        super().__init__(library, blocks, controls, is_fresh, restart)
        self._losses: list[Loss] = []
        self._data: Mapping[int, Data] = {}
        self._dependencies: set[BlockVariable] = set()
        self._spoilt: dict[BlockVariable, str] = {}
        # For each frozen value: how many steps came before, and the results that hold it.
        self._frozen: dict[float, tuple[int, list[Variable]]] = {}
        # Each with how many steps and leaves came before it.
        self._converted: list[tuple[Converted, int, int]] = []
        self._boundaries: dict[object, Boundary] = {}
        self.edited: set[Variable] = set()

    def data_in(self, bc: fd.DirichletBC) -> Data:
        return self._data.get(id(bc)) or super().data_in(bc)

    def before_block(self, entry: Entry) -> None:
        self.in_block = {}
        for event in entry.events:
            self._amend(event)
        self._data = entry.data

    def after_block(self, entry: Entry, results: list[Variable]) -> None:
        block = entry.block
        is_needed = lambda needed: not needed.isdisjoint(results)
        guesses = {id(each.output) for each in block.get_outputs() if stock.is_solve(block)}
        in_data = (t for each in entry.data.values() for t in terminals_of(each.expression))
        held = (self.versions[id(each)].source for each in in_data if id(each) in self.versions)
        for source in (*block.get_dependencies(), *filter(None, held)):
            if source in self._spoilt and id(source.output) not in guesses:
                message = _sentence(self._spoilt[source], source.output, place=self.place)
                self._losses.append(Loss(message, is_needed))
        self._dependencies.update(block.get_dependencies())
        for value in _literals(block, entry) & self._frozen.keys() if self._frozen else ():
            self._frozen[value][1].extend(results)

    def losses(self, needed: set[Variable]) -> list[Loss]:
        found = [each for each in self._losses if each.is_among(needed)]
        for value, (start, holders) in self._frozen.items():
            # UFL folds numbers, and drops a term that is zero, so it may be in any later step.
            suspects = holders or [step.output for step in self.program.steps[start:]]
            if not needed.isdisjoint(suspects):
                found.append(Loss(FROZEN.format(value=value), bool))
        for source, known in self.journal.inputs.items():
            if known.twin is None:
                continue
            twin = self.variables.get(known.twin)
            if twin and twin.varies and twin not in needed and self.variables.get(source) in needed:
                names = {"twin": name_of(known.twin.output)}
                found.append(Loss(_sentence(UNLINKED_COPY, source.output, **names), bool))
        return found + self._lost_numbers(needed)

    def _lost_numbers(self, needed: set[Variable]) -> list[Loss]:
        """One that no block reads may be for output, so look for it in the cost's later inputs."""
        lost = [each for each in self._converted if each[0].source not in self._dependencies]
        if not lost:
            return []
        last_step = max(
            (k for k, s in enumerate(self.program.steps) if s.output in needed), default=0
        )
        plain = [
            (index, variable.value[0])
            for index, (variable, source) in enumerate(self.leaves.items())
            if source is not None and isinstance(source.output, float) and variable in needed
        ]
        for event, steps, leaves in lost:
            where = "a Function or Constant" if event.by == "firedrake" else "a NumPy array"
            later = [value for index, value in plain if index >= leaves]
            if event.by == "firedrake":
                is_used = steps <= last_step
            elif event.by == "numpy":
                is_used = bool(later)
            else:
                is_used = event is lost[-1][0] and _is_made_of(later, [e.value for e, _, _ in lost])
            if is_used:
                return [Loss(CONVERTED.format(value=event.value, where=where), bool)]
        return []

    def _amend(self, event: Event) -> None:
        match event:
            case ConstantRead(constant, source, values):
                self._replace(source, self.leaf(constant, values))
                self.hold(constant, self.versions[id(constant)].held[-1], None)
            case FieldRead(source):
                self.of(source)
            case Overwritten(source, values):
                self._overwritten(source, values)
            case Rewritten(source, is_zero) if source in self.variables:
                if (is_zero or self.variables[source].varies) and not self.whole_of(source.output):
                    self._spoilt[source] = REWRITTEN
            case Converted(source) if source in self.variables:
                if self.variables[source].varies:
                    self._converted.append((event, len(self.program.steps), len(self.leaves)))
            case ConditionApplied(target, condition, data):
                self._applied(target, condition, data)
            case Copied(source, target):
                step = Linear("assign", space_of(target.output), (self._now(source), same, same))
                self.bind(target, self.add(step))
                self.note_recovered(step.output, "an l2 Riesz map")
            case Frozen(source, value) if source in self.variables:
                if self.variables[source].varies:
                    self._frozen.setdefault(abs(value), (len(self.program.steps), []))

    def _now(self, source: BlockVariable) -> Variable:
        """A part of a field has a variable of its own only once a block has read it."""
        return self.lookup(source.output) if self.whole_of(source.output) else self.of(source)

    def _replace(self, source: BlockVariable, variable: Variable) -> None:
        """One that no block has read is no version of the field, so that can still be an input."""
        versions = self.versions.get(id(source.output))
        is_unread = source not in self._dependencies and source not in self.controls
        is_field = not isinstance(source.output, fd.Constant)
        if is_field and is_unread and versions and versions.held[-1] is self.variables.get(source):
            versions.held.pop()
        self.variables[source] = self.hold(source.output, variable, source)

    def _overwritten(self, source: BlockVariable, values: Array) -> None:
        if source not in self.variables or self.whole_of(source.output):
            return
        before = self.variables[source]
        if before.varies:
            self._spoilt[source] = STATE_OVERWRITTEN
        else:
            after = self.leaf(source.output, values)
            self._replace(source, after)
            self.recovered[f"{name_of(source.output)}, which was written off the tape"] = None
            message = _sentence(DATA_REFILLED, source.output, place=self.place)
            self._losses.append(Loss(message, {before, after}.issubset, is_certain=True))

    def boundary_of(self, space: Space, conditions: Sequence[fd.DirichletBC]) -> Boundary:
        space = space.dual() if ufl.duals.is_dual(space) else space
        key = space_key(space), *map(condition_key, conditions)
        if key not in self._boundaries:
            self._boundaries[key] = Boundary(space, conditions)
        return self._boundaries[key]

    def _applied(self, target: BlockVariable, condition: fd.DirichletBC, data: Data) -> None:
        item, whole = target.output, self.whole_of(target.output)
        is_set_up = target in self.controls and target not in self._dependencies
        if is_set_up or not (whole or self.is_on_tape(item)):
            return
        try:
            boundary = self.boundary_of(item.function_space(), [condition])
        except RuntimeError:  # It is on another space, with the same numbering.
            self._spoilt[target] = STATE_OVERWRITTEN
            return
        conditions = [self.boundary_data(data, condition.function_space())]
        result = self.add(with_boundary_values(boundary, self._now(target), conditions))
        self.note_recovered(result, "a condition's apply")
        if whole:
            result = self.add(merge(self.lookup(whole[0]), whole[1], result))
            target = self.versions[id(whole[0])].source or target
        self.edited.add(result)
        self._replace(target, result)

    def on_subset(self, result: Variable, before: Variable, subset: object) -> Variable:
        """The result of ``assign`` on a subset of the nodes, with the old values on the rest."""
        inside = to_array(fd.Function(result.space).assign(1.0, subset=subset))
        keep = lambda mask: lambda values: mask * values
        terms = (result, keep(inside), keep(inside)), (before, keep(1 - inside), keep(1 - inside))
        return self.add(Linear("assign", result.space, *terms))
