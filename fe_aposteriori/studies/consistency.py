"""Are the residuals what the assumed B and R predict?"""

import warnings
from dataclasses import dataclass, field
from html import escape

import numpy as np
import pandas as pd
from scipy import optimize, stats

from ..covariance.series_noise import has_memory
from ..estimator.analysis import Analysis, problem_of
from ..estimator.problem import Problem
from ..estimator.residual_tests import (
    SIGNIFICANCE,
    SMALLEST_EXCESS,
    autocorrelations,
    is_excessive,
    pooled,
)
from ..exceptions import TrustWarning
from ..fields.arrays import Array, global_sum
from ..impact.errors_and_noise import Noise
from ..solvers.lanczos import Lanczos

# The directions in which the scale of B is fitted, and the eigenvalue below which one is no use.
MOST_DIRECTIONS, WEAKEST = 30, 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Consistency:
    """Statistics of the residuals, each of which is 1 (or 0) if B and R are right.

    Attributes
    ----------
    chi_squared, p_value
        Twice the cost for each observation, and the chance of a larger one.
    background_ratio
        The factor on B, and on any model noise, that makes the data most likely.
    autocorrelation
        Of successive residuals in one channel.
    table
        For each channel: the ``count``, the residuals' ``mean`` and ``rms``, Desroziers' estimate
        of the noise's variance over the assumed (``variance_ratio``), and the ``autocorrelation``.
    findings
        In words, each reason why the error bars are too small.
    noise
        The data's standard deviations and correlation times that the residuals show. Pass it to
        `Analysis.budget` for error bars that allow for them.
    """

    chi_squared: float
    p_value: float
    background_ratio: float
    autocorrelation: float
    table: pd.DataFrame
    findings: tuple[str, ...]
    noise: Noise
    # How many residuals a term by hand lets the fit take up is unknown, so χ² may be too small.
    _has_terms_by_hand: bool = field(default=False, repr=False)

    @property
    def consistent(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        verdict = "The residuals are consistent with the assumed noise."
        if self.findings:
            verdict = "The residuals are NOT consistent with the assumed noise:"
        elif self.p_value > 1 - SIGNIFICANCE and self.chi_squared < 1 / SMALLEST_EXCESS:
            verdict = "The residuals are smaller than assumed, so the error bars are cautious."
            if self._has_terms_by_hand:
                verdict = "The residuals are small, which a weak regularisation by hand explains."
        figures = f"χ² per observation {self.chi_squared:.3g}"
        if not np.isnan(self.background_ratio):
            figures += f", background ratio {self.background_ratio:.3g}"
        figures += f", autocorrelation {self.autocorrelation:.2f}"
        return "\n".join([figures, verdict, *(f"- {finding}" for finding in self.findings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>{self.table.to_html(max_rows=30)}"


def _projections(found: Problem, innovations: Array) -> tuple[Array, Array]:
    """Independent combinations z of the innovations, by Lanczos, with variances 1 + λ: λ and z."""
    terms, point = found.terms, found.optimum.point
    noise, rng = terms.noise, np.random.default_rng(0)

    def signal(weights: Array) -> Array:
        """G B Gᵀ times the weights."""
        spread = terms.prior.action(found.observe_transposed(point, weights))
        return found.observe(point, spread)

    lanczos = Lanczos(signal, noise.solve, len(innovations), np.matmul, np.matmul)
    # Each new sequence finds another copy of a repeated eigenvalue, until one finds nothing.
    strongest = np.inf
    while strongest >= WEAKEST and len(lanczos) < MOST_DIRECTIONS:
        lanczos.start(noise.sample(rng))
        strongest = 0.0
        while lanczos.norm >= WEAKEST and len(lanczos) < MOST_DIRECTIONS:
            strongest = max(strongest, lanczos.step())
    values, vectors = lanczos.ritz_pairs()
    return values.clip(0), vectors @ lanczos.directions.array @ innovations


def _background_ratio(found: Problem, innovations: Array) -> tuple[float, float]:
    """The factor on B with the most evidence, and by how much −2 log p is lower there."""
    values, along = _projections(found, innovations)
    # What is left of the innovations shows if R is too small, which must not be put down to B.
    rest, noise = len(innovations) - len(along), 1.0
    if rest > 0:
        whole = innovations @ found.terms.noise.solve(innovations)
        noise = max(noise, (whole - along @ along) / rest)
    variances = lambda log_ratio: noise + np.exp(log_ratio) * values
    deviance = lambda x: np.sum(np.log(variances(x)) + along**2 / variances(x))
    best = optimize.minimize_scalar(deviance, bounds=(-15, 25), options={"xatol": 1e-9})
    return float(np.exp(best.x)), deviance(0.0) - best.fun


def _chi_squared(found: Problem) -> tuple[float, int]:
    """Twice the misfits and priors, and its degrees of freedom. A free control takes one."""
    terms, steps = found.terms, found.cost.terms
    own = sum(steps[k].weight * steps[k].output.value[0] for k in terms.misfits)
    free = 0 if terms.has_others else round(terms.layout.sum(1 - terms.covered))
    return 2 * global_sum(terms.members, float(own)), max(terms.count - free, 1)


def consistency(analysis: Analysis) -> Consistency:
    """Test the residuals of an analysis, and warn if they show that error bars are too small."""
    found = problem_of(analysis).require("consistency", takes_bounds=True)
    terms, residuals = found.terms, found.residuals
    innovations = terms.values - found.prediction(found.background)
    found.cost.gradient(found.optimum.point)
    weighted = -found.latest_slope()
    squares, freedom = _chi_squared(found)
    rows = terms.table[["sensor", "variable", "time"]].assign(
        channel=terms.channels,
        residual=residuals,
        square=residuals**2,
        desroziers=weighted * innovations,
        normalised=weighted * residuals,
    )
    rows = rows.sort_values(["channel", "time"], kind="stable")
    channels = rows.groupby("channel")
    rows["gap"] = channels.time.diff()
    channels = rows.groupby("channel")
    table = channels.agg(
        sensor=("sensor", "first"),
        variable=("variable", "first"),
        count=("residual", "size"),
        mean=("residual", "mean"),
        rms=("square", "mean"),
        variance_ratio=("desroziers", "mean"),
    )
    lagged = autocorrelations(residuals, terms.channels, terms.table.time.to_numpy())
    table["autocorrelation"] = lagged.autocorrelation
    table["rms"] **= 0.5
    correlation, is_correlated = pooled(lagged)
    chi_squared = squares / freedom
    background_ratio, gain = np.nan, 0.0
    if terms.is_complete:
        background_ratio, gain = _background_ratio(found, found.innovations())

    findings = []
    if is_excessive(chi_squared, freedom):
        findings.append(
            f"the misfit is {np.sqrt(chi_squared):.2g} times what B and R allow (χ² test)"
        )
    variables = rows.groupby("variable").normalised.agg(["mean", "size"])
    for name, (ratio, count) in variables.iterrows():
        if len(variables) > 1 and is_excessive(ratio, count, SIGNIFICANCE / len(variables)):
            findings.append(f"the noise of {name!r} is {np.sqrt(ratio):.2g} times the assumed")
    if background_ratio > SMALLEST_EXCESS and gain > stats.norm.isf(SIGNIFICANCE) ** 2:
        findings.append(
            f"the background is {np.sqrt(background_ratio):.2g} times further off than B allows"
        )
    if is_correlated and not has_memory(terms.noise):
        findings.append(
            f"successive residuals have correlation {correlation:.2f}, where R assumes none"
        )
    if findings:
        message = f"The error bars are too small: {'; '.join(findings)}."
        warnings.warn(message, TrustWarning, stacklevel=2)

    decay = table.autocorrelation.fillna(0).clip(1e-300, 1 - 1e-9)
    memory = (-channels.gap.median() / np.log(decay)).fillna(0)
    of_each = lambda column: column.loc[terms.channels].to_numpy()
    return Consistency(
        chi_squared,
        float(stats.chi2.sf(squares, freedom)),
        background_ratio,
        correlation,
        table.set_index(["sensor", "variable"]),
        tuple(findings),
        Noise(data_std=of_each(table.rms), data_correlation=of_each(memory)),
        terms.has_others,
    )
