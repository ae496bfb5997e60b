"""`misfit` and `prior` on tapes that users record. The references are NumPy's."""

from itertools import product

import firedrake as fd
import numpy as np
import pytest
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import Function, FunctionSpace, assemble, dx
from firedrake.adjoint import Control, ReducedFunctional, minimize, taylor_to_dict
from own_heat import Bar, Matrices, jacobian
from problems import POINTS, TIMES, Dense, linear_heat, weighted_mean
from pyadjoint import MinimizationProblem, get_working_tape
from support import annotating, flat, like, random_like, under_the_least_limit

import fe_aposteriori as fa

QUIET = {"rtol": 1e-11, "progress": False}


@pytest.fixture(scope="module")
def fourdvar():
    return linear_heat()


@pytest.fixture(scope="module")
def dense(fourdvar):
    return Dense(fourdvar)


@pytest.fixture(scope="module")
def model(fourdvar):
    return Matrices(Bar(fourdvar))


@pytest.fixture
def bar(fourdvar):
    return Bar(fourdvar)


def half_square(residual, covariance):
    return residual @ np.linalg.solve(covariance, residual) / 2


def plain_cost(bar, model, dense):
    return lambda m: (
        half_square(model.residuals(bar.observations, m), dense.R)
        + half_square(m - dense.background, dense.B)
    )


def assert_is_the_cost(functional, reference, controls, has_hessian=True):
    """Its value, gradient and curvature, away from the recorded point."""
    point = flat(controls) + flat(random_like(controls, 1, 0.05))
    direction = random_like(controls, 2)
    assert functional(like(controls, point)) == pytest.approx(reference(point), rel=1e-10)
    gradient = jacobian(reference, point)
    tolerance = 1e-7 * np.abs(gradient).max()
    np.testing.assert_allclose(flat(functional.derivative()), gradient, atol=tolerance)
    if has_hessian:
        values = [reference(point + step * flat(direction)) for step in (-1e-4, 0, 1e-4)]
        curvature = flat(functional.hessian(direction)) @ flat(direction)
        assert curvature == pytest.approx(np.diff(values, 2)[0] / 1e-8, rel=1e-4)


def assert_both_replays(functional, reference, controls):
    assert_is_the_cost(fa.accelerate(functional), reference, controls)
    assert_is_the_cost(functional, reference, controls)


def assert_is_the_posterior(analysis, dense):
    np.testing.assert_allclose(flat(analysis.control), dense.mean, atol=1e-8)
    by_data = dense.e @ dense.gain
    by_background = dense.e - by_data @ dense.G
    variances = by_data @ dense.R @ by_data, by_background @ dense.B @ by_background
    stds = analysis.budget(weighted_mean).table["std"]
    np.testing.assert_allclose(stds[["data", "background"]] ** 2, variances, rtol=1e-5)


@pytest.mark.parametrize("solver", [fd.NonlinearVariationalSolver, fa.CachedSolver])
def test_the_terms_of_a_run_whose_state_is_overwritten(fourdvar, model, dense, solver):
    bar = Bar(fourdvar, solver)
    functional = bar.recorded()
    assert_is_the_posterior(fa.optimise(functional, **QUIET), dense)
    assert_both_replays(functional, plain_cost(bar, model, dense), bar.initial)


def test_with_annotation_off_they_are_plain_numbers(bar, model, dense):
    bar.initial.assign(1.3)
    total = bar.misfit() + bar.prior()
    assert isinstance(total, float)
    assert total == pytest.approx(plain_cost(bar, model, dense)(flat(bar.initial)), rel=1e-10)
    assert not get_working_tape().get_blocks()


def test_a_prior_may_come_before_the_run_even_if_that_overwrites_the_control(bar, dense):
    bar.initial = bar.u.assign(bar.initial)
    functional = bar.recorded(lambda: bar.prior() + bar.misfit())
    assert_is_the_posterior(fa.optimise(functional, **QUIET), dense)


