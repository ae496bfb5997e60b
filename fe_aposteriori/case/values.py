"""The kinds of value that a case file holds."""

import re
from datetime import date
from functools import partial
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from ..exceptions import InputError
from .expressions import Expression, parse

SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60}
SECONDS |= {"h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
SECONDS |= dict.fromkeys(("w", "wk", "week"), 7 * 86400)
SECONDS |= dict.fromkeys(("y", "yr", "year"), 31_557_600)  # 365.25 days
_DURATIONS = 'Give seconds, or "30 min", "6 h", "3 d", "2 weeks" or "1 year".'
# Pydantic puts these among the keys that locate an error.
BRANCHES = ("<value>", "<table>")


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True
    )


def _seconds(given: object) -> object:
    if not isinstance(given, str):
        return given
    match = re.fullmatch(r"(\d*\.?\d+(?:e[-+]?\d+)?)\s*([a-z]+?)s?", given.strip().lower())
    if not match or match[2] not in SECONDS:
        raise InputError(f"{given!r} is no duration. {_DURATIONS}")
    return float(match[1]) * SECONDS[match[2]]


def _existing_file(given: object, info: ValidationInfo) -> Path:
    if not isinstance(given, str):
        raise InputError("expected the name of a file, in quotation marks.")
    # A case that was written on Windows also runs in a container.
    for spelling in (given, given.replace("\\", "/")):
        path = info.context["folder"] / Path(spelling).expanduser()
        if path.is_file():
            info.context["files"].append(path)
            return path
    raise InputError(f"there is no file {str(path)!r}. Paths are relative to the case file.")


def _formula(variables: tuple[str, ...], given: object, info: ValidationInfo) -> Expression:
    expression = parse(given, variables)
    info.context["sensors"].update(expression.sensors)
    return expression


def _date(given: object) -> str | date:
    if not isinstance(given, str | date):
        raise InputError("expected a date, such as 2025-03-28T12:00:00.")
    return given


def _date_or_seconds(given: object, as_seconds: ValidatorFunctionWrapHandler) -> object:
    """Text with two numbers in it is a date, which the table's reader checks."""
    is_date = isinstance(given, str) and re.search(
        r"\d[-/:]\d|\d\.\d+\.\d|\d\W.*\d{4}|^\d{8,}$", given
    )
    return given if is_date or isinstance(given, date) else as_seconds(given)


def _column(given: object) -> str | int:
    if type(given) is not int and not isinstance(given, str):
        raise InputError("expected a header in quotation marks, or the number of a column.")
    return given


def _entry(given: object) -> str | float:
    if isinstance(given, bool) or not isinstance(given, str | int | float | date):
        raise InputError("expected the number of an entry, from 0, or the value of its coordinate.")
    return str(given) if isinstance(given, date) else given


def _name(given: str) -> str:
    if not re.fullmatch(r"[^\W\d_][\w-]{0,59}", given):
        raise InputError("a name starts with a letter, and has up to 60 letters, digits, _ and -.")
    return given


def as_list(given: object) -> list[object]:
    return given if isinstance(given, list) else [given]


One = TypeVar("One")
Table = TypeVar("Table")
ValueOrTable = Annotated[
    Annotated[One, Tag(BRANCHES[0])] | Annotated[Table, Tag(BRANCHES[1])],
    Discriminator(lambda given: BRANCHES[isinstance(given, dict)]),
]
OneOrMore = Annotated[list[One], Field(min_length=1), BeforeValidator(as_list)]

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Tolerance = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1, le=10**12)]
Moment = Annotated[NotNegative, BeforeValidator(_seconds)]
Duration = Annotated[Positive, BeforeValidator(_seconds)]
File = Annotated[Path, PlainValidator(_existing_file)]
Date = Annotated[str | date, PlainValidator(_date)]
MomentOrDate = Annotated[Moment, WrapValidator(_date_or_seconds)]
DurationOrDate = Annotated[Duration, WrapValidator(_date_or_seconds)]
ColumnKey = Annotated[str | int, PlainValidator(_column)]
Entry = Annotated[str | float, PlainValidator(_entry)]
Name = Annotated[str, AfterValidator(_name)]
InSpace = Annotated[Expression, PlainValidator(partial(_formula, ("x", "y", "z")))]
InSpaceTime = Annotated[Expression, PlainValidator(partial(_formula, ("x", "y", "z", "t")))]
OfState = Annotated[Expression, PlainValidator(partial(_formula, ("x", "y", "z", "t", "u")))]
OnGlobe = Annotated[Expression, PlainValidator(partial(_formula, ("latitude", "longitude")))]
