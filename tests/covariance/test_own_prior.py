"""A Covariance in a user's own cost, and as the prior of its posterior."""

from functools import cache

import numpy as np
import pytest
from firedrake import (
    Cofunction,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    UnitIntervalMesh,
    VertexOnlyMesh,
    action,
    assemble,
    dx,
    grad,
    inner,
)
from firedrake.adjoint import Control, ReducedFunctional
from support import annotating, dense_hessian, flat, like, random_like

import fe_aposteriori as fa

POINTS, STD = [[0.2], [0.45], [0.7]], 0.05


def dense(form):
    return assemble(form, mat_type="aij").petscmat[:, :]


@cache
def space():
    return FunctionSpace(UnitIntervalMesh(40), "CG", 1)


def mass_of(V):
    return dense(inner(TrialFunction(V), TestFunction(V)) * dx)


def assert_quadratic(functional, like_control, hessian, accelerated):
    """That the functional is ½ x·H x, away from the point at which it was recorded."""
    functional = fa.accelerate(functional) if accelerated else functional
    point = random_like(like_control, 1)
    values, tolerance = flat(point), 1e-10 * np.abs(hessian).max()
    assert functional(point) == pytest.approx(values @ hessian @ values / 2, rel=1e-10)
    np.testing.assert_allclose(flat(functional.derivative()), hessian @ values, atol=tolerance)
    np.testing.assert_allclose(dense_hessian(functional, point), hessian, atol=tolerance)


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize("inverse", [False, True])
def test_the_tape_differentiates_a_covariance(inverse, accelerated):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    m, covariance, unit = Function(V), fa.Covariance.white(V, 2.0), fa.Covariance.white(V, 1.0)
    with annotating():
        control = Control(m)
        if inverse and accelerated:
            cost = 0.5 * assemble(action(covariance.apply_inverse(m), m))
        elif inverse:  # Firedrake's own block has no second derivative of such an action.
            cost = 0.5 * assemble(unit.apply(covariance.apply_inverse(m)) * m * dx)
        else:
            cost = 0.5 * assemble(covariance.apply(assemble(m * TestFunction(V) * dx)) * m * dx)
        functional = ReducedFunctional(cost, control)
    assert_quadratic(functional, m, mass_of(V) * (0.25 if inverse else 4.0), accelerated)


@pytest.mark.parametrize("accelerated", [False, True])
def test_the_tape_differentiates_a_posterior_of_two_controls(accelerated):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    fields = a, b = [Function(V), Function(V)]
    with annotating():
        cost = assemble(0.5 * (a**2 + 2 * b**2 + (a + b) ** 2) * dx)
        first = ReducedFunctional(cost, [Control(a), Control(b)])
    posterior = fa.posterior(fa.analyse(first, at=fields, progress=False), tolerance=1e-9)
    with annotating():
        controls = [Control(a), Control(b)]
        p, q = posterior.apply([assemble(each * TestFunction(V) * dx) for each in fields])
        functional = ReducedFunctional(assemble(0.5 * (p * a + q * b) * dx), controls)
    hessian = np.kron(np.linalg.inv([[2, 1], [1, 3]]), mass_of(V))
    assert_quadratic(functional, fields, hessian, accelerated)


class Inversion:
    """Point data of the value 1, and a bi-Laplacian prior that is known only by its action."""

    def __init__(self, V):
        u, v = TrialFunction(V), TestFunction(V)
        root, mass = dense((0.1 * inner(grad(u), grad(v)) + u * v) * dx), mass_of(V)
        precision = root @ np.linalg.solve(mass, root)
        self.B = np.linalg.solve(root, np.linalg.solve(root, mass).T)
        self.prior = fa.Covariance.from_operator(
            V,
            lambda dual: like(Function(V), self.B @ flat(dual)),
            lambda field: like(Cofunction(V.dual()), precision @ flat(field)),
        )
        P, m = FunctionSpace(VertexOnlyMesh(V.mesh(), POINTS), "DG", 0), Function(V)
        G = np.array([flat(Function(P).interpolate(like(m, e))) for e in np.eye(V.dim())]).T
        self.hessian = precision + G.T @ G / STD**2
        self.exact = np.linalg.inv(self.hessian)
        self.load = G.T @ np.ones(len(POINTS)) / STD**2
        self.best = like(m, self.exact @ self.load)
        with annotating():
            control = Control(m)
            cost = assemble((Function(P).interpolate(m) - 1) ** 2 / (2 * STD**2) * dx)
            cost += 0.5 * assemble(action(self.prior.apply_inverse(m), m))
            self.functional = ReducedFunctional(cost, control)

    def analysis(self, **options):
        return fa.analyse(self.functional, **{"at": self.best, "progress": False, **options})


