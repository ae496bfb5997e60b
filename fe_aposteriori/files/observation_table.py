"""The one reader of observations: any table in, one row for each scalar observation out."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import date, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fe_aposteriori.exceptions import InputError, TrustWarning
from fe_aposteriori.files.cells import (
    Column,
    Grid,
    Request,
    as_text,
    check_size,
    count_skipped,
    listing,
    matching,
    name_key,
    nearest,
)
from fe_aposteriori.files.grid_of_cells import grid_from_file
from fe_aposteriori.files.labelled_arrays import grid_from_frame, grid_from_xarray
from fe_aposteriori.files.numerals import NumberFormat, number_format
from fe_aposteriori.files.table_layout import (
    AXES,
    Layout,
    Sensor,
    checked_std,
    described_sensors,
    find_layout,
    is_finite_number,
    known_names,
    out_of_range,
)
from fe_aposteriori.files.timestamps import join_date_and_clock, read_times

if TYPE_CHECKING:
    import xarray

_COMMON_MARKERS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.9, -99999.0, -999999.0)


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
    labels = _labels(grid, by_role, len(seconds), described, variables).assign(time=seconds)
    asked_for = labels.pop("asked_for").to_numpy()
    inside = _inside_window(grid.source, seconds, window, origin)
    count_skipped(grid.skipped, "variable not asked for", (~asked_for).sum())
    count_skipped(grid.skipped, "outside the window", (asked_for & ~inside).sum() * len(measured))

    rows = _scalar_rows(grid, layout, by_role, measured, labels, asked_for & inside, numbers)
    rows = _with_described_sensors(rows, layout, described, measured[0])
    elsewhere = [*variables.values(), *labels["sensor"].unique(), *labels["variable"].unique()]
    rows = _with_given_std(rows, std, described, elsewhere)
    rows = _sorted_without_repeats(rows, grid, layout, measured[0])
    _warn_about_assumed_letters(grid, rows, names)
    order = ["time", "sensor", "variable", "value", "std", *layout.axes, "row"]
    rows = rows[order].astype({"sensor": str, "variable": str}).reset_index(drop=True)
    return ObservationTable(rows, grid.source, origin, grid.skipped)


def _mapping(given: Any, argument: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"`{argument}` must be a mapping (a dict), not a {type(given).__name__}.")
    return given or {}


def _open(
    source: Any, names: set[str], encoding: str | None, sheet: str | None, resources: ExitStack
) -> Grid:
    if isinstance(source, str | os.PathLike):
        return grid_from_file(Path(source).expanduser(), names, encoding, sheet, resources)
    if isinstance(source, pd.DataFrame):
        return grid_from_frame(source)
    import xarray

    if isinstance(source, xarray.Dataset | xarray.DataArray):
        return grid_from_xarray(source, type(source).__name__)
    raise InputError(
        f"Cannot read observations from a {type(source).__name__}. "
        "Pass a path, a DataFrame, or an xarray Dataset or DataArray."
    )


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


def _respelled(texts: np.ndarray, names: Mapping[str, str]) -> np.ndarray:
    """Return what `names` gives for each text, ignoring case where that is unambiguous."""
    codes, distinct = pd.factorize(texts)
    loose: dict[str, str | None] = {}
    for name, new in names.items():
        loose[name_key(name)] = None if name_key(name) in loose else new
    return np.array([names.get(text, loose.get(name_key(text))) for text in distinct], object)[
        codes
    ]


def _labels(
    grid: Grid,
    by_role: dict[str, Column],
    count: int,
    sensors: list[Sensor],
    variables: Mapping[Any, str],
) -> pd.DataFrame:
    """Return the sensor and variable that each row states, in the caller's spelling."""
    sensor, variable = np.full(count, "", object), np.full(count, "value", object)
    asked_for = np.ones(count, bool)
    if "variable" in by_role:
        variable = by_role["variable"].texts()
        if variables:
            stated = list(pd.unique(variable))
            for name in variables:
                if not matching(name, stated):
                    raise InputError(
                        f"{grid.source} has no variable {name!r}. {nearest(name, stated)}"
                    )
            # In `matching`, T does not also take the rows of t where a table has both.
            meant = {
                stated[i]: variables[name] for name in variables for i in matching(name, stated)
            }
            renamed = pd.Series(variable).map(meant | {"": ""})
            asked_for, variable = renamed.notna().to_numpy(), renamed.to_numpy(object)
    if "sensor" in by_role:
        sensor = by_role["sensor"].texts()
        if sensors:
            given = _respelled(sensor, {one.name: one.name for one in sensors})
            sensor = np.where(pd.isna(given), sensor, given)
            # Without position columns, a misspelt name shows up as a sensor with no position.
            present = set(sensor)
            absent = [one.name for one in sensors if one.name not in present]
            if absent and by_role.keys() & set(AXES):
                hint = nearest(absent[0], sorted(present))
                raise InputError(f"{grid.source} has no sensor {absent[0]!r}. {hint}")
    labels = {"sensor": sensor, "variable": variable}
    return pd.DataFrame(labels, dtype=object).assign(asked_for=asked_for)


