"""The Oude Korendijk pumping test: an aquifer's conductivity, and what limits its accuracy.

The inversion is plain Firedrake and pyadjoint. The data are from Kruseman and de Ridder (1970).
"""

import argparse
from collections.abc import Iterator
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, FunctionSpace, assemble, ds, dx, exp, ln, pi
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

import fe_aposteriori as fa

MINUTES_A_DAY = 1440
STD = 0.0508  # m: the scatter of the readings about the fit


def read_piezometer(path: str) -> np.ndarray:
    try:
        with open(path, encoding="utf-8-sig") as file:
            rows = np.loadtxt(file, ndmin=2)
    except (OSError, ValueError) as error:
        raise fa.InputError(f"{path} cannot be read: {error}") from None
    if rows.shape[1] != 2 or not np.isfinite(rows).all() or not (rows[:, 0] > 0).all():
        raise fa.InputError(f"{path} needs two columns: minutes of pumping above 0, and head in m.")
    return rows


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file_30", help="minutes and head in m, at 30 m from the well")
parser.add_argument("file_90", help="the same at 90 m")

with fa.Output.from_command_line(parser) as output:
    series = [read_piezometer(output.options.file_30), read_piezometer(output.options.file_90)]
    rate, thickness = Constant(788.0), Constant(7.0)  # m³/d, m
    near, far = Constant(30.0), Constant(90.0)  # m

    # x is the logarithm of the radius, scaled so that the piezometers stand at 0 and 1.
    mesh = fd.IntervalMesh(22 if output.options.quick else 44, -5.0, 6.0)
    (x,) = fd.SpatialCoordinate(mesh)
    stretch = ln(far / near)
    radius = near * exp(stretch * x)
    V, R = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0)

    # The steps end at the readings, and grow by at most a third.
    ends = np.unique(np.concatenate([rows[:, 0] for rows in series]))
    times = [0.0, ends[0] / 5]
    for start, end in pairwise([times[-1], *ends]):
        times += list(np.geomspace(start, end, 1 + int(np.ceil(np.log(end / start) / 0.29)))[1:])

    log_conductivity, log_storage = Function(R, val=np.log(40.0)), Function(R, val=np.log(1e-4))
    head, old, dt, v = Function(V), Function(V), Function(R), fd.TestFunction(V)
    stored = exp(log_storage) * radius**2 * stretch * (head - old) / dt * v
    conducted = exp(log_conductivity) / stretch * (head + old).dx(0) / 2 * v.dx(0)
    F = thickness * (stored + conducted) * dx(degree=6) + rate / (2 * pi) * v * ds(1)
    problem = fd.NonlinearVariationalProblem(F, head, fd.DirichletBC(V, 0.0, 2))
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_type": "ksponly"})

    def run() -> Iterator[tuple[float, Function]]:
        yield 0.0, head
        for start, end in pairwise(times):
            dt.assign((end - start) / MINUTES_A_DAY)
            old.assign(head)
            solver.solve()
            yield end, head

    def piezometers(*radii: int) -> fa.Sensors:
        points = np.log(np.divide(radii, 30)) / np.log(3)
        return fa.Sensors.at_points(V, points, names=[f"{r} m" for r in radii])

    readings = [
        fa.Observations(piezometers(r), rows[:, 0], rows[:, 1:], std=STD)
        for r, rows in zip((30, 90), series)
    ]
    continue_annotation()
    cost = fa.misfit(readings, run())
    conductivity = assemble(exp(log_conductivity) * ds(1))
    storage = assemble(exp(log_storage) * ds(1))
    functional = ReducedFunctional(cost, [Control(log_conductivity), Control(log_storage)])
    pause_annotation()

    analysis = fa.optimise(functional)
    inputs = {  # These errors are examples.
        "pumping rate": fa.Input(rate, std=0.02 * float(rate)),
        "thickness": fa.Input(thickness, std=0.5),
        "distances": fa.Input([near, far], std=0.5),
    }
    budget = analysis.budget(conductivity, inputs=inputs, leave_out="sensors")
    stds, alone = budget.table["std"], budget.value + budget.left_out.change.to_numpy()[::-1]
    candidates = piezometers(5, 10, 20, 50, 150, 215, 300, 500)
    third = fa.place_sensors(analysis, conductivity, candidates, series[1][:, 0], STD)

    shares = budget.by("sensor").variance / stds["data"] ** 2
    output.print(f"\n{budget}\n")
    output.print(f"The piezometer at {shares.idxmax()} adds {shares.max():.0%} of the data's row.")
    output.print(f"A third should go to {third.chosen.index[0]}. {third}")
    output.figure("sources", fa.plots.sources(budget))
    output.figure("fit", fa.plots.fit(analysis, time_unit=(1.0, "(minutes)")))
    output.summary(
        {
            "conductivity": budget.value,
            "conductivity_std": np.sqrt(third.variance),  # As least-squares packages give it.
            "specific_storage": analysis.evaluate(storage),
            "readings_std": stds["data"],
            "conductivity_30_alone": alone[0],
            "conductivity_90_alone": alone[1],
            "piezometers_disagree": budget.left_out.disagrees.any(),
            "unexplained_std": stds.get("unexplained: sensors", 0.0),
            "rate_std": stds["pumping rate"],
            "thickness_std": stds["thickness"],
            "distances_std": stds["distances"],
            "total_std": budget.std,
            "third_piezometer": third.chosen.index[0],
        }
    )
