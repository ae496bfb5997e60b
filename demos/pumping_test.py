"""The Oude Korendijk pumping test: an aquifer's conductivity, and what limits its accuracy.

The inversion is plain Firedrake and pyadjoint. The data are from Kruseman and de Ridder (1970).
"""

import argparse
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, FunctionSpace, assemble, ds, dx, exp, ln, pi
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    minimize,
    pause_annotation,
)

import fe_aposteriori as fa

MINUTES_A_DAY = 1440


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
    piezometers = [FunctionSpace(fd.VertexOnlyMesh(mesh, [[at]]), "DG", 0) for at in (0.0, 1.0)]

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

    continue_annotation()
    misfit = 0.0
    readings: dict[str, list[Constant]] = {"30 m": [], "90 m": []}
    for start, end in pairwise(times):
        dt.assign((end - start) / MINUTES_A_DAY)
        old.assign(head)
        solver.solve()
        for space, rows, own in zip(piezometers, series, readings.values()):
            for value in rows[rows[:, 0] == end, 1]:
                own.append(Constant(value))
                misfit += assemble((Function(space).interpolate(head) - own[-1]) ** 2 * dx)
    conductivity = assemble(exp(log_conductivity) * ds(1))
    storage = assemble(exp(log_storage) * ds(1))
    functional = ReducedFunctional(misfit, [Control(log_conductivity), Control(log_storage)])
    pause_annotation()

    # Our lines. The errors of the rate, the thickness and the distances are examples.
    optimum = minimize(fa.accelerate(functional), options={"gtol": 1e-5})
    analysis = fa.analyse(functional, at=optimum)
    scatter = np.sqrt(analysis.cost / (sum(map(len, series)) - 2))
    inputs = {
        **{name: fa.Input(own, std=scatter) for name, own in readings.items()},
        "pumping rate": fa.Input(rate, std=0.02 * float(rate)),
        "thickness": fa.Input(thickness, std=0.5),
        "distances": fa.Input([near, far], std=0.5),
    }
    joint = analysis.joint_budget({"K": conductivity, "S": storage}, inputs=inputs)
    budget = analysis.budget(conductivity, inputs=inputs, leave_out=list(readings), verify=False)
    stds, alone = budget.table["std"], budget.value + budget.left_out.change.to_numpy()[::-1]

    # Least-squares packages leave the model's curvature out of the Hessian H, and print
    # (GᵀG)⁻¹ = H⁻¹ (A Aᵀ)⁻¹ H⁻¹, where A = H⁻¹ Gᵀ holds the sensitivities to the readings.
    by_reading = np.array([sum((b.sensitivities[n] for n in readings), []) for b in joint.values()])
    column = 2 * joint.table.value.to_numpy() * [float(z) for z in budget.impact.influence]
    published = scatter * np.sqrt(column @ np.linalg.solve(by_reading @ by_reading.T, column))

    output.print(
        f"\nConductivity {budget.value:.2f} ± {published:.2f} m/d, as such packages give it"
    )
    output.print(f"{budget}\n")
    output.figure("sources", fa.plots.sources(budget))
    output.summary(
        {
            "conductivity": budget.value,
            "conductivity_std": published,
            "specific_storage": joint["S"].value,
            "readings_std": np.linalg.norm(stds[list(readings)]),
            "conductivity_30_alone": alone[0],
            "conductivity_90_alone": alone[1],
            "piezometers_disagree": budget.left_out.disagrees.any(),
            "unexplained_std": stds.get("unexplained: data", 0.0),
            "rate_std": stds["pumping rate"],
            "thickness_std": stds["thickness"],
            "distances_std": stds["distances"],
            "total_std": budget.std,
        }
    )
