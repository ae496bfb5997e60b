"""Tries a linear solver that stops by count, whose options do not tell how good it is."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..fields.arrays import Array, to_array
from .boundary import Boundary
from .equation import Problem
from .linearisation import Linearisation
from .sites import Site
from .slots import Terminal

# What stands for a zero in a field, which would hide a term of the matrix.
NOT_ZERO = 0.1


def _typical(terminal: Terminal) -> Array:
    values = to_array(terminal)
    return values if isinstance(terminal, fd.Constant) else np.where(values == 0, NOT_ZERO, values)


class Trial:
    """On random loads, at about the values that the problem's fields hold when it is asked.

    It only chooses the path. A solve that is wrongly taken to be exact still measures its residual.
    """

    def __init__(self, problem: Problem, linear: Linearisation, boundary: Boundary) -> None:
        self._terminals, self._linear, self._boundary = problem.terminals, linear, boundary

    def _site_and_loads(self) -> tuple[Site, list[Array]]:
        site = Site([_typical(each) for each in self._terminals])
        random = np.random.default_rng(self._boundary.comm.rank)
        loads = random.standard_normal((2, len(site.values[0])))
        return site, [self._linear.in_range(self._boundary.cleared(each)) for each in loads]

    @cached_property
    def residual(self) -> float:
        """The share of a load that it leaves, or infinity if it fails."""
        site, loads = self._site_and_loads()
        try:
            return self._linear.as_asked(site).residual_share(loads[0])
        except (fd.ConvergenceError, PETSc.Error):
            return np.inf

    @cached_property
    def is_linear(self) -> bool:
        """Whether it is a linear map whose transpose we have. A Krylov method is none."""
        site, loads = self._site_and_loads()
        try:
            return self._linear.as_asked(site).has_transpose(*loads)
        except (fd.ConvergenceError, PETSc.Error):
            return False
