"""The fields of a checkpoint, each stored once and known by its space, its kind and its row."""

import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ...exceptions import InputError
from ...fields.arrays import Array, Layout, Space, digest, is_real, parts_of
from ...fields.points import Points
from ...writing import all_writing_to, scratch_name, write_array
from . import mesh_store, point_store
from .field_rows import ROWS_IN_A_BLOCK, NodalRows, nodal_space

KINDS = ("fields", "duals")
SPILL = "the fields that wait to be saved"
# The rows of one part of a space, by kind.
Pools: TypeAlias = dict[str, list[Array]]


def _write_part(file: fd.CheckpointFile, name: str, part: Space, pools: Pools) -> dict[str, object]:
    """Returns what the index holds of it."""
    is_cloud = point_store.is_cloud(part.mesh())
    if not is_cloud:
        file.save_function(fd.Function(part), name=name)  # It records the element.
    if is_real(part):
        return {kind: np.ravel(rows).tolist() for kind, rows in pools.items()}
    if is_cloud:
        tables = {kind: point_store.as_table(part, rows) for kind, rows in pools.items()}
        return {"shape": part.value_shape, **tables}
    nodal = NodalRows(part)
    for kind, rows in pools.items():
        nodal.write(file, f"{name}_{kind}", rows, kind == "duals")
    return {}


def _read_part(
    file: fd.CheckpointFile,
    name: str,
    mesh: fd.MeshGeometry | Points,
    entry: Mapping[str, Any],
    counts: Mapping[str, int],
) -> tuple[Space, Pools]:
    if not isinstance(mesh, Points):
        part = file.load_function(mesh, name).function_space()
    elif "shape" in entry:
        part = mesh.space(tuple(entry["shape"]))
    else:
        part = fd.FunctionSpace(mesh.cloud, "R", 0)
    if is_real(part):
        return part, {kind: list(np.reshape(entry[kind], (-1, 1))) for kind in KINDS}
    if isinstance(mesh, Points):
        return part, {k: point_store.own_rows(entry[k], mesh, part.value_size) for k in KINDS}
    nodal = NodalRows(part)
    return part, {k: nodal.read(file, f"{name}_{k}", counts[k], k == "duals") for k in KINDS}


