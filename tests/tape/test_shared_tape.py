"""An accelerated functional and the user's tape see each other's values, as stock's would."""

import gc
import weakref
from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from catalogue import (
    DIRECT,
    DIRECTION,
    ELSEWHERE,
    RECORDED,
    like,
    solver_of,
    square,
    started,
    state_of,
    total,
    values_of,
    write,
)
from checkpoint_schedules import Revolve
from firedrake.adjoint import Control, EnsembleReducedFunctional, ReducedFunctional
from pyadjoint import AdjFloat, continue_annotation, minimize, pause_annotation, set_working_tape
from pyadjoint.placeholder import Placeholder
from support import annotating, under_the_least_limit

import fe_aposteriori as fa

DATA, OTHER_DATA = np.array([[1.0, 2.0, 1.5], [0.5, 0.2, 2.5]])
WEIGHTS = {"data": DATA, "number": 0.5, "real": 0.3, "pulse": 1.0}
UPDATES = {"data": OTHER_DATA, "number": 4.0, "real": 0.9, "pulse": 2.0}


def step(r):
    """Unlike the catalogue's, one that has a stock Hessian."""
    r.old.assign(r.u + r.source)
    fd.solve(r.nonlinear() == 0, r.u, solver_parameters=DIRECT)
    return square(r.u)


def inversion(kind=ReducedFunctional, point=RECORDED, keywords=None, **changes):
    """With a weight of each kind, and a forecast that the cost does not need."""
    r, weights = started(point), WEIGHTS | changes
    (data,), real = like([r.u], weights["data"]), fd.Function(r.R, val=weights["real"])
    number = AdjFloat(weights["number"])
    r.pulse.assign(weights["pulse"])
    with annotating() as tape:
        control = Control(r.source)
        step(r)
        state = Control(r.u)
        misfit = square(r.spare.assign(r.u - data))
        cost = misfit + number * square(r.source) + total(real) * square(r.old)
        functional = kind(cost, control, **(keywords or {}))
        step(r)
        forecast = total(r.u)
    return SimpleNamespace(**locals())


def field(case, values):
    return like([case.r.source], values)[0]


def update(case, name):
    new = UPDATES[name]
    if name == "pulse":
        case.r.pulse.assign(new)
    elif name == "number":
        Control(case.number).update(AdjFloat(new))
    else:
        old = getattr(case, name)
        Control(old).update(like([old], np.atleast_1d(new))[0])


def extend(case, record):
    with set_working_tape(case.tape):
        continue_annotation()
        try:
            return record()
        finally:
            pause_annotation()


def numbers_in(item):
    return np.atleast_1d(item) if isinstance(item, float) else values_of(item)


def on_tape(tape):
    outputs = [each for block in tape.get_blocks() for each in block.get_outputs()]
    return np.concatenate([numbers_in(each.saved_output) for each in outputs])


def derivatives(functional, case):
    gradient = values_of(functional.derivative())
    return np.r_[gradient, values_of(functional.hessian(field(case, DIRECTION)))]


def close(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=1e-12)


@pytest.mark.parametrize("accelerate", [fa.accelerate, under_the_least_limit])
def test_the_tape_shows_every_value_of_the_latest_call(accelerate):
    case = inversion()
    fast, fields = accelerate(case.functional), values_of(case.r.fields)
    for point in (ELSEWHERE, 2 * RECORDED):
        fast(field(case, point))
        fresh = inversion(point=point)
        close(values_of(case.control.tape_value()), point)
        close(values_of(case.state.tape_value()), values_of(fresh.state.tape_value()))
        close(values_of(case.state.block_variable.checkpoint), values_of(fresh.state.data()))
        close(case.forecast.block_variable.checkpoint, float(fresh.forecast))
        close(on_tape(case.tape), on_tape(fresh.tape))
        fast.derivative()
        close(values_of(case.control.get_derivative()), values_of(fresh.functional.derivative()))
    np.testing.assert_array_equal(values_of(case.r.fields), fields)
    assert case.tape.recompute_count == 0


