"""The discretisation error of an inferred number: uniform studies, and meshes adapted to it."""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshGeometry,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    dot,
    dx,
    exp,
    grad,
)
from firedrake.adjoint import Control, ReducedFunctional
from paper_setting import HOUR, REGION, WAVE
from ufl.classes import Expr

import fe_aposteriori as fa

L_SHAPE = Path(__file__).parents[1] / "meshes" / "l_shape.msh"
# The seconds from which a solve's time is more than its set-up.
LONG = 5.0
END, TIMES = 0.2, np.array([0.05, 0.1, 0.15, 0.2])
PROBES = [(x, y) for x in np.linspace(0.13, 0.87, 5) for y in np.linspace(0.11, 0.89, 5)]
DIRECT = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}


def bump(mesh: MeshGeometry, centre: list[float], width: float) -> Expr:
    offset = SpatialCoordinate(mesh) - Constant(centre[: mesh.geometric_dimension])
    return exp(-dot(offset, offset) / Constant(width**2))


def smooth_heat(mesh: MeshGeometry, step: float) -> fa.FourDVar:
    """An insulated plate or rod, seen everywhere as it cools: what was its initial state?"""
    V = FunctionSpace(mesh, "CG", 1)
    model = fa.Heat(V, np.linspace(0, END, round(END / step) + 1), diffusivity=0.2)
    fields = [Function(V).interpolate(bump(mesh, [0.3, 0.4], 0.3 + t)) for t in TIMES]
    noise = fa.Covariance.white(V, std=0.02)
    observations = fa.Observations(fa.Sensors.of_field(V), TIMES, fields, covariance=noise)
    return fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 1.0, 0.3), observations)


def warmth(u0: Function) -> float:
    return assemble(bump(u0.function_space().mesh(), [0.3, 0.4], 0.25) * u0 * dx(degree=6))


def cornered_heat(mesh: MeshGeometry, degree: int = 1) -> fa.FourDVar:
    """A heated L-shaped plate that is cooled at its notch: what is its diffusivity?"""
    V, R = FunctionSpace(mesh, "CG", degree), FunctionSpace(mesh, "R", 0)
    model = fa.Heat(
        V,
        np.linspace(0, 2, 5),
        source=1.0,
        dirichlet={"notch": 0.0},
        controls=["log_diffusivity"],
        initial=Constant(0.0),
        theta=1.0,
    )
    fields = [Function(V).assign(value) for value in (0.4, 0.55)]
    noise = fa.Covariance.white(V, std=0.002)
    observations = fa.Observations(fa.Sensors.of_field(V), [1.0, 2.0], fields, covariance=noise)
    return fa.FourDVar(model, Function(R), fa.Covariance.diagonal(R, 1.0), observations)


def log_diffusivity(m: Function) -> float:
    return assemble(m * dx) / 3


def weather(mesh: MeshGeometry, step: float) -> fa.FourDVar:
    """A wave that is seen whole after 3 and 6 h, and a background in which it is too weak."""
    model = fa.ShallowWater(mesh, np.arange(0, 6 * HOUR + 1, step))
    noise = fa.Covariance.white(model.space, std=(2e6, 4e7))
    seen = [model.state(**WAVE)] * 2
    observations = fa.Observations(
        fa.Sensors.of_field(model.space), [3 * HOUR, 6 * HOUR], seen, covariance=noise
    )
    background = model.state(**fa.williamson.rossby_haurwitz(3.8e-6, 5220.0))
    return fa.FourDVar(model, background, noise, observations)


