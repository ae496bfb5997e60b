"""An accelerated functional serves wherever the user's own does."""

import firedrake as fd
import numpy as np
import pytest
from catalogue import (
    DIRECT,
    DIRECTION,
    ELSEWHERE,
    KRYLOV,
    RECORDED,
    assert_accelerates,
    differences,
    like,
    recorded,
    solver_of,
    square,
    started,
    state_of,
    step,
    values_of,
)
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import (
    AdjFloat,
    Block,
    MinimizationProblem,
    TAOSolver,
    Tape,
    annotate_tape,
    get_working_tape,
    minimize,
    taylor_test,
)
from support import annotating

import fe_aposteriori as fa


def misfit(r):
    step(r)
    return square(r.spare.assign(r.u - 1)) + square(r.source)


def by_scipy(functional):
    # Much below this, round-off in the cost decides whether the line search succeeds.
    return minimize(functional, options={"ftol": 0, "gtol": 1e-7})


def by_newton(functional):
    return minimize(functional, method="Newton-CG", options={"xtol": 1e-9})


def by_tao(functional):
    parameters = {"tao_type": "nls", "tao_gatol": 1e-9, "tao_grtol": 0.0}
    parameters["tao_nls_init_type"] = "constant"  # The default tries points with no solution.
    return TAOSolver(MinimizationProblem(functional), parameters).solve()


