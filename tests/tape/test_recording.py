"""What the tape cannot hold is seen while it is recorded: it is right then, or it is said.

Each script is recorded at a zero control too, where a replay agrees with almost any loss.
"""

import subprocess
import sys
import warnings

import firedrake as fd
import numpy as np
import pytest
from catalogue import (
    RECORDED,
    assert_accelerates,
    assert_like_untaped_runs,
    recorded,
    solver_of,
    square,
    started,
    step,
    total,
    values_of,
    write,
)
from checkpoint_schedules import SingleMemoryStorageSchedule
from firedrake import assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, stop_annotating
from pyadjoint import get_working_tape
from pyop2 import op2
from support import annotating

import fe_aposteriori as fa

at_both_points = pytest.mark.parametrize("point", [np.zeros(3), RECORDED], ids=["zero", "general"])


def condition_that_is_set(r):
    bc, cost = fd.DirichletBC(r.V, 0.0, 1), 0.0
    for factor in (1.0, 3.0):
        bc.set_value(fd.Function(r.V).assign(factor * r.source))
        cost += step(r, bcs=bc)
    return cost


def condition_that_is_set_in_a_solver(r):
    bc, cost = fd.DirichletBC(r.V, 0.0, 1), 0.0
    solver = solver_of(r.matrix() == r.forcing(), r.u, bc)
    for factor in (1.0, 3.0):
        bc.set_value(fd.Function(r.V).assign(factor * r.source))
        solver.solve()
        cost += square(r.u)
    return cost


def condition_that_is_homogenised_and_restored(r):
    bc = fd.DirichletBC(r.V, r.spare.assign(2 * r.source), 1)
    bc.homogenize()
    cost = step(r, bcs=bc)
    bc.restore()
    return cost + step(r, bcs=bc)


def condition_that_is_applied(r):
    r.old.assign(r.source)
    fd.DirichletBC(r.V, 0.0, 1).apply(r.old)
    return square(r.old)


def condition_of_the_control_that_is_applied(r):
    r.old.assign(r.source)
    fd.DirichletBC(r.V, r.spare.assign(3 * r.source), 2).apply(r.old)
    return square(r.old)


def condition_that_zeroes_a_load(r):
    assemble(r.forcing(), tensor=r.load)
    fd.DirichletBC(r.V, 1.0, 1).zero(r.load)
    fd.solve(r.matrix() == r.load, r.u)
    return square(r.u)


def assignment_on_a_subset(r):
    r.old.assign(r.source)
    r.old.assign(3 * r.source, subset=op2.Subset(r.V.node_set, [1]))
    return square(r.old)


def load_with_conditions(r):
    load = assemble(r.forcing(), bcs=fd.DirichletBC(r.V, 0.0, 1))
    fd.solve(r.matrix() == load, r.u)
    return square(r.u)


def load_with_another_quadrature(r):
    load = assemble(r.source**3 * r.v * dx, form_compiler_parameters={"quadrature_degree": 1})
    fd.solve(r.matrix() == load, r.u)
    return square(r.u) + square(r.source)


def plain_riesz_map(r):
    return square(assemble(r.forcing()).riesz_representation("l2"))


def forcing_that_is_declared(r):
    cost = 0.0
    for value in (1.0, 2.0):
        with stop_annotating(modifies=[r.spare]):
            r.spare.assign(value)
        cost += square(r.old.interpolate(r.spare * r.source))
    return cost


def constant_that_is_set_off_the_tape(r):
    cost = 0.0
    for value in (3.0, 1.0):
        r.pulse.assign(value, annotate=False)
        cost += step(r)
    return cost


def constant_that_is_read_before_it_is_assigned(r):
    cost = step(r)
    r.pulse.assign(2.0)
    return cost + step(r)


def copied_load(r):
    r.load.assign(assemble(r.forcing()))
    return square(r.load.riesz_representation("L2"))


