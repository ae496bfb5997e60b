"""Assimilates 24 h of ERA5 heights at 500 hPa, and forecasts the 36 h field."""

import argparse

import numpy as np
import xarray as xr

import fe_aposteriori as fa

HOUR, REGION = 3600.0, (50.0, 10.0)
# What the data may differ by from this model: far more than ERA5's own error.
HEIGHT_STD = 25.0

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="NetCDF heights or geopotential at 0, 12, 24 and 36 h")


def geostrophic_wind(height: xr.DataArray) -> dict[str, xr.DataArray]:
    """Tapered to zero at the equator, where the balance fails, and at the poles."""
    latitude, metres_a_degree = np.radians(height.latitude), 111.2e3
    coriolis = 2 * 7.292e-5 * np.sin(latitude)
    factor = 9.80616 * coriolis / (coriolis**2 + 3e-5**2) / metres_a_degree
    spacing = float(height.longitude[1] - height.longitude[0])
    eastward = (height.roll(longitude=-1) - height.roll(longitude=1)) / (2 * spacing)
    return {
        "u": -factor * height.differentiate("latitude") * (np.abs(height.latitude) < 89),
        "v": factor * eastward * np.cos(latitude) / (np.cos(latitude) ** 2 + 0.03**2),
    }


with fa.Output.from_command_line(parser) as output:
    heights = fa.read_grid(output.options.file).h
    others = set(heights.dims) - {"time", "latitude", "longitude"}
    heights = heights.mean(others)  # Over the members of an ensemble.
    if heights.sizes.get("time", 0) < 4 or any(
        np.diff(heights.time[:4]) != np.timedelta64(12, "h")
    ):
        raise fa.InputError(f"{output.options.file} needs four times, 12 h apart.")
    heights = heights.isel(time=slice(4)).transpose("time", "latitude", "longitude")

    resolution, step, stride = (3, 2 * HOUR, 4) if output.options.quick else (7, HOUR * 2 / 3, 2)
    model = fa.ShallowWater(fa.sphere_mesh(resolution), np.arange(0, 36 * HOUR + 1, step))
    background = model.state(h=heights[0], **geostrophic_wind(heights[0]))

    # The file's grid, thinned, and thinned more toward the poles to about an even density.
    points = heights[:3, 1:-1:stride, ::stride].stack(point=["latitude", "longitude"])
    every = np.round(1 / np.cos(np.radians(points.latitude)))
    column = np.searchsorted(np.unique(points.longitude), points.longitude)
    points = points.isel(point=np.flatnonzero(column % every == 0))
    sensors = fa.Sensors.on_sphere(model, points.latitude, points.longitude, ["h"])
    observations = fa.Observations(sensors, [0, 12 * HOUR, 24 * HOUR], points, HEIGHT_STD)
    prior = fa.Covariance.correlated(model.space, std=(5.0, 30.0), length=8e5)
    analysis = fa.FourDVar(model, background, prior, observations).solve(rtol=1e-3)

    final = lambda state: model.to_grid(state, heights.latitude, heights.longitude).h
    forecasts = {
        "forecast": final(analysis.states[-1]),
        "persistence": heights[2],
        "background": final(model.run(background)[-1]),
    }
    misses = {name: field - heights[3] for name, field in forecasts.items()}
    area = np.cos(np.radians(heights.latitude))
    rms = {name: float((miss**2).weighted(area).mean() ** 0.5) for name, miss in misses.items()}
    output.print("\nError of the 36 h height (rms, m)")
    output.print("\n".join(f"  {name:<12}{value:6.1f}" for name, value in rms.items()))

    regional = model.mean_height(REGION, radius=1e6)
    budget = analysis.budget(fa.Forecast(-1, regional))
    verifying = regional(model.state(h=heights[3]))
    output.print(f"\nThe 36 h height over central Europe; the reanalysis has {verifying:.1f} m")
    output.print(f"{budget}\nIts error bar allows for no model error.")

    maps = {"Reanalysis at 36 h (m)": heights[3]}
    maps |= {
        f"{name.capitalize()} − reanalysis, rms {rms[name]:.1f} m": m for name, m in misses.items()
    }
    output.figure("forecast", fa.plots.maps(maps))
    by_place = budget.by("time", "latitude", "longitude").sensitivity
    maps = {f"Sensitivity to heights at {h} h (m/m)": by_place[h * HOUR] for h in (0, 12, 24)}
    output.figure("sensitivity", fa.plots.maps(maps))
    output.summary(
        {f"{name}_rmse": value for name, value in rms.items()}
        | {
            "regional_forecast": budget.value,
            "regional_std": budget.std,
            "regional_reanalysis": verifying,
        }
    )
