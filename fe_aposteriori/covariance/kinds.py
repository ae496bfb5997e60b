"""The arithmetic of each kind of covariance, on flat arrays."""

from dataclasses import replace
from functools import cache
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import AutoregressiveCovariance
from firedrake.adjoint.covariance_operator import diffusion_form, kappa_m, lambda_m
from pyadjoint import no_annotations

from ..exceptions import InputError
from ..fields.arrays import (
    Array,
    Layout,
    Space,
    degree_of,
    function,
    is_curved,
    is_real,
    local_size,
    to_array,
)
from ..fields.cells import cell_volumes
from ..fields.numbering import is_flux
from ..operators.forms import Bilinear
from ..operators.matrices import Matrix, Parameters
from ..operators.solvers import CURVED_QUADRATURE, Mass, positive_definite_solver
from ..operators.uniform import is_all_ones, uniform_values
from ..solvers.covariance_operator import (
    CovarianceOperator,
    Draw,
    side_by_side,
    square_root_times,
    standard_normal_in,
)
from ..solvers.lanczos import Operator

LARGEST_DENSE, WELL_POSED = 200, 1e8


def repeated(one: CovarianceOperator, layout: Layout, count: int) -> CovarianceOperator:
    """The same covariance for each of many fields. A small one is quicker as a matrix."""
    whole = side_by_side([one] * count, [layout.size] * count)
    if layout.comm.size > 1 or layout.size > LARGEST_DENSE:
        return whole

    @cache
    def matrices() -> tuple[Array, Array] | None:
        """None for a field so smooth that the entries of its inverse would cancel."""
        units = np.eye(layout.size)
        action, inverse = (np.array(list(map(each, units))) for each in (one.action, one.solve))
        return (action, inverse) if np.max(np.abs(action) @ np.abs(inverse)) < WELL_POSED else None

    def dense(which: int, operator: Operator) -> Operator:
        def apply(values: Array) -> Array:
            pair = matrices()
            return (values.reshape(count, -1) @ pair[which]).ravel() if pair else operator(values)

        return apply

    return replace(whole, action=dense(0, whole.action), inverse=dense(1, whole.solve))


def _positive(value: object, name: str) -> float:
    if not isinstance(value, Real | fd.Constant) or not 0 < float(value) < np.inf:
        raise InputError(f"The {name} must be a positive number, not {value!r}.")
    return float(value)


def diagonal(space: Space, std: float | fd.Function) -> CovarianceOperator:
    if isinstance(std, fd.Function):
        stds = to_array(std)
        same_space = std.function_space().dim() == space.dim() and len(stds) == local_size(space)
        if space.comm.allreduce(not (same_space and np.all((stds > 0) & np.isfinite(stds)))):
            raise InputError(
                "The standard deviation must be a positive Function in the same space."
            )
    else:
        stds = np.full(local_size(space), _positive(std, "standard deviation"))
        if is_flux(space) or not is_all_ones(uniform_values(space), space):
            volume = space.comm.allreduce(cell_volumes(space.mesh()).sum())
            components = space.mesh().topological_dimension if is_flux(space) else space.value_size
            share = volume * components / space.dim()
            stds *= np.sqrt(share / Mass(space).matrix.diagonal())
    noise = standard_normal_in(space)
    return CovarianceOperator(
        "diagonal",
        lambda x: stds**2 * x,
        lambda x: x / stds**2,
        lambda rng: stds * noise(rng),
        depends_on_mesh=not is_real(space),
        terms=(lambda left, right: []) if is_real(space) else None,
    )


def _white_noise(mass: Mass) -> Draw:
    """Draws fields with covariance M⁻¹."""
    noise = standard_normal_in(mass.space)

    def draw(rng: np.random.Generator) -> Array:
        if is_real(mass.space):
            return noise(rng) * np.sqrt(mass.solve(np.ones(1)))
        scale = np.sqrt(mass.matrix.diagonal())
        balanced = lambda x: mass.apply(x / scale) / scale
        return mass.solve(scale * square_root_times(balanced, noise(rng), Layout([mass.space])))

    return draw


