"""Many fields of one space in a checkpoint, to be read back exactly on any number of ranks.

Firedrake stores H(div) fields by a projection, which is not exact on curved cells, and it stores no
duals at all. So every field goes in as values at the nodes of a Lagrange space, and every dual as
weights at those nodes. Up to 256 of them are the components of one vector-valued ``Function``.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.embedding import get_embedding_element_for_checkpointing
from firedrake.petsc import PETSc

from ...fields.arrays import Array, Space, function, local_size, view

ROWS_IN_A_BLOCK = 256


def nodal_space(space: Space) -> Space:
    element = get_embedding_element_for_checkpointing(space.ufl_element(), space.value_shape)
    return fd.FunctionSpace(space.mesh(), element)


class NodalRows:
    """Writes and reads rows of values in a space that is neither mixed nor ``Real``."""

    def __init__(self, space: Space) -> None:
        self._space, self._mesh = space, space.mesh()
        self._nodal = nodal_space(space)
        element = self._nodal.ufl_element()
        self._scalar = element.sub_elements[0] if element.sub_elements else element
        self._embedding: PETSc.Mat = None
        if element != space.ufl_element():
            at_nodes = fd.interpolate(fd.TrialFunction(space), self._nodal)
            self._embedding = fd.assemble(at_nodes, mat_type="aij").petscmat

    @cached_property
    def _normal_equations(self) -> PETSc.KSP:
        solver = PETSc.KSP().create(self._embedding.comm)
        solver.setOperators(self._embedding.transposeMatMult(self._embedding))
        solver.setType("cg")
        solver.pc.setType("jacobi")
        solver.setTolerances(rtol=1e-15, atol=0.0, max_it=5000)
        solver.setErrorIfNotConverged(True)
        return solver

    def _to_nodes(self, values: Array, dual: bool) -> Array:
        """E x for a field; for a dual d, the weights w = E (EᵀE)⁻¹ d, so that Eᵀ w = d."""
        own, nodal = self._embedding.createVecs()
        own.array_w[:] = values
        if dual:
            self._normal_equations.solve(own.copy(), own)
        self._embedding.mult(own, nodal)
        return nodal.array_r.copy()

    def _from_nodes(self, values: Array, dual: bool) -> Array:
        own, nodal = self._embedding.createVecs()
        nodal.array_w[:] = values
        self._embedding.multTranspose(nodal, own)
        if not dual:
            self._normal_equations.solve(own.copy(), own)
        return own.array_r.copy()

    def write(self, file: fd.CheckpointFile, name: str, rows: list[Array], dual: bool) -> None:
        width = self._nodal.block_size
        for start in range(0, len(rows), ROWS_IN_A_BLOCK):
            block = rows[start : start + ROWS_IN_A_BLOCK]
            if self._embedding is not None:
                block = [self._to_nodes(row, dual) for row in block]
            space = fd.VectorFunctionSpace(self._mesh, self._scalar, dim=len(block) * width)
            by_node = np.hstack([row.reshape(-1, width) for row in block])
            file.save_function(function(space, by_node.ravel()), name=f"{name}_from_{start}")

    def read(self, file: fd.CheckpointFile, name: str, count: int, dual: bool) -> list[Array]:
        width, rows = self._nodal.block_size, list[Array]()
        while len(rows) < count:
            block = file.load_function(self._mesh, f"{name}_from_{len(rows)}")
            size = block.function_space().block_size // width
            by_node = view(block).reshape(local_size(self._nodal) // width, size, width)
            rows += [by_node[:, index].flatten() for index in range(size)]
        return rows if self._embedding is None else [self._from_nodes(row, dual) for row in rows]
