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
from .timestamps import SECONDS_PER_UNIT

CARTESIAN = ("x", "y", "z")
GEOGRAPHIC = ("latitude", "longitude")
AXES = (*CARTESIAN, *GEOGRAPHIC)
POSITION_KINDS = (CARTESIAN[:1], CARTESIAN[:2], CARTESIAN, GEOGRAPHIC)

_TIME_WITH_UNIT = " ".join(f"{name}_{unit}" for name in ("time", "t") for unit in SECONDS_PER_UNIT)
# The names after a bar count only if none before it is there: `id` may just number the rows.
_ALIASES = {
    "time": "time timestamp time_stamp datetime date_time date/time valid_time time_utc date "
    f"{_TIME_WITH_UNIT} | t seconds",
    "date": "",  # Only by name, since a lone `date` is the time.
    "sensor": "sensor sensor_id sensorid sensor_name station station_id stationid station_name "
    "| site site_id probe name | id",
    "variable": "variable var quantity parameter",
    "value": "value | observation observed measurement reading | obs",
    "std": "std sigma stdev stddev std_dev sd standard_deviation uncertainty",
    "x": "x x_m",
    "y": "y y_m",
    "z": "z z_m",
    "latitude": "latitude lat lat_deg latitude_deg",
    "longitude": "longitude lon long lng lon_deg longitude_deg",
}


@dataclass(frozen=True)
class Sensor:
    """What the caller says about one sensor."""

    name: str
    position: dict[str, float]
    variable: str | None
    std: float | None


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
        The column of each role other than the value. ``clock`` is a time of day beside a date.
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
    keys = (*AXES, "variable", "std")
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
    variable, std = given.get("variable"), given.get("std")
    return Sensor(
        name,
        {axis: float(value) for axis, value in position.items()},
        None if variable is None else as_text(variable),
        None if std is None else checked_std(std, f"The std of {owner}"),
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
    sensors: list[Sensor], variables: Mapping[Any, str], columns: Mapping[str, str | None]
) -> set[str]:
    """Return the `name_key` of every header that would mean something."""
    aliases = " ".join(_ALIASES.values()).replace("|", " ").split()
    given = [*(sensor.name for sensor in sensors), *variables, *columns.values()]
    return {name_key(name) for name in (*aliases, *given)} - {""}


def find_layout(
    grid: Grid,
    sensors: list[Sensor],
    variables: Mapping[Any, str],
    columns: Mapping[str, str | None],
) -> Layout:
    """Decide whether a table is long or wide, and which column plays which role."""
    for role in columns:
        if role not in _ALIASES:
            raise InputError(f"`columns` has the unknown role {role!r}. {nearest(role, _ALIASES)}")
    finder = _RoleFinder(grid, columns)
    if _is_wide(finder, sensors, variables):
        names = [sensor.name for sensor in sensors]
        renamed = {names[i]: new for old, new in variables.items() for i in matching(old, names)}
        for old in variables:
            if old != "value" and not matching(old, names):
                raise InputError(f"`variables` names {old!r}, which is not one of the `sensors`.")
        default = variables.get("value", "value")
        values = [
            ValueColumn(
                finder.claim(sensor.name, "sensors"),
                sensor.variable or renamed.get(sensor.name, default),
                sensor,
            )
            for sensor in sensors
        ]
        roles = finder.time() | finder.find("std")
    else:
        roles = finder.find("variable")
        if variables and not roles:
            values = [
                ValueColumn(finder.claim_value(old), as_text(new)) for old, new in variables.items()
            ]
        elif found := finder.find("value"):
            values = [ValueColumn(found["value"])]
        else:
            raise InputError(
                f"{grid.source} has no 'value' column among {listing(grid.headers)}. Name the "
                "columns to read: with `variables` if each holds a variable, or with `sensors` if "
                "each holds a sensor."
            )
        roles |= finder.time() | finder.find("sensor") | finder.find("std") | finder.position()
        if sensors and "sensor" not in roles:
            raise InputError(
                f"{grid.source} has neither a sensor column nor a column for each of the "
                f"`sensors`; it has {listing(grid.headers)}. Pass columns={{'sensor': ...}}."
            )
    if "std" in roles and len({value.variable for value in values}) > 1:
        raise InputError(
            f"{grid.source}: the one column {grid.headers[roles['std']]!r} cannot be the standard "
            "deviation of several variables. Pass columns={'std': None} and `std` by variable."
        )
    return Layout(roles, values, _common_axes(grid, roles, sensors))


