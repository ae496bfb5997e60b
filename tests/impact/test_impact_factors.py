"""The estimator on users' own tapes, against closed forms and problems that are solved again."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    PeriodicIntervalMesh,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    assemble,
    dx,
    grad,
    inner,
    pi,
    sin,
    solve,
    split,
)
from firedrake.adjoint import Control, ReducedFunctional, get_working_tape, minimize
from hypothesis import given
from hypothesis import strategies as st
from pyadjoint import annotate_tape
from support import annotating, dense_hessian, flat, newton, orders, random_like

import fe_aposteriori as fa
from fe_aposteriori import CachedSolver, Trajectory, impact_factors

TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-14}
SOLVERS = pytest.mark.parametrize("solver_type", [CachedSolver, NonlinearVariationalSolver])
BETA, T = 0.3, 0.5


def periodic_heat(solver_type=CachedSolver, c=0.0, cells=6, beta=BETA, steps=3, **keywords):
    """J = β/2 ‖u₀ − 1‖² + ½ ∫ ‖u − y‖² dt, under u' = u''/100 + c."""
    mesh = PeriodicIntervalMesh(cells, 1.0)
    V = FunctionSpace(mesh, "CG", 1)
    y = Function(V).interpolate(sin(2 * pi * SpatialCoordinate(mesh)[0]))
    m, u, old, v = Function(V), Function(V), Function(V), TestFunction(V)
    F = ((u - old) / Constant(T / steps) * v + inner(grad(u + old), grad(v)) / 200) * dx
    problem = NonlinearVariationalProblem(F - Constant(c) * v * dx, u)
    solver = solver_type(problem, solver_parameters=TIGHT)
    times = np.linspace(0, T, steps + 1)
    term = fa.time_integral(times, lambda t, x, m: assemble((x - y) ** 2 / 2 * dx))
    with annotating():
        trajectory = Trajectory()
        u.assign(m)
        trajectory.mark(u)
        J = assemble(Constant(beta / 2) * (m - 1) ** 2 * dx) + term(0, u, m)
        for k in range(steps):
            old.assign(u)
            solver.solve()
            trajectory.mark(u)
            J += term(k + 1, u, m)
        return ReducedFunctional(J, Control(m), **keywords), trajectory, m


def mean(m):
    return assemble(m * dx)


@cache
def solved_heat():
    rf, trajectory, m = periodic_heat()
    optimum = newton(rf, m)
    return rf, trajectory, optimum, impact_factors(rf, trajectory, mean, optimum)


@SOLVERS
def test_closed_form_of_the_continuous_problem(solver_type):
    c = 0.7
    rf, trajectory, m = periodic_heat(solver_type, c)
    impact = impact_factors(rf, trajectory, qoi=mean, at=newton(rf, m, dense_hessian(rf, m)))
    error = impact.estimate(equation_error=lambda k, x, x_next, m, v: -Constant(c) * v * dx)
    assert error.total == pytest.approx(-c * T**2 / (2 * (BETA + T)), rel=1e-9)
    assert impact.posterior_variance == pytest.approx(1 / (BETA + T), rel=1e-9)


