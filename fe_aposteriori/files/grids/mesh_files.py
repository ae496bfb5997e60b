"""Gmsh meshes, with the names of their boundaries."""

import codecs
import re
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake.mesh import DEFAULT_MESH_NAME, plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...exceptions import InputError, TrustWarning
from ...models.boundaries import FACET_TAGS, name_boundaries
from ...process import on_first_rank
from ...writing import writing_to
from .gmsh_format import HEXAHEDRON, TETRAHEDRON, Elements, parse_gmsh, physical_names

CELL_TAGS = "Cell Sets"
# PETSc lists the first face of these the other way round.
CORNERS_IN_PETSC = {TETRAHEDRON: [1, 0, 2, 3], HEXAHEDRON: [0, 3, 2, 1, 4, 5, 6, 7]}
# What the rounding of coordinates may leave: as a share of an edge, and of the mesh's size.
STRAIGHT, FLAT = 1e-4, 1e-7
DAMAGED = "is damaged, or not in Gmsh's format 2.2 or 4.1."
MIXED = "mixes kinds of cell, such as triangles and quadrilaterals. Mesh it with one."


@dataclass(frozen=True)
class _Cells:
    """Straight cells, each once. A group is a tag with its cells, or with its facets' vertices."""

    dimension: int
    vertices: np.ndarray
    corners: np.ndarray
    cell_groups: list[tuple[int, np.ndarray]]
    facet_groups: list[tuple[int, np.ndarray]]
    doubts: list[str]

    def emptied(self) -> "_Cells":
        empty = {"vertices": self.vertices[:0], "corners": self.corners[:0]}
        return replace(self, **empty, cell_groups=[], facet_groups=[])  # type: ignore[arg-type]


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


def _lost_curvature(positions: np.ndarray, blocks: list[Elements]) -> list[str]:
    largest = 0.0
    for each in (each for each in blocks if each.order > 1):
        on_edges = each.nodes[:, each.shape.corners :]
        for edge, ends in enumerate(each.shape.edges):
            start, end = (positions[each.nodes[:, [int(corner)]]] for corner in ends)
            between = positions[on_edges[:, edge * (each.order - 1) :][:, : each.order - 1]]
            aside = np.linalg.norm(np.cross(between - start, end - start), axis=-1)
            largest = max(largest, (aside / np.square(end - start).sum(axis=-1)).max())
    doubt = (
        f"has curved cells of order {blocks[0].order}, and only their corners are used. That moves "
        f"an edge by up to {100 * largest:.2g} % of its length, an error that no budget includes. "
        "If it matters, make the cells smaller where the boundary bends."
    )
    return [doubt] if largest > STRAIGHT else []


def _in_own_space(vertices: np.ndarray, dimension: int) -> tuple[np.ndarray, list[str]]:
    """Without the last coordinates, if the mesh does not extend along them."""
    extent = np.ptp(vertices, axis=0)
    kept = max([dimension, *(np.flatnonzero(extent > FLAT * extent.max()) + 1)])
    if kept == dimension:
        return vertices[:, :kept], []
    advice = "Gmsh saves only physical groups if there are any, so give the inside one too"
    if dimension == 1:
        raise InputError(f"has only lines, and they are not along x. {advice}: Physical Surface.")
    doubt = (
        "is a surface that is not in the plane of x and y, so positions on it need x, y and z. "
        f"Did you mean a solid? Mesh it with -3. {advice}: Physical Volume."
    )
    return vertices, [doubt]


def _cells_of(positions: np.ndarray, elements: list[Elements]) -> _Cells:
    if not (dimension := max((each.shape.dimension for each in elements), default=0)):
        raise InputError("holds no cells.")
    blocks = [each for each in elements if each.shape.dimension == dimension]
    if len({each.shape for each in blocks}) > 1:
        raise InputError(MIXED)
    shape = blocks[0].shape
    listed = np.vstack([each.nodes[:, : shape.corners] for each in blocks])
    # A cell is listed once for each of its groups.
    keys = pd.DataFrame(np.sort(listed))
    cells = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    by_block = np.split(cells, np.cumsum([len(each.nodes) for each in blocks]))
    used, numbers = np.unique(listed), np.full(len(positions), -1)
    numbers[used] = np.arange(len(used))
    corners = numbers[listed[~keys.duplicated()]][:, CORNERS_IN_PETSC.get(shape, slice(None))]
    vertices, doubts = _in_own_space(positions[used], dimension)
    facets = [each for each in elements if each.shape.dimension == dimension - 1 and each.tag]
    return _Cells(
        dimension,
        np.ascontiguousarray(vertices),
        np.ascontiguousarray(corners),
        [(each.tag, own) for each, own in zip(blocks, by_block) if each.tag],
        [(each.tag, numbers[each.nodes[:, : each.shape.corners]]) for each in facets],
        doubts + _lost_curvature(positions, blocks),
    )