def _inside_window(
    source: str, seconds: np.ndarray, window: Any, origin: pd.Timestamp | None
) -> np.ndarray:
    """Mark the rows in the window, and those with no time, which are dealt with later."""
    if window is None:
        return np.ones(len(seconds), bool)
    ends = list(window) if isinstance(window, Iterable) else []
    numeric = all(is_finite_number(end) or end in (-np.inf, np.inf) for end in ends)
    if not (len(ends) == 2 and numeric and ends[0] <= ends[1]):
        raise InputError(f"window={window!r} must be (first, last), in seconds from `start`.")
    # An end such as 3 * 0.1 must keep the time 0.3.
    first, last = ends[0] - 1e-14 * abs(ends[0]), ends[1] + 1e-14 * abs(ends[1])
    outside = (seconds < first) | (seconds > last)
    if outside.any() and (outside | np.isnan(seconds)).all():
        raise InputError(
            f"{source} has no observation in the window from {ends[0]:.10g} to {ends[1]:.10g} s. "
            f"Its times run from {np.nanmin(seconds):.10g} to {np.nanmax(seconds):.10g} s"
            f"{'' if origin is None else f' after {origin}'}. Change `window` or `start`."
        )
    return ~outside


def _scalar_rows(
    grid: Grid,
    layout: Layout,
    by_role: dict[str, Column],
    measured: list[Column],
    labels: pd.DataFrame,
    wanted: np.ndarray,
    numbers: NumberFormat,
) -> pd.DataFrame:
    """Return a row for each value in the wanted rows, with what the table says about it."""
    values = np.full((len(measured), len(wanted)), np.nan)
    for column, numbers_read in zip(measured, values):
        chosen = column.select(wanted)
        numbers_read[wanted] = numbers.read(chosen)
        if (marked := np.isin(numbers_read[wanted], _COMMON_MARKERS)).any():
            warnings.warn(
                f"{chosen.describe(int(marked.argmax()))} is taken as a measurement. If it "
                "stands for a missing value, add it to `missing`.",
                TrustWarning,
                stacklevel=3,
            )
    count_skipped(grid.skipped, "missing value", np.isnan(values[:, wanted]).sum())

    # A row without values is skipped whatever else it holds, so only the others are checked.
    used = ~np.isnan(values).all(axis=0)
    if not used.any():
        raise InputError(
            f"{grid.source} has no observations: every value in "
            f"{listing(column.header for column in measured)} is missing or outside the window."
        )
    common = labels[used].assign(row=measured[0].cells.index[used], std=np.nan)
    for role in ("time", "sensor", "variable"):
        if role in by_role:
            absent = common[role].isna() if role == "time" else common[role] == ""
            by_role[role].select(used).reject(
                absent.to_numpy(), f"leaves a value without its {role}. Fill it in on every row."
            )
    for role in (*layout.axes, "std"):
        common[role] = np.nan
        if role in by_role:
            column = by_role[role].select(used)
            common[role] = read = numbers.read(column)
            column.reject(*out_of_range(role, read))
            if role == "std":
                column.reject(read <= 0, "is not a standard deviation. Make it positive.")

    parts = []
    for meaning, numbers_read in zip(layout.values, values[:, used]):
        part = common.assign(value=numbers_read)
        if meaning.variable is not None:
            part["variable"] = meaning.variable
        if meaning.sensor is not None:
            part["sensor"] = meaning.sensor.name
        parts.append(part[~np.isnan(numbers_read)])
    return pd.concat(parts, ignore_index=True)


