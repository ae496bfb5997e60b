"""Tests the derivative g by each input against a difference, which needs no adjoint by that input.

If an input moves by δ and the control stays, E − ζ·∇j changes by g·δ. That holds for any ζ, so the
Hessian solve need not be accurate. Rows share a probe: each moves so far that all should have about
the same effect, and so a small row cannot hide behind a large one.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..exceptions import TapeError
from ..fields.arrays import Array, counted_once, global_sum, view
from ..tape.checks.blame import first_wrong_step
from ..tape.cost import TapedCost
from ..tape.index import Shifts
from ..tape.reading.conversion import space_of
from ..tape.steps.step import Variable, plus
from .inputs import variables_read
from .probes import Sample, sample_of, unless_broken
from .verification import SKIP_VERIFICATION, Claim

TOLERANCE = 0.02
# The first step is at most this share of the input's values, or of its stated error.
OF_VALUES, OF_ERROR = 1e-4, 1e-3
FURTHER_STEPS = (30.0, 1.0, 1e3, 1 / 30, 1e-3, 1e-5)
# The ratio of effects that one probe can span, before the larger rows move too little to be seen.
SPAN = 1e3
# What a difference cannot resolve: as shares of the effect that the check along ζ measures, of the
# QoI, and of the terms of a sum that cancel.
OF_EFFECT, OF_QOI, OF_TERMS = 1e-7, 1e-13, 1e-4
UNLOCATED = "The likely cause is a block with a wrong derivative by that input, or with none."


class Row(NamedTuple):
    """A direction in which to move some inputs. If it ``is_error``, it has the size of theirs."""

    name: str
    shifts: Shifts
    is_error: bool


@dataclass(frozen=True)
class _Move:
    """Shifts, their claimed effect g·δ, and |g|·|δ|."""

    name: str
    shifts: Shifts
    effect: float
    magnitude: float

    def times(self, factor: float) -> "_Move":
        shifts = [(item, factor * change) for item, change in self.shifts]
        return _Move(self.name, shifts, factor * self.effect, abs(factor) * self.magnitude)


def _together(moves: Sequence[_Move]) -> _Move:
    shifts = [pair for each in moves for pair in each.shifts]
    return _Move("", shifts, sum(m.effect for m in moves), sum(m.magnitude for m in moves))


class _Difference(NamedTuple):
    """A measured effect, how far its one-sided values lie from that, and what cancels in it."""

    effect: float
    bend: float
    magnitude: float


class RowVerification:
    """``gradients`` are by the identity of each input. Every member has rows of the same names."""

    def __init__(
        self,
        cost: TapedCost,
        claim: Claim,
        gradients: Mapping[int, Array],
        qoi_at: Callable[[TapedCost, Array], float],
    ) -> None:
        self._cost, self._claim, self._gradients, self._qoi_at = cost, claim, gradients, qoi_at
        curvature = claim.curvature(cost.layout)
        self._visible = claim.first_distance(cost.layout) * curvature if curvature > 0 else 0.0
        self._noise = OF_EFFECT * self._visible + OF_QOI * abs(claim.centre.qoi)

    def _products(self, shifts: Shifts) -> Array:
        """g·δ and |g|·|δ|."""
        cost, totals = self._cost, np.zeros(2)
        for item, change in shifts:
            space, products = space_of(item), self._gradients[id(item)] * change
            if space is not None or not cost.layout.comm.rank:
                products = products if space is None else counted_once(space, products)
                totals += products.sum(), np.abs(products).sum()
        return global_sum(cost.members, global_sum(cost.layout.comm, totals))

    def _longest_step(self, row: Row) -> float:
        largest = lambda values: np.abs(values).max(initial=0.0)
        sizes = np.array([[largest(view(item)), largest(own)] for item, own in row.shifts], float)
        self._cost.layout.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
        ratios = [value / change for value, change in sizes if value and change]
        ratio = self._cost.members.allreduce(min(ratios, default=np.inf), MPI.MIN)
        by_values = OF_VALUES * ratio if np.isfinite(ratio) else 0.0
        return max(by_values, OF_ERROR * row.is_error) or OF_VALUES

    def _move(self, row: Row) -> _Move:
        """Its effect is positive, and no larger than it needs to be."""
        move = _Move(row.name, row.shifts, *self._products(row.shifts))
        step = self._longest_step(row)
        if 0 < self._visible < step * abs(move.effect):
            step = self._visible / abs(move.effect)
        return move.times(-step if move.effect < 0 else step)

    def _sample(self, move: _Move, precise: bool) -> Sample | None:
        twin, members = self._cost.shifted(move.shifts), self._cost.members
        found = sample_of(twin, self._claim.point, self._qoi_at, precise)
        values = members.allgather(found and found.qoi)
        if found is None or None in values:
            return None
        return Sample(found.cost, found.gradient, float(np.mean(values)))

    def _between(self, start: Sample, end: Sample) -> tuple[float, float]:
        products = self._claim.direction * (end.gradient - start.gradient)
        total = self._cost.layout.sum
        return end.qoi - start.qoi - total(products), total(np.abs(products))

    def _one_sided(self, move: _Move) -> _Difference | None:
        above = self._sample(move, precise=False)
        if above is None:
            return None
        effect, magnitude = self._between(self._claim.centre, above)
        return _Difference(effect, 0.0, magnitude)

    def _central(self, move: _Move, centre: Sample | None = None) -> _Difference | None:
        above = self._sample(move, precise=True)
        below = above and self._sample(move.times(-1.0), precise=True)
        if above is None or below is None:
            return None
        effect, magnitude = self._between(below, above)
        bend = abs(self._between(centre, above)[0] - effect / 2) if centre else 0.0
        return _Difference(effect / 2, bend, magnitude / 2)

    def _slack(self, move: _Move, found: _Difference) -> float:
        return TOLERANCE * abs(move.effect) + OF_TERMS * (move.magnitude + found.magnitude)

    def _is_faint(self, move: _Move) -> bool:
        return TOLERANCE * move.effect <= self._noise + OF_TERMS * move.magnitude

    def _groups(self, moves: Sequence[_Move]) -> Iterator[list[_Move]]:
        left = sorted(moves, key=lambda move: move.effect)
        while left:
            group = [each for each in left if each.effect <= SPAN * left[0].effect]
            left = left[len(group) :]
            yield group

    def _agree(self, group: Sequence[_Move]) -> bool:
        """The effects are made a little unequal, so that the errors of two do not cancel."""
        least = group[0].effect
        weights = np.geomspace(1.0, 0.6, len(group))
        whole = _together([m.times(w * least / m.effect) for m, w in zip(group, weights)])
        slack = TOLERANCE * least * weights[-1]
        found = self._one_sided(whole)
        if found and abs(found.effect - whole.effect) <= slack:
            return True
        factor = FURTHER_STEPS[0]
        found = self._central(whole.times(factor)) if len(group) > 1 else None
        return bool(found and abs(found.effect / factor - whole.effect) <= slack)

    def _are_faint(self, group: Sequence[_Move]) -> bool:
        weights = np.geomspace(1.0, 0.6, len(group))
        whole = _together([move.times(weight) for move, weight in zip(group, weights)])
        found = self._one_sided(whole)
        if found is None:
            return False
        return abs(found.effect - whole.effect) <= self._slack(whole, found) + self._noise

    def _examine(self, move: _Move) -> None:
        """Only a wrong derivative misses by the same amount at two distances."""
        centre = self._sample(move.times(0.0), precise=True)
        gaps: list[float] = []
        for factor in FURTHER_STEPS if centre else ():
            moved = move.times(factor)
            found = self._central(moved, centre)
            if found is None:
                continue
            gap, slack = found.effect - moved.effect, self._slack(moved, found)
            if abs(gap) <= slack + self._noise * (factor == FURTHER_STEPS[0]):
                return
            # At a kink, any slope between the one-sided ones is right.
            if abs(gap) <= slack + self._noise + 1.5 * found.bend:
                continue
            if any(abs(gap / factor - earlier) <= 0.1 * abs(earlier) for earlier in gaps):
                cause = unless_broken(lambda: self._culprit(move)) or UNLOCATED
                raise TapeError(
                    f"The estimate fails its own check: the row {move.name!r} says that a small "
                    f"change of its input moves the QoI by {moved.effect:.4g}, but a difference "
                    f"gives {found.effect:.4g}. {cause} {SKIP_VERIFICATION}"
                )
            gaps.append(gap / factor)

    def _culprit(self, move: _Move) -> str | None:
        twin = self._cost.shifted()
        seeds: dict[Variable, Array] = {}
        for item, change in move.shifts:
            for variable in variables_read(twin, item):
                seeds[variable] = plus(seeds.get(variable), change)
        with twin.program.probing(), twin.tracing(list(seeds)):
            twin.gradient(self._claim.point)
            twin.sweeps.tangent(seeds)
            return first_wrong_step(twin.sweeps, 1.0)

    def run(self, rows: Sequence[Row]) -> None:
        moves = list(map(self._move, rows))
        faint = [each for each in moves if self._is_faint(each)]
        doubtful = [] if not faint or self._are_faint(faint) else faint
        for group in self._groups([each for each in moves if not self._is_faint(each)]):
            doubtful += [] if self._agree(group) else group
        for move in doubtful:
            self._examine(move)
