"""A sheet of an xlsx workbook as a grid."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, closing
from typing import Any
from xml.etree.ElementTree import ParseError

from ...exceptions import InputError
from ...spelling import listing, nearest
from .cells import (
    Ambiguous,
    Grid,
    matching,
)
from .grid_of_cells import grid_from_rows
from .heading import HEADER_SEARCH_ROWS, Row, find_heading


def grid_from_workbook(
    source: str,
    content: bytes,
    known_names: Collection[str],
    sheet: str | int | None,
    resources: ExitStack,
) -> Grid:
    import openpyxl

    def load(data_only: bool) -> openpyxl.Workbook:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles, which are not read
                book = openpyxl.load_workbook(
                    io.BytesIO(content), read_only=True, data_only=data_only
                )
        except (zipfile.BadZipFile, KeyError, OSError, ValueError, ParseError):
            raise InputError(
                f"{source} is damaged, or is not an xlsx workbook. Save it as .xlsx or as CSV."
            ) from None
        return resources.enter_context(closing(book))

    formulas, results = load(data_only=False), load(data_only=True)

    def rows(title: str) -> Iterator[Row]:
        return _sheet_rows(formulas[title], results[title])

    def score(title: str) -> tuple[int, int]:
        head = [cells for _, cells in itertools.islice(rows(title), HEADER_SEARCH_ROWS)]
        heading = find_heading(head, known_names)
        return heading.known, heading.coverage

    titles = [worksheet.title for worksheet in formulas.worksheets]
    if sheet is None:
        tables = [title for title in titles if score(title)[0] >= 2] or [max(titles, key=score)]
        if len(tables) > 1:
            raise Ambiguous(
                f"{source} has tables on the sheets {listing(tables)}. "
                f"Choose one, as in sheet={tables[0]!r}.",
                {"sheet": tables[0]},
            )
        title = tables[0]
    elif found := matching(sheet, titles):
        title = titles[found[0]]
    else:
        raise InputError(f"{source} has no sheet named {sheet!r}. {nearest(sheet, titles)}")
    name = f"{source}, sheet {title!r}" if len(titles) > 1 else source
    return grid_from_rows(name, rows(title), known_names)


def _sheet_rows(formulas: Any, results: Any) -> Iterator[Row]:
    """Yield what each row shows. The stored results are read only as far as there are formulas."""
    for worksheet in (formulas, results):
        worksheet.reset_dimensions()  # Some writers state a size that would cut the table short.
    stored_rows = enumerate(results.iter_rows(), start=1)
    for number, cells in enumerate(formulas.iter_rows(), start=1):
        if any(cell.data_type == "f" for cell in cells):
            stored = next(row for other, row in stored_rows if other == number)
            # A formula that was never calculated stays as it is, so that it is not taken as a gap.
            cells = [
                cell if result.value is None and result.data_type == "n" else result
                for cell, result in zip(cells, stored)
            ]
        yield number, [_shown_value(cell) for cell in cells]


def _shown_value(cell: Any) -> object:
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
