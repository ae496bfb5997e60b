"""4D-Var problems that several test files share."""

from functools import cache

import numpy as np
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIntervalMesh,
    assemble,
    dx,
    sin,
)
from support import flat, like

import fe_aposteriori as fa

POINTS = [0.13, 0.35, 0.52, 0.71, 0.9]
TIMES = [0.0, 0.013, 0.05, 0.08, 0.1]


def weighted_mean(m):
    (x,) = SpatialCoordinate(m.function_space().mesh())
    return assemble(x**2 * m * dx)


def linear_heat(cells=8, std=0.1, seed=0, covariance=None, points=POINTS, comm=COMM_WORLD):
    """Point data at irregular times, one of them missing."""
    mesh = UnitIntervalMesh(cells, comm=comm)
    V = FunctionSpace(mesh, "CG", 1)
    model = fa.Heat(V, np.linspace(0, 0.1, 5), diffusivity=0.3, neumann={2: 0.5})
    values = np.random.default_rng(seed).normal(1, 0.1, (len(TIMES), len(points)))
    values[1, 2] = np.nan
    sensors = fa.Sensors.at_points(V, points, names="abcdefghij"[: len(points)])
    observations = fa.Observations(sensors, TIMES, values, std, covariance=covariance)
    background = Function(V).interpolate(1 + 0.1 * sin(4 * SpatialCoordinate(mesh)[0]))
    return fa.FourDVar(model, background, fa.Covariance.correlated(V, 0.5, 0.3), observations)


@cache
def linear_analysis():
    return linear_heat().solve(rtol=1e-11, progress=False)


class Dense:
    """A linear problem's matrices and posterior, from forward runs and NumPy alone."""

    def __init__(self, problem, qoi=weighted_mean, noise=None):
        zero = Function(problem.background.function_space())
        units = [like(zero, row) for row in np.eye(len(flat(zero)))]
        offset = problem.predict(zero)
        table = problem.observations[0].table
        self.G = np.array([problem.predict(unit) - offset for unit in units]).T
        self.B = np.linalg.inv([flat(problem.covariance.apply_inverse(unit)) for unit in units])
        self.R = np.diag(table["std"] ** 2) if noise is None else noise
        self.e = np.array([qoi(unit) for unit in units])
        self.background, self.y = flat(problem.background), table.value.to_numpy() - offset
        self.mean, self.posterior, self.gain = self.solve(np.arange(len(table)))

    def solve(self, kept):
        G, R = self.G[kept], self.R[np.ix_(kept, kept)]
        gain = self.B @ G.T @ np.linalg.inv(G @ self.B @ G.T + R)
        mean = self.background + gain @ (self.y[kept] - G @ self.background)
        return mean, self.B - gain @ G @ self.B, gain


def nonlinear_heat():
    """The initial state and the log of the diffusivity, seen through u² and as whole fields."""
    mesh = UnitIntervalMesh(8)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    times = np.linspace(0, 0.1, 5)
    model = fa.Heat(V, times, dirichlet={1: 1 + times}, controls=["initial", "log_diffusivity"])
    (x,) = SpatialCoordinate(mesh)
    truth = [Function(V).interpolate(1 + sin(3 * x)), Function(R, val=-0.7)]
    background = [Function(V).interpolate(1 + 0.8 * sin(3 * x)), Function(R, val=-1.0)]
    squares = fa.Sensors.at_points(V, POINTS, operator=lambda u: u**2)
    field = fa.Sensors.of_field(V)
    observations = [
        fa.Observations(squares, TIMES, np.zeros((5, 5)), std=0.2),
        fa.Observations(field, [0.1], [truth[0]], covariance=fa.Covariance.correlated(V, 0.5, 0.1)),
    ]
    prior = [fa.Covariance.correlated(V, 0.5, 0.3), fa.Covariance.diagonal(R, 0.5)]
    problem = fa.FourDVar(model, background, prior, observations)
    return problem.with_values(problem.predict(truth))


def log_diffusivity(m):
    return assemble(m[1] * dx)
