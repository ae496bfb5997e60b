"""The numerical work behind a solve, shared by all the steps with the same equation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations, stop_annotating

from ..fields.arrays import Array, Layout, fill, is_real, to_array
from . import settings
from .boundary import Boundary
from .chord import Chord
from .equation import SOLUTION, Equation, Problem
from .form_engine import FormEngine
from .linearisation import Linearisation
from .operator_cache import OperatorCache
from .sites import Geometry, Site
from .solvers import checked_norm

# A Newton's method with a tolerance up to this one is meant to find the root, by any path.
TIGHT, AMPLE_ITERATIONS = 1e-8, 20


class SolveEngine(FormEngine):
    """Solves an equation and its linearisations.

    Attributes
    ----------
    takes_one_step
        Whether the parameters ask for one step of Newton's method.
    needs_guess
        Whether the earlier value of the solution can change the result, if only by a tolerance.
    accuracy
        The relative tolerance to which it solves.
    """

    def __init__(
        self, problem: Problem, geometries: Sequence[Geometry], cache: OperatorCache
    ) -> None:
        self.equation = equation = Equation(problem)
        self._parameters = parameters = problem.parameters
        space = problem.solution.function_space()
        assembled = settings.is_factorisation(parameters, space) or settings.may_be_exact(
            parameters, space
        )
        matrix_free = any(is_real(part) for part in space) or (
            parameters.get("mat_type") == "matfree" and not assembled
        )
        super().__init__(equation, geometries, cache, changing=(SOLUTION,), matrix_free=matrix_free)
        self.boundary = Boundary(space, problem.bcs)
        self.linear = Linearisation(problem, equation, self.boundary, self.fingerprints, cache)
        self._chord = Chord(self.linear, Layout([space]))
        self._load = fd.Cofunction(space.dual())

        number = lambda key, default: settings.number(parameters, key, default)
        method = parameters.get("snes_type", "newtonls")
        self.takes_one_step = method == "ksponly"
        self.is_linear = equation.is_affine and (problem.is_linear or equation.has_exact_matrix)
        newton_rtol = max(number("snes_rtol", 1e-8), number("snes_stol", 1e-8))
        # Otherwise the user's own iteration decides where it ends, or is to be watched.
        self._may_replace_newton = (
            method in ("newtonls", "newtontr")
            and self.linear.is_factorised
            and newton_rtol <= TIGHT
            and number("snes_max_it", 50) >= AMPLE_ITERATIONS
            and "snes_convergence_test" not in parameters
        )
        self._is_watched = settings.speaks({k: v for k, v in parameters.items() if "snes" in k})
        self._steered = equation.preconditioner_form is not None
        self._absolute_tolerance = number("snes_atol", 0.0)
        exact = self.linear.is_factorised and not self._steered
        self.needs_guess = not (
            self.is_linear
            and exact
            and not self.linear.is_singular
            and (self.takes_one_step or self._may_replace_newton)
            and not self._is_watched
        )
        krylov_rtol = 0.0 if exact else number("ksp_rtol", 1e-5)
        self.accuracy = krylov_rtol if self.takes_one_step else newton_rtol

    @cached_property
    def newton(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's own solver, on the slots."""
        equation = self.equation
        with stop_annotating():
            problem = fd.NonlinearVariationalProblem(
                equation.form + self._load,
                equation.solution,
                bcs=self.boundary.private,
                J=equation.newton_matrix,
                Jp=equation.preconditioner_form,
                form_compiler_parameters=equation.compiler_parameters,
            )
            parameters, keywords = dict(self._parameters), dict(self.linear.keywords)
            keywords["appctx"] = dict(equation.appctx)
            return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **keywords)

    @no_annotations
    def solve(self, start: Site, load: Array | None, earlier: Site | None) -> Array:
        """The solution, from a first guess that holds the Dirichlet data.

        ``earlier`` is where this step was last solved, whose factors may still be of use.
        """
        guess, *others = start.values

        def residual_at(point: Array) -> Array:
            self.equation.slots.load([point, *others])
            is_zero = point is guess and not (self.needs_guess or self.boundary.spaces)
            residual = self.equation.at_zero() if is_zero else self.equation.evaluate()
            return residual if load is None else residual + load

        solution = None
        if not self.needs_guess:
            return guess - self.linear.solve(start, residual_at(guess))
        if self._is_watched:
            pass
        elif self.takes_one_step:
            solution = self._one_step(start, residual_at(guess))
        elif self._may_replace_newton and not self._stops_early(residual_at, guess):
            if self.is_linear:
                solution = guess - self.linear.solve(start, residual_at(guess))
            else:
                solution = self._chord.solve(residual_at, guess, self.linear.kept_factors(earlier))
        if solution is not None:
            return solution
        solution = self._by_firedrake(start, load)
        if self.cache.is_precise and not self.takes_one_step:
            for _ in range(2):
                site = Site([solution, *others])
                solution = solution - self.linear.solve(site, residual_at(solution))
        return solution

    def _stops_early(self, residual_at: Callable[[Array], Array], guess: Array) -> bool:
        """Whether the user's absolute tolerance ends Newton's method well short of the root."""
        if not self._absolute_tolerance:
            return False
        size = checked_norm(self.boundary.cleared(residual_at(guess)), self.equation.comm)
        return self._absolute_tolerance > TIGHT * size

    def _one_step(self, start: Site, residual: Array) -> Array | None:
        """None if the step is inexact by design, so that only Firedrake's solver repeats it."""
        guess, one_application = start.values[SOLUTION], settings.is_one_application
        if not self.is_linear or (self._steered and one_application(self._parameters)):
            return None
        if factors := self.linear.factors(start):
            return guess - self.linear.solve_with(factors, residual)
        if one_application(self._parameters):
            return None
        if self.cache.is_precise:
            return guess - self.linear.solve(start, residual)
        return guess - self.linear.general(start).solve_once(self.boundary.cleared(residual))

    def _by_firedrake(self, start: Site, load: Array | None) -> Array:
        equation = self.equation
        equation.slots.load(start.values)
        equation.slots.forget(SOLUTION)
        fill(self._load, np.zeros(equation.size) if load is None else load)
        self.boundary.load_private(start.values[SOLUTION])
        self.newton.solve()
        checked_norm(solution := to_array(equation.solution), equation.comm)
        return solution
