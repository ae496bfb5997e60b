"""Turns a solve into steps: one if it finds a root, and its iterations if they stop by count.

The derivative of F(u) = 0 is not that of two Newton steps, or of three Jacobi sweeps. Those are
smooth maps in their own right, and are written out. Any other solve that may stop short measures
its residual, in `SolveStep`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ...fields.arrays import Array, Space, is_real, local_size
from ...operators import settings, stopping
from ...operators.boundary import Boundary
from ...operators.equation import Problem
from ...operators.library import Library
from ...operators.slots import Terminal, terminals_of
from ...operators.solve_engine import SolveEngine
from ...operators.stopping import Relaxation, Steps
from .array_steps import Combination, Linear, Map
from .form_steps import FieldStep
from .relaxation_steps import ApproximateInverse, Jacobi
from .solve_step import SolveStep
from .step import Step, Variable

Loads: TypeAlias = Sequence[tuple[ufl.classes.Expr | float, ufl.BaseForm]]
# Each Dirichlet condition's data, and whether it is one number for the whole boundary.
Conditions: TypeAlias = Sequence[tuple[Variable, bool]]
# A linear solver that leaves at most this share of a random residual is taken to be exact.
EXACT = 1e-7


@dataclass(frozen=True, eq=False)
class Solve:
    """A problem with its engine.

    Attributes
    ----------
    old
        If the iterations are written out, the problem is one step of them, from this field.
    steps
        How often that step is taken.
    inner
        What stands for the solve of that step, if it is not exact.
    """

    problem: Problem
    engine: SolveEngine
    loads: Loads
    old: fd.Function | None = None
    steps: Steps = Steps()
    inner: Relaxation | type[ApproximateInverse] | None = None


def _stops_by_count(problem: Problem) -> bool:
    has_real = any(map(is_real, problem.solution.function_space()))
    return settings.is_one_application(problem.parameters) and not has_real


def _is_exact(problem: Problem, engine: SolveEngine) -> bool:
    """Whether one step solves a linear problem. Jacobi's method does, for a lumped mass."""
    if engine.step_converges:
        return True
    return _stops_by_count(problem) and engine.trial.residual <= EXACT


def _inner(problem: Problem, engine: SolveEngine) -> Relaxation | type[ApproximateInverse] | None:
    """The linear solver of a step that is not exact, if its derivative is known."""
    if not _stops_by_count(problem) or (problem.bcs and not problem.pre_apply_bcs):
        return None
    relaxation = stopping.fixed_relaxation(problem.parameters)
    if relaxation and not engine.linear.is_singular:
        return relaxation
    return ApproximateInverse if engine.trial.is_linear and not problem.context else None


def planned(library: Library, problem: Problem, loads: Loads, reads_old: bool) -> Solve:
    """``reads_old`` says that a linear problem's forms hold its own solution."""
    problem = replace(problem, is_linear=False) if reads_old else problem
    whole = lambda: Solve(problem, library.solver(problem), loads)
    steps = stopping.fixed_steps(problem.parameters)
    if steps is None:
        return whole()
    is_single = steps == Steps()
    single = replace(problem, parameters=stopping.of_one_step(problem.parameters))
    if is_single and not reads_old:
        engine = library.solver(single)
        if engine.is_linear and (_is_exact(single, engine) or not _inner(single, engine)):
            return Solve(single, engine, loads)
    old = fd.Function(problem.solution.function_space())
    linear = single.one_newton_step(old)
    solve = Solve(linear, library.solver(linear), loads, old, steps)
    if steps.is_richardson:
        return solve if problem.pre_apply_bcs else whole()
    if _is_exact(linear, solve.engine):
        return solve
    inner = _inner(linear, solve.engine)
    # Many rough steps may yet reach the root, so that only their result is to be judged.
    has_fixed_matrix = not any(old in each.coefficients() for each in linear.forms[1:] if each)
    if steps.count == 1 or isinstance(inner, Relaxation) or (inner and has_fixed_matrix):
        return replace(solve, inner=inner)
    return whole()


def with_boundary_values(boundary: Boundary, state: Variable, conditions: Conditions) -> Step:
    def term(index: int, data: Variable, uniform: bool) -> tuple[Variable, Map, Map]:
        def extend(values: Array) -> Array:
            whole = np.zeros(local_size(state.space))
            boundary.extend(index, values, uniform, into=whole)
            return whole

        return data, extend, lambda dual: boundary.restrict(index, dual, uniform)

    terms = [term(index, *each) for index, each in enumerate(conditions)]
    return Linear("assign", state.space, (state, boundary.cleared, boundary.cleared), *terms)


class Host(Protocol):
    """What a solve needs of a `Builder`."""

    library: Library

    def add(self, step: Step) -> Variable: ...

    def lookup(self, terminal: Terminal) -> Variable: ...

    def guess(self, terminal: Terminal) -> Variable: ...

    def may_vary(self, variable: Variable) -> bool: ...

    def fixed(self, values: Array | float, space: Space | None = None) -> Variable: ...


