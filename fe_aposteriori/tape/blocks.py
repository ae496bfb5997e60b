"""Our steps as blocks of an ordinary tape, where pyadjoint's own sweeps can use them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from pyadjoint import (
    AdjFloat,
    Block,
    OverloadedType,
    Tape,
    annotate_tape,
    continue_annotation,
    get_working_tape,
    no_annotations,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable
from ufl.classes import Expr

from ..exceptions import TapeError
from ..fields.arrays import Array, Field, Layout, Space, fill, function, global_sum, to_array
from ..interrupts import defers_interrupts
from ..operators.library import Library
from ..operators.slots import Terminal, is_uniform
from .forgetful import ForgetfulTape
from .mirror import as_recorded
from .numbers import Numbers
from .reading.conversion import Kept, as_array, as_object, checkpoint_of, space_of
from .reading.stock import has_schedule
from .steps.array_steps import Combination, Copy, LeastSquares, Linear, Map, Misfit, select
from .steps.builder import Builder, Unsupported
from .steps.step import Variable
from .sweeps.checkpointing import sweeps_of
from .sweeps.program import Program, Sweeps

OVERWRITTEN = (
    "The field {name!r} depends on a control, and was then changed without the tape's knowledge: "
    "through .dat, a condition's apply, or with annotation off. So its derivative is lost. Change "
    "it with assign or interpolate."
)
_shared_inputs: WeakKeyDictionary[BlockVariable, Array] = WeakKeyDictionary()


def forgets(tape: Tape) -> bool:
    return isinstance(tape, ForgetfulTape) or has_schedule(tape)


@contextmanager
def recording(tape: Tape | None = None) -> Iterator[Tape]:
    """Record on a new tape, and leave the working tape and the annotation switch as they were."""
    was_annotating = annotate_tape()
    with set_working_tape(tape := Tape() if tape is None else tape):
        continue_annotation()
        try:
            yield tape
        finally:
            if was_annotating:
                continue_annotation()
            else:
                pause_annotation()


@dataclass(eq=False)
class Reading:
    """An object that a block has read, and the variable that holds what it read.

    Attributes
    ----------
    source
        The tape's own variable. A ``Constant`` has one only if it was assigned on the tape.
    bypassed
        What the tape held for it, if the object had been changed since.
    """

    item: OverloadedType
    variable: Variable
    is_guess: bool = False
    source: BlockVariable | None = None
    bypassed: Variable | None = None


def source_of(item: OverloadedType) -> BlockVariable:
    """The tape's variable for what an object holds now."""
    reader = Block()
    reader.add_dependency(item)
    return reader.get_dependencies()[0]


def _link(reading: Reading) -> None:
    reading.source = source_of(reading.item)
    with as_recorded(get_working_tape()):
        kept = checkpoint_of(reading.source)
    if not reading.variable.holds(kept):
        reading.bypassed = Variable(reading.variable.space, kept.copy())


def read_now(field: fd.Function) -> Reading:
    """For a block that is recorded later, when the field may hold something else."""
    reading = Reading(field, Variable(space_of(field), to_array(field)))
    if annotate_tape():
        _link(reading)
    return reading


