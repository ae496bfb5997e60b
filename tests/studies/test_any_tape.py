"""Every study, on a tape with `misfit` and `prior`: against the `FourDVar`, or dense algebra."""

import numpy as np
import pandas as pd
import pytest
from firedrake import Cofunction, Function, assemble, dx
from firedrake.adjoint import minimize
from own_heat import INFLOW, LOG_DIFFUSIVITY, Bar, Matrices, jacobian
from problems import TIMES, Dense, linear_heat, weighted_mean
from scipy import optimize, stats
from support import flat, under_the_least_limit

import fe_aposteriori as fa

QUIET = {"rtol": 1e-11, "progress": False}
FINAL = fa.Forecast(-1, lambda x, m: assemble(x * dx))
ERRORS = fa.Errors(data={"b": 0.05}, background=0.1)
NOISE = fa.Noise(data_std=0.2, data_correlation=0.03)


@pytest.fixture(scope="module")
def fourdvar():
    return linear_heat()


@pytest.fixture(scope="module")
def posed(fourdvar):
    return fourdvar.solve(**QUIET)


@pytest.fixture(scope="module")
def dense(fourdvar):
    return Dense(fourdvar)


@pytest.fixture(scope="module")
def model(fourdvar):
    return Matrices(Bar(fourdvar))


def state_of(bar, functional):
    """All that a study might disturb."""
    blocks = functional.tape.get_blocks()
    kept = [v.checkpoint for block in blocks for v in block.get_outputs()]
    fields = [bar.initial, bar.u, bar.old, bar.inflow, bar.log_diffusivity]
    fields += [each for each in kept if isinstance(each, Function)]
    numbers = [each for each in kept if isinstance(each, float)]
    return np.concatenate([flat(fields), numbers, bar.observations.table.value, [len(blocks)]])


@pytest.fixture(scope="module", params=["optimise", "minimize", "scaled, with little memory"])
def solved(request, fourdvar):
    bar = Bar(fourdvar)
    if request.param == "optimise":
        analysis = fa.optimise(bar.recorded(), **QUIET)
    elif request.param == "minimize":
        functional = bar.recorded()
        found = minimize(fa.accelerate(functional), method="Newton-CG", tol=1e-8)
        analysis = fa.analyse(functional, found, **QUIET)
    else:
        functional = bar.recorded(lambda: 7 * (bar.prior() + bar.misfit()))
        analysis = fa.optimise(under_the_least_limit(functional), **QUIET)
    return bar, analysis


@pytest.fixture
def own(solved):
    bar, analysis = solved
    before = state_of(bar, analysis.problem)
    yield solved
    np.testing.assert_array_equal(state_of(bar, analysis.problem), before)


def assert_same(found, expected, rtol=1e-5, atol=1e-7):
    pd.testing.assert_frame_equal(found, expected, rtol=rtol, atol=atol)


def test_budgets_have_the_rows_of_the_terms_unasked(own, posed):
    bar, analysis = own
    assert_same(analysis.residuals, posed.residuals)
    for qoi, theirs in ((weighted_mean, weighted_mean), (bar.final, FINAL)):
        for stated in ((), (ERRORS, NOISE)):
            found, expected = analysis.budget(qoi, *stated), posed.budget(theirs, *stated)
            assert found.value == pytest.approx(expected.value)
            assert_same(found.table, expected.table.drop("model"))
            assert_same(found.observations, expected.observations)
            unstated = found.unstated[["sensitivity"]]
            assert_same(unstated, expected.unstated.loc[unstated.index, ["sensitivity"]], atol=1e-6)


def test_inputs_add_to_those_rows(own, model, dense):
    bar, analysis = own
    inputs = {"inflow": fa.Input(bar.inflow, bias=0.1, std=0.2), "b": fa.Input("b offset", std=1)}
    table = analysis.budget(bar.final, inputs=inputs).table
    assert list(table.index) == ["data", "background", "inflow", "b", "optimiser"]
    slope = refit(bar, model, dense, inflow=1.0) - refit(bar, model, dense, inflow=0.0)
    np.testing.assert_allclose(table.loc["inflow"], [0.1 * slope, 0.2 * abs(slope)], rtol=1e-6)
    offset = refit(bar, model, dense, data=is_b(bar)) - refit(bar, model, dense)
    assert table["std"]["b"] == pytest.approx(abs(offset), rel=1e-6)


