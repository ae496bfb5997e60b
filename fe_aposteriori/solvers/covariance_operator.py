"""A covariance as an operator on flat arrays, and draws from one that has only an action."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..exceptions import InputError, NumericalError
from ..fields.arrays import (
    Array,
    Layout,
    Space,
    local_size,
    parts_agree,
)
from ..fields.numbering import Numbering
from ..operators.forms import Bilinear
from .lanczos import Lanczos, Operator

Draw = Callable[[np.random.Generator], Array]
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


def standard_normal_in(space: Space) -> Draw:
    numbering = cache(lambda: Numbering(space))
    return lambda rng: numbering().scatter(rng.standard_normal(space.dim()))


def square_root_times(operator: Operator, vector: Array, layout: Layout, steps: int = 60) -> Array:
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
    noise = np.concatenate([standard_normal_in(space)(rng) for space in layout.spaces])
    image = action(noise)
    # Each part has units of its own, and Lanczos would resolve only the largest.
    sizes = np.sqrt(layout.part_norms(image) / layout.part_norms(noise))
    scale = np.repeat(np.where(sizes > 0, sizes, 1.0), [local_size(part) for part in layout.parts])
    balanced = lambda x: action(x / scale) / scale
    noise[image == 0] = 0.0  # An unknown with no variance stays exactly zero.
    earlier = np.zeros_like(noise)
    for steps in DRAW_STEPS:
        draw = square_root_times(balanced, noise, layout, steps)
        if parts_agree(layout, draw, earlier, DRAW_TOLERANCE):
            return scale * draw
        earlier = draw
    raise NumericalError(
        f"A draw of this covariance did not converge in {steps} Lanczos steps. Use one that has "
        "draws of its own, such as Covariance.correlated."
    )
