"""The few directions in which data change a prior, found by Lanczos."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fields.arrays import Array, Layout, Rows
from ..progress import Report
from .covariance_kinds import Operator

QUIET_RESTARTS = 3


@dataclass(frozen=True)
class Subspace:
    """Directions V, orthonormal in the inner product of B⁻¹, in rows.

    Attributes
    ----------
    duals, observed
        B⁻¹ V, and G V: what the observations see of each direction.
    left_out
        About the largest eigenvalue of B Gᵀ R⁻¹ G that lies outside it.
    """

    directions: Array
    duals: Array
    observed: Array
    left_out: float


def informed_subspace(
    layout: Layout,
    prior: Operator,
    observe: Operator,
    pull_back: Operator,
    restart: Callable[[], Array],
    rank: int,
    tolerance: float,
    report: Report,
) -> Subspace:
    """A Krylov space of B Gᵀ R⁻¹ G that holds its eigenvalues above the tolerance.

    ``observe`` is G, ``pull_back`` is Gᵀ R⁻¹, and ``restart`` gives a new random dual. Restarts
    find the repeated eigenvalues of a symmetric problem, which one Krylov sequence cannot.
    """
    directions, duals = Rows(layout.size), Rows(layout.size)
    observed: list[Array] = []

    def orthogonalise(dual: Array) -> tuple[Array, Array, float]:
        for _ in range(2):
            dual = dual - layout.combine(layout.dot(directions.array, dual), duals.array)
        direction = prior(dual)
        return direction, dual, float(np.sqrt(max(layout.dot(direction, dual), 0.0)))

    quiet, left_out = 0, np.inf
    direction, dual, norm = orthogonalise(restart())
    first_norm = norm
    while len(directions) < min(rank, layout.dimension) and quiet < QUIET_RESTARTS:
        if norm <= 1e-10 * first_norm:
            left_out = 0.0
            break
        directions.append(direction / norm)
        duals.append(dual / norm)
        observed.append(observe(directions.array[-1]))
        image = pull_back(observed[-1])
        direction, dual, norm = orthogonalise(image)
        left_out = layout.dot(directions.array[-1], image) + norm
        quiet = quiet + 1 if left_out < tolerance else 0
        if norm < tolerance / 10 or quiet:
            direction, dual, norm = orthogonalise(restart())
        status = f"rank {len(directions)}, eigenvalues down to {left_out:.2g}"
        report(len(directions) / min(rank, layout.dimension), status)
    if len(directions) == layout.dimension:
        left_out = 0.0
    return Subspace(directions.array, duals.array, np.array(observed), float(left_out))
