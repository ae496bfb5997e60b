"""The posterior covariance, as the prior less a correction of low rank."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..assimilation.budgeting import Assimilation, assimilation_of
from ..assimilation.formulation import Formulation
from ..assimilation.recording import Recording
from ..assimilation.sensors import Sensors
from ..estimator.analysis import Analysis, client_of, duals_of, optimum_of
from ..estimator.covariance import Seed
from ..estimator.covariance_kinds import CovarianceOperator, Operator
from ..estimator.laplace import Laplace
from ..estimator.low_rank import Subspace, informed_subspace
from ..estimator.optimum import Optimum
from ..estimator.quasi_newton import approximate_inverse
from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.arrays import Array, Control, Layout
from ..progress import progress_of
from .posterior_origin import Origin

# An eigenvalue that is left out changes a variance by about that share of it.
LARGEST_UNMENTIONED = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """(B⁻¹ + Gᵀ R⁻¹ G)⁻¹ ≈ B − V diag(λ / (1 + λ)) Vᵀ, where G linearises the observations.

    On your own tape, with a robust loss, or with controls held at a bound, it is ∇²j⁻¹ in the same
    form. With no prior, B is the inverse of the regularisation, and λ may be negative.

    Pass it as the ``preconditioner`` of later solves and budgets, of this or a similar problem.

    Attributes
    ----------
    eigenvalues
        λ, in falling order: by how much the data outweigh the prior in each direction.
    left_out
        About the largest eigenvalue outside their directions, from a new Lanczos sequence there.
    """

    eigenvalues: Array
    left_out: float
    _optimum: Optimum = field(repr=False)
    _laplace: Laplace = field(repr=False)
    _space: Subspace = field(repr=False)
    _origin: Origin | None = field(repr=False)

    def __repr__(self) -> str:
        informed = np.sum((self.eigenvalues / (1 + self.eigenvalues)).clip(0))
        return f"<Posterior of rank {len(self.eigenvalues)}; the data fix {informed:.1f} unknowns>"

    def apply(self, dual: fd.Cofunction | Sequence[fd.Cofunction]) -> Control:
        """The covariance times a ``Cofunction`` for each control."""
        layout = self._laplace.layout
        return layout.functions(self._laplace.solve(next(duals_of(dual, layout))))

    def sample(self, seed: Seed) -> Control:
        """A draw of the control from the posterior."""
        deviation = self._laplace.sample(np.random.default_rng(seed))
        return self._laplace.layout.functions(self._optimum.point + deviation)

    def variance(self, *, samples: int = 200) -> Control:
        """The variance of each unknown, as a field.

        Beyond 2,000 unknowns, the part that the data leave untouched comes from seeded draws of
        the prior, with a relative error of √(2 / samples).
        """
        return self._laplace.layout.functions(self._laplace.variance(samples))

    def variance_at(self, sensors: Sensors) -> Array:
        """The variance of what each channel of some sensors measures of the (first) control."""
        layout, solve = self._laplace.layout, self._laplace.solve
        return np.array([layout.dot(row, solve(row)) for row in duals_of(sensors, layout)])


def _warn_of_what_is_left(space: Subspace, rank: int, tolerance: float) -> None:
    if space.left_out > max(tolerance, LARGEST_UNMENTIONED):
        warnings.warn(
            f"Rank {rank} leaves out eigenvalues up to {space.left_out:.3g}, so variances "
            f"can be too large by a factor of about {1 + space.left_out:.3g}. Raise the rank; as a "
            "preconditioner the result is still sound.",
            TrustWarning,
            stacklevel=4,
        )


def observed_subspace(
    problem: Formulation,
    recording: Recording,
    point: Array,
    rank: int,
    tolerance: float,
    progress: bool,
    first: Array | None = None,
) -> Subspace:
    """The directions that a problem's data inform. ``first`` is a dual to start from."""
    noise, rng = problem.noise, np.random.default_rng(0)
    pull_back = lambda seen: recording.observe_transposed(point, noise.solve(seen))
    with progress_of("Posterior", problem.layout.comm, progress) as report:
        space = informed_subspace(
            problem.layout,
            problem.prior.action,
            lambda direction: recording.observe(point, direction),
            pull_back,
            lambda: pull_back(noise.sample(rng)),
            rank,
            tolerance,
            report,
            first,
        )
    _warn_of_what_is_left(space, rank, tolerance)
    return space


def posterior(analysis: Analysis, *, rank: int = 2000, tolerance: float = 0.01) -> Posterior:
    """A low-rank posterior, for a tangent and an adjoint sweep per direction.

    It takes directions until their eigenvalues fall below ``tolerance``, which then bounds the
    relative error of any variance, or until there are ``rank`` of them.
    """
    optimum, client = optimum_of(analysis), client_of(analysis)
    if not isinstance(client, Assimilation) or optimum.held or client.parts.loss:
        return _of_hessian(optimum, rank, tolerance)
    parts = client.parts
    space = observed_subspace(
        parts, client.recording, optimum.point, rank, tolerance, optimum.progress
    )
    weighted = np.array([parts.noise.solve(row) for row in space.observed])
    values, vectors = np.linalg.eigh(space.observed @ weighted.T)
    values, space = values[::-1].clip(0), space.turned(vectors.T[::-1], parts.layout)
    origin = Origin(client, space.observed, values, tolerance)
    laplace = Laplace(parts.layout, parts.prior, space.directions, space.duals, values)
    return Posterior(values, space.left_out, optimum, laplace, space, origin)


def _of_hessian(optimum: Optimum, rank: int, tolerance: float) -> Posterior:
    """With no sensors to apply apart, each direction takes a whole Hessian action."""
    layout, rng, prior = optimum.layout, np.random.default_rng(0), optimum.regularisation
    free = 1.0 if optimum.free is None else optimum.free
    if (known := optimum.prior) is not None:
        prior = CovarianceOperator("restricted", lambda dual: free * known.action(free * dual))
    hessian, action = optimum.solver.hessian, prior.action

    def restart() -> Array:
        """A draw with the covariance ∇²j B ∇²j, which weighs no part by its units."""
        return hessian(free * (known or prior).sample(rng))

    with optimum.progress_of("Posterior", optimum.progress) as report:
        space = informed_subspace(
            layout, action, hessian, np.copy, restart, rank, tolerance, report, less_prior=True
        )
    _warn_of_what_is_left(space, rank, tolerance)
    projected = layout.dot(space.directions, space.observed.reshape(-1, layout.size).T)
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    if np.any(values <= 0):
        raise NumericalError("The Hessian is not positive definite, so there is no posterior here.")
    space = space.turned(vectors.T[::-1], layout)
    laplace = Laplace(layout, prior, space.directions, space.duals, values[::-1] - 1)
    return Posterior(laplace.eigenvalues, space.left_out, optimum, laplace, space, None)


def subspace_of(found: Posterior, analysis: Analysis) -> Subspace:
    """Its directions, if this is the posterior of that analysis."""
    if not isinstance(found, Posterior) or found._origin is None:
        raise InputError("That is not a Posterior of a problem with these sensors.")
    found._origin.require(assimilation_of(analysis, "This study"))
    return found._space


@approximate_inverse.register
def _as_preconditioner(found: Posterior, layout: Layout) -> Operator:
    if layout.spaces != found._laplace.layout.spaces:
        raise InputError("That Posterior has its control in another function space.")
    if found._optimum.held:
        raise InputError(
            "That Posterior is zero where controls are held. Give its Analysis instead."
        )
    return found._laplace.solve