def test_stock_taylor_test_and_minimize(fourdvar, dense):
    bar = Bar(fourdvar, fa.CachedSolver)
    controls = [bar.initial, bar.log_diffusivity]
    of_number = lambda: fa.prior(bar.log_diffusivity, -1.0, fa.Covariance.diagonal(bar.R, 0.5))
    functional = bar.recorded(lambda: bar.misfit() + bar.prior() + of_number(), controls)
    rates = taylor_to_dict(functional, like(controls, flat(controls)), random_like(controls, 0))
    assert min(rates["R1"]["Rate"]) > 1.95
    assert min(rates["R2"]["Rate"]) > 2.9
    found = minimize(Bar(fourdvar, fa.CachedSolver).recorded(), method="Newton-CG", tol=1e-7)
    np.testing.assert_allclose(flat(found), dense.mean, atol=1e-6)


def test_rol(fourdvar, dense):
    pytest.importorskip("ROL")
    from pyadjoint import ROLSolver

    options = {
        "Step": {"Type": "Trust Region", "Trust Region": {"Subproblem Solver": "Truncated CG"}},
        "Status Test": {"Gradient Tolerance": 1e-8, "Iteration Limit": 30},
    }
    problem = MinimizationProblem(Bar(fourdvar, fa.CachedSolver).recorded())
    found = ROLSolver(problem, options, inner_product="l2").solve()
    np.testing.assert_allclose(flat(found), dense.mean, atol=1e-6)


@pytest.mark.parametrize("calls", ["one", "two runs", "kept states"])
def test_several_instruments(bar, dense, calls):
    values = bar.observations.table.pivot(index="time", columns="sensor", values="value")
    sets = [
        fa.Observations(fa.Sensors.at_points(bar.V, points, names=names), TIMES, own, std=0.1)
        for points, names in ((POINTS[:2], ["a", "b"]), (POINTS[2:], ["c", "d", "e"]))
        for own in [values[names]]
    ]

    def misfits():
        if calls == "one":
            return fa.misfit(sets, bar.run())
        if calls == "two runs":
            return sum(fa.misfit(each, bar.run()) for each in sets)
        kept = [(time, u.copy(deepcopy=True)) for time, u in bar.run()]
        return sum(fa.misfit(each, kept) for each in sets)

    analysis = fa.optimise(bar.recorded(lambda: misfits() + bar.prior()), **QUIET)
    assert_is_the_posterior(analysis, dense)
    found = analysis.residuals.sort_values(["time", "sensor"]).residual
    np.testing.assert_allclose(found, dense.y - dense.G @ dense.mean, atol=1e-8)


def test_a_list_of_one_overwritten_function_is_noticed(bar):
    with annotating(), pytest.warns(fa.TrustWarning, match="generator itself"):
        fa.misfit(bar.observations, list(bar.run()))


def test_a_steady_state_may_be_read_at_many_times(bar, model):
    with annotating():
        found = fa.misfit(bar.observations, [(time, bar.initial) for time in bar.times])
    table = bar.observations.table
    residual = model.readings(table, [model.initial] * 5) - table.value
    assert found == pytest.approx(residual @ residual / 0.02)


def test_several_controls_of_which_one_has_no_prior(bar, model, dense):
    controls = [bar.inflow, bar.initial, bar.log_diffusivity]
    of_number = lambda: fa.prior(bar.log_diffusivity, -1.0, fa.Covariance.diagonal(bar.R, 0.5))
    functional = bar.recorded(lambda: of_number() + bar.misfit() + bar.prior(), controls)
    residuals = lambda p: model.residuals(bar.observations, p[1:-1], p[-1], p[0])

    def reference(p):
        of_priors = half_square(p[1:-1] - dense.background, dense.B) + 2 * (p[-1] + 1) ** 2
        return half_square(residuals(p), dense.R) + of_priors

    analysis = fa.optimise(functional, **QUIET)
    optimum = flat(analysis.control)
    assert np.abs(jacobian(reference, optimum)).max() < 1e-6
    hessian = jacobian(lambda p: jacobian(reference, p, 1e-3), optimum, 1e-3)
    influence = np.linalg.inv(hessian)[0]
    budget = analysis.budget(lambda m: assemble(m[0] * dx))
    by_data = jacobian(residuals, optimum) @ influence / 0.1
    by_priors = 2 * half_square(influence[1:-1], dense.B) + 4 * influence[-1] ** 2
    variances = budget.table["std"][["data", "background"]] ** 2
    np.testing.assert_allclose(variances, [by_data @ by_data, by_priors], rtol=1e-4)
    assert_both_replays(functional, reference, controls)


