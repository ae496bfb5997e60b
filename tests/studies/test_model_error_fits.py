from functools import cache

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, SpatialCoordinate, UnitIntervalMesh, cos, pi
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import flat, orders, random_like

import fe_aposteriori as fa
from fe_aposteriori.models.sphere import RADIUS, regular_grid
from fe_aposteriori.studies.bessel_fit import _fit_variable, bessel_correlation, correlation_root

SOURCES = {
    "normal": stats.norm(3, 2),
    "Student t": stats.t(2.5, -1, 1e-4),
    "generalised extreme value": stats.genextreme(-0.35, 5, 10),
    "Laplace": stats.laplace(),
}


def test_differences_of_any_model_are_its_local_truncation_error():
    sizes = []
    for cells in (8, 16):
        coarse, fine = (FunctionSpace(UnitIntervalMesh(n), "CG", 1) for n in (cells, 4 * cells))
        start = Function(fine).interpolate(cos(pi * SpatialCoordinate(fine.mesh())[0]))
        models = fa.Heat(coarse, [0, 0.001, 0.002]), fa.Heat(fine, np.linspace(0, 0.002, 5))
        first, _ = fa.one_step_differences(*models, start)
        # Linear elements damp this mode faster than the equation does, by π⁴ h² / 12.
        left = np.argmin(coarse.mesh().coordinates.dat.data_ro)
        sizes.append(flat(first)[left])
        assert sizes[-1] == pytest.approx(-0.001 * np.pi**4 / 12 * 15 / 16 / cells**2, rel=0.05)
    assert orders(sizes)[0] == pytest.approx(2, abs=0.05)


def test_fits_reach_scipys_likelihood_and_find_each_family():
    samples = np.column_stack([each.rvs(2000, random_state=0) for each in SOURCES.values()])
    ranking = fa.rank_distributions(np.column_stack([samples, np.ones(2000)]))
    assert list(ranking.bic.iloc[:4].idxmin(axis=1)) == list(SOURCES)
    assert ranking.table.top_three.sum() == 12 and "1 more are constant" in str(ranking)
    for point, (name, source) in enumerate(SOURCES.items()):
        ours = ranking.fitted(point, name).logpdf(samples[:, point]).sum()
        *shape, location, scale = (*source.args,) or (0, 1)
        found = source.dist.fit(samples[:, point], *shape, loc=location, scale=scale)
        assert ours > source.dist.logpdf(samples[:, point], *found).sum() - 1e-3
        assert ranking.bic[name][point] == pytest.approx(len(found) * np.log(2000) - 2 * ours)
    with pytest.raises(fa.InputError, match="at least 10 samples"):
        fa.rank_distributions(samples[:5])


@given(st.integers(0, 1000))
def test_bessel_correlation_is_positive_semi_definite_on_the_sphere(seed):
    rng = np.random.default_rng(seed)
    latitude, longitude = np.arcsin(rng.uniform(-1, 1, 150)), rng.uniform(0, 2 * np.pi, 150)
    parameters = np.array([1.0, *(RADIUS * 10 ** rng.uniform(-1.5, 0.5, 2))])
    matrix = bessel_correlation(
        parameters, latitude[:, None], latitude, longitude[:, None] - longitude
    )
    assert np.linalg.eigvalsh(matrix)[0] > -1e-10


def test_bessel_fit_recovers_the_lengths_of_a_field_drawn_from_it():
    latitude, truth = np.radians(regular_grid(12, 24)[0]), np.array([0.8, 2.0e6, 1.2e6])
    white = np.fft.rfft(np.random.default_rng(0).standard_normal((1000, 12, 24)), axis=2)
    spectrum = np.einsum("kij,sjk->sik", correlation_root(truth, latitude, 24), white)
    found, _ = _fit_variable(np.fft.irfft(spectrum, 24, axis=2), latitude)
    np.testing.assert_allclose(found, truth, rtol=0.04)


@cache
def fitted():
    times = np.arange(13) * 400.0
    coarse, fine = (fa.ShallowWater(fa.sphere_mesh(n), times) for n in (2, 4))
    errors = fa.one_step_differences(
        coarse, fine, fine.state(**fa.williamson.rossby_haurwitz(4e-6))
    )
    return coarse, errors, fa.fit_model_error(coarse, errors, longitudes=20, latitudes=10)


def test_realisations_conserve_mass_and_have_the_operators_variance():
    model, errors, fit = fitted()
    np.testing.assert_allclose(flat(fit.mean), np.mean([flat(each) for each in errors], axis=0))
    rng = np.random.default_rng(0)
    draws = [fit.covariance.sample(rng) for _ in range(400)]
    assert abs(model.mean_height()(draws[0])) < 1e-12
    dual = fa.Covariance.diagonal(model.space, (1, 1)).apply_inverse(draws[0])
    other = random_like(dual, 1)
    pair = lambda left, right: flat(left) @ flat(fit.covariance.apply(right))
    assert pair(dual, other) == pytest.approx(pair(other, dual), rel=1e-9)
    assert np.var([flat(dual) @ flat(each) for each in draws[1:]]) == pytest.approx(
        pair(dual, dual), rel=0.2
    )
    with pytest.raises(fa.InputError, match="at least 10 samples"):
        fa.fit_model_error(model, errors[:3])
