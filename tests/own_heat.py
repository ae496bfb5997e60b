"""The problem of `linear_heat` as a user would record it, and its model once more in NumPy."""

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    ds,
    dx,
    exp,
)
from firedrake.adjoint import Control, EnsembleReducedFunctional, ReducedFunctional
from problems import linear_heat
from support import annotating, flat

import fe_aposteriori as fa

LOG_DIFFUSIVITY, INFLOW = np.log(0.3), 0.5


class Bar:
    """Any of ``initial``, ``log_diffusivity`` and ``inflow`` can be a control.

    ``fourdvar`` is the same problem for the first alone, and lends its data and its prior.
    """

    def __init__(self, fourdvar=None, solver=NonlinearVariationalSolver):
        self.fourdvar = fourdvar or linear_heat()
        self.V = V = self.fourdvar.model.space
        self.R = FunctionSpace(V.mesh(), "R", 0)
        self.times = self.fourdvar.model.times
        (self.observations,) = self.fourdvar.observations
        self.initial = self.fourdvar.background
        self.log_diffusivity = Function(self.R, val=LOG_DIFFUSIVITY)
        self.inflow = Function(self.R, val=INFLOW)
        self.u, self.old, v = Function(V), Function(V), TestFunction(V)
        flux = exp(self.log_diffusivity) * (self.u + self.old).dx(0) / 2
        F = (40 * (self.u - self.old) * v + flux * v.dx(0)) * dx - self.inflow * v * ds(2)
        direct = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
        self.solver = solver(NonlinearVariationalProblem(F, self.u), solver_parameters=direct)

    def run(self, steps=range(4), trajectory=None):
        """Every state is in the same Function."""
        mark = (lambda state: None) if trajectory is None else trajectory.mark
        self.u.assign(self.initial)
        mark(self.u)
        yield self.times[0], self.u
        for k in steps:
            self.old.assign(self.u)
            self.solver.solve()
            mark(self.u)
            yield self.times[k + 1], self.u

    def misfit(self, **options):
        return fa.misfit(self.observations, self.run(**options))

    def prior(self):
        return fa.prior(self.initial, self.fourdvar.background, self.fourdvar.covariance)

    def recorded(self, cost=None, controls=None, ensemble=None):
        """It also records ``final``, the heat at the end."""
        with annotating():
            made = [Control(each, riesz_map="l2") for each in controls or [self.initial]]
            made = made if controls else made[0]
            total = cost() if cost else self.misfit() + self.prior()
            self.final = assemble(self.u * dx)
            if ensemble:
                return EnsembleReducedFunctional(total, made, ensemble)
            return ReducedFunctional(total, made)


class Matrices:
    """The model of a `Bar`, with no tape, no solver and no sensor of the package."""

    def __init__(self, bar):
        u, v = TrialFunction(bar.V), TestFunction(bar.V)
        self.mass = assemble(u * v * dx).petscmat[:, :]
        self.stiffness = assemble(u.dx(0) * v.dx(0) * dx).petscmat[:, :]
        self.x = flat(Function(bar.V).interpolate(SpatialCoordinate(bar.V.mesh())[0]))
        self.times, self.initial = bar.times, flat(bar.fourdvar.background)

    def states(self, initial=None, log_diffusivity=LOG_DIFFUSIVITY, inflow=INFLOW):
        half = np.exp(log_diffusivity) * self.stiffness / 2
        states = [self.initial if initial is None else initial]
        for _ in self.times[1:]:
            load = (40 * self.mass - half) @ states[-1] + inflow * (self.x == 1)
            states.append(np.linalg.solve(40 * self.mass + half, load))
        return np.array(states)

    def readings(self, table, states, operator=lambda u: u):
        """For the ``time`` and the ``x`` of each row."""
        order = np.argsort(self.x)
        series = lambda x: [operator(np.interp(x, self.x[order], u[order])) for u in states]
        return np.array([np.interp(t, self.times, series(x)) for t, x in zip(table.time, table.x)])

    def residuals(self, observations, *controls, **named):
        table = observations.table
        return self.readings(table, self.states(*controls, **named)) - table.value.to_numpy()

    def final(self, *controls, **named):
        return self.mass.sum(axis=0) @ self.states(*controls, **named)[-1]


def jacobian(function, point, step=1e-5):
    """By central differences."""
    moves = step * np.eye(len(point))
    return np.transpose([function(point + e) - function(point - e) for e in moves]) / (2 * step)