def test_a_call_computes_and_copies_nothing_that_nobody_reads():
    def functions_made(steps):
        r = started(RECORDED)
        with annotating():
            control = Control(r.source)
            costs = [step(r) for _ in range(steps)]
            fast = fa.accelerate(ReducedFunctional(costs[-2], control))
        forecast = fast.tape.block.program.steps[-1].output
        before, count = forecast.value, fd.Function(r.V).count()
        fast(*like([r.source], ELSEWHERE))
        assert forecast.value is before
        return fd.Function(r.V).count() - count

    assert functions_made(2) == functions_made(6)


@pytest.mark.parametrize("run", [lambda f: minimize(fa.accelerate(f)), fa.optimise])
def test_callbacks_read_the_point_that_they_are_called_at(run):
    seen = []

    def progress(value, gradients, controls):
        close(values_of(case.control.tape_value()), values_of(controls))
        misfit, cost = case.misfit.block_variable, case.cost.block_variable
        seen.append((values_of(controls), misfit.saved_output, cost.checkpoint, value))
        return gradients

    case = inversion(keywords={"derivative_cb_post": progress})
    before = state_of(case.tape, case.r.fields)
    run(case.functional)
    point, *found = seen[-1]
    fresh = inversion(point=point)
    close(found, np.array([fresh.misfit, fresh.cost, fresh.cost], float))
    assert found[0] != pytest.approx(float(case.misfit), rel=0.01)
    assert run is not fa.optimise or state_of(case.tape, case.r.fields) == before


def test_stock_derivatives_after_an_accelerated_call_and_the_other_way_round():
    case, fresh = inversion(), inversion(point=ELSEWHERE)
    stock, fast, direction = case.functional, fa.accelerate(case.functional), field(case, DIRECTION)
    here, there = derivatives(stock, case), derivatives(fresh.functional, fresh)
    fast(field(case, ELSEWHERE))
    close(derivatives(stock, case), there)
    stock(field(case, RECORDED))
    close(derivatives(fast, case), here)
    case.control.update(field(case, ELSEWHERE))
    close(values_of(fast.derivative()), there[:3])
    close(values_of(stock.hessian(direction)), there[3:])
    fast(field(case, RECORDED))
    close([float(each.tlm(direction)) for each in (stock, fast)], here[:3] @ DIRECTION)
    write([case.control.tape_value()], ELSEWHERE)
    close(derivatives(fast, case), there)


def test_a_stock_gradient_with_a_schedule_after_an_accelerated_call():
    def record(point, schedule=None):
        r, cost = started(point), 0.0
        solver = solver_of(r.matrix() == r.forcing(), r.u)
        with annotating() as tape:
            if schedule:
                tape.enable_checkpointing(schedule)
            control = Control(r.source)
            for _ in tape.timestepper(iter(range(4))):
                solver.solve()
                cost += square(r.old.assign(r.u))
            return ReducedFunctional(cost, control), Control(r.u)

    (stock, last), (fresh, expected) = record(RECORDED, Revolve(4, 2)), record(ELSEWHERE)
    fa.accelerate(stock)(fresh.controls[0].control)
    close(values_of(last.tape_value()), values_of(expected.tape_value()))
    close(values_of(stock.derivative()), values_of(fresh.derivative()))


@pytest.mark.parametrize("name", UPDATES)
def test_a_changed_weight_is_followed_with_no_new_compilation(name):
    case, fresh = inversion(), inversion(**{name: UPDATES[name]})
    fast = fa.accelerate(case.functional)
    minimize(fast)
    update(case, name)
    close(fast(field(case, RECORDED)), float(fresh.cost))
    close(derivatives(fast, case), derivatives(fresh.functional, fresh))
    close(on_tape(case.tape), on_tape(fresh.tape))
    found, expected = (fa.optimise(each.functional, progress=False) for each in (case, fresh))
    close(values_of(found.control), values_of(expected.control), 1e-6)
    assert fa.accelerate(case.functional).tape.block.copy is fast.tape.block.copy


@pytest.mark.parametrize("name", UPDATES)
def test_a_weight_that_was_changed_before_accelerate(name):
    case, fresh = inversion(), inversion(**{name: UPDATES[name]})
    update(case, name)
    close(fa.accelerate(case.functional)(field(case, RECORDED)), float(fresh.cost))
    case = inversion()
    ReducedFunctional(case.misfit, case.control, tape=case.tape)
    update(case, name)
    later = ReducedFunctional(case.cost, case.control, tape=case.tape)
    close(fa.accelerate(later)(field(case, RECORDED)), float(fresh.cost))


