"""Prints, as JSON, the numbers of the public operations. They must not depend on the ranks."""

import gc
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import firedrake as fd
import numpy as np
import records
from checkpoint_schedules import Revolve
from discretisation.test_refinement import amplitude, cornered, one_mode
from estimator.test_named_inputs import column, scalar
from firedrake import Function, assemble, dx
from firedrake.adjoint import Control, ReducedFunctional, minimize
from firedrake.petsc import PETSc
from impact.test_impact_factors import mean, periodic_heat
from own_heat import Bar
from own_inversion import Rod
from problems import POINTS, TIMES, linear_heat, log_diffusivity, nonlinear_heat, weighted_mean
from pyadjoint import get_working_tape
from studies.test_other_questions import run, stored
from support import ROOT, annotating
from terms.test_moments import whole_field

import fe_aposteriori as fa
from fe_aposteriori.estimator.analysis import problem_of
from fe_aposteriori.fourdvar.problem import script_of
from fe_aposteriori.operators import settings, step_matrices

QUIET = {"rtol": 1e-11, "progress": False}


def heat():
    # All the sensors are near one end, so that some rank owns none.
    problem = linear_heat(cells=12, points=[0.01, 0.03, 0.05, 0.1, 0.15])
    V, analysis = problem.model.space, problem.solve(**QUIET)
    noise = fa.Noise(model=fa.Covariance.white(V, 0.02), model_correlation=0.05)
    budget = analysis.budget(weighted_mean, problem.draw_errors(0, noise), noise, **QUIET)
    yield budget.table[:3], budget.observations.contribution, budget.by_step
    yield assemble(budget.model.field() ** 2 * dx)
    posterior = fa.posterior(analysis, tolerance=1e-9)
    yield weighted_mean(posterior.variance()), weighted_mean(posterior.sample(0))
    yield fa.observation_impact(analysis, weighted_mean, posterior=posterior)
    yield fa.suspect_sensors(analysis, weighted_mean, posterior=posterior).bias
    other = problem.with_values(1.0).solve(**QUIET)
    yield fa.observation_impact(other, weighted_mean, posterior=posterior).if_dropped
    yield fa.check_tape(problem.functional, problem.trajectory).table.passed
    yield fa.consistency(analysis).background_ratio
    candidates = fa.Sensors.at_points(V, [0.3, 0.6, 0.9])
    yield fa.place_sensors(analysis, weighted_mean, candidates, TIMES, 0.1, tolerance=1e-9).scores
    last = fa.Forecast(-1, lambda x, m: weighted_mean(x))
    yield analysis.joint_budget({"first": weighted_mean, "last": last}, noise=noise).covariance
    yield (
        weighted_mean(analysis.covariance_columns(candidates)[1]),
        posterior.variance_at(candidates),
    )
    yield analysis.budget(candidates.as_qoi(2)).table[:3]
    samples = fa.Covariance.from_samples([posterior.sample(seed) for seed in range(3)])
    yield budget.impact.model_variance(samples, correlation=2.0)
    with TemporaryDirectory() as folder:
        path = Path(fd.COMM_WORLD.bcast(folder), "saved.h5")
        fa.save_results(path, {"mean": budget}, analysis)
        yield fa.load_results(path).biases("mean", fa.Errors(data=1, background=1, model=1))


def learning():
    values = records.record(2, fa.Noise(data_std=0.15, data_correlation=0.03))
    V = records.parts()[0].space
    problem = records.problem_with(values, model_noise=fa.Covariance.correlated(V, 0.01, 0.2))
    analysis = problem.solve(**QUIET)
    budget = analysis.budget(weighted_mean, leave_out=2, **QUIET)
    yield budget.table[:3], budget.unstated.sensitivity, budget.left_out.disagrees
    yield (
        fa.learn_noise(analysis).table.value.round(2),
        np.round(analysis.profile(weighted_mean), 4),
    )
    yield column().solve(**QUIET).budget(scalar, **QUIET).unstated.sensitivity


