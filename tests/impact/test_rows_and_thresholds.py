"""The self-check covers each row and the QoI, and never spoils an answer that is right."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, Function, assemble, conditional, dx, ln
from firedrake.adjoint import Control, ReducedFunctional
from own_inversion import mean
from pyadjoint import AdjFloat, Block, get_working_tape
from support import annotating

import fe_aposteriori as fa


class HundredthBlock(Block):
    """A user's block for x / 100, whose adjoint is ``wrong`` times what it should be."""

    def __init__(self, x, wrong):
        super().__init__()
        self.add_dependency(x)
        self.wrong = wrong

    def recompute_component(self, inputs, *rest):
        return AdjFloat(inputs[0] / 100)

    def evaluate_tlm_component(self, inputs, tlm_inputs, *rest):
        return tlm_inputs[0] / 100

    def evaluate_adj_component(self, inputs, adj_inputs, *rest):
        return self.wrong * adj_inputs[0] / 100

    def evaluate_hessian_component(self, inputs, hessian_inputs, *rest):
        return self.wrong * hessian_inputs[0] / 100


def hundredth(x, wrong):
    get_working_tape().add_block(block := HundredthBlock(x, wrong))
    block.add_output((result := AdjFloat(float(x) / 100)).create_block_variable())
    return result


def cells(count):
    mesh = fd.UnitIntervalMesh(count)
    return fd.FunctionSpace(mesh, "DG", 0), (np.arange(count) + 0.5) / count


def field(space, values, name=None):
    result = Function(space, name=name)
    centres = Function(space).interpolate(fd.SpatialCoordinate(space.mesh())[0]).dat.data_ro
    result.dat.data[np.argsort(centres)] = values
    return result


def with_offset(wrong):
    """j = ∫ (m − d)² + (∫ m − c / 100)², so the mean of m is (d + c / 100) / 2."""
    V, _ = cells(4)
    m, data, offset = field(V, 0.51), field(V, 1.0, "data"), field(V, 2.0, "offset")
    with annotating():
        cost = assemble((m - data) ** 2 * dx) + (mean(m) - hundredth(mean(offset), wrong)) ** 2
        functional = ReducedFunctional(cost, Control(m))
    return fa.analyse(functional, m, progress=False), data, offset


@pytest.mark.parametrize("error", ["bias", "std"])
@pytest.mark.parametrize("wrong", [100.0, 0.0, -1.0, 1.1])
def test_a_wrong_row_is_refused_however_small(wrong, error):
    analysis, data, offset = with_offset(wrong)
    inputs = {"data": fa.Input(data, bias=1.0, std=1.0), "zero": fa.Input(offset, **{error: 1e-6})}
    with pytest.raises(fa.TapeError, match=r"the row 'zero'.*adjoint of.*HundredthBlock"):
        analysis.budget(mean, inputs=inputs)
    unchecked = analysis.budget(mean, inputs=inputs, verify=False)
    assert unchecked.sensitivities["zero"].dat.data_ro == pytest.approx(wrong / 200)


def test_a_listing_is_checked_too():
    listing = with_offset(1.0)[0].budget(mean).table["1 % more"]
    assert list(listing[["data", "offset"]]) == pytest.approx([0.005, 0.0001])
    with pytest.raises(fa.TapeError, match="the row 'offset'"):
        with_offset(100.0)[0].budget(mean)


def test_right_rows_share_one_probe():
    analysis, data, offset = with_offset(1.0)
    calls = []
    counted = lambda m: calls.append(m) or mean(m)
    inputs = {"data": fa.Input(data, bias=1.0, std=1.0), "zero": fa.Input(offset, 1e-6, 1e-6)}
    assert analysis.budget(counted, inputs=inputs).table.bias["zero"] == pytest.approx(5e-9)
    assert len(calls) == 5  # The linearisation, ζ, the rows, and twice the search for a kink.


def fitted(values, count=100):
    """The optimum is the data."""
    V, x = cells(count)
    m, data = field(V, values(x)), field(V, values(x))
    with annotating() as tape:
        trajectory = fa.Trajectory()
        trajectory.mark(Function(V).assign(m))
        functional = ReducedFunctional(assemble((m - data) ** 2 * dx), Control(m))
    return fa.analyse(functional, m, trajectory=trajectory, progress=False), m, data, tape


def plume(m):
    return assemble(conditional(m > 0.52, m, 0.0) * dx)


def recorded(qoi, m, tape):
    with fd.adjoint.set_working_tape(tape):
        fd.adjoint.continue_annotation()
        try:
            return qoi(m)
        finally:
            fd.adjoint.pause_annotation()


@pytest.mark.parametrize("kind", ["function", "forecast", "recorded"])
@pytest.mark.parametrize(("bias", "actual"), [(0.05, "+0.049"), (-0.05, "-0.051")])
def test_the_moving_edge_of_a_region_is_found(kind, bias, actual):
    analysis, m, data, tape = fitted(lambda x: x)
    qoi = {"function": plume, "forecast": fa.Forecast(0, lambda x, m: plume(x))}.get(kind)
    qoi = qoi or recorded(plume, m, tape)
    inputs = {"data": fa.Input(data, bias=bias)}
    budget = analysis.budget(qoi, inputs=inputs)
    assert budget.bias == pytest.approx(0.48 * bias)
    assert f"move it by about {actual}" in budget.findings[0]
    assert not analysis.budget(qoi, inputs=inputs, verify=False).findings


