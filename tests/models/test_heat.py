import numpy as np
import pytest
from firedrake import (
    Function,
    FunctionSpace,
    PeriodicIntervalMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    cos,
    div,
    errornorm,
    exp,
    grad,
    pi,
)
from support import orders

import fe_aposteriori as fa

MESHES = {
    "periodic": lambda n: PeriodicIntervalMesh(2 * n, 2.0),
    "1-D": UnitIntervalMesh,
    "2-D": lambda n: UnitSquareMesh(n, n),
    "3-D": lambda n: UnitCubeMesh(n, n, n),
}


@pytest.mark.parametrize("name", MESHES)
def test_converges_at_order_two_to_a_manufactured_solution(name):
    errors = []
    for n in (6, 12):
        mesh = MESHES[name](n)
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        shape = cos(pi * x[0] + 0.4) + sum(cos(pi * x[i]) for i in range(1, len(x)))
        exact = lambda t, shape=shape: exp(-t) * shape
        boundaries = {"dirichlet": {1: exact}, "neumann": {2: lambda t: 0.2 * exact(t).dx(0)}}  # noqa: B023
        model = fa.Heat(
            V,
            0.5 * np.linspace(0, 1, n + 1) ** 1.5,
            diffusivity=0.2,
            source=lambda t, exact=exact: -exact(t) - 0.2 * div(grad(exact(t))),
            **({} if name == "periodic" else boundaries),
        )
        errors.append(errornorm(exact(0.5), model.run(Function(V).interpolate(shape))[-1]))
    assert orders(errors)[0] == pytest.approx(2, abs=0.15)


def test_diffusivity_as_a_control_equals_a_fixed_one():
    mesh = UnitIntervalMesh(6)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    kappa, times = Function(V).interpolate(1 + x), [0, 0.1, 0.2]
    fixed = fa.Heat(V, times, kappa).run(Function(V).interpolate(x**2))[-1]
    controlled = fa.Heat(V, times, controls=["diffusivity"], initial=x**2).run(kappa)[-1]
    assert errornorm(fixed, controlled) < 1e-14


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dirichlet": {7: 0.0}}, "no boundary 7. Its boundaries: 1, 2"),
        ({"diffusivity": -1}, "must be positive"),
        ({"source": [1, 2, 3]}, "one for each of the 2 times"),
        ({"controls": ["source"]}, "controls must name"),
        ({"controls": ["diffusivity"]}, "initial="),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(fa.InputError, match=message):
        fa.Heat(FunctionSpace(UnitIntervalMesh(2), "CG", 1), [0, 1], **settings)
