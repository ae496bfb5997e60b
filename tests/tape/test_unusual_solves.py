"""Solves that stop short of their equation, or that a key might confuse, against plain runs."""

import gc
from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional
from support import ROOT, run_python

import fe_aposteriori as fa
from fe_aposteriori.tape.blocks import recording

TWO_STEPS = {"snes_max_it": 2, "snes_convergence_test": "skip"}
ONE_STEP = {"snes_type": "ksponly"}
SWEEPS = {"ksp_type": "richardson", "ksp_max_it": 3, "ksp_convergence_test": "skip"}
JACOBI = SWEEPS | {"pc_type": "jacobi"}
GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 2, "pc_type": "sor"}
TIGHT = {"snes_rtol": 1e-13, "snes_stol": 0.0, "snes_max_it": 200}


@cache
def rod():
    return fd.FunctionSpace(fd.UnitIntervalMesh(6), "CG", 1)


def field(shape):
    (x,) = fd.SpatialCoordinate(rod().mesh())
    return fd.Function(rod()).interpolate(shape(x))


def diffusion(conductivity, u):
    v = fd.TestFunction(rod())
    return (conductivity * inner(grad(u), grad(v)) + 9 * u * v) * dx


def model(equation, parameters, how="call", condition=fd.DirichletBC, steered=False, **keywords):
    """The control is in the load, in the first guess and in the Dirichlet data."""

    def cost(m):
        u, trial = fd.Function(rod()).assign(0.5 * m), fd.TrialFunction(rod())
        load, bc = 9 * m * fd.TestFunction(rod()) * dx, condition(rod(), m, 1)
        forms = {"Jp": 2 * diffusion(1 + m**2, trial)} if steered else {}
        if equation in ("linear", "matrix"):
            a = diffusion(1 + m**2 if equation == "matrix" else 1, trial)
            posed, problem = a == load, fd.LinearVariationalProblem(a, load, u, bc, forms.get("Jp"))
        else:
            F = diffusion(1 + u**2, u) - load
            forms |= {"J": diffusion(1 + u**2, trial)} if equation == "picard" else {}
            posed, problem = F == 0, fd.NonlinearVariationalProblem(F, u, bc, **forms)
        if how == "call":
            fd.solve(posed, u, bc, solver_parameters=parameters, **forms, **keywords)
        else:
            stock = (
                fd.LinearVariationalSolver if problem.is_linear else fd.NonlinearVariationalSolver
            )
            kind = fa.CachedSolver if how == "cached" else stock
            kind(problem, solver_parameters=parameters, **keywords).solve()
            gc.collect()  # A solver's Jp is on no tape, and must outlive it.
        return assemble(u**4 * dx)

    return cost


def accelerated(cost, recorded_at=0.0):
    m = fd.Function(rod()).assign(recorded_at)
    with recording() as tape:
        functional = ReducedFunctional(cost(m), Control(m), tape=tape)
    return fa.accelerate(functional)


def compare(cost, recorded_at=0.0):
    """The value and its derivatives, away from the recorded point."""
    functional, step = accelerated(cost, recorded_at), 1e-3
    point, direction = field(lambda x: 1 + x), field(lambda x: 2 - x * x)
    moved = (fd.Function(rod()).assign(point + k * step * direction) for k in (-1, 0, 1))
    below, value, above = map(cost, moved)
    slope, curvature = (above - below) / (2 * step), (above - 2 * value + below) / step**2
    assert functional(point) == pytest.approx(value, rel=1e-9)
    assert assemble(functional.derivative()(direction)) == pytest.approx(slope, rel=2e-5)
    assert functional.tlm(direction) == pytest.approx(slope, rel=2e-5)
    assert assemble(functional.hessian(direction)(direction)) == pytest.approx(curvature, rel=2e-5)


def gradient(cost, recorded_at=0.0):
    functional = accelerated(cost, recorded_at)
    functional(field(lambda x: 1 + x))
    return functional.derivative()


DAMPED = TWO_STEPS | {"snes_linesearch_type": "basic", "snes_linesearch_damping": 0.6}


def projection(parameters):
    return lambda m: assemble(fd.project(m**2, rod(), solver_parameters=parameters) ** 2 * dx)


