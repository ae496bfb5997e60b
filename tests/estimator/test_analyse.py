"""Budgets of a tape with no marks, against recording and solving it again."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    dx,
    grad,
    inner,
    solve,
)
from firedrake.adjoint import Control, ReducedFunctional, minimize
from hypothesis import given
from hypothesis import strategies as st
from own_inversion import Rod, mean
from support import annotating, dense_hessian, flat

import fe_aposteriori as fa

pytestmark = pytest.mark.filterwarnings("error::fe_aposteriori.TrustWarning")
NAMES = ["data", "wall", "source", "conductivity", "background"]
BOUNDS = (None, 1.4)


@pytest.fixture(scope="module")
def rod():
    return Rod()


@pytest.fixture(scope="module")
def analysis(rod):
    return rod.analyse()


def slopes(name, bounds=None, step=1e-3):
    return (Rod(**{name: step}).solved(bounds) - Rod(**{name: -step}).solved(bounds)) / (2 * step)


@pytest.mark.parametrize("name", NAMES)
def test_each_kind_of_input_against_solving_again(rod, analysis, name):
    inputs = {each: fa.Input(getattr(rod, each), bias=1.0) for each in NAMES}
    joint = analysis.joint_budget({"mean": mean, "loss": rod.loss}, inputs=inputs)
    found = [budget.table.bias[name] for budget in joint.values()]
    assert found == pytest.approx(slopes(name), rel=1e-3)


def test_a_qoi_that_reads_an_input_itself(rod, analysis):
    inputs = {"k": fa.Input(rod.conductivity, bias=1e-3)}
    qoi = lambda m: assemble(rod.conductivity * m * dx)
    assert analysis.budget(qoi, inputs=inputs).bias == pytest.approx(
        1e-3 * analysis.evaluate(mean) + 0.2 * analysis.budget(mean, inputs=inputs).bias, rel=1e-5
    )
    result = fa.validate(analysis, qoi, inputs=inputs, progress=False)
    assert result.effectivity == pytest.approx(1, abs=2e-3) and float(rod.conductivity) == 0.2


@given(st.floats(-1, 1, allow_subnormal=False), st.floats(0.01, 1))
def test_rows_follow_from_the_sensitivity(rod, analysis, bias, std):
    budget = analysis.budget(mean, inputs={"f": fa.Input(rod.source, bias, std)}, verify=False)
    field = budget.sensitivities["f"]
    dual = flat(assemble(field * TestFunction(field.function_space()) * dx))
    assert list(budget.table.loc["f"]) == pytest.approx(
        [bias * dual.sum(), std * np.linalg.norm(dual)]
    )


def test_with_no_inputs_everything_is_ranked(rod, analysis):
    budget = analysis.budget(mean)
    effects = budget.table["1 % more"].dropna()
    assert {"data", "wall", "source", "k", "background", "mass"} <= set(effects.index)
    assert effects.abs().is_monotonic_decreasing and np.isnan(budget.std)
    assert effects["k"] == pytest.approx(0.002 * slopes("conductivity")[0], rel=1e-3)
    assert "wall" in str(budget)
    with pytest.raises(fa.InputError, match="states no errors"):
        budget.interval()


def test_inputs_that_have_no_row_say_why(rod, analysis):
    for value, cause in [
        (Constant(1.0), "not read"),
        (rod.u, "overwritten"),
        (rod.m, "is a control"),
    ]:
        with pytest.raises(fa.InputError, match=cause):
            analysis.budget(mean, inputs={"it": fa.Input(value, bias=1.0)})
    with pytest.raises(fa.InputError, match="plain number"):
        fa.Input(0.2, bias=1.0)
    with pytest.raises(fa.InputError, match="cannot be negative"):
        analysis.budget(mean, inputs={"it": fa.Input(rod.wall, std=-1.0)})
    with pytest.raises(fa.InputError, match="Errors and Noise describe a FourDVar"):
        analysis.budget(mean, fa.Errors(data=1.0))
    with pytest.raises(fa.InputError, match="a number that the cost's tape does not compute"):
        analysis.budget(Rod().loss)
    with pytest.raises(fa.InputError, match="must be a function of the control"):
        analysis.budget(rod.u)
    for study in (fa.consistency, lambda given: fa.suspect_sensors(given, mean)):
        with pytest.raises(fa.InputError, match="needs to know the sensors"):
            study(analysis)


def test_bounds(rod):
    analysis, inputs = rod.analyse(BOUNDS), {"data": fa.Input(rod.data, bias=1e-3)}
    budget = analysis.budget(mean, inputs=inputs)
    assert budget.held == np.sum(flat(analysis.control) == 1.4) > 0
    assert budget.bias == pytest.approx(1e-3 * slopes("data", BOUNDS)[0], rel=1e-3)
    with pytest.warns(fa.TrustWarning, match="one-sided"):
        analysis.budget(mean, inputs={"data": fa.Input(rod.data, std=0.3)})
    with pytest.warns(fa.TrustWarning, match="stopped early.*bounds that were not given.*lost"):
        assert not fa.analyse(rod.functional, analysis.control).converged
    with pytest.raises(fa.InputError, match="outside the bounds"):
        fa.analyse(rod.functional, analysis.control, (None, 1.2))


@pytest.mark.parametrize("bias", [-0.2, 0.2])
def test_solving_again_finds_which_controls_are_held(rod, bias):
    analysis, inputs = rod.analyse(BOUNDS), {"data": fa.Input(rod.data, bias=bias)}
    with pytest.warns(fa.TrustWarning, match="one-sided"):
        result = fa.validate(analysis, mean, inputs=inputs, progress=False)
    ideal = Rod(data=-bias).solved(BOUNDS)[0]
    assert result.actual == pytest.approx(analysis.evaluate(mean) - ideal, rel=1e-5)


@pytest.mark.parametrize(("stiffness", "mass"), [(0.0, 0.01), (1e-3, 0.0), (1e-3, 0.1)])
def test_iterations_do_not_grow_with_the_mesh(stiffness, mass):
    counts = []
    for cells in (16, 128):
        rod = Rod(cells, stiffness, mass)
        optimum = minimize(fa.accelerate(rod.functional), options={"ftol": 1e-12, "gtol": 1e-9})
        analysis = fa.analyse(rod.functional, optimum, progress=False)
        counts.append(analysis.impact_factors(mean, rtol=1e-6, verify=False).iterations)
    assert counts[1] <= counts[0] + 2 < 25, counts


@pytest.mark.parametrize("bounds", [None, BOUNDS])
def test_the_posterior_is_the_inverse_hessian(bounds):
    rod = Rod()
    analysis = rod.analyse(bounds)
    free = flat(analysis.control) != 1.4
    expected = np.zeros(len(free))
    hessian = dense_hessian(rod.functional, analysis.control)
    expected[free] = np.diag(np.linalg.inv(hessian[np.ix_(free, free)]))
    assert flat(fa.posterior(analysis, tolerance=1e-6).variance()) == pytest.approx(expected, 1e-4)


def test_studies_change_only_the_private_copy(rod, analysis, tmp_path):
    before = flat([rod.source, *rod.data, rod.m])
    inputs = {"wall": fa.Input(rod.wall, bias=0.05), "data": fa.Input(rod.data, 0.02, std=0.01)}
    actual = analysis.evaluate(rod.loss) - Rod(wall=-0.05, data=-0.02).solved()[1]
    result = fa.validate(analysis, rod.loss, inputs=inputs, progress=False)
    assert result.actual == pytest.approx(actual, rel=1e-5)
    second = fa.second_order_estimate(analysis, rod.loss, inputs=inputs)
    assert abs(second.total - actual) < 0.1 * abs(second.first_order - actual)
    options = {"inputs": inputs, "folder": tmp_path, "progress": False}
    fa.run_ensemble(analysis, mean, members=3, **options)
    ensemble = fa.run_ensemble(analysis, mean, members=20, **options)
    assert ensemble.paired_slope == pytest.approx(1, abs=0.02) and ensemble.table.inside.all()
    with pytest.raises(fa.InputError, match="differ"):
        fa.run_ensemble(analysis, rod.loss, members=20, **options)
    assert list(flat([rod.source, *rod.data, rod.m])) == list(before) and float(rod.wall) == 1


def test_saving_and_the_report(rod, analysis, tmp_path):
    prior = fa.Covariance.white(rod.m.function_space(), 0.1)
    inputs = {
        "<b>data": fa.Input(rod.data, std=0.01),
        "wall": fa.Input(rod.wall, bias=0.05),
        "source": fa.Input(rod.source, covariance=prior),
    }
    joint = analysis.joint_budget({"mean": mean, "loss": rod.loss}, inputs=inputs)
    assert np.diag(joint.covariance) == pytest.approx(joint.table["std"] ** 2)
    fa.save_results(tmp_path / "rod.h5", joint, analysis)
    saved = fa.load_results(tmp_path / "rod.h5")
    assert saved.table.to_numpy() == pytest.approx(joint.table.to_numpy())
    found, given = saved.sensitivities["loss"], joint["loss"].sensitivities
    assert found["wall"] == given["wall"]
    assert mean(found["source"]) == pytest.approx(mean(given["source"]))
    assert sorted(found["<b>data"][1]) == sorted(flat(given["<b>data"][1]))
    fa.save_report(tmp_path / "rod.html", joint, analysis)
    page = (tmp_path / "rod.html").read_text()
    assert "&lt;b&gt;data" in page and "<b>data" not in page
    with pytest.raises(fa.InputError, match="exists"):
        fa.save_report(tmp_path / "rod.html", joint, analysis)


def test_what_was_recorded_counts_and_not_what_a_field_holds_later():
    rod = Rod()
    optimum, inputs = rod.minimise(), {"wall": fa.Input(rod.wall, bias=1.0)}
    rod.source.assign(Function(rod.source.function_space()))
    budget = fa.analyse(rod.functional, optimum, progress=False).budget(mean, inputs=inputs)
    assert budget.bias == pytest.approx(slopes("wall")[0], rel=1e-3)


def steady(level, mesh=None):
    """A wall that is set from ``level``, and a source that passes through a work field."""
    V = FunctionSpace(mesh or UnitIntervalMesh(4), "CG", 1)
    m, u, v, work = Function(V), Function(V), TestFunction(V), Function(V, name="work")
    wall, weight = Constant(0.0), Constant(1.0, name="weight")
    with annotating():
        source = Function(V, name="source").assign(0.5)
        wall.assign(level)
        cost = assemble(weight * m**2 * dx)
        for share in (1.0, 2.0):
            work.assign(share * source)
            F = (inner(grad(u), grad(v)) - (m + work + level) * v) * dx
            solve(F == 0, u, DirichletBC(V, wall, 1))
            cost += assemble(u**2 * dx)
        functional = ReducedFunctional(cost, Control(m))
        total = mean(u)
    optimum = minimize(fa.accelerate(functional), options={"ftol": 0, "gtol": 1e-10})
    return fa.analyse(functional, optimum, progress=False), total, weight


@pytest.mark.parametrize("kind", ["Constant", "Real"])
def test_an_input_that_is_assigned_to_a_constant(kind):
    mesh, level = UnitIntervalMesh(4), Constant(1.0, name="level")
    if kind == "Real":
        level = Function(FunctionSpace(mesh, "R", 0), val=1.0, name="level")
    analysis, total, _ = steady(level, mesh)
    lower, other, _ = steady(Constant(0.9))
    budget = analysis.budget(total, inputs={"level": fa.Input(level, bias=0.1)})
    assert budget.bias == pytest.approx(budget.value - lower.evaluate(other), rel=1e-6)
    listed = set(analysis.budget(total).table.index)
    assert {"level", "source"} <= listed and "work" not in listed


def test_a_constant_that_changes_after_the_recording_makes_no_mixture():
    analysis, total, weight = steady(Constant(1.0))
    twin, same, _ = steady(Constant(1.0))
    weight.assign(2.0)
    assert analysis.evaluate(total) == pytest.approx(twin.evaluate(same), rel=1e-12)
    assert analysis.cost == pytest.approx(twin.cost, rel=1e-12)
    rod = Rod()
    recorded = fa.accelerate(rod.functional)(rod.m)
    rod.wall.assign(1.5)
    assert fa.accelerate(rod.functional)(rod.m) == recorded