def _is_wide(finder: "_RoleFinder", sensors: list[Sensor], variables: Mapping[Any, str]) -> bool:
    if not sensors or finder.columns.get("sensor") is not None:
        return False
    if any(matching(sensor.name, finder.grid.headers) for sensor in sensors):
        return not (finder.candidates("sensor") and finder.candidates("value"))
    return not (finder.candidates("sensor") or finder.candidates("value") or variables)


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


class _RoleFinder:
    """Hands out columns, each once: those that the caller names first, then the usual names."""

    def __init__(self, grid: Grid, columns: Mapping[str, str | None]) -> None:
        self.grid, self.columns = grid, columns
        self.taken: set[int] = set()
        self.named = {
            role: self.claim(header, "columns")
            for role, header in columns.items()
            if header is not None
        }

    def claim(self, name: object, argument: str) -> int:
        source, headers = self.grid.source, self.grid.headers
        found = matching(name, headers)
        if not found:
            hint = " If its letters are misread, pass `encoding`." * bool(
                self.grid.assumed_encoding
            )
            raise InputError(
                f"{source} has no column {name!r}, which `{argument}` names. "
                f"{nearest(name, headers)}{hint}"
            )
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns called {name!r}. Rename them.")
        if found[0] in self.taken:
            raise InputError(f"{source}: the column {name!r} is named twice. Give it one use.")
        self.taken.add(found[0])
        return found[0]

    def claim_value(self, name: object) -> int:
        """Return the column of a key of `variables`, which may rename the plain value column."""
        named = self.named.get("value")
        if named is not None and named in matching(name, self.grid.headers):
            return named
        if name == "value" and (found := self.find("value")):
            return found["value"]
        return self.claim(name, "variables")

    def candidates(self, role: str) -> list[int]:
        if role in self.columns:
            return [self.named[role]] if role in self.named else []
        declared = self.grid.declared_roles.get(role)
        if declared is not None and declared not in self.taken:
            return [declared]
        keys = [name_key(split_unit(header)[0]) for header in self.grid.headers]
        for aliases in _ALIASES[role].split("|"):
            found = [i for i, key in enumerate(keys) if key in aliases.split()]
            if free := [place for place in found if place not in self.taken]:
                return free
        return []

    def find(self, role: str) -> dict[str, int]:
        found = self.candidates(role)
        if len(found) > 1:
            raise self._several(role, found)
        self.taken.update(found)
        return {role: found[0]} if found else {}

    def time(self) -> dict[str, int]:
        keys = [name_key(split_unit(header)[0]) for header in self.grid.headers]
        if "date" in self.named:
            clock = self.find("time")
            return {"time": self.named["date"]} | ({"clock": clock["time"]} if clock else {})
        if "date" in self.columns:
            self.taken.update(place for place, key in enumerate(keys) if key == "date")
        found = self.candidates("time")
        if sorted(keys[place] for place in found) == ["date", "time"]:
            return {"time": keys.index("date"), "clock": keys.index("time")}
        if not found and "time" not in self.columns:
            # Taking a series for a single time would be a bad way to be wrong.
            timelike = re.compile(
                r"time|(^|_)date|^(year|day|doy|hour|minute|epoch|elapsed)s?($|_)"
            )
            likely = [i for i, key in enumerate(keys) if timelike.search(key)]
            if likely := [place for place in likely if place not in self.taken]:
                raise self._several("time", likely)
        return self.find("time")

    def position(self) -> dict[str, int]:
        kinds = [kind for kind in (CARTESIAN, GEOGRAPHIC) if self.named.keys() & set(kind)]
        if not kinds:
            # Beside latitude and longitude, a lone z is a height and not a third coordinate.
            kinds = [
                kind for kind in (CARTESIAN, GEOGRAPHIC) if any(map(self.candidates, kind[:2]))
            ]
        if len(kinds) > 1:
            raise InputError(
                f"{self.grid.source} has both x or y and latitude or longitude. Choose by naming "
                "one kind alone in `columns`, as in columns={'latitude': 'lat'}."
            )
        roles: dict[str, int] = {}
        for axis in kinds[0] if kinds else ():
            roles |= self.find(axis)
        if roles and tuple(roles) not in POSITION_KINDS:
            raise InputError(
                f"{self.grid.source} has the coordinates {listing(roles)}, but a position is "
                "x[, y[, z]] or latitude and longitude. Name the columns with `columns`."
            )
        return roles

    def _several(self, role: str, places: list[int]) -> InputError:
        headers = [self.grid.headers[place] for place in places]
        return InputError(
            f"{self.grid.source}: the {role} may be in {listing(headers)}. Choose, as in "
            f"columns={{{role!r}: {headers[-1]!r}}}, or pass None there if no column holds it."
        )
