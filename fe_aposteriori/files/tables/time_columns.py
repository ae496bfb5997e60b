"""The ways in which a table may hold its times, judged by its headers and its first rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from .cells import Ambiguous, Grid, name_key, split_unit
from .heading import kind_of
from .timestamps import DOTTED_CLOCK, is_hhmm

PART_NAMES = {
    "year": "year yr yyyy yy jahr",
    "month": "month mon mo mm m monat",
    "day": "day dy dd d tag",
    "day_of_year": "doy day_of_year dayofyear jday julian_day yday jd",
    "hour": "hour hr hh stunde",
    "minute": "minute min mn mi mm",
    "second": "second sec ss",
}
# These also head humidity, minima, rain, wind direction, sunshine and the like.
_SHORT_NAMES = ("m", "d", "dd", "hr", "min", "mn", "mi", "mm", "sec", "ss")
_CLOCK_NAMES = ("time", "uhrzeit", "zeit", "tid", "tijd", "heure", "hora", "ora", "klo")
TIMELIKE = re.compile(
    r"time|zeit|(^|_)dat(e|um)|yrmo|yymm|hhmm|hr_?mi?n"
    r"|^(year|month|day|doy|hour|minute|epoch|elapsed)s?($|_)"
)
_COMPACT = re.compile(
    r"(18|19|20|21)\d\d(0[1-9]|1[0-2])(([0-2]\d|3[01])([0-2]\d:?([0-5]\d){0,2})?)?"
)


@dataclass(frozen=True)
class Reading:
    """The column of each part of the time. Digits alone leave it open what they are.

    Attributes
    ----------
    doubtful
        Further columns that may be parts of the time, or else measurements.
    """

    roles: dict[str, int]
    is_certain: bool = True
    doubtful: dict[str, int] = field(default_factory=dict)


class _Columns:
    """The content of the columns that have no other use."""

    def __init__(self, grid: Grid, taken: Collection[int], off: Collection[str]) -> None:
        self.off = off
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
        names = PART_NAMES[role].split() * (role not in self.off)
        found = [i for i in self.cells if self.keys[i] in names and i not in used]
        return min(found, key=lambda i: self.keys[i] in _SHORT_NAMES, default=None)

    def share_counting(self, place: int, role: str) -> float:
        """Return the share of the cells that can be hours, minutes or seconds."""
        if self.keys[place : place + 2] == ["min", "max"]:
            return 0
        form = r"\d+([.,]0+)?" if role == "minute" else r"\d+([.,]\d+)?"
        most, cells = 24 if role == "hour" else 60, self.cells[place]
        numbers = [float(cell.replace(",", ".")) for cell in cells if re.fullmatch(form, cell)]
        return sum(number <= most for number in numbers) / len(cells)

    def continues(self, roles: dict[str, int], place: int) -> bool:
        """Whether a short header carries on a run, as in hh mm or Year Month Day Hour Min."""
        key, before = self.keys[place], self.keys[place - 1]
        if place - 1 not in roles.values():
            return False
        if key == "hr":
            return before in ("dy", "dd") or (
                "year" in roles and self.named("minute", roles.values()) == place + 1
            )
        return before == "hh" or "minute" in roles or ("year" in roles and key != "mm")

    def with_counts(self, day: dict[str, int]) -> Reading:
        """Add the columns of hours, minutes and seconds."""
        roles, doubtful = dict(day), dict[str, int]()
        for role in ("hour", "minute", "second"):
            place = self.named(role, roles.values())
            if place is None:
                break
            is_short = self.keys[place] in _SHORT_NAMES
            # In a run, one damaged cell is an error and no reason to drop the column.
            is_run, share = self.continues(roles, place), self.share_counting(place, role)
            if is_short and not (share == 1 or (is_run and share > 0.5)):
                break
            is_apart = role == "hour" and place != max(day.values()) + 1
            if is_apart and self.whole_numbers(place, 0, 24) is None:
                break
            is_clear = not doubtful and (not is_short or is_run)
            (roles if is_clear else doubtful)[role] = place
        return Reading(roles, doubtful=doubtful)

    def with_clock(self, day: dict[str, int]) -> Reading:
        """Add the time of day: the next column, or one that is plainly a clock."""
        roles, following = dict(day), max(day.values()) + 1
        clocks = [place for place in self.cells if self.holds(place, "clock")]
        dotted = [i for i, cells in self.cells.items() if all(map(DOTTED_CLOCK.fullmatch, cells))]
        clocks = clocks or [place for place in dotted if self.keys[place] in _CLOCK_NAMES]
        if following in clocks or len(clocks) == 1:
            roles["time"] = clock = following if following in clocks else clocks[0]
            if self.holds(clock + 1, "half"):
                roles["am_pm"] = clock + 1
            is_count = self.whole_numbers(clock + 1, 0, 999) is not None
            if is_count and self.keys[clock + 1] == "ms" and self.cells[clock][0].count(":") > 1:
                roles["millisecond"] = clock + 1
            return Reading({r: i for r, i in roles.items() if r == "time" or r not in self.off})
        counted = self.with_counts(day)
        hour = (counted.roles | counted.doubtful).get("hour")
        if hour is not None and self.whole_numbers(hour, 0, 24) is not None:
            return counted
        key = self.keys[following] if following in self.cells else "none"
        if "hour" in self.off and (key in PART_NAMES["hour"].split() or key == "hours"):
            return counted
        has_hhmm = self.holds_hhmm(following)
        if has_hhmm and (not key or TIMELIKE.search(key)):
            return Reading(roles | {"time": following}, is_certain="date" not in day)
        is_clock = key in _CLOCK_NAMES or (following in dotted and TIMELIKE.search(key))
        is_long = has_hhmm and self.whole_numbers(following, 0, 100) is None  # for a humidity
        if hour is None and (is_clock or (key == "hr" and is_long)):
            return Reading(roles, doubtful={"time": following})
        return counted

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
            return [replace(reading, roles={"time": place})]
        return [reading]

    def from_year(self, place: int) -> list[Reading]:
        if "year" in self.off:
            return []
        if self.keys[place] in PART_NAMES["year"].split() and self.holds(place, "number"):
            roles = {"year": place}
            for role, most in (("month", 12), ("day", 31), ("day_of_year", 366)):
                found = self.named(role, roles.values())
                if found is None or len(roles) == 3:
                    continue
                is_short = self.keys[found] in _SHORT_NAMES
                is_inside = role == "month" and found + 1 == self.named("day", ()) == place + 2
                if not is_short or is_inside or self.whole_numbers(found, 1, most) is not None:
                    roles[role] = found
            if "day" in roles and "month" not in roles:
                roles["day_of_year"] = roles.pop("day")
            elif "day_of_year" in roles:
                roles.pop("month", None)
            reading = self.with_clock(roles) if len(roles) > 1 else Reading(roles)
            is_run = max(roles.values()) - min(roles.values()) == len(roles) - 1
            is_run &= len(roles) == 3 or self.keys[place] in ("yy", "yyyy")
            is_clear = is_run or not any(self.keys[i] in _SHORT_NAMES for i in roles.values())
            return [replace(reading, is_certain=reading.is_certain and is_clear)]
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


def time_readings(grid: Grid, taken: Collection[int], off: Collection[str]) -> list[Reading]:
    """Return each set of columns that holds dates, without the roles that are `off`."""
    columns = _Columns(grid, taken, off)
    dated = [reading for place in columns.cells for reading in columns.from_date(place)]
    return dated or [reading for place in columns.cells for reading in columns.from_year(place)]


def ask_which(grid: Grid, readings: list[Reading], lead: str = "") -> Ambiguous:
    """Return the error that spells out each reading as the caller would choose it."""
    choices = [
        {role: grid.key_of(place) for role, place in reading.roles.items()} for reading in readings
    ]
    keys = dict.fromkeys(key for choice in choices for key in choice.values())
    no_time = ", or pass columns={'time': None} if no column holds it" * (not lead)
    return Ambiguous(
        f"{grid.source}: {lead}the time may be in {', '.join(map(repr, keys))}. Choose, as in "
        f"{' or '.join(f'columns={choice}' for choice in choices[:6])}{no_time}.",
        {"columns": choices[0]},
    )
