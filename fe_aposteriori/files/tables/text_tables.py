"""Delimited text as a grid: its encoding, its delimiter and its records."""

import codecs
import csv
import re
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from ...exceptions import InputError
from .cells import (
    Grid,
)
from .grid_of_cells import HEADER_SEARCH_ROWS, Row, grid_from_rows, header_score

_WESTERN_CODE_PAGE = "cp1252"
# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def grid_from_text(
    source: str, content: bytes, known_names: Collection[str], encoding: str | None
) -> Grid:
    text, assumed_encoding = _decode(source, content, encoding)
    lines = re.sub(r"\r+\n|\r", "\n", text).split("\n")
    ends_in_mid_line = bool(lines[-1].strip())
    if not ends_in_mid_line:
        lines.pop()

    def score(delimiter: str) -> tuple[int, int]:
        # Line by line, so that an odd quote under the wrong delimiter does no harm.
        head = (_split_line(line, delimiter) for line in lines[:HEADER_SEARCH_ROWS])
        return max((header_score(cells, known_names) for cells in head), default=(0, 0))

    delimiter = max(",;\t|", key=score)
    # Spaces also occur inside names and titles, so they are the last resort.
    if score(delimiter)[0] < 2 and score(" ")[0] > score(delimiter)[0]:
        delimiter = " "
    rows = _text_rows(source, lines, delimiter)
    grid = grid_from_rows(
        source,
        rows,
        known_names,
        needs_full_rows=delimiter == " ",
        unfinished_row=len(lines) if ends_in_mid_line else None,
    )
    grid.delimiter, grid.assumed_encoding = delimiter, assumed_encoding
    return grid


def _decode(source: str, content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and the code page if it had to be assumed."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, encoding)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = None
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. An example is 'cp1252'.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            row = content[: error.start].count(b"\n") + 1
            raise InputError(
                f"{source}, row {row}: the text is not valid {encoding}. "
                "Pass the right `encoding`, or save the file as UTF-8."
            ) from None
        # Digits are the same in every code page. The caller warns if a name depends on this.
        assumed = _WESTERN_CODE_PAGE
        text = "".join(map(_decode_line, content.splitlines(keepends=True)))
    text = text.rstrip("\x00\x1a")  # padding and end-of-file marks from loggers
    if "\x00" in text:
        row = text.count("\n", 0, text.index("\x00")) + 1
        raise InputError(
            f"{source}, row {row} holds a NUL byte. The file is damaged, or it is not a text "
            "table, an xlsx workbook or a NetCDF file."
        )
    return text, assumed


def _decode_line(line: bytes) -> str:
    """Decode one line, since rows that another program appended may have another encoding."""
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode(_WESTERN_CODE_PAGE, "backslashreplace")


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip().removeprefix("# ") for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(_reader([line], delimiter))
    except csv.Error:
        return []


def _text_rows(source: str, lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the cells of each record, with the line on which it starts."""
    reader, number = _reader(lines, delimiter), 1
    problem = "a quotation mark is not closed. Close it or remove it."
    try:
        for cells in reader:
            if reader.line_num > number:
                # A note may run over several lines, but not swallow lines that are whole rows.
                width = max(len(_split_line(lines[number - 1], delimiter)), len(cells), 2)
                if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells):
                    raise InputError(f"{source}, row {number}: {problem}")
            elif delimiter == " " and lines[number - 1].lstrip().startswith("# "):
                cells = [f"#{cells[0]}", *cells[1:]] if cells else cells
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{source}, row {number}: {problem}") from None
