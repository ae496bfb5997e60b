"""A small wave inversion in plain Firedrake, on one tape, under a schedule, or over an Ensemble.

Run on two ranks, it prints the budgets of an Ensemble, those of one mesh under a limit, and the
end of an inversion that it resumes from the file that it is given.
"""

import json
import sys

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    Ensemble,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    VertexOnlyMesh,
    assemble,
    dx,
    exp,
    grad,
    inner,
    sin,
)
from firedrake.adjoint import Control, EnsembleReducedFunctional, ReducedFunctional
from problems import linear_heat, weighted_mean
from support import annotating

import fe_aposteriori as fa

STEPS, DT, SHOTS = 30, 0.04, (0.3, 0.7)
# Bytes of one state, and a limit that holds a few dozen arrays.
STATE = 8 * 121
LIMIT = 90 * STATE


class Survey:
    def __init__(self, comm=COMM_WORLD, solver=NonlinearVariationalSolver):
        self.V = V = FunctionSpace(UnitIntervalMesh(120, comm=comm), "CG", 1)
        self.m, self.background = Function(V), Function(V, name="background").assign(0.1)
        self.u, self.old, self.older = (Function(V) for _ in range(3))
        self.amplitude, self.centre = Constant(20.0, name="amplitude"), Constant(0.0)
        self.wavelet = Function(FunctionSpace(V.mesh(), "R", 0))
        (self.x,), v = SpatialCoordinate(V.mesh()), TestFunction(V)
        self.shape = Function(V)
        change = (self.u - 2 * self.old + self.older) / DT**2 + 0.5 * self.old**3
        F = (change - self.amplitude * self.wavelet * self.shape) * v * dx(degree=4)
        F += exp(self.m) * inner(grad(self.u + self.older) / 2, grad(v)) * dx(degree=4)
        self.solver = solver(NonlinearVariationalProblem(F, self.u))
        self.receivers = FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.1], [0.55]]), "DG", 0)
        self.data, self.sources = {}, {}
        for shot in SHOTS:
            self.centre.assign(shot)
            self.sources[shot] = Function(V).interpolate(exp(-100 * (self.x - self.centre) ** 2))
            new = lambda k, shot=shot: Function(self.receivers, name="data").assign(0.01 * k * shot)
            self.data[shot] = [new(k) for k in range(STEPS)]

    def misfit(self, shot, steps=range(STEPS), mark=lambda u: None):
        self.shape.assign(self.sources[shot])
        self.u.interpolate(0.1 * sin(3 * self.x))
        self.old.assign(self.u)
        mark(self.u)
        total = 0.0
        for k in steps:
            self.older.assign(self.old)
            self.old.assign(self.u)
            self.wavelet.assign(float(np.sin(6 * k * DT)))
            self.solver.solve()
            mark(self.u)
            total += assemble(
                (Function(self.receivers).interpolate(self.u) - self.data[shot][k]) ** 2 * dx
            )
        return total

    def prior(self):
        gap = self.m - self.background
        return assemble((gap**2 + 0.05 * inner(grad(gap), grad(gap))) * dx)

    def recorded(self, shots=SHOTS[:1], schedule=None, trajectory=None, group=1):
        with annotating() as tape:
            steps = range(STEPS)
            if schedule:
                tape.enable_checkpointing(schedule)
                starts = tape.timestepper(iter(range(0, STEPS, group)))
                steps = (k for start in starts for k in range(start, start + group))
            control, mark = (
                Control(self.m),
                trajectory.mark if trajectory is not None else lambda u: None,
            )
            total = sum(self.misfit(shot, steps, mark) for shot in shots) + self.prior()
            return ReducedFunctional(total, control)

    def inputs(self, shots):
        return {
            "data": fa.Input([d for shot in shots for d in self.data[shot]], bias=0.01, std=0.02),
            "source": fa.Input(self.amplitude, bias=0.5, std=1.0),
            "prior": fa.Input(self.background, covariance=fa.Covariance.white(self.V, 0.1)),
        }


def mean(m):
    return assemble(m * dx)


def optimum_of(functional):
    return fa.optimise(functional, rtol=1e-10, progress=False).control


def numbers_of(budget):
    return [budget.value, *budget.table.drop("optimiser").to_numpy().ravel()]


def all_shots(survey, **options):
    whole = survey.recorded(SHOTS)
    analysis = fa.analyse(whole, at := optimum_of(whole), rtol=1e-10, progress=False, **options)
    return at, analysis


def over_an_ensemble():
    ensemble = Ensemble(COMM_WORLD, 1)
    survey, rank = Survey(ensemble.comm), ensemble.ensemble_rank
    at, whole = all_shots(survey)
    with annotating():
        control, own = Control(survey.m), survey.misfit(SHOTS[rank])
        summed = EnsembleReducedFunctional(own + survey.prior() if rank else own, control, ensemble)
    fast = fa.accelerate(summed, memory_limit=LIMIT)
    analysis, inputs = fa.analyse(fast, at, rtol=1e-10), survey.inputs([SHOTS[rank]])
    direction, reference = survey.sources[SHOTS[0]], fa.accelerate(whole.problem)
    apart = fa.Input(survey.amplitude, std=1.0, shared=False)
    source = inputs["source"]

    def refusal(qoi=mean, **rows):
        try:
            analysis.budget(qoi, inputs=rows)
        except fa.InputError as error:
            return str(error)

    reordered = dict(reversed(inputs.items())) if rank else inputs
    along = lambda f: [f(at), f.derivative().dat.norm, f.hessian(direction).dat.norm]
    listed = lambda found: found.budget(mean).table["1 % more"][["amplitude", "data"]].tolist()
    return {
        "one tape": [
            *numbers_of(whole.budget(mean, inputs=survey.inputs(SHOTS))),
            *along(reference),
            *listed(whole),
        ],
        "ensemble": [
            *numbers_of(analysis.budget(mean, inputs=inputs)),
            *along(fast),
            *listed(analysis),
        ],
        "apart": analysis.budget(mean, inputs={"source": apart}).std,
        "together": analysis.budget(mean, inputs={"source": source}).std,
        "effectivity": fa.validate(
            analysis, mean, inputs=inputs, scale=0.01, progress=False
        ).effectivity,
        "reordered": numbers_of(analysis.budget(mean, inputs=reordered)),
        "refusals": [
            refusal(lambda m: (1 + rank) * mean(m)),
            refusal(**{f"shot {rank}": source}),
            refusal(**inputs if rank else {"source": source}),
            refusal(source=fa.Input(survey.amplitude, std=1.0 + rank)),
            refusal(source=apart if rank else source),
        ],
    }


def on_one_mesh():
    analysis = all_shots(survey := Survey(), memory_limit=LIMIT)[1]
    return numbers_of(analysis.budget(mean, inputs=survey.inputs(SHOTS)))


def resumed(path):
    analysis = linear_heat().solve(resume=path, rtol=1e-10, progress=False)
    return {"qoi": analysis.evaluate(weighted_mean), "costs": analysis.history.cost.tolist()}


if __name__ == "__main__":
    found = {"ensemble": over_an_ensemble(), "one mesh": on_one_mesh()}
    found["resumed"] = resumed(sys.argv[1])
    if not COMM_WORLD.rank:
        print(json.dumps(found))
