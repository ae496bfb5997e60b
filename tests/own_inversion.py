"""A user's own inversion, with no marks, which is recorded again for each reference."""

import numpy as np
import scipy.optimize
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    VertexOnlyMesh,
    assemble,
    ds,
    dx,
    grad,
    inner,
    sin,
)
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating, flat, like

import fe_aposteriori as fa


def mean(m):
    return assemble(m * dx)


class Rod:
    """Nonlinear heat flow, whose initial state is sought. ``more`` is added to named inputs."""

    def __init__(self, cells=8, stiffness=1e-3, mass=0.1, **more):
        mesh = UnitIntervalMesh(cells)
        V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        points = FunctionSpace(VertexOnlyMesh(mesh, [[0.3], [0.55], [0.9]]), "DG", 0)
        self.source = Function(V, name="source").interpolate(sin(3 * x))
        self.background = Function(V, name="background").assign(1.0)
        self.wall, self.conductivity = Constant(1.0, name="wall"), Constant(0.2, name="k")
        self.data = [Function(points, name="data") for _ in range(2)]
        for k, each in enumerate(self.data):
            each.dat.data[:] = 1 + 0.1 * k + 0.5 * points.mesh().coordinates.dat.data_ro
        for name, change in more.items():
            for each in self.data if name == "data" else [getattr(self, name)]:
                each.assign(float(each) + change if isinstance(each, Constant) else each + change)
        self.m, self.u, old, v = Function(V).assign(1.0), Function(V), Function(V), TestFunction(V)
        u, change = self.u, self.m - self.background
        flux = self.conductivity * (1 + u**2) * grad(u)
        F = (((u - old) * 20 - self.source) * v + inner(flux, grad(v))) * dx
        problem = NonlinearVariationalProblem(F, u, DirichletBC(V, self.wall, 1))
        solver = NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-12})
        with annotating():
            u.assign(self.m)
            prior = Constant(mass, name="mass") * change**2
            prior += Constant(stiffness, name="stiffness") * inner(grad(change), grad(change))
            cost = assemble(prior * dx)
            for data in self.data:
                old.assign(u)
                solver.solve()
                cost += assemble((Function(points).interpolate(u) - data) ** 2 * dx)
            self.loss = assemble(flux[0] * ds(1))
            self.functional = ReducedFunctional(cost, Control(self.m))

    def minimise(self, bounds=None):
        fast = fa.accelerate(self.functional)

        def with_gradient(values):
            return float(fast(like(self.m, values))), flat(fast.derivative())

        start, options = np.ones(len(flat(self.m))), {"ftol": 0, "gtol": 1e-11}
        limits = bounds and [bounds] * len(start)
        found = scipy.optimize.minimize(
            with_gradient, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        return like(self.m, found.x)

    def analyse(self, bounds=None):
        return fa.analyse(self.functional, self.minimise(bounds), bounds, progress=False)

    def solved(self, bounds=None):
        """The mean and the recorded loss at the optimum; the latter by pyadjoint's own replay."""
        optimum, tape = self.minimise(bounds), self.functional.tape
        loss = ReducedFunctional(self.loss, self.functional.controls[0], tape=tape)
        return np.array([mean(optimum), loss(optimum)])