def porous_plate(mesh: MeshGeometry, step: float, degree: int = 1) -> ReducedFunctional:
    """A script in plain Firedrake: which conductivity field explains 25 rising temperatures?"""
    V = FunctionSpace(mesh, "CG", degree)
    m, old, u, v = Function(V), Function(V), Function(V), TestFunction(V)
    control, source = Control(m), 20 * bump(mesh, [0.4, 0.5], 0.3)
    flux = exp(m) * grad(u + old) / 2
    F = ((u - old) / Constant(step) * v + dot(flux, grad(v)) - source * v) * dx(
        degree=2 * degree + 2
    )
    problem = NonlinearVariationalProblem(F, u, DirichletBC(V, 0.0, 1))
    solver = NonlinearVariationalSolver(problem, solver_parameters=DIRECT)
    probes = FunctionSpace(VertexOnlyMesh(mesh, PROBES), "DG", 0)
    x, y = SpatialCoordinate(probes.mesh())
    cost = assemble((m**2 + 0.1 * dot(grad(m), grad(m))) / 2 * dx)
    for k in range(1, round(END / step) + 1):
        solver.solve()
        old.assign(u)
        if np.isclose(k * step, TIMES[1::2]).any():
            seen = Constant(4 * k * step) * x * (2.6 - 1.6 * x) * (1 + 0.3 * y * (1 - y))
            cost += assemble((Function(probes).interpolate(u) - seen) ** 2 / (2 * 0.1**2) * dx)
    return ReducedFunctional(cost, control)


