"""From numbers at a space's nodes to numbers on the mesh's cells."""

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..exceptions import InputError
from .arrays import Array, Space, function, is_real, to_array


def cell_volumes(mesh: fd.MeshGeometry) -> Array:
    with stop_annotating():
        return to_array(fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0)) * fd.dx))


def _node_sums_over_cells(space: Space, values: Array) -> Array:
    """Shares each node's value equally among the cells around it."""
    cells = space.cell_node_list[: space.mesh().cell_set.size]
    counter = fd.Function(space)
    counts = counter.dat.data_with_halos.reshape(-1, space.block_size)
    counts[:] = np.bincount(cells.ravel(), minlength=len(counts))[:, None]
    counter.dat.local_to_global_begin(fd.op2.INC)
    counter.dat.local_to_global_end(fd.op2.INC)
    shares = function(space, values / to_array(counter)).dat.data_ro_with_halos
    return shares.reshape(-1, space.block_size).sum(axis=1)[cells].sum(axis=1)


def sum_over_cells(space: Space, values: Array, mesh: fd.MeshGeometry) -> Array:
    """One number for each cell of this rank, with the same total as the values at the nodes."""
    cells = fd.FunctionSpace(mesh, "DG", 0)
    result = np.zeros(cells.dof_dset.size)
    with stop_annotating():
        for field in function(space, values).subfunctions:
            part = field.function_space()
            if is_real(part):
                volumes = cell_volumes(mesh)
                result += to_array(field).sum() * volumes / mesh.comm.allreduce(volumes.sum())
            elif part.mesh() is not mesh or mesh.extruded:
                raise InputError(
                    "A breakdown in space needs states and controls on one mesh, not extruded."
                )
            else:
                order = cells.cell_node_list[: mesh.cell_set.size, 0]
                result[order] += _node_sums_over_cells(part, to_array(field))
    return result


def mesh_of(space: Space) -> fd.MeshGeometry:
    return next(iter(space)).mesh()


def density(mesh: fd.MeshGeometry, per_cell: Array, name: str) -> fd.Function:
    """The piecewise constant field whose integral over each cell is that cell's number."""
    result = function(fd.FunctionSpace(mesh, "DG", 0), per_cell / cell_volumes(mesh))
    result.rename(name)
    return result
