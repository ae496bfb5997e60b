"""A Gaussian model of the shallow-water model's errors, with Bessel correlations.

Between two points the correlation of a variable is

    w J₀(d / L_ew) J₀(a |Δφ| / L_ns),  and 1 at distance zero,

where d is their distance as seen from above the pole, which along a circle of latitude is the
chord. J₀ of a distance is positive semi-definite in the plane and on the line, though not on the
sphere. So each factor is, and by Schur's theorem their product is too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import firedrake as fd
import numpy as np
import pandas as pd
from scipy import optimize, special

from ..covariance.covariance import Covariance
from ..exceptions import InputError
from ..fields.arrays import Array, function, view
from ..models.geography import VARIABLES, GridLifting
from ..models.shallow_water import ShallowWater
from ..models.sphere import RADIUS, regular_grid
from ..solvers.covariance_operator import CovarianceOperator
from .distributions import FEWEST_SAMPLES

LAGS = 8


@dataclass(frozen=True, eq=False, repr=False)
class ModelErrorFit:
    """The mean and the covariance of one step's error.

    Attributes
    ----------
    mean, covariance
        For `Errors.model` and `Noise.model`. ``covariance.sample(seed)`` draws a realisation.
    table
        For each variable: the weight w, the two lengths in metres, and the fit's rms misfit.
    correlations
        The ``sampled`` and the ``fitted`` correlation, by variable, direction and lag in degrees.
    samples
        The errors on the grid, by sample, latitude, longitude and variable.
    """

    mean: fd.Function
    covariance: Covariance
    table: pd.DataFrame
    correlations: pd.DataFrame
    samples: Array

    def __repr__(self) -> str:
        return f"Bessel correlations of {len(self.samples)} model errors\n{self.table}"

    def _repr_html_(self) -> str:
        return self.table.to_html()


def bessel_correlation(parameters: Array, first: Array, second: Array, apart: Array) -> Array:
    """Between latitudes ``first`` and ``second`` that are ``apart`` in longitude, in radians."""
    weight, east_west, north_south = parameters
    a, b = np.cos(first), np.cos(second)
    from_above = RADIUS * np.sqrt((a - b) ** 2 + 4 * a * b * np.sin(apart / 2) ** 2)
    waves = special.j0(from_above / east_west) * special.j0(RADIUS * (first - second) / north_south)
    return np.where((first == second) & (apart == 0), 1.0, weight * waves)


def _fit_variable(standard: Array, latitude: Array) -> tuple[Array, pd.DataFrame]:
    """Least squares on the correlations at each latitude and lag, weighted by area."""
    spacing, rows = 2 * np.pi / standard.shape[2], []
    for lag in range(1, min(LAGS, len(latitude) // 2) + 1):
        east = (standard * np.roll(standard, lag, axis=2)).mean(axis=(0, 2))
        north = (standard[:, lag:] * standard[:, :-lag]).mean(axis=(0, 2))
        rows += [
            ("east–west", lag * spacing, a, a, lag * spacing, c) for a, c in zip(latitude, east)
        ]
        rows += [
            ("north–south", b - a, a, b, 0.0, c) for a, b, c in zip(latitude, latitude[lag:], north)
        ]
    pairs = pd.DataFrame(rows, columns=["direction", "lag", "first", "second", "apart", "sampled"])
    where, sampled = pairs[["first", "second", "apart"]].to_numpy().T, pairs.sampled.to_numpy()
    area = np.cos((where[0] + where[1]) / 2)
    unpack = lambda free: np.array([free[0], *(RADIUS * spacing * np.exp(free[1:]))])
    misfit = lambda free: np.sqrt(area) * (bessel_correlation(unpack(free), *where) - sampled)
    # An oscillating function has many local fits.
    starts = [np.array([0.6, *logs]) for logs in product(np.linspace(-1.2, 2, 17), repeat=2)]
    start = min(starts, key=lambda free: np.sum(misfit(free) ** 2))
    parameters = unpack(optimize.least_squares(misfit, start, bounds=([0, -2, -2], [1, 6, 6])).x)
    pairs = pairs.assign(
        fitted=bessel_correlation(parameters, *where), lag=np.degrees(pairs.lag).round(6)
    )
    weighted = pairs[["sampled", "fitted"]].mul(area, axis=0).assign(area=area)
    sums = weighted.groupby([pairs.direction, pairs.lag]).sum()
    return parameters, sums[["sampled", "fitted"]].div(sums.area, axis=0)


def correlation_root(parameters: Array, latitude: Array, longitudes: int) -> Array:
    """The correlation's square root. It is circulant in longitude: one matrix a wavenumber."""
    apart = 2 * np.pi * np.arange(longitudes)[:, None, None] / longitudes
    spectrum = np.fft.rfft(
        bessel_correlation(parameters, latitude[:, None], latitude, apart), axis=0
    )
    values, vectors = np.linalg.eigh(spectrum.real)
    # Only round-off can be negative.
    return (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.transpose(0, 2, 1)


def fit_model_error(
    model: ShallowWater,
    samples: Sequence[fd.Function],
    *,
    latitudes: int = 36,
    longitudes: int = 72,
) -> ModelErrorFit:
    """Fit a stationary Gaussian model to one-step errors, sampled on a regular grid.

    Each grid point keeps its own variance, and the variables are independent. Realisations
    conserve mass. For other models, `Covariance.from_samples` gives the sample covariance.
    """
    if not isinstance(model, ShallowWater):
        raise InputError("Bessel fits are for ShallowWater. Use Covariance.from_samples instead.")
    if len(samples) < FEWEST_SAMPLES:
        raise InputError(f"Fits need at least {FEWEST_SAMPLES} samples, not {len(samples)}.")
    grid = regular_grid(latitudes, longitudes)
    gridded = np.moveaxis(model.to_grid(samples, *grid).to_dataarray().to_numpy(), 0, -1)
    std, latitude = gridded.std(axis=0, ddof=1), np.radians(grid[0])
    standard = (gridded - gridded.mean(axis=0)) / np.maximum(gridded.std(axis=0), 1e-300)
    fits = {name: _fit_variable(standard[..., i], latitude) for i, name in enumerate(VARIABLES)}
    roots = np.array([correlation_root(found, latitude, longitudes) for found, _ in fits.values()])
    lifting = GridLifting(model.space, *grid)

    def root(values: Array) -> Array:
        spectrum = np.einsum("vkij,jkv->ikv", roots, np.fft.rfft(values, axis=1))
        return np.fft.irfft(spectrum, longitudes, axis=1)

    operator = CovarianceOperator(
        "Bessel",
        lambda dual: lifting.apply(std * root(root(std * lifting.transpose(dual)))),
        draw=lambda rng: lifting.apply(std * root(rng.standard_normal(std.shape))),
    )
    table = pd.DataFrame(
        [[*found, np.sqrt(np.mean((c.sampled - c.fitted) ** 2))] for found, c in fits.values()],
        index=pd.Index(VARIABLES, name="variable"),
        columns=["weight", "east_west_length", "north_south_length", "misfit"],
    )
    return ModelErrorFit(
        function(model.space, np.mean([view(each) for each in samples], axis=0)),
        Covariance(model.space, operator),
        table,
        pd.concat({name: found for name, (_, found) in fits.items()}, names=["variable"]),
        gridded,
    )
