"""The primal–dual Newton method for a smoothed norm in a cost, such as total variation.

A norm φ = |G(m)| = √q has almost no curvature along G, so Newton's steps overshoot, and more so on
finer meshes. Chan, Golub and Mulet make the unit vector G / φ an unknown of its own. Here that is
θ G / φ, with one number θ in each cell. The Hessian of φ then gains

    (1 − θ) φ′[u] φ′[v] / φ,

which vanishes as the iteration converges and θ tends to 1. With θ = 0 it is lagged diffusivity.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Expr, Integral, Power, ScalarValue, Sqrt
from ufl.corealg.traversal import unique_pre_traversal

from ..fields.arrays import Array, fill, to_array, view
from .forms import SlottedForm
from .matrices import assemble_matrix

# The family that has one unknown for each entity over which an integral runs.
PIECEWISE_CONSTANT = {"cell": "DG", "interior_facet": "HDiv Trace"}
# The share of its way to 1 that θ may go in one step. A short step would take it all the way.
RISE = 0.5


def _is_root(node: Expr) -> bool:
    if isinstance(node, Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, ScalarValue) and float(exponent) == 0.5
    return isinstance(node, Sqrt)


def _slope(norm: Expr, field: fd.Function, direction: Expr) -> Expr:
    return expand_derivatives(ufl.derivative(norm, field, direction))


class SmoothedNorm:
    """One square root in one integral, as a function of the field in a slot of its form."""

    @no_annotations
    def __init__(self, form: SlottedForm, slot: int, integral: Integral, norm: Expr) -> None:
        field, kind = form.slots[slot], integral.integral_type()
        space = field.function_space()
        constants = fd.FunctionSpace(space.mesh(), PIECEWISE_CONSTANT[kind], 0)
        self._form, self._field = form, field
        self._dual = fd.Function(constants)
        self._previous = fd.Function(space)
        self._step = fd.Function(space)
        self._has_previous = False

        def integrated(integrand: Expr) -> ufl.Form:
            return ufl.Form([integral.reconstruct(integrand=integrand)])

        dual, test = self._dual, fd.TestFunction(constants)
        if kind == "interior_facet":
            dual, test = dual("+"), test("+")
        variable = ufl.variable(norm)
        factor = ufl.diff(ufl.replace(integral.integrand(), {norm: variable}), variable)
        slopes = [_slope(norm, field, each(space)) for each in (fd.TrialFunction, fd.TestFunction)]
        weight = ufl.max_value(expand_derivatives(factor), 0) * (1 - dual) / norm
        self._curvature = integrated(weight * slopes[0] * slopes[1])

        # Newton's update of the unit vector, projected on the new G.
        before = ufl.replace(norm, {field: self._previous})
        rise = _slope(before, self._previous, self._step)
        updated = norm / before - dual * rise * (before + rise) / (before * norm)
        self._update = integrated(ufl.max_value(ufl.min_value(updated, 1), -1) * test)
        self._sizes = to_array(fd.assemble(integrated(test)))
        self._sizes[self._sizes == 0] = 1.0

    @no_annotations
    def curvature(self, values: Sequence[Array]) -> PETSc.Mat:
        """What the Hessian gains at the next iterate, whose slots hold these values."""
        self._form.slots.load(values)
        if self._has_previous:
            fill(self._step, view(self._field) - view(self._previous))
            updated = view(fd.assemble(self._update)) / self._sizes
            dual = view(self._dual)
            fill(self._dual, np.minimum(updated, dual + RISE * (1 - dual)))
        fill(self._previous, view(self._field))
        self._has_previous = True
        return assemble_matrix(self._curvature, (), self._form.compiler_parameters)


def smoothed_norms(form: SlottedForm, slot: int) -> Iterator[SmoothedNorm]:
    """Those of the field in a slot of a functional."""
    for integral in expand_derivatives(form.form).integrals():
        if integral.integral_type() not in PIECEWISE_CONSTANT:
            continue
        for node in unique_pre_traversal(integral.integrand()):
            is_norm = _is_root(node) and not node.ufl_free_indices
            if is_norm and form.slots[slot] in extract_coefficients(node):
                yield SmoothedNorm(form, slot, integral, node)
