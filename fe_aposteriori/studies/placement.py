"""Where new sensors would lower a QoI's variance most."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import scipy.linalg

from ..estimator.analysis import Analysis, problem_of
from ..estimator.observing import observing
from ..estimator.problem import Problem
from ..exceptions import InputError
from ..fields.arrays import Array
from ..impact.errors_and_noise import PerObservation
from ..impact.qoi import QoI
from ..terms.observations import Observations
from ..terms.sensors import Sensors
from .informed import gauss_newton_inverse, observed_subspace


@dataclass(frozen=True, eq=False, repr=False)
class Placement:
    """Candidate sensors, scored.

    Attributes
    ----------
    variance
        The QoI's variance now. For several QoIs, it is the mean of their variances, each as a share
        of its present value. The tables then have a column for each QoI too, in its own units.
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
        return float(_reductions(np.vstack([self._rows[name] for name in names]), self._qoi).sum())

    def __repr__(self) -> str:
        left = self.chosen.variance.iloc[-1] / (self.variance or 1.0)
        several = self.chosen.columns.str.startswith("variance of").any()
        whose = "the QoIs' variances, on average" if several else "the QoI's variance"
        table = self.chosen.to_string(float_format="{:.4g}".format)
        return f"These sensors, in this order, leave {left:.0%} of {whose}:\n{table}"

    def _repr_html_(self) -> str:
        return self.chosen.to_html()


def _reductions(rows: Array, qois: Array) -> Array:
    """(A ζ)ᵀ (I + A Aᵀ)⁻¹ (A ζ), for each row ζ of ``qois``."""
    seen = rows @ qois.T
    return np.sum(seen * np.linalg.solve(np.eye(len(rows)) + rows @ rows.T, seen), axis=0)


def _conditioned(rows: Array) -> Callable[[Array], Array]:
    """The map to coordinates in which the posterior is the identity again, after adding rows."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    shrink = 1 / np.sqrt(1 + values**2) - 1
    return lambda vectors: vectors + (vectors @ axes.T * shrink) @ axes


def _greedy(
    rows: Array, groups: Mapping[str, Array], qois: Array, weights: Array, count: int
) -> dict[str, Array]:
    """The best candidates one after another, with what each takes off each QoI's variance."""
    picks: dict[str, Array] = {}
    for _ in range(count):
        gains = {n: _reductions(rows[group], qois) for n, group in groups.items() if n not in picks}
        best = max(gains, key=lambda name: gains[name] @ weights)
        picks[best] = gains[best]
        condition = _conditioned(rows[groups[best]])
        rows, qois = condition(rows), condition(qois)
    return picks


def _whitened(
    problem: Problem, new: Observations, gradients: Sequence[Array], rank: int, tolerance: float
) -> tuple[pd.DataFrame, Array, Array]:
    """The candidates' table, and rows for them and for the QoIs, where the posterior is I."""
    terms, both = problem.terms, observing(problem, new)
    if not terms.is_complete:  # The present posterior takes the place of the prior and the data.
        both = replace(both, terms=replace(both.terms, data=both.terms.data[-1:]))
    prior = terms.prior.action if terms.is_complete else gauss_newton_inverse(problem)
    # Starting from each ∇E puts all of its prior variance inside the subspace.
    space = observed_subspace(both, prior, rank, tolerance, gradients)
    *old, last = both.terms.observations
    marks = [*(np.zeros(len(each)) for each in old), np.ones(len(last))]
    is_new = both.terms.concatenated(marks) > 0
    information = np.eye(len(space.observed))
    if terms.is_complete:
        present = space.observed[:, ~is_new]
        information += present @ np.array([terms.noise.solve(row) for row in present]).T
    lower = np.linalg.cholesky(information)
    whiten = lambda values: scipy.linalg.solve_triangular(lower, values, lower=True).T
    table = both.terms.table[is_new]
    rows = whiten(space.observed[:, is_new] / table["std"].to_numpy())
    return table, rows, whiten(terms.layout.dot(space.directions, np.transpose(gradients)))


def place_sensors(
    analysis: Analysis,
    qoi: QoI | Mapping[str, QoI],
    candidates: Sensors,
    times: Sequence[float] | None,
    std: PerObservation,
    *,
    count: int = 1,
    rank: int = 2000,
    tolerance: float = 0.1,
) -> Placement:
    """Score candidate sensors, and choose ``count`` of them greedily.

    Parameters
    ----------
    qoi
        One QoI, or a mapping from names to several, which then count equally.
    candidates, times, std
        The sensors, when they would measure, and their noise, as for `Observations`. In a sum over
        an ``Ensemble``, each measures the run of every member, as a receiver hears every shot.
    rank, tolerance
        As for `posterior`, of the present and the candidate observations together.
    """
    problem = problem_of(analysis).require("place_sensors", takes_loss=False)
    qois = qoi if isinstance(qoi, Mapping) else {"": qoi}
    if not qois or isinstance(qoi, list | tuple):
        raise InputError("place_sensors takes a QoI, or a mapping from names to several.")
    shape = (len(candidates),) if times is None else (len(times), len(candidates))
    problem.optimum.include(*qois.values())
    gradients = [problem.optimum.linearise(each).gradient for each in qois.values()]
    new = Observations(candidates, times, np.zeros(shape), std)
    positions = candidates.table.drop(columns="variable").groupby("sensor", sort=False).first()
    if not 1 <= count <= len(positions):
        raise InputError(f"count must be from 1 to the {len(positions)} candidates, not {count}.")
    table, rows, targets = _whitened(problem, new, gradients, rank, tolerance)
    groups = table.groupby("sensor", sort=False).indices
    variances = np.sum(targets**2, axis=1)
    is_several = isinstance(qoi, Mapping)
    if is_several and not variances.all():
        raise InputError(f"The QoI {list(qois)[variances.argmin()]!r} has no variance to reduce.")
    weights = 1 / (len(qois) * variances) if is_several else np.ones(1)

    alone = {name: rows[group] for name, group in groups.items()}
    by_qoi = np.array([_reductions(each, targets) for each in alone.values()])
    scores = positions.assign(reduction=by_qoi @ weights)
    picks = _greedy(rows, groups, targets, weights, count)
    gains = np.array(list(picks.values()))
    chosen = positions.loc[list(picks)].assign(reduction=gains @ weights)
    variance = float(variances @ weights)
    chosen["variance"] = variance - chosen.reduction.cumsum()
    for index, name in enumerate(qois) if is_several else ():
        scores[f"reduction of {name}"] = by_qoi[:, index]
        chosen[f"variance of {name}"] = variances[index] - gains[:, index].cumsum()
    return Placement(variance, scores, chosen, np.sqrt(weights)[:, None] * targets, alone)
