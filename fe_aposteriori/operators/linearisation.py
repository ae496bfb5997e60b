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

    ``is_doubtful`` says that a matrix was singular, or nearly, with no null space given.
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
        self.is_factorised = settings.is_factorisation(self._parameters, space)
        self._on_trial = settings.may_be_exact(self._parameters, space)
        self._asked = settings.factor_parameters(self._parameters)
        self._quicker = None if self.is_singular else settings.quicker_factors(self._asked, space)
        # Cholesky's factors are half as large, but PETSc has no quick ones in blocks.
        self._symmetric = None
        if self._quicker and block_size(equation.jacobian) == 1:
            self._symmetric = settings.fast_direct_parameters(space, symmetric=True)
        steering = None if self.is_factorised else equation.preconditioner_form
        self._slots = equation.slots.used_in(equation.jacobian, steering)
        self._general_key: Hashable = None
        self.is_doubtful = False

    @cached_property
    def _series(self) -> MatrixSeries:
        equation = self._equation
        bcs = self._boundary.homogeneous
        return MatrixSeries(equation.jacobian, equation.compiler_parameters, bcs)

    @cached_property
    def _general(self) -> GeneralSolver:
        return GeneralSolver(
            self._equation.jacobian,
            settings.iterative_parameters(self._parameters),
            self._boundary.homogeneous,
            self._equation.preconditioner_form,
            self._equation.compiler_parameters,
            self.keywords,
        )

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
        key = site and site.fingerprints.get(self._slots)
        return self._cache.peek(self, key) if key else None

    def factors(self, site: Site) -> Factorisation | None:
        """None if the parameters ask for an iteration."""
        if not (self.is_factorised or self._on_trial):
            return None

        def build(spare: Factorisation | None) -> Factorisation:
            self._equation.slots.load(site.values)
            return self.factorise(spare)

        key = self._fingerprints.of(site, self._slots)
        factors = self._cache.find(self, key) or self._cache.add(self, key, build)
        self._on_trial = self._on_trial and factors.error <= EXACT
        return factors if self.is_factorised or self._on_trial else None

    def general(self, site: Site) -> GeneralSolver:
        self._equation.slots.load(site.values)
        if (key := self._fingerprints.of(site, self._slots)) != self._general_key:
            self._general_key = key
            self._general.refresh()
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
