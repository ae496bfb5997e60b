"""Derivatives are the same whether kernels apply them, or each step's own matrices."""

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    dx,
    exp,
    grad,
    inner,
)
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating, flat, like, random_like

from fe_aposteriori import CachedSolver
from fe_aposteriori.operators import step_matrices
from fe_aposteriori.operators.compiled_form import CompiledForm


def reaction(term=lambda u, old: u * old.dx(0) * old, family="DG", memory_limit=None):
    mesh = UnitIntervalMesh(6)
    V, K = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, family, 0)
    controls = start, kappa = random_like([Function(V), Function(K)], 0, 0.2)
    u, old, v = Function(V), Function(V), TestFunction(V)
    F = ((u - old + term(u, old)) * v + (0.1 + kappa**2) * inner(grad(u), grad(v))) * dx
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0.1, 1))
    parameters = {"snes_rtol": 1e-13, "snes_atol": 1e-15}
    solver = CachedSolver(problem, solver_parameters=parameters, memory_limit=memory_limit)
    with annotating():
        u.assign(start)
        for _ in range(3):
            old.assign(u)
            solver.solve()
        rf = ReducedFunctional(assemble(u**4 * dx), [Control(each) for each in controls])
    return rf, controls, solver


def history(rf, controls):
    """Derivatives at two points, and at each for two weights on the cost."""
    found = []
    for shift in (0.0, 0.05):
        rf(like(controls, flat(controls) + flat(random_like(controls, 1, shift))))
        for weight in (1.0, 3.0):
            found.append(flat(rf.derivative(adj_input=weight)))
            found += [flat(rf.hessian(random_like(controls, seed))) for seed in range(4)]
    return np.array(found)


def compare(monkeypatch, **options):
    """Returns the problem with matrices, and the bytes that they add."""
    *by_kernels, solver = reaction(**options)
    expected, without = history(*by_kernels), solver.cached_bytes
    monkeypatch.setattr(step_matrices, "USES_BEFORE_ASSEMBLY", 2)
    monkeypatch.setattr(step_matrices, "WORK_BEFORE_ASSEMBLY", 0)
    rf, controls, solver = reaction(**options)
    np.testing.assert_allclose(history(rf, controls), expected, atol=1e-12 * abs(expected).max())
    return rf, controls, solver, solver.cached_bytes - without


def test_matrices_replace_every_kernel_until_the_point_moves(monkeypatch):
    rf, controls, solver, added = compare(monkeypatch)
    with monkeypatch.context() as patch:
        patch.setattr(CompiledForm, "__call__", lambda _: pytest.fail("A kernel ran."))
        rf.hessian(random_like(controls, 9))
    kept = solver.cached_bytes
    rf(random_like(controls, 8, 0.2))
    assert added > 0 and solver.cached_bytes <= kept - added


def test_a_limit_with_room_for_only_some(monkeypatch):
    with monkeypatch.context() as patch:
        wanted = compare(patch)[-1]
    *_, solver, added = compare(monkeypatch, memory_limit=2 * wanted)
    assert 0 < added <= wanted / 2 and solver.cached_bytes <= 2 * wanted


@pytest.mark.parametrize(
    "options",
    [{"family": "R"}, {"term": lambda u, old: 0.1 * exp(3 * old)}],
    ids=["a scalar control", "no polynomial"],
)
def test_forms_that_matrices_would_not_reproduce(monkeypatch, options):
    compare(monkeypatch, **options)
