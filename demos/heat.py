"""Section 6.1 of Rao and Sandu: how data and model errors move the mean initial temperature."""

import argparse

import numpy as np
from firedrake import (
    Function,
    FunctionSpace,
    PeriodicIntervalMesh,
    SpatialCoordinate,
    assemble,
    dx,
    exp,
    pi,
    sin,
)

import fe_aposteriori as fa

with fa.Output.from_command_line(argparse.ArgumentParser(description=__doc__)) as output:
    cells, steps = (32, 20) if output.options.quick else (100, 100)
    mesh = PeriodicIntervalMesh(cells, 2.0)
    mesh.coordinates.dat.data[:] -= 1.0
    (x,) = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    times = np.linspace(0, 0.1, steps + 1)
    model = fa.Heat(V, times, diffusivity=1.0)

    # The ideal problem: J = ½ β ‖u₀ − uᵇ‖² + ½ ∫ ‖u − y‖² dt, with exact data.
    beta = 0.01
    truth = Function(V).interpolate(1 + 0.5 * sin(pi * x) + exp(-30 * x**2))
    sensors = fa.Sensors.of_field(V)
    exact = np.array([sensors.measure(state) for state in model.run(truth)])
    unit = fa.Covariance.white(V, std=1.0)
    observations = fa.Observations(sensors, times, exact, covariance=unit, integrate=True)
    background = Function(V).assign(1.0)
    prior = fa.Covariance.white(V, std=beta**-0.5)
    ideal = fa.FourDVar(model, background, prior, observations).solve(rtol=1e-11)

    def mean_initial_value(u0: Function) -> float:
        return assemble(u0 * dx) / 2

    noise = 0.1 * exact * np.random.default_rng(1).standard_normal(exact.shape)
    data = fa.validate(ideal, mean_initial_value, fa.Errors(data=noise), rtol=1e-11)
    forcing = fa.Errors(forcing=lambda t, u: 1.0)
    forced = fa.validate(ideal, mean_initial_value, forcing, rtol=1e-11)

    output.print(f"\nError of the mean initial value, {ideal.evaluate(mean_initial_value):.6f}")
    output.print(f"  10 % noise in the data:  {data}")
    output.print(f"  Δf = 1 in the model:     {forced}")
    output.print("  The paper's effectivities are 1.23 and 0.71.\n")

    impact = data.budget.impact
    output.figure(
        "impact_factors",
        fa.plots.space_time(
            times,
            {
                "State u": impact.states,
                "Tangent μ": impact.tangents,
                "Adjoint λ": impact.adjoints,
                "Second-order adjoint ν": impact.second_adjoints,
            },
        ),
    )
    contributions = data.budget.observations.contribution.to_numpy().reshape(exact.shape)
    output.figure(
        "contributions",
        fa.plots.space_time(
            times,
            {
                "Data errors": [sensors.as_field(row) for row in noise],
                "Contribution of each observation": [sensors.as_field(r) for r in contributions],
                "Contribution of Δf, by step and length": [
                    forced.budget.model.field(step=k) for k in range(steps)
                ],
            },
        ),
    )
    output.summary(
        {
            f"{source}_{name}": getattr(result, name)
            for source, result in (("data", data), ("model", forced))
            for name in ("actual", "estimate", "effectivity")
        }
    )
