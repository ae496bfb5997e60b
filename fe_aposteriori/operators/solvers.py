"""Linear solvers that act on flat arrays, and never return a NaN or a non-solution."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache

import firedrake as fd
import numpy as np
import petsctools
import ufl
from firedrake.petsc import PETSc
from firedrake.ufl_expr import adjoint
from mpi4py import MPI
from pyadjoint import no_annotations, stop_annotating

from ..exceptions import NumericalError
from ..fields.arrays import (
    Array,
    Layout,
    Space,
    degree_of,
    fill,
    global_sum,
    is_curved,
    is_real,
    to_array,
)
from .matrices import (
    BYTES_PER_NONZERO,
    Matrix,
    Parameters,
    assemble_matrix,
    block_size,
    in_blocks,
    on_arrays,
)
from .settings import (
    factor_parameters,
    fast_direct_parameters,
    is_factorisation,
    is_petscs_own_lu,
    iterative_parameters,
    with_defaults,
)

TYPICAL_FILL = 8
# No rule is exact on curved cells. Mass is conserved to round-off if all use the same one.
CURVED_QUADRATURE = 5
# Relative errors: of a factorisation that needs no watching, and of a solution that is none.
SOUND, USELESS = 1e-7, 1e-3
REFINED, MOST_REFINEMENTS = 1e-11, 6
SYMMETRIC, TRANSPOSED = 1e-14, 1e-10


class SolveFailure(fd.ConvergenceError, NumericalError):
    """A solve failed. Callers of Firedrake's solvers expect the first type, and ours the second."""


def checked_norm(values: Array, comm: MPI.Comm) -> float:
    if not np.isfinite(square := global_sum(comm, values @ values)):
        raise SolveFailure("There is a NaN or an infinity in a linear system or in its solution.")
    return float(square) ** 0.5


def has_full_diagonal(matrix: PETSc.Mat) -> bool:
    """Without one, whether LU meets a zero pivot depends on the order."""
    diagonal = matrix.getDiagonal()
    gaps = not diagonal.array_r.all()
    diagonal.destroy()
    return not global_sum(matrix.comm.tompi4py(), float(gaps))


@lru_cache(maxsize=8)
def _probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(0.5, 1.5, size)


def is_symmetric(matrix: PETSc.Mat) -> bool:
    """To round-off, by its products with one vector.

    Each row is judged by its own size, since a Dirichlet row holds a 1 in any units.
    """
    source, result = matrix.createVecs()
    direct, transposed = (
        on_arrays(multiply, source, result, _probe(source.local_size))
        for multiply in (matrix.mult, matrix.multTranspose)
    )
    # The product can cancel, as a stiffness matrix's does, so it is no measure of the round-off.
    sizes = abs(direct) + abs(matrix.getDiagonal(result).array_r)
    sizes[result.array_r == 0] = matrix.norm(PETSc.NormType.FROBENIUS)
    source.destroy()
    result.destroy()
    is_off = ~(abs(direct - transposed) <= 10 * SYMMETRIC * sizes)
    return not global_sum(matrix.comm.tompi4py(), float(is_off.any()))


