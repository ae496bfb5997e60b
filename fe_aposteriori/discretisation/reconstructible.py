"""Whether reconstructing a tape's fields shows its whole error in space.

It does for Galerkin's method with continuous Lagrange elements. Whatever else depends on the mesh,
such as a stabilisation or a lumped mass, has an error of its own that only a finer mesh shows.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type, has_type

from ..fields.arrays import Space, degree_of, is_real
from ..fields.cells import mesh_of
from ..fields.reconstruction import can_reconstruct
from ..operators.form_engine import FormEngine
from ..operators.forms import SlottedForm
from ..operators.interpolation import Interpolation
from ..tape.steps.array_steps import Arithmetic, Combination, LeastSquares, Linear
from ..tape.steps.form_steps import FieldStep
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Step, Variable

SAME_ON_ANY_MESH = ufl.classes.SpatialCoordinate | ufl.classes.FacetNormal
MOST_MATERIALS = 20


def is_on(mesh: fd.MeshGeometry, space: Space | None) -> bool:
    """Whether it holds fields on the mesh, and not only numbers."""
    return space is not None and mesh_of(space) is mesh and not all(map(is_real, space))


def _is_made_of_materials(variable: Variable) -> bool:
    """A coefficient that is given region by region is exact as it stands."""
    assert variable.space is not None
    if variable.varies or degree_of(variable.space):
        return False
    found = variable.space.comm.allgather(np.unique(variable.value)[: MOST_MATERIALS + 1])
    return len(np.unique(np.concatenate(found))) <= min(MOST_MATERIALS, variable.space.dim() / 4)


def _of_form(form: SlottedForm) -> Iterator[str]:
    fields = [each for each in form.slots.items if isinstance(each, fd.Function)]
    degree = max((degree_of(each.function_space()) for each in fields), default=0)
    geometry = extract_type(form.form, ufl.classes.GeometricQuantity)
    if not all(isinstance(each, SAME_ON_ANY_MESH) for each in geometry):
        yield "a form depends on the size of the cells"
    if len(form.form.ufl_domains()) > 1:
        yield "a form spans several meshes"
    for integral in expand_derivatives(form.form).integrals():
        if integral.integral_type() not in ("cell", "exterior_facet"):
            yield "a form has terms between cells"
        rule = {**(form.compiler_parameters or {}), **integral.metadata()}
        needed = min(2 * degree, np.max(estimate_total_polynomial_degree(integral.integrand())))
        is_special = rule.get("quadrature_rule", "default") != "default"
        if is_special or rule.get("quadrature_degree", needed) < needed:
            yield "a form is integrated roughly, as with a lumped mass"


def _of_interpolation(step: FieldStep, mesh: fd.MeshGeometry) -> Iterator[str]:
    """Between equal elements it commutes with reconstructing. To other meshes it is followed."""
    assert isinstance(step.engine, Interpolation)
    sources = [each.space for each in step.inputs if is_on(mesh, each.space)]
    if sources and is_on(mesh, step.output.space):
        degrees = {
            degree_of(part) for space in (*sources, step.engine.space) for part in space or ()
        }
        if len(degrees) > 1 or has_type(
            expand_derivatives(step.engine.expression), ufl.classes.Grad
        ):
            yield "a gradient, or a field of another degree, is interpolated"


def _of_step(step: Step, mesh: fd.MeshGeometry, seen: set[FormEngine]) -> Iterator[str]:
    if isinstance(step, SolveStep | FieldStep):
        if isinstance(step, FieldStep) and isinstance(step.engine, Interpolation):
            yield from _of_interpolation(step, mesh)
        elif isinstance(engine := step.engine, FormEngine) and engine not in seen:
            seen.add(engine)
            if engine.form.mesh is mesh:
                yield from _of_form(engine.form)
            elif step.is_solve and engine.form.mesh.topological_dimension:
                yield "it solves on several meshes"
    elif isinstance(step, LeastSquares):
        if step.misfit.terms is None:
            yield "a covariance or a sensor has no form that holds on any mesh"
    elif isinstance(step, Linear):
        if step.kind in ("interpolate", "assemble", "covariance"):
            yield "it applies a matrix that was made for this mesh"
    elif not isinstance(step, Arithmetic | Combination):
        yield f"it has a step of the kind {step.kind!r}"


def obstacle(steps: Sequence[Step], mesh: fd.MeshGeometry) -> str | None:
    """Why reconstructing cannot be trusted here, or None."""
    made, forms, spaces = {step.output for step in steps}, set[FormEngine](), set[Space]()
    for variable in dict.fromkeys(each for step in steps for each in (*step.causes, step.output)):
        if (space := variable.space) is None or not is_on(mesh, space):
            continue
        if ufl.duals.is_dual(space):
            if variable not in made:
                return "a load was assembled off the tape, so its density is not known"
        elif space not in spaces:
            if all(is_real(part) or can_reconstruct(part) for part in space):
                spaces.add(space)
            elif not _is_made_of_materials(variable):
                return "the mesh is tiny or not flat, or the elements not continuous Lagrange ones"
    return next((reason for step in steps for reason in _of_step(step, mesh, forms)), None)
