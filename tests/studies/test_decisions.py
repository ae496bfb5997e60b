"""Trust in an estimate, the observations that matter, faulty sensors, and new ones."""

import warnings

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, UnitIntervalMesh, assemble, dx, exp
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
from support import orders

import fe_aposteriori as fa

QUIET = {"rtol": 1e-11, "progress": False}


def test_second_order_estimate_has_a_remainder_of_order_three():
    ideal = nonlinear_heat().solve(method="newton-cg", **QUIET)
    V, remainders = ideal.problem.model.space, []
    for scale in (0.1, 0.05):
        errors = fa.Errors(data=[0.3 * scale, -0.1 * scale], model=Function(V).assign(0.02 * scale))
        computed = ideal.problem.perturbed(errors).solve(ideal.control, method="newton-cg", **QUIET)
        actual = computed.evaluate(log_diffusivity) - ideal.evaluate(log_diffusivity)
        result = fa.second_order_estimate(computed, log_diffusivity, errors)
        assert result.error_bar == pytest.approx(abs(actual - result.first_order), rel=0.1)
        remainders.append(actual - result.total)
    assert orders(remainders)[0] == pytest.approx(3, abs=0.2)


def test_the_warning_comes_before_the_first_order_estimate_goes_badly_wrong():
    ideal, outcomes = linear_analysis(), []
    steep = lambda m: assemble(exp(8 * m) * dx)
    for bias in (0.002, 0.008, 0.02, 0.1, 0.3):
        errors = fa.Errors(data=bias)
        computed = ideal.problem.perturbed(errors).solve(**QUIET)
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = fa.second_order_estimate(computed, steep, errors)
        miss = abs(result.first_order / (computed.evaluate(steep) - ideal.evaluate(steep)) - 1)
        outcomes.append((miss, any("too large" in str(each.message) for each in caught)))
    assert [warned for _, warned in outcomes] == [False, False, True, True, True]
    assert outcomes[2][0] < 0.1 and outcomes[-1][0] > 1


@pytest.mark.parametrize("correlated", [False, True])
def test_dropping_observations_and_sensors_is_exact_for_a_linear_problem(correlated):
    between = 0.01 * (0.6 * correlated) ** np.abs(np.subtract.outer(range(5), range(5)))
    problem = linear_heat(std=None, covariance=between) if correlated else linear_heat()
    present = np.delete(np.arange(25), 7)
    dense = Dense(problem, noise=np.kron(np.eye(5), between)[np.ix_(present, present)])
    analysis = problem.solve(**QUIET)
    change = lambda kept: dense.e @ (dense.solve(np.flatnonzero(kept))[0] - dense.mean)
    each = fa.observation_impact(analysis, weighted_mean, by=None)
    np.testing.assert_allclose(
        each.if_dropped, [change(each.index != i) for i in each.index], atol=1e-9
    )
    assert each.impact.sum() == pytest.approx(dense.e @ (dense.mean - dense.background))
    sensors = fa.observation_impact(analysis, weighted_mean)
    np.testing.assert_allclose(
        sensors.if_dropped, [change(each.sensor != s) for s in "abcde"], atol=1e-9
    )


def test_dropping_a_sensor_agrees_with_solving_a_nonlinear_problem_again():
    problem = nonlinear_heat()
    problem = problem.perturbed(fa.Errors(data=[{"1": 0.05}, 0.0]))
    analysis = problem.solve(**QUIET)
    squares, field = problem.observations
    values = squares.table.value.to_numpy().reshape(5, 5) * [1, np.nan, 1, 1, 1]
    fewer = [fa.Observations(squares.sensors, TIMES, values, std=0.2), field]
    again = fa.FourDVar(problem.model, problem.background, problem.covariance, fewer).solve(**QUIET)
    actual = again.evaluate(log_diffusivity) - analysis.evaluate(log_diffusivity)
    assert fa.observation_impact(analysis, log_diffusivity).if_dropped["1"] == pytest.approx(
        actual, rel=0.1
    )


