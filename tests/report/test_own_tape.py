"""The report and the plots of a user's own tape with fa.misfit and fa.prior."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating
from test_report import Parsed

import fe_aposteriori as fa

NAMES = ["a", "<b>$b$", "c"]
READINGS = np.array([0.9, 1.1, 1.0])


def mean(m):
    return assemble(m * dx)


def recorded(times=None, has_prior=True, has_misfit=True):
    """A source on a rod, from three thermometers."""
    V = FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    m, u, old, v = Function(V), Function(V), Function(V), fd.TestFunction(V)
    sensors = fa.Sensors.at_points(V, [0.2, 0.5, 0.9], names=NAMES)
    values = READINGS if times is None else np.outer(times, READINGS)

    def step():
        old.assign(u)
        fd.solve(((u - old - m) * v + inner(grad(u), grad(v)) / 50) * dx == 0, u)
        return u

    with annotating():
        control = Control(m)
        states = step() if times is None else ((time, step()) for time in times)
        if has_misfit:
            cost = fa.misfit(fa.Observations(sensors, times, values, std=0.1), states)
        else:
            cost = assemble((states - old - 1) ** 2 * dx)
        if has_prior:
            cost += fa.prior(m, 0.0, fa.Covariance.diagonal(V, 1.0))
        else:
            cost += assemble(4 * m**2 * dx)
        return ReducedFunctional(cost, control)


@pytest.fixture(scope="module")
def steady():
    return fa.optimise(recorded(), progress=False)


def page_of(analysis, folder):
    budget = analysis.budget(mean)
    fa.save_report(folder / "page.html", {"mean": budget}, analysis)
    return budget, Parsed((folder / "page.html").read_text(encoding="utf-8"))


def test_a_steady_report_has_the_sensors_the_fit_and_the_search(steady, tmp_path):
    budget, page = page_of(steady, tmp_path)
    table = budget.by("sensor")
    first = table.variance.idxmax()
    name, change = page.after("share of the variance (%)", 2)
    assert (name, float(change)) == (first, pytest.approx(table.sensitivity[first], rel=1e-3))
    assert NAMES[1] in page.texts and 'leave_out="sensors"' in page.texts
    (search,) = page.after("The search for the best fit", 1)
    assert search.startswith(f"It converged in {steady.iterations} iterations")
    assert any("by sensor. All readings run from 0.9 to 1.1" in alt for alt in page.alts)
    assert not any("FourDVar" in text or "has no row" in text for text in page.texts)


def test_a_report_says_what_has_no_row(tmp_path):
    analysis = fa.optimise(recorded([1.0, 2.0, 3.0, 4.0], has_prior=False), progress=False)
    budget, page = page_of(analysis, tmp_path)
    share = f"{100 * budget.without_row:.0f} % of the posterior's variance has no row"
    assert 0.1 < budget.without_row < 0.9 and any(each.startswith(share) for each in page.texts)
    assert page.after("Can you trust it?", 1) == ["Use it with care."]
    assert any("fa.prior(" in text for text in page.texts) and "leave_out=4" in page.texts
    assert any("over time. All readings run from 0.9 to 4.4" in alt for alt in page.alts)


def test_a_report_with_no_misfit_names_the_line_to_add(tmp_path):
    functional = recorded(has_misfit=False)
    optimum = fa.optimise(functional, progress=False).control
    _, page = page_of(fa.analyse(functional, optimum, progress=False), tmp_path)
    assert any(text.startswith("J = fa.misfit(") for text in page.texts)
    assert not {"Sensors that matter", "The search for the best fit"} & set(page.texts)
    assert not any("FourDVar" in text for text in page.texts)


def test_a_steady_fit_is_drawn_by_sensor(steady):
    values, residuals = fa.plots.fit(steady).axes
    observed, analysed = (line.get_ydata() for line in values.lines)
    np.testing.assert_allclose(observed, READINGS)
    np.testing.assert_allclose(observed - analysed, steady.residuals.residual)
    assert [each.get_text() for each in residuals.get_xticklabels()] == ["a", r"<b>\$b\$", "c"]


def test_the_consistency_of_single_readings_is_their_residuals(steady):
    (axis,) = fa.plots.consistency(fa.consistency(steady)).axes
    widths = [bar.get_width() for bar in axis.patches]
    np.testing.assert_allclose(widths[::-1], steady.residuals.residual)


def test_a_placement_has_a_panel_for_each_qoi(steady):
    V = steady.control.function_space()
    candidates = fa.Sensors.at_points(V, [0.05, 0.35, 0.7])
    qois = {"mean": mean, "end": fa.Sensors.at_points(V, [0.0]).as_qoi()}
    place = lambda qoi: fa.place_sensors(steady, qoi, candidates, None, 0.1, tolerance=1e-8)
    both, *panels = fa.plots.placement(place(qois)).axes
    gains = [axis.lines[0].get_ydata() for axis in panels]
    for gain, qoi in zip(gains, qois.values()):
        alone = place(qoi)
        np.testing.assert_allclose(gain, 100 * alone.scores.reduction / alone.variance, rtol=1e-5)
    np.testing.assert_allclose(both.lines[0].get_ydata(), np.mean(gains, axis=0))
    assert both.lines[1].get_ydata() == pytest.approx(np.mean(gains, axis=0).max())


def test_a_field_on_a_boundary_is_drawn_along_it():
    edge = fd.Submesh(fd.UnitSquareMesh(2, 2), 1, 1)
    field = Function(FunctionSpace(edge, "CG", 1)).interpolate(fd.SpatialCoordinate(edge)[1])
    (curve,) = fa.plots.maps({"flux": field}).axes[0].collections
    middles = [ends[:, 1].mean() for ends in curve.get_segments()]
    assert list(curve.get_array()) == pytest.approx(middles) and sorted(middles) == [0.25, 0.75]
