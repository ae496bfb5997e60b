from functools import cache

import numpy as np
import pytest
import xarray as xr
from firedrake import errornorm, norm
from firedrake.adjoint import taylor_to_dict
from hypothesis import given
from hypothesis import strategies as st
from support import flat, like, orders

import fe_aposteriori as fa
from fe_aposteriori import williamson

WAVE = williamson.rossby_haurwitz(4e-6, 5200)


@cache
def model_of(resolution, hours=3, step=3600):
    return fa.ShallowWater(fa.sphere_mesh(resolution), np.arange(0, hours * 3600 + 1, step))


def twin(model):
    truth = model.state(**WAVE)
    sensors = fa.Sensors.on_grid(model, 6, 12)
    values = [sensors.measure(x) for x in model.run(truth)[1:]]
    observations = fa.Observations(sensors, model.times[1:], values, {"u": 1, "v": 1, "h": 20})
    return fa.FourDVar(model, truth, fa.Covariance.diagonal(model.space, (1, 20)), observations)


def test_steady_flow_converges_at_order_two():
    errors = []
    for resolution in (3, 6):
        times = np.linspace(0, 2 * 86400, 8 * resolution + 1)
        model = fa.ShallowWater(fa.sphere_mesh(resolution), times, depth=2500, wind=40)
        first, *_, last = model.run(model.state(**williamson.zonal_flow()))
        errors.append(
            [errornorm(a, b) / norm(a) for a, b in zip(first.subfunctions, last.subfunctions)]
        )
    assert np.all(orders(errors) > 1.8)


def test_steps_converge_at_order_two():
    mesh = model_of(2).mesh
    models = [fa.ShallowWater(mesh, np.linspace(0, 7200, steps + 1)) for steps in (8, 16, 32)]
    finals = [flat(model.run(model.state(**WAVE))[-1]) for model in models]
    assert orders(np.linalg.norm(np.diff(finals, axis=0), axis=1))[0] == pytest.approx(2, abs=0.15)


def test_flow_over_a_mountain_keeps_its_mass_and_a_lake_stays_at_rest():
    times = np.linspace(0, 86400, 13)
    model = fa.ShallowWater(fa.sphere_mesh(3), times, topography=williamson.mountain)
    first, *_, last = map(
        model.invariants, model.run(model.state(**williamson.zonal_flow(20, 5960)))
    )
    assert last["mass"] == pytest.approx(first["mass"], rel=1e-13)
    assert -1e-4 < last["energy"] / first["energy"] - 1 < 0
    assert float(abs(model.to_grid(model.run(model.state(h=5960))[-1]).u).max()) < 1e-9


def test_taylor_order_three_and_remainders_of_order_two():
    problem = twin(model_of(2))
    direction = like(problem.background, 50 * flat(problem.covariance.sample(0)))
    assert (
        min(taylor_to_dict(problem.functional, problem.background, direction)["R2"]["Rate"]) > 2.9
    )
    fine = model_of(4, step=1800)
    differences = fa.one_step_differences(problem.model, fine, fine.state(**WAVE))
    heights = [fa.ShallowWater.mean_height()(each) for each in differences]
    assert np.abs(heights).max() < 1e-9 < fa.ShallowWater.mean_height((50, 20))(differences[0]) ** 2
    ideal = problem.solve(preconditioner="diagonal")
    errors = fa.Errors(data=problem.draw_errors(0).data, model=differences)
    qoi = problem.model.mean_height((50, 270))
    results = [fa.validate(ideal, qoi, errors, scale=scale, rtol=1e-8) for scale in (0.5, 0.25)]
    assert orders([each.actual - each.estimate for each in results])[0] == pytest.approx(2, abs=0.1)


@given(st.integers(0, 1000))
def test_sensors_read_winds_and_heights_anywhere_the_poles_included(seed):
    model, rng = model_of(6), np.random.default_rng(seed)
    latitude, longitude = np.append(rng.uniform(-90, 90, 6), [90, -90]), rng.uniform(-180, 360, 8)
    # A rotation about an axis through the equator blows straight over the poles.
    fields = {
        "u": lambda lat, lon: 20 * np.sin(np.radians(lat)) * np.cos(np.radians(lon)),
        "v": lambda lat, lon: -20 * np.sin(np.radians(lon)),
        "h": lambda lat, lon: 5000 + 10 * np.cos(np.radians(lat)) * np.sin(np.radians(lon)),
    }
    measured = fa.Sensors.on_sphere(model, latitude, longitude).measure(model.state(**fields))
    expected = np.array([field(latitude, longitude) for field in fields.values()]).T
    np.testing.assert_allclose(measured.reshape(-1, 3), expected, atol=0.1)


