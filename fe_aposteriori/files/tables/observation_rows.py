"""From the columns of a table to one checked row for each scalar observation."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, TrustWarning
from ...spelling import listing, nearest
from ..netcdf import GEOPOTENTIAL_UNITS, STANDARD_GRAVITY, plain_unit
from .absurd_values import absurd_values
from .cells import (
    Column,
    Grid,
    as_text,
    count_skipped,
    matching,
    name_key,
)
from .column_roles import AXES
from .dates import TWO_COLUMNS
from .numerals import NumberFormat
from .table_layout import (
    Layout,
    Sensor,
    checked_std,
    is_finite_number,
    out_of_range,
)
from .timestamps import SECONDS_PER_UNIT, TIME_ROLES, Clock

_MOST_WARNINGS = 10
_WITHOUT = "leaves a value without its {}. Fill it in on every row."

# Names are categories until the end, so that the work on them does not grow with the rows.


def _renamed(labels: pd.Categorical, names: Mapping[str, str]) -> pd.Categorical:
    return pd.Categorical([names.get(name, name) for name in labels.categories])[labels.codes]


def _overridden(
    numbers: pd.Series | np.ndarray, labels: pd.Series, given: Mapping[str, float]
) -> np.ndarray:
    """Return the number that is given for each row's label, and else the row's own."""
    found = np.array([given.get(name, np.nan) for name in labels.cat.categories])[labels.cat.codes]
    np.copyto(found, numbers, where=np.isnan(found))
    return found


def _spellings(stated: Iterable[str], names: Collection[str]) -> dict[str, str]:
    """Return the name that each text stands for, ignoring case where that is unambiguous."""
    loose: dict[str, str | None] = {}
    for name in names:
        loose[name_key(name)] = None if name_key(name) in loose else name
    return {text: loose.get(name_key(text)) or text for text in stated if text not in names}


def row_labels(
    grid: Grid,
    by_role: dict[str, Column],
    count: int,
    sensors: list[Sensor],
    variables: Mapping[Any, str],
) -> pd.DataFrame:
    """Return the sensor and variable that each row states, in the caller's spelling."""
    sensor, variable = (pd.Categorical([name])[np.zeros(count, int)] for name in ("", "value"))
    asked_for = np.ones(count, bool)
    if "variable" in by_role:
        variable = by_role["variable"].labels()
        if variables:
            stated = list(variable.categories)
            for name in variables:
                if not matching(name, stated):
                    raise InputError(
                        f"{grid.source} has no variable {name!r}. {nearest(name, stated)}"
                    )
            # In `matching`, T does not also take the rows of t where a table has both.
            meant = {
                stated[i]: variables[name] for name in variables for i in matching(name, stated)
            }
            asked_for, variable = variable.isin([*meant, ""]), _renamed(variable, meant)
    if "sensor" in by_role:
        sensor = by_role["sensor"].labels()
        if sensors:
            sensor = _renamed(sensor, _spellings(sensor.categories, {one.name for one in sensors}))
            # Without position columns, a misspelt name shows up as a sensor with no position.
            present = set(sensor.categories)
            absent = [one.name for one in sensors if one.name not in present]
            if absent and by_role.keys() & set(AXES):
                hint = nearest(absent[0], sorted(present))
                raise InputError(f"{grid.source} has no sensor {absent[0]!r}. {hint}")
    return pd.DataFrame({"sensor": sensor, "variable": variable, "asked_for": asked_for})


