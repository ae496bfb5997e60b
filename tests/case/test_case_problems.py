"""A case poses the problem that the same words pose in Python."""

import shutil

import numpy as np
import pytest
import xarray as xr
from case_support import ONE_QOI, edit, example, prepared, rod
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    assemble,
    ds,
    dx,
    exp,
    pi,
    sin,
)
from support import ROOT, flat

import fe_aposteriori as fa
from fe_aposteriori.case.heat_schema import Mesh
from fe_aposteriori.case.meshes import make_mesh
from fe_aposteriori.case.solving import Attempts, solve
from fe_aposteriori.case.studies import run_studies
from fe_aposteriori.models.boundaries import boundary_tags
from fe_aposteriori.models.refining import refined

TRIANGLES = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 7 "cold wall"\n2 1 "plate"\n$EndPhysicalNames
$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes
$Elements\n3\n1 1 2 7 1 4 1\n2 2 2 1 1 1 2 3\n3 2 2 1 1 1 3 4\n$EndElements
"""


def test_a_heat_case_gives_the_librarys_budget(tmp_path):
    changes = {
        '"heat"': '"heat"\ntheta = 1\nsource = "x * t"\nneumann = { right = "2 * t" }',
        "{ a = 0.005 }": '{ a = 0.005 }\nforcing = "0.1 * u"\nbackground.log_diffusivity = 0.01',
    }
    noise = "[noise]\ndata_correlation = 0.05\nmodel = { std = 0.01, length = 0.2 }\n"
    case = prepared(rod(tmp_path, changes, noise))
    found = solve(case, Attempts()).budgets["diffusivity"]

    V, R = FunctionSpace(case.mesh, "CG", 1), FunctionSpace(case.mesh, "R", 0)
    (x,), table = (
        SpatialCoordinate(case.mesh),
        np.loadtxt(tmp_path / "rod.csv", skiprows=2, delimiter=","),
    )
    model = fa.Heat(
        V,
        table[:, 0],
        source=lambda t: x * t,
        dirichlet={1: table[:, 1]},
        neumann={2: lambda t: Constant(2) * t},
        controls=["initial", "log_diffusivity"],
        theta=1,
    )
    sensors = fa.Sensors.at_points(V, [0.3, 0.6, 0.9], names="abc")
    problem = fa.FourDVar(
        model,
        [Function(V).interpolate(table[0, 1] + 0.8 * sin(pi * x / 2)), Function(R, val=-0.5)],
        [fa.Covariance.correlated(V, 0.5, 0.3), fa.Covariance.diagonal(R, 0.5)],
        fa.Observations(sensors, table[:, 0], table[:, 2:], 0.02),
    )
    expected = problem.solve(rtol=1e-9).budget(
        lambda m: assemble(exp(m[1]) * dx),
        fa.Errors(
            data={"a": 0.005},
            background=[Function(V), Function(R, val=0.01)],
            forcing=lambda t, u: Constant(0.1) * u,
        ),
        fa.Noise(data_correlation=0.05, model=fa.Covariance.correlated(V, 0.01, 0.2)),
    )
    assert found.value == pytest.approx(expected.value, rel=1e-6)
    assert expected.table.iloc[:3].abs().to_numpy().min() > 1e-4
    np.testing.assert_allclose(found.table, expected.table, rtol=1e-5, atol=1e-7)


def test_every_study_runs(tmp_path):
    studies = """[studies]
        validation = true\nsecond_order = true\ndiscretisation = true\nrefinement_levels = 2
        suspects = true\nleave_out = true\nplacement = { candidates = [0.01, 1.0], std = 0.02 }"""
    path = rod(tmp_path, ONE_QOI | {"a = 0.005": "a = 0.0002"}, studies)
    solved = solve(prepared(path), attempt := Attempts())
    found = {name: each["diffusivity"] for name, each in run_studies(solved, attempt).items()}
    assert len(found) == 6 and not attempt.failed
    actual = found["validation"].figures["actual"]
    assert found["validation"].figures["effectivity"] == pytest.approx(1, abs=0.03)
    assert found["second_order"].figures["bias"] == pytest.approx(actual, rel=1e-3)
    assert found["suspects"].figures["count"] == 0
    assert found["placement"].figures["best"] == "candidate 2"
    assert set(found["leave_out"].table.sensor) == {"a", "b", "=c<i>"}
    levels = found["refinement"].table
    assert list(levels.unknowns) == [9, 17] and list(levels.steps) == [4, 8]
    in_budget = solved.budgets["diffusivity"].table.bias.filter(like="discretisation").sum()
    assert in_budget == pytest.approx(levels.estimate[0], rel=1e-2)


def test_bounds(tmp_path):
    changes = {"a = 0.005": "a = 0.0002", "background = -0.5": "background = -0.5\nupper = -0.3"}
    path = rod(tmp_path, changes, "[studies]\nvalidation = true")
    with pytest.warns(fa.TrustWarning, match="one-sided") as said:
        solved = solve(prepared(path), attempt := Attempts())
    assert "only on controls that are held" in str(said[0].message)
    held, free = solved.budgets["diffusivity"], solved.budgets["last"]
    assert held.value == pytest.approx(np.exp(-0.3)) and held.std == 0 and free.held == 1
    figures = run_studies(solved, attempt)["validation"]["last"].figures
    assert figures["effectivity"] == pytest.approx(1, abs=1e-3)
    with pytest.raises(fa.InputError, match="upper must be above lower"):
        prepared(rod(tmp_path, {"background = -0.5": "background = -0.5\nlower = 1\nupper = 0"}))


def test_the_sides_of_a_shifted_box_have_their_names_also_when_refined():
    mesh = make_mesh(Mesh(kind="box", cells=[1, 1, 1], lower=[1, 2, 3], upper=[2, 3, 4]))
    fine = refined(mesh)
    centre = lambda side: assemble(sum(SpatialCoordinate(fine)) * ds(boundary_tags(fine, side)))
    assert [centre("left"), centre("top")] == pytest.approx([7, 8])


def test_a_periodic_interval_has_no_ends():
    mesh = make_mesh(Mesh(kind="interval", cells=4, upper=2, periodic=True))
    assert FunctionSpace(mesh, "CG", 1).dim() == 4


def test_a_gmsh_case_names_its_boundaries(tmp_path):
    (tmp_path / "plate.msh").write_text(TRIANGLES)
    changes = {
        'kind = "rectangle"': 'kind = "gmsh"\nfile = "plate.msh"',
        "cells = [12, 12]\nupper = [1.0, 1.0]": "",
        "left = 20.0": '"cold wall" = -3',
    }
    case = prepared(example("heat", tmp_path, changes))
    final = case.problem.model.run(case.problem.background)[-1]
    on_wall = case.mesh.coordinates.dat.data_ro[:, 0] == 0
    assert case.size.unknowns == 4
    np.testing.assert_array_equal(final.dat.data_ro == -3, on_wall)


def test_a_background_on_the_sphere_from_a_file_or_from_formulas(tmp_path):
    grid = {"member": [0, 1], "lat": np.arange(-90, 91, 5.0), "lon": np.arange(0, 360, 5.0)}
    ones = xr.DataArray(np.ones((2, 37, 72)), grid)
    height = ones.member * (5800 - 968 * np.sin(np.radians(ones.lat)) ** 2) * ones
    height.assign_attrs(units="m").to_dataset(name="gh").to_netcdf(tmp_path / "heights.nc")
    more = '[qois.wind]\nof = "u"\n[qois.north]\nweight = "(latitude > 0) * longitude"\n'
    path = example("shallow-water", tmp_path, {"resolution = 2": "resolution = 1"}, more)
    case = prepared(path)
    model, background = case.problem.model, case.problem.background
    expected = model.state(**fa.williamson.zonal_flow(20, 5800))
    assert flat(background) == pytest.approx(flat(expected), rel=1e-4)
    assert case.qois["wind"](background) == pytest.approx(20 * np.pi / 4, rel=0.01)
    assert case.qois["north"](background) == pytest.approx(5800 - 968 / 3, rel=0.005)
    europe = case.qois["europe"].qoi(expected, None)
    assert europe == pytest.approx(model.mean_height((50, 10))(expected), rel=1e-3)

    edit(path, {'h = "5800 - 968 * sin(radians(latitude))**2"': 'file = "heights.nc"'})
    with pytest.raises(fa.InputError, match="select = { member = 0 }"):
        prepared(path)
    edit(path, {'"heights.nc"': '"heights.nc"\nselect = { member = 1 }'})
    assert flat(prepared(path).problem.background) == pytest.approx(flat(expected), rel=1e-4)


def test_the_soil_case_gives_the_demos_plain_diffusivity(tmp_path, shared_data):
    (tmp_path / (name := "21031_Statistics_AmeriFlux37.dat")).symlink_to(shared_data / name)
    shutil.copy(ROOT / "demos" / "soil.toml", tmp_path)
    plain = {"learn = true": "from_residuals = true", "blocks = 4": ""}
    case = prepared(edit(tmp_path / "soil.toml", {'# end = "3 d"': 'end = "3 d"', **plain}))
    with pytest.warns(fa.TrustWarning, match="uses the residuals' own size"):
        budget = solve(case, Attempts()).budgets["diffusivity"]
    assert budget.value == pytest.approx(7.39943e-07, rel=1e-6)


def test_a_case_learns_its_noise_and_names_its_inputs_as_the_library_does(tmp_path):
    more = """