def is_b(bar):
    return 1.0 * (bar.observations.table.sensor == "b").to_numpy()


def refit(bar, model, dense, data=0.0, background=0.0, inflow=INFLOW):
    """The final heat at the optimum, with something added to the data and the background."""
    start = dense.background + background
    innovations = data - model.residuals(bar.observations, start, inflow=inflow)
    return model.final(start + dense.gain @ innovations, inflow=inflow)


def test_joint_budget_leave_out_and_profile(own, posed):
    bar, analysis = own
    found = analysis.joint_budget({"mean": weighted_mean, "final": bar.final}, noise=NOISE)
    expected = posed.joint_budget({"mean": weighted_mean, "final": FINAL}, noise=NOISE)
    assert_same(found.covariance, expected.covariance, atol=1e-10)
    left_out = analysis.budget(bar.final, leave_out=2).left_out
    assert_same(left_out, posed.budget(FINAL, leave_out=2).left_out, rtol=0.02, atol=1e-4)
    np.testing.assert_allclose(analysis.profile(bar.final), posed.profile(FINAL), rtol=1e-5)


def test_posterior_and_consistency(own, posed, dense):
    bar, analysis = own
    posterior = fa.posterior(analysis, tolerance=1e-9)
    np.testing.assert_allclose(flat(posterior.variance()), dense.posterior.diagonal(), rtol=1e-6)
    column = posterior.apply(Cofunction(bar.V.dual(), val=dense.e))
    np.testing.assert_allclose(flat(column), dense.posterior @ dense.e, atol=1e-9)
    found, expected = fa.consistency(analysis), fa.consistency(posed)
    assert_same(found.table, expected.table)
    for name in ("chi_squared", "p_value", "background_ratio", "autocorrelation"):
        assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-5)


def test_observation_impact_and_suspects(own, posed):
    bar, analysis = own
    for study in (fa.observation_impact, fa.suspect_sensors):
        assert_same(study(analysis, bar.final), study(posed, FINAL))


def test_placement_for_one_qoi_and_for_several(own, posed, model, dense):
    bar, analysis = own
    candidates, times = fa.Sensors.at_points(bar.V, [0.05, 0.6, 1.0]), [0.02, 0.1]
    options = {"times": times, "std": 0.05, "count": 2, "tolerance": 1e-9}
    alone = fa.place_sensors(analysis, bar.final, candidates, **options)
    assert_same(alone.scores, fa.place_sensors(posed, FINAL, candidates, **options).scores, atol=0)

    qois = {"mean": weighted_mean, "final": bar.final}
    found = fa.place_sensors(analysis, qois, candidates, **options)
    gradients = np.array([dense.e, jacobian(model.final, dense.mean)])

    def variances(*names):
        precision = np.linalg.inv(dense.posterior)
        for name in names:
            rows = pd.DataFrame({"time": times, "x": candidates.table.x[int(name)]})
            G = jacobian(lambda m, rows=rows: model.readings(rows, model.states(m)), dense.mean)
            precision += G.T @ G / 0.05**2
        return np.diag(gradients @ np.linalg.solve(precision, gradients.T))

    share = lambda *names: np.mean(variances(*names) / variances())
    np.testing.assert_allclose(found.scores.reduction, [1 - share(n) for n in "012"], rtol=1e-6)
    first = min("012", key=share)
    second = min(set("012") - {first}, key=lambda name: share(first, name))
    assert list(found.chosen.index) == [first, second]
    left = found.chosen[["variance of mean", "variance of final"]]
    np.testing.assert_allclose(left, [variances(first), variances(first, second)], rtol=1e-6)
    assert found.reduction(list("012")) == pytest.approx(1 - share(*"012"), rel=1e-6)


@pytest.mark.parametrize("factor", [1, 7])
def test_learn_noise(factor):
    fourdvar = linear_heat(std=0.02)
    bar = Bar(fourdvar)
    functional = bar.recorded(lambda: factor * (bar.misfit() + bar.prior()))
    found = fa.learn_noise(fa.optimise(functional, **QUIET))
    expected = fa.learn_noise(fourdvar.solve(**QUIET))
    assert found.table.value["noise"] > 3
    assert_same(found.table, expected.table, rtol=1e-3)
    budget = expected.analysis.budget(FINAL)
    assert_same(found.analysis.budget(bar.final).table, budget.table.drop("model"), rtol=1e-3)


