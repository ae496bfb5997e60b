"""What leaving observations out would change, with no new inversion.

Let W = (R + G B Gᵀ)⁻¹ and α = R⁻¹ (y − H(xᵃ)). Then W_II⁻¹ α_I is the residual that the
observations I would have against an analysis made without them, and it has covariance W_II⁻¹.
"""

import numpy as np
import pandas as pd
import scipy.linalg

from ..estimator.analysis import Analysis, problem_of
from ..exceptions import InputError
from ..fields.arrays import Array
from ..impact.optimum import Request
from ..impact.qoi import QoI
from ..terms.sensors import uniform_readings
from .informed import innovations_in
from .posterior import Posterior, informed_by_data

EXACT_TOLERANCE, MOST_DIRECTIONS = 1e-8, 2000


class InnovationPrecision:
    """W = R⁻¹ − UᵀU with α, from which observations can be removed one group after another."""

    def __init__(self, analysis: Analysis, posterior: Posterior | None) -> None:
        problem = problem_of(analysis).require("Leaving out observations", takes_loss=False)
        noise = problem.terms.noise
        self.space, values, self.posterior = informed_by_data(
            analysis, posterior, MOST_DIRECTIONS, EXACT_TOLERANCE
        )
        self._weigh = noise.solve
        self.count = problem.terms.count
        self._diagonal = self._weigh(np.ones(self.count)) if noise.kind == "diagonal" else None
        weighted = np.array([self._weigh(row) for row in self.space.observed])
        self._factors = [(weighted / np.sqrt(1 + values)[:, None]).T.copy()]
        self.weighted_residuals = self._weigh(problem.residuals)

    def apply(self, values: Array) -> Array:
        return self._weigh(values) - sum(u @ (values @ u) for u in self._factors)

    def _inverse_noise(self, group: Array) -> Array:
        """The columns of R⁻¹ for a group."""
        units = (np.bincount([index], minlength=self.count).astype(float) for index in group)
        return np.array([self._weigh(unit) for unit in units]).T

    def block(self, group: Array) -> Array:
        if self._diagonal is None:
            inverse_noise = self._inverse_noise(group)[group]
        else:
            inverse_noise = np.diag(self._diagonal[group])
        return inverse_noise - sum(u[group] @ u[group].T for u in self._factors)

    def diagonal(self) -> Array:
        if self._diagonal is None:
            return np.array([self.block(np.array([i]))[0, 0] for i in range(self.count)])
        return self._diagonal - sum((u**2).sum(axis=1) for u in self._factors)

    def left_out_residuals(self, group: Array) -> Array:
        block = self.block(group)
        scale = np.abs(block.diagonal()) ** -0.5  # Pivoting must not go by the variables' units.
        balanced = scale[:, None] * block * scale
        return scale * np.linalg.solve(balanced, scale * self.weighted_residuals[group])

    def remove(self, group: Array) -> None:
        columns = self._inverse_noise(group) - sum(u @ u[group].T for u in self._factors)
        lower = np.linalg.cholesky(columns[group])
        factor = scipy.linalg.solve_triangular(lower, columns.T, lower=True).T
        whitened = scipy.linalg.solve_triangular(lower, self.weighted_residuals[group], lower=True)
        self.weighted_residuals = self.weighted_residuals - factor @ whitened
        self._factors.append(factor)


def dropping_effects(
    precision: InnovationPrecision, sensitivity: Array, labels: pd.Series
) -> pd.Series:
    groups = labels.groupby(labels, sort=False).indices
    effect = lambda group: -sensitivity[group] @ precision.left_out_residuals(group)
    return pd.Series({name: effect(group) for name, group in groups.items()}).rename_axis(
        labels.name
    )


def observation_impact(
    analysis: Analysis, qoi: QoI, *, by: str | None = "sensor", posterior: Posterior | None = None
) -> pd.DataFrame:
    """What each observation does to the QoI. It is exact for a linear problem.

    Parameters
    ----------
    by
        "sensor", "variable" or "time" for groups of observations, or None for each alone.
    posterior
        By default an exact one is made. For a large problem pass one with a looser tolerance.
        One of another model, prior, noise or linearisation point is refused.

    Returns
    -------
    A table of the QoI's ``sensitivity`` to a bias; the ``impact`` s·(y − H(xᵇ)), which is how far
    the observations moved it from the background's value; and its change ``if_dropped``.
    """
    problem = problem_of(analysis).require("observation_impact")
    if by not in ("sensor", "variable", "time", None):
        raise InputError(f"by must be 'sensor', 'variable', 'time' or None, not {by!r}.")
    terms, precision = problem.terms, InnovationPrecision(analysis, posterior)
    sensitivity = problem.by_data(qoi, Request(precision.posterior))
    if terms.is_complete:
        innovations = terms.values - problem.prediction(terms.background)
    else:
        innovations, _ = innovations_in(precision.space, problem)
    table = terms.table.assign(sensitivity=sensitivity, impact=sensitivity * innovations)
    if by is None:
        left_out = precision.weighted_residuals / precision.diagonal()
        return table.assign(left_out_residual=left_out, if_dropped=-sensitivity * left_out)
    if by != "sensor":
        table["sensitivity"] *= uniform_readings(table)
    sums = table.groupby(by, sort=by == "time")[["sensitivity", "impact"]].sum()
    return sums.assign(if_dropped=dropping_effects(precision, sensitivity, table[by]))
