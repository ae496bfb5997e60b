"""Boundaries: their tags and names, and their facets on the rim of a mesh and inside it."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import TypeAlias
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ..exceptions import InputError

# A tag, a name, a tuple of these, or the whole rim: "all" or "on_boundary".
Where: TypeAlias = int | str | tuple[int | str, ...]
Tags: TypeAlias = str | tuple[int, ...]
RIM, FACET_TAGS = "on_boundary", "Face Sets"
_names: WeakKeyDictionary[fd.MeshGeometry, Mapping[str, int]] = WeakKeyDictionary()


def name_boundaries(mesh: fd.MeshGeometry, names: Mapping[str, int]) -> None:
    _names[mesh] = dict(names)


def boundary_names(mesh: fd.MeshGeometry) -> Mapping[str, int]:
    return _names.get(mesh, {})


def _on_any_rank(mesh: fd.MeshGeometry, facets: np.ndarray) -> bool:
    return bool(mesh.comm.allreduce(len(facets)))


def boundary_tags(mesh: fd.MeshGeometry, where: Where) -> Tags:
    """What Firedrake calls it."""
    names = boundary_names(mesh)
    if where == RIM:
        return RIM
    if where == "all" and where not in names and _on_any_rank(mesh, mesh.exterior_facets.facets):
        return RIM
    known = sorted(int(tag) for tag in mesh.exterior_facets.unique_markers)
    given = where if isinstance(where, tuple) else (where,)
    tags = [names.get(each, each) if isinstance(each, str) else each for each in given]
    for tag in tags:
        if not isinstance(tag, Integral) or tag not in known:
            named = {number: f"{number} ({name!r})" for name, number in names.items()}
            listing = ", ".join(named.get(number, str(number)) for number in known) or "none"
            raise InputError(f"The mesh has no boundary {tag!r}. Its boundaries: {listing}.")
    return tuple(dict.fromkeys(int(tag) for tag in tags))


def _facets(mesh: fd.MeshGeometry, tags: Tags) -> tuple[np.ndarray, np.ndarray]:
    """This rank's facets on the rim, and those inside, as points of the mesh's DMPlex."""
    plex, rim = mesh.topology_dm, mesh.exterior_facets.facets
    if isinstance(tags, str):
        return rim, rim[:0]
    here = [tag for tag in tags if plex.getStratumSize(FACET_TAGS, tag)]
    points = np.concatenate([rim[:0], *(plex.getStratumIS(FACET_TAGS, t).indices for t in here)])
    first, last = plex.getHeightStratum(1)  # The tags are on their edges and vertices too.
    facets = points[(first <= points) & (points < last)]
    return np.intersect1d(facets, rim), np.setdiff1d(facets, rim)


@dataclass(frozen=True, eq=False)
class Boundary:
    """Some facets. A tag may be on the rim, on a line or surface inside the mesh, or on both."""

    mesh: fd.MeshGeometry
    tags: Tags
    facets: np.ndarray
    on_rim: tuple[int | str, ...]
    inside: tuple[int, ...]

    @staticmethod
    def of(mesh: fd.MeshGeometry, where: Where) -> "Boundary":
        tags = boundary_tags(mesh, where)
        facets = np.concatenate(_facets(mesh, tags))
        if isinstance(tags, str):
            return Boundary(mesh, tags, facets, ("everywhere",), ())
        on_rim, inside = (
            tuple(tag for tag in tags if _on_any_rank(mesh, _facets(mesh, (tag,))[side]))
            for side in (0, 1)
        )
        return Boundary(mesh, tags, facets, on_rim, inside)

    def overlaps(self, other: "Boundary") -> bool:
        return _on_any_rank(self.mesh, np.intersect1d(self.facets, other.facets))

    def repeats_facets(self) -> bool:
        """Whether some are under two of its tags, so that an integral would count them twice."""
        tags = () if isinstance(self.tags, str) else self.tags
        listed = sum(len(own) for tag in tags for own in _facets(self.mesh, (tag,)))
        return bool(self.mesh.comm.allreduce(int(listed > len(self.facets))))

    def integral(self, density: Expr, degree: int | None = None, sides: int = 1) -> ufl.Form:
        """Inside the mesh it takes the mean of the two sides, or with ``sides=2`` their sum."""
        terms = [density * fd.ds(tag, domain=self.mesh, degree=degree) for tag in self.on_rim]
        for tag in self.inside:
            terms.append(sides * fd.avg(density) * fd.dS(tag, domain=self.mesh, degree=degree))
        return sum(terms)
