"""Robust losses ρ(z) of a residual z in standard deviations. Near 0 each is z²/2."""

from collections.abc import Callable

import numpy as np

from ..fields.arrays import Array

# With these, Gaussian noise widens an error bar by less than 2 %.
HUBER_SCALE, STUDENT_SCALE = 2.0, 3.0


def huber(z: Array) -> tuple[Array, Array, Array]:
    """The pseudo-Huber loss and its two derivatives. An error's pull is bounded."""
    root = np.sqrt(1 + (z / HUBER_SCALE) ** 2)
    return z**2 / (1 + root), z / root, root**-3.0


def student_t(z: Array) -> tuple[Array, Array, Array]:
    """Student's t with 8 degrees of freedom. A gross error's pull falls to nothing."""
    square = (z / STUDENT_SCALE) ** 2
    weight = 1 / (1 + square)
    return STUDENT_SCALE**2 / 2 * np.log1p(square), z * weight, weight * (2 * weight - 1)


LOSSES: dict[str, Callable[[Array], tuple[Array, Array, Array]]] = {
    "huber": huber,
    "student-t": student_t,
}
