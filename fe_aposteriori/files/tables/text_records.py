"""The records of a text table. pandas parses them, a block at a time, once odd lines are out."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...exceptions import InputError
from .cells import check_size
from .grid_of_cells import Body
from .heading import is_padded, kind_of
from .numerals import usual_mark

# Small enough to stay near the processor, and for Ctrl-C to be heard between two blocks.
BLOCK_BYTES = 2**21
_OPEN_QUOTE = "a quotation mark is not closed. Close it or remove it."


class Record(NamedTuple):
    """The cells that start on one line, with the offset and number of the line after them."""

    row: int
    cells: list[str]
    end: int
    next_row: int


def lines_from(content: bytes, offset: int) -> Iterator[str]:
    """Yield the lines of a text that ends with a line break."""
    while (end := content.find(b"\n", offset)) >= 0:
        yield content[offset:end].decode()
        offset = end + 1


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
        lines = ("#" + line[1:].lstrip() if line.startswith("# ") else line for line in lines)
    return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line on its own."""
    try:
        return next(_rows([line], delimiter))
    except csv.Error:
        return []


@dataclass(frozen=True)
class Text:
    """A table in UTF-8 that ends with a line break."""

    source: str
    content: bytes
    delimiter: str

    def records(self, offset: int, row: int) -> Iterator[Record]:
        """Yield the records from the line at an offset, which has the number `row`."""
        used: list[str] = []

        def lines() -> Iterator[str]:
            for line in lines_from(self.content, offset):
                used.append(line)
                yield line

        end = offset
        try:
            for cells in _rows(lines(), self.delimiter):
                if len(used) > 1:
                    # A note may run over several lines, but not swallow lines that are whole rows.
                    width = max(len(split_line(used[0], self.delimiter)), len(cells), 2)
                    if any("\n" in c and c.count(self.delimiter) >= width - 1 for c in cells):
                        raise csv.Error
                end += sum(len(line.encode()) + 1 for line in used)
                yield Record(row, cells, end, row + len(used))
                row += len(used)
                used.clear()
        except csv.Error:
            raise InputError(f"{self.source}, row {row}: {_OPEN_QUOTE}") from None


def _start_of_footer(text: Text, body: Body, first: int) -> int:
    end = len(text.content)
    while end > first:
        start = text.content.rfind(b"\n", 0, end - 1) + 1
        line = text.content[start : end - 1].decode()
        if line.count('"') % 2 or not body.closes(split_line(line, text.delimiter)):
            break
        end = start
    return end


def _line_starts(block: np.ndarray) -> np.ndarray:
    """Return the offset of every line, and last that of the block's end."""
    return np.append(0, np.flatnonzero(block == ord("\n")) + 1)


