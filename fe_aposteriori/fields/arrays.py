"""Fields as flat arrays, which is how every hot loop in the package handles them.

An array holds the degrees of freedom that this rank owns, sub-space after sub-space, in the order
of PETSc's vectors. A ``Real`` unknown is held by every rank, and counted once in inner products.
"""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometryBase
from mpi4py import MPI
from pyop2 import op2

Array: TypeAlias = np.ndarray
Space: TypeAlias = WithGeometryBase
Field: TypeAlias = fd.Function | fd.Cofunction
Control: TypeAlias = fd.Function | list[fd.Function]
Filled = TypeVar("Filled", bound=Field | fd.Constant)


def _owned(dat: op2.Dat | op2.Global | op2.Constant) -> Array:
    """A writable flat view of this rank's values, kept on the dat since hot loops ask so often."""
    try:
        return dat._owned_values
    except AttributeError:
        if isinstance(dat, op2.DatView):  # One component of a vector: strided, so no flat view.
            return dat.data_ro.reshape(-1)
        size = dat.dataset.size if isinstance(dat, op2.Dat) else None
        dat._owned_values = dat._data[:size].reshape(-1)
        return dat._owned_values


def view(field: Field | fd.Constant) -> Array:
    """The values of a field or a ``Constant``, to be read at once: they may share its memory."""
    dat = field.dat
    if type(dat) is op2.MixedDat:
        return np.concatenate([_owned(part) for part in dat])
    return _owned(dat)


def to_array(field: Field | fd.Constant) -> Array:
    """A copy of the values of a field or a ``Constant``."""
    return view(field) if type(field.dat) is op2.MixedDat else view(field).copy()


def fill(field: Filled, values: Array, *, add: bool = False) -> Filled:
    """Write values into a field, or add them to it, unseen by the tape."""
    start, whole = 0, field.dat
    for dat in whole if type(whole) is op2.MixedDat else (whole,):
        target = dat.data if type(dat) is op2.DatView else _owned(dat)
        if add:
            target += values[start : start + target.size]
        else:
            target[:] = values[start : start + target.size]
        start += target.size
        dat.halo_valid = False
        # Counting the write would build a PETSc vector where there is none to keep up to date.
        if "_vec" in dat.__dict__:
            dat.increment_dat_version()
    return field


def function(space: Space, values: Array) -> Field:
    """A new ``Function``, or a ``Cofunction`` if the space is a dual one."""
    return fill(fd.Function(space), values)


def is_real(space: Space) -> bool:
    return bool(space.ufl_element().family() == "Real")


def degree_of(space: Space) -> int:
    return int(np.max(space.ufl_element().embedded_superdegree))


def is_curved(mesh: fd.MeshGeometry) -> bool:
    return degree_of(mesh.coordinates.function_space()) > 1


def parts_of(space: Space) -> list[Space]:
    """The sub-spaces of a mixed space as spaces of their own, or else the space itself."""
    return [part.collapse() for part in space] if len(space) > 1 else [space]


def local_size(space: Space) -> int:
    return sum(part.block_size * (1 if is_real(part) else part.dof_dset.size) for part in space)


def digest(arrays: Sequence[Array]) -> bytes:
    """A fingerprint of this rank's share of some values."""
    hashed = hashlib.sha1(usedforsecurity=False)
    for values in arrays:
        hashed.update(np.ascontiguousarray(values).data)
    return hashed.digest()


def global_sum(comm: MPI.Comm, local: Any) -> Any:
    if comm.size == 1:
        return local
    total = np.array(local, dtype=float)
    comm.Allreduce(MPI.IN_PLACE, total)
    return total if total.ndim else float(total)


def counted_once(space: Space, values: Array) -> Array:
    """The values, with zeros for the ``Real`` unknowns that the first rank counts."""
    if not space.comm.rank or not any(reals := [is_real(part) for part in space]):
        return values
    return values * ~np.repeat(reals, [local_size(part) for part in space])


def inner(space: Space, left: Array, right: Array) -> float:
    return float(global_sum(space.comm, counted_once(space, left) @ right))