class ProgramBlock(Block):
    """A program with one result. Its values follow the tape's, whoever has changed those.

    A misfit also names the ``states`` of the run that it observes, whether it reads them or not.
    """

    states: Sequence[BlockVariable] = ()

    def __init__(
        self,
        program: Program,
        readings: Sequence[Reading],
        result: Variable,
        tag: str | None = None,
    ) -> None:
        super().__init__(ad_block_tag=tag)
        self.program, self.readings, self.result = program, readings, result
        self.recorded: Array | None = None
        self.kept_inputs: dict[BlockVariable, Kept] = {}
        self._traces: dict[tuple[bool, ...], Sweeps] = {}
        self._adjoint_of: tuple[Sweeps, Variable] | None = None

    def __str__(self) -> str:
        return f"fe_aposteriori: {self.program.steps[-1].kind}"

    @property
    def _taped(self) -> Iterator[tuple[Reading, BlockVariable]]:
        return ((each, each.source) for each in self.readings if each.source is not None)

    def depend_on_readings(self) -> None:
        for reading in self.readings:
            item = reading.item
            if isinstance(item, fd.Constant) and item.block_variable.creation_timestep < 0:
                continue
            if reading.source is None:
                _link(reading)
            assert reading.source is not None
            self.get_dependencies().append(reading.source)

    def forget(self) -> None:
        """Keep no field that the tape can compute again, and share those that it cannot."""
        for step in self.program.steps:
            step.release()
            step.output.value = None  # type: ignore[assignment]
        for reading, source in self._taped:
            variable = reading.variable
            if isinstance(reading.item, Numbers) or is_uniform(reading.item) or reading.bypassed:
                continue
            if source.creation_timestep >= 0 and not source.is_control:
                variable.value = None  # type: ignore[assignment]
            elif source in _shared_inputs and variable.holds(_shared_inputs[source]):
                variable.value = _shared_inputs[source]
            else:
                _shared_inputs[source] = variable.value

    def _sweeps(self, markings: bool) -> Sweeps:
        wanted = tuple(source.is_control_dependent or not markings for _, source in self._taped)
        if wanted not in self._traces:
            sources = [each.variable for (each, _), asked in zip(self._taped, wanted) if asked]
            self._traces[wanted] = sweeps_of(self.program, sources, [self.result])
        return self._traces[wanted]

    def _follow_tape(self, sweeps: Sweeps) -> None:
        self.program.require_still_meshes()
        for reading, source in self._taped:
            values = checkpoint_of(source)
            is_computed = source.creation_timestep >= 0
            kept = None if source.is_control else reading.bypassed
            if kept and (is_computed or kept.holds(values)):
                continue
            reading.bypassed = None
            if not reading.variable.holds(values):
                reading.variable.value = values.copy()
        if sweeps.forward():
            self._adjoint_of = None

    def reset(self) -> None:
        self.program.start_pass()

    @defers_interrupts
    @no_annotations
    def recompute(self, markings: bool = False) -> None:
        if not (output := self.get_outputs()[0]).is_control:
            self._follow_tape(next(iter(self._traces.values()), None) or self._sweeps(markings))
            if isinstance(output.output, Numbers):
                output.output.values = self.result.value
            else:
                output.checkpoint = as_object(self.result.value, output.output)

    @defers_interrupts
    @no_annotations
    def evaluate_tlm(self, markings: bool = False) -> None:
        sweeps, output = self._sweeps(markings), self.get_outputs()[0]
        seeds = {
            each.variable: as_array(source.tlm_value, each.variable.space).copy()
            for each, source in self._taped
            if source.tlm_value is not None and each.variable in sweeps.active
        }
        if seeds:
            self._follow_tape(sweeps)
        sweeps.tangent(seeds)
        if seeds:
            output.add_tlm_output(
                as_object(self.result.or_zero(self.result.tangent), output.output)
            )

    def _adjoint(self, sweeps: Sweeps, incoming: object) -> None:
        self._follow_tape(sweeps)
        seed = as_array(incoming, self.result.space).copy()
        if not (
            self._adjoint_of and self._adjoint_of[0] is sweeps and self._adjoint_of[1].holds(seed)
        ):
            self._adjoint_of = None
            sweeps.adjoint({self.result: seed})
            self._adjoint_of = (sweeps, Variable(self.result.space, seed))

    def _hand_back(self, sweeps: Sweeps, ours: str, theirs: str) -> None:
        for reading, source in self._taped:
            values = getattr(reading.variable, ours)
            if values is None or reading.variable not in sweeps.active:
                continue
            if hasattr(earlier := getattr(source, theirs), "dat"):
                fill(earlier, values, add=True)
                continue
            values = values if earlier is None else values + as_array(earlier, None)
            setattr(source, theirs, as_object(values, source.output, dual=True))

    @defers_interrupts
    @no_annotations
    def evaluate_adj(self, markings: bool = False) -> None:
        sweeps, incoming = self._sweeps(markings), self.get_outputs()[0].adj_value
        if incoming is None or self.result not in sweeps.active:
            return
        for each, source in self._taped:
            lost = each.bypassed and source.is_control_dependent and not source.is_control
            if lost and not each.is_guess:
                raise TapeError(OVERWRITTEN.format(name=str(each.item)))
        self._adjoint(sweeps, incoming)
        self._hand_back(sweeps, "adjoint", "adj_value")

    def first_order_seed(self) -> object:
        return self.get_outputs()[0].adj_value

    @defers_interrupts
    @no_annotations
    def evaluate_hessian(self, markings: bool = False) -> None:
        sweeps, incoming = self._sweeps(markings), self.get_outputs()[0].hessian_value
        if incoming is None or self.result not in sweeps.active:
            return
        if (first := self.first_order_seed()) is None:
            raise TapeError("A Hessian action needs a call of derivative() before it.")
        self._adjoint(sweeps, first)
        second = as_array(incoming, self.result.space).copy()
        is_zero = self.result.space is None and not second.any()
        sweeps.second_adjoint({} if is_zero else {self.result: second})
        self._hand_back(sweeps, "second", "hessian_value")