class Reaction:
    """A nonlinear model with an initial state, a coefficient field and a scalar as controls."""

    STEPS = 2

    def __init__(self):
        mesh = UnitIntervalMesh(2)
        self.V = V = FunctionSpace(mesh, "CG", 1)
        (x,) = SpatialCoordinate(mesh)
        self.shape = Function(V).interpolate(1 + sin(3 * x))
        self.background = [
            Function(V).interpolate(1 + x),
            Function(FunctionSpace(mesh, "DG", 0)).assign(0.5),
            Function(FunctionSpace(mesh, "R", 0), val=0.8),
        ]

    def errors(self, size):
        V, shape, size = self.V, self.shape, Constant(size)
        field = lambda expression: Function(V).interpolate(size * expression)
        tracking = lambda t, x, m: (1 + t) * assemble(size * x**2 * shape * dx)
        return {
            "forward": {"model_error": lambda k, x, m: field(shape)},
            "adjoint": {"cost_error": lambda k, x, m: assemble(size * x**2 * shape * dx)},
            "optimality": {"cost_error": lambda k, x, m: assemble(size * m[1] * m[2] ** 2 * dx)},
            "together": {
                "model_error": lambda k, x, m: field(x**2 * m[2] - m[0]),
                "cost_error": lambda k, x, m: assemble(size * x * m[1] * dx),
                "initial_error": lambda m: field(m[0] ** 2 * m[2]),
            },
            "continuous": {
                "equation_error": lambda k, x, new, m, v: -size * x * new * m[1] * v * dx,
                "cost_error": fa.time_integral(
                    [0, 0.1, 0.2], tracking, lambda x, m: assemble(size * x * m[2] * dx)
                ),
            },
        }

    def record(self, solver_type=CachedSolver, **errors):
        """The last step lies beyond the data, for a forecast."""
        m = [each.copy(deepcopy=True) for each in self.background]
        u, old, v = Function(self.V), Function(self.V), TestFunction(self.V)
        F = ((u - old) * 10 * v + m[1] * inner(grad(u), grad(v)) + m[2] * u**2 * v) * dx
        if "equation_error" in errors:
            F += errors["equation_error"](0, old, u, m, v)
        problem = NonlinearVariationalProblem(F, u, DirichletBC(self.V, 1.0, 1))
        solver = solver_type(problem, solver_parameters=TIGHT)
        with annotating():
            trajectory = Trajectory()
            J = sum(assemble((a - b) ** 2 * dx) for a, b in zip(m, self.background))
            u.assign(m[0])
            if "initial_error" in errors:
                u.assign(u + errors["initial_error"](m))
            for k in range(self.STEPS + 1):
                if k:
                    old.assign(u)
                    solver.solve()
                    if "model_error" in errors:
                        u.assign(u + errors["model_error"](k - 1, old, m))
                trajectory.mark(u)
                if k < self.STEPS:
                    J += assemble((u - self.shape) ** 2 * dx)
                if "cost_error" in errors:
                    J += errors["cost_error"](k, u, m)
            return ReducedFunctional(J, [Control(each) for each in m]), trajectory, Control(u)

    @staticmethod
    def qoi(m):
        return assemble(m[0] ** 2 * m[2] * dx + m[1] * dx) ** 2

    @staticmethod
    def of_last_state(x, m):
        return assemble(x**2 * m[2] * dx)

    def solve(self, start, hessian, **errors):
        rf, trajectory, last = self.record(**errors)
        optimum = newton(rf, start, hessian)
        rf(optimum)
        values = self.qoi(optimum), self.of_last_state(last.tape_value(), optimum)
        return rf, trajectory, optimum, np.array(values)


@cache
def ideal_reaction():
    problem = Reaction()
    rf, _, optimum, values = problem.solve(problem.background, None)
    return problem, optimum, dense_hessian(rf, optimum), values


@pytest.mark.parametrize("kind", ["forward", "adjoint", "optimality", "together", "continuous"])
def test_remainder_is_of_order_two(kind):
    problem, ideal, hessian, ideal_values = ideal_reaction()
    remainders = []
    for size in (1e-4, 5e-5):
        errors = problem.errors(size)[kind]
        rf, trajectory, optimum, values = problem.solve(ideal, hessian, **errors)
        qois = problem.qoi, fa.Forecast(-1, problem.of_last_state)
        if kind in ("adjoint", "optimality"):  # Cost errors have no direct effect on a forecast.
            qois, values = qois[:1], values[:1]
        found = [impact_factors(rf, trajectory, qoi, optimum).estimate(**errors) for qoi in qois]
        remainders.append(values - ideal_values[: len(qois)] - [each.total for each in found])
        assert np.all(np.abs(remainders[-1]) < 0.05 * np.abs(values - ideal_values[: len(qois)]))
        if kind in ("forward", "adjoint", "optimality"):
            assert getattr(found[0], kind) == found[0].total
    np.testing.assert_allclose(orders(remainders), 2, atol=0.1)


def test_stock_and_cached_solvers_give_one_estimate_whose_pieces_add_up():
    problem, optimum, _, _ = ideal_reaction()
    errors = problem.errors(0.1)["continuous"] | problem.errors(0.1)["together"]
    forecast = fa.Forecast(2, problem.of_last_state)
    ours, stock = (
        impact_factors(*problem.record(solver_type)[:2], forecast, optimum).estimate(**errors)
        for solver_type in (CachedSolver, NonlinearVariationalSolver)
    )
    np.testing.assert_allclose(ours.by_step, stock.by_step, rtol=1e-7, atol=1e-11)
    assert ours.total == pytest.approx(ours.forward + ours.adjoint + ours.optimality)
    for term in ("forward", "adjoint", "optimality", "total"):
        assert abs(getattr(ours, term)) > 1e-4
        assert ours.by_step[term].sum() == pytest.approx(getattr(ours, term))
        assert assemble(ours.field(term) * dx) == pytest.approx(getattr(ours, term))
        assert assemble(ours.field(term, step=1) * dx) == pytest.approx(ours.by_step[term][1])


