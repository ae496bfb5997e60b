"""The Laplace approximation of a posterior: the prior, with the data's update of low rank."""

from dataclasses import dataclass

import numpy as np

from ..fields.arrays import Array, Layout
from ..fields.numbering import Numbering
from .covariance_operator import CovarianceOperator, draw_by_lanczos

LARGEST_EXACT_DIAGONAL = 2000


@dataclass(frozen=True, eq=False)
class Laplace:
    """The Gaussian with the precision H = B⁻¹ + W diag(λ) Wᵀ, on flat arrays.

    Attributes
    ----------
    prior
        B. Its inverse is never applied.
    directions, duals
        V and W = B⁻¹ V, in rows, with Wᵀ V = I.
    eigenvalues
        λ > −1: by how much the data outweigh the prior in each direction.
    """

    layout: Layout
    prior: CovarianceOperator
    directions: Array
    duals: Array
    eigenvalues: Array

    def solve(self, dual: Array) -> Array:
        """H⁻¹ = (I − V Wᵀ) B (I − W Vᵀ) + V diag(1 / (1 + λ)) Vᵀ, times a dual.

        The shorter B − V diag(λ / (1 + λ)) Vᵀ would cancel where λ is large. This form is also
        positive definite for any other W with Wᵀ V = I, and is then the block BFGS update of B.
        """
        dot, combine = self.layout.dot, self.layout.combine
        inside = dot(self.directions, dual)
        outside = self.prior.action(dual - combine(inside, self.duals))
        weights = inside / (1 + self.eigenvalues) - dot(self.duals, outside)
        return outside + combine(weights, self.directions)

    def _split(self, draw: Array) -> tuple[Array, Array]:
        """A field's part outside the directions, and its coordinates in them."""
        inside = self.layout.dot(self.duals, draw)
        return draw - self.layout.combine(inside, self.directions), inside

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw from N(0, H⁻¹): one of the prior, shrunk by √(1 + λ) in each direction."""
        prior = self.prior
        draw = prior.draw(rng) if prior.draw else draw_by_lanczos(prior.action, self.layout, rng)
        outside, inside = self._split(draw)
        shrunk = inside / np.sqrt(1 + self.eigenvalues)
        return outside + self.layout.combine(shrunk, self.directions)

    def variance(self, samples: int = 200) -> Array:
        """The diagonal of H⁻¹. In a large space, that of B − V Vᵀ is sampled, if B has draws."""
        squares = self.directions**2
        if self.layout.dimension > LARGEST_EXACT_DIAGONAL and self.prior.draw:
            rng = np.random.default_rng(0)
            draws = (self.prior.sample(rng) for _ in range(samples))
            outside = sum(self._split(draw)[0] ** 2 for draw in draws) / samples
        else:
            outside = np.maximum(self._prior_diagonal() - squares.sum(axis=0), 0)
        return outside + self.layout.combine(1 / (1 + self.eigenvalues), squares)

    def _prior_diagonal(self) -> Array:
        layout = self.layout
        starts = np.cumsum([0] + [space.dim() for space in layout.spaces])
        index = np.concatenate([a + Numbering(s).index for a, s in zip(starts, layout.spaces)])
        diagonal = np.zeros(layout.size)
        for number in range(layout.dimension):
            unit = (index == number).astype(float)
            diagonal += unit * self.prior.action(unit)
        return diagonal

    def log_determinant(self) -> float:
        """log det(B H) = Σ log(1 + λ), which unlike log det H has a limit on finer meshes."""
        return float(np.log1p(self.eigenvalues).sum())
