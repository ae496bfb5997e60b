"""The bytes of a text file as UTF-8, with one kind of line ending."""

import codecs
import re

from ...exceptions import InputError

_WESTERN_CODE_PAGE = "cp1252"
# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def as_utf8(source: str, content: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return the text, and the code page if it had to be assumed."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, encoding)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = None
    try:
        if encoding or not content.isascii():
            content = content.decode(encoding or "utf-8").encode()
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
        content = re.sub(rb"[\x80-\xff]+", _recoded, content)
    content = content.rstrip(b"\x00\x1a")  # padding and end-of-file marks from loggers
    if b"\x00" in content:
        row = content.count(b"\n", 0, content.index(b"\x00")) + 1
        raise InputError(
            f"{source}, row {row} holds a NUL byte. The file is damaged, or it is not a text "
            "table, an xlsx workbook or a NetCDF file."
        )
    while b"\r" in content and b"\r\n" in content:
        content = content.replace(b"\r\n", b"\n")
    return content.replace(b"\r", b"\n"), assumed


def _recoded(letters: re.Match[bytes]) -> bytes:
    """Each run on its own, since rows that another program appended may have another encoding."""
    try:
        return letters[0].decode().encode()
    except UnicodeDecodeError:
        return letters[0].decode(_WESTERN_CODE_PAGE, "backslashreplace").encode()
