"""The correlation exp(−lag / τ) of model errors, against its dense matrix."""

import tracemalloc

import numpy as np
import pytest
from firedrake import FunctionSpace, UnitIntervalMesh

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import Layout
from fe_aposteriori.impact.model_noise import ModelNoise

STD = 0.5


def noise_of(correlation, times):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    return ModelNoise(fa.Covariance.diagonal(V, STD), correlation, Layout([V]), times)


@pytest.mark.parametrize("steps", [1, 2, 60])
@pytest.mark.parametrize("time_scale", [1e-9, 0.3, 20.0, 1e5])
def test_action_and_seeded_draws_are_those_of_the_matrix(time_scale, steps):
    rng = np.random.default_rng(0)
    times, duals = np.cumsum(rng.uniform(0.01, 1, steps)), rng.standard_normal((steps, 3))
    matrix = np.exp(-np.abs(times[:, None] - times) / time_scale)
    noise = noise_of(time_scale, times)
    np.testing.assert_allclose(noise.apply(duals), STD**2 * matrix @ duals, atol=1e-12)
    values, vectors = np.linalg.eigh(matrix)
    independent = noise_of(None, times).sample(np.random.default_rng(1))
    expected = vectors * np.sqrt(values) @ vectors.T @ independent
    np.testing.assert_allclose(noise.sample(np.random.default_rng(1)), expected, rtol=0, atol=1e-9)


def test_an_infinite_correlation_time_gives_every_step_the_same_error():
    times = np.arange(9.0)
    independent = noise_of(None, times).sample(np.random.default_rng(1))
    draw = noise_of(np.inf, times).sample(np.random.default_rng(1))
    np.testing.assert_allclose(draw, np.tile(independent.sum(axis=0) / 3, (9, 1)), atol=1e-9)


def test_a_long_window_needs_no_matrix_of_the_steps():
    steps, decay = 4000, np.exp(-1 / 20)
    noise_of(20.0, np.arange(2.0)).sample(np.random.default_rng(0))  # Compiles its kernels.
    tracemalloc.start()
    noise = noise_of(20.0, np.arange(float(steps)))
    image = noise.apply(np.ones((steps, 3)))
    noise.sample(np.random.default_rng(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * steps**2 / 20
    assert image[steps // 2] == pytest.approx(STD**2 * (1 + decay) / (1 - decay))