@pytest.mark.parametrize("name", UPDATES)
def test_an_analysis_is_a_snapshot(name):
    case, twin = inversion(), inversion()
    analysis, expected = (fa.optimise(each.functional, progress=False) for each in (case, twin))
    update(case, name)
    fa.accelerate(case.functional)(field(case, ELSEWHERE))
    close(analysis.evaluate(case.forecast), expected.evaluate(twin.forecast))
    close(analysis.cost, expected.cost)


def test_an_updated_number_reaches_the_constant_that_it_was_assigned_to():
    r, number = started(RECORDED), AdjFloat(1.0)
    with annotating():
        control = Control(r.source)
        r.pulse.assign(number)
        functional = ReducedFunctional(step(r), control)
    for pulse in (2.0, 3.0):  # Before the tape is compiled, and after.
        Control(number).update(AdjFloat(pulse))
        fresh = started(RECORDED)
        fresh.pulse.assign(pulse)
        close(fa.accelerate(functional)(r.source), step(fresh))


def test_a_scale_set_on_either_functional_holds_for_both():
    case = inversion()
    stock, fast = case.functional, fa.accelerate(case.functional)
    plain = derivatives(fast, case)
    for scale, changed in ((3.0, stock), (0.5, fast)):
        changed.scale = scale
        close([each(case.r.source) for each in (fast, stock)], scale * float(case.cost))
        close(values_of(fast.hessian(field(case, DIRECTION))), scale * plain[3:])
        close(derivatives(fast, case), scale * plain)


def test_a_placeholder_for_a_weight_is_followed_and_one_for_a_result_is_refused():
    r, weight = started(RECORDED), AdjFloat(2.0)
    with annotating():
        placeholder, size = Placeholder(weight), square(r.source)
        fast = fa.accelerate(ReducedFunctional(weight * size, Control(r.source)))
    close(fast(r.source), 2 * float(size))
    placeholder.set_value(AdjFloat(5.0))
    close(fast(r.source), 5 * float(size))
    placeholder.set_value(size)
    with pytest.raises(fa.TapeError, match="Placeholder"):
        fast(r.source)


@pytest.mark.parametrize("wrap", [fa.accelerate, lambda functional: functional])
def test_a_second_stage_sees_the_optimum_of_the_first(wrap):
    case = inversion()
    second = ReducedFunctional(case.cost, Control(case.data), tape=case.tape)
    fitted = minimize(first := fa.accelerate(case.functional))
    fresh = inversion(point=values_of(fitted), data=OTHER_DATA)
    close(wrap(second)(field(case, OTHER_DATA)), float(fresh.cost))
    close(values_of(first.derivative()), values_of(fresh.functional.derivative()))


def test_a_tape_that_grows_or_is_pruned_after_a_call():
    case, fresh = inversion(), inversion(point=ELSEWHERE)
    fast = fa.accelerate(case.functional)
    fast(field(case, 2 * RECORDED))
    later, expected = (extend(each, lambda r=each.r: step(r)) for each in (case, fresh))
    fast(field(case, ELSEWHERE))
    close(later.block_variable.saved_output, float(expected))
    assert fa.check_tape(case.functional).passed
    case.functional.optimize_tape()
    fast.optimize_tape()
    close(fast(field(case, RECORDED)), float(case.cost))
    close(derivatives(case.functional, case), derivatives(fast, case))


def test_the_replay_check_still_sees_a_loss_in_a_state_that_the_cost_hides():
    r = started(RECORDED)
    with annotating():
        control = Control(r.source)
        step(r)
        r.u.dat.data[:] *= 2
        functional = ReducedFunctional(1e-12 * step(r) + square(r.source), control)
    fa.accelerate(functional, check_replay=False)(*like([r.source], ELSEWHERE))
    with pytest.raises(fa.TapeError, match="departs from the recording"):
        fa.accelerate(functional)


