"""The values of a tape's variables at one point, each computed only when it is asked for."""

from collections.abc import Mapping
from functools import cached_property

from pyadjoint import no_annotations
from pyadjoint.block_variable import BlockVariable

from ..fields.arrays import Array
from ..interrupts import defers_interrupts
from .reading.conversion import as_object
from .steps.step import Step, Variable
from .sweeps.ordering import thrifty_order
from .sweeps.program import Copies, Sweeps, ancestors

# Under a limit on memory, so many of the fields that were asked for are kept.
MOST_FIELDS = 2


class Evaluation:
    """``variables`` stand for the outputs of a tape's blocks, in the program of ``sweeps``.

    Attributes
    ----------
    is_swept
        Whether a forward sweep has ended since the inputs last moved.
    """

    def __init__(self, sweeps: Sweeps, variables: Mapping[BlockVariable, Variable]) -> None:
        self.variables, self._sweeps, self._program = variables, sweeps, sweeps.program
        self.is_swept = False
        self._numbers: dict[BlockVariable, object] = {}
        self._fields: dict[BlockVariable, object] = {}
        self._current: set[Variable] = set()

    def forget(self) -> None:
        """The inputs have moved."""
        self.is_swept = False
        self._current = set()
        self.drop_objects()

    def drop_objects(self) -> None:
        """Whoever has read one may have written into it."""
        self._numbers, self._fields = {}, {}

    @defers_interrupts
    @no_annotations
    def checkpoint(self, source: BlockVariable) -> object:
        """What a stock replay would have left on a variable."""
        variable = self.variables[source]
        known = self._numbers if variable.space is None else self._fields
        if source not in known:
            known[source] = as_object(self._values(variable), source.output)
        if self._program.limit is not None and len(self._fields) > MOST_FIELDS:
            del self._fields[next(iter(self._fields))]
        return known[source]

    @cached_property
    def _makers(self) -> dict[Variable, Step]:
        return {step.output: step for step in self._program.steps}

    @cached_property
    def _needed(self) -> set[Variable]:
        return {step.output for step in self._sweeps.needed}

    @cached_property
    def cheap_numbers(self) -> list[BlockVariable]:
        """Those that the sweeps leave out, and that take no further solve."""
        costly = set[Variable]()
        for step in self._program.steps:
            is_costly = step.is_solve or not costly.isdisjoint(step.inputs)
            if is_costly and step.output not in self._needed:
                costly.add(step.output)
        numbers = (source for source in self.variables if isinstance(source.output, float))
        others = costly | self._needed
        return [source for source in numbers if self.variables[source] not in others]

    def _is_current(self, variable: Variable) -> bool:
        is_swept = self.is_swept and variable in self._needed
        return is_swept or variable in self._current or variable not in self._makers

    def _values(self, variable: Variable) -> Array:
        if self._is_current(variable):
            return self._sweeps.values_of([variable])[0]
        self._program.require_still_meshes()
        if self._program.limit is not None:
            return self._within_limit(variable)
        pending = [variable]
        while pending:
            step = self._makers[pending[-1]]
            missing = [each for each in step.inputs if not self._is_current(each)]
            pending += missing
            if not missing:
                if step.is_outdated():
                    step.run()
                self._current.add(pending.pop())
        return variable.value

    def _within_limit(self, variable: Variable) -> Array:
        """By a run on variables of its own, each of which is dropped after its last use."""
        needed, copies = ancestors(self._program.steps, [variable], inert=True), Copies()
        fields = {step.output for step in needed if step.output.space is not None}
        steps = [step.rebound(copies) for step in thrifty_order(needed, fields)]
        last_reader = {each: step for step in steps for each in step.inputs}
        for step in steps:
            if step.output.value is None or step.is_outdated():
                step.run()
            step.release()
            for each in step.inputs:
                if last_reader[each] is step:
                    each.value = None  # type: ignore[assignment]
        return copies[variable].value