class FieldWriter:
    """``mesh`` is the file's own. With ``spills``, the fields wait in a file, and not in memory."""

    def __init__(self, mesh: fd.MeshGeometry, spills: bool = False) -> None:
        self.meshes = [mesh]
        self._spill: BinaryIO | None = None
        if spills:
            with all_writing_to(scratch_name(SPILL), mesh.comm):
                # With no buffer, nothing is left to fail when it is closed.
                self._spill = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._spaces: list[Space] = []
        self._rows: dict[tuple[int, bool], dict[tuple[bytes, ...], tuple[int, Array]]] = {}

    def can_hold(self, space: Space) -> bool:
        return MPI.Comm.Compare(space.comm, self.meshes[0].comm) in (MPI.IDENT, MPI.CONGRUENT)

    def number_of(self, space: Space) -> int:
        if space not in self._spaces:
            if not self.can_hold(space):
                raise InputError("Only controls and states on the same ranks can be saved.")
            self._spaces.append(space)
            for part in space:
                if not any(part.mesh() is mesh for mesh in self.meshes):
                    self.meshes.append(part.mesh())
        return self._spaces.index(space)

    def add(self, space: Space, values: Array, dual: bool = False) -> int:
        """The row of these values. QoIs share their states, so most rows are there already."""
        rows = self._rows.setdefault((self.number_of(space), dual), {})
        key = tuple(space.comm.allgather(digest([values])))
        if key not in rows:
            rows[key] = (len(rows), values)
            if self._spill:
                rows[key] = (rows[key][0], self._spill.tell() // 8 + np.array([0, len(values)]))
                with all_writing_to(scratch_name(SPILL), space.comm):
                    write_array(self._spill, values)
        return rows[key][0]

    def write(self, path: Path, plain: Mapping[str, fd.Function]) -> dict[str, object]:
        """Returns the entries of the index that `FieldReader` needs.

        The ``plain`` fields are saved by name too, for those who read with Firedrake alone.
        """
        self._map_spill()
        spaces: list[dict[str, Any]] = [
            {"parts": [{} for _ in space]} | {k: len(self._pool(number, k)) for k in KINDS}
            for number, space in enumerate(self._spaces)
        ]
        meshes = []
        for place, mesh in enumerate(self.meshes):
            is_cloud = point_store.is_cloud(mesh)
            size = self._most_bytes(mesh, plain)
            with mesh_store.writing(path, place, mesh.comm, size) as file:
                for name, field in plain.items():
                    if not is_cloud and all(p.mesh() is mesh for p in field.function_space()):
                        file.save_function(field, name=name)
                for number, space in enumerate(spaces):
                    for index, entry in self._write_parts(file, number, mesh).items():
                        space["parts"][index] = entry | ({"mesh": place} if place else {})
            points = {"points": point_store.positions_of(mesh)} if is_cloud else {}
            meshes.append(mesh_store.described(mesh) | points)
        others = {"other_meshes": meshes[1:]} if meshes[1:] else {}
        return meshes[0] | others | {"spaces": spaces}

    def _most_bytes(self, mesh: fd.MeshGeometry, plain: Mapping[str, fd.Function]) -> int:
        counts = [(field.function_space(), 1) for field in plain.values()]
        for number, space in enumerate(self._spaces):
            counts += [(space, 1), *((space, len(self._pool(number, kind))) for kind in KINDS)]
        spaces = values = 0
        for space, rows in counts if not point_store.is_cloud(mesh) else ():
            for part in (each for each in parts_of(space) if each.mesh() is mesh):
                spaces += math.ceil(rows / ROWS_IN_A_BLOCK)
                values += rows * (1 if is_real(part) else nodal_space(part).dim())
        return mesh_store.most_bytes(mesh, spaces, values)

    def _map_spill(self) -> None:
        if not self._spill:
            return
        with self._spill:
            whole = np.memmap(self._spill, float, "r")
        for rows in self._rows.values():
            rows.update({key: (k, whole[slice(*ends)]) for key, (k, ends) in rows.items()})

    def _pool(self, number: int, kind: str) -> list[Array]:
        return [values for _, values in self._rows.get((number, kind == "duals"), {}).values()]

    def _write_parts(
        self, file: fd.CheckpointFile, number: int, mesh: fd.MeshGeometry
    ) -> dict[int, dict[str, object]]:
        """Those parts of a space that lie on this mesh."""
        layout = Layout([self._spaces[number]])
        entries = {}
        for index, part in enumerate(parts_of(self._spaces[number])):
            if part.mesh() is mesh:
                pools = {
                    kind: [layout.split_parts(row)[index] for row in self._pool(number, kind)]
                    for kind in KINDS
                }
                entries[index] = _write_part(file, f"space_{number}_{index}", part, pools)
        return entries


class FieldReader:
    def __init__(self, path: Path, index: Mapping[str, Any], comm: MPI.Comm) -> None:
        parts: dict[tuple[int, int], tuple[Space, Pools]] = {}
        for place, described in enumerate([index, *index.get("other_meshes", [])]):
            with mesh_store.reading(path, place, comm) as file:
                if "points" in described:
                    mesh = point_store.restored_cloud(described["points"], comm)
                else:
                    mesh = mesh_store.restored(described, file)
                for number, space in enumerate(index["spaces"]):
                    for k, entry in enumerate(space["parts"]):
                        if entry.get("mesh", 0) == place:
                            name = f"space_{number}_{k}"
                            parts[number, k] = _read_part(file, name, mesh, entry, space)
        self.layouts: list[Layout] = []
        self._rows: dict[tuple[int, bool], list[Array]] = {}
        for number, space in enumerate(index["spaces"]):
            spaces, pools = zip(*(parts.pop((number, k)) for k in range(len(space["parts"]))))
            whole = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
            self.layouts.append(Layout([whole]))
            for kind in KINDS:
                rows = zip(*(each[kind] for each in pools))
                self._rows[number, kind == "duals"] = [np.concatenate(row) for row in rows]

    def get(self, space: int, row: int, dual: bool = False) -> Array:
        return self._rows[space, dual][row]
