"""What the readers of tables and of grids agree on, for NetCDF files."""

import re
import warnings
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING

import numpy as np

from ..exceptions import InputError, TrustWarning
from ..spelling import listing

if TYPE_CHECKING:
    import xarray

STANDARD_GRAVITY = 9.80665
GEOPOTENTIAL_UNITS = ("m2s-2", "m2/s2", "j/kg", "jkg-1")


def plain_unit(unit: str) -> str:
    """In one spelling of the many."""
    return re.sub(r"[\s*^.]", "", unit.casefold().replace("²", "2").replace("⁻", "-"))


def refuse_grib(path: Path, start: bytes) -> None:
    # A bulletin's heading may come first. The eighth byte is the edition.
    if re.search(rb"GRIB...[\x01\x02]", start, re.DOTALL):
        old, new = quote(path.name), quote(f"{path.stem}.nc")
        raise InputError(
            f"{path.name} is a GRIB file. Convert it to NetCDF, with `grib_to_netcdf -o {new} "
            f"{old}` from ecCodes, or with `cdo -f nc copy {old} {new}`."
        )


def selected_entry(axis: "xarray.DataArray", given: float | str, label: str) -> int:
    """A whole number counts entries from 0 if there are so many. All else is an entry's value."""
    values = np.atleast_1d(axis)
    try:
        if values.dtype.kind in "iuf":
            matches = np.flatnonzero(np.isclose(values, float(given), rtol=1e-6, atol=0))
        elif values.dtype.kind == "M":
            matches = np.flatnonzero(values == np.datetime64(str(given)))
        else:
            matches = np.flatnonzero(values.astype(str) == given)
    except ValueError:
        matches = np.empty(0, int)
    if isinstance(given, int | np.integer) and 0 <= given < len(values):
        if len(matches) and given not in matches:
            warnings.warn(
                f"{label}: {axis.name} = {given} counts from 0, and picks {values[given]}. To pick "
                f"by value, write a decimal point: {given}.0.",
                TrustWarning,
                stacklevel=2,
            )
        return int(given)
    if len(matches) != 1:
        raise InputError(
            f"select.{axis.name} runs from 0 to {len(values) - 1} in {label}, or is one of the "
            f"values {listing(map(str, values))}, but is {given!r}."
        )
    return int(matches[0])
