"""From the columns of a table to one checked row for each scalar observation."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, TrustWarning
from ...spelling import listing, nearest
from .cells import (
    Column,
    Grid,
    as_text,
    count_skipped,
    matching,
    name_key,
)
from .numerals import NumberFormat
from .table_layout import (
    AXES,
    Layout,
    Sensor,
    checked_std,
    is_finite_number,
    out_of_range,
)
from .timestamps import SECONDS_PER_UNIT, TWO_COLUMNS

_COMMON_MARKERS = (-999.0, -999.9, -999.99, -6999.0, -7999.0, -9999.9, -99999.0, -999999.0)


def _respelled(texts: np.ndarray, names: Mapping[str, str]) -> np.ndarray:
    """Return what `names` gives for each text, ignoring case where that is unambiguous."""
    codes, distinct = pd.factorize(texts)
    loose: dict[str, str | None] = {}
    for name, new in names.items():
        loose[name_key(name)] = None if name_key(name) in loose else new
    return np.array([names.get(text, loose.get(name_key(text))) for text in distinct], object)[
        codes
    ]


def row_labels(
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


def inside_window(
    source: str, seconds: np.ndarray, window: Sequence[float] | None, origin: pd.Timestamp | None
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


def scalar_rows(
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


def with_described_sensors(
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


def with_given_std(
    rows: pd.DataFrame,
    std: float | Mapping[str, float] | None,
    sensors: list[Sensor],
    other_names: Sequence[object],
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


def sorted_without_repeats(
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
            remedy = "No time column was found: name one with columns={'time': ...}."
        if "clock" not in layout.roles and not (rows["time"] % SECONDS_PER_UNIT["d"]).any():
            remedy += f" {TWO_COLUMNS}"
        raise InputError(
            f"{column.locate(second['row'])}: sensor {second['sensor']!r} has the {what} "
            f"{second[what]} for {second['variable']!r} at {second['time']:.10g} s, but "
            f"{column.locate(first['row']).removeprefix(grid.source + ', ')} has {first[what]}. "
            f"{remedy}"
        )
    return rows


def warn_about_assumed_letters(grid: Grid, rows: pd.DataFrame, confirmed: set[str]) -> None:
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
