"""Sections 6.3 and 6.5 of Rao and Sandu: the QoI's mean and variance, checked by ensembles.

Under mpiexec the members run side by side. Run it again with the same --output to resume.
"""

import argparse

import numpy as np
from firedrake import COMM_WORLD, Ensemble, Function
from paper_setting import HOUR, REGION, WAVE, ideal_problem, model_of

import fe_aposteriori as fa

SHORT_STEP, RTOL = 400.0, 1e-4

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--coarse", action="store_true", help="200 members on a coarse sphere")
parser.add_argument("--members", type=int, help="for each source of error")
parser.add_argument("--seed", type=int, default=0)

with fa.Output.from_command_line(parser) as output:
    resolution, hours, grid, members = 7, 24, (36, 72), 15
    if output.options.quick:
        resolution, hours, grid, members = 2, 3, (10, 20), 8
    elif output.options.coarse:
        resolution, hours, grid, members = 2, 12, (10, 20), 200
    ensemble = Ensemble(COMM_WORLD, 1)
    model = model_of(resolution, hours, HOUR, ensemble.comm)

    # The paper's samples of model error: one every 400 s, against a finer mesh and step.
    coarse = fa.ShallowWater(model.mesh, np.arange(0, hours * HOUR + 1, SHORT_STEP))
    fine = model_of(2 * resolution, hours, SHORT_STEP / 2, ensemble.comm)
    talks = COMM_WORLD.rank == 0
    samples = fa.one_step_differences(coarse, fine, fine.state(**WAVE), progress=talks)
    # To leading order an error grows in proportion to the step.
    samples = [Function(model.space).assign(HOUR / SHORT_STEP * each) for each in samples]
    fit = fa.fit_model_error(model, samples, latitudes=grid[0], longitudes=grid[1])
    ranking = fa.rank_distributions(fit.samples)
    output.print(f"\n{ranking}\n\n{fit}\n")
    output.table("distributions", ranking.table)
    output.figure("correlations", fa.plots.correlations(fit))
    midlatitude = 3 * (3 * grid[0] // 4 * grid[1])
    points = {f"Error of {name} near 45° N, 0° E": midlatitude + i for i, name in enumerate("uvh")}
    output.figure("distributions", fa.plots.distributions(ranking, points))
    fields = {
        "A sample less the mean": samples[-1] - fit.mean,
        "A realisation": fit.covariance.sample(0),
    }
    gridded = {title: model.to_grid(Function(model.space).assign(f)) for title, f in fields.items()}
    maps = {f"{title}: {name}": gridded[title][name] for name in "uvh" for title in gridded}
    output.figure("realisation", fa.plots.maps(maps))

    problem = ideal_problem(model, model.state(**WAVE), grid)
    ideal = problem.solve(preconditioner="diagonal", rtol=RTOL / 100, progress=talks)
    sources = {
        "data": (None, fa.Noise(background=0)),
        "model": (
            fa.Errors(model=fit.mean),
            fa.Noise(data_std=0, background=0, model=fit.covariance),
        ),
    }
    summary, slopes = {"unknowns": model.space.dim(), "samples": len(samples)}, []
    for source, (mean, noise) in sources.items():
        result = fa.run_ensemble(
            ideal,
            model.mean_height(REGION),
            mean,
            noise,
            members=output.options.members or members,
            seed=output.options.seed,
            folder=output.folder / f"{source}_members",
            ensemble=ensemble,
            rtol=RTOL,
        )
        output.print(f"\nError of the regional mean height (m) from {source} errors: {result}\n")
        output.figure(f"{source}_ensemble", fa.plots.ensemble(result))
        output.table(f"{source}_members", result.members)
        for statistic, row in result.table.iterrows():
            summary |= {f"{source}_{statistic}_{column}": value for column, value in row.items()}
        summary[f"{source}_variance_ratio"] = result.variance_ratio
        summary[f"{source}_paired_slope"] = result.paired_slope
        summary[f"{source}_failed"] = int(result.members.actual.isna().sum())
        slopes.append(result.paired_slope)
    summary["members"] = len(result.members)
    output.summary(summary | {"paired_slope": max(slopes, key=lambda slope: abs(slope - 1))})
