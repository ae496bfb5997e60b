"""Which column a name, a number or a role stands for."""

import re
import warnings
from collections.abc import Mapping

from ...exceptions import InputError, TrustWarning
from ...spelling import listing, nearest
from .cells import Grid, as_text, containing, matching, name_key, split_unit
from .heading import is_padded, kind_of
from .time_columns import Reading, ask_which, time_readings
from .timestamps import DAY_ROLES, SECONDS_PER_UNIT, TIME_ROLES
from .zones import ZONE_HEADER, is_zone

CARTESIAN = ("x", "y", "z")
GEOGRAPHIC = ("latitude", "longitude")
AXES = (*CARTESIAN, *GEOGRAPHIC)
POSITION_KINDS = (CARTESIAN[:1], CARTESIAN[:2], CARTESIAN, GEOGRAPHIC)

_TIME_WITH_UNIT = " ".join(f"{name}_{unit}" for name in ("time", "t") for unit in SECONDS_PER_UNIT)
_TIMELIKE = re.compile(r"time|(^|_)date|^(year|day|doy|hour|minute|epoch|elapsed)s?($|_)")
_COUNTERS = ("#", "no", "no.", "nr", "record", "index", "scan")
_DAY_PARTS = (
    {"date"},
    {"year"},
    {"year", "month"},
    {"year", "month", "day"},
    {"year", "day_of_year"},
)
# The names after a bar count only if none before it is there: `id` may just number the rows.
ALIASES = {
    "time": "time timestamp timestamps time_stamp datetime date_time date/time valid_time "
    f"time_utc date {_TIME_WITH_UNIT} | t seconds",
    **dict.fromkeys((role for role in TIME_ROLES if role != "time"), ""),  # Only when named.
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


class RoleFinder:
    """Hands out columns, each once: those that the caller names first, then the usual names."""

    def __init__(self, grid: Grid, columns: Mapping[str, str | int | None]) -> None:
        self.grid, self.columns = grid, columns
        self.taken: set[int] = set()
        self.named = {
            role: self.claim(header, "columns")
            for role, header in columns.items()
            if header is not None
        }

    def places(self, name: object, may_be_number: bool = True) -> list[int]:
        """Return the columns with this header, or else this number, or else this in their name."""
        grid, text = self.grid, as_text(name)
        if found := matching(name, grid.headers):
            return found
        if text.isdecimal():
            return [int(text) - 1] if may_be_number and 0 < int(text) <= len(grid.headers) else []
        return containing(name, grid.headers) or containing(name, grid.captions)

    def claim(self, name: object, argument: str, found: list[int] | None = None) -> int:
        """Take the one column that a name means."""
        grid, source = self.grid, self.grid.source
        found = self.places(name) if found is None else found
        if len(found) != 1:
            by_number = f"give its number in `{argument}`"
            if argument == "sensors":
                number = (found or self.numeric() or [0])[0] + 1
                by_number = (
                    f"give its number, as in sensors={{'a': {{'column': {number}, 'x': 0.1}}}}"
                )
            if found:
                captions = grid.captions or grid.headers
                choices = ", ".join(f"{place + 1} ({captions[place]!r})" for place in found[:12])
                raise InputError(
                    f"{source} has {len(found)} columns called {name!r}: numbers {choices}. "
                    f"To choose one, say more of its name, or {by_number}."
                )
            if not any(grid.headers):
                raise InputError(
                    f"{source} has no header row, and no column {name!r} among its "
                    f"{len(grid.headers)}: {listing(grid.sample[0])}. To choose one, {by_number}."
                )
            hint = " If its letters are misread, pass `encoding`." * bool(grid.assumed_encoding)
            raise InputError(
                f"{source} has no column {name!r}, which `{argument}` names. "
                f"{nearest(name, grid.headers)}{hint} Or {by_number}."
            )
        if found[0] in self.taken:
            raise InputError(
                f"{source}: {grid.describe(found[0])} is named twice. Give it one use."
            )
        self.taken.add(found[0])
        return found[0]

    def numeric(self) -> list[int]:
        """Return the free columns that hold numbers, other than a count of the rows."""
        return [
            place
            for place, header in enumerate(self.grid.headers)
            if place not in self.taken and name_key(header) not in _COUNTERS
            if 2 * (kinds := list(map(kind_of, self.grid.examples(place)))).count("number")
            > len(kinds) - kinds.count("")
        ]

    def claim_value(self, name: object) -> int:
        """Return the column of a key of `variables`, which may rename the plain value column."""
        named = self.named.get("value")
        if named is not None and named in self.places(name):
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
        for aliases in ALIASES[role].split("|"):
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

    def time(self, is_series: bool) -> dict[str, int]:
        """Return the column of each part of the time. In a series, dates need no known header."""
        named = {role: self.named[role] for role in TIME_ROLES if role in self.named}
        off = self.columns.keys() - self.named.keys()
        readings = time_readings(self.grid, self.taken - set(named.values()), off)
        keys = [name_key(split_unit(header)[0]) for header in self.grid.headers]
        if self.columns.get("date", "") is None:
            self.taken.update(place for place, key in enumerate(keys) if key == "date")
            readings = []
        found = self.candidates("time")
        if readings and "time" not in self.columns:  # Beside dates, T is a temperature.
            dated = {place for reading in readings for place in reading.roles.values()}
            bare = {place: split_unit(self.grid.headers[place]) for place in found}
            warm = [i for i in found if bare[i][0] == "T" and bare[i][1] not in SECONDS_PER_UNIT]
            found = [place for place in found if place in dated or place not in warm]
        if named.keys() - {"time"}:
            roles = named | (self.find("time") if named.keys() == {"date"} and found else {})
        elif sorted(keys[place] for place in found) == ["date", "time"]:
            roles = {"date": keys.index("date"), "time": keys.index("time")}
        elif found or "time" in self.columns:
            roles = self._with_other_parts(self.find("time"), readings)
        elif len(readings) == 1 and readings[0].is_certain and is_series:
            roles = readings[0].roles
        else:
            # Taking a series for a single time would be a bad way to be wrong.
            likely = [i for i, key in enumerate(keys) if _TIMELIKE.search(key)]
            likely = [place for place in likely if place not in self.taken]
            if readings and (likely or is_series or self.candidates("time")):
                raise ask_which(self.grid, readings)
            if likely:
                raise self._several("time", likely)
            return {}
        for reading in readings:
            if "date" in roles and reading.is_certain and roles.items() <= reading.roles.items():
                if "time" not in self.columns and named.keys() <= {"date"}:
                    roles = reading.roles
                elif "time" in roles and "am_pm" in reading.roles:  # No clock is whole without it.
                    roles = roles | {"am_pm": reading.roles["am_pm"]}
        for reading in readings:
            is_guess = roles != named and {*roles.values()} == {*reading.roles.values()}
            if is_guess and reading.doubtful and "time" not in self.columns:
                self._leave_out(reading, is_series)
        if roles.keys() - {"time"} and roles.keys() & set(DAY_ROLES) not in _DAY_PARTS:
            raise InputError(
                f"`columns` has the parts {listing(roles)} of a time. Give its day as 'date', as "
                "'year' with 'month' and 'day', or as 'year' with 'day_of_year'."
            )
        self.taken.update(roles.values())
        return roles

    def _leave_out(self, reading: Reading, is_series: bool) -> None:
        """Say that a column may be a part of the time. Ask, if times repeat without it."""
        grid = self.grid
        parts = {"date" if len(reading.roles) == 1 else r: i for r, i in reading.roles.items()}
        both = [Reading(parts | reading.doubtful), Reading(reading.roles)]
        doubt = f"{grid.describe(min(reading.doubtful.values()))} may be a part of the time"
        times = list(zip(*map(grid.examples, parts.values())))
        if is_series and len(set(times)) < len(times):
            raise ask_which(grid, both, f"{doubt}, so ")
        with_it, without = ({r: grid.key_of(i) for r, i in one.roles.items()} for one in both)
        warnings.warn(
            f"{grid.source}: {doubt}, but is left out. If it is one, pass columns={with_it}; "
            f"if not, columns={without}.",
            TrustWarning,
            stacklevel=2,
        )

    def notes(self, roles: Mapping[str, int]) -> dict[str, int]:
        """Return the columns that state the zone of each time and the unit of each value."""
        grid, found = self.grid, dict[str, int]()
        timed = [roles[role] for role in TIME_ROLES if role in roles]
        for place, header in enumerate(grid.headers):
            if place in self.taken or grid.naive_times_are_utc:
                continue
            key, cells = name_key(split_unit(header)[0]), set(grid.examples(place))
            follows = place - 1 in timed and cells and all(map(is_zone, cells))
            if timed and (ZONE_HEADER.fullmatch(key) or follows):
                found.setdefault("zone", place)
            elif key in ("unit", "units", "einheit"):
                found.setdefault("unit", place)
        return found

    def _with_other_parts(self, roles: dict[str, int], readings: list[Reading]) -> dict[str, int]:
        """A column that holds only a part of the time must not pass for seconds."""
        place, is_named = roles.get("time", -1), "time" in self.named
        for reading in (each for each in readings if place in each.roles.values()):
            header, unit = split_unit(self.grid.headers[place])
            if len(reading.roles) == 1:
                return reading.roles if is_named else roles
            is_plain = name_key(header) in ("time", "t") and not reading.is_certain
            counts = is_plain and not any(map(is_padded, self.grid.examples(place)))
            if (
                counts
                or unit in SECONDS_PER_UNIT
                or (is_named and place == reading.roles.get("date"))
            ):
                break
            if reading.is_certain and not is_named:
                return reading.roles
            role, other = (
                ("date", "time") if place == reading.roles.get("date") else ("time", "date")
            )
            alone = {role: self.grid.key_of(place), other: None}
            lead = f"{self.grid.describe(place)} seems to be only a part of the time, so "
            doubt = ask_which(self.grid, [reading], lead)
            doubt.args = (f"{doubt} To read that column alone, pass columns={alone}.",)
            raise doubt
        return roles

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
        headers = [self.grid.key_of(place) for place in places]
        seconds = " Plain numbers are seconds, unless the header has a unit." * (role == "time")
        return InputError(
            f"{self.grid.source}: the {role} may be in {listing(map(str, headers))}. Choose, as in "
            f"columns={{{role!r}: {headers[-1]!r}}}, or pass None there if no column holds it."
            f"{seconds}"
        )
