"""Gmsh meshes, with the names of their boundaries."""

import codecs
import re
import tempfile
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...exceptions import InputError
from ...models.boundaries import name_boundaries
from ..results.output import on_first_rank


def _plain_content(path: Path) -> bytes:
    """The file's bytes, without what an editor on Windows may have added."""
    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if not (header := re.match(rb"\$MeshFormat\s+(\S+)\s+(\d)", content)):
        hint = f" Make one with: gmsh -2 {path.name}" if path.suffix == ".geo" else ""
        raise InputError(f"{path} is no Gmsh mesh: it does not begin with $MeshFormat.{hint}")
    if b"$EndElements" not in content:
        raise InputError(f"{path} is cut short, or holds no elements.")
    is_text = header[2] == b"0"
    return b"\n".join(content.splitlines()) + b"\n" if is_text else content


def _names(content: bytes, dimension: int) -> dict[str, int]:
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    entries = re.findall(rb'(\d+)\s+(\d+)\s+"([^"]*)"', section[1]) if section else []
    return {
        name.decode(errors="replace"): int(tag)
        for rank, tag, name in entries
        if int(rank) == dimension
    }


def _inspect(path: Path, scratch: str) -> tuple[str, dict[str, int]]:
    """Check the mesh on one rank, where PETSc's failures cannot leave the others waiting."""
    content = _plain_content(path)
    (copy := Path(scratch, "mesh.msh")).write_bytes(content)
    try:
        plex = PETSc.DMPlex().createFromFile(str(copy), comm=PETSc.COMM_SELF)
    except PETSc.Error:
        raise InputError(f"{path} is damaged, or not in Gmsh's format 2.2 or 4.1.") from None
    if len({plex.getCellType(cell) for cell in range(*plex.getHeightStratum(0))}) > 1:
        raise InputError(
            f"{path} mixes kinds of cell, such as triangles and quadrilaterals. Mesh it with one."
        )
    return str(copy), _names(content, plex.getDimension() - 1)


def read_mesh(path: str | Path, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """A Gmsh mesh. `Heat` then takes the names of its physical boundaries as well as their tags."""
    with tempfile.TemporaryDirectory() as scratch:
        copy, names = on_first_rank(comm, lambda: _inspect(Path(path), scratch))
        mesh = fd.Mesh(copy, comm=comm)
    name_boundaries(mesh, names)
    return mesh
