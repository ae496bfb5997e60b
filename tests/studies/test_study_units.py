"""A change of units changes the answer of a study by its scale alone."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    assemble,
    dx,
)

import fe_aposteriori as fa

QUIET = {"rtol": 1e-10, "progress": False}


@cache
def answers(length=1.0, field=1.0, size=1.0, cost=1.0):
    """In units in which these are all 1."""
    spread = field / np.sqrt(cost)

    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        model = fa.Heat(V, [0, 0.05, 0.1], 0.05 * length**2)
        sensors = fa.Sensors.at_points(V, length * np.array([0.2, 0.45, 0.8]))
        values = field * np.array([[1.0, 1.3, 0.8], [1.1, 1.2, 0.9]])
        data = fa.Observations(sensors, [0.05, 0.1], values, std=0.2 * spread)
        prior = fa.Covariance.correlated(V, spread, 0.3 * length, smoothness=2)
        return fa.FourDVar(model, Function(V), prior, data)

    def qoi(m):
        return assemble(Constant(size / field / length) * m * dx)

    problem = build(IntervalMesh(8, length))
    V, analysis, std = problem.model.space, problem.solve(**QUIET), size / np.sqrt(cost)
    candidates = fa.Sensors.at_points(V, length * np.array([0.1, 0.6, 0.95]))
    placement = fa.place_sensors(analysis, qoi, candidates, [0.1], 0.2 * spread, count=2)
    posterior, again = fa.posterior(analysis), problem.with_values(field).solve(**QUIET)
    errors = fa.Errors(data=0.1 * field, model=0.01 * field)
    noise = fa.Noise(model=fa.Covariance.white(V, 0.01 * spread * np.sqrt(length)))
    found = {
        "placement": placement.scores.reduction / std**2,
        "eigenvalues": posterior.eigenvalues[:4],
        "variance": posterior.variance_at(candidates) / spread**2,
        "dropped": fa.observation_impact(again, qoi, posterior=posterior).if_dropped / size,
        "suspects": fa.suspect_sensors(analysis, qoi).bias.sort_index() / field,
        "second order": fa.second_order_estimate(analysis, qoi, errors).total / size,
        "model noise": analysis.budget(qoi, noise=noise).table["std"]["model"] / std,
        "discretisation": fa.discretisation_error(analysis, qoi, build).space / size,
    }
    if cost == 1:  # Otherwise the noise is below the round-off of the values, or swamps them.
        members = fa.run_ensemble(analysis, qoi, errors, noise, members=3, **QUIET).members
        found["ensemble"] = members.actual / size
    return found


@pytest.mark.parametrize("scale", [1e-14, 1e14])
@pytest.mark.parametrize("name", ["length", "field", "size", "cost"])
def test_studies_scale_with_the_units(name, scale):
    for study, found in answers(**{name: scale}).items():
        np.testing.assert_allclose(found, answers()[study], rtol=1e-6, err_msg=study)


@cache
def two_controls(unit):
    """The source's strength is in this unit, and the initial state is not."""
    mesh = IntervalMesh(8, 1.0)
    V = FunctionSpace(mesh, "CG", 1)
    heat = fa.Heat(V, [0, 0.05, 0.1], 0.05)
    step = lambda k, x, m: Function(V).assign(heat.step(k, x, m[0]) + (0.1 / unit) * m[1])
    sensors = fa.Sensors.at_points(V, [0.2, 0.45, 0.8])
    data = fa.Observations(sensors, [0.05, 0.1], [[1.0, 1.3, 0.8], [1.1, 1.2, 0.9]], std=0.2)
    prior = [fa.Covariance.white(V, std) for std in (1.0, unit)]
    problem = fa.FourDVar(fa.Model(V, heat.times, step), [Function(V), Function(V)], prior, data)
    qoi = lambda m: assemble(Constant(1 / unit) * m[1] * dx)
    analysis, again = problem.solve(**QUIET), problem.with_values(1.0).solve(**QUIET)
    posterior = fa.posterior(analysis)
    return [
        *posterior.eigenvalues,
        *fa.observation_impact(again, qoi, posterior=posterior).if_dropped,
        *fa.place_sensors(analysis, qoi, sensors, [0.1], 0.2).scores.reduction,
    ]


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_studies_do_not_depend_on_the_units_of_one_control(unit):
    np.testing.assert_allclose(two_controls(unit), two_controls(1.0), rtol=1e-6)


def test_a_covariance_matrix_of_variables_in_very_different_units():
    V, units = FunctionSpace(IntervalMesh(8, 1.0), "CG", 1), np.array([1e-14, 1e14, 1e-14])
    data = fa.Observations(fa.Sensors.at_points(V, [0.2, 0.5, 0.8]), [0], [units], std=units)
    problem = fa.FourDVar(fa.Heat(V, [0, 0.1]), Function(V), fa.Covariance.diagonal(V, 1), data)
    correlation = 0.5 + 0.5 * np.eye(3)
    noise = fa.Noise(data_covariance=correlation * np.outer(units, units))
    draws = np.array([problem.draw_errors(seed, noise).data for seed in range(400)]) / units
    np.testing.assert_allclose(np.cov(draws.T), correlation, atol=0.2)
    correlation[0, 2] = correlation[2, 0] = 1.5
    with pytest.raises(fa.InputError, match="not positive"):
        problem.draw_errors(0, fa.Noise(data_covariance=correlation * np.outer(units, units)))
