"""The times of a table as seconds: from numbers or dates, in one column or several, in any zone."""

import re
import warnings
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, timedelta, tzinfo
from datetime import timezone as fixed_offset

import numpy as np
import pandas as pd

from ...exceptions import InputError, TrustWarning
from .cells import Column, as_text, name_key
from .dates import (
    EXAMPLE,
    TWO_COLUMNS,
    DateOrder,
    Describe,
    Stamps,
    calendar_days,
    parse_dates,
    with_century,
)
from .numerals import NumberFormat
from .zones import is_zone, seconds_ahead

SECONDS_PER_UNIT = {
    name: seconds
    for names, seconds in [
        ("ms millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days doy", 86400.0),
        ("week weeks", 7 * 86400.0),
    ]
    for name in names.split()
}
DAY_ROLES = ("date", "year", "month", "day", "day_of_year")
TIME_ROLES = (*DAY_ROLES, "time", "am_pm", "hour", "minute", "second", "millisecond")
DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])(\.[0-5]\d){1,2}")

_OFFSET = re.compile(r"(?:z|utc|gmt)?\s*(?:([-+])(\d{1,2})(?::?(\d\d))?)?")
_ZONE_IN_HEADER = re.compile(r"(?:utc|gmt) ?[-+]\d\d?(?::?\d\d)?")
_DATE_HEADER = re.compile(r"date|datum|yrmo|month|yy?mm")
_ANY_DAY = "2000-01-01"


@dataclass(frozen=True)
class Clock:
    """How dates that the caller gives compare with those of a table.

    Attributes
    ----------
    start
        The date of time 0, in any form.
    zone
        That of dates which state none.
    is_zoned
        Whether the table's dates have a zone. None if it has no dates.
    """

    start: object = None
    zone: tzinfo | None = None
    order: DateOrder = DateOrder()
    is_zoned: bool | None = None

    def date(self, given: object, name: str) -> pd.Timestamp:
        """Return a date in UTC, or with no zone if the table has none."""
        shown = f"{name}={given if isinstance(given, str) else str(given)!r}"
        stamps = parse_dates([as_text(given)], self.order, lambda _: shown)
        date = _on_one_clock(stamps, self.zone, lambda _: shown)[0]
        if self.is_zoned and date.tz is None:
            problem = "has no time zone, but the table's times have. Add an offset, or pass"
            raise InputError(f"{shown} {problem} `timezone`.")
        if self.is_zoned is False and date.tz is not None:
            problem = "has a time zone, but the table's times have none. Pass theirs as"
            raise InputError(f"{shown} {problem} `timezone`.")
        return date

    def seconds_at(self, given: object, name: str) -> float:
        """Return the seconds from the start to a date."""
        if self.start is None:
            raise InputError(f"{name}={str(given)!r} needs a table with dates, or a `start`.")
        start = self.date(self.start, "start")
        date = replace(self, is_zoned=start.tz is not None).date(given, name)
        return (date - start) / pd.Timedelta(seconds=1)


def is_time_unit(text: str) -> bool:
    """Whether a cell is what a row of units has under the time."""
    return text.strip("()[]").casefold().split(" since ")[0] in {*SECONDS_PER_UNIT, "ts"}


def is_hhmm(values: np.ndarray) -> np.ndarray:
    """Mark the numbers that can be hours and minutes written together."""
    return (values % 1 == 0) & (values >= 0) & (values <= 2400) & (values % 100 < 60)


def unit_of(header: str, stated: str) -> str:
    """Return the unit of a column of times, which may be the last word of its header."""
    unit, suffix = stated.casefold(), name_key(header).rpartition("_")[2]
    return suffix if unit in ("", "ts", "-") and suffix in SECONDS_PER_UNIT else unit