def test_noise_that_crosses_a_threshold_is_found():
    analysis, _, data, _ = fitted(lambda x: 0.5 + 0 * x)
    near = analysis.budget(plume, inputs={"data": fa.Input(data, std=0.05)})
    assert near.std == 0 and "noise moves it" in near.findings[0]
    assert not analysis.budget(plume, inputs={"data": fa.Input(data, std=0.001)}).findings


def test_an_uncertain_edge_is_found():
    analysis, m, _, _ = fitted(lambda x: 1 + 0 * x)
    edge, (x,) = Constant(0.5), fd.SpatialCoordinate(m.function_space().mesh())
    left = lambda m: assemble(conditional(x < edge, m, 0.0) * dx)
    (finding,) = analysis.budget(left, inputs={"edge": fa.Input(edge, bias=0.1)}).findings
    assert "move it by about +0.1," in finding


@pytest.mark.parametrize("kind", ["function", "forecast", "recorded"])
def test_a_kink_in_numbers_is_found(kind):
    analysis, m, data, tape = fitted(lambda x: x)
    excess = lambda m: mean(m) if mean(m) > 0.49 else 0.49 + 0 * mean(m)
    qoi = {"function": excess, "forecast": fa.Forecast(0, lambda x, m: excess(x))}.get(kind)
    qoi = qoi or recorded(lambda m: abs(mean(m) - 0.49), m, tape)
    assert "kink" in analysis.budget(qoi, inputs={"data": fa.Input(data, bias=0.05)}).findings[0]
    assert not analysis.budget(qoi, inputs={"data": fa.Input(data, bias=0.005)}).findings


@pytest.mark.parametrize("shape", [lambda e: np.exp(30 * e), lambda e: (e - 0.499) ** 3, np.log])
def test_a_smooth_qoi_has_no_finding_however_curved(shape):
    analysis, _, data, _ = fitted(lambda x: x)
    inputs = {"data": fa.Input(data, bias=0.3, std=0.5)}
    assert not analysis.budget(lambda m: shape(mean(m)), inputs=inputs).findings


@pytest.mark.parametrize("bounds", [None, (0.0, None)])
@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_small_values_under_a_logarithm(bounds, floor):
    """With a floor of 1 the values are not small, and only the NaN shows how far to go."""
    V, x = cells(12)
    values, shift = 10 ** (-2 - (8 - 2 * floor) * x), Constant(floor)
    k, measured = field(V, floor + values), field(V, values)
    with annotating():
        functional = ReducedFunctional(assemble(ln((k - shift) / measured) ** 2 * dx), Control(k))
    analysis = fa.analyse(functional, k, bounds, progress=False)
    inputs = {"cores": fa.Input(measured, bias=field(V, -0.01 * values))}
    budget = analysis.budget(lambda k: assemble(1 / (k - shift) * dx), inputs=inputs)
    assert budget.bias == pytest.approx(0.01 * budget.value, rel=1e-5)


def relative_fit(wanted, sizes, start):
    V, _ = cells(4)
    k, data, size = (field(V, each) for each in (start, wanted, sizes))
    with annotating():
        functional = ReducedFunctional(assemble(((k - data) / size) ** 2 * dx), Control(k))
    inputs = {"data": fa.Input(data, bias=field(V, 0.01 * np.array(sizes)))}
    return functional, k, inputs, lambda k: assemble(k / size * dx)


def test_the_check_stays_within_the_bounds():
    values = [1.0, 1.0, 1.0, 1.0 + 1e-7]
    functional, k, _, qoi = relative_fit(values, [1.0] * 4, values)
    upper, seen = field(k.function_space(), [2.0, 2.0, 2.0, 1.0 + 2e-7]), []
    watched = lambda k: seen.append((k.dat.data_ro - upper.dat.data_ro).max()) or qoi(k)
    impact = fa.analyse(functional, k, (0.0, upper), progress=False).impact_factors(watched)
    assert impact.posterior_variance == pytest.approx(0.5)
    assert len(seen) > 1 and max(seen) < 0


@pytest.mark.parametrize("small", [1e-12, 1e-25])
def test_an_idle_bound_holds_no_small_value(small):
    values = np.array([1e-3, 1e-3, small, small])
    functional, k, inputs, qoi = relative_fit(values, values, values * (1 + 1e-9))
    analysis = fa.analyse(functional, k, (0.0, None), progress=False)
    assert analysis.held == 0
    assert analysis.budget(qoi, inputs=inputs).bias == pytest.approx(0.01, rel=1e-5)


def test_our_optimiser_moves_small_values_beside_a_bound():
    values = np.array([1e-3, -1e-3, 1e-12, 1e-12])
    functional, *_ = relative_fit(values, np.abs(values), 3 * np.abs(values))
    analysis = fa.optimise(functional, (0.0, None), progress=False)
    assert analysis.held == 1
    expected = [0.0, 1e-12, 1e-12, 1e-3]
    assert sorted(analysis.control.dat.data_ro) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("gap", [0.0, 1e-17, -1e-17, 1e-10])
def test_a_value_that_misses_its_bound_by_round_off_is_held(gap):
    functional, k, inputs, qoi = relative_fit([1, 1, -1, 1e-12], [1.0] * 4, [1, 1, gap, 1e-12])
    assert fa.analyse(functional, k, (0.0, None), progress=False).held == 1
