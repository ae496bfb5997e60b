"""Fields on a ``VertexOnlyMesh``, which a checkpoint cannot hold, as tables of its index."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import pandas as pd
from mpi4py import MPI

from ...fields.arrays import Array, Space, view
from ...fields.points import Points


def is_cloud(mesh: fd.MeshGeometry) -> bool:
    return not mesh.topological_dimension


def positions_of(cloud: fd.MeshGeometry) -> pd.DataFrame:
    """Those of all the ranks, in turn."""
    dimension = cloud.geometric_dimension
    everyone = cloud.comm.allgather(view(cloud.coordinates).reshape(-1, dimension))
    return pd.DataFrame(np.concatenate(everyone), columns=["x", "y", "z"][:dimension])


def restored_cloud(positions: pd.DataFrame, comm: MPI.Comm) -> Points:
    """The points lie in a box around them, since their own parent mesh may not have been saved."""
    coordinates = positions.to_numpy()
    dimension = coordinates.shape[1]
    unit_mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dimension - 1]
    box = unit_mesh(2 * comm.size, *[1] * (dimension - 1), comm=comm)
    width = np.ptp(coordinates, axis=0).max() or np.abs(coordinates).max() or 1.0
    box.coordinates.dat.data[:] *= 3 * width
    box.coordinates.dat.data[:] += coordinates.min(axis=0) - width
    return Points(box, coordinates, str)


def as_table(space: Space, rows: Sequence[Array]) -> pd.DataFrame:
    """One column, by row, then point in the order of `positions_of`, then component."""
    everyone = space.comm.allgather(list(rows))
    whole = [piece for row in zip(*everyone) for piece in row]
    return pd.DataFrame({"value": np.concatenate([np.empty(0), *whole])})


def own_rows(table: pd.DataFrame, points: Points, width: int) -> list[Array]:
    rows = table.value.to_numpy().reshape(-1, points.count, width)
    return [row[points.index].ravel() for row in rows]
