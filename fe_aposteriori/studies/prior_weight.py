"""The weight and the correlation length of the prior that the data favour, and what they change.

The *evidence* is the probability of the data, whatever the control. For a linearised model and a
prior B / α, with d = y − H(x(θᵇ)) and S = R + G B Gᵀ / α, its *deviance* is

    −2 log p(y) = log det S + d·S⁻¹ d + a constant.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from html import escape

import firedrake as fd
import numpy as np
import pandas as pd
import scipy.linalg
from scipy import optimize

from ..estimator.analysis import Analysis, problem_of
from ..estimator.problem import ADD_PRIOR, Problem
from ..estimator.search import require_converged, solved_again
from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.arrays import Array
from ..impact.optimum import Request
from ..impact.qoi import QoI
from ..progress import Report
from .informed import eigenvectors, innovations_in

MOST_ROUNDS = 8
TOLERANCE = 1e-6
LOG_WEIGHTS = np.linspace(np.log(1e-8), np.log(1e8), 65)
# In one round, since a much shorter length would weigh directions that were not kept.
LOG_STRETCHES = np.log(0.5), np.log(4.0)
LONGEST = 30.0
# The lengths, beside the best, that the weight's interval allows for: closer near it.
OTHER_STRETCHES = 8 ** (np.linspace(-1, 1, 25) * abs(np.linspace(-1, 1, 25)))
# A fall of the deviance that is not worth another solve, and the rise at the ends of 95 %.
NEGLIGIBLE, RISE = 0.05, 3.84
AROUND = np.logspace(-2, 2, 9)


@dataclass(frozen=True, eq=False, repr=False)
class PriorWeight:
    """The prior that the evidence favours.

    Attributes
    ----------
    weight, interval
        The factor on the prior's term of the cost, and its 95 % interval. The prior's std is
        divided by its square root. If the length is fitted, the interval allows for any length
        within a factor of 8 of the best.
    length
        The factor on the prior's correlation length, or 1 if it has none.
    analysis
        Of the problem with that prior. Take budgets from it.
    table
        By weight, at that length, each from a solve: the ``misfit`` term, the ``prior`` term with
        no weight, the ``deviance`` above its least, and the ``qoi`` with its posterior ``std``.
    """

    weight: float
    interval: tuple[float, float]
    length: float
    analysis: Analysis
    table: pd.DataFrame

    def __repr__(self) -> str:
        low, high = self.interval
        line = f"The data favour {self.weight:.3g} times the prior's weight"
        line += f" ({low:.2g} to {high:.2g}, 95 %)"
        if self.length != 1:
            line += f", and {self.length:.2g} times its correlation length"
        return f"{line}.\n{self.table.to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


class _Evidence:
    """Of a problem that is linearised at its optimum, for other priors than its own."""

    def __init__(self, problem: Problem, rank: int) -> None:
        space, values = eigenvectors(problem, rank, TOLERANCE)
        innovations, _ = innovations_in(space, problem)
        kept = values > TOLERANCE**2
        roots = np.sqrt(values[kept])
        self._terms = problem.terms
        self._duals = roots[:, None] * space.duals[kept]
        self._signal = space.observed[kept] @ problem.terms.noise.solve(innovations) / roots
        # What a weak constraint's steps, and the controls with no prior, add to G B Gᵀ.
        sizes, axes = np.linalg.eigh(np.diag(values[kept]) - self._of_prior(1.0))
        self._rest = axes * sizes.clip(0) @ axes.T
        if problem.terms.is_complete and not problem.terms.layout.hidden:
            self._rest[:] = 0.0

    def _of_prior(self, stretch: float) -> Array:
        prior = self._terms.with_scaled_priors(1.0, stretch).stated_prior
        images = np.array([prior.action(dual) for dual in self._duals]).reshape(self._duals.shape)
        gram = self._terms.layout.dot(self._duals, images.T)
        return (gram + gram.T) / 2

    def deviance(self, stretch: float) -> Callable[[float], float]:
        """As a function of the log of the weight."""
        fixed = np.eye(len(self._rest)) + self._rest
        values, vectors = scipy.linalg.eigh(self._of_prior(stretch), fixed)
        squares = (self._signal @ vectors) ** 2

        def at(log_weight: float) -> float:
            variances = 1 + values.clip(0) * np.exp(-log_weight)
            return float(np.sum(np.log(variances) + squares / variances))

        return at

    def best_weight(self, stretch: float) -> tuple[float, float]:
        """The least deviance, and the log of the weight that has it."""
        deviance = self.deviance(stretch)
        nearest = min(LOG_WEIGHTS, key=deviance)
        step = LOG_WEIGHTS[1] - LOG_WEIGHTS[0]
        found = optimize.minimize_scalar(deviance, bounds=(nearest - step, nearest + step))
        return found.fun, found.x

    def best(self, stretches: tuple[float, float] | None) -> tuple[float, float, float]:
        """The factors on the weight and on the length, and how far they lower the deviance."""
        stretch = 1.0
        if stretches:
            least = lambda log: self.best_weight(np.exp(log))[0]
            found = optimize.minimize_scalar(least, bounds=stretches, options={"xatol": 0.02})
            stretch = np.exp(found.x) if found.fun < least(0.0) - NEGLIGIBLE else 1.0
        deviance, log_weight = self.best_weight(stretch)
        return np.exp(log_weight), stretch, self.deviance(1.0)(0.0) - deviance


def _solved(problem: Problem, weight: float, stretch: float = 1.0) -> Problem:
    terms = problem.terms.with_scaled_priors(weight**-0.5, stretch)
    found = solved_again(problem.restated(terms), Request(progress=False))
    require_converged(found, "the problem with another weight of the prior")
    return found


def _interval(deviance: Callable[[float], float]) -> tuple[float, float]:
    """Where the deviance has risen by RISE from that at a factor of 1."""
    excess = lambda log_weight: deviance(log_weight) - deviance(0.0) - RISE
    ends = []
    for far, open_end in ((LOG_WEIGHTS[0], 0.0), (LOG_WEIGHTS[-1], np.inf)):
        ends.append(np.exp(optimize.brentq(excess, 0.0, far)) if excess(far) > 0 else open_end)
    return ends[0], ends[1]


def _row(problem: Problem, weight: float, qoi: QoI | None) -> dict[str, float]:
    terms, optimum = problem.terms, problem.optimum
    departure = np.zeros_like(optimum.point)
    for each in terms.shown_priors:
        departure[terms.span(each)] = optimum.point[terms.span(each)] - each.term.target
    row = {
        "misfit": problem.residuals @ terms.noise.solve(problem.residuals) / 2,
        "prior": terms.layout.dot(departure, terms.inverse_of_priors(departure)) / (2 * weight),
    }
    if qoi is not None:
        request = Request(rtol=1e-4, verify=False, progress=False)
        impact = optimum.answer(optimum.linearise(qoi), request).impact
        row |= {"qoi": impact.qoi_value, "std": np.sqrt(impact.posterior_variance)}
    return row


def _curve(best: Problem, weight: float, qoi: QoI | None, report: Report) -> pd.DataFrame:
    """Each solve starts from that of its neighbour. Where one fails, the rest beyond it are NaN."""
    rows = {1.0: _row(best, weight, qoi)}
    for factors in (AROUND[AROUND > 1], AROUND[AROUND < 1][::-1]):
        problem, previous = best, 1.0
        try:
            for factor in factors:
                problem = _solved(problem, factor / previous)
                rows[factor] = _row(problem, weight * factor, qoi)
                previous = factor
                report(len(rows) / len(AROUND), f"{len(rows)} of {len(AROUND)} weights")
        except (NumericalError, fd.ConvergenceError) as error:
            message = f"The curve ends at a weight of {weight * previous:.3g}. {error}"
            warnings.warn(message, TrustWarning, stacklevel=3)
    return pd.DataFrame.from_dict(rows, orient="index").reindex(AROUND)


def weigh_prior(
    analysis: Analysis, qoi: QoI | None = None, *, length: bool = True, rank: int = 500
) -> PriorWeight:
    """The weight and the correlation length of the prior that the evidence favours.

    They may be larger or smaller than the stated ones. It then solves the problem for weights from
    a hundredth to a hundred times that, which ``plots.l_curve`` draws. The noise is taken as
    stated, and several priors share one factor.

    Parameters
    ----------
    qoi
        To see how much the choice matters to it.
    length
        Whether to fit the correlation length too.
    rank
        The most directions that the data may inform. Each takes a tangent and an adjoint sweep.
    """
    problem = problem_of(analysis).require("weigh_prior", needs_prior=True, takes_loss=False)
    if problem.terms.has_others:
        raise InputError(
            "The cost has terms that were written by hand, whose probabilities are unknown, so it "
            f"has no evidence. Record each regularisation as a prior: {ADD_PRIOR}"
        )
    if qoi is not None:
        problem.optimum.evaluate(qoi)
    has_length = length and any(
        each.term.covariance.stretched for each in problem.terms.shown_priors
    )
    weight, stretch = 1.0, 1.0
    with problem.optimum.progress_of("Weight of the prior", problem.optimum.progress) as report:
        problem = _solved(problem, 1.0)
        for _ in range(MOST_ROUNDS):
            evidence = _Evidence(problem, rank)
            may_stretch = has_length and 1 / LONGEST < stretch < LONGEST
            factor, further, gain = evidence.best(LOG_STRETCHES if may_stretch else None)
            problem = _solved(problem, factor, further)
            weight, stretch = weight * factor, stretch * further
            if gain < NEGLIGIBLE:
                break
        else:
            message = "The prior's weight did not settle, since the problem is far from linear."
            warnings.warn(message, TrustWarning, stacklevel=2)
        table = _curve(problem, weight, qoi, report)
    at_best = evidence.deviance(further)
    rises = [at_best(np.log(factor * each)) - at_best(np.log(factor)) for each in table.index]
    table.insert(2, "deviance", rises)
    table.index = pd.Index(weight * table.index, name="weight")
    others = [evidence.deviance(further * each) for each in OTHER_STRETCHES if has_length]
    profile = lambda log: min(each(log + np.log(factor)) for each in [at_best, *others])
    low, high = _interval(profile)
    if np.isinf(high) or not 1 / LONGEST < stretch < LONGEST:
        message = (
            "The data do not limit the prior's weight: they fit its mean within their noise."
            if np.isinf(high)
            else "The data do not determine the prior's correlation length. Try length=False."
        )
        warnings.warn(message, TrustWarning, stacklevel=2)
    problem.optimum.progress = problem_of(analysis).optimum.progress
    return PriorWeight(weight, (weight * low, weight * high), stretch, Analysis(problem), table)
