"""Numbers as people write them: decimal marks, groups of thousands and missing values."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from ...exceptions import InputError
from .cells import Ambiguous, Column, Grid, Request, as_text

MISSING_TEXTS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--", "—"}
# A marker that was pasted in says nothing about the decimal mark of the numbers around it.
MISSING_TEXTS |= {"-9999", *(f"-9999{mark}{'0' * n}" for mark in ".," for n in range(1, 7))}
_OTHER_MARK = {".": ",", ",": "."}
_ASK = "Pass decimal=',' or decimal='.'."

# Some loggers write the unit after every reading.
UNIT_AFTER_NUMBER = re.compile(r"(?<=\d) ?([°º][CF]|% ?(?:RH)?|[kh]Pa|m?bar|[cm]m|m?V| [CFKm])$")


def _number_pattern(mark: str) -> re.Pattern[str]:
    group = f"[{_OTHER_MARK[mark]} '\u2019\u202f\u2009]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_TO_PYTHON = {
    mark: str.maketrans(f"{mark}dD", ".ee", f"{other} '\u2019\u202f\u2009")
    for mark, other in _OTHER_MARK.items()
}
_ONE_MARK_THREE_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers.

    Attributes
    ----------
    mark
        The decimal mark. Unless `mark_is_given`, a column that proves the other one keeps that.
    grouping_is_certain
        Whether the other mark is known to group thousands, so that ``1,234`` is no typing slip.
    """

    mark: str
    mark_is_given: bool
    grouping_is_certain: bool
    missing_texts: frozenset[str]
    missing_numbers: tuple[float, ...]

    def value(self, cell: object) -> float | None:
        """Return the number in a cell, NaN if it is marked as missing, or None if it has none."""
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool):
            return float(cell)
        text = _bare(cell)
        if text.casefold() in self.missing_texts:
            return math.nan
        if _NUMBER[self.mark].fullmatch(text):
            return float(text.translate(_TO_PYTHON[self.mark]))
        return None

    def read(self, column: Column) -> np.ndarray:
        """Return a column's numbers, with NaN for those that are missing."""
        if column.cells.dtype.kind in "iuf":
            values = column.cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            distinct, codes = column.distinct()
            values = np.array(self._read_each(distinct), float)[codes]
        # A marker such as -999.9 is not exact once it has been stored in single precision.
        for marker in self.missing_numbers:
            if (marked := np.abs(values - marker) <= 1e-7 * abs(marker)).any():
                values = np.where(marked, np.nan, values)
        for text in self.missing_texts & {"inf", "-inf"}:
            values = np.where(values == float(text), np.nan, values)
        if (infinite := np.isinf(values)).any():
            marks = [str(value).upper() for value in np.unique(values[infinite])]
            column.reject(infinite, f"is not finite. Correct it, or pass missing={marks}.")
        return values

    def _read_each(self, column: Column) -> list[float]:
        cells = column.cells.tolist()
        own = None if self.mark_is_given else proven_mark(cells, self.missing_texts)
        if own is not None and own != self.mark:
            return replace(self, mark=own, grouping_is_certain=False)._read_each(column)
        values, units = [], set()
        for position, cell in enumerate(cells):
            value = self.value(cell)
            text = cell.strip() if isinstance(cell, str) else ""
            if unit := UNIT_AFTER_NUMBER.search(text):
                units.add(unit[1].strip())
                text = text[: unit.start()]
            if len(units) > 1:
                column.fail(position, "has another unit than the cells above it. Use one unit.")
            if value is None and text.startswith("="):
                column.fail(position, "has no result. Open the workbook and save it again.")
            if value is None and _NUMBER[_OTHER_MARK[self.mark]].fullmatch(text):
                column.fail(
                    position,
                    f"does not use the decimal mark {self.mark!r}. Use one mark in a column, and "
                    "check `decimal` if you gave it.",
                )
            if value is None:
                column.fail(
                    position,
                    "is not a number. Correct it or, if it stands for a missing value, "
                    "add it to `missing`.",
                )
            doubtful = not self.grouping_is_certain and _OTHER_MARK[self.mark] in text
            if doubtful and _ONE_MARK_THREE_DIGITS.fullmatch(text):
                raise Ambiguous(
                    f"{column.describe(position)} may have a decimal mark or a thousands "
                    f"separator. {_ASK}",
                    {"decimal": _OTHER_MARK[self.mark]},
                )
            values.append(value)
        return values


def _bare(cell: object) -> str:
    return UNIT_AFTER_NUMBER.sub("", as_text(cell).replace("\u2212", "-"))


def missing_texts_with(missing: Iterable[str | float]) -> frozenset[str]:
    """Return the texts, in lower case, that stand for a missing value."""
    return frozenset(MISSING_TEXTS | {as_text(marker).casefold() for marker in missing})


def checked_mark(decimal: str | None) -> str | None:
    """Return the decimal mark that the caller gave."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is not a decimal mark. {_ASK}")
    return decimal


def usual_mark(delimiter: str | None) -> str:
    """Semicolons are there to leave the comma free, so with them it is 1.234 that is in doubt."""
    return "," if delimiter == ";" else "."


def number_format(columns: Sequence[Column], grid: Grid, request: Request) -> NumberFormat:
    """Find the decimal mark from the first cell that can be read in one way only."""
    decimal, texts = request.decimal, request.missing_texts
    is_number = re.compile(r"[-+]?\d+([.,]\d*)?(e[-+]?\d+)?").fullmatch
    markers = {float(text.replace(",", ".")) for text in texts if is_number(text)}
    written = [
        cell
        for column in columns
        if column.cells.dtype.kind == "O"
        for cell in column.cells.unique()
        if isinstance(cell, str)
    ]
    mark = decimal or grid.proven_mark or proven_mark(written, texts) or usual_mark(grid.delimiter)
    grouped = re.compile(rf"\d[{_OTHER_MARK[mark]}]\d{{3}}[.,]\d")
    certain = decimal is not None or bool(grouped.search("\n".join(written)))
    return NumberFormat(mark, decimal is not None, certain, texts, tuple(markers))


def proven_mark(cells: Iterable[object], missing_texts: Collection[str]) -> str | None:
    """Return the decimal mark of the first number that can have only one."""
    for cell in cells:
        marked = isinstance(cell, str) and ("." in cell or "," in cell)
        if marked and (text := _bare(cell)).casefold() not in missing_texts:
            fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fitting) == 1:
                return fitting[0]
    return None
