"""The few directions in which data change a prior, found by Lanczos.

All sizes here are eigenvalues of A = B Gᵀ R⁻¹ G or norms in B, which have no units.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..fields.arrays import Array, Layout, Rows
from ..progress import Report
from .covariance_kinds import Operator

# Lanczos steps that show the largest eigenvalue outside a subspace.
PROBE_STEPS = 6
# What orthogonalising leaves of a vector that was already in the subspace.
ROUND_OFF = 1e-12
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


def _ritz_pair(diagonal: list[float], beside: list[float], number: int) -> tuple[float, float]:
    """The size of one eigenvalue of a tridiagonal matrix, and of its vector's last entry."""
    (value,), vector = scipy.linalg.eigh_tridiagonal(
        diagonal, beside, select="i", select_range=(number, number)
    )
    return float(abs(value)), float(abs(vector[-1, 0]))


class _Basis:
    """Orthonormal directions that grow by Lanczos sequences, each orthogonal to those before."""

    def __init__(
        self,
        layout: Layout,
        prior: Operator,
        observe: Operator,
        pull_back: Operator,
        tolerance: float,
        on_step: Callable[[int, float], None],
        less_prior: bool,
    ) -> None:
        self._less_prior = less_prior
        self._layout, self._tolerance, self._on_step = layout, tolerance, on_step
        self._prior, self._observe, self._pull_back = prior, observe, pull_back
        self._directions, self._duals = Rows(layout.size), Rows(layout.size)
        self._observed: list[Array] = []
        self._lower: list[Array] = []  # The rows of Vᵀ Gᵀ R⁻¹ G V, up to the diagonal.

    def __len__(self) -> int:
        return len(self._directions)

    def _orthogonalised(self, dual: Array) -> tuple[Array, Array, float, Array]:
        """The direction, dual and norm of what is new in a dual, and the rest's coordinates."""
        dot, inside = self._layout.dot, np.zeros(len(self))
        for _ in range(2):
            overlaps = dot(self._directions.array, dual)
            dual = dual - self._layout.combine(overlaps, self._duals.array)
            inside += overlaps
        direction = self._prior(dual)
        norm = float(np.sqrt(max(dot(direction, dual), 0.0)))
        is_new = norm > ROUND_OFF * np.linalg.norm(inside) and len(self) < self._layout.dimension
        return direction, dual, norm if is_new else 0.0, inside

    def extend(self, start: Array, steps: int, *, until_found: float = np.inf) -> float:
        """Add a sequence, and return the largest eigenvalue that was outside before it.

        It ends after ``steps``, when it has fallen below the tolerance, or when it has found an
        eigenvalue above ``until_found``.
        """
        direction, dual, norm, _ = self._orthogonalised(start)
        diagonal: list[float] = []
        beside: list[float] = []
        largest = 0.0
        while norm and len(diagonal) < steps:
            self._directions.append(direction / norm)
            self._duals.append(dual / norm)
            self._observed.append(self._observe(self._directions.array[-1]))
            direction, dual, norm, row = self._orthogonalised(self._pull_back(self._observed[-1]))
            row[-1] -= self._less_prior
            self._lower.append(row)
            diagonal.append(row[-1])
            ends = (0, len(beside)) if self._less_prior else (len(beside),)
            value, last = max(_ritz_pair(diagonal, beside, end) for end in ends)
            beside.append(norm)
            residual = norm * last
            largest, size = value + residual, abs(row[-1]) + norm
            self._on_step(len(self), size)
            if largest < self._tolerance:
                # A few steps bring out one large eigenvalue among many small ones.
                if len(diagonal) >= PROBE_STEPS:
                    break
            elif norm < self._tolerance / 10 or size < self._tolerance:
                break
            if value > until_found and residual < SETTLED * value:
                break
        return largest

    def _projected(self) -> Array:
        return np.array([np.pad(row, (0, len(self) - len(row))) for row in self._lower])

    def eigenvalue(self, number: int) -> float:
        """The Ritz value that is this far down, where 1 is the largest."""
        return float(np.sort(np.abs(np.linalg.eigvalsh(self._projected())))[-number])

    def keep_best(self, count: int) -> None:
        values, vectors = np.linalg.eigh(self._projected())
        best = np.argsort(np.abs(values), kind="stable")[-count:]
        turn = vectors.T[best]
        for rows in (self._directions, self._duals):
            rows.array[:count] = self._layout.combine(turn, rows.array)
            while len(rows) > count:
                rows.pop()
        self._observed = list(turn @ np.array(self._observed))
        self._lower = [np.append(np.zeros(i), value) for i, value in enumerate(values[best])]

    def first(self, count: int, left_out: float) -> Subspace:
        directions, duals = self._directions.array[:count], self._duals.array[:count]
        left_out = 0.0 if count == self._layout.dimension else left_out
        return Subspace(directions, duals, np.array(self._observed[:count]), left_out)


def informed_subspace(
    layout: Layout,
    prior: Operator,
    observe: Operator,
    pull_back: Operator,
    restart: Callable[[], Array],
    rank: int,
    tolerance: float,
    report: Report,
    first: Array | None = None,
    *,
    less_prior: bool = False,
) -> Subspace:
    """A sum of Krylov spaces of B Gᵀ R⁻¹ G that holds its eigenvalues above the tolerance.

    ``observe`` is G, ``pull_back`` is Gᵀ R⁻¹, and ``restart`` gives a new random dual. One Krylov
    sequence holds only one copy of a repeated eigenvalue, so only a new one can show that nothing
    is left. The subspace holds B times the dual ``first``, and may then exceed the rank a little.
    With ``less_prior`` the two make up the whole Hessian, from which B⁻¹ is to be taken.
    """
    rank = min(rank, layout.dimension)

    def on_step(count: int, size: float) -> None:
        report(min(count / rank, 1.0), f"rank {min(count, rank)}, eigenvalues down to {size:.2g}")

    basis = _Basis(layout, prior, observe, pull_back, tolerance, on_step, less_prior)
    if first is not None:
        basis.extend(first, rank)
    while (room := rank - len(basis)) > 0:
        left_out = basis.extend(restart(), room)
        if left_out < tolerance and (len(basis) < rank or room >= PROBE_STEPS):
            return basis.first(len(basis), left_out)

    # The rank is used up. Spend a little more on eigenvalues that are larger than some we have.
    limit = rank + min(3 * rank, 40) + rank // 8
    while (count := len(basis)) < limit:
        least = max(basis.eigenvalue(rank), tolerance)
        left_out = basis.extend(restart(), PROBE_STEPS, until_found=least)
        if left_out <= least:
            if count == rank:
                return basis.first(rank, left_out)
            break
    if first is None:
        basis.keep_best(rank)
    count = len(basis)
    return basis.first(count, basis.extend(restart(), PROBE_STEPS))
