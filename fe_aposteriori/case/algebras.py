"""Formulas as UFL expressions, and as NumPy arrays."""

import math

import firedrake as fd
import numpy as np
import ufl
from ufl.classes import Expr

from ..models.sphere import resolution_of
from .expressions import Algebra

_PLAIN = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")
_INVERSE = ("asin", "acos", "atan", "atan2")
_SHARED = {"abs": abs, "radians": lambda degrees: degrees * (math.pi / 180)}
_COMPARISONS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}

# Numbers become Constants, so that changing one compiles nothing.
UFL = Algebra(
    {name: getattr(ufl, name) for name in (*_PLAIN, *_INVERSE)}
    | {"log": ufl.ln, "min": ufl.min_value, "max": ufl.max_value, **_SHARED}
    | {
        name: lambda a, b, name=name: ufl.conditional(getattr(ufl, name)(a, b), 1.0, 0.0)
        for name in _COMPARISONS
    },
    fd.Constant,
)
NUMPY = Algebra(
    {name: getattr(np, name) for name in _PLAIN}
    | {name: getattr(np, f"arc{name[1:]}") for name in _INVERSE}
    | {"log": np.log, "min": np.minimum, "max": np.maximum, **_SHARED}
    | {name: lambda a, b, test=test: 1.0 * test(a, b) for name, test in _COMPARISONS.items()}
)


def coordinates(mesh: fd.MeshGeometry) -> dict[str, Expr]:
    """x, y and z; on the sphere the latitude, and the longitude from 0 to 360, in degrees."""
    position = fd.SpatialCoordinate(mesh)
    if not resolution_of(mesh):
        return dict(zip("xyz", position))
    x, y, z = position
    return {
        "latitude": 180 / math.pi * ufl.atan2(z, ufl.sqrt(x**2 + y**2)),
        "longitude": 180 + 180 / math.pi * ufl.atan2(-y, -x),
    }
