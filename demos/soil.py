"""The thermal diffusivity of soil, from a logger's temperatures at seven depths."""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    SpatialCoordinate,
    assemble,
    ds,
    exp,
)

import fe_aposteriori as fa

DEPTHS = {f"T_1_{n}_1": cm / 100 for n, cm in enumerate((5, 10, 20, 30, 40, 50, 60), start=1)}
TOP, *BETWEEN, BOTTOM = DEPTHS
DAY, BIAS, DEEPER, WINDOWS = 86400.0, 0.1, 0.002, 4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="an AmeriFlux logger table with T_1_1_1 … T_1_7_1")
parser.add_argument("--noise", type=float, default=0.1, help="the assumed noise in K (0.1)")

with fa.Output.from_command_line(parser) as output:

    def read(names: list[str]) -> fa.results.ObservationTable:
        return fa.read_observations(
            output.options.file,
            sensors={name: (DEPTHS[name],) for name in names},
            columns={"time": "TIMESTAMP_END"},
            std=output.options.noise,
            window=(0, 2 * DAY) if output.options.quick else None,
        )

    ends, inside = read([TOP, BOTTOM]), read(BETWEEN)
    output.print(f"{len(inside.rows)} observations; skipped: {inside.skipped or 'nothing'}")
    record = np.union1d(ends.rows.time, inside.rows.time)

    def column(times: np.ndarray = record, warmer: float = 0, deeper: float = 0) -> fa.FourDVar:
        """Over some of the times, and with the top probe's readings or its depth changed."""
        top, bottom = (
            np.interp(times, rows.time, rows.value)
            for rows in (ends.rows[ends.rows.sensor == name] for name in (TOP, BOTTOM))
        )
        mesh = IntervalMesh(55, DEPTHS[TOP] + deeper, DEPTHS[BOTTOM])
        V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
        conditions, controls = {1: top + warmer, 2: bottom}, ["initial", "log_diffusivity"]
        model = fa.Heat(V, times, dirichlet=conditions, controls=controls)
        fraction = (SpatialCoordinate(mesh)[0] - DEPTHS[TOP]) / (DEPTHS[BOTTOM] - DEPTHS[TOP])
        background = [
            Function(V).interpolate(Constant(top[0]) + Constant(bottom[0] - top[0]) * fraction),
            Function(R, val=np.log(5e-7)),
        ]
        prior = [fa.Covariance.correlated(V, std=2.0, length=0.1), fa.Covariance.diagonal(R, 1.0)]
        own = replace(inside, rows=inside.rows[inside.rows.time.between(*times[[0, -1]])])
        observations = fa.Observations.from_table(model, own)
        return fa.FourDVar(model, background, prior, observations)

    def diffusivity(m: list[Function]) -> float:
        return assemble(exp(m[1]) * ds(1))

    solve = partial(fa.FourDVar.solve, method="newton-cg", rtol=1e-7)
    plain = solve(column())
    stated = plain.budget(diffusivity)
    output.print(f"\nWith the stated noise, in m²/s\n{stated}\n")

    # The honest bar. The probes' errors are examples of what a data sheet and an installer state.
    learnt = fa.learn_noise(plain)
    inputs = {
        "end probes": fa.Input(["boundary 1 offset", "boundary 2 offset"], std=BIAS),
        "depths": fa.Input("* position", std=DEEPER),
    }
    budget = learnt.analysis.budget(diffusivity, inputs=inputs, leave_out=WINDOWS)
    output.print(f"\n{learnt}\n\n{budget}\n\n{budget.left_out}\n")

    # The top probe's two rows against solving again, with the learnt noise and with the stated.
    changes = {"boundary": {"warmer": BIAS}, "depth": {"deeper": DEEPER}}
    biases = {
        "boundary": fa.Input("boundary 1 offset", bias=BIAS),
        "depth": fa.Input("boundary 1 position", bias=DEEPER),
    }
    checks = pd.DataFrame(columns=["estimate", "actual"], dtype=float)
    for prefix, analysis in (("", learnt.analysis), ("plain_", plain)):
        before = analysis.budget(diffusivity, inputs=biases)
        for name, change in changes.items():
            other = column(record, **change)
            other = other if analysis is plain else learnt.apply(other)
            actual = solve(other).evaluate(diffusivity) - before.value
            checks.loc[prefix + name] = before.table.bias[name], actual
    sensors = stated.by("sensor").sort_index()
    strongest = sensors.sensitivity.abs().idxmax()
    check = fa.validate(plain, diffusivity, fa.Errors(data={strongest: BIAS}), rtol=1e-8)
    checks.loc["data"] = check.estimate, check.actual
    checks["effectivity"] = checks.estimate / checks.actual
    output.print(f"\n{BIAS} K and {DEEPER} m at the top, and {BIAS} K in {strongest}\n{checks}\n")

    # The probes and their places are the same in every window, and so are their errors.
    stds = budget.table["std"]
    unshared = np.linalg.norm(stds.drop([*inputs, "unexplained: sensors"], errors="ignore"))
    windows = [
        fa.learn_noise(solve(column(times))).analysis.evaluate(diffusivity)
        for times in np.array_split(record, WINDOWS)
    ]
    standard_error = np.std(windows, ddof=1) / np.sqrt(WINDOWS)
    output.print(
        f"\n{WINDOWS} windows solved apart: {', '.join(f'{each:.3e}' for each in windows)}"
    )
    output.print(
        f"Their standard error is {standard_error:.2e}, and the budget's {unshared:.2e}.\n"
    )

    with warnings.catch_warnings(action="ignore", category=fa.TrustWarning):  # It is printed.
        residuals = fa.consistency(plain)
    posterior = fa.posterior(plain, tolerance=1e-3)
    suspects = fa.suspect_sensors(plain, diffusivity, noise=residuals.noise, posterior=posterior)
    output.print(f"{residuals}\n\nEach sensor against the others\n{suspects.to_string()}")
    from_data = stated.table.loc["data", "std"]
    influence = sensors[[]].assign(
        depth_m=sensors.index.map(DEPTHS),
        change_per_kelvin=sensors.sensitivity,
        share_of_variance=sensors.variance / from_data**2,
    )
    autocorrelated = plain.budget(diffusivity, noise=residuals.noise).table.loc["data", "std"]

    output.figure("sources", fa.plots.sources(budget))
    output.figure("suspects", fa.plots.suspects(suspects))
    output.table("suspects", suspects)
    output.figure("fit", fa.plots.fit(learnt.analysis, time_unit=(DAY, "(days)")))
    output.figure("sensors", fa.plots.sensors(stated))
    output.table("sensors", influence)
    output.table("left_out", budget.left_out)
    output.summary(
        {
            "diffusivity": budget.value,
            "diffusivity_std": budget.std,
            "diffusivity_std_unshared": unshared,
            "windows_standard_error": standard_error,
            "window_ratio": unshared / standard_error,
            "plain_diffusivity": stated.value,
            "plain_diffusivity_std": from_data,
            "diffusivity_std_autocorrelated": autocorrelated,
            "biased_sensor": strongest,
            **{f"{name}_{key}": value for (name, key), value in checks.stack().items()},
            "chi_squared": residuals.chi_squared,
            "autocorrelation": residuals.autocorrelation,
            "most_suspect_sensor": suspects.index[0],
            "suspects": suspects.suspect.sum(),
            "residuals_consistent": residuals.consistent,
            **{f"influence_{name}": value for name, value in sensors.sensitivity.items()},
        }
    )
