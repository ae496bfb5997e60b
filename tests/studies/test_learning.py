"""Weak constraints, robust losses and learnt noise, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from firedrake import Function
from hypothesis import given
from hypothesis import strategies as st
from problems import Dense, log_diffusivity, nonlinear_heat, weighted_mean
from records import NAMES, QUIET, SHAPE, STD, TIMES, parts, problem_with, record
from support import flat, like

import fe_aposteriori as fa
from fe_aposteriori.covariance.series_noise import SeriesNoise
from fe_aposteriori.studies.evidence import Evidence

LAGS = np.abs(np.subtract.outer(*[np.repeat(TIMES[1:], len(NAMES))] * 2))
SAME = np.equal.outer(*[np.tile(NAMES, SHAPE[0])] * 2)


def model_noise(std=0.03):
    return fa.Covariance.correlated(parts()[0].space, std, 0.2)


def dense(covariance):
    zero = Function(covariance.space)
    units = np.eye(len(flat(zero)))
    return np.linalg.inv([flat(covariance.apply_inverse(like(zero, row))) for row in units])


def kalman_smoother(values, Q):
    """Rauch, Tung and Striebel's, with matrices from untaped steps."""
    model, background, prior, sensors = parts()
    units = [like(background, row) for row in np.eye(len(flat(background)))]
    load = flat(model.step(0, Function(model.space), background))
    M = np.array([flat(model.step(0, unit, background)) - load for unit in units]).T
    H = np.array([sensors.measure(unit) for unit in units]).T
    filtered, forecasts = [(flat(background), dense(prior))], []
    for y in values:
        x, P = M @ filtered[-1][0] + load, M @ filtered[-1][1] @ M.T + Q
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + STD**2 * np.eye(len(y)))
        forecasts.append((x, P))
        filtered.append((x + gain @ (y - H @ x), P - gain @ H @ P))
    smoothed = [filtered[-1]]
    for (x, P), (ahead, spread) in zip(filtered[-2::-1], forecasts[::-1]):
        gain, (later, left) = P @ M.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (x + gain @ (later - ahead), P + gain @ (left - spread) @ gain.T))
    return smoothed, np.array([weighted_mean(unit) for unit in units])


@pytest.mark.parametrize("own_model", [False, True])
def test_a_weak_constraint_is_a_kalman_smoother(own_model, tmp_path):
    values, Q = record(0, fa.Noise(model=model_noise())), model_noise()
    problem = problem_with(values, model_noise=Q)
    if own_model:
        model = fa.Model(problem.model.space, TIMES, problem.model.step)
        problem = fa.FourDVar(model, *parts()[1:3], problem.observations, model_noise=Q)
    analysis, (smoothed, e) = problem.solve(**QUIET), kalman_smoother(values, dense(Q))
    assert np.allclose([flat(x) for x in analysis.states], [x for x, _ in smoothed], atol=1e-6)
    assert np.allclose(flat(analysis.control), smoothed[0][0], atol=1e-6)
    for step, qoi in ((0, weighted_mean), (9, fa.Forecast(9, lambda x, m: weighted_mean(x)))):
        budget = analysis.budget(qoi, rtol=1e-9)
        assert budget.std**2 == pytest.approx(e @ smoothed[step][1] @ e, rel=1e-6)
        assert budget.table["std"]["model"] > 0.1 * budget.std
    errors = fa.Errors(data={"b": 0.1}, background=0.2, model=0.01)
    check = fa.validate(analysis, weighted_mean, errors, progress=False)
    assert check.effectivity == pytest.approx(1, abs=1e-5)
    fa.save_results(tmp_path / "saved.h5", {"mean": check.budget}, check.analysis)
    saved = fa.load_results(tmp_path / "saved.h5")
    assert isinstance(saved.control, Function)
    assert saved.biases("mean", errors).total == pytest.approx(check.actual, rel=1e-5)


def test_a_very_smooth_model_noise_is_not_lost_in_round_off():
    Q = fa.Covariance.correlated(parts()[0].space, 0.03, 2.5)
    values = record(0, fa.Noise(model=Q))
    zero = Function(Q.space.dual())
    matrix = np.array([flat(Q.apply(like(zero, row))) for row in np.eye(len(flat(zero)))])
    analysis = problem_with(values, model_noise=Q).solve(**QUIET | {"rtol": 1e-7})
    assert np.allclose(flat(analysis.control), kalman_smoother(values, matrix)[0][0][0], atol=2e-4)


