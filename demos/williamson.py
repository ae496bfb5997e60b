"""Tests 2, 5 and 6 of Williamson et al. (1992) for the shallow-water model."""

import argparse

import numpy as np
import pandas as pd
from firedrake import Function, errornorm, norm

import fe_aposteriori as fa

DAY = 86400.0


def run(resolution: int, days: int, steps_a_day: int, start: dict, **settings: object) -> tuple:
    """The model and its state after each day. Whole days keep few states in memory."""
    model = fa.ShallowWater(
        fa.sphere_mesh(resolution), np.linspace(0, DAY, steps_a_day + 1), **settings
    )
    states: list[Function] = [model.state(**start)]
    for _ in range(days):
        states.append(model.run(states[-1])[-1])
    return model, states


with fa.Output.from_command_line(argparse.ArgumentParser(description=__doc__)) as output:
    quick = output.options.quick

    errors = {}
    for resolution in (2, 4) if quick else (3, 6, 12):
        _, states = run(
            resolution, 5, 4 * resolution, fa.williamson.zonal_flow(), depth=2500, wind=40
        )
        pairs = zip(states[0].subfunctions, states[-1].subfunctions)
        errors[resolution] = [errornorm(first, last) / norm(first) for first, last in pairs]
    table = pd.DataFrame.from_dict(errors, orient="index", columns=["wind", "height"])
    orders = -np.log2(table).diff().iloc[-1]
    output.print(f"Test 2, relative L² change in 5 days, by resolution\n{table}\norder\n{orders}")
    summary = {f"test2_{name}_order": order for name, order in orders.items()}

    resolution = 3 if quick else 12
    cases: dict[int, tuple] = {
        5: (15, 4, fa.williamson.zonal_flow(20, 5960), {"topography": fa.williamson.mountain}),
        6: (14, 8, fa.williamson.rossby_haurwitz(), {"depth": 9500, "wind": 120}),
    }
    contours = {5: np.arange(5000, 6001, 50), 6: np.arange(8100, 10501, 200)}
    for test, (days, steps, start, settings) in cases.items():
        model, states = run(resolution, days, steps * resolution, start, **settings)
        before, after = model.invariants(states[0]), model.invariants(states[-1])
        for name in before:
            summary[f"test{test}_{name}_drift"] = drift = after[name] / before[name] - 1
            output.print(f"Test {test}, {days} days: {name} drifts by {drift:+.1e}")
        shown = (0, 5, 10, 15) if test == 5 else (0, 1, 7, 14)
        grid = np.arange(-89, 90, 2), np.arange(1, 360, 2)
        heights = {
            f"Test {test}, day {d}: height (m)": model.to_grid(states[d], *grid).h for d in shown
        }
        output.figure(f"test{test}", fa.plots.maps(heights, contours=contours[test]))
    output.summary(summary)
