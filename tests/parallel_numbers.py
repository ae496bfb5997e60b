"""Prints, as JSON, the numbers of the public operations. They must not depend on the ranks."""

import json
import sys

import firedrake as fd
import numpy as np
from firedrake import Function, assemble, dx
from firedrake.petsc import PETSc
from problems import TIMES, linear_heat, log_diffusivity, nonlinear_heat, weighted_mean
from test_refinement import amplitude, one_mode

import fe_aposteriori as fa

QUIET = {"rtol": 1e-11, "progress": False}


def heat():
    # All the sensors are near one end, so that some rank owns none.
    problem = linear_heat(cells=12, points=[0.01, 0.03, 0.05, 0.1, 0.15])
    V, analysis = problem.model.space, problem.solve(**QUIET)
    noise = fa.Noise(model=fa.Covariance.white(V, 0.02), model_correlation=0.05)
    budget = analysis.budget(weighted_mean, problem.draw_errors(0, noise), noise)
    yield budget.table[:3], budget.observations.contribution, budget.steps
    yield assemble(budget.model.field() ** 2 * dx)
    posterior = fa.posterior(analysis, tolerance=1e-9)
    yield weighted_mean(posterior.variance()), weighted_mean(posterior.sample(0))
    yield fa.observation_impact(analysis, weighted_mean, posterior=posterior)
    yield fa.suspect_sensors(analysis, weighted_mean, posterior=posterior).bias
    yield fa.check_tape(problem.functional, problem.trajectory).table.passed
    yield fa.consistency(analysis).background_ratio
    candidates = fa.Sensors.at_points(V, [0.3, 0.6, 0.9])
    yield fa.place_sensors(analysis, weighted_mean, candidates, TIMES, 0.1, tolerance=1e-9).scores
    coarse = one_mode(fd.UnitIntervalMesh(9), 0.25).solve(**QUIET)
    error = fa.discretisation_error(coarse, amplitude, one_mode, 0.25)
    yield error.space, error.time, assemble(error.cells**2 * dx)


def real_control():
    problem = nonlinear_heat()
    analysis = problem.solve(rtol=1e-9, progress=False)
    errors = fa.Errors(data=0.01, forcing=lambda t, u: 0.01 * u)
    budget = analysis.budget(log_diffusivity, errors)
    yield budget.value, budget.table[:3], assemble(budget.model.field() * dx)


def sphere():
    wave = fa.williamson.rossby_haurwitz(4e-6, 5200)
    model, fine = (fa.ShallowWater(fa.sphere_mesh(n), [0, 3600]) for n in (2, 4))
    sensors, truth = fa.Sensors.on_sphere(model, [90, 10, -40], [0, 20, 250]), model.state(**wave)
    observations = fa.Observations(sensors, [3600], [sensors.measure(truth)], std=1.0)
    problem = fa.FourDVar(model, truth, fa.Covariance.diagonal(model.space, (1, 5)), observations)
    errors = fa.Errors(
        background=problem.covariance.sample(0),
        model=fa.one_step_differences(model, fine, fine.state(**wave), progress=False),
    )
    budget = problem.solve(**QUIET).budget(model.mean_height((20, 20)), errors)
    yield budget.table[:3], model.to_grid(errors.background, [0, 45], [10]).to_dataarray()


def ensemble():
    split = fd.Ensemble(fd.COMM_WORLD, 1)
    problem = linear_heat(comm=split.comm)
    yield fa.run_ensemble(problem, weighted_mean, members=4, ensemble=split, **QUIET).members.actual


def lone_failure():
    problem = linear_heat()
    problem.solve(**QUIET)
    if fd.COMM_WORLD.rank == 1:
        raise RuntimeError("only this rank is unwell")
    yield assemble(Function(problem.model.space) * dx)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = 0
    found = {}
    for name in sys.argv[1:]:
        for number, items in enumerate(globals()[name]()):
            for index, item in enumerate(items if isinstance(items, tuple) else (items,)):
                found[f"{name} {number}.{index}"] = np.asarray(item, dtype=float).ravel().tolist()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
