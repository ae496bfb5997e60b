"""Firedrake's kernels and matrices that interpolate into one space, and which matrices are right.

Its kernels define an interpolation. Its matrices differ from them in two ways: they keep the
columns of every cell around a node, where a kernel lets the last cell win, and between a
``VertexOnlyMesh`` and its ``input_ordering`` they ignore the expression. So there a matrix leads to
an intermediate space, and a fixed map leads on.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import (
    CrossMeshInterpolator,
    Interpolator,
    SameMeshInterpolator,
    VomOntoVomInterpolator,
)
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from pyop2 import op2
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type, has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.domain import extract_domains

from ..fields.arrays import Array, Space, fill, function, is_real, local_size, to_array
from .matrices import Matrix, interpolation_matrix, keep_communicator

Expression: TypeAlias = ufl.classes.Expr
Options: TypeAlias = Mapping[str, object]


def _interpolator(expression: Expression, space: Space, options: Options) -> Interpolator:
    return fd.get_interpolator(fd.interpolate(expression, space, **options))


class Kernel:
    """Interpolates an expression at the present values of its fields."""

    @no_annotations
    def __init__(self, expression: Expression, space: Space, options: Options) -> None:
        self._result, self._size = fd.Function(space), local_size(space)
        interpolator = _interpolator(expression, space, options)
        # Between mixed spaces, Firedrake fails on its own default for the conditions.
        self._run = interpolator._get_callable(tensor=self._result, bcs=())

    @no_annotations
    def __call__(self, start: float = 0.0) -> Array:
        """``start`` is left in the unknowns that it does not write."""
        fill(self._result, np.full(self._size, start))
        return to_array(self._run())


def _is_continuous(expression: Expression) -> bool:
    lowered = expand_derivatives(apply_algebra_lowering(expression))
    parts = [part for each in extract_coefficients(lowered) for part in each.function_space()]
    geometry = extract_type(lowered, ufl.classes.GeometricQuantity)
    return (
        all(is_real(part) or part.ufl_element() in fd.H1 for part in parts)
        and all(isinstance(each, ufl.SpatialCoordinate) for each in geometry)
        and not has_type(lowered, ufl.classes.Derivative)
    )


class Selection:
    """Each unknown that is written takes the value of one in the broken space."""

    def __init__(self, numbers: Array, size: int) -> None:
        """``numbers`` count the broken space's unknowns from 1, and are 0 where none wins."""
        self._written = np.flatnonzero((numbers > 0) & (numbers <= size))
        self._winners, self._sizes = numbers[self._written] - 1, (len(numbers), size)

    def apply(self, values: Array, transpose: bool = False) -> Array:
        if transpose:
            return np.bincount(self._winners, values[self._written], self._sizes[1]).astype(float)
        result = np.zeros(self._sizes[0])
        result[self._written] = values[self._winners]
        return result


class Jacobian:
    """A matrix that it owns, and perhaps a fixed map after that."""

    def __init__(self, matrix: Matrix, onward: Matrix | Selection | None = None) -> None:
        self._matrix, self._onward, self.nbytes = matrix, onward, matrix.nbytes

    def apply(self, values: Array) -> Array:
        image = self._matrix.apply(values)
        return self._onward.apply(image) if self._onward else image

    def apply_transpose(self, weight: Array) -> Array:
        weight = self._onward.apply(weight, transpose=True) if self._onward else weight
        return self._matrix.apply(weight, transpose=True)

    def destroy(self) -> None:
        self._matrix.destroy()


