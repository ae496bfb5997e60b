"""Dates written as text, in ISO, local or logger form."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError, TrustWarning
from .cells import Ambiguous

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
ORDERS = {"dmy": "day", "mdy": "month", "ymd": "year"}
TWO_COLUMNS = (
    "If the date and the time of day have a column each, pass columns={'date': ..., 'time': ...}."
)
EXAMPLE = "Write dates like 2025-03-28 14:30, with an offset such as +01:00 if they need a zone."

_SECOND = r"(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?"
_ZONE = r"\s*(?P<zone>(?:z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?)"
_FORMS = [
    re.compile(form)
    for form in (
        rf"(?P<a>\d{{4}})(?P<b>\d\d)(?P<c>\d\d)[t_ ]?"
        rf"(?:(?P<hour>\d\d)(?::?(?P<minute>\d\d)(?::?{_SECOND})?)?)?{_ZONE}",
        r"(?P<a>\d{4})[-/]?(?P<b>\d\d)",
        r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?"
        r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-/.\s]+"
        r"(?P<b>\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?[-/.,\s]+(?P<c>\d{1,4})"
        rf"(?:[t_,\s]+(?P<hour>\d\d?)(?:[:.]?(?P<minute>\d\d)(?:[:.]?{_SECOND})?)?"
        rf"\s*(?P<half>[ap](?:\.?m\.?)?)?)?{_ZONE}",
    )
]
DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)

Describe = Callable[[int], str]


class Stamps(NamedTuple):
    """Dates as the clock on the wall showed them, and its seconds ahead of UTC (NaN: unknown)."""

    local: np.ndarray
    offset: np.ndarray


@dataclass(frozen=True)
class DateOrder:
    """What the caller says about the order of day, month and year."""

    order: str | None = None
    covers_year: bool = False

    @classmethod
    def given(cls, day_first: bool | None, date_order: str | None) -> "DateOrder":
        """Check the two keywords."""
        if not isinstance(day_first, bool | None):
            raise InputError(f"day_first={day_first!r} must be True or False.")
        if date_order not in (None, *ORDERS):
            raise InputError(f"date_order={date_order!r} must be 'dmy', 'mdy' or 'ymd'.")
        implied = {True: "dmy", False: "mdy", None: None}[day_first]
        if date_order and implied not in (None, date_order):
            raise InputError("`date_order` replaces `day_first`. Give one of them.")
        return cls(date_order or implied, date_order is not None)


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return the days, with NaT for those that no calendar has."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    exists = (year > 0) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def with_century(year: np.ndarray) -> np.ndarray:
    """Return the years from 1969 to 2068 that two digits stand for."""
    return year + np.where(year >= 69, 1900, 2000)


@dataclass(frozen=True)
class _Alike:
    """Dates that differ only in their digits, so that one match places the fields of all."""

    which: np.ndarray
    match: re.Match[str]
    characters: np.ndarray
    starts: np.ndarray

    def text(self, name: str) -> str:
        return self.match.groupdict().get(name) or ""

    def number(self, name: str, default: int = 0) -> np.ndarray:
        if not (text := self.text(name)).isdigit():
            return np.full(len(self.which), MONTHS.get(text, 0) if text else default)
        number = np.zeros(len(self.which), int)
        for place in range(*self.match.span(name)):
            number = 10 * number + (self.characters[place:][self.starts] - ord("0"))
        return number

    @property
    def is_open(self) -> bool:
        """Whether nothing in the form says which part is the day."""
        return len(self.text("a")) <= 2 and self.text("b").isdigit()

    def days(self, order: str | None) -> np.ndarray:
        a, c = self.text("a"), self.text("c")
        if a.isalpha():
            order = "mdy"
        elif len(a) > 2:
            order = "ymd"
        elif not self.is_open and (order != "ymd" or len(c) > 2):
            order = "dmy"
        year, month, day = ("abc"[(order or "dmy").index(letter)] for letter in "ymd")
        years = self.number(year)
        years = {2: with_century(years), 4: years}.get(len(self.text(year)), 0 * years)
        return calendar_days(years, self.number(month), self.number(day, default=1))

    def time_of_day(self) -> np.ndarray:
        hour, minute, second = map(self.number, ("hour", "minute", "second"))
        valid = (minute < 60) & (second < 60)
        if half := self.text("half"):
            valid &= hour <= 12
            hour = hour % 12 + 12 * half.startswith("p")
        fraction = self.number("fraction") * 10 ** (6 - len(self.text("fraction")))
        micro = ((hour * 60 + minute) * 60 + second) * 10**6 + fraction
        valid &= (micro <= 86400 * 10**6) & (self.number("zh") < 24)  # Loggers end a day at 24:00.
        return np.where(valid, micro.astype("m8[us]"), np.timedelta64("NaT", "us"))

    def offset(self) -> np.ndarray:
        sign = np.nan if not self.text("zone") else -1 if self.text("sign") == "-" else 1
        return sign * (3600 * self.number("zh") + 60 * self.number("zm"))


def _grouped(texts: Sequence[str], describe: Describe) -> list[_Alike]:
    joined = "\0".join(texts).encode("ascii", "replace").lower()
    characters = np.frombuffer(joined, np.uint8)
    starts = np.append(0, np.flatnonzero(characters == 0) + 1)
    forms = joined.decode().translate(DIGITS_TO_ZERO).split("\0")
    codes, distinct = pd.factorize(np.array(forms, object))
    groups = []
    for code, form in enumerate(distinct):
        which = np.flatnonzero(codes == code)
        match = next(filter(None, (pattern.fullmatch(form) for pattern in _FORMS)), None)
        if match is None and re.match(r"00?:00", form):
            raise InputError(f"{describe(which[0])} is a time of day with no date. {TWO_COLUMNS}")
        if match is None:
            problem = "is neither a date nor a number of seconds."
            raise InputError(f"{describe(which[0])} {problem} {EXAMPLE}")
        groups.append(_Alike(which, match, characters, starts[which]))
    return groups


def _chosen_order(groups: list[_Alike], given: DateOrder, describe: Describe) -> str | None:
    """Return the one order in which every date exists, unless the caller has chosen."""
    if not groups or given.covers_year:
        return given.order
    days = {order: np.concatenate([group.days(order) for group in groups]) for order in ORDERS}
    valid = [order for order in ORDERS if not np.isnat(days[order]).any()]
    if not valid:
        return given.order or min(ORDERS, key=lambda order: np.isnat(days[order]).sum())
    span = {order: int(np.ptp(days[order]).astype(int)) + 1 for order in valid}
    first = describe(groups[0].which[0])

    def reading(order: str) -> str:
        return f"{days[order].min()} to {days[order].max()} with date_order={order!r}"

    if given.order:
        if "ymd" in span and span.get(given.order, 0) > 20 * span["ymd"]:
            warnings.warn(
                f"{first} may have the year first. The dates run from {reading(given.order)}, "
                f"as they are read, and from {reading('ymd')}. Pass one in place of `day_first`.",
                TrustWarning,
                stacklevel=2,
            )
        return given.order
    if all((days[order] == days[valid[0]]).all() for order in valid):
        return valid[0]
    valid.sort(key=span.__getitem__)
    readings = f"The dates run from {', or from '.join(map(reading, valid))}."
    problem = f"has a short year, so the year may come first or last. {readings} Pass one of these."
    if "ymd" not in valid:
        problem = (
            f"may have the day or the month first. {readings} "
            "Pass one of these, or day_first=True or day_first=False."
        )
    raise Ambiguous(f"{first} {problem}", {"date_order": valid[0]})


def parse_dates(texts: Sequence[str], given: DateOrder, describe: Describe) -> Stamps:
    """Read dates, whose order of day, month and year must be the same throughout."""
    groups = _grouped(texts, describe)
    order = _chosen_order([group for group in groups if group.is_open], given, describe)
    stamps = Stamps(np.empty(len(texts), "M8[us]"), np.empty(len(texts)))
    for group in groups:
        stamps.local[group.which] = local = group.days(order) + group.time_of_day()
        stamps.offset[group.which] = group.offset()
        if (wrong := np.isnat(local)).any():
            reading = (
                f" when read with the {ORDERS[order]} first" if order and group.is_open else ""
            )
            remedy = "Check `day_first` or `date_order`." if reading and given.order else EXAMPLE
            culprit = describe(group.which[wrong.argmax()])
            raise InputError(f"{culprit} is not a valid date{reading}. {remedy}")
    return stamps
