"""Tells reads of ``.dat.data`` from writes, which PyOP2 counts alike."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
from pyop2 import op2

from ...fields.arrays import Array, Field

WRITE_THEIR_FIRST = (np.copyto, np.place, np.put, np.putmask)


def _plain(item: object) -> object:
    return item.view(np.ndarray) if isinstance(item, Lent) else item


class Lent(np.ndarray):
    """A field's own values, which say when they are written. Results of them are plain."""

    on_write: Callable[[], None] | None = None

    def __array_finalize__(self, source: object) -> None:
        if isinstance(source, Lent) and np.may_share_memory(_plain(self), _plain(source)):
            self.on_write = source.on_write

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __reduce_ex__(self, protocol: object) -> str | tuple[object, ...]:
        return np.array(self).__reduce__()

    def __setitem__(self, where: object, values: object) -> None:
        _written([self])
        np.asarray(self)[where] = values  # type: ignore[call-overload]

    def fill(self, value: object) -> None:
        self[...] = value

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **keywords: Sequence[object]
    ) -> object:
        _written(inputs[:1] if method == "at" else keywords.get("out", ()))
        if "out" in keywords:
            keywords["out"] = tuple(map(_plain, keywords["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **keywords)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Iterable[type],
        arguments: Iterable[object],
        keywords: Mapping[str, object],
    ) -> object:
        _written([*arguments][:1] if function in WRITE_THEIR_FIRST else [keywords.get("out")])
        return super().__array_function__(function, types, arguments, keywords)


def _written(arrays: Iterable[object]) -> None:
    for each in arrays:
        if isinstance(each, Lent) and each.on_write:
            each.on_write()


class Ledger:
    """How often each piece of memory has been lent to the user, and written by them."""

    def __init__(self) -> None:
        self._loans, self._edits = Counter[int](), Counter[int]()

    def lend(self, dat: op2.Dat, opened: Callable[[], Array]) -> Array:
        key, before = id(dat), dat.dat_version
        values = opened().view(Lent)
        self._loans[key] += dat.dat_version - before
        values.on_write = lambda: self._edits.update([key])
        return values

    def edits(self, field: Field) -> int:
        return sum(self._edits[id(each)] for each in field.dat)

    def other_writes(self, field: Field) -> int:
        """Those of kernels and of PETSc, on this rank."""
        dats = (each for each in field.dat if isinstance(each, op2.Dat))
        return sum(each.dat_version - self._loans[id(each)] for each in dats)