def read_times(
    parts: Mapping[str, Column],
    numbers: NumberFormat,
    clock: Clock,
    naive_times_are_utc: bool,
    zones: Column | None,
) -> tuple[np.ndarray, Clock]:
    """Return the seconds of each row (NaN where it has no time), and the clock they are on."""
    main = next(iter(parts.values()))
    if len(parts) == 1 and parts.keys() <= {"time", "date"}:
        column, codes = _filled(main, numbers)
        times = _seconds_or_dates(column, numbers, clock.order, "date" in parts)
    else:
        column, codes, times = _assembled(parts, numbers, clock.order)
    if isinstance(times, Stamps):
        zone = clock.zone or _stated_zone(parts)
        # Beside times that have a zone already, such a column only describes the site.
        says_utc = any(re.search("utc|gmt", part.header.casefold()) for part in parts.values())
        if (
            zones is not None
            and np.isnan(times.offset).all()
            and not says_utc
            and (clock.zone or not zone)
        ):
            timed = codes >= 0
            column, local = main.select(timed), times.local[codes[timed]]
            times, zone = _in_zones(local, zones.select(timed), zone, numbers)
            codes = np.where(timed, np.cumsum(timed) - 1, -1)
        if zone is None and (naive_times_are_utc or (times.offset == 0).all()):
            zone = UTC
        dates = _on_one_clock(times, zone, column.describe)
        clock = replace(clock, zone=zone, is_zoned=dates.tz is not None)
        start = dates.min() if clock.start is None else clock.date(clock.start, "start")
        clock = replace(clock, start=start)
        times = np.asarray((dates - start) / pd.Timedelta(seconds=1))
    return np.append(times, np.nan)[codes], clock


def _filled(column: Column, numbers: NumberFormat) -> tuple[Column, np.ndarray]:
    """Return each content once, and the position among those of every cell, or -1 for a gap."""
    distinct, codes = column.distinct()
    if distinct.cells.dtype.kind in "iuf":
        present = ~np.isnan(numbers.read(distinct))
    elif distinct.cells.dtype.kind in "mM":
        present = distinct.cells.notna().to_numpy()
    else:
        gaps = numbers.missing_texts
        present = np.array([text.casefold() not in gaps for text in distinct.texts()], bool)
    return distinct.select(present), np.where(present, np.cumsum(present) - 1, -1)[codes]


