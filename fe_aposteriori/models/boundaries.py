"""Boundary tags and their names."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import firedrake as fd

from ..exceptions import InputError

# A tag, a name, a tuple of these, or "on_boundary".
Boundary: TypeAlias = int | str | tuple[int | str, ...]
_names: WeakKeyDictionary[fd.MeshGeometry, Mapping[str, int]] = WeakKeyDictionary()


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, int]) -> None:
    _names[mesh] = dict(names)


def boundary_names(mesh: fd.MeshGeometry) -> Mapping[str, int]:
    return _names.get(mesh, {})


def boundary_tags(mesh: fd.MeshGeometry, where: Boundary) -> Any:
    """Firedrake's tags for a tag, a name, a tuple of these, or "on_boundary"."""
    if where == "on_boundary":
        return where
    names = boundary_names(mesh)
    known = sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)
    given = where if isinstance(where, tuple) else (where,)
    tags = [names.get(each, each) if isinstance(each, str) else each for each in given]
    for tag in tags:
        if not isinstance(tag, Integral) or tag not in known:
            named = {number: f"{number} ({name!r})" for name, number in names.items()}
            listing = ", ".join(named.get(number, str(number)) for number in known) or "none"
            raise InputError(f"The mesh has no boundary {tag!r}. Its boundaries: {listing}.")
    return tuple(int(tag) for tag in tags)
