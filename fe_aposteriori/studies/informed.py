"""The directions of the control that a problem's data inform, against its prior B.

A cost may have no B: some controls have no prior, or the regularisation was written by hand. Then
the curvature P of all but the misfits stands for B⁻¹. The Gauss–Newton Hessian H = P + Gᵀ R⁻¹ G has
an inverse even where P has none, and its eigenvalues γ of Gᵀ R⁻¹ G give those against P,
which are γ / (1 − γ).
"""

import warnings
from collections.abc import Sequence

import numpy as np

from ..estimator.problem import Problem
from ..exceptions import TrustWarning
from ..fields.arrays import Array
from ..solvers.conjugate_gradients import Stop
from ..solvers.lanczos import Operator
from ..solvers.low_rank import Subspace, informed_subspace

# The eigenvalue of a direction that has no prior at all.
FLAT = 1e8
# An eigenvalue that is left out changes a variance by about that share of it.
LARGEST_UNMENTIONED = 0.1


def warn_of_what_is_left(space: Subspace, rank: int, tolerance: float, has_prior: bool) -> None:
    if space.left_out <= max(tolerance, LARGEST_UNMENTIONED):
        return
    effect = f"too large by a factor of about {1 + space.left_out:.3g}. Raise the rank"
    if not has_prior:
        effect = (
            "far too large or too small. Give analyse the cost's own prior Covariance as the "
            "preconditioner, or raise the rank"
        )
    warnings.warn(
        f"Rank {rank} leaves out eigenvalues up to {space.left_out:.3g}, so variances can be "
        f"{effect}; as a preconditioner the result is still sound.",
        TrustWarning,
        stacklevel=4,
    )


def observed_subspace(
    problem: Problem, prior: Operator, rank: int, tolerance: float, first: Sequence[Array] = ()
) -> Subspace:
    """``first`` are duals to start from."""
    optimum, noise, rng = problem.optimum, problem.terms.noise, np.random.default_rng(0)
    pull_back = lambda seen: problem.observe_transposed(optimum.point, noise.solve(seen))
    with optimum.progress_of("Posterior", optimum.progress) as report:
        space = informed_subspace(
            optimum.layout,
            prior,
            lambda direction: problem.observe(optimum.point, direction),
            pull_back,
            lambda: pull_back(noise.sample(rng)),
            rank,
            tolerance,
            report,
            first,
        )
    warn_of_what_is_left(space, rank, tolerance, has_prior=True)
    return space


def gauss_newton_inverse(problem: Problem) -> Operator:
    """It is the inverse Hessian of the problem whose data are fitted exactly."""
    terms = problem.terms
    solver = problem.restated(terms.with_values(terms.values - problem.residuals)).optimum.solver
    return lambda dual: solver.solve(dual, Stop(1e-10)).values


def eigenvectors(problem: Problem, rank: int, tolerance: float) -> tuple[Subspace, Array]:
    """Those of Gᵀ R⁻¹ G against the prior, with their eigenvalues in falling order."""
    terms = problem.terms
    prior = terms.prior.action if terms.is_complete else gauss_newton_inverse(problem)
    space = observed_subspace(problem, prior, rank, tolerance)
    weighted = np.array([terms.noise.solve(row) for row in space.observed])
    values, vectors = np.linalg.eigh(space.observed @ weighted.T)
    values, space = values[::-1].clip(0), space.turned(vectors.T[::-1], terms.layout)
    if terms.is_complete:
        return space, values
    rest = np.maximum(1 - values, 1 / FLAT)
    roots = np.sqrt(rest)[:, None]
    parts = space.directions / roots, space.duals * roots, space.observed / roots
    return Subspace(*parts, space.left_out), values / rest


def innovations_in(space: Subspace, problem: Problem) -> tuple[Array, Array]:
    """y − H(x(θᵇ)) for the linearised model, and θᵇ. With no B, θᵇ is where P pulls."""
    terms = problem.terms
    if terms.is_complete:
        return problem.innovations(), terms.background
    sizes = np.array([row @ terms.noise.solve(row) for row in space.observed])
    inside = (sizes < FLAT / 100) * (space.observed @ terms.noise.solve(problem.residuals))
    background = problem.optimum.point - terms.layout.combine(inside, space.directions)
    return problem.residuals + inside @ space.observed, background
