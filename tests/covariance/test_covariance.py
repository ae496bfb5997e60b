from functools import cache

import numpy as np
import pytest
from firedrake import (
    Cofunction,
    Function,
    FunctionSpace,
    UnitIntervalMesh,
    UnitSquareMesh,
)
from firedrake.adjoint import AutoregressiveCovariance
from hypothesis import given
from hypothesis import strategies as st
from support import flat, like, random_like

from fe_aposteriori import Covariance, InputError


@cache
def kinds():
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    W = V * FunctionSpace(mesh, "DG", 1)
    return {
        "diagonal": Covariance.diagonal(W, (1.0, 3.0)),
        "white": Covariance.white(V, 2.0),
        "correlated": Covariance.correlated(W, (1.0, 2.0), 0.3, smoothness=2),
    }


def matrix_of(covariance):
    dual = Cofunction(covariance.space.dual())
    return np.array([flat(covariance.apply(like(dual, row))) for row in np.eye(len(flat(dual)))])


@given(st.sampled_from(["diagonal", "white", "correlated"]), st.integers(0, 1000))
def test_inverse_undoes_the_action(kind, seed):
    covariance = kinds()[kind]
    field = random_like(Function(covariance.space), seed)
    back = covariance.apply(covariance.apply_inverse(field))
    np.testing.assert_allclose(flat(back), flat(field), atol=1e-8)


@pytest.mark.parametrize("kind", ["diagonal", "white", "correlated"])
def test_samples_have_the_covariance(kind):
    covariance, rng = kinds()[kind], np.random.default_rng(0)
    samples = [covariance.sample(rng) for _ in range(1000)]
    exact, sampled = matrix_of(covariance), matrix_of(Covariance.from_samples(samples))
    np.testing.assert_allclose(sampled, np.cov(np.array([flat(s) for s in samples]).T), atol=1e-10)
    assert np.abs((sampled - exact) / np.sqrt(np.outer(*2 * [exact.diagonal()]))).max() < 0.15


def test_correlated_is_firedrakes_operator_and_has_the_stated_variance():
    V = FunctionSpace(UnitSquareMesh(40, 40), "CG", 1)
    centre = np.linalg.norm(V.mesh().coordinates.dat.data_ro - 0.5, axis=1).argmin()
    unit = Cofunction(V.dual())
    unit.dat.data[centre] = 1.0
    ours = flat(Covariance.correlated(V, std=2.0, length=0.12).apply(unit))
    theirs = flat(AutoregressiveCovariance(V, L=0.12, sigma=2.0, m=4).apply_action(unit))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert ours[centre] == pytest.approx(4.0, rel=0.03)


def test_bad_covariances_are_refused():
    V = kinds()["white"].space
    through = lambda matrix: lambda dual: like(Function(V), matrix @ flat(dual))
    for message, mistake in {
        "not symmetric": lambda: Covariance.from_operator(V, through(np.tri(5))),
        "not positive": lambda: Covariance.from_operator(V, through(np.diag([1, 1, -1, 1, 1]))),
        "positive number": lambda: Covariance.diagonal(V, -1.0),
        "at least 2 samples": lambda: Covariance.from_samples([Function(V)]),
        "must be even": lambda: Covariance.correlated(V, 1.0, 1.0, smoothness=3),
    }.items():
        with pytest.raises(InputError, match=message):
            mistake()
