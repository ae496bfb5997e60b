"""`optimise` on tapes with our terms and without, against dense algebra and stock derivatives."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    Submesh,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    conditional,
    dS,
    dx,
    exp,
    grad,
    inner,
    jump,
    solve,
    split,
    sqrt,
)
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating, dense_hessian, flat, newton

import fe_aposteriori as fa

POINTS, STD = np.linspace(0.1, 0.9, 9), 0.01


def state(m):
    V = m.function_space()
    u, v = Function(V), TestFunction(V)
    solve((exp(m) * inner(grad(u), grad(v)) - v) * dx(degree=4) == 0, u, DirichletBC(V, 0.0, 1))
    return u


@cache
def readings():
    V = FunctionSpace(UnitIntervalMesh(40), "CG", 1)
    (x,) = SpatialCoordinate(V.mesh())
    truth = Function(V).interpolate(conditional(x > 0.5, -1.0, 0.5))
    return fa.Sensors.at_points(V, POINTS).measure(state(truth))


def matern(m):
    return fa.prior(m, 0.0, fa.Covariance.correlated(m.function_space(), 1.0, 0.3))


def gradient_penalty(m):
    return assemble((Constant(0.2) * inner(grad(m), grad(m)) + m**2) * dx)


def total_variation(m):
    return assemble(Constant(2.0) * sqrt(inner(grad(m), grad(m)) + Constant(1e-2)) * dx)


def recorded(regulariser, cells=16, **callbacks):
    m = Function(FunctionSpace(UnitIntervalMesh(cells), "CG", 1))
    data = fa.Observations(fa.Sensors.at_points(m.function_space(), POINTS), None, readings(), STD)
    with annotating():
        control = Control(m)
        return ReducedFunctional(fa.misfit(data, state(m)) + regulariser(m), control, **callbacks)


def mean(m):
    return assemble(m * dx)


@pytest.mark.parametrize("regulariser", [matern, gradient_penalty, total_variation])
@pytest.mark.parametrize("method", ["newton-cg", "l-bfgs"])
def test_it_finds_where_the_stock_gradient_vanishes(regulariser, method):
    functional = recorded(regulariser, cells=8)
    analysis = fa.optimise(functional, method=method, progress=False)
    assert analysis.converged and not flat(functional.controls[0].control).any()
    assert functional.tape.recompute_count == 0
    root = newton(functional, analysis.control)
    np.testing.assert_allclose(flat(analysis.control), flat(root), atol=1e-5)
    assert analysis.cost == pytest.approx(functional(root), rel=1e-9)


@pytest.mark.parametrize("regulariser", [matern, gradient_penalty])
def test_its_work_does_not_grow_with_the_mesh(regulariser):
    found = [fa.optimise(recorded(regulariser, n), rtol=1e-6, progress=False) for n in (40, 640)]
    coarse, fine = (each.gradients + each.hessian_actions for each in found)
    assert 10 < fine <= 1.5 * coarse


def test_total_variation_takes_few_more_steps_on_a_finer_mesh():
    """Newton's method with no dual variable takes 21 and 119."""
    found = [fa.optimise(recorded(total_variation, n), rtol=1e-6) for n in (40, 640)]
    assert found[1].iterations <= 2 * found[0].iterations <= 60


def test_total_variation_across_the_facets_of_a_discontinuous_control():
    """For a step of height 1 in the middle, each level moves by the weight."""
    V = FunctionSpace(UnitIntervalMesh(200), "DG", 0)
    m, step = (
        Function(V),
        Function(V).interpolate(conditional(SpatialCoordinate(V.mesh())[0] > 0.5, 1, 0)),
    )
    with annotating():
        control = Control(m)
        cost = assemble((m - step) ** 2 * dx + 0.1 * sqrt(jump(m) ** 2 + 1e-12) * dS)
        functional = ReducedFunctional(cost, control)
    analysis = fa.optimise(functional, progress=False)
    np.testing.assert_allclose(flat(analysis.control), 0.1 + 0.8 * flat(step), atol=1e-3)
    assert analysis.iterations < 40


def test_a_control_with_parts_on_two_meshes():
    mesh = UnitSquareMesh(2, 2)
    edge = Submesh(mesh, 1, 1)
    m = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(edge, "CG", 1))
    with annotating():
        control, (inside, outside) = Control(m), split(m)
        cost = assemble((inside - 1) ** 2 * dx(mesh)) + assemble((outside - 2) ** 2 * dx(edge))
        functional = ReducedFunctional(cost, control)
    found = fa.optimise(functional, progress=False).control
    np.testing.assert_allclose(flat(found), [1] * 9 + [2] * 3)


