"""The fields of a checkpoint, each stored once and known by its space, its kind and its row."""

import tempfile
from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np

from ...exceptions import InputError
from ...fields.arrays import Array, Layout, Space, digest, is_real, parts_of
from .field_rows import NodalRows

KINDS = ("fields", "duals")


class FieldWriter:
    """With ``spills``, the fields wait in a temporary file, and not in memory."""

    def __init__(self, mesh: fd.MeshGeometry, spills: bool = False) -> None:
        self._mesh, self._spill = mesh, tempfile.TemporaryFile() if spills else None  # noqa: SIM115
        self._spaces: list[Space] = []
        self._rows: dict[tuple[int, bool], dict[tuple[bytes, ...], tuple[int, Array]]] = {}

    def can_hold(self, space: Space) -> bool:
        return all(part.mesh() is self._mesh for part in space)

    def number_of(self, space: Space) -> int:
        if space not in self._spaces:
            if not self.can_hold(space):
                raise InputError("Only results whose fields are all on one mesh can be saved.")
            self._spaces.append(space)
        return self._spaces.index(space)

    def add(self, space: Space, values: Array, dual: bool = False) -> int:
        """The row of these values. QoIs share their states, so most rows are there already."""
        rows = self._rows.setdefault((self.number_of(space), dual), {})
        key = tuple(space.comm.allgather(digest([values])))
        if key not in rows:
            rows[key] = (len(rows), values)
            if self._spill:
                rows[key] = (rows[key][0], self._spill.tell() // 8 + np.array([0, len(values)]))
                self._spill.write(np.ascontiguousarray(values).data)
        return rows[key][0]

    def write(self, file: fd.CheckpointFile) -> list[dict[str, object]]:
        """Returns the description of each space that `FieldReader` needs."""
        if self._spill:
            with self._spill:
                self._spill.flush()
                whole = np.memmap(self._spill, float, "r")
            for rows in self._rows.values():
                rows.update({key: (k, whole[slice(*ends)]) for key, (k, ends) in rows.items()})
        return [self._write_space(file, *each) for each in enumerate(self._spaces)]

    def _write_space(self, file: fd.CheckpointFile, number: int, space: Space) -> dict[str, object]:
        layout = Layout([space])
        pools = {
            kind: [layout.split_parts(v) for _, v in self._rows.get((number, dual), {}).values()]
            for kind, dual in zip(KINDS, (False, True))
        }
        parts = []
        for index, part in enumerate(parts_of(space)):
            name = f"space_{number}_{index}"
            file.save_function(fd.Function(part), name=name)  # It records the element.
            rows = {kind: [row[index] for row in pool] for kind, pool in pools.items()}
            if is_real(part):
                parts.append({kind: np.ravel(each).tolist() for kind, each in rows.items()})
                continue
            nodal = NodalRows(part)
            for kind, each in rows.items():
                nodal.write(file, f"{name}_{kind}", each, kind == "duals")
            parts.append({})
        return {"parts": parts} | {kind: len(pool) for kind, pool in pools.items()}


class FieldReader:
    def __init__(
        self, file: fd.CheckpointFile, mesh: fd.MeshGeometry, described: Sequence[dict[str, Any]]
    ) -> None:
        self.layouts: list[Layout] = []
        self._rows: dict[tuple[int, bool], list[Array]] = {}
        for number, description in enumerate(described):
            spaces, pools = [], {kind: list[Array]() for kind in KINDS}
            for index, reals in enumerate(description["parts"]):
                name = f"space_{number}_{index}"
                spaces.append(file.load_function(mesh, name).function_space())
                nodal = None if reals else NodalRows(spaces[-1])
                for kind, pool in pools.items():
                    pool.append(
                        nodal.read(file, f"{name}_{kind}", description[kind], kind == "duals")
                        if nodal
                        else np.reshape(reals[kind], (-1, 1))
                    )
            space = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]
            self.layouts.append(Layout([space]))
            for kind, pool in pools.items():
                self._rows[number, kind == "duals"] = [np.concatenate(row) for row in zip(*pool)]

    def get(self, space: int, row: int, dual: bool = False) -> Array:
        return self._rows[space, dual][row]
