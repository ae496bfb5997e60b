"""Means, variances and the posterior, against dense algebra and ensembles."""

import json

import numpy as np
import pytest
from firedrake import Cofunction, Function, assemble, dx
from hypothesis import given
from hypothesis import strategies as st
from problems import Dense, linear_analysis, linear_heat, weighted_mean
from support import flat, like

import fe_aposteriori as fa


def mean(m):
    return assemble(m * dx)


@pytest.fixture(scope="module")
def dense():
    return Dense(linear_analysis().problem)


@pytest.fixture(scope="module")
def model_gain(dense):
    """The QoI's derivative by the error of each step, from perturbed forward runs."""
    problem = linear_analysis().problem
    zero = Function(problem.model.space)
    base = problem.predict(zero)
    effects = []
    for unit in np.eye(4 * 9):
        errors = fa.Errors(model=[like(zero, row) for row in unit.reshape(4, 9)])
        effects.append(problem.perturbed(errors).predict(zero) - base)
    return -np.array(effects) @ (dense.e @ dense.gain)


def test_posterior_variance_is_the_sum_of_the_background_and_data_lines(dense):
    budget = linear_analysis().budget(weighted_mean)
    assert budget.std**2 == pytest.approx(budget.impact.posterior_variance, rel=1e-8)
    assert budget.std**2 == pytest.approx(dense.e @ dense.posterior @ dense.e, rel=1e-8)
    assert budget.by("time").variance.sum() == pytest.approx(budget.table["std"]["data"] ** 2)


@given(st.integers(0, 1000))
def test_true_data_covariance_in_each_form(dense, seed):
    analysis, rng = linear_analysis(), np.random.default_rng(seed)
    table, gain = analysis.residuals, dense.e @ dense.gain
    stds, memory = rng.uniform(0.05, 0.3, len(table)), rng.uniform(0.01, 0.1)
    times, sensors = table.time.to_numpy(), table.sensor.to_numpy(str)
    correlation = np.exp(-np.abs(times[:, None] - times) / memory) * (sensors[:, None] == sensors)
    matrix = np.outer(stds, stds) * correlation
    for noise in (
        fa.Noise(data_std=stds, data_correlation=memory),
        fa.Noise(data_covariance=matrix),
        fa.Noise(data_covariance=lambda values: matrix @ values),
    ):
        variance = analysis.budget(weighted_mean, noise=noise, rtol=1e-10).table["std"]["data"] ** 2
        assert variance == pytest.approx(gain @ matrix @ gain, rel=1e-8)


def test_model_noise_correlated_in_space_and_time(dense, model_gain):
    analysis = linear_analysis()
    space = analysis.problem.covariance
    in_time = 0.5 ** np.abs(np.subtract.outer(range(4), range(4)))
    full = lambda k, l, dual: like(analysis.control, in_time[k, l] * flat(space.apply(dual)))
    expected = model_gain @ np.kron(in_time, dense.B) @ model_gain
    for noise in (
        fa.Noise(model=space, model_correlation=in_time),
        fa.Noise(model=space, model_correlation=0.025 / np.log(2)),
        fa.Noise(model=full),
    ):
        budget = analysis.budget(weighted_mean, noise=noise)
        assert budget.table["std"]["model"] ** 2 == pytest.approx(expected, rel=1e-7)
        assert budget.by_step.variance.sum() == pytest.approx(expected, rel=1e-7)
    assert budget.impact.model_variance(space, in_time).sum() == pytest.approx(expected, rel=1e-7)


def test_joint_covariance_and_columns(dense):
    analysis = linear_analysis()
    joint = analysis.joint_budget({"weighted": weighted_mean, "plain": mean})
    gradients = np.array([dense.e, Dense(analysis.problem, mean).e])
    np.testing.assert_allclose(
        joint.covariance, gradients @ dense.posterior @ gradients.T, rtol=1e-7
    )
    node = np.argmin(np.abs(analysis.problem.model.space.mesh().coordinates.dat.data_ro - 0.25))
    (column,) = analysis.covariance_columns(
        fa.Sensors.at_points(analysis.problem.model.space, [0.25])
    )
    np.testing.assert_allclose(flat(column), dense.posterior[node], atol=1e-9)


