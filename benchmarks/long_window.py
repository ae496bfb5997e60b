"""What checkpoints cost and save, on a wave equation in plain Firedrake.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import count

import numpy as np
from checkpoint_schedules import Revolve
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    Ensemble,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    dx,
    grad,
    inner,
    interpolate,
    lhs,
    rhs,
)
from firedrake.adjoint import (
    Control,
    EnsembleReducedFunctional,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from mpi4py import MPI
from turns import Work, first_actions, in_turns

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import Array, to_array
from fe_aposteriori.tape.sweeps.memory import SHARE_OF_STATES

# The cells along a side, and the steps of a short and of a long window.
SIZES = {False: (200, 200, 2000), True: (20, 20, 400)}
SOURCES = [(0.45, 0.5), (0.55, 0.5)]
RECEIVERS = [(x, 0.58) for x in np.linspace(0.4, 0.6, 5)]
PRIOR = 1e3
GROUP = 10
DIRECT = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
# Those that MPI adds as it starts would confuse a child.
OF_MPI = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "PMIX_", "ORTE_", "OMPI_APP")
DIAGONAL = DIRECT | {"pc_type": "jacobi"}
Figures = dict[str, float]


class Survey:
    """The squared speed of sound is the control."""

    def __init__(
        self, cells: int, steps: int, comm: MPI.Comm = COMM_WORLD, lumped: bool = False
    ) -> None:
        mesh, self.steps, self.dt = UnitSquareMesh(cells, cells, comm=comm), steps, 0.2 / cells
        self.V = V = FunctionSpace(mesh, "CG", 1)
        self.speed, self.background = Function(V).assign(1.0), Function(V).assign(1.0)
        self.fields = new, now, before = [Function(V) for _ in range(3)]
        self.receivers = FunctionSpace(VertexOnlyMesh(mesh, RECEIVERS), "DG", 0)
        self.wavelet, self.amplitude = Function(FunctionSpace(mesh, "R", 0)), Constant(1.0)
        u, v, self.source = TrialFunction(V), TestFunction(V), Function(V)
        inertia = (
            (u - 2 * now + before) / self.dt**2 * v * (dx(scheme="KMV", degree=1) if lumped else dx)
        )
        force = self.amplitude * self.wavelet * self.source * v
        F = inertia + (self.speed * inner(grad(now), grad(v)) - force) * dx
        problem = LinearVariationalProblem(lhs(F), rhs(F), new, constant_jacobian=True)
        self.solver = LinearVariationalSolver(
            problem, solver_parameters=DIAGONAL if lumped else DIRECT
        )

    def point_source(self, shot: int) -> Function:
        points = FunctionSpace(VertexOnlyMesh(self.V.mesh(), [SOURCES[shot]]), "DG", 0)
        load = assemble(interpolate(TestFunction(self.V), assemble(TestFunction(points) * dx)))
        return load.riesz_representation("L2")

    def run(self, source: Function, steps: Iterable[int]) -> Iterator[Function]:
        new, now, before = self.fields
        self.source.assign(source)
        for field in self.fields:
            field.assign(0.0)
        for k in steps:
            phase = (np.pi * (15 * k * self.dt - 1)) ** 2
            self.wavelet.assign(float((1 - 2 * phase) * np.exp(-phase)))
            self.solver.solve()
            before.assign(now)
            now.assign(new)
            yield assemble(interpolate(now, self.receivers))

    def cost(
        self, shots: Sequence[int], share: float = 1.0, group: int | None = 1
    ) -> tuple[float, Control]:
        """``share`` is that of the prior. A ``group`` of steps makes one of the schedule's."""
        sources, tape = [self.point_source(shot) for shot in shots], set_working_tape(Tape()).tape
        self.data = [
            Function(self.receivers).assign(0.01 * np.sin(k / 20)) for k in range(self.steps)
        ]
        continue_annotation()
        steps: Iterator[int] = count()
        if group:
            groups = len(shots) * self.steps // group
            tape.enable_checkpointing(Revolve(groups, 5), gc_timestep_frequency=50 // group)
            steps = (k for _ in tape.timestepper(iter(range(groups))) for k in range(group))
        control, total = Control(self.speed), 0.0
        for source in sources:
            own = (k for k, _ in zip(range(self.steps), steps))
            for seen, data in zip(self.run(source, own), self.data):
                total += assemble((seen - data) ** 2 * dx)
        gap = self.speed - self.background
        total += share * assemble(
            Constant(PRIOR) * (gap**2 + 0.01 * inner(grad(gap), grad(gap))) * dx
        )
        pause_annotation()
        return total, control


def limit_for(cells: int, steps: int) -> float:
    """What holds a twentieth of the states, each with its tangent."""
    return steps / 20 * 2 * 8 * (cells + 1) ** 2 / SHARE_OF_STATES


def timed_action(fast: ReducedFunctional, survey: Survey) -> tuple[Array, float]:
    start = time.perf_counter()
    return to_array(fast.hessian(survey.background)), time.perf_counter() - start


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def memory(cells: int, steps: int, longest: int, group: int) -> Figures:
    """The peak of recording, and of that with compiling, a gradient and a Hessian action."""
    survey = Survey(cells, steps)
    functional = ReducedFunctional(*survey.cost([0], group=group))
    recording = peak_mb()
    fast = fa.accelerate(functional, memory_limit=limit_for(cells, longest))
    fast.derivative()
    fast.hessian(survey.background)
    return {"recording_peak_mb": recording, "peak_mb": peak_mb()}


def actions(cells: int, steps: int, lumped: int) -> Figures:
    """Under the limit and with all kept, in turns, at a point where the gradient is known."""
    survey = Survey(cells, steps, lumped=bool(lumped))
    functional = ReducedFunctional(*survey.cost([0]))
    both = [fa.accelerate(functional, memory_limit=m) for m in (limit_for(cells, steps), 1e15)]
    for fast in both:
        fast.derivative()
    seconds = []
    for _ in range(3):
        (found, bounded), (expected, kept) = (timed_action(fast, survey) for fast in both)
        if not np.abs(found - expected).max() <= 1e-8 * np.abs(expected).max():
            raise fa.NumericalError("The Hessian action depends on the limit.")
        seconds.append((bounded / kept, bounded, kept))
    least, median, most = sorted(seconds)
    figures = dict(zip(("slowdown", "bounded_seconds", "kept_seconds"), median))
    return figures | {"least_slowdown": least[0], "most_slowdown": most[0], "kept_mb": peak_mb()}


def budgets(cells: int, steps: int, longest: int) -> Figures:
    survey = Survey(cells, steps)
    functional = ReducedFunctional(*survey.cost([0]))
    whole = fa.accelerate(functional, memory_limit=1e15)
    at = fa.optimise(whole, rtol=1e-4, progress=False).control
    inputs = {
        "data": fa.Input(survey.data, bias=0.001, std=0.01),
        "source": fa.Input(survey.amplitude, bias=0.05, std=0.1),
    }

    def numbers(limit: float) -> Array:
        analysis = fa.analyse(functional, at, memory_limit=limit, rtol=1e-10, progress=False)
        budget = analysis.budget(lambda speed: assemble(speed * dx), inputs=inputs)
        return budget.table.loc[list(inputs)].to_numpy()

    expected, found = numbers(1e15), numbers(limit_for(cells, longest))
    return {"difference": np.abs(found / expected - 1).max()}


def shots(cells: int, steps: int) -> Figures:
    """Hessian actions of two shots: on one tape, and on a rank each."""

    def action_of(functional: ReducedFunctional, survey: Survey) -> Work:
        fast = fa.accelerate(functional)
        fast.derivative()
        return lambda: float(np.linalg.norm(to_array(fast.hessian(survey.background))))

    survey = Survey(cells, steps, COMM_SELF)
    alone = action_of(ReducedFunctional(*survey.cost([0, 1], group=None)), survey)
    ensemble = Ensemble(COMM_WORLD, 1)
    survey = Survey(cells, steps, ensemble.comm)
    term = survey.cost([ensemble.ensemble_rank], 1 / 2, group=None)
    together = action_of(EnsembleReducedFunctional(*term, ensemble), survey)
    with first_actions():
        return in_turns(alone, together, 21)


def measure(part: Callable[..., Figures], *arguments: int, ranks: int = 1) -> Figures:
    launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, part.__name__, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(OF_MPI)}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def prefixed(prefix: str, figures: Figures) -> Figures:
    return {f"{prefix}_{name}": value for name, value in figures.items()}


