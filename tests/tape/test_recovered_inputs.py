"""What stock blocks omit is recovered from the tape's order, and what is lost is refused."""

import firedrake as fd
import numpy as np
import pytest
from catalogue import (
    RECORDED,
    assert_accelerates,
    assert_like_untaped_runs,
    new_spaces,
    recorded,
    solver_of,
    square,
    started,
    step,
    total,
    write,
)
from firedrake import assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, minimize
from pyop2 import op2
from support import annotating

import fe_aposteriori as fa
from fe_aposteriori.tape.reading.events import JOURNAL


def old_solution_on_the_right(r):
    step(r)
    for _ in range(2):
        r.old.assign(r.u)
        fd.solve(r.matrix() == r.forcing(), r.old)
    return square(r.old)


def old_solution_in_a_solver(r):
    step(r)
    solver = solver_of(r.matrix() == r.forcing(), r.old)
    solver.solve()
    solver.solve()
    return square(r.old)


def sum_into_a_fresh_field(r):
    for _ in range(2):
        step(r)
        r.spare += r.u
    return square(r.spare)


def sum_into_a_filled_field(r):
    write([r.spare], [1.0, 2.0, 3.0])
    return sum_into_a_fresh_field(r)


def product_into_a_filled_field(r):
    write([r.spare], [1.0, 2.0, 3.0])
    step(r)
    r.spare *= r.rate
    return square(r.spare)


def sum_into_a_fresh_part(r):
    part = r.mixed.sub(0)
    part += r.source
    part += r.source
    return square(r.u.assign(r.mixed.sub(0)))


def components(r):
    write([r.pair], np.arange(1.0, 7))
    r.pair.sub(0).assign(r.source)
    first = square(r.u.interpolate(r.pair[0] * r.pair[1]))
    r.pair.sub(1).assign(r.u)
    return first + square(r.u.interpolate(r.pair[0] * r.pair[1]))


def components_of_a_fresh_vector(r):
    r.pair.sub(0).assign(r.source)
    r.pair.assign(2 * r.pair)
    r.pair.sub(1).assign(0.5 * r.source)
    return square(r.u.interpolate(r.pair[0] * r.pair[1]))


def constant_read_before_it_is_assigned(r):
    cost = 0.0
    for _ in range(3):
        cost += step(r)
        r.pulse.assign(float(r.pulse) + 0.25)
    return cost


def constant_that_follows_the_control(r):
    r.pulse.assign(total(r.source))
    return square(r.u.assign(r.pulse * r.source))


def subset_of_a_filled_field(r):
    write([r.u], [1.0, 2.0, 3.0])
    r.old.assign(r.source)
    return square(r.u.interpolate(r.old * r.source, subset=op2.Subset(r.mesh.cell_set, [0])))


def solution_as_its_own_dirichlet_data(r):
    r.u.assign(r.source)
    return step(r, bcs=fd.DirichletBC(r.V, r.u, 1))


def weighted_load(r):
    step(r)
    assemble(r.forcing(), tensor=r.load)
    fd.solve(r.matrix() == 0.5 * r.load, r.u)
    return square(r.u)


@pytest.mark.parametrize(
    "script",
    [
        old_solution_on_the_right,
        old_solution_in_a_solver,
        sum_into_a_fresh_field,
        sum_into_a_filled_field,
        product_into_a_filled_field,
        sum_into_a_fresh_part,
        components,
        components_of_a_fresh_vector,
        constant_read_before_it_is_assigned,
        constant_that_follows_the_control,
        subset_of_a_filled_field,
        solution_as_its_own_dirichlet_data,
        weighted_load,
    ],
)
def test_recovered(script):
    assert_accelerates(script)
    assert_like_untaped_runs(fa.accelerate(unwatched(recorded(script)[0])), script)


def test_constants_of_a_loop_that_was_recorded_at_zero():
    """There every value of the Constant gives the recorded cost."""

    def script(r):
        cost = 0.0
        for value in (3.0, 1.0):
            r.pulse.assign(value)
            cost += step(r)
        return cost

    assert_accelerates(script, np.zeros(3))


def test_a_condition_on_one_component_in_two_dimensions():
    mesh = fd.UnitTriangleMesh()
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.VectorFunctionSpace(mesh, "CG", 1)

    def script(r):
        u, old, v = fd.Function(U), fd.Function(U), fd.TestFunction(U)
        old.sub(0).assign(r.source)
        old.sub(1).assign(2 * r.source)
        condition = fd.DirichletBC(U.sub(1), 3 * r.source, "on_boundary")
        fd.solve((inner(grad(u), grad(v)) + inner(u - old, v)) * dx == 0, u, bcs=condition)
        return assemble(inner(u, u) * dx)

    assert_accelerates(script, spaces=lambda length: (V, *new_spaces()[1:]))


