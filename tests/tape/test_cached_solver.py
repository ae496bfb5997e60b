import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    MeshHierarchy,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorSpaceBasis,
    assemble,
    dx,
    grad,
    inner,
    sin,
    solve,
    split,
)
from firedrake.adjoint import Control, ReducedFunctional, taylor_to_dict
from firedrake.exceptions import ConvergenceError
from support import annotating, flat, like, random_like

from fe_aposteriori import CachedSolver, InputError

TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-14}


class PlainSolve:
    """Firedrake's solve(), the one stock route that replays Dirichlet data."""

    def __init__(self, problem, solver_parameters):
        self.problem, self.parameters = problem, solver_parameters

    def solve(self):
        p = self.problem
        solve(p.F == 0, p.u, bcs=p.bcs, solver_parameters=self.parameters)


def diffusion(solver_type, nonlinear, parameters=TIGHT, mesh=None, boundary_control=False):
    mesh = mesh or UnitSquareMesh(3, 3)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    x, y = SpatialCoordinate(mesh)
    controls = [
        Function(V).interpolate(sin(3 * x) + y),
        Function(V).interpolate(1 + x * y),
        Function(R, val=0.7),
    ]
    start, kappa, rate = controls
    u, old, v = Function(V), Function(V), TestFunction(V)
    F = ((u - old) * v + 0.1 * kappa * inner(grad(u), grad(v)) - rate * old * v) * dx
    if nonlinear:
        F += rate * u**2 * old * v * dx
    with annotating():
        bcs = [DirichletBC(V, start if boundary_control else 0.5, 1)]
        solver = solver_type(NonlinearVariationalProblem(F, u, bcs), solver_parameters=parameters)
        u.assign(start)
        J = 0.0
        for _ in range(3):
            old.assign(u)
            solver.solve()
            J += assemble(u**4 * dx)
        return ReducedFunctional(J, [Control(each) for each in controls]), controls, solver


def derivatives(rf, controls):
    """The cost, gradient and a Hessian action, first where it was recorded and then elsewhere."""
    found = []
    for shift in (0.0, 0.05):
        found.append([rf(like(controls, flat(controls) + flat(random_like(controls, 1, shift))))])
        found += [flat(rf.derivative()), flat(rf.hessian(random_like(controls, 2)))]
    return found


def assert_same(ours, theirs, tolerance=1e-9):
    for left, right in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(left, right, rtol=0, atol=tolerance * np.abs(right).max())


def assert_third_order(rf, controls):
    rates = taylor_to_dict(rf, controls, random_like(controls, 3))["R2"]["Rate"]
    assert min(rates) > 2.9


@pytest.mark.parametrize("nonlinear", [False, True])
def test_agrees_with_the_stock_solver_also_after_a_replay(nonlinear):
    ours = diffusion(CachedSolver, nonlinear)[:2]
    assert_same(
        derivatives(*ours), derivatives(*diffusion(NonlinearVariationalSolver, nonlinear)[:2])
    )
    assert_third_order(*ours)


@pytest.mark.parametrize("nonlinear", [False, True])
def test_dirichlet_data_as_a_control(nonlinear):
    ours = diffusion(CachedSolver, nonlinear, boundary_control=True)[:2]
    theirs = diffusion(PlainSolve, nonlinear, boundary_control=True)[:2]
    assert_same(derivatives(*ours), derivatives(*theirs))
    assert_third_order(*ours)


@pytest.mark.parametrize(
    "parameters",
    [
        {"ksp_type": "gmres", "pc_type": "gamg"},
        {"ksp_type": "gmres", "pc_type": "mg"},
        {"ksp_type": "gmres", "pc_type": "jacobi", "mat_type": "matfree"},
    ],
    ids=["gamg", "mg", "matfree"],
)
def test_krylov_and_multigrid_work_in_all_sweeps(parameters):
    mesh = MeshHierarchy(UnitSquareMesh(2, 2), 1)[-1]
    iterative = diffusion(CachedSolver, True, TIGHT | parameters | {"ksp_rtol": 1e-13}, mesh)
    assert_same(
        derivatives(*iterative[:2]), derivatives(*diffusion(CachedSolver, True, mesh=mesh)[:2])
    )


def test_derivative_sweeps_use_the_solver_parameters():
    # Newton's method absorbs a loose linear tolerance; the other sweeps show it.
    loose = TIGHT | {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-2}
    results = []
    for parameters in (loose, TIGHT):
        rf, controls, _ = diffusion(CachedSolver, True, parameters)
        direction = random_like(controls, 2)
        scalars = float(rf(controls)), float(rf.tlm(direction))
        results.append((*scalars, flat(rf.derivative()), flat(rf.hessian(direction))))
    gaps = [np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(*results)]
    assert gaps[0] < 1e-9 and min(gaps[1:]) > 1e-6


