"""The rows of the built-in models' inputs, each against problems that are built and solved anew."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    RectangleMesh,
    SpatialCoordinate,
    assemble,
    ds,
)
from problems import linear_analysis, weighted_mean

import fe_aposteriori as fa

TIMES, SEEN = np.linspace(0, 1, 41), np.linspace(0.11, 0.71, 7)
QUIET = {"rtol": 1e-10, "progress": False, "verify": False}


def column(fixed=False, **more):
    """A rod between a measured value and a measured flux. ``more`` is added to named inputs."""
    added = lambda name: more.get(name, 0.0)
    series = lambda f, name: f(TIMES - added(f"{name} clock")) + added(f"{name} noise")
    mesh = IntervalMesh(60, added("boundary 1 position"), 1 + added("flux 2 position"))
    V, R = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0)
    wall = series(lambda t: np.sin(4 * t), "boundary 1") + added("boundary 1 offset")
    model = fa.Heat(
        V,
        TIMES,
        0.3 + added("diffusivity"),
        source=series(np.cos, "source") + added("source"),
        dirichlet={1: wall},
        neumann={2: series(lambda t: t**2, "flux 2") + added("flux 2")},
        controls=["initial" if fixed else "log_diffusivity"],
        initial=None if fixed else Constant(added("initial state")),
        theta=0.6,
    )
    sensors = fa.Sensors.at_points(V, [0.31 + added("a position"), 0.7], names=["a", "b"])
    values = np.column_stack([1.1 * SEEN, 0.6 * SEEN + added("b offset")])
    sets = [
        fa.Observations(sensors, SEEN + added(f"{n} clock"), np.where(own, values, np.nan), 0.1)
        for n, own in (("a", [True, False]), ("b", [False, True]))
    ]
    if fixed:
        return fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 0.5, 0.3), sets)
    return fa.FourDVar(model, Function(R, val=-1.0), fa.Covariance.diagonal(R, 1.0), sets)


def scalar(m):
    return assemble(m * ds(1))


FORECAST = fa.Forecast(-1, lambda x, m: assemble(x * ds(2)))


@cache
def solved(fixed):
    return column(fixed).solve(**QUIET)


def actual(name, size, qoi, fixed=False):
    ends = [column(fixed, **{name: s * size}).solve(**QUIET).evaluate(qoi) for s in (1, -1)]
    return (ends[0] - ends[1]) / 2


NOISE = 1e-3 * np.random.default_rng(0).standard_normal(len(TIMES))
# A rate in time is a difference between the model's times, and so is not exact.
EXACT, DIFFERENCE = 1e-4, 0.02


@pytest.mark.parametrize(
    ("name", "size", "tolerance"),
    [
        ("boundary 1 offset", 1e-3, EXACT),
        ("boundary 1 noise", NOISE, EXACT),
        ("boundary 1 position", 1e-3, 1e-3),
        ("boundary 1 clock", 1e-3, DIFFERENCE),
        ("flux 2", 1e-3, EXACT),
        ("flux 2 noise", NOISE, EXACT),
        ("flux 2 position", 1e-3, 1e-3),
        ("source", 1e-3, EXACT),
        ("source clock", 1e-3, DIFFERENCE),
        ("initial state", 1e-3, EXACT),
        ("a position", 1e-3, 1e-3),
        ("a clock", 1e-2, DIFFERENCE),
        ("b offset", 1e-3, EXACT),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_each_row_is_what_solving_again_gives(name, size, tolerance):
    budget = solved(False).budget(scalar, inputs={"row": fa.Input(name, bias=size)})
    assert budget.table.bias["row"] == pytest.approx(actual(name, size, scalar), rel=tolerance)
    assert name not in budget.unstated.index


@pytest.mark.parametrize("name", ["diffusivity", "boundary 1 offset", "source"])
def test_a_forecast_beyond_the_data_has_the_direct_effect_too(name):
    solved(True).budget(scalar)
    found = solved(True).budget(FORECAST).unstated.sensitivity[name]
    assert 1e-4 * found == pytest.approx(actual(name, 1e-4, FORECAST, True), rel=EXACT)
    found = solved(True).budget(scalar).unstated.sensitivity[name]
    assert 1e-4 * found == pytest.approx(actual(name, 1e-4, scalar, True), rel=EXACT)


def test_an_unstated_input_is_listed_with_the_error_that_would_match_the_std():
    plain = solved(False).budget(scalar)
    assert "not in the budget" in str(plain) and "boundary 1 position" in str(plain)
    for name in ("boundary 1 noise", "b clock"):
        inputs = {"row": fa.Input(name, std=plain.unstated.matching[name])}
        row = solved(False).budget(scalar, inputs=inputs).table.loc["row"]
        assert row["std"] == pytest.approx(plain.std)
    assert "b offset" not in solved(False).budget(scalar, fa.Errors(data={"b": 0.1})).unstated.index


def test_a_star_stands_for_all_of_a_kind():
    each = solved(False).budget(scalar).unstated.sensitivity.filter(like="position")
    budget = solved(False).budget(scalar, inputs={"all": fa.Input("* position", std=0.01)})
    assert len(each) == 4
    assert budget.table["std"]["all"] == pytest.approx(0.01 * np.linalg.norm(each))
    assert budget.sensitivities["all"].to_dict() == pytest.approx(each.to_dict())


def test_positions_in_the_plane():
    def plate(wider=0.0, moved=(0, 0)):
        mesh = RectangleMesh(12, 12, 1 + wider, 1)
        V, R, times = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0), TIMES[:6]
        start = (SpatialCoordinate(mesh)[1] - 0.2) * (SpatialCoordinate(mesh)[0] - 1) ** 2
        model = fa.Heat(
            V, times, dirichlet={2: 9 * times}, controls="log_diffusivity", initial=start
        )
        sensors = fa.Sensors.at_points(V, [np.add((0.62, 0.3), moved)], names=["a"])
        data = fa.Observations(sensors, times[1:], 3 * times[1:], std=0.02)
        return fa.FourDVar(model, Function(R), fa.Covariance.diagonal(R, 1.0), data).solve(**QUIET)

    biases = {
        "a position": ("moved", np.array([1e-3, 2e-3])),
        "boundary 2 position": ("wider", 1e-3),
    }
    inputs = {name: fa.Input(name, bias=size) for name, (_, size) in biases.items()}
    table = plate().budget(scalar, inputs=inputs).table
    for name, (key, size) in biases.items():
        ends = [plate(**{key: sign * size}).evaluate(scalar) for sign in (1, -1)]
        assert table.bias[name] == pytest.approx((ends[0] - ends[1]) / 2, rel=0.02)


def test_the_topography_and_a_station_on_the_sphere():
    mesh, qoi = fa.sphere_mesh(2), fa.ShallowWater.mean_height((30, 10))
    latitude, longitude = np.array([33.0, -21.0]), np.array([17.0, 101.0])

    def globe(higher=0.0, north=0.0):
        model = fa.ShallowWater(mesh, [0, 3600, 7200], topography=lambda a, b: 100 + a + higher)
        sensors = fa.Sensors.on_sphere(model, latitude + [north, 0], longitude, names="ab")
        data = fa.Observations(
            sensors, [7200], [[20, 3, 5700, 25, 0, 5900]], {"u": 1, "v": 1, "h": 9}
        )
        start = model.state(**fa.williamson.rossby_haurwitz(4e-6, 5200))
        prior = fa.Covariance.diagonal(model.space, (2, 40))
        return fa.FourDVar(model, start, prior, data).solve(**QUIET)

    inputs = {"b": fa.Input("topography", bias=1.0), "a": fa.Input("a position", bias=[0.1, 0])}
    table = globe().budget(qoi, inputs=inputs).table
    for row, key, size in (("b", "higher", 1.0), ("a", "north", 0.1)):
        ends = [globe(**{key: sign * size}).evaluate(qoi) for sign in (1, -1)]
        assert table.bias[row] == pytest.approx((ends[0] - ends[1]) / 2, rel=0.01)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (fa.Input("a postion", std=1), "Did you mean 'a position'"),
        (fa.Input("a clock", std=-1), "cannot be negative"),
        (fa.Input("* clock", bias=[1, 2]), "one for each of its 5"),
        (fa.Input("a clock", bias=np.nan), "finite"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(fa.InputError, match=message):
        linear_analysis().budget(weighted_mean, inputs={"row": given})


def test_studies_that_change_fields_refuse_a_name():
    with pytest.raises(fa.InputError, match="only a name"):
        fa.validate(linear_analysis(), weighted_mean, inputs={"row": fa.Input("a clock", bias=1)})
