"""The shallow-water twin experiment of Rao and Sandu, which two demos and a benchmark share."""

from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function

import fe_aposteriori as fa

HOUR = 3600.0
REGION = (50.0, 270.0)
# Test 6 of Williamson et al., slowed and lowered to the winds and heights of the 500 hPa surface.
WAVE = fa.williamson.rossby_haurwitz(rate=4e-6, height=5200.0)


def model_of(resolution: int, hours: float, step: float, comm: Any = COMM_WORLD) -> fa.ShallowWater:
    times = np.linspace(0, hours * HOUR, round(hours * HOUR / step) + 1)
    return fa.ShallowWater(fa.sphere_mesh(resolution, comm=comm), times)


def ideal_problem(model: fa.ShallowWater, truth: Function, grid: tuple[int, int]) -> fa.FourDVar:
    """Exact hourly data on a grid, and a background with an error drawn from B."""
    height_std = 0.02 * fa.ShallowWater.mean_height()(truth)
    sensors = fa.Sensors.on_grid(model, *grid)
    hours = np.arange(HOUR, model.times[-1] + 1, HOUR)
    blank = np.zeros((len(hours), len(sensors)))
    observations = fa.Observations(sensors, hours, blank, {"u": 1.0, "v": 1.0, "h": height_std})
    prior = fa.Covariance.diagonal(model.space, std=(1.0, height_std))
    problem = fa.FourDVar(model, truth, prior, observations)
    return problem.with_values(problem.predict(truth)).perturbed(
        fa.Errors(background=prior.sample(0))
    )
