"""The versions of Firedrake and pyadjoint that this package is tested with."""

import warnings
from importlib import metadata

from .exceptions import TrustWarning

# setup.cfg has the same bounds, but pip can be told to ignore them, or upgrade Firedrake later.
TESTED = {"firedrake": "2026.10", "pyadjoint-ad": "2026.10"}


def installed_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None


def warn_if_untested() -> None:
    others = [
        f"{name} {version or 'of unknown version'} (tested: {series})"
        for name, series in TESTED.items()
        if not f"{(version := installed_version(name))}.".startswith(f"{series}.")
    ]
    if others:
        warnings.warn(
            f"This environment has {' and '.join(others)}. fe_aposteriori uses private parts of "
            "Firedrake and pyadjoint, so with other versions it may fail, or give wrong numbers "
            "with no error. Install the tested versions.",
            TrustWarning,
            stacklevel=2,
        )
