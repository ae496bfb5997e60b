import warnings

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    dx,
    grad,
    inner,
    sin,
    solve,
)
from firedrake.adjoint import AutoregressiveCovariance, taylor_to_dict
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    POINTS,
    TIMES,
    Dense,
    linear_analysis,
    linear_heat,
    log_diffusivity,
    nonlinear_heat,
    weighted_mean,
)
from scipy.optimize import lsq_linear
from support import dense_hessian, flat, orders, random_like

import fe_aposteriori as fa


@pytest.mark.parametrize("method", ["l-bfgs", "newton-cg"])
def test_both_optimisers_find_the_dense_solution(method):
    problem = linear_heat()
    analysis = problem.solve(method=method, rtol=1e-11)
    np.testing.assert_allclose(flat(analysis.control), Dense(problem).mean, rtol=1e-8)


def test_correlated_noise_with_a_missing_value():
    between = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    problem = linear_heat(std=None, covariance=between)
    kept = np.delete(np.arange(25), 7)
    dense = Dense(problem, noise=np.kron(np.eye(5), between)[np.ix_(kept, kept)])
    budget = problem.solve(rtol=1e-11).budget(weighted_mean, rtol=1e-10)
    assert budget.value == pytest.approx(dense.e @ dense.mean, rel=1e-9)
    np.testing.assert_allclose(budget.observations.sensitivity, dense.e @ dense.gain, atol=1e-9)


@pytest.mark.parametrize(("std", "least", "most"), [(1e-1, 1e-8, 1e-4), (1e-4, 0, 1e-6)])
def test_a_budget_stops_early_only_with_the_accuracy_that_it_promises(std, least, most):
    """Precise data make the prior a loose ceiling, so CG has to go on for longer."""
    problem = linear_heat(cells=30, std=std, points=np.linspace(0.03, 0.97, 10))
    dense, analysis = Dense(problem), problem.solve(rtol=1e-8, max_iterations=3000)
    hessian = np.linalg.inv(dense.B) + dense.G.T @ np.linalg.solve(dense.R, dense.G)
    exact = np.linalg.solve(hessian, dense.e)
    impact = analysis.impact_factors(weighted_mean)
    error = flat(impact.influence) - exact
    assert least < impact.residual < most
    assert error @ hessian @ error < 1e-8 * dense.e @ exact


def test_observations_between_steps_are_interpolated_in_time():
    problem = linear_analysis().problem
    states = problem.model.run(problem.background)
    nodes = problem.model.space.mesh().coordinates.dat.data_ro
    order = np.argsort(nodes)
    at_steps = np.array([np.interp(POINTS, nodes[order], flat(x)[order]) for x in states])
    expected = np.array([np.interp(TIMES, problem.model.times, series) for series in at_steps.T]).T
    np.testing.assert_allclose(problem.predict(problem.background), np.delete(expected, 7))


@given(st.integers(0, 1000))
def test_budget_of_a_linear_problem_is_exact(seed):
    ideal = linear_analysis()
    errors = fa.Errors(
        data=np.random.default_rng(seed).normal(0, 0.1, (5, 5)),
        background=ideal.problem.covariance.sample(seed),
        model=[random_like(ideal.control, [seed, k], 0.02) for k in range(4)],
    )
    result = fa.validate(ideal, weighted_mean, errors, progress=False)
    assert result.estimate == pytest.approx(result.actual, abs=1e-8)
    budget = result.budget
    assert np.all(budget.table.bias[["data", "background", "model"]] != 0)
    assert budget.observations.contribution.sum() == pytest.approx(budget.table.bias["data"])
    assert budget.by("sensor").contribution.sum() == pytest.approx(budget.table.bias["data"])
    assert budget.by_step.contribution.sum() == pytest.approx(budget.table.bias["model"])


def test_a_number_stands_for_a_uniform_error():
    ideal = linear_analysis()
    result = fa.validate(ideal, weighted_mean, fa.Errors(background=0.3, model=-0.02))
    uniform = lambda value: Function(ideal.problem.model.space).assign(value)
    fields = fa.Errors(background=uniform(0.3), model=uniform(-0.02))
    assert ideal.budget(weighted_mean, fields).bias == pytest.approx(result.actual, rel=1e-5)
    assert result.budget.impact.estimate(-0.02).total == pytest.approx(result.budget.model.total)
    with pytest.raises(fa.InputError, match="each of the 1 controls, but has 2"):
        ideal.budget(weighted_mean, fa.Errors(background=[0.3, 0.3]))


