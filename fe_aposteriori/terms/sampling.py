"""From what sensors read of the states to a number for each observation."""

import numpy as np
import scipy.sparse as sparse

from ..exceptions import InputError
from ..fields.arrays import Array
from ..tape.steps.step import Pieces


def interpolation_in_time(times: Array, grid: Array) -> sparse.coo_array:
    """The matrix from values at the model's times to values at the observations' times."""
    slack = 1e-9 * (grid[-1] - grid[0])
    if len(outside := times[(times < grid[0] - slack) | (times > grid[-1] + slack)]):
        raise InputError(
            f"An observation is at time {outside[0]:g}, outside the model's window from "
            f"{grid[0]:g} to {grid[-1]:g}, which the times of its states span."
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