def _tag(plex: PETSc.DMPlex, cells: _Cells) -> list[str]:
    """Label the groups, and say which have elements that belong to no cell."""
    for tag, own in cells.cell_groups:
        label = plex.getLabel(CELL_TAGS)
        for cell in own.tolist():
            label.setValue(cell, tag)
    first, facets, loose = plex.getDepthStratum(0)[0], range(*plex.getHeightStratum(1)), set()
    for tag, rows in cells.facet_groups:
        for row in rows:
            found = (first + row).tolist() if row.min() >= 0 else []
            found = list(plex.getFullJoin(found)) if len(found) > 1 else found
            if len(found) == 1 and int(found[0]) in facets:
                plex.setLabelValue(FACET_TAGS, found[0], tag)
            else:
                loose.add(tag)
    return [
        f"has elements in its group {tag} that are no sides of its cells, and are left out. Embed "
        "that line or surface, as with Curve{...} In Surface{...}."
        for tag in sorted(loose)
    ]


def _plex(cells: _Cells, path: str | Path, comm: MPI.Comm) -> PETSc.DMPlex:
    name = f"{DEFAULT_MESH_NAME}_topology"
    plex = plex_from_cell_list(cells.dimension, cells.corners, cells.vertices, comm, name)
    plex.createLabel(CELL_TAGS)
    plex.createLabel(FACET_TAGS)
    for doubt in cells.doubts + comm.bcast(_tag(plex, cells)):
        warnings.warn(f"{path} {doubt}", TrustWarning, stacklevel=3)
    return plex


def _checked_for_petsc(content: bytes, copy: Path) -> int:
    """The dimension, found on one rank, where PETSc's failures cannot leave the others waiting."""
    with writing_to(copy):
        copy.write_bytes(content)
    plex = PETSc.DMPlex().createFromFile(str(copy), comm=PETSc.COMM_SELF)
    if len({plex.getCellType(cell) for cell in range(*plex.getHeightStratum(0))}) > 1:
        raise InputError(MIXED)
    vertices = range(*plex.getDepthStratum(0))
    if plex.getCoordinatesLocal().size != len(vertices) * plex.getCoordinateDim():
        raise InputError(
            "is of second order or more, and periodic or in format 4.0. Make it with gmsh -order 1."
        )
    return plex.getDimension()


def _read(path: Path, copy: Path) -> tuple[_Cells | None, dict[str, int]]:
    """With no cells, PETSc is to read the copy: it joins periodic sides, and knows format 4.0."""
    content = _plain_content(path)
    try:
        if re.match(rb"\S+\s+4(\.0)?\s", content) or b"\n$Periodic" in content:
            return None, physical_names(content, _checked_for_petsc(content, copy) - 1)
        cells = _cells_of(*parse_gmsh(content))
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    except (ValueError, TypeError, IndexError, pd.errors.InvalidIndexError, PETSc.Error):
        raise InputError(f"{path} {DAMAGED}") from None
    return cells, physical_names(content, cells.dimension - 1)


def read_mesh(path: str | Path, *, comm: MPI.Comm = fd.COMM_WORLD) -> fd.MeshGeometry:
    """A Gmsh mesh. `Heat` then takes the names of its physical boundaries as well as their tags.

    Cells of a higher order become straight ones, with a warning if they were curved.
    """
    with tempfile.TemporaryDirectory() as scratch:
        copy, whole = Path(comm.bcast(scratch), "mesh.msh"), []

        def outline() -> tuple[_Cells | None, dict[str, int]]:
            """Only the first rank holds the cells, until Firedrake shares them out."""
            cells, names = _read(Path(path), copy)
            whole.append(cells)
            return cells and cells.emptied(), names

        empty, names = on_first_rank(comm, outline)
        cells = whole[0] if whole else empty
        mesh = fd.Mesh(str(copy) if cells is None else _plex(cells, path, comm), comm=comm)
    name_boundaries(mesh, names)
    return mesh