@pytest.mark.parametrize("operator", [None, lambda u: u**2], ids=["linear", "squared"])
def test_a_reading_is_a_qoi_of_the_control_or_of_a_forecast(operator):
    ideal = linear_analysis()
    sensors = fa.Sensors.at_points(ideal.problem.model.space, [0.2, 0.61], operator=operator)
    reading = sensors.as_qoi(1)
    for qoi, state in ((reading, ideal.control), (fa.Forecast(-1, reading), ideal.states[-1])):
        assert ideal.evaluate(qoi) == pytest.approx(sensors.measure(state)[1])
        result = fa.validate(ideal, qoi, fa.Errors(data={"c": 1e-3}, model=1e-4))
        assert result.effectivity == pytest.approx(1, abs=1e-3 if operator else 1e-6)


def test_natural_mistakes_are_named():
    analysis = linear_analysis()
    budget = lambda **errors: analysis.budget(weighted_mean, fa.Errors(**errors))
    V = analysis.problem.model.space
    for message, mistake in {
        "Did you mean 'b'": lambda: budget(data={"B": 0.1}),
        "forcing must be written in UFL": lambda: budget(forcing=lambda t, u: np.sin(t)),
        "source must be written in UFL": lambda: fa.Heat(V, [0, 1], source=lambda t: t < 1 or 2),
        "use Sensors.as_qoi": lambda: analysis.budget(lambda m: m.dat.data_ro[:1]),
        "channel must be from 0 to 0": lambda: fa.Sensors.at_points(V, [0.5]).as_qoi(1),
        "Without step=": lambda: fa.discretisation_error(analysis, weighted_mean, lambda a, b: 0),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            mistake()


def test_an_early_stop_is_a_warning_and_a_line_of_the_budget():
    best = linear_analysis()
    with pytest.warns(fa.TrustWarning, match="did not converge"):
        early = linear_heat().solve(max_iterations=2)
    budget = early.budget(weighted_mean)
    actual = budget.value - best.evaluate(weighted_mean)
    assert not early.converged and abs(actual) > 1e-5
    assert budget.table.bias["optimiser"] == pytest.approx(actual, rel=1e-5)
    assert f"{actual:+.3e}"[:5] in str(budget)
    with pytest.raises(fa.NumericalError, match="ideal problem"):
        fa.validate(early, weighted_mean, fa.Errors(data=0.1))


def test_nonlinear_problem_passes_taylor_and_has_remainders_of_order_two():
    problem = nonlinear_heat()
    background = problem.background
    direction = [problem.covariance[i].sample(i) for i in range(2)]
    assert min(taylor_to_dict(problem.functional, background, direction)["R2"]["Rate"]) > 2.9
    ideal = problem.solve(method="newton-cg", rtol=1e-11)
    V = problem.model.space
    qois = {"kappa": log_diffusivity, "last": fa.Forecast(-1, lambda x, m: assemble(x**2 * dx))}
    for errors in (
        fa.Errors(data=[0.2, -0.1]),
        fa.Errors(model=lambda k, x, m: Function(V).interpolate(0.02 * x**2)),
        fa.Errors(forcing=lambda t, u: sin(u) + t),
    ):
        results = [fa.validate(ideal, qois, errors, scale=scale) for scale in (0.04, 0.02)]
        remainders = [[r.actual - r.estimate for r in each.values()] for each in results]
        np.testing.assert_allclose(orders(remainders), 2, atol=0.15)


def test_iteration_counts_level_off_under_refinement():
    counts = []
    for cells in (16, 64, 256):
        problem = linear_heat(cells)
        analysis = problem.solve()
        impact = fa.impact_factors(
            problem.functional,
            problem.trajectory,
            weighted_mean,
            analysis.control,
            preconditioner=problem.covariance,
        )
        counts.append((analysis.iterations, impact.iterations))
    assert np.all(np.subtract(counts[1:], counts[0]) <= (4, 1)), counts


def own_model(V, clock=None):
    u, old, v = Function(V), Function(V), TestFunction(V)
    source = Constant(0) if clock is None else clock

    def step(k, x, m):
        old.assign(x)
        source.assign(0.0 if clock is None else float(k))
        solve(((u - old) * 20 + u**3 - source) * v * dx + inner(grad(u), grad(v)) * dx == 0, u)
        return u

    return fa.Model(V, [0.0, 0.05, 0.1], step)


def test_a_users_own_model_on_stock_solvers():
    parts = linear_analysis().problem
    V = parts.model.space
    prior = AutoregressiveCovariance(V, L=0.3, sigma=0.5, m=2)
    problem = fa.FourDVar(own_model(V), parts.background, prior, parts.observations)
    errors = fa.Errors(data={"b": 0.01}, model=Function(V).assign(0.002))
    assert fa.validate(problem, weighted_mean, errors, rtol=1e-7).effectivity == pytest.approx(
        1, abs=0.01
    )
    clocked = fa.FourDVar(own_model(V, Constant(0)), parts.background, prior, parts.observations)
    analysis = clocked.solve(rtol=1e-6)
    assert flat(analysis.states) == pytest.approx(flat(clocked.model.run(analysis.control)))


def test_sensors_keep_their_order_on_mixed_and_vector_spaces():
    mesh = UnitSquareMesh(3, 3)
    x, y = SpatialCoordinate(mesh)
    state = Function(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "DG", 1))
    state.sub(0).interpolate(as_vector([x, y]))
    state.sub(1).interpolate(x - 2 * y)
    points = np.random.default_rng(0).random((9, 2))
    expected = np.column_stack([points, points @ [1, -2]])
    sensors = fa.Sensors.at_points(state.function_space(), points)
    np.testing.assert_allclose(sensors.measure(state), expected.ravel())
    curved = fa.Sensors.at_points(state.function_space(), points, operator=lambda w: w[0] * w[2])
    np.testing.assert_allclose(curved.measure(state), expected[:, 0] * expected[:, 2])


