"""Standard initial states for `ShallowWater`, as keywords of its ``state``.

From Williamson, Drake, Hack, Jakob and Swarztrauber, J. Comput. Phys. 102 (1992), 211–224.
"""

import numpy as np

from ..fields.arrays import Array
from .geography import OfPosition
from .shallow_water import GRAVITY, ROTATION
from .sphere import RADIUS

__all__ = ["mountain", "rossby_haurwitz", "zonal_flow"]


def zonal_flow(
    speed: float = 2 * np.pi * RADIUS / (12 * 86400), height: float = 2.94e4 / GRAVITY
) -> dict[str, OfPosition]:
    """A steady flow in balance. The defaults are test 2; test 5 has 20 m/s and 5,960 m."""
    drop = (RADIUS * ROTATION * speed + speed**2 / 2) / GRAVITY
    return {
        "u": lambda latitude, longitude: speed * np.cos(np.radians(latitude)),
        "h": lambda latitude, longitude: height - drop * np.sin(np.radians(latitude)) ** 2,
    }


def mountain(latitude: Array, longitude: Array) -> Array:
    """The topography of test 5: a cone 2,000 m high at 30° N, 90° W."""
    return 2000 * np.maximum(1 - np.hypot(latitude - 30, longitude - 270) / 20, 0)


def rossby_haurwitz(rate: float = 7.848e-6, height: float = 8000.0) -> dict[str, OfPosition]:
    """A wave of zonal number 4. The defaults are test 6; ``height`` is that at the poles."""
    R, a = 4, RADIUS

    def u(latitude: Array, longitude: Array) -> Array:
        c, s = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
        return a * rate * (c + c ** (R - 1) * (R * s**2 - c**2) * np.cos(R * np.radians(longitude)))

    def v(latitude: Array, longitude: Array) -> Array:
        c, s = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
        return -a * rate * R * c ** (R - 1) * s * np.sin(R * np.radians(longitude))

    def h(latitude: Array, longitude: Array) -> Array:
        c, angle = np.cos(np.radians(latitude)), R * np.radians(longitude)
        zonal = rate / 2 * (2 * ROTATION + rate) * c**2 + rate**2 / 4 * c ** (2 * R - 2) * (
            (R + 1) * c**4 + (2 * R**2 - R - 2) * c**2 - 2 * R**2
        )
        first = 2 * (ROTATION + rate) * rate / ((R + 1) * (R + 2)) * c**R
        first *= R**2 + 2 * R + 2 - (R + 1) ** 2 * c**2
        second = rate**2 / 4 * c ** (2 * R) * ((R + 1) * c**2 - (R + 2))
        return height + a**2 / GRAVITY * (
            zonal + first * np.cos(angle) + second * np.cos(2 * angle)
        )

    return {"u": u, "v": v, "h": h}