class Factorisation:
    """The factors of a bilinear form, at the values that its coefficients have now.

    It owns ``assembled``, if that is given. ``error`` is that of a solve whose answer is known.
    """

    def __init__(
        self,
        form: ufl.Form,
        parameters: Parameters,
        bcs: Sequence[fd.DirichletBC] = (),
        assembled: PETSc.Mat | None = None,
    ) -> None:
        matrix = assemble_matrix(form, bcs) if assembled is None else assembled
        self.parameters, self._comm = parameters, form.arguments()[0].function_space().comm
        size = block_size(form) if is_petscs_own_lu(parameters) else 1
        self.can_refill = size == 1 or not has_full_diagonal(matrix)
        self._matrix = matrix if self.can_refill else in_blocks(matrix, size)
        self._solution, self._rhs = self._matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm=self._matrix.comm)
        self._ksp.setOperators(self._matrix)
        # PETSc's own test for a zero pivot is absolute, and so depends on the units.
        pivots = dict.fromkeys(("pc_factor_zeropivot", "redundant_pc_factor_zeropivot"), 0.0)
        inner = parameters.get("pc_type") == "redundant"
        own = {key: value for key, value in pivots.items() if key.startswith("redundant") == inner}
        self._options = petsctools.OptionsManager(own | dict(parameters), None)
        self._options.set_from_options(self._ksp)
        self._factorise()
        self.nbytes = BYTES_PER_NONZERO * global_sum(self._comm, self._entries())

    def _entries(self) -> float:
        local, kind = PETSc.Mat.InfoType.LOCAL, self._ksp.pc.getType()
        entries = self._matrix.getInfo(local)["nz_used"]
        if kind == "redundant":  # It does not show its factors.
            return entries * (1 + TYPICAL_FILL * self._comm.size)
        if kind == "python":
            return entries + self._ksp.pc.getPythonContext().entries
        if kind in ("lu", "cholesky") and np.isfinite(self.error):
            return entries + self._ksp.pc.getFactorMatrix().getInfo(local)["nz_used"]
        return 2 * entries

    def _factorise(self) -> None:
        known = _probe(self._rhs.local_size)
        with self._options.inserted_options():
            self._ksp.setUp()
            found = self._substitute(self._multiply(known, False), False)
        squares = global_sum(self._comm, np.array([np.sum((found - known) ** 2), known @ known]))
        failed = self._ksp.getConvergedReason() < 0 or not np.isfinite(squares[0])
        self.error = np.inf if failed else float(np.sqrt(squares[0] / squares[1]))

    def refill(self, assembled: PETSc.Mat) -> None:
        """Take another matrix of the form. The order and the pattern of the factors stay."""
        assembled.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._factorise()

    def _multiply(self, values: Array, transpose: bool) -> Array:
        multiply = self._matrix.multTranspose if transpose else self._matrix.mult
        return on_arrays(multiply, self._solution, self._rhs, values)

    def _substitute(self, rhs: Array, transpose: bool) -> Array:
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        return on_arrays(solve, self._rhs, self._solution, rhs)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        if self.error == np.inf:
            raise SolveFailure("The factorisation failed: the matrix is singular or NaN.")
        solution = self._substitute(rhs, transpose)
        size = checked_norm(solution, self._comm)
        if self.error <= SOUND:
            return solution
        # A singular system may yet have solutions, and units alone can make a residual look large.
        residual = rhs - self._multiply(solution, transpose)
        if checked_norm(residual, self._comm) <= USELESS * checked_norm(rhs, self._comm):
            return solution
        correction = self._substitute(residual, transpose)
        if checked_norm(correction, self._comm) > USELESS * size:
            raise SolveFailure(
                "The linear system has no solution: its matrix is singular. Is a boundary "
                "condition or a null space missing?"
            )
        return solution + correction

    def destroy(self) -> None:
        """Free it now, on all ranks together."""
        for owned in (self._ksp, self._matrix, self._solution, self._rhs):
            owned.destroy()


