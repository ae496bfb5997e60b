"""Every estimate tests itself along ζ, and only what harms the answer is an error."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, minimize
from own_inversion import mean
from pyadjoint import AdjFloat, Block, get_working_tape
from support import annotating

import fe_aposteriori as fa


class SquareBlock(Block):
    """A user's block for x², whose first and second derivatives can be given wrong factors."""

    def __init__(self, x, first, second):
        super().__init__()
        self.add_dependency(x)
        self.first, self.second = 2 * first, 2 * second

    def recompute_component(self, inputs, *rest):
        return AdjFloat(inputs[0] ** 2)

    def evaluate_adj_component(self, inputs, adj_inputs, *rest):
        return self.first * inputs[0] * adj_inputs[0]

    def evaluate_tlm_component(self, inputs, tlm_inputs, *rest):
        return self.first * inputs[0] * tlm_inputs[0]

    def evaluate_hessian_component(self, inputs, hessian_inputs, adj_inputs, variable, *rest):
        curvature = self.second * variable.tlm_value * adj_inputs[0]
        return self.first * inputs[0] * hessian_inputs[0] + curvature


def square(x, first, second):
    get_working_tape().add_block(block := SquareBlock(x, first, second))
    block.add_output((result := AdjFloat(float(x) ** 2)).create_block_variable())
    return result


def with_own_block(first=1.0, second=1.0):
    """j = ∫ (m − d)² + (∫ m)², where the mean of m moves half as far as d."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(3), "CG", 1)
    m, data = Function(V).assign(1 / (1 + first)), Function(V).assign(1.0)
    with annotating():
        cost = assemble((m - data) ** 2 * dx) + square(mean(m), first, second)
        functional = ReducedFunctional(cost, Control(m))
    return fa.analyse(functional, m, progress=False), {"data": fa.Input(data, bias=1.0)}


@pytest.mark.parametrize(("second", "tolerance"), [(1.0, 1e-9), (1.01, 0.01)])
def test_a_block_that_is_right_enough_passes(second, tolerance):
    analysis, inputs = with_own_block(second=second)
    assert analysis.budget(mean, inputs=inputs).bias == pytest.approx(0.5, rel=tolerance)


@pytest.mark.parametrize("factors", [(1.0, 0.0), (1.0, 1.2), (0.5, 0.5)])
def test_a_wrong_block_is_named(factors):
    analysis, inputs = with_own_block(*factors)
    with pytest.raises(fa.TapeError, match=r"fails its own check.*SquareBlock"):
        analysis.budget(mean, inputs=inputs)
    assert abs(analysis.budget(mean, inputs=inputs, verify=False).bias - 0.5) > 0.04


def test_a_qoi_that_partly_bypasses_the_tape():
    analysis, inputs = with_own_block()
    with pytest.raises(fa.TapeError, match="Part of the QoI bypasses the tape"):
        analysis.budget(lambda m: mean(m) + float(m.dat.data_ro[0]), inputs=inputs)


def burgers(bias, parameters):
    """An upwind flux, whose direction changes inside the domain."""
    mesh = fd.PeriodicUnitIntervalMesh(12)
    V, (x,), n = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh), fd.FacetNormal(mesh)
    background = Function(V).interpolate(0.1 + fd.sin(2 * np.pi * x))
    m, data = Function(V).assign(background), Function(V).assign(0.8 * background + bias)
    u, old, v = Function(V), Function(V), fd.TestFunction(V)
    speed = fd.avg(u) * n[0]("+")
    flux = 0.5 * speed * fd.conditional(speed > 0, u("+"), u("-"))
    F = 30 * (u - old) * v * dx + flux * fd.jump(v) * fd.dS
    with annotating():
        u.assign(m)
        for _ in range(2):
            old.assign(u)
            fd.solve(F == 0, u, solver_parameters=parameters)
        cost = assemble(((u - data) ** 2 + 0.1 * (m - background) ** 2) * dx)
        functional = ReducedFunctional(cost, Control(m))
    optimum = minimize(fa.accelerate(functional), options={"ftol": 1e-12, "gtol": 1e-7})
    return functional, optimum, data


@pytest.mark.parametrize("parameters", [{}, {"ksp_type": "gmres", "pc_type": "jacobi"}])
def test_upwinding_and_loose_krylov_solves_raise_no_alarm(parameters):
    functional, optimum, data = burgers(0.02, parameters)
    analysis, inputs = fa.analyse(functional, optimum), {"data": fa.Input(data, bias=0.02)}
    actual = mean(optimum) - mean(burgers(0.0, parameters)[1])
    assert analysis.budget(mean, inputs=inputs, rtol=1e-4).bias == pytest.approx(actual, rel=0.02)


def scaled_estimate(length=1.0, cost=1.0, qoi=1.0, field=1.0, number=1.0):
    """Two controls, each in its own unit. Returns the estimate in the unscaled units."""
    mesh = fd.IntervalMesh(5, length)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    length, cost, qoi, of_field, of_number = map(fd.Constant, (length, cost, qoi, field, number))
    source, rate = Function(V).assign(2 * field), Function(R, val=number)
    u, v, data = Function(V), fd.TestFunction(V), Function(V).assign(1.0)
    with annotating():
        F = length**2 * inner(grad(u), grad(v)) + (u + rate / of_number * u**3) * v
        parameters = {"snes_rtol": 1e-13, "snes_stol": 0}
        fd.solve((F - source / of_field * v) * dx == 0, u, solver_parameters=parameters)
        prior = (source / of_field - 2) ** 2 + (rate / of_number - 1) ** 2
        total = assemble(cost / length * ((u - data) ** 2 + 0.1 * prior) * dx)
        functional = ReducedFunctional(total, [Control(source), Control(rate)])
    weight = qoi / length * fd.SpatialCoordinate(mesh)[0] / length
    budget = fa.analyse(functional, [source, rate], progress=False).budget(
        lambda m: assemble(weight * (m[0] / of_field - m[1] / of_number) * dx),
        inputs={"data": fa.Input(data, bias=1.0, std=1.0)},
    )
    return np.array([budget.bias, budget.std]) / float(qoi)


@pytest.mark.parametrize("scale", [1e-14, 1e14])
@pytest.mark.parametrize("name", ["length", "cost", "qoi", "field", "number"])
def test_units_drop_out(name, scale):
    # All is uniform: u' = (f' − k')/4, and the QoI is half of f − k.
    assert (usual := scaled_estimate())[0] == pytest.approx(0.5 * 0.5 / (0.125 + 0.1))
    assert scaled_estimate(**{name: scale}) == pytest.approx(usual, rel=1e-6)
