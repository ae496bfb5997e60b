from functools import cache

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    cos,
    ds,
    dx,
    grad,
    inner,
    pi,
    solve,
)
from firedrake.adjoint import Control, ReducedFunctional, get_working_tape
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, annotating, flat
from waves import optimum_of

import fe_aposteriori as fa
from fe_aposteriori.fields.reconstruction import Reconstruction
from fe_aposteriori.models.heat_flux import BoundaryFlux

END, KAPPA, BETA = 0.5, 0.1, 0.2


def mode(mesh):
    return cos(pi * SpatialCoordinate(mesh)[0])


def amplitude(m):
    return assemble(2 * m * mode(m.function_space().mesh()) * dx(degree=6))


def one_mode(mesh, step, model=None, prior=fa.Covariance.white):
    """J = β/2 ‖u₀‖² + ½ ‖u(T) − cos πx‖², whose minimiser is a multiple of cos πx."""
    V, times = FunctionSpace(mesh, "CG", 1), np.linspace(0, END, round(END / step) + 1)
    data = [Function(V).interpolate(mode(mesh))]
    observations = fa.Observations(
        fa.Sensors.of_field(V), [END], data, covariance=fa.Covariance.white(V, 1)
    )
    model = model(V, times) if model else fa.Heat(V, times, KAPPA)
    return fa.FourDVar(model, Function(V), prior(V, BETA**-0.5), observations)


def exact(rate=KAPPA * np.pi**2):
    return np.exp(-rate * END) / (BETA + np.exp(-2 * rate * END))


def test_uniform_study_against_the_closed_form():
    study = fa.uniform_study(one_mode, amplitude, UnitIntervalMesh(8), 0.25, levels=3)
    assert (
        abs(study.reference - exact())
        < study.reference_error
        < 0.05 * study.table.actual.abs().min()
    )
    np.testing.assert_allclose(study.table.estimate / (study.table.value - exact()), 1, atol=0.03)
    np.testing.assert_allclose(study.table.order[1:], 2, atol=0.05)
    assert study.fine_enough_from == 0 and "wasted" in str(study)

    # Crank–Nicolson on the exact mode isolates the error in time.
    level, half = study.levels[1], KAPPA * np.pi**2 * 0.125 / 2
    in_time = exact(-np.log((1 - half) / (1 + half)) / 0.125) - exact()
    assert level.time == pytest.approx(in_time, rel=0.03)
    assert flat(level.by_cell).sum() == pytest.approx(level.space)
    assert level.by_step.sum().to_list() == pytest.approx([level.space, level.time])
    assert abs(level.corrected - exact()) < 0.02 * abs(level.value - exact())
    budget = level.analysis.budget(amplitude, discretisation=level)
    assert budget.bias == pytest.approx(level.total, rel=1e-4)
    qois = {"with": amplitude, "without": amplitude}
    joint = level.analysis.joint_budget(qois, discretisation={"with": level})
    assert joint["with"].bias - joint["without"].bias == pytest.approx(level.total)
    for wrong in ({"with": study.levels[0]}, {"with": 0.1}, {"wiht": level}, level):
        with pytest.raises(fa.InputError, match="DiscretisationError"):
            level.analysis.joint_budget(qois, discretisation=wrong)


def backward_euler(V, times):
    u, old, v = Function(V), Function(V), TestFunction(V)
    F = ((u - old) / Constant(times[1]) * v + KAPPA * inner(grad(u), grad(v))) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))

    def step(k, x, m):
        old.assign(x)
        solver.solve()
        return u

    return fa.Model(V, times, step)


def test_a_users_own_model_and_a_forecast():
    build = lambda mesh, step: one_mode(mesh, step, backward_euler)
    analysis = build(UnitIntervalMesh(4), 0.25).solve(method="newton-cg", rtol=1e-6)
    midway = fa.Forecast(1, lambda x, m: amplitude(x))
    error = fa.discretisation_error(analysis, midway, build, 0.25, orders=(2, 1))
    truth = exact() * np.exp(-KAPPA * np.pi**2 * 0.25)
    assert error.total == pytest.approx(error.value - truth, rel=0.1)


