"""Do 95 % intervals cover the truth 95 % of the time, when the stated noise is wrong?

A rod cools between two cold ends, and eight thermometers watch it. The QoI is its first mean
temperature. Every experiment draws a truth from the prior, and its data with one fault.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from firedrake import COMM_SELF, COMM_WORLD, Function, FunctionSpace, UnitIntervalMesh, assemble, dx
from matplotlib.figure import Figure

import fe_aposteriori as fa

STD, TIMES = 0.05, np.linspace(0, 0.4, 17)
FAULTS = ("none", "larger", "autocorrelated", "biased", "outliers", "forcing")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--experiments", type=int, help="for each fault (200, or 4 with --quick)")

with fa.Output.from_command_line(parser) as output:
    V = FunctionSpace(UnitIntervalMesh(24, comm=COMM_SELF), "CG", 1)
    model = fa.Heat(V, TIMES, diffusivity=0.2, dirichlet={"on_boundary": 0.0}, theta=1.0)
    sensors = fa.Sensors.at_points(V, (np.arange(8) + 0.5) / 8)
    shape, size = (len(TIMES) - 1, len(sensors)), (len(TIMES) - 1) * len(sensors)
    parts = (
        model,
        Function(V).assign(1.0),
        prior := fa.Covariance.correlated(V, std=0.5, length=0.2),
        fa.Observations(sensors, TIMES[1:], np.zeros(shape), std=STD),
    )
    plain = fa.FourDVar(*parts)
    # The one setting: a model that may be noisy, learnt errors, and four blocks left out. Neither
    # the size nor the length of this model noise is that of the forcing below.
    wary = fa.FourDVar(*parts, model_noise=fa.Covariance.correlated(V, std=0.02, length=0.15))
    forcing = fa.Covariance.correlated(V, std=0.05, length=0.3)

    # The problems are linear, so one posterior of each serves all the experiments.
    solve = partial(fa.FourDVar.solve, rtol=1e-6, verify=False, progress=False)
    of_plain, of_wary = (fa.posterior(solve(p), tolerance=1e-4) for p in (plain, wary))

    def mean(u0: Function) -> float:
        return assemble(u0 * dx)

    def data_of(truth: Function, fault: str, seed: list[int]) -> np.ndarray:
        noise = {
            "larger": fa.Noise(data_std=3 * STD),
            "autocorrelated": fa.Noise(data_correlation=5 * TIMES[1]),
            "forcing": fa.Noise(model=forcing),
        }
        errors, rng = (
            plain.draw_errors([*seed, 1], noise.get(fault)),
            np.random.default_rng([*seed, 2]),
        )
        values = plain.perturbed(fa.Errors(model=errors.model)).predict(truth) + errors.data
        if fault == "biased":
            values += np.tile(2 * STD * rng.standard_normal(len(sensors)), shape[0])
        if fault == "outliers":
            values += 10 * STD * rng.standard_normal(size) * (rng.random(size) < 0.05)
        return values

    def experiment(fault: str, number: int) -> dict[str, object]:
        seed = [FAULTS.index(fault), number]
        truth = prior.sample([*seed, 0])
        truth.dat.data[:] += 1.0
        values = data_of(truth, fault, seed)
        first = solve(plain.with_values(values), preconditioner=of_plain)
        second = solve(wary.with_values(values), preconditioner=of_wary)
        budgets = {
            "plain": first.budget(mean),
            "honest": fa.learn_noise(second, posterior=of_wary).analysis.budget(mean, leave_out=4),
        }
        row: dict[str, object] = {"fault": fault, "number": number}
        for name, budget in budgets.items():
            low, high = budget.interval()
            row |= {name: low <= mean(truth) <= high, f"{name}_width": high - low}
            row |= {f"{name}_error": budget.value - mean(truth)}
        return row

    count = output.options.experiments or (4 if output.options.quick else 200)
    jobs = [(fault, number) for number in range(count) for fault in FAULTS]
    with warnings.catch_warnings(action="error", category=fa.TrustWarning):
        own = [experiment(*job) for job in jobs[COMM_WORLD.rank :: COMM_WORLD.size]]
    rows = pd.DataFrame(sum(COMM_WORLD.allgather(own), [])).sort_values(["number", "fault"])
    table = rows.groupby("fault")[["plain", "honest", "plain_width", "honest_width"]].mean()
    table = table.loc[list(FAULTS)].assign(width_ratio=lambda t: t.honest_width / t.plain_width)
    output.print(f"Coverage of the 95 % interval, in {count} experiments each\n{table.round(3)}")

    figure = Figure((7, 3.2), layout="constrained")
    axis = figure.subplots()
    axis.axhspan(90, 99, color="0.9", label="90 to 99 %")
    axis.plot(table.index, 100 * table.plain, "s", label="with the stated noise")
    axis.plot(table.index, 100 * table.honest, "o", label="with learnt noise")
    axis.set(xlabel="fault", ylabel="intervals that cover the truth (%)", ylim=(0, 102))
    axis.legend()
    output.figure("coverage", figure)
    output.table("experiments", rows)
    output.summary(
        {
            "coverage_least": table.honest.drop("none").min(),
            "coverage_most": table.honest.drop("none").max(),
            "width_ratio": table.width_ratio["none"],
            **{f"coverage_{fault}": value for fault, value in table.honest.items()},
            **{f"plain_coverage_{fault}": value for fault, value in table.plain.items()},
        }
    )
