"""The nodes, elements and groups in a Gmsh file of format 2.2 or 4.1, as text or binary.

PETSc's reader is not enough. It keeps only the first group of an element, doubles cells that are
in two, drops the third coordinate of a surface, and refuses parametric coordinates.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError


class Shape(NamedTuple):
    """An element lists its corners, and then the nodes on each of its ``edges`` in turn."""

    dimension: int
    corners: int
    edges: tuple[str, ...]


POINT, LINE = Shape(0, 1, ()), Shape(1, 2, ("01",))
TRIANGLE, QUADRILATERAL = Shape(2, 3, ("01", "12", "20")), Shape(2, 4, ("01", "12", "23", "30"))
TETRAHEDRON = Shape(3, 4, ("01", "12", "20", "30", "32", "31"))
HEXAHEDRON = Shape(3, 8, ("01", "03", "04", "12", "15", "23", "26", "37", "45", "47", "56", "67"))
# For each order from 1, the number of nodes by Gmsh's number for the type.
_NODES = {
    POINT: [{15: 1}],
    LINE: [{1: 2}, {8: 3}, {26: 4}, {27: 5}],
    TRIANGLE: [{2: 3}, {9: 6}, {20: 9, 21: 10}, {22: 12, 23: 15}],
    QUADRILATERAL: [{3: 4}, {16: 8, 10: 9}, {39: 12, 36: 16}, {40: 16, 37: 25}],
    TETRAHEDRON: [{4: 4}, {11: 10}, {137: 16, 29: 20}, {32: 22, 30: 35}],
    HEXAHEDRON: [{5: 8}, {17: 20, 12: 27}, {99: 32, 92: 64}, {100: 44, 93: 125}],
}
_TYPES = {
    number: (shape, order, count)
    for shape, orders in _NODES.items()
    for order, types in enumerate(orders, start=1)
    for number, count in types.items()
}
# A type of element, a physical tag or 0, and the tags of each element's nodes.
_Listed = Iterator[tuple[int, int, np.ndarray]]


@dataclass(frozen=True)
class Elements:
    """Those of one type in one physical group, or with ``tag`` 0 in none."""

    shape: Shape
    order: int
    tag: int
    nodes: np.ndarray


class _Section:
    """Gives the numbers of a section in turn. ``size`` is the type of a binary file's counts."""

    def __init__(self, content: bytes, name: str, size: str | None, counted: bool = False) -> None:
        body = content.partition(f"\n${name}".encode())[2].partition(f"$End{name}".encode())[0]
        # Format 2.2 begins with a count in text, also in a binary file.
        self._body = body.split(b"\n", 1 + counted)[-1].removesuffix(b"\n")
        self.size, self._at = size, 0
        self._text = np.fromstring(self._body, sep=" ") if size is None else None

    def take(self, kind: str | np.dtype, count: int = -1) -> np.ndarray:
        if self._text is None:
            found = np.frombuffer(self._body, kind, count, self._at)
            self._at += found.nbytes
            return found
        found = self._text[self._at :][: None if count < 0 else count].reshape(count)
        self._at += len(found)
        return found.astype(kind)

    def sizes(self, count: int) -> np.ndarray:
        return self.take(self.size or "i8", count).astype(int)

    def integers(self) -> list[int]:
        """A list that begins with its length."""
        return self.take("i4", self.sizes(1)[0]).tolist()


def _node_count(number: int) -> int:
    if number not in _TYPES:
        raise InputError(
            f"has elements of Gmsh's type {number}. Mesh it with intervals, triangles, "
            "quadrilaterals, tetrahedra or hexahedra, of order 4 at most."
        )
    return _TYPES[number][2]


def _nodes_2(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    if section.size is None:
        rows = section.take("f8").reshape(-1, 4)
        return rows[:, 0].astype(int), rows[:, 1:]
    records = section.take(np.dtype([("tag", "i4"), ("position", "f8", 3)]))
    return records["tag"], records["position"]


def _elements_2(section: _Section) -> _Listed:
    numbers, at, grouped = section.take("i4").tolist(), 0, defaultdict(list)
    while at < len(numbers):
        if section.size is None:
            (kind, tags), count, lead = numbers[at + 1 : at + 3], 1, 3
        else:
            (kind, count, tags), at, lead = numbers[at : at + 3], at + 3, 1
        width = lead + max(tags, 0) + _node_count(kind)
        for _ in range(count):
            row, at = numbers[at + lead : at + width], at + width
            grouped[kind, row[0] if tags else 0].append(row[tags:])
    for (kind, tag), rows in grouped.items():
        yield kind, tag, np.array(rows).reshape(len(rows), _node_count(kind))


def _nodes_4(section: _Section) -> tuple[np.ndarray, np.ndarray]:
    tags, positions = [], []
    for _ in range(section.sizes(4)[0]):
        (dimension, _, is_parametric), (count,) = section.take("i4", 3), section.sizes(1)
        width = 3 + dimension * is_parametric
        tags.append(section.sizes(count))
        positions.append(section.take("f8", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(positions)


def _groups_4(section: _Section) -> dict[tuple[int, int], list[int]]:
    """The physical tags of each geometrical entity, by its dimension and its own tag."""
    groups = {}
    for dimension, count in enumerate(section.sizes(4)):
        for _ in range(count):
            (entity,), _box = section.take("i4", 1), section.take("f8", 6 if dimension else 3)
            groups[dimension, entity] = section.integers()
            if dimension:
                section.integers()  # The entities that bound it.
    return groups


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]]) -> _Listed:
    for _ in range(section.sizes(4)[0]):
        (dimension, entity, kind), (count,) = section.take("i4", 3), section.sizes(1)
        width = 1 + _node_count(kind)
        nodes = section.sizes(count * width).reshape(count, width)[:, 1:]
        yield from ((kind, tag, nodes) for tag in groups.get((dimension, entity)) or [0])


def parse_gmsh(content: bytes) -> tuple[np.ndarray, list[Elements]]:
    """The nodes' positions, and the elements, whose nodes are rows of those positions."""
    version, is_binary, size_bytes = content[:100].split()[1:4]
    size = f"i{int(size_bytes)}" if int(is_binary) else None
    if version.startswith(b"2"):
        tags, positions = _nodes_2(_Section(content, "Nodes", size, counted=True))
        listed = _elements_2(_Section(content, "Elements", size, counted=True))
    elif b"\n$PartitionedEntities" in content:
        raise InputError("is partitioned. Save it without -part: MPI ranks share it by themselves.")
    else:
        tags, positions = _nodes_4(_Section(content, "Nodes", size))
        groups = _groups_4(_Section(content, "Entities", size)) if b"$Entities" in content else {}
        listed = _elements_4(_Section(content, "Elements", size), groups)
    index, found = pd.Index(tags), []
    for kind, tag, nodes in listed:
        rows = index.get_indexer(nodes.ravel()).reshape(nodes.shape)
        if not np.isfinite(positions[rows]).all() or (rows < 0).any():
            raise ValueError("An element has a node with no position.")
        if len(rows):  # A tag's sign only says which way its elements point.
            found.append(Elements(*_TYPES[kind][:2], abs(tag), rows))
    return positions, found


def physical_names(content: bytes, dimension: int) -> dict[str, int]:
    section = re.search(rb"\$PhysicalNames(.*?)\$EndPhysicalNames", content, re.DOTALL)
    entries = re.findall(rb'(\d+)\s+(\d+)\s+"([^"]*)"', section[1]) if section else []
    return {
        name.decode(errors="replace"): int(tag)
        for rank, tag, name in entries
        if int(rank) == dimension
    }
