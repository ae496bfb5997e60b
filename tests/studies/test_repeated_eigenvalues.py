"""The posterior of independent unknowns, each with its own sensor: λ = 1 / std² exactly."""

import warnings
from functools import cache

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, UnitIntervalMesh

import fe_aposteriori as fa

COUNT = 60


@cache
def sensors():
    V = FunctionSpace(UnitIntervalMesh(COUNT - 1), "CG", 1)
    return fa.Sensors.at_points(V, np.linspace(0, 1, COUNT))


def posterior_of(eigenvalues, **options):
    V, missing = sensors().space, np.full(COUNT - len(eigenvalues), np.nan)
    stds = np.append(np.asarray(eigenvalues) ** -0.5, missing)
    data = fa.Observations(sensors(), [0.0], [0 * stds], std=stds)
    problem = fa.FourDVar(fa.Heat(V, [0, 0.1]), Function(V), fa.Covariance.diagonal(V, 1.0), data)
    return fa.posterior(problem.solve(progress=False), **options)


@pytest.mark.parametrize(
    "eigenvalues",
    [
        [1e8] * 5,
        [1e10] * 20 + [3.0] * 20,
        [50.0] * 12 + [*np.linspace(2, 0.2, 30)],
        [0.05] * 3 + [0.002] * 55,
    ],
)
def test_every_copy_is_found(eigenvalues):
    posterior, wanted = posterior_of(eigenvalues), [each for each in eigenvalues if each > 0.01]
    np.testing.assert_allclose(posterior.eigenvalues[: len(wanted)], wanted, rtol=0.01)
    variances = posterior.variance_at(sensors())[: len(eigenvalues)]
    np.testing.assert_allclose(variances, 1 / (1 + np.array(eigenvalues)), rtol=0.01)
    assert posterior.left_out < 0.01


@pytest.mark.parametrize("copies, rank", [(4, 1), (4, 3), (4, 4), (6, 8), (15, 20), (30, 10)])
def test_a_limited_rank_keeps_the_largest_and_says_what_is_left(copies, rank):
    eigenvalues = np.append(np.full(copies, 400.0), np.linspace(0.5, 0.05, COUNT - copies))
    with pytest.warns(fa.TrustWarning, match=f"Rank {rank} leaves out"):
        posterior = posterior_of(eigenvalues, rank=rank)
    assert len(posterior.eigenvalues) == rank
    np.testing.assert_allclose(posterior.eigenvalues[:copies], 400.0, rtol=0.01)
    assert 0.9 < posterior.left_out / eigenvalues[rank] < 1.3
    excess = posterior.variance_at(sensors()) * (1 + eigenvalues)
    assert excess.max() < 1.2 * (1 + posterior.left_out)


def test_a_rank_that_is_just_enough_leaves_nothing_out():
    with warnings.catch_warnings(action="error", category=fa.TrustWarning):
        assert posterior_of([9.0, 9.0, 4.0], rank=3).left_out < 1e-9
