"""What each column of a table means, from its header and from what the caller says."""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from ...exceptions import InputError
from ...spelling import listing, nearest
from .cells import (
    Grid,
    as_text,
    matching,
    name_key,
    split_unit,
)
from .column_roles import ALIASES, AXES, CARTESIAN, POSITION_KINDS, RoleFinder


@dataclass(frozen=True)
class Sensor:
    """What the caller says about one sensor."""

    name: str
    position: dict[str, float]
    variable: str | None
    std: float | None
    column: str | int | None


@dataclass(frozen=True)
class ValueColumn:
    """A column of values, with the sensor and variable that its header stands for, if any."""

    place: int
    variable: str | None = None
    sensor: Sensor | None = None


@dataclass(frozen=True)
class Layout:
    """The places of a table's columns.

    Attributes
    ----------
    roles
        The column of each role other than the value. Beside a date, ``time`` is the time of day.
    axes
        The names of the coordinates.
    """

    roles: dict[str, int]
    values: list[ValueColumn]
    axes: tuple[str, ...]


def is_finite_number(value: object) -> TypeGuard[float]:
    """Whether an argument is a real number, and not a flag, NaN or infinity."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def checked_std(value: object, owner: str) -> float:
    """Return a standard deviation that the caller gave."""
    if not (is_finite_number(value) and value > 0):
        raise InputError(f"{owner} is {value!r}, but a standard deviation is a positive number.")
    return float(value)


def described_sensors(sensors: Mapping[Any, object]) -> list[Sensor]:
    """Check the `sensors` argument and put it in one form."""
    return [_described_sensor(as_text(name), given) for name, given in sensors.items()]


def _described_sensor(name: str, given: Any) -> Sensor:
    owner = f"sensors[{name!r}]"
    if not isinstance(given, Mapping):
        coordinates = list(given) if isinstance(given, tuple | list | np.ndarray) else [given]
        if not 1 <= len(coordinates) <= 3:
            raise InputError(f"{owner} has {len(coordinates)} coordinates. Give one, two or three.")
        given = dict(zip(CARTESIAN, coordinates))
    given = {{"lat": "latitude", "lon": "longitude"}.get(key, key): given[key] for key in given}
    keys = (*AXES, "variable", "std", "column")
    for key in given:
        if key not in keys:
            raise InputError(f"{owner} has the unknown key {key!r}. {nearest(key, keys)}")
    position = {axis: given[axis] for axis in AXES if axis in given}
    if position and tuple(position) not in POSITION_KINDS:
        raise InputError(
            f"{owner} has {listing(position)}. Give x[, y[, z]], or latitude and longitude."
        )
    for axis, value in position.items():
        if not is_finite_number(value):
            raise InputError(f"{owner} has {axis} = {value!r}. Give a finite number.")
        if problem := out_of_range(axis, np.array(value))[1]:
            raise InputError(f"{owner}: {value!r} {problem}")
    variable, std, column = given.get("variable"), given.get("std"), given.get("column")
    if isinstance(column, bool) or not isinstance(column, str | numbers.Integral | None):
        raise InputError(f"{owner} has column = {column!r}. Give a header, or a number from 1.")
    return Sensor(
        name,
        {axis: float(value) for axis, value in position.items()},
        None if variable is None else as_text(variable),
        None if std is None else checked_std(std, f"The std of {owner}"),
        column if isinstance(column, str | None) else int(column),
    )


def out_of_range(axis: str, values: np.ndarray) -> tuple[np.ndarray, str]:
    """Mark the coordinates that are not on the globe, and say why if there are any."""
    limit = {"latitude": 90, "longitude": 360}.get(axis, math.inf)
    wrong = np.abs(values) > limit
    problem = (
        f"is not a {axis}, which lies between -{limit} and {limit} degrees. "
        "Check the unit, and that latitude and longitude are not swapped."
    )
    return wrong, problem if wrong.any() else ""


def known_names(
    sensors: list[Sensor], variables: Mapping[Any, str], columns: Mapping[str, str | int | None]
) -> set[str]:
    """Return the `name_key` of every header that would mean something."""
    aliases = " ".join(ALIASES.values()).replace("|", " ").split()
    given = [*(sensor.column or sensor.name for sensor in sensors), *variables, *columns.values()]
    return {name_key(name) for name in (*aliases, *given)} - {""}


def find_layout(
    grid: Grid,
    sensors: list[Sensor],
    variables: Mapping[Any, str],
    columns: Mapping[str, str | int | None],
) -> Layout:
    """Decide whether a table is long or wide, and which column plays which role."""
    for role in columns:
        if role not in ALIASES:
            raise InputError(f"`columns` has the unknown role {role!r}. {nearest(role, ALIASES)}")
    finder = RoleFinder(grid, columns)
    if _is_wide(finder, sensors, variables):
        names = [sensor.name for sensor in sensors]
        renamed = {names[i]: new for old, new in variables.items() for i in matching(old, names)}
        for old in variables:
            if old != "value" and not matching(old, names):
                raise InputError(f"`variables` names {old!r}, which is not one of the `sensors`.")
        default = variables.get("value", "value")
        places, roles = _wide_columns(finder, sensors)
        values = [
            ValueColumn(place, sensor.variable or renamed.get(sensor.name, default), sensor)
            for place, sensor in zip(places, sensors)
        ]
    else:
        roles = finder.find("variable")
        if variables and not roles:
            values = [
                ValueColumn(finder.claim_value(old), as_text(new)) for old, new in variables.items()
            ]
        elif found := finder.find("value"):
            values = [ValueColumn(found["value"])]
        else:
            lack = f"no 'value' column among {listing(grid.headers)}. Name"
            raise InputError(
                f"{grid.source} has {lack if any(grid.headers) else 'no header row. Number'} the "
                "columns to read: with `variables` if each holds a variable, or with `sensors` if "
                "each holds a sensor."
            )
        is_one_sensor = len(sensors) == 1 and not finder.candidates("sensor")
        roles |= finder.time(is_series=is_one_sensor or not any(grid.headers))
        roles |= finder.find("sensor") | finder.find("std") | finder.position()
        if is_one_sensor:
            (sensor,) = sensors
            values = [ValueColumn(v.place, v.variable or sensor.variable, sensor) for v in values]
        elif sensors and "sensor" not in roles:
            raise InputError(
                f"{grid.source} has neither a sensor column nor a column for each of the "
                f"`sensors`; it has {listing(grid.headers)}. Pass columns={{'sensor': ...}}."
            )
    if "std" in roles and len({value.variable for value in values}) > 1:
        raise InputError(
            f"{grid.source}: the one column {grid.headers[roles['std']]!r} cannot be the standard "
            "deviation of several variables. Pass columns={'std': None} and `std` by variable."
        )
    return Layout(roles | finder.notes(roles), values, _common_axes(grid, roles, sensors))


def _is_wide(finder: RoleFinder, sensors: list[Sensor], variables: Mapping[Any, str]) -> bool:
    if not sensors or finder.columns.get("sensor") is not None:
        return False
    if any(sensor.column is not None for sensor in sensors):
        return True
    if any(matching(sensor.name, finder.grid.headers) for sensor in sensors):
        return not (finder.candidates("sensor") and finder.candidates("value"))
    names = [sensor.name for sensor in sensors]
    names_columns = any(old != "value" and not matching(old, names) for old in variables)
    if finder.candidates("value") or names_columns:
        return False
    if variables and finder.candidates("sensor"):
        return all(map(finder.places, names))
    return not finder.candidates("sensor") or any(map(finder.places, names))


def _wide_columns(finder: RoleFinder, sensors: list[Sensor]) -> tuple[list[int], dict[str, int]]:
    """Return the column of each sensor, and those of the roles."""
    headers = finder.grid.headers
    # Where some headers are numbers, such as depths, a slip must not choose a column by its place.
    by_place = not any(s.name.isdecimal() and matching(s.name, headers) for s in sensors)
    if len(sensors) == 1 and sensors[0].column is None and not finder.places(sensors[0].name):
        name, roles = sensors[0].name, {}
        if any(headers):
            roles = finder.time(is_series=True) | finder.find("std")
        only = finder.numeric()
        if len(only) != 1 or not any(headers) or _is_another_name(name, headers[only[0]]):
            only = []
        return [finder.claim(name, "sensors", only)], roles
    places = []
    for sensor in sensors:
        key = sensor.name if sensor.column is None else sensor.column
        found = finder.places(key, by_place)
        if isinstance(key, int):
            found = [key - 1] if 0 < key <= len(headers) else []
        places.append(finder.claim(key, "sensors", found))
    return places, finder.time(is_series=True) | finder.find("std")


def _is_another_name(name: str, header: str) -> bool:
    """Whether a lone column seems to belong to another sensor, as T10 does when T20 is sought."""
    bare = split_unit(header)[0]
    return name.isdecimal() or all(re.search(r"\d", text) for text in (name, bare))


def _common_axes(grid: Grid, roles: dict[str, int], sensors: list[Sensor]) -> tuple[str, ...]:
    owners = {tuple(sensor.position): f"sensors[{sensor.name!r}]" for sensor in sensors}
    owners[tuple(axis for axis in AXES if axis in roles)] = "the table"
    owners.pop((), None)
    if not owners:
        raise InputError(
            f"{grid.source} has no positions among {listing(grid.headers)}. Add x[, y[, z]] or "
            "latitude and longitude, name such columns with `columns`, or pass `sensors`."
        )
    if len(owners) > 1:
        kinds = ", but ".join(f"{owner} has {listing(axes)}" for axes, owner in owners.items())
        raise InputError(f"{grid.source}: {kinds}. Give every position in the same way.")
    return next(iter(owners))
