"""The two kinds of term in the 4D-Var cost."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import scipy.sparse as sparse

from ..estimator.covariance_kinds import CovarianceOperator
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, global_sum
from ..tape.step import Pieces
from .observations import Observations, channels_of, noise_of
from .sensors import matrix_of, nonlinear_part_of


class BackgroundMisfit:
    """½ (θ − θᵇ)ᵀ B⁻¹ (θ − θᵇ)."""

    def __init__(self, layout: Layout, background: Array, covariance: CovarianceOperator) -> None:
        self.target, self.weigh, self.dot = background, covariance.solve, layout.dot
        self.apply, self.transpose = layout.join_pieces, layout.split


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


class DataMisfit:
    """½ (H(x) − y)ᵀ R⁻¹ (H(x) − y) for one set of observations. Every rank holds all of y."""

    def __init__(self, observations: Observations, times: Array) -> None:
        self.sensors = observations.sensors
        self.target = observations.table.value.to_numpy()
        self.weigh, self.dot = noise_of(observations).solve, np.dot
        weights = interpolation_in_time(observations.table.time.to_numpy(), times)
        self.steps, which = np.unique(weights.col, return_inverse=True)
        columns = which * len(self.sensors) + channels_of(observations)[weights.row]
        shape = (len(observations), len(self.steps) * len(self.sensors))
        self._select = sparse.csr_array((weights.data, (weights.row, columns)), shape=shape)
        self._select_transposed = self._select.T.tocsr()
        self._transposed = matrix_of(self.sensors).T.tocsr()

    def observed_fields(self, states: Sequence[fd.Function]) -> list[fd.Function]:
        nonlinear = nonlinear_part_of(self.sensors) or (lambda state: state)
        return [nonlinear(states[step]) for step in self.steps]

    def apply(self, fields: Pieces) -> Array:
        channels = np.zeros((len(self.steps), len(self.sensors)))
        for row, field in zip(channels, fields):
            if field is not None:
                row[:] = matrix_of(self.sensors) @ field
        return global_sum(self.sensors.space.comm, self._select @ channels.ravel())

    def transpose(self, weighted: Array) -> Pieces:
        channels = (self._select_transposed @ weighted).reshape(len(self.steps), -1)
        return [self._transposed @ row for row in channels]
