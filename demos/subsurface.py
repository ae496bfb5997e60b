"""A permeability field from point readings of pressure, and how well they fix the outflow.

Rain feeds an aquifer on the unit square, −∇·(eᵐ ∇p) = 1, and rivers along its bottom and top drain
it. How much goes to the upper one? The data are made up, on a finer mesh than any that is inverted.
"""

import argparse

import firedrake as fd
import numpy as np
import pandas as pd
from firedrake import Function, FunctionSpace, assemble, dx, exp, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import Tape, set_working_tape

import fe_aposteriori as fa
from fe_aposteriori.results import Analysis

STD = 0.002
POINTS = np.random.default_rng(1).uniform(0.08, 0.92, (40, 2))


def pressure(m: Function) -> Function:
    V = FunctionSpace(m.function_space().mesh(), "CG", 2)
    p, v = Function(V, name="pressure"), fd.TestFunction(V)
    rivers = fd.DirichletBC(V, 0.0, (3, 4))
    fd.solve((exp(m) * inner(grad(p), grad(v)) - v) * dx(degree=4) == 0, p, rivers)
    return p


def true_field(cells: int) -> Function:
    mesh = fd.UnitSquareMesh(cells, cells)
    x, y = fd.SpatialCoordinate(mesh)
    lens = exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.04)
    channel = exp(-((x - 0.6 - 0.2 * y) ** 2) / 0.03)
    return Function(FunctionSpace(mesh, "CG", 1)).interpolate(channel - 1.5 * lens)


def outflow(m: Function, p: Function) -> float:
    """Through the top: the equation's residual for the test function y."""
    _, y = fd.SpatialCoordinate(m.function_space().mesh())
    return assemble((y - exp(m) * p.dx(1)) * dx(degree=4))


def invert(cells: int, readings: np.ndarray) -> tuple[Analysis, float]:
    M = FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    m = Function(M, name="log permeability")
    with set_working_tape(Tape()):
        continue_annotation()
        control = Control(m)
        p = pressure(m)
        sensors = fa.Sensors.at_points(p.function_space(), POINTS)
        data = fa.Observations(sensors, None, readings, std=STD)
        cost = fa.misfit(data, p) + fa.prior(m, 0.0, fa.Covariance.correlated(M, 0.7, 0.25))
        flux = outflow(m, p)
        functional = ReducedFunctional(cost, control)
        pause_annotation()
    return fa.optimise(functional), flux


with fa.Output.from_command_line(argparse.ArgumentParser(description=__doc__)) as output:
    cells = 12 if output.options.quick else 24
    truth = true_field(5 * cells)
    exact = pressure(truth)
    readings = fa.Sensors.at_points(exact.function_space(), POINTS).measure(exact)
    readings = readings + STD * np.random.default_rng(2).standard_normal(len(POINTS))

    coarse, coarse_flux = invert(cells, readings)
    analysis, flux = invert(4 * cells, readings)
    work = [each.gradients + each.hessian_actions for each in (coarse, analysis)]
    output.print(f"Gradients and Hessian actions: {work[0]}, and {work[1]} on a mesh 4 times finer")

    budget = analysis.budget(flux)
    posterior = fa.posterior(analysis, tolerance=1e-4)
    impact = fa.observation_impact(analysis, flux, posterior=posterior)
    weighed = fa.weigh_prior(coarse, coarse_flux)
    output.print(f"\n{budget}\nThe true outflow is {outflow(truth, exact):.4f}.\n\n{weighed}")

    variance: Function = posterior.variance()
    std = Function(variance).interpolate(fd.sqrt(variance))
    by_place = impact.if_dropped.set_axis(pd.MultiIndex.from_arrays(POINTS.T, names=["x", "y"]))
    fields = {
        "True log permeability": truth,
        "Recovered": analysis.control,
        "Its standard deviation": std,
        "Change of the outflow without each sensor": by_place,
    }
    output.figure("fields", fa.plots.maps(fields))
    output.figure("weight", fa.plots.l_curve(weighed))
    output.summary(
        {
            "outflow": budget.value,
            "outflow_std": budget.std,
            "true_outflow": outflow(truth, exact),
            "iteration_growth": work[1] / work[0],
            "prior_weight": weighed.weight,
            "prior_length": weighed.length,
        }
    )
