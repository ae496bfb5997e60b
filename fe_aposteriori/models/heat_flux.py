"""The heat that enters through a boundary, as a QoI.

The slope in the cells along a boundary is of order 1 for linear elements. For any w that is 1 on
that boundary, Green's formula gives

    ∫ κ ∂u/∂n ds = ∫ κ ∇u·∇w dx + ∫ w ∇·(κ ∇u) dx − ∫ w κ ∂u/∂n ds on the other boundaries.

With a w that is two cells wide and has a mean of 0 across them, the second term is of order 2 and
is left out. So the flux needs one state, and neither its rate of change nor the source.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, dx, grad
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients
from ufl.classes import Expr

from ..fields.arrays import Array, Control, degree_of, function, to_array
from ..fields.cells import mesh_of
from .boundaries import RIM, Boundary, Where, boundary_names, name_boundaries


@no_annotations
def _weight(boundary: Boundary) -> Array:
    """w at the vertices. Each on the boundary passes its volume, negated, to its neighbours."""
    space = fd.FunctionSpace(boundary.mesh, "CG", 1)
    mass = lambda x: to_array(fd.assemble(function(space, x) * fd.TestFunction(space) * dx))
    fd.DirichletBC(space, 1.0, boundary.tags).apply(marked := fd.Function(space))
    on = to_array(marked)
    volumes, beside = mass(np.ones_like(on)), mass(1 - on)
    shares = np.divide(on * volumes, beside, out=np.zeros_like(on), where=beside > 0)
    return on - (1 - on) * mass(shares) / volumes


class BoundaryFlux:
    """∫ κ ∂u/∂n ds, inward, as the function of a `Forecast`. It works on any mesh.

    ``conditions`` are all the boundaries that have one, and ``diffusivity(state, control)`` is κ.
    """

    def __init__(
        self,
        where: Where,
        conditions: Sequence[Where],
        diffusivity: Callable[[fd.Function, Control], Expr],
    ) -> None:
        self._where, self._conditions, self._diffusivity = where, conditions, diffusivity
        self._weights: WeakKeyDictionary[fd.MeshGeometry, Array] = WeakKeyDictionary()

    def __call__(self, state: fd.Function, control: Control) -> float:
        return self.with_diffusivity(state, self._diffusivity(state, control))

    def with_diffusivity(self, state: fd.Function, kappa: Expr) -> float:
        mesh, degree = mesh_of(state.function_space()), degree_of(state.function_space())
        boundary, rule = Boundary.of(mesh, self._where), 2 * degree
        inward = kappa * dot(grad(state), fd.FacetNormal(mesh))
        form = boundary.integral(inward, rule, sides=2)
        if degree == 1:  # Otherwise the slope is of order 2 or more as it is.
            if mesh not in self._weights:
                self._weights[mesh] = _weight(boundary)
            w = function(fd.FunctionSpace(mesh, "CG", 1), self._weights[mesh])
            lines = [tag for each in self._conditions for tag in Boundary.of(mesh, each).inside]
            edges = replace(Boundary.of(mesh, RIM), inside=tuple(lines))
            form += kappa * dot(grad(state), grad(w)) * dx(degree=rule)
            form -= edges.integral(w * inward, rule, sides=2)
        return fd.assemble(form)

    @no_annotations
    def on_moved_mesh(self, state: fd.Function, control: Control, motion: Array) -> float:
        """With the vertices moved, and every field's values at its nodes as they are."""
        mesh = mesh_of(state.function_space())
        positions = to_array(mesh.coordinates) + motion
        moved = fd.Mesh(function(mesh.coordinates.function_space(), positions))
        name_boundaries(moved, boundary_names(mesh))
        carried = lambda f: function(fd.FunctionSpace(moved, f.ufl_element()), to_array(f))
        kappa = self._diffusivity(state, control)
        kappa = ufl.replace(kappa, {f: carried(f) for f in extract_coefficients(kappa)})
        return self.with_diffusivity(carried(state), kappa)