def test_memory_limit_changes_no_result():
    roomy = diffusion(CachedSolver, True)
    reference = derivatives(*roomy[:2])
    for limit in (0, roomy[2].cached_bytes / 2):
        limited = lambda *a, limit=limit, **k: CachedSolver(*a, memory_limit=limit, **k)
        rf, controls, solver = diffusion(limited, True)
        assert_same(derivatives(rf, controls), reference, 1e-12)
        assert solver.cached_bytes <= limit


def test_operators_of_earlier_controls_are_dropped():
    rf, controls, solver = diffusion(CachedSolver, True)
    derivatives(rf, controls)
    size = solver.cached_bytes
    for seed in range(4):
        rf(like(controls, flat(controls) + flat(random_like(controls, seed, 0.01))))
        rf.derivative()
    assert 0 < solver.cached_bytes <= size


def test_mixed_space_read_through_subfunctions():
    def record(solver_type):
        mesh = UnitIntervalMesh(5)
        V = FunctionSpace(mesh, "CG", 1)
        W = V * FunctionSpace(mesh, "DG", 0)
        start = random_like(Function(W), 0, 0.3)
        w, old = Function(W), Function(W)
        (a, b), (a0, b0), (p, q) = split(w), split(old), TestFunctions(W)
        F = ((a - a0 + a * b) * p + inner(grad(a), grad(p)) + (b - b0 + a.dx(0) * a0) * q) * dx
        with annotating():
            problem = NonlinearVariationalProblem(F, w, DirichletBC(W.sub(0), 0.2, 1))
            solver = solver_type(problem, solver_parameters=TIGHT)
            w.assign(start)
            J = 0.0
            for _ in range(2):
                old.assign(w)
                solver.solve()
                J += assemble(w.subfunctions[1] ** 4 * dx) + assemble(a**2 * dx)
            return ReducedFunctional(J, Control(start)), start

    assert_same(
        derivatives(*record(CachedSolver)), derivatives(*record(NonlinearVariationalSolver))
    )
    assert_third_order(*record(CachedSolver))


def test_linear_problem_replays_its_constants_and_boundary_values():
    mesh = UnitIntervalMesh(6)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    trial, v, u, old, dt = TrialFunction(V), TestFunction(V), Function(V), Function(V), Constant(1)
    a = (trial * v + dt * inner(grad(trial), grad(v))) * dx

    def simulate(controls, step):
        start, left = controls
        bcs = [DirichletBC(V, left, 1), DirichletBC(V, 2 * dt, 2)]
        advance = step(bcs)
        u.assign(start)
        for size in (0.1, 0.2, 0.1):
            dt.assign(size)
            old.assign(u)
            advance()
        return assemble(u**4 * dx)

    cached = lambda bcs: CachedSolver(LinearVariationalProblem(a, old * v * dx, u, bcs)).solve
    stock = lambda bcs: lambda: solve(a == old * v * dx, u, bcs)
    controls = [random_like(u, 0), Function(R, val=0.4)]
    with annotating():
        rf = ReducedFunctional(simulate(controls, cached), [Control(each) for each in controls])
    elsewhere = random_like(controls, 5)
    assert rf(elsewhere) == pytest.approx(simulate(elsewhere, stock), rel=1e-12)
    assert_third_order(rf, controls)


def test_assembled_right_hand_side_and_null_space():
    mesh = UnitIntervalMesh(6)
    V = FunctionSpace(mesh, "CG", 1)
    v, u, f = TestFunction(V), Function(V), random_like(Function(V), 0)
    parameters = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-13}
    constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
    with annotating():
        load = assemble(f**2 * v.dx(0) * dx)
        problem = LinearVariationalProblem(inner(grad(TrialFunction(V)), grad(v)) * dx, load, u)
        CachedSolver(
            problem,
            solver_parameters=parameters,
            nullspace=constants,
            transpose_nullspace=constants,
        ).solve()
        rf = ReducedFunctional(assemble(u.dx(0) ** 2 * dx), Control(f))
    assert_third_order(rf, f)


def test_failures_and_unsupported_problems_are_named():
    V = FunctionSpace(UnitIntervalMesh(3), "CG", 1)
    u, trial, v = Function(V), TrialFunction(V), TestFunction(V)
    with pytest.raises(InputError, match="also appears in its forms"):
        CachedSolver(LinearVariationalProblem(trial * v * dx, u * v * dx, u))
    with pytest.raises(InputError, match="takes a NonlinearVariationalProblem"):
        CachedSolver(u * v * dx)
    with pytest.raises(ConvergenceError):
        CachedSolver(NonlinearVariationalProblem((u**2 + 1) * v * dx, u)).solve()