def gridded(latitude, longitude):
    lat, lon = np.meshgrid(latitude, longitude, indexing="ij")
    fields = {
        name: (("lat", "lon"), field(lat, lon), {"units": "m s**-1"})
        for name, field in WAVE.items()
    }
    data = xr.Dataset(fields, {"lat": latitude, "lon": longitude})
    return data.assign(h=data.h.assign_attrs(units="gpm"))


def test_files_in_any_convention_give_one_state(tmp_path):
    model = model_of(6)
    plain = gridded(np.arange(-90, 91, 3.0), np.arange(0, 360, 3.0))
    other = gridded(np.arange(88.5, -90, -3.0), np.arange(-180, 181, 3.0)).expand_dims(level=[500])
    other = other.assign(z=(9.80665 * other.h).assign_attrs(units="m**2 s**-2")).drop_vars("h")
    expected = model.to_grid(model.state(**WAVE))
    for number, data in enumerate((plain, other.transpose("lon", "level", "lat"))):
        data.to_netcdf(path := tmp_path / f"{number}.nc")
        xr.testing.assert_allclose(
            model.to_grid(model.state(**fa.read_grid(path))), expected, atol=0.02
        )
    (tmp_path / "text.nc").write_text("no NetCDF")
    for message, mistake in {
        "no units": lambda: fa.read_grid(plain.assign(h=plain.h.drop_attrs())),
        "no height": lambda: fa.read_grid(plain.rename(h="a", u="b", v="c")),
        "cannot be read as NetCDF": lambda: fa.read_grid(tmp_path / "text.nc"),
        "whole globe": lambda: model.state(h=plain.h.sel(lat=slice(0, 90))),
        "missing values": lambda: model.state(h=plain.h.where(plain.lat < 80)),
        "latitude 100": lambda: fa.Sensors.on_sphere(model, [100], [0]),
        "count a grid's rows": lambda: fa.Sensors.on_grid(model, [10, 20], [0, 90]),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            mistake()


def test_real_files(shared_data):
    model, data = model_of(6), fa.read_grid(shared_data / "gfs_500hPa_2011101100.nc")
    miss = model.to_grid(model.state(**data), data.latitude, data.longitude) - data
    assert all(float((miss[name] ** 2).mean() / data[name].var()) < 0.1 for name in "uvh")
    assert (
        5400 < float(fa.read_grid(shared_data / "era5_z500_20170101_12hourly.nc").h.mean()) < 5600
    )


def test_failures_name_their_step_and_a_line_search_backs_off():
    mesh = model_of(2).mesh
    hasty = fa.ShallowWater(mesh, [0, 3600, 7200, 60000])
    with pytest.raises(fa.ModelFailure, match="unstable in step 2"):
        hasty.run(hasty.state(**WAVE))
    shallow = fa.ShallowWater(mesh, np.arange(9) * 3600.0, depth=50)
    with pytest.raises(fa.ModelFailure, match=r"depth goes negative in step \d"):
        shallow.run(
            shallow.state(
                u=lambda lat, lon: 90 * np.cos(np.radians(lat)) * np.sin(np.radians(4 * lon))
            )
        )

    sensors = fa.Sensors.on_sphere(shallow, [10], [20], ["h", "u"])
    observations = fa.Observations(sensors, [0], [[20.0, 100.0]], std=1.0)
    prior = fa.Covariance.diagonal(shallow.space, (0.01, 30))
    problem = fa.FourDVar(shallow, shallow.state(), prior, observations)
    visited, functional = [], problem.functional
    functional.eval_cb_pre = lambda m: visited.append(m.sub(1).dat.data_ro.min())
    # With a wind that cannot be fitted, the first step of this preconditioner is far too long.
    analysis = problem.solve(
        method="l-bfgs", preconditioner=fa.Covariance.diagonal(shallow.space, (0.01, 3e3))
    )
    assert min(visited) < 0 and analysis.converged


def test_a_budget_on_the_sphere_under_a_limit():
    ideal = twin(model := model_of(2, hours=8))
    problem, qoi = ideal.perturbed(ideal.draw_errors(0)), model.mean_height((50, 270))

    def numbers(limit):
        analysis = problem.solve(preconditioner="diagonal", rtol=1e-7, memory_limit=limit)
        budget = analysis.budget(qoi, fa.Errors(data={"h": 5.0}), rtol=1e-7)
        assert isinstance(budget.impact._weights.states, list) == (limit is None)
        return budget.value, budget.bias, budget.std

    assert numbers(60 * 8 * model.space.dim()) == pytest.approx(numbers(None), rel=1e-6)
