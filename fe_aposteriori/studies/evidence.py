"""How likely a linearised problem's innovations are under a model of its errors.

The innovations d have the covariance S = R + Uᵀ diag(w) U, where U holds what the observations see
of the informed directions. −2 log p(d) is log det S + d·S⁻¹d, up to a constant.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
import scipy.linalg
from scipy import optimize, stats

from ..covariance.series_noise import SeriesNoise
from ..fields.arrays import Array

# The logarithm of each parameter that is not as it was stated.
Parameters: TypeAlias = Mapping[str, float]
MEMORY, BIAS, BACKGROUND, MODEL = "correlation time", "sensor bias", "background", "model noise"
LENGTH = "model noise length"
# The fall of −2 log p for which a parameter is taken up. Chance gives it one time in 20, or fewer.
CONVINCING = 4.0
# The chance that some ordinary observation is taken for a gross error.
FALSE_ALARM = 0.01
MOST_GROSS = 0.25
WIDEST = np.log(1e4)


@dataclass(frozen=True, eq=False)
class Evidence:
    """For one linearisation.

    Attributes
    ----------
    table
        Each observation's ``time``, ``channel``, stated ``std``, and the name of its ``scale``.
    observed, shares
        U, and each direction's share in the background. The rest of it is the model's noise.
    gross
        The std of each gross error, which is large enough to ignore it; 0 for the rest.
    """

    table: pd.DataFrame
    innovations: Array
    observed: Array
    shares: Array
    gross: Array
    has_prior: bool = True

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array, Array, list[str]]:
        table, (scale, names) = self.table, pd.factorize(self.table.scale)
        own = -1 - np.arange(len(table))
        channels = np.where(self.gross > 0, own, table.channel)
        return table["std"].to_numpy(), channels, table.time.to_numpy(), scale, list(names)

    @cached_property
    def _lag(self) -> float:
        """The usual time from one reading of a channel to the next, or NaN."""
        lags = self.table.sort_values("time").groupby("channel").time.diff()
        return float(lags[lags > 0].median())

    @cached_property
    def _rows(self) -> Array:
        return np.vstack([self.observed, self.innovations])

    @property
    def sees_model_noise(self) -> bool:
        return bool(np.any(self.shares < 0.99))

    def _usual_stds(self, parameters: Parameters) -> Array:
        stated, _, _, scale, names = self._columns
        factors = np.exp([parameters.get(name, 0.0) for name in names])
        return stated * factors[scale]

    def stds(self, parameters: Parameters) -> Array:
        return np.where(self.gross > 0, self.gross, self._usual_stds(parameters))

    def noise(self, parameters: Parameters, rows: slice = slice(None)) -> SeriesNoise:
        stated, channels, times, *_ = self._columns
        memory, bias = (np.exp(parameters.get(name, -np.inf)) for name in (MEMORY, BIAS))
        stds, memories = self.stds(parameters)[rows], np.full(len(times), memory)[rows]
        least_lag = self._lag / 10 if memory else 0.0
        return SeriesNoise(
            stds, channels[rows], times[rows], memories, bias * stated[rows], least_lag
        )

    def weights(self, parameters: Parameters) -> Array:
        background, model = (np.exp(2 * parameters.get(name, 0.0)) for name in (BACKGROUND, MODEL))
        return background * self.shares + model * (1 - self.shares)

    def _factorised(self, parameters: Parameters) -> tuple[Array, float]:
        """The Cholesky factor of I + Ũ R⁻¹ Ũᵀ, bordered by the innovations, and log det R."""
        gram, log_det = self.noise(parameters).gram(self._rows)
        roots = np.append(np.sqrt(self.weights(parameters)), 1.0)
        return np.linalg.cholesky(roots[:, None] * gram * roots + np.eye(len(roots))), log_det

    def deviance(self, parameters: Parameters) -> float:
        try:
            lower, log_det = self._factorised(parameters)
        except np.linalg.LinAlgError:  # Round-off, where the noise is absurdly small.
            return 1e30
        *pivots, last = lower.diagonal()
        return log_det + 2 * np.log(pivots).sum() + last**2 - 1

    def analysis(self, parameters: Parameters) -> tuple[Array, Array, Array]:
        """In the rescaled directions: the optimum, the Hessian's Cholesky factor, and Ũ."""
        lower = self._factorised(parameters)[0]
        optimum = scipy.linalg.solve_triangular(lower[:-1, :-1].T, lower[-1, :-1])
        return optimum, lower[:-1, :-1], np.sqrt(self.weights(parameters))[:, None] * self.observed

    def _candidates(self) -> dict[str, tuple[float, float, float]]:
        """A first guess and two bounds for each parameter that these data can show."""
        names = self._columns[-1] + [MODEL] * self.sees_model_noise
        found = dict.fromkeys(names, (0.0, -WIDEST / 2, WIDEST))
        # A background that was near the truth by luck would be taken for exact, so it only widens.
        if self.has_prior:
            found[BACKGROUND] = (0.0, 0.0, WIDEST)
        if np.isfinite(self._lag):
            lag, span = np.log(self._lag), np.log(np.ptp(self.table.time))
            found |= {MEMORY: (lag, lag - 3, span + 1), BIAS: (0.0, -WIDEST / 2, WIDEST)}
        return found

    def _fitted(
        self, start: Parameters, limits: Mapping[str, tuple[float, float, float]], tilt: float = 0.0
    ) -> tuple[float, dict[str, float]]:
        tilts = np.array([tilt * (name != MEMORY) for name in start])
        found = optimize.minimize(
            lambda values: self.deviance(dict(zip(start, values))) - tilts @ values,
            list(start.values()),
            method="SLSQP",
            bounds=[limits[name][1:] for name in start],
            options={"ftol": 3e-3, "eps": 1e-5},
        )
        return found.fun, dict(zip(start, found.x))

    def learn(self) -> tuple[dict[str, float], dict[str, float]]:
        """The parameters that the data call for, taken up one by one, and what each gained."""
        limits, chosen, gains = self._candidates(), dict[str, float](), {}
        least = self.deviance(chosen)
        while others := [name for name in limits if name not in chosen]:
            fits = {name: self._fitted(chosen | {name: limits[name][0]}, limits) for name in others}
            if len(rivals := {MEMORY, BIAS} - chosen.keys()) == 1:
                # A long memory passes for a bias, and would keep the bias from being found.
                afresh = {name: limits[name][0] for name in (*chosen, *rivals)}
                (name,) = rivals
                fits[name] = min(fits[name], self._fitted(afresh, limits), key=lambda fit: fit[0])
            best = min(fits, key=lambda name: fits[name][0])
            if (gain := least - fits[best][0]) < CONVINCING:
                break
            (least, chosen), gains[best] = fits[best], gain
        return chosen, gains

    def refitted(self, parameters: Parameters) -> float:
        """The least deviance for these statistics, and the size of the model's noise."""
        limits = self._candidates()
        start = {n: v for n, v in {MODEL: 0.0, **parameters}.items() if n in limits}
        return self._fitted(start, limits)[0] if start else self.deviance(start)

    def cautious(self, parameters: Parameters) -> Parameters:
        """With each variance at its mean, and not its mode, which few data would make too small.

        From ν degrees of freedom that is ν / (ν − 2) times as large, as is Student's t.
        """
        limits = {name: (value, value - 1, value + 1) for name, value in parameters.items()}
        return self._fitted(parameters, limits, tilt=4.0)[1] if parameters else parameters

    def gross_errors(self, parameters: Parameters) -> Array:
        """A new ``gross``: the observations that the others cannot explain."""
        noise, (optimum, lower, observed) = self.noise(parameters), self.analysis(parameters)
        seen = scipy.linalg.solve_triangular(lower, noise.solve(observed), lower=True)
        precisions = (noise.precisions() - (seen**2).sum(axis=0)).clip(1e-300)
        left_out = noise.solve(self.innovations - optimum @ observed) / precisions
        is_known, usual = self.gross > 0, self._usual_stds(parameters)
        # Gross errors inflate the learnt scale, and would hide behind it. The median shows that,
        # once two of its standard errors are allowed for.
        scores = np.abs(left_out * np.sqrt(precisions))[~is_known]
        typical = np.median(scores) / stats.norm.isf(0.25) * (1 + 2.3 / np.sqrt(len(scores)))
        shrink = np.minimum(np.maximum(typical, self.table["std"].to_numpy() / usual), 1.0)
        variances = 1 / precisions + is_known * (usual**2 - self.gross**2)
        sizes = np.abs(left_out) / np.sqrt(np.maximum(variances, usual**2)) / shrink
        # A large one drags its neighbours along, so those wait, and are let off if taken in error.
        is_gross = sizes > stats.norm.isf(FALSE_ALARM / 2 / len(sizes))
        is_gross &= is_known | (sizes > sizes[~is_known].max() / 2)
        if is_gross.mean() > MOST_GROSS:
            return self.gross
        return is_gross * np.where(is_known, self.gross, 100 * np.abs(left_out))
