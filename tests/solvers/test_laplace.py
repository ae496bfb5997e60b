"""Lanczos and the Laplace approximation, against closed forms and dense algebra."""

import numpy as np
import pytest
from firedrake import FunctionSpace, UnitIntervalMesh

from fe_aposteriori.fields.arrays import Layout
from fe_aposteriori.solvers.conjugate_gradients import ConjugateGradients
from fe_aposteriori.solvers.covariance_operator import CovarianceOperator
from fe_aposteriori.solvers.lanczos import Lanczos
from fe_aposteriori.solvers.laplace import Laplace

SIZE = 8


def sequence(lanczos, start):
    lanczos.start(start)
    while lanczos.norm:
        lanczos.step()


def test_lanczos_finds_the_eigenvalues_of_the_second_difference():
    matrix = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
    lanczos = Lanczos(matrix.dot, lambda x: 3 * x, SIZE, np.matmul, np.matmul)
    sequence(lanczos, np.eye(SIZE)[0])
    expected = 12 * np.sin(np.arange(1, SIZE + 1) * np.pi / (2 * SIZE + 2)) ** 2
    np.testing.assert_allclose(lanczos.ritz_pairs()[0], expected, rtol=1e-12)
    directions = lanczos.directions.array
    np.testing.assert_allclose(directions @ directions.T / 3, np.eye(SIZE), atol=1e-12)


def test_each_sequence_finds_one_copy_of_a_repeated_eigenvalue():
    rng, diagonal = np.random.default_rng(0), np.array([5.0, 5.0, 5.0, 2.0])
    lanczos = Lanczos(lambda x: diagonal * x, np.copy, 4, np.matmul, np.matmul)
    for expected in ([2, 5], [2, 5, 5], [2, 5, 5, 5], [2, 5, 5, 5]):
        sequence(lanczos, rng.standard_normal(4))
        np.testing.assert_allclose(lanczos.ritz_pairs()[0], expected, rtol=1e-12)


@pytest.fixture(scope="module")
def layout():
    return Layout([FunctionSpace(UnitIntervalMesh(SIZE - 1), "CG", 1)])


def test_laplace_is_the_gaussian_of_the_dense_hessian(layout):
    rng = np.random.default_rng(0)
    root = np.eye(SIZE) + 0.2 * rng.standard_normal((SIZE, SIZE))
    axes = np.linalg.qr(rng.standard_normal((SIZE, 3)))[0].T
    covariance, eigenvalues = root @ root.T, np.array([99.0, 3.0, -0.5])
    duals = axes @ np.linalg.inv(root)
    exact = np.linalg.inv(np.linalg.inv(covariance) + duals.T * eigenvalues @ duals)
    draw = lambda rng: root @ rng.standard_normal(SIZE)
    prior = CovarianceOperator("dense", covariance.dot, draw=draw)
    laplace = Laplace(layout, prior, axes @ root.T, duals, eigenvalues)

    np.testing.assert_allclose([laplace.solve(unit) for unit in np.eye(SIZE)], exact, atol=1e-12)
    np.testing.assert_allclose(laplace.variance(), exact.diagonal(), rtol=1e-10)
    assert laplace.log_determinant() == pytest.approx(np.log(100 * 4 * 0.5))
    draws = np.array([laplace.sample(rng) for _ in range(4000)])
    white = np.linalg.solve(np.linalg.cholesky(exact), draws.T)
    assert np.abs(white @ white.T / 4000 - np.eye(SIZE)).max() < 0.08


def test_the_learnt_preconditioner_inverts_the_hessian_on_the_search_directions(layout):
    hessian = np.diag(np.arange(1.0, SIZE + 1)) + 0.3
    solver = ConjugateGradients(hessian.dot, layout, np.copy)
    directions = np.random.default_rng(0).standard_normal((3, SIZE))
    for direction in directions:
        solver.add_direction(direction)
    learnt = np.array([solver.learnt()(unit) for unit in np.eye(SIZE)])
    np.testing.assert_allclose(directions @ hessian @ learnt, directions, atol=1e-12)
    np.testing.assert_allclose(learnt, learnt.T, atol=1e-12)
