"""The two kinds of term in the 4D-Var cost."""

import copy
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from ..estimator.covariance_kinds import CovarianceOperator, Operator
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space, global_sum
from ..fields.points import FLAT_TOLERANCE, evaluation_matrix
from ..operators.forms import Bilinear
from ..tape.array_steps import Penalty
from ..tape.step import Pieces
from .losses import LOSSES
from .observations import Observations, channels_of, noise_of
from .sensors import AXES, nonlinear_part_of, numbering_of
from .sharing import Share

LARGEST_CORRELATED_GROUP = 10_000


class BackgroundMisfit:
    """½ (θ − θᵇ)ᵀ B⁻¹ (θ − θᵇ)."""

    def __init__(self, layout: Layout, background: Array, covariance: CovarianceOperator) -> None:
        self.target, self._weigh, self.dot = background, covariance.solve, layout.dot
        self.apply, self.transpose = layout.join_pieces, layout.split
        self.terms = covariance.terms

    def sampler(self, space: Space) -> None:
        """It takes whole fields."""

    def penalty(self, residual: Array) -> Penalty:
        weighted = self._weigh(residual)
        return Penalty(self.dot(residual, weighted) / 2, weighted, self._weigh)


def interpolation_in_time(times: Array, grid: Array) -> sparse.coo_array:
    """The matrix from values at the model's times to values at the observations' times."""
    slack = 1e-9 * (grid[-1] - grid[0])
    if len(outside := times[(times < grid[0] - slack) | (times > grid[-1] + slack)]):
        raise InputError(
            f"An observation is at time {outside[0]:g}, outside the model's window from "
            f"{grid[0]:g} to {grid[-1]:g}."
        )
    position = np.interp(times, grid, np.arange(len(grid)))
    position = np.where(np.abs(position - position.round()) < 1e-7, position.round(), position)
    before = np.floor(position).astype(int)
    between = np.flatnonzero(position > before)
    weights = np.append(1 - (position - before), (position - before)[between])
    rows, columns = (
        np.append(np.arange(len(times)), between),
        np.append(before, before[between] + 1),
    )
    return sparse.coo_array((weights, (rows, columns)), shape=(len(times), len(grid)))


class Sampling:
    """From the channels' values at some ``steps`` to one number for each observation.

    ``channels`` is each observation's place among ``width`` of them, and ``rows`` picks some.
    """

    def __init__(
        self, weights: sparse.coo_array, channels: Array, width: int, rows: Array | None = None
    ) -> None:
        self.steps, self._width = np.unique(weights.col), width
        weights = weights if rows is None else sparse.coo_array(weights.tocsr()[rows])
        columns = np.searchsorted(self.steps, weights.col) * width + channels[weights.row]
        shape = (len(channels), len(self.steps) * width)
        self._select = sparse.csr_array((weights.data, (weights.row, columns)), shape=shape)
        self._transposed = self._select.T

    def of_channels(self, channels: Pieces | Array) -> Array:
        """With the values of all channels at each of the steps. None stands for zeros."""
        rows = [np.zeros(self._width) if each is None else each for each in channels]
        return self._select @ np.concatenate(rows)

    def transpose(self, weights: Array) -> Array:
        return (self._transposed @ weights).reshape(len(self.steps), self._width)


def _marginal(weigh: Operator, left_out: Array) -> Operator:
    """From R⁻¹ to the inverse of the covariance of the other observations, with zeros for these."""
    kept, group = 1.0 * ~left_out, np.flatnonzero(left_out)
    probe = left_out * np.random.default_rng(0).uniform(1, 2, len(kept))
    if not (kept * weigh(probe)).any():
        return lambda values: weigh(kept * values)
    if len(group) > LARGEST_CORRELATED_GROUP:
        raise InputError(
            f"A group of {len(group):,} correlated observations is too large to leave out. Take "
            f"more blocks, of at most {LARGEST_CORRELATED_GROUP:,}."
        )
    spread = lambda values: np.bincount(group, values, len(kept))
    block = [weigh(np.bincount([index], [1.0], len(kept)))[group] for index in group]
    factors = scipy.linalg.cho_factor(block)

    def apply(values: Array) -> Array:
        weighted = weigh(kept * values)
        inside = scipy.linalg.cho_solve(factors, weighted[group], check_finite=False)
        return kept * (weighted - weigh(spread(inside)))

    return apply


