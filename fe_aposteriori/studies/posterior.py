"""The posterior covariance, as the prior less a correction of low rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ..covariance.covariance import Seed
from ..estimator.analysis import Analysis, duals_of, problem_of
from ..exceptions import InputError, NumericalError
from ..fields.arrays import Array, Control, Layout, enlist
from ..impact.optimum import Optimum
from ..impact.preconditioners import approximate_inverse
from ..solvers.covariance_operator import CovarianceOperator
from ..solvers.lanczos import Operator
from ..solvers.laplace import Laplace
from ..solvers.low_rank import Subspace, informed_subspace
from ..tape.blocks import apply_symmetric
from ..terms.sensors import Sensors
from .informed import eigenvectors, warn_of_what_is_left
from .posterior_origin import Origin


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """(B⁻¹ + Gᵀ R⁻¹ G)⁻¹ ≈ B − V diag(λ / (1 + λ)) Vᵀ, where G linearises the observations.

    That is for a cost of misfits and a prior for each control. For any other, with a robust loss,
    or with controls held at a bound, it is ∇²j⁻¹ in the same form, and λ may be negative. Where the
    priors do not give B, it is the covariance that `analyse` got as its ``preconditioner``, or else
    the inverse of the regularisation.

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
        """The covariance times a ``Cofunction`` for each control. The tape records it."""
        layout, solve = self._laplace.layout, self._laplace.solve
        values = next(iter(duals_of(dual, layout)))
        duals = enlist(dual)
        if not isinstance(duals[0], fd.Cofunction):  # Sensors, on which no tape depends.
            return layout.functions(solve(values))
        shown = lambda values: solve(layout.padded(values))[: layout.shown.size]
        return layout.delist(apply_symmetric("covariance", shown, duals))

    def sample(self, seed: Seed) -> Control:
        """A draw of the control from the posterior."""
        deviation = self._laplace.sample(np.random.default_rng(seed))
        return self._laplace.layout.functions(self._optimum.point + deviation)

    def variance(self, *, samples: int = 200) -> Control:
        """The variance of each unknown, as a field.

        Beyond 2,000 unknowns, the part that the data leave untouched comes from seeded draws of
        the prior, with a relative error of √(2 / samples). A prior from your own operator has no
        cheap draws, so it is applied once for each unknown, and the result is exact.
        """
        return self._laplace.layout.functions(self._laplace.variance(samples))

    def variance_at(self, sensors: Sensors) -> Array:
        """The variance of what each channel of some sensors measures of the (first) control."""
        layout, solve = self._laplace.layout, self._laplace.solve
        return np.array([layout.dot(row, solve(row)) for row in duals_of(sensors, layout)])


def posterior(analysis: Analysis, *, rank: int = 2000, tolerance: float = 0.01) -> Posterior:
    """A low-rank posterior, for a tangent and an adjoint sweep per direction.

    It takes directions until their eigenvalues fall below ``tolerance``, which then bounds the
    relative error of any variance, or until there are ``rank`` of them.
    """
    problem = problem_of(analysis)
    optimum, terms = problem.optimum, problem.terms
    if not (terms.count and terms.is_complete) or optimum.held or terms.loss:
        return _of_hessian(optimum, rank, tolerance)
    space, values = eigenvectors(problem, rank, tolerance)
    origin = Origin(problem, space.observed, values, tolerance)
    laplace = Laplace(terms.layout, terms.prior, space.directions, space.duals, values)
    return Posterior(values, space.left_out, optimum, laplace, space, origin)


def _prior_of(optimum: Optimum) -> CovarianceOperator:
    """The B that the Hessian is compared with, on the controls that are not held at a bound."""
    given = optimum.prior or optimum.preconditioner
    if not isinstance(given, CovarianceOperator):
        return optimum.regularisation
    return given if optimum.free is None else given.restricted(optimum.free)


def _of_hessian(optimum: Optimum, rank: int, tolerance: float) -> Posterior:
    """With no sensors to apply apart, each direction takes a whole Hessian action."""
    layout, rng, prior = optimum.layout, np.random.default_rng(0), _prior_of(optimum)
    hessian, action = optimum.solver.hessian, prior.action
    source = prior if prior.draw else optimum.regularisation

    def restart() -> Array:
        """A draw with the covariance ∇²j B ∇²j, or one like it, which weighs no part by units."""
        return hessian(source.sample(rng))

    with optimum.progress_of("Posterior", optimum.progress) as report:
        space = informed_subspace(
            layout, action, hessian, np.copy, restart, rank, tolerance, report, less_prior=True
        )
    warn_of_what_is_left(space, rank, tolerance, has_prior=optimum.prior is not None)
    projected = layout.dot(space.directions, space.observed.reshape(-1, layout.size).T)
    values, vectors = np.linalg.eigh((projected + projected.T) / 2)
    if np.any(values <= 0):
        raise NumericalError("The Hessian is not positive definite, so there is no posterior here.")
    space = space.turned(vectors.T[::-1], layout)
    laplace = Laplace(layout, prior, space.directions, space.duals, values[::-1] - 1)
    return Posterior(laplace.eigenvalues, space.left_out, optimum, laplace, space, None)


def informed_by_data(
    analysis: Analysis, given: Posterior | None, rank: int, tolerance: float
) -> tuple[Subspace, Array, Posterior | None]:
    """As `eigenvectors`, from a posterior if that is of this analysis and has them."""
    problem = problem_of(analysis)
    has_them = problem.terms.is_complete and not problem.terms.loss
    if given is None and has_them:
        given = posterior(analysis, rank=rank, tolerance=tolerance)
    is_its_own = isinstance(given, Posterior) and given._optimum is problem.optimum
    if given is None or (is_its_own and not has_them):
        return *eigenvectors(problem, rank, tolerance), given
    if not isinstance(given, Posterior) or given._origin is None or not problem.terms.is_complete:
        raise InputError("That is not a Posterior of a problem with these sensors.")
    given._origin.require(problem)
    return given._space, given.eigenvalues, given


@approximate_inverse.register
def _as_preconditioner(found: Posterior, layout: Layout) -> Operator:
    if layout.spaces != found._laplace.layout.spaces:
        raise InputError("That Posterior has its control in another function space.")
    if found._optimum.held:
        raise InputError(
            "That Posterior is zero where controls are held. Give its Analysis instead."
        )
    return found._laplace.solve
