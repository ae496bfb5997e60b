"""The field that is one everywhere, whatever a space's unknowns mean."""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..fields.arrays import Array, Space, local_size, parts_of, to_array
from ..fields.numbering import is_nodal
from .solvers import Mass


def _of_part(space: Space) -> Array:
    ones = np.ones(local_size(space))
    if is_nodal(space):
        return ones
    # A projection is exact for a constant, and works for elements that cannot interpolate.
    mass, one = Mass(space), fd.Constant(np.ones(space.value_shape))
    values = mass.solve(to_array(fd.assemble(fd.inner(one, fd.TestFunction(space)) * mass.dx)))
    return values if space.comm.allreduce(not np.allclose(values, ones, 1e-10, 0)) else ones


@no_annotations
def uniform_values(space: Space) -> Array:
    """The unknowns of the field that is 1 in each component."""
    return np.concatenate([_of_part(part) for part in parts_of(space)])


def is_all_ones(values: Array, space: Space) -> bool:
    """Whether those are all 1, as for values at points and for Bernstein's coefficients."""
    return not space.comm.allreduce(bool(np.any(values != 1)))
