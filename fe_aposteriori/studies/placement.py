"""Where new sensors would lower a QoI's variance most."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.linalg

from ..assimilation.budgeting import assimilation_of
from ..assimilation.observations import Observations
from ..assimilation.sensors import Sensors
from ..estimator.analysis import Analysis
from ..estimator.qoi import QoI
from ..estimator.stated import PerObservation
from ..exceptions import InputError
from ..fields.arrays import Array
from .posterior import observed_subspace


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """Candidate sensors, scored.

    Attributes
    ----------
    variance
        The QoI's variance now.
    scores
        For each candidate: its position, and the ``reduction`` of that variance by it alone.
    chosen
        The greedy choice in order, with each one's further ``reduction`` and the ``variance`` left.
    """

    variance: float
    scores: pd.DataFrame
    chosen: pd.DataFrame
    # In coordinates in which the present posterior, and each candidate's noise, is the identity.
    _qoi: Array = field(repr=False)
    _rows: dict[str, Array] = field(repr=False)

    def reduction(self, names: Sequence[str]) -> float:
        """By how much these candidates together would lower the variance."""
        if unknown := set(names) - set(self._rows):
            raise InputError(f"{min(unknown)!r} is not among the candidates.")
        return _reduction(np.vstack([self._rows[name] for name in names]), self._qoi)

    def __repr__(self) -> str:
        return f"The QoI's variance is {self.variance:.4g}. Add, in this order:\n{self.chosen}"

    def _repr_html_(self) -> str:
        return self.chosen.to_html()


def _reduction(rows: Array, qoi: Array) -> float:
    """(A ζ)ᵀ (I + A Aᵀ)⁻¹ (A ζ)."""
    seen = rows @ qoi
    return float(seen @ np.linalg.solve(np.eye(len(rows)) + rows @ rows.T, seen))


def _conditioned(rows: Array) -> Callable[[Array], Array]:
    """The map to coordinates in which the posterior is the identity again, after adding rows."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    shrink = 1 / np.sqrt(1 + values**2) - 1
    return lambda vectors: vectors + (vectors @ axes.T * shrink) @ axes


def place_sensors(
    analysis: Analysis,
    qoi: QoI,
    candidates: Sensors,
    times: Sequence[float],
    std: PerObservation,
    *,
    count: int = 1,
    rank: int = 2000,
    tolerance: float = 0.1,
) -> Placement:
    """Score candidate sensors, and choose ``count`` of them greedily.

    Parameters
    ----------
    candidates, times, std
        The sensors, when they would measure, and their noise, as for `Observations`.
    rank, tolerance
        As for `posterior`, of the present and the candidate observations together.
    """
    found = assimilation_of(analysis, "place_sensors", takes_loss=False)
    problem, optimum, point = found.parts, found.optimum, found.optimum.point
    if candidates.space != problem.model.space:
        raise InputError("The sensors were made for another function space than the model's.")
    new = Observations(candidates, times, np.zeros((len(times), len(candidates))), std)
    groups = new.table.groupby("sensor", sort=False).indices
    if not 1 <= count <= len(groups):
        raise InputError(f"count must be from 1 to the {len(groups)} candidates, not {count}.")
    both = replace(problem, observations=[*problem.observations, new])
    gradient = optimum.linearise(qoi).gradient
    # Starting from ∇E puts all of the QoI's prior variance inside the subspace.
    space = observed_subspace(
        both, both.record(point), point, rank, tolerance, optimum.progress, first=gradient
    )
    present, possible = np.split(space.observed, [len(problem.table)], axis=1)
    information = present @ np.array([problem.noise.solve(row) for row in present]).T
    lower = np.linalg.cholesky(np.eye(len(present)) + information)
    whiten = lambda values: scipy.linalg.solve_triangular(lower, values, lower=True).T
    target = whiten(problem.layout.dot(space.directions, gradient))
    rows = whiten(possible / new.table["std"].to_numpy())

    positions = candidates.table.drop(columns="variable").groupby("sensor", sort=False).first()
    alone = {name: rows[group] for name, group in groups.items()}
    scores = positions.assign(reduction=[_reduction(each, target) for each in alone.values()])
    left, picks = target, {}
    for _ in range(count):
        gains = {n: _reduction(rows[group], left) for n, group in groups.items() if n not in picks}
        best = max(gains, key=gains.__getitem__)
        picks[best] = gains[best]
        condition = _conditioned(rows[groups[best]])
        rows, left = condition(rows), condition(left)
    variance = float(target @ target)
    chosen = positions.loc[list(picks)].assign(reduction=list(picks.values()))
    return Placement(
        variance,
        scores,
        chosen.assign(variance=variance - chosen.reduction.cumsum()),
        target,
        alone,
    )
