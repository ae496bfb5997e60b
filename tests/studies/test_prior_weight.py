"""The weight and the length of a prior, against the evidence from dense matrices."""

from functools import cache

import numpy as np
import pytest
from firedrake import Cofunction, Function, FunctionSpace, UnitIntervalMesh, assemble, dx
from firedrake.adjoint import Control, ReducedFunctional
from scipy import optimize
from support import annotating, flat, like

import fe_aposteriori as fa

STD, LENGTH = 0.05, 0.15


@cache
def sensors():
    V = FunctionSpace(UnitIntervalMesh(30), "CG", 1)
    return fa.Sensors.at_points(V, np.linspace(0.02, 0.98, 25))


def covariance(std, length=LENGTH):
    return fa.Covariance.correlated(sensors().space, std, length)


@cache
def data():
    noise = STD * np.random.default_rng(0).standard_normal(len(sensors()))
    return sensors().measure(covariance(1.0).sample(1)) + noise


def analysis_with(prior, factor=1.0, values=None):
    m = Function(sensors().space)
    observations = fa.Observations(sensors(), None, data() if values is None else values, STD)
    with annotating():
        control = Control(m)
        cost = fa.misfit(observations, m) + factor * prior(m)
        functional = ReducedFunctional(cost, control)
    return fa.optimise(functional, progress=False)


def matern(std, length=LENGTH):
    return lambda m: fa.prior(m, 0.0, covariance(std, length))


@cache
def signal(length):
    """G B Gᵀ for a std of 1."""
    V = sensors().space
    units, prior = np.eye(V.dim()), covariance(1.0, length)
    G = np.array([sensors().measure(like(Function(V), each)) for each in units]).T
    return G @ [flat(prior.apply(like(Cofunction(V.dual()), each))) for each in units] @ G.T


def deviance(std, length=LENGTH):
    S = std**2 * signal(length) + STD**2 * np.eye(len(data()))
    return np.linalg.slogdet(S)[1] + data() @ np.linalg.solve(S, data())


def mean(m):
    return assemble(m * dx)


@pytest.mark.parametrize(("stated", "factor"), [(0.05, 1.0), (20.0, 1.0), (1.0, 0.01)])
def test_the_weight_goes_either_way(stated, factor):
    best = np.exp(optimize.minimize_scalar(lambda x: deviance(np.exp(x)), bounds=(-5, 5)).x)
    found = fa.weigh_prior(analysis_with(matern(stated), factor), mean, length=False)
    std_at = lambda weight: stated / np.sqrt(factor * weight)
    assert std_at(found.weight) == pytest.approx(best, rel=1e-3) and found.length == 1
    for end in found.interval:
        assert deviance(std_at(end)) - deviance(best) == pytest.approx(3.84, abs=0.02)
    rises = [deviance(std_at(weight)) - deviance(best) for weight in found.table.index]
    np.testing.assert_allclose(found.table.deviance, rises, rtol=1e-3, atol=0.02)
    assert found.table.misfit.is_monotonic_increasing and found.table.prior.is_monotonic_decreasing

    last = analysis_with(matern(std_at(found.table.index[-1]))).budget(mean)
    assert found.table.iloc[-1][["qoi", "std"]].to_list() == pytest.approx(
        [last.value, last.std], rel=1e-3
    )
    again = analysis_with(matern(best)).budget(mean).table["std"]
    np.testing.assert_allclose(found.analysis.budget(mean).table["std"], again, rtol=5e-3)


@pytest.mark.parametrize("stated", [0.03, 0.8])
def test_the_length_goes_either_way(stated):
    found = fa.weigh_prior(analysis_with(matern(1.0, stated)), mean)
    best = optimize.minimize(
        lambda x: deviance(*np.exp(x)),
        np.log([1.0, LENGTH]),
        method="Nelder-Mead",
        options={"xatol": 0.02, "fatol": 0.01},
    )
    assert deviance(found.weight**-0.5, stated * found.length) < best.fun + 0.2
    assert deviance(1.0, stated) > best.fun + 10
    assert len(fa.plots.l_curve(found).axes) == 3 and "correlation length" in str(found)
    lengths = stated * found.length * np.geomspace(1 / 2, 2, 31)
    lowest = deviance(found.weight**-0.5, stated * found.length)
    for end in found.interval:
        least = min(deviance(end**-0.5, length) for length in lengths)
        assert least - lowest == pytest.approx(3.84, abs=0.3)


def test_what_has_no_best_weight_is_said():
    with pytest.warns(fa.TrustWarning, match="do not limit the prior's weight"):
        fa.weigh_prior(analysis_with(matern(1.0), values=0 * data()), length=False)
    with pytest.raises(fa.InputError, match=r"fa\.prior\(m"):
        fa.weigh_prior(analysis_with(lambda m: assemble(m**2 * dx)))
