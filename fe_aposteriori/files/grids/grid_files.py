"""Winds and heights from latitude–longitude NetCDF files."""

import re
from pathlib import Path

import xarray as xr

from ...exceptions import InputError
from ...models.grids import on_standard_axes

STANDARD_GRAVITY = 9.80665
NAMES = {
    "u": ("u", "ua", "uwnd", "ugrd", "eastward_wind"),
    "v": ("v", "va", "vwnd", "vgrd", "northward_wind"),
    "h": ("h", "gh", "z", "zg", "hgt", "height", "geopotential_height", "geopotential"),
}
_HEIGHT = dict.fromkeys(("m", "gpm", "meter", "meters", "metre", "metres"), 1.0)
_HEIGHT |= {"dam": 10.0, "gpdam": 10.0, "km": 1000.0}
_HEIGHT |= dict.fromkeys(("m2s-2", "m2/s2", "j/kg", "jkg-1"), 1 / STANDARD_GRAVITY)
_SPEED = dict.fromkeys(("m/s", "ms-1", "meter/second", "meters/second"), 1.0)
_SPEED |= dict.fromkeys(("kt", "kts", "knot", "knots"), 1852 / 3600) | {"km/h": 1 / 3.6}


def _in_si_units(field: xr.DataArray, variable: str, what: str) -> xr.DataArray:
    given = field.attrs.get("units", "" if variable == "h" else "m/s")
    spelling = re.sub(r"[\s*^.]", "", str(given).lower().replace("²", "2"))
    factors = _HEIGHT if variable == "h" else _SPEED
    if spelling not in factors:
        expected = "m for height, or m2 s-2 for geopotential" if variable == "h" else "m s-1"
        found = f"the units {given!r}" if given else "no units attribute"
        raise InputError(f"{what} has {found}. Expected {expected}.")
    return (field * factors[spelling]).assign_attrs(units="m" if variable == "h" else "m s-1")


def _find(source: xr.Dataset, variable: str, label: str) -> str | None:
    names = NAMES[variable]
    found = [
        str(name)
        for name, field in source.data_vars.items()
        if field.ndim >= 2
        and (str(name).lower() in names or field.attrs.get("standard_name") in names)
    ]
    if len(found) > 1:
        raise InputError(f"{label} has several fields that could be {variable}: {found}. Keep one.")
    return found[0] if found else None


def read_grid(source: str | Path | xr.Dataset) -> xr.Dataset:
    """The height ``h`` in metres, and the winds ``u`` and ``v`` if there are any.

    Fields are found by their usual names or CF standard names, and geopotential is told from
    height by its units. In the result latitudes ascend, and longitudes ascend from 0 to 360. Other
    dimensions, such as time, are kept unless they have length 1.
    """
    label = "The dataset"
    if not isinstance(source, xr.Dataset):
        label = str(source)
        if not Path(source).is_file():
            raise InputError(f"There is no file {label}.")
        try:
            source = xr.load_dataset(source, engine="netcdf4", decode_timedelta=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{label} cannot be read as NetCDF: {error}") from None
    names = {variable: _find(source, variable, label) for variable in NAMES}
    if names["h"] is None:
        raise InputError(
            f"{label} has no height or geopotential among {list(source.data_vars)}. "
            f"It may be called {', '.join(NAMES['h'])}."
        )
    if (names["u"] is None) != (names["v"] is None):
        raise InputError(f"{label} has only one of the two wind components.")
    fields = {}
    for variable, name in names.items():
        if name is not None:
            what = f"{label}: {name!r}"
            fields[variable] = on_standard_axes(_in_si_units(source[name], variable, what), what)
    try:
        return xr.merge([fields], join="exact", compat="override").squeeze()
    except ValueError:
        raise InputError(f"{label} has its winds and heights on different grids.") from None
