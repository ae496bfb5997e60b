"""The values at which a form is used, and fingerprints that tell which operators they share."""

from collections.abc import Hashable, Sequence
from itertools import count

import firedrake as fd
import numpy as np

from ..fields.arrays import Array, digest, global_sum, to_array, view

_numbers = count()


class Site:
    """One use of a form: an array for each of its slots."""

    __slots__ = ("fingerprints", "number", "values")

    def __init__(self, values: Sequence[Array]) -> None:
        self.values, self.number = values, next(_numbers)
        self.fingerprints: dict[tuple[int, ...], Hashable] = {}

    def moved(self, slot: int, values: Array) -> "Site":
        """With other values in one slot."""
        other = Site([*self.values[:slot], values, *self.values[slot + 1 :]])
        other.fingerprints = {
            key: each for key, each in self.fingerprints.items() if slot not in key
        }
        return other


class Geometry:
    """Notices when a mesh has moved, however its coordinates were written."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh = mesh
        self._remember()

    def _remember(self) -> None:
        self._coordinates = to_array(self.mesh.coordinates)
        self.shape = tuple(self.mesh.comm.allgather(digest([self._coordinates])))

    def refresh(self) -> Hashable:
        """A fingerprint of the coordinates as they are now."""
        moved = not np.array_equal(view(self.mesh.coordinates), self._coordinates)
        if global_sum(self.mesh.comm, float(moved)):
            self._remember()
        return self.shape


class Fingerprints:
    """Keys for operators. They are made of values, so they cannot go stale."""

    def __init__(self, geometries: Sequence[Geometry]) -> None:
        self.geometries, self._comm = geometries, geometries[0].mesh.comm
        self._latest: dict[int, tuple[Array, bytes]] = {}

    def _of_slot(self, slot: int, values: Array) -> bytes:
        if slot not in self._latest or self._latest[slot][0] is not values:
            self._latest[slot] = (values, digest([values]))
        return self._latest[slot][1]

    def of(self, site: Site, slots: tuple[int, ...]) -> Hashable:
        if slots not in site.fingerprints:
            local = b"".join(self._of_slot(slot, site.values[slot]) for slot in slots)
            shared = local if self._comm.size == 1 else tuple(self._comm.allgather(local))
            site.fingerprints[slots] = (shared, *(each.shape for each in self.geometries))
        return site.fingerprints[slots]
