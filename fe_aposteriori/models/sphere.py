"""Curved meshes of the Earth, and its latitudes and longitudes."""

from itertools import combinations
from numbers import Integral
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from scipy.spatial.transform import Rotation

from ..exceptions import InputError
from ..fields.arrays import Array

RADIUS = 6.37122e6
_resolutions: WeakKeyDictionary[fd.MeshGeometry, int] = WeakKeyDictionary()


def _icosahedron() -> tuple[Array, list[tuple[int, int, int]]]:
    golden = (1 + np.sqrt(5)) / 2
    seeds = [(0, a, b * golden) for a in (-1, 1) for b in (-1, 1)]
    corners = np.array([np.roll(seed, shift) for seed in seeds for shift in range(3)])
    is_edge = lambda i, j: np.linalg.norm(corners[i] - corners[j]) < 2.1
    triples = combinations(range(12), 3)
    faces = [face for face in triples if all(is_edge(*pair) for pair in combinations(face, 2))]
    # Tilted, so that no pole or round coordinate falls on an edge, where fields jump.
    return Rotation.from_rotvec([0.31, 0.17, 0.23]).apply(corners), faces


def _subdivide(parts: int) -> tuple[Array, Array]:
    corners, faces = _icosahedron()
    numbers: dict[frozenset[tuple[int, int]], int] = {}

    def vertex(face: tuple[int, ...], i: int, j: int) -> int:
        weights = frozenset(pair for pair in zip(face, (parts - i - j, i, j)) if pair[1])
        return numbers.setdefault(weights, len(numbers))

    cells = []
    for face in faces:
        for i in range(parts):
            for j in range(parts - i):
                shared = [vertex(face, i + 1, j), vertex(face, i, j + 1)]
                cells.append([vertex(face, i, j), *shared])
                if i + j < parts - 1:
                    cells.append([vertex(face, i + 1, j + 1), *shared])
    points = [sum(weight * corners[corner] for corner, weight in key) for key in numbers]
    return np.array(points), np.array(cells, dtype=np.int32)


@no_annotations
def sphere_mesh(resolution: int, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """The Earth in 20 × resolution² curved triangles, with sides of about 7,700 km / resolution.

    Each edge of an icosahedron is cut into ``resolution`` parts. Doubling it splits each cell
    into four.
    """
    if not isinstance(resolution, Integral) or resolution < 1:
        raise InputError(f"The resolution must be a positive whole number, not {resolution!r}.")
    points, cells = _subdivide(int(resolution))
    flat = fd.Mesh(plex_from_cell_list(2, cells, points, comm), dim=3, comm=comm)
    curved = fd.Function(fd.VectorFunctionSpace(flat, "CG", 2)).interpolate(flat.coordinates)
    curved.dat.data[:] *= RADIUS / np.linalg.norm(curved.dat.data_ro, axis=1, keepdims=True)
    mesh = fd.Mesh(curved)
    mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
    note_resolution(mesh, int(resolution))
    return mesh


def note_resolution(mesh: fd.MeshGeometry, resolution: int) -> None:
    _resolutions[mesh] = resolution


def resolution_of(mesh: fd.MeshGeometry) -> int | None:
    """What `sphere_mesh` made this mesh from, if it did."""
    return _resolutions.get(mesh)


def local_axes(latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array, Array]:
    """Unit vectors east, north and up. At a pole they follow the longitude that is given."""
    phi, lam = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], axis=-1)
    up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
    return east, np.cross(up, east), up


def geographic(points: Array) -> tuple[Array, Array]:
    """Latitude, and longitude from 0 to 360, in degrees."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)) % 360


def checked_positions(latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array]:
    latitude, longitude = (np.array(each, dtype=float).ravel() for each in (latitude, longitude))
    if len(latitude) != len(longitude) or not len(latitude):
        raise InputError(f"There are {len(latitude)} latitudes and {len(longitude)} longitudes.")
    if len(bad := np.flatnonzero(~(np.abs(latitude) <= 90) | ~(np.abs(longitude) <= 360))):
        raise InputError(
            f"Position {bad[0]} has latitude {latitude[bad[0]]:g} and longitude "
            f"{longitude[bad[0]]:g}. Latitudes run from −90 to 90, and longitudes up to 360."
        )
    return latitude, longitude


def regular_grid(latitudes: int, longitudes: int) -> tuple[Array, Array]:
    """The latitudes and longitudes of the centres of a regular grid's cells."""
    if not all(isinstance(count, Integral) and count > 0 for count in (latitudes, longitudes)):
        raise InputError(
            "latitudes and longitudes count a grid's rows and columns, such as 36 and 72. For "
            "positions of your own, use Sensors.on_sphere."
        )
    return (
        (np.arange(latitudes) + 0.5) * 180 / latitudes - 90,
        (np.arange(longitudes) + 0.5) * 360 / longitudes,
    )