def test_a_field_that_was_refilled_while_an_older_tape_is_alive():
    def script(r):
        step(r)
        return square(r.old.assign(r.u - data))

    (data,) = write([fd.Function(started(RECORDED).V)], [1.0, 2.0, 3.0])
    older, _ = recorded(script)
    write([data], [-2.0, 0.5, 1.0])
    assert_accelerates(script)
    fast = fa.accelerate(older)
    write([data], [1.0, 2.0, 3.0])
    assert_like_untaped_runs(fast, script)


def test_stock_solves_on_a_mesh_that_moves_on_the_tape():
    def script(r):
        for _ in range(2):
            r.old.assign(r.u)
            fd.solve(r.matrix() == r.forcing(), r.u)
            r.mesh.coordinates.assign(2 * r.mesh.coordinates)
        return square(r.u)

    assert "a mesh that moves" in repr(assert_accelerates(script, spaces=new_spaces))


def linear_solver(r):
    r.rate.assign(total(r.source))
    fd.LinearSolver(assemble(r.matrix())).solve(r.u, assemble(r.forcing()))
    return square(r.u)


def action_of_a_matrix(r):
    r.rate.assign(total(r.source))
    fd.solve(r.matrix() == assemble(fd.action(assemble(r.matrix()), r.source)), r.u)
    return square(r.u)


@pytest.mark.parametrize("script", [linear_solver, action_of_a_matrix])
def test_an_assembled_matrix_of_the_control_gives_no_number(script):
    """The TypeError is Firedrake's own, while recording."""
    with pytest.raises((TypeError, fa.TapeError), match="NoneType.*iterable|assembled matrix"):
        fa.accelerate(recorded(script)[0])


def test_a_restricted_solver_is_refused():
    """Its block writes a field of its own, which the tape does not link to the user's."""

    def script(r):
        condition = fd.DirichletBC(r.V, 0, 1)
        problem = fd.LinearVariationalProblem(
            r.matrix(), r.forcing(), r.u, condition, restrict=True
        )
        fd.LinearVariationalSolver(problem).solve()
        return square(r.u) + square(r.source)

    with pytest.raises(fa.TapeError, match="restrict=True"):
        fa.accelerate(recorded(script)[0])


def unwatched(functional):
    """As if it had been recorded before the package was imported."""
    for block in functional.tape.get_blocks():
        delattr(block, JOURNAL)
    return functional


def bypassed_constant(r):
    cost = 0.0
    for value in (3.0, 1.0):
        r.pulse.assign(value, annotate=False)
        cost += step(r)
    return cost + square(r.spare.assign(r.source - 1))


def bypassed_state(r):
    step(r)
    r.u.dat.data[:] *= 2
    return step(r) + square(r.spare.assign(r.source - 1))


@pytest.mark.parametrize("is_optimised", [False, True])
@pytest.mark.parametrize(
    ("script", "seen", "cause"),
    [
        (bypassed_constant, unwatched, "Constant"),
        (bypassed_state, unwatched, r"\.dat\.data"),
        (bypassed_state, lambda functional: functional, r"\.dat\.data"),
    ],
)
def test_a_loss_is_refused_with_its_block_its_cause_and_a_remedy(script, seen, cause, is_optimised):
    functional = seen(recorded(script)[0])
    if is_optimised:
        minimize(functional, options={"gtol": 1e-1})
    with pytest.raises(fa.TapeError, match=rf"block \d+ \(\w+Block\).*{cause}.*with assign"):
        fa.accelerate(functional)


def test_a_sound_tape_is_taken_after_the_stock_optimiser():
    def script(r):
        return sum_into_a_fresh_field(r) + square(r.old.assign(r.source - 1))

    functional, _ = recorded(script)
    minimize(functional, options={"gtol": 1e-1})
    assert_like_untaped_runs(fa.accelerate(functional), script)


def test_a_first_value_that_no_replay_can_tell_is_refused():
    r = started(np.zeros(3))
    with annotating():
        control = Control(r.source)
        functional = ReducedFunctional(constant_read_before_it_is_assigned(r), control)
    with pytest.raises(fa.TapeError, match="lost the first value of the Constant.*Assign it once"):
        fa.accelerate(unwatched(functional))


def test_the_check_can_be_skipped():
    functional, rod = recorded(bypassed_constant)
    fast = fa.accelerate(unwatched(functional), check_replay=False)
    r = started(RECORDED)
    last_value_throughout = step(r) + step(r) + square(r.spare.assign(r.source - 1))
    assert fast(rod.source) == pytest.approx(last_value_throughout)
