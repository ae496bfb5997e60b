"""The rows under a header: which are units, comments and footers, and which are records."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence

import pandas as pd

from ...exceptions import InputError
from .cells import Column, Grid, Request, as_text, check_size, count_skipped, split_unit
from .heading import (
    HEADER_SEARCH_ROWS,
    VALUE_KINDS,
    Cells,
    Heading,
    Row,
    find_heading,
    is_label,
    kind_of,
)
from .timestamps import is_time_unit

_MAX_UNIT_ROWS = 3
_IBUTTON = ["Date/Time", "Unit", "Value"]
_NUMBER_OR_DATE = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/+\-eETZ]*")


def _is_empty(cells: Cells) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _is_number_or_date(cell: object) -> bool:
    text = as_text(cell)
    return kind_of(text) in VALUE_KINDS or bool(_NUMBER_OR_DATE.fullmatch(text))


def check_heading(source: str, head: Sequence[Row], heading: Heading) -> None:
    """Refuse a file in which no table was found."""
    filled = [cells for _, cells in head if not _is_empty(cells)]
    if not filled:
        raise InputError(f"{source} is empty.")
    if not heading.headers:
        raise InputError(
            f"{source} has no header row and no row of numbers in its first {HEADER_SEARCH_ROWS} "
            f"rows; it starts with {' '.join(map(as_text, filled[0]))[:60]!r}."
        )


class Body:
    """Judges the rows under a header, and counts those that are no records.

    Attributes
    ----------
    first
        The place of the first record among the rows of the head.
    """

    def __init__(
        self,
        grid: Grid,
        head: Sequence[Row],
        heading: Heading,
        request: Request,
        unfinished_row: int | None = None,
    ) -> None:
        self.grid, self.request, self.unfinished_row = grid, request, unfinished_row
        self.width = len(grid.headers)
        # Files that were joined end to end repeat their titles, header and units.
        self.preamble: list[list[object]] = []
        self.unit_rows: list[list[str]] = []
        self.first = 0
        for _, cells in head:
            if self.first >= heading.length and not self._opens(cells):
                break
            self.first += 1
            is_title = self.first <= heading.length and not _is_empty(cells)
            reason = None if is_title else self._blank_or_comment(cells)
            is_header = self.first == heading.length and any(grid.headers)
            count_skipped(grid.skipped, reason or "title or unit row", not is_header)
            if reason is None:
                self.preamble.append(list(cells))

    def locate(self, row: int) -> str:
        """Return the file and the row, for a message."""
        return f"{self.grid.source}, row {row}"

    def _texts(self, cells: Cells) -> list[str]:
        return [*map(as_text, cells), *[""] * (self.width - len(cells))]

    def _blank_or_comment(self, cells: Cells) -> str | None:
        if _is_empty(cells):
            return "empty row"
        if isinstance(cells[0], str) and cells[0].startswith("#"):
            # The full row of a sensor called #1 is none.
            is_full = len(cells) == self.width and any(map(_is_number_or_date, cells[1:]))
            return None if is_full else "comment row"
        return None

    def _opens(self, cells: Cells) -> bool:
        """Whether a row between the header and the first record is no record itself."""
        if self._blank_or_comment(cells) or list(cells) in self.preamble:
            return True
        texts = self._texts(cells)
        if len(self.unit_rows) < _MAX_UNIT_ROWS and self._holds_units(texts):
            self.unit_rows.append(texts)
            return True
        return self._is_labelled(texts)

    def _holds_units(self, texts: list[str]) -> bool:
        request = self.request
        if any(is_time_unit(texts[place]) for place in request.keys[:1]):
            measured = [texts[place] for place in request.measured]
            if not any(_is_number_or_date(text) and text != "1" for text in measured):
                return True
        return not any(_is_number_or_date(texts[place]) for place in request.places) and not any(
            request.is_sensor(texts[place]) for place in request.keys
        )

    def _is_labelled(self, texts: list[str]) -> bool:
        """Whether a row has no time, and words where the records have their time or a count."""
        times = self.request.times[:1]
        if not times or kind_of(texts[times[0]]) == "date":
            return False
        places = {*times} if kind_of(texts[times[0]]) in VALUE_KINDS else {0, *times}
        return any(
            is_label(texts[place]) and any(map(_is_number_or_date, self.grid.examples(place)))
            for place in places
        )

    def closes(self, cells: Cells) -> bool:
        """Whether a row with no record after it is none itself. If so, it is counted."""
        reason, texts = self._blank_or_comment(cells), self._texts(cells)
        is_sentence = not any(texts[1:]) and re.match(r"\W*(\d+ )?[^\W\d]{3}", texts[0])
        if not reason and (
            self._is_labelled(texts) or (is_sentence and kind_of(texts[0]) == "text")
        ):
            reason = "footer row"
        if reason:
            count_skipped(self.grid.skipped, reason)
        return bool(reason)

    def record(self, number: int, cells: Cells) -> Cells | None:
        """Return a cell for each header, or None for a row that is skipped."""
        reason = "title or unit row" if cells in self.preamble else self._blank_or_comment(cells)
        if reason:
            count_skipped(self.grid.skipped, reason)
            return None
        if len(cells) == self.width:
            return cells
        # The European export of an iButton leaves the decimal comma bare.
        is_ibutton = self.grid.delimiter == "," and self.grid.headers == _IBUTTON
        if is_ibutton and re.fullmatch(r"-?\d+,\d+", value := ",".join(map(as_text, cells[2:]))):
            return [*cells[:2], value.replace(",", self.request.decimal or ".")]
        has_header, is_short = any(self.grid.headers), len(cells) < self.width
        counts = (
            f"{self.locate(number)} has {len(cells)} cells, but "
            f"{'the header has' if has_header else 'most rows have'} {self.width}."
        )
        if not _is_empty(cells[self.width :]):
            raise InputError(
                f"{counts} Put quotes round a cell that holds the delimiter (a decimal comma, "
                "say). Give every column a header only if no cell is split: a header over the "
                "decimals would cut them off."
            )
        if is_short and number == self.unfinished_row:
            raise InputError(f"{counts} The file seems cut off: complete the row or remove it.")
        if is_short and self.grid.delimiter == " ":
            raise InputError(f"{counts} Between spaces, write NaN for a missing value.")
        if is_short and not has_header and any(self.grid.examples(len(cells))):
            raise InputError(f"{counts} Keep one kind of record in a file with no header.")
        return [*cells[: self.width], *[""] * (self.width - len(cells))]

    def columns(self, cells: Mapping[int, pd.Series]) -> dict[int, Column]:
        """Return the cells of the records under their headers and units."""
        timed = [r for r in self.unit_rows if any(is_time_unit(r[i]) for i in self.request.times)]
        units = [*timed, *self.unit_rows, [""] * self.width][0]
        return {
            place: Column(
                self.grid.headers[place] or str(place + 1),
                split_unit(self.grid.headers[place])[1] or units[place].strip("()[]"),
                series,
                self.locate,
            )
            for place, series in cells.items()
        }


def grid_from_rows(source: str, rows: Iterator[Row], known_names: Collection[str]) -> Grid:
    """Return rows that are split into cells already, as those of a worksheet are."""
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    heading = find_heading([cells for _, cells in head], known_names)
    check_heading(source, head, heading)

    def take(request: Request) -> dict[int, Column]:
        body = Body(grid, head, heading, request)
        rest = [*head[body.first :], *rows]
        check_size(source, len(rest))
        while rest and body.closes(rest[-1][1]):
            rest.pop()
        records = {number: full for number, cells in rest if (full := body.record(number, cells))}
        return body.columns(
            {
                place: pd.Series(
                    [cells[place] for cells in records.values()], list(records), object
                )
                for place in request.places
            }
        )

    grid = Grid(source, heading.headers, take, sample=heading.records, captions=heading.captions)
    return grid
