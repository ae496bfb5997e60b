"""A problem that is linearised once, so that many models of its errors can be tried on it."""

from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from ..covariance.covariance import operator_of
from ..fields.arrays import Array, Layout
from ..solvers.covariance_operator import CovarianceOperator
from ..solvers.lanczos import Operator
from ..solvers.laplace import Laplace
from ..solvers.low_rank import Subspace
from ..terms.cost_terms import Terms
from ..terms.observations import Observations, with_noise
from .evidence import BACKGROUND, CONVINCING, LENGTH, MODEL, Evidence, Parameters

MOST_SIFTINGS = 10
# Lengths are tried in steps of √2. One below a half would weigh directions that were not kept.
RUNG, LOWEST_RUNG, HIGHEST_RUNG = np.log(2) / 2, -2, 8


@dataclass(frozen=True, eq=False)
class Statistics:
    """What was learnt, in a form that fits the same observations of any discretisation."""

    evidence: Evidence
    parameters: Parameters
    gains: dict[str, float]

    def with_learnt_noise(self, sets: list[Observations], terms: Terms) -> list[Observations]:
        """``sets`` lie in the table as those of the terms do."""
        stds = self.evidence.stds(self.parameters)
        places = [slice(own[0], own[-1] + 1) for own in terms.by_set(np.arange(terms.count))]
        return [
            with_noise(each, stds[rows], self.evidence.noise(self.parameters, rows).operator())
            for each, rows in zip(sets, places, strict=True)
        ]

    def applied_to(self, terms: Terms) -> Terms:
        observations = self.with_learnt_noise(terms.observations, terms)
        logs = [self.parameters.get(name, 0.0) for name in (BACKGROUND, MODEL, LENGTH)]
        background, model, length = np.exp(logs)
        terms = terms.with_observations(observations, keeps_loss=False)
        return terms.with_scaled_priors(background).with_scaled_priors(model, length, of_steps=True)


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
        self, terms: Terms, innovations: Array, space: Subspace, gross: Array | None = None
    ) -> None:
        self._terms = terms
        in_background = np.arange(terms.layout.size) < terms.layout.shown.size
        overlaps = terms.layout.dot(space.duals * in_background, space.directions.T)
        shares, turn = np.linalg.eigh((overlaps + overlaps.T) / 2)
        self._space, self._in_background = space.turned(turn.T, terms.layout), in_background
        variables = terms.table.variable
        scale = "noise of " + variables if variables.nunique() > 1 else "noise"
        table = terms.table[["time", "value", "std"]].assign(channel=terms.channels, scale=scale)
        observed = self._space.observed.reshape(len(shares), len(table))
        gross = 0 * innovations if gross is None else gross
        self._evidence = Evidence(
            table, innovations, observed, shares.clip(0, 1), gross, terms.is_complete
        )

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
        terms = self._terms.with_scaled_priors(1.0, np.exp(log_length), of_steps=True)
        space = _under(terms.prior.action, self._space, terms.layout)
        return Linearised(terms, self._evidence.innovations, space, gross)

    @property
    def _has_length(self) -> bool:
        terms = self._terms
        if terms.model_noise is None or not self._evidence.sees_model_noise:
            return False
        one = operator_of(terms.model_noise, Layout(terms.layout.hidden[:1]), "model_noise")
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

    def optimum(self, learnt: Statistics, background: Array) -> tuple[Array, Array, Laplace | None]:
        """With the learnt errors: the minimiser, its residuals, and the posterior."""
        evidence, parameters, layout = learnt.evidence, learnt.parameters, self._terms.layout
        logs = (parameters.get(name, 0.0) for name in (BACKGROUND, MODEL))
        factors = np.exp(2 * np.where(self._in_background, *logs))
        roots = np.sqrt(evidence.weights(parameters))[:, None]
        directions, duals = factors * self._space.directions / roots, self._space.duals / roots
        inside, lower, observed = evidence.analysis(parameters)
        # The Hessian in these directions is L Lᵀ, whose eigenvectors are L's left singular vectors.
        vectors, singular, _ = np.linalg.svd(lower)
        axes = [layout.combine(vectors.T, rows) for rows in (directions, duals)]
        prior = CovarianceOperator("scaled", lambda dual: factors * self._terms.prior.action(dual))
        laplace = Laplace(layout, prior, axes[0], axes[1], singular**2 - 1)
        point = background + layout.combine(inside, directions)
        return (
            point,
            evidence.innovations - inside @ observed,
            laplace if self._terms.is_complete else None,
        )
