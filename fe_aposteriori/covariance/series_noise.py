"""Noise that has a memory in time and a bias, each within one channel."""

import numpy as np
import scipy.linalg

from ..fields.arrays import Array
from ..solvers.covariance_operator import CovarianceOperator

WITH_BIASES = "AR(1) with biases"


def has_memory(noise: CovarianceOperator) -> bool:
    """Whether it may correlate errors at different times."""
    return "full" in noise.kind or "AR(1)" in noise.kind


class SeriesNoise:
    """An AR(1) process, with correlation exp(−lag / memory), plus a constant for each channel.

    The arguments have an entry for each observation. ``biases`` are the constants' standard
    deviations, and lags count as at least ``least_lag``.
    """

    def __init__(
        self,
        stds: Array,
        channels: Array,
        times: Array,
        memory: Array,
        biases: Array | None = None,
        least_lag: float = 0.0,
    ) -> None:
        self._order = order = np.lexsort((times, channels))
        self._back, is_first = np.argsort(order), np.append(True, np.diff(channels[order]) != 0)
        self._starts, self._channel = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        lags = np.maximum(np.diff(times[order], prepend=0.0), least_lag)
        with np.errstate(divide="ignore", invalid="ignore"):
            self._decay = np.where(is_first, 0.0, np.nan_to_num(np.exp(-lags / memory[order])))
        # The process is stds × D⁻¹ (innovation × white noise); D has ones, and −decay below them.
        self._stds, self._innovation = stds[order], np.sqrt(1 - self._decay**2)
        self._biases = np.zeros(len(self._starts)) if biases is None else biases[order][is_first]

    def _whitened(self, rows: Array) -> Array:
        """Of values in the order of channel and time."""
        scaled = rows / self._stds
        scaled[..., 1:] -= self._decay[1:] * scaled[..., :-1]
        return scaled / self._innovation

    def _pulled_back(self, white: Array) -> Array:
        """The transpose of that."""
        scaled = white / self._innovation
        scaled[..., :-1] -= self._decay[1:] * scaled[..., 1:]
        return scaled / self._stds

    def _sums(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self._starts, axis=-1)

    def _bias_pattern(self) -> tuple[Array, Array]:
        """A whitened bias of one standard deviation, and each channel's 1 + its squared length."""
        pattern = self._whitened(self._biases[self._channel])
        return pattern, 1 + self._sums(pattern**2)

    def gram(self, rows: Array) -> tuple[Array, float]:
        """X R⁻¹ Xᵀ for the rows X, and log det R."""
        white, (pattern, weights) = self._whitened(rows[:, self._order]), self._bias_pattern()
        along = self._sums(white * pattern) / np.sqrt(weights)
        log_det = 2 * np.log(self._stds * self._innovation).sum() + np.log(weights).sum()
        return white @ white.T - along @ along.T, float(log_det)

    def solve(self, rows: Array) -> Array:
        white, (pattern, weights) = self._whitened(rows[..., self._order]), self._bias_pattern()
        white -= pattern * (self._sums(white * pattern) / weights)[..., self._channel]
        return self._pulled_back(white)[..., self._back]

    def precisions(self) -> Array:
        """The diagonal of R⁻¹."""
        pattern, weights = self._bias_pattern()
        own = self._innovation**-2 + np.append((self._decay / self._innovation)[1:] ** 2, 0.0)
        of_bias = self._pulled_back(pattern) ** 2 / weights[self._channel]
        return (own / self._stds**2 - of_bias)[self._back]

    def of_biases(self, weights: Array) -> Array:
        """The biases' covariance times a vector. For R⁻¹ × residuals, it is their estimate."""
        return (self._biases**2 * self._sums(weights[self._order]))[self._channel][self._back]

    def _coloured(self, white: Array) -> Array:
        bands = np.array([np.ones(len(white)), np.append(-self._decay[1:], 0)])
        series = scipy.linalg.solve_banded((1, 0), bands, self._innovation * white)
        return (self._stds * series)[self._back]

    def action(self, values: Array) -> Array:
        bands = np.array([-self._decay, np.ones(len(values))])
        white = scipy.linalg.solve_banded((0, 1), bands, self._stds * values[self._order])
        return self._coloured(self._innovation * white) + self.of_biases(values)

    def draw(self, rng: np.random.Generator) -> Array:
        series = self._coloured(rng.standard_normal(len(self._order)))
        if not self._biases.any():
            return series
        biases = self._biases * rng.standard_normal(len(self._biases))
        return series + biases[self._channel][self._back]

    def operator(self) -> CovarianceOperator:
        kind = WITH_BIASES if self._biases.any() else "AR(1)" if self._decay.any() else "diagonal"
        return CovarianceOperator(kind, self.action, self.solve, self.draw)
