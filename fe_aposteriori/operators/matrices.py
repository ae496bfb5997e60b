"""Assembled matrices, stored in the form that multiplies fastest."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from ..fields.arrays import Array, Space, is_real

Parameters = Mapping[str, Any]
BYTES_PER_NONZERO = 12
LARGEST_BLOCK = 7  # PETSc has no unrolled kernels beyond it.
ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"

_kept_communicators: set[int] = set()


def keep_communicator(comm: MPI.Comm) -> None:
    """Hold PETSc's inner communicator on every rank, for the life of the process.

    Python's collector can free its last user on one rank alone. That rank then skips a clean-up
    at exit in which the others wait for it.
    """
    if comm.size == 1:
        return
    holder = PETSc.Vec().create(comm=comm)
    if (inner := holder.comm.tompi4py().py2f()) in _kept_communicators:
        holder.destroy()
    else:
        _kept_communicators.add(inner)
        holder.incRef()


@no_annotations
def assemble_matrix(
    form: ufl.BaseForm, bcs: Sequence[fd.DirichletBC] = (), parameters: Parameters | None = None
) -> PETSc.Mat:
    """A matrix that the caller owns. Firedrake's own would wait for Python's collector."""
    keep_communicator(form.arguments()[0].function_space().comm)
    assembled = fd.assemble(form, bcs=bcs, mat_type="aij", form_compiler_parameters=parameters)
    owned = assembled.petscmat.copy()
    assembled.petscmat.destroy()
    return owned


def block_size(form: ufl.Form) -> int:
    """In groups of how many the unknowns sit on the mesh's vertices, edges and cells."""
    if not isinstance(form, ufl.Form):
        return 1
    parts = [part for argument in form.arguments() for part in argument.function_space()]
    if any(is_real(part) for part in parts):
        return 1
    common = math.gcd(
        *(
            part.block_size * len(nodes)
            for part in parts
            for entities in part.finat_element.entity_dofs().values()
            for nodes in entities.values()
        )
    )
    return max(size for size in range(1, LARGEST_BLOCK + 1) if common % size == 0)


def rows_of(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, without the zeros that assembly leaves."""
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows


def in_blocks(matrix: PETSc.Mat, size: int) -> PETSc.Mat:
    """The matrix in small dense blocks, without those that are zero. The one given is used up.

    Products and back-substitutions wait for memory, and blocks need far fewer indices.
    """
    if size == 1:
        return matrix
    blocks = rows_of(matrix).tobsr((size, size))
    blocks.sort_indices()
    contents = (blocks.indptr, blocks.indices, blocks.data.ravel())
    result = PETSc.Mat().createBAIJ(matrix.getSizes(), size, csr=contents, comm=matrix.comm)
    matrix.destroy()
    return result


def on_arrays(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    source: PETSc.Vec,
    result: PETSc.Vec,
    values: Array,
) -> Array:
    """Lend two vectors the memory of the values and of a new array, which spares two copies."""
    answer = np.empty(result.local_size)
    try:
        source.placeArray(values)
        result.placeArray(answer)
        operation(source, result)
    finally:
        source.resetArray()
        result.resetArray()
    return answer


class Matrix:
    """An assembled bilinear form. It owns ``assembled``, if that is given."""

    def __init__(self, form: ufl.BaseForm, assembled: PETSc.Mat | None = None) -> None:
        assembled = assemble_matrix(form) if assembled is None else assembled
        self._matrix = in_blocks(assembled, block_size(form))
        self._right, self._left = self._matrix.createVecs()
        self.nbytes = BYTES_PER_NONZERO * self._matrix.getInfo()["nz_used"]

    def apply(self, values: Array, transpose: bool = False) -> Array:
        source, result = (self._left, self._right) if transpose else (self._right, self._left)
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        return on_arrays(multiply, source, result, values)

    def diagonal(self) -> Array:
        return self._matrix.getDiagonal().array_r.copy()

    def destroy(self) -> None:
        """Free it now, on all ranks together."""
        for owned in (self._matrix, self._right, self._left):
            owned.destroy()


class MatrixSeries:
    """One form's matrices for changing coefficients. Allocating one takes half of its time."""

    @no_annotations
    def __init__(
        self, form: ufl.Form, parameters: Parameters | None, bcs: Sequence[fd.DirichletBC] = ()
    ) -> None:
        self.form = form
        self._assembler = get_assembler(
            form, bcs=bcs, mat_type="aij", form_compiler_parameters=parameters
        )
        self._scratch = self._assembler.allocate()

    @no_annotations
    def assemble(self) -> PETSc.Mat:
        """The matrix at the present values, which the next call overwrites."""
        return self._assembler.assemble(tensor=self._scratch).petscmat

    def next(self) -> Matrix:
        return Matrix(self.form, self.assemble().copy())


def interpolation_matrix(source: Space, target: Space) -> Matrix:
    return Matrix(fd.interpolate(fd.TrialFunction(source), target))
