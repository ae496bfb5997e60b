"""An inversion with fields on five meshes, three of which have the default name.

As a script it prints the numbers of one saved file, and saves its impact factors in another.
"""

import json
import sys

import firedrake as fd
from firedrake import Function, FunctionSpace, assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating

import fe_aposteriori as fa

POINTS = [[0.2, 0.3], [0.7, 0.4], [0.45, 0.85]]


def slope(space):
    x, y = fd.SpatialCoordinate(space.mesh())
    return Function(space).interpolate(1 + x + 3 * y**2)


def moment(field):
    """A number that changes if the field's values are shuffled."""
    x, y = fd.SpatialCoordinate(field.function_space().mesh())
    weight = fd.as_vector([x, 2 + y]) if field.ufl_shape else 1 + x + 2 * y
    return assemble(inner(field, weight) * dx)


def errors_like(control, space):
    background = [slope(each.function_space()) for each in control]
    return fa.Errors(data={"1": 0.1}, background=background, model=slope(space))


def solved():
    """The analysis, and the budget of the last state's mean."""
    mesh = fd.UnitSquareMesh(4, 4)
    coarse = fd.UnitSquareMesh(2, 2)
    other = fd.UnitSquareMesh(2, 2, diagonal="right")
    left = fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    mesh = fd.RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(left)], [7])
    half = fd.Submesh(mesh, 2, 7)
    V = FunctionSpace(mesh, "CG", 1)
    start = Function(FunctionSpace(coarse, "CG", 1))
    heating = Function(FunctionSpace(half, "CG", 1))
    source = slope(FunctionSpace(other, "CG", 1))
    cloud = fd.VectorFunctionSpace(fd.VertexOnlyMesh(mesh, POINTS), "DG", 0)
    gradients = Function(cloud).interpolate(fd.SpatialCoordinate(cloud.mesh()))
    values = [[0.3, 0.5, 0.4], [0.6, 0.7, 0.9]]
    observations = fa.Observations(fa.Sensors.at_points(V, POINTS), [0.1, 0.2], values, std=0.1)
    u, old, v = Function(V), Function(V), fd.TestFunction(V)
    trajectory = fa.Trajectory()

    def run():
        forcing = Function(V).interpolate(source)
        forcing += Function(V).interpolate(heating, allow_missing_dofs=True)
        u.interpolate(start)
        trajectory.mark(u)
        yield 0.0, u
        for time in (0.1, 0.2):
            old.assign(u)
            fd.solve(((10 * (u - old) - forcing) * v + inner(grad(u), grad(v))) * dx == 0, u)
            trajectory.mark(u)
            yield time, u

    with annotating():
        controls = [Control(start), Control(heating)]
        cost = fa.misfit(observations, run())
        for each in (start, heating):
            cost += fa.prior(each, 0.0, fa.Covariance.diagonal(each.function_space(), 1.0))
        cost += assemble((Function(cloud).interpolate(grad(u)) - gradients) ** 2 * dx)
        mean = assemble(u * dx)
        functional = ReducedFunctional(cost, controls)
    analysis = fa.optimise(functional, trajectory=trajectory, progress=False)
    inputs = {"source": fa.Input(source, std=0.1), "gradients": fa.Input(gradients, std=0.5)}
    return analysis, analysis.budget(mean, errors_like(analysis.control, V), inputs=inputs)


def live_numbers(analysis, budget):
    fields = [*analysis.control, *budget.impact.influence, *budget.sensitivities.values()]
    return [*budget.table.bias[["data", "background", "model"]], *map(moment, fields)]


def saved_numbers(saved):
    biases = saved.biases("mean", errors_like(saved.control, saved.space))
    influence = saved.impacts["mean"].influence
    fields = [*saved.control, *influence, *saved.sensitivities["mean"].values()]
    return [*biases.drop("total"), *map(moment, fields)]


if __name__ == "__main__":
    saved = fa.load_results(sys.argv[1])
    found = saved_numbers(saved)
    fa.save_results(sys.argv[2], saved.impacts)
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
