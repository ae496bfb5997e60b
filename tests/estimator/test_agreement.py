"""Leaving data out, profile intervals and advice, against problems that are solved again."""

import numpy as np
import pytest
from firedrake import Constant, Function, FunctionSpace, UnitIntervalMesh, assemble, dx, exp
from firedrake.adjoint import Control, ReducedFunctional
from own_inversion import Rod, mean
from problems import Dense, linear_analysis, weighted_mean
from records import NAMES, QUIET, SHAPE, STD, TIMES, parts, problem_with, record
from support import annotating

import fe_aposteriori as fa

BLOCKS, SENSORS = np.repeat(np.arange(4), SHAPE[0] * len(NAMES) // 4), np.tile(NAMES, SHAPE[0])
MASKS = [k == BLOCKS for k in range(4)] + [name == SENSORS for name in NAMES]


@pytest.mark.parametrize("correlated", [False, True])
def test_leaving_out_is_solving_without(correlated):
    times = np.repeat(TIMES[1:], len(NAMES))
    memory = np.exp(-np.abs(times - times[:, None]) / 0.03) * (SENSORS[:, None] == SENSORS)
    R = STD**2 * (memory if correlated else np.eye(len(times)))
    values = record(0, fa.Noise(data_covariance=R))
    data = fa.Observations(parts()[3], TIMES[1:], values, covariance=R)
    problem = fa.FourDVar(*parts()[:3], data) if correlated else problem_with(values)
    analysis, matrices = problem.solve(**QUIET), Dense(problem, noise=R)
    budget, e = analysis.budget(weighted_mean, leave_out=4), matrices.e
    for mask, row in zip(MASKS, budget.left_out.itertuples(), strict=True):
        mean, posterior, _ = matrices.solve(np.flatnonzero(~mask))
        expected = np.sqrt(e @ (posterior - matrices.posterior) @ e)
        assert row.change == pytest.approx(e @ (mean - matrices.mean), abs=0.02 * expected)
        assert row.expected == pytest.approx(expected, rel=0.02)
    assert not budget.left_out.disagrees.any()
    assert np.allclose(budget.table, analysis.budget(weighted_mean).table)


def test_a_block_that_disagrees_is_named_and_widens_the_bar():
    clean = problem_with(record(1)).solve(**QUIET).budget(weighted_mean, leave_out=4)
    shift = 3 * STD * (BLOCKS == 2)
    analysis = problem_with(record(1) + shift.reshape(SHAPE)).solve(**QUIET)
    budget = analysis.budget(weighted_mean, leave_out=4)
    assert f"without time {TIMES[13]:.7g} to {TIMES[18]:.7g}" in str(budget).splitlines()[0]
    assert budget.table["std"]["unexplained: blocks of time"] > clean.std
    # With the cause removed, the problem is the clean one.
    advice = budget.improvements.loc["unexplained: blocks of time"]
    assert advice["std"] == pytest.approx(clean.std) and "Find why" in advice.action
    known = analysis.budget(weighted_mean, fa.Errors(data=shift), leave_out=4)
    assert np.allclose(known.left_out.change, clean.left_out.change, atol=0.02 * clean.std)


def test_a_stated_input_explains_a_sensor_that_disagrees():
    analysis = problem_with(record(2) + 3 * STD * (np.array(NAMES) == "e")).solve(**QUIET)
    budget = analysis.budget(weighted_mean, leave_out=2)
    assert budget.left_out.loc["sensors"].p_value.idxmin() == "sensor 'e'"
    assert "unexplained: sensors" in budget.table.index
    inputs = {"offsets": fa.Input("* offset", std=2 * STD)}
    assert not analysis.budget(weighted_mean, inputs=inputs, leave_out=2).left_out.disagrees.any()


def averages(readings, qoi_of=lambda m: m):
    """One number, of which there are some readings with a std of 1."""
    R = FunctionSpace(UnitIntervalMesh(2), "R", 0)
    m, data = Function(R), [[Constant(value) for value in group] for group in readings]
    with annotating():
        terms = [assemble((qoi_of(m) - each) ** 2 * dx) for group in data for each in group]
        functional = ReducedFunctional(0.5 * sum(terms), Control(m))
    return functional, data, lambda value: Function(R, val=value)


def test_groups_of_an_own_tape():
    functional, data, at = averages([[0, 1, 2], [9, 11]])
    inputs = {name: fa.Input(group, std=1.0) for name, group in zip("ab", data)}
    analysis = fa.analyse(functional, at(4.6), progress=False)
    budget = analysis.budget(mean, inputs=inputs, leave_out=["a", "b"])
    assert list(budget.value + budget.left_out.change) == pytest.approx([10, 1])
    assert list(budget.left_out.expected**2) == pytest.approx([1 / 2 - 1 / 5, 1 / 3 - 1 / 5])
    assert budget.std > 3 and "without 'a' it is about 10" in str(budget)
    assert analysis.budget(mean, inputs=inputs).std == pytest.approx(5**-0.5)
    for wrong in (4, ["a"], ["a", "c"]):
        with pytest.raises(fa.InputError, match="two or more of the inputs"):
            analysis.budget(mean, inputs=inputs, leave_out=wrong)


def test_a_misfit_that_holds_the_prior_is_not_left_out():
    R = FunctionSpace(UnitIntervalMesh(2), "R", 0)
    m, data = Function(R), [Constant(1.0), Constant(2.0)]
    with annotating():
        cost = assemble(0.5 * ((m - data[0]) ** 2 + m**2) * dx)
        cost += assemble(0.5 * (m - data[1]) * dx) ** 2 * 2
        functional = ReducedFunctional(cost, Control(m))
    inputs = {name: fa.Input(each, std=1.0) for name, each in zip("ab", data)}
    analysis = fa.analyse(functional, Function(R, val=1.0), progress=False)
    with pytest.raises(fa.InputError, match="misfit of 'a' is assembled together"):
        analysis.budget(mean, inputs=inputs, leave_out=["b", "a"])


def test_only_data_can_be_left_out():
    rod = Rod()
    inputs = {"wall": rod.wall, "first": rod.data[0], "second": rod.data[1]}
    inputs = {name: fa.Input(each, std=0.1) for name, each in inputs.items()}
    analysis = rod.analyse()
    assert len(analysis.budget(mean, inputs=inputs, leave_out=["first", "second"]).left_out) == 2
    with pytest.raises(fa.InputError, match="'wall' drives the model"):
        analysis.budget(mean, inputs=inputs, leave_out=["wall", "first"])
    with pytest.raises(fa.InputError, match="number of blocks"):
        linear_analysis().budget(weighted_mean, leave_out=True)


def test_the_profile_of_a_linear_problem_is_the_gaussian_interval():
    budget = linear_analysis().budget(weighted_mean)
    found = linear_analysis().profile(weighted_mean, level=0.9)
    assert found == pytest.approx(budget.interval(0.9), abs=1e-3 * budget.std)


def test_the_profile_of_an_exponential_is_that_of_its_exponent():
    budget, qoi = linear_analysis().budget(weighted_mean), lambda m: np.e ** (90 * weighted_mean(m))
    with pytest.warns(fa.TrustWarning, match="not Gaussian"):
        found = linear_analysis().profile(qoi)
    assert np.log(found) / 90 == pytest.approx(budget.interval(), abs=2e-3 * budget.std)


def test_profiles_of_a_nonlinear_cost_with_a_scale_a_bound_and_no_end():
    functional, _, at = averages([[3.0]], exp)
    analysis, z = fa.analyse(functional, at(np.log(3)), progress=False), 1.959964
    with pytest.warns(fa.TrustWarning, match="not Gaussian"):
        assert analysis.profile(mean) == pytest.approx(np.log([3 - z, 3 + z]), abs=1e-3)
        assert analysis.profile(mean, scale=0.25) == pytest.approx(
            [-np.inf, np.log(3 + 2 * z)], abs=1e-3
        )
        bounded = fa.analyse(functional, at(np.log(3)), (0.8, None), progress=False)
        assert bounded.profile(mean) == pytest.approx([0.8, np.log(3 + z)], abs=1e-3)
    assert analysis.profile(mean, scale=1e4) == pytest.approx(
        np.log([3 - z / 100, 3 + z / 100]), abs=1e-5
    )
    with pytest.raises(fa.InputError, match="probability"):
        analysis.profile(mean, level=95)


def test_each_piece_of_advice_holds_when_it_is_followed():
    """The std is that of solving for each independent error in turn: the problem is linear."""
    few = np.where(np.arange(SHAPE[0])[:, None] == 3, record(3), np.nan)
    problem, prior = problem_with(few), parts()[2]
    analysis, matrices = problem.solve(**QUIET), Dense(problem)
    inputs = {"heater": fa.Input("flux 2", std=0.1)}
    budget = analysis.budget(weighted_mean, fa.Errors(data=0.02), inputs=inputs)
    model = fa.Heat(prior.space, TIMES, diffusivity=0.3, neumann={2: 0.6})
    hotter = fa.FourDVar(model, *parts()[1:3], problem.observations).solve(**QUIET)
    unit_errors = STD * np.eye(len(NAMES))
    moved = lambda other: other.evaluate(weighted_mean) - budget.value
    by_data = [moved(problem.perturbed(fa.Errors(data=e)).solve(**QUIET)) for e in unit_errors]
    kept = matrices.e - matrices.e @ matrices.gain @ matrices.G
    stds = {
        "data": np.linalg.norm(by_data),
        "background": np.sqrt(kept @ matrices.B @ kept),
        "heater": abs(moved(hotter)),
    }
    advice = budget.improvements
    assert len(advice) == 3 and str(budget).endswith(advice.action.iloc[-1])
    for source, action, std in advice.itertuples():
        if action.startswith("Correct"):
            corrected = problem.perturbed(fa.Errors(data=-0.02)).solve(**QUIET)
            assert f"by {moved(corrected):+.3g}," in action
        else:
            left = [each / (1 + (name == source)) for name, each in stds.items()]
            assert std == pytest.approx(np.linalg.norm(left), rel=1e-4)
    promised = analysis.budget(weighted_mean).improvements["std"]["data"]
    assert problem_with(few, STD / 2).solve(**QUIET).budget(weighted_mean).std <= promised