def test_an_estimate_where_crank_nicolson_rings():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        model = fa.Heat(V, np.arange(5.0), diffusivity=0.05, dirichlet={1: 2.0})
        sensors = fa.Sensors.at_points(V, [0.125, 0.5])
        observations = fa.Observations(
            sensors, [1, 2, 3], [[1.7, 1.2], [1.8, 1.3], [1.8, 1.4]], 0.005
        )
        return fa.FourDVar(model, Function(V), fa.Covariance.correlated(V, 1.0, 0.2), observations)

    last = fa.Forecast(-1, lambda x, m: amplitude(x))
    coarse, fine = (build(UnitIntervalMesh(cells)).solve() for cells in (8, 16))
    error = fa.discretisation_error(coarse, last, build, orders=(2, 2))
    assert 0.75 * error.space == pytest.approx(error.value - fine.evaluate(last), rel=0.05)
    # With no order to assume, a reconstruction of the ringing has the wrong sign. It must say so.
    with pytest.warns(fa.TrustWarning, match="four cells to a wavelength"):
        fa.discretisation_error(coarse, last, build)


def cornered(mesh):
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    settings = {"controls": ["log_diffusivity"], "initial": Constant(0.0), "theta": 1.0}
    model = fa.Heat(V, [0, 1], source=1.0, dirichlet={"notch": 0.0}, **settings)
    noise, data = fa.Covariance.white(V, 0.002), [Function(V).assign(0.4)]
    observations = fa.Observations(fa.Sensors.of_field(V), [1.0], data, covariance=noise)
    return fa.FourDVar(model, Function(R), fa.Covariance.diagonal(R, 1.0), observations)


def test_adaptivity_finds_the_corner_and_says_why_it_stopped():
    mesh, qoi = fa.read_mesh(ROOT / "meshes" / "l_shape.msh"), lambda m: assemble(m * dx)
    study = fa.adaptive_study(cornered, qoi, mesh, tolerance=1e-9, max_unknowns=400)
    assert study.stopped == "unknowns" and study.table.unknowns.max() <= 400
    cells = study.levels[0].by_cell
    x = SpatialCoordinate(mesh)
    distance = flat(Function(cells.function_space()).interpolate(inner(x, x) ** 0.5))
    assert distance[np.abs(flat(cells)).argmax()] < 0.2
    # Uniform meshes converge at order 4/3 here.
    assert study.table.order.mean() > 1.7
    gained = study.table.value.iloc[0] - study.table.value.iloc[-1]
    assert (study.table.estimate.iloc[0] - study.table.estimate.iloc[-1]) / gained == pytest.approx(
        1, abs=0.3
    )
    assert fa.adaptive_study(cornered, qoi, mesh, tolerance=1.0).stopped == "tolerance"


def own_script(mesh, step=None):
    """`one_mode` in plain Firedrake, by backward Euler. With no step it takes one."""
    V = FunctionSpace(mesh, "CG", 1)
    m, u, old, v = Function(V), Function(V), Function(V), TestFunction(V)
    F = ((u - old) / Constant(step or END) * v + KAPPA * inner(grad(u), grad(v))) * dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, u))
    control = Control(m)
    old.assign(m)
    for _ in range(round(END / (step or END))):
        solver.solve()
        old.assign(u)
    data = Function(V).interpolate(mode(mesh))
    return ReducedFunctional(assemble((BETA * m**2 + (u - data) ** 2) / 2 * dx), control)


ONE_STEP = exact(np.log(1 + KAPPA * np.pi**2 * END) / END)


def with_terms(mesh, step, factor=1.0):
    """`one_mode` by backward Euler, as a user records it."""
    parts = one_mode(mesh, step, backward_euler)
    m = Function(parts.model.space)
    control = Control(m)

    def run():
        state = m
        for k, time in enumerate(parts.model.times[1:]):
            state = parts.model.step(k, state, m)
            yield time, state

    cost = fa.misfit(parts.observations, run()) + fa.prior(m, 0.0, parts.covariance)
    return ReducedFunctional(factor * cost, control)