@dataclass(eq=False)
class SolveWriter:
    """Adds the steps of one solve. ``replacements`` are fields to read in place of others."""

    host: Host
    solve: Solve
    conditions: Conditions
    load: Variable | None
    replacements: Mapping[int, Terminal]

    def __post_init__(self) -> None:
        problem, host = self.solve.problem, self.host
        self._engine, self._space = self.solve.engine, problem.solution.function_space()
        vital = set(
            map(id, problem.terminals if self.solve.inner else problem.terminals_by_form[0])
        )
        self._held: dict[int, Variable] = {}
        for terminal in problem.terminals[1:]:
            if terminal is not self.solve.old:
                read = host.lookup if id(terminal) in vital else host.guess
                self._held[id(terminal)] = read(self.replacements.get(id(terminal), terminal))

    def result(self) -> Variable:
        solve, host = self.solve, self.host
        if solve.old is None:
            guess = host.guess(solve.problem.solution) if self._engine.needs_guess else None
            return self._solved(guess)
        state = host.guess(solve.problem.solution)
        if host.may_vary(state):
            state = host.lookup(solve.problem.solution)
        if solve.problem.pre_apply_bcs:
            state = host.add(with_boundary_values(self._engine.boundary, state, self.conditions))
        for _ in range(solve.steps.count):
            self._held[id(solve.old)] = state
            state = self._between(state, self._stepped(state), solve.steps.damping)
        return state

    def _inputs(self, terminals: Sequence[Terminal]) -> list[Variable]:
        return [self._held[id(each)] for each in terminals]

    def _solved(self, guess: Variable | None) -> Variable:
        problem, engine = self.solve.problem, self._engine
        slots = self._inputs(problem.terminals[1:])
        keeps = guess is not None and engine.linear.keeps_guess and self.host.may_vary(guess)
        field = id(problem.solution)
        return self.host.add(
            SolveStep(engine, slots, self.conditions, self.load, guess, field, keeps)
        )

    def _between(self, start: Variable, end: Variable, share: float) -> Variable:
        if share == 1:
            return end
        return self.host.add(Combination([(1 - share, start), (share, end)], self._space))

    def _corrected(self, state: Variable, correction: Variable, scale: float = 1.0) -> Variable:
        return self.host.add(Combination([(1.0, state), (-scale, correction)], self._space))

    def _stepped(self, state: Variable) -> Variable:
        """One undamped step of the nonlinear iteration."""
        problem, inner = self.solve.problem, self.solve.inner
        if self.solve.steps.is_richardson:
            inner = Relaxation("none")
        if isinstance(inner, Relaxation):
            precondition = self._preconditioner(inner.preconditioner)
            for _ in range(inner.count):
                state = self._corrected(state, precondition(self._residual(state)), inner.scale)
            return state
        slots = self._inputs(problem.terminals[1:])
        if inner and not any(slots[k - 1].varies for k in self._engine.linear.slots if k):
            step = ApproximateInverse(self._engine, self._residual(state), slots)
            return self._corrected(state, self.host.add(step))
        return self._solved(state if self._engine.needs_guess else None)

    def _applied(self, form: ufl.Form, field: Variable) -> Variable:
        """A linear form of the problem, with a field in the place of its solution."""
        problem, terminals = self.solve.problem, terminals_of(form)
        self._held[id(problem.solution)] = field
        engine = self.host.library.form(form, terminals, problem.compiler_parameters)
        return self.host.add(FieldStep(engine, self._inputs(terminals), self._space.dual()))

    def _residual(self, state: Variable) -> Variable:
        """Of the linearised equation, without the rows that Dirichlet conditions fix."""
        cleared = self._engine.boundary.cleared
        parts = [self._applied(self.solve.problem.residual, state), self.load]
        terms = [(each, cleared, cleared) for each in parts if each is not None]
        return self.host.add(Linear("assign", self._space.dual(), *terms))

    @cached_property
    def _preconditioner_action(self) -> ufl.Form:
        problem = self.solve.problem
        return fd.action(problem.preconditioner_form or problem.newton_matrix, problem.solution)

    def _preconditioner(self, kind: str) -> Callable[[Variable], Variable]:
        if kind == "none":
            return lambda residual: residual
        if kind == "factors":
            return self._by_factors
        terms = []
        for colour in self._engine.colours:
            product = self._applied(
                self._preconditioner_action, self.host.fixed(colour, self._space)
            )
            terms.append((product, partial(np.multiply, colour), partial(np.multiply, colour)))
        diagonal = self.host.add(Linear("assign", self._space, *terms))
        return lambda residual: self.host.add(Jacobi([residual, diagonal], self._space))

    def _by_factors(self, residual: Variable) -> Variable:
        whole = self.solve.problem
        problem = replace(
            whole,
            residual=self._preconditioner_action,
            newton_matrix=whole.preconditioner_form or whole.newton_matrix,
            preconditioner_form=None,
            parameters=stopping.of_factors(whole.parameters),
        )
        host, slots = self.host, self._inputs(problem.terminals[1:])
        zeros = [(host.fixed(0.0), True)] * len(problem.bcs)
        load = host.add(Combination([(-1.0, residual)], residual.space))
        return host.add(SolveStep(host.library.solver(problem), slots, zeros, load, None, 0))