def test_an_optimiser_that_writes_into_the_control_spoils_no_other_field():
    r = started(RECORDED)
    (background,) = like([r.source], ELSEWHERE)
    with annotating():
        control = Control(r.source.assign(background))
        functional = ReducedFunctional(square(r.spare.assign(r.source - background)), control)
    fast = fa.accelerate(functional)
    (moved,) = write([control.tape_value()], ELSEWHERE + 2)
    close(fast(moved), 4.0)


def test_going_back_to_an_earlier_point_as_rol_does():
    case, fresh = inversion(), inversion(point=ELSEWHERE)
    fast = fa.accelerate(case.functional)
    fast(field(case, ELSEWHERE))
    accepted = fast.tape.checkpoint_block_vars(fast.controls)
    fast(field(case, 2 * RECORDED))
    fast.tape.restore_block_vars(accepted)
    close(on_tape(case.tape), on_tape(fresh.tape))
    close(derivatives(fast, case), derivatives(fresh.functional, fresh))


def test_a_cycle_of_tapes_lets_go_of_the_earlier_ones():
    r, programs = started(RECORDED), []
    for _ in range(2):
        with annotating():
            control = Control(r.source)
            fast = fa.accelerate(ReducedFunctional(step(r), control))
        fast(r.source)
        programs.append(weakref.ref(fast.tape.block.program))
    gc.collect()
    assert [each() is None for each in programs] == [True, False]


class Logging(ReducedFunctional):
    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **keywords)
        self.log, self.gradients = [], 0

    def __call__(self, values):
        self.log.append(super().__call__(values))
        return self.log[-1]

    def derivative(self, **keywords):
        self.gradients += 1
        return ReducedFunctional.derivative(self, **keywords)


class Penalised(Logging):
    def __call__(self, values):
        return super().__call__(values) + square(values)


class Masked(ReducedFunctional):
    def derivative(self, **keywords):
        gradient = super().derivative(**keywords)
        gradient.dat.data[0] = 0.0
        return gradient


class Damped(ReducedFunctional):
    def hessian(self, direction):
        action = super().hessian(direction)
        action.dat.data[:] += direction.dat.data_ro
        return action


def test_the_methods_and_attributes_of_a_subclass_are_kept():
    case, fresh = inversion(Penalised), inversion(point=ELSEWHERE)
    fast, at = fa.accelerate(case.functional), field(case, ELSEWHERE)
    close(fast(at), float(fresh.cost) + square(at))
    close(values_of(fast.derivative()), values_of(fresh.functional.derivative()))
    assert isinstance(fast, Penalised) and case.tape.recompute_count == 0
    assert (case.functional.log, case.functional.gradients) == ([pytest.approx(fresh.cost)], 1)


@pytest.mark.parametrize(
    ("kind", "method"), [(Penalised, "__call__"), (Masked, "derivative"), (Damped, "hessian")]
)
def test_the_estimator_refuses_a_subclass_that_changes_the_numbers(kind, method):
    case = inversion(kind)
    with pytest.raises(fa.TapeError, match=rf"{kind.__name__}\.{method}"):
        fa.optimise(case.functional)
    with pytest.raises(fa.TapeError, match=rf"{kind.__name__}\.{method}"):
        fa.analyse(fa.accelerate(case.functional), case.r.source)


def test_the_estimator_takes_a_subclass_that_only_logs_and_leaves_its_log_alone():
    case = inversion(Logging)
    before = state_of(case.tape, case.r.fields)
    found, expected = (fa.optimise(each.functional, progress=False) for each in (case, inversion()))
    close(fa.analyse(case.functional, found.control).cost, expected.cost)
    assert (case.functional.log, case.functional.gradients) == ([], 0)
    assert state_of(case.tape, case.r.fields) == before


def test_a_subclass_of_a_sum_over_an_ensemble():
    class Doubled(EnsembleReducedFunctional):
        def __call__(self, values):
            return 2 * super().__call__(values)

    case = inversion(Doubled, keywords={"ensemble": fd.Ensemble(fd.COMM_WORLD, 1)})
    fresh = inversion(point=ELSEWHERE)
    close(fa.accelerate(case.functional)(field(case, ELSEWHERE)), 2 * float(fresh.cost))
    close(on_tape(case.tape), on_tape(fresh.tape))
    with pytest.raises(fa.TapeError, match=r"Doubled\.__call__"):
        fa.optimise(case.functional)
