"""Nonlinear heat flow by Irksome, with a wall held at 1, optimised by SciPy. Prints JSON."""

import json
import warnings

from firedrake import *
from firedrake.adjoint import *
from irksome import Dt, MeshConstant, RadauIIA, TimeStepper

import fe_aposteriori as fa

warnings.simplefilter("error", fa.TrustWarning)
BIAS = 0.01
mesh = UnitIntervalMesh(6)
V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
u, v = Function(V), TestFunction(V)
t, dt = MeshConstant(mesh).Constant(0.0), MeshConstant(mesh).Constant(0.05)
F = (Dt(u) * v + 0.1 * (1 + u**2) * inner(grad(u), grad(v)) - v) * dx
stepper = TimeStepper(F, RadauIIA(2), t, dt, u, bcs=DirichletBC(V, 1.0, 1))


def invert(bias):
    initial, observed = Function(V).assign(1.0), Function(V).interpolate(1 + 0.4 * x + bias)
    with set_working_tape():
        continue_annotation()
        control = Control(initial)
        u.assign(initial)
        for _ in range(3):
            stepper.advance()
        cost = assemble(((u - observed) ** 2 + 0.05 * (initial - 1) ** 2) * dx)
        functional = ReducedFunctional(cost, control)
        pause_annotation()
    optimum = minimize(fa.accelerate(functional), options={"ftol": 0, "gtol": 1e-9})
    return functional, optimum, observed


def mean(initial):
    return assemble(initial * dx)


functional, optimum, observed = invert(BIAS)
budget = fa.analyse(functional, optimum).budget(mean, inputs={"d": fa.Input(observed, bias=BIAS)})
print(json.dumps({"estimate": budget.bias, "actual": budget.value - mean(invert(0.0)[1])}))
