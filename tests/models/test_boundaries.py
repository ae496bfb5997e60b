"""The rim, lines inside it, the sensors that drive them, and the flux through them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from case_support import edit, prepared
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitSquareMesh,
    assemble,
    cos,
    dx,
    exp,
)
from support import orders, run_python

import fe_aposteriori as fa
from fe_aposteriori.case.solving import Attempts, solve
from fe_aposteriori.models.boundaries import Boundary
from fe_aposteriori.models.boundary_distance import nearest_if_off
from fe_aposteriori.models.heat_flux import BoundaryFlux

CASES = Path(__file__).parents[1] / "boundary_cases"
QUIET = {"rtol": 1e-10, "progress": False, "verify": False}
HELD = {
    "neumann = { all = 1.0 }": "dirichlet = { all = 0.0 }\ntheta = 1",
    "ground = 0": "ground = 1",
}


def case(folder, name, changes=None, more=""):
    shutil.copytree(CASES, folder, dirs_exist_ok=True)
    return prepared(edit(folder / f"{name}.toml", changes, more))


def last_mean(folder, mesh, changes):
    problem = case(folder, "plate", {"plate.msh": f"{mesh}.msh"} | changes).problem
    return assemble(problem.model.run(problem.background)[-1] * dx)


@pytest.mark.parametrize("mesh", ["untagged_edge", "no_tags", "inner_line", "second_order"])
def test_all_is_the_whole_rim_and_no_more(tmp_path, mesh):
    assert last_mean(tmp_path, f"plate_{mesh}", {}) == pytest.approx(0.8)
    assert last_mean(tmp_path, f"plate_{mesh}", HELD) == pytest.approx(0.028345, abs=1e-6)


@pytest.mark.parametrize(("fluxes", "mean"), [("wire = 1.0", 0.2), ("wire = 2, all = 1", 1.2)])
def test_a_flux_inside_is_a_line_source(tmp_path, fluxes, mean):
    assert last_mean(tmp_path, "plate_inner_line", {"all = 1.0": fluxes}) == pytest.approx(mean)


def test_a_tag_on_the_rim_and_inside_has_an_offset_but_no_position(tmp_path):
    shutil.copy(CASES / "plate_inner_line.msh", tmp_path / "a.msh")
    path = edit(tmp_path / "a.msh", {"\n7 1 2 4 4 4 1": "\n7 1 2 5 4 4 1"})
    V, times = FunctionSpace(fa.read_mesh(path), "CG", 1), [0, 0.1, 0.2]
    model = fa.Heat(V, times, neumann={"wire": np.ones(3), "all": np.zeros(3)})
    data = fa.Observations(fa.Sensors.at_points(V, [[0.25, 0.5]]), [0.2], [0.3], std=1.0)
    analysis = fa.FourDVar(model, Function(V), fa.Covariance.diagonal(V, 1e-5), data).solve(**QUIET)
    budget = analysis.budget(fa.Forecast(-1, lambda x, m: assemble(x * dx)))
    rows = budget.unstated.sensitivity
    assert [budget.value, rows["flux wire"], rows["flux all"]] == pytest.approx([0.3, 0.3, 0.8])
    assert "flux all position" in rows and "flux wire position" not in rows


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {'"T05" }, right = { sensor = "T30"': '"T30" }, right = { sensor = "T05"'},
            "'T30' is at 0.3, but the boundary 'left' that it drives is at 0.05",
        ),
        ({"upper = 0.30": "upper = 0.40"}, "'T30' is at 0.3, but the boundary 'right' .* at 0.4"),
        ({"T05 = 0.05": "T05 = 0.049"}, "'T05' is at 0.049"),
        ({'boundary = "left"': ""}, "needs a boundary"),
        ({'boundary = "left"': "boundary = 3"}, "qois.top: The mesh has no boundary 3"),
        ({'time = "end"': 'weight = "x"'}, "no weight"),
        ({'left = { sensor = "T05" }, ': ""}, "'left' is not in model.dirichlet"),
    ],
)
def test_mistakes_are_named_before_any_solve(tmp_path, changes, message):
    with pytest.raises(fa.InputError, match=message):
        case(tmp_path, "column_flux", changes)


def test_a_sensor_on_one_of_its_two_boundaries_gives_a_warning(tmp_path):
    with pytest.warns(fa.TrustWarning, match="'T05' is at 0.05, but the boundary 'right'"):
        case(tmp_path, "column_flux", {'sensor = "T30"': 'sensor = "T05"'})


@pytest.mark.parametrize("hexahedral", [False, True])
def test_a_point_on_a_face_need_not_be_at_a_node(hexahedral):
    mesh = UnitCubeMesh(2, 2, 2, hexahedral=hexahedral)
    top, rim = Boundary.of(mesh, 6), Boundary.of(mesh, "all")
    assert nearest_if_off(top, np.array([0.3, 0.9, 0.9999])) is None
    assert nearest_if_off(rim, np.array([0.3, 0.9, 0.99])) == pytest.approx([0.3, 0.9, 1])
    assert nearest_if_off(top, np.array([1.2, 0.4, 1.0])) == pytest.approx([1, 0.4, 1])


def test_the_flux_converges_at_order_two_beside_other_conditions():
    errors = []
    for n in (8, 16):
        mesh = UnitSquareMesh(n, n)
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u = exp(2 * x) * cos(y + 0.5)
        conditions = {"dirichlet": {(1, 2, 3): u}, "neumann": {4: 2 * u.dx(1)}}
        model = fa.Heat(V, [0, 1e9], 2.0, source=-6 * u, theta=1, **conditions)
        flux = BoundaryFlux(2, [], lambda x, m: Constant(2.0))(model.run(Function(V))[-1], None)
        errors.append(flux / (4 * np.exp(2) * (np.sin(1.5) - np.sin(0.5))) - 1)
    assert abs(errors[1]) < 0.006 and orders(errors)[0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_held_line_gives_heat_to_both_sides(tmp_path, degree):
    changes = {
        "plate.msh": "plate_inner_line.msh",
        "1.0\nneumann = { all = 1.0 }": "3\ndirichlet = { wire = 1, left = 0, right = 0 }",
        '"heat"': f'"heat"\ndegree = {degree}',
    }
    more = "".join(f'[qois.{n}]\nof = "flux"\nboundary = "{n}"\n' for n in ("wire", "left", "all"))
    found = case(tmp_path, "plate", changes, more)
    x = SpatialCoordinate(found.mesh)[0]
    steady = Function(found.problem.model.space).interpolate(1 - abs(2 * x - 1))
    fluxes = [found.qois[name].qoi(steady, None) for name in ("wire", "left", "all")]
    assert fluxes == pytest.approx([12, -6, -12])


def test_the_flux_into_a_column_is_that_of_the_daily_wave(tmp_path):
    found = case(tmp_path, "column_flux", more="[studies]\ndiscretisation = true")
    # Shorter steps resolve the kinks between the readings, and so show no order.
    with pytest.warns(fa.TrustWarning, match="step is too long"):
        budget = solve(found, Attempts()).budgets["top"]
    errors = budget.table.bias.filter(like="discretisation")
    assert len(errors) == 2 and errors.abs().min() > 0
    assert budget.value == pytest.approx(1.68e-5, rel=0.012)
    assert abs(errors.filter(like="time").item()) < 0.05 * budget.value
    # With 50 cells the flux is 1.6918e-5, and the order is 2.
    assert errors.filter(like="space").item() == pytest.approx(
        (budget.value - 1.6918e-5) * 4 / 3, rel=0.05
    )


def test_the_rows_of_a_flux_hold_its_own_dependence_on_the_inputs():
    times = np.linspace(0, 1, 11)

    def rod(moved=0.0, conductive=0.0, warmer=0.0):
        V, kappa = FunctionSpace(IntervalMesh(160, moved, 1), "CG", 1), 0.3 + conductive
        model = fa.Heat(V, times, kappa, dirichlet={1: np.sin(4 * times) + warmer}, theta=1)
        data = fa.Observations(fa.Sensors.at_points(V, [0.51]), times[1:], times[1:], std=0.1)
        analysis = fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 0.01, 0.3), data)
        flux = fa.Forecast(-1, BoundaryFlux(1, [1], lambda x, m: Constant(kappa)))
        return analysis.solve(**QUIET), flux

    analysis, flux = rod()
    rows = analysis.budget(flux).unstated.sensitivity
    keys = {"boundary 1 position": "moved", "diffusivity": "conductive"}
    for name, key in (keys | {"boundary 1 offset": "warmer"}).items():
        high, low = (a.evaluate(q) for a, q in (rod(**{key: size}) for size in (1e-4, -1e-4)))
        # The position's row is of order 1 in the mesh, and the direct part of it is over 100.
        tolerance = 0.012 if key == "moved" else 1e-4
        assert rows[name] == pytest.approx((high - low) / 2e-4, abs=tolerance), name


def last_flux(path):
    found = prepared(path)
    start = found.problem.background
    return found.qois["heat"].qoi(found.problem.model.run(start)[-1], start)


def test_two_ranks_agree_on_the_boundaries(tmp_path):
    changes = {
        "plate.msh": "plate_inner_line.msh",
        "{ all = 1.0 }": '{ wire = 1.0 }\ndirichlet = { left = { sensor = "b" } }',
        "[qois.mean]": '[qois.heat]\nof = "flux"\nboundary = "left"',
    }
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)
    path = edit(tmp_path / "plate.toml", changes)
    edit(tmp_path / "plate.csv", more="0,b,0,0.9,0\n0.2,b,0,0.9,1\n")
    script = f"import models.test_boundaries as t; flux = t.last_flux(t.Path({str(path)!r}))\n"
    script += "from firedrake.petsc import PETSc; PETSc.Sys.Print(flux)"
    printed = run_python("-c", script, ranks=2, cwd=CASES.parent).stdout.split()[-1]
    assert float(printed) == pytest.approx(last_flux(path))