def own_script():
    cost, trajectory, m = periodic_heat(cells=9)
    pairs = fa.QuasiNewton(cost)
    optimum = minimize(cost, options={"ftol": 0, "gtol": 1e-11})
    impact = fa.impact_factors(cost, trajectory, mean, optimum, preconditioner=pairs, **QUIET)
    yield impact.estimate(
        model_error=lambda k, x, m: Function(x.function_space()).interpolate(x**2),
        cost_error=lambda k, x, m: assemble(x * m * dx),
    ).by_step


def refinement():
    line = fd.UnitIntervalMesh(9)
    study = fa.uniform_study(one_mode, amplitude, line, 0.25, levels=1, **QUIET)
    yield (
        study.table[["value", "space", "time", "actual"]],
        assemble(study.levels[0].by_cell ** 2 * dx),
    )
    plate = fa.read_mesh(ROOT / "meshes" / "l_shape.msh")
    study = fa.adaptive_study(cornered, mean, plate, tolerance=0, max_unknowns=900, progress=False)
    yield study.table.unknowns, study.table.value, study.table.estimate
    cheap = study.levels[-1]
    assert cheap.method.startswith("reconstruction")
    yield cheap.space, assemble(cheap.by_cell**2 * dx)


def shared_observations():
    problem = linear_heat()
    shares = [len(each.term.target) for each in script_of(problem).terms.data]
    assert fd.COMM_WORLD.allreduce(sum(shares)) == sum(map(len, problem.observations))
    yield problem.solve(memory_limit=3000, **QUIET).budget(weighted_mean, **QUIET).table[:3]


def real_control():
    problem = nonlinear_heat()
    analysis = problem.solve(rtol=1e-9, progress=False)
    errors = fa.Errors(data=0.01, forcing=lambda t, u: 0.01 * u)
    budget = analysis.budget(log_diffusivity, errors, **QUIET)
    yield budget.value, budget.table[:3], assemble(budget.model.field() * dx)
    yield fa.second_order_estimate(analysis, log_diffusivity, errors).table[:3]
    yield fa.validate(analysis, log_diffusivity, errors, **QUIET).actual
    posterior = fa.posterior(analysis, tolerance=1e-9)
    yield log_diffusivity(posterior.variance())
    # Every rank has a copy of the Real unknown, and they must agree to the last bit.
    world, layout = fd.COMM_WORLD, problem_of(analysis).optimum.layout
    rounded_apart = np.full((2, layout.size), 1 + 1e-15 * world.rank)
    for values in (
        problem_of(analysis).optimum.solver.directions.array,
        posterior._space.directions,
        layout.join(posterior.sample(0)),
        layout.combine(np.ones(2), rounded_apart),
    ):
        assert values.size and not np.ptp(world.allgather(values[..., -1]), axis=0).any()


def sphere():
    wave = fa.williamson.rossby_haurwitz(4e-6, 5200)
    model, fine = (fa.ShallowWater(fa.sphere_mesh(n), [0, 3600]) for n in (2, 4))
    sensors, truth = fa.Sensors.on_sphere(model, [90, 10, -40], [0, 20, 250]), model.state(**wave)
    observations = fa.Observations(sensors, [3600], [sensors.measure(truth)], std=1.0)
    problem = fa.FourDVar(model, truth, fa.Covariance.diagonal(model.space, (1, 5)), observations)
    errors = fa.Errors(
        background=problem.covariance.sample(0),
        model=fa.one_step_differences(model, fine, fine.state(**wave), progress=False),
    )
    analysis, qoi = problem.solve(**QUIET), model.mean_height((20, 20))
    early, budget = analysis.budget(qoi, errors), analysis.budget(qoi, errors, **QUIET)
    # A default solve stops at the root of the optimiser's rtol, and below that round-off decides.
    assert np.abs(early.table - budget.table).max().max() < np.sqrt(QUIET["rtol"]) * budget.std
    yield budget.table[:3], model.to_grid(errors.background, [0, 45], [10]).to_dataarray()
    yield list(model.invariants(model.run(truth)[-1]).values())
    samples = [problem.covariance.sample(seed) for seed in range(10)]
    fit = fa.fit_model_error(model, samples, latitudes=6, longitudes=12)
    yield fit.correlations.sampled, model.mean_height((20, 20))(fit.covariance.sample(0))