class DataMisfit:
    """½ (H(x) − y)ᵀ R⁻¹ (H(x) − y), or a robust loss, for one set.

    Its arrays hold this rank's ``share`` of the observations.
    """

    def __init__(self, observations: Observations, times: Array, loss: str | None = None) -> None:
        self._observations, self._times, self._noise = observations, times, noise_of(observations)
        self.sensors, table, self.share = (
            observations.sensors,
            observations.table,
            Share(observations),
        )
        rows, part = self.share.rows, self._noise.part
        self.target = table.value.to_numpy()[rows]
        self._weigh = part(rows) if part else self._on_share(self._noise.solve)
        self._loss = None if loss is None else LOSSES[loss]
        self._precisions = np.empty(0) if loss is None else 1 / table["std"].to_numpy()[rows]
        weights = interpolation_in_time(table.time.to_numpy(), times)
        self._sampling = Sampling(weights, self.share.columns, self.share.matrix.shape[0], rows)
        self.steps = self._sampling.steps
        self._steps, self._reads_channels = set(self.steps), False
        self._is_whole = numbering_of(self.sensors) is not None

    def _on_share(self, operator: Operator) -> Operator:
        """One that joins the observations of several ranks is applied whole, by each."""
        return lambda own: operator(self.share.gathered(own))[self.share.rows]

    def dot(self, left: Array, right: Array) -> float:
        return float(global_sum(self.share.comm, left @ right))

    @property
    def terms(self) -> Callable[[Array, Array], list[Bilinear]] | None:
        if not self._is_whole:
            return lambda left, right: []
        terms = self._noise.terms
        return terms and (lambda *pair: terms(*map(self.share.gathered, pair)))

    def observed_fields(self, states: Sequence[fd.Function]) -> list[fd.Function]:
        return [self.observed_field(step, states[step]) for step in self.steps]

    def observed_field(self, step: int, state: fd.Function) -> fd.Function | None:
        """None if no observation reads that step."""
        if step not in self._steps:
            return None
        return nonlinear(state) if (nonlinear := nonlinear_part_of(self.sensors)) else state

    def channels(self, field: Array) -> Array:
        return self.share.measure([field])[0]

    def from_channels(self, weights: Array) -> Array:
        return np.asarray(self.share.spread(weights[None])[0])

    def on_channels(self) -> "DataMisfit":
        """The same misfit, of the `channels` of each observed field."""
        other = copy.copy(self)
        other._reads_channels = True
        return other

    def apply(self, fields: Pieces) -> Array:
        return self._sampling.of_channels(
            fields if self._reads_channels else self.share.measure(fields)
        )

    def transpose(self, weighted: Array) -> Pieces:
        rows = self._sampling.transpose(weighted)
        return list(rows) if self._reads_channels else self.share.spread(rows)

    def sampler(self, space: Space) -> Callable[[Array], Pieces] | None:
        if self._is_whole or nonlinear_part_of(self.sensors):
            return None
        points = self.sensors.table.filter(AXES).to_numpy(float)[:: space.value_size]
        transposed, observations = (
            evaluation_matrix(space, points, str, FLAT_TOLERANCE).T,
            self._observations,
        )
        weights = interpolation_in_time(observations.table.time.to_numpy(), self._times)
        whole = Sampling(weights, channels_of(observations), len(self.sensors))
        return lambda own: [transposed @ row for row in whole.transpose(self.share.gathered(own))]

    def penalty(self, residual: Array) -> Penalty:
        if self._loss is None:
            weighted = self._weigh(residual)
            return Penalty(self.dot(residual, weighted) / 2, weighted, self._weigh)
        value, slope, curvature = self._loss(self._precisions * residual)
        weights, total = curvature * self._precisions**2, global_sum(self.share.comm, value.sum())
        return Penalty(total, slope * self._precisions, lambda change: weights * change)

    def without(self, left_out: Array) -> "DataMisfit":
        """``left_out`` has an entry for every observation."""
        other = copy.copy(self)
        if self._loss is None:
            other._weigh = self._on_share(_marginal(self._noise.solve, left_out))
        else:
            other._precisions = self._precisions * ~left_out[self.share.rows]
        return other
