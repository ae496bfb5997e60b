"""Random model errors, correlated in space and in time."""

from collections.abc import Callable
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from ..covariance.covariance import (
    Covariances,
    operator_of,
    require_covariance,
    require_covariance_matrix,
)
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, function
from ..fields.checks import checked_values
from .estimate import summed_by_step
from .weighing import Weights

# Q for one step, or Q_kl as a function of (k, l, cofunction).
ModelCovariance: TypeAlias = Covariances | Callable[[int, int, fd.Cofunction], fd.Function | None]
# A time, a matrix with a row for each step, or a function of an array of lags.
Correlation: TypeAlias = ArrayLike | Callable[[Array], ArrayLike]
# The trapezoidal rule in log s, for √C. Its errors are about exp(−range) and exp(−π² / step).
LOG_RANGE, LOG_STEP = 30.0, 0.35


class _ExponentialCorrelation:
    """C_kl = exp(−|t_k − t_l| / τ), in time and memory that are linear in the number of steps.

    It is that of an AR(1) process, so C = D⁻¹ S D⁻ᵀ. With the decay ρ_k from step k − 1 to k, the
    bidiagonal D has ones with −ρ_k below them, and S = diag(1 − ρ_k²).
    """

    def __init__(self, time_scale: float, times: Array) -> None:
        if not time_scale > 0:
            raise InputError(f"A correlation time must be positive, not {time_scale}.")
        lags = np.append(np.inf, np.diff(times) / time_scale)
        self._decay, self._innovation = np.exp(-lags), -np.expm1(-2 * lags)

    def _forward(self, rows: Array) -> Array:
        """D⁻¹ S times the rows."""
        result = self._innovation[:, None] * rows
        for k in range(1, len(result)):
            result[k] += self._decay[k] * result[k - 1]
        return result

    def apply(self, rows: Array) -> Array:
        backward = rows.copy()
        for k in range(len(rows) - 1, 0, -1):
            backward[k - 1] += self._decay[k] * backward[k]
        return self._forward(backward)

    def root_times(self, rows: Array) -> Array:
        """The symmetric root, √C = (2/π) ∫ (C⁻¹ + s²)⁻¹ ds over s > 0, times the rows.

        The integrand is D⁻¹ S (D Dᵀ + s² S)⁻¹ D, a tridiagonal solve. The root D⁻¹ √S is cheaper,
        but would give a seed other draws than the same correlation as a matrix does.
        """
        if len(rows) == 1:
            return rows
        differences = rows.copy()
        differences[1:] -= self._decay[1:, None] * rows[:-1]
        integral = np.zeros_like(rows)
        for s in np.exp(np.arange(-LOG_RANGE, LOG_RANGE, LOG_STEP)):
            bands = [-self._decay, 1 + self._decay**2 + s**2 * self._innovation]
            integral += s * scipy.linalg.solveh_banded(bands, differences)
        return 2 / np.pi * LOG_STEP * self._forward(integral)


class _DenseCorrelation:
    """Any other correlation, as a matrix with a row for each step."""

    def __init__(self, correlation: Correlation, times: Array, layout: Layout) -> None:
        self._matrix, self._layout = _correlation_matrix(correlation, times), layout

    def apply(self, rows: Array) -> Array:
        return self._layout.combine(self._matrix, rows)

    def root_times(self, rows: Array) -> Array:
        values, vectors = np.linalg.eigh(self._matrix)
        return self._layout.combine((vectors * np.sqrt(values.clip(0))) @ vectors.T, rows)


def _correlation_matrix(correlation: Correlation, times: Array) -> Array:
    lags = np.abs(times[:, None] - times)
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
            self._time: _ExponentialCorrelation | _DenseCorrelation | None = None
            if isinstance(correlation, Real):
                self._time = _ExponentialCorrelation(float(correlation), times)
            elif correlation is not None:
                self._time = _DenseCorrelation(correlation, times, layout)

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
            return images if self._time is None else self._time.apply(images)
        (space,) = self.layout.spaces
        result = np.zeros_like(duals)
        with stop_annotating():
            for l, row in enumerate(duals):
                dual = function(space.dual(), row)
                for k in range(self.steps):
                    if (field := self._blocks(k, l, dual)) is not None:
                        result[k] += checked_values(field, space, f"Q({k}, {l}, v)")
        return result

    def by_step(self, left: Weights, right: Weights, image: Array | None = None) -> Array:
        """Each step's share of the covariance of two QoIs. ``image`` is Q times the right one's."""
        if self._is_independent and image is None:
            shares = np.zeros(self.steps)
            for k in left.in_turn(self.steps):
                duals = (each.states[k + 1].second_adjoint for each in (left, right))
                shares[k] = self.layout.dot(next(duals), self._space.action(next(duals)))
        else:
            image = self.apply(right.model_weights) if image is None else image
            products = left.model_weights * image
            shares = self.layout.dot(np.ones(self.layout.size), products.T)
        return summed_by_step(left.members, shares)

    def sample(self, rng: np.random.Generator) -> Array:
        if self._blocks is not None:
            raise InputError("Samples need a Covariance and a correlation, not a function Q.")
        draws = np.array([self._space.sample(rng) for _ in range(self.steps)])
        return draws if self._time is None else self._time.root_times(draws)