def shared_factors():
    """What only large problems do: MUMPS shares the factorisations."""
    with patch.multiple(settings, LARGEST_REPEATED=0, LARGEST_REPEATED_BY_FEW=0):
        yield linear_heat().solve(**QUIET).budget(weighted_mean, **QUIET).table[:3]
        model = fa.ShallowWater(fa.sphere_mesh(2), [0, 3600])
        start = model.state(**fa.williamson.rossby_haurwitz(4e-6, 5200))
        yield model.to_grid(model.run(start)[-1], [45], [10]).to_dataarray()


def shared_lu():
    """Random patterns that are not symmetric, down to where a rank has no interior or no row."""
    rng = np.random.default_rng(0)
    for blocks, density in [(1, 1.0), (4, 1.0), (9, 0.0), (30, 0.003), (30, 0.02), (60, 0.002)]:
        size = 3 * blocks
        dense = rng.standard_normal((size, size)) * (rng.random((size, size)) < density)
        dense += np.diag(1 + np.abs(dense).sum(axis=1))
        matrix = PETSc.Mat().createAIJ((size, size), bsize=3, comm=fd.COMM_WORLD)
        own = np.arange(*matrix.getOwnershipRange(), dtype=PETSc.IntType)
        matrix.setValues(own, range(size), dense[own])
        matrix.assemble()
        pc = PETSc.PC().create(comm=fd.COMM_WORLD)
        pc.setOperators(matrix)
        pc.setType("python")
        pc.setPythonType(settings.SHARED_LU)
        for apply, system in ((pc.apply, dense), (pc.applyTranspose, dense.T)):
            values, (solution, rhs) = rng.standard_normal(size), matrix.createVecs()
            rhs.array_w[:] = values[own]
            apply(rhs, solution)
            expected = np.linalg.solve(system, values)[own]
            np.testing.assert_allclose(solution.array_r, expected, rtol=0, atol=1e-13)
            yield solution.norm()


def assembled_steps():
    """What only long Hessian solves do: each step's derivatives become matrices."""
    model = fa.ShallowWater(fa.sphere_mesh(2), [0, 3600])
    start = model.state(**fa.williamson.rossby_haurwitz(4e-6, 5200))
    sensors = fa.Sensors.on_sphere(model, [10, -40], [20, 250])
    observations = fa.Observations(sensors, [3600], [sensors.measure(start)], std=1.0)
    problem = fa.FourDVar(model, start, fa.Covariance.diagonal(model.space, (1, 5)), observations)
    analysis = problem.solve(**QUIET)
    before = model._solver.cached_bytes
    with patch.multiple(step_matrices, USES_BEFORE_ASSEMBLY=1, WORK_BEFORE_ASSEMBLY=0):
        yield analysis.budget(model.mean_height((20, 20)), **QUIET).table[:3]
    assert model._solver.cached_bytes > before


def ensemble():
    split = fd.Ensemble(fd.COMM_WORLD, 1)
    problem = linear_heat(comm=split.comm)
    yield fa.run_ensemble(problem, weighted_mean, members=4, ensemble=split, **QUIET).members.actual


def resumed():
    """Folders that one rank wrote, and numbers in a space of moments."""
    with TemporaryDirectory() as folder:
        for version in (1, 2):
            copy = stored(version, Path(folder, str(version))) if not fd.COMM_WORLD.rank else None
            yield run(fd.COMM_WORLD.bcast(copy), members=4).actual
        fd.COMM_WORLD.barrier()
    analysis = whole_field()
    errors = fa.Errors(data=0.1, background=0.2, model=0.3)
    yield analysis.budget(weighted_mean, errors, **QUIET).table[:3]
    yield weighted_mean(analysis.problem.covariance.sample(0))


