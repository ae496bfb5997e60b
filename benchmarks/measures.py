"""One function for each measurement. ``python measures.py NAME ARGUMENT...`` prints it as JSON.

Each runs in a process of its own, so that memory and MPI ranks can be measured apart.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import cases
import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from turns import Work, first_actions, in_turns

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import function, view
from fe_aposteriori.fourdvar.problem import script_of
from fe_aposteriori.impact.qoi import linearise
from fe_aposteriori.impact.verification import Verification
from fe_aposteriori.operators import step_matrices
from fe_aposteriori.operators.compiled_form import CompiledForm
from fe_aposteriori.operators.matrices import Matrix
from fe_aposteriori.operators.solvers import Factorisation

BUILDERS = {
    "heat": cases.square,
    "shallow_water": cases.shallow_water,
    "fields": cases.whole_fields,
}
Figures = dict[str, float]


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median of some repeats, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        fd.COMM_WORLD.barrier()
        start = time.perf_counter()
        work()
        fd.COMM_WORLD.barrier()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def resident_bytes() -> int:
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) * resource.getpagesize()


def peak_bytes() -> float:
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def sweeps(problem: fa.FourDVar) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Cost with gradient at a new point each time, and a Hessian action, as solves call them."""
    parts = script_of(problem).terms
    cost, point = script_of(problem).record(parts.background)[0], parts.background.copy()
    direction = parts.prior.sample(np.random.default_rng(1))

    def gradient() -> Any:
        point[:] += 1e-9 * direction
        return cost.gradient(point)

    return gradient, lambda: cost.hessian(point, direction)


def settle(hessian: Callable[[], Any]) -> None:
    """Go on until each step's derivatives are matrices, as they are later in a Hessian solve."""
    for _ in range(step_matrices.USES_BEFORE_ASSEMBLY):
        hessian()


