"""Tests an answer end to end along ζ, against differences of costs, gradients and QoIs.

One nearby point is enough where all is well. A wrong derivative disagrees at every distance, and
round-off, loose solves and kinks do not. So before it refuses, it tries several.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..exceptions import NumericalError, TapeError, TrustWarning
from ..fields.arrays import Array, Layout
from ..solvers.bounds import Bounds
from ..solvers.conjugate_gradients import ConjugateGradients, Stop
from ..tape.checks.blame import first_wrong_step
from ..tape.cost import TapedCost
from .probes import Sample, sample_of, unless_broken

# How far off the answer may be: along ζ, and for the worst error that could be weighed with it.
TOLERANCES = {"Hessian": 0.02, "gradient": 0.02, "QoI": 0.02, "influence": 0.05}
# The first distance changes the cost, or else the control, by this share of it.
OF_COST, OF_CONTROL = 1e-6, 1e-5
FURTHER_DISTANCES = (30.0, 1.0, 1 / 30, 200.0, 1e-3)
# The share of its room that an unknown may use at the first distance, so that the longest fits.
OF_ROOM = 1e-3
SHORTER_DISTANCES = tuple(30.0**-power for power in range(1, 9))
FINDINGS = {
    "Hessian": "a difference of gradients departs from the Hessian's action",
    "influence": "a difference of gradients departs from the Hessian's action",
    "gradient": "a difference of costs departs from the gradient",
    "QoI": "a difference of QoIs departs from the QoI's gradient",
}
UNLOCATED = "Likely causes: loose solver tolerances, too coarse a quadrature rule, or a kink."
OF_QOI = "Part of the QoI bypasses the tape, through float(), .dat or a number inside a form."
SKIP_VERIFICATION = "(verify=False skips this check.)"
UNCHECKED = (
    "The estimate could not be checked against differences: the model or the QoI breaks down very "
    f"near this point. If a bound keeps the control from there, give it. {SKIP_VERIFICATION}"
)


@dataclass(frozen=True, eq=False)
class Claim:
    """What the derivatives say at a point: a direction such as ζ, its image ∇²j ζ, and ∇E."""

    point: Array
    centre: Sample
    direction: Array
    image: Array
    qoi_gradient: Array

    def curvature(self, layout: Layout) -> float:
        return float(layout.dot(self.direction, self.image))

    def first_distance(self, layout: Layout) -> float:
        """One at which differences stand clear of round-off. The curvature must be positive."""
        curvature = self.curvature(layout)
        sizes, changes = layout.part_norms(self.point), layout.part_norms(self.direction)
        shares = [size / change for size, change in zip(sizes, changes) if size and change]
        by_cost = np.sqrt(2 * OF_COST * abs(self.centre.cost) / curvature)
        distance = max(by_cost, OF_CONTROL * min(shares, default=0.0))
        return float(distance or np.sqrt(2 * OF_COST / curvature))


class _Line:
    """The differences along one direction.

    Attributes
    ----------
    best
        The least error of each kind so far.
    is_broken
        Whether the model or the QoI has broken down within the ``first`` distance.
    """

    def __init__(
        self,
        claim: Claim,
        first: float,
        sample: Callable[[Array, bool], Sample | None],
        solver: ConjugateGradients,
    ) -> None:
        self.claim, self.first = claim, first
        self.best = dict.fromkeys(TOLERANCES, np.inf)
        self.is_broken = False
        self._sample, self._solver, self._dot = sample, solver, solver.layout.dot
        self.curvature = claim.curvature(solver.layout)

    @property
    def failures(self) -> list[str]:
        return [name for name, error in self.best.items() if not error <= TOLERANCES[name]]

    def _effect_on_influence(self, defect: Array, iterate: bool) -> float:
        """The relative error that a defect in the Hessian's action makes in ζ, by its energy."""
        solver, tolerance = self._solver, TOLERANCES["influence"]
        rough = solver.norm(defect) / solver.norm(self.claim.image)
        if rough <= tolerance or not iterate:
            return rough
        # The preconditioner may overrate noise, and CG's energy rises to the truth from below.
        return float(np.sqrt(abs(self._dot(self._improved(defect), defect)) / self.curvature))

    def _improved(self, defect: Array) -> Array:
        try:
            return self._solver.iterate(defect, Stop(0.3, 3)).values
        except NumericalError:
            return self._solver.project(defect)[0]

    def _errors(self, *samples: Sample, distance: float) -> dict[str, float]:
        """From the centre and a point above it, and perhaps one below."""
        claim, (centre, above, *rest) = self.claim, samples
        below, width = (rest[0], 2 * distance) if rest else (centre, distance)
        defect = (above.gradient - below.gradient) / width - claim.image
        slopes = [self._dot(claim.direction, each.gradient) for each in samples]
        gaps = [
            (each.cost - centre.cost) / signed - (slopes[0] + slope) / 2
            for each, slope, signed in zip(samples[1:], slopes[1:], (distance, -distance))
        ]
        qoi_slope = self._dot(claim.direction, claim.qoi_gradient)
        # A QoI that is stationary has only its curvature to be measured against.
        bend = abs(above.qoi + below.qoi - 2 * centre.qoi) / distance if rest else 0.0
        scale = max(abs(qoi_slope), bend, 1e-11 * abs(centre.qoi) / distance) or 1.0
        return {
            "Hessian": abs(self._dot(claim.direction, defect)) / self.curvature,
            "influence": self._effect_on_influence(defect, iterate=bool(rest)),
            "gradient": 2 * max(map(abs, gaps)) / (distance * self.curvature),
            "QoI": abs((above.qoi - below.qoi) / width - qoi_slope) / scale,
        }

    def at(self, distance: float, precise: bool = False) -> Sample | None:
        return self._sample(self.claim.point + distance * self.claim.direction, precise)

    def agrees(self, factor: float = 1.0, centre: Sample | None = None) -> bool:
        """With no ``centre``, one-sided and with the solvers' own tolerances."""
        distance, samples = factor * self.first, []
        for signed in (distance,) if centre is None else (distance, -distance):
            sample = self.at(signed, precise=centre is not None)
            if sample is None:
                self.is_broken |= factor <= 1
                return False
            samples.append(sample)
        errors = self._errors(centre or self.claim.centre, *samples, distance=distance)
        self.best = {name: float(np.fmin(self.best[name], each)) for name, each in errors.items()}
        return not self.failures

    def agrees_at_some_distance(self, centre: Sample) -> bool:
        return any(self.agrees(factor, centre) for factor in FURTHER_DISTANCES)