WRITTEN_OUT = {
    "a lumped projection": projection({"ksp_type": "preonly", "pc_type": "jacobi"}),
    "a direct projection": projection({"ksp_type": "preonly", "pc_type": "lu"}),
    "Jacobi sweeps": model("linear", JACOBI),
    "Jacobi sweeps, control in the matrix": model("matrix", JACOBI, "object"),
    "damped Jacobi sweeps": model("matrix", JACOBI | {"ksp_richardson_scale": 0.7}, "cached"),
    "one Jacobi sweep": model("matrix", {"ksp_type": "preonly", "pc_type": "jacobi"}),
    "Richardson": model("linear", SWEEPS | {"pc_type": "none", "ksp_richardson_scale": 0.05}),
    "symmetric Gauss-Seidel": model("linear", GAUSS_SEIDEL),
    "factors of Jp": model("linear", {"ksp_type": "preonly", "pc_type": "lu"}, steered=True),
    "sweeps with factors of Jp": model(
        "linear", SWEEPS | {"pc_type": "lu"}, "object", steered=True
    ),
    "two Newton steps": model("newton", TWO_STEPS),
    "no norms": model("newton", {"snes_max_it": 2, "snes_norm_schedule": "none"}, "object"),
    "damped Newton steps": model("newton", DAMPED, "cached"),
    "damped steps of a linear problem": model("linear", DAMPED | {"snes_type": "newtonls"}),
    "Picard steps": model("picard", TWO_STEPS),
    "Newton steps of Jacobi sweeps": model("newton", TWO_STEPS | JACOBI),
    "nonlinear Richardson": model(
        "newton", TWO_STEPS | {"snes_type": "nrichardson", "snes_linesearch_damping": 0.01}
    ),
    "one step, conditions after": model("newton", ONE_STEP, pre_apply_bcs=False),
    "damped steps, conditions after": model("newton", DAMPED, "object", pre_apply_bcs=False),
}


@pytest.mark.parametrize("name", WRITTEN_OUT)
def test_a_fixed_count_of_iterations_has_its_own_derivatives(name):
    compare(WRITTEN_OUT[name])


CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky"}
CONVERGED = {
    "Picard with Cholesky": model("picard", TIGHT | CHOLESKY),
    "Picard with CG": model("picard", TIGHT | {"ksp_type": "cg", "pc_type": "jacobi"}, "object"),
    "rough linear solves": model("newton", TIGHT | {"pc_type": "none", "ksp_rtol": 0.5}),
    "conditions after": model("newton", TIGHT, pre_apply_bcs=False),
    "an exact preconditioner": model("matrix", {"ksp_type": "preonly", "pc_type": "ilu"}),
    "many quasi-Newton steps": model(
        "newton", TWO_STEPS | {"snes_max_it": 60, "snes_lag_jacobian": 2}
    ),
}


@pytest.mark.parametrize("name", CONVERGED)
def test_a_root_is_differentiated_without_a_warning_however_it_was_found(name):
    compare(CONVERGED[name])


def quiet(*_):
    pass


SHORT = {
    "loose Newton": model("newton", {"snes_rtol": 0.3}),
    "absolute tolerance": model("newton", {"snes_atol": 5.0}, "cached"),
    "loose Krylov": model("linear", {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 0.3}),
    "two Krylov steps": model("linear", JACOBI | {"ksp_type": "cg", "ksp_max_it": 2}, "object"),
    "line search": model("newton", TWO_STEPS | {"snes_linesearch_type": "bt"}),
    "Gauss-Seidel, control in the matrix": model("matrix", GAUSS_SEIDEL),
    "a stock block": model("newton", ONE_STEP, "object", pre_function_callback=quiet),
}


@pytest.mark.parametrize("name", SHORT)
def test_any_other_solve_that_stops_short_says_so(name):
    with pytest.warns(fa.TrustWarning, match="stops short"):
        gradient(SHORT[name], recorded_at=0.5)


def test_a_preconditioner_without_a_derivative_is_refused():
    with pytest.raises(fa.TapeError, match="preconditioner has no derivative"):
        gradient(model("matrix", GAUSS_SEIDEL, "cached"))


