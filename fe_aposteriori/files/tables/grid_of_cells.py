"""Rows of cells as a grid: which are the header, the units, comments and data."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence

import pandas as pd

from ...exceptions import InputError
from ...spelling import listing
from .cells import (
    Column,
    Grid,
    Request,
    as_text,
    check_size,
    count_skipped,
    name_key,
    split_unit,
)
from .timestamps import is_time_unit

Row = tuple[int, Sequence[object]]

HEADER_SEARCH_ROWS = 200
_MAX_UNIT_ROWS = 3
_NUMBER_OR_DATE = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/+\-eETZ]*")


def _headers(cells: Sequence[object]) -> list[str]:
    headers = [as_text(cell) for cell in cells]
    while headers and not headers[-1]:
        headers.pop()
    if headers and len(headers[0]) > 1:
        headers[0] = headers[0].lstrip("# ")  # as numpy.savetxt writes it
    return headers


def header_score(cells: Sequence[object], known_names: Collection[str]) -> tuple[int, int]:
    """Return how many known names a row holds, and then its width."""
    headers = _headers(cells)
    known = {
        header
        for header in headers
        if name_key(header) in known_names or name_key(split_unit(header)[0]) in known_names
    }
    return len(known), len(headers)


def _is_empty(cells: Sequence[object]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _is_number_or_date(cell: object) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER_OR_DATE.fullmatch(as_text(cell)))


def _is_comment(cells: Sequence[object], width: int) -> bool:
    """Tell a comment from the full row of a sensor called ``#1``."""
    if not (isinstance(cells[0], str) and cells[0].startswith("#")):
        return False
    return len(cells) != width or not any(map(_is_number_or_date, cells[1:]))


def _is_unit_row(cells: Sequence[object], request: Request) -> bool:
    if any(is_time_unit(as_text(cells[place])) for place in request.keys[:1]):
        measured = [cells[place] for place in request.measured]
        if not any(_is_number_or_date(cell) and as_text(cell) != "1" for cell in measured):
            return True
    return not any(_is_number_or_date(cells[place]) for place in request.places) and not any(
        request.is_sensor(as_text(cells[place])) for place in request.keys
    )


def grid_from_rows(
    source: str,
    rows: Iterator[Row],
    known_names: Collection[str],
    needs_full_rows: bool = False,
    unfinished_row: int | None = None,
) -> Grid:
    """Find the header, which is the first row with the most known names, and the rows under it."""
    head = list(itertools.islice(rows, HEADER_SEARCH_ROWS))
    filled = [cells for _, cells in head if not _is_empty(cells)]
    if not filled:
        raise InputError(f"{source} is empty.")
    scores = [header_score(cells, known_names) for _, cells in head]
    top = scores.index(max(scores))
    if scores[top][0] == 0:
        raise InputError(
            f"{source} has no header row that names a time, sensor, position or value; it starts "
            f"with {listing(map(as_text, filled[0]), 6)}. Add a header, or name the columns with "
            "`columns`."
        )
    headers = _headers(head[top][1])
    width, skipped = len(headers), dict[str, int]()
    for _, cells in head[:top]:
        count_skipped(skipped, "empty row" if _is_empty(cells) else "title or unit row")

    def locate(row: int) -> str:
        return f"{source}, row {row}"

    def full_row(number: int, cells: Sequence[object]) -> Sequence[object]:
        counts = f"{locate(number)} has {len(cells)} cells, but the header has {width}."
        if not _is_empty(cells[width:]):
            raise InputError(
                f"{counts} Give every column a header, and put quotes round a cell that holds the "
                "delimiter (a decimal comma, say)."
            )
        if len(cells) < width and needs_full_rows:
            raise InputError(f"{counts} Between spaces, write NaN for a missing value.")
        if len(cells) < width and number == unfinished_row:
            raise InputError(f"{counts} The file seems cut off: complete the row or remove it.")
        return [*cells[:width], *[""] * (width - len(cells))]

    def take(request: Request) -> dict[int, Column]:
        places = request.places
        # Files that were joined end to end repeat their titles, header and units.
        preamble = [list(cells) for _, cells in head[: top + 1] if not _is_empty(cells)]
        unit_rows: list[Sequence[object]] = []
        numbers: list[int] = []
        body: list[tuple[object, ...]] = []
        for number, cells in itertools.chain(head[top + 1 :], rows):
            if _is_empty(cells):
                count_skipped(skipped, "empty row")
            elif cells in preamble:
                count_skipped(skipped, "title or unit row")
            elif _is_comment(cells, width):
                count_skipped(skipped, "comment row")
            else:
                full = cells if len(cells) == width else full_row(number, cells)
                if not body and len(unit_rows) < _MAX_UNIT_ROWS and _is_unit_row(full, request):
                    count_skipped(skipped, "title or unit row")
                    unit_rows.append(full)
                    preamble.append(list(cells))
                    continue
                numbers.append(number)
                body.append(tuple([full[place] for place in places]))
                check_size(source, len(body))
        frame = pd.DataFrame(body, index=numbers, columns=places, dtype=object)
        units = [as_text(cell).strip("()[]") for cell in (unit_rows or [[""] * width])[0]]
        return {
            i: Column(headers[i], split_unit(headers[i])[1] or units[i], frame[i], locate)
            for i in places
        }

    return Grid(source, headers, take, skipped)
