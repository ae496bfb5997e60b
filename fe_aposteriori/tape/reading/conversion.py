"""Between the objects that pyadjoint's blocks pass around and our arrays."""

from numbers import Real

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import CheckpointBase, DelegatedFunctionCheckpoint
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from ...fields.arrays import Array, Space, function, is_real, local_size, view
from ..numbers import Numbers


def space_of(item: object) -> Space | None:
    """A mesh stands for its coordinates."""
    if isinstance(item, fd.MeshGeometry):
        item = item.coordinates
    return item.function_space() if isinstance(item, fd.Function | fd.Cofunction) else None


def boxed(*items: object) -> Array:
    """Objects of other types, in an array that adds as they do."""
    box = np.empty(len(items), dtype=object)
    for index, item in enumerate(items):
        box[index] = item
    return box


def as_array(item: object, space: Space | None) -> Array:
    """The values of an object, which they may share its memory with.

    Stock blocks hand on a number or a ``Real`` field in place of the field that it was assigned to.
    """
    if isinstance(item, fd.MeshGeometry):
        item = item.coordinates
    if isinstance(item, Numbers):
        return item.values
    if isinstance(item, Real | np.ndarray):
        values, uniform = np.asarray(item, dtype=float).ravel(), True
    elif isinstance(item, fd.Function | fd.Cofunction | fd.Constant):
        values = view(item)
        uniform = isinstance(item, fd.Constant) or is_real(item.function_space())
    else:
        return boxed(item)
    return np.resize(values, local_size(space)) if uniform and space is not None else values


def as_object(values: Array, like: object, dual: bool = False) -> object:
    """A new object of the type of another, or of its dual."""
    if values.dtype == object:
        return values[0]
    if (space := space_of(like)) is not None:
        return function(space.dual() if dual else space, values)
    if isinstance(like, fd.Constant):
        return fd.Constant(values.reshape(like.ufl_shape))
    if isinstance(like, Numbers):
        return values.copy()
    if isinstance(like, np.ndarray):
        return values.reshape(like.shape).copy().view(type(like))
    return AdjFloat(values[0])


def _holder(variable: BlockVariable) -> object:
    asked = variable
    while isinstance(variable.checkpoint, DelegatedFunctionCheckpoint):
        variable = variable.checkpoint.other
    if isinstance(kept := variable.checkpoint, CheckpointBase):
        return kept.restore()
    if kept is None and asked is not variable and variable.output.block_variable is not variable:
        return asked.output  # A schedule has dropped the copy that it refers to.
    return variable.output if kept is None else kept


def checkpoint_of(variable: BlockVariable) -> Array:
    """What the tape holds for a variable now, to be read at once."""
    return as_array(_holder(variable), space_of(variable.output))


def is_checkpointed(variable: BlockVariable) -> bool:
    """Whether the tape has a copy of its own of a variable."""
    return not isinstance(variable.checkpoint, DelegatedFunctionCheckpoint | None)


class Kept:
    """A variable's present checkpoint, at the cost of no copy."""

    def __init__(self, variable: BlockVariable) -> None:
        self._holder, self._space = _holder(variable), space_of(variable.output)
        self._version = self._present_version()

    def _present_version(self) -> int | None:
        dat = getattr(self._holder, "dat", None)
        return None if dat is None else dat.dat_version

    def values(self) -> Array | None:
        """None if it has been changed in place since, as ROL does to a control's."""
        changed = self._present_version() != self._version
        if self._space is not None:
            changed = self._space.comm.allreduce(changed)
        return None if changed else as_array(self._holder, self._space).copy()
