"""Are the residuals what the assumed B and R predict?"""

import warnings
from dataclasses import dataclass
from html import escape

import numpy as np
import pandas as pd
from scipy import stats

from ..assimilation.budgeting import Assimilation, assimilation_of
from ..estimator.analysis import Analysis
from ..estimator.stated import Noise
from ..exceptions import TrustWarning
from ..fields.arrays import Array

SIGNIFICANCE = 1e-3
# With many observations a departure can be certain and still too small to matter.
SMALLEST_EXCESS, SMALLEST_CORRELATION = 1.2, 0.1
PROBES = 12


@dataclass(frozen=True, eq=False, repr=False)
class Consistency:
    """Statistics of the residuals, each of which is 1 (or 0) if B and R are right.

    Attributes
    ----------
    chi_squared, p_value
        Twice the cost for each observation, and the chance of a larger one.
    background_ratio
        Desroziers' estimate of the background's variance at the observations, over the assumed.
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

    @property
    def consistent(self) -> bool:
        return not self.findings

    def __repr__(self) -> str:
        verdict = "The residuals are consistent with the assumed noise."
        if self.findings:
            verdict = "The residuals are NOT consistent with the assumed noise:"
        elif self.p_value > 1 - SIGNIFICANCE and self.chi_squared < 1 / SMALLEST_EXCESS:
            verdict = "The residuals are smaller than assumed, so the error bars are cautious."
        figures = (
            f"χ² per observation {self.chi_squared:.3g}, background ratio "
            f"{self.background_ratio:.3g}, autocorrelation {self.autocorrelation:.2f}"
        )
        return "\n".join([figures, verdict, *(f"- {finding}" for finding in self.findings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>{self.table.to_html(max_rows=30)}"


def _is_excessive(ratio: float, freedom: float, significance: float = SIGNIFICANCE) -> bool:
    return ratio > SMALLEST_EXCESS and stats.chi2.sf(ratio * freedom, freedom) < significance


def _background_ratio(
    found: Assimilation, increments: Array, innovations: Array
) -> tuple[float, float]:
    """Desroziers' ratio and its degrees of freedom, from a randomised trace of R⁻¹ G B Gᵀ."""
    problem, rng = found.parts, np.random.default_rng(0)
    recording = found.recording
    weigh = problem.noise.solve
    duals = [
        recording.observe_transposed(found.optimum.point, weigh(problem.noise.sample(rng)))
        for _ in range(PROBES)
    ]
    images = np.array([problem.prior.action(dual) for dual in duals])
    gram = problem.layout.dot(np.array(duals), images.T)
    expected = gram.diagonal().mean()
    freedom = expected**2 / np.mean(gram[np.triu_indices(PROBES, 1)] ** 2)
    # The estimate of the expected value has an error of its own.
    freedom = max(freedom, 1.0) / (1 + 1 / PROBES)
    return float(increments @ weigh(innovations) / expected), freedom


def consistency(analysis: Analysis) -> Consistency:
    """Test the residuals of an analysis, and warn if they show that error bars are too small."""
    found = assimilation_of(analysis, "consistency", takes_bounds=True)
    problem, residuals = found.parts, found.residual_values
    innovations = problem.values - problem.predict(problem.background)
    weighted = problem.noise.solve(residuals)
    rows = problem.table[["sensor", "variable", "time"]].assign(
        channel=problem.channels,
        residual=residuals,
        square=residuals**2,
        desroziers=weighted * innovations,
        normalised=weighted * residuals,
    )
    rows = rows.sort_values(["channel", "time"], kind="stable")
    channels = rows.groupby("channel")
    rows["lagged"] = rows.residual * channels.residual.shift()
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
    table["autocorrelation"] = channels.lagged.sum(min_count=1) / channels.square.sum()
    table["rms"] **= 0.5
    pairs = table["count"] - 1
    correlation = float((table.autocorrelation * pairs).sum() / max(pairs.sum(), 1))
    chi_squared = 2 * analysis.cost / len(rows)
    background_ratio, freedom = _background_ratio(found, innovations - residuals, innovations)

    findings = []
    if _is_excessive(chi_squared, len(rows)):
        findings.append(
            f"the misfit is {np.sqrt(chi_squared):.2g} times what B and R allow (χ² test)"
        )
    variables = rows.groupby("variable").normalised.agg(["mean", "size"])
    for name, (ratio, count) in variables.iterrows():
        if len(variables) > 1 and _is_excessive(ratio, count, SIGNIFICANCE / len(variables)):
            findings.append(f"the noise of {name!r} is {np.sqrt(ratio):.2g} times the assumed")
    if _is_excessive(background_ratio, freedom):
        findings.append(
            f"the background is {np.sqrt(background_ratio):.2g} times further off than B allows"
        )
    threshold = max(SMALLEST_CORRELATION, stats.norm.isf(SIGNIFICANCE) / np.sqrt(pairs.sum() or 1))
    if correlation > threshold and "full" not in problem.noise.kind:
        findings.append(
            f"successive residuals have correlation {correlation:.2f}, where R assumes none"
        )
    if findings:
        message = f"The error bars are too small: {'; '.join(findings)}."
        warnings.warn(message, TrustWarning, stacklevel=2)

    decay = table.autocorrelation.fillna(0).clip(1e-300, 1 - 1e-9)
    memory = (-channels.gap.median() / np.log(decay)).fillna(0)
    of_each = lambda column: column.loc[problem.channels].to_numpy()
    return Consistency(
        chi_squared,
        float(stats.chi2.sf(2 * analysis.cost, len(rows))),
        background_ratio,
        correlation,
        table.set_index(["sensor", "variable"]),
        tuple(findings),
        Noise(data_std=of_each(table.rms), data_correlation=of_each(memory)),
    )
