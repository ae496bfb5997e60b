"""An LU solver whose back-substitutions a few ranks share, at the speed of PETSc's own.

A thin border of unknowns separates the ranks' interiors. Each rank factorises its interior, with
the border last. Between its forward and its backward substitution, all solve for the border.
"""

from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from numpy.typing import NDArray

from ..fields.arrays import Array
from .matrices import ORDERING, on_arrays, rows_of

# PETSc offers the two substitutions apart only for blocks of two or three, in their given order.
BLOCK = 3
Indices: TypeAlias = NDArray[np.intp]


def _unknowns(blocks: Indices) -> Indices:
    return (BLOCK * blocks[:, None] + np.arange(BLOCK)).ravel()


def _whole_blocks(unknowns: Indices) -> Indices:
    return _unknowns(np.unique(unknowns // BLOCK))


def _in_blocks(matrix: sparse.sparray) -> PETSc.Mat:
    blocks = matrix.tobsr((BLOCK, BLOCK))
    blocks.sort_indices()
    indices = (part.astype(PETSc.IntType) for part in (blocks.indptr, blocks.indices))
    contents = (*indices, blocks.data.ravel())
    return PETSc.Mat().createBAIJ(matrix.shape, BLOCK, csr=contents, comm=PETSc.COMM_SELF)


def _with_little_fill(matrix: sparse.sparray) -> Indices:
    if not matrix.shape[0]:
        return np.arange(0)
    return _unknowns(_in_blocks(matrix).getOrdering(ORDERING)[0].indices)


class _Substitutions:
    """One rank's factors L U, and their dense corners, which belong to the border."""

    def __init__(self, matrix: sparse.sparray, interior: int) -> None:
        blocks = _in_blocks(matrix)
        self._pc = PETSc.PC().create(comm=PETSc.COMM_SELF)
        self._pc.setOperators(blocks)
        self._pc.setType("lu")
        self._pc.setFactorSolverType("petsc")
        self._pc.setFactorOrdering("natural")
        self._pc.setUp()
        self._factors = self._pc.getFactorMatrix()
        self._source, self._result = blocks.createVecs()
        self.entries = self._factors.getInfo()["nz_used"] + blocks.getInfo()["nz_used"]
        size = matrix.shape[0]
        inverses = np.empty((2, size - interior, size - interior))
        for k in range(size - interior):
            unit = np.eye(1, size, interior + k)[0]
            inverses[:, :, k] = self.forward(unit)[interior:], self.backward(unit)[interior:]
        self.lower, self.upper = np.linalg.inv(inverses)

    def forward(self, values: Array) -> Array:
        return on_arrays(self._factors.solveForward, self._source, self._result, values)

    def backward(self, values: Array) -> Array:
        return on_arrays(self._factors.solveBackward, self._source, self._result, values)


class SharedLU:
    """A PETSc preconditioner that is exact. It needs unknowns in threes, and does not pivot."""

    def setUp(self, pc: PETSc.PC) -> None:
        matrix = pc.getOperators()[1]
        self._comm, rows = pc.comm.tompi4py(), rows_of(matrix)
        first, last = matrix.getOwnershipRange()
        # Of two coupled unknowns the higher rank's is on the border: it owns the edges between.
        i, j = rows.nonzero()
        coupled = np.unique(np.concatenate([first + i[j < first], j[j >= last]]))
        border = _whole_blocks(np.concatenate(self._comm.allgather(coupled)))
        self._owned = (first <= border) & (border < last)
        self._own_border = border[self._owned] - first
        border_rows = sparse.vstack(self._comm.allgather(rows[self._own_border]), format="csr")

        interior = np.setdiff1d(np.arange(last - first), self._own_border)
        self._interior = interior[_with_little_fill(rows[interior][:, first + interior])]
        rows, columns = rows[self._interior], first + self._interior
        touching = [rows[:, border].nonzero()[1], border_rows[:, columns].nonzero()[0]]
        self._near = _whole_blocks(np.concatenate(touching))
        columns = np.concatenate([columns, border[self._near]])
        self._local = sparse.vstack([rows, border_rows[self._near]], format="csr")[:, columns]

        factors = _Substitutions(self._local, len(interior))
        self._factors = {False: factors}
        within, near = border_rows[:, border].toarray(), np.ix_(self._near, self._near)
        change = np.zeros_like(within)
        change[near] = factors.lower @ factors.upper - within[near]
        self._schur = scipy.linalg.lu_factor(within + self._comm.allreduce(change))
        # With the transpose's factors, since PETSc has no transposed substitutions apart.
        self.entries = self._local.nnz + 2 * factors.entries + within.size

    def _solve(self, rhs: Array, solution: Array, transpose: bool) -> None:
        inside = len(self._interior)
        if transpose not in self._factors:
            self._factors[transpose] = _Substitutions(self._local.T, inside)
        factors = self._factors[transpose]
        halfway = factors.forward(np.concatenate([rhs[self._interior], np.zeros(len(self._near))]))
        share, total = np.zeros((2, len(self._owned)))
        share[self._near] = factors.lower @ halfway[inside:]
        share[self._owned] += rhs[self._own_border]
        self._comm.Allreduce(share, total)
        border = scipy.linalg.lu_solve(self._schur, total, int(transpose), check_finite=False)
        halfway[inside:] = factors.upper @ border[self._near]
        solution[self._interior] = factors.backward(halfway)[:inside]
        solution[self._own_border] = border[self._owned]

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._solve(rhs.array_r, solution.array_w, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._solve(rhs.array_r, solution.array_w, transpose=True)
