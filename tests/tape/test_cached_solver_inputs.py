"""`CachedSolver` takes what the stock solver takes, and fails where that fails."""

import firedrake as fd
import numpy as np
import pytest
from catalogue import (
    DIRECT,
    RECORDED,
    Rod,
    assert_accelerates,
    assert_like_untaped_runs,
    new_spaces,
    recorded,
    solver_of,
    square,
    started,
    total,
    values_of,
    write,
)
from firedrake import assemble, dx
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape

import fe_aposteriori as fa


def solver(equation, u, bcs=None, **keywords):
    """Ours while recording, so that the untaped reference is the stock solver's."""
    return solver_of(equation, u, bcs, annotate_tape(), **{"solver_parameters": DIRECT, **keywords})


def real_assigned_to_a_field(r):
    r.rate.assign(total(r.source))
    r.old.assign(r.rate)
    solver(r.nonlinear() == 0, r.u).solve()
    return square(r.u)


def real_times_cofunction(r):
    r.rate.assign(total(r.source))
    r.old.assign(r.source)
    # The stock solver takes no Real as a weight, so it gets the number.
    weight = r.rate if annotate_tape() else float(r.rate)
    solver(r.matrix() == weight * assemble(r.forcing()), r.u).solve()
    return square(r.u)


def residual_minus_cofunction(r):
    r.rate.assign(total(r.source))
    r.old.assign(r.source)
    solver(r.nonlinear() - assemble(r.forcing()) == 0, r.u).solve()
    return square(r.u)


def write_between_solves(r):
    r.rate.assign(total(r.source))
    equation, cost = solver(r.matrix() == r.forcing(), r.u), 0.0
    for value in (1.0, 3.0):
        r.old.dat.data[:] = value
        equation.solve()
        cost += square(r.u)
    return cost


@pytest.mark.parametrize(
    "script",
    [
        real_assigned_to_a_field,
        real_times_cofunction,
        residual_minus_cofunction,
        write_between_solves,
    ],
)
def test_derivatives_on_the_users_tape_and_on_its_copy(script):
    assert_accelerates(script)
    assert_like_untaped_runs(recorded(script)[0], script)


def test_a_constant_that_weighs_a_cofunction_is_read_at_each_solve():
    r = Rod()
    r.old.assign(1.0)
    ours = solver_of(r.matrix() == r.pulse * assemble(r.forcing()), r.u, cached=True)
    for strength in (1.0, 3.0):
        r.pulse.assign(strength)
        np.testing.assert_allclose(values_of(ours.solve()), strength)


def test_options_by_prefix():
    r, options = started(RECORDED), PETSc.Options("rod_")
    chosen = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_max_it": 10}
    solve = lambda cached: solver_of(
        r.matrix() == r.forcing(), r.u.assign(0.0), cached=cached, options_prefix="rod_"
    ).solve()
    try:
        for name, value in chosen.items():
            options[name] = value
        solve(False)
        right = values_of(r.u)
        np.testing.assert_allclose(values_of(solve(True)), right)
        options["ksp_max_it"] = 1
        with pytest.raises(fd.ConvergenceError):
            solve(True)
    finally:
        for name in chosen:
            del options[name]


def test_a_mesh_that_moves_is_refused_by_name():
    def script(r):
        ours = solver(r.matrix() == r.forcing(), r.u)
        ours.solve()
        r.mesh.coordinates.assign(2 * r.mesh.coordinates)
        r.old.assign(r.u)
        ours.solve()
        return square(r.u)

    functional, _ = recorded(script, spaces=new_spaces)
    for call in (functional.derivative, lambda: fa.accelerate(functional)):
        with pytest.raises(fa.TapeError, match="mesh has moved"):
            call()


@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("field", ["source", "rate"])
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_nan_is_an_error(is_linear, field, value):
    r = started(RECORDED)
    getattr(r, field).dat.data[0] = value
    equation = r.matrix() == r.forcing() if is_linear else r.nonlinear() == 0
    with pytest.raises(fd.ConvergenceError):
        solver_of(equation, r.u, cached=True).solve()


@pytest.mark.parametrize("length", [1.0, 0.7, 1e14])
def test_an_equation_with_no_solution_is_an_error(length):
    r = started(RECORDED, length=length)
    with pytest.raises(fd.ConvergenceError):
        solver_of((r.diffusion(r.u, r.v) - r.source * r.v) * dx == 0, r.u, cached=True).solve()


@pytest.mark.parametrize(
    "heater", [lambda u: fd.conditional(u < 10, 5, 0), lambda u: 2.5 * (1 - fd.sign(u - 10))]
)
def test_a_switch_makes_an_equation_nonlinear(heater):
    r = Rod()
    F = (r.u - 20 - heater(r.u)) * r.v * dx(degree=2)
    np.testing.assert_allclose(values_of(solver_of(F == 0, r.u, cached=True).solve()), 20.0)


@pytest.mark.parametrize("kind", ["number", "Constant", "Real"])
def test_a_uniform_condition_where_unknowns_are_moments(kind):
    mesh = fd.UnitTriangleMesh()
    V = fd.FunctionSpace(mesh, "CG", 3, variant="integral")
    (real,) = write([fd.Function(fd.FunctionSpace(mesh, "R", 0))], [2.0])
    data = {"number": 2.0, "Constant": fd.Constant(2.0), "Real": real}[kind]
    u, v = fd.Function(V), fd.TestFunction(V)
    F = fd.inner(fd.grad(u), fd.grad(v)) * dx
    solver_of(F == 0, u, fd.DirichletBC(V, data, "on_boundary"), cached=True).solve()
    assert assemble((u - 2) ** 2 * dx) < 1e-20


def test_a_script_that_has_never_made_a_tape(monkeypatch):
    monkeypatch.setattr("pyadjoint.tape._working_tape", None)
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    u, rate = fd.Function(V), fd.Constant(2.0)
    problem = fd.NonlinearVariationalProblem((rate * u - 1) * fd.TestFunction(V) * fd.dx, u)
    assert fa.CachedSolver(problem).solve().dat.data_ro == pytest.approx(0.5)
