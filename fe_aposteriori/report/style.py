"""What all plots share. They use no pyplot, so they need no display and leave no state behind."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..fields.arrays import Array


def panels(
    count: int, columns: int, size: tuple[float, float], **options: object
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` axes of one size, in rows."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, n + 1, **options) for n in range(count)]


def colours(values: Array) -> dict[str, str | float]:
    """A diverging scale about zero for values of both signs, and a sequential one otherwise."""
    low, high = np.nanmin(values), np.nanmax(values)
    if low < -0.01 * high and high > -0.01 * low:
        limit = np.nanquantile(np.abs(values), 0.999) or max(-low, high)
        return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    if high - low < 1e-5 * abs(high):  # Round-off is no pattern.
        return {"cmap": "viridis", "vmin": low - 0.1 * abs(low), "vmax": high + 0.1 * abs(high)}
    return {"cmap": "viridis"}


def literal(text: object) -> str:
    """Users' text, safe from Matplotlib's mathematics."""
    return str(text).replace("$", r"\$")
