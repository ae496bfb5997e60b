"""Results that were made for one question are refused for another."""

import json
import shutil
from functools import cache

import numpy as np
import pytest
from firedrake import Constant, Function, FunctionSpace, UnitIntervalMesh, assemble, dx
from support import ROOT

import fe_aposteriori as fa

QUIET = {"progress": False}


@cache
def space():
    return FunctionSpace(UnitIntervalMesh(8), "CG", 1)


def rod(points=(0.3, 0.7), std=0.1, spread=0.5, diffusivity=0.05, values=(1.2, 0.9), **sensing):
    V = space()
    sensors = fa.Sensors.at_points(V, points, names=["a", "b"], **sensing)
    data = fa.Observations(sensors, [0.1], [values], std=std)
    model = fa.Heat(V, [0, 0.05, 0.1], diffusivity)
    return fa.FourDVar(model, Function(V).assign(1.0), fa.Covariance.diagonal(V, spread), data)


def excess(size=1.0):
    """Zero at the background."""
    return lambda m: assemble(Constant(size) * (m - 1) * dx)


def curved(m):
    return excess()(m) + excess()(m) ** 2


def run(folder, problem=None, qoi=None, members=3, errors=None, **noise):
    problem, noise = problem or rod(), fa.Noise(**{"background": 0} | noise)
    return fa.run_ensemble(
        problem, qoi or excess(), errors, noise, members=members, folder=folder, **QUIET
    ).members


def stored(version, tmp_path):
    return shutil.copytree(ROOT / "tests" / "stored" / f"ensemble-{version}", tmp_path / "copy")


@pytest.mark.parametrize("version", [1, 2])
def test_stored_ensembles_resume(version, tmp_path):
    folder = stored(version, tmp_path)
    before = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    np.testing.assert_allclose(run(folder, members=4).actual, run(None, members=4).actual, 1e-6)
    assert before == {path: path.stat().st_mtime_ns for path in before}
    assert json.loads((folder / "settings.json").read_text())["format_version"] == version
    assert len(run(folder, members=5)) == 5


@pytest.mark.parametrize("version", [1, 2])
def test_a_folder_refuses_another_question_and_names_it(version, tmp_path):
    folder, Q = stored(version, tmp_path), fa.Covariance.diagonal(space(), 0.01)
    for name, other in [
        ("QoI", {"qoi": excess(1.01)}),
        ("QoI", {"qoi": curved}),
        ("model or sensors", {"problem": rod(diffusivity=0.06)}),
        ("model or sensors", {"problem": rod(points=(0.3, 0.72))}),
        ("prior covariance", {"problem": rod(spread=0.6)}),
        ("observations' covariance", {"problem": rod(std=[0.1, 0.2])}),
        ("observed values", {"problem": rod(values=(1.3, 0.9))}),
        ("errors of the data", {"errors": fa.Errors(data={"a": 0.1})}),
        ("errors of the background", {"errors": fa.Errors(background=0.1)}),
        ("errors of the model", {"errors": fa.Errors(model=0.1)}),
        ("noise of the data", {"data_std": {"b": 0.11}}),
        ("noise of the background", {"background": Q}),
        ("noise of the model", {"model": Q}),
    ]:
        with pytest.raises(fa.InputError, match=name if version == 2 else "other settings"):
            run(folder, **other)
    assert len(list(folder.iterdir())) == 4


@pytest.mark.parametrize("size", [1e-14, 1e14])
def test_a_folder_is_checked_in_any_units(size, tmp_path):
    run(tmp_path, qoi=excess(size))
    assert len(run(tmp_path, rod().solve(method="newton-cg", **QUIET), excess(size), 4)) == 4
    with pytest.raises(fa.InputError, match="in the QoI"):
        run(tmp_path, qoi=excess(1.001 * size))


def test_a_discretisation_error_tells_its_qoi_from_one_with_the_same_value():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        data = fa.Observations(fa.Sensors.at_points(V, [0.3]), [0.1], [[1.2]], std=0.1)
        return fa.FourDVar(fa.Heat(V, [0, 0.1], 0.05), Function(V), fa.Covariance.white(V, 1), data)

    analysis = build(space().mesh()).solve(**QUIET)
    error = fa.discretisation_error(analysis, excess(), build, orders=(2, 2))
    twice = lambda m: excess(2.0)(m) - error.value
    assert analysis.evaluate(twice) == pytest.approx(error.value, rel=1e-12)
    assert "discretisation: space" in analysis.budget(excess(), discretisation=error).table.index
    with pytest.raises(fa.InputError, match="not the DiscretisationError"):
        analysis.budget(twice, discretisation=error)


def dropped(problem, posterior):
    analysis = problem.solve(preconditioner=posterior, rtol=1e-11, **QUIET)
    return fa.observation_impact(analysis, excess(), posterior=posterior).if_dropped["b"]


def test_a_posterior_serves_other_values_and_nothing_else():
    posterior = fa.posterior(rod().solve(**QUIET))
    with_b, without = (rod(values=(2.0, b)).solve(rtol=1e-11, **QUIET) for b in (0.5, np.nan))
    actual = without.evaluate(excess()) - with_b.evaluate(excess())
    assert dropped(rod(values=(2.0, 0.5)), posterior) == pytest.approx(actual, rel=1e-7)
    for name, problem in {
        "another noise": rod(std=[0.1, 0.101]),
        "another prior": rod(spread=0.501),
        "other positions": rod(points=(0.3, 0.701)),
        "another model": rod(diffusivity=0.0501),
    }.items():
        analysis = problem.solve(preconditioner=posterior, **QUIET)
        for study in (fa.observation_impact, fa.suspect_sensors):
            with pytest.raises(fa.InputError, match=name):
                study(analysis, excess(), posterior=posterior)


def test_a_poor_sensor_is_not_hidden_by_a_precise_one():
    posterior = fa.posterior(rod(std=[1e-5, 1.0]).solve(**QUIET))
    assert dropped(rod(std=[1e-5, 1.0]), posterior)
    with pytest.raises(fa.InputError, match="other positions"):
        dropped(rod(std=[1e-5, 1.0], points=(0.3, 0.72)), posterior)


def test_a_posterior_of_another_linearisation_point_is_refused():
    squares = lambda values: rod(values=values, operator=lambda u: u**2)
    posterior = fa.posterior(squares((1.2, 0.9)).solve(**QUIET))
    near = squares((1.2001, 0.9))
    assert dropped(near, posterior) == pytest.approx(dropped(near, None), rel=0.01)
    with pytest.raises(fa.InputError, match="linearisation point"):
        dropped(squares((1.2, 2.0)), posterior)