def test_a_stock_block_that_converges_raises_no_doubt():
    watched = gradient(model("newton", TIGHT, "object", pre_function_callback=quiet))
    plain = gradient(model("newton", TIGHT))
    np.testing.assert_allclose(watched.dat.data_ro, plain.dat.data_ro, rtol=1e-7)


def test_a_stock_block_does_not_keep_the_matrix_of_another_control():
    def cost(m):
        u, load = fd.Function(rod()), 9 * m * fd.TestFunction(rod()) * dx
        a = diffusion(1 + m**2, fd.TrialFunction(rod()))
        problem = fd.LinearVariationalProblem(a, load, u, constant_jacobian=True)
        fd.LinearVariationalSolver(problem, post_function_callback=quiet).solve()
        return assemble(u**4 * dx)

    compare(cost)


@pytest.mark.parametrize("parameters", [JACOBI, GAUSS_SEIDEL])
def test_time_steps_that_start_from_the_last_state(parameters):
    def cost(m):
        u, old = fd.Function(rod()), fd.Function(rod()).assign(m)
        a, load = diffusion(1, fd.TrialFunction(rod())), 9 * old * fd.TestFunction(rod()) * dx
        for _ in range(3):
            fd.solve(a == load, u, solver_parameters=parameters)
            old.assign(u)
        return assemble(u**4 * dx)

    compare(cost)


class Doubled(fd.DirichletBC):
    def apply(self, r, u=None):
        super().apply(r, u)
        if isinstance(r, fd.Function):
            r.dat.data_with_halos[self.nodes] *= 2


def test_a_condition_that_applies_itself_is_not_taken_for_a_plain_one():
    cost, point = model("linear", {}, condition=Doubled), field(lambda x: 1 + x)
    functional = accelerated(cost)
    assert functional(point) == pytest.approx(cost(point))
    with pytest.warns(fa.TrustWarning, match="Doubled has its own apply"):
        functional.derivative()
    with pytest.raises(fa.InputError, match="its own apply"):
        model("linear", {}, "cached", Doubled)(point)


@pytest.mark.parametrize("cached, sweeps", [(False, False), (True, False), (False, True)])
def test_a_solve_keeps_the_part_of_its_guess_in_the_null_space(cached, sweeps):
    constants, v = fd.VectorSpaceBasis(constant=True, comm=rod().comm), fd.TestFunction(rod())
    parameters = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-13}
    parameters |= SWEEPS | ONE_STEP | {"ksp_richardson_scale": 0.05} if sweeps else {}

    def cost(m):
        u = fd.Function(rod()).assign(m)
        problem = fd.NonlinearVariationalProblem((u.dx(0) - m**2) * v.dx(0) * dx, u)
        (fa.CachedSolver if cached else fd.NonlinearVariationalSolver)(
            problem,
            nullspace=constants,
            transpose_nullspace=constants,
            solver_parameters=parameters,
        ).solve()
        return assemble(u**4 * dx)

    compare(cost)


def halves():
    (x,) = fd.SpatialCoordinate(rod().mesh())
    return [dx(subdomain_data=fd.SubDomainData(where)) for where in (x < 0.5, x > 0.5)]


def test_integrals_that_differ_only_in_their_subdomain_data():
    left, right = halves()
    compare(lambda m: assemble(m**4 * left) + 3 * assemble(m**4 * right))


def test_solves_that_differ_only_in_their_subdomain_data():
    measures, v = halves(), fd.TestFunction(rod())

    def cost(m):
        total = 0.0
        for weight, measure in enumerate(measures, 1):
            u = fd.Function(rod())
            F = (u - m) * v * measure + u * v * fd.ds + fd.avg(u * v) * fd.dS
            fd.solve(F == 0, u)
            total += weight * assemble(u**4 * dx)
        return total

    compare(cost)


def test_on_two_ranks():
    script = f"import runpy; runpy.run_path({__file__!r}, run_name='__main__')"
    run_python("-m", "mpi4py", "-c", script, ranks=2, cwd=ROOT / "tests")


if __name__ == "__main__":
    compare(WRITTEN_OUT["Jacobi sweeps, control in the matrix"])
    test_any_other_solve_that_stops_short_says_so("loose Krylov")