@pytest.mark.parametrize("optimise", [by_scipy, by_newton, by_tao])
def test_optimisers_find_the_optimum_and_leave_the_fields_alone(optimise):
    functional, rod = recorded(misfit)
    before = state_of(Tape(), rod.fields)
    optimum = values_of(optimise(fa.accelerate(functional)))
    assert state_of(Tape(), rod.fields) == before
    at = lambda point: misfit(started(point))
    slopes = [(at(optimum + h) - at(optimum - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert np.abs(slopes).max() < 1e-6


def test_taylor_remainders_fall_at_second_and_third_order():
    functional, rod = recorded(step)
    fast = fa.accelerate(functional)
    (at,), (direction,) = (like([rod.source], each) for each in (ELSEWHERE, DIRECTION))
    assert taylor_test(fast, at, direction) > 1.95
    fast(at)
    slope = values_of(fast.derivative()) @ DIRECTION
    curvature = values_of(fast.hessian(direction)) @ DIRECTION
    assert taylor_test(fast, at, direction, dJdm=slope, Hm=curvature) > 2.9


def test_callbacks_and_scale_are_those_of_the_original():
    calls = []
    functional, rod = recorded(
        step,
        scale=3.0,
        eval_cb_pre=lambda m: calls.append(list(values_of(m))),
        eval_cb_post=lambda value, m: calls.append(float(value)),
        derivative_cb_post=lambda value, gradients, m: calls.append("gradient") or gradients,
        hessian_cb_pre=lambda m: calls.append("hessian"),
    )
    fast = fa.accelerate(functional)
    assert not calls
    along = lambda t: 3 * step(started(ELSEWHERE + t * DIRECTION))
    slope, curvature = differences(along, np.zeros(1))
    fast(*like([rod.source], ELSEWHERE))
    action = fast.hessian(*like([rod.source], DIRECTION))  # It needs no derivative() before it.
    assert values_of(action) @ DIRECTION == pytest.approx(curvature[0, 0], rel=1e-5)
    assert values_of(fast.derivative()) @ DIRECTION == pytest.approx(slope[0], rel=1e-5)
    assert calls == [list(ELSEWHERE), pytest.approx(float(along(0.0))), "hessian", "gradient"]


def with_numbers(a, b):
    r = started(RECORDED)
    r.source.assign(r.source * r.rate.assign(a))
    return step(r) * b + a / b


def test_numbers_as_controls():
    with annotating():
        numbers = [AdjFloat(1.0), AdjFloat(2.0)]
        functional = ReducedFunctional(with_numbers(*numbers), list(map(Control, numbers)))
    fast, point = fa.accelerate(functional), np.array([0.7, 1.5])
    gradient, hessian = differences(lambda x: with_numbers(*map(float, x)), point)
    assert fast([0.7, 1.5]) == pytest.approx(with_numbers(0.7, 1.5))
    np.testing.assert_allclose(np.array(fast.derivative(), float), gradient, rtol=1e-5)
    action = fast.hessian([AdjFloat(1.0), AdjFloat(-2.0)])
    np.testing.assert_allclose(np.array(action, float), hessian @ [1, -2], rtol=1e-5)


def test_derivative_components_leave_the_other_controls_out():
    r = started(RECORDED)
    with annotating():
        controls = [Control(r.u), Control(r.source)]
        functional = ReducedFunctional(step(r), controls, derivative_components=(1,))
    fast = fa.accelerate(functional)
    fast(like([r.u, r.source], [0, 0, 0, *ELSEWHERE]))
    left_out, kept = fast.derivative()
    slope, _ = differences(lambda t: step(started(ELSEWHERE + t * DIRECTION)), np.zeros(1))
    assert not values_of(left_out).any()
    assert values_of(kept) @ DIRECTION == pytest.approx(slope[0], rel=1e-5)


class PowersBlock(Block):
    """Raises a field's values to each of some powers."""

    def __init__(self, field, exponents):
        super().__init__()
        self.add_dependency(field)
        self.exponents = exponents

    def _slope(self, x, k):
        return self.exponents[k] * values_of(x) ** (self.exponents[k] - 1)

    def recompute_component(self, inputs, block_variable, idx, prepared):
        return like(inputs, values_of(inputs) ** self.exponents[idx])[0]

    def evaluate_tlm_component(self, inputs, tlm_inputs, block_variable, idx, prepared=None):
        return like(inputs, self._slope(inputs, idx) * values_of(tlm_inputs))[0]

    def _pulled_back(self, inputs, duals):
        return sum(self._slope(inputs, k) * values_of(d) for k, d in enumerate(duals) if d)

    def evaluate_adj_component(self, inputs, adj_inputs, block_variable, idx, prepared=None):
        dual = fd.Cofunction(inputs[0].function_space().dual())
        return like([dual], self._pulled_back(inputs, adj_inputs))[0]

    def evaluate_hessian_component(self, inputs, seconds, firsts, variable, *_):
        x, change = values_of(inputs), values_of(variable.tlm_value)
        bends = (n * (n - 1) * x ** (n - 2) * values_of(d) for n, d in zip(self.exponents, firsts))
        values = self._pulled_back(inputs, seconds) + change * sum(bends)
        return like([fd.Cofunction(inputs[0].function_space().dual())], values)[0]


def powers(field, *exponents):
    results = [like([field], values_of(field) ** each)[0] for each in exponents]
    if annotate_tape():
        get_working_tape().add_block(block := PowersBlock(field, exponents))
        for each in results:
            block.add_output(each.create_block_variable())
    return results


@pytest.mark.parametrize(("exponents", "used"), [((3,), 1), ((2, 3), 2), ((2, 3), 1)])
def test_an_unknown_block_runs_through_its_own_methods_and_is_named(exponents, used, capfd):
    def script(r):
        step(r)
        return sum(map(square, powers(r.u, *exponents)[-used:])) + step(r)

    assert_accelerates(script)
    assert "PowersBlock" in (printed := capfd.readouterr().out)
    assert "not compiled" in printed


def test_a_tape_that_is_all_compiled_prints_nothing(capfd):
    assert "solve" in repr(assert_accelerates(step))
    assert not capfd.readouterr().out


FIELD_SPLIT = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-13,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "multiplicative",
    "fieldsplit_ksp_type": "preonly",
    "fieldsplit_pc_type": "lu",
}


def krylov(r):
    return step(r, solver_parameters=DIRECT | KRYLOV)


def preconditioned_call(r):
    return step(r, Jp=r.matrix(), solver_parameters=DIRECT | KRYLOV)


def preconditioned_solver(r):
    step(r)
    r.old.assign(r.u)
    problem = fd.NonlinearVariationalProblem(r.nonlinear(), r.u, Jp=r.matrix())
    r.solver = fd.NonlinearVariationalSolver(problem, solver_parameters=DIRECT | KRYLOV)
    r.solver.solve()
    return square(r.u)


def field_split(r):
    r.old.assign(r.source)
    solver_of(r.coupled() == 0, r.mixed, solver_parameters=DIRECT | FIELD_SPLIT).solve()
    return square(r.u.assign(r.mixed.sub(0)))


@pytest.mark.parametrize(
    "script", [krylov, preconditioned_call, preconditioned_solver, field_split]
)
def test_solver_options(script):
    assert "not compiled" not in repr(assert_accelerates(script))


def test_equal_forms_that_are_made_anew_share_one_compilation():
    def script(r):
        cost = 0.0
        for _ in range(3):
            previous, r = r, started(RECORDED)
            r.source.assign(previous.source)
            r.u.assign(previous.u)
            cost += step(r)
        return cost

    steps = assert_accelerates(script).tape.block.program.steps
    engines = lambda kind: [each.engine for each in steps if each.kind == kind]
    assert (len(engines("solve")), len(set(engines("solve")))) == (3, 1)
    assert (len(engines("assemble")), len(set(engines("assemble")))) == (6, 2)


def test_round_off_where_a_wave_has_not_arrived_is_no_departure():
    mesh = fd.UnitIntervalMesh(60)
    V, (x,) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    far = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.9]]), "DG", 0)
    m, v = fd.Function(V).interpolate(fd.exp(-400 * x**2)), fd.TestFunction(V)
    u = fd.Function(V).interpolate(fd.sin(9 * x))  # Left by an earlier run.
    with annotating():
        fd.solve((u - m) * v * fd.dx == 0, u)
        cost = fd.assemble((fd.Function(far).interpolate(u) - 1) ** 2 * fd.dx)
        functional = ReducedFunctional(cost, Control(m))
    assert fa.accelerate(functional)(fd.Function(V).assign(3.0)) == pytest.approx(4)


@pytest.mark.parametrize("wind", [0.0, 1e-7, 3.0])
def test_a_matrix_that_is_symmetric_only_where_it_was_recorded(wind):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(12), "CG", 1)
    m, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    with annotating():
        control = Control(m)
        F = (u.dx(0) * v.dx(0) + (m * u.dx(0) - 1) * v) * fd.dx
        fd.solve(F == 0, u, fd.DirichletBC(V, 0.0, 1))
        stock = ReducedFunctional(fd.assemble(u**2 * fd.dx), control)
    fast, at, along = fa.accelerate(stock), fd.Function(V).assign(wind), fd.Function(V).assign(1.0)
    found, expected = (
        np.r_[f(at), f.derivative().dat.data_ro, f.hessian(along).dat.data_ro]
        for f in (fast, stock)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_a_pairing_on_a_restricted_space():
    whole = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    V = fd.RestrictedFunctionSpace(whole, boundary_set=[1])
    cost = lambda m: fd.assemble(fd.action(fd.assemble(m * fd.TestFunction(V) * fd.dx), m))
    m, other = fd.Function(V), fd.Function(V).assign(2.0)
    with annotating():
        functional = ReducedFunctional(cost(m), Control(m))
    assert fa.accelerate(functional)(other) == pytest.approx(cost(other))