def white(space: Space, std: float) -> CovarianceOperator:
    std, mass = _positive(std, "standard deviation"), Mass(space)
    noise = _white_noise(mass)
    return CovarianceOperator(
        "white",
        lambda x: std**2 * mass.solve(x),
        lambda x: mass.apply(x) / std**2,
        lambda rng: std * noise(rng),
        terms=lambda left, right: [Bilinear(std**-2, mass.form, left, right)],
    )


@no_annotations
def _diffusion(space: Space, kappa: float) -> ufl.Form:
    u, v, forms = fd.TrialFunction(space), fd.TestFunction(space), AutoregressiveCovariance
    mesh, element = space.mesh(), space.ufl_element()
    if element.sobolev_space <= fd.H1:
        return diffusion_form(u, v, fd.Constant(kappa), forms.DiffusionForm.CG)
    if degree_of(space) == 0:
        raise InputError("A correlated covariance needs elements of degree 1 or more.")
    size = None
    if is_curved(mesh):
        # UFL has no CellSize on curved cells.
        widths = 3 * cell_volumes(mesh) ** (1 / mesh.topological_dimension)
        size = function(fd.FunctionSpace(mesh, "DG", 0), widths)
    form = diffusion_form(u, v, fd.Constant(kappa), forms.DiffusionForm.IP, cell_size=size)
    degree = {"quadrature_degree": max(CURVED_QUADRATURE, 2 * degree_of(space))}
    return type(form)([integral.reconstruct(metadata=degree) for integral in form.integrals()])


def autoregressive(
    space: Space, std: float, length: float, smoothness: int, parameters: Parameters | None
) -> CovarianceOperator:
    """w² (K⁻¹ M)ᵐ M⁻¹, where K = M + κ × stiffness."""
    if is_real(space):
        return diagonal(space, std)
    std, length = _positive(std, "standard deviation"), _positive(length, "correlation length")
    dimension = space.mesh().topological_dimension
    if smoothness % 2 or smoothness < (2 if dimension == 1 else 4):
        raise InputError("smoothness must be even: at least 2 on an interval, and 4 otherwise.")
    variance = std**2 * lambda_m(length, smoothness, dimension)
    form = _diffusion(space, kappa_m(length, smoothness, dimension))
    mass, solver = Mass(space), positive_definite_solver(form, parameters)
    stiffness, noise = Matrix(form), _white_noise(mass)

    def smooth(values: Array, times: int) -> Array:
        for _ in range(times):
            values = solver.solve(mass.apply(values))
        return values

    def action(values: Array) -> Array:
        # A variable that the data do not touch, such as the wind at one time, stays zero.
        if not space.comm.allreduce(int(values.any())):
            return np.zeros_like(values)
        return variance * smooth(solver.solve(values), smoothness - 1)

    def inverse(values: Array) -> Array:
        for _ in range(smoothness - 1):
            values = mass.solve(stiffness.apply(values))
        return stiffness.apply(values) / variance

    def terms(left: Array, right: Array) -> list[Bilinear]:
        lefts, rights = [left], [right]
        for chain in (lefts, rights) * (smoothness - 1):
            chain.append(mass.solve(stiffness.apply(chain[-1])))
        return [Bilinear(1 / variance, form, *pair) for pair in zip(lefts, rights[::-1])] + [
            Bilinear(-1 / variance, mass.form, *pair) for pair in zip(lefts[1:], rights[::-1])
        ]

    return CovarianceOperator(
        "correlated",
        action,
        inverse,
        lambda rng: np.sqrt(variance) * smooth(noise(rng), smoothness // 2),
        stretched=cache(lambda by: autoregressive(space, std, by * length, smoothness, parameters)),
        terms=terms,
    )


def from_samples(layout: Layout, samples: Array) -> CovarianceOperator:
    factor = (samples - samples.mean(axis=0)) / np.sqrt(len(samples) - 1)
    return CovarianceOperator(
        "sample",
        lambda x: layout.combine(layout.dot(factor, x), factor),
        draw=lambda rng: layout.combine(rng.standard_normal(len(factor)), factor),
    )
