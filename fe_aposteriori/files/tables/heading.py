"""The first rows of a table: which of them is the header, and what its records look like."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache

from .cells import as_text, name_key, split_unit
from .dates import DIGITS_TO_ZERO, MONTHS
from .numerals import MISSING_TEXTS, UNIT_AFTER_NUMBER

Cells = Sequence[object]
Row = tuple[int, Cells]

HEADER_SEARCH_ROWS = 300
VALUE_KINDS = ("number", "date", "clock")
_MONTH = f"(?:{'|'.join(MONTHS)})"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap](\.?m\.?)?)? ?(z|utc|gmt)?([-+][\d:]+)?"
_KINDS = re.compile(
    rf"(?P<clock>{_CLOCK})|(?P<half>[ap]m)"
    r"|(?P<date>(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}-\d\d|\d{8}(?=[t_ ]\d\d:)"
    rf"|([a-z]+,? )?(\d+[-/. ]+{_MONTH}|{_MONTH}[-/. ]+\d\w*)[-/., ]+\d+)"
    rf"([t_, ]+({_CLOCK}|\d\d?\.\d\d(\.\d\d)?)|t\d+z?)?)"
    r"|(?P<number>[-+\u2212]?(\d+([.,]\d+)*\.?|[.,]\d+)([ed][-+]?\d+)?)"
)


@dataclass(frozen=True)
class Heading:
    """What the first rows show.

    Attributes
    ----------
    length
        How many rows there are down to the header, or above the first record if there is none.
    headers
        Empty texts where a column has none.
    known
        How many of the headers mean something to the reader.
    coverage
        How many characters of the records are numbers or times. The right delimiter gives most.
    """

    length: int
    headers: list[str]
    captions: list[str]
    records: list[list[str]]
    known: int
    coverage: int


@lru_cache(maxsize=4096)
def _kind_of_form(form: str) -> str:
    match = _KINDS.fullmatch(UNIT_AFTER_NUMBER.sub("", form).casefold())
    return str(match.lastgroup) if match else "" if form.casefold() in MISSING_TEXTS else "text"


def kind_of(text: str) -> str:
    """Return "number", "date", "clock", "half" (AM or PM), "text", or "" for a gap."""
    return _kind_of_form(text.translate(DIGITS_TO_ZERO))


def is_label(text: str) -> bool:
    """Whether a cell holds words, and not a time or number that is merely damaged."""
    damaged = re.match(r"[-+]?\d|.{0,3}\d+[-/:.]\d", text)
    return kind_of(text) == "text" and not damaged


def is_padded(text: str) -> bool:
    """Whether a whole number starts with a zero, as the time of day 0030 does."""
    return len(text) > 1 and text[0] == "0" and text.isdigit()


def _trimmed(row: list[str]) -> list[str]:
    width = max((place + 1 for place, text in enumerate(row) if text), default=0)
    return row[:width]


def _shape(kinds: list[str]) -> tuple[int, int | None, bool]:
    """What the records of a table have in common, whichever of their values are missing."""
    return len(kinds), kinds.index("date") if "date" in kinds else None, kinds[:1] == ["text"]


def _aligned(headers: list[str], record: list[str]) -> list[str]:
    """Between spaces, a date and a time of day are cells of their own under one header or none."""
    kinds = [*map(kind_of, record), ""]
    leading = next(i for i, kind in enumerate(kinds) if kind not in ("date", "clock", "half"))
    lacking = len(record) - len(headers)
    if not 0 < lacking <= leading:
        return headers
    return [*headers[: leading - lacking], *[""] * lacking, *headers[leading - lacking :]]


def _end_of_period(rows: list[list[str]], kinds: list[list[str]]) -> int:
    """Return how many rows lead up to a table, if they end with the period that it covers."""
    dated = [i for i, row in enumerate(kinds) if "date" in row][:2]
    if len(dated) < 2 or kinds[dated[0]][:2] != ["date", "date"]:
        return 0
    period, record = dated
    is_apart = record > period + 2 and not any(rows[period + 1]) and "text" in kinds[record - 1]
    return period + 1 if is_apart and kinds[record][:2] != ["date", "date"] else 0


def find_heading(
    head: Sequence[Cells], known_names: Collection[str], between_spaces: bool = False
) -> Heading:
    """Find the commonest shape of a row of values, and the row that best names its columns."""
    rows = [[as_text(cell) for cell in cells] for cells in head]
    kinds = [[kind_of(text) for text in row] for row in rows]
    lead = _end_of_period(rows, kinds)
    kinds[:lead] = [[""] * len(row) for row in rows[:lead]]
    values = [sum(kind in VALUE_KINDS for kind in row) for row in kinds]
    shapes = [_shape(row) for row in kinds]
    weights = Counter[object]()
    for shape, count in zip(shapes, values):
        weights[shape] += count**2 * (1 if shape[1] is None else 2)
    usual = max(reversed(weights), key=weights.__getitem__, default=None)
    records = [i for i, shape in enumerate(shapes) if shape == usual and values[i]]
    first = records[0] if records else len(rows)
    if lead and records and not between_spaces:  # Notes may stand beside the first records.
        first = min(first, next(i for i, row in enumerate(kinds) if "date" in row))
    widths = range(0)
    if records:
        widths = range(max(len(_trimmed(rows[i])) for i in records), len(rows[first]) + 1)

    def headers_in(i: int) -> list[str]:
        headers = _trimmed(rows[i])
        if headers and len(headers[0]) > 1:
            headers[0] = headers[0].lstrip("# ")  # as numpy.savetxt writes it
        return _aligned(headers, rows[first]) if between_spaces and records else headers

    def known_in(i: int) -> int:
        names = {h for h in headers_in(i) if not (shapes[i] == usual and kind_of(h) == "number")}
        keys = ((name_key(name), name_key(split_unit(name)[0])) for name in names)
        return sum(whole in known_names or bare in known_names for whole, bare in keys)

    def merit(i: int) -> tuple[int, bool, int] | None:
        is_record = shapes[i] == usual and values[i] > 0
        has_words = "text" in kinds[i] or rows[i][:1] == [""]
        if not has_words or {"date", "clock"} & set(kinds[i]) or (is_record and i > first):
            return None
        headers, known = headers_in(i), known_in(i)
        fits = len(headers) in widths and not is_record
        words = {header for header in headers if is_label(header)}
        is_near = not any(values[i + 1 : first]) and first - i <= 4 and not is_record
        # Unknown words make a header only if no section or lone value comes after them.
        lone = (row[0] for row in rows[i + 1 : first] if len(_trimmed(row)) == 1)
        is_last = words and not any(re.match(r"[\w\[]", text) for text in lone)
        if known < 2 and not (i < first and ((fits and (known or is_last)) or (known and is_near))):
            return None
        has_time = bool(re.search("time|date", " ".join(headers).casefold()))
        return known + 2 * (fits and known > 0), has_time, 0 if known else len(words)

    merits = {i: found for i in range(len(rows)) if (found := merit(i))}
    if merits:
        top = max(merits, key=merits.__getitem__)
        length, headers, known = top + 1, headers_in(top), known_in(top)
        records = [i for i in records if i > top] or [
            i for i in range(length, len(rows)) if values[i]
        ]
    else:
        length, headers, known = first, [""] * len(rows[first]) if records else [], 0
        # A first record that is short or damaged must not pass for a title.
        while length and records and 2 * values[length - 1] >= max(values[first], 3):
            is_dated = shapes[first][1] is not None and shapes[length - 1][1] == shapes[first][1]
            if is_label(rows[length - 1][0]) and not (shapes[first][2] or is_dated):
                break
            length -= 1
    near = rows[max(length - 4, 0) : min(first, length + 4)] if merits else []
    layers = [
        row for row in near if len(row) >= len(headers) == max(len(_trimmed(row)), len(headers))
    ]
    layers = [row for row in layers if len(_trimmed(row)) > 1]
    captions = [
        " ".join(filter(None, dict.fromkeys([*(row[place] for row in layers), header])))
        for place, header in enumerate(headers)
    ]
    coverage = sum(
        len(text)
        for i in records
        for text, kind in zip(rows[i], kinds[i])
        if kind in VALUE_KINDS and len(rows[i]) > 1
    )
    return Heading(length, headers, captions, [rows[i] for i in records], known, coverage)