def test_correlated_noise_with_a_missing_value():
    between = 0.01 * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
    present = np.arange(25) != 7
    fourdvar = linear_heat(std=None, covariance=between)
    dense = Dense(fourdvar, noise=np.kron(np.eye(5), between)[np.ix_(present, present)])
    assert_is_the_posterior(fa.optimise(Bar(fourdvar).recorded(), **QUIET), dense)


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        ("huber", lambda z: 4 * (np.sqrt(1 + z**2 / 4) - 1)),
        ("student-t", lambda z: 4.5 * np.log(1 + z**2 / 9)),
    ],
)
def test_robust_losses(bar, model, dense, loss, formula):
    data = bar.observations.with_values(bar.observations.table.value + 3.0 * (np.arange(24) == 9))
    functional = bar.recorded(lambda: fa.misfit(data, bar.run(), loss=loss) + bar.prior())
    reference = lambda m: (
        formula(model.residuals(data, m) / 0.1).sum() + half_square(m - dense.background, dense.B)
    )
    optimum = flat(fa.optimise(functional, **QUIET).control)
    assert np.abs(jacobian(reference, optimum)).max() < 1e-6
    assert_both_replays(functional, reference, bar.initial)


def test_nonlinear_sensors(bar, model):
    sensors = fa.Sensors.at_points(bar.V, POINTS, operator=lambda u: u**2)
    data = fa.Observations(sensors, TIMES, np.ones((5, 5)), std=0.2)
    readings = lambda m: model.readings(data.table, model.states(m), np.square)
    reference = lambda m: np.sum((readings(m) - 1) ** 2) / 0.08
    assert_both_replays(bar.recorded(lambda: fa.misfit(data, bar.run())), reference, bar.initial)


def test_factors_on_the_terms_weigh_them(bar, model, dense):
    functional = bar.recorded(lambda: 3 * bar.misfit() + bar.prior() / 2)
    precision = 3 * dense.G.T @ np.linalg.solve(dense.R, dense.G) + np.linalg.inv(dense.B) / 2
    gain = 3 * np.linalg.solve(precision, dense.G.T) @ np.linalg.inv(dense.R)
    mean = dense.background + gain @ (dense.y - dense.G @ dense.background)
    analysis = fa.optimise(functional, **QUIET)
    np.testing.assert_allclose(flat(analysis.control), mean, atol=1e-8)
    assert analysis.cost == pytest.approx(functional(analysis.control))
    # The errors are still those that were stated.
    by_data = dense.e @ gain
    by_background = dense.e - by_data @ dense.G
    variances = by_data @ dense.R @ by_data, by_background @ dense.B @ by_background
    stds = analysis.budget(weighted_mean).table["std"]
    np.testing.assert_allclose(stds[["data", "background"]] ** 2, variances, rtol=1e-5)


