"""Maps of the globe and of plane domains."""

from collections.abc import Mapping
from typing import TypeGuard

import firedrake as fd
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection, LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from pyadjoint import no_annotations

from ..exceptions import InputError
from ..fields.arrays import Array, global_sum, is_real, view
from ..fields.points import Points, by_position
from ..models.sphere import RADIUS, local_axes, regular_grid, resolution_of
from .coastlines import coastlines
from .field_plots import along_interval
from .style import colours, literal, panels


def _globe(axis: Axes) -> None:
    axis.add_collection(LineCollection(coastlines(), colors="0.15", linewidths=0.45, zorder=1.5))
    axis.set(xlim=(0, 360), ylim=(-90, 90), aspect="equal")
    axis.set_xticks(range(0, 361, 60), ["0°", "60°E", "120°E", "180°", "120°W", "60°W", "0°"])
    axis.set_yticks(range(-60, 61, 30), ["60°S", "30°S", "0°", "30°N", "60°N"])


def _draw_grid(axis: Axes, field: xr.DataArray, contours: ArrayLike | None) -> Collection:
    field = field.transpose("latitude", "longitude")
    grid = field.longitude, field.latitude, field.to_numpy()
    image = axis.pcolormesh(*grid, rasterized=True, **colours(grid[2]))
    if contours is not None:
        axis.contour(*grid, levels=contours, colors="black", linewidths=0.5)
    _globe(axis)
    return image


def _draw_points(axis: Axes, values: pd.Series, contours: ArrayLike | None) -> Collection | None:
    names, positions = list(values.index.names), values.index.to_frame().to_numpy(dtype=float)
    if names == ["latitude", "longitude"]:
        grid = [len(np.unique(each)) for each in positions.T]
        if np.prod(grid) == len(values) and min(grid) > 3:
            return _draw_grid(axis, values.to_xarray().sortby(names), contours)
        positions = np.column_stack([positions[:, 1] % 360, positions[:, 0]])
        _globe(axis)
    elif len(names) == 1:
        axis.plot(positions[:, 0], values, "o")
        axis.set(xlabel=names[0])
        return None
    else:
        axis.set(aspect="equal", xlabel=names[0], ylabel=names[1])
    style: dict[str, object] = {
        "s": 16 if len(values) > 50 else 40,
        "edgecolors": "0.4",
        "linewidths": 0.3,
        "zorder": 2,
    }
    style |= colours(values.to_numpy())
    return axis.scatter(*positions.T[:2], c=values, **style)


def _on_globe(field: fd.Function) -> xr.DataArray:
    latitude, longitude = regular_grid(90, 180)
    up = local_axes(latitude[:, None], longitude)[2].reshape(-1, 3)
    space = field.function_space()
    values = Points(space.mesh(), RADIUS * up, str).evaluation(space) @ view(field)
    coordinates = {"latitude": latitude, "longitude": longitude}
    return xr.DataArray(global_sum(space.comm, values).reshape(90, 180), coordinates)


def _cells(field: fd.Function) -> tuple[Array, Array]:
    """The corners of every cell of a plane mesh, and the field's value in each, on every rank."""
    mesh = field.function_space().mesh()
    means = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(field)
    owned = slice(mesh.cell_set.size)
    corners = mesh.coordinates.dat.data_ro_with_halos[
        mesh.coordinates.cell_node_map().values[owned]
    ]
    if mesh.topological_dimension == 1:
        corners = corners[:, :2]
    else:
        corners = corners[:, [0, 1, 3, 2] if corners.shape[1] == 4 else [0, 1, 2]]
    values = view(means)[means.cell_node_map().values[owned, 0]]
    return tuple(np.concatenate(mesh.comm.allgather(each)) for each in (corners, values))


def can_be_drawn(field: object) -> TypeGuard[fd.Function]:
    if not isinstance(field, fd.Function) or field.ufl_shape or is_real(field.function_space()):
        return False
    mesh = field.function_space().mesh()
    return bool(resolution_of(mesh)) or (mesh.geometric_dimension <= 2 and not mesh.extruded)