@pytest.mark.parametrize(("careful", "factor"), [(False, 1.0), (True, 7.0)])
def test_a_tape_with_our_terms_has_the_study_of_its_fourdvar(careful, factor):
    ours, theirs = (
        fa.uniform_study(
            build,
            amplitude,
            UnitIntervalMesh(32),
            1 / 16,
            levels=2,
            reference=exact(),
            careful=careful,
        ).table[["value", "space", "time", "data_std", "std"]]
        for build in (
            lambda mesh, step: with_terms(mesh, step, factor),
            lambda mesh, step: one_mode(mesh, step, backward_euler),
        )
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_an_own_script_needs_no_finer_mesh_and_no_order():
    meshes = []

    def build(mesh, step):
        meshes.append(mesh)
        return own_script(mesh, step)

    study = fa.uniform_study(
        build, amplitude, UnitIntervalMesh(32), 1 / 16, levels=2, reference=exact()
    )
    np.testing.assert_allclose(study.table.effectivity, 1, atol=0.03)
    assert study.table.order[1] == pytest.approx(1, abs=0.1) and len(set(meshes)) == 2
    assert all(level.method.startswith("reconstruction") for level in study.levels)
    assert not get_working_tape().get_blocks()


@pytest.mark.parametrize(("careful", "quadrilateral"), [(False, True), (True, False)])
def test_the_error_in_space_of_an_own_analysis(careful, quadrilateral):
    with annotating():
        functional = own_script(UnitSquareMesh(20, 12, quadrilateral=quadrilateral))
    analysis = fa.analyse(functional, optimum_of(functional), progress=False)
    error = fa.discretisation_error(analysis, amplitude, own_script, careful=careful)
    assert error.method.startswith("a finer mesh" if careful else "reconstruction")
    assert error.space == pytest.approx(error.value - ONE_STEP, rel=0.03 if careful else 0.07)
    assert flat(error.by_cell).sum() == pytest.approx(error.space)
    table = analysis.budget(amplitude, discretisation=error).table
    assert table.loc["discretisation: space", "bias"] == error.space


@given(st.sampled_from([(1, 1), (1, 3), (2, 1), (2, 2), (3, 1)]), st.integers(0, 10**6))
def test_a_polynomial_of_one_degree_more_is_reconstructed(kind, seed):
    space, reconstruction = reconstructed_space(*kind)
    positions = lambda V: flat(
        Function(VectorFunctionSpace(V.mesh(), V.ufl_element())).interpolate(
            SpatialCoordinate(V.mesh())
        )
    )
    slope = np.random.default_rng(seed).uniform(0.5, 1, kind[0])
    polynomial = lambda V: (positions(V).reshape(-1, kind[0]) @ slope - 0.3) ** (kind[1] + 1)
    same, detail = reconstruction(polynomial(space))
    assert np.allclose(same + detail, polynomial(reconstruction.richer), atol=1e-7) and detail.any()


@cache
def reconstructed_space(dimension, degree):
    mesh = [UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh][dimension - 1](*[4] * dimension)
    return (space := FunctionSpace(mesh, "CG", degree)), Reconstruction(space, {})


def lumped(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    m, u, v = Function(V), Function(V), TestFunction(V)
    F = (u - m) / END * v * dx(degree=1) + KAPPA * inner(grad(u), grad(v)) * dx
    solve(F == 0, u)
    cost = assemble((BETA * m**2 + (u - mode(mesh)) ** 2) / 2 * dx(degree=6))
    return ReducedFunctional(cost, Control(m))


def test_what_a_reconstruction_cannot_see_takes_a_finer_mesh():
    study = fa.uniform_study(lumped, amplitude, UnitIntervalMesh(16), levels=2, reference=ONE_STEP)
    first, second = (level.method for level in study.levels)
    assert "integrated roughly" in first and "assumed order" in first and "assumed" not in second
    np.testing.assert_allclose(study.table.effectivity, 1, atol=0.03)
    analysis = study.levels[1].analysis
    error = fa.discretisation_error(analysis, amplitude, lumped, coarser=UnitIntervalMesh(12))
    assert "coarser mesh" in error.method and error.space == pytest.approx(
        error.value - ONE_STEP, rel=0.03
    )
    for message, mistake in {
        "fewer cells": {"coarser": UnitIntervalMesh(40)},
        "on any mesh": {"qoi": analysis.problem.functional},
        "FourDVar or a ReducedFunctional": {"build": lambda mesh: None},
    }.items():
        with pytest.raises(fa.InputError, match=message):
            fa.discretisation_error(analysis, **{"qoi": amplitude, "build": lumped} | mistake)


def test_a_flux_is_not_taken_for_the_same_qoi_on_every_mesh():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        model = fa.Heat(V, [0, END], KAPPA, dirichlet={1: 1.0}, theta=1.0)
        data, noise = [Function(V).interpolate(mode(mesh))], fa.Covariance.white(V, 1)
        observations = fa.Observations(fa.Sensors.of_field(V), [END], data, covariance=noise)
        return fa.FourDVar(model, Function(V), noise, observations)

    flux = fa.Forecast(1, BoundaryFlux(1, [1], lambda x, m: Constant(KAPPA)))
    coarse, fine = (build(UnitIntervalMesh(cells)).solve(progress=False) for cells in (40, 1280))
    error = fa.discretisation_error(coarse, flux, build)
    assert "has a jump" in error.method
    assert error.space == pytest.approx(error.value - fine.evaluate(flux), rel=0.1)


def test_the_order_at_a_corner_is_observed():
    mesh, qoi = fa.read_mesh(ROOT / "meshes" / "l_shape.msh"), lambda m: assemble(m * dx)
    study = fa.uniform_study(cornered, qoi, mesh, levels=4, reference_levels=1)
    np.testing.assert_allclose(study.table.effectivity, 1, atol=0.1)
    assert study.table.order[2] == pytest.approx(4 / 3, abs=0.1)
    assert (
        study.levels[0].method.startswith("a finer mesh") and "finer" not in study.levels[3].method
    )
    alone = fa.discretisation_error(study.levels[2].analysis, qoi, cornered)
    assert "gathers at a point" in alone.method
    assert alone.space == pytest.approx(study.table.actual[2], rel=0.1)
    adapted = fa.adaptive_study(cornered, qoi, mesh)
    sizes = (adapted.table.estimate / adapted.table["std"]).abs()
    assert adapted.stopped == "budget" and sizes.iloc[-1] <= 0.1 < sizes.iloc[-2]
    last = adapted.levels[-1].analysis.budget(qoi)
    assert abs(last.bias) < 0.05 * abs(adapted.levels[-1].total)
    assert adapted.table["std"].iloc[-1] == pytest.approx(last.std, rel=0.05)


def test_a_mesh_that_is_too_coarse_is_called_so():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        data = [Function(V).interpolate(cos(7 * pi * SpatialCoordinate(mesh)[0]))]
        noise = fa.Covariance.white(V, 1)
        observations = fa.Observations(fa.Sensors.of_field(V), [1e-3], data, covariance=noise)
        return fa.FourDVar(fa.Heat(V, [0, 1e-3], KAPPA), Function(V), noise, observations)

    energy = lambda m: assemble(m**2 * dx)
    with pytest.warns(fa.TrustWarning, match="too coarse"):
        error = fa.discretisation_error(build(UnitIntervalMesh(10)).solve(), energy, build)
    assert error.doubts and "BUT" in str(error)
    assert not fa.discretisation_error(build(UnitIntervalMesh(200)).solve(), energy, build).doubts


def test_a_diagonal_prior_is_called_meaningless():
    build = lambda mesh: one_mode(mesh, 0.25, prior=fa.Covariance.diagonal)
    with pytest.warns(fa.TrustWarning, match="meaningless. The prior is diagonal"):
        fa.discretisation_error(build(UnitIntervalMesh(4)).solve(), amplitude, build)


def test_mesh_files_and_their_mistakes(tmp_path):
    plate = ROOT / "meshes" / "plate_with_holes.msh"
    (tmp_path / "windows.msh").write_text(plate.read_text(), encoding="utf-8-sig", newline="\r\n")
    mesh = fa.read_mesh(tmp_path / "windows.msh")
    assert assemble(1 * ds(5, domain=mesh)) == pytest.approx(2 * 2 * np.pi * 0.2, rel=0.02)
    (tmp_path / "short.msh").write_text(plate.read_text()[:900])
    (tmp_path / "broken.msh").write_text(plate.read_text().replace("$Nodes", "$Nodes\nx"))
    moved = UnitIntervalMesh(4)
    moved.coordinates.dat.data[:] *= 0.9
    quadrilaterals = UnitSquareMesh(2, 2, quadrilateral=True)
    for message, mistake in {
        "no boundary 'hole'.*5 \\('holes'\\)": lambda: fa.Heat(
            FunctionSpace(mesh, "CG", 1), [0, 1], dirichlet={"hole": 0}
        ),
        "no Gmsh mesh.*gmsh -2": lambda: fa.read_mesh(plate.with_suffix(".geo")),
        "cut short": lambda: fa.read_mesh(tmp_path / "short.msh"),
        "damaged": lambda: fa.read_mesh(tmp_path / "broken.msh"),
        "No such file": lambda: fa.read_mesh(tmp_path / "absent.msh"),
        "were moved": lambda: fa.uniform_study(one_mode, amplitude, moved, 0.25),
        "'quadrilateral' cannot": lambda: fa.adaptive_study(
            one_mode, amplitude, quadrilaterals, tolerance=1
        ),
    }.items():
        with pytest.raises(fa.InputError, match=message):
            mistake()


def test_meshes_made_by_others(shared_data):
    for name in ("mesh-with-hole.msh", "square.msh"):
        mesh = fa.read_mesh(shared_data / name)
        build = lambda mesh: one_mode(mesh, 0.25)
        study = fa.adaptive_study(
            build,
            amplitude,
            mesh,
            tolerance=0,
            max_unknowns=4 * FunctionSpace(mesh, "CG", 1).dim(),
            fraction=0.8,
            rtol=1e-5,
        )
        assert len(study.table) > 1 and study.table.estimate.notna().all()
    with pytest.raises(fa.InputError, match="mixes kinds of cell"):
        fa.read_mesh(shared_data / "mixedtriquad.msh")