@pytest.fixture(scope="module")
def inversion():
    return Inversion(space())


def test_a_cost_with_a_covariance_has_the_bayesian_optimum_and_variance(inversion):
    assert fa.check_tape(inversion.functional).passed
    budget = inversion.analysis(preconditioner=inversion.prior).budget(lambda m: assemble(m * dx))
    weights = mass_of(space()).sum(axis=0)
    assert budget.impact.optimiser_error == pytest.approx(0, abs=1e-8)
    assert budget.impact.posterior_variance == pytest.approx(weights @ inversion.exact @ weights)


def test_the_preconditioner_is_the_prior_of_the_posterior(inversion):
    posterior = fa.posterior(inversion.analysis(preconditioner=inversion.prior), rank=20)
    assert np.sum(np.abs(posterior.eigenvalues) > 1e-6) == len(POINTS)
    np.testing.assert_allclose(flat(posterior.variance()), inversion.exact.diagonal(), rtol=1e-6)
    rng = np.random.default_rng(0)
    draws = np.array([flat(posterior.sample(rng)) - flat(inversion.best) for _ in range(400)])
    white = np.linalg.solve(np.linalg.cholesky(inversion.exact), draws.T)
    assert np.abs(white @ white.T / 400 - np.eye(len(white))).max() < 0.25


def test_without_the_prior_the_warning_asks_for_it(inversion):
    with pytest.warns(fa.TrustWarning, match="too large or too small.*preconditioner"):
        fa.posterior(inversion.analysis(), rank=10)


def test_a_control_that_is_held_stays_at_its_bound(inversion):
    hessian, lower = inversion.hessian, np.full(space().dim(), -100.0)
    lower[0] = 3.0
    exact = np.linalg.inv(hessian[1:, 1:])
    best = np.append(3.0, exact @ (inversion.load[1:] - 3.0 * hessian[1:, 0]))
    at, bounds = like(inversion.best, best), (like(inversion.best, lower), None)
    posterior = fa.posterior(
        inversion.analysis(at=at, bounds=bounds, preconditioner=inversion.prior),
        rank=20,
        tolerance=1e-6,
    )
    expected = np.append(0.0, exact.diagonal())
    np.testing.assert_allclose(flat(posterior.variance()), expected, rtol=1e-5)
    assert flat(posterior.sample(0))[0] == 3.0


def test_a_large_prior_with_no_draws_has_exact_variances_and_draws_in_any_units():
    mesh = UnitIntervalMesh(1100)
    W = FunctionSpace(mesh, "DG", 0) * FunctionSpace(mesh, "DG", 0)
    variances = np.kron([1e-12, 1e12], np.geomspace(1e-3, 1, 1100))
    m = Function(W)
    prior = fa.Covariance.from_operator(W, lambda dual: like(m, variances * flat(dual)))
    same = fa.Covariance.diagonal(W, like(m, np.sqrt(variances)))
    with annotating():
        control = Control(m)
        functional = ReducedFunctional(0.5 * assemble(action(same.apply_inverse(m), m)), control)
    posterior = fa.posterior(fa.analyse(functional, at=m, preconditioner=prior, progress=False))
    np.testing.assert_allclose(flat(posterior.variance()), variances, rtol=1e-8)
    error = (flat(posterior.sample(3)) - flat(same.sample(3))) / np.sqrt(variances)
    assert np.abs(error).max() < 1e-3
