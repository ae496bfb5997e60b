"""The mesh that a case names."""

from typing import Any

import firedrake as fd

from ..files.grids.mesh_files import read_mesh
from ..models.boundaries import name_boundaries
from ..models.sphere import sphere_mesh

SIDES = {
    "interval": ("left", "right"),
    "rectangle": ("left", "right", "bottom", "top"),
    "box": ("left", "right", "front", "back", "bottom", "top"),
}


def _box(cells: list[int], lower: list[float], upper: list[float]) -> fd.MeshGeometry:
    mesh = fd.BoxMesh(*cells, *(b - a for a, b in zip(lower, upper)))
    if not any(lower):
        return mesh
    # Refinement starts from the DMPlex's coordinates, so they must move with the mesh's.
    mesh.coordinates.dat.data_with_halos[:] += lower
    corners = mesh.topology_dm.getCoordinatesLocal()
    corners.array.reshape(-1, 3)[:] += lower
    mesh.topology_dm.setCoordinatesLocal(corners)
    return mesh


def make_mesh(keys: Any) -> fd.MeshGeometry:
    if keys.kind == "sphere":
        return sphere_mesh(keys.resolution)
    if keys.kind == "gmsh":
        return read_mesh(keys.file)
    if keys.periodic:
        return fd.PeriodicIntervalMesh(*keys.cells, *keys.upper)
    lower = keys.lower or [0.0] * len(keys.cells)
    if keys.kind == "interval":
        mesh = fd.IntervalMesh(*keys.cells, *lower, *keys.upper)
    elif keys.kind == "rectangle":
        mesh = fd.RectangleMesh(*keys.cells, *keys.upper, *lower)
    else:
        mesh = _box(keys.cells, lower, keys.upper)
    name_boundaries(mesh, {name: tag for tag, name in enumerate(SIDES[keys.kind], start=1)})
    return mesh
