"""Tells whether a posterior is that of a given analysis, by what B, R and G do to a few vectors."""

import numpy as np

from ..estimator.problem import Problem
from ..exceptions import InputError, NumericalError
from ..fields.arrays import Array, parts_agree

PROBES, SAME = 2, 1e-6


class Origin:
    """What a posterior was made from. It is measured at once, since a model's fields can change.

    ``observed`` is G V for the eigenvectors V, and S = R + G B Gᵀ is the innovations' covariance.
    """

    def __init__(
        self, found: Problem, observed: Array, eigenvalues: Array, tolerance: float
    ) -> None:
        self._found, self._tolerance = found, tolerance
        self._observed, self._eigenvalues = observed, eigenvalues
        terms, rng = found.terms, np.random.default_rng(1)
        self._weigh, layout = terms.noise.solve, terms.layout
        self._errors = np.array([terms.noise.sample(rng) for _ in range(PROBES)])
        self._weighted = np.array([self._weigh(each) for each in self._errors])
        # S⁻¹ times a draw from N(0, S) stirs all directions alike, in any units.
        innovations = self._errors[0] + rng.standard_normal(len(observed)) @ observed
        self._weights = self._weigh(self._split(innovations)[0])
        self._signal = self._signal_of(found, found.optimum.point)
        self._dual = layout.combine(np.ones(1), rng.standard_normal((1, layout.size)))
        self._spread = terms.prior.action(self._dual)

    def _signal_of(self, found: Problem, point: Array) -> Array:
        """G B Gᵀ times the weights."""
        dual = found.observe_transposed(point, self._weights)
        return found.observe(point, found.terms.prior.action(dual))

    def _split(self, values: Array) -> tuple[Array, Array]:
        """The residuals and the coordinates of the analysis of these innovations."""
        inside = self._observed @ self._weigh(values) / (1 + self._eigenvalues)
        return values - inside @ self._observed, inside

    def _norm(self, values: Array) -> float:
        """In S⁻¹."""
        residuals, inside = self._split(values)
        return float(np.sqrt(residuals @ self._weigh(residuals) + inside @ inside))

    def _change(self, found: Problem, point: Array) -> float:
        gap = self._norm(self._signal_of(found, point) - self._signal)
        return gap and gap / max(self._norm(self._signal), gap)

    def _difference(self, found: Problem) -> str | None:
        ours, theirs = self._found.terms, found.terms
        same = lambda names: ours.table.filter(names).equals(theirs.table.filter(names))
        if ours.layout.spaces != theirs.layout.spaces:
            return "its control in another function space"
        if not same(["time", "sensor"]):
            return "other sensors or times"
        gaps = np.array([theirs.noise.solve(each) for each in self._errors]) - self._weighted
        if np.any(np.abs(gaps) > SAME * np.abs(self._weighted).max(axis=0)):
            return "another noise (the observations' std or covariance)"
        if not parts_agree(ours.layout, self._spread, theirs.prior.action(self._dual), SAME):
            return "another prior covariance"
        if (change := self._change(found, found.optimum.point)) <= SAME:
            return None
        if not same(["variable", "x", "y", "z", "latitude", "longitude"]):
            return "its sensors at other positions, or measuring other variables"
        try:
            same_model = self._change(found, self._found.optimum.point) <= SAME
        except NumericalError:
            same_model = False
        if not same_model:
            return "another model or observation operator"
        if change <= self._tolerance:
            return None
        return (
            f"another linearisation point: the problem is nonlinear, and the covariance of its "
            f"predictions differs by {change:.2g}, where the tolerance is {self._tolerance:.2g}"
        )

    def require(self, found: Problem) -> None:
        if found is not self._found and (difference := self._difference(found)):
            raise InputError(
                f"That Posterior belongs to a problem with {difference}. Make one from this "
                "analysis; the other still serves as a preconditioner."
            )
