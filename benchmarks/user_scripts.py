"""Three inversions in plain Firedrake and pyadjoint, as their users would write them.

Each takes the cells along a side and the number of steps, and returns its ``ReducedFunctional``.
"""

from collections.abc import Callable, Iterator

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, assemble, div, dot, dx, exp, grad, inner, sym
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from ufl.classes import Expr

Run = Callable[[Function], Iterator[Function]]


def twin_experiment(
    run: Run, truth: Function, guess: Function, weight: float, penalty: Callable
) -> ReducedFunctional:
    data = [each.copy(deepcopy=True) for each in run(truth)]
    with set_working_tape():
        continue_annotation()
        control = Control(guess, riesz_map="l2")  # The gradient that SciPy expects.
        J = assemble(penalty(guess) * dx)
        for predicted, observed in zip(run(guess), data):
            J += assemble(weight * (predicted - observed) ** 2 * dx)
        functional = ReducedFunctional(J, control)
        pause_annotation()
    return functional


def bump(mesh: fd.MeshGeometry, x: float, y: float, sharpness: float) -> Expr:
    offset = fd.SpatialCoordinate(mesh) - Constant((x, y))
    return exp(-sharpness * dot(offset, offset))


def diffusion(cells: int, steps: int) -> ReducedFunctional:
    """The initial state of u' = ∇·(κ (1 + u²) ∇u), from the whole field after every step."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V = fd.FunctionSpace(mesh, "CG", 1)
    u, old, v, dt = Function(V), Function(V), fd.TestFunction(V), Constant(0.01)
    F = ((u - old) / dt * v + 0.1 * (1 + u**2) * inner(grad(u), grad(v))) * dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0.0, 1))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-10})

    def run(initial: Function) -> Iterator[Function]:
        u.assign(initial)
        for _ in range(steps):
            old.assign(u)
            solver.solve()
            yield u

    truth = Function(V).interpolate(bump(mesh, 0.6, 0.5, 20.0))
    guess = Function(V).interpolate(0.5 * bump(mesh, 0.5, 0.5, 20.0))
    return twin_experiment(run, truth, guess, 1000.0, lambda m: 500 * m**2)


def wave(cells: int, steps: int) -> ReducedFunctional:
    """The squared slowness, from a line of receivers that hear one shot."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    receivers = fd.VertexOnlyMesh(mesh, [(x, 0.81) for x in np.linspace(0.11, 0.89, 20)])
    traces = fd.FunctionSpace(receivers, "DG", 0)
    u, now, before, slowness = (Function(V) for _ in range(4))
    trial, v, dt, amplitude = fd.TrialFunction(V), fd.TestFunction(V), 0.003, Function(R)
    source = Function(V).interpolate(500 * bump(mesh, 0.5, 0.2, 200.0))
    inertia = slowness * (trial - 2 * now + before) / Constant(dt**2) * v
    F = (inertia + inner(grad(now), grad(v)) - amplitude * source * v) * dx
    # With constant_jacobian, stock adjoints would keep the matrix of the first control.
    problem = fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), u)
    solver = fd.LinearVariationalSolver(problem)

    def run(medium: Function) -> Iterator[Function]:
        slowness.assign(medium)
        now.assign(0.0)
        before.assign(0.0)
        for step in range(steps):
            phase = (3 * np.pi * (step * dt - 0.3)) ** 2
            amplitude.assign(float((1 - 2 * phase) * np.exp(-phase)))
            solver.solve()
            before.assign(now)
            now.assign(u)
            yield assemble(fd.interpolate(u, traces))

    truth = Function(V).interpolate(1 + 0.1 * bump(mesh, 0.5, 0.5, 30.0))
    return twin_experiment(run, truth, Function(V).assign(1.0), 1.0, lambda m: 2000 * (m - 1) ** 2)


def convection(cells: int, steps: int) -> ReducedFunctional:
    """The initial temperature of a Stokes flow that its buoyancy drives, under an open top."""
    mesh = fd.UnitSquareMesh(cells, cells)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    Q = fd.FunctionSpace(mesh, "CG", 2)
    z, T, old, q = Function(Z), Function(Q), Function(Q), fd.TestFunction(Q)
    (u, p), (v, w), dt = fd.split(z), fd.TestFunctions(Z), Constant(0.02)
    stokes = (inner(2 * sym(grad(u)), grad(v)) - p * div(v) - w * div(u) - 100 * old * v[1]) * dx
    transport = (((T - old) / dt + dot(u, grad(T))) * q + 0.05 * inner(grad(T), grad(q))) * dx
    walls = [fd.DirichletBC(Z.sub(0).sub(0), 0.0, (1, 2)), fd.DirichletBC(Z.sub(0), 0.0, 3)]
    flow = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(stokes, z, walls))
    floor = fd.DirichletBC(Q, 0.0, 3)
    heat = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(transport, T, floor))

    def run(initial: Function) -> Iterator[Function]:
        T.assign(initial)
        for _ in range(steps):
            old.assign(T)
            flow.solve()
            heat.solve()
            yield T

    truth = Function(Q).interpolate(bump(mesh, 0.4, 0.4, 30.0))
    guess = Function(Q).interpolate(0.5 * bump(mesh, 0.5, 0.4, 30.0))
    return twin_experiment(run, truth, guess, 1000.0, lambda m: 500 * m**2)