@pytest.mark.parametrize("mix", ["errors", "inputs", "both"])
def test_validate_and_second_order_with_any_mix(own, model, dense, mix):
    bar, analysis = own
    errors = None if mix == "inputs" else ERRORS
    inputs = None if mix == "errors" else {"inflow": fa.Input(bar.inflow, bias=0.1)}
    ideal = refit(bar, model, dense, inflow=INFLOW - 0.1 * bool(inputs))
    actual = refit(bar, model, dense, *(0.05 * is_b(bar), 0.1) * bool(errors)) - ideal
    found = fa.validate(analysis, bar.final, errors, inputs=inputs, progress=False)
    assert (found.actual, found.estimate) == pytest.approx((actual, actual), rel=1e-5)
    second = fa.second_order_estimate(found.analysis, bar.final, errors, inputs=inputs)
    assert second.total == pytest.approx(actual, rel=1e-5)


def test_an_ensemble_has_the_members_of_the_fourdvar(own, posed):
    bar, analysis = own
    found = fa.run_ensemble(analysis, bar.final, ERRORS, NOISE, members=3, **QUIET)
    expected = fa.run_ensemble(posed, FINAL, ERRORS, NOISE, members=3, **QUIET)
    assert_same(*(each.members[["actual", "estimate"]] for each in (found, expected)))


def test_an_ensemble_with_errors_noise_and_inputs_goes_on_from_a_folder(
    own, model, dense, tmp_path
):
    bar, analysis = own
    inputs = {"inflow": fa.Input(bar.inflow, bias=0.1, std=0.5)}
    options = {"inputs": inputs, "folder": tmp_path, **QUIET}
    fa.run_ensemble(analysis, bar.final, ERRORS, NOISE, members=3, **options)
    found = fa.run_ensemble(analysis, bar.final, ERRORS, NOISE, members=4, **options)
    mean = refit(bar, model, dense, 0.05 * is_b(bar), 0.1) - refit(bar, model, dense, inflow=0.4)
    assert found.predicted_mean == pytest.approx(mean, rel=1e-5)
    np.testing.assert_allclose(found.members.estimate, found.members.actual, rtol=1e-5)
    assert (found.budget.table["std"][["data", "background", "inflow"]] > 0).all()


def test_marked_states_give_the_model_its_row(fourdvar, posed):
    bar, trajectory = Bar(fourdvar), fa.Trajectory()
    functional = bar.recorded(lambda: bar.misfit(trajectory=trajectory) + bar.prior())
    analysis = fa.optimise(functional, trajectory=trajectory, **QUIET)
    noise = fa.Noise(model=fa.Covariance.diagonal(bar.V, 0.01), model_correlation=0.05)
    found, expected = (a.budget(FINAL, fa.Errors(model=0.01), noise) for a in (analysis, posed))
    assert_same(found.table, expected.table)
    assert_same(found.by_step, expected.by_step)


def test_a_misfit_that_the_cost_leaves_out_can_be_the_qoi(fourdvar, model, dense):
    bar, checks = Bar(fourdvar), []
    held_out = fa.Observations(fa.Sensors.at_points(bar.V, [0.6]), [0.07], [2.0], std=0.1)

    def cost():
        checks.append(fa.misfit(held_out, bar.run()))
        return bar.misfit() + bar.prior()

    budget = fa.optimise(bar.recorded(cost), **QUIET).budget(checks[0])
    check = lambda m: 50 * np.sum(model.residuals(held_out, m) ** 2)
    gradient = jacobian(check, dense.mean)
    assert len(budget.observations) == len(bar.observations)
    assert budget.value == pytest.approx(check(dense.mean))
    assert budget.std**2 == pytest.approx(gradient @ dense.posterior @ gradient, rel=1e-5)