def test_steady_mixed_problem_with_a_source_as_control():
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    W = V * V
    shift, offset = random_like(Function(W), 0, 0.1), random_like(Function(W), 1, 0.1)

    def record(size):
        m, w, old = Function(V), Function(W), Function(W)
        (a, b), (p, q) = split(w), TestFunctions(W)
        F = (inner(grad(w), grad(TestFunction(W))) + (b - m) * p + (b - a - old[0]) * q) * dx
        with annotating():
            trajectory = Trajectory()
            old.assign(size * offset)
            trajectory.mark(old)  # It does not depend on the control.
            solve(F == 0, w, DirichletBC(W.sub(0), 1.0, 1), solver_parameters=TIGHT)
            w.assign(w + size * shift)
            trajectory.mark(w)
            J = assemble((a**2 + (b - 2) ** 2 + 0.1 * m**2) * dx)
            rf = ReducedFunctional(J, Control(m))
        return rf, trajectory, newton(rf, m, dense_hessian(rf, m))

    rf, trajectory, optimum = record(1.0)
    error = impact_factors(rf, trajectory, mean, optimum).estimate(shift, initial_error=offset)
    assert error.total == pytest.approx(mean(optimum) - mean(record(0.0)[2]), rel=1e-7)
    assert assemble(error.field() * dx) == pytest.approx(error.total)


def test_derivatives_through_an_interpolation_into_a_discontinuous_space():
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    m = Function(V).assign(2.0)
    with annotating():
        trajectory, u = Trajectory(), Function(V).interpolate(m**3)
        trajectory.mark(u)
        rf = ReducedFunctional(assemble((u - 7) ** 2 / 2 * dx - 12 * m * dx), Control(m))
    # j' = 3 m² (m³ − 7) − 12 is zero at m = 2, where j'' = 156.
    for _ in range(2):
        assert impact_factors(rf, trajectory, mean, m).posterior_variance == pytest.approx(1 / 156)


def test_factors_solve_their_equations_and_outlive_the_tape():
    rf, trajectory, m = periodic_heat(scale=3.0)
    optimum = newton(rf, m)
    square = lambda m: assemble(m**2 * dx)
    impact = impact_factors(rf, trajectory, square, optimum)
    gradient = flat(assemble(2 * optimum * TestFunction(m.function_space()) * dx))
    influence = np.linalg.solve(dense_hessian(rf, optimum), gradient)
    rf(random_like(m, 0))
    rf.derivative()
    rf.hessian(random_like(m, 1))
    rf.tape.clear_tape()
    np.testing.assert_allclose(flat(impact.influence), influence, rtol=1e-7)
    np.testing.assert_allclose(flat(impact.tangents[0]), -influence, rtol=1e-7)
    np.testing.assert_allclose(flat(impact.states[0]), flat(optimum))
    # At the optimum the model's part of each derivative balances the background's.
    mass = lambda f: 3 * BETA * flat(assemble(f * TestFunction(m.function_space()) * dx))
    np.testing.assert_allclose(flat(impact.adjoints[0]), -mass(optimum - 1), atol=1e-10)
    expected = mass(impact.influence) - gradient
    np.testing.assert_allclose(flat(impact.second_adjoints[0]), expected, atol=1e-8)


@given(st.integers(0, 1000), st.integers(-3, 3))
def test_estimate_is_linear_in_the_error(seed, factor):
    *_, optimum, impact = solved_heat()
    first, second = random_like(optimum, seed), random_like(optimum, seed + 1)
    both = Function(optimum.function_space()).assign(first + factor * second)
    expected = impact.estimate(first).total + factor * impact.estimate([second] * 3).total
    assert impact.estimate(both).total == pytest.approx(expected, abs=1e-12)


