"""Solves with an equation's Jacobian, with whatever factors can be reused."""

from collections.abc import Hashable
from functools import cached_property

from firedrake.petsc import PETSc

from ..fields.arrays import Array
from . import settings
from .boundary import Boundary
from .equation import Equation, Problem
from .matrices import MatrixSeries, block_size
from .null_spaces import Projection
from .operator_cache import OperatorCache
from .sites import Fingerprints, Site
from .solvers import SOUND, Factorisation, GeneralSolver, has_full_diagonal, is_symmetric

# The error up to which a solver that we chose, or one that need not be exact, is taken as exact.
EXACT = 1e-10


class Linearisation:
    """∂F/∂u at any site, with homogeneous Dirichlet conditions.

    Attributes
    ----------
    is_doubtful
        Whether a matrix was singular, or nearly, with no null space given.
    keeps_guess
        Whether there is a null space, in which a solve leaves its first guess as it is.
    slots
        Those that the matrix and its preconditioner hold.
    """

    def __init__(
        self,
        problem: Problem,
        equation: Equation,
        boundary: Boundary,
        fingerprints: Fingerprints,
        cache: OperatorCache,
    ) -> None:
        self._equation, self._boundary, self._cache = equation, boundary, cache
        self._fingerprints, self._refines = fingerprints, problem.refines
        self._parameters, space = problem.parameters, equation.space
        self.keywords = {**problem.keywords, "appctx": equation.appctx}
        self._right, self._left = (
            Projection(problem.keywords.get(name), space)
            for name in ("nullspace", "transpose_nullspace")
        )
        self.is_singular = bool(self._right or self._left)
        self.keeps_guess = bool(self._right)
        self.is_factorised = settings.is_factorisation(self._parameters, space)
        self._on_trial = settings.may_be_exact(self._parameters, space)
        self._asked = settings.factor_parameters(self._parameters)
        # Newton's method converges with the factors of a nearby symmetric matrix. We need A's.
        is_newton = self._parameters.get("snes_type") != "ksponly"
        self._unsymmetric = settings.with_lu(self._asked) if is_newton else None
        self._quicker = None if self.is_singular else settings.quicker_factors(self._asked, space)
        # Cholesky's factors are half as large, but PETSc has no quick ones in blocks.
        self._symmetric = None
        if self._quicker and block_size(equation.jacobian) == 1:
            self._symmetric = settings.fast_direct_parameters(space, symmetric=True)
        self._iterative = settings.iterative_parameters(self._parameters, problem.refines)
        self._steering = equation.preconditioner_form
        is_picard = not (problem.is_linear or equation.has_exact_matrix)
        if is_picard and settings.needs_symmetry(self._parameters):
            # The solver was chosen for J, which is left to precondition the true Jacobian.
            self._iterative = settings.with_any_krylov_method(self._iterative)
            self._steering = self._steering or equation.newton_matrix
        self.slots = equation.slots.used_in(equation.jacobian, self._steering)
        self._factor_slots = equation.slots.used_in(equation.jacobian)
        self._keys: dict[GeneralSolver, Hashable] = {}
        self.is_doubtful = False

    @cached_property
    def _series(self) -> MatrixSeries:
        equation = self._equation
        bcs = self._boundary.homogeneous
        return MatrixSeries(equation.jacobian, equation.compiler_parameters, bcs)

    def _solver_with(self, parameters: settings.Parameters) -> GeneralSolver:
        return GeneralSolver(
            self._equation.jacobian,
            parameters,
            self._boundary.homogeneous,
            self._steering,
            self._equation.compiler_parameters,
            self.keywords,
        )

    @cached_property
    def _general(self) -> GeneralSolver:
        return self._solver_with(self._iterative)

    @cached_property
    def _as_asked(self) -> GeneralSolver:
        asked = settings.linear_parameters(self._parameters)
        return self._general if asked == self._iterative else self._solver_with(asked)

    def in_range(self, load: Array) -> Array:
        """Without the part for which there is no solution."""
        return (self._left or self._right)(load)

    def in_null_space(self, values: Array) -> Array:
        """The orthogonal projection of the unknowns that are free."""
        values = self._boundary.cleared(values)
        return self._boundary.cleared(values - self._right(values))

    def factorise(self, spare: Factorisation | None) -> Factorisation:
        """At the loaded values, and in the memory of ``spare`` if that fits."""
        matrix = self._series.assemble()
        if self._quicker and has_full_diagonal(matrix):
            cholesky = self._symmetric if self._symmetric and is_symmetric(matrix) else None
            if cholesky and (factors := self._if_exact(cholesky, matrix, spare)):
                return factors
            self._symmetric = None
            if factors := self._if_exact(self._quicker, matrix, spare):
                return factors
        self._quicker = None
        if self._unsymmetric and not is_symmetric(matrix):
            self._asked, self._unsymmetric = self._unsymmetric, None
        factors = self._factors_with(self._asked, matrix, spare)
        self.is_doubtful |= self.is_factorised and not self.is_singular and factors.error > SOUND
        return factors

    def _if_exact(
        self, parameters: settings.Parameters, matrix: PETSc.Mat, spare: Factorisation | None
    ) -> Factorisation | None:
        factors = self._factors_with(parameters, matrix, spare)
        if factors.error <= EXACT:
            return factors
        if factors is not spare:
            factors.destroy()
        return None

    def _factors_with(
        self, parameters: settings.Parameters, matrix: PETSc.Mat, spare: Factorisation | None
    ) -> Factorisation:
        if spare and spare.parameters is parameters and spare.can_refill and spare.error < 1:
            spare.refill(matrix)
            return spare
        return Factorisation(self._equation.jacobian, parameters, assembled=matrix.copy())

    def kept_factors(self, site: Site | None) -> Factorisation | None:
        """Those of a site, if they were made and are still there."""
        key = site and site.fingerprints.get(self._factor_slots)
        return self._cache.peek(self, key) if key else None

    def factors(self, site: Site) -> Factorisation | None:
        """None if the parameters ask for an iteration."""
        if not (self.is_factorised or self._on_trial):
            return None

        def build(spare: Factorisation | None) -> Factorisation:
            self._equation.slots.load(site.values)
            return self.factorise(spare)

        key = self._fingerprints.of(site, self._factor_slots)
        factors = self._cache.find(self, key) or self._cache.add(self, key, build)
        self._on_trial = self._on_trial and factors.error <= EXACT
        return factors if self.is_factorised or self._on_trial else None

    def _refreshed(self, solver: GeneralSolver, site: Site) -> GeneralSolver:
        self._equation.slots.load(site.values)
        key = self._fingerprints.of(site, self.slots)
        if key != self._keys.get(solver):
            self._keys[solver] = key
            solver.refresh()
        return solver

    def as_asked(self, site: Site) -> GeneralSolver:
        """The user's own linear solver, however rough."""
        return self._refreshed(self._as_asked, site)

    def general(self, site: Site) -> GeneralSolver:
        """One that converges."""
        self._refreshed(self._general, site)
        self._general.refines = self._refines or self._cache.is_precise
        return self._general

    def solve_with(
        self, solver: Factorisation | GeneralSolver, rhs: Array, transpose: bool = False
    ) -> Array:
        before, after = (self._right, self._left) if transpose else (self._left, self._right)
        return after(solver.solve(before(self._boundary.cleared(rhs)), transpose))

    def solve(self, site: Site, rhs: Array, transpose: bool = False) -> Array:
        """The solution, in an array of its own."""
        return self.solve_with(self.factors(site) or self.general(site), rhs, transpose)
