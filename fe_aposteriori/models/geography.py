"""Between shallow-water states, and winds and heights by latitude and longitude."""

from collections.abc import Callable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import xarray as xr
from pyadjoint import no_annotations
from scipy.interpolate import RectBivariateSpline

from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space, function, global_sum, view
from ..fields.cells import mesh_of
from ..fields.checks import require_finite
from ..fields.points import Points
from ..operators.compiled_form import CompiledForm
from ..operators.matrices import Matrix
from ..operators.solvers import CURVED_QUADRATURE, Mass
from .sphere import RADIUS, geographic, local_axes

# A function of latitude and longitude, in degrees.
OfPosition: TypeAlias = Callable[[Array, Array], Array | float]
GlobalField: TypeAlias = float | OfPosition | xr.DataArray
VARIABLES = ("u", "v", "h")
DESCRIPTIONS = {
    "u": {"long_name": "zonal wind", "units": "m s-1"},
    "v": {"long_name": "meridional wind", "units": "m s-1"},
    "h": {"long_name": "height", "units": "m"},
}


def evaluation(space: Space, latitude: Array, longitude: Array) -> sparse.csr_array:
    """From a state to u, v and h at each position in turn."""
    east, north, up = local_axes(latitude, longitude)
    cartesian = Points(mesh_of(space), RADIUS * up, str).evaluation(space)
    rotation = np.zeros((len(up), 3, 4))
    rotation[:, 0, :3], rotation[:, 1, :3], rotation[:, 2, 3] = east, north, 1.0
    count = np.arange(len(up) + 1)
    return sparse.csr_array(sparse.bsr_array((rotation, count[:-1], count))) @ cartesian


def _spline(values: Array, latitude: Array, longitude: Array) -> Callable[..., Array]:
    """Interpolates a smooth scalar on a global grid, around the Earth and across the poles."""
    rows = np.flatnonzero(np.abs(latitude) < 90)
    south, north = rows[:3][::-1], rows[-3:][::-1]
    opposite = lambda row: np.interp(longitude + 180, longitude, values[row], period=360)
    values = np.vstack([*map(opposite, south), values, *map(opposite, north)])
    latitude = np.concatenate([-180 - latitude[south], latitude, 180 - latitude[north]])
    longitude = np.concatenate([longitude - 360, longitude, longitude + 360])
    return RectBivariateSpline(latitude, longitude, np.tile(values, 3)).ev


def _sampled(
    field: GlobalField, latitude: Array, longitude: Array, axis: int | None = None
) -> Array:
    """A field at some positions. With ``axis``, times the unit vector east (0) or north (1)."""
    if isinstance(field, xr.DataArray):
        grid = field.latitude.to_numpy(), field.longitude.to_numpy()
        values = field.transpose("latitude", "longitude").to_numpy()
        if axis is None:
            return _spline(values, *grid)(latitude, longitude)
        # Cartesian components are smooth at the poles, where zonal and meridional ones are not.
        vectors = values[..., None] * local_axes(grid[0][:, None], grid[1])[axis]
        parts = [_spline(vectors[..., i], *grid)(latitude, longitude) for i in range(3)]
        return np.stack(parts, axis=-1)
    values = np.asarray(field(latitude, longitude) if callable(field) else field, dtype=float)
    if values.shape not in ((), latitude.shape):
        raise InputError(
            "A field must be a number, a function of latitude and longitude, or a DataArray."
        )
    values = np.broadcast_to(values, latitude.shape)
    return values if axis is None else values[:, None] * local_axes(latitude, longitude)[axis]


@no_annotations
def _nodes(mesh: fd.MeshGeometry, degree: int) -> tuple[Array, Array]:
    """The latitudes and longitudes of the nodes of the discontinuous space of this degree."""
    positions = fd.Function(fd.VectorFunctionSpace(mesh, "DG", degree))
    return geographic(view(positions.interpolate(fd.SpatialCoordinate(mesh))).reshape(-1, 3))


