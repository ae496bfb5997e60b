"""Delimited text as a grid: its delimiter, its heading and where its records lie."""

import itertools
import re
from collections.abc import Collection

from .cells import Column, Grid, Request
from .grid_of_cells import Body, check_heading
from .heading import HEADER_SEARCH_ROWS, Heading, find_heading, is_label
from .numerals import proven_mark
from .text_decoding import as_utf8
from .text_records import Text, lines_from, read_columns, split_line

_IN_ONE_CELL = re.compile(r'^"((?:[^"\n]|"")*)"[;,]*$', re.MULTILINE)


def grid_from_text(
    source: str, content: bytes, known_names: Collection[str], encoding: str | None
) -> Grid:
    content, assumed_encoding = as_utf8(source, content, encoding)
    unfinished_row = None
    if content[content.rfind(b"\n") + 1 :].strip():
        unfinished_row = content.count(b"\n") + 1
    content = _unwrapped(content if content.endswith(b"\n") else content + b"\n")
    lines = _first_lines(content)
    text = Text(source, content, _delimiter(lines, known_names))
    records = list(itertools.takewhile(lambda each: each.row <= len(lines), text.records(0, 1)))
    head = [(each.row, each.cells) for each in records]
    heading = find_heading([cells for _, cells in head], known_names, text.delimiter == " ")
    if text.delimiter == " " and heading.records:
        width = len(heading.records[0])
        head = [(row, _as_headers(lines[row - 1], width) or cells) for row, cells in head]
        heading = find_heading([cells for _, cells in head], known_names, between_spaces=True)
    check_heading(source, head, heading)

    def take(request: Request) -> dict[int, Column]:
        body = Body(grid, head, heading, request, unfinished_row)
        opening = records[: body.first]
        body.preamble += [list(each.cells) for each in opening if each.cells]
        numeric = [*request.measured, *request.positions, *request.times]
        examples = (cell for place in numeric for cell in grid.examples(place))
        grid.proven_mark = proven_mark(examples, request.missing_texts)
        return body.columns(read_columns(text, body, opening))

    grid = Grid(source, heading.headers, take, sample=heading.records, captions=heading.captions)
    grid.delimiter, grid.assumed_encoding = text.delimiter, assumed_encoding
    return grid


def _first_lines(content: bytes) -> list[str]:
    return list(itertools.islice(lines_from(content, 0), HEADER_SEARCH_ROWS))


def _unwrapped(content: bytes) -> bytes:
    """Undo what a spreadsheet does to a table that it took for a single column."""
    lines = [line for line in _first_lines(content) if line.strip()]
    quoted = [_IN_ONE_CELL.fullmatch(line) for line in lines if '"' in line]
    rows = [match[1] for match in quoted if match and re.search("[,;\t]", match[1])]
    if not (rows and all(quoted) and (len(quoted) == len(lines) or '""' in "\n".join(rows))):
        return content
    return _IN_ONE_CELL.sub(lambda match: match[1].replace('""', '"'), content.decode()).encode()


def _delimiter(lines: list[str], known_names: Collection[str]) -> str:
    def heading(delimiter: str) -> Heading:
        # Line by line, so that an odd quote under the wrong delimiter does no harm.
        head = [split_line(line, delimiter) for line in lines]
        return find_heading(head, known_names, delimiter == " ")

    def merit(found: Heading) -> tuple[int, int, int]:
        return found.known * (found.known > 1), found.coverage, len(found.headers)

    marks = [mark for mark in ",;\t|" if any(mark in line for line in lines)] or [","]
    headings = {mark: heading(mark) for mark in marks}
    delimiter = max(marks, key=lambda mark: merit(headings[mark]))
    best = headings[delimiter]
    if best.coverage and (best.known > 1 or 2 * best.coverage > sum(map(len, lines))):
        return delimiter
    # Spaces also occur inside names, titles and dates, so they are the last resort.
    spaced = heading(" ")
    has_more_names = spaced.known > max(best.known, 1) and spaced.coverage >= best.coverage
    if best.known > 1 and not (spaced.records and len(spaced.records[0]) >= len(best.headers)):
        return delimiter
    return " " if has_more_names or spaced.coverage > 1.5 * best.coverage else delimiter


def _as_headers(line: str, width: int) -> list[str] | None:
    """Split the header of columns between spaces, if its names hold spaces themselves."""
    line = re.sub(r"(?i)\b(date) (?:&|and) (time)\b", r"\1  \2", line)
    for separator in (r"\s*[,;]\s*", r"\s*\t\s*|\s{2,}", r"\s+(?![\s(\[])"):
        cells = re.split(separator, line.strip())
        if len(cells) == width > 1 and '"' not in line and all(map(is_label, cells)):
            return cells
    return None
