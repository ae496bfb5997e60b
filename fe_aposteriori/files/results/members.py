"""A folder that keeps an ensemble's finished members, one small file each."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from ...exceptions import InputError
from ...writing import write_text

SETTINGS_VERSION, MEMBER_VERSION = 2, 1
SAME = 1e-8

# One number, or groups of numbers. Those in a group have the same units.
Setting: TypeAlias = float | list[list[float]]


def _write_atomically(path: Path, content: Mapping[str, object], version: int) -> None:
    write_text(path, json.dumps({"format_version": version, **content}, indent=1))


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or no file of an ensemble. Move it away.")


def _read(path: Path, latest: int) -> tuple[dict[str, Any], int]:
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        version = content.pop("format_version")
    except (ValueError, KeyError, AttributeError, TypeError):
        raise _damaged(path) from None
    if version not in range(1, latest + 1):
        raise InputError(f"{path} has format {version}, from a later release of fe_aposteriori.")
    return content, version


def _agree(stored: Any, value: Setting) -> bool:
    if not isinstance(value, list):
        return (
            stored == value if isinstance(value, int) else math.isclose(stored, value, rel_tol=SAME)
        )
    return list(map(len, stored)) == list(map(len, value)) and all(
        math.dist(old, new) <= SAME * math.hypot(*new) for old, new in zip(stored, value)
    )


def other_settings(folder: Path, difference: str) -> InputError:
    return InputError(
        f"{folder} holds an ensemble with other settings: {difference}. Choose another folder."
    )


def format_of(folder: Path) -> int:
    """The version of the settings that a folder has, or will get."""
    path = folder / "settings.json"
    return _read(path, SETTINGS_VERSION)[1] if path.exists() else SETTINGS_VERSION


def open_folder(folder: Path, settings: dict[str, Setting]) -> list[dict[str, Any]]:
    """The members that are already there. Refuses a folder that was written with other settings."""
    folder.mkdir(parents=True, exist_ok=True)
    members = sorted(folder.glob("member-*.json"))
    if not (path := folder / "settings.json").exists():
        if members:
            raise InputError(f"{folder} holds members, but no settings.json to check them against.")
        _write_atomically(path, settings, SETTINGS_VERSION)
    stored, _ = _read(path, SETTINGS_VERSION)
    for name, value in settings.items():
        try:
            if _agree(stored[name], value):
                continue
        except (KeyError, TypeError):
            raise _damaged(path) from None
        if isinstance(value, list):
            raise other_settings(folder, f"it differs from this run in the {name}")
        raise other_settings(folder, f"its {name} is {stored[name]}, and this run's is {value}")
    return [_read(member, MEMBER_VERSION)[0] for member in members]


def store_member(folder: Path, member: Mapping[str, object]) -> None:
    _write_atomically(folder / f"member-{member['member']:05d}.json", member, MEMBER_VERSION)
