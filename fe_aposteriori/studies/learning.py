"""Learns the statistics of a problem's errors from its own data, and solves again with them."""

import warnings
from dataclasses import dataclass, field, replace
from html import escape

import numpy as np
import pandas as pd
import scipy.linalg

from ..assimilation.budgeting import Assimilation, assimilation_of
from ..assimilation.fourdvar import FourDVar, Search, parts_of_problem, solve_from, variant
from ..assimilation.observations import with_noise
from ..estimator.analysis import Analysis
from ..estimator.covariance import scaled_covariance
from ..estimator.covariance_kinds import Operator
from ..estimator.low_rank import Subspace
from ..estimator.quasi_newton import approximate_inverse
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Layout
from .evidence import BACKGROUND, BIAS, MEMORY, MODEL, Evidence, Parameters
from .experiments import converged
from .posterior import Posterior, observed_subspace, subspace_of, turned

MOST_ROUNDS, MOST_SIFTINGS = 5, 10
# Learnt errors can weigh a direction far more than the stated ones did.
TOLERANCE = 1e-4
# In standard deviations of all the observations together.
STILL_LINEAR = 1.0
# Near the least factor on the noise that is tried.
FAR_TOO_CAUTIOUS = 0.011
SENTENCES = {
    MEMORY: "the noise is correlated over a time of {:.3g}",
    BIAS: "sensors have biases, typically of {:.2g} times their stated std",
    BACKGROUND: "the background's error is {:.2g} times the stated",
    MODEL: "the model's noise is {:.2g} times the stated",
}


@dataclass(frozen=True, eq=False)
class _Statistics:
    """What was learnt, in a form that fits the same observations of any discretisation."""

    evidence: Evidence
    parameters: Parameters

    def applied_to(self, problem: FourDVar) -> FourDVar:
        evidence, parameters, parts = self.evidence, self.parameters, parts_of_problem(problem)
        ends, stds = np.cumsum([0, *map(len, problem.observations)]), evidence.stds(parameters)
        observations = [
            with_noise(each, stds[rows], evidence.noise(parameters, rows).operator())
            for each, rows in zip(problem.observations, map(slice, ends, ends[1:]))
        ]
        of_background, of_model = np.exp([parameters.get(n, 0.0) for n in (BACKGROUND, MODEL)])
        shown = parts.layout.shown
        covariance = shown.delist(scaled_covariance(problem.covariance, shown, of_background))
        model_noise = parts.model_noise
        if model_noise is not None:
            model_noise = scaled_covariance(model_noise, Layout([parts.model.space]), of_model)[0]
        changes = {"observations": observations, "covariance": covariance}
        return variant(problem, **changes, model_noise=model_noise, loss=None)


