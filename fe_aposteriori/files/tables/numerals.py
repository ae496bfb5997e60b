"""Numbers as people write them: decimal marks, groups of thousands and missing values."""

import math
import numbers
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np

from ...exceptions import InputError
from .cells import Column, as_text

_MISSING_TEXTS = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "nat", "-", "--", "—"}
# A marker that was pasted in says nothing about the decimal mark of the numbers around it.
_MISSING_TEXTS |= {"-9999", *(f"-9999{mark}{'0' * n}" for mark in ".," for n in range(1, 7))}
_MISSING_NUMBER = -9999.0
_OTHER_MARK = {".": ",", ",": "."}
_ASK = "Pass decimal=',' or decimal='.'."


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
        text = as_text(cell).replace("\u2212", "-")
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
            cells = column.cells.tolist()
            values = np.array(self._read_plain(cells) or self._read_each(column, cells), float)
        # A marker such as -999.9 is not exact once it has been stored in single precision.
        for marker in self.missing_numbers:
            values = np.where(np.isclose(values, marker, rtol=1e-7, atol=0), np.nan, values)
        column.reject(np.isinf(values), "is not finite. Correct it, or leave the cell empty.")
        return values

    def _read_plain(self, cells: list[Any]) -> list[float] | None:
        """Read a column of bare numbers and gaps, the usual kind, ten times faster."""
        try:
            joined = "\n".join(cells)
            if re.search(rf"[^0-9eENAan+\-\n{self.mark}]", joined):
                return None
            texts = joined.replace(",", ".").split("\n")
            return [float(text or "nan") for text in texts] if len(texts) == len(cells) else None
        except (TypeError, ValueError):
            return None

    def _read_each(self, column: Column, cells: Sequence[object]) -> list[float]:
        texts = [cell for cell in cells if isinstance(cell, str)]
        own = None if self.mark_is_given else _proven_mark([texts], self.missing_texts)
        if own is not None and own != self.mark:
            return replace(self, mark=own, grouping_is_certain=False)._read_each(column, cells)
        values = []
        for position, cell in enumerate(cells):
            value = self.value(cell)
            text = cell.strip() if isinstance(cell, str) else ""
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
                column.fail(position, f"may have a decimal mark or a thousands separator. {_ASK}")
            values.append(value)
        return values


def number_format(
    columns: Sequence[Column],
    decimal: str | None,
    delimiter: str | None,
    missing: Iterable[str | float],
) -> NumberFormat:
    """Find the decimal mark from the first cell that can be read in one way only."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} is not a decimal mark. {_ASK}")
    texts, markers = set(_MISSING_TEXTS), [_MISSING_NUMBER]
    for marker in missing:
        text = as_text(marker)
        texts.add(text.casefold())
        if re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", text):
            markers.append(float(text.replace(",", ".")))

    written = [
        [cell for cell in column.cells.tolist() if isinstance(cell, str)]
        for column in columns
        if column.cells.dtype.kind == "O"
    ]
    # Semicolons are there to leave the comma free, so with them it is 1.234 that is in doubt.
    mark = decimal or _proven_mark(written, texts) or ("," if delimiter == ";" else ".")
    grouped = re.compile(rf"\d[{_OTHER_MARK[mark]}]\d{{3}}[.,]\d")
    certain = decimal is not None or any(grouped.search("\n".join(cells)) for cells in written)
    return NumberFormat(mark, decimal is not None, certain, frozenset(texts), tuple(markers))


def _proven_mark(columns: list[list[str]], missing_texts: Collection[str]) -> str | None:
    for cells in columns:
        for cell in cells:
            if ("." in cell or "," in cell) and cell.casefold() not in missing_texts:
                text = as_text(cell).replace("\u2212", "-")
                fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
                if len(fitting) == 1:
                    return fitting[0]
    return None
