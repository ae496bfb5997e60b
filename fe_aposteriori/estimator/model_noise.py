"""Random model errors, correlated in space and in time."""

from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from ..exceptions import InputError
from ..fields.arrays import Array, Layout, function
from ..fields.checks import checked_values
from .covariance import Covariances, operator_of, require_covariance, require_covariance_matrix
from .estimate import summed_by_step
from .weighing import Weights

# Q for one step, or Q_kl as a function of (k, l, cofunction).
ModelCovariance: TypeAlias = Covariances | Callable[[int, int, fd.Cofunction], fd.Function | None]
# A time, a matrix with a row for each step, or a function of an array of lags.
Correlation: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]


def _correlation_matrix(correlation: Correlation, times: Array) -> Array:
    lags = np.abs(times[:, None] - times)
    if isinstance(correlation, Real):
        if not float(correlation) > 0:
            raise InputError(f"A correlation time must be positive, not {correlation}.")
        return np.exp(-lags / float(correlation))
    matrix = np.asarray(correlation(lags) if callable(correlation) else correlation, dtype=float)
    if matrix.shape != lags.shape:
        raise InputError(
            f"The correlation in time must be {len(times)} × {len(times)}, one row for each step, "
            f"not of shape {matrix.shape}."
        )
    require_covariance_matrix(matrix, "The correlation in time")
    return matrix


class ModelNoise:
    """The covariance Q_kl of the errors of steps k and l, on arrays with a row for each step."""

    def __init__(
        self,
        covariance: ModelCovariance,
        correlation: Correlation | None,
        layout: Layout,
        times: Array,
    ) -> None:
        self.layout, self.steps = layout, len(times)
        self._blocks: Callable[..., fd.Function | None] | None = None
        self._is_independent = correlation is None and not callable(covariance)
        if callable(covariance):
            if correlation is not None:
                raise InputError("A function Q(k, l, v) has its own correlation in time.")
            self._blocks = covariance
            self._check_blocks()
        else:
            self._space = operator_of(covariance, layout, "The model error's covariance")
            self._time = None if correlation is None else _correlation_matrix(correlation, times)

    def _check_blocks(self) -> None:
        rows = lambda flat: flat.reshape(self.steps, -1)
        require_covariance(
            lambda flat: self.apply(rows(flat)).ravel(),
            self.steps * self.layout.size,
            lambda left, right: self.layout.sum((rows(left) * rows(right)).sum(axis=0)),
            "The model error's covariance",
            directions=4,
        )

    def apply(self, duals: Array) -> Array:
        if self._blocks is None:
            images = np.array([self._space.action(each) for each in duals])
            return images if self._time is None else self.layout.combine(self._time, images)
        (space,) = self.layout.spaces
        result = np.zeros_like(duals)
        with stop_annotating():
            for l, row in enumerate(duals):
                dual = function(space.dual(), row)
                for k in range(self.steps):
                    if (field := self._blocks(k, l, dual)) is not None:
                        result[k] += checked_values(field, space, f"Q({k}, {l}, v)")
        return result

    def by_step(self, left: Weights, right: Weights) -> Array:
        """Each step's share of the covariance of two QoIs."""
        if self._is_independent:
            shares = np.zeros(self.steps)
            for k in left.in_turn(self.steps):
                duals = (each.states[k + 1].second_adjoint for each in (left, right))
                shares[k] = self.layout.dot(next(duals), self._space.action(next(duals)))
        else:
            products = left.model_weights * self.apply(right.model_weights)
            shares = self.layout.dot(np.ones(self.layout.size), products.T)
        return summed_by_step(left.members, shares)

    def sample(self, rng: np.random.Generator) -> Array:
        if self._blocks is not None:
            raise InputError("Samples need a Covariance and a correlation, not a function Q.")
        draws = np.array([self._space.sample(rng) for _ in range(self.steps)])
        if self._time is None:
            return draws
        values, vectors = np.linalg.eigh(self._time)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return self.layout.combine(root, draws)
