"""Fields between a coarse and a fine mesh of one domain, which need not be nested."""

from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..fields.arrays import Array, Layout, Space, degree_of, global_sum, is_real, local_size, view
from ..fields.numbering import is_lagrange, is_nodal
from ..fields.points import evaluation_matrix
from .matrices import Matrix
from .solvers import Mass

# As a fraction of a cell: a finer mesh of a curved boundary reaches outside the coarser one.
TOLERANCE = 0.5


class _Sampler:
    """Evaluates fields of one space at the nodes of a nodal space on another mesh."""

    @no_annotations
    def __init__(self, source: Space, nodes: Space) -> None:
        mesh, self.comm = nodes.mesh(), nodes.comm
        element = nodes.ufl_element()
        scalar = element.sub_elements[0] if nodes.value_shape else element
        positions = fd.Function(fd.VectorFunctionSpace(mesh, scalar))
        positions.interpolate(fd.SpatialCoordinate(mesh))
        shared = self.comm.allgather(view(positions).reshape(-1, mesh.geometric_dimension))
        name = lambda _: "The two meshes cover different domains. A node of one"
        self._matrix = evaluation_matrix(source, np.vstack(shared), name, TOLERANCE)
        start = source.value_size * sum(len(each) for each in shared[: self.comm.rank])
        self._mine = slice(start, start + local_size(nodes))

    def apply(self, values: Array) -> Array:
        return global_sum(self.comm, self._matrix @ values)[self._mine]

    def transpose(self, values: Array) -> Array:
        everywhere = np.zeros(self._matrix.shape[0])
        everywhere[self._mine] = values
        return self._matrix.T @ global_sum(self.comm, everywhere)


class _Part:
    """The transfer for a space that is not mixed."""

    def __init__(self, coarse: Space, fine: Space) -> None:
        self.coarse, self.fine = coarse, fine
        self.coarse_mass, self.fine_mass = Mass(coarse), Mass(fine)
        self._same = is_real(fine) or coarse == fine
        self._nodes = fine
        if not self._same and not is_lagrange(fine):
            # The nodes of a discontinuous space lie inside cells, where every field has one value.
            build = fd.VectorFunctionSpace if fine.value_shape else fd.FunctionSpace
            size = {"dim": fine.value_size} if fine.value_shape else {}
            self._nodes = build(fine.mesh(), "DG", degree_of(fine), **size)
        self._projects = not is_nodal(fine) or self._nodes.ufl_element() != fine.ufl_element()

    @cached_property
    def _sampler(self) -> _Sampler:
        return _Sampler(self.coarse, self._nodes)

    @cached_property
    def _pairing(self) -> Matrix:
        product = fd.inner(fd.TrialFunction(self._nodes), fd.TestFunction(self.fine))
        return Matrix(product * self.fine_mass.dx)

    def prolong(self, values: Array) -> Array:
        if self._same:
            return values
        sampled = self._sampler.apply(values)
        return self.fine_mass.solve(self._pairing.apply(sampled)) if self._projects else sampled

    def restrict(self, dual: Array) -> Array:
        if self._same:
            return dual
        if self._projects:
            dual = self._pairing.apply(self.fine_mass.solve(dual), transpose=True)
        return self._sampler.transpose(dual)

    def project(self, values: Array) -> Array:
        if self._same:
            return values
        if self._projects:
            dual = self._pairing.apply(values, transpose=True)
        else:
            dual = self.fine_mass.apply(values)
        return self.coarse_mass.solve(self._sampler.transpose(dual))

    def prolong_dual(self, dual: Array) -> Array:
        if self._same:
            return dual
        return self.fine_mass.apply(self.prolong(self.coarse_mass.solve(dual)))

    @cached_property
    def _injection(self) -> _Sampler:
        return _Sampler(self.fine, self.coarse)

    def inject(self, values: Array) -> Array:
        if self._same or not (is_lagrange(self.fine) and is_lagrange(self.coarse)):
            return self.project(values)
        return self._injection.apply(values)


class Transfer:
    """Linear maps between the fields of two layouts, sub-space by sub-space."""

    def __init__(self, coarse: Layout, fine: Layout, known: dict | None = None) -> None:
        """``known`` lets several transfers share the work for the spaces that they share."""
        known = {} if known is None else known
        self.coarse, self.fine = coarse, fine
        self._parts = []
        for pair in zip(coarse.parts, fine.parts, strict=True):
            if pair not in known:
                known[pair] = _Part(*pair)
            self._parts.append(known[pair])

    def _each(self, name: str, values: Array, source: Layout) -> Array:
        pieces = zip(self._parts, source.split_parts(values))
        return np.concatenate([getattr(part, name)(piece) for part, piece in pieces])

    def prolong(self, values: Array) -> Array:
        """A coarse field on the fine mesh."""
        return self._each("prolong", values, self.coarse)

    def restrict(self, dual: Array) -> Array:
        """The transpose of ``prolong``."""
        return self._each("restrict", dual, self.fine)

    def project(self, values: Array) -> Array:
        """The L² projection of a fine field. It keeps the integral of a scalar exactly."""
        return self._each("project", values, self.fine)

    def prolong_dual(self, dual: Array) -> Array:
        """The transpose of ``project``: the fine dual with the same density."""
        return self._each("prolong_dual", dual, self.coarse)

    def inject(self, values: Array) -> Array:
        """A local approximation of a fine field: its values at the coarse nodes, if it has any."""
        return self._each("inject", values, self.fine)