def test_quasi_newton_pairs_give_a_cheap_answer_and_a_preconditioner():
    rf, trajectory, _ = periodic_heat(cells=12, beta=0.01)
    pairs = fa.QuasiNewton(rf)
    optimum = minimize(rf, options={"ftol": 0, "gtol": 1e-10})
    square = lambda m: assemble(m**2 * dx)
    plain = impact_factors(rf, trajectory, square, optimum)
    cheap = impact_factors(
        rf, trajectory, square, optimum, preconditioner=pairs, method="quasi-newton"
    )
    helped = impact_factors(rf, trajectory, square, optimum, preconditioner=pairs)
    assert cheap.iterations == 0 and cheap.residual > helped.residual
    assert cheap.posterior_variance == pytest.approx(plain.posterior_variance, rel=0.05)
    assert helped.posterior_variance == pytest.approx(plain.posterior_variance, rel=1e-8)


def test_a_point_that_is_no_optimum_is_reported_with_its_effect():
    rf, trajectory, optimum, _ = solved_heat()
    nearby = Function(optimum.function_space()).assign(optimum + 0.02)
    with pytest.warns(fa.TrustWarning, match=r"not an optimum.*\+2\.000e-02"):
        impact = impact_factors(rf, trajectory, mean, nearby)
    assert impact.optimiser_error == pytest.approx(0.02)


def test_untrustworthy_numbers_are_refused():
    rf, trajectory, optimum, impact = solved_heat()
    cube = lambda m: assemble(m**3 * dx)
    with pytest.raises(fa.NumericalError, match="did not converge"):
        impact_factors(rf, trajectory, cube, optimum, max_iterations=1)
    saddle, marks, m = periodic_heat(beta=-1.0)
    with pytest.raises(fa.NumericalError, match="not positive definite"):
        impact_factors(saddle, marks, mean, m)
    broken = random_like(optimum, 0, np.nan)
    with pytest.raises(fa.NumericalError, match="NaN"):
        impact_factors(rf, trajectory, mean, broken)
    with pytest.raises(fa.NumericalError, match="NaN.*model error of step 0"):
        impact.estimate(broken)


def test_mistakes_are_named_and_leave_the_tape_alone():
    rf, trajectory, optimum, impact = solved_heat()
    tape = get_working_tape()
    other = Function(FunctionSpace(optimum.function_space().mesh(), "DG", 0))
    for message, mistake in {
        "another tape": lambda: impact_factors(rf, periodic_heat()[1], mean, optimum),
        "no states": lambda: impact_factors(rf, Trajectory(), mean, optimum),
        "wrong function space": lambda: impact_factors(rf, trajectory, mean, other),
        "forget assemble": lambda: impact_factors(rf, trajectory, lambda m: m * dx, optimum),
        "does not depend": lambda: impact_factors(rf, trajectory, lambda m: 1.0, optimum),
        "last marked state": lambda: impact_factors(
            rf, trajectory, fa.Forecast(9, lambda x, m: mean(x)), optimum
        ),
        "not the time": lambda: fa.Forecast(0.1, mean),
        r"function of \(k, x, m\)": lambda: impact.estimate(lambda k, x: x),
        "step 0 is in the wrong": lambda: impact.estimate(lambda k, x, m: other),
        "must be a Function": lambda: impact.estimate(lambda k, x, m: 2 * x),
        "linear in the test": lambda: impact.estimate(equation_error=lambda k, x, y, m, v: x * dx),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            mistake()
    with pytest.raises(ZeroDivisionError):
        impact.estimate(lambda k, x, m: 1 / 0)
    assert get_working_tape() is tape and not tape.get_blocks() and not annotate_tape()


def test_slips_that_would_give_a_silent_zero():
    m = Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1))
    with annotating():
        trajectory, u = Trajectory(), m.copy(deepcopy=True)
        trajectory.mark(u)
        impact = impact_factors(
            ReducedFunctional(assemble(u**2 * dx), Control(m)), trajectory, mean, m
        )
    with pytest.raises(fa.InputError, match="Only one state is marked"):
        impact.estimate(lambda k, x, m: x)
    with pytest.warns(fa.TrustWarning, match="Use the x and m"):
        impact.estimate(cost_error=lambda k, x, m: mean(u))


def test_a_tape_that_does_not_replay_is_refused_also_after_optimising():
    m, t = Function(FunctionSpace(UnitIntervalMesh(2), "CG", 1)), Constant(0)
    with annotating():
        trajectory, u, J = Trajectory(), m.copy(deepcopy=True), 0.0
        for k in range(3):
            t.assign(float(k))
            trajectory.mark(u)
            J += assemble((u - t) ** 2 * dx)
        rf = ReducedFunctional(J, Control(m))
    with pytest.raises(fa.TapeError, match="A replay gives.*Constant"):
        impact_factors(rf, trajectory, mean, minimize(rf))
