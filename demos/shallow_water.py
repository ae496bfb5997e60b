"""Sections 6.2 and 6.4 of Rao and Sandu: data and model errors in 4D-Var on the sphere."""

import argparse

import numpy as np
import pandas as pd
from paper_setting import HOUR, REGION, WAVE, ideal_problem, model_of

import fe_aposteriori as fa

RTOL = 1e-6
NAMES = {"u": "zonal wind (m/s)", "v": "meridional wind (m/s)", "h": "height (m)"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--initial", metavar="FILE", help="NetCDF winds and heights to start from")
parser.add_argument("--halvings", type=int, default=1, help="of the errors, for the order (1)")

with fa.Output.from_command_line(parser) as output:
    resolution, hours, grid = (2, 4, (10, 20)) if output.options.quick else (7, 24, (36, 72))
    fields = fa.read_grid(output.options.initial) if output.options.initial else WAVE
    # The finer mesh resolves more of a real jet, which needs a shorter step.
    fine_step = HOUR / (3 if output.options.initial else 2)
    model, fine = model_of(resolution, hours, HOUR), model_of(2 * resolution, hours, fine_step)
    problem = ideal_problem(model, model.state(**fields), grid)
    output.print(problem)
    # Its own error would pass for part of every remainder.
    ideal = problem.solve(preconditioner="diagonal", rtol=RTOL / 100)

    qois = {"global": model.mean_height(), "regional": model.mean_height(REGION)}
    noise = problem.draw_errors(seed=1).data
    differences = fa.one_step_differences(model, fine, fine.state(**fields))
    sources = {"data": fa.Errors(data=noise), "model": fa.Errors(model=differences)}
    results: dict[tuple[str, str, float], fa.results.Validation] = {}
    similar = ideal
    for source, errors in sources.items():
        for scale in 0.5 ** np.arange(max(output.options.halvings, 0) + 1):
            found = fa.validate(ideal, qois, errors, scale=scale, preconditioner=similar, rtol=RTOL)
            results |= {(source, name, scale): result for name, result in found.items()}
            similar = found["global"].analysis

    table = pd.DataFrame(
        [(r.actual, r.estimate, r.effectivity, r.budget.std) for r in results.values()],
        index=pd.MultiIndex.from_tuples(results, names=["source", "qoi", "scale"]),
        columns=["actual", "estimate", "effectivity", "qoi_std"],
    )
    full = table.xs(1.0, level="scale")
    remainders = (table.actual - table.estimate).unstack(["source", "qoi"])
    full = full.assign(order=np.log2(remainders.abs()).sort_index().diff().mean())
    for source, name in full.index:
        result = results[source, name, 1.0]
        second = fa.second_order_estimate(result.analysis, qois[name], sources[source], rtol=1e-4)
        full.loc[(source, name), "second_order_effectivity"] = second.total / result.actual
    output.print(
        f"\nErrors of the mean height in metres, and the remainder's order\n{full.to_string()}"
    )
    output.print("The paper's effectivities are 1.05 for data and 1.54 for model errors.")

    judged = full.effectivity
    if abs(full.actual["model", "global"]) < 0.02 * full.qoi_std["model", "global"]:
        output.print(
            "Model errors conserve mass, and leave the global mean's error at noise level."
        )
        output.print("So they are judged on the regional mean.")
        judged = judged.drop(("model", "global"))

    summary = {"unknowns": model.space.dim()}
    for (source, name), row in full.iterrows():
        summary |= {f"{source}_{name}_{column}": value for column, value in row.items()}
    for source in sources:
        effectivities = judged[source]
        summary[f"{source}_effectivity"] = effectivities.iloc[(effectivities - 1).abs().argmax()]
    output.summary(summary)
    output.table("errors", table)
    labels = [f"{source}, {name}" for source, name in remainders]
    if len(remainders) > 1:
        output.figure("remainders", fa.plots.remainders(remainders.set_axis(labels, axis=1)))

    for name in qois:
        rows = results["data", name, 1.0].budget.observations.assign(error=noise)
        midway = rows[rows.time == hours // 2 * HOUR].set_index(
            ["variable", "latitude", "longitude"]
        )
        summed = results["data", name, 1.0].budget.by("variable", "latitude", "longitude")
        gridded = model.to_grid(differences)
        weights = model.to_grid(results["model", name, 1.0].budget.impact.second_adjoints[1:])
        per_million_km2 = 1e12 * (gridded * weights).sum("time")
        data_maps, model_maps = {}, {}
        for key, title in NAMES.items():
            data_maps[f"Data errors at {hours // 2} h: {title}"] = midway.error[key]
            data_maps[f"Contributions of {key} over {hours} h (m)"] = summed.contribution[key]
            model_maps[f"Model errors of the first step: {title}"] = gridded[key][0]
            model_maps[f"Contributions of {key} over {hours} h (m per 10⁶ km²)"] = per_million_km2[
                key
            ]
        output.figure(f"data_errors_{name}", fa.plots.maps(data_maps))
        output.figure(f"model_errors_{name}", fa.plots.maps(model_maps))