class Recorder(Builder):
    """Builds steps on what fields hold now, runs them, and records them if annotation is on."""

    def __init__(self, library: Library | None = None) -> None:
        super().__init__(library or Library())
        self._readings: dict[int, Reading] = {}

    def guess(self, terminal: Terminal) -> Variable:
        if id(terminal) not in self._readings:
            variable = Variable(space_of(terminal), to_array(terminal))
            self._readings[id(terminal)] = Reading(terminal, variable, is_guess=True)
        return self._readings[id(terminal)].variable

    def lookup(self, terminal: Terminal) -> Variable:
        variable = self.guess(terminal)
        self._readings[id(terminal)].is_guess = False
        return variable

    def may_vary(self, variable: Variable) -> bool:
        """The controls are chosen later."""
        return True

    def use(self, reading: Reading) -> Variable:
        """What was read earlier."""
        self._readings[id(reading)] = reading
        return reading.variable

    def finish(
        self, result: Variable, into: fd.Function | Numbers | None = None, tag: str | None = None
    ) -> tuple[OverloadedType, ProgramBlock]:
        """The result, in a new object unless it goes ``into`` one, and its block."""
        with stop_annotating():
            for step in self.program.steps:
                step.run()
        block = ProgramBlock(self.program, list(self._readings.values()), result, tag)
        if (tape := get_working_tape() if annotate_tape() else None) is not None:
            block.depend_on_readings()
        output: OverloadedType
        if isinstance(into, Numbers):
            into.values = result.value
            output = into
        elif result.space is None:
            output = AdjFloat(result.value[0])
        else:
            new = tape.field_in if isinstance(tape, ForgetfulTape) else fd.Function
            output = fill(new(result.space) if into is None else into, result.value)
        if tape is not None:
            tape.add_block(block)
            block.add_output(variable := output.create_block_variable())
            variable.save_output()
            if forgets(tape):
                block.forget()
        return output, block


def weighted_sum(weights: Array, field: fd.Function) -> float:
    """The inner product of a field with fixed weights, of which each rank has its own."""
    recorder, comm = Recorder(), field.comm
    apply = lambda values: np.array([global_sum(comm, weights @ values)])
    step = Linear("assemble", None, (recorder.lookup(field), apply, lambda dual: dual * weights))
    return recorder.finish(recorder.add(step))[0]


def apply_symmetric(kind: str, operator: Map, fields: Sequence[Field]) -> list[Field]:
    """A fixed symmetric operator, from some fields end to end to their duals, on the tape."""
    layout = Layout.of(fields)
    spaces = [space.dual() for space in layout.spaces]
    if not annotate_tape():
        images = layout.split(operator(layout.join(fields)))
        return [function(space, image) for space, image in zip(spaces, images)]

    def entry(row: int, column: int) -> Map:
        """One block of the operator. Its transpose is the block at (column, row)."""

        def apply(values: Array) -> Array:
            pieces = [values if k == column else None for k in range(len(spaces))]
            return layout.split(operator(layout.join_pieces(pieces)))[row]

        return apply

    results = []
    for row, space in enumerate(spaces):
        recorder = Recorder()
        terms = [(recorder.lookup(f), entry(row, k), entry(k, row)) for k, f in enumerate(fields)]
        results.append(recorder.finish(recorder.add(Linear(kind, space, *terms)))[0])
    return results


def combine(
    weights: Sequence[float],
    fields: Sequence[fd.Function],
    check: Callable[[Array], None] | None = None,
) -> fd.Function:
    """A new field Σ weight × field: what ``assign`` does, at a fraction of its cost on a tape."""
    recorder = Recorder()
    terms = [(weight, recorder.lookup(field)) for weight, field in zip(weights, fields)]
    result = terms[0][1]
    if list(weights) != [1.0]:
        result = recorder.add(Combination(terms, result.space))
    if check or not recorder.program.steps:
        result = recorder.add(Copy(result, check))
    return recorder.finish(result)[0]


def least_squares(
    misfit: Misfit, readings: Sequence[Reading], states: Sequence[BlockVariable] = ()
) -> AdjFloat:
    """The term ρ(A x − y) of what was read. ``states`` are those of the run that it observes."""
    recorder = Recorder()
    step = LeastSquares(misfit, [recorder.use(each) for each in readings])
    value, block = recorder.finish(recorder.add(step))
    block.states = states
    return value


def part_of(field: fd.Function, where: slice, space: Space) -> fd.Function:
    """A copy of one part of a mixed field, or of one component of a vector."""
    recorder = Recorder()
    return recorder.finish(recorder.add(select(recorder.lookup(field), where, space)))[0]


def interpolated(expression: Expr, space: Space, library: Library) -> fd.Function:
    """As ``interpolate``, whose own block has no working Hessian for a nonlinear expression."""
    recorder = Recorder(library)
    try:
        with stop_annotating():
            library.refresh_meshes()
            result = recorder.assembled(fd.interpolate(expression, space))
    except Unsupported:
        return fd.Function(space).interpolate(expression)
    return recorder.finish(result)[0]


def sample(field: fd.Function, matrix: sparse.csr_array) -> Reading:
    """H x as a few numbers on the tape, where each rank has its own columns of H."""
    recorder, comm = Recorder(), field.comm
    apply = lambda values: global_sum(comm, matrix @ values)
    step = Linear("sample", None, (recorder.lookup(field), apply, lambda dual: dual @ matrix))
    numbers = recorder.finish(recorder.add(step), into=Numbers(np.empty(0)))[0]
    return Reading(numbers, Variable(None, numbers.values), source=numbers.block_variable)
