"""Which rank works on which observations.

A channel belongs to the first rank whose unknowns it reads. Only the few that straddle a border
between ranks are communicated in a sweep.
"""

import numpy as np
import scipy.sparse as sparse
from mpi4py import MPI

from ..fields.arrays import Array, global_sum
from .observations import Observations, channels_of
from .sensors import matrix_of


class Share:
    """This rank's part of one set of observations.

    Attributes
    ----------
    rows, count
        Its own observations, in their order in the table, and how many all ranks have.
    matrix, columns
        H for the channels that it reads or that straddle, and each own observation's row in that.
    """

    def __init__(self, observations: Observations) -> None:
        whole, channels = matrix_of(observations.sensors), channels_of(observations)
        self.comm, self.count = (comm := observations.sensors.space.comm), len(channels)
        reads = np.diff(whole.indptr) > 0
        owners = np.where(reads, comm.rank, comm.size - 1).astype(float)
        comm.Allreduce(MPI.IN_PLACE, owners, MPI.MIN)
        straddles = global_sum(comm, 1.0 * reads) > 1
        held = np.flatnonzero((owners == comm.rank) | straddles)
        self.rows = np.flatnonzero(owners[channels] == comm.rank)
        self.matrix, self.columns = whole[held], np.searchsorted(held, channels[self.rows])
        self._transposed: sparse.csr_array = self.matrix.T.tocsr()
        self._border = np.flatnonzero(straddles[held])

    def _completed(self, channels: Array) -> Array:
        if len(self._border):
            channels = channels.copy()
            border = np.ascontiguousarray(channels[:, self._border])
            channels[:, self._border] = global_sum(self.comm, border)
        return channels

    def measure(self, fields: list[Array | None]) -> Array:
        """A row of channels for each field. None stands for zeros."""
        zeros = np.zeros(self.matrix.shape[0])
        return self._completed(np.array([zeros if f is None else self.matrix @ f for f in fields]))

    def spread(self, weights: Array) -> list[Array | None]:
        """The transpose, for weights that only a channel's owner has."""
        return [self._transposed @ row for row in self._completed(weights)]

    def gathered(self, own: Array) -> Array:
        """An entry for every observation, as tables have."""
        if self.comm.size == 1:
            return own
        return global_sum(self.comm, np.bincount(self.rows, own, self.count))
