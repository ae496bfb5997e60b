"""A rod with a long record, whose data are drawn with one fault or another."""

from functools import cache

import numpy as np
from firedrake import COMM_WORLD, Function, FunctionSpace, UnitIntervalMesh

import fe_aposteriori as fa

STD, TIMES, NAMES = 0.05, np.linspace(0, 0.4, 25), list("abcdef")
SHAPE = (len(TIMES) - 1, len(NAMES))
QUIET = {"rtol": 1e-9, "progress": False}


@cache
def parts():
    V = FunctionSpace(UnitIntervalMesh(8, comm=COMM_WORLD), "CG", 1)
    model = fa.Heat(V, TIMES, diffusivity=0.3, neumann={2: 0.5})
    sensors = fa.Sensors.at_points(V, np.linspace(0.05, 0.95, len(NAMES)), names=NAMES)
    return model, Function(V).assign(1.0), fa.Covariance.correlated(V, 0.5, 0.3), sensors


def truth(seed):
    state = parts()[2].sample([seed, 0])
    return state.assign(state + 1)


def problem_with(values, std=STD, **options):
    *known, sensors = parts()
    return fa.FourDVar(*known, fa.Observations(sensors, TIMES[1:], values, std), **options)


def record(seed, noise=None):
    """The values, by time and sensor."""
    blank = problem_with(np.zeros(SHAPE))
    errors = blank.draw_errors([seed, 1], noise)
    exact = blank.perturbed(fa.Errors(model=errors.model)).predict(truth(seed))
    return (exact + errors.data).reshape(SHAPE)