@dataclass(frozen=True, eq=False, repr=False)
class LearntNoise:
    """What the data say of their own errors.

    Attributes
    ----------
    analysis
        Of the problem with the learnt errors. Take budgets from it.
    table
        A row for each statistic that differs from the stated: its ``value``, a factor or a time,
        and the ``gain`` in twice the log of the evidence when it was taken up.
    biases
        Each channel's estimated bias, if biases were found.
    gross
        The observations that are ignored as gross errors, with their ``residual``.
    findings
        All that, in words.
    """

    analysis: Analysis[FourDVar]
    table: pd.DataFrame
    biases: pd.Series
    gross: pd.DataFrame
    findings: tuple[str, ...]
    _statistics: _Statistics = field(repr=False)

    def apply(self, problem: FourDVar) -> FourDVar:
        """A problem that is stated as this one was, such as on a finer mesh, with these errors."""
        ours, columns = self._statistics.evidence.table, ["time", "value", "std"]
        theirs = parts_of_problem(problem).table if isinstance(problem, FourDVar) else ours[:0]
        if not ours[columns].equals(theirs.filter(columns)):
            raise InputError("That is not a FourDVar with the same observations and stated noise.")
        return self._statistics.applied_to(problem)

    def __repr__(self) -> str:
        if not self.findings:
            return "The data give no reason to change the stated errors."
        return "\n".join(["Learnt from the data:", *(f"- {each}" for each in self.findings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


@dataclass(frozen=True)
class _Inverse:
    """An inverse Hessian on flat arrays, as a preconditioner."""

    apply: Operator


@approximate_inverse.register
def _as_it_is(given: _Inverse, layout: Layout) -> Operator:
    return given.apply


class _Linearised:
    """The stated problem around a point, in directions that B and Q scale one by one."""

    def __init__(self, found: Assimilation, point: Array, space: Subspace) -> None:
        self._parts = parts = found.parts
        in_background = np.arange(parts.layout.size) < parts.layout.shown.size
        overlaps = parts.layout.dot(space.duals * in_background, space.directions.T)
        shares, turn = np.linalg.eigh((overlaps + overlaps.T) / 2)
        self._space, self._in_background = turned(space, turn.T, parts.layout), in_background
        residuals = parts.values - found.recording.prediction(point)
        innovations = residuals + found.recording.observe(point, point - parts.background)
        variables = parts.table.variable
        scale = "noise of " + variables if variables.nunique() > 1 else "noise"
        table = parts.table[["time", "value", "std"]].assign(channel=parts.channels, scale=scale)
        observed = self._space.observed.reshape(len(shares), len(table))
        self.evidence = Evidence(table, innovations, observed, shares.clip(0, 1), 0 * innovations)

    def learn(self) -> tuple[_Statistics, dict[str, float]]:
        evidence = self.evidence
        parameters, gains = evidence.learn()
        for _ in range(MOST_SIFTINGS):
            if np.array_equal(gross := evidence.gross_errors(parameters), evidence.gross):
                break
            evidence = replace(evidence, gross=gross)
            parameters, gains = evidence.learn()
        return _Statistics(evidence, evidence.cautious(parameters)), gains

    def optimum(self, learnt: _Statistics) -> tuple[Array, Array, _Inverse]:
        """With the learnt errors: the minimiser, its residuals, and the inverse Hessian."""
        evidence, parameters, layout = learnt.evidence, learnt.parameters, self._parts.layout
        logs = (parameters.get(name, 0.0) for name in (BACKGROUND, MODEL))
        factors = np.exp(2 * np.where(self._in_background, *logs))
        roots = np.sqrt(evidence.weights(parameters))[:, None]
        directions, duals = factors * self._space.directions / roots, self._space.duals / roots
        inside, lower, observed = evidence.analysis(parameters)

        def inverse(dual: Array) -> Array:
            along = layout.dot(directions, dual)
            outside = factors * self._parts.prior.action(dual - layout.combine(along, duals))
            weights = scipy.linalg.cho_solve((lower, True), along) - layout.dot(duals, outside)
            return outside + layout.combine(weights, directions)

        point = self._parts.background + layout.combine(inside, directions)
        return point, evidence.innovations - inside @ observed, _Inverse(inverse)


def _described(analysis: Analysis, learnt: _Statistics, gains: dict[str, float]) -> LearntNoise:
    values = pd.Series(learnt.parameters, dtype=float).map(np.exp)
    table = pd.DataFrame({"value": values, "gain": pd.Series(gains, dtype=float)}, values.index)
    findings = [
        SENTENCES[name].format(value)
        if name in SENTENCES
        else f"the {name} is {value:.2g} times the stated"
        for name, value in values.items()
    ]
    rows, is_gross = analysis.residuals, learnt.evidence.gross > 0
    noise = learnt.evidence.noise(learnt.parameters)
    rows["bias"] = noise.of_biases(noise.solve(rows.residual.to_numpy()))
    biases = rows[~is_gross].groupby(["sensor", "variable"], sort=False).bias.first()
    gross = rows[is_gross].drop(columns=["std", "bias"])
    if BIAS in values:
        sensor, _ = largest = biases.abs().idxmax()
        findings.append(f"the largest bias is {biases[largest]:+.2g}, of sensor {sensor!r}")
    if len(gross) > 3 and (counts := gross.sensor.value_counts()).iloc[0] > 0.75 * len(gross):
        findings.append(
            f"sensor {counts.index[0]!r} may be noisier than the rest: state its own std"
        )
    if len(gross):
        worst = gross.loc[(gross.residual / learnt.evidence.table["std"][is_gross]).abs().idxmax()]
        findings.append(
            f"gross errors are ignored in {len(gross):,} of the {len(rows):,} observations; the "
            f"worst is {worst.residual:+.3g}, of sensor {worst.sensor!r} at time {worst.time:.7g}"
        )
    biases = biases if BIAS in values else biases[:0]
    return LearntNoise(
        analysis, table.rename_axis("statistic"), biases, gross, tuple(findings), learnt
    )


def learn_noise(
    analysis: Analysis[FourDVar], *, rank: int = 500, posterior: Posterior | None = None
) -> LearntNoise:
    """Fit the statistics of the errors by their evidence, and solve again with them.

    It tries a factor on each variable's noise, on the background's error and on any
    ``model_noise``, a correlation time, and a bias for each sensor, and keeps those that the data
    call for. Gross errors are found and ignored. The observations must have been given a ``std``.

    Parameters
    ----------
    rank
        The most directions that the data may inform. Each takes a tangent and an adjoint sweep.
    posterior
        That of the analysis, with a ``tolerance`` of 1e-4 or less, to spare those sweeps.
    """
    found = assimilation_of(analysis, "learn_noise")
    parts, optimum, point = found.parts, found.optimum, found.optimum.point
    if not all("std" in each.table for each in parts.observations):
        raise InputError("learn_noise starts from independent errors: give the observations a std.")
    for _ in range(MOST_ROUNDS):
        if posterior is None:
            space = observed_subspace(
                parts, found.recording, point, rank, TOLERANCE, optimum.progress
            )
        else:
            space, posterior = subspace_of(posterior, analysis), None
        linear = _Linearised(found, point, space)
        learnt, gains = linear.learn()
        start, expected, inverse = linear.optimum(learnt)
        # Round-off in the gradient grows with the data's weight.
        least = np.min(learnt.evidence.stds(learnt.parameters) / parts.table["std"])
        rtol = max(optimum.rtol, min(optimum.rtol / least**2, 1e-3))
        search = Search(
            optimum.bounds, "l-bfgs", inverse, rtol, 1000, optimum.verify, optimum.progress
        )
        problem = learnt.applied_to(analysis.problem)
        again = converged(solve_from(problem, start, search), "the problem with the learnt errors")
        solved = assimilation_of(again, "learn_noise")
        point, gap = solved.optimum.point, solved.residual_values - expected
        if gap @ solved.parts.noise.solve(gap) <= STILL_LINEAR**2:
            break
    else:
        message = "The learnt errors did not settle, since the problem is far from linear."
        warnings.warn(message, TrustWarning, stacklevel=2)
    if least < FAR_TOO_CAUTIOUS:
        message = "The data have far less noise than is stated, if any. State a smaller std."
        warnings.warn(message, TrustWarning, stacklevel=2)
    return _described(again, learnt, gains)
