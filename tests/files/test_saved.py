"""Checkpoints give the estimates that the analysis gave, on any number of ranks and for ever."""

import shutil

import h5py
import numpy as np
import pytest
from case_support import STORED
from firedrake import CheckpointFile, Function, SpatialCoordinate, assemble, cross, dx, split
from problems import linear_analysis, log_diffusivity, nonlinear_heat, weighted_mean
from support import flat, random_like

import fe_aposteriori as fa
from fe_aposteriori.files.results import field_rows


def errors_like(control):
    return fa.Errors(
        data={"1": 0.1},
        background=random_like(control, seed=1),
        model=lambda k, x, m: Function(x.function_space()).interpolate(x**2 * m[1]),
        forcing=lambda t, u: t * u,
    )


def test_new_estimates_equal_those_of_the_analysis(tmp_path, monkeypatch):
    monkeypatch.setattr(field_rows, "ROWS_IN_A_BLOCK", 7)
    analysis = nonlinear_heat().solve(progress=False)
    qois = {"log": log_diffusivity, "a/ü": fa.Forecast(-1, lambda x, m: weighted_mean(x))}
    budgets = analysis.joint_budget(qois, errors_like(analysis.control))
    fa.save_results(tmp_path / "saved.h5", budgets, analysis)

    saved = fa.load_results(tmp_path / "saved.h5")
    np.testing.assert_array_equal(flat(saved.control), flat(analysis.control))
    model = fa.Heat(saved.space, saved.times)
    for name, budget in budgets.items():
        found = saved.biases(name, errors_like(saved.control), model)
        assert found.abs().min() > 1e-6
        np.testing.assert_allclose(found.iloc[:3], budget.table.bias.iloc[:3], rtol=1e-11)
        assert saved.observations[name].equals(budget.observations)
        assert saved.budget_tables[name].equals(budget.table)
    np.testing.assert_allclose(saved.table, budgets.table)
    assert "<table" in saved._repr_html_()
    with pytest.raises(fa.InputError, match="needs model="):
        saved.biases("log", errors_like(saved.control))
    with pytest.raises(fa.InputError, match="on another mesh"):
        saved.biases("log", fa.Errors(background=analysis.control))
    with CheckpointFile(str(tmp_path / "saved.h5"), "r") as file:
        plain = file.load_function(file.load_mesh(saved.mesh.name), "analysis_0")
    np.testing.assert_array_equal(flat(plain), flat(analysis.control[0]))


def test_impact_factors_alone_and_what_is_refused(tmp_path):
    analysis, path = linear_analysis(), tmp_path / "saved.h5"
    budget = analysis.budget(weighted_mean)
    with pytest.raises(fa.InputError, match="with the Analysis that gave it"):
        fa.save_results(path, {"mean": budget})
    fa.save_results(path, {"mean": budget.impact})
    with pytest.raises(fa.InputError, match="overwrite=True"):
        fa.save_results(path, {"other": budget.impact})
    assert list(tmp_path.iterdir()) == [path]
    loaded = fa.load_results(path).impacts["mean"]
    assert isinstance(loaded.influence, Function)
    doubling = lambda k, x, m: x
    assert loaded.estimate(doubling).total == pytest.approx(budget.impact.estimate(doubling).total)


def test_files_that_cannot_be_read(tmp_path):
    path = tmp_path / "saved.h5"
    with pytest.raises(fa.InputError, match="There is no file"):
        fa.load_results(path)
    path.write_bytes((STORED / "rod-1.h5").read_bytes()[:50_000])
    with pytest.raises(fa.InputError, match="damaged"):
        fa.load_results(path)
    shutil.copy(STORED / "rod-1.h5", path)
    with h5py.File(path, "r+") as file:
        file["fe_aposteriori"].attrs["format_version"] = 3
    with pytest.raises(fa.InputError, match="later release"):
        fa.load_results(path)


def test_format_1_of_a_rod_opens():
    saved = fa.load_results(STORED / "rod-1.h5")
    assert np.exp(float(saved.control[1])) == pytest.approx(0.902731, rel=1e-6)
    found = saved.biases("diffusivity", fa.Errors(data={"a": 0.005}))
    assert found.total == pytest.approx(1.6459e-03, rel=1e-4)
    fa.Heat(saved.space, saved.times, dirichlet={"left": 0.0})


def test_format_2_of_an_unmarked_tape_opens():
    saved = fa.load_results(STORED / "unmarked-2.h5")
    table, found = saved.budget_tables["loss"], saved.sensitivities["loss"]
    assert saved.impacts["loss"].qoi_value == pytest.approx(0.3117951, rel=1e-6)
    assert table.bias["wall"] == pytest.approx(0.05 * found["wall"])
    assert table.bias["source"] == pytest.approx(0.1 * assemble(found["source"] * dx))
    assert table["std"]["data"] == pytest.approx(0.01 * np.linalg.norm(found["data"]))
    with pytest.raises(fa.InputError, match="Errors describe a FourDVar"):
        saved.biases("loss", fa.Errors(data=1.0))


def test_format_1_of_a_sphere_from_two_ranks_opens_on_one():
    """The figures are those that the analysis gave before it was saved."""
    saved = fa.load_results(STORED / "sphere-1.h5")
    assert fa.ShallowWater(saved.mesh, saved.times).space == saved.space
    doubled = saved.impacts["europe"].estimate(lambda k, x, m: x)
    spin = cross(SpatialCoordinate(saved.mesh), split(saved.control)[0])[2]
    found = [
        doubled.forward,
        doubled.adjoint,
        saved.biases("europe", fa.Errors(background=saved.control)).total,
        assemble(spin * dx(degree=10)),
    ]
    expected = [1803.8018220835772, 0.9222602388394783, 1804.351943338892, 4.222326528069611e22]
    assert found == pytest.approx(expected, rel=1e-9)
