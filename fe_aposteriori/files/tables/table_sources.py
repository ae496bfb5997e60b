"""Any source of a table as a grid. A file is read as the format that its content shows."""

import os
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

import pandas as pd

from ...exceptions import InputError
from ..netcdf import refuse_grib
from .cells import Grid
from .labelled_arrays import Selection, grid_from_frame, grid_from_netcdf, grid_from_xarray
from .text_tables import grid_from_text
from .workbooks import grid_from_workbook


def open_grid(
    source: object,
    known_names: Collection[str],
    resources: ExitStack,
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    select: Selection | None = None,
) -> Grid:
    """Find the headers of a file, a DataFrame or an xarray object.

    Parameters
    ----------
    known_names
        The `name_key` of every header that would mean something. They mark the header row.
    resources
        Closes the file once the columns are taken.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if (content := _content_unless_netcdf(path)) is None:
            return grid_from_netcdf(path, select or {}, resources)
        if content.startswith(b"PK\x03\x04"):
            grid = grid_from_workbook(path.name, content, known_names, sheet, resources)
        else:
            grid = grid_from_text(path.name, content, known_names, encoding)
    elif isinstance(source, pd.DataFrame):
        grid = grid_from_frame(source)
    else:
        import xarray

        if isinstance(source, xarray.Dataset | xarray.DataArray):
            return grid_from_xarray(source, type(source).__name__, select or {})
        raise InputError(
            f"Cannot read observations from a {type(source).__name__}. "
            "Pass a path, a DataFrame, or an xarray Dataset or DataArray."
        )
    if select:
        raise InputError(f"{grid.source} has no dimensions: `select` is for NetCDF and xarray.")
    return grid


def _content_unless_netcdf(path: Path) -> bytes | None:
    try:
        with path.open("rb", buffering=0) as file:
            start = file.read(128)
            if start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
                return None
            _refuse_other_formats(path, start)
            return start + file.readall()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def _refuse_other_formats(path: Path, start: bytes) -> None:
    refuse_grib(path, start)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is an old (.xls) or password-protected workbook. "
            "Save it as plain .xlsx or as CSV."
        )
