"""Fields on latitude–longitude grids, brought to one convention."""

import numpy as np
import xarray as xr

from ..exceptions import InputError

AXES = {
    "latitude": ({"latitude", "lat", "lats", "nav_lat"}, {"degrees_north", "degree_north"}),
    "longitude": ({"longitude", "lon", "lons", "long"}, {"degrees_east", "degree_east"}),
}


def on_standard_axes(field: xr.DataArray, what: str) -> xr.DataArray:
    """The field on latitudes that ascend, and longitudes that ascend within [0, 360)."""
    for axis, (names, units) in AXES.items():
        found = [
            each
            for each in field.dims
            if each in field.coords
            and (str(each).lower() in names or str(field[each].attrs.get("units")).lower() in units)
        ]
        if len(found) != 1:
            raise InputError(f"{what} has no {axis} axis among its dimensions {field.dims}.")
        field = field.rename({found[0]: axis})
    if not (np.abs(field.latitude) <= 90 + 1e-4).all():
        raise InputError(f"{what} has latitude {float(np.abs(field.latitude).max()):g}.")
    field = field.assign_coords(
        latitude=field.latitude.astype(float).clip(-90, 90),
        longitude=field.longitude.astype(float) % 360,
    )
    # Some files repeat their first longitude at the end.
    field = field.drop_duplicates("longitude").sortby(["latitude", "longitude"])
    return field.transpose(..., "latitude", "longitude").astype(float)


def global_field(field: xr.DataArray, what: str) -> xr.DataArray:
    """One complete field that covers the globe, on standard axes."""
    field = on_standard_axes(field, what).squeeze()
    if extra := [f"{name} ({size})" for name, size in field.sizes.items() if name not in AXES]:
        raise InputError(f"{what} varies with {', '.join(extra)}. Pick one, with .isel or .sel.")
    if field.ndim < 2 or min(field.shape) < 4:
        raise InputError(f"{what} needs at least 4 latitudes and 4 longitudes.")
    latitude, longitude = field.latitude.to_numpy(), field.longitude.to_numpy()
    gaps = np.diff(longitude, append=longitude[0] + 360)
    to_poles = max(latitude[0] + 90, 90 - latitude[-1])
    if gaps.max() > 2.5 * np.median(gaps) or to_poles > 2.5 * np.median(np.diff(latitude)):
        raise InputError(f"{what} does not cover the whole globe.")
    if missing := int((~np.isfinite(field)).sum()):
        raise InputError(f"{what} has {missing} missing values, and a state needs them all.")
    return field