class GeneralSolver:
    """Any solver that Firedrake can configure, set up again only after ``refresh``.

    With ``refines``, it repeats on the true residual until that is round-off.
    """

    def __init__(
        self,
        form: ufl.Form,
        parameters: Parameters,
        bcs: Sequence[fd.DirichletBC] = (),
        preconditioner_form: ufl.Form | None = None,
        compiler_parameters: Parameters | None = None,
        keywords: Mapping[str, object] | None = None,
    ) -> None:
        self.refines = False
        self._forms = (form, preconditioner_form)
        self._bcs = bcs
        self._compiler_parameters = compiler_parameters
        self._keywords = dict(keywords or {}, solver_parameters=dict(parameters))
        space = form.arguments()[0].function_space()
        self._layout = Layout([space])
        self._solution, self._rhs = fd.Function(space), fd.Cofunction(space.dual())
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def _build(self, transpose: bool) -> fd.LinearVariationalSolver:
        form, preconditioner = self._forms
        keywords = dict(self._keywords)
        keywords["appctx"] = dict(keywords.get("appctx") or {})  # type: ignore[call-overload]
        if transpose:
            form, preconditioner = adjoint(form), preconditioner and adjoint(preconditioner)
            nullspace = keywords.get("nullspace")
            keywords["nullspace"] = keywords.get("transpose_nullspace") or nullspace
            keywords["transpose_nullspace"] = nullspace
        problem = fd.LinearVariationalProblem(
            form,
            self._rhs,
            self._solution,
            bcs=self._bcs,
            aP=preconditioner,
            form_compiler_parameters=self._compiler_parameters,
            constant_jacobian=True,
        )
        return fd.LinearVariationalSolver(problem, **keywords)

    def refresh(self) -> None:
        for solver in self._solvers.values():
            solver.invalidate_jacobian()

    @no_annotations
    def solve_once(self, rhs: Array, transpose: bool = False) -> Array:
        """Just as the parameters say, absolute tolerances included."""
        if transpose not in self._solvers:
            self._solvers[transpose] = self._build(transpose)
        fill(self._rhs, rhs)
        self._solution.dat.zero()
        self._solvers[transpose].solve()
        checked_norm(solution := to_array(self._solution), self._layout.comm)
        return solution

    def _product(self, transpose: bool) -> Array:
        """The matrix times the latest solution."""
        with self._solution.dat.vec_ro as solution, self._rhs.dat.vec_wo as product:
            self._solvers[transpose].snes.ksp.getOperators()[0].mult(solution, product)
        return to_array(self._rhs)

    def residual_share(self, rhs: Array) -> float:
        """What one solve leaves of a load."""
        self.solve_once(rhs)
        comm = self._layout.comm
        return checked_norm(rhs - self._product(False), comm) / (checked_norm(rhs, comm) or 1.0)

    def has_transpose(self, left: Array, right: Array) -> bool:
        """Whether it is a linear map, transposed by the same solver on the transposed matrix."""
        direct, transposed = self.solve_once(right), self.solve_once(left, transpose=True)
        comm = self._layout.comm
        gap = global_sum(comm, left @ direct - transposed @ right)
        return abs(gap) <= TRANSPOSED * checked_norm(left, comm) * checked_norm(direct, comm)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        comm, solution = self._layout.comm, np.zeros_like(rhs)
        size = first = checked_norm(rhs, comm)
        for _ in range(MOST_REFINEMENTS if first else 0):
            # At size 1 an absolute tolerance acts as a relative one.
            solution += size * self.solve_once(rhs / size, transpose)
            if not self.refines:
                break
            rhs = rhs - size * self._product(transpose)
            before, size = size, checked_norm(rhs, comm)
            if not REFINED * first < size < before / 2:
                break
        return solution


LinearSolver = Factorisation | GeneralSolver


def positive_definite_solver(form: ufl.Form, parameters: Parameters | None = None) -> LinearSolver:
    space = form.arguments()[0].function_space()
    if parameters is None:
        parameters = fast_direct_parameters(space, symmetric=True)
    full = with_defaults(parameters, space, linear=True)
    if is_factorisation(full, space):
        return Factorisation(form, factor_parameters(full))
    return GeneralSolver(form, iterative_parameters(full))


class Mass:
    """The L² inner product of one space that is not mixed."""

    # Above this size a factorisation can take more memory and time than the solves that it saves.
    LARGEST_FACTORISED = 100_000
    ITERATIVE = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14}

    def __init__(self, space: Space) -> None:
        self.space = space
        self.dx = fd.dx
        if is_curved(space.mesh()):
            self.dx = fd.dx(degree=max(CURVED_QUADRATURE, 2 * degree_of(space)))
        self.form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * self.dx

    @cached_property
    def _volume(self) -> float:
        with stop_annotating():
            return fd.assemble(1 * fd.dx(self.space.mesh()))

    @cached_property
    def matrix(self) -> Matrix:
        return Matrix(self.form)

    @cached_property
    def _solver(self) -> LinearSolver:
        large = self.space.dim() > self.LARGEST_FACTORISED
        return positive_definite_solver(self.form, self.ITERATIVE if large else None)

    def apply(self, values: Array) -> Array:
        return values * self._volume if is_real(self.space) else self.matrix.apply(values)

    def solve(self, values: Array) -> Array:
        return values / self._volume if is_real(self.space) else self._solver.solve(values)


def l2_riesz_map(layout: Layout) -> Callable[[Array], Array]:
    """From derivatives to L² gradients, which keeps iteration counts independent of the mesh."""
    masses = [Mass(part) for part in layout.parts]
    return lambda x: np.concatenate([m.solve(v) for m, v in zip(masses, layout.split_parts(x))])
