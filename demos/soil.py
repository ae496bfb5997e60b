"""The thermal diffusivity of soil, from a logger's temperatures at seven depths."""

import argparse
import warnings

import numpy as np
from firedrake import Function, FunctionSpace, IntervalMesh, SpatialCoordinate, assemble, dx, exp

import fe_aposteriori as fa

DEPTHS = {f"T_1_{n}_1": cm / 100 for n, cm in enumerate((5, 10, 20, 30, 40, 50, 60), start=1)}
TOP, *BETWEEN, BOTTOM = DEPTHS
DAY, BIAS = 86400.0, 0.1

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
            window=(0, 3 * DAY) if output.options.quick else None,
        )

    ends, inside = read([TOP, BOTTOM]), read(BETWEEN)
    output.print(f"{len(inside.rows)} observations; skipped: {inside.skipped or 'nothing'}")
    times = np.union1d(ends.rows.time, inside.rows.time)
    top, bottom = (
        np.interp(times, rows.time, rows.value)
        for rows in (ends.rows[ends.rows.sensor == name] for name in (TOP, BOTTOM))
    )

    mesh = IntervalMesh(55, DEPTHS[TOP], DEPTHS[BOTTOM])
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    model = fa.Heat(
        V, times, dirichlet={1: top, 2: bottom}, controls=["initial", "log_diffusivity"]
    )

    thickness = DEPTHS[BOTTOM] - DEPTHS[TOP]
    fraction = (SpatialCoordinate(mesh)[0] - DEPTHS[TOP]) / thickness
    background = [
        Function(V).interpolate(top[0] + (bottom[0] - top[0]) * fraction),
        Function(R, val=np.log(5e-7)),
    ]
    prior = [fa.Covariance.correlated(V, std=2.0, length=0.1), fa.Covariance.diagonal(R, std=1.0)]
    problem = fa.FourDVar(model, background, prior, fa.Observations.from_table(model, inside))
    analysis = problem.solve(method="newton-cg")

    def diffusivity(m: list[Function]) -> float:
        return assemble(exp(m[1]) * dx) / thickness

    budget = analysis.budget(diffusivity)
    from_data = budget.table.loc["data", "std"]
    output.print(f"\nDiffusivity {budget.value:.4e} m²/s, ± {from_data:.1e} from the data's noise")
    output.print(f"\n{budget}")

    sensors = budget.by("sensor").sort_index()
    influence = sensors[[]].assign(
        depth_m=sensors.index.map(DEPTHS),
        change_per_kelvin=sensors.sensitivity,
        share_of_variance=sensors.variance / from_data**2,
    )
    output.print(f"\nEach sensor's influence on the diffusivity\n{influence}\n")

    strongest = sensors.sensitivity.abs().idxmax()
    check = fa.validate(analysis, diffusivity, fa.Errors(data={strongest: BIAS}), rtol=1e-8)
    output.print(f"\nA bias of {BIAS} K in {strongest}: {check}\n")

    with warnings.catch_warnings(action="ignore", category=fa.TrustWarning):  # It is printed.
        residuals = fa.consistency(analysis)
    honest = analysis.budget(diffusivity, noise=residuals.noise).table.loc["data", "std"]
    output.print(residuals)
    output.print(f"With the residuals' own size and autocorrelation: ± {honest:.1e} m²/s")

    posterior = fa.posterior(analysis, tolerance=1e-3)
    suspects = fa.suspect_sensors(analysis, diffusivity, noise=residuals.noise, posterior=posterior)
    output.print(f"\nEach sensor against the others, allowing for that\n{suspects.to_string()}")

    output.figure("suspects", fa.plots.suspects(suspects))
    output.table("suspects", suspects)
    output.figure("fit", fa.plots.fit(analysis, time_unit=(DAY, "(days)")))
    output.figure("sensors", fa.plots.sensors(budget))
    output.table("sensors", influence)
    output.summary(
        {
            "diffusivity": budget.value,
            "diffusivity_std": from_data,
            "diffusivity_std_autocorrelated": honest,
            "biased_sensor": strongest,
            "data_actual": check.actual,
            "data_estimate": check.estimate,
            "data_effectivity": check.effectivity,
            "chi_squared": residuals.chi_squared,
            "autocorrelation": residuals.autocorrelation,
            "most_suspect_sensor": suspects.index[0],
            "suspects": suspects.suspect.sum(),
            "residuals_consistent": residuals.consistent,
            **{f"influence_{name}": value for name, value in sensors.sensitivity.items()},
        }
    )