def test_a_term_by_hand_has_the_variance_without_a_row(bar, model, dense):
    smoothing = lambda: assemble(0.5 * bar.initial.dx(0) ** 2 * dx)
    functional = bar.recorded(lambda: bar.misfit() + smoothing() + bar.prior())
    ours = np.linalg.inv(dense.posterior)
    analysis = fa.optimise(functional, **QUIET)
    mean = np.linalg.solve(ours + model.stiffness, ours @ dense.mean)
    np.testing.assert_allclose(flat(analysis.control), mean, atol=1e-8)
    budget = analysis.budget(weighted_mean)
    influence = np.linalg.solve(ours + model.stiffness, dense.e)
    assert budget.std**2 == pytest.approx(influence @ ours @ influence, rel=1e-6)
    share = influence @ model.stiffness @ influence / (influence @ dense.e)
    assert budget.without_row == pytest.approx(share, rel=1e-6)


@pytest.mark.parametrize(
    ("schedule", "solver", "prior_first"),
    [
        (lambda: Revolve(4, 2), fd.NonlinearVariationalSolver, True),
        (lambda: Revolve(4, 2), fa.CachedSolver, False),
        (SingleMemoryStorageSchedule, fd.NonlinearVariationalSolver, False),
        (SingleMemoryStorageSchedule, fa.CachedSolver, True),
    ],
)
def test_under_a_checkpoint_schedule(fourdvar, model, dense, schedule, solver, prior_first):
    bar = Bar(fourdvar, solver)

    def cost():
        tape = get_working_tape()
        tape.enable_checkpointing(schedule())
        steps = tape.timestepper(iter(range(4)))
        if prior_first:
            return bar.prior() + bar.misfit(steps=steps)
        return bar.misfit(steps=steps) + bar.prior()

    functional, reference = bar.recorded(cost), plain_cost(bar, model, dense)
    assert_is_the_posterior(fa.optimise(functional, **QUIET), dense)
    assert_is_the_cost(under_the_least_limit(functional), reference, bar.initial)
    assert_is_the_cost(functional, reference, bar.initial, has_hessian=False)


def test_under_a_limit_on_memory(bar, dense):
    functional = bar.recorded()
    limited = fa.optimise(under_the_least_limit(functional), **QUIET)
    assert_is_the_posterior(limited, dense)
    np.testing.assert_allclose(
        limited.budget(bar.final).unstated,
        fa.optimise(functional, **QUIET).budget(bar.final).unstated,
        rtol=1e-6,
    )


class Pair:
    """A steady state whose last component is m − 1, while the others are 2 m."""

    def __init__(self, fourdvar, kind):
        V = fourdvar.model.space
        vector = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
        self.space = {"mixed": V * V, "vector": vector, "vector in mixed": V * vector}[kind]
        self.last = self.space.sub(1).sub(1) if kind == "vector in mixed" else self.space.sub(1)
        self.m, self.state = fourdvar.background, Function(self.space)

    def solve(self):
        wanted = fd.as_vector([2 * self.m] * (self.space.value_size - 1) + [self.m - 1])
        fd.solve(fd.inner(self.state - wanted, fd.TestFunction(self.space)) * dx == 0, self.state)
        return self.state


