"""Gmsh files as meshers write them, and NetCDF files with some of a state."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from case_support import edit, example, prepared
from firedrake import FunctionSpace, assemble, ds, dx
from support import flat

import fe_aposteriori as fa
from fe_aposteriori.models.boundaries import Boundary, boundary_tags
from fe_aposteriori.models.boundary_distance import nearest_if_off
from fe_aposteriori.models.refining import refined

GMSH, CASES = (Path(__file__).parents[1] / name for name in ("gmsh", "boundary_cases"))
SQUARE = {1: (0, 0, 0), 2: (1, 0, 0), 3: (1, 1, 0), 4: (0, 1, 0)}
TRIANGLES = ["2 2 1 1 1 2 3", "2 2 1 1 1 3 4"]


def written(folder, elements, nodes=SQUARE, more=""):
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes", len(nodes)]
    lines += [f"{tag} {x} {y} {z}" for tag, (x, y, z) in nodes.items()]
    lines += ["$EndNodes\n$Elements", len(elements)]
    lines += [f"{number} {each}" for number, each in enumerate(elements, start=1)]
    (folder / "a.msh").write_text("\n".join(map(str, lines)) + "\n$EndElements\n" + more)
    return folder / "a.msh"


@pytest.mark.parametrize(
    ("name", "dimension", "vertices"),
    [
        ("triangles_6_41", 2, 9),
        ("quadrilaterals_9_22_binary", 2, 9),
        ("quadrilaterals_8_41_binary", 2, 9),
        ("tetrahedra_10_22", 3, 8),
        ("hexahedra_27_41", 3, 8),
    ],
)
def test_straight_cells_of_second_order_keep_every_group(name, dimension, vertices):
    mesh = fa.read_mesh(GMSH / f"{name}.msh")
    assert mesh.coordinates.dat.data_ro.shape == (vertices, dimension)
    size = lambda where: assemble(1 * ds(boundary_tags(mesh, where), domain=mesh))
    assert [size("walls"), size("cold wall")] == pytest.approx([2, 1])
    assert [assemble(1 * dx(tag, domain=mesh)) for tag in (1, 2)] == pytest.approx([1, 1])
    with pytest.raises(fa.InputError, match="would enter twice"):
        fa.Heat(FunctionSpace(mesh, "CG", 1), [0, 1], neumann={("walls", "cold wall"): 1})


def test_lost_curvature_is_named_and_a_sensor_on_the_curve_is_on_the_rim():
    with pytest.warns(fa.TrustWarning, match="curved cells of order 2.* 6.6 %"):  # tan(7.5°) / 2
        mesh = fa.read_mesh(GMSH / "disc.msh")
    assert assemble(1 * dx(refined(mesh))) == pytest.approx(3)
    rim, between = Boundary.of(mesh, "all"), np.array([np.cos(np.pi / 12), np.sin(np.pi / 12)])
    assert nearest_if_off(rim, between) is None
    assert nearest_if_off(rim, 0.85 * between) == pytest.approx(np.cos(np.pi / 12) * between)


def test_an_interval_with_named_ends_and_sparse_node_numbers(tmp_path):
    nodes = {70: (1, 0, 0), 5: (3, 0, 0), 12: (2, 0, 0)}
    mesh = fa.read_mesh(written(tmp_path, ["15 2 4 1 5", "1 2 0 1 70 12", "1 0 12 5"], nodes))
    assert nearest_if_off(Boundary.of(mesh, 4), np.zeros(1)) == [3]


def test_an_upright_surface_is_not_flattened(tmp_path):
    upright = {tag: (x, 0, y) for tag, (x, y, _) in SQUARE.items()}
    with pytest.warns(fa.TrustWarning, match="need x, y and z"):
        assert assemble(1 * dx(fa.read_mesh(written(tmp_path, TRIANGLES, upright)))) == 1


def test_a_line_across_the_cells_is_named(tmp_path):
    with pytest.warns(fa.TrustWarning, match="group 6 that are no sides"):
        fa.read_mesh(written(tmp_path, ["1 2 6 1 2 4", *TRIANGLES]))


@pytest.mark.parametrize(
    ("elements", "message"),
    [
        (["1 2 1 1 1 2", "1 2 1 1 2 3"], "only lines.*Physical Surface"),
        (["6 2 1 1 1 2 3 4 1 2"], "type 6"),
        (["2 2 1 1 1 2 9"], "damaged"),
        (["2 2 1 1 1 2"], "damaged"),
        ([], "no cells"),
    ],
)
def test_what_is_no_mesh_is_refused(tmp_path, elements, message):
    with pytest.raises(fa.InputError, match=message):
        fa.read_mesh(written(tmp_path, elements))


def test_periodic_sides_are_joined(tmp_path):
    nodes = {tag: (tag, 0, 0) for tag in range(1, 6)}
    cells = [f"1 2 1 1 {tag} {tag + 1}" for tag in range(1, 5)]
    periodic = "$Periodic\n1\n0 2 1\n1\n5 1\n$EndPeriodic\n"
    assert (
        FunctionSpace(fa.read_mesh(written(tmp_path, cells, nodes, periodic)), "CG", 1).dim() == 4
    )
    periodic = "$Periodic\n1\n1 2 4\n3\n5 1\n15 11\n25 21\n$EndPeriodic\n"
    (tmp_path / "b.msh").write_text((CASES / "plate_second_order.msh").read_text() + periodic)
    with pytest.raises(fa.InputError, match="gmsh -order 1"):
        fa.read_mesh(tmp_path / "b.msh")


ONES = xr.DataArray(
    np.ones((7, 6)), {"latitude": np.linspace(90, -90, 7), "longitude": np.arange(0.0, 360, 60)}
)


def test_winds_alone_take_their_height_from_a_formula(tmp_path):
    winds = xr.Dataset({"u": 10 * ONES, "v": -2 * ONES})
    winds.to_netcdf(tmp_path / "winds.nc")
    found = fa.read_grid(tmp_path / "winds.nc")
    assert {name: float(each.mean()) for name, each in found.items()} == {"u": 10, "v": -2}

    old = 'h = "5800 - 968 * sin(radians(latitude))**2"'
    changes = {"resolution = 2": "resolution = 1", old: 'file = "winds.nc"'}
    path = example("shallow-water", tmp_path / "case", changes)
    winds.to_netcdf(path.with_name("winds.nc"))
    with pytest.raises(fa.InputError, match="winds but no height"):
        prepared(path)
    problem = prepared(edit(path, {'"winds.nc"': '"winds.nc"\nh = 5000'})).problem
    zonal = lambda latitude, longitude: 20 * np.cos(np.radians(latitude))  # The case's own u.
    expected = problem.model.state(u=zonal, v=found.v, h=5000)
    assert flat(problem.background) == pytest.approx(flat(expected))


def test_entries_are_selected_by_number_or_by_value():
    days = np.array(["2024-01-01", "2024-01-02"], "M8[ns]")
    axes = {"time": days, "member": [1, 2], "level": [500, 850]}
    data = (xr.DataArray(np.arange(8.0).reshape(2, 2, 2), axes) * ONES).assign_attrs(units="m")
    data = data.to_dataset(name="gh")
    picked = lambda data=data, **select: float(fa.read_grid(data, select=select).h.max())
    assert picked(time=0, member=0, level=850) == picked(time=0, member=1.0, level=1) == 1
    assert picked(time="2024-01-02", member=2, level=500) == 6
    assert picked(data.isel(level=0, time=[0]), time=0, level=500, member=0) == 0
    with pytest.warns(fa.TrustWarning, match="counts from 0, and picks 2"):
        assert picked(time=0, member=1, level=0) == 2
    with pytest.raises(fa.InputError, match="values '500', '850', but is 700"):
        picked(level=700)
    with pytest.raises(fa.InputError, match="Did you mean 'level'"):
        picked(levle=0)


@pytest.mark.parametrize("heading", [b"", b"HHXA50 KWBC 010000\r\r\n"])
def test_grib_is_named_whatever_the_file_is_called(tmp_path, heading):
    (tmp_path / "a.nc").write_bytes(heading + b"GRIB\0\0\0\2" + bytes(100))
    with pytest.raises(fa.InputError, match="is a GRIB file.*grib_to_netcdf"):
        fa.read_grid(tmp_path / "a.nc")