def test_joint_budget_applies_a_covariance_once_for_each_qoi(posed):
    V, calls = posed.problem.model.space, []
    plain = fa.Covariance.diagonal(V, 0.01)

    def counted(dual):
        calls.append(dual)
        return plain.apply(dual)

    sensors = fa.Sensors.at_points(V, np.linspace(0, 1, 12))
    covariance = fa.Covariance.from_operator(V, counted)
    counts = []
    for number in (4, 8, 12):
        calls.clear()
        qois = {str(k): sensors.as_qoi(k) for k in range(number)}
        posed.joint_budget(qois, noise=fa.Noise(background=covariance, model=covariance))
        counts.append(len(calls))
    assert 0 < counts[2] - counts[1] == counts[1] - counts[0]


class Fit:
    """Two numbers with no prior, from noisy readings of the model. Its references are SciPy's."""

    STD = 0.004

    def __init__(self, fourdvar, model):
        self.bar, self.model = Bar(fourdvar), model
        table = self.bar.observations.table
        noise = self.STD * np.random.default_rng(3).standard_normal(len(table))
        values = np.full(25, np.nan)
        values[np.arange(25) != 7] = model.readings(table, model.states()) + noise
        self.data = fa.Observations(
            self.bar.observations.sensors, TIMES, values.reshape(5, 5), std=self.STD
        )
        self.point = self.refit()
        self.G = jacobian(self.residuals, self.point)
        self.covariance = np.linalg.inv(self.G.T @ self.G)
        gradient = lambda point: jacobian(self.cost, point, 1e-4)
        self.inverse_hessian = np.linalg.inv(jacobian(gradient, self.point, 1e-4))

    def analysis(self, data=None):
        bar = self.bar = Bar(self.bar.fourdvar)
        cost = lambda: fa.misfit(data or self.data, bar.run())
        return fa.optimise(bar.recorded(cost, [bar.log_diffusivity, bar.inflow]), **QUIET)

    def residuals(self, point):
        return self.model.residuals(self.data, None, *point) / self.STD

    def cost(self, point):
        return np.sum(self.residuals(point) ** 2) / 2

    def refit(self, kept=slice(None), added=0.0):
        residuals = lambda point: (self.residuals(point) - added / self.STD)[kept]
        start, tight = [LOG_DIFFUSIVITY, INFLOW], dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
        return optimize.least_squares(residuals, start, "3-point", **tight).x


def log_diffusivity(m):
    return assemble(m[0] * dx)


@pytest.fixture(scope="module")
def fit(fourdvar, model):
    return Fit(fourdvar, model)


@pytest.fixture(scope="module")
def fitted(fit):
    return fit.analysis()


def test_a_fit_with_no_prior_has_the_statistics_of_least_squares(fit, fitted):
    np.testing.assert_allclose(flat(fitted.control), fit.point, atol=1e-7)
    exact = fit.inverse_hessian
    budget = fitted.budget(log_diffusivity)
    assert list(budget.table.index) == ["data", "optimiser"]
    assert budget.std == pytest.approx(np.linalg.norm(fit.G @ exact[0]), rel=1e-4)
    variance = flat(fa.posterior(fitted, tolerance=1e-9).variance())
    np.testing.assert_allclose(variance, exact.diagonal(), rtol=1e-4)
    found = fa.consistency(fitted)
    assert found.chi_squared == pytest.approx(2 * fit.cost(fit.point) / 22)
    assert found.p_value == pytest.approx(stats.chi2.sf(2 * fit.cost(fit.point), 22))


@pytest.mark.filterwarnings("ignore:The posterior of this QoI is not Gaussian")
def test_the_profile_of_such_a_fit(fit, fitted):
    least = 2 * fit.cost(fit.point)
    for end in fitted.profile(log_diffusivity):
        held = optimize.least_squares(lambda q, end=end: fit.residuals([end, *q]), [INFLOW])
        assert 2 * held.cost - least == pytest.approx(1.96**2, rel=2e-3)


