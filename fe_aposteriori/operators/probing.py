"""Sparse matrices that are checked against, or recovered from, their action on vectors."""

from collections.abc import Callable
from itertools import count
from typing import TypeAlias

import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..fields.arrays import Array
from .matrices import keep_communicator

Action: TypeAlias = Callable[[Array], Array]
# Relative gaps: what two kernels may differ by, and what one kernel may differ from itself by.
BETWEEN_KERNELS, ROUND_OFF = 1e-9, 1e-13


def scattered(indices: Array, seed: int) -> Array:
    """Numbers in [1, 2) that look random. Any rank can compute the one of any index."""
    bits = indices.astype(np.uint64) + np.uint64((seed + 1) << 40)
    for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's.
        bits = bits * np.uint64(factor)
        bits ^= bits >> np.uint64(31)
    return 1 + (bits >> np.uint64(12)) / 2.0**52


def _largest(values: Array, comm: MPI.Comm) -> float:
    """Of the finite ones, on all ranks."""
    local = float(np.abs(values).max(initial=0.0))
    if not np.isfinite(local):
        local = float(np.abs(values[np.isfinite(values)]).max(initial=0.0))
    return local if comm.size == 1 else float(comm.allreduce(local, MPI.MAX))


def agree(got: Array, right: Array, comm: MPI.Comm) -> bool:
    with np.errstate(invalid="ignore"):
        return _largest(got - right, comm) <= BETWEEN_KERNELS * _largest(right, comm)


class _Recovery:
    """This rank's rows of a matrix, as far as they are known. Its columns are numbered globally."""

    def __init__(self, action: Action, size: int, comm: MPI.Comm) -> None:
        self.action, self.comm, self.width = action, comm, comm.allreduce(size)
        self.own = (comm.exscan(size) or 0) + np.arange(size)
        first, second = scattered(self.own, 0), scattered(self.own, 1)
        self.image = action(first)
        # Where terms cancel, round-off is far larger than the result suggests.
        self.noise = _largest(action(first + second) - action(second) - self.image, comm)
        self.known = sparse.csr_array((len(self.image), self.width))

    def _times_known(self, values: Array) -> Array:
        """``values`` has the vector's entry for each of the matrix's."""
        known = self.known
        products = sparse.csr_array((known.data * values, known.indices, known.indptr), known.shape)
        return np.asarray(products.sum(axis=1))

    def _row_sizes(self) -> Array:
        return self._times_known(np.sign(self.known.data))

    def peel(self, colours: int, seed: int) -> int:
        """Add each entry that is the only unknown one of its colour in its row, and count them.

        Three vectors show such an entry: ones give its value, the columns' numbers give its column,
        and random weights confirm that it is alone.
        """
        columns = np.concatenate([self.own, self.known.indices])
        is_exact = colours >= self.width
        colour_of = columns if is_exact else (colours * (scattered(columns, seed) - 1)).astype(int)
        weights = [np.ones(len(columns)), columns + 1.0, scattered(columns, seed + 1)]
        floor = 0.0 if is_exact else ROUND_OFF * self._row_sizes()
        found = []

        def unexplained(vector: Array) -> Array:
            given, of_known = np.split(vector, [len(self.own)])
            return self.action(given) - self._times_known(of_known)

        for colour in range(min(colours, self.width)):
            values = unexplained(weights[0] * (colour_of == colour))
            rows = np.flatnonzero(np.abs(values) > floor)
            values, column = values[rows], np.full(len(rows), colour)
            if not is_exact:
                moment, check = (unexplained(w * (colour_of == colour))[rows] for w in weights[1:])
                column = np.clip(np.round(moment / values) - 1, 0, self.width - 1).astype(int)
                is_alone = np.abs(check / values - scattered(column, seed + 1)) < 1e-6
                values, rows, column = values[is_alone], rows[is_alone], column[is_alone]
            found.append((values, rows, column))
        values, rows, column = map(np.concatenate, zip(*found))
        self.known = self.known + sparse.csr_array((values, (rows, column)), self.known.shape)
        return int(self.comm.allreduce(len(values)))

    def is_complete(self, has_stalled: bool) -> bool:
        """Each row is measured against its own size, for as long as that finds more."""
        gaps = np.abs(self.image - self._times_known(scattered(self.known.indices, 0)))
        allowed = 100 * (ROUND_OFF * self._row_sizes() + has_stalled * self.noise)
        return not self.comm.allreduce(bool(np.any(gaps > allowed)))


def recovered_matrix(action: Action, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of a linear map, from arrays of ``size`` entries on this rank.

    The number of actions grows with the length of the rows, and hardly with that of the vectors.
    """
    with np.errstate(all="ignore"):
        recovery = _Recovery(action, size, comm)
        for attempt in count(1) if recovery.width else ():
            colours = 4 * 2 ** (attempt // 2)
            if recovery.width <= 8 * colours:
                recovery.peel(recovery.width, 0)
                break
            if recovery.is_complete(has_stalled=not recovery.peel(colours, 2 * attempt)):
                break
    rows = recovery.known
    # A derivative that does not exist must not pass for zero.
    lost = np.flatnonzero(~np.isfinite(recovery.image))
    if len(lost):
        rows = rows + sparse.csr_array((np.full(len(lost), np.nan), (lost, 0 * lost)), rows.shape)
    rows.sort_indices()
    keep_communicator(comm)
    contents = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    sizes = ((rows.shape[0], None), (size, recovery.width))
    return PETSc.Mat().createAIJ(sizes, csr=contents, comm=comm)