def against_stock(kind: str, size: int, steps: int) -> Figures:
    """Both sides are called through pyadjoint's ReducedFunctional."""
    case = BUILDERS[kind](size, steps)
    problem = case.problem
    direction = problem.covariance.sample(1)
    point = function(
        problem.model.space, script_of(problem).terms.background + 0.1 * view(direction)
    )
    found, results = {}, {}

    def time_it(name: str, rf: Any, repeats: int) -> None:
        actions = []
        # Two points take turns, and end on the first, since a repeated one would cost nothing.
        points = [point, problem.background] * (repeats // 2) + [point]
        found[f"{name}_gradient"] = seconds(lambda: (rf(points.pop()), rf.derivative()), repeats)
        found[f"{name}_hessian"] = seconds(lambda: actions.append(rf.hessian(direction)), repeats)
        results[name] = [np.array([float(rf(point))]), view(rf.derivative()), view(actions[-1])]

    with first_actions():
        time_it("ours", ours := problem.functional, 10)
    settle(lambda: ours.hessian(direction))
    found["settled_hessian"] = seconds(lambda: ours.hessian(direction), 10)
    results["ours"].append(view(ours.hessian(direction)))
    time_it("stock", case.stock(), 2)
    pairs = zip(results["ours"], [*results["stock"], results["stock"][-1]], strict=True)
    gap = max(np.abs(a - b).max() / np.abs(b).max() for a, b in pairs)
    if not gap < 1e-8:
        raise SystemExit(f"The two versions differ by {gap:.1e}.")
    return found | {"gap": gap}


def against_floor(kind: str, size: int, steps: int) -> Figures:
    _, hessian = sweeps(BUILDERS[kind](size, steps).problem)
    with first_actions():
        ratio = floor_ratio(hessian)
    settle(hessian)
    return {"ratio": ratio, "settled_ratio": floor_ratio(hessian)}


def floor_ratio(hessian: Callable[[], Any]) -> float:
    """The floor repeats only an action's back-substitutions, matrix products and kernels."""
    hessian()
    bare: list[Callable[[], Any]] = []

    def solve(self: Factorisation, rhs: Any, transpose: bool = False) -> None:
        self._rhs.array_w[:] = rhs
        bare.append(
            partial(
                self._ksp.solveTranspose if transpose else self._ksp.solve,
                self._rhs,
                self._solution,
            )
        )

    def apply(self: Matrix, values: Any, transpose: bool = False) -> None:
        if transpose:
            bare.append(partial(self._matrix.multTranspose, self._left, self._right))
        else:
            bare.append(partial(self._matrix.mult, self._right, self._left))

    def assemble(self: CompiledForm) -> None:
        bare.extend(partial(kernel, *arguments) for kernel, arguments in self._calls)

    def noting(owner: type, name: str, note: Callable[..., Any]) -> Any:
        real = getattr(owner, name)
        return patch.object(owner, name, lambda *a, **k: note(*a, **k) or real(*a, **k))

    with (
        noting(Factorisation, "solve", solve),
        noting(Matrix, "apply", apply),
        noting(CompiledForm, "__call__", assemble),
    ):
        hessian()
    # In turns, so that a change in the machine's speed meets both.
    floor = lambda: [call() for call in bare]
    return float(np.median([seconds(hessian, 1) / seconds(floor, 1) for _ in range(15)]))


def budgets(kind: str, size: int, steps: int, rtol: float) -> Figures:
    """Whole budgets, with every source of error."""
    case = (cases.smooth_square if kind == "heat" else BUILDERS[kind])(size, steps)
    noise = fa.Noise(model=case.problem.covariance)
    errors = case.problem.draw_errors(1, noise)
    settle(sweeps(case.problem)[1])  # It compiles. The timed problem assembles its own matrices.
    problem, parts = case.problem.perturbed(fa.Errors()), script_of(case.problem).terms
    linearise(case.qois[0], script_of(case.problem).record(parts.background)[0], parts.background)
    options = {"preconditioner": "diagonal"} if kind == "shallow_water" else {}
    marks, found = [time.perf_counter()], []
    analysis = problem.solve(rtol=rtol, progress=False, **options)
    marks.append(time.perf_counter())
    check, checking = Verification.run, []

    def timed_check(self: Verification) -> None:
        start = time.perf_counter()
        check(self)
        checking.append(time.perf_counter() - start)

    with patch.object(Verification, "run", timed_check):
        for qoi in case.qois:
            found.append(analysis.budget(qoi, errors, noise))
            marks.append(time.perf_counter())
    inversion, first, *further = np.diff(marks)
    tight = analysis.budget(case.qois[-1], errors, noise, rtol=rtol / 10)
    gap = np.abs(found[-1].table - tight.table).max().max() / tight.std
    if not gap < 1e-2:
        raise SystemExit(f"A tighter solve moves the budget by {gap:.1e} standard deviations.")
    return {
        "inversion": inversion,
        "first": first,
        "further": float(np.mean(further)),
        "check": float(np.mean(checking)),
        "gap": gap,
    }


def whole_run(resolution: int, steps: int, step: float) -> Figures:
    """An inversion and a budget on the sphere, from start to end."""
    start, case = time.perf_counter(), cases.shallow_water(resolution, steps, step)
    analysis = case.problem.solve(preconditioner="diagonal", rtol=1e-3)
    budget = analysis.budget(case.qois[0], rtol=1e-2)
    return {
        "unknowns": case.problem.model.space.dim(),
        "iterations": analysis.iterations,
        "hessian_actions": budget.impact.iterations + 1,
        "minutes": (time.perf_counter() - start) / 60,
        "peak_gb": peak_bytes() / 1e9,
    }


def size(kind: str, size: int, steps: int, step: float | None = None) -> Figures:
    """Memory is what a recorded problem and its sweeps add to a process that has run a tiny one."""
    for sweep in sweeps(BUILDERS[kind](2 if kind != "heat" else 100, 2).problem):
        sweep()
    before = resident_bytes()
    problem = BUILDERS[kind](size, steps, *([step] if step else [])).problem
    _, hessian = sweeps(problem)
    hessian()
    solve, solving = Factorisation.solve, []

    def timed_solve(*arguments: Any) -> Any:
        start, result = time.perf_counter(), solve(*arguments)
        solving.append(time.perf_counter() - start)
        return result

    with patch.object(Factorisation, "solve", timed_solve):
        start = time.perf_counter()
        typical = seconds(hessian, 3)
        share = sum(solving) / (time.perf_counter() - start)
    return {
        "unknowns": problem.model.space.dim(),
        "steps": steps,
        "ranks": fd.COMM_WORLD.size,
        "hessian": typical,
        "solving": share * typical,
        "bytes": resident_bytes() - before,
    }


def two_ranks(resolution: int, steps: int, step: float, turns: int) -> Figures:
    def action_on(comm: MPI.Comm) -> Work:
        problem = cases.shallow_water(resolution, steps, step, comm).problem
        _, hessian = sweeps(problem)
        hessian()

        def norm() -> float:
            action = hessian()
            return np.sqrt(script_of(problem).terms.layout.dot(action, action))

        return norm

    with first_actions():
        together, alone = action_on(fd.COMM_WORLD), action_on(fd.COMM_SELF)
        first = in_turns(alone, together, turns)
    settle(together)
    settle(alone)
    settled = in_turns(alone, together, turns)
    return first | {f"settled_{name}": value for name, value in settled.items()}


def growth(unknowns: int, evaluations: int, members: int) -> Figures:
    """Megabytes gained after a warm-up of a tenth of the evaluations, or of as many members."""
    case = cases.smooth_square(unknowns, 4)
    gradient, hessian = sweeps(case.problem)
    marks = []
    for count in (evaluations // 10, evaluations):
        for _ in range(count):
            gradient()
            hessian()
        marks.append(resident_bytes())
    ideal = case.problem.solve(rtol=1e-4, progress=False)
    for count in (max(3, members // 10), members):
        fa.run_ensemble(ideal, case.qois[0], members=count, rtol=1e-2, progress=False)
        marks.append(resident_bytes())
    return {"evaluations": (marks[1] - marks[0]) / 1e6, "members": (marks[3] - marks[2]) / 1e6}


def multigrid(cells: int) -> Figures:
    """3-D heat with CG and geometric multigrid. The cost is quadratic, which checks the sweeps."""
    mesh = fd.MeshHierarchy(fd.UnitCubeMesh(cells, cells, cells), 2)[-1]
    parameters = {"ksp_type": "cg", "pc_type": "mg", "ksp_rtol": 1e-10, "snes_type": "ksponly"}
    problem = cases.heat(mesh, 4, parameters).problem
    background = script_of(problem).terms.background
    cost, point = script_of(problem).record(background)[0], background
    direction = np.sin(7 * view(mesh.coordinates)[::3])
    change = cost.gradient(point + direction) - cost.gradient(point)
    action = cost.hessian(point, direction)
    return {
        "unknowns": problem.model.space.dim(),
        "hessian_seconds": seconds(lambda: cost.hessian(point, direction), 1),
        "error": float(np.linalg.norm(action - change) / np.linalg.norm(change)),
        "peak_gb": peak_bytes() / 1e9,
    }


def first_run(kind: str) -> Figures:
    """A tiny problem's first gradient and Hessian action: with empty caches, that is compiling."""
    start = time.perf_counter()
    for sweep in sweeps(BUILDERS[kind](2 if kind != "heat" else 100, 2).problem):
        sweep()
    return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    PETSc.Options()["options_left"] = 0
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps({name: float(value) for name, value in figures.items()}))
