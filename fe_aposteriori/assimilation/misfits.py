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
from ..tape.array_steps import Penalty
from ..tape.step import Pieces
from .losses import LOSSES
from .observations import Observations, channels_of, noise_of
from .sensors import AXES, matrix_of, nonlinear_part_of, numbering_of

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
    """From the channels' values at some ``steps`` to one number for each observation."""

    def __init__(self, observations: Observations, weights: sparse.coo_array) -> None:
        self._width, self._comm = len(observations.sensors), observations.sensors.space.comm
        self.steps, which = np.unique(weights.col, return_inverse=True)
        columns = which * self._width + channels_of(observations)[weights.row]
        shape = (len(observations), len(self.steps) * self._width)
        self.select = sparse.csr_array((weights.data, (weights.row, columns)), shape=shape)

    def of_channels(self, channels: Pieces) -> Array:
        """With the values of all channels at each of the steps. None stands for zeros."""
        rows = [np.zeros(self._width) if each is None else each for each in channels]
        return self.select @ np.concatenate(rows)

    def of_fields(self, matrix: sparse.csr_array, fields: Pieces) -> Array:
        """With a field for each of the steps, and the matrix that gives its channels."""
        own = self.of_channels([None if each is None else matrix @ each for each in fields])
        return global_sum(self._comm, own)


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
    """½ (H(x) − y)ᵀ R⁻¹ (H(x) − y), or a robust loss, for one set. Every rank holds all of y."""

    def __init__(self, observations: Observations, times: Array, loss: str | None = None) -> None:
        self.sensors, table = observations.sensors, observations.table
        self.target = table.value.to_numpy()
        self._weigh: Operator = noise_of(observations).solve
        self.dot = np.dot
        self._is_whole = numbering_of(self.sensors) is not None
        self.terms = noise_of(observations).terms if self._is_whole else lambda left, right: []
        self._loss = None if loss is None else LOSSES[loss]
        self._precisions = np.empty(0) if loss is None else 1 / table["std"].to_numpy()
        self._sampling = Sampling(observations, interpolation_in_time(table.time.to_numpy(), times))
        self.steps = self._sampling.steps
        self._steps, self._reads_channels = set(self._sampling.steps), False
        self._select_transposed = self._sampling.select.T.tocsr()
        self._transposed = matrix_of(self.sensors).T.tocsr()

    def observed_fields(self, states: Sequence[fd.Function]) -> list[fd.Function]:
        return [self.observed_field(step, states[step]) for step in self._sampling.steps]

    def observed_field(self, step: int, state: fd.Function) -> fd.Function | None:
        """None if no observation reads that step."""
        if step not in self._steps:
            return None
        return nonlinear(state) if (nonlinear := nonlinear_part_of(self.sensors)) else state

    def channels(self, field: Array) -> Array:
        return global_sum(self.sensors.space.comm, matrix_of(self.sensors) @ field)

    def from_channels(self, weights: Array) -> Array:
        return self._transposed @ weights

    def on_channels(self) -> "DataMisfit":
        """The same misfit, of the `channels` of each observed field."""
        other = copy.copy(self)
        other._reads_channels = True
        return other

    def apply(self, fields: Pieces) -> Array:
        if self._reads_channels:
            return self._sampling.of_channels(fields)
        return self._sampling.of_fields(matrix_of(self.sensors), fields)

    def _by_step(self, weighted: Array) -> Array:
        return (self._select_transposed @ weighted).reshape(len(self._sampling.steps), -1)

    def transpose(self, weighted: Array) -> Pieces:
        rows = self._by_step(weighted)
        return list(rows if self._reads_channels else map(self.from_channels, rows))

    def sampler(self, space: Space) -> Callable[[Array], Pieces] | None:
        if self._is_whole or nonlinear_part_of(self.sensors):
            return None
        points = self.sensors.table.filter(AXES).to_numpy(float)[:: space.value_size]
        transposed = evaluation_matrix(space, points, str, FLAT_TOLERANCE).T
        return lambda weighted: [transposed @ row for row in self._by_step(weighted)]

    def penalty(self, residual: Array) -> Penalty:
        if self._loss is None:
            weighted = self._weigh(residual)
            return Penalty(residual @ weighted / 2, weighted, self._weigh)
        value, slope, curvature = self._loss(self._precisions * residual)
        weights = curvature * self._precisions**2
        return Penalty(value.sum(), slope * self._precisions, lambda change: weights * change)

    def without(self, left_out: Array) -> "DataMisfit":
        other = copy.copy(self)
        if self._loss is None:
            other._weigh = _marginal(self._weigh, left_out)
        else:
            other._precisions = self._precisions * ~left_out
        return other
