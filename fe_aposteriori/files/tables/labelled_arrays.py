"""DataFrames, xarray objects and NetCDF files as grids."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...spelling import nearest
from ..netcdf import selected_entry
from .cells import Column, Grid, Request, as_text, check_size, split_unit

if TYPE_CHECKING:
    import xarray

Selection = Mapping[str, float | str]

_SAMPLE_ROWS = 100
_CF_ROLES = {
    ("standard_name", "time"): "time",
    ("standard_name", "latitude"): "latitude",
    ("standard_name", "longitude"): "longitude",
    ("units", "degrees_north"): "latitude",
    ("units", "degrees_east"): "longitude",
    ("cf_role", "timeseries_id"): "sensor",
    ("cf_role", "trajectory_id"): "sensor",
}


def grid_from_frame(frame: pd.DataFrame) -> Grid:
    """Return a frame's columns and its named or dated index levels.

    Rows go by their labels where those are integers, and else by their positions.
    """
    source = "DataFrame"
    check_size(source, len(frame))
    index = frame.index
    headers = [as_text(label) for label in frame.columns]
    arrays = [frame.iloc[:, place].array for place in range(len(headers))]
    for level, name in enumerate(index.names):
        labels = index.get_level_values(level)
        header = as_text(name) or ("time" if labels.dtype.kind in "mM" else "")
        if header and header not in headers:
            headers.append(header)
            arrays.append(labels.array)
    numbered = index.dtype.kind in "iu" and index.name is None
    rows = index.to_numpy() if numbered else np.arange(len(frame))

    def take(request: Request) -> dict[int, Column]:
        return {
            place: Column(
                headers[place],
                split_unit(headers[place])[1],
                pd.Series(arrays[place], index=rows),
                lambda row: f"{source}, row {row}",
            )
            for place in request.places
        }

    sample = [list(map(as_text, row)) for row in zip(*(array[:_SAMPLE_ROWS] for array in arrays))]
    return Grid(source, headers, take, sample=sample)


def grid_from_netcdf(path: Path, select: Selection, resources: ExitStack) -> Grid:
    """Open a NetCDF file, which stays open until `resources` closes."""
    import xarray

    try:
        dataset = xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path.name} as NetCDF: {error}") from None
    return grid_from_xarray(resources.enter_context(dataset), path.name, select)


def _entry(dataset: "xarray.Dataset", source: str, dimension: str, given: float | str) -> int:
    if dimension not in dataset.sizes:
        hint = nearest(dimension, map(str, dataset.sizes))
        raise InputError(f"{source} has no dimension {dimension!r} to select from. {hint}")
    return selected_entry(dataset[dimension], given, source)


def grid_from_xarray(
    data: "xarray.Dataset | xarray.DataArray", source: str, select: Selection
) -> Grid:
    """Return a Dataset or DataArray with one row for each element of the measured arrays."""
    import xarray

    dataset, declared = data, {}
    if isinstance(data, xarray.DataArray):
        unnamed = data.name is None or data.name in data.coords
        dataset = data.to_dataset(name="value" if unnamed else data.name)
    dataset = dataset.isel({name: _entry(dataset, source, name, select[name]) for name in select})
    names = list(dataset.variables)
    arrays = [dataset.variables[name] for name in names]
    for role in set(_CF_ROLES.values()):
        marks = [mark for mark, marked_role in _CF_ROLES.items() if marked_role == role]
        places = [
            place
            for place, array in enumerate(arrays)
            if any(str(array.attrs.get(attribute)) == value for attribute, value in marks)
        ]
        if len(places) == 1:
            declared[role] = places[0]
    fields = [place for place, name in enumerate(names) if name in dataset.data_vars]
    if len(fields) == 1:
        declared["value"] = fields[0]

    def take(request: Request) -> dict[int, Column]:
        sizes = {
            dimension: size
            for place in (*request.measured, *request.keys)
            for dimension, size in arrays[place].sizes.items()
        }
        explained = {dimension for place in request.keys for dimension in arrays[place].dims}
        if further := [name for name, size in sizes.items() if size > 1 and name not in explained]:
            raise InputError(
                f"{source}: the dimension {further[0]!r} ({sizes[further[0]]} entries) has no "
                "time, sensor or position along it. Choose an entry, as in "
                f"select={dict(select) | dict.fromkeys(further, 0)}, or give its coordinate a role "
                "with `columns`."
            )
        shape = tuple(sizes.values())
        check_size(source, math.prod(shape))

        def locate(row: int) -> str:
            indices = zip(sizes, np.unravel_index(row, shape))
            return f"{source}, element [{', '.join(f'{name}={i}' for name, i in indices)}]"

        return {
            place: Column(
                as_text(names[place]),
                str(arrays[place].attrs.get("units", "")),
                pd.Series(_without_unwritten(arrays[place].set_dims(sizes).values.ravel())),
                locate,
            )
            for place in request.places
        }

    headers = [as_text(name) for name in names]
    return Grid(source, headers, take, declared_roles=declared, naive_times_are_utc=True)


def _without_unwritten(values: np.ndarray) -> np.ndarray:
    """Mask NetCDF's default fill value, which xarray masks only where a file declares it."""
    if values.dtype.kind != "f":
        return values
    return np.where(values == 9.969209968386869e36, np.nan, values)
