"""A folder that keeps an ensemble's finished members, one small file each."""

import json
import math
import os
from pathlib import Path
from typing import Any

from ..exceptions import InputError

VERSION = 1


def _write_atomically(path: Path, content: dict[str, Any]) -> None:
    scratch = path.with_name(f".{path.name}.{os.getpid()}")
    with scratch.open("w") as file:
        json.dump({"format_version": VERSION} | content, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    os.replace(scratch, path)


def _read(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = content.pop("format_version")
    except (ValueError, KeyError, AttributeError, TypeError):
        raise InputError(f"{path} is damaged, or no file of an ensemble. Move it away.") from None
    if version != VERSION:
        raise InputError(f"{path} has format {version}, from a later release of fe_aposteriori.")
    return content


def open_folder(folder: Path, settings: dict[str, float]) -> list[dict[str, Any]]:
    """The members that are already there. Refuses a folder that was written with other settings."""
    folder.mkdir(parents=True, exist_ok=True)
    members = sorted(folder.glob("member-*.json"))
    if not (path := folder / "settings.json").exists():
        if members:
            raise InputError(f"{folder} holds members, but no settings.json to check them against.")
        _write_atomically(path, settings)
    stored = _read(path)
    for name, value in settings.items():
        tolerance = 0 if isinstance(value, int) else 1e-8
        if not math.isclose(stored.get(name, math.nan), value, rel_tol=tolerance):
            raise InputError(
                f"{folder} holds an ensemble with other settings: its {name} is "
                f"{stored.get(name)}, and this run's is {value}. Choose another folder."
            )
    return [_read(member) for member in members]


def store_member(folder: Path, member: dict[str, Any]) -> None:
    _write_atomically(folder / f"member-{member['member']:05d}.json", member)