def of_memory(cells: int, few: int, many: int, group: int = 1) -> Figures:
    measure(memory, 10, 2 * group, many, group)  # It compiles the kernels, which takes memory too.
    short, long = (measure(memory, cells, steps, many, group) for steps in (few, many))
    growth = {"memory_growth": long["peak_mb"] / short["peak_mb"]}
    return growth | prefixed("short", short) | prefixed("long", long)


PARTS: dict[str, Callable[[int, int, int], Figures]] = {
    "budgets": partial(measure, budgets),
    "memory": of_memory,
    "grouped": lambda cells, few, many: prefixed("grouped", of_memory(cells, few, many, GROUP)),
    "actions": lambda cells, _, many: measure(actions, cells, many, 0),
    "lumped": lambda cells, _, many: prefixed("lumped", measure(actions, cells, many, 1)),
    "ensemble": lambda cells, few, _: prefixed(
        "ensemble", measure(shots, cells, few // 2, ranks=2)
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="some of the parts")
    with fa.Output.from_command_line(parser) as output:
        sizes = SIZES[output.options.quick]
        figures: Figures = {"unknowns": (sizes[0] + 1) ** 2}
        figures["memory_limit_mb"] = limit_for(sizes[0], sizes[2]) / 1e6
        for name in output.options.only:
            figures |= (found := PARTS[name](*sizes))
            output.print("\n".join(f"{key:<34}{value:.4g}" for key, value in found.items()))
        output.summary(figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (budgets, memory, actions, shots)}
    if part := parts.get("".join(sys.argv[1:2])):
        figures = part(*map(int, sys.argv[2:]))  # type: ignore[operator]
        if not COMM_WORLD.rank:
            print(json.dumps(figures))
    else:
        main()