def network(times):
    V = FunctionSpace(UnitIntervalMesh(20), "CG", 1)
    model = fa.Heat(V, np.unique([0, *times]), diffusivity=0.05)
    sensors = fa.Sensors.at_points(V, np.linspace(0.02, 0.98, 24))
    observations = fa.Observations(sensors, times, np.zeros((len(times), 24)), std=0.1)
    problem = fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 1.0, 0.3), observations)
    return problem, fa.posterior(problem.solve(**QUIET), tolerance=1e-6)


def noisy(problem, posterior, seed, faults=0.0, noise=None):
    member = problem.perturbed(problem.draw_errors(seed, noise)).perturbed(fa.Errors(data=faults))
    return member.solve(preconditioner=posterior, progress=False)


def test_planted_faults_are_ranked_first_and_named():
    times = np.linspace(0, 0.2, 12)
    problem, posterior = network(times)
    values = noisy(problem, posterior, 0).residuals.value.to_numpy().reshape(12, 24).copy()
    values[:, 4] += 0.3
    values[:, 11] += np.linspace(-0.3, 0.3, 12)
    values[:, 19] = values[0, 19]
    analysis = noisy(problem, posterior, 0).problem.with_values(values).solve(**QUIET)
    ranking = fa.suspect_sensors(analysis, weighted_mean, posterior=posterior)
    assert ranking.fault[ranking.suspect].to_dict() == {"4": "bias", "11": "drift", "19": "stuck"}
    assert abs(ranking.bias["4"] - 0.3) < 3 * ranking.bias_std["4"]


def test_false_alarms_keep_to_their_rate_and_one_time_is_enough():
    problem, posterior = network([0.0])
    ranked = lambda *a: fa.suspect_sensors(
        noisy(problem, posterior, *a), weighted_mean, posterior=posterior, false_alarm_rate=0.2
    )
    assert 5 <= sum(ranked(seed).suspect.any() for seed in range(60)) <= 19
    assert ranked(0, {"7": 0.6}).index[0] == "7"


def test_consistency_passes_right_statistics_and_names_wrong_ones():
    problem, posterior = network(np.linspace(0, 0.2, 30))
    assert all(fa.consistency(noisy(problem, posterior, seed)).consistent for seed in range(3))
    V = problem.model.space
    for message, noise in {
        "χ² test": fa.Noise(data_std=0.15),
        "background is": fa.Noise(background=fa.Covariance.correlated(V, 8.0, 0.3)),
        "successive residuals": fa.Noise(data_correlation=0.02),
    }.items():
        analysis = noisy(problem, posterior, 0, noise=noise)
        with pytest.warns(fa.TrustWarning, match=f"error bars are too small.*{message}"):
            result = fa.consistency(analysis)
    assert (
        analysis.budget(weighted_mean, noise=result.noise).std
        > 1.5 * analysis.budget(weighted_mean).std
    )
    assert not fa.suspect_sensors(
        analysis, weighted_mean, noise=fa.Noise(data_correlation=0.02)
    ).suspect.any()


def test_placement_predicts_the_variance_of_the_problem_with_the_new_sensors():
    analysis = linear_analysis()
    problem, spots = analysis.problem, np.linspace(0, 1, 7)
    candidates = fa.Sensors.at_points(problem.model.space, spots)
    placement = fa.place_sensors(
        analysis, weighted_mean, candidates, TIMES, 0.1, count=2, tolerance=1e-8
    )

    def variance_with(names):
        points = [*POINTS, *spots[[int(name) for name in names]]]
        with_them = Dense(linear_heat(points=points))
        return with_them.e @ with_them.posterior @ with_them.e

    alone = [variance_with([]) - variance_with([name]) for name in placement.scores.index]
    np.testing.assert_allclose(placement.scores.reduction, alone, rtol=1e-6)
    first, second = placement.chosen.index
    assert int(first) == np.argmax(alone)
    assert placement.chosen.variance[second] == pytest.approx(
        variance_with([first, second]), rel=1e-6
    )
    assert placement.reduction([first, second]) == pytest.approx(placement.chosen.reduction.sum())
    others = placement.scores.index.drop(first)
    assert second == max(others, key=lambda name: placement.reduction([first, name]))