def kept_matrix(parameters=None, invalidates=False, **keywords):
    def script(r):
        r.rate.assign(1 + total(r.source))
        problem = fd.LinearVariationalProblem(r.matrix(), r.forcing(), r.u, **keywords)
        solver, cost = fd.LinearVariationalSolver(problem, solver_parameters=parameters), 0.0
        for count in range(3):
            solver.solve()
            cost += square(r.old.assign(r.u))
            r.rate.assign(2 * r.rate)
            r.area.assign(0.1 * (count + 2))
            if invalidates and count:
                solver.invalidate_jacobian()
        return cost

    return script


LAGGED = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
LAGGED_FACTORS = {"snes_lag_preconditioner": -2, "snes_lag_preconditioner_persists": True}


def new_field_that_reads_itself(r):
    write([r.spare], [1.0, 2.0, 3.0])
    return square(r.spare.interpolate(r.spare * r.source))


@at_both_points
@pytest.mark.parametrize(
    "script",
    [
        condition_that_is_set,
        condition_that_is_set_in_a_solver,
        condition_that_is_homogenised_and_restored,
        condition_that_is_applied,
        condition_of_the_control_that_is_applied,
        condition_that_zeroes_a_load,
        assignment_on_a_subset,
        load_with_conditions,
        load_with_another_quadrature,
        plain_riesz_map,
        forcing_that_is_declared,
        constant_that_is_set_off_the_tape,
        constant_that_is_read_before_it_is_assigned,
        new_field_that_reads_itself,
        copied_load,
        kept_matrix(constant_jacobian=True),
        kept_matrix(constant_jacobian=True, invalidates=True),
        kept_matrix(LAGGED),
        kept_matrix(LAGGED_FACTORS | {"ksp_type": "preonly", "pc_type": "lu"}),
    ],
)
def test_what_the_tape_drops_is_right_all_the_same(script, point):
    with warnings.catch_warnings(action="error", category=fa.TrustWarning):
        assert_accelerates(script, point)


def constant_that_is_assigned(r):
    cost = 0.0
    for value in (3.0, 1.0):
        r.pulse.assign(value)
        cost += step(r)
    return cost


def constant_that_follows_the_control(r):
    r.pulse.assign(1 + total(r.source))
    return step(r)


def control_only_in_a_condition(r):
    r.old.assign(r.source)
    bc = fd.DirichletBC(r.V, 2 * r.old, 1)
    fd.solve(r.matrix() == r.spare * r.v * dx, r.u, bc)
    return square(r.u) + square(r.source)


@at_both_points
@pytest.mark.parametrize(
    "script",
    [
        constant_that_is_assigned,
        constant_that_follows_the_control,
        control_only_in_a_condition,
        condition_of_the_control_that_is_applied,
        assignment_on_a_subset,
    ],
)
def test_what_pruning_drops_is_right_all_the_same(script, point):
    functional, _ = recorded(script, point)
    functional.optimize_tape()
    assert_like_untaped_runs(fa.accelerate(functional), script)


def test_a_copy_of_the_tape_after_an_accelerated_call():
    functional, _ = recorded(step)
    control = functional.controls[0]
    other = ReducedFunctional(functional.functional, control, tape=functional.tape.copy())
    assert_like_untaped_runs(fa.accelerate(functional), step)
    assert_like_untaped_runs(fa.accelerate(other), step)


def test_dirichlet_data_that_are_projected():
    mesh = fd.UnitSquareMesh(1, 1)
    mini = fd.FiniteElement("CG", fd.triangle, 1) + fd.FiniteElement("B", fd.triangle, 3)
    V, M = fd.FunctionSpace(mesh, mini), fd.FunctionSpace(mesh, "CG", 1)
    m, wall, u = fd.Function(M), fd.Function(M), fd.Function(V)
    bc = fd.DirichletBC(V, 2 * wall, "on_boundary")
    with annotating():
        wall.assign(m)
        fd.solve(inner(grad(u), grad(fd.TestFunction(V))) * dx == 0, u, bc)
        functional = ReducedFunctional(assemble(u**2 * dx), Control(m))
    fast = fa.accelerate(functional)
    assert fast(fd.Function(M).assign(3.0)) == pytest.approx(36.0)
    assert values_of(fast.derivative()).sum() == pytest.approx(24.0)


