"""The benchmark's inverse problems, each built from this package and from stock Firedrake."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional

import fe_aposteriori as fa
from fe_aposteriori.operators.settings import fast_direct_parameters
from fe_aposteriori.tape.blocks import recording

WAVE = fa.williamson.rossby_haurwitz(rate=4e-6, height=5200.0)


@dataclass(frozen=True)
class Case:
    problem: fa.FourDVar
    stock: Callable[[], ReducedFunctional]
    qois: list[Callable[[Function], float]]


def _bump(centre: float) -> Callable[[Function], float]:
    def qoi(m: Function) -> float:
        offset = fd.SpatialCoordinate(m.function_space().mesh())[0] - Constant(centre)
        return assemble(fd.exp(-30 * offset**2) * m * dx(degree=4))

    return qoi


def heat(mesh: fd.MeshGeometry, steps: int, solver_parameters: Any = None) -> Case:
    """The initial state, from 100 thermometers that are read at every other step.

    Its prior is white, which stock Firedrake writes as one integral.
    """
    V, rng, dt = fd.FunctionSpace(mesh, "CG", 1), np.random.default_rng(0), 0.005
    model = fa.Heat(V, dt * np.arange(steps + 1), 0.1, solver_parameters=solver_parameters)
    points = rng.random((100, mesh.geometric_dimension))
    values = np.sin(3 * points[:, 0]) + 0.1 * rng.standard_normal((steps // 2, 100))
    observations = fa.Observations(fa.Sensors.at_points(V, points), model.times[2::2], values, 0.1)
    problem = fa.FourDVar(model, Function(V), fa.Covariance.white(V, 0.1), observations)

    def stock() -> ReducedFunctional:
        cloud = fd.VertexOnlyMesh(mesh, points)
        P, given = (fd.FunctionSpace(each, "DG", 0) for each in (cloud, cloud.input_ordering))
        data = [Function(P).interpolate(Function(given, val=row.copy())) for row in values]
        m, u, old, trial, v = (
            Function(V),
            Function(V),
            Function(V),
            fd.TrialFunction(V),
            fd.TestFunction(V),
        )
        F = ((trial - old) / Constant(dt) * v + 0.05 * inner(grad(trial + old), grad(v))) * dx
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), u, constant_jacobian=True),
            solver_parameters=fast_direct_parameters(V, symmetric=True),
        )
        with recording():
            J = assemble(50 * m**2 * dx)
            old.assign(m)
            for k in range(steps):
                solver.solve()
                old.assign(u)
                if k % 2:
                    J += assemble(50 * (assemble(fd.interpolate(u, P)) - data[k // 2]) ** 2 * dx)
            return ReducedFunctional(J, Control(m))

    return Case(problem, stock, [_bump(centre) for centre in (0.3, 0.7, 0.5, 0.1)])


def square(unknowns: int, steps: int) -> Case:
    cells = round(unknowns**0.5) - 1
    return heat(fd.UnitSquareMesh(cells, cells), steps)


def smooth_square(unknowns: int, steps: int) -> Case:
    """With a correlated prior, as point data need for an inversion that is well posed."""
    case = square(unknowns, steps)
    white = case.problem
    prior = fa.Covariance.correlated(white.model.space, 1.0, 0.2)
    return replace(
        case, problem=fa.FourDVar(white.model, white.background, prior, white.observations)
    )


def shallow_water(
    resolution: int, steps: int, step: float = 3600.0, comm: Any = fd.COMM_WORLD
) -> Case:
    """The paper's problem: a diagonal prior, and hourly winds and heights at 72 × 36 points.

    Stock Firedrake cannot evaluate H(div) winds at points of a sphere, so the stock version of the
    cost takes whole fields instead: see ``whole_fields``.
    """
    model = fa.ShallowWater(fa.sphere_mesh(resolution, comm=comm), step * np.arange(steps + 1))
    truth, sensors = model.state(**WAVE), fa.Sensors.on_grid(model)
    hours = np.arange(3600, model.times[-1] + 1, 3600)
    observations = fa.Observations(
        sensors, hours, np.zeros((len(hours), len(sensors))), {"u": 1, "v": 1, "h": 110}
    )
    problem = fa.FourDVar(model, truth, fa.Covariance.diagonal(model.space, (1, 110)), observations)
    problem = problem.with_values(problem.predict(truth)).perturbed(problem.draw_errors(0))
    regions = [(50, 270), (-30, 20), (10, 150), (70, 60)]
    return Case(problem, lambda: None, [model.mean_height(centre) for centre in regions])


def whole_fields(resolution: int, steps: int) -> Case:
    """Shallow water with a white prior, and a whole observed state after every step."""
    model = fa.ShallowWater(fa.sphere_mesh(resolution), 3600.0 * np.arange(steps + 1))
    W, background = model.space, model.state(**WAVE)
    data = model.run(model.state(**fa.williamson.rossby_haurwitz(4.1e-6, 5190.0)))[1:]
    stds = (4e5, 4e7)
    white = fa.Covariance.white(W, stds)
    observations = fa.Observations(fa.Sensors.of_field(W), model.times[1:], data, covariance=white)

    def misfit(state: Function, target: Function) -> Any:
        parts = zip(fd.split(state), fd.split(target), stds)
        return assemble(sum(inner(a - b, a - b) / (2 * s**2) for a, b, s in parts) * model._dx)

    def stock() -> ReducedFunctional:
        m, x, guess, middle = background.copy(deepcopy=True), Function(W), Function(W), Function(W)
        F = fd.replace(model._residual(middle, x, guess), {middle: fd.TrialFunction(W)})
        solver = fd.LinearVariationalSolver(
            fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), middle, constant_jacobian=True),
            solver_parameters=fast_direct_parameters(W, symmetric=False),
        )
        with recording():
            J = misfit(m, background)
            x.assign(m)
            for target in data:
                guess.assign(x)
                solver.solve()
                guess.assign(middle)
                solver.solve()
                following = Function(W).assign(2 * middle - x)
                J += misfit(following, target)
                x.assign(following)
            return ReducedFunctional(J, Control(m))

    return Case(fa.FourDVar(model, background, white, observations), stock, [])
