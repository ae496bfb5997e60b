"""A compiled tape, and the forward, tangent, adjoint and second-order sweeps over it."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from time import perf_counter
from typing import TypeAlias

from pyadjoint import no_annotations

from ...exceptions import TapeError
from ...fields.arrays import Array
from ...interrupts import allow_interrupt
from ...operators.operator_cache import OperatorCache
from ...operators.sites import Geometry
from ..steps.step import Pieces, Step, Variable, plus

Seeds: TypeAlias = Mapping[Variable, Array]
Hook: TypeAlias = Callable[[Step], None]

MOVED_MESH = (
    "The mesh has moved since a solve or an assembly was recorded on it. CachedSolver, and moves "
    "that bypass the tape, cannot follow a moving mesh: use Firedrake's own solver, and move the "
    "mesh with mesh.coordinates.assign while annotation is on."
)


def ancestors(
    steps: Sequence[Step], results: Iterable[Variable], inert: bool = False
) -> list[Step]:
    """The steps that some results depend on; with ``inert``, if only as a first guess."""
    needed, found = set(results), []
    for step in reversed(steps):
        if step.output in needed:
            needed.update(step.inputs if inert else step.causes)
            found.append(step)
    return found[::-1]


def descendants(steps: Sequence[Step], sources: Iterable[Variable]) -> set[Variable]:
    """These variables, and all that depend on them."""
    reached = set(sources)
    for step in steps:
        if not reached.isdisjoint(step.causes):
            reached.add(step.output)
    return reached


class Copies(dict[Variable, Variable]):
    """A variable of its own for each that is asked for, with the same value."""

    def __missing__(self, original: Variable) -> Variable:
        self[original] = Variable(original.space, original.value, original.varies)
        return self[original]


@dataclass(eq=False)
class Program:
    """Steps in the order in which they run, and the shapes of the meshes that they assume.

    Attributes
    ----------
    seconds
        The time that the sweeps have spent on each kind of step.
    limit, kept
        The bytes that its sweeps may hold, and the variables that they must hold in any case.
    """

    steps: list[Step] = field(default_factory=list)
    shapes: set[tuple[Geometry, Hashable]] = field(default_factory=set)
    seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    limit: float | None = None
    kept: set[Variable] = field(default_factory=set)

    def copy(self, variables: Copies) -> "Program":
        steps, kept = [s.rebound(variables) for s in self.steps], {variables[v] for v in self.kept}
        return Program(steps, self.shapes, self.seconds, self.limit, kept)

    @cached_property
    def caches(self) -> list[OperatorCache]:
        return list(dict.fromkeys(step.cache for step in self.steps if step.cache))

    def start_pass(self) -> None:
        """The point is about to move."""
        for cache in self.caches:
            cache.start_pass()

    @contextmanager
    def probing(self, precise: bool = False) -> Iterator[None]:
        """As `OperatorCache.probing`."""
        with ExitStack() as stack:
            for cache in self.caches:
                stack.enter_context(cache.probing(precise))
            yield

    def require_still_meshes(self) -> None:
        # In an order that is the same on all ranks.
        for geometry, shape in sorted(self.shapes, key=lambda pair: pair[0].mesh.ufl_id()):
            if geometry.refresh() != shape:
                raise TapeError(MOVED_MESH)


def push_forward(step: Step, wanted: Sequence[bool]) -> Array | None:
    tangents = [each.tangent if asked else None for each, asked in zip(step.inputs, wanted)]
    return step.tangent(tangents) if any(each is not None for each in tangents) else None


def hand_back(slot: str, step: Step, wanted: Sequence[bool], pieces: Pieces) -> None:
    for variable, asked, piece in zip(step.inputs, wanted, pieces):
        if asked and piece is not None:
            earlier = getattr(variable, slot)
            setattr(variable, slot, piece if earlier is None else earlier + piece)


class Sweeps:
    """The part of a program between some sources and some results, traced once for many sweeps.

    No derivative passes through a step that is ``frozen``.

    Attributes
    ----------
    dropped
        The variables that hold nothing between sweeps. Here there are none.
    running
        The step that was run last, or that failed.
    """

    dropped: Collection[Variable] = ()
    running: Step | None = None

    def __init__(
        self,
        program: Program,
        sources: Iterable[Variable],
        results: Sequence[Variable],
        frozen: Collection[Step] = (),
    ) -> None:
        self.program, self.needed = program, ancestors(program.steps, results, inert=True)
        causes = ancestors(self.needed, results)
        inputs = [each for step in causes for each in step.inputs] if frozen else []
        causes = [step for step in causes if step not in frozen]
        self.active = descendants(causes, sources)
        self._plan = [
            (step, [each in self.active for each in step.causes] + [False] * step.inert)
            for step in causes
            if not self.active.isdisjoint(step.causes)
        ]
        self.steps = [step for step, _ in self._plan]
        self._variables = self.active.union(results, inputs, *(step.inputs for step in self.steps))

    @no_annotations
    def forward(self, after: Hook | None = None) -> bool:
        """Run the steps whose inputs have changed, and say whether there were any."""
        seconds, moved = self.program.seconds, False
        for step in self.needed:
            if step.is_outdated():
                start, moved, self.running = perf_counter(), True, step
                step.run()
                seconds[step.kind] += perf_counter() - start
            if after:
                after(step)
        return moved

    def rest(self) -> None:
        """No reverse sweep is to follow the latest forward one."""

    def outdate(self, step: Step) -> None:
        """It now computes something else from the same inputs."""
        step.seen = None

    def values_of(self, variables: Sequence[Variable]) -> list[Array]:
        """After a forward sweep."""
        return [each.value for each in variables]

    def revisited(self) -> Iterator[Step]:
        """The steps from last to first, each while it holds what the latest Hessian action left."""
        return reversed(self.needed)

    def _seed(self, slot: str, seeds: Seeds) -> None:
        for variable in self._variables:
            setattr(variable, slot, None)
        for variable, seed in seeds.items():
            setattr(variable, slot, seed)

    @no_annotations
    def tangent(self, seeds: Seeds, after: Hook | None = None) -> None:
        self._seed("tangent", seeds)
        seconds = self.program.seconds
        for step, wanted in self._plan:
            allow_interrupt()
            start = perf_counter()
            step.output.tangent = plus(step.output.tangent, push_forward(step, wanted))
            if after:
                after(step)
            seconds[step.kind] += perf_counter() - start

    @no_annotations
    def adjoint(self, seeds: Seeds) -> None:
        self._seed("adjoint", seeds)
        seconds = self.program.seconds
        for step, wanted in reversed(self._plan):
            allow_interrupt()
            if step.output.adjoint is not None:
                start = perf_counter()
                hand_back("adjoint", step, wanted, step.adjoint(step.output.adjoint, wanted))
                seconds[step.kind] += perf_counter() - start

    @no_annotations
    def second_adjoint(self, seeds: Seeds, before: Hook | None = None) -> None:
        """It follows an adjoint and a tangent sweep at the same point."""
        self._seed("second", seeds)
        seconds = self.program.seconds
        for step, wanted in reversed(self._plan):
            allow_interrupt()
            start, output = perf_counter(), step.output
            if before:
                before(step)
            if output.second is not None or output.adjoint is not None:
                hand_back("second", step, wanted, step.second_adjoint(output.second, wanted))
            seconds[step.kind] += perf_counter() - start