def test_a_loss_under_a_checkpoint_schedule():
    def script(r):
        cost, tape = 0.0, get_working_tape()
        for value in tape.timestepper(iter((3.0, 1.0))) if fd.adjoint.annotate_tape() else (3, 1):
            r.pulse.assign(value, annotate=False)
            cost += step(r)
            fd.DirichletBC(r.V, 0.0, 1).apply(r.u)
        return cost

    r = started(np.zeros(3))
    with annotating():
        get_working_tape().enable_checkpointing(SingleMemoryStorageSchedule())
        control = Control(r.source)
        functional = ReducedFunctional(script(r), control)
    assert_like_untaped_runs(fa.accelerate(functional), script)


def state_that_is_doubled(r):
    step(r)
    r.u.dat.data[:] *= 2
    return step(r)


def state_that_is_shifted(r):
    step(r)
    r.u.dat.data[:] += 1
    return step(r)


def field_that_is_refilled(r):
    cost = 0.0
    for value in (1.0, 2.0):
        r.spare.dat.data[:] = value
        cost += square(r.old.interpolate(r.spare * r.source))
    return cost


def state_that_is_copied(r):
    write([r.old], [1.0, 2.0, 4.0])
    r.u.assign(r.old + r.source)
    r.spare.dat.data[:] = r.u.dat.data_ro
    return square(r.spare) + square(r.source)


def state_that_is_clipped(r):
    step(r)
    np.minimum(r.u.dat.data, 9.0, out=r.u.dat.data)
    return step(r)


def mixed_state_that_is_copied(r):
    cost = square(r.mixed.sub(0).assign(r.source))
    r.mixed.dat.data[0][:] *= 2
    return cost + square(r.spare.assign(r.mixed.sub(0)))


def numbers_that_numpy_adds(r):
    return np.sum([step(r), step(r)]) + square(r.source)


def numbers_that_fill_an_array(r):
    terms = np.zeros(2)
    for k in range(2):
        terms[k] = step(r)
    return terms.sum() + square(r.source)


def number_that_starts_a_field(r):
    return step(r) + total(fd.Function(r.R, val=total(r.source)))


def number_in_an_expression(r):
    return square(r.old.interpolate(r.source / (1 + square(r.source))))


def number_that_weighs_a_form(r):
    return assemble((1 + total(r.source)) * (r.source**2 * dx))


@at_both_points
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (state_that_is_doubled, r"off the tape .*\.dat\.data"),
        (state_that_is_shifted, "was then changed off the tape"),
        (field_that_is_refilled, "was refilled off the tape"),
        (state_that_is_copied, "holds the very values of"),
        (state_that_is_clipped, "has left its values as they were"),
        (mixed_state_that_is_copied, "off the tape"),
        (numbers_that_numpy_adds, "went into a NumPy array"),
        (numbers_that_fill_an_array, "went into a NumPy array"),
        (number_that_starts_a_field, "went into a Function"),
        (kept_matrix(LAGGED | {"snes_lag_jacobian": 2}), "keeps its matrix"),
        (number_in_an_expression, "put into a UFL expression"),
        (number_that_weighs_a_form, "put into a UFL expression"),
    ],
)
def test_what_has_no_derivative_is_said(script, cause, point):
    functional, _ = recorded(script, point)
    with (
        warnings.catch_warnings(action="error", category=fa.TrustWarning),
        pytest.raises((fa.TapeError, fa.TrustWarning), match=cause),
    ):
        fa.accelerate(functional)


def state_that_is_only_looked_at(r):
    cost = step(r)
    copy = r.u.dat.data.copy()
    copy[:] = r.u.dat.data[::-1] + np.linalg.norm(r.u.dat.data)
    with stop_annotating():
        r.spare.assign(r.u)
        assert r.u.dat.data.max() < 9
    return cost + step(r)