def unmarked():
    """Stock blocks, point data that some rank lacks, bounds, and a private copy solved again."""
    rod, bounds = Rod(), (0.0, 1.4)
    options = {"ftol": 0, "gtol": 1e-10}
    optimum = minimize(fa.accelerate(rod.functional), bounds=bounds, options=options)
    analysis = fa.analyse(rod.functional, optimum, bounds, progress=False)
    inputs = {
        "data": fa.Input(rod.data, bias=1e-3, std=1e-3),
        "wall": fa.Input(rod.wall, std=1e-3),
        "source": fa.Input(rod.source, bias=1e-3, std=1e-3),
    }
    budget = analysis.budget(rod.loss, inputs=inputs)
    yield analysis.held, budget.table[:3], mean(budget.sensitivities["source"])
    yield mean(fa.posterior(analysis, tolerance=1e-9).variance())
    yield 1 + fa.validate(analysis, mean, inputs=inputs, progress=False).actual
    with TemporaryDirectory() as folder:
        path = Path(fd.COMM_WORLD.bcast(folder), "saved.h5")
        fa.save_results(path, {"loss": budget}, analysis)
        yield fa.load_results(path).sensitivities["loss"]["data"][0]


def shared_tape():
    """Numbers that one rank alone reads from the tape, and data that change on one rank alone."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
    m, u, data = Function(V), Function(V), Function(V).assign(1.0)
    with annotating():
        control = Control(m)
        u.assign(m - data)
        stock, unused = ReducedFunctional(assemble(u**2 * dx), control), assemble(u * dx)
    fast, at = fa.accelerate(stock), Function(V).assign(3.0)
    yield fast(at)
    yield V.comm.bcast(None if V.comm.rank else float(unused.block_variable.saved_output))
    nodes = V.mesh().coordinates.dat.data_ro
    Control(data).tape_value().dat.data[nodes == 0] = 2.0
    yield fast(at), mean(Control(u).tape_value()), mean(stock.derivative(apply_riesz=True))


def watched():
    """What the tape drops at a zero control, where only some ranks hold the boundary."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)
    w, v, rate = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(1.0)

    def cost(m):
        u, old, bc = Function(V), Function(V).assign(m), fd.DirichletBC(V, 0.0, 1)
        problem = fd.LinearVariationalProblem(
            rate * w * v * dx, old * v * dx, u, bc, constant_jacobian=True
        )
        solver = fd.LinearVariationalSolver(problem)
        for value in (1.0, 1.5):
            rate.assign(value, annotate=False)
            bc.set_value(Function(V).assign(value * m))
            solver.solve()
            assert np.isfinite(u.dat.data).all()
            old.assign(u, subset=fd.DirichletBC(V, 0.0, 2).node_set)
            fd.DirichletBC(V, 0.0, 2).apply(u)
        return assemble(u**2 * dx)

    m, at = Function(V), Function(V).assign(2.0)
    with annotating():
        functional = ReducedFunctional(cost(m), Control(m))
    fast = fa.accelerate(functional)
    np.testing.assert_allclose(float(fast(at)), cost(at), rtol=1e-9)
    yield fast(at), fast.derivative().dat.norm


def studies_of(analysis, bar, qoi, members=1):
    inputs = {"inflow": fa.Input(bar.inflow, bias=0.1, std=0.2)}
    errors = fa.Errors(data={"b": 0.05}, background=0.1)
    budget = analysis.budget(qoi, errors, inputs=inputs, leave_out="sensors")
    yield budget.value, budget.table[:3], budget.unstated.sensitivity.sort_index()
    yield budget.left_out.change.round(4)
    yield weighted_mean(fa.posterior(analysis, tolerance=1e-9).variance())
    yield fa.observation_impact(analysis, qoi), fa.suspect_sensors(analysis, qoi).bias
    yield fa.consistency(analysis).chi_squared
    candidates = fa.Sensors.at_points(bar.V, [0.3, 0.6])
    std = 0.1 * np.sqrt(members)  # A candidate measures once in each.
    yield fa.place_sensors(analysis, qoi, candidates, TIMES, std, tolerance=1e-9).scores.reduction
    yield fa.learn_noise(analysis).table.value.round(2)
    yield fa.validate(analysis, qoi, errors, inputs=inputs, progress=False).actual


