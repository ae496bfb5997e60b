"""The one reader of observations: any table in, one row for each scalar observation out."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...spelling import listing
from .cells import (
    Column,
    Grid,
    Request,
    check_size,
    count_skipped,
    name_key,
)
from .labelled_arrays import grid_from_frame, grid_from_netcdf, grid_from_xarray
from .numerals import number_format
from .observation_rows import (
    inside_window,
    row_labels,
    scalar_rows,
    sorted_without_repeats,
    warn_about_assumed_letters,
    with_described_sensors,
    with_given_std,
)
from .table_layout import (
    AXES,
    Layout,
    Sensor,
    described_sensors,
    find_layout,
    known_names,
)
from .text_tables import grid_from_text
from .timestamps import join_date_and_clock, read_times
from .workbooks import grid_from_workbook

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True, repr=False, eq=False)
class ObservationTable:
    """Observations as `read_observations` returns them.

    Attributes
    ----------
    rows : pandas.DataFrame
        One row for each scalar observation, sorted by time, sensor, variable and position. The
        columns are ``time`` (seconds from `start`), ``sensor``, ``variable``, ``value``, ``std``
        (NaN if none was given), either ``x[, y[, z]]`` or ``latitude, longitude`` (degrees, the
        longitude in [0, 360)), and ``row``, the row number in the source.
    source : str
        The name of the file, for messages.
    start : pandas.Timestamp or None
        The date of time 0, in UTC if the zone is known. None if the table has no dates.
    skipped : dict
        How many rows or values were left out, by reason.
    """

    rows: pd.DataFrame
    source: str
    start: pd.Timestamp | None
    skipped: dict[str, int]

    def where(self, index: int) -> str:
        """Return where the observation at this position in `rows` came from, for a message."""
        row, sensor = self.rows["row"].iloc[index], self.rows["sensor"].iloc[index]
        return f"{self.source}, row {row} (sensor {sensor!r})"

    def __repr__(self) -> str:
        rows, time = self.rows, self.rows["time"]
        origin = "" if self.start is None else f" from {self.start}"
        skipped = ", ".join(f"{reason} ({count:,})" for reason, count in self.skipped.items())
        return (
            f"Observations in {self.source}: {len(rows):,}\n"
            f"  sensors    {rows['sensor'].nunique():,}: {listing(rows['sensor'].unique(), 5)}\n"
            f"  variables  {listing(sorted(rows['variable'].unique()))}\n"
            f"  times      {time.nunique():,}: {time.min():.10g} to {time.max():.10g} s{origin}\n"
            f"  skipped    {skipped or 'nothing'}"
        )


def read_observations(
    source: "str | os.PathLike[str] | pd.DataFrame | xarray.Dataset | xarray.DataArray",
    *,
    sensors: Mapping[Any, Any] | None = None,
    variables: Mapping[Any, str] | None = None,
    columns: Mapping[str, str | None] | None = None,
    std: float | Mapping[str, float] | None = None,
    start: str | date | None = None,
    window: Sequence[float] | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Iterable[str | float] = (),
) -> ObservationTable:
    """Read a long or wide table of observations, of up to ten million values.

    A table without a time column holds observations at time 0. An observation that is repeated
    exactly counts once, and one that is repeated with another value is an error.

    Parameters
    ----------
    source : path, pandas.DataFrame, xarray.Dataset or xarray.DataArray
        A path names a delimited text file, an xlsx workbook or a NetCDF file.
    sensors : mapping, optional
        For each name, a position ``(x[, y[, z]])``, or a mapping with ``x``, ``y``, ``z`` or
        ``latitude``, ``longitude``, and optionally ``variable`` and ``std``. In a wide table these
        name the columns to read. In a long table they take precedence over its own columns.
    variables : mapping, optional
        The model's name for each column of values, or for each entry of a ``variable`` column.
        Other variables are left out. A plain ``value`` column holds the variable ``"value"``.
    columns : mapping, optional
        The header for the role ``time``, ``sensor``, ``variable``, ``value``, ``std``, ``x``,
        ``y``, ``z``, ``latitude`` or ``longitude``; or None, if no column has that role.
        ``date`` names a column of dates, and then ``time`` is the time of day.
    std : float or mapping, optional
        The standard deviation of the errors: one for all, or by variable or sensor. It takes
        precedence over a column in the table.
    start : str or datetime, optional
        The date of time 0; by default the earliest in the table. Plain seconds are not shifted.
    window : pair of float, optional
        The first and last time to keep, in seconds from `start`.
    day_first : bool, optional
        Whether 01/02/2025 is in February. Needed if no date in the table settles it.
    timezone : str or tzinfo, optional
        The zone of dates that state none, such as ``"Europe/Berlin"`` or ``"-07:00"``.
    decimal : {".", ","}, optional
        The decimal mark. Needed if no number in the table settles it.
    encoding : str, optional
        The code page of a text file that is not Unicode.
    sheet : str, optional
        The name of the worksheet. Needed if several hold tables.
    missing : iterable of str or float, optional
        What marks a missing value, besides an empty cell, ``NaN``, ``NA`` and ``-9999``.

    Returns
    -------
    ObservationTable

    Raises
    ------
    InputError
        If the table is wrong or ambiguous. The message names the file, row, value and remedy.

    Warns
    -----
    TrustWarning
        If a value looks like a marker for missing data, a time like a spreadsheet's count of days,
        or a name depends on a code page that had to be assumed.
    """
    described = described_sensors(_mapping(sensors, "sensors"))
    variables, columns = _mapping(variables, "variables"), _mapping(columns, "columns")
    if not isinstance(day_first, bool | None):
        raise InputError(f"day_first={day_first!r} must be True or False.")
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [missing]

    with ExitStack() as resources:
        names = known_names(described, variables, columns)
        grid = _open(source, names, encoding, sheet, resources)
        layout = find_layout(grid, described, variables, columns)
        by_role, measured = _take_columns(grid, layout, described)
    numeric = [by_role[role] for role in (*AXES, "std", "time") if role in by_role]
    numbers = number_format([*measured, *numeric], decimal, grid.delimiter, missing)

    seconds, origin = np.zeros(len(measured[0].cells)), None
    if "time" in by_role:
        seconds, origin = read_times(
            by_role["time"],
            numbers,
            start=start,
            day_first=day_first,
            timezone=timezone,
            naive_times_are_utc=grid.naive_times_are_utc,
        )
    labels = row_labels(grid, by_role, len(seconds), described, variables).assign(time=seconds)
    asked_for = labels.pop("asked_for").to_numpy()
    inside = inside_window(grid.source, seconds, window, origin)
    count_skipped(grid.skipped, "variable not asked for", (~asked_for).sum())
    count_skipped(grid.skipped, "outside the window", (asked_for & ~inside).sum() * len(measured))

    rows = scalar_rows(grid, layout, by_role, measured, labels, asked_for & inside, numbers)
    rows = with_described_sensors(rows, layout, described, measured[0])
    elsewhere = [*variables.values(), *labels["sensor"].unique(), *labels["variable"].unique()]
    rows = with_given_std(rows, std, described, elsewhere)
    rows = sorted_without_repeats(rows, grid, layout, measured[0])
    warn_about_assumed_letters(grid, rows, names)
    order = ["time", "sensor", "variable", "value", "std", *layout.axes, "row"]
    rows = rows[order].astype({"sensor": str, "variable": str}).reset_index(drop=True)
    return ObservationTable(rows, grid.source, origin, grid.skipped)


def _mapping(given: object, argument: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{argument}` must be a mapping (a dict), not a {type(given).__name__}.")
    return given or {}


def _open(
    source: object, names: set[str], encoding: str | None, sheet: str | None, resources: ExitStack
) -> Grid:
    if isinstance(source, str | os.PathLike):
        return _grid_from_file(Path(source).expanduser(), names, encoding, sheet, resources)
    if isinstance(source, pd.DataFrame):
        return grid_from_frame(source)
    import xarray

    if isinstance(source, xarray.Dataset | xarray.DataArray):
        return grid_from_xarray(source, type(source).__name__)
    raise InputError(
        f"Cannot read observations from a {type(source).__name__}. "
        "Pass a path, a DataFrame, or an xarray Dataset or DataArray."
    )


def _grid_from_file(
    path: Path,
    known_names: Collection[str],
    encoding: str | None,
    sheet: str | int | None,
    resources: ExitStack,
) -> Grid:
    """Open a file as the format that its content shows, whatever its extension.

    Parameters
    ----------
    known_names
        The `name_key` of every header that would mean something. They mark the header row.
    resources
        Closes the file once the columns are taken.
    """
    try:
        with path.open("rb") as file:
            content = file.read(8)
            if content.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
                return grid_from_netcdf(path, resources)
            content += file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    if content.startswith(b"PK\x03\x04"):
        return grid_from_workbook(path.name, content, known_names, sheet, resources)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is an old (.xls) or password-protected workbook. "
            "Save it as plain .xlsx or as CSV."
        )
    return grid_from_text(path.name, content, known_names, encoding)


def _take_columns(
    grid: Grid, layout: Layout, sensors: list[Sensor]
) -> tuple[dict[str, Column], list[Column]]:
    """Load the column of each role, and the columns of values."""
    roles, values = layout.roles, [value.place for value in layout.values]
    keys = [roles[role] for role in ("time", "clock", "sensor", "variable", *AXES) if role in roles]
    sensor_keys = {name_key(sensor.name) for sensor in sensors}
    measured = [*values, roles["std"]] if "std" in roles else values
    taken = grid.take(Request(keys, measured, lambda text: name_key(text) in sensor_keys))
    count = len(taken[values[0]].cells)
    if count == 0:
        raise InputError(f"{grid.source} has a header but no rows of data.")
    check_size(grid.source, count * len(values))
    by_role = {role: taken[place] for role, place in roles.items()}
    if "clock" in by_role:
        by_role["time"] = join_date_and_clock(by_role["time"], by_role.pop("clock"))
    return by_role, [taken[place] for place in values]
