"""Dirichlet conditions as index maps between flat arrays."""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients

from ..fields.arrays import Array, Space, fill, function, global_sum, is_real, local_size, to_array

# Boundary data is a field that the tape tracks, or values that are fixed when the solve is made.
BoundaryData: TypeAlias = fd.Function | Array


class Boundary:
    """Which unknowns the conditions fix, and where in each condition's data their values are."""

    def __init__(self, space: Space, bcs: Sequence[fd.DirichletBC]) -> None:
        self.bcs = bcs
        self.comm = space.comm
        self.homogeneous = [bc.reconstruct(g=0) for bc in bcs]
        self._size = local_size(space)
        owner = np.full(self._size, -1)
        source = np.zeros(self._size, dtype=int)
        self._data_fields, self.private = [], []
        for index, bc in enumerate(bcs):
            numbers = np.arange(1.0, 1 + local_size(bc.function_space()))
            self._data_fields.append(function(bc.function_space(), numbers))
            self.private.append(bc.reconstruct(g=self._data_fields[-1]))
            marked = fd.Function(space)
            self.private[-1].apply(marked)
            copied = to_array(marked)
            # Where conditions overlap the later one wins, as in Firedrake.
            owner[copied > 0] = index
            source[copied > 0] = copied[copied > 0] - 1
        self.fixed = np.flatnonzero(owner >= 0)
        self._targets = [np.flatnonzero(owner == index) for index in range(len(bcs))]
        self._sources = [source[targets] for targets in self._targets]
        self._data_sizes = [local_size(bc.function_space()) for bc in bcs]

    def current_data(self) -> list[BoundaryData]:
        """Each condition's data as it is now. Fixed values are only those on the boundary."""
        return [self._data(index, bc) for index, bc in enumerate(self.bcs)]

    def _data(self, index: int, bc: fd.DirichletBC) -> BoundaryData:
        space = bc.function_space()
        data = bc._original_arg if hasattr(bc, "_function_arg_update") else bc._function_arg
        if isinstance(data, fd.Function) and (space.value_shape == () or not _uniform(data)):
            return data
        if isinstance(data, ufl.classes.Zero):
            return np.zeros(1)
        if isinstance(data, ufl.classes.ScalarValue):
            return np.array([float(data)])
        if isinstance(data, fd.Constant) and not data.ufl_shape:
            return to_array(data)
        if isinstance(data, ufl.classes.Expr) and extract_coefficients(data):
            return fd.Function(space).interpolate(data)
        with stop_annotating():
            return to_array(bc.function_arg)[self._sources[index]]

    def extend(self, index: int, data: Array, field: fd.Function | None, into: Array) -> None:
        """Write one condition's data, or a tangent of it, into a state."""
        whole_field = field is not None and not _uniform(field)
        into[self._targets[index]] = data[self._sources[index]] if whole_field else data

    def restrict(self, index: int, state: Array, field: fd.Function) -> Array:
        """The transpose of ``extend``."""
        values = state[self._targets[index]]
        if _uniform(field):
            return np.array([global_sum(self.comm, values.sum())])
        result = np.zeros(self._data_sizes[index])
        result[self._sources[index]] = values
        return result

    def load_private(self, state: Array) -> None:
        """Make the private copies of the conditions hold a state's boundary values."""
        for index, field in enumerate(self._data_fields):
            values = np.zeros(self._data_sizes[index])
            values[self._sources[index]] = state[self._targets[index]]
            fill(field, values)


def _uniform(field: fd.Function) -> bool:
    return is_real(field.function_space())
