"""Which variables of a program stand for the fields, Constants and numbers that a tape read."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import firedrake as fd
from pyadjoint.block_variable import BlockVariable

from ..fields.arrays import Array
from .compiled import Compiled
from .steps.array_steps import Combination
from .steps.step import Variable
from .sweeps.program import Program

Item: TypeAlias = fd.Function | fd.Cofunction | fd.Constant
# Inputs of a tape, each with what is added to it.
Shifts: TypeAlias = Sequence[tuple[Item, Array]]


@dataclass(frozen=True, eq=False)
class Index:
    """Objects are known by their identity.

    Attributes
    ----------
    fixed
        Each object that never depends on a control, with the variables that it has held.
    varying, controls
        The others.
    numbers
        The recorded numbers that were asked for as results.
    runs
        For the result of each misfit, all the states of the run that it observes.
    leaves, outputs, sources
        As a `Compiled` has them, and the tape's variables for the controls.
    """

    fixed: dict[int, tuple[Item, list[Variable]]]
    varying: set[int]
    controls: set[int]
    numbers: dict[BlockVariable, Variable]
    runs: dict[Variable, list[Variable]]
    leaves: dict[Hashable, Variable]
    outputs: dict[BlockVariable, Variable]
    sources: list[BlockVariable]

    @classmethod
    def of(cls, tape: Compiled) -> Self:
        fixed: dict[int, tuple[Item, list[Variable]]] = {}
        reader, varying = tape.reader, set()
        for versions in (*reader.versions.values(), *reader.snapshots.values()):
            if any(each.varies for each in versions.held):
                varying.add(id(versions.item))
            elif isinstance(versions.item, fd.Function | fd.Cofunction | fd.Constant):
                fixed.setdefault(id(versions.item), (versions.item, []))[1].extend(versions.held)
        fixed = {key: entry for key, entry in fixed.items() if key not in varying}
        controls = {id(each.output) for each in reader.controls}
        taped = (tape.leaves, tape.outputs, list(reader.controls))
        return cls(fixed, varying, controls, tape.extras, reader.runs, *taped)

    def on(self, copies: Mapping[Variable, Variable]) -> "Index":
        own = lambda held: [copies[each] for each in dict.fromkeys(held)]
        fixed = {key: (item, own(held)) for key, (item, held) in self.fixed.items()}
        numbers = {source: copies[each] for source, each in self.numbers.items()}
        runs = {copies[term]: [copies[each] for each in run] for term, run in self.runs.items()}
        leaves = {key: copies[each] for key, each in self.leaves.items()}
        outputs = {source: copies[each] for source, each in self.outputs.items()}
        return replace(
            self, fixed=fixed, numbers=numbers, runs=runs, leaves=leaves, outputs=outputs
        )

    def held_by(self, item: Item) -> list[Variable]:
        return list(dict.fromkeys(self.fixed.get(id(item), (item, []))[1]))

    def hold_to(self, snapshot: dict[Hashable, Array]) -> None:
        """Give the inputs the values that earlier copies of the tape had, and note any new ones."""
        for key, variable in self.leaves.items():
            variable.value = snapshot.setdefault(key, variable.value)

    def __iter__(self) -> Iterator[Item]:
        return (item for item, _ in self.fixed.values())


def shift(program: Program, index: Index, shifts: Shifts) -> None:
    """Add to some inputs of a program. One that the tape computed gets a step that does it."""
    makers = {step.output: step for step in program.steps}
    for item, change in shifts:
        for variable in index.held_by(item):
            if (maker := makers.get(variable)) is None:
                variable.value = variable.value + change
                continue
            maker.output = Variable(variable.space, variable.value)
            terms = [(1.0, maker.output), (1.0, Variable(variable.space, change))]
            makers[variable] = adder = Combination(terms, variable.space)
            adder.output = variable
            program.steps.insert(program.steps.index(maker) + 1, adder)
