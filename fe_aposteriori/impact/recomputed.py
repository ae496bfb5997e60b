"""The impact factors of each step, read off a sweep, or under a limit on memory recomputed."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Generic, TypeVar, overload

from ..fields.arrays import Array, Layout, Space
from ..tape.cost import TapedCost
from ..tape.steps.step import Step
from ..tape.sweeps.program import Seeds
from .weighing import Factors

Item = TypeVar("Item")


def layouts() -> Callable[[Space], Layout]:
    return cache(lambda space: Layout([space]))


def factors_of(step: Step, layout_for: Callable[[Space], Layout]) -> Factors:
    """Of a mark or a solve, while it holds its derivatives along −ζ."""
    variable = step.output
    first, second = (
        (step.multiplier, step.second_multiplier)
        if step.is_solve
        else (variable.adjoint, variable.second)
    )
    first = None if variable.adjoint is None else first
    second = None if variable.adjoint is None and variable.second is None else second
    arrays = map(variable.or_zero, (variable.tangent, first, second, variable.second))
    return Factors(layout_for(variable.space), variable.value, *arrays)


@dataclass(frozen=True)
class _OnRequest(Sequence[Item], Generic[Item]):
    """Quick to go through backward. Any other order takes a sweep for each item, or holds all."""

    length: int
    find: Callable[[int], Item]

    def __len__(self) -> int:
        return self.length

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> list[Item]: ...
    def __getitem__(self, index: int | slice) -> Item | list[Item]:
        if isinstance(index, slice):
            return list(self)[index]
        return self.find(range(self.length)[index])

    def __iter__(self) -> Iterator[Item]:
        return reversed([self.find(k) for k in reversed(range(self.length))])


@dataclass(eq=False)
class Recomputed:
    """A Hessian action on a copy of the cost, which goes back only as far as it has been asked."""

    cost: TapedCost
    point: Array
    influence: Array
    seeds: Seeds
    _sweep: Generator[Step, None, None] | None = None
    _found: dict[Step, Factors] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._marks, self._solves = self.cost.marks, self.cost.solves_by_step()
        self._when = {step: k for k, own in enumerate(self._solves) for step in own}
        self._when |= {mark: k for k, mark in enumerate(self._marks)}
        self._layout_for, self._ahead = layouts(), dict[Step, int]()

    @property
    def states(self) -> Sequence[Factors]:
        return _OnRequest(len(self._marks), lambda k: self._at(k, [self._marks[k]])[0])

    @property
    def solves(self) -> Sequence[Sequence[Factors]]:
        return _OnRequest(len(self._solves), lambda k: self._at(k, self._solves[k]))

    def _backward(self) -> Generator[Step, None, None]:
        twin, seeds = self.cost.twin(self.seeds)
        ours = dict(zip(twin.program.steps, self.cost.program.steps))
        for step in twin.hessian_by_step(self.point, -self.influence, seeds):
            if self._ahead.pop(ours[step], None) is not None:
                self._found[ours[step]] = factors_of(step, self._layout_for)
                yield ours[step]

    def _at(self, k: int, steps: Sequence[Step]) -> list[Factors]:
        if self._sweep is None or any(s not in self._found and s not in self._ahead for s in steps):
            self._sweep, self._found, self._ahead = self._backward(), {}, dict(self._when)
        while any(step not in self._found for step in steps):
            next(self._sweep)
            self._found = {s: f for s, f in self._found.items() if self._when[s] <= k + 1}
        found = [self._found[step] for step in steps]
        if self._found and not self._ahead:
            self._sweep.close()
        return found
