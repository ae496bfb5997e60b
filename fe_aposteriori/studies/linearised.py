"""A problem that is linearised once, so that many models of its errors can be tried on it."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..assimilation.formulation import Formulation
from ..assimilation.fourdvar import FourDVar, parts_of_problem, variant
from ..assimilation.observations import with_noise
from ..estimator.covariance import Covariance, operator_of, scaled_covariance
from ..estimator.covariance_kinds import CovarianceOperator, Operator
from ..estimator.laplace import Laplace
from ..estimator.low_rank import Subspace
from ..fields.arrays import Array, Layout
from .evidence import BACKGROUND, CONVINCING, LENGTH, MODEL, Evidence, Parameters

MOST_SIFTINGS = 10
# Lengths are tried in steps of √2. One below a half would weigh directions that were not kept.
RUNG, LOWEST_RUNG, HIGHEST_RUNG = np.log(2) / 2, -2, 8


def _model_noise(parts: Formulation, parameters: Parameters) -> Covariance | None:
    if parts.model_noise is None:
        return None
    factor, stretch = np.exp([parameters.get(name, 0.0) for name in (MODEL, LENGTH)])
    return scaled_covariance(parts.model_noise, Layout([parts.model.space]), factor, stretch)[0]


@dataclass(frozen=True, eq=False)
class Statistics:
    """What was learnt, in a form that fits the same observations of any discretisation."""

    evidence: Evidence
    parameters: Parameters
    gains: dict[str, float]

    def applied_to(self, problem: FourDVar) -> FourDVar:
        evidence, parameters, parts = self.evidence, self.parameters, parts_of_problem(problem)
        ends, stds = np.cumsum([0, *map(len, problem.observations)]), evidence.stds(parameters)
        observations = [
            with_noise(each, stds[rows], evidence.noise(parameters, rows).operator())
            for each, rows in zip(problem.observations, map(slice, ends, ends[1:]))
        ]
        shown, factor = parts.layout.shown, np.exp(parameters.get(BACKGROUND, 0.0))
        covariance = shown.delist(scaled_covariance(problem.covariance, shown, factor))
        changes = {"observations": observations, "covariance": covariance}
        return variant(problem, **changes, model_noise=_model_noise(parts, parameters), loss=None)


def _under(prior: Operator, space: Subspace, layout: Layout) -> Subspace:
    """What the same data inform under another prior. That takes no sweep, as Gᵀ is in the duals."""
    spread = np.array([prior(dual) for dual in space.duals])
    gram = layout.dot(space.duals, spread.T)
    values, vectors = np.linalg.eigh((gram + gram.T) / 2)
    kept = values > 1e-10 * values.max()
    whole = Subspace(spread, space.duals, gram @ space.observed, space.left_out)
    return whole.turned((vectors[:, kept] / np.sqrt(values[kept])).T, layout)


class Linearised:
    """In directions that B and Q scale one by one."""

    def __init__(
        self, parts: Formulation, innovations: Array, space: Subspace, gross: Array | None = None
    ) -> None:
        self._parts = parts
        in_background = np.arange(parts.layout.size) < parts.layout.shown.size
        overlaps = parts.layout.dot(space.duals * in_background, space.directions.T)
        shares, turn = np.linalg.eigh((overlaps + overlaps.T) / 2)
        self._space, self._in_background = space.turned(turn.T, parts.layout), in_background
        variables = parts.table.variable
        scale = "noise of " + variables if variables.nunique() > 1 else "noise"
        table = parts.table[["time", "value", "std"]].assign(channel=parts.channels, scale=scale)
        observed = self._space.observed.reshape(len(shares), len(table))
        gross = 0 * innovations if gross is None else gross
        self._evidence = Evidence(table, innovations, observed, shares.clip(0, 1), gross)

    def _sifted(self) -> Statistics:
        evidence = self._evidence
        parameters, gains = evidence.learn()
        for _ in range(MOST_SIFTINGS):
            if np.array_equal(gross := evidence.gross_errors(parameters), evidence.gross):
                break
            evidence = replace(evidence, gross=gross)
            parameters, gains = evidence.learn()
        return Statistics(evidence, parameters, gains)

    def _stretched(self, log_length: float, gross: Array) -> "Linearised":
        parts = replace(self._parts, model_noise=_model_noise(self._parts, {LENGTH: log_length}))
        space = _under(parts.prior.action, self._space, parts.layout)
        return Linearised(parts, self._evidence.innovations, space, gross)

    @property
    def _has_length(self) -> bool:
        parts = self._parts
        if parts.model_noise is None or not self._evidence.sees_model_noise:
            return False
        one = operator_of(parts.model_noise, Layout([parts.model.space]), "model_noise")
        return one.stretched is not None

    def _best_length(self, found: Statistics) -> tuple["Linearised", float, float]:
        """With the model noise's likeliest length: the problem, the log of the factor, the gain."""
        stated = least = found.evidence.refitted(found.parameters)
        best, log_length = self, 0.0
        for way in (1, -1):
            for rung in count(way, way):
                if not LOWEST_RUNG <= rung <= HIGHEST_RUNG:
                    break
                other = self._stretched(rung * RUNG, found.evidence.gross)
                if (deviance := other._evidence.refitted(found.parameters)) >= least:
                    break
                best, log_length, least = other, rung * RUNG, deviance
            if log_length:
                break
        return best, log_length, stated - least

    def learn(self) -> tuple["Linearised", Statistics]:
        """The statistics, and the problem with the model noise's length that is among them."""
        linear, found, length, gains = self, self._sifted(), {}, {}
        if self._has_length:
            other, log_length, gain = self._best_length(found)
            # Where the stated size is wrong, the stated length has little standing.
            if gain >= (CONVINCING / 2 if MODEL in found.parameters else CONVINCING):
                linear, found = other, other._sifted()
                length, gains = {LENGTH: log_length}, {LENGTH: gain}
        parameters = {**found.evidence.cautious(found.parameters), **length}
        return linear, Statistics(found.evidence, parameters, found.gains | gains)

    def optimum(self, learnt: Statistics) -> tuple[Array, Array, Laplace]:
        """With the learnt errors: the minimiser, its residuals, and the posterior."""
        evidence, parameters, layout = learnt.evidence, learnt.parameters, self._parts.layout
        logs = (parameters.get(name, 0.0) for name in (BACKGROUND, MODEL))
        factors = np.exp(2 * np.where(self._in_background, *logs))
        roots = np.sqrt(evidence.weights(parameters))[:, None]
        directions, duals = factors * self._space.directions / roots, self._space.duals / roots
        inside, lower, observed = evidence.analysis(parameters)
        # The Hessian in these directions is L Lᵀ, whose eigenvectors are L's left singular vectors.
        vectors, singular, _ = np.linalg.svd(lower)
        axes = [layout.combine(vectors.T, rows) for rows in (directions, duals)]
        prior = CovarianceOperator("scaled", lambda dual: factors * self._parts.prior.action(dual))
        laplace = Laplace(layout, prior, axes[0], axes[1], singular**2 - 1)
        point = self._parts.background + layout.combine(inside, directions)
        return point, evidence.innovations - inside @ observed, laplace
