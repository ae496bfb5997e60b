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
    continue_annotation,
    get_working_tape,
    pause_annotation,
)
from mpi4py import MPI

import fe_aposteriori as fa
from fe_aposteriori.estimator.analyse import cost_of, minimised
from fe_aposteriori.fields.arrays import Array, to_array
from fe_aposteriori.tape.memory import SHARE_OF_STATES

# The cells along a side, and the steps of a short and of a long window.
SIZES = {False: (200, 200, 2000), True: (20, 20, 400)}
SOURCES = [(0.45, 0.5), (0.55, 0.5)]
RECEIVERS = [(x, 0.58) for x in np.linspace(0.4, 0.6, 5)]
PRIOR = 1e3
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
        self, shots: Sequence[int], share: float = 1.0, schedule: bool = True
    ) -> tuple[float, Control]:
        """``share`` is that of the prior."""
        sources, tape = [self.point_source(shot) for shot in shots], get_working_tape()
        self.data = [
            Function(self.receivers).assign(0.01 * np.sin(k / 20)) for k in range(self.steps)
        ]
        continue_annotation()
        if schedule:
            tape.enable_checkpointing(Revolve(len(shots) * self.steps, 5), gc_timestep_frequency=50)
        control, total = Control(self.speed), 0.0
        steps = tape.timestepper(iter(range(len(shots) * self.steps))) if schedule else count()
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


def timed(work: Callable[[], Array]) -> tuple[float, Array]:
    COMM_WORLD.barrier()
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def action(fast: ReducedFunctional, survey: Survey) -> tuple[float, Array]:
    """At a point where the gradient is known, as in a Hessian solve."""
    fast.derivative()
    return timed(lambda: to_array(fast.hessian(survey.background)))


def window(cells: int, steps: int, longest: int, lumped: int = 0) -> Figures:
    """The peak of recording, compiling, a gradient and a Hessian action; then with all kept."""
    survey, peak = (
        Survey(cells, steps, lumped=bool(lumped)),
        lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3,
    )
    functional = ReducedFunctional(*survey.cost([0]))
    figures = {"recording_peak_mb": peak()}
    fast = fa.accelerate(functional, memory_limit=limit_for(cells, longest))
    bounded, found = action(fast, survey)
    figures |= {"peak_mb": peak(), "bounded_seconds": bounded}
    print(fast, file=sys.stderr)
    whole = fa.accelerate(functional, memory_limit=1e15)
    figures["kept_seconds"], expected = action(whole, survey)
    gap = np.abs(found - expected).max() / np.abs(expected).max()
    return figures | {"kept_peak_mb": peak(), "action_difference": gap}


def budgets(cells: int, steps: int, longest: int) -> Figures:
    survey = Survey(cells, steps)
    functional = ReducedFunctional(*survey.cost([0]))
    whole = fa.accelerate(functional, memory_limit=1e15)
    at = minimised(whole, cost_of(whole), None, 1e-4, 0.0).control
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
    """Hessian actions of two shots, on as many ranks as there are."""
    ensemble = Ensemble(COMM_WORLD, 1)
    survey, members = Survey(cells, steps, ensemble.comm), ensemble.ensemble_size
    own = range(len(SOURCES))[ensemble.ensemble_rank :: members]
    fast = fa.accelerate(EnsembleReducedFunctional(*survey.cost(own, 1 / members, False), ensemble))
    seconds, found = zip(*(action(fast, survey) for _ in range(5)))
    return {"seconds": np.median(seconds), "norm": np.linalg.norm(found[0])}


def measure(part: Callable[..., Figures], *arguments: int, ranks: int = 1) -> Figures:
    launcher = ["mpiexec", "--oversubscribe", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, __file__, part.__name__, *map(str, arguments)]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(OF_MPI)}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    return json.loads(printed.splitlines()[-1])


def of_windows(cells: int, few: int, many: int) -> Figures:
    short, long = (measure(window, cells, steps, many) for steps in (few, many))
    return {
        "memory_growth": long["peak_mb"] / short["peak_mb"],
        "slowdown": long["bounded_seconds"] / long["kept_seconds"],
        "memory_limit_mb": limit_for(cells, many) / 1e6,
        **{f"short_{name}": value for name, value in short.items()},
        **{f"long_{name}": value for name, value in long.items()},
    }


def of_lumped_mass(cells: int, few: int, many: int) -> Figures:
    """There the solves cost next to nothing."""
    measure(window, 10, 2, many, 1)  # It compiles the kernels.
    found = measure(window, cells, many, many, 1)
    return {"lumped_slowdown": found["bounded_seconds"] / found["kept_seconds"]}


def of_ensemble(cells: int, few: int, many: int) -> Figures:
    one, two = (measure(shots, cells, few // 2, ranks=ranks) for ranks in (1, 2))
    if not np.isclose(one["norm"], two["norm"], rtol=1e-8, atol=0):
        raise fa.NumericalError("The Hessian action depends on the number of members.")
    return {"ensemble_speedup": one["seconds"] / two["seconds"]}


PARTS: dict[str, Callable[[int, int, int], Figures]] = {
    "budgets": partial(measure, budgets),
    "windows": of_windows,
    "lumped": of_lumped_mass,
    "ensemble": of_ensemble,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="some of the parts")
    with fa.Output.from_command_line(parser) as output:
        sizes = SIZES[output.options.quick]
        figures: Figures = {"unknowns": (sizes[0] + 1) ** 2}
        for name in output.options.only:
            figures |= (found := PARTS[name](*sizes))
            output.print("\n".join(f"{key:<26}{value:.4g}" for key, value in found.items()))
        output.summary(figures)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (window, budgets, shots)}
    if part := parts.get("".join(sys.argv[1:2])):
        figures = part(*map(int, sys.argv[2:]))  # type: ignore[operator]
        if not COMM_WORLD.rank:
            print(json.dumps(figures))
    else:
        main()
