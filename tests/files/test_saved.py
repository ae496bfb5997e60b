"""Checkpoints give the estimates that the analysis gave, on any number of ranks and for ever."""

import json
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
import several_meshes
from case_support import STORED
from firedrake import CheckpointFile, Function, SpatialCoordinate, assemble, cross, dx, split
from firedrake.adjoint import Control, ReducedFunctional
from problems import linear_analysis, log_diffusivity, nonlinear_heat, weighted_mean
from support import ROOT, annotating, flat, random_like, run_python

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
    assert version_of(tmp_path / "saved.h5") == 1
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


def version_of(path):
    with h5py.File(path) as file:
        return file["fe_aposteriori"].attrs["format_version"]


def own_tape(times, marks, terms):
    """Each term has a weight, and so has the whole cost."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
    m, u = Function(V).assign(1.0), Function(V)
    sensors = fa.Sensors.at_points(V, [0.2, 0.7], names=["a", "b"])
    values = [1.2, 0.9] if times is None else [[1.2, 0.9], [1.1, 1.0]]
    trajectory = fa.Trajectory()

    def run():
        for time in (0.0, 1.0, 2.0):
            u.assign(Function(V).interpolate(m * (u + 1) / 2))
            trajectory.mark(u)
            yield time, u

    with annotating():
        control = Control(m)
        states = run() if times else list(run())[-1][1]
        misfit = fa.misfit(fa.Observations(sensors, times, values, std=0.1), states)
        prior = fa.prior(m, 1.0, fa.Covariance.diagonal(V, 0.5))
        cost = 3 * misfit if "data" in terms else assemble((u - 1) ** 2 * dx)
        cost += 0.4 * prior if "background" in terms else assemble((m - 1) ** 2 * dx)
        functional = ReducedFunctional(cost, control, scale=2.0)
    return fa.optimise(functional, trajectory=trajectory if marks else None, progress=False)


@pytest.mark.parametrize("times", [None, [0.5, 2.0]])
@pytest.mark.parametrize(
    "sources", ["data background", "data background model", "data", "data model", "background"]
)
def test_a_tape_with_terms_gives_the_biases_of_its_analysis(tmp_path, times, sources):
    sizes = {"data": {"a": 0.1}, "background": 0.2, "model": 0.03}
    stated = {name: sizes[name] for name in sources.split()}
    analysis = own_tape(times, "model" in stated, stated)
    budget = analysis.budget(weighted_mean, fa.Errors(**stated))
    fa.save_results(tmp_path / "saved.h5", {"mean": budget}, analysis)
    assert version_of(tmp_path / "saved.h5") == 2

    saved = fa.load_results(tmp_path / "saved.h5")
    found = saved.biases("mean", fa.Errors(**stated))
    assert found[list(stated)].abs().min() > 1e-4
    np.testing.assert_allclose(found[list(stated)], budget.table.bias[list(stated)], rtol=1e-9)
    assert found.total == pytest.approx(budget.table.bias.drop("optimiser").sum())
    hints = {"data": "fa.misfit", "background": "fa.prior", "model": "none were marked"}
    for name in sizes.keys() - stated.keys():
        with pytest.raises(fa.InputError, match=hints[name]):
            saved.biases("mean", fa.Errors(**{name: 1.0}))


def test_several_meshes_on_one_rank_and_on_two(tmp_path, monkeypatch):
    analysis, budget = several_meshes.solved()
    expected = several_meshes.live_numbers(analysis, budget)
    assert np.abs(expected).min() > 1e-4
    serial = tmp_path / "serial.h5"
    fa.save_results(serial, {"mean": budget}, analysis)
    assert version_of(serial) == 3 and list(tmp_path.iterdir()) == [serial]

    monkeypatch.setenv("PYTHONPATH", f"{ROOT}:{ROOT / 'tests'}")
    printed = run_python(several_meshes.__file__, serial, tmp_path / "again.h5", ranks=2).stdout
    assert json.loads(printed.splitlines()[-1]) == pytest.approx(expected, rel=1e-11)
    influence = fa.load_results(tmp_path / "again.h5").impacts["mean"].influence
    assert list(map(several_meshes.moment, influence)) == pytest.approx(expected[5:7], rel=1e-11)

    with h5py.File(serial, "r+") as file:
        del file["fe_aposteriori_meshes/1"]
    with pytest.raises(fa.InputError, match="damaged"):
        fa.load_results(serial)


def test_a_control_on_points_keeps_its_places(tmp_path):
    cloud = fd.VertexOnlyMesh(fd.UnitIntervalMesh(4), [[0.9], [0.2], [0.25]])
    m = Function(fd.FunctionSpace(cloud, "DG", 0))
    with annotating():
        cost = assemble((m - SpatialCoordinate(cloud)[0] ** 2) ** 2 * dx)
        functional = ReducedFunctional(cost, Control(m))
    impact = fa.optimise(functional, progress=False).impact_factors(lambda m: assemble(m * dx))
    fa.save_results(tmp_path / "saved.h5", {"sum": impact})
    assert version_of(tmp_path / "saved.h5") == 3
    saved = fa.load_results(tmp_path / "saved.h5")
    places = flat(saved.mesh.coordinates)
    assert sorted(places) == pytest.approx([0.2, 0.25, 0.9])
    assert flat(saved.control) == pytest.approx(places**2)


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
        file["fe_aposteriori"].attrs["format_version"] = 4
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


def test_format_3_of_several_meshes_from_two_ranks_opens_on_one():
    """The figures are those that the analysis gave before it was saved."""
    found = several_meshes.saved_numbers(fa.load_results(STORED / "meshes-3.h5"))
    biases = [0.0375056019110546, 0.14339570130405357, 1.2961454953603944]
    controls = [0.49140425416261263, 0.055342751481513575]
    influences = [0.004300110276859352, 0.0024434055885450023]
    sensitivities = [0.12328059231689567, 0.00260755455395043]
    assert found == pytest.approx(biases + controls + influences + sensitivities, rel=1e-9)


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