class Layout:
    """Several fields, end to end in one array.

    Users see only those that are ``shown``. What they give has zeros in the ``hidden`` ones.
    """

    def __init__(
        self, spaces: Sequence[Space], *, as_list: bool = False, hidden: Sequence[Space] = ()
    ) -> None:
        self.spaces, self.hidden = [*spaces, *hidden], list(hidden)
        self._shown = Layout(spaces, as_list=as_list) if hidden else None
        self.as_list = as_list
        self.comm = self.spaces[0].comm
        self.offsets = np.cumsum([0] + [local_size(space) for space in self.spaces])
        self.size = int(self.offsets[-1])
        parts = [part for space in self.spaces for part in space]
        self._copied = self._counted = None
        if self.comm.size > 1 and any(reals := [is_real(part) for part in parts]):
            self._copied = np.repeat(reals, [local_size(part) for part in parts])
            self._counted = ~self._copied if self.comm.rank else None
        self.dimension = round(self.sum(np.ones(self.size)))

    @classmethod
    def of(cls, fields: Field | Sequence[Field]) -> "Layout":
        """The layout of one field, or of a list of fields."""
        spaces = [field.function_space() for field in enlist(fields)]
        return cls(spaces, as_list=isinstance(fields, list | tuple))

    @property
    def shown(self) -> "Layout":
        return self._shown or self

    @property
    def whole(self) -> "Layout":
        """The same fields, with none hidden."""
        return Layout(self.spaces, as_list=True) if self.hidden else self

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        return np.append(values, np.full(self.size - len(values), fill)) if self.hidden else values

    def once(self, values: Array) -> Array:
        """The values, with zeros for what another rank counts."""
        return values if self._counted is None else values * self._counted

    def sum(self, values: Array) -> float:
        return float(global_sum(self.comm, self.once(values).sum()))

    def dot(self, left: Array, right: Array) -> Any:
        """Inner products of vectors, or of the rows of ``left`` with the columns of ``right``."""
        return global_sum(self.comm, left @ self.once(right.T).T)

    def combine(self, weights: Array, rows: Array) -> Array:
        """``weights @ rows``, with the same ``Real`` unknowns on every rank.

        BLAS rounds an entry by its place in the row, which depends on the rank. Inner products do
        not see the copies drift apart, so orthogonalising amplifies the gap without bound.
        """
        combined = weights @ rows
        if self._copied is not None:
            combined[..., self._copied] = self.comm.bcast(combined[..., self._copied])
        return combined

    def split(self, values: Array) -> list[Array]:
        return np.split(values, self.offsets[1:-1])

    @cached_property
    def parts(self) -> list[Space]:
        return [part for space in self.spaces for part in parts_of(space)]

    def split_parts(self, values: Array) -> list[Array]:
        return np.split(values, self._part_ends)

    @cached_property
    def _part_ends(self) -> Array:
        return np.cumsum([local_size(part) for space in self.spaces for part in space])[:-1]

    def part_norms(self, values: Array) -> Array:
        """The length of each sub-space's share. Each has units of its own."""
        pieces = np.split(self.once(values), self._part_ends) if len(self._part_ends) else None
        squares = [each @ each for each in pieces or [self.once(values)]]
        return np.sqrt(global_sum(self.comm, np.array(squares)))

    def join(self, fields: Field | Sequence[Field]) -> Array:
        return self.padded(np.concatenate([view(field) for field in enlist(fields)]))

    def join_pieces(self, pieces: Sequence[Array | None]) -> Array:
        """One array from one for each field, where None stands for zeros."""
        pairs = zip(pieces, np.diff(self.offsets))
        return self.padded(np.concatenate([np.zeros(n) if p is None else p for p, n in pairs]))

    def functions(self, values: Array) -> Control:
        """New ``Function``s: a list or a single one, as the user gave them."""
        return self.delist([function(*pair) for pair in zip(self.shown.spaces, self.split(values))])

    def cofunctions(self, values: Array) -> fd.Cofunction | list[fd.Cofunction]:
        duals = [space.dual() for space in self.shown.spaces]
        return self.delist([function(*pair) for pair in zip(duals, self.split(values))])

    def delist(self, items: list[Any]) -> Any:
        return items if self.as_list else items[0]


def parts_agree(layout: Layout, left: Array, right: Array, rtol: float) -> bool:
    """Each part is measured against its own size, since their units differ."""
    pairs = zip(layout.split_parts(left - right), layout.split_parts(left))
    squares = np.array([[gap @ gap, size @ size] for gap, size in pairs])
    gaps, sizes = global_sum(layout.comm, squares).T
    return bool(np.all(gaps <= rtol**2 * sizes))


def enlist(items: object) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


class Rows:
    """A matrix that grows by a row at a time."""

    def __init__(self, width: int) -> None:
        self._store = np.empty((8, width))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def array(self) -> Array:
        return self._store[: self._count]

    def append(self, row: Array) -> None:
        if self._count == len(self._store):
            larger = np.empty((2 * self._count, self._store.shape[1]))
            larger[: self._count] = self._store
            self._store = larger
        self._store[self._count] = row
        self._count += 1

    def pop(self) -> None:
        self._count -= 1