def numbers_that_are_only_kept(r):
    history, cost = np.zeros(2), 0.0
    for k in range(2):
        cost += 0.25 * step(r)
        history[k] = total(r.u)
    return cost


def guess_that_is_set(r):
    cost = step(r)
    r.u.dat.data[:] = [0.31, 0.77, 0.53]
    fd.solve(r.matrix() == r.forcing(), r.u)
    return cost + square(r.u)


def number_that_is_meant_to_stay(r):
    write([r.spare], [1.0, 2.0, 3.0])
    return square(r.old.interpolate(r.source / total(r.spare)))


@at_both_points
@pytest.mark.parametrize(
    "script",
    [
        state_that_is_only_looked_at,
        numbers_that_are_only_kept,
        guess_that_is_set,
        number_that_is_meant_to_stay,
    ],
)
def test_harmless_lines_raise_no_alarm(script, point):
    with warnings.catch_warnings(action="error", category=fa.TrustWarning):
        assert_accelerates(script, point)


@pytest.mark.parametrize("is_object", [False, True])
@pytest.mark.parametrize("parameters", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_a_state_of_zero_holds_the_round_off_of_an_earlier_run(is_object, parameters):
    def script(r):
        write([r.u], [0.31, 0.77, 0.53])
        if is_object:
            solver_of(r.matrix() == r.forcing(), r.u, solver_parameters=parameters).solve()
        else:
            fd.solve(r.matrix() == r.forcing(), r.u, solver_parameters=parameters)
        return square(r.u)

    assert_accelerates(script, np.zeros(3))


def test_a_state_of_zero_holds_the_round_off_of_a_solve_that_it_does_not_need():
    def script(r):
        fd.solve(r.matrix() == r.forcing(), r.u, fd.DirichletBC(r.V, 0.31, 1))
        return square(r.u.project(r.source * r.source))

    assert_accelerates(script, np.zeros(3))


def through_a_float(r):
    return step(r) * (1 + float(total(r.source)) ** 2)


def through_a_branch(r):
    return step(r) * (2 if r.source.dat.data_ro.any() else 1)


@pytest.mark.parametrize(
    ("script", "is_sound"), [(step, True), (through_a_float, False), (through_a_branch, False)]
)
def test_a_new_recording_shows_any_loss(script, is_sound):
    functional, _ = recorded(script, np.zeros(3))
    blocks = len(get_working_tape().get_blocks())
    assert fa.check_tape(functional).table.passed.all()
    table = fa.check_tape(functional, record=lambda m: script(started(values_of(m)))).table
    assert table.passed["new recording"] == is_sound
    assert is_sound or "The tape has lost something" in table.cause["new recording"]
    assert len(get_working_tape().get_blocks()) == blocks and not fd.adjoint.annotate_tape()


def test_mistakes_in_record_are_named():
    functional, _ = recorded(step)
    with pytest.raises(fa.InputError, match="function of the control"):
        fa.check_tape(functional, record=lambda: 1.0)
    with pytest.raises(fa.InputError, match="must return the cost"):
        fa.check_tape(functional, record=lambda m: None)


SCRIPT = """
{first}
from firedrake import *
from firedrake.adjoint import *
V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
m, u = Function(V), Function(V)
continue_annotation()
DirichletBC(V, 0, "on_boundary").apply(u.assign(m))
functional = ReducedFunctional(assemble(u * dx), Control(m))
pause_annotation()
import fe_aposteriori as fa
print(float(fa.accelerate(functional)(Function(V).assign(1.0))))
"""


def test_the_order_of_imports():
    run = lambda first: subprocess.run(
        [sys.executable, "-c", SCRIPT.format(first=first)], capture_output=True, text=True
    )
    early, late = run("import fe_aposteriori"), run("")
    assert float(early.stdout) == pytest.approx(0.5) and "TrustWarning" not in early.stderr
    assert "Import it first" in late.stderr
