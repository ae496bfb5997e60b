"""Sweeps that keep a few snapshots in place of the trajectory, and recompute what lies between.

A Hessian action goes forward with values and tangents together. On its way back it recomputes each
segment, and then takes the first- and second-order adjoints of each step in turn.
"""

import tempfile
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import partial
from operator import is_
from time import perf_counter
from typing import BinaryIO, TypeAlias
from weakref import WeakKeyDictionary

import checkpoint_schedules as schedules
import numpy as np
from pyadjoint import no_annotations

from ...fields.arrays import Array
from ...interrupts import allow_interrupt
from ...writing import all_writing_to, scratch_name, write_array
from ..steps.foreign import Foreign
from ..steps.step import Step, Variable
from .memory import SHARE_OF_STATES
from .program import Hook, Program, Seeds, Sweeps, ancestors, hand_back, push_forward
from .segments import Segments, segmented

# For each step through which derivatives pass, the inputs that they reach.
Plan: TypeAlias = dict[Step, list[bool]]
MOST_REMEMBERED = 4


class _Snapshot:
    def __init__(self, variables: Sequence[Variable], storage: schedules.StorageType) -> None:
        self._variables = variables
        self._file: BinaryIO | None = None
        self._arrays = [array for each in variables for array in (each.value, each.tangent)]
        spaces = [each.space for each in variables if each.space is not None]
        if storage is schedules.StorageType.DISK and spaces:
            with all_writing_to(scratch_name("a snapshot of the states"), spaces[0].comm):
                self._write()

    def _write(self) -> None:
        """The file has no name, so it cannot be left behind."""
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        for index, array in enumerate(self._arrays):
            if array is not None:
                write_array(self._file, array)
                # It keeps the length and the type, and takes no memory.
                self._arrays[index] = np.broadcast_to(np.zeros((), array.dtype), array.shape)

    def restore(self) -> None:
        arrays = self._arrays
        if self._file:
            self._file.seek(0)
            read = partial(np.fromfile, self._file)
            arrays = [None if each is None else read(each.dtype, each.size) for each in arrays]
        for variable, value, tangent in zip(self._variables, arrays[::2], arrays[1::2]):
            variable.value, variable.tangent = value, tangent

    def __del__(self) -> None:
        if self._file:
            self._file.close()


class _Window:
    """Where the sweeps of one program stand. A forward pass waits at its end for a reverse one."""

    def __init__(self, segments: Segments, seconds: dict[str, float]) -> None:
        self.segments, self._seconds = segments, seconds
        self._steps = [step for own in segments.steps for step in own]
        made = {step.output for step in self._steps}
        self._leaves = list({v: None for step in self._steps for v in step.inputs if v not in made})
        self._evaluated: list[Array] | None = None
        self.running: Step | None = None
        self.remembered: dict[Variable, Array] = {}
        self.waiting: Iterator[list[Step]] | None = None
        self.has_tangents = False
        self.adjoint_seeds: Seeds = {}
        self.rest()

    def rest(self) -> None:
        self.waiting = None
        for step in self._steps:
            self.release(step, ("value", "tangent"))

    def release(self, step: Step, slots: Sequence[str]) -> None:
        if step not in self.segments.resident:
            step.release()
        if step.output in self.segments.dropped:
            for slot in slots:
                setattr(step.output, slot, None)

    @no_annotations
    def _compute(self, step: Step, plan: Plan, new: str, is_last: bool) -> None:
        """``new`` is the slot that this pass finds. The kept variables hold the others already."""
        output, start, self.running = step.output, perf_counter(), step
        is_dropped, is_resident = output in self.segments.dropped, step in self.segments.resident
        is_needed = not is_resident and (is_dropped or is_last or new == "tangent")
        if new == "value":
            if not is_resident or step.is_outdated():
                step.run()
        elif is_needed:
            before = output.value
            step.run()
            output.value = output.value if is_dropped else before
        if step in plan and (is_needed or new == "tangent"):
            tangent = push_forward(step, plan[step])
            output.tangent = tangent if is_dropped or new == "tangent" else output.tangent
        self._seconds[step.kind] += perf_counter() - start

    def _advance(
        self, steps: Iterable[Step], plan: Plan, new: str, is_last: bool, after: Hook | None
    ) -> None:
        """The last pass over a segment leaves it ready to be reversed."""
        for step in steps:
            self._compute(step, plan, new, is_last)
            if after:
                after(step)
            if not is_last:
                self.release(step, ())
                for each in self.segments.dying[step]:
                    each.value = each.tangent = None  # type: ignore[assignment]

    def _follow_schedule(self, plan: Plan, new: str, after: Hook | None) -> Iterator[list[Step]]:
        """Yields nothing at the end of the first pass, and then each segment, the last first."""
        pieces, live = self.segments.steps, self.segments.live
        snapshots: dict[int, _Snapshot] = {}
        for action in self.segments.schedule():
            match action:
                case schedules.Forward():
                    if action.write_ics:
                        snapshots[action.n0] = _Snapshot(live[action.n0], action.storage)
                    steps = (step for own in pieces[action.n0 : action.n1] for step in own)
                    self._advance(steps, plan, new, action.write_adj_deps, after)
                case schedules.EndForward():
                    new, after = "", None
                    yield []
                case schedules.Reverse():
                    yield pieces[action.n0]
                    for each in live[action.n0]:
                        each.value = each.tangent = None  # type: ignore[assignment]
                case schedules.Copy() | schedules.Move():
                    snapshots[action.n].restore()
                    if isinstance(action, schedules.Move):
                        del snapshots[action.n]
                case schedules.EndReverse():
                    return

    def start(self, plan: Plan, new: str, after: Hook | None = None) -> None:
        self.rest()
        segments = self._follow_schedule(plan, new, after)
        next(segments)
        self.waiting, self.has_tangents = segments, bool(plan)

    def outdate(self) -> None:
        self._evaluated = None

    def forward(self, after: Hook | None) -> bool:
        leaves = [each.value for each in self._leaves]
        is_known = self._evaluated is not None and all(map(is_, leaves, self._evaluated))
        if is_known and not any(step.is_outdated() for step in self.segments.resident):
            return False
        self._evaluated, self.remembered = None, {}
        self.start({}, "value", after)
        self._evaluated = leaves
        return True