@pytest.mark.parametrize(
    ("loss", "rho"),
    [
        ("huber", lambda z: 4 * (np.sqrt(1 + z**2 / 4) - 1)),
        ("student-t", lambda z: 4.5 * np.log(1 + z**2 / 9)),
    ],
)
def test_a_robust_loss_shrugs_off_a_gross_error(loss, rho):
    clean = record(1)
    values = clean.copy()
    values[2, 4] += 100 * STD
    ideal, spoilt = (
        problem_with(each).solve(**QUIET).budget(weighted_mean) for each in (clean, values)
    )
    analysis, matrices = problem_with(values, loss=loss).solve(**QUIET), Dense(problem_with(values))
    budget = analysis.budget(weighted_mean)
    assert abs(budget.value - ideal.value) < 0.5 * ideal.std < abs(spoilt.value - ideal.value) / 10
    assert (
        budget.std == pytest.approx(ideal.std, rel=0.1) and spoilt.findings and not budget.findings
    )

    def cost(x):
        shift, z = x - matrices.background, (matrices.G @ x - matrices.y) / STD
        return shift @ np.linalg.solve(matrices.B, shift) / 2 + rho(z).sum()

    best = scipy.optimize.minimize(cost, Dense(problem_with(clean)).mean, method="BFGS")
    assert analysis.cost == pytest.approx(best.fun, rel=1e-7)
    check = fa.validate(analysis, weighted_mean, fa.Errors(data={"e": 1e-4}), progress=False)
    assert check.effectivity == pytest.approx(1, abs=2e-3)
    with pytest.raises(fa.InputError, match="Gaussian"):
        fa.suspect_sensors(analysis, weighted_mean)


def test_losses_are_checked():
    with pytest.raises(fa.InputError, match="Did you mean 'huber'"):
        problem_with(record(0), loss="hubber")
    data = fa.Observations(parts()[3], TIMES[1:], record(0), covariance=np.eye(len(NAMES)))
    with pytest.raises(fa.InputError, match="independent"):
        fa.FourDVar(*parts()[:3], data, loss="huber")
    with pytest.raises(fa.InputError, match="independent"):
        fa.learn_noise(fa.FourDVar(*parts()[:3], data).solve(**QUIET))


@given(st.integers(0, 10**6))
def test_noise_with_memory_and_biases_is_its_matrix(seed):
    rng = np.random.default_rng(seed)
    channels, times, stds = rng.integers(0, 3, 12), rng.permutation(12) * 0.7, rng.uniform(1, 2, 12)
    biases, same = np.array([0, 1.0, 3.0])[channels], np.equal.outer(channels, channels)
    series = np.outer(stds, stds) * np.exp(-np.abs(np.subtract.outer(times, times)) / 2)
    R = same * (series + np.outer(biases, biases))
    noise, inverse = SeriesNoise(stds, channels, times, np.full(12, 2.0), biases), np.linalg.inv(R)
    gram, log_det = noise.gram(np.eye(12))
    assert np.allclose([noise.action(unit) for unit in np.eye(12)], R)
    assert np.allclose(gram, inverse) and np.allclose(noise.solve(np.eye(12)), inverse)
    assert np.allclose(noise.precisions(), inverse.diagonal())
    assert log_det == pytest.approx(np.linalg.slogdet(R)[1])