def _bilinear(grid: tuple[Array, Array], latitude: Array, longitude: Array) -> sparse.csr_array:
    rows, columns = len(grid[0]), len(grid[1])
    down = np.interp(latitude, grid[0], np.arange(rows))
    along = (longitude - grid[1][0]) / 360 * columns
    row, column = np.minimum(down.astype(int), rows - 2), np.floor(along).astype(int)
    corners = [(row + i, column + j) for i in (0, 1) for j in (0, 1)]
    weights = [(1 - np.abs(down - i)) * (1 - np.abs(along - j)) for i, j in corners]
    targets = [i * columns + j % columns for i, j in corners]
    entries = (np.ravel(weights), (np.tile(np.arange(len(down)), 4), np.ravel(targets)))
    return sparse.csr_array(entries, shape=(len(down), rows * columns))


class GridLifting:
    """A linear map, with its transpose, from u, v and h on a regular grid to a state of no mass."""

    def __init__(self, space: Space, latitude: Array, longitude: Array) -> None:
        mesh, self._layout = mesh_of(space), Layout([space])
        self._shape = (len(latitude), len(longitude), 3)
        where = _nodes(mesh, 2)
        self._to_nodes = _bilinear((latitude, longitude), *where)
        self._axes = np.stack(local_axes(*where)[:2], axis=1)
        nodal = fd.VectorFunctionSpace(mesh, "DG", 2), fd.FunctionSpace(mesh, "DG", 2)
        self._masses = [Mass(part) for part in self._layout.parts]
        self._pairings = [
            Matrix(
                fd.inner(fd.TrialFunction(source), fd.TestFunction(part))
                * fd.dx(degree=CURVED_QUADRATURE)
            )
            for source, part in zip(nodal, self._layout.parts)
        ]
        self._heights = Layout(self._layout.parts[1:])
        areas = self._masses[1].apply(np.ones(self._heights.size))
        self._shares = areas / self._heights.sum(areas)

    def apply(self, values: Array) -> Array:
        at_nodes = self._to_nodes @ values.reshape(-1, 3)
        nodal = np.einsum("na,nai->ni", at_nodes[:, :2], self._axes).ravel(), at_nodes[:, 2]
        wind, height = (m.solve(p.apply(v)) for m, p, v in zip(self._masses, self._pairings, nodal))
        return np.concatenate([wind, height - self._heights.dot(self._shares, height)])

    def transpose(self, dual: Array) -> Array:
        wind, height = self._layout.split_parts(dual)
        parts = zip(
            self._masses, self._pairings, (wind, height - self._shares * self._heights.sum(height))
        )
        wind, height = (p.apply(m.solve(v), transpose=True) for m, p, v in parts)
        at_nodes = np.column_stack(
            [np.einsum("ni,nai->na", wind.reshape(-1, 3), self._axes), height]
        )
        return global_sum(self._layout.comm, self._to_nodes.T @ at_nodes).reshape(self._shape)


@no_annotations
def project(space: Space, *components: GlobalField) -> Array:
    """The L² projection of one scalar, or of a zonal and a meridional wind."""
    mesh = space.mesh()
    latitude, longitude = _nodes(mesh, 3)
    if len(components) == 1:
        sampled = function(
            fd.FunctionSpace(mesh, "DG", 3), _sampled(components[0], latitude, longitude)
        )
    else:
        wind = sum(
            _sampled(each, latitude, longitude, axis) for axis, each in enumerate(components)
        )
        sampled = function(fd.VectorFunctionSpace(mesh, "DG", 3), np.ravel(wind))
    require_finite(view(sampled), mesh.comm, "the field to be put on the sphere")
    load = fd.inner(sampled, fd.TestFunction(space)) * fd.dx(degree=CURVED_QUADRATURE)
    return Mass(space).solve(CompiledForm(load)())


def dataset(values: Array, latitude: Array, longitude: Array) -> xr.Dataset:
    """Values by (optionally time,) latitude, longitude and variable."""
    dimensions = ("time", "latitude", "longitude")[4 - values.ndim :]
    return xr.Dataset(
        {
            name: (dimensions, values[..., i], DESCRIPTIONS[name])
            for i, name in enumerate(VARIABLES)
        },
        coords={
            "latitude": ("latitude", latitude, {"units": "degrees_north"}),
            "longitude": ("longitude", longitude, {"units": "degrees_east"}),
        },
    )
