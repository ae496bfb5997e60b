"""The profile interval: the least and the greatest QoI at which the cost has risen by z²/2."""

import warnings
from statistics import NormalDist

import numpy as np
from scipy.optimize import brentq

from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.arrays import Array
from ..fields.checks import require_probability
from ..solvers.minimise import minimise
from .factors import weights_of
from .optimum import Optimum, Request
from .qoi import LinearisedQoI, QoI, linearise

# A spring pulls the QoI toward a target. It is this many times as stiff as the cost is along ζ.
STIFFNESS = 4.0
MOST_WIDENINGS = 12
# The share of the Gaussian half-width by which an end may differ with no warning.
NOTABLE = 0.1


class _Tethered:
    """j + k/2 (E − target)². Its minimisers have ∇j = t ∇E, and unlike j − t E it has a floor."""

    def __init__(self, optimum: Optimum, qoi: QoI, stiffness: float) -> None:
        self.layout, self._cost, self._qoi = optimum.layout, optimum.cost, qoi
        self._least, self._stiffness = optimum.cost.value(optimum.point), stiffness
        self._latest: tuple[Array, LinearisedQoI] | None = None
        self.target = 0.0

    def qoi(self, point: Array) -> LinearisedQoI:
        if self._latest is None or self._latest[0] is not point:
            self._latest = point, linearise(self._qoi, self._cost, point)
        return self._latest[1]

    def rise(self, point: Array) -> float:
        return self._cost.value(point) - self._least

    def value(self, point: Array) -> float:
        if not np.isfinite(rise := self.rise(point)):
            return np.inf
        return rise + self._stiffness / 2 * (self.qoi(point).value - self.target) ** 2

    def gradient(self, point: Array) -> Array:
        linear = self.qoi(point)
        pull = self._stiffness * (linear.value - self.target)
        return self._cost.gradient(point) + pull * linear.gradient

    def hessian(self, point: Array, direction: Array) -> Array:
        slope = self.qoi(point).gradient
        spring = self._stiffness * self.layout.dot(slope, direction) * slope
        return self._cost.hessian(point, direction) + spring


class _Profile:
    """``height`` is the rise of the cost at the ends, and ``reach`` the Gaussian half-width."""

    def __init__(self, optimum: Optimum, qoi: QoI, height: float) -> None:
        impact = optimum.answer(optimum.linearise(qoi), Request()).impact
        self._optimum, self._height, self.centre = optimum, height, impact.qoi_value
        self._influence, self._variance = weights_of(impact).influence, impact.posterior_variance
        if not self._variance > 0:
            raise InputError("The QoI does not move with the free controls, so it has no profile.")
        self.reach, self._learnt = np.sqrt(2 * height * self._variance), optimum.solver.learnt()
        self._cost = _Tethered(optimum, qoi, STIFFNESS / self._variance)

    def _inverse(self, dual: Array) -> Array:
        along = self._optimum.layout.dot(self._influence, dual) / self._variance
        return self._learnt(dual) - STIFFNESS / (1 + STIFFNESS) * along * self._influence

    def _visit(self, pull: float, start: Array) -> Array:
        self._cost.target = self.centre + pull * self.reach * (1 + 1 / STIFFNESS)
        minimum = minimise(
            self._cost,
            start,
            method="l-bfgs",
            measure=self._inverse,
            preconditioner=None,
            bounds=self._optimum.bounds,
            rtol=1e-4,
            max_iterations=500,
            report=lambda *_: None,
        )
        if minimum.failure and minimum.history[-1][1] ** 2 > 1e-4 * self._height:
            raise NumericalError(f"The profile could not be followed: {minimum.failure}.")
        if self._cost.rise(minimum.point) < -0.01 * self._height:
            raise NumericalError(
                "The profile found a lower cost than the optimum's. Optimise again."
            )
        return minimum.point

    def end(self, sign: float) -> float:
        # By the pull, which is 1 at the end of a Gaussian: the point, its QoI, and how far it is.
        seen = {0.0: (self._optimum.point, self.centre, -1.0)}

        def beyond(pull: float) -> float:
            if pull not in seen:
                point = self._visit(sign * pull, seen[min(seen, key=lambda p: abs(p - pull))][0])
                gap = np.sqrt(max(self._cost.rise(point), 0.0) / self._height) - 1
                seen[pull] = point, self._cost.qoi(point).value, 0.0 if abs(gap) < 2e-4 else gap
            return seen[pull][2]

        inner, outer = 0.0, 1.0
        for _ in range(MOST_WIDENINGS):
            if beyond(outer) >= 0:
                beyond(root := brentq(beyond, inner, outer, rtol=1e-5))
                return seen[root][1]
            if abs(seen[outer][1] - seen[inner][1]) < 1e-4 * self.reach:  # The QoI has a limit.
                return seen[outer][1]
            inner, outer = outer, outer * min(4.0, 1.2 / max(1 + seen[outer][2], 0.01))
        return sign * np.inf


def profile_interval(optimum: Optimum, qoi: QoI, level: float, scale: float) -> tuple[float, float]:
    require_probability(level, "The level")
    if not 0 < scale < np.inf:
        raise InputError(f"The scale must be a positive number, not {scale}.")
    profile = _Profile(optimum, qoi, NormalDist().inv_cdf((1 + level) / 2) ** 2 / (2 * scale))
    ends = float(profile.end(-1.0)), float(profile.end(1.0))
    plain = profile.centre - profile.reach, profile.centre + profile.reach
    if np.abs(np.subtract(ends, plain)).max() > NOTABLE * profile.reach:
        hint = " Is the cost minus the log of the posterior? If not, pass scale."
        warnings.warn(
            f"The posterior of this QoI is not Gaussian. Its profile interval is {ends[0]:.6g} to "
            f"{ends[1]:.6g}, where a standard deviation gives {plain[0]:.6g} to {plain[1]:.6g}."
            + hint
            * (optimum.prior is None and scale == 1),
            TrustWarning,
            stacklevel=4,
        )
    return ends
