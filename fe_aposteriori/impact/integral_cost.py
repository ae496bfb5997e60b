"""A cost made of a time integral and a final term, as a sum over the states."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..exceptions import InputError
from ..fields.arrays import Array, Control


def checked_times(times: ArrayLike) -> Array:
    times = np.array(times, dtype=float)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise InputError("The times must be a list of finite numbers.")
    if np.any(np.diff(times) <= 0):
        raise InputError("The times must increase strictly.")
    return times


def trapezoid_weights(times: Array) -> Array:
    steps = np.diff(times)
    return (np.append(steps, 0.0) + np.append(0.0, steps)) / 2


def time_integral(
    times: Sequence[float],
    running: Callable[[float, fd.Function, Control], float],
    final: Callable[[fd.Function, Control], float] | None = None,
) -> Callable[[int, fd.Function, Control], float]:
    """The terms r_k of ∫ running(t, x, m) dt + final(x(T), m), by the trapezoid rule.

    ``times`` are those of the marked states. The result is a function of (k, x, m): sum it over
    the states to make a cost, or pass it as a ``cost_error``.
    """
    grid = checked_times(times)
    weights = trapezoid_weights(grid)

    def term(k: int, x: fd.Function, m: Control) -> float:
        if k >= len(grid):
            raise InputError(f"time_integral has {len(grid)} times, but there are more states.")
        value = float(weights[k]) * running(float(grid[k]), x, m)
        return value + final(x, m) if final and k == len(grid) - 1 else value

    return term