def test_what_is_learnt_has_the_most_evidence_and_is_solved_with():
    values = record(2, fa.Noise(data_std=3 * STD, data_correlation=0.03))
    values += [0.5, -0.6, 0.1, 0.7, -0.4, 0.0]
    problem = problem_with(values)
    learnt, matrices = fa.learn_noise(problem.solve(**QUIET)), Dense(problem)
    found = learnt.table.value
    assert set(found.index) == {"noise", "correlation time", "sensor bias"}
    covariance = lambda s, memory, bias: STD**2 * SAME * (s**2 * np.exp(-LAGS / memory) + bias**2)

    def deviance(logs):
        S = covariance(*np.exp(logs)) + matrices.G @ matrices.B @ matrices.G.T
        d = matrices.y - matrices.G @ matrices.background
        return np.linalg.slogdet(S)[1] + d @ np.linalg.solve(S, d) - 4 * (logs[0] + logs[2])

    best = scipy.optimize.minimize(deviance, np.log([3, 0.03, 10]), method="Nelder-Mead")
    ours = found[["noise", "correlation time", "sensor bias"]].to_numpy()
    assert deviance(np.log(ours)) == pytest.approx(best.fun, abs=0.02)
    again, budget = Dense(problem, noise=covariance(*ours)), learnt.analysis.budget(weighted_mean)
    assert np.allclose(flat(learnt.analysis.control), again.mean, atol=1e-6)
    assert budget.std**2 == pytest.approx(again.e @ again.posterior @ again.e, rel=1e-4)
    assert learnt.biases["d", "value"] - learnt.biases["b", "value"] == pytest.approx(1.3, abs=0.3)
    assert not budget.findings and "a offset" not in budget.unstated.index
    assert learnt.apply(problem).solve(**QUIET).cost == pytest.approx(learnt.analysis.cost)
    with pytest.raises(fa.InputError, match="same observations"):
        learnt.apply(problem_with(values, 2 * STD))
    assert "correlated" in str(learnt) and fa.consistency(learnt.analysis).consistent


def test_the_scales_of_the_background_and_of_the_model_are_learnt():
    values = record(3, fa.Noise(model=model_noise(0.1)))
    model, background, prior, _ = parts()
    data, tight = (
        problem_with(values).observations,
        fa.Covariance.correlated(model.space, 0.01, 0.3),
    )
    problem = fa.FourDVar(model, background, tight, data, model_noise=model_noise(0.02))
    found = fa.learn_noise(problem.solve(**QUIET)).table.value
    assert found["model noise"] == pytest.approx(5, rel=0.25)
    assert 15 < found["background"] < 150


@pytest.mark.parametrize(("length", "given"), [(0.15, 0.4), (0.4, 0.2)])
def test_the_length_of_the_model_noise_is_the_one_with_the_most_evidence(length, given):
    model, _, _, sensors = parts()
    of_length = lambda own: fa.Covariance.correlated(model.space, 0.1, own)
    values = record(3, fa.Noise(model=of_length(length)))
    problem = problem_with(values, model_noise=of_length(given))
    learnt, matrices = fa.learn_noise(problem.solve(**QUIET)), Dense(problem_with(values))
    (stretch,) = learnt.table.value
    assert given * stretch == pytest.approx(length, rel=0.42) and "stated length" in str(learnt)

    zero = Function(model.space)
    units = [like(zero, row) for row in np.eye(len(flat(zero)))]
    M = np.array([flat(model.step(0, u, zero)) - flat(model.step(0, zero, zero)) for u in units]).T
    H, steps = np.array([sensors.measure(unit) for unit in units]).T, range(len(values))
    after = lambda k: H @ np.linalg.matrix_power(M, k) if k >= 0 else 0 * H
    by_step = [np.vstack([after(k - j) for k in steps]) for j in steps]
    d = matrices.y - matrices.G @ matrices.background

    def least_deviance(by):
        Q = dense(of_length(given * by))
        rest = matrices.R + matrices.G @ matrices.B @ matrices.G.T
        of_model = sum(G @ Q @ G.T for G in by_step)
        trials = (rest + factor**2 * of_model for factor in np.geomspace(0.3, 3, 60))
        return min(np.linalg.slogdet(S)[1] + d @ np.linalg.solve(S, d) for S in trials)

    assert stretch == pytest.approx(min(2 ** (np.arange(-2, 9) / 2), key=least_deviance))
    smoothed, e = kalman_smoother(values, dense(of_length(given * stretch)))
    budget = learnt.analysis.budget(weighted_mean, rtol=1e-9)
    assert budget.value == pytest.approx(e @ smoothed[0][0], abs=1e-6)
    assert budget.std**2 == pytest.approx(e @ smoothed[0][1] @ e, rel=1e-5)