def test_bounds_hold_the_controls_that_are_pushed_against_them():
    functional = recorded(matern)
    analysis = fa.optimise(functional, bounds=(-0.5, None), progress=False)
    values = flat(analysis.control)
    functional(analysis.control)
    gradient, is_held = flat(functional.derivative()), values == -0.5
    assert values.min() == -0.5 and analysis.held == is_held.sum()
    assert gradient[is_held].min() > 0 and np.abs(gradient[~is_held]).max() < 1e-4


def test_it_backs_off_from_a_model_that_fails():
    """u² = m has no root where a full step from m = 4 toward u = 0.1 ends."""
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    m, u, v = Function(V).assign(4.0), Function(V).assign(2.0), TestFunction(V)
    visited = []
    with annotating():
        control = Control(m)
        solve((u**2 - m) * v * dx == 0, u)
        cost = assemble((u - 0.1) ** 2 * dx)
        functional = ReducedFunctional(
            cost, control, eval_cb_pre=lambda m: visited.append(flat(m).min())
        )
    analysis = fa.optimise(functional, progress=False)
    assert min(visited) < 0
    np.testing.assert_allclose(flat(analysis.control), 0.01, rtol=1e-5)


def test_it_warns_if_it_stops_early_and_resumes_from_there(tmp_path, capsys):
    functional, file = recorded(matern), tmp_path / "progress.npz"
    with pytest.warns(fa.TrustWarning, match="max_iterations"):
        early = fa.optimise(functional, max_iterations=2, resume=file)
    assert not early.converged and "2 iterations" in capsys.readouterr().err
    whole = fa.optimise(functional, resume=file, progress=False)
    np.testing.assert_allclose(whole.history[:3], early.history, rtol=1e-9)
    assert whole.cost == pytest.approx(fa.optimise(functional, progress=False).cost, rel=1e-10)


def test_the_budget_says_how_much_of_the_variance_has_no_row():
    functional = recorded(total_variation, cells=8)
    analysis = fa.optimise(functional, progress=False)
    budget = analysis.budget(mean)
    m = Function(analysis.control)
    with annotating():
        control = Control(m)
        regulariser = ReducedFunctional(total_variation(m), control)
    weights = flat(assemble(TestFunction(m.function_space()) * dx))
    influence = np.linalg.solve(dense_hessian(functional, analysis.control), weights)
    share = influence @ dense_hessian(regulariser, m) @ influence / (influence @ weights)
    assert budget.without_row == pytest.approx(share, rel=1e-5) and share > 0.05
    assert f"{100 * share:.0f} % of the posterior's variance has no row" in str(budget)
    assert "no row" not in str(fa.optimise(recorded(matern), progress=False).budget(mean))


def test_mistakes_are_named():
    functional = recorded(matern)
    for message, mistake in {
        "method must be": {"method": "newton"},
        "lower one is above": {"bounds": (1.0, 0.0)},
        "start must be a Function": {"start": 0.0},
        "name of a file": {"resume": True},
        "rtol": {"rtol": -1.0},
    }.items():
        with pytest.raises(fa.InputError, match=message):
            fa.optimise(functional, **mistake)
    with pytest.raises(fa.InputError, match="must be a ReducedFunctional"):
        fa.optimise(functional.functional)


def of_two_numbers(start, predict):
    R = FunctionSpace(UnitIntervalMesh(2), "R", 0)
    V = FunctionSpace(R.mesh(), "CG", 1)
    a, b = Function(R, val=start), Function(R, val=start)
    observations = fa.Observations(fa.Sensors.at_points(V, [0.0, 0.5, 1.0]), None, [1, 2, 3], STD)
    with annotating():
        controls = [Control(a), Control(b)]
        field = Function(V).interpolate(predict(a, b, SpatialCoordinate(V.mesh())[0]))
        return ReducedFunctional(fa.misfit(observations, field), controls)


@pytest.mark.parametrize("method", ["newton-cg", "l-bfgs"])
def test_a_start_far_off_does_not_loosen_the_tolerance(method):
    functional = of_two_numbers(12.0, lambda a, b, x: exp(a) + exp(b) * x)
    found = fa.optimise(functional, method=method, progress=False)
    assert [float(each) for each in found.control] == pytest.approx([0, np.log(2)], abs=1e-5)