def test_dropping_and_adding_sensors_with_no_prior(fit, fitted, model):
    impact = fa.observation_impact(fitted, log_diffusivity)
    for name in "abcde":
        kept = (fit.data.table.sensor != name).to_numpy()
        step = np.linalg.lstsq(fit.G[kept], -fit.residuals(fit.point)[kept])[0]
        # To drop readings is to put in their place what the others predict.
        replaced = ~kept * (fit.residuals(fit.point) + fit.G @ step)
        expected = fit.inverse_hessian[0] @ fit.G.T @ replaced
        assert impact.if_dropped[name] == pytest.approx(expected, rel=1e-4)
    candidates = fa.Sensors.at_points(fit.bar.V, [0.05, 1.0])
    found = fa.place_sensors(fitted, log_diffusivity, candidates, TIMES, fit.STD, tolerance=1e-9)
    assert found.variance == pytest.approx(fit.covariance[0, 0], rel=1e-5)
    for x, reduction in zip(found.scores.x, found.scores.reduction):
        rows = pd.DataFrame({"time": TIMES, "x": x})
        read = lambda point, rows=rows: model.readings(rows, model.states(None, *point))
        G = np.vstack([fit.G, jacobian(read, fit.point) / fit.STD])
        assert reduction == pytest.approx(found.variance - np.linalg.inv(G.T @ G)[0, 0], rel=1e-4)


def test_solving_such_a_fit_again(fit, fitted):
    errors, added = fa.Errors(data={"b": 5e-4}), 5e-4 * is_b(fit.bar)
    actual = fit.refit(added=added)[0] - fit.point[0]
    found = fa.validate(fitted, log_diffusivity, errors, progress=False)
    assert found.actual == pytest.approx(actual, rel=1e-4)
    second = fa.second_order_estimate(found.analysis, log_diffusivity, errors)
    assert abs(second.total - actual) < 0.1 * abs(second.first_order - actual)
    ensemble = fa.run_ensemble(fitted, log_diffusivity, noise=fa.Noise(data_std=1e-5), members=3)
    np.testing.assert_allclose(ensemble.members.estimate, ensemble.members.actual, rtol=5e-3)


def test_leave_out_gives_the_change_of_a_refit_however_far_that_is(fit):
    table = fit.data.table
    added = 0.03 * (table.sensor == "a").to_numpy()
    analysis = fit.analysis(fit.data.with_values(table.value + added))
    budget = analysis.budget(log_diffusivity, leave_out="sensors")
    refits = [fit.refit((table.sensor != name).to_numpy(), added)[0] for name in "abcde"]
    changes = np.array(refits) - budget.value
    std = budget.table["std"]["data"]
    assert abs(changes).max() > 3 * std
    np.testing.assert_allclose(budget.left_out.change, changes, rtol=0.01, atol=0.02 * std)
    suspects = fa.suspect_sensors(analysis, log_diffusivity)
    assert list(suspects.index[suspects.suspect]) == ["a"]


def test_learn_noise_with_no_prior_finds_the_scatter(fit):
    values = np.insert(fit.data.table.value.to_numpy(), 7, np.nan).reshape(5, 5)
    too_sure = fa.Observations(fit.data.sensors, TIMES, values, std=fit.STD / 5)
    learnt = fa.learn_noise(fit.analysis(too_sure))
    scatter = np.sqrt(2 * fit.cost(fit.point) / 22)
    assert 1 <= learnt.table.value["noise"] / (5 * scatter) < 1.25


@pytest.fixture(scope="module")
def without_misfit(fourdvar):
    bar = Bar(fourdvar)
    functional = bar.recorded(lambda: assemble(bar.initial**2 * dx) + bar.prior())
    return fa.optimise(functional, **QUIET)


@pytest.mark.parametrize(
    "study",
    [
        lambda analysis: analysis.residuals,
        lambda analysis: analysis.budget(weighted_mean, fa.Errors(data=0.1)),
        lambda analysis: analysis.budget(weighted_mean, leave_out=4),
        lambda analysis: fa.observation_impact(analysis, weighted_mean),
        lambda analysis: fa.suspect_sensors(analysis, weighted_mean),
        lambda analysis: fa.place_sensors(
            analysis, weighted_mean, fa.Sensors.of_field(analysis.control.function_space()), None, 1
        ),
        lambda analysis: fa.run_ensemble(analysis, weighted_mean, noise=NOISE, members=3),
        fa.consistency,
        fa.learn_noise,
    ],
)
def test_a_study_that_needs_a_misfit_shows_the_line(without_misfit, study):
    with pytest.raises(fa.InputError, match=r"J = fa\.misfit\("):
        study(without_misfit)


def test_an_error_of_the_background_shows_the_line_of_the_prior(fitted):
    with pytest.raises(fa.InputError, match=r"\+ fa\.prior\("):
        fa.validate(fitted, log_diffusivity, fa.Errors(background=[0.1, 0.0]))
