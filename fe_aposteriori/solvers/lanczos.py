"""The Lanczos iteration, on arrays and operators."""

from collections.abc import Callable

import numpy as np

from ..fields.arrays import Array, Rows

Operator = Callable[[Array], Array]
Product = Callable[[Array, Array], Array]
# What orthogonalising leaves of a vector that was already in the subspace.
ROUND_OFF = 1e-12


class Lanczos:
    """A basis V of Krylov spaces of B A, with Vᵀ B⁻¹ V = I, by full reorthogonalisation.

    A is the symmetric ``operator``, and B the positive definite ``metric``. B⁻¹ is never applied.
    This rank holds ``size`` entries of a vector. ``dot`` and ``combine`` are as in `Layout`.
    """

    def __init__(
        self, operator: Operator, metric: Operator, size: int, dot: Product, combine: Product
    ) -> None:
        self._operator, self._metric, self._dot, self._combine = operator, metric, dot, combine
        self._dimension = round(float(dot(np.ones(size), np.ones(size))))
        self.directions, self.duals = Rows(size), Rows(size)  # V and B⁻¹ V.
        self._lower: list[Array] = []  # The rows of Vᵀ A V, up to the diagonal.
        self.norm = 0.0  # Of the vector that the next step adds; 0 once a sequence has ended.

    def __len__(self) -> int:
        return len(self.directions)

    def start(self, dual: Array) -> Array:
        """Go on from the part of B × dual that is outside V. Returns the coordinates Vᵀ dual."""
        inside = np.zeros(len(self))
        for _ in range(2):
            overlaps = self._dot(self.directions.array, dual)
            dual = dual - self._combine(overlaps, self.duals.array)
            inside += overlaps
        self._direction, self._dual = self._metric(dual), dual
        norm = np.sqrt(max(float(self._dot(self._direction, dual)), 0.0))
        is_new = norm > ROUND_OFF * np.linalg.norm(inside) and len(self) < self._dimension
        self.norm = norm if is_new else 0.0
        return inside

    def step(self) -> float:
        """Add a direction v, for one action of A and one of B. Returns v·A v."""
        self.directions.append(self._direction / self.norm)
        self.duals.append(self._dual / self.norm)
        self._lower.append(self.start(self._operator(self.directions.array[-1])))
        return self._lower[-1][-1]

    def ritz_pairs(self) -> tuple[Array, Array]:
        """The eigenvalues of Vᵀ A V in rising order, and its eigenvectors in rows."""
        projected = np.zeros((len(self), len(self)))
        for i, row in enumerate(self._lower):
            projected[i, : i + 1] = row
        values, vectors = np.linalg.eigh(projected)
        return values, vectors.T

    def keep(self, values: Array, vectors: Array) -> None:
        """Shrink V to some of its Ritz pairs. A new sequence must then be started."""
        for rows in (self.directions, self.duals):
            rows.array[: len(values)] = self._combine(vectors, rows.array)
            while len(rows) > len(values):
                rows.pop()
        self._lower = [np.append(np.zeros(i), value) for i, value in enumerate(values)]
        self.norm = 0.0
