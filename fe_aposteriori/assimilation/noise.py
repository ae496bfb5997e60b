"""The statistics of the random errors in an inverse problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..estimator.covariance import (
    operator_of,
    require_covariance,
    require_covariance_matrix,
    scales_of,
)
from ..estimator.covariance_kinds import CovarianceOperator
from ..estimator.model_noise import ModelNoise
from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from . import observation_noise
from .observations import per_name, per_observation

if TYPE_CHECKING:
    from .fourdvar import FourDVar


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise:
    """The true covariances of the errors, where they differ from those that the cost assumes.

    By default the data have covariance R, the background has B, and the model has no noise.
    ``data_std=0`` and ``background=0`` switch those sources off.

    Attributes
    ----------
    data_std
        Standard deviations, in any of the forms of `Errors.data`.
    data_correlation
        A time τ, in the same forms: each channel's errors have correlation exp(−lag/τ).
    data_covariance
        Instead of those two: a matrix between all observations (or between the channels at one
        time), or a function that applies it to an array with an entry for each observation.
    background
        A `Covariance` for each control.
    model
        The `Covariance` Q of the error that one step adds; or the full Q_kl, as a function
        ``(k, l, cofunction) -> Function`` that may return None for zero.
    model_correlation
        The correlation between the errors of two steps: a time τ for exp(−lag/τ), a function of
        an array of lags, or a matrix with a row for each step. By default there is none.
    """

    data_std: Any = None
    data_correlation: Any = None
    data_covariance: Any = None
    background: Any = None
    model: Any = None
    model_correlation: Any = None


class NoiseOperators:
    """A `Noise` made concrete for one problem. An absent source is None."""

    def __init__(self, problem: "FourDVar", noise: Noise) -> None:
        if not isinstance(noise, Noise):
            raise InputError(f"noise must be a Noise, not a {type(noise).__name__}.")
        self.data = _data_operator(problem, noise)
        self.background: CovarianceOperator | None = problem._prior
        if isinstance(noise.background, int | float) and noise.background == 0:
            self.background = None
        elif noise.background is not None:
            self.background = operator_of(noise.background, problem._layout, "Noise.background")
        self.model = None
        if noise.model is not None:
            layout, times = Layout([problem.model.space]), problem.model.times[1:]
            self.model = ModelNoise(noise.model, noise.model_correlation, layout, times)
        elif noise.model_correlation is not None:
            raise InputError("model_correlation needs the covariance of one step's error, model.")


def _of_each(problem: "FourDVar", given: Any, what: str, unnamed: float) -> Array:
    """A statistic of each observation. Unlike a bias, one number is no uniform field."""
    sets = problem.observations
    if isinstance(given, Mapping):
        if not np.isfinite(list(given.values())).all():
            raise InputError(f"{what} must be finite.")
        return per_name(problem._table, given, what, unnamed, as_field=False)
    if len(sets) > 1 and isinstance(given, list | tuple) and len(given) == len(sets):
        given = [per_observation(*pair, what, 0.0, as_field=False) for pair in zip(sets, given)]
    elif not isinstance(given, list | tuple) and not np.ndim(given):
        given = np.full(len(problem._table), given, dtype=float)
    return problem._per_observation(given, what)


def _data_operator(problem: "FourDVar", noise: Noise) -> CovarianceOperator:
    table = problem._table
    if noise.data_covariance is not None:
        if noise.data_std is not None or noise.data_correlation is not None:
            raise InputError("Give either data_covariance, or data_std and data_correlation.")
        return _from_covariance(problem, noise.data_covariance)
    if noise.data_std is None and noise.data_correlation is None:
        return problem._noise
    # A mapping that leaves some sensors out means the assumed values for them.
    assumed = table["std"].to_numpy() if "std" in table else np.full(len(table), np.nan)
    stds = assumed
    if noise.data_std is not None:
        stds = _of_each(problem, noise.data_std, "data_std", unnamed=np.nan)
        stds = np.where(np.isnan(stds), assumed, stds)
    if not np.all(stds >= 0):
        raise InputError("data_std must give every observation a standard deviation of 0 or more.")
    if noise.data_correlation is None:
        return observation_noise.independent(stds)
    memory = _of_each(problem, noise.data_correlation, "data_correlation", unnamed=0.0)
    if np.any(memory < 0):
        raise InputError("data_correlation is a time, and cannot be negative.")
    times = table.time.to_numpy()
    return observation_noise.correlated_in_time(stds, problem._channels, times, memory)


def _from_covariance(problem: "FourDVar", covariance: Any) -> CovarianceOperator:
    count = len(problem._table)
    if callable(covariance):
        require_covariance(covariance, count, np.dot, "data_covariance")
        return CovarianceOperator("custom", covariance)
    matrix = np.asarray(covariance, dtype=float)
    if matrix.shape == (count, count):
        require_covariance_matrix(matrix, "data_covariance")
        # Eigenvalues resolve only a narrow range of units. Within it, a seed keeps its draws.
        scales = scales_of(matrix)
        scales = scales if scales.max() > 1e4 * scales.min() else np.ones(count)
        draw = lambda rng: (
            scales
            * rng.multivariate_normal(
                np.zeros(count),
                matrix / np.outer(scales, scales),
                check_valid="ignore",
                method="eigh",
            )
        )
        return CovarianceOperator("full", lambda values: matrix @ values, draw=draw)
    if len(problem.observations) > 1 or problem.observations[0]._present is None:
        raise InputError(f"data_covariance must be {count} × {count}, not {matrix.shape}.")
    return observation_noise.from_matrix(matrix, problem.observations[0]._present)