def test_mistakes_are_named():
    problem = linear_analysis().problem
    V, sensors = problem.model.space, problem.observations[0].sensors
    other = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    ones = np.ones((1, 5))
    assemble_with = lambda prior=problem.covariance, times=(0,): fa.FourDVar(
        problem.model, problem.background, prior, fa.Observations(sensors, times, ones, 1.0)
    )
    for message, mistake in {
        r"'far'.*1\.01.*outside the mesh": lambda: fa.Sensors.at_points(V, [1.01], names=["far"]),
        "outside the model's window": lambda: assemble_with(times=[0.2]),
        "must be a Covariance": lambda: assemble_with(prior=0.5),
        "wrong function space": lambda: assemble_with(prior=fa.Covariance.white(other, 1)),
        "must be positive": lambda: fa.Observations(sensors, [0], ones, std=0),
        "every value is missing": lambda: fa.Observations(sensors, [0], np.nan * ones, 1),
        "a row for each": lambda: fa.Observations(sensors, [0, 1], ones, 1),
        "not symmetric": lambda: fa.Observations(sensors, [0], ones, covariance=np.tri(5)),
        "not positive": lambda: fa.Observations(sensors, [0], ones, covariance=1 - np.eye(5)),
        "no sensor": lambda: problem.perturbed(fa.Errors(data={"z": 1})),
        "method must be": lambda: problem.solve(method="simplex"),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            mistake()


@pytest.mark.parametrize("method", ["l-bfgs", "newton-cg"])
def test_bounds_against_bounded_least_squares(method):
    free = linear_analysis()
    problem, start = free.problem, flat(free.control)
    lower, upper = np.quantile(start, [0.25, 0.75])
    root = np.linalg.cholesky(dense_hessian(problem.functional, free.control)).T
    expected = lsq_linear(root, root @ start, (lower, upper), method="bvls", tol=1e-14)
    analysis = problem.solve(bounds=(lower, upper), method=method, rtol=1e-10)
    assert flat(analysis.control) == pytest.approx(expected.x, abs=1e-6)
    assert analysis.held == np.count_nonzero(expected.active_mask) > 0
    with warnings.catch_warnings(action="ignore", category=fa.TrustWarning):
        result = fa.validate(analysis, weighted_mean, fa.Errors(data=1e-4))
    assert result.effectivity == pytest.approx(1, abs=1e-3)


def test_data_that_fit_to_round_off_have_converged():
    problem = linear_analysis().problem
    exact = problem.with_values(problem.predict(problem.background) * (1 + 2e-16))
    assert exact.solve().converged
