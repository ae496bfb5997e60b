"""From an estimate to decisions: which station is faulty, and where should the next ones go?"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from paper_setting import HOUR, WAVE, model_of

import fe_aposteriori as fa

STD, FALSE_ALARM_RATE, RTOL = 15.0, 0.05, 1e-4
REGION = (-45.0, 240.0)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--stations", metavar="FILE", help="radiosonde reports: lat, lon, height_m")


def made_up_stations(count: int) -> pd.DataFrame:
    """Scattered at random, and as on Earth mostly in the north."""
    rng = np.random.default_rng(0)
    sines = 2 * np.sqrt(rng.random(count)) - 1
    positions = {"latitude": np.degrees(np.arcsin(sines)), "longitude": rng.uniform(0, 360, count)}
    return pd.DataFrame({"sensor": [f"S{n:03d}" for n in range(count)], **positions})


def one_time(reports: fa.results.ObservationTable, resolution: int) -> fa.results.Analysis:
    """Real heights against a zonal background that is fitted to them."""
    model, rows = fa.ShallowWater(fa.sphere_mesh(resolution), [0.0]), reports.rows
    zonal = np.polynomial.Legendre.fit(np.sin(np.radians(rows.latitude)), rows.value, 4)
    background = model.state(h=lambda latitude, longitude: zonal(np.sin(np.radians(latitude))))
    prior = fa.Covariance.correlated(model.space, (1.0, 100.0), 1e6)
    return fa.FourDVar(model, background, prior, fa.Observations.from_table(model, reports)).solve(
        rtol=1e-6
    )


with fa.Output.from_command_line(parser) as output:
    quick, summary = output.options.quick, {}
    resolution, hours, seeds, grid = (2, 6, 2, (4, 8)) if quick else (3, 12, 20, (12, 24))
    stations = made_up_stations(40 if quick else 300)
    if output.options.stations:
        reports = fa.read_observations(
            output.options.stations, variables={"height_m": "h"}, std=STD
        )
        stations = reports.rows.drop_duplicates("sensor")
        analysis = one_time(reports, 4 if quick else 9)
        posterior = fa.posterior(analysis)
        europe = fa.ShallowWater.mean_height((50.0, 10.0))
        ranking = fa.suspect_sensors(analysis, europe, posterior=posterior)
        output.print(f"\nThe radiosondes' own heights (m)\n{ranking.head(10).round(3).to_string()}")
        output.print(f"{fa.consistency(analysis)}\n")
        output.table("radiosonde_suspects", ranking)
        against = ranking.set_index(["latitude", "longitude"]).bias
        title = "Each report less the analysis of the others (m), and the suspects"
        output.figure(
            "radiosondes", fa.plots.maps({title: against}, marks=ranking[ranking.suspect])
        )
        summary["radiosonde_suspects"] = ranking.suspect.sum()

        # The height at the worst station: with its report, with a robust loss, and without it.
        problem, worst = analysis.problem, ranking.iloc[0]
        there = fa.Sensors.on_sphere(problem.model, worst.latitude, worst.longitude, ["h"]).as_qoi()
        parts = problem.model, problem.background, problem.covariance
        others = replace(reports, rows=reports.rows[reports.rows.sensor != worst.name])
        variants = {
            "plain": problem,
            "robust": fa.FourDVar(*parts, problem.observations, loss="student-t"),
            "dropped": fa.FourDVar(*parts, fa.Observations.from_table(problem.model, others)),
        }
        for name, variant in variants.items():
            height = variant.solve(preconditioner=posterior, rtol=1e-5).evaluate(there)
            output.print(f"The analysed height at {worst.name}, {name}: {height:.1f} m")
            summary[f"worst_station_{name}"] = height

    model = model_of(resolution, hours, HOUR)
    times, truth, qoi = model.times[1:], model.state(**WAVE), model.mean_height(REGION)
    network = fa.Sensors.on_sphere(
        model, stations.latitude, stations.longitude, ["h"], names=stations.sensor
    )
    blank = lambda sensors: fa.Observations(sensors, times, np.zeros((hours, len(sensors))), STD)
    prior = fa.Covariance.correlated(model.space, std=(3.0, 40.0), length=2e6)

    def twin(*sensors: fa.Sensors) -> fa.FourDVar:
        problem = fa.FourDVar(model, truth, prior, [blank(each) for each in sensors])
        return problem.with_values(problem.predict(truth))

    ideal = twin(network).solve(rtol=RTOL)
    posterior = fa.posterior(ideal, tolerance=0.1)

    def ranked(problem: fa.FourDVar) -> pd.DataFrame:
        analysis = problem.solve(preconditioner=posterior, rtol=RTOL, progress=False)
        return fa.suspect_sensors(
            analysis, qoi, false_alarm_rate=FALSE_ALARM_RATE, posterior=posterior
        )

    found, alarms = [], 0
    for seed in range(seeds):
        clean = ideal.problem.perturbed(ideal.problem.draw_errors(seed))
        alarms += ranked(clean).suspect.any()
        values = clean.observations[0].table.value.to_numpy().reshape(hours, -1).copy()
        biased, drifting, stuck = np.random.default_rng(seed).choice(len(network), 3, replace=False)
        values[:, biased] += 3 * STD
        values[:, drifting] += np.linspace(0, 3 * STD, hours)
        values[:, stuck] = values[:, stuck].mean() + 3 * STD
        ranking = ranked(clean.with_values(values))
        output.print(f"Seed {seed}: {', '.join(ranking.index[:5])}")
        found.append(
            network.table.sensor[[biased, drifting, stuck]].isin(ranking.index[:5]).to_numpy()
        )
    rates = dict(zip(("bias", "drift", "stuck"), np.mean(found, axis=0)))
    output.print(
        f"\nThe last of {seeds} runs with three faults\n{ranking.head(5).round(3).to_string()}"
    )
    output.print(f"Faults in the top five: {', '.join(f'{k} {v:.0%}' for k, v in rates.items())}")
    output.print(
        f"Clean runs with a suspect: {alarms} of {seeds}, at a stated {FALSE_ALARM_RATE:.0%}\n"
    )
    output.figure("suspects", fa.plots.suspects(ranking))

    candidates = fa.Sensors.on_grid(model, *grid, variables=["h"])
    placement = fa.place_sensors(ideal, qoi, candidates, times, STD, count=5)
    chosen, rng = placement.chosen, np.random.default_rng(0)
    draws = (rng.choice(placement.scores.index, 5, replace=False) for _ in range(500))
    gain = chosen.reduction.sum() / np.median([placement.reduction(names) for names in draws])
    added = fa.Sensors.on_sphere(model, chosen.latitude, chosen.longitude, ["h"])
    before, after = (
        analysis.impact_factors(qoi, preconditioner=posterior).posterior_variance
        for analysis in (ideal, twin(network, added).solve(rtol=RTOL))
    )
    output.print(
        f"\n{placement}\nThat is {gain:.1f} times the median gain of five random stations."
    )
    output.print(
        f"Predicted fall {chosen.reduction.sum():.4g} m²; by solving, {before - after:.4g} m²."
    )
    output.figure("placement", fa.plots.placement(placement))
    output.summary(
        summary
        | {f"{fault}_found": rate for fault, rate in rates.items()}
        | {
            "stations": len(network),
            "faults_found": np.mean(found),
            "false_alarm_rate": alarms / seeds,
            "stated_false_alarm_rate": FALSE_ALARM_RATE,
            "placement_gain": gain,
            "predicted_reduction": chosen.reduction.sum(),
            "actual_reduction": before - after,
        }
    )
