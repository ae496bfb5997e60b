"""Winds and heights from latitude–longitude NetCDF files."""

from collections.abc import Mapping
from pathlib import Path

import xarray as xr

from ...exceptions import InputError
from ...models.grids import AXES, on_standard_axes
from ...spelling import nearest
from ..netcdf import GEOPOTENTIAL_UNITS, STANDARD_GRAVITY, plain_unit, refuse_grib, selected_entry

NAMES = {
    "u": ("u", "ua", "uwnd", "ugrd", "eastward_wind"),
    "v": ("v", "va", "vwnd", "vgrd", "northward_wind"),
    "h": ("h", "gh", "z", "zg", "hgt", "height", "geopotential_height", "geopotential"),
}
_HEIGHT = dict.fromkeys(("m", "gpm", "meter", "meters", "metre", "metres"), 1.0)
_HEIGHT |= {"dam": 10.0, "gpdam": 10.0, "km": 1000.0}
_HEIGHT |= dict.fromkeys(GEOPOTENTIAL_UNITS, 1 / STANDARD_GRAVITY)
_SPEED = dict.fromkeys(("m/s", "ms-1", "meter/second", "meters/second"), 1.0)
_SPEED |= dict.fromkeys(("kt", "kts", "knot", "knots"), 1852 / 3600) | {"km/h": 1 / 3.6}


def _in_si_units(field: xr.DataArray, variable: str, what: str) -> xr.DataArray:
    given = field.attrs.get("units", "" if variable == "h" else "m/s")
    spelling = plain_unit(str(given))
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


def _load(path: str | Path) -> xr.Dataset:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        return xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
    except PermissionError as error:
        raise InputError(f"Cannot use {path}: {error.strerror}.") from None
    except (OSError, ValueError) as error:
        with open(path, "rb") as file:
            refuse_grib(Path(path), file.read(128))
        raise InputError(f"{path} cannot be read as NetCDF: {error}") from None


def _selected(fields: xr.Dataset, select: Mapping[str, float | str], label: str) -> xr.Dataset:
    single = [name for name, each in fields.coords.items() if not each.ndim]
    others = [str(name) for name in (*fields.dims, *single) if name not in AXES]
    for name, given in select.items():
        if name not in others:
            raise InputError(f"{label} does not vary with {name!r}. {nearest(name, others)}")
        fields = fields.isel(
            {name: selected_entry(fields[name], given, label)}, missing_dims="ignore"
        )
    return fields


def read_grid(
    source: str | Path | xr.Dataset, *, select: Mapping[str, float | str] | None = None
) -> xr.Dataset:
    """The height ``h`` in metres and the winds ``u`` and ``v``, or whichever of them there are.

    Fields are found by their usual names or CF standard names, and geopotential is told from
    height by its units. In the result latitudes ascend, and longitudes ascend from 0 to 360. Other
    dimensions, such as time, are kept unless they have length 1, or ``select`` picks an entry, as
    in ``{"member": 0, "level": 850}``: by its number from 0, or else by its value.
    """
    label = "The dataset"
    if not isinstance(source, xr.Dataset):
        label, source = str(source), _load(source)
    names = {variable: _find(source, variable, label) for variable in NAMES}
    if not any(names.values()):
        raise InputError(
            f"{label} has no height, geopotential or winds among {list(source.data_vars)}. They "
            f"may be called {', '.join(sum(NAMES.values(), ()))}."
        )
    if (names["u"] is None) != (names["v"] is None):
        raise InputError(f"{label} has only one of the two wind components.")
    fields = {}
    for variable, name in names.items():
        if name is not None:
            what = f"{label}: {name!r}"
            fields[variable] = on_standard_axes(_in_si_units(source[name], variable, what), what)
    try:
        merged = xr.merge([fields], join="exact", compat="override")
    except ValueError:
        raise InputError(f"{label} has its winds and heights on different grids.") from None
    return _selected(merged, select or {}, label).squeeze()
