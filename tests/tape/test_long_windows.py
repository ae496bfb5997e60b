"""Checkpointed sweeps, sums over an Ensemble, and inversions that resume."""

import json
import re
import shutil
import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from case_support import ONE_QOI, command, rod
from checkpoint_schedules import Revolve, SingleMemoryStorageSchedule
from firedrake import Constant, Function, FunctionSpace, UnitIntervalMesh, assemble, dx
from firedrake.adjoint import Control, ReducedFunctional
from hypothesis import given
from hypothesis import strategies as st
from problems import linear_heat, weighted_mean
from support import ROOT, annotating, flat, like, run_python, under_the_least_limit
from waves import LIMIT, SHOTS, STATE, STEPS, Survey, all_shots, mean, numbers_of, optimum_of

import fe_aposteriori as fa

QUIET = {"rtol": 1e-10, "progress": False}


@cache
def kept():
    survey, trajectory = Survey(), fa.Trajectory()
    functional = survey.recorded(trajectory=trajectory)
    return survey, functional, trajectory, optimum_of(functional)


def derivatives(fast, at, direction):
    return np.r_[fast(at), flat(fast.derivative()), flat(fast.hessian(direction))]


@pytest.mark.parametrize(
    ("schedule", "solver", "group"),
    [
        (lambda: Revolve(STEPS, 3), None, 1),
        (lambda: Revolve(STEPS // 5, 1), None, 5),
        (SingleMemoryStorageSchedule, None, 1),
        (lambda: Revolve(STEPS, 3), fa.CachedSolver, 1),
    ],
)
def test_a_tape_with_a_schedule_matches_untaped_runs(schedule, solver, group):
    survey = Survey(solver=solver) if solver else Survey()
    fast = fa.accelerate(survey.recorded(schedule=schedule(), group=group), memory_limit=LIMIT)
    assert "segments" in str(fast)
    centre, direction = 0.2 * flat(survey.sources[SHOTS[1]]), survey.sources[SHOTS[0]]
    value, at = fast(at := like(direction, centre)), at

    def untaped(distance):
        survey.m.assign(at + Constant(distance) * direction)
        return survey.misfit(SHOTS[0]) + survey.prior()

    below, here, above = map(untaped, (-1e-3, 0.0, 1e-3))
    along = lambda dual: flat(dual) @ flat(direction)
    assert value == pytest.approx(here, rel=1e-9)
    assert along(fast.derivative()) == pytest.approx((above - below) / 2e-3, rel=1e-5)
    assert along(fast.hessian(direction)) == pytest.approx(
        (above + below - 2 * here) / 1e-6, rel=1e-4
    )


@given(st.integers(35, 700))
def test_any_limit_gives_the_same_derivatives(states):
    survey, functional, _, at = kept()
    at, direction = survey.sources[SHOTS[1]], survey.sources[SHOTS[0]]
    expected = cache_of_derivatives(at, direction)
    found = derivatives(fa.accelerate(functional, memory_limit=states * STATE), at, direction)
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@cache
def cache_of_derivatives(at, direction):
    return derivatives(fa.accelerate(kept()[1]), at, direction)


def test_a_low_limit_uses_the_disk_and_too_low_a_one_says_what_is_needed():
    survey, functional, _, _ = kept()
    with pytest.raises(fa.InputError, match="needs at least"):
        fa.accelerate(functional, memory_limit=100)
    fast, fields = under_the_least_limit(functional), [survey.sources[s] for s in SHOTS[::-1]]
    assert re.search(r"[1-9]\d* on disk", str(fast))
    np.testing.assert_allclose(
        derivatives(fast, *fields), cache_of_derivatives(*fields), rtol=1e-9, atol=1e-11
    )
    for wrong in ("2 GB", 0, -1, np.nan):
        with pytest.raises(fa.InputError, match="positive number of bytes"):
            fa.accelerate(functional, memory_limit=wrong)


def test_the_factors_of_each_step_are_recomputed():
    survey, functional, trajectory, at = kept()
    errors = {
        "model_error": lambda k, x, m: Function(survey.V).assign(1e-3 * x),
        "cost_error": lambda k, x, m: (
            assemble(Constant(0.01 * k) * x * dx) if k % 10 == 0 else None
        ),
        "equation_error": lambda k, x, new, m, v: x * v * dx if k == 7 else None,
    }

    def numbers(limit):
        analysis = fa.analyse(functional, at, trajectory=trajectory, memory_limit=limit, **QUIET)
        budget = analysis.budget(
            fa.Forecast(20, lambda x, m: mean(x)), inputs=survey.inputs(SHOTS[:1])
        )
        impact, noise = budget.impact, fa.Covariance.white(survey.V, 0.01)
        estimate = impact.estimate(**errors)
        fields = [
            estimate.field(),
            estimate.field(step=7),
            *impact.second_adjoints,
            *analysis.states,
        ]
        by_step = [
            estimate.by_step.total,
            impact.model_variance(noise),
            impact.model_variance(noise, 2.0),
        ]
        return [numbers_of(budget), *by_step, *map(flat, fields)]

    for found, expected in zip(numbers(LIMIT), numbers(None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_misfits_after_the_loop_do_not_keep_their_states():
    V = FunctionSpace(UnitIntervalMesh(5000), "CG", 1)
    m, states = Function(V).assign(1.0), []
    with annotating():
        control, u = Control(m), m
        for _ in range(100):
            states.append(u := Function(V).assign(0.9 * u + 0.1 * m))
        functional = ReducedFunctional(sum(assemble(u**2 * dx) for u in states), control)
    limit, point = 60 * 8 * V.dim(), Function(V).assign(2.0)
    bounded, whole = fa.accelerate(functional, memory_limit=limit), fa.accelerate(functional)
    np.testing.assert_allclose(derivatives(bounded, m, m), derivatives(whole, m, m))
    assert (
        peak_of(lambda: derivatives(bounded, point, m))
        < limit
        < peak_of(lambda: derivatives(whole, point, m)) / 5
    )


def summed_in_the_loop(V, m, steps):
    u, total = Function(V), Function(V)
    for _ in range(steps):
        u.assign(0.9 * u + 0.1 * m)
        total += 0.1 * u
    return assemble(total**2 * dx)


def run(V, m, steps):
    states = [m]
    for _ in range(steps):
        states.append(Function(V).assign(0.9 * states[-1] + 0.1 * m))
    return states[1:]


def summed_after_the_loop(V, m, steps):
    states, total = run(V, m, steps), Function(V).assign(0.0)
    for u in states:
        total.assign(total + 0.1 * u)
    return assemble(total**2 * dx)


def data_made_after_the_loop(V, m, steps):
    work = Function(V)
    data = (work.assign(0.01 * k) for k in range(steps))
    return sum(assemble((u - each) ** 2 * dx) for u, each in zip(run(V, m, steps), data))


def a_misfit_for_each_sensor(V, m, steps):
    sensors = [Constant(0.1 * k) for k in range(10)]
    return sum(assemble((u - each) ** 2 * dx) for u in run(V, m, steps) for each in sensors)


@pytest.mark.parametrize(
    "script",
    [summed_in_the_loop, summed_after_the_loop, data_made_after_the_loop, a_misfit_for_each_sensor],
)
def test_a_limit_need_not_grow_with_the_steps(script):
    V = FunctionSpace(UnitIntervalMesh(200), "CG", 1)
    m, point = Function(V).assign(1.0), Function(V).assign(2.0)
    with annotating():
        functional = ReducedFunctional(script(V, m, 80), Control(m))
    bounded = fa.accelerate(functional, memory_limit=40 * 8 * V.dim())
    assert "segments" in str(bounded)
    found, expected = (derivatives(f, point, m) for f in (bounded, fa.accelerate(functional)))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert found[0] == pytest.approx(script(V, point, 80))


@pytest.mark.parametrize(("arrays", "has_a_snapshot_each"), [(30, False), (55, False), (70, True)])
def test_segments_that_taper_keep_to_the_limit(arrays, has_a_snapshot_each):
    V = FunctionSpace(UnitIntervalMesh(50_000), "CG", 1)
    m, u = Function(V).assign(1.0), Function(V)
    with annotating():
        control = Control(m)
        for _ in range(200):
            u.assign(0.99 * u + 0.1 * m)
        functional = ReducedFunctional(assemble(u**2 * dx), control)
    fast = fa.accelerate(functional, memory_limit=(limit := arrays * 8 * V.dim()))
    segments, snapshots = map(
        int, re.search(r"segments: (\d+); snapshots: (\d+)", str(fast)).groups()
    )
    assert (snapshots == segments - 1) == has_a_snapshot_each
    gain = 10 * (1 - 0.99**200)
    assert flat(fast.hessian(m)).sum() == pytest.approx(2 * gain**2)
    assert limit / 2 < peak_of(lambda: fast.hessian(m)) < limit


@pytest.fixture(scope="module")
def on_two_ranks(tmp_path_factory):
    path = shutil.copy(ROOT / "tests" / "stored" / "resume-1.npz", tmp_path_factory.mktemp("two"))
    printed = run_python(ROOT / "tests" / "waves.py", path, ranks=2).stdout
    return json.loads(printed.splitlines()[-1]) | {"path": path}


def test_an_inversion_resumes_on_another_number_of_ranks(on_two_ranks):
    found, whole = on_two_ranks["resumed"], linear_heat().solve(**QUIET)
    earlier = np.load(ROOT / "tests" / "stored" / "resume-1.npz")["history"][:, 0].tolist()
    assert found["costs"][: len(earlier)] == pytest.approx(earlier, rel=1e-12)
    assert found["qoi"] == pytest.approx(whole.evaluate(weighted_mean), rel=1e-7)
    back_on_one = linear_heat().solve(resume=on_two_ranks["path"], **QUIET)
    assert back_on_one.history.cost.tolist() == pytest.approx(found["costs"])


def test_an_ensemble_gives_the_budget_of_all_shots_on_one_tape(on_two_ranks):
    found = on_two_ranks["ensemble"]
    np.testing.assert_allclose(found["ensemble"], found["one tape"], rtol=1e-7, atol=1e-12)
    assert found["effectivity"] == pytest.approx(1, abs=0.01)
    assert abs(found["apart"] / found["together"] - 1) > 0.05


def test_the_members_rows_are_matched_by_name(on_two_ranks):
    found = on_two_ranks["ensemble"]
    np.testing.assert_allclose(found["reordered"], found["ensemble"][: len(found["reordered"])])
    causes = ["one number", "the same inputs", "the same inputs", "different noise", "shared="]
    for message, cause in zip(found["refusals"], causes, strict=True):
        assert cause in message


def test_a_limit_holds_on_two_ranks(on_two_ranks):
    analysis = all_shots(survey := Survey())[1]
    expected = numbers_of(analysis.budget(mean, inputs=survey.inputs(SHOTS)))
    np.testing.assert_allclose(on_two_ranks["one mesh"], expected, rtol=1e-7)


def driven_rod(own_model):
    V, times = FunctionSpace(UnitIntervalMesh(30), "CG", 1), np.linspace(0, 0.5, 41)
    model = fa.Heat(V, times, 0.3, dirichlet={1: np.sin(6 * times)}, source=np.cos(times))
    if own_model:
        old, older, new = (Function(V) for _ in range(3))

        def step(k, x, m):
            older.assign(old if k else x)
            old.assign(x)
            return new.assign(1.2 * old - 0.3 * older)

        model = fa.Model(V, times, step)
    values = np.random.default_rng(0).normal(0.3, 0.05, (13, 2))
    sets = [
        fa.Observations(
            fa.Sensors.at_points(V, [0.3, 0.8], names="ab"), times[1::3][:13] + 0.004, values, 0.05
        ),
        fa.Observations(
            fa.Sensors.at_points(V, [0.5], names="c", operator=lambda x: x**2), [0.2], [[0.1]], 0.05
        ),
    ]
    return fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 1.0, 0.3), sets)


@pytest.mark.parametrize("own_model", [False, True])
def test_4d_var_under_a_limit(own_model, tmp_path):
    problem, qoi = driven_rod(own_model), fa.Forecast(25, lambda x, m: mean(x))
    errors = fa.Errors(data={"a": 0.1}, model=0.001)
    noise = fa.Noise(model=fa.Covariance.white(problem.model.space, 0.01))

    def numbers(limit):
        analysis = problem.solve(memory_limit=limit, **QUIET)
        budget = analysis.budget(qoi, errors, noise, rtol=1e-10)
        fa.save_results(tmp_path / f"{limit}.h5", {"mean": budget}, analysis)
        saved = fa.load_results(tmp_path / f"{limit}.h5").biases("mean", errors)
        of_model = [
            budget.by_step.contribution,
            budget.by_step.variance,
            budget.unstated.sensitivity,
        ]
        is_recomputed = not isinstance(budget.impact._weights.states, list)
        assert is_recomputed == bool(limit)
        return [
            numbers_of(budget),
            *of_model,
            [saved.total],
            fa.posterior(analysis).eigenvalues[:3],
        ]

    for found, expected in zip(numbers(80 * 8 * 31), numbers(None), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7 * np.abs(expected).max())


class Killed(Exception):
    pass


def test_an_inversion_resumes_from_its_last_iteration(tmp_path):
    path, gradients = tmp_path / "progress.npz", []
    whole = linear_heat().solve(**QUIET)

    def counted(most):
        def count(*arguments):
            gradients.append(arguments)
            if len(gradients) > most:
                raise Killed

        gradients.clear()
        (problem := linear_heat()).functional.derivative_cb_post = count
        return problem.solve(resume=path, **QUIET)

    with pytest.raises(Killed):
        counted(6)
    done = len(np.load(path)["history"]) - 1
    resumed, needed = counted(np.inf), len(gradients)
    assert done >= 3 and resumed.history[: done + 1].to_numpy() == pytest.approx(
        whole.history[: done + 1].to_numpy()
    )
    assert resumed.converged and needed <= whole.iterations - done + 4
    assert resumed.evaluate(weighted_mean) == pytest.approx(whole.evaluate(weighted_mean), rel=1e-7)
    assert counted(np.inf).iterations == resumed.iterations and len(gradients) == 1
    assert [each.name for each in tmp_path.iterdir()] == [path.name]


def test_a_case_resumes_and_keeps_to_a_limit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("fe_aposteriori.case.solving.PATIENCE", 0.0)

    def run(solver, folder):
        path = rod(tmp_path, ONE_QOI, solver)
        return command("run", path, "--output", tmp_path / folder)

    assert run("max_iterations = 3", "stopped") == 3
    assert len(list((tmp_path / "stopped").glob("*.npz"))) == 1
    assert (
        run("memory_limit_gb = 3e-6", "stopped") == 0 and "goes on from" in capsys.readouterr().out
    )
    assert run("", "whole") == 0 and not list(tmp_path.glob("*/*.npz"))
    resumed, whole = (pd.read_csv(tmp_path / each / "budget.csv") for each in ("stopped", "whole"))
    np.testing.assert_allclose(
        resumed[["bias", "std"]], whole[["bias", "std"]], rtol=1e-3, atol=1e-7
    )


def test_another_problems_file_is_left_alone(tmp_path):
    path = shutil.copy(ROOT / "tests" / "stored" / "resume-1.npz", tmp_path)
    before = np.load(path)["point"]
    for other in (linear_heat(seed=1), linear_heat(cells=9)):
        with pytest.raises(fa.InputError, match="another problem"):
            other.solve(resume=path)
    assert (np.load(path)["point"] == before).all()
    resumed, whole = linear_heat().solve(resume=path, **QUIET), linear_heat().solve(**QUIET)
    assert resumed.cost == pytest.approx(whole.cost) and len(np.load(path)["history"]) > 5
    (tmp_path / "notes.txt").write_text("mine")
    np.savez(tmp_path / "later.npz", **{**np.load(path), "format_version": 2})
    for name, message in {
        "notes.txt": "not a file to resume",
        "later.npz": "later release",
        "": "Cannot use",
    }.items():
        with pytest.raises(fa.InputError, match=message):
            linear_heat().solve(resume=tmp_path / name)
    assert (tmp_path / "notes.txt").read_text() == "mine"
