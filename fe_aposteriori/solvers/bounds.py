"""Bounds on the controls: which are held at one, and when that makes an answer one-sided."""

from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space, enlist, global_sum, is_real, local_size, to_array
from .conjugate_gradients import ConjugateGradients
from .lanczos import Operator

Limit: TypeAlias = float | fd.Function | fd.Constant | None
Limits: TypeAlias = tuple[Limit | list[Limit], Limit | list[Limit]]
# How near to a bound an optimiser may leave what it holds, as a share of the part's typical value.
NEAR = 1e-8
ROUND_OFF = 8 * np.finfo(float).eps
# The share of an error's effect that may depend on controls which reach or leave a bound.
ONE_SIDED = 0.05


def _values(limit: Limit, space: Space, absent: float) -> Array:
    if isinstance(limit, fd.Function) and limit.function_space() == space:
        return to_array(limit)
    is_number = isinstance(limit, Real | fd.Constant) or (
        isinstance(limit, fd.Function) and is_real(limit.function_space())
    )
    if limit is not None and not is_number:
        raise InputError("A bound must be a number, None, or a Function in its control's space.")
    return np.full(local_size(space), absent if limit is None else float(limit))


@dataclass(frozen=True, eq=False)
class Bounds:
    layout: Layout
    lower: Array
    upper: Array

    @staticmethod
    def parsed(given: Limits | None, layout: Layout) -> "Bounds | None":
        """From (lower, upper), or as ``MinimizationProblem`` takes them, if that is unambiguous."""
        if given is None:
            return None
        sides, count = enlist(given), len(layout.shown.spaces)
        if len(sides) == count != 2 and all(len(enlist(pair)) == 2 for pair in sides):
            sides = list(zip(*sides))
        if len(sides) != 2 or any(len(enlist(side)) not in (1, count) for side in sides):
            raise InputError(
                "bounds must be (lower, upper), each once for all controls or as a list with an "
                f"entry for each of the {count}."
            )
        lower, upper = (
            layout.padded(
                np.concatenate(
                    [_values(*p, absent) for p in zip(enlist(side) * count, layout.shown.spaces)]
                ),
                absent,
            )
            for side, absent in zip(sides, (-np.inf, np.inf))
        )
        if layout.sum(~(lower <= upper)):
            raise InputError("bounds must be (lower, upper), but a lower one is above its upper.")
        return Bounds(layout, lower, upper)

    def clipped(self, point: Array) -> Array:
        return np.clip(point, self.lower, self.upper)

    def longest_step(self, point: Array, direction: Array) -> float:
        moves = direction != 0
        room = (np.where(direction > 0, self.upper, self.lower) - point)[moves] / direction[moves]
        return self.layout.comm.allreduce(float(room.min(initial=np.inf)), MPI.MIN)

    def _slack(self, point: Array) -> Array:
        pieces = self.layout.split_parts(point)
        counts = global_sum(self.layout.comm, np.array([len(each) for each in pieces], float))
        typical = self.layout.part_norms(point) / np.sqrt(counts)
        return NEAR * np.repeat(typical, [len(each) for each in pieces])

    def require_inside(self, point: Array, what: str) -> None:
        if count := round(
            self.layout.sum(np.abs(point - self.clipped(point)) > self._slack(point))
        ):
            raise InputError(f"{what} lies outside the bounds, in {count} of its values.")

    def room(self, point: Array) -> Array:
        """The distance of each unknown from its nearer bound."""
        return np.maximum(np.minimum(point - self.lower, self.upper - point), 0.0)

    def landed(self, point: Array, start: Array) -> Array:
        """After a step from ``start``: exactly on the bounds that it reached but for round-off."""
        slack = ROUND_OFF * np.maximum(np.abs(point), np.abs(start))
        point = np.where(point - self.lower <= slack, self.lower, point)
        return np.where(self.upper - point <= slack, self.upper, point)

    def sides(self, point: Array, gradient: Array, slack: Array | float = 0.0) -> Array:
        """−1 where a control is pushed against its lower bound, 1 at its upper, and otherwise 0."""
        slack = np.maximum(slack, ROUND_OFF * np.abs(point))
        low = (point - self.lower <= slack) & (gradient >= 0)
        return np.where(low, -1.0, (self.upper - point <= slack) & (gradient <= 0))

    def held(self, point: Array, gradient: Array, hessian: Operator) -> Array:
        """The `sides` at an optimum that any optimiser has found.

        A value just off a bound may have missed it by round-off, or may be truly small. Only in the
        first case is the gradient larger than its change on the way to the bound.
        """
        on, near = self.sides(point, gradient), self.sides(point, gradient, self._slack(point))
        gaps = np.where(on == 0, near, 0.0) * np.where(near != 0, self.room(point), 0.0)
        size = np.sqrt(self.layout.dot(gaps, gaps) / self.layout.dimension)
        if not size:
            return on
        # Stock blocks solve to absolute tolerances, which a tiny direction would slip under.
        change = size * hessian(gaps / size)
        return np.where((on == 0) & (np.abs(gradient) > np.abs(change)), near, on)

    def one_sidedness(
        self,
        solver: ConjugateGradients,
        point: Array,
        gradient: Array,
        influence: Array,
        qoi_gradient: Array,
        left_over: Array,
        error: float,
    ) -> str | None:
        """Says so if moving the QoI by this much, either way, changes what is held.

        It follows ζ, the cheapest way for the control to do that. ``left_over`` is ∇E − ∇²j ζ.
        """
        dot, count = self.layout.dot, lambda where: round(self.layout.sum(where))
        if not count(influence != 0) and count(qoi_gradient != 0):
            return (
                "The answer is one-sided: the QoI depends only on controls that are held at a "
                "bound, so small errors do not move it. Larger ones can release them."
            )
        if not error or not (variance := dot(influence, qoi_gradient)) > 0:
            return None
        sides = self.held(point, gradient, solver.unrestricted_hessian) * (self.lower < self.upper)
        findings = []
        for distance in (error / variance, -error / variance):
            moved = point + distance * influence
            beyond = np.where(influence != 0, moved - self.clipped(moved), 0.0)
            pull = gradient + distance * (qoi_gradient - left_over)
            pull = np.where(sides * pull > 0, pull, 0.0)
            effect = abs(dot(qoi_gradient, beyond))
            if count(pull != 0):
                release = np.where(pull != 0, solver.unrestricted_preconditioner(pull), 0.0)
                curvature = abs(dot(release, solver.unrestricted_hessian(release)))
                effect += abs(dot(left_over, release)) * dot(pull, release) / curvature
            findings.append((effect / error, count(beyond != 0), count(pull != 0)))
        share, reaching, leaving = max(findings)
        if share <= ONE_SIDED:
            return None
        return (
            f"The answer is one-sided: an error of its size in one direction would take {reaching} "
            f"free controls to a bound, and release {leaving} that are held. That changes its "
            f"effect by about {min(share, 1):.0%}. A validation gives the actual error."
        )