[noise]
learn = true
loss = "huber"
weak_constraint = true
model = { std = 0.002, length = 0.2 }

[inputs]
"end offset".bias = 0.01
"* position".std = 0.002
"""
    case = prepared(rod(tmp_path, more=more))
    solved = solve(case, Attempts())
    found = solved.budgets["diffusivity"]
    assert (
        found.table["std"][["model", "every position"]].all()
        and "end clock" in found.unstated.index
    )
    assert found.table["std"]["end noise"] > 0
    assert found.value == pytest.approx(
        fa.learn_noise(case.problem.solve()).analysis.evaluate(case.qois["diffusivity"]), rel=1e-4
    )
    with pytest.raises(fa.InputError, match="inputs: .* Did you mean 'end offset'"):
        prepared(rod(tmp_path, more=more.replace("end offset", "end ofset")))


def test_a_boundary_sensors_noise_that_outweighs_the_bar_is_in_the_headline(tmp_path):
    near_the_end = {'weight = "x > 0.5"': 'weight = "x < 0.1"'}
    budget = lambda more: solve(prepared(rod(tmp_path, near_the_end, more)), Attempts()).budgets[
        "last"
    ]
    plain, stated = budget(""), budget('[inputs]\n"end noise".std = 0.02')
    assert '[inputs."end noise"] std = 0.02' in str(plain).splitlines()[0]
    assert stated.std > 1.4 * plain.std and not stated.findings