def _seconds_or_dates(
    column: Column, numbers: NumberFormat, order: DateOrder, is_date: bool
) -> np.ndarray | Stamps:
    cells = column.cells
    if cells.dtype.kind == "M" and len(cells):
        dates = pd.DatetimeIndex(cells)
        local = dates.tz_localize(None)
        ahead = (local - dates.tz_convert(None)).total_seconds() if dates.tz else np.nan
        return Stamps(local.to_numpy(), np.zeros(len(dates)) + np.asarray(ahead))
    if all(isinstance(cell, timedelta) for cell in cells):
        return np.array([cell.total_seconds() for cell in cells])
    # The commoner kind decides, so that an error points at the odd cell out.
    sample = cells.iloc[:: max(len(cells) // 100, 1)].tolist()
    if 2 * sum(numbers.value(cell) is not None for cell in sample) < len(sample):
        return parse_dates(column.texts(), order, column.describe)
    values = numbers.read(column)
    unit, _, epoch = unit_of(column.header, column.unit).partition(" since ")
    if unit not in SECONDS_PER_UNIT:
        return _bare_numbers(column, values, order, is_date)
    seconds = values * SECONDS_PER_UNIT[unit]
    if not epoch:
        return seconds
    zero = parse_dates(
        [epoch], order, lambda _: f"{column.describe(0)} counts from {epoch!r}, which"
    )
    column.reject(~(np.abs(seconds) < 7e10), f"is thousands of years from {epoch}. Check its unit.")
    return Stamps(zero.local + _duration(seconds), zero.offset.repeat(len(seconds)))


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e6).astype("m8[us]")


def _bare_numbers(
    column: Column, values: np.ndarray, order: DateOrder, is_date: bool
) -> np.ndarray | Stamps:
    """Return numbers with no unit of time: as seconds, unless their digits are those of dates."""
    hint = f"If these are seconds, write the header as '{column.header} (s)'."
    is_whole = not (values % 1).any()
    is_date = is_date or bool(_DATE_HEADER.search(column.header.casefold()))

    def have_digits(count: int) -> np.ndarray:
        return (values >= 1800 * 10 ** (count - 4)) & (values < 2200 * 10 ** (count - 4))

    def dates(texts: list[str]) -> Stamps:
        try:
            return parse_dates(texts, order, column.describe)
        except InputError as error:
            error.args = (f"{error} {hint}",)
            raise

    if any((have_digits(n).any() if n > 10 else have_digits(n).all()) for n in (8, 10, 12, 14)):
        return dates(
            list(
                map(
                    str if is_whole else as_text, values.astype(int if is_whole else float).tolist()
                )
            )
        )
    if is_whole and (have_digits(6) & (values % 100 >= 1) & (values % 100 <= 12)).all():
        if not is_date:
            remedy = f"If so, pass columns={{'date': {column.header!r}}}."
            column.fail(0, f"may be a year and a month. {remedy} {hint}")
        if not order.covers_year:
            return dates([f"{value:.0f}" for value in values])
    if is_date and is_whole and all(len(text) == 6 for text in column.texts()):
        return dates([f"{text[:2]}-{text[2:4]}-{text[4:]}" for text in column.texts()])
    if (
        is_date
        and is_whole
        and (have_digits(7) & (values % 1000 >= 1) & (values % 1000 < 367)).all()
    ):
        years = (values // 1000 - 1970).astype(int).astype("M8[Y]")
        return Stamps(years + _duration((values % 1000 - 1) * 86400), np.full(len(values), np.nan))
    if column.unit.casefold() not in ("", "-", "ts", "utc"):
        column.fail(0, f"has the unit {column.unit!r}. The units of time are ms, s, min, h and d.")
    doubt = None
    if ((values > 25569) & (values < 73051)).all():  # 1970 to 2099, as spreadsheets count days
        days = f"may be a spreadsheet's count of days. If so, format it as a date. {hint}"
        if is_date or "stamp" in column.header.casefold():
            column.fail(0, days)
        doubt = None if is_whole else days
    elif column.cells.dtype.kind == "O" and is_hhmm(values).all():
        texts = column.texts()
        if {len(text) for text in texts} == {4} and min(texts) < "1" and is_whole:
            doubt = f"is read as seconds, but may be hours and minutes. {TWO_COLUMNS} {hint}"
    elif have_digits(4).all() and (is_date or np.ptp(values) < len(values) > 1):
        remedy = f"If so, pass columns={{'year': {column.header!r}}}."
        doubt = f"is read as seconds, but may be a year. {remedy} {hint}"
    elif (values > 3e11).all():  # As seconds, these are ten thousand years.
        doubt = (
            "is read as seconds, but may be Unix time in a finer unit. For milliseconds "
            f"(13 digits), write the header as '{column.header} (ms since 1970-01-01)'. {hint}"
        )
    if doubt:
        warnings.warn(f"{column.describe(0)} {doubt}", TrustWarning, stacklevel=2)
    return values


def _assembled(
    parts: Mapping[str, Column], numbers: NumberFormat, order: DateOrder
) -> tuple[Column, np.ndarray, Stamps]:
    """Return the dates of the rows that have every part, and each row's position among them."""
    whole = np.logical_and.reduce([_filled(part, numbers)[1] >= 0 for part in parts.values()])
    parts = {role: part.select(whole) for role, part in parts.items()}
    main = next(iter(parts.values()))
    if not whole.any():
        raise InputError(f"{main.locate(0).rpartition(', ')[0]} has no row with a whole time.")
    local, offset = _days(parts, numbers, order)
    if "time" in parts:
        seconds, own_offset = _time_of_day(parts["time"], main.header, numbers)
        offset = np.where(np.isnan(own_offset), offset, own_offset)
        if "am_pm" in parts:
            afternoon = np.strings.startswith(np.strings.lower(parts["am_pm"].texts()), "p")
            parts["time"].reject(seconds >= 13 * 3600, "does not go with AM or PM.")
            seconds = seconds % 43200 + 43200 * afternoon
        local = local + _duration(seconds)
    for role, most in (("hour", 24), ("minute", 60), ("second", 60), ("millisecond", 1000)):
        if role in parts:
            values = numbers.read(parts[role])
            remedy = " For hours and minutes together, use the role 'time'." * (role == "hour")
            parts[role].reject(~((values >= 0) & (values <= most)), f"is no {role}.{remedy}")
            local = local + _duration(values * SECONDS_PER_UNIT[role])
    return parts.get("time", main), np.where(whole, np.cumsum(whole) - 1, -1), Stamps(local, offset)


def _days(parts: Mapping[str, Column], numbers: NumberFormat, order: DateOrder) -> Stamps:
    if "date" in parts:
        column, codes = parts["date"].distinct()
        days = _seconds_or_dates(replace(column, unit=""), numbers, order, is_date=True)
        if not isinstance(days, Stamps):
            column.fail(0, f"is not a date. {EXAMPLE}")
        if parts.keys() & {"time", "hour"}:
            column.reject(
                days.local != days.local.astype("M8[D]"),
                "has a time of day already. Choose one column with columns={'time': ...}.",
            )
        return Stamps(days.local[codes], days.offset[codes])
    read = {role: numbers.read(parts[role]) for role in DAY_ROLES if role in parts}
    year, ones = read["year"], np.ones(len(read["year"]))
    year = np.where(year < 100, with_century(year), year)
    first, following = (calendar_days(*np.array([y, ones, ones], int)) for y in (year, year + 1))
    length = (following - first).astype(float)
    parts["year"].reject(
        (year < 1000) | (year > 9998) | (year % 1 > 0) * (len(read) > 1), "is no year."
    )
    day = read.get("day_of_year", 1 + year % 1 * length)
    if "day_of_year" in read:
        parts["day_of_year"].reject((day < 1) | (day >= length + 1), "is no day of its year.")
    if "month" in read:
        day = read.get("day", ones)
        first = calendar_days(*np.array([year, read["month"], day], int))
        parts.get("day", parts["month"]).reject(np.isnat(first), "does not give a valid date.")
        day = 1 + day % 1
    return Stamps(first + _duration((day - 1) * 86400), ones * np.nan)


def _time_of_day(
    cells: Column, beside: str, numbers: NumberFormat
) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds since midnight, and the offset from UTC that each states."""
    column, codes = cells.distinct()
    texts = [text.removeprefix("0 days ") for text in column.texts()]
    problem = (
        f"is not a time of day to go with the column {beside!r}. Write it like 14:30, or choose "
        "one of the two with columns={'time': ...}."
    )
    unit = unit_of(column.header, column.unit)
    if unit in SECONDS_PER_UNIT and all(numbers.value(text) is not None for text in texts):
        seconds = numbers.read(column) * SECONDS_PER_UNIT[unit]
        # Some write the hours of 14:30 as 1430, under the header "hour".
        if unit[0] != "h" or seconds.max() <= 86400:
            column.reject((seconds < 0) | (seconds > 86400), problem)
            return seconds[codes], np.full(len(codes), np.nan)
    if all(text.isdecimal() for text in texts):
        digits = max(map(len, texts))
        if digits <= 2 and 0 < max(map(int, texts)) <= 24:
            column.fail(
                0,
                "may count hours, or minutes after midnight. For hours, give the column the role "
                "'hour' in `columns`; for minutes, the role 'minute'.",
            )
        texts = [text.zfill(4 if digits <= 4 else 6) for text in texts]
    if all(map(DOTTED_CLOCK.fullmatch, texts)):
        if {"00"} != {text.partition(".")[2] for text in texts} <= {"00", "25", "50"}:
            warnings.warn(
                f"{column.describe(0)} is read as hours and minutes. If these are hours with a "
                "fraction, give the column the role 'hour' in `columns`.",
                TrustWarning,
                stacklevel=2,
            )
        texts = [text.replace(".", ":") for text in texts]
    elif all(re.fullmatch(r"\d\d?([.,]\d+)?", text) for text in texts):
        problem += " For hours with a fraction, give the column the role 'hour' in `columns`."
    is_clock = re.compile(r"\d\d?:\d\d.*|\d{4}|\d{6}|\d\d?\.\d\d\.\d\d").fullmatch
    column.reject(np.array([not is_clock(text) for text in texts]), problem)
    try:
        stamps = parse_dates([f"{_ANY_DAY} {text}" for text in texts], DateOrder(), column.describe)
    except InputError as error:
        raise InputError(
            re.sub(r" is (not a valid|neither a) date.*", f" {problem}", str(error))
        ) from None
    seconds = (stamps.local - np.datetime64(_ANY_DAY)) / np.timedelta64(1, "s")
    return seconds[codes], stamps.offset[codes]


def _stated_zone(parts: Mapping[str, Column]) -> tzinfo | None:
    for part in parts.values():
        if found := _ZONE_IN_HEADER.search(f"{part.header} {part.unit}".casefold()):
            return time_zone(found[0])
        names = part.unit.upper().split("/")
        if len(names) > 1 and all(map(is_zone, names)):
            warnings.warn(
                f"{part.describe(0)} is in {part.unit}, but is read as if the clocks never "
                "changed. Pass `timezone`, as in timezone='Europe/Berlin'.",
                TrustWarning,
                stacklevel=2,
            )
        elif is_zone(names[0]) and (ahead := seconds_ahead(names)[0]) is not None:
            return fixed_offset(timedelta(seconds=ahead))
    return None


def _in_zones(
    local: np.ndarray, zones: Column, given: tzinfo | None, numbers: NumberFormat
) -> tuple[Stamps, tzinfo | None]:
    """Return dates with the offsets in a column of zones, and the zone of those with none."""
    stated, codes = _filled(zones, numbers)
    names, naive = stated.texts(), Stamps(local, np.full(len(local), np.nan))
    ahead = seconds_ahead(names)
    remedy = "Pass `timezone`, as in timezone='Europe/Berlin', or 'UTC' if the times are in that."
    if len(set(names)) > 1 and None not in ahead:
        return Stamps(local, np.array([*ahead, np.nan], float)[codes]), given
    if given or not names:
        return naive, given
    if len(set(names)) > 1:
        stated.fail(
            ahead.index(None), f"is one of several zones, and its offset is unclear. {remedy}"
        )
    if ahead[0] is not None:
        return naive, fixed_offset(timedelta(seconds=ahead[0]))
    if "/" in names[0] and names[0] in zoneinfo.available_timezones():
        # A region may be that of the site, whose logger need not follow its clocks.
        dates = pd.DatetimeIndex(local)
        shifts = dates.tz_localize(names[0], "NaT", "NaT").tz_convert(None) - dates
        if shifts.hasnans or shifts.nunique() > 1:
            stated.fail(
                0,
                f"changes its clocks among these times. Pass timezone={names[0]!r} if they follow "
                "that, or else their fixed offset.",
            )
    return naive, None


def time_zone(timezone: str | tzinfo | None) -> tzinfo | None:
    """Return the zone with a name or an offset."""
    if timezone is None or isinstance(timezone, tzinfo):
        return timezone
    name = str(timezone).strip()
    try:
        if not (name and (match := _OFFSET.fullmatch(name.casefold()))):
            return zoneinfo.ZoneInfo(name)
        offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
        return fixed_offset(-offset if match[1] == "-" else offset)
    except (ValueError, KeyError, OSError):
        raise InputError(
            f"timezone={timezone!r} is unknown. Examples are 'UTC', '-07:00' and 'Europe/Berlin'."
        ) from None


def _on_one_clock(stamps: Stamps, zone: tzinfo | None, describe: Describe) -> pd.DatetimeIndex:
    """Return the dates in UTC, or as they are if nothing gives them a zone."""
    naive = np.isnan(stamps.offset)
    if zone is None and naive.all():
        return pd.DatetimeIndex(stamps.local)
    if zone is None and naive.any():
        problem = "has no time zone, but other times have one. Pass `timezone`."
        raise InputError(f"{describe(int(naive.argmax()))} {problem}")
    in_utc = stamps.local - _duration(np.nan_to_num(stamps.offset))
    if naive.any():
        local = pd.DatetimeIndex(stamps.local[naive])
        in_utc[naive] = local.tz_localize(zone, "NaT", "NaT").tz_convert(None).to_numpy()
    if (unclear := np.isnat(in_utc)).any():
        raise InputError(
            f"{describe(int(unclear.argmax()))} is skipped or repeated when the clocks change in "
            f"{zone}. If the instrument keeps standard time all year, pass its offset, as in "
            "timezone='+01:00'. Otherwise write the offset after each time."
        )
    return pd.DatetimeIndex(in_utc).tz_localize(UTC)
