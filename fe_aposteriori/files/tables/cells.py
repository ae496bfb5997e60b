"""Cells of a table, whatever it came from, and how names in them are compared."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd

from ...exceptions import InputError

MAX_ROWS = 10_000_000

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff]")
_TRAILING_UNIT = re.compile(r"(.+?)(?:\s*[(\[]([^()\[\]]*)[)\]]|[\s,-]+((?:GMT|UTC) ?[-+][\d:]+))")


class Ambiguous(InputError):
    """A table that can be read in several ways, and the `options` that give the likeliest."""

    def __init__(self, message: str, options: Mapping[str, object] | None = None) -> None:
        super().__init__(message)
        self.options = options or {}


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
        return self if wanted.all() else replace(self, cells=self.cells[wanted])

    def distinct(self) -> tuple["Column", np.ndarray]:
        """Return the first cell of each content, and the position among those of every cell."""
        codes = pd.factorize(self.cells, use_na_sentinel=False)[0]
        return self.select(np.diff(np.maximum.accumulate(codes), prepend=-1) > 0), codes

    def texts(self) -> list[str]:
        """Return every cell as trimmed text."""
        cells = self.cells.tolist()
        if (
            set(map(type, cells)) == {str}
            and (all_ := "".join(cells)).isascii()
            and "=" not in all_
        ):
            return list(map(str.strip, cells))
        return list(map(as_text, cells))

    def labels(self) -> pd.Categorical:
        """Return every cell as a name."""
        distinct, codes = self.distinct()
        return pd.Categorical(distinct.texts())[codes]


@dataclass(frozen=True)
class Request:
    """The columns to take from a grid, by their place among its headers.

    Attributes
    ----------
    times, labels, positions
        Columns that tell observations apart. The labels are those of sensor and variable.
    measured
        Columns of values and standard deviations.
    is_sensor
        Whether a text names a known sensor, which a row of units never does.
    decimal, missing_texts
        What the caller says about numbers, for a source that parses them as it loads.
    """

    times: Sequence[int]
    labels: Sequence[int]
    positions: Sequence[int]
    measured: Sequence[int]
    is_sensor: Callable[[str], bool]
    decimal: str | None
    missing_texts: frozenset[str]

    @property
    def keys(self) -> list[int]:
        """The columns that tell observations apart."""
        return [*self.times, *self.labels, *self.positions]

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
    sample
        Some of the first rows of data, as text.
    captions
        For each column, all that a heading of several rows says about it.
    declared_roles
        Columns whose role the file itself states, as CF attributes do.
    delimiter
        What separates cells in a text file.
    proven_mark
        The decimal mark that the first rows of a text file show, once they are taken.
    assumed_encoding
        The code page taken for a text file that is not Unicode.
    naive_times_are_utc
        Whether the format defines the zone of its dates.
    """

    source: str
    headers: list[str]
    take: Callable[[Request], dict[int, Column]]
    skipped: dict[str, int] = field(default_factory=dict)
    sample: list[list[str]] = field(default_factory=list)
    captions: list[str] = field(default_factory=list)
    declared_roles: dict[str, int] = field(default_factory=dict)
    delimiter: str | None = None
    proven_mark: str | None = None
    assumed_encoding: str | None = None
    naive_times_are_utc: bool = False

    def examples(self, place: int) -> list[str]:
        """Return the filled cells of a column in the sample."""
        return [row[place] for row in self.sample if place < len(row) and row[place]]

    def key_of(self, place: int) -> str | int:
        """Return how a caller names a column: by its header, or else by its number."""
        header = self.headers[place]
        return header if header and self.headers.count(header) == 1 else place + 1

    def describe(self, place: int) -> str:
        """Return a column's number and header, for a message."""
        return f"column {place + 1}" + f" {self.headers[place]!r}" * bool(self.headers[place])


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
    return (match[1], (match[2] or match[3] or "").strip()) if match else (header, "")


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


def containing(part: object, candidates: Sequence[str]) -> list[int]:
    """Return the places of the candidates that hold a phrase, or else each of its words.

    Only whole words and numbers count, so ``T1`` is no part of ``T10``, nor ``5`` of ``2.5``.
    """

    def holds(candidate: str, phrase: str) -> bool:
        pattern = rf"(?<![^\W_])(?<!\d[.,]){re.escape(name_key(phrase))}(?![^\W_]|[.,]\d)"
        return bool(re.search(pattern, name_key(candidate)))

    text = as_text(part)
    for phrases in ([text], text.split()) if text else ():
        if found := [i for i, c in enumerate(candidates) if all(holds(c, p) for p in phrases)]:
            return found
    return []