def _draw_function(
    axis: Axes, field: fd.Function, contours: ArrayLike | None, cells: bool
) -> Collection | None:
    mesh = field.function_space().mesh()
    if field.ufl_shape:
        raise InputError("A map shows a scalar field.")
    if (points := by_position(field)) is not None:
        return _draw_points(axis, points, contours)
    if resolution_of(mesh):
        return _draw_grid(axis, _on_globe(field), contours)
    if mesh.geometric_dimension == 1:
        x, values = along_interval([field])
        axis.plot(x, values[0])
        axis.set(xlabel="x")
        return None
    if mesh.geometric_dimension != 2:
        raise InputError(
            "Maps are for intervals, planes and the sphere. Use ParaView for the rest."
        )
    corners, values = _cells(field)
    style: dict[str, object] = {"edgecolors": "face", **colours(values)}
    if cells:
        values, top = np.abs(values), np.abs(values).max() or 1.0
        norm = LogNorm(1e-4 * top, top, clip=True)
        style = {"edgecolors": "black", "linewidths": 0.12, "cmap": "YlOrRd", "norm": norm}
    limits = style.pop("vmin", None), style.pop("vmax", None)
    is_curve = mesh.topological_dimension == 1
    if is_curve:  # Such as a boundary, whose cells have no area to fill.
        colouring = {key: style[key] for key in ("cmap", "norm") if key in style}
        shapes = LineCollection(corners, array=values, linewidths=5, **colouring)
    else:
        shapes = PolyCollection(corners, array=values, **style)
    image = axis.add_collection(shapes)
    image.set_clim(*limits)
    axis.set(aspect="equal", xlabel="x", ylabel="y")
    axis.autoscale(tight=not is_curve)
    if is_curve:  # A straight one would leave the axes no width.
        axis.set_adjustable("datalim")
    return image


def _place_of(mark: pd.Series, axis: Axes) -> tuple[float, float]:
    if "latitude" in mark:
        return mark.longitude % 360, mark.latitude
    if "y" in mark or "height" in mark or not axis.lines:
        return mark.x, mark.get("y", mark.get("height", 0))
    # Along an interval, a mark sits on what is drawn.
    x, heights = np.asarray(axis.lines[0].get_xydata()).T
    return mark.x, heights[np.abs(x - mark.x).argmin()]


@no_annotations
def maps(
    fields: Mapping[str, fd.Function | xr.DataArray | pd.Series],
    *,
    columns: int = 2,
    contours: ArrayLike | None = None,
    cells: bool = False,
    marks: pd.DataFrame | None = None,
) -> Figure:
    """A panel for each titled field.

    Parameters
    ----------
    fields
        Each is a scalar ``Function``, a ``DataArray`` by latitude and longitude, or a ``Series``
        indexed by position, such as a column of ``budget.by("latitude", "longitude")``.
    contours
        Levels to draw on the globe.
    cells
        On a plane: draw the mesh, and the field's magnitude on a logarithmic scale.
    marks
        A table whose positions to mark and number.
    """
    figure, axes = panels(len(fields), columns, (6.2, 3.2))
    for axis, (title, field) in zip(axes, fields.items()):
        if isinstance(field, fd.Function):
            image = _draw_function(axis, field, contours, cells)
        else:
            image = (_draw_points if isinstance(field, pd.Series) else _draw_grid)(
                axis, field, contours
            )
        if image is not None:
            figure.colorbar(image, shrink=0.85)
        axis.set_title(literal(title), fontsize="medium")
        for number, (_, row) in enumerate([] if marks is None else marks.iterrows(), start=1):
            where = _place_of(row, axis)
            axis.plot(*where, "o", ms=12, mfc="white", mec="black")
            axis.annotate(str(number), where, ha="center", va="center", fontsize="small")
    return figure
