"""Text files and workbooks as grids: the encoding, the delimiter, the header and the rows."""

import codecs
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import pandas as pd

from fe_aposteriori.exceptions import InputError
from fe_aposteriori.files.cells import (
    Column,
    Grid,
    Request,
    as_text,
    check_size,
    count_skipped,
    listing,
    matching,
    name_key,
    nearest,
    split_unit,
)
from fe_aposteriori.files.labelled_arrays import grid_from_netcdf
from fe_aposteriori.files.timestamps import is_time_unit

Row = tuple[int, Sequence[Any]]

_HEADER_SEARCH_ROWS = 200
_MAX_UNIT_ROWS = 3
_WESTERN_CODE_PAGE = "cp1252"
# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_NUMBER_OR_DATE = re.compile(r"[-+\u2212]?[.,]?\d[\d\s.,:/+\-eETZ]*")


def grid_from_file(
    path: Path,
    known_names: Collection[str],
    encoding: str | None,
    sheet: str | int | None,
    resources: ExitStack,
) -> Grid:
    """Open a file as the format that its content shows, whatever its extension.

    Parameters
    ----------
    known_names
        The `name_key` of every header that would mean something. They mark the header row.
    resources
        Closes the file once the columns are taken.
    """
    try:
        with path.open("rb") as file:
            content = file.read(8)
            if content.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
                return grid_from_netcdf(path, resources)
            content += file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    if content.startswith(b"PK\x03\x04"):
        return _grid_from_workbook(path.name, content, known_names, sheet, resources)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path.name} is an old (.xls) or password-protected workbook. "
            "Save it as plain .xlsx or as CSV."
        )
    return _grid_from_text(path.name, content, known_names, encoding)


def _grid_from_text(
    source: str, content: bytes, known_names: Collection[str], encoding: str | None
) -> Grid:
    text, assumed_encoding = _decode(source, content, encoding)
    lines = re.sub(r"\r+\n|\r", "\n", text).split("\n")
    ends_in_mid_line = bool(lines[-1].strip())
    if not ends_in_mid_line:
        lines.pop()

    def score(delimiter: str) -> tuple[int, int]:
        # Line by line, so that an odd quote under the wrong delimiter does no harm.
        head = (_split_line(line, delimiter) for line in lines[:_HEADER_SEARCH_ROWS])
        return max((_header_score(cells, known_names) for cells in head), default=(0, 0))

    delimiter = max(",;\t|", key=score)
    # Spaces also occur inside names and titles, so they are the last resort.
    if score(delimiter)[0] < 2 and score(" ")[0] > score(delimiter)[0]:
        delimiter = " "
    rows = _text_rows(source, lines, delimiter)
    grid = _grid_from_rows(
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


def _grid_from_workbook(
    source: str,
    content: bytes,
    known_names: Collection[str],
    sheet: str | int | None,
    resources: ExitStack,
) -> Grid:
    import openpyxl

    def load(data_only: bool) -> Any:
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

    def score(title: str) -> int:
        head = itertools.islice(rows(title), _HEADER_SEARCH_ROWS)
        return max((_header_score(cells, known_names)[0] for _, cells in head), default=0)

    titles = [worksheet.title for worksheet in formulas.worksheets]
    if sheet is None:
        tables = [title for title in titles if score(title) >= 2] or [max(titles, key=score)]
        if len(tables) > 1:
            raise InputError(
                f"{source} has tables on the sheets {listing(tables)}. "
                f"Choose one, as in sheet={tables[0]!r}."
            )
        title = tables[0]
    elif found := matching(sheet, titles):
        title = titles[found[0]]
    else:
        raise InputError(f"{source} has no sheet named {sheet!r}. {nearest(sheet, titles)}")
    name = f"{source}, sheet {title!r}" if len(titles) > 1 else source
    return _grid_from_rows(name, rows(title), known_names)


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


def _shown_value(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _headers(cells: Sequence[Any]) -> list[str]:
    headers = [as_text(cell) for cell in cells]
    while headers and not headers[-1]:
        headers.pop()
    if headers and len(headers[0]) > 1:
        headers[0] = headers[0].lstrip("# ")  # as numpy.savetxt writes it
    return headers


def _header_score(cells: Sequence[Any], known_names: Collection[str]) -> tuple[int, int]:
    """Return how many known names a row holds, and then its width."""
    headers = _headers(cells)
    known = {
        header
        for header in headers
        if name_key(header) in known_names or name_key(split_unit(header)[0]) in known_names
    }
    return len(known), len(headers)


def _is_empty(cells: Sequence[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _is_number_or_date(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER_OR_DATE.fullmatch(as_text(cell)))


def _is_comment(cells: Sequence[Any], width: int) -> bool:
    """Tell a comment from the full row of a sensor called ``#1``."""
    if not (isinstance(cells[0], str) and cells[0].startswith("#")):
        return False
    return len(cells) != width or not any(map(_is_number_or_date, cells[1:]))


def _is_unit_row(cells: Sequence[Any], request: Request) -> bool:
    if any(is_time_unit(as_text(cells[place])) for place in request.keys[:1]):
        measured = [cells[place] for place in request.measured]
        if not any(_is_number_or_date(cell) and as_text(cell) != "1" for cell in measured):
            return True
    return not any(_is_number_or_date(cells[place]) for place in request.places) and not any(
        request.is_sensor(as_text(cells[place])) for place in request.keys
    )


def _grid_from_rows(
    source: str,
    rows: Iterator[Row],
    known_names: Collection[str],
    needs_full_rows: bool = False,
    unfinished_row: int | None = None,
) -> Grid:
    """Find the header, which is the first row with the most known names, and the rows under it."""
    head = list(itertools.islice(rows, _HEADER_SEARCH_ROWS))
    filled = [cells for _, cells in head if not _is_empty(cells)]
    if not filled:
        raise InputError(f"{source} is empty.")
    scores = [_header_score(cells, known_names) for _, cells in head]
    top = scores.index(max(scores))
    if scores[top][0] == 0:
        raise InputError(
            f"{source} has no header row that names a time, sensor, position or value; it starts "
            f"with {listing(filled[0], 6)}. Add a header, or name the columns with `columns`."
        )
    headers = _headers(head[top][1])
    width, skipped = len(headers), dict[str, int]()
    for _, cells in head[:top]:
        count_skipped(skipped, "empty row" if _is_empty(cells) else "title or unit row")

    def locate(row: int) -> str:
        return f"{source}, row {row}"

    def full_row(number: int, cells: Sequence[Any]) -> Sequence[Any]:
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
        unit_rows: list[Sequence[Any]] = []
        numbers: list[int] = []
        body: list[tuple[Any, ...]] = []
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
