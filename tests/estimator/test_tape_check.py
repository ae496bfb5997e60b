"""The self-check, on scripts with the mistakes that pyadjoint's users make."""

import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    dx,
    grad,
    inner,
)
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating, flat

import fe_aposteriori as fa


def script(mistake=None):
    mesh = UnitIntervalMesh(3)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    m, scale = Function(V).assign(1.0), Function(R, val=1.5)
    u, old, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    reactions = {"kink": 20 * abs(old - 1.52), "idle kink": abs(u)}
    F = ((u - old + reactions.get(mistake, u**2) - t) * v + inner(grad(u), grad(v))) * dx
    stock = mistake in ("constant", "boundary")
    with annotating():
        bcs = DirichletBC(V, m if mistake == "boundary" else 1.0, 1)
        solver = (NonlinearVariationalSolver if stock else fa.CachedSolver)(
            NonlinearVariationalProblem(F, u, bcs), solver_parameters={"snes_rtol": 1e-13}
        )
        trajectory = fa.Trajectory()
        if mistake == "product":
            u.assign(scale * m)
        else:
            u.interpolate(scale * m)
        trajectory.mark(u)
        J = 0.0
        for k in range(2):
            if mistake == "constant":
                t.assign(float(k))
            if mistake == "early mark":
                trajectory.mark(u)
            old.assign(u)
            solver.solve()
            if mistake == "late mark":
                J += assemble(u**2 * dx)
            if mistake != "early mark" and (mistake != "last mark" or k == 0):
                trajectory.mark(u)
            J += assemble(u**2 * dx)
        return ReducedFunctional(J, [Control(m), Control(scale)]), trajectory, [m, scale]


def test_a_sound_tape_passes_and_is_left_where_it_was():
    rf, trajectory, controls = script()
    result = fa.check_tape(rf, trajectory)
    assert result.passed and len(result.table) == 8
    assert list(flat([each.tape_value() for each in rf.controls])) == list(flat(controls))


@pytest.mark.parametrize(
    ("mistake", "check", "cause"),
    [
        ("constant", "replay", "Constant that was assigned"),
        ("late mark", "marks", "used before it is marked"),
        ("early mark", "marks", "has no solve"),
        ("last mark", "marks", "after its last mark"),
        ("kink", "smoothness", "abs"),
    ],
)
def test_each_mistake_fails_its_check(mistake, check, cause):
    result = fa.check_tape(*script(mistake)[:2])
    assert not result.passed and cause in result.table.cause[check]


@pytest.mark.parametrize("oddity", ["boundary", "product", "idle kink"])
def test_what_does_no_harm_passes(oddity):
    assert fa.check_tape(script(oddity)[0]).passed


def test_annotation_left_on_and_an_empty_trajectory():
    rf = script()[0]
    with annotating():
        causes = fa.check_tape(rf, fa.Trajectory()).table.cause
    assert "pause_annotation" in causes["annotation"] and "no states" in causes["set-up"]
