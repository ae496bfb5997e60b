"""Tests an answer end to end along ζ, against differences of costs, gradients and QoIs.

One nearby point is enough where all is well. A wrong derivative disagrees at every distance, and
round-off, loose solves and kinks do not. So before it refuses, it tries several.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from firedrake import ConvergenceError

from ..exceptions import NumericalError, TapeError
from ..fields.arrays import Array
from ..solvers.conjugate_gradients import ConjugateGradients, Stop
from ..tape.checks.blame import first_wrong_step
from ..tape.cost import TapedCost

# How far off the answer may be: along ζ, and for the worst error that could be weighed with it.
TOLERANCES = {"Hessian": 0.02, "gradient": 0.02, "QoI": 0.02, "influence": 0.05}
# The first distance changes the cost, or else the control, by this share of it.
OF_COST, OF_CONTROL = 1e-6, 1e-5
FURTHER_DISTANCES = (30.0, 1.0, 1 / 30, 200.0, 1e-3)
FINDINGS = {
    "Hessian": "a difference of gradients departs from the Hessian's action",
    "influence": "a difference of gradients departs from the Hessian's action",
    "gradient": "a difference of costs departs from the gradient",
    "QoI": "a difference of QoIs departs from the QoI's gradient",
}
UNLOCATED = "Likely causes: loose solver tolerances, too coarse a quadrature rule, or a kink."
OF_QOI = "Part of the QoI bypasses the tape, through float(), .dat or a number inside a form."


@dataclass(frozen=True)
class Sample:
    cost: float
    gradient: Array
    qoi: float


@dataclass(frozen=True, eq=False)
class Claim:
    """What the derivatives say at a point: ζ, its image ∇²j ζ, and ζ·∇E."""

    point: Array
    centre: Sample
    influence: Array
    image: Array
    qoi_slope: float


class Verification:
    def __init__(
        self,
        cost: TapedCost,
        claim: Claim,
        qoi_at: Callable[[TapedCost, Array], float],
        solver: ConjugateGradients,
    ) -> None:
        self._twin, self._claim, self._qoi_at, self._solver = cost.shifted(), claim, qoi_at, solver
        self._dot = cost.layout.dot
        self._curvature = float(self._dot(claim.influence, claim.image))

    def _first_distance(self) -> float:
        claim, norms = self._claim, self._twin.layout.part_norms
        sizes, changes = norms(claim.point), norms(claim.influence)
        shares = [size / change for size, change in zip(sizes, changes) if size and change]
        by_cost = np.sqrt(2 * OF_COST * abs(claim.centre.cost) / self._curvature)
        distance = max(by_cost, OF_CONTROL * min(shares, default=0.0))
        return float(distance or np.sqrt(2 * OF_COST / self._curvature))

    def _sample(self, distance: float) -> Sample:
        twin, point = self._twin, self._claim.point + distance * self._claim.influence
        return Sample(twin.value(point), twin.gradient(point), self._qoi_at(twin, point))

    def _effect_on_influence(self, defect: Array, iterate: bool) -> float:
        """The relative error that a defect in the Hessian's action makes in ζ, by its energy."""
        solver, tolerance = self._solver, TOLERANCES["influence"]
        rough = solver.norm(defect) / solver.norm(self._claim.image)
        if rough <= tolerance or not iterate:
            return rough
        # The preconditioner may overrate noise, and CG's energy rises to the truth from below.
        return float(np.sqrt(abs(self._dot(self._improved(defect), defect)) / self._curvature))

    def _improved(self, defect: Array) -> Array:
        try:
            return self._solver.iterate(defect, Stop(0.3, 3)).values
        except NumericalError:
            return self._solver.project(defect)[0]

    def _errors(self, *samples: Sample, distance: float) -> dict[str, float]:
        """From the centre and a point above it, and perhaps one below."""
        claim, (centre, above, *rest) = self._claim, samples
        below, width = (rest[0], 2 * distance) if rest else (centre, distance)
        defect = (above.gradient - below.gradient) / width - claim.image
        slopes = [self._dot(claim.influence, each.gradient) for each in samples]
        gaps = [
            (each.cost - centre.cost) / signed - (slopes[0] + slope) / 2
            for each, slope, signed in zip(samples[1:], slopes[1:], (distance, -distance))
        ]
        # A QoI that is stationary has only its curvature to be measured against.
        bend = abs(above.qoi + below.qoi - 2 * centre.qoi) / distance if rest else 0.0
        scale = max(abs(claim.qoi_slope), bend, 1e-11 * abs(centre.qoi) / distance)
        return {
            "Hessian": abs(self._dot(claim.influence, defect)) / self._curvature,
            "influence": self._effect_on_influence(defect, iterate=bool(rest)),
            "gradient": 2 * max(map(abs, gaps)) / (distance * self._curvature),
            "QoI": abs((above.qoi - below.qoi) / width - claim.qoi_slope) / scale,
        }

    def _attempt(self, distance: float, centre: Sample | None) -> dict[str, float]:
        """With no ``centre``, one-sided and with the solvers' own tolerances."""
        distances = (distance,) if centre is None else (distance, -distance)
        try:
            with self._twin.program.probing(precise=centre is not None):
                samples = [self._sample(each) for each in distances]
        except (ConvergenceError, NumericalError):
            return {}
        return self._errors(centre or self._claim.centre, *samples, distance=distance)

    def run(self) -> None:
        if not self._curvature > 0:
            return
        first, best = self._first_distance(), dict.fromkeys(TOLERANCES, np.inf)

        def failures(found: dict[str, float]) -> list[str]:
            best.update({name: float(np.fmin(best[name], each)) for name, each in found.items()})
            return [name for name, error in best.items() if not error <= TOLERANCES[name]]

        if not failures(self._attempt(first, None)):
            return
        with self._twin.program.probing(precise=True):
            centre = self._sample(0.0)
        for factor in FURTHER_DISTANCES:
            if not (failed := failures(self._attempt(factor * first, centre))):
                return
        raise TapeError(
            f"The estimate fails its own check: along ζ, {FINDINGS[failed[0]]} by "
            f"{best[failed[0]]:.1%}. {OF_QOI if failed == ['QoI'] else self._culprit(first)} "
            "(verify=False skips this check.)"
        )

    def _culprit(self, distance: float) -> str:
        twin, claim = self._twin, self._claim
        with twin.program.probing():
            twin.gradient(claim.point)
            twin.tangent(claim.point, claim.influence)
            return first_wrong_step(twin.sweeps, distance) or UNLOCATED