def inside_window(
    source: str, seconds: np.ndarray, window: Sequence[float | str | date] | None, clock: Clock
) -> np.ndarray:
    """Mark the rows in the window, and those with no time, which are dealt with later."""
    if window is None:
        return np.ones(len(seconds), bool)
    given = list(window) if isinstance(window, Iterable) and not isinstance(window, str) else []
    ends = [
        clock.seconds_at(end, "window") if isinstance(end, str | date | np.datetime64) else end
        for end in given
    ]
    numeric = all(is_finite_number(end) or end in (-np.inf, np.inf) for end in ends)
    if not (len(ends) == 2 and numeric and ends[0] <= ends[1]):
        raise InputError(
            f"window={window!r} must be (first, last), in seconds from `start` or as dates."
        )
    # An end such as 3 * 0.1 must keep the time 0.3.
    first, last = ends[0] - 1e-14 * abs(ends[0]), ends[1] + 1e-14 * abs(ends[1])
    outside = (seconds < first) | (seconds > last)
    if outside.any() and (outside | np.isnan(seconds)).all():
        raise InputError(
            f"{source} has no observation in the window from {ends[0]:.10g} to {ends[1]:.10g} s. "
            f"Its times run from {np.nanmin(seconds):.10g} to {np.nanmax(seconds):.10g} s"
            f"{'' if clock.is_zoned is None else f' after {clock.start}'}. "
            "Change `window` or `start`."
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
        numbers_read[wanted] = numbers.read(column.select(wanted))
    count_skipped(grid.skipped, "missing value", (np.isnan(values) & wanted).sum())

    # A row without values is skipped whatever else it holds, so only the others are checked.
    used = ~np.isnan(values).all(axis=0)
    if not used.any():
        raise InputError(
            f"{grid.source} has no observations: every value in "
            f"{listing(column.header for column in measured)} is missing or outside the window."
        )
    if any(role in by_role for role in TIME_ROLES):
        absent = labels["time"].isna().to_numpy() & used
        parts = [by_role[role].select(absent) for role in TIME_ROLES if role in by_role]
        for part in parts if absent.any() else ():
            if part.texts()[0].casefold() in numbers.missing_texts or part is parts[-1]:
                part.reject(np.ones(absent.sum(), bool), _WITHOUT.format("time"))
    for role in by_role.keys() & {"sensor", "variable"}:
        by_role[role].reject((labels[role] == "").to_numpy() & used, _WITHOUT.format(role))

    present = ~np.isnan(values.T)
    at, which = (index.astype(np.int32) for index in np.nonzero(present))
    rows = {"time": labels["time"].to_numpy()[at], "value": values.T[present]}
    rows["row"] = measured[0].cells.index.to_numpy()[at]
    del values  # Memory peaks in the lines below.
    for role in (*layout.axes, "std"):
        read = np.full(len(used), np.nan)
        if role in by_role:
            column = by_role[role].select(used)
            read[used] = stated = numbers.read(column)
            column.reject(*out_of_range(role, stated))
            if role == "std":
                column.reject(stated <= 0, "is not a standard deviation. Make it positive.")
        rows[role] = read[at] if role in by_role else np.broadcast_to(np.nan, len(at))
    for role, names in (
        ("sensor", [meaning.sensor and meaning.sensor.name for meaning in layout.values]),
        ("variable", [meaning.variable for meaning in layout.values]),
    ):
        rows[role] = labels[role].array[at] if None in names else pd.Categorical(names)[which]
    for place in (place for place, column in enumerate(measured) if is_geopotential(column)):
        heights = (which == place) & np.asarray(rows["variable"] == "h")
        rows["value"][heights] /= STANDARD_GRAVITY
        if "std" in by_role and is_geopotential(by_role["std"]):
            rows["std"][heights] /= STANDARD_GRAVITY
    return pd.DataFrame(rows, copy=False)


def is_geopotential(column: Column) -> bool:
    """Whether a column has the units of geopotential, and so is no height in metres."""
    return plain_unit(column.unit) in GEOPOTENTIAL_UNITS


def with_described_sensors(
    rows: pd.DataFrame, layout: Layout, sensors: list[Sensor], column: Column
) -> pd.DataFrame:
    """Apply the caller's positions and variables, and name nameless sensors by their position."""
    rows = rows.copy(deep=False)
    variables = {sensor.name: sensor.variable for sensor in sensors if sensor.variable}
    if variables and "sensor" in layout.roles:
        if len(layout.values) > 1:
            raise InputError(
                f"sensors[{next(iter(variables))!r}] has one variable, but `variables` gives every "
                "sensor several. Remove it from `sensors`."
            )
        own = rows["sensor"].astype(object).map(variables).astype(object)
        rows["variable"] = pd.Categorical(own.fillna(rows["variable"].astype(object)))
    for axis in layout.axes:
        if given := {sensor.name: sensor.position[axis] for sensor in sensors if sensor.position}:
            rows[axis] = _overridden(rows[axis], rows["sensor"], given)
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
        rows["sensor"] = pd.Categorical(names)[codes]
    return rows


def with_given_std(
    rows: pd.DataFrame,
    std: float | Mapping[str, float] | None,
    sensors: list[Sensor],
    other_names: Sequence[object],
) -> pd.DataFrame:
    """Apply the caller's standard deviations, from the most general to the most specific."""
    result = rows["std"].to_numpy(copy=True)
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
            result = _overridden(result, rows[role], given)
    elif std is not None:
        result[:] = checked_std(std, "`std`")
    if own := {sensor.name: sensor.std for sensor in sensors if sensor.std}:
        result = _overridden(result, rows["sensor"], own)
    return rows.assign(std=pd.Series(result, rows.index, copy=False))


def sorted_without_repeats(
    rows: pd.DataFrame, grid: Grid, layout: Layout, column: Column
) -> pd.DataFrame:
    """Keep one of each exact repeat, since a copy would count as independent evidence."""
    identity = ["time", "sensor", "variable", *layout.axes]
    key = np.searchsorted(np.unique(rows["time"]), rows["time"])
    for role in ("sensor", "variable"):
        key *= len(rows[role].cat.categories)
        key += rows[role].cat.codes.to_numpy()
    if (key[1:] > key[:-1]).all():
        return rows
    order = np.argsort(key, kind="stable")
    if np.diff(key[order]).all():
        return rows.take(order)
    rows = rows.sort_values([*identity, "row"])
    repeated = rows.duplicated([*identity, "value", "std"])
    count_skipped(grid.skipped, "exact duplicate", repeated.sum())
    rows = rows[~repeated]
    conflicting = rows.duplicated(identity).to_numpy()
    if conflicting.any():
        first, second = rows.iloc[conflicting.argmax() - 1], rows.iloc[conflicting.argmax()]
        what = "value" if first["value"] != second["value"] else "std"
        remedy = "Remove one, or give replicates their own sensor names."
        if not layout.roles.keys() & set(TIME_ROLES):
            remedy = "No time column was found: name one with columns={'time': ...}."
        if (
            not {"date", "time"} <= layout.roles.keys()
            and not (rows["time"] % SECONDS_PER_UNIT["d"]).any()
        ):
            remedy += f" {TWO_COLUMNS}"
        raise InputError(
            f"{column.locate(second['row'])}: sensor {second['sensor']!r} has the {what} "
            f"{second[what]} for {second['variable']!r} at {second['time']:.10g} s, but "
            f"{column.locate(first['row']).removeprefix(grid.source + ', ')} has {first[what]}. "
            f"{remedy}"
        )
    return rows


def warn_about_absurd_values(rows: pd.DataFrame, column: Column) -> None:
    """Name the values of each sensor that stand far apart from its others."""
    values, found = rows["value"].to_numpy(), list(absurd_values(rows))
    for count, (absurd, others) in enumerate(found[:_MOST_WARNINGS], start=1):
        first, marks = rows.iloc[absurd[0]], [f"{mark:.7g}" for mark in pd.unique(values[absurd])]
        more = f", as do {len(absurd) - 1:,} more values" * (len(absurd) > 1)
        beside = "looks like a mark for a gap"
        if len(others):
            low, high = values[others].min(), values[others].max()
            beside = f"stands far from the others, of {low:.6g} to {high:.6g}"
        rest = len(found) - count if count == _MOST_WARNINGS else 0
        warnings.warn(
            f"{column.locate(first['row'])}, sensor {first['sensor']!r}: {marks[0]!r} {beside}"
            f"{more}. It is taken as a measurement. If it is none, add it to `missing`, as in "
            f"missing=[{', '.join(marks[:6])}]."
            + f" {rest} more sensors have such values."
            * bool(rest),
            TrustWarning,
            stacklevel=3,
        )


def warn_about_changed_units(rows: pd.DataFrame, column: Column) -> None:
    """Warn if the column of units has several for one sensor and variable."""
    labels = column.labels()
    # The labels of a DataFrame's rows may repeat, and then point at no one cell.
    if len(labels.categories) < 2 or not column.cells.index.is_unique:
        return
    at = column.cells.index.get_indexer(pd.Index(rows["row"]))
    stated = rows[["sensor", "variable"]].assign(unit=labels[at], at=at)
    stated = stated[stated["unit"] != ""].drop_duplicates(["sensor", "variable", "unit"])
    for _, row in stated[stated.duplicated(["sensor", "variable"])].head(1).iterrows():
        warnings.warn(
            f"{column.describe(row['at'])} is another unit than sensor {row['sensor']!r} had "
            "before. Values are not converted: give them all in one unit.",
            TrustWarning,
            stacklevel=3,
        )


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