@pytest.mark.parametrize(
    ("kind", "way"),
    [
        *product(["mixed", "vector"], ["sensors on a part", "operator", "all parts"]),
        ("mixed", "state's part"),
        ("vector in mixed", "sensors on a part"),
    ],
)
def test_a_steady_state_with_two_parts(fourdvar, model, kind, way):
    pair = Pair(fourdvar, kind)
    values = np.linspace(0.1, 0.5, 5)
    if way == "operator":
        sensors = fa.Sensors.at_points(pair.space, POINTS, operator=lambda w: w[1])
    elif way == "all parts":
        sensors = fa.Sensors.at_points(pair.space, POINTS)
        values = np.column_stack([np.full(5, np.nan), values]).ravel()
    else:
        sensors = fa.Sensors.at_points(pair.last, POINTS, names=list("abcde"))
    data = fa.Observations(sensors, None, [values], std=0.05)
    with annotating():
        control, state = Control(pair.m), pair.solve()
        cost = fa.misfit(data, state.sub(1) if way == "state's part" else state)
        cost += fa.prior(pair.m, 1.0, fa.Covariance.diagonal(pair.m.function_space(), 0.5))
        functional = ReducedFunctional(cost, control)
    read = lambda m: model.readings(data.table, [m - 1] * 5)
    reference = lambda m: 200 * np.sum((read(m) - data.table.value) ** 2) + 2 * np.sum((m - 1) ** 2)

    analysis = fa.optimise(functional, **QUIET)
    optimum = flat(analysis.control)
    G, e = jacobian(read, optimum), jacobian(lambda m: weighted_mean(like(pair.m, m)), optimum)
    variance = lambda G: e @ np.linalg.solve(400 * G.T @ G + 4 * np.eye(9), e)
    assert analysis.budget(weighted_mean).std ** 2 == pytest.approx(variance(G), rel=1e-6)
    if way != "all parts":
        again = fa.place_sensors(analysis, weighted_mean, sensors, None, 0.05, tolerance=1e-9)
        expected = variance(G) - variance(np.vstack([G, G[:1]]))
        assert again.scores.reduction.iloc[0] == pytest.approx(expected, rel=1e-6)
    assert_both_replays(functional, reference, pair.m)


def test_a_component_that_the_tape_does_not_follow_is_refused(fourdvar):
    pair = Pair(fourdvar, "vector")
    data = fa.Observations(fa.Sensors.at_points(pair.last, [0.5]), None, [1.0], std=1.0)
    with annotating(), pytest.raises(fa.TapeError, match="Give the whole Function"):
        fa.misfit(data, pair.solve().sub(1))
    assert fa.misfit(data, pair.state.sub(1)) == pytest.approx((0.1 * np.sin(2) - 1) ** 2 / 2)


def test_times_that_were_added_up_may_miss_the_observations_by_round_off(bar):
    data = fa.Observations(bar.observations.sensors, [0.1, 0.8], np.zeros((2, 5)), std=1.0)
    times = np.cumsum(np.full(8, 0.1))
    assert times[-1] < 0.8
    states = ((time, bar.u.assign(k)) for k, time in enumerate(times, 1))
    assert fa.misfit(data, states) == pytest.approx(5 * (1 + 64) / 2)


@pytest.mark.parametrize(
    ("states", "message"),
    [
        (lambda u: [(0.0, u), (0.1, u), (0.05, u)], "out of order: one at time 0.05 follows"),
        (lambda u: [(0.0, u), (0.0, u)], "out of order"),
        (lambda u: [(0.0, u), (0.09, u)], "at time 0.1, outside .* from 0 to 0.09"),
        (lambda u: [(0.01, u), (0.1, u)], "at time 0, outside .* from 0.01 to 0.1"),
        (lambda u: iter([]), "generator can be read only once"),
        (lambda u: u, "at 5 times, but there is only one state"),
        (lambda u: [u, u], r"pairs \(time, Function\)"),
        (lambda u: [(u, 0.0)], r"Found \(Function, float\)"),
        (lambda u: [(None, u)], r"Found \(NoneType, Function\)"),
        (lambda u: 2 * u, "give the Sensors an operator="),
        (
            lambda u: [(0, Function(FunctionSpace(u.function_space().mesh(), "DG", 0)))],
            "another function",
        ),
    ],
)
def test_states_that_do_not_fit_are_refused(bar, states, message):
    with annotating(), pytest.raises(fa.InputError, match=message):
        fa.misfit(bar.observations, states(bar.u))


def test_a_prior_that_does_not_fit_is_refused(bar):
    covariance = bar.fourdvar.covariance
    with pytest.raises(fa.InputError, match="add a prior for each"):
        fa.prior([bar.initial], 0.0, covariance)
    with pytest.raises(fa.InputError, match="The prior's mean"):
        fa.prior(bar.initial, bar.inflow, covariance)
    with pytest.raises(fa.InputError, match="The prior's covariance"):
        fa.prior(bar.inflow, 0.0, covariance)
