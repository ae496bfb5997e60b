"""The statistics of the random errors in an inverse problem."""

from collections.abc import Mapping

import numpy as np

from ..estimator.covariance import (
    operator_of,
    require_covariance,
    require_covariance_matrix,
    scales_of,
)
from ..estimator.covariance_kinds import CovarianceOperator
from ..estimator.model_noise import ModelNoise
from ..estimator.stated import DataCovariance, Noise, PerSet
from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from . import observation_noise
from .formulation import Formulation
from .observations import per_name, per_observation, presence_of
from .series_noise import SeriesNoise


class NoiseOperators:
    """A `Noise` made concrete for one problem. An absent source is None.

    ``data_stds`` are those of the observations, if the `Noise` gives them.
    """

    def __init__(self, problem: Formulation, noise: Noise) -> None:
        if not isinstance(noise, Noise):
            raise InputError(f"noise must be a Noise, not a {type(noise).__name__}.")
        self.data, self.data_stds = _data_operator(problem, noise)
        self.background: CovarianceOperator | None = _padded(problem.covariance, problem.layout)
        if isinstance(noise.background, int | float) and noise.background == 0:
            self.background = None
        elif noise.background is not None:
            given = operator_of(noise.background, problem.layout.shown, "Noise.background")
            self.background = _padded(given, problem.layout)
        self.model = None
        if (model := problem.model_noise if noise.model is None else noise.model) is not None:
            layout, times = Layout([problem.model.space]), problem.model.times[1:]
            self.model = ModelNoise(model, noise.model_correlation, layout, times)
        elif noise.model_correlation is not None:
            raise InputError("model_correlation needs the covariance of one step's error, model.")


def _padded(covariance: CovarianceOperator, layout: Layout) -> CovarianceOperator:
    """The errors of a weak constraint's steps are the model's row, and not the background's."""
    return CovarianceOperator(
        covariance.kind,
        lambda dual: layout.padded(covariance.action(dual[: layout.shown.size])),
        draw=lambda rng: layout.padded(covariance.sample(rng)),
    )


def _of_each(problem: Formulation, given: PerSet, what: str, unnamed: float) -> Array:
    """A statistic of each observation. Unlike a bias, one number is no uniform field."""
    sets = problem.observations
    if isinstance(given, Mapping):
        if not np.isfinite(list(given.values())).all():
            raise InputError(f"{what} must be finite.")
        return per_name(problem.table, given, what, unnamed, as_field=False)
    if len(sets) > 1 and isinstance(given, list | tuple) and len(given) == len(sets):
        given = [per_observation(*pair, what, 0.0, as_field=False) for pair in zip(sets, given)]
    elif not isinstance(given, list | tuple) and not np.ndim(given):
        given = np.full(len(problem.table), given, dtype=float)
    return problem.per_observation(given, what)


def _data_operator(problem: Formulation, noise: Noise) -> tuple[CovarianceOperator, Array | None]:
    table = problem.table
    if noise.data_covariance is not None:
        if noise.data_std is not None or noise.data_correlation is not None:
            raise InputError("Give either data_covariance, or data_std and data_correlation.")
        return _from_covariance(problem, noise.data_covariance), None
    if noise.data_std is None and noise.data_correlation is None:
        return problem.noise, None
    # A mapping that leaves some sensors out means the assumed values for them.
    assumed = table["std"].to_numpy() if "std" in table else np.full(len(table), np.nan)
    stds = assumed
    if noise.data_std is not None:
        stds = _of_each(problem, noise.data_std, "data_std", unnamed=np.nan)
        stds = np.where(np.isnan(stds), assumed, stds)
    if not np.all(stds >= 0):
        raise InputError("data_std must give every observation a standard deviation of 0 or more.")
    if noise.data_correlation is None:
        return observation_noise.independent(stds), stds
    memory = _of_each(problem, noise.data_correlation, "data_correlation", unnamed=0.0)
    if np.any(memory < 0):
        raise InputError("data_correlation is a time, and cannot be negative.")
    times = table.time.to_numpy()
    return SeriesNoise(stds, problem.channels, times, memory).operator(), stds


def _from_covariance(problem: Formulation, covariance: DataCovariance) -> CovarianceOperator:
    count = len(problem.table)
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
    if len(problem.observations) > 1 or (present := presence_of(problem.observations[0])) is None:
        raise InputError(f"data_covariance must be {count} × {count}, not {matrix.shape}.")
    return observation_noise.from_matrix(matrix, present)
