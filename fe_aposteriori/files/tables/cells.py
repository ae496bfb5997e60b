"""Cells of a table, whatever it came from, and how names in them are compared."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd

from ...exceptions import InputError

MAX_ROWS = 10_000_000

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_TRAILING_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]*)[)\]]")


@dataclass(frozen=True)
class Column:
    """The cells under one header, indexed by the row numbers that the user sees."""

    header: str
    unit: str
    cells: pd.Series
    locate: Callable[[int], str]

    def describe(self, position: int) -> str:
        """Return the file, row, column and content of a cell."""
        row, text = self.cells.index[position], as_text(self.cells.iloc[position])
        shown = text if len(text) <= 60 else text[:60] + "..."
        return f"{self.locate(row)}, column {self.header!r}: {shown!r}"

    def fail(self, position: int, problem: str) -> NoReturn:
        """Raise an error about one cell."""
        raise InputError(f"{self.describe(position)} {problem}")

    def reject(self, wrong: np.ndarray, problem: str) -> None:
        """Raise an error about the first of the marked cells, if there is one."""
        if wrong.any():
            others = int(wrong.sum()) - 1
            self.fail(int(wrong.argmax()), problem + (f" ({others} more like it.)" * bool(others)))

    def select(self, wanted: np.ndarray) -> "Column":
        """Return the marked cells alone."""
        return Column(self.header, self.unit, self.cells[wanted], self.locate)

    def texts(self) -> np.ndarray:
        """Return every cell as trimmed text."""
        codes, distinct = pd.factorize(self.cells)
        # An absent cell has the code -1, which picks the empty text at the end.
        return np.array([*map(as_text, distinct), ""], dtype=object)[codes]


@dataclass(frozen=True)
class Request:
    """The columns to take from a grid, by their place among its headers.

    Attributes
    ----------
    keys
        Columns that tell observations apart: time, sensor, variable and position.
    measured
        Columns of values and standard deviations.
    is_sensor
        Whether a text names a known sensor, which a row of units never does.
    """

    keys: Sequence[int]
    measured: Sequence[int]
    is_sensor: Callable[[str], bool]

    @property
    def places(self) -> list[int]:
        """All the columns, each once."""
        return sorted({*self.keys, *self.measured})


@dataclass
class Grid:
    """A table whose headers are known. Only the columns that are asked for get loaded.

    Attributes
    ----------
    source
        The name of the file, for messages.
    take
        Loads columns and adds to `skipped`. It is called once.
    declared_roles
        Columns whose role the file itself states, as CF attributes do.
    delimiter
        What separates cells in a text file.
    assumed_encoding
        The code page taken for a text file that is not Unicode.
    naive_times_are_utc
        Whether the format defines the zone of its dates.
    """

    source: str
    headers: list[str]
    take: Callable[[Request], dict[int, Column]]
    skipped: dict[str, int] = field(default_factory=dict)
    declared_roles: dict[str, int] = field(default_factory=dict)
    delimiter: str | None = None
    assumed_encoding: str | None = None
    naive_times_are_utc: bool = False


def count_skipped(skipped: dict[str, int], reason: str, count: int = 1) -> None:
    """Add to a tally that lists only the reasons that occur."""
    if count:
        skipped[reason] = skipped.get(reason, 0) + int(count)


def check_size(source: str, count: int) -> None:
    """Refuse a table that is larger than `MAX_ROWS`."""
    if count > MAX_ROWS:
        raise InputError(
            f"{source} holds more than {MAX_ROWS:,} rows or values, which is the limit. "
            "Thin it, or cut it down to the period that you need."
        )


def as_text(cell: object) -> str:
    """Return a cell as its author reads it: trimmed, and ``7`` rather than ``7.0``."""
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "backslashreplace")
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ")
        text = cell.strip()
        # Exports write ="007" to keep a spreadsheet from dropping the zeros.
        return text[2:-1] if text.startswith('="') and text.endswith('"') else text
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer() and abs(cell) < 1e16:
        return str(int(cell))
    return str(cell)


def name_key(name: object) -> str:
    """Return what is left of a name without its case and its choice of word separator."""
    return re.sub(r"\s+|(?<=\w)-(?=[^\W\d])", "_", as_text(name).casefold())


def split_unit(header: str) -> tuple[str, str]:
    """Split ``time (s)`` into ``time`` and ``s``."""
    match = _TRAILING_UNIT.fullmatch(header)
    return (match[1], match[2].strip()) if match else (header, "")


def matching(name: object, candidates: Sequence[str]) -> list[int]:
    """Return the places of the candidates that a name means, by the strictest test that finds any.

    So ``T`` and ``t`` stay apart where both exist, and either finds the other where one does.
    """
    text, key = as_text(name), name_key(name)
    return (
        [i for i, other in enumerate(candidates) if other == text]
        or [i for i, other in enumerate(candidates) if name_key(other) == key]
        or [i for i, other in enumerate(candidates) if name_key(split_unit(other)[0]) == key]
    )
