"""The null spaces of a singular equation, as projections of flat arrays."""

from collections.abc import Hashable
from typing import TypeAlias

import firedrake as fd
import numpy as np

from ..fields.arrays import Array, Layout, Space, digest, local_size

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis


def _vectors(basis: Basis | None, space: Space) -> Array:
    size = local_size(space)
    if isinstance(basis, fd.MixedVectorSpaceBasis):
        rows, start = [np.empty((0, size))], 0
        for own, part in zip(basis, space):
            block = _vectors(own if isinstance(own, fd.VectorSpaceBasis) else None, part)
            rows.append(np.pad(block, ((0, 0), (start, size - start - block.shape[1]))))
            start += block.shape[1]
        return np.vstack(rows)
    if basis is None:
        return np.empty((0, size))
    known = basis.nullspace()
    vectors = [np.ones(size)] * known.hasConstant() + [v.array_r for v in known.getVecs()]
    return np.array(vectors)


def basis_key(basis: Basis | None, space: Space) -> Hashable:
    return basis and tuple(space.comm.allgather(digest([_vectors(basis, space)])))


class Projection:
    """Removes the part of a vector that lies in a basis's span."""

    def __init__(self, basis: Basis | None, space: Space) -> None:
        self._rows, self._layout = _vectors(basis, space), Layout([space])
        if len(self._rows):
            gram = self._layout.dot(self._rows, self._rows.T)
            self._rows = np.linalg.solve(np.linalg.cholesky(gram), self._rows)

    def __bool__(self) -> bool:
        return bool(len(self._rows))

    def __call__(self, values: Array) -> Array:
        if not self:
            return values
        return values - self._layout.combine(self._layout.dot(self._rows, values), self._rows)