def test_low_rank_posterior(dense):
    analysis = linear_analysis()
    posterior = fa.posterior(analysis, tolerance=1e-9)
    np.testing.assert_allclose(flat(posterior.variance()), dense.posterior.diagonal(), rtol=1e-7)
    dual = like(Cofunction(analysis.problem.model.space.dual()), dense.e)
    np.testing.assert_allclose(flat(posterior.apply(dual)), dense.posterior @ dense.e, atol=1e-10)
    rng = np.random.default_rng(0)
    samples = np.array([flat(posterior.sample(rng)) for _ in range(800)])
    whitened = np.linalg.solve(np.linalg.cholesky(dense.posterior), (samples - dense.mean).T)
    assert np.abs(whitened @ whitened.T / 800 - np.eye(9)).max() < 0.17
    with pytest.warns(fa.TrustWarning, match="leaves out eigenvalues"):
        fa.posterior(analysis, rank=2)


def test_low_rank_posterior_makes_later_solves_cheap():
    problem = linear_heat(cells=64, std=0.005)
    first = problem.solve()
    posterior = fa.posterior(first, tolerance=1e-4)
    assert len(posterior.eigenvalues) < 30
    member = problem.perturbed(problem.draw_errors(0))
    assert member.solve(preconditioner=posterior).iterations <= first.iterations / 4
    plain = first.impact_factors(mean, preconditioner=problem.covariance)
    assert first.impact_factors(mean, preconditioner=posterior).iterations <= plain.iterations / 3


def test_intervals_cover_and_an_ensemble_matches_the_prediction():
    ideal = linear_analysis()
    V = ideal.problem.model.space
    errors = fa.Errors(data={"c": 0.1}, model=Function(V).assign(0.01))
    noise = fa.Noise(
        data_correlation=0.05, model=fa.Covariance.white(V, 0.02), model_correlation=0.1
    )
    posterior = fa.posterior(ideal, tolerance=1e-9)
    result = fa.run_ensemble(
        ideal, weighted_mean, errors, noise, members=200, preconditioner=posterior
    )
    assert result.table.inside.all() and result.paired_slope == pytest.approx(1, abs=1e-6)
    np.testing.assert_allclose(result.members.estimate, result.members.actual, atol=1e-7)
    # Each member's interval is this one moved by its error, and should hold the ideal value.
    low, high = result.budget.interval(0.95)
    covered = (result.budget.value - result.members.actual).between(low, high)
    assert 0.91 <= covered.mean() <= 0.99


def test_an_ensemble_resumes_and_refuses_other_settings(tmp_path):
    ideal = linear_analysis()
    run = lambda members, **options: fa.run_ensemble(ideal, mean, members=members, **options)
    whole = run(6).members
    run(4, folder=tmp_path)
    (tmp_path / "member-00001.json").unlink()
    untouched = (tmp_path / "member-00002.json").stat().st_mtime_ns
    np.testing.assert_allclose(run(6, folder=tmp_path).members.actual, whole.actual, atol=1e-9)
    assert (tmp_path / "member-00002.json").stat().st_mtime_ns == untouched
    assert json.loads((tmp_path / "member-00005.json").read_text())["format_version"] == 1
    for other in ({"seed": 1}, {"noise": fa.Noise(data_std=0.2)}, {"errors": fa.Errors(data=0.1)}):
        with pytest.raises(fa.InputError, match="other settings"):
            run(6, folder=tmp_path, **other)


def test_a_member_that_fails_is_reported():
    ideal = linear_analysis()
    with pytest.warns(fa.TrustWarning, match=r"Members \[0, 1, 2\] failed"):
        result = fa.run_ensemble(
            ideal, mean, members=3, max_iterations=1, preconditioner=ideal.problem.covariance
        )
    assert result.members.actual.isna().all() and "max_iterations" in str(result)
    with pytest.raises(fa.NumericalError, match="too few"):
        result.intervals(0.9)


def test_bad_statistics_are_refused():
    analysis = linear_analysis()
    Q = analysis.problem.covariance
    for message, noise in {
        "not symmetric": fa.Noise(data_covariance=np.tri(24)),
        "not positive": fa.Noise(model=Q, model_correlation=2 * np.eye(4) - 1),
        "0 or more": fa.Noise(data_std=-1.0),
        "model error's covariance is not symm": fa.Noise(
            model=lambda k, l, v: Q.apply(v) if k < l else None
        ),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            analysis.budget(mean, noise=noise)
