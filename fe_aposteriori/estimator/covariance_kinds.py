"""The arithmetic of each kind of covariance, on flat arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import AutoregressiveCovariance
from firedrake.adjoint.covariance_operator import diffusion_form, kappa_m, lambda_m
from pyadjoint import no_annotations

from ..exceptions import InputError, NumericalError
from ..fields.arrays import (
    Array,
    Layout,
    Space,
    degree_of,
    function,
    is_curved,
    is_real,
    local_size,
    parts_agree,
    to_array,
)
from ..fields.cells import cell_volumes
from ..fields.numbering import Numbering, is_flux
from ..operators.forms import Bilinear
from ..operators.matrices import Matrix, Parameters
from ..operators.solvers import CURVED_QUADRATURE, Mass, positive_definite_solver
from .lanczos import Lanczos, Operator
from .uniform import is_all_ones, uniform_values

Draw = Callable[[np.random.Generator], Array]
LARGEST_DENSE, WELL_POSED = 200, 1e8
# A draw by Lanczos has converged when twice the steps change it by less than this share.
DRAW_TOLERANCE, DRAW_STEPS = 1e-3, (64, 128, 256, 512, 1024, 2048)


@dataclass(frozen=True)
class CovarianceOperator:
    """C, on flat arrays.

    Attributes
    ----------
    stretched
        If it has a correlation length: gives it with that length times a factor.
    terms
        If it means the same on any mesh: gives a·C⁻¹b as a sum of forms, which is stationary in
        the fields that it adds to those two.
    part
        For observations: gives C⁻¹ on those that this rank holds, if it can do without the rest.
    """

    kind: str
    action: Operator
    inverse: Operator | None = None
    draw: Draw | None = None
    depends_on_mesh: bool = False
    stretched: Callable[[float], "CovarianceOperator"] | None = None
    terms: Callable[[Array, Array], list[Bilinear]] | None = None
    part: Callable[[Array], Operator] | None = None

    def __call__(self, dual: Array) -> Array:
        """So it serves as a preconditioner, in which `posterior` can still see the prior."""
        return self.action(dual)

    def solve(self, values: Array) -> Array:
        if self.inverse is None:
            raise InputError(f"A {self.kind} covariance has no inverse, and one is needed here.")
        return self.inverse(values)

    def sample(self, rng: np.random.Generator) -> Array:
        if self.draw is None:
            raise InputError(f"A {self.kind} covariance cannot draw samples.")
        return self.draw(rng)

    def times(self, factor: float) -> "CovarianceOperator":
        """That of the errors times a factor."""
        stretched, terms = self.stretched, self.terms
        return CovarianceOperator(
            self.kind,
            lambda x: factor**2 * self.action(x),
            lambda x: self.solve(x) / factor**2,
            self.draw and (lambda rng: factor * self.sample(rng)),
            self.depends_on_mesh,
            stretched and (lambda stretch: stretched(stretch).times(factor)),
            terms and (lambda left, right: terms(left / factor**2, right)),
        )

    def restricted(self, free: Array) -> "CovarianceOperator":
        """That of the errors with zeros where ``free`` is 0."""
        draw = self.draw and (lambda rng: free * self.sample(rng))
        return CovarianceOperator(self.kind, lambda x: free * self.action(free * x), draw=draw)


def side_by_side(
    parts: Sequence[CovarianceOperator], sizes: Sequence[int] | Array
) -> CovarianceOperator:
    """The covariance of independent fields that lie end to end in one array."""
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum(sizes)[:-1]

    def stretched(factor: float) -> CovarianceOperator:
        return side_by_side([p.stretched(factor) if p.stretched else p for p in parts], sizes)

    def draw(rng: np.random.Generator) -> Array:
        return np.concatenate([part.sample(rng) for part in parts])

    def terms(left: Array, right: Array) -> list[Bilinear]:
        pieces = zip(parts, np.split(left, ends), np.split(right, ends))
        return [term for part, a, b in pieces if part.terms for term in part.terms(a, b)]

    return CovarianceOperator(
        " + ".join(dict.fromkeys(part.kind for part in parts)),
        lambda x: np.concatenate([p.action(v) for p, v in zip(parts, np.split(x, ends))]),
        lambda x: np.concatenate([p.solve(v) for p, v in zip(parts, np.split(x, ends))]),
        draw if all(part.draw for part in parts) else None,
        any(part.depends_on_mesh for part in parts),
        stretched if any(part.stretched for part in parts) else None,
        terms if all(part.terms for part in parts) else None,
    )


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


def _standard_normal(space: Space) -> Draw:
    numbering = cache(lambda: Numbering(space))
    return lambda rng: numbering().scatter(rng.standard_normal(space.dim()))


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
    noise = _standard_normal(space)
    return CovarianceOperator(
        "diagonal",
        lambda x: stds**2 * x,
        lambda x: x / stds**2,
        lambda rng: stds * noise(rng),
        depends_on_mesh=not is_real(space),
        terms=(lambda left, right: []) if is_real(space) else None,
    )


def _square_root_times(operator: Operator, vector: Array, layout: Layout, steps: int = 60) -> Array:
    """√A v ≈ |v| V √(Vᵀ A V) e₁ by Lanczos. The default steps suit a well-conditioned A."""
    lanczos = Lanczos(operator, np.copy, layout.size, layout.dot, layout.combine)
    lanczos.start(vector)
    while lanczos.norm and len(lanczos) < steps:
        lanczos.step()
    values, vectors = lanczos.ritz_pairs()
    weights = (np.sqrt(values.clip(0)) * vectors[:, 0]) @ vectors
    return np.sqrt(layout.dot(vector, vector)) * layout.combine(weights, lanczos.directions.array)


def draw_by_lanczos(action: Operator, layout: Layout, rng: np.random.Generator) -> Array:
    """√C times white noise, for a covariance that is known only by its action."""
    noise = np.concatenate([_standard_normal(space)(rng) for space in layout.spaces])
    image = action(noise)
    # Each part has units of its own, and Lanczos would resolve only the largest.
    sizes = np.sqrt(layout.part_norms(image) / layout.part_norms(noise))
    scale = np.repeat(np.where(sizes > 0, sizes, 1.0), [local_size(part) for part in layout.parts])
    balanced = lambda x: action(x / scale) / scale
    noise[image == 0] = 0.0  # An unknown with no variance stays exactly zero.
    earlier = np.zeros_like(noise)
    for steps in DRAW_STEPS:
        draw = _square_root_times(balanced, noise, layout, steps)
        if parts_agree(layout, draw, earlier, DRAW_TOLERANCE):
            return scale * draw
        earlier = draw
    raise NumericalError(
        f"A draw of this covariance did not converge in {steps} Lanczos steps. Use one that has "
        "draws of its own, such as Covariance.correlated."
    )


def _white_noise(mass: Mass) -> Draw:
    """Draws fields with covariance M⁻¹."""
    noise = _standard_normal(mass.space)

    def draw(rng: np.random.Generator) -> Array:
        if is_real(mass.space):
            return noise(rng) * np.sqrt(mass.solve(np.ones(1)))
        scale = np.sqrt(mass.matrix.diagonal())
        balanced = lambda x: mass.apply(x / scale) / scale
        return mass.solve(scale * _square_root_times(balanced, noise(rng), Layout([mass.space])))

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