def own_terms():
    """On a tape that keeps only what the sensors read, of whom some rank has none."""
    bar = Bar(linear_heat(cells=12, std=0.05, points=[0.01, 0.03, 0.05, 0.1, 0.15]))

    def cost():
        tape = get_working_tape()
        tape.enable_checkpointing(Revolve(4, 2))
        return bar.prior() + bar.misfit(steps=tape.timestepper(iter(range(4))))

    functional = bar.recorded(cost)
    yield from studies_of(fa.optimise(functional, **QUIET), bar, bar.final)
    yield functional(bar.fourdvar.background), functional.derivative().dat.norm


def terms_of_members():
    """Each has some of the sensors. The prior is in the first of them, or shared out."""
    split = fd.Ensemble(fd.COMM_WORLD, 1)
    rank, size, fourdvar = split.ensemble_rank, split.ensemble_size, linear_heat(comm=split.comm)
    own = np.array_split(np.arange(len(POINTS)), size)[rank]
    values = fourdvar.observations[0].table.pivot(index="time", columns="sensor", values="value")
    sensors = fa.Sensors.at_points(
        fourdvar.model.space, np.take(POINTS, own), names=values.columns[own]
    )
    for share in (1 / size, float(rank == 0)):
        bar = Bar(fourdvar)
        bar.observations = fa.Observations(sensors, TIMES, values.iloc[:, own], std=0.05)
        cost = lambda bar=bar, share=share: bar.misfit() + (share and share * bar.prior())
        analysis = fa.optimise(bar.recorded(cost, ensemble=split), **QUIET)
        yield analysis.budget(weighted_mean, fa.Errors(background=0.1)).table[:2]
    yield from studies_of(analysis, bar, weighted_mean, size)


def real_into_field():
    mesh = fd.UnitIntervalMesh(8)
    V, number = fd.FunctionSpace(mesh, "CG", 1), Function(fd.FunctionSpace(mesh, "R", 0), val=0.5)
    data = Function(V).assign(1.0)
    with annotating():
        cost = assemble(((Function(V).assign(number) - data) ** 2 + number**2) * dx)
        analysis = fa.analyse(ReducedFunctional(cost, Control(number)), number, progress=False)
    yield (bias := analysis.budget(mean, inputs={"data": fa.Input(data, bias=1.0)}).bias)
    assert abs(bias - 0.5) < 1e-12


def uneven_collection():
    """Only one rank frees what the solvers have dropped. All must still reach their end."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    u, v, rate = Function(V), fd.TestFunction(V), fd.Constant(1.0)
    problem = fd.NonlinearVariationalProblem((rate * u - 1) * v * dx, u)
    gc.disable()
    for _ in range(2):
        solver = fa.CachedSolver(problem)
        for value in (1.0, 2.0):
            rate.assign(value)
            solver.solve()
        if V.comm.rank == 0:
            gc.collect()
    yield mean(u)


def lone_failure():
    problem = linear_heat()
    problem.solve(**QUIET)
    if fd.COMM_WORLD.rank == 1:
        raise RuntimeError("only this rank is unwell")
    yield assemble(Function(problem.model.space) * dx)


if __name__ == "__main__":
    PETSc.Options()["options_left"] = 0
    found = {}
    for name in sys.argv[1:]:
        for number, items in enumerate(globals()[name]()):
            for index, item in enumerate(items if isinstance(items, tuple) else (items,)):
                found[f"{name} {number}.{index}"] = np.asarray(item, dtype=float).ravel().tolist()
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))
