"""A number is a uniform field, also in spaces whose unknowns are not values at points."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    FiniteElement,
    Function,
    FunctionSpace,
    IntervalMesh,
    SpatialCoordinate,
    TensorFunctionSpace,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
)
from support import flat

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import Layout
from fe_aposteriori.fields.numbering import is_nodal
from fe_aposteriori.impact.weighing import as_field
from fe_aposteriori.operators.transfer import Transfer


def moments(cells):
    return FunctionSpace(UnitIntervalMesh(cells), "CG", 3, variant="integral")


@cache
def whole_field():
    V = moments(3)
    background = Function(V).interpolate(Constant(1.0))
    data = fa.Observations(fa.Sensors.of_field(V), [0.1], [background], std=0.3)
    problem = fa.FourDVar(fa.Heat(V, [0, 0.1]), Function(V), fa.Covariance.white(V, 0.2), data)
    return problem.solve(progress=False)


def test_which_unknowns_are_values():
    plane, squares = UnitSquareMesh(1, 1), UnitSquareMesh(1, 1, quadrilateral=True)
    nodal = [(plane, "CG", 3), (plane, "DG", 0), (plane, "DG", 2), (plane, "R", 0)]
    nodal += [(UnitCubeMesh(1, 1, 1, hexahedral=True), "Q", 2), (plane, "HDiv Trace", 1)]
    for arguments in [*nodal, (squares, "Q", 2), (squares, "DQ", 1)]:
        assert is_nodal(FunctionSpace(*arguments)), arguments
    assert is_nodal(VectorFunctionSpace(plane, "CG", 1) * TensorFunctionSpace(plane, "DG", 1))
    bubbly = FiniteElement("CG", "triangle", 1) + FiniteElement("B", "triangle", 3)
    others = [(plane, "Hermite", 3), (plane, "Bernstein", 2), (plane, "RT", 1), (plane, bubbly)]
    for arguments in [*others, (squares, "S", 2), (plane, "CR", 1)]:
        assert not is_nodal(FunctionSpace(*arguments)), arguments
    assert not is_nodal(moments(2))


@pytest.mark.parametrize("family", ["Hermite", "Bernstein"])
def test_a_number_is_the_same_everywhere(family):
    field = as_field(0.3, FunctionSpace(UnitIntervalMesh(3), family, 3), "It")
    values = Function(FunctionSpace(field.function_space().mesh(), "DG", 3)).interpolate(field)
    np.testing.assert_allclose(flat(values), 0.3)


def test_numbers_as_errors_move_the_qoi_as_uniform_fields_do():
    ideal = whole_field()
    V = ideal.problem.model.space
    qoi, field = fa.Sensors.at_points(V, [0.55]).as_qoi(), Function(V).interpolate(Constant(0.1))
    for source, number, explicit in [
        ("background", 0.1, field),
        ("model", 0.1, field),
        ("data", 0.1, [field]),
        ("data", {"value": 0.1}, [field]),
    ]:
        actual = fa.validate(ideal, qoi, fa.Errors(**{source: explicit}), progress=False).actual
        found = fa.validate(ideal, qoi, fa.Errors(**{source: number}), progress=False)
        assert [found.actual, found.estimate] == pytest.approx([actual, actual], rel=1e-6)
    by_time = fa.observation_impact(ideal, qoi, by="time").sensitivity.item()
    assert 0.1 * by_time == pytest.approx(actual, rel=1e-4)
    assert ideal.budget(qoi).by("time").sensitivity.item() == pytest.approx(by_time, rel=1e-4)
    assert "x" not in ideal.residuals
    # A standard deviation belongs to each channel, and is no field.
    for std in (0.3, {"value": 0.3}):
        stated = ideal.budget(qoi, noise=fa.Noise(data_std=std)).std
        assert stated == pytest.approx(ideal.budget(qoi).std)


def test_a_diagonal_std_has_the_fields_units_though_some_unknowns_are_slopes():
    def draw(length):
        V = FunctionSpace(IntervalMesh(3, length), "Hermite", 3)
        field = fa.Covariance.diagonal(V, 2.0).sample(0)
        return flat(Function(FunctionSpace(V.mesh(), "DG", 3)).interpolate(field))

    np.testing.assert_allclose(draw(1e3), draw(1.0), rtol=1e-8)


def test_transfer_keeps_a_cubic():
    spaces = moments(2), moments(4)
    coarse, fine = (
        flat(Function(V).interpolate(SpatialCoordinate(V.mesh())[0] ** 3)) for V in spaces
    )
    transfer = Transfer(*(Layout([V]) for V in spaces))
    np.testing.assert_allclose(transfer.prolong(coarse), fine, atol=1e-12)
    for back in (transfer.project, transfer.inject):
        np.testing.assert_allclose(back(fine), coarse, atol=1e-12)
