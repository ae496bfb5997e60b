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
from pyadjoint import no_annotations

from ..fields.arrays import Array, Space, is_real

Parameters = Mapping[str, Any]
BYTES_PER_NONZERO = 12
LARGEST_BLOCK = 7  # PETSc has no unrolled kernels beyond it.


@no_annotations
def assemble_matrix(
    form: ufl.Form, bcs: Sequence[Any], compiler_parameters: Parameters | None
) -> PETSc.Mat:
    return fd.assemble(
        form, bcs=bcs, mat_type="aij", form_compiler_parameters=compiler_parameters
    ).petscmat


def block_size(form: ufl.Form) -> int:
    """In groups of how many the unknowns sit on the mesh's vertices, edges and cells."""
    parts = [part for argument in form.arguments() for part in argument.function_space()]
    if not isinstance(form, ufl.Form) or any(is_real(part) for part in parts):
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


def in_blocks(matrix: PETSc.Mat, size: int) -> PETSc.Mat:
    """The matrix in small dense blocks, without those that are zero.

    Products and back-substitutions wait for memory, and blocks need far fewer indices.
    """
    if size == 1:
        return matrix
    starts, columns, values = matrix.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    blocks = rows.tobsr((size, size))
    blocks.sort_indices()
    contents = (blocks.indptr, blocks.indices, blocks.data.ravel())
    return PETSc.Mat().createBAIJ(matrix.getSizes(), size, csr=contents, comm=matrix.comm)


def on_arrays(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    source: PETSc.Vec,
    result: PETSc.Vec,
    values: Array,
) -> Array:
    """Lend two vectors the memory of the values and of a new array, which spares two copies."""
    answer = np.empty(result.local_size)
    source.placeArray(values)
    result.placeArray(answer)
    try:
        operation(source, result)
    finally:
        source.resetArray()
        result.resetArray()
    return answer


class Matrix:
    """An assembled bilinear form."""

    def __init__(
        self,
        form: ufl.Form,
        compiler_parameters: Parameters | None = None,
        assembled: PETSc.Mat | None = None,
    ) -> None:
        if assembled is None:
            assembled = assemble_matrix(form, (), compiler_parameters)
        self._matrix = in_blocks(assembled, block_size(form))
        self._right, self._left = self._matrix.createVecs()
        self.nbytes = BYTES_PER_NONZERO * self._matrix.getInfo()["nz_used"]

    def apply(self, values: Array, transpose: bool = False) -> Array:
        source, result = (self._left, self._right) if transpose else (self._right, self._left)
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        return on_arrays(multiply, source, result, values)

    def diagonal(self) -> Array:
        return self._matrix.getDiagonal().array_r.copy()


class MatrixSeries:
    """One form's matrices for changing coefficients. Allocating one takes half of its time."""

    @no_annotations
    def __init__(self, form: ufl.Form, compiler_parameters: Parameters | None) -> None:
        self._form = form
        self._assembler = get_assembler(
            form, mat_type="aij", form_compiler_parameters=compiler_parameters
        )
        self._scratch = self._assembler.allocate()

    @no_annotations
    def next(self) -> Matrix:
        self._assembler.assemble(tensor=self._scratch)
        return Matrix(self._form, assembled=self._scratch.petscmat.copy())


def interpolation_matrix(source: Space, target: Space) -> Matrix:
    return Matrix(fd.interpolate(fd.TrialFunction(source), target))
