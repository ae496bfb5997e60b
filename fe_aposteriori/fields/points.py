"""Fields at points, as sparse matrices."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from pyadjoint import stop_annotating
from scipy.spatial import KDTree

from ..exceptions import InputError
from .arrays import (
    Array,
    Space,
    function,
    global_sum,
    is_curved,
    is_real,
    local_size,
    parts_of,
    view,
)
from .cells import mesh_of

# As a fraction of a cell. Firedrake's default accepts points half a cell outside the mesh, but a
# point on a curved surface lies slightly off the cells that approximate it.
FLAT_TOLERANCE, SURFACE_TOLERANCE = 1e-6, 0.1
LAGRANGE_FAMILIES = ("Lagrange", "Discontinuous Lagrange")


def has_orientations(mesh: fd.MeshGeometry) -> bool:
    return getattr(mesh, "_cell_orientations", None) is not None


def _locate(mesh: fd.MeshGeometry, points: Array) -> tuple[Array, Array] | None:
    """The simplex and the reference position of each point, if all lie in a cell nearby."""
    dimension = mesh.geometric_dimension
    corners = view(mesh.coordinates).reshape(-1, dimension)[mesh.coordinates.cell_node_map().values]
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    candidates = min(8 * dimension, len(corners))
    nearest = KDTree(corners.mean(axis=1)).query(points, [*range(1, candidates + 1)])[1]
    cells, reference, lost = nearest[:, 0].copy(), np.zeros_like(points), np.arange(len(points))
    for column in nearest.T:
        cells[lost] = tried = column[lost]
        reference[lost] = np.einsum("pi,pij->pj", points[lost] - corners[tried, 0], inverses[tried])
        outside = np.maximum(-reference[lost].min(axis=1), reference[lost].sum(axis=1) - 1)
        lost = lost[outside > 1e-9]
    return None if len(lost) else (cells, reference)


def evaluation_matrix(
    space: Space, coordinates: Array, name: Callable[[int], str], tolerance: float
) -> sparse.csr_array:
    """`Points.evaluation`, by a short cut where there is one: a point cloud is slow to make."""
    mesh = mesh_of(space)
    if (
        mesh.comm.size == 1
        and len(space) == 1
        and mesh.ufl_cell().is_simplex
        and mesh.geometric_dimension == mesh.topological_dimension
        and mesh.coordinates.ufl_element().family() == "Lagrange"
        and not is_curved(mesh)
        and space.value_shape == ()
        and space.ufl_element().family() in LAGRANGE_FAMILIES
        and (found := _locate(mesh, coordinates))
    ):
        cells, reference = found
        (basis,) = space.finat_element.fiat_equivalent.tabulate(0, reference).values()
        rows = np.repeat(np.arange(len(cells)), len(basis))
        entries = (basis.T.ravel(), (rows, space.cell_node_list[cells].ravel()))
        return sparse.csr_array(entries, shape=(len(cells), space.dim()))
    return Points(mesh, coordinates, name, tolerance).evaluation(space)


def _extent(mesh: fd.MeshGeometry) -> str:
    nodes = view(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
    own = (nodes.min(axis=0, initial=np.inf), nodes.max(axis=0, initial=-np.inf))
    lows, highs = zip(*mesh.comm.allgather(own))
    ends = zip(np.min(lows, axis=0), np.max(highs, axis=0))
    return " by ".join(f"{low:g} to {high:g}" for low, high in ends)


class Points:
    """Points in a mesh, in the order in which the user gave them, the same on every rank."""

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        coordinates: Array,
        name: Callable[[int], str],
        flat_tolerance: float = FLAT_TOLERANCE,
    ) -> None:
        self.count = len(coordinates)
        on_surface = mesh.geometric_dimension > mesh.topological_dimension
        tolerance = mesh.tolerance
        with stop_annotating():
            try:
                self.cloud = fd.VertexOnlyMesh(
                    mesh,
                    coordinates,
                    missing_points_behaviour="ignore",
                    tolerance=SURFACE_TOLERANCE if on_surface else flat_tolerance,
                )
            finally:
                mesh.tolerance = tolerance
            given = fd.FunctionSpace(self.cloud.input_ordering, "DG", 0)
            numbers = function(given, np.arange(local_size(given), dtype=float))
            here = fd.Function(fd.FunctionSpace(self.cloud, "DG", 0)).interpolate(numbers)
        self.index = view(here).round().astype(int)
        found = global_sum(mesh.comm, np.bincount(self.index, minlength=self.count))
        if len(missing := np.flatnonzero(found == 0)):
            position = ", ".join(f"{value:g}" for value in coordinates[missing[0]])
            others = f", and so do {len(missing) - 1} more" if len(missing) > 1 else ""
            raise InputError(
                f"{name(missing[0])}: ({position}) lies outside the mesh{others}. The mesh's "
                f"coordinates span {_extent(mesh)}."
            )

    def space(self, shape: tuple[int, ...]) -> Space:
        if not shape:
            return fd.FunctionSpace(self.cloud, "DG", 0)
        return fd.TensorFunctionSpace(self.cloud, "DG", 0, shape=shape)

    def _rows(self, width: int) -> Array:
        return (width * self.index[:, None] + np.arange(width)).ravel()

    def ordering(self, width: int) -> sparse.csr_array:
        """From a field on the points to its values by point and then component."""
        rows = self._rows(width)
        entries = (np.ones(len(rows)), (rows, np.arange(len(rows))))
        return sparse.csr_array(entries, shape=(self.count * width, len(rows)))

    def evaluation(self, space: Space) -> sparse.csr_array:
        """From a field to its values by point and then component.

        Each rank holds the columns of its own unknowns, so the values are a sum over the ranks.
        """
        parts = parts_of(space)
        matrices = [self._evaluate_part(part) for part in parts]
        widths = [part.value_size for part in parts]
        by_point = np.hstack(
            [
                self.count * start + np.arange(self.count * width).reshape(-1, width)
                for start, width in zip(np.cumsum([0, *widths]), widths)
            ]
        )
        return sparse.csr_array(sparse.block_diag(matrices, format="csr"))[by_point.ravel()]

    @contextmanager
    def _orientations_by_point(self, mesh: fd.MeshGeometry) -> Iterator[None]:
        """Firedrake 2026.10 looks a cell's orientation up by the number of the point, not of its
        cell, which gives H(div) fields on a surface random signs or a segmentation fault."""
        if not has_orientations(mesh):
            yield
            return
        cells = mesh.cell_orientations()
        by_cell = cells.dat.data_ro_with_halos[cells.cell_node_map().values_with_halo[:, 0]]
        by_point = fd.Function(self.space(()), dtype=cells.dat.dtype)
        nodes = by_point.cell_node_map().values[:, 0]
        by_point.dat.data[nodes] = by_cell[self.cloud.cell_parent_cell_list[: len(nodes)].ravel()]
        mesh._cell_orientations = by_point.topological
        try:
            yield
        finally:
            mesh._cell_orientations = cells

    def _evaluate_part(self, space: Space) -> sparse.csr_array:
        shape = (self.count * space.value_size, local_size(space))
        if is_real(space):
            raise InputError("Sensors on a space with a Real part need an operator.")
        with stop_annotating(), self._orientations_by_point(space.mesh()):
            target = self.space(space.value_shape)
            matrix = fd.assemble(fd.interpolate(fd.TrialFunction(space), target), mat_type="aij")
        starts, columns, values = matrix.petscmat.getValuesCSR()
        rows = np.repeat(self._rows(space.value_size), np.diff(starts))
        shared = space.comm.allgather((rows, columns, values))
        rows, columns, values = (np.concatenate(each) for each in zip(*shared))
        first, last = matrix.petscmat.getOwnershipRangeColumn()
        mine = (columns >= first) & (columns < last) & (values != 0)
        return sparse.csr_array((values[mine], (rows[mine], columns[mine] - first)), shape=shape)


def by_position(field: fd.Function) -> pd.Series | None:
    """The values of a scalar field on a ``VertexOnlyMesh``, on every rank; otherwise None."""
    mesh = field.function_space().mesh()
    if field.ufl_shape or mesh.topological_dimension:
        return None
    where = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    rows = np.concatenate(mesh.comm.allgather(np.column_stack([where, field.dat.data_ro])))
    axes = ["x", "y", "z"][: mesh.geometric_dimension]
    return pd.DataFrame(rows, columns=[*axes, "value"]).set_index(axes).value.sort_index()