class CheckpointedSweeps(Sweeps):
    """Between sweeps only the small variables, and those that the program keeps, hold anything."""

    def __init__(
        self,
        window: _Window,
        program: Program,
        sources: Iterable[Variable],
        results: Sequence[Variable],
        frozen: Collection[Step],
    ) -> None:
        super().__init__(program, sources, results, frozen)
        self._window, self.dropped, self._wanted = window, window.segments.dropped, dict(self._plan)
        self._second_seeds: Seeds = {}

    def __str__(self) -> str:
        return str(self._window.segments)

    def forward(self, after: Hook | None = None) -> bool:
        try:
            return self._window.forward(after)
        finally:
            self.running = self._window.running

    def rest(self) -> None:
        self._window.rest()

    def outdate(self, step: Step) -> None:
        # A step that is not resident keeps no record of having run, so the window must be told.
        super().outdate(step)
        self._window.outdate()

    def values_of(self, variables: Sequence[Variable]) -> list[Array]:
        known = {each: each.value for each in variables if each not in self.dropped}
        known |= self._window.remembered
        wanted = set(variables) - known.keys()

        def note(step: Step) -> None:
            if step.output in wanted:
                known[step.output] = step.output.value

        if wanted:
            self._window.start({}, "", note)
            if len(variables) <= MOST_REMEMBERED:
                self._window.remembered = {each: known[each] for each in variables}
        return [known[each] for each in variables]

    def tangent(self, seeds: Seeds, after: Hook | None = None) -> None:
        self._seed("tangent", seeds)
        self._window.start(self._wanted, "tangent", after)

    @no_annotations
    def _reverse(self, step: Step, wanted: list[bool], is_second: bool) -> None:
        output, start = step.output, perf_counter()
        # In a second-order sweep the kept variables have their adjoints already.
        asked = [w and (v in self.dropped or not is_second) for w, v in zip(wanted, step.inputs)]
        if output.adjoint is not None and not (
            is_second and step in self._window.segments.resident
        ):
            # A stock block that is asked for nothing would not keep its adjoint solution.
            pieces = step.adjoint(output.adjoint, wanted if isinstance(step, Foreign) else asked)
            hand_back("adjoint", step, asked, pieces)
        if is_second and (output.second is not None or output.adjoint is not None):
            hand_back("second", step, wanted, step.second_adjoint(output.second, wanted))
        self.program.seconds[step.kind] += perf_counter() - start

    def _backward(self, is_second: bool) -> Iterator[Step]:
        window = self._window
        if window.waiting is None or (is_second and not window.has_tangents):
            window.start(self._wanted if is_second else {}, "")
        segments, window.waiting = window.waiting, None
        for segment in segments or ():
            for step in reversed(segment):
                allow_interrupt()
                if step in self._wanted:
                    self._reverse(step, self._wanted[step], is_second)
                yield step
                window.release(step, ("value", "tangent", "adjoint", "second"))

    def adjoint(self, seeds: Seeds) -> None:
        self._seed("adjoint", seeds)
        self._window.adjoint_seeds = seeds
        deque(self._backward(False), maxlen=0)

    def second_adjoint(self, seeds: Seeds, before: Hook | None = None) -> None:
        assert before is None, "A hook needs the whole trajectory."
        self._second_seeds = seeds
        deque(self.revisited(), maxlen=0)

    def revisited(self) -> Iterator[Step]:
        return self.second_adjoint_by_step(self._second_seeds)

    def second_adjoint_by_step(self, seeds: Seeds) -> Iterator[Step]:
        self._seed("second", seeds)
        for variable in self.dropped:
            variable.adjoint = self._window.adjoint_seeds.get(variable)
        return self._backward(True)


_windows: WeakKeyDictionary[Program, dict[tuple[Variable, ...], _Window | None]] = (
    WeakKeyDictionary()
)


def sweeps_of(
    program: Program,
    sources: Iterable[Variable],
    results: Sequence[Variable],
    frozen: Collection[Step] = (),
) -> Sweeps:
    """With checkpoints, if the program's limit on memory calls for them."""
    if program.limit is None:
        return Sweeps(program, sources, results, frozen)
    known = _windows.setdefault(program, {})
    if (key := tuple(results)) not in known:
        needed = ancestors(program.steps, results, inert=True)
        found = segmented(needed, program.kept, SHARE_OF_STATES * program.limit)
        known[key] = _Window(found, program.seconds) if found else None
    if (window := known[key]) is None:
        return Sweeps(program, sources, results, frozen)
    return CheckpointedSweeps(window, program, sources, results, frozen)
