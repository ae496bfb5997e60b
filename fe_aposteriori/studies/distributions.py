"""Ranks families of distributions at many points at once, by the Bayesian information criterion.

SciPy fits one point at a time, which takes a quarter of an hour at the paper's 7,776 points.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from ..exceptions import InputError
from ..fields.arrays import Array

FEWEST_SAMPLES = 10


def _student(z: Array, freedom: Array) -> Array:
    norm = special.gammaln((freedom + 1) / 2) - special.gammaln(freedom / 2)
    return norm - np.log(freedom * np.pi) / 2 - (freedom + 1) / 2 * np.log1p(z**2 / freedom)


def _extreme_value(z: Array, shape: Array) -> Array:
    shape = np.where(np.abs(shape) < 1e-12, 1e-12, shape)
    reduced = -np.log1p(-shape * z) / shape
    return (shape - 1) * reduced - np.exp(-reduced)


@dataclass(frozen=True)
class _Family:
    """A log density of (x − location) / scale. ``shape`` maps a free number to SciPy's shape."""

    distribution: stats.rv_continuous
    log_density: Callable[..., Array]
    start: tuple[float, ...]
    shape: Callable[[Array], Array] | None = None

    def log_likelihood(self, samples: Array, free: Array) -> Array:
        z = (samples - free[:, :1]) * np.exp(-free[:, 1:2])
        shapes = [self.shape(free[:, 2:])] if self.shape else []
        total = self.log_density(z, *shapes).sum(axis=1) - samples.shape[1] * free[:, 1]
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)


FAMILIES = {
    "normal": _Family(stats.norm, lambda z: -(z**2 + np.log(2 * np.pi)) / 2, (0, 0)),
    # Beyond a shape of 1 the likelihood has no maximum.
    "generalised extreme value": _Family(stats.genextreme, _extreme_value, (-0.4, 0, 0), np.tanh),
    "Student t": _Family(stats.t, _student, (0, -0.2, 2), lambda s: 1 + np.exp(s.clip(max=12))),
    "logistic": _Family(
        stats.logistic, lambda z: -abs(z) - 2 * np.log1p(np.exp(-abs(z))), (0, -0.6)
    ),
    "Gumbel (maximum)": _Family(stats.gumbel_r, lambda z: -z - np.exp(-z), (-0.45, 0)),
    "Gumbel (minimum)": _Family(stats.gumbel_l, lambda z: z - np.exp(z), (0.45, 0)),
    "Laplace": _Family(stats.laplace, lambda z: -abs(z) - np.log(2), (0, 0)),
}


def _newton_steps(value: Callable[[Array], Array], free: Array, here: Array) -> Array:
    """Uphill Newton steps from finite differences, a row for each point."""
    width, size = 1e-5, free.shape[1]
    shifts = width * np.eye(size)
    ahead, behind = (np.array([value(free + sign * s) for s in shifts]) for sign in (1, -1))
    hessian = np.zeros((len(free), size, size))
    hessian[:, range(size), range(size)] = (ahead + behind - 2 * here).T
    for i, j in combinations(range(size), 2):
        mixed = value(free + shifts[i] + shifts[j]) - ahead[i] - ahead[j] + here
        hessian[:, i, j] = hessian[:, j, i] = mixed
    finite = lambda values: np.nan_to_num(values, posinf=0, neginf=0)
    curvatures, axes = np.linalg.eigh(finite(hessian) / width**2)
    slopes = np.einsum("pij,ip->pj", axes, finite(ahead - behind) / (2 * width))
    steps = np.einsum("pij,pj->pi", axes, slopes / np.maximum(np.abs(curvatures), 1e-2))
    return steps / np.maximum(1, np.abs(steps).max(axis=1, keepdims=True))


def _maximise(family: _Family, samples: Array) -> tuple[Array, Array]:
    """The free parameters and the log likelihood, for standardised samples in rows."""
    free = np.tile(np.array(family.start, dtype=float), (len(samples), 1))
    if family.distribution is stats.laplace:  # Not smooth, but known in closed form.
        free[:, 0] = np.median(samples, axis=1)
        free[:, 1] = np.log(np.abs(samples - free[:, :1]).mean(axis=1))
        return free, family.log_likelihood(samples, free)
    best, active = family.log_likelihood(samples, free), np.arange(len(samples))
    for _ in range(100):
        before = best[active]
        value = lambda trial, rows=active: family.log_likelihood(samples[rows], trial)
        steps, trying = _newton_steps(value, free[active], before), active
        for _ in range(15):
            found = family.log_likelihood(samples[trying], free[trying] + steps)
            better = found > best[trying]
            free[trying[better]] += steps[better]
            best[trying[better]] = found[better]
            trying, steps = trying[~better], steps[~better] / 2
        if not len(active := active[best[active] - before > 1e-4]):
            break
    return free, best


@dataclass(frozen=True, eq=False, repr=False)
class DistributionRanking:
    """Maximum-likelihood fits of each family at each point.

    Attributes
    ----------
    bic
        A row for each point and a column for each family; lower is better. It is NaN at a point
        whose samples are all equal.
    samples
        A row for each sample and a column for each point.
    """

    bic: pd.DataFrame
    samples: Array
    _parameters: dict[str, Array]

    @property
    def table(self) -> pd.DataFrame:
        """At how many points each family is the ``best``, and among the ``top_three``."""
        ranks = self.bic.rank(axis=1, method="first")
        counts = pd.DataFrame({"top_three": (ranks <= 3).sum(), "best": (ranks == 1).sum()})
        return counts.sort_values("top_three", ascending=False).rename_axis("family")

    def fitted(self, point: int, family: str) -> stats.distributions.rv_frozen:
        """One fit, as a frozen distribution of ``scipy.stats``."""
        return FAMILIES[family].distribution(*self._parameters[family][point])

    def __repr__(self) -> str:
        constant = self.bic.isna().all(axis=1).sum()
        note = f" ({constant} more are constant)" if constant else ""
        return f"Fits at {len(self.bic) - constant} points{note}\n{self.table}"

    def _repr_html_(self) -> str:
        return self.table.to_html()


def rank_distributions(samples: ArrayLike) -> DistributionRanking:
    """Fit common families to samples, which lie along the first axis of an array."""
    values = np.array(samples, dtype=float, ndmin=1)
    if len(values) < FEWEST_SAMPLES:
        raise InputError(f"Fits need at least {FEWEST_SAMPLES} samples, not {len(values)}.")
    if not np.isfinite(values).all():
        raise InputError("The samples have a NaN or an infinity in them.")
    values = values.reshape(len(values), -1)
    count, mean, std = len(values), values.mean(axis=0), values.std(axis=0)
    varying = np.flatnonzero(std > 1e-12 * np.abs(mean))
    standard = ((values - mean)[:, varying] / std[varying]).T.copy()
    bic = pd.DataFrame(np.nan, index=pd.RangeIndex(len(std), name="point"), columns=list(FAMILIES))
    parameters = {}
    for name, family in FAMILIES.items():
        with np.errstate(all="ignore"):
            free, best = _maximise(family, standard)
        log_likelihood = best - count * np.log(std[varying])
        bic.loc[varying, name] = free.shape[1] * np.log(count) - 2 * log_likelihood
        shapes = [family.shape(free[:, 2])] if family.shape else []
        location, scale = (
            mean[varying] + std[varying] * free[:, 0],
            std[varying] * np.exp(free[:, 1]),
        )
        parameters[name] = np.full((len(std), free.shape[1]), np.nan)
        parameters[name][varying] = np.column_stack([*shapes, location, scale])
    return DistributionRanking(bic, values, parameters)