class Target:
    """A space that is not mixed, with the expression that goes into it."""

    @no_annotations
    def __init__(self, expression: Expression, space: Space, options: Options) -> None:
        self.expression, self.space = expression, space
        self._interpolator = _interpolator(expression, space, options)
        self._options = dict(options)
        if options.get("default_missing_val"):
            self._options["default_missing_val"] = 0.0  # These options are for derivatives.
        self._sums = options.get("access") is op2.INC

    @no_annotations
    def kernel(self, derivative: Expression) -> Kernel | None:
        if isinstance(derivative, ufl.classes.Zero):
            return None
        source = self._interpolator.source_mesh
        if not extract_domains(derivative) and source is not self.space.mesh():
            # Or it would also be written where the source's mesh does not reach.
            cells = fd.FunctionSpace(source, "DG", 0)
            derivative = function(cells, np.ones(local_size(cells))) * derivative
        return Kernel(derivative, self.space, self._options)

    @cached_property
    def misses_points(self) -> bool:
        """Whether it is an ``input_ordering`` with points that lie outside the mesh."""
        if type(self._interpolator) is not VomOntoVomInterpolator:
            return False
        source, target = self._interpolator.source_mesh, self.space.mesh()
        return bool(self.space.comm.allreduce(target.cell_set.size - source.cell_set.size) > 0)

    @cached_property
    def cells_may_disagree(self) -> bool:
        """Whether several cells write to one unknown, and it may matter which."""
        element = self.space.finat_element
        if is_real(self.space) or element.is_dg():
            return False
        if type(self._interpolator) is not SameMeshInterpolator:
            return False
        return not (
            element.has_pointwise_dual_basis
            and self._interpolator.subset is None  # A node's rank may have none of its cells.
            and not self._sums
            and _is_continuous(self.expression)
        )

    def _from_broken(self, values: Callable[[int], Array]) -> Array:
        """Whole numbers of the broken space, written cell by cell as a kernel writes."""
        broken, result = self.space.broken_space(), fd.Function(self.space)
        field = function(broken, values(local_size(broken)))
        count = self.space.finat_element.space_dimension() * self.space.block_size
        loop = f"for (int i = 0; i < {count}; i++) target[i] = source[i];"
        code = f"void copy_cell(PetscScalar *target, const PetscScalar *source) {{ {loop} }}"
        subset = self._interpolator.subset
        op2.par_loop(
            op2.Kernel(code, "copy_cell"),
            self.space.mesh().cell_set if subset is None else subset,
            result.dat(op2.INC if self._sums else op2.WRITE, self.space.cell_node_map()),
            field.dat(op2.READ, broken.cell_node_map()),
        )
        return to_array(result).astype(int)

    @cached_property
    def multiplicity(self) -> Array:
        """How many cells add to each unknown."""
        if self._sums and self.cells_may_disagree:
            return self._from_broken(np.ones)
        return np.ones(local_size(self.space))

    @cached_property
    def _route(self) -> tuple[Space, Matrix | Selection | None]:
        """The space to which matrices lead, and the map from there."""
        if type(self._interpolator) is VomOntoVomInterpolator:
            points = fd.FunctionSpace(self._interpolator.source_mesh, self.space.ufl_element())
            return points, interpolation_matrix(points, self.space)
        if not self.cells_may_disagree:
            return self.space, None
        broken = self.space.broken_space()
        if self._sums:
            return broken, interpolation_matrix(broken, self.space)
        numbers = self._from_broken(lambda size: np.arange(1.0, size + 1))
        return broken, Selection(numbers, local_size(broken))

    def _has_matrix(self, derivative: Expression, source: Space) -> bool:
        """The cases that Firedrake assembles."""
        if source.boundary_set or self.space.boundary_set or is_real(self.space):
            return False
        if len(extract_domains(derivative)) > 1:
            return False
        kind = type(self._interpolator)
        if kind is CrossMeshInterpolator:
            is_pointwise = self.space.finat_element.has_pointwise_dual_basis
            return bool(is_pointwise or isinstance(derivative, ufl.Argument))
        return kind in (SameMeshInterpolator, VomOntoVomInterpolator)

    @no_annotations
    def assembler(self, derivative: Expression, source: Space) -> Callable[[], Jacobian] | None:
        """For an expression that is linear in a trial function of ``source``, if there is one."""
        if not self._has_matrix(derivative, source):
            return None
        keep_communicator(self.space.comm)
        options = {name: each for name, each in self._options.items() if name != "access"}
        if type(self._interpolator) is VomOntoVomInterpolator:
            options = {}
        try:
            space, onward = self._route
            run = _interpolator(derivative, space, options)._get_callable(mat_type="aij", bcs=())
        except (NotImplementedError, AssertionError):
            return None  # The compiler cannot treat every broken element, such as a trace.

        @no_annotations
        def assemble() -> Jacobian:
            assembled = run()
            assert isinstance(assembled, PETSc.Mat)
            return Jacobian(Matrix(derivative, assembled.copy()), onward)

        return assemble