class Verification:
    """No point that it visits lies beyond the ``bounds``."""

    def __init__(
        self,
        cost: TapedCost,
        claim: Claim,
        qoi_at: Callable[[TapedCost, Array], float],
        solver: ConjugateGradients,
        bounds: Bounds | None,
    ) -> None:
        self._twin, self._layout = cost.shifted(), cost.layout
        self._claim, self._qoi_at, self._solver, self._bounds = claim, qoi_at, solver, bounds

    def _line(self, claim: Claim, first: float) -> _Line:
        sample = lambda point, precise: sample_of(self._twin, point, self._qoi_at, precise)
        return _Line(claim, first, sample, self._solver)

    def _within(self, line: _Line, room: Array) -> _Line:
        """Shorter in the unknowns that have little room. One of them must not stop the rest."""
        claim, longest = line.claim, OF_ROOM * room / line.first
        direction = np.clip(claim.direction, -longest, longest)
        if not self._layout.sum(direction != claim.direction):
            return line
        # Stock blocks solve to absolute tolerances, which a tiny direction would slip under.
        size = np.sqrt(self._layout.dot(direction, direction) / self._layout.dimension) or 1.0
        image = size * self._solver.unrestricted_hessian(direction / size)
        return self._line(replace(claim, direction=direction, image=image), line.first)

    def _room_above_zero(self, counts_zeros: bool) -> Array:
        """A part of the control that has one sign everywhere may well have to keep it."""
        layout, point = self._layout, self._claim.point
        below, above, zeros = map(layout.part_norms, (point < 0, point > 0, point == 0))
        has_one_sign = ((below > 0) != (above > 0)) & (counts_zeros | (zeros == 0))
        pieces = zip(layout.split_parts(np.abs(point)), has_one_sign)
        return np.concatenate([np.where(keeps, own, np.inf) for own, keeps in pieces])

    def _shortened(self, line: _Line) -> _Line | None:
        for factor in SHORTER_DISTANCES:
            distance = factor * line.first
            if line.at(distance) and line.at(-distance):
                return self._line(line.claim, distance)
        return None

    def run(self) -> None:
        claim, bounds = self._claim, self._bounds
        if not claim.curvature(self._layout) > 0:
            return
        line = self._line(claim, claim.first_distance(self._layout))
        fits = not bounds or bounds.longest_step(claim.point, claim.direction) > 2 * line.first
        if fits and line.agrees():
            return
        if bounds:
            line = self._within(line, bounds.room(claim.point))
            if not line.curvature > 0 or (not fits and line.agrees()):
                return
        self._look_closer(line)

    def _look_closer(self, line: _Line) -> None:
        centre = line.at(0.0, precise=True) or self._claim.centre
        if line.agrees_at_some_distance(centre):
            return
        cautious = self._within(line, self._room_above_zero(counts_zeros=line.is_broken))
        if cautious is not line and cautious.curvature > 0:
            line = cautious
            if line.agrees_at_some_distance(centre):
                return
        is_cramped = line.is_broken
        if is_cramped:
            shorter = self._shortened(line)
            if shorter and shorter.agrees_at_some_distance(centre):
                return
            line = shorter or line
        failed = line.failures
        cause = OF_QOI if failed == ["QoI"] else unless_broken(lambda: self._culprit(line))
        if is_cramped and not cause:  # At so short a distance, round-off may be all that is wrong.
            warnings.warn(UNCHECKED, TrustWarning, stacklevel=7)
            return
        raise TapeError(
            f"The estimate fails its own check: along ζ, {FINDINGS[failed[0]]} by "
            f"{line.best[failed[0]]:.1%}. {cause or UNLOCATED} {SKIP_VERIFICATION}"
        )

    def _culprit(self, line: _Line) -> str | None:
        twin, claim = self._twin, line.claim
        with twin.program.probing():
            twin.gradient(claim.point)
            twin.tangent(claim.point, claim.direction)
            return first_wrong_step(twin.sweeps, line.first)