def _with_described_sensors(
    rows: pd.DataFrame, layout: Layout, sensors: list[Sensor], column: Column
) -> pd.DataFrame:
    """Apply the caller's positions and variables, and name nameless sensors by their position."""
    rows = rows.copy()
    variables = {sensor.name: sensor.variable for sensor in sensors if sensor.variable}
    if variables and "sensor" in layout.roles:
        if len(layout.values) > 1:
            raise InputError(
                f"sensors[{next(iter(variables))!r}] has one variable, but `variables` gives every "
                "sensor several. Remove it from `sensors`."
            )
        rows["variable"] = rows["sensor"].map(variables).astype(object).fillna(rows["variable"])
    for axis in layout.axes:
        if given := {sensor.name: sensor.position[axis] for sensor in sensors if sensor.position}:
            rows[axis] = rows["sensor"].map(given).astype(float).fillna(rows[axis])
        if rows[axis].isna().any():
            first = rows[rows[axis].isna()].iloc[0]
            owner = f"sensor {first['sensor']!r}" if first["sensor"] else "the value"
            raise InputError(
                f"{column.locate(first['row'])}: {owner} has no {axis}. "
                "Give its position in the table or in `sensors`."
            )
    if "longitude" in layout.axes:
        # Rounding makes -78.08 and 281.92 the same number, and keeps -1e-20 from becoming 360.
        rows["longitude"] = (rows["longitude"] % 360).round(10) % 360
    if "sensor" not in layout.roles and layout.values[0].sensor is None:
        codes, points = pd.MultiIndex.from_frame(rows[list(layout.axes)] + 0.0).factorize()
        names = [f"({', '.join(f'{value:.10g}' for value in point)})" for point in points]
        rows["sensor"] = np.array(names, object)[codes]
    return rows


def _with_given_std(
    rows: pd.DataFrame, std: Any, sensors: list[Sensor], other_names: list[Any]
) -> pd.DataFrame:
    """Apply the caller's standard deviations, from the most general to the most specific."""
    result = rows["std"]
    if isinstance(std, Mapping):
        given = {as_text(name): checked_std(std[name], f"std[{name!r}]") for name in std}
        names = {*rows["variable"].unique(), *rows["sensor"].unique(), *map(as_text, other_names)}
        names.update(name for sensor in sensors for name in (sensor.name, sensor.variable) if name)
        for name in given.keys() - names:
            raise InputError(
                f"`std` names {name!r}, which is neither a variable nor a sensor. "
                f"{nearest(name, sorted(names))}"
            )
        for role in ("variable", "sensor"):
            result = rows[role].map(given).astype(float).fillna(result)
    elif std is not None:
        result = pd.Series(checked_std(std, "`std`"), index=rows.index)
    if own := {sensor.name: sensor.std for sensor in sensors if sensor.std}:
        result = rows["sensor"].map(own).astype(float).fillna(result)
    return rows.assign(std=result)


def _sorted_without_repeats(
    rows: pd.DataFrame, grid: Grid, layout: Layout, column: Column
) -> pd.DataFrame:
    """Keep one of each exact repeat, since a copy would count as independent evidence."""
    identity = ["time", "sensor", "variable", *layout.axes]
    rows = rows.sort_values([*identity, "row"])
    if not rows.duplicated(identity).any():
        return rows
    repeated = rows.duplicated([*identity, "value", "std"])
    count_skipped(grid.skipped, "exact duplicate", repeated.sum())
    rows = rows[~repeated]
    conflicting = rows.duplicated(identity).to_numpy()
    if conflicting.any():
        first, second = rows.iloc[conflicting.argmax() - 1], rows.iloc[conflicting.argmax()]
        what = "value" if first["value"] != second["value"] else "std"
        remedy = "Remove one, or give replicates their own sensor names."
        if "time" not in layout.roles:
            remedy += " No time column was found; name one with columns={'time': ...}."
        raise InputError(
            f"{column.locate(second['row'])}: sensor {second['sensor']!r} has the {what} "
            f"{second[what]} for {second['variable']!r} at {second['time']:.10g} s, but "
            f"{column.locate(first['row']).removeprefix(grid.source + ', ')} has {first[what]}. "
            f"{remedy}"
        )
    return rows


def _warn_about_assumed_letters(grid: Grid, rows: pd.DataFrame, confirmed: set[str]) -> None:
    """Warn if a name that the caller did not also spell out depends on the code page."""
    if grid.assumed_encoding is None:
        return
    for role in ("sensor", "variable"):
        for index, name in rows[role].drop_duplicates().items():
            if not name.isascii() and name_key(name) not in confirmed:
                warnings.warn(
                    f"{grid.source}, row {rows['row'][index]}: the file is not Unicode, and the "
                    f"{role} reads {name!r} in the code page {grid.assumed_encoding}. Pass "
                    "`encoding` to confirm or correct that.",
                    TrustWarning,
                    stacklevel=3,
                )
                return