def test_gross_errors_are_named_and_clean_data_are_left_alone():
    values = record(4)
    plain = problem_with(values).solve(**QUIET)
    learnt = fa.learn_noise(plain)
    assert not learnt.findings and learnt.analysis.cost == pytest.approx(plain.cost)
    values[[0, 5, 6], [1, 3, 3]] += [20 * STD, -200 * STD, 8 * STD]
    learnt = fa.learn_noise(problem_with(values).solve(**QUIET))
    assert list(learnt.gross.sensor) == ["b", "d", "d"] and "sensor 'd'" in str(learnt)
    values[[0, 5, 6], [1, 3, 3]] = np.nan
    without = problem_with(values).solve(**QUIET).budget(weighted_mean)
    assert learnt.analysis.evaluate(weighted_mean) == pytest.approx(
        without.value, abs=without.std / 100
    )


def test_data_with_no_noise_are_named_as_such():
    exact = record(7, fa.Noise(data_std=0))
    with pytest.warns(fa.TrustWarning, match="far less noise"):
        learnt = fa.learn_noise(problem_with(exact).solve(progress=False))
    assert np.abs(learnt.analysis.residuals.residual).max() < STD / 100
    with pytest.raises(fa.InputError, match="same observations"):
        learnt.apply(problem_with(exact + 1))


def test_a_lucky_background_is_not_taken_for_an_exact_one():
    lucky = problem_with(record(8)).predict(parts()[1]).reshape(SHAPE)
    analysis = problem_with(lucky + STD * np.random.default_rng(0).standard_normal(SHAPE)).solve(
        **QUIET
    )
    learnt = fa.learn_noise(analysis).analysis
    assert learnt.budget(weighted_mean).std > 0.9 * analysis.budget(weighted_mean).std
    assert learnt.problem.covariance.sample(0).dat.norm == pytest.approx(
        parts()[2].sample(0).dat.norm
    )


def test_ordinary_readings_are_seldom_taken_for_gross_errors():
    table = pd.DataFrame({"time": np.arange(40.0), "channel": 0, "std": 1.0, "scale": "noise"})
    records = np.random.default_rng(0).standard_normal((300, 40))
    for factor in (1, 3):
        found = [Evidence(table, factor * d, np.ones((1, 40)), np.ones(1), 0 * d) for d in records]
        assert sum(each.gross_errors({"noise": np.log(factor)}).any() for each in found) <= 9


def test_a_nonlinear_problem_is_linearised_again():
    whole = nonlinear_heat()
    problem = fa.FourDVar(whole.model, whole.background, whole.covariance, whole.observations[0])
    noisy = problem.perturbed(problem.draw_errors(0, fa.Noise(data_std=0.01, background=0)))
    first = fa.learn_noise(noisy.solve(**QUIET))
    assert first.table.value["noise"] == pytest.approx(0.05, rel=0.4)
    second = fa.learn_noise(first.analysis)
    assert not second.findings
    assert second.analysis.evaluate(log_diffusivity) == pytest.approx(-0.7, abs=0.1)


def test_the_background_ratio_is_the_factor_with_the_most_evidence():
    problem = problem_with(record(5))
    matrices, found = Dense(problem), fa.consistency(problem.solve(**QUIET)).background_ratio
    d, signal = (
        matrices.y - matrices.G @ matrices.background,
        matrices.G @ matrices.B @ matrices.G.T,
    )

    def deviance(ratio):
        S = matrices.R + ratio * signal
        return np.linalg.slogdet(S)[1] + d @ np.linalg.solve(S, d)

    best = scipy.optimize.minimize_scalar(deviance, bounds=(0.01, 100))
    assert found == pytest.approx(best.x, rel=0.05)


def test_a_headline_says_when_the_residuals_contradict_the_noise():
    headline = lambda *given: str(analysis.budget(weighted_mean, None, *given)).splitlines()[0]
    analysis = problem_with(record(6)).solve(**QUIET)
    assert "BUT" not in headline() and "times the stated noise" in headline(fa.Noise(data_std=0.02))
    true = fa.Noise(data_std=3 * STD, data_correlation=0.1)
    analysis = problem_with(record(6, true)).solve(**QUIET)
    assert "times the stated noise and correlated in time" in headline()
    assert "BUT" not in headline(true)
