"""Whether a point lies on a boundary."""

import numpy as np
from scipy.linalg import subspace_angles
from scipy.optimize import nnls

from ..fields.arrays import Array, view
from .boundaries import Boundary

# Positions are rounded: this share of the mesh's least extent is no distance.
ROUNDING = 1e-3
# Facets that meet at a greater angle form a corner, and not a curve.
CORNER = np.radians(50)


def _corners(boundary: Boundary) -> Array:
    """Positions by facet and corner, from all ranks."""
    plex, mesh = boundary.mesh.topology_dm, boundary.mesh
    section, coordinates = plex.getCoordinateSection(), plex.getCoordinatesLocal()
    own = [plex.vecGetClosure(section, coordinates, facet) for facet in boundary.facets]
    corners = np.unique(sum(mesh.comm.allgather(own), []), axis=0)
    return corners.reshape(len(corners), -1, mesh.geometric_dimension)


def _nearest_in(facet: Array, point: Array) -> Array:
    """The weights of the corners are positive, and the last equation keeps them from being 0."""
    offsets = (facet - point).T / (np.abs(facet - point).max() or 1.0)
    weights = nnls(np.vstack([offsets, np.ones(len(facet))]), np.append(0 * point, 1.0))[0]
    return weights @ facet / weights.sum()


def _bulge(facet: Array, facets: Array) -> float:
    """Twice the distance from a flat facet to the curve that it and its neighbours suggest."""
    if len(facet) == 1:
        return 0.0
    neighbours = facets[(facets[:, :, None] == facet).all(axis=-1).any(axis=(1, 2))]
    tangents = lambda corners: (corners[[1, -1]] - corners[0]).T
    angles = [subspace_angles(tangents(facet), tangents(each)).max() for each in neighbours]
    return np.linalg.norm(np.ptp(facet, axis=0)) * max(a for a in angles if a < CORNER) / 4


def nearest_if_off(boundary: Boundary, point: Array) -> Array | None:
    """The boundary's nearest point, or None if this point lies on the boundary."""
    facets, mesh = _corners(boundary), boundary.mesh
    to_corner = np.linalg.norm(facets - point, axis=-1).min(axis=1)
    close = facets[to_corner - np.linalg.norm(np.ptp(facets, axis=1), axis=1) <= to_corner.min()]
    nearest = np.array([_nearest_in(facet, point) for facet in close])
    distances = np.linalg.norm(nearest - point, axis=1)
    best = distances.argmin()

    nodes = view(mesh.coordinates).reshape(-1, len(point))
    ends = [nodes.min(axis=0), nodes.max(axis=0)] if len(nodes) else []
    extents = np.sort(np.ptp(sum(mesh.comm.allgather(ends), []), axis=0))
    allowed = ROUNDING * extents[-mesh.topological_dimension] + _bulge(close[best], facets)
    return nearest[best] if distances[best] > allowed else None
