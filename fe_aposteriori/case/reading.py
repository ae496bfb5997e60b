"""From a file to a checked case, or to a message that names each wrong key."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError

from ..exceptions import InputError
from ..spelling import nearest
from .heat_schema import HeatCase
from .schema import FORMAT_VERSION, Case
from .sphere_schema import SphereCase
from .values import BRANCHES, Section

MODELS: dict[str, type[Case]] = {"heat": HeatCase, "shallow-water": SphereCase}
LARGEST_FILE, MOST_MISTAKES = 10_000_000, 10


@dataclass(frozen=True)
class CaseFile:
    """A case, its source as text and as ``given`` keys, and the other ``files`` that it names."""

    path: Path
    text: str
    case: Case
    files: tuple[Path, ...]
    given: Mapping[str, object]


def _decodings(content: bytes) -> list[str]:
    """The text, or two readings of it if its code page is unknown."""
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        texts = [content.decode(encoding)]
    except UnicodeDecodeError:
        texts = [content.decode(page, "replace") for page in ("cp1252", "cp437")]
    return [re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a") for text in texts]


def _parsed(path: Path, text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip()[:200] if found else ""
        hints = {
            "[“”‘’]": "Use straight quotation marks.",
            "\u00a0": "The line holds a no-break space.",
            r"\\": "Write paths with /, or between single quotation marks.",
            r"=\s*-?\d+,\d": "The decimal mark is a point.",
            r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
            r"=\s*[\d.]*\s*[A-Za-z]": "Text, formulas and durations go in quotation marks.",
        }
        hint = next((hint for sign, hint in hints.items() if re.search(sign, line)), "")
        shown = f"\n  {line}" if line.isprintable() or hint else ""
        raise InputError(f"{path} is not valid TOML: {error}. {hint}{shown}".strip()) from None


def _sections(annotation: object) -> Iterator[type[Section]]:
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield annotation
    for each in get_args(annotation):
        yield from _sections(each)


def _keys(section: type[Section], prefix: str = "") -> Iterator[str]:
    """The dotted name of every key in and below a section."""
    for name, field in section.model_fields.items():
        yield prefix + name
        for inner in _sections(field.annotation):
            yield from _keys(inner, f"{prefix}{name}.")


def _unknown_key(model: type[Case], location: list[Any]) -> str:
    section: type[Section] = model
    for key in location[:-1]:
        if key in section.model_fields:
            section = next(_sections(section.model_fields[key].annotation), section)
    hint = nearest(location[-1], section.model_fields)
    homes = [key for key in _keys(model) if key.rpartition(".")[2] == location[-1]]
    if homes and not hint.startswith("Did"):
        hint = f"It belongs elsewhere, as {' or '.join(homes[:3])}."
    return f"there is no such key. {hint}"


def _mistake(model: type[Case], given: dict[str, Any], error: Any) -> str:
    location = [key for key in error["loc"] if key not in (*BRANCHES, "[key]")]
    match error["type"]:
        case "extra_forbidden":
            cause = _unknown_key(model, location)
        case "missing":
            cause = "this key is missing."
        case "value_error":
            cause = str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            cause = f"expected a table of keys, not {error['input']!r:.80}."
        case _:
            expected = error["msg"].replace("Input should", "it should")
            cause = f"{expected}, but is {error['input']!r:.80}."
    name, value = "", given
    for key in location:
        if isinstance(key, str):
            name += f".{key}"
            value = value.get(key) if isinstance(value, dict) else None  # type: ignore[assignment]
        elif isinstance(value, list):  # Else it is one value, which was read as a list of one.
            name, value = f"{name}[{key + 1}]", value[key]
    return f"{name[1:]}: {cause}" if name else cause


def _model_of(path: Path, given: dict[str, Any]) -> type[Case]:
    if type(version := given.get("format_version")) is int and version > FORMAT_VERSION:
        raise InputError(f"{path} has format {version}, from a later release of fe_aposteriori.")
    section = given.get("model")
    if not isinstance(section, dict) or not isinstance(kind := section.get("kind"), str):
        raise InputError(
            f'{path} needs a section [model], with kind = "heat" or "shallow-water". '
            "'fe-aposteriori init' writes an example."
        )
    if kind not in MODELS:
        raise InputError(f"{path}: model.kind: {kind!r} is unknown. {nearest(kind, MODELS)}")
    return MODELS[kind]


def read_case(path: Path) -> CaseFile:
    if path.is_dir():
        path = path / "case.toml"
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > LARGEST_FILE:
        raise InputError(f"{path} is no case file: it has more than {LARGEST_FILE:,} bytes.")
    text, *others = _decodings(content)
    # An unknown code page does no harm in comments.
    pairs = zip(text.split("\n"), others[0].split("\n") if others else [])
    differs = any(ours.partition("#")[0] != theirs.partition("#")[0] for ours, theirs in pairs)
    if differs or any(_parsed(path, other) != _parsed(path, text) for other in others):
        raise InputError(f"{path} is not Unicode text. Save it as UTF-8.")
    given = _parsed(path, text)
    model = _model_of(path, given)
    context: dict[str, Any] = {"folder": path.parent, "files": [], "sensors": set()}
    try:
        case = model.model_validate(given, context=context)
    except ValidationError as failure:
        # A misspelt key comes first, since it is often why another is missing.
        errors = sorted(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        lines = [_mistake(model, given, error) for error in errors[:MOST_MISTAKES]]
        separator = "\n  " if len(lines) > 1 else " "
        raise InputError(separator.join([f"{path}:", *lines])) from None
    if unknown := context["sensors"] - case.boundary_sensors:
        raise InputError(f"{path}: at_start({min(unknown)!r}) names no sensor on a boundary.")
    return CaseFile(path, text, case, tuple(context["files"]), given)
