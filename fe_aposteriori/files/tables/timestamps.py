"""Times as people write them: seconds, or dates in ISO, local or logger form, in any zone."""

import re
import warnings
import zoneinfo
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta, tzinfo
from datetime import timezone as fixed_offset
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ...exceptions import InputError, TrustWarning
from .cells import Column, as_text, name_key
from .numerals import NumberFormat

SECONDS_PER_UNIT = {
    name: seconds
    for names, seconds in [
        ("ms millisecond milliseconds", 1e-3),
        ("s sec secs second seconds", 1.0),
        ("min mins minute minutes", 60.0),
        ("h hr hrs hour hours", 3600.0),
        ("d day days", 86400.0),
    ]
    for name in names.split()
}

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = r"(?P<hour>\d{1,2})(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})[-/.\s]+(?P<b>\d{1,2}|[a-z]{3,9})[-/.,\s]+(?P<c>\d{1,4})"
    rf"(?:[t_,\s]+{_CLOCK}\s*(?P<half>[ap]\.?m\.?)?)?\s*(?P<zone>(?:z|utc|gmt|[-+]\d).*)?"
)
_COMPACT_DATE = re.compile(r"(\d{4})(\d\d)(\d\d)[t_ ]?(\d\d)?:?(\d\d)?:?(\d\d)?(z|[-+]\d[\d:]+)?")
_OFFSET = re.compile(r"(?:z|utc|gmt)?\s*(?:([-+])(\d{1,2})(?::?(\d\d))?)?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
TWO_COLUMNS = (
    "If the date and the time of day have a column each, pass columns={'date': ..., 'time': ...}."
)
_EXAMPLE = "Write dates like 2025-03-28 14:30, with an offset such as +01:00 if they need a zone."

Fail = Callable[[int, str], NoReturn]


def is_time_unit(text: str) -> bool:
    """Whether a cell is what a row of units has under the time."""
    return text.strip("()[]").casefold().split(" since ")[0] in {*SECONDS_PER_UNIT, "ts"}


def join_date_and_clock(date: Column, clock: Column) -> Column:
    """Return the dates that are split over two columns as one column."""
    clocks = clock.texts()
    clock.reject(
        np.array([bool(text) and not _TIME_OF_DAY.match(text) for text in clocks], bool),
        f"is not a time of day to go with the column {date.header!r}. Write it like 14:30, or "
        "choose one of the two with columns={'time': ...}.",
    )
    joined = [
        f"{day.removesuffix(' 00:00:00')} {time}" if time else ""
        for day, time in zip(date.texts(), clocks)
    ]
    cells = pd.Series(joined, index=date.cells.index, dtype=object)
    return Column(f"{date.header} and {clock.header}", clock.unit, cells, date.locate)


def read_times(
    column: Column,
    numbers: NumberFormat,
    *,
    start: object,
    day_first: bool | None,
    timezone: str | tzinfo | None,
    naive_times_are_utc: bool,
) -> tuple[np.ndarray, pd.Timestamp | None]:
    """Return the seconds of each cell (NaN where it is empty), and the date that is time 0."""
    zone = _zone(timezone)
    if zone is None and (naive_times_are_utc or column.unit.casefold() in ("utc", "gmt")):
        zone = UTC
    codes, distinct = pd.factorize(column.cells)
    cells = list(distinct)
    present = np.array([not _is_missing(cell, numbers) for cell in cells], bool)
    cells = [cell for cell, keep in zip(cells, present) if keep]
    origin = None

    def fail(which: int, problem: str) -> NoReturn:
        column.fail(int(np.argmax(codes == np.flatnonzero(present)[which])), problem)

    times = _seconds_or_dates(column, cells, numbers, day_first, fail) if cells else np.empty(0)
    if isinstance(times, list):
        dates = _on_one_clock(times, zone, fail)
        if zone is None and all(time.utcoffset() == timedelta(0) for time in times):
            zone = UTC
        origin = dates.min() if start is None else _origin(start, dates, day_first, zone)
        times = np.asarray((dates - origin) / pd.Timedelta(seconds=1))
    seconds = np.full(len(present) + 1, np.nan)  # The last one is for the code -1.
    seconds[:-1][present] = times
    return seconds[codes], origin


def _is_missing(cell: object, numbers: NumberFormat) -> bool:
    return not isinstance(cell, datetime) and as_text(cell).casefold() in numbers.missing_texts


def _seconds_or_dates(
    column: Column, cells: list[Any], numbers: NumberFormat, day_first: bool | None, fail: Fail
) -> np.ndarray | list[datetime]:
    if all(isinstance(cell, timedelta) for cell in cells):
        return np.array([cell.total_seconds() for cell in cells])
    # The commoner kind decides, so that an error points at the odd cell out.
    sample = cells[:: max(len(cells) // 100, 1)]
    if 2 * sum(numbers.value(cell) is not None for cell in sample) < len(sample):
        return _dates(cells, day_first, fail)
    first_rows = ~column.cells.duplicated().to_numpy() & column.cells.isin(cells).to_numpy()
    values = numbers.read(column.select(first_rows))

    unit, _, epoch = column.unit.casefold().partition(" since ")
    suffix = name_key(column.header).rpartition("_")[2]
    unit = suffix if unit in ("", "ts", "-") and suffix in SECONDS_PER_UNIT else unit
    if unit in SECONDS_PER_UNIT:
        seconds = values * SECONDS_PER_UNIT[unit]
        if not epoch:
            return seconds
        (zero,) = _dates(
            [epoch], day_first, lambda *_: fail(0, f"counts from {epoch!r}. {_EXAMPLE}")
        )
        if (too_far := ~(np.abs(seconds) < 7e10)).any():
            fail(int(too_far.argmax()), f"is thousands of years from {epoch}. Check its unit.")
        return [zero + timedelta(seconds=second) for second in seconds]

    def have_digits(count: int) -> np.ndarray:
        return (values >= 1800 * 10 ** (count - 4)) & (values < 2200 * 10 ** (count - 4))

    hint = f"If these are seconds, write the header as '{column.header} (s)'."
    if any((have_digits(n).any() if n > 10 else have_digits(n).all()) for n in (8, 10, 12, 14)):
        texts = [as_text(value) for value in values]
        return _dates(texts, day_first, lambda which, problem: fail(which, f"{problem} {hint}"))
    if unit not in ("", "-", "ts", "utc"):
        fail(0, f"has the unit {column.unit!r}. The units of time are ms, s, min, h and d.")
    if ((values > 25569) & (values < 73051)).all():  # 1970 to 2099, as spreadsheets count days
        doubt = f"may be a spreadsheet's count of days. If so, format it as a date. {hint}"
        if re.search("date|stamp", column.header.casefold()):
            fail(0, doubt)
        if (values % 1).any():
            warnings.warn(f"{column.describe(0)} {doubt}", TrustWarning, stacklevel=4)
    return values


def _dates(cells: Sequence[object], day_first: bool | None, fail: Fail) -> list[datetime]:
    """Read dates, taking the order of day and month from those that allow only one."""
    parsed = [_iso_date(cell) or _fields(as_text(cell)) for cell in cells]
    for which, fields in enumerate(parsed):
        if fields is None and _TIME_OF_DAY.match(as_text(cells[which])):
            fail(which, f"is a time of day with no date. {TWO_COLUMNS}")
        if fields is None:
            fail(which, f"is neither a date nor a number of seconds. {_EXAMPLE}")
    local = {
        which: fields
        for which, fields in enumerate(parsed)
        if isinstance(fields, dict) and len(fields["a"]) <= 2 and fields["b"].isdigit()
    }
    if day_first is None:
        day_first = _infer_day_first(local, fail)
    dates = []
    for which, fields in enumerate(parsed):
        try:
            dates.append(_date(fields, day_first) if isinstance(fields, dict) else fields)
        except (ValueError, KeyError, OverflowError):
            order = "day" if day_first else "month"
            reading = f" when read with the {order} first" if which in local else ""
            fail(which, f"is not a valid date{reading}. {_EXAMPLE}")
    return dates  # type: ignore[return-value]


def _iso_date(cell: object) -> datetime | None:
    if isinstance(cell, datetime):
        return cell
    text = as_text(cell)
    # fromisoformat would take the sign of an offset, or any letter, for the T.
    if text[4:5] != "-" or text[10:11] not in ("", "T", " ") or text[13:14] == ".":
        return None
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _fields(text: str) -> dict[str, str] | None:
    if compact := _COMPACT_DATE.fullmatch(text.casefold()):
        names = ("a", "b", "c", "hour", "minute", "second", "zone", "half")
        return dict(zip(names, (*compact.groups(""), "")))
    match = _DATE.fullmatch(re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text.casefold()))
    return match.groupdict("") if match else None


def _infer_day_first(local: dict[int, dict[str, str]], fail: Fail) -> bool:
    ask = "Pass day_first=True or day_first=False."
    for which, fields in local.items():
        if len(fields["c"]) < 4:
            fail(which, f"has a short year, so the order of its parts is not certain. {ask}")
    pairs = {which: (int(fields["a"]), int(fields["b"])) for which, fields in local.items()}
    for first, second in pairs.values():
        if max(first, second) > 12:
            return first > 12
    for which, (first, second) in pairs.items():
        if first != second:
            fail(which, f"may have the day or the month first. {ask}")
    return True


def _date(fields: dict[str, str], day_first: bool) -> datetime:
    a, b, c = fields["a"], fields["b"], fields["c"]
    if a.isdigit() and len(a) > 2:
        year, month, day = a, b, c
    elif a.isalpha() or (b.isdigit() and not day_first):
        month, day, year = a, b, c
    else:
        day, month, year = a, b, c
    hour, minute = int(fields["hour"] or 0), int(fields["minute"] or 0)
    second = float(fields["second"].replace(",", ".") or 0)
    if len(year) not in (2, 4) or (fields["half"] and hour > 12):
        raise ValueError
    if fields["half"]:
        hour = hour % 12 + (12 if fields["half"].startswith("p") else 0)
    # Loggers end the day at 24:00.
    if minute > 59 or second >= 60 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
    midnight = datetime(
        century + int(year),
        int(month) if month.isdigit() else _MONTHS[month],
        int(day),
        tzinfo=_offset(fields["zone"]) if fields["zone"] else None,
    )
    return midnight + timedelta(hours=hour, minutes=minute, seconds=second)


def _offset(text: str) -> tzinfo:
    match = _OFFSET.fullmatch(text)
    if match is None:
        raise ValueError
    offset = timedelta(hours=int(match[2] or 0), minutes=int(match[3] or 0))
    return fixed_offset(-offset if match[1] == "-" else offset)


def _zone(timezone: str | tzinfo | None) -> tzinfo | None:
    if timezone is None or isinstance(timezone, tzinfo):
        return timezone
    name = str(timezone).strip()
    try:
        is_offset = name and _OFFSET.fullmatch(name.casefold())
        return _offset(name.casefold()) if is_offset else zoneinfo.ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise InputError(
            f"timezone={timezone!r} is unknown. Examples are 'UTC', '-07:00' and 'Europe/Berlin'."
        ) from None


def _on_one_clock(dates: list[datetime], zone: tzinfo | None, fail: Fail) -> pd.DatetimeIndex:
    """Return the dates in UTC, or as they are if nothing gives them a zone."""
    naive = [date.tzinfo is None for date in dates]
    if zone is None and all(naive):
        return pd.DatetimeIndex(dates)
    if zone is None and any(naive):
        fail(naive.index(True), "has no time zone, but other times have one. Pass `timezone`.")
    in_utc = []
    for which, date in enumerate(dates):
        if isinstance(date, pd.Timestamp):
            date = date.to_pydatetime(warn=False)
        if naive[which]:
            date = date.replace(tzinfo=zone)
            if date.utcoffset() != date.replace(fold=1).utcoffset():
                fail(
                    which,
                    f"is skipped or repeated when the clocks change in {zone}. If the instrument "
                    "keeps standard time all year, pass its offset, as in timezone='+01:00'. "
                    "Otherwise write the offset after each time.",
                )
        in_utc.append(date.astimezone(UTC))
    return pd.DatetimeIndex(in_utc)


def _origin(
    start: object, dates: pd.DatetimeIndex, day_first: bool | None, zone: tzinfo | None
) -> pd.Timestamp:
    def fail(_: int, problem: str) -> NoReturn:
        raise InputError(f"start={start!r} {problem}")

    if start is pd.NaT:
        fail(0, "is not a date.")
    origin = _on_one_clock(_dates([start], day_first, fail), zone, fail)[0]
    if origin.tz is None and dates.tz is not None:
        fail(0, "has no time zone, but the table's times have. Add an offset, or pass `timezone`.")
    if origin.tz is not None and dates.tz is None:
        fail(0, "has a time zone, but the table's times have none. Pass theirs as `timezone`.")
    return origin