def _fingerprints(block: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the length and first two bytes of each line, as one number."""
    first, second = (block.take(starts[:-1] + i, mode="clip").astype(int) for i in (0, 1))
    return np.diff(starts) << 16 | first << 8 | second


def _odd_lines(block: np.ndarray, starts: np.ndarray, delimiter: str, width: int) -> np.ndarray:
    """Mark the lines that may be anything other than a record with a cell for each header."""
    if delimiter == " ":
        blank = block <= ord(" ")
        breaks = np.flatnonzero(blank[1:] & ~blank[:-1]) + 1  # One ends each cell.
    else:
        breaks = np.flatnonzero(block == ord(delimiter))
    quotes = np.flatnonzero(block == ord('"'))
    quotes_before = np.searchsorted(quotes, starts)
    unpaired = np.diff(quotes_before) % 2 == 1
    if len(quotes):
        paired = quotes[np.repeat(~unpaired, np.diff(quotes_before))]
        inside = np.zeros(len(block), bool)
        inside[paired] = True
        breaks = breaks[~np.logical_xor.accumulate(inside)[breaks]]
    cells = np.diff(np.searchsorted(breaks, starts)) + (delimiter != " ")
    ends_with_empty_cell = (block[starts[1:] - 2] == ord(delimiter)) & (delimiter != " ")
    fits = (cells == width) | ((cells == width + 1) & ends_with_empty_cell)
    has_digit = np.logical_or.reduceat(block - np.uint8(ord("0")) < 10, starts[:-1])
    return unpaired | ~fits | ~has_digit | (block[starts[:-1]] == ord("#"))


def _blocks(
    text: Text, body: Body, opening: Sequence[Record]
) -> Iterator[tuple[bytes, np.ndarray]]:
    """Yield text with nothing but full records, and their row numbers."""
    at, row = (opening[-1].end, opening[-1].next_row) if opening else (0, 1)
    end = _start_of_footer(text, body, at)
    everything = np.frombuffer(text.content, np.uint8)
    titles = _fingerprints(everything[:at], _line_starts(everything[:at]))
    while at < end:
        stop = text.content.find(b"\n", at + BLOCK_BYTES, end) + 1 or end
        block = everything[at:stop]
        starts = _line_starts(block)
        odd = _odd_lines(block, starts, text.delimiter, body.width)
        odd |= np.isin(_fingerprints(block, starts), titles, kind="sort")
        kept, pieces, done, next_row = np.ones(len(odd), bool), [], at, row + len(odd)
        for line, start in zip(np.flatnonzero(odd).tolist(), (at + starts[:-1][odd]).tolist()):
            if start < done:
                continue
            record = next(text.records(start, row + line))
            pieces.append(text.content[done:start])
            kept[line : record.next_row - row] = False
            if cells := body.record(record.row, record.cells):
                quoted = ('"' + str(cell).replace('"', '""') + '"' for cell in cells)
                pieces.append(f"{text.delimiter.join(quoted)}\n".encode())
                kept[line] = True
            done, next_row = record.end, max(next_row, record.next_row)
        if kept.any():
            yield b"".join([*pieces, text.content[done:stop]]), row + np.flatnonzero(kept)
        at, row = max(stop, done), next_row


def read_columns(text: Text, body: Body, opening: Sequence[Record]) -> dict[int, pd.Series]:
    """Return the columns that are asked for: as numbers where pandas finds only such, else text."""
    grid, request = body.grid, body.request
    plain_times = [
        place
        for place in request.times
        if len(request.times) == 1
        if all(kind_of(cell) == "number" and not is_padded(cell) for cell in grid.examples(place))
    ]
    numeric = {*request.measured, *request.positions, *plain_times}
    words = [word for word in request.missing_texts if not any(map(str.isdigit, word))]
    gaps = ["NaN", *words, *map(str.upper, words), *map(str.title, words)]
    # A first row that is dropped again keeps pandas from reading the name 007 as 7, or True as 1.
    kinds = ["0" if place in numeric else "text" for place in range(body.width)]
    header = "\n".join(map(text.delimiter.join, (map(str, range(body.width)), kinds)))
    parts: dict[int, list[pd.Series]] = {place: [] for place in request.places}
    rows = [np.empty(0, int)]
    for block, numbers in _blocks(text, body, opening):
        rows.append(numbers)
        check_size(text.source, sum(map(len, rows)))
        try:
            frame = pd.read_csv(
                io.BytesIO(f"{header}\n".encode() + block),
                sep=r"\s+" if text.delimiter == " " else text.delimiter,
                usecols=request.places,
                index_col=False,
                dtype={str(place): "category" for place in parts if place not in numeric},
                na_values={str(place): gaps for place in numeric},
                keep_default_na=False,
                decimal=request.decimal or grid.proven_mark or usual_mark(text.delimiter),
                skipinitialspace=True,
                low_memory=False,
            ).iloc[1:]
        except pd.errors.ParserError as error:
            # pandas turns a Ctrl-C into this, and nothing else stops a read from memory.
            if "Calling read" in str(error):
                raise KeyboardInterrupt from None
            frame = pd.DataFrame()
        if len(frame) != len(numbers):
            raise InputError(f"{text.source}, rows {numbers[0]} to {numbers[-1]}: {_OPEN_QUOTE}")
        for place, pieces in parts.items():
            pieces.append(frame[str(place)])
    index = pd.Index(np.concatenate(rows))
    return {place: _joined(parts.pop(place), index) for place in request.places}


def _joined(pieces: list[pd.Series], index: pd.Index) -> pd.Series:
    if pieces and pieces[0].dtype == "category":
        return pd.Series(pd.api.types.union_categoricals(pieces), index)
    cells = np.concatenate([piece.to_numpy() for piece in pieces] or [[]])
    return pd.Series(cells, index, cells.dtype, copy=False)
