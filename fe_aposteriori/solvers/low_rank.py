"""The few directions in which data change a prior, found by Lanczos.

All sizes here are eigenvalues of A = B Gᵀ R⁻¹ G or norms in B, which have no units.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from ..progress import Report
from .lanczos import Lanczos, Operator

# Lanczos steps that show the largest eigenvalue outside a subspace.
PROBE_STEPS = 6
# The residual at which a Ritz value counts as found, as a share of it.
SETTLED = 0.01


@dataclass(frozen=True)
class Subspace:
    """Directions V, orthonormal in the inner product of B⁻¹, in rows.

    Attributes
    ----------
    duals, observed
        B⁻¹ V, and G V: what the observations see of each direction.
    left_out
        The largest eigenvalue of B Gᵀ R⁻¹ G outside it, as a new Lanczos sequence finds it there.
    """

    directions: Array
    duals: Array
    observed: Array
    left_out: float

    def turned(self, turn: Array, layout: Layout) -> "Subspace":
        """With a combination of the directions for each row of ``turn``."""
        directions, duals = layout.combine(turn, self.directions), layout.combine(turn, self.duals)
        return Subspace(directions, duals, turn @ self.observed, self.left_out)


def _ritz_pair(diagonal: list[float], beside: list[float], number: int) -> tuple[float, float]:
    """The size of one eigenvalue of a tridiagonal matrix, and of its vector's last entry."""
    (value,), vector = scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(number, number)
    )
    return float(abs(value)), float(abs(vector[-1, 0]))


def informed_subspace(
    layout: Layout,
    prior: Operator,
    observe: Operator,
    pull_back: Operator,
    restart: Callable[[], Array],
    rank: int,
    tolerance: float,
    report: Report,
    first: Sequence[Array] = (),
    *,
    less_prior: bool = False,
) -> Subspace:
    """A sum of Krylov spaces of B Gᵀ R⁻¹ G that holds its eigenvalues above the tolerance.

    ``observe`` is G, ``pull_back`` is Gᵀ R⁻¹, and ``restart`` gives a new random dual. One Krylov
    sequence holds only one copy of a repeated eigenvalue, so only a new one can show that nothing
    is left. The subspace holds B times each of ``first``, and may then exceed the rank a little.
    With ``less_prior`` the two make up the whole Hessian, from which B⁻¹ is to be taken.
    """
    if rank < 1 or not tolerance > 0:
        raise InputError("The rank and the tolerance must be positive.")
    rank = min(rank, layout.dimension)
    shift = float(less_prior)
    observed: list[Array] = []

    def operator(direction: Array) -> Array:
        observed.append(observe(direction))
        return pull_back(observed[-1])

    lanczos = Lanczos(operator, prior, layout.size, layout.dot, layout.combine)

    def extend(start: Array, steps: int, until_found: float = np.inf) -> float:
        """Add a sequence, and return the largest eigenvalue that was outside before it.

        It ends after ``steps``, when it has fallen below the tolerance, or when it has found an
        eigenvalue above ``until_found``.
        """
        lanczos.start(start)
        diagonal: list[float] = []
        beside: list[float] = []
        largest = 0.0
        while lanczos.norm and len(diagonal) < steps:
            diagonal.append(lanczos.step() - shift)
            ends = (0, len(beside)) if less_prior else (len(beside),)
            value, last = max(_ritz_pair(diagonal, beside, end) for end in ends)
            beside.append(lanczos.norm)
            residual = lanczos.norm * last
            largest, size = value + residual, abs(diagonal[-1]) + lanczos.norm
            reached = min(len(lanczos), rank)
            report(reached / rank, f"rank {reached}, eigenvalues down to {size:.2g}")
            if largest < tolerance:
                # A few steps bring out one large eigenvalue among many small ones.
                if len(diagonal) >= PROBE_STEPS:
                    break
            elif lanczos.norm < tolerance / 10 or size < tolerance:
                break
            if value > until_found and residual < SETTLED * value:
                break
        return largest

    def leading(count: int, left_out: float) -> Subspace:
        directions, duals = lanczos.directions.array[:count], lanczos.duals.array[:count]
        left_out = 0.0 if count == layout.dimension else left_out
        return Subspace(directions, duals, np.array(observed[:count]), left_out)

    for dual in first:
        extend(dual, rank)
    while len(lanczos) < rank:
        room = rank - len(lanczos)
        left_out = extend(restart(), room)
        if left_out < tolerance and (len(lanczos) < rank or room >= PROBE_STEPS):
            return leading(len(lanczos), left_out)

    # The rank is used up. Spend a little more on eigenvalues that are larger than some we have.
    limit = rank + min(3 * rank, 40) + rank // 8
    while len(lanczos) < limit:
        count = len(lanczos)
        sizes = np.sort(np.abs(lanczos.ritz_pairs()[0] - shift))
        least = max(sizes[-rank], tolerance)
        left_out = extend(restart(), PROBE_STEPS, until_found=least)
        if left_out <= least:
            if count == rank:
                return leading(rank, left_out)
            break
    if not first:
        values, vectors = lanczos.ritz_pairs()
        best = np.argsort(np.abs(values - shift), kind="stable")[-rank:]
        lanczos.keep(values[best], vectors[best])
        observed[:] = vectors[best] @ np.array(observed)
    count = len(lanczos)
    return leading(count, extend(restart(), PROBE_STEPS))
