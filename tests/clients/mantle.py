"""G-ADOPT convection, inverted for the initial temperature by ROL with bounds. Prints JSON."""

import json
import warnings

from gadopt import *
from gadopt.inverse import *

import fe_aposteriori as fa

warnings.simplefilter("error", fa.TrustWarning)
BIAS = 0.001
pause_annotation()
mesh = ExtrudedMesh(IntervalMesh(4, 1.0), 4, layer_height=0.25)
mesh.cartesian = True
x, y = SpatialCoordinate(mesh)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
Q, Q1 = FunctionSpace(mesh, "DQ", 1), FunctionSpace(mesh, "CG", 1)
z, T = Function(Z), Function(Q)
approximation, null = BoussinesqApproximation(Constant(2e3)), create_stokes_nullspace(Z)
slip = {"bottom": {"uy": 0}, "top": {"uy": 0}, 1: {"ux": 0}, 2: {"ux": 0}}
walls = {"bottom": {"T": 1.0}, "top": {"T": 0.0}}
energy = EnergySolver(T, split(z)[0], approximation, Constant(2e-3), ImplicitMidpoint, bcs=walls)
stokes = StokesSolver(z, approximation, T, bcs=slip, nullspace=null, transpose_nullspace=null)


def run(initial):
    T.project(initial)
    for _ in range(2):
        stokes.solve()
        energy.solve()


background = Function(Q1).interpolate(1 - y)
run(Function(Q1).interpolate(1 - y + 0.15 * cos(pi * x) * cos(pi * (y - 0.3) / 2)))
exact, bounds = T.copy(deepcopy=True), (Function(Q1).assign(0.0), Function(Q1).assign(1.0))


def invert(bias):
    initial, observed = background.copy(deepcopy=True), Function(Q).assign(exact + bias)
    with set_working_tape():
        continue_annotation()
        control = Control(initial, riesz_map="l2")
        run(initial)
        change = initial - background
        prior = 0.05 * change**2 + 1e-3 * dot(grad(change), grad(change))
        functional = ReducedFunctional(assemble(1e3 * ((T - observed) ** 2 + prior) * dx), control)
        pause_annotation()
    # In the L² inner product ROL stalls short of the optimum, next to the unknowns that are held.
    minimisation_parameters["General"]["Secant"]["Use as Hessian"] = False
    minimisation_parameters["Status Test"] = {"Gradient Tolerance": 1e-5, "Iteration Limit": 8}
    problem = MinimizationProblem(fa.accelerate(functional), bounds=bounds)
    optimiser = LinMoreOptimiser(problem, minimisation_parameters)
    optimiser.rol_solver = ROLSolver(problem, minimisation_parameters, inner_product="l2")
    optimiser.run()
    return functional, optimiser.rol_solver.rolvector.dat[0].copy(deepcopy=True), observed


def mean(initial):
    return assemble(initial * dx)


functional, optimum, observed = invert(BIAS)
analysis = fa.analyse(functional, at=optimum, bounds=bounds)
budget = analysis.budget(mean, inputs={"data": fa.Input(observed, bias=BIAS)})
found = {
    "estimate": budget.bias,
    "actual": budget.value - mean(invert(0.0)[1]),
    "held": analysis.held,
    "check": fa.check_tape(functional, at=optimum).table.passed.to_dict(),
}
print(json.dumps(found))
