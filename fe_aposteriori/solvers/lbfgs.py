"""The L-BFGS approximation of an inverse Hessian."""

from collections import deque

import numpy as np

from ..fields.arrays import Array, Layout
from .lanczos import Operator


class InverseHessian:
    """The BFGS updates of a base operator by the latest pairs of a step s and its effect y."""

    def __init__(self, layout: Layout, base: Operator, memory: int) -> None:
        self.layout, self.base = layout, base
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self.scale = 1.0

    def update(self, step: Array, change: Array) -> None:
        """Add a pair, unless it shows no positive curvature."""
        curvature = self.layout.dot(step, change)
        if curvature > 1e-12 * self.layout.dot(np.abs(step), np.abs(change)):
            self.pairs.append((step, change, curvature))
            self.scale = curvature / self.layout.dot(change, self.base(change))

    def __call__(self, derivative: Array) -> Array:
        weights = []
        for step, change, curvature in reversed(self.pairs):
            weights.append(self.layout.dot(step, derivative) / curvature)
            derivative = derivative - weights[-1] * change
        result = self.scale * self.base(derivative)
        for (step, change, curvature), weight in zip(self.pairs, reversed(weights)):
            result += (weight - self.layout.dot(change, result) / curvature) * step
        return result
