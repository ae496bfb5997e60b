"""The numerical work behind a solve, shared by all the steps with the same equation."""

from collections.abc import Callable, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations, stop_annotating

from ..fields.arrays import Array, Layout, fill, is_real, to_array
from . import settings, stopping
from .boundary import Boundary
from .chord import Chord
from .colouring import colours
from .equation import SOLUTION, Equation, Problem
from .form_engine import FormEngine
from .linearisation import Linearisation
from .operator_cache import OperatorCache
from .sites import Geometry, Site
from .solvers import checked_norm
from .trial import Trial

# A Newton's method with a tolerance up to this one is meant to find the root, by any path.
TIGHT, AMPLE_ITERATIONS = 1e-8, 20
# A solution that is further than this share of its size from the root has other derivatives.
SHORT = 1e-4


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
    step_converges
        Whether the parameters alone show that each linear solve converges.
    trial
        Measures that, where they do not.
    shortfall
        The relative error of the first solution that was found to be no root, or zero.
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
            stopping.newton_tolerance(parameters) is not None
            and self.linear.is_factorised
            and newton_rtol <= TIGHT
            and number("snes_max_it", 50) >= AMPLE_ITERATIONS
            and (problem.pre_apply_bcs or self.is_linear)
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
        self.step_converges = exact or stopping.krylov_converges(parameters)
        # Otherwise the first residual holds the conditions' gaps, which have units of their own.
        is_relative = problem.pre_apply_bcs or self.is_linear or not problem.bcs
        self._converges = (is_relative and stopping.newton_converges(parameters)) or (
            self.takes_one_step and self.is_linear and self.step_converges
        )
        self._pre_apply_bcs, self.shortfall = problem.pre_apply_bcs, 0.0
        self.trial = Trial(problem, self.linear, self.boundary)

    @cached_property
    def colours(self) -> list[Array]:
        """Of the matrix from which the preconditioner is made."""
        equation = self.equation
        form = equation.preconditioner_form or equation.newton_matrix
        return colours(form, equation.compiler_parameters)

    @cached_property
    def blank_values(self) -> list[Array]:
        """Zeros for each slot."""
        return [np.zeros_like(to_array(each)) for each in self.equation.slots.items]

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
            keywords["pre_apply_bcs"] = self._pre_apply_bcs
            return fd.NonlinearVariationalSolver(problem, solver_parameters=parameters, **keywords)

    @no_annotations
    def solve(
        self, start: Site, given: Array | None, load: Array | None, earlier: Site | None
    ) -> tuple[Array, bool]:
        """The solution, and whether it is known to be a root.

        ``start`` has the first guess with the Dirichlet data, and ``given`` is that without them.
        ``earlier`` is where this step was last solved, whose factors may still be of use.
        """
        guess, *others = start.values

        def residual_at(point: Array) -> Array:
            self.equation.slots.load([point, *others])
            is_zero = point is guess and not (self.needs_guess or self.boundary.spaces)
            residual = self.equation.at_zero() if is_zero else self.equation.evaluate()
            return residual if load is None else residual + load

        solution, is_root = None, True
        if not self.needs_guess:
            return guess - self.linear.solve(start, residual_at(guess)), True
        if self._is_watched:
            pass
        elif self.takes_one_step:
            solution, is_root = self._one_step(start, residual_at(guess))
        elif self._may_replace_newton and not self._stops_early(residual_at, guess):
            if self.is_linear:
                solution = guess - self.linear.solve(start, residual_at(guess))
            else:
                solution = self._chord.solve(residual_at, guess, self.linear.kept_factors(earlier))
        if solution is not None:
            return solution, is_root
        solution = self._by_firedrake(start, None if self._pre_apply_bcs else given, load)
        if self.cache.is_precise and not self.takes_one_step:
            for _ in range(2):
                site = Site([solution, *others])
                solution = solution - self.linear.solve(site, residual_at(solution))
        return solution, self._converges

    def measure(self, site: Site, guess: Array, load: Array | None) -> None:
        """Set ``shortfall`` if the solution at a site is no root."""

        def residual_at(point: Array) -> Array:
            residual = self.evaluate(Site([point, *site.values[1:]]))
            return self.boundary.cleared(residual if load is None else residual + load)

        solution, comm = site.values[SOLUTION], self.equation.comm
        first = checked_norm(residual_at(guess), comm)
        residual = residual_at(solution)
        if checked_norm(residual, comm) <= settings.ORDINARY * first:
            return
        # A good guess leaves little to reduce, so judge by Newton's step, which is the error.
        correction = self.linear.solve(site, residual)
        error = checked_norm(correction, comm)
        size = max(checked_norm(solution, comm), checked_norm(solution - correction, comm))
        if error > SHORT * size:
            self.shortfall = error / size

    def _stops_early(self, residual_at: Callable[[Array], Array], guess: Array) -> bool:
        """Whether the user's absolute tolerance ends Newton's method well short of the root."""
        if not self._absolute_tolerance:
            return False
        size = checked_norm(self.boundary.cleared(residual_at(guess)), self.equation.comm)
        return self._absolute_tolerance > TIGHT * size

    def _one_step(self, start: Site, residual: Array) -> tuple[Array | None, bool]:
        """As `solve`, but None if only Firedrake's solver repeats the step."""
        guess, one_application = start.values[SOLUTION], settings.is_one_application
        if not self.is_linear or (self._steered and one_application(self._parameters)):
            return None, False
        if factors := self.linear.factors(start):
            return guess - self.linear.solve_with(factors, residual), True
        if one_application(self._parameters) or not (self._pre_apply_bcs or self._converges):
            return None, False
        if self.cache.is_precise:
            return guess - self.linear.solve(start, residual), True
        change = self.linear.as_asked(start).solve_once(self.boundary.cleared(residual))
        return guess - change, self._converges

    def _by_firedrake(self, start: Site, given: Array | None, load: Array | None) -> Array:
        equation = self.equation
        equation.slots.load(start.values if given is None else [given, *start.values[1:]])
        equation.slots.forget(SOLUTION)
        fill(self._load, np.zeros(equation.size) if load is None else load)
        self.boundary.load_private(start.values[SOLUTION])
        self.newton.solve()
        checked_norm(solution := to_array(equation.solution), equation.comm)
        return solution
