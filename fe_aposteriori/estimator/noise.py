"""The statistics of the random errors in an inverse problem."""

from collections.abc import Mapping

import numpy as np

from ..covariance import observation_noise
from ..covariance.covariance import (
    operator_of,
    require_covariance,
    require_covariance_matrix,
    scales_of,
)
from ..covariance.series_noise import SeriesNoise
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space
from ..impact.errors_and_noise import DataCovariance, Noise, PerSet
from ..impact.model_noise import ModelNoise
from ..solvers.covariance_operator import CovarianceOperator
from ..terms.cost_terms import Terms
from ..terms.observations import per_name, per_observation, presence_of


def data_noise(terms: Terms, noise: Noise) -> tuple[CovarianceOperator, Array | None]:
    """The covariance of the data's errors, and their stds if the `Noise` gives those."""
    table = terms.table
    if noise.data_covariance is not None:
        if noise.data_std is not None or noise.data_correlation is not None:
            raise InputError("Give either data_covariance, or data_std and data_correlation.")
        return _from_covariance(terms, noise.data_covariance), None
    if noise.data_std is None and noise.data_correlation is None:
        return terms.stated_noise, None
    # A mapping that leaves some sensors out means the assumed values for them.
    assumed = table["std"].to_numpy() if "std" in table else np.full(len(table), np.nan)
    stds = assumed
    if noise.data_std is not None:
        stds = _of_each(terms, noise.data_std, "data_std", unnamed=np.nan)
        stds = np.where(np.isnan(stds), assumed, stds)
    if not np.all(stds >= 0):
        raise InputError("data_std must give every observation a standard deviation of 0 or more.")
    if noise.data_correlation is None:
        return observation_noise.independent(stds), stds
    memory = _of_each(terms, noise.data_correlation, "data_correlation", unnamed=0.0)
    if np.any(memory < 0):
        raise InputError("data_correlation is a time, and cannot be negative.")
    times = table.time.to_numpy()
    return SeriesNoise(stds, terms.channels, times, memory).operator(), stds


def background_noise(terms: Terms, noise: Noise) -> CovarianceOperator | None:
    """The errors of a weak constraint's steps are the model's row, and not the background's."""
    layout = terms.layout
    if noise.background is None:
        return terms.stated_prior
    if isinstance(noise.background, int | float) and noise.background == 0:
        return None
    given = operator_of(noise.background, layout.shown, "Noise.background")
    return CovarianceOperator(
        given.kind,
        lambda dual: layout.padded(given.action(dual[: layout.shown.size])),
        draw=lambda rng: layout.padded(given.sample(rng)),
    )


def model_noise(terms: Terms, noise: Noise, space: Space, times: Array) -> ModelNoise | None:
    covariance = terms.model_noise if noise.model is None else noise.model
    if covariance is not None:
        return ModelNoise(covariance, noise.model_correlation, Layout([space]), times[1:])
    if noise.model_correlation is not None:
        raise InputError("model_correlation needs the covariance of one step's error, model.")
    return None


def require_noise(given: object) -> None:
    if not isinstance(given, Noise):
        raise InputError(f"noise must be a Noise, not a {type(given).__name__}.")


def _of_each(terms: Terms, given: PerSet, what: str, unnamed: float) -> Array:
    """A statistic of each observation. Unlike a bias, one number is no uniform field."""
    sets = terms.observations
    if isinstance(given, Mapping):
        if not np.isfinite(list(given.values())).all():
            raise InputError(f"{what} must be finite.")
        return per_name(terms.table, given, what, unnamed, as_field=False)
    if len(sets) > 1 and isinstance(given, list | tuple) and len(given) == len(sets):
        given = [per_observation(*pair, what, 0.0, as_field=False) for pair in zip(sets, given)]
    elif not isinstance(given, list | tuple) and not np.ndim(given):
        given = np.full(len(terms.table), given, dtype=float)
    return terms.per_observation(given, what)


def _from_covariance(terms: Terms, covariance: DataCovariance) -> CovarianceOperator:
    count = len(terms.table)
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
    is_one_set = len(terms.observations) == terms.members.size == 1
    present = presence_of(terms.observations[0]) if is_one_set else None
    if present is None:
        raise InputError(f"data_covariance must be {count} × {count}, not {matrix.shape}.")
    return observation_noise.from_matrix(matrix, present)
