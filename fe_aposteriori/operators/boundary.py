"""Dirichlet conditions as index maps between flat arrays."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import ufl
from firedrake.projection import ProjectorBase
from pyadjoint import no_annotations

from ..fields.arrays import Array, Space, digest, fill, function, global_sum, local_size, to_array
from .slots import space_key


def condition_key(bc: fd.DirichletBC) -> Hashable:
    """Equal for conditions that fix the same unknowns."""
    space, path = bc.function_space(), []
    while space is not None:
        path.append((space.index, space.component))
        space = space.parent
    nodes = bc.function_space().comm.allgather(digest([np.asarray(bc.nodes)]))
    return space_key(bc.function_space()), tuple(path), tuple(nodes)


@dataclass(frozen=True, eq=False)
class Data:
    """What a Dirichlet condition holds. Firedrake projects what it cannot interpolate."""

    expression: ufl.classes.Expr
    is_projected: bool = False


def data_of(bc: fd.DirichletBC) -> Data:
    """What a condition evaluates when it is applied."""
    if type(bc).function_arg is not fd.DirichletBC.function_arg:
        return Data(bc.function_arg)
    update = getattr(bc, "_function_arg_update", None)
    maker = getattr(getattr(update, "func", update), "__self__", None)
    if isinstance(maker, ProjectorBase):
        return Data(maker.source, is_projected=True)
    return Data(bc._function_arg if maker is None else maker.operand)


def _with_data(bc: fd.DirichletBC, data: fd.Function | float) -> fd.DirichletBC:
    copy = fd.DirichletBC(bc.function_space(), data, bc.sub_domain)
    copy.nodes = bc.nodes  # A subclass, or the user, may have chosen others.
    return copy


class Boundary:
    """Which unknowns the conditions fix, and where in each condition's data their values are.

    Data is a field in the condition's space, or one number, which is then ``uniform``.
    """

    def __init__(self, space: Space, bcs: Sequence[fd.DirichletBC]) -> None:
        self.comm, self.spaces = space.comm, [bc.function_space() for bc in bcs]
        self.homogeneous = [_with_data(bc, 0) for bc in bcs]
        owner = np.full(local_size(space), -1)
        source = np.zeros(len(owner), dtype=int)
        self._fields, self.private = [], []
        for index, bc in enumerate(bcs):
            numbers = np.arange(1.0, 1 + local_size(bc.function_space()))
            self._fields.append(function(bc.function_space(), numbers))
            self.private.append(_with_data(bc, self._fields[-1]))
            marked = fd.Function(space)
            self.private[-1].apply(marked)
            copied = to_array(marked)
            # Where conditions overlap the later one wins, as in Firedrake.
            owner[copied > 0] = index
            source[copied > 0] = copied[copied > 0] - 1
        self.fixed = np.flatnonzero(owner >= 0)
        self._targets = [np.flatnonzero(owner == index) for index in range(len(bcs))]
        self._sources = [source[targets] for targets in self._targets]
        self._unit = cache(self._interpolated_one)

    @no_annotations
    def _interpolated_one(self, index: int) -> Array | float:
        """Unknowns that are moments or derivatives do not hold a uniform field's value."""
        space = self.spaces[index]
        element = space.ufl_element()
        if element.family() in ("Lagrange", "Q") and "integral" not in (element.variant() or ""):
            return 1.0
        one = fd.Constant(np.ones(space.value_shape)) if space.value_shape else ufl.as_ufl(1.0)
        condition = fd.DirichletBC(space, one, self.private[index].sub_domain)
        return to_array(condition.function_arg)[self._sources[index]]

    def extend(self, index: int, data: Array, uniform: bool, into: Array) -> None:
        """Write one condition's data, or a tangent of it, into a state."""
        values = data * self._unit(index) if uniform else data[self._sources[index]]
        into[self._targets[index]] = values

    def restrict(self, index: int, state: Array, uniform: bool) -> Array:
        """The transpose of ``extend``."""
        values = state[self._targets[index]]
        if uniform:
            return np.array([global_sum(self.comm, np.sum(values * self._unit(index)))])
        result = np.zeros(local_size(self.spaces[index]))
        result[self._sources[index]] = values
        return result

    def cleared(self, state: Array) -> Array:
        """The state with zeros in the fixed unknowns, which may be the state itself."""
        if len(self.fixed):
            state = state.copy()
            state[self.fixed] = 0.0
        return state

    def load_private(self, state: Array) -> None:
        """Make the private copies of the conditions hold a state's boundary values."""
        for index, field in enumerate(self._fields):
            values = np.zeros(local_size(self.spaces[index]))
            values[self._sources[index]] = state[self._targets[index]]
            fill(field, values)
