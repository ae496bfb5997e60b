"""The one reader of observations: any table in, one row for each scalar observation out."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from datetime import date, tzinfo
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...exceptions import InputError
from ...spelling import listing
from .cells import (
    Column,
    Grid,
    Request,
    as_text,
    check_size,
    count_skipped,
    name_key,
)
from .column_roles import AXES
from .dates import DateOrder
from .heading import kind_of
from .numerals import checked_mark, missing_texts_with, number_format
from .observation_rows import (
    inside_window,
    is_geopotential,
    row_labels,
    scalar_rows,
    sorted_without_repeats,
    warn_about_absurd_values,
    warn_about_assumed_letters,
    warn_about_changed_units,
    with_described_sensors,
    with_given_std,
)
from .table_layout import (
    Layout,
    Sensor,
    described_sensors,
    find_layout,
    known_names,
)
from .table_sources import open_grid
from .timestamps import TIME_ROLES, Clock, read_times, time_zone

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
    columns : dict
        The column that was read for each role, and for each sensor or variable that has its own.
    """

    rows: pd.DataFrame
    source: str
    start: pd.Timestamp | None
    skipped: dict[str, int]
    columns: dict[str, str] = field(default_factory=dict)
    _clock: Clock = Clock()

    def seconds_at(self, when: str | date) -> float:
        """Return the seconds from `start` to a date, which is read as those of the table are."""
        return self._clock.seconds_at(when, "date")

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
    columns: Mapping[str, str | int | None] | None = None,
    std: float | Mapping[str, float] | None = None,
    start: str | date | None = None,
    window: Sequence[float | str | date] | None = None,
    day_first: bool | None = None,
    timezone: str | tzinfo | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    missing: Iterable[str | float] = (),
    date_order: str | None = None,
    select: Mapping[str, float | str] | None = None,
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
        ``latitude``, ``longitude``, and optionally ``variable``, ``std`` and ``column``. In a wide
        table the ``column``, or else the name, is a header, a part of one, or a number from 1. In a
        long table these take precedence over its own columns.
    variables : mapping, optional
        The model's name for each column of values, or for each entry of a ``variable`` column.
        Other variables are left out. A plain ``value`` column holds the variable ``"value"``.
    columns : mapping, optional
        The column for the role ``time``, ``sensor``, ``variable``, ``value``, ``std``, ``x``,
        ``y``, ``z``, ``latitude`` or ``longitude``; or None, if no column has that role.
        ``date`` names a column of dates, and then ``time`` is the time of day. A time may also
        be split into ``year``, ``month``, ``day``, ``day_of_year``, ``hour``, ``minute``,
        ``second`` and ``millisecond``.
    std : float or mapping, optional
        The standard deviation of the errors: one for all, or by variable or sensor. It takes
        precedence over a column in the table.
    start : str or datetime, optional
        The date of time 0; by default the earliest in the table. Plain seconds are not shifted.
    window : pair of float or date, optional
        The first and last time to keep, in seconds from `start` or as dates.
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
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year. It replaces `day_first`, and also settles 22.03.09.
    select : mapping, optional
        For NetCDF and xarray, the entry of each further dimension, such as a level or a member:
        counted from 0, or else the value of its coordinate.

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
        If a value is absurd beside its neighbours, a time may have been meant otherwise, or
        a name depends on a code page that had to be assumed.
    """
    described = described_sensors(_mapping(sensors, "sensors"))
    variables, columns = _mapping(variables, "variables"), _mapping(columns, "columns")
    clock = Clock(start, time_zone(timezone), DateOrder.given(day_first, date_order))
    if isinstance(missing, str) or not isinstance(missing, Iterable):
        missing = [missing]

    with ExitStack() as resources:
        names = known_names(described, variables, columns)
        select = _mapping(select, "select")
        grid = open_grid(source, names, resources, encoding=encoding, sheet=sheet, select=select)
        layout = find_layout(grid, described, variables, columns)
        request = _request(layout, described, decimal, missing)
        by_role, measured = _take_columns(grid, layout, request)
    numeric = [by_role[role] for role in (*AXES, "std") if role in by_role]
    if "time" in by_role and kind_of(as_text(by_role["time"].cells.iloc[0])) != "date":
        numeric.append(by_role["time"])
    numbers = number_format([*measured, *numeric], grid, request)

    seconds = np.zeros(len(measured[0].cells))
    if parts := {role: by_role[role] for role in TIME_ROLES if role in by_role}:
        seconds, clock = read_times(
            parts, numbers, clock, grid.naive_times_are_utc, by_role.get("zone")
        )
    labels = row_labels(grid, by_role, len(seconds), described, variables).assign(time=seconds)
    asked_for = labels.pop("asked_for").to_numpy()
    inside = inside_window(grid.source, seconds, window, clock)
    count_skipped(grid.skipped, "variable not asked for", (~asked_for).sum())
    count_skipped(grid.skipped, "outside the window", (asked_for & ~inside).sum() * len(measured))

    rows = scalar_rows(grid, layout, by_role, measured, labels, asked_for & inside, numbers)
    used = _columns_used(grid, layout, measured)
    # From here on a column only says where a row came from.
    origin_of = replace(measured[0], cells=pd.Series())
    units = by_role.get("unit")
    del by_role, measured, numeric, parts
    rows = with_described_sensors(rows, layout, described, origin_of)
    elsewhere = [*variables.values(), *labels["sensor"].unique(), *labels["variable"].unique()]
    rows = with_given_std(rows, std, described, elsewhere)
    rows = sorted_without_repeats(rows, grid, layout, origin_of)
    warn_about_absurd_values(rows, origin_of)
    if units is not None:
        warn_about_changed_units(rows, units)
    warn_about_assumed_letters(grid, rows, names | {name_key(each.name) for each in described})
    for role in ("sensor", "variable"):
        rows[role] = rows[role].cat.categories.astype(str).array.take(rows[role].cat.codes)
    order = ["time", "sensor", "variable", "value", "std", *layout.axes, "row"]
    origin = None if clock.is_zoned is None else clock.start
    rows = rows[order].reset_index(drop=True)
    return ObservationTable(rows, grid.source, origin, grid.skipped, used, clock)


def _mapping(given: object, argument: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{argument}` must be a mapping (a dict), not a {type(given).__name__}.")
    return given or {}


def _request(
    layout: Layout, sensors: list[Sensor], decimal: str | None, missing: Iterable[str | float]
) -> Request:
    def places(*roles: str) -> list[int]:
        return [layout.roles[role] for role in roles if role in layout.roles]

    sensor_keys = {name_key(sensor.name) for sensor in sensors}
    return Request(
        places(*TIME_ROLES),
        places("sensor", "variable", "zone", "unit"),
        places(*AXES),
        [*(value.place for value in layout.values), *places("std")],
        lambda text: name_key(text) in sensor_keys,
        checked_mark(decimal),
        missing_texts_with(missing),
    )


def _columns_used(grid: Grid, layout: Layout, measured: list[Column]) -> dict[str, str]:
    used = {role: grid.describe(place) for role, place in layout.roles.items()}
    for value, column in zip(layout.values, measured):
        owners = [f"sensor {value.sensor.name!r}"] if value.sensor else []
        owners += [f"variable {value.variable!r}"] * (value.variable not in (None, "value"))
        note = ", from geopotential to metres" * (is_geopotential(column) and value.variable == "h")
        used[", ".join(owners) or "value"] = grid.describe(value.place) + note
    return used


def _take_columns(
    grid: Grid, layout: Layout, request: Request
) -> tuple[dict[str, Column], list[Column]]:
    """Load the column of each role, and the columns of values."""
    roles, values = layout.roles, [value.place for value in layout.values]
    taken = grid.take(request)
    count = len(taken[values[0]].cells)
    if count == 0:
        raise InputError(f"{grid.source} has a header but no rows of data.")
    check_size(grid.source, count * len(values))
    by_role = {role: taken[place] for role, place in roles.items()}
    return by_role, [taken[place] for place in values]
