"""Linear solvers that act on flat arrays."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import petsctools
import ufl
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, PETSc
from firedrake.solving_utils import set_defaults
from firedrake.ufl_expr import adjoint
from pyadjoint import stop_annotating

from ..fields.arrays import Array, Space, degree_of, fill, global_sum, is_curved, is_real, to_array
from ..fields.cells import mesh_of
from .matrices import (
    BYTES_PER_NONZERO,
    Matrix,
    Parameters,
    assemble_matrix,
    block_size,
    in_blocks,
    on_arrays,
)

# MUMPS back-substitutes several times slower than PETSc. So unless many ranks would share a large
# system, or its factors would fill the memory, every rank solves all of it.
LARGEST_REPEATED, LARGEST_REPEATED_BY_FEW, FEW_RANKS = 30_000, 1_000_000, 8
TYPICAL_FILL = 8
ORDERING = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
# No rule is exact on curved cells. Mass is conserved to round-off if all use the same one.
CURVED_QUADRATURE = 5


def fast_direct_parameters(space: Space, *, symmetric: bool) -> dict[str, Any]:
    """The quickest back-substitutions for a matrix that needs no pivoting."""
    kind = "cholesky" if symmetric else "lu"
    native = {
        "pc_type": kind,
        "pc_factor_mat_solver_type": "petsc",
        "pc_factor_mat_ordering_type": ORDERING,
    }
    if space.comm.size == 1:
        return {"ksp_type": "preonly", **native}
    few = space.comm.size <= FEW_RANKS and mesh_of(space).topological_dimension < 3
    if space.dim() <= (LARGEST_REPEATED_BY_FEW if few else LARGEST_REPEATED):
        repeated = {f"redundant_{key}": value for key, value in native.items()}
        return {"ksp_type": "preonly", "pc_type": "redundant", **repeated}
    return {"ksp_type": "preonly", "pc_type": kind, "pc_factor_mat_solver_type": "mumps"}


def linear_parameters(parameters: Parameters | None) -> dict[str, Any]:
    """What concerns linear solves among a solver's parameters."""
    flat = petsctools.flatten_parameters(dict(parameters or {}))
    return {key: value for key, value in flat.items() if not key.startswith(("snes", "npc"))}


def direct_parameters(parameters: Parameters | None, form: ufl.Form) -> dict[str, Any] | None:
    """The parameters with Firedrake's defaults, if they ask for a plain factorisation."""
    arguments = form.arguments()
    if any(is_real(part) for part in arguments[0].function_space()):
        return None
    full = set_defaults(
        linear_parameters(parameters), arguments, ksp_defaults=dict(DEFAULT_KSP_PARAMETERS)
    )
    direct = (
        full.get("ksp_type") in ("preonly", "none")
        and full.get("redundant_pc_type", full.get("pc_type")) in ("lu", "cholesky")
        and full.get("mat_type", "aij") == "aij"
        and "pmat_type" not in full
    )
    return {key: value for key, value in full.items() if key != "mat_type"} if direct else None


def _is_petscs_own_lu(parameters: Parameters) -> bool:
    inner = "redundant_" if parameters.get("pc_type") == "redundant" else ""
    chosen = [parameters.get(inner + key) for key in ("pc_type", "pc_factor_mat_solver_type")]
    return chosen == ["lu", "petsc"]


def _has_full_diagonal(matrix: PETSc.Mat) -> bool:
    """Without one, whether LU meets a zero pivot depends on the order, which blocks change."""
    return not global_sum(matrix.comm.tompi4py(), float(not matrix.getDiagonal().array_r.all()))


class Factorisation:
    """The factors of a bilinear form, at the values that its coefficients have now."""

    def __init__(
        self,
        form: ufl.Form,
        parameters: Parameters,
        bcs: Sequence[Any] = (),
        options_prefix: str | None = None,
        compiler_parameters: Parameters | None = None,
    ) -> None:
        matrix = assemble_matrix(form, bcs, compiler_parameters)
        if _is_petscs_own_lu(parameters) and _has_full_diagonal(matrix):
            matrix = in_blocks(matrix, block_size(form))
        self._solution, self._rhs = matrix.createVecs()
        self._ksp = PETSc.KSP().create(comm=matrix.comm)
        self._ksp.setOperators(matrix)
        options = petsctools.OptionsManager(dict(parameters), options_prefix)
        options.set_from_options(self._ksp)
        with options.inserted_options():
            self._ksp.setUp()
        local, comm = PETSc.Mat.InfoType.LOCAL, form.arguments()[0].function_space().comm
        entries = matrix.getInfo(local)["nz_used"]
        if self._ksp.pc.getType() == "redundant":  # It does not show its factors.
            entries *= 1 + TYPICAL_FILL * comm.size
        else:
            entries += self._ksp.pc.getFactorMatrix().getInfo(local)["nz_used"]
        self.nbytes = BYTES_PER_NONZERO * global_sum(comm, entries)

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        solve = self._ksp.solveTranspose if transpose else self._ksp.solve
        solution = on_arrays(solve, self._rhs, self._solution, rhs)
        if self._ksp.getConvergedReason() < 0:
            raise fd.ConvergenceError("The factorisation failed: the matrix is singular or NaN.")
        return solution


class GeneralSolver:
    """Any solver that Firedrake can configure, set up again only after ``refresh``."""

    def __init__(
        self,
        form: ufl.Form,
        parameters: Parameters | None,
        bcs: Sequence[Any] = (),
        preconditioner_form: ufl.Form | None = None,
        compiler_parameters: Parameters | None = None,
        keywords: Mapping[str, Any] | None = None,
    ) -> None:
        self._forms = (form, preconditioner_form)
        self._bcs = bcs
        self._compiler_parameters = compiler_parameters
        self._keywords = dict(keywords or {}, solver_parameters=linear_parameters(parameters))
        space = form.arguments()[0].function_space()
        self._solution, self._rhs = fd.Function(space), fd.Cofunction(space.dual())
        self._solvers: dict[bool, fd.LinearVariationalSolver] = {}

    def _build(self, transpose: bool) -> fd.LinearVariationalSolver:
        form, preconditioner = self._forms
        keywords = dict(self._keywords)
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

    def solve(self, rhs: Array, transpose: bool = False) -> Array:
        with stop_annotating():
            if transpose not in self._solvers:
                self._solvers[transpose] = self._build(transpose)
            fill(self._rhs, rhs)
            self._solution.dat.zero()
            self._solvers[transpose].solve()
        return to_array(self._solution)


LinearSolver = Factorisation | GeneralSolver


def positive_definite_solver(form: ufl.Form, parameters: Parameters | None = None) -> LinearSolver:
    if parameters is None:
        parameters = fast_direct_parameters(form.arguments()[0].function_space(), symmetric=True)
    direct = direct_parameters(parameters, form)
    return Factorisation(form, direct) if direct else GeneralSolver(form, parameters)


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
