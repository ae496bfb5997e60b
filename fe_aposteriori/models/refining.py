"""Finer meshes, which keep their boundaries' names and the sphere's shape."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..exceptions import InputError
from .boundaries import boundary_names, name_boundaries
from .sphere import resolution_of, sphere_mesh


def _finished(fine: fd.MeshGeometry, coarse: fd.MeshGeometry) -> fd.MeshGeometry:
    def moments(mesh: fd.MeshGeometry) -> list[float]:
        x = fd.SpatialCoordinate(mesh)
        return [fd.assemble(each * fd.dx(mesh)) for each in (1, fd.dot(x, x))]

    if not np.allclose(moments(fine), moments(coarse), rtol=1e-8, atol=0):
        raise InputError(
            "This mesh cannot be refined: its coordinates were moved or curved after it was made, "
            "which refinement would undo. Make the mesh in its final shape."
        )
    name_boundaries(fine, boundary_names(coarse))
    return fine


@no_annotations
def refined(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh with every edge halved."""
    if resolution := resolution_of(mesh):
        return sphere_mesh(2 * resolution, comm=mesh.comm)
    if mesh.extruded:
        raise InputError("An extruded mesh cannot be refined here.")
    return _finished(fd.MeshHierarchy(mesh, 1)[-1], mesh)


def coarsened(mesh: fd.MeshGeometry) -> fd.MeshGeometry | None:
    """A sphere of half the resolution, where that still resolves something."""
    resolution = resolution_of(mesh) or 0
    return sphere_mesh(resolution // 2, comm=mesh.comm) if resolution >= 4 else None


def require_adaptable(mesh: fd.MeshGeometry) -> None:
    if resolution_of(mesh):
        raise InputError("The sphere's cells cannot be refined one by one. Use uniform_study.")
    if (cell := mesh.ufl_cell().cellname) not in ("triangle", "tetrahedron"):
        raise InputError(
            f"Cells of the kind {cell!r} cannot be refined one by one; triangles and tetrahedra "
            "can. Use uniform_study."
        )


@no_annotations
def refined_where(marks: fd.Function) -> fd.MeshGeometry:
    mesh = marks.function_space().mesh()
    return _finished(mesh.refine_marked_elements(marks), mesh)
