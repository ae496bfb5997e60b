"""The Hessian equation ∇²j ζ = ∇E, by preconditioned conjugate gradients."""

from dataclasses import dataclass

import numpy as np

from ..exceptions import NumericalError
from ..fields.arrays import Array, Layout, Rows
from ..fields.checks import require_finite
from ..progress import Report
from .covariance_operator import CovarianceOperator
from .lanczos import Operator
from .laplace import Laplace

BYTES_OF_DIRECTIONS = 1e9


class IndefiniteHessian(NumericalError):
    """CG met a direction in which the cost does not curve upward."""

    def __init__(self, curvature: float) -> None:
        super().__init__(
            f"The Hessian is not positive definite: one direction has curvature {curvature:.3g}. "
            "This point is no strict minimum of the cost. Optimise further, give analyse the "
            "optimiser's bounds, or add a prior or regularisation that covers every control."
        )


@dataclass(frozen=True)
class Stop:
    """When CG has converged, and when it gives up.

    It has converged at a relative residual of ``rtol``. With a ``ceiling`` C ⪰ ∇²j⁻¹, the error's
    energy is at most r·C r, so it has also converged once that shows a relative error below
    ``accuracy``.
    """

    rtol: float
    max_iterations: int = 1000
    ceiling: Operator | None = None
    accuracy: float = 0.0


@dataclass(frozen=True)
class Solution:
    values: Array
    iterations: int
    residual: float
    converged: bool = True


class ConjugateGradients:
    """Solves with one Hessian for any number of right-hand sides.

    A Hessian action costs far more than any arithmetic here. So every search direction is kept, up
    to a limit: new ones are made conjugate to all, and later solves start from their span.
    ``free`` is 1 for the unknowns that are solved for, and 0 for those that stay zero.
    """

    def __init__(
        self, hessian: Operator, layout: Layout, preconditioner: Operator, free: Array | None = None
    ) -> None:
        self.unrestricted_hessian, self.unrestricted_preconditioner = hessian, preconditioner
        self.layout, self._preconditioner, self._free = layout, preconditioner, free
        self._dimension = layout.dimension if free is None else round(layout.sum(free))
        # Scaled so that direction · image = 1.
        self.directions, self.images = Rows(layout.size), Rows(layout.size)
        self._capacity = max(2, int(BYTES_OF_DIRECTIONS / (16 * layout.dimension)))

    def _restricted(self, values: Array) -> Array:
        return values if self._free is None else self._free * values

    def hessian(self, direction: Array) -> Array:
        return self._restricted(self.unrestricted_hessian(self._restricted(direction)))

    def preconditioner(self, dual: Array) -> Array:
        return self._restricted(self._preconditioner(self._restricted(dual)))

    def norm(self, residual: Array) -> float:
        return self._preconditioned(residual)[1]

    def _preconditioned(self, residual: Array) -> tuple[Array, float]:
        result = self.preconditioner(residual)
        square = self.layout.dot(residual, result)
        if not square >= 0:
            raise NumericalError("The preconditioner is not positive definite.")
        return result, float(np.sqrt(square))

    def learnt(self) -> Operator:
        """The preconditioner, made exact on the directions so far by a BFGS update."""
        directions, images = self.directions.array.copy(), self.images.array.copy()
        base = CovarianceOperator("preconditioner", self.unrestricted_preconditioner)
        return Laplace(self.layout, base, directions, images, np.zeros(len(images))).solve

    def project(self, rhs: Array) -> tuple[Array, Array]:
        """The best solution in the span of the directions so far, and its residual."""
        steps, combine = self.layout.dot(self.directions.array, rhs), self.layout.combine
        return combine(steps, self.directions.array), rhs - combine(steps, self.images.array)

    def add_direction(self, direction: Array) -> None:
        for _ in range(2):
            overlaps = self.layout.dot(self.images.array, direction)
            direction = direction - self.layout.combine(overlaps, self.directions.array)
        # Stock blocks solve to absolute tolerances, which a tiny direction would slip under.
        direction /= np.sqrt(self.layout.dot(direction, direction) / self.layout.dimension)
        image = self.hessian(direction)
        require_finite(image, self.layout.comm, "a Hessian action")
        curvature = self.layout.dot(direction, image)
        if curvature <= 1e-14 * self.layout.dot(np.abs(direction), np.abs(image)):
            raise IndefiniteHessian(curvature)
        if len(self.directions) == self._capacity:
            self.directions.pop()
            self.images.pop()
        self.directions.append(direction / np.sqrt(curvature))
        self.images.append(image / np.sqrt(curvature))

    def _is_accurate(self, solution: Array, rhs: Array, residual: Array, stop: Stop) -> bool:
        if stop.ceiling is None:
            return False
        dot = self.layout.dot
        return dot(residual, stop.ceiling(residual)) <= stop.accuracy**2 * dot(solution, rhs)

    def iterate(self, rhs: Array, stop: Stop, report: Report | None = None) -> Solution:
        """The best solution within the limit, converged or not."""
        solution, residual = np.zeros_like(rhs), self._restricted(rhs)
        if not (initial := self.norm(rhs)):
            return Solution(solution, 0, 0.0)
        iterations = 0
        while True:
            update, residual = self.project(residual)
            solution = solution + update
            direction, norm = self._preconditioned(residual)
            relative = norm / initial
            if report:
                status = f"{iterations} iterations, residual {relative:.1e}"
                report(fraction_converged(relative, stop.rtol), status)
            converged = relative <= stop.rtol or (
                relative <= stop.accuracy and self._is_accurate(solution, rhs, residual, stop)
            )
            exhausted = len(self.directions) >= self._dimension
            if converged or iterations == stop.max_iterations or exhausted:
                return Solution(solution, iterations, relative, converged)
            self.add_direction(direction)
            iterations += 1

    def solve(self, rhs: Array, stop: Stop, report: Report | None = None) -> Solution:
        solution = self.iterate(rhs, stop, report)
        if not solution.converged and len(self.directions) >= self._dimension:
            raise NumericalError(
                f"The Hessian is singular to round-off: with all of its directions, the residual "
                f"is still {solution.residual:.2e}, and rtol is {stop.rtol:.0e}. The data cannot "
                "tell some of the controls apart. Give those a prior, or leave one out."
            )
        if not solution.converged:
            raise NumericalError(
                f"The Hessian equation did not converge: after {solution.iterations} iterations "
                f"the residual is {solution.residual:.2e}, and rtol is {stop.rtol:.0e}. Raise "
                "max_iterations or rtol, or pass the prior covariance as the preconditioner."
            )
        return solution


def fraction_converged(relative: float, rtol: float) -> float:
    return float(np.clip(np.log(max(relative, 1e-300)) / np.log(min(rtol, 0.5)), 0, 1))