def unknowns_for(error: float, study: fa.results.RefinementStudy) -> float:
    """Where the power law through the later half of a study's levels reaches an error."""
    later = np.log(study.table[["unknowns", "actual"]].abs().iloc[len(study.table) // 2 :])
    slope, offset = np.polyfit(later.unknowns, later.actual, 1)
    return float(np.exp((np.log(error) - offset) / slope))


with fa.Output.from_command_line(argparse.ArgumentParser(description=__doc__)) as output:
    quick = output.options.quick
    studies: dict[str, fa.results.RefinementStudy] = {}

    def show(name: str, study: fa.results.RefinementStudy) -> None:
        studies[name] = study
        output.print(f"\n{name}\n{study}\n")
        output.table(name, study.table)

    show(
        "heat_1d",
        fa.uniform_study(
            smooth_heat,
            warmth,
            UnitIntervalMesh(8),
            0.05,
            levels=3 if quick else 4,
            reference_levels=2,
        ),
    )
    if not quick:
        show("heat_2d", fa.uniform_study(smooth_heat, warmth, UnitSquareMesh(8, 8), 0.05, levels=4))
    smooth = dict(studies)
    output.figure("smooth", fa.plots.convergence(smooth))

    # The reference has cubic elements on adapted meshes; its last change bounds its error.
    mesh = fa.read_mesh(L_SHAPE)
    cubic = fa.adaptive_study(
        lambda mesh: cornered_heat(mesh, 3),
        log_diffusivity,
        mesh,
        tolerance=3e-4 if quick else 2e-6,
        orders=(4 / 3, 1),
        fraction=0.8,
    )
    reference, reference_change = (
        cubic.table.value.iloc[-1],
        cubic.table.value.diff(2).abs().iloc[-1],
    )
    output.print(f"The L-shape's reference is {reference:.8f} ± {reference_change:.1e}")
    uniform = fa.uniform_study(
        cornered_heat, log_diffusivity, mesh, levels=2 if quick else 5, reference=reference
    )
    show("corner_uniform", uniform)
    finest, began = uniform.table.iloc[-1], time.perf_counter()
    adaptive = fa.adaptive_study(
        cornered_heat, log_diffusivity, mesh, tolerance=abs(finest.actual) / 2, reference=reference
    )
    extras = {
        "adaptive_time_saving": uniform.table.solve_seconds.sum() / (time.perf_counter() - began)
    }
    coarse_saving = extras["adaptive_time_saving"]
    show("corner_adaptive", adaptive)
    saving = finest.unknowns / unknowns_for(abs(finest.actual), adaptive)
    output.print(
        f"For the finest uniform mesh's accuracy, adapting saves {saving:.1f} times the unknowns."
    )
    output.figure("corner", fa.plots.convergence({"uniform": uniform, "adaptive": adaptive}))
    shown = np.linspace(0, len(adaptive.levels) - 1, 4).round().astype(int)
    indicators = {f"Level {n}: |error| of each cell": adaptive.levels[n].by_cell for n in shown}
    output.figure("corner_meshes", fa.plots.maps(indicators, cells=True))

    if not quick:
        # The race goes two levels further, since until here each solve takes about a second.
        began = time.perf_counter()
        show(
            "corner_fine",
            fa.uniform_study(cornered_heat, log_diffusivity, mesh, levels=7, reference=reference),
        )
        fine = studies["corner_fine"].table
        uniform_seconds = time.perf_counter() - began - fine.estimate_seconds.sum()
        began, goal = time.perf_counter(), abs(fine.actual.iloc[-1])
        race = fa.adaptive_study(
            cornered_heat, log_diffusivity, mesh, tolerance=goal, reference=reference
        )
        adaptive_seconds = time.perf_counter() - began
        show("corner_race", race)
        extras = {
            "adaptive_time_saving": uniform_seconds / adaptive_seconds,
            "adaptive_error_ratio": abs(race.table.actual.iloc[-1]) / goal,
        }
        output.print(
            f"To {goal:.1e}: uniform {uniform_seconds:.1f} s, adaptive {adaptive_seconds:.1f} s"
        )

        regional = fa.ShallowWater.mean_height(REGION)
        sphere = fa.uniform_study(weather, regional, fa.sphere_mesh(2), 1.5 * HOUR, rtol=1e-6)
        show("shallow_water", sphere)
        indicators = {
            f"Level {n}: error of each cell (m)": sphere.levels[n].by_cell for n in (1, 2)
        }
        output.figure("sphere", fa.plots.maps(indicators))

    # The reference has cubic elements, and two short steps that are extrapolated.
    cells, steps = (6, (0.025, 0.0125)) if quick else (20, (0.00625, 0.003125))
    longer, shorter = (
        fa.uniform_study(
            partial(porous_plate, step=step, degree=3),
            warmth,
            UnitSquareMesh(cells, cells),
            levels=1,
            reference_levels=0,
            rtol=1e-6,
        ).levels[0]
        for step in steps
    )
    exact = shorter.value + (shorter.value - longer.value) / 3
    own = fa.uniform_study(
        porous_plate, warmth, UnitSquareMesh(8, 8), 0.05, levels=2 if quick else 4, reference=exact
    )
    show("own_script", own)
    output.figure("own_script", fa.plots.convergence({"own script": own}))

    last_two = pd.concat({name: study.table.iloc[-2:] for name, study in studies.items()})
    last_two["cost_ratio"] = last_two.estimate_seconds / last_two.next_solve_seconds
    is_long = last_two.next_solve_seconds >= (0 if quick else LONG)
    ratios = last_two.cost_ratio[is_long].groupby(level=0).max()
    output.print(last_two[["effectivity", "next_solve_seconds", "cost_ratio"]].round(3).to_string())
    finest_two = last_two.effectivity.loc[list(smooth)]
    output.summary(
        {
            "effectivity_least": last_two.effectivity.min(),
            "effectivity_most": last_two.effectivity.max(),
            "cost_ratio": ratios.max(),
            **extras,
            "coarse_adaptive_time_saving": coarse_saving,
            "effectivity": max(finest_two, key=lambda value: abs(value - 1)),
            "adaptive_saving": saving,
            "corner_reference_error": reference_change,
            "own_script_reference_error": abs(shorter.space),
            **last_two.effectivity.groupby(level=0).last().add_suffix("_effectivity"),
            **ratios.add_suffix("_cost_ratio"),
            **{
                f"{name}_reference_error": study.reference_error
                for name, study in studies.items()
                if np.isfinite(study.reference_error)
            },
        }
    )
