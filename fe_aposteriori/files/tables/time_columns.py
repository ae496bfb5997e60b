"""The ways in which a table may hold its times, judged by its headers and its first rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from .cells import Ambiguous, Grid, name_key, split_unit
from .heading import kind_of
from .timestamps import is_hhmm

PART_NAMES = {
    "year": "year yr yyyy yy jahr",
    "month": "month mon mo mm monat",
    "day": "day dy dd tag",
    "day_of_year": "doy day_of_year dayofyear jday julian_day yday jd",
    "hour": "hour hr hh stunde",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}
TIMELIKE = re.compile(
    r"time|zeit|(^|_)dat(e|um)|yrmo|yymm|hhmm|hr_?mi?n"
    r"|^(year|month|day|doy|hour|minute|epoch|elapsed)s?($|_)"
)
_COMPACT = re.compile(
    r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(([0-2]\d|3[01])([0-2]\d:?([0-5]\d){0,2})?)?"
)


@dataclass(frozen=True)
class Reading:
    """The column of each part of the time. Digits alone leave it open what they are."""

    roles: dict[str, int]
    is_certain: bool = True


class _Columns:
    """The content of the columns that have no other use."""

    def __init__(self, grid: Grid, taken: Collection[int]) -> None:
        self.keys = [name_key(split_unit(header)[0]) for header in grid.headers]
        self.cells = {
            place: cells
            for place in range(len(grid.headers))
            if place not in taken and (cells := [c for c in grid.examples(place) if kind_of(c)])
        }

    def holds(self, place: int, kind: str) -> bool:
        cells = self.cells.get(place, [])
        return 2 * sum(kind_of(cell) == kind for cell in cells) > len(cells)

    def whole_numbers(self, place: int, least: int, most: int) -> np.ndarray | None:
        cells = self.cells.get(place, [""])
        if all(cell.isdecimal() and least <= int(cell) <= most for cell in cells):
            return np.array([int(cell) for cell in cells])
        return None

    def holds_hhmm(self, place: int) -> bool:
        numbers = self.whole_numbers(place, 0, 2400)
        if numbers is None:
            return all(re.fullmatch(r"[0-2]\d([0-5]\d){2}", c) for c in self.cells.get(place, [""]))
        return bool(is_hhmm(numbers).all())

    def named(self, role: str, used: Collection[int]) -> int | None:
        names = PART_NAMES[role].split()
        return next((i for i in self.cells if self.keys[i] in names and i not in used), None)

    def with_clock(self, day: dict[str, int]) -> Reading:
        """Add the time of day: the next column, or one that is plainly a clock."""
        roles, following = dict(day), max(day.values()) + 1
        clocks = [place for place in self.cells if self.holds(place, "clock")]
        if following in clocks or len(clocks) == 1:
            roles["time"] = clock = following if following in clocks else clocks[0]
            if self.holds(clock + 1, "half"):
                roles["am_pm"] = clock + 1
            if self.whole_numbers(clock + 1, 0, 999) is not None and self.keys[clock + 1] == "ms":
                roles["millisecond"] = clock + 1
            return Reading(roles)
        for role in ("hour", "minute", "second"):
            place = self.named(role, roles.values())
            if place is None or (role == "hour" and self.whole_numbers(place, 0, 24) is None):
                break
            roles[role] = place
        if "hour" in roles:
            return Reading(roles)
        key = self.keys[following] if following in self.cells else "none"
        if self.holds_hhmm(following) and (not key or TIMELIKE.search(key)):
            return Reading(roles | {"time": following}, is_certain="date" not in day)
        if self.named("hour", ()) == following:  # with a fraction
            roles["hour"] = following
        return Reading(roles)

    def from_date(self, place: int) -> list[Reading]:
        cells, key = self.cells[place], self.keys[place]
        is_compact = all(map(_COMPACT.fullmatch, cells)) and len(set(map(len, cells))) == 1
        if self.holds(place, "date"):
            has_clock = any(":" in cell.removesuffix(" 00:00:00") for cell in cells)
        elif is_compact and (
            TIMELIKE.search(key) or not key or len(set(cells)) > 1 < len(cells[0]) - 6
        ):
            has_clock = len(cells[0]) != 8
        else:
            return []
        reading = Reading({"date": place}) if has_clock else self.with_clock({"date": place})
        if len(reading.roles) == 1 and not (is_compact and len(cells[0]) == 6):
            return [Reading({"time": place})]
        return [reading]

    def from_year(self, place: int) -> list[Reading]:
        if self.keys[place] in PART_NAMES["year"].split() and self.holds(place, "number"):
            roles = {"year": place}
            for role in ("month", "day", "day_of_year"):
                if (found := self.named(role, roles.values())) is not None and len(roles) < 3:
                    roles[role] = found
            if "day" in roles and "month" not in roles:
                roles["day_of_year"] = roles.pop("day")
            elif "day_of_year" in roles:
                roles.pop("month", None)
            return [self.with_clock(roles) if len(roles) > 1 else Reading(roles)]
        if self.keys[place] or self.whole_numbers(place, 1900, 2100) is None:
            return []
        readings = []
        if self.whole_numbers(place + 1, 1, 366) is not None:
            reading = self.with_clock({"year": place, "day_of_year": place + 1})
            readings.append(Reading(reading.roles, is_certain="time" in reading.roles))
        roles = {"year": place}
        for role, least, most in (
            ("month", 1, 12),
            ("day", 1, 31),
            ("hour", 0, 24),
            ("minute", 0, 59),
        ):
            if self.whole_numbers(place + len(roles), least, most) is None:
                break
            roles[role] = place + len(roles)
        return [Reading(roles, is_certain=False)] * (len(roles) > 1) + readings


def time_readings(grid: Grid, taken: Collection[int]) -> list[Reading]:
    """Return each set of columns that holds dates."""
    columns = _Columns(grid, taken)
    dated = [reading for place in columns.cells for reading in columns.from_date(place)]
    return dated or [reading for place in columns.cells for reading in columns.from_year(place)]


def ask_which(grid: Grid, readings: list[Reading], lead: str = "") -> Ambiguous:
    """Return the error that spells out each reading as the caller would choose it."""
    choices = [
        {role: grid.key_of(place) for role, place in reading.roles.items()} for reading in readings
    ]
    keys = dict.fromkeys(key for choice in choices for key in choice.values())
    return Ambiguous(
        f"{grid.source}: {lead}the time may be in {', '.join(map(repr, keys))}. Choose, as in "
        f"{' or '.join(f'columns={choice}' for choice in choices[:6])}, or pass "
        "columns={'time': None} if no column holds it.",
        {"columns": choices[0]},
    )
