"""Learns the statistics of a problem's errors from its own data, and solves again with them."""

import warnings
from dataclasses import dataclass, field
from html import escape
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from ..covariance.covariance import Covariance, scaled_covariance
from ..estimator.analysis import Analysis, problem_of
from ..estimator.search import require_converged, solved_again
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Layout, enlist
from ..fourdvar.problem import FourDVar, script_of, with_terms
from ..impact.optimum import Request
from ..terms.observations import Observations
from .evidence import BACKGROUND, BIAS, LENGTH, MEMORY, MODEL
from .informed import eigenvectors, innovations_in, observed_subspace
from .linearised import Linearised, Statistics
from .posterior import Posterior, informed_by_data

Stated = TypeVar("Stated", bound=FourDVar | Observations | list[Observations] | Covariance)

MOST_ROUNDS = 5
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
    LENGTH: "the model's noise is correlated over {:.2g} times the stated length",
}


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

    analysis: Analysis
    table: pd.DataFrame
    biases: pd.Series
    gross: pd.DataFrame
    findings: tuple[str, ...]
    _statistics: Statistics = field(repr=False)

    def apply(self, problem: Stated) -> Stated:
        """A problem that is stated as this one was, such as on a finer mesh, with these errors.

        It takes a `FourDVar`. For a tape of your own it takes the parts, before you record them:
        all the `Observations`, or the `Covariance` of a prior.
        """
        learnt = self._statistics
        if isinstance(problem, Covariance):
            factor = np.exp(learnt.parameters.get(BACKGROUND, 0.0))
            return cast(Stated, scaled_covariance(problem, Layout([problem.space]), factor)[0])
        sets = enlist(problem.observations if isinstance(problem, FourDVar) else problem)
        if not all(isinstance(each, Observations) for each in sets):
            raise InputError(
                "apply takes a FourDVar. On your own tape, record the learnt errors: fa.misfit("
                "learnt.apply(observations), ...) + fa.prior(..., learnt.apply(covariance))"
            )
        terms = problem_of(self.analysis).terms
        columns = ["time", "value", "std"]
        theirs = pd.concat(terms.joined([each.table for each in sets]), ignore_index=True)
        if not learnt.evidence.table[columns].equals(theirs.filter(columns)):
            raise InputError("That is not a problem with the same observations and stated noise.")
        if isinstance(problem, FourDVar):
            return cast(Stated, with_terms(problem, learnt.applied_to(script_of(problem).terms)))
        found = learnt.with_learnt_noise(sets, terms)
        return cast(Stated, found[0] if isinstance(problem, Observations) else found)

    def __repr__(self) -> str:
        if not self.findings:
            return "The data give no reason to change the stated errors."
        return "\n".join(["Learnt from the data:", *(f"- {each}" for each in self.findings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _described(analysis: Analysis, learnt: Statistics) -> LearntNoise:
    values = pd.Series(learnt.parameters, dtype=float).map(np.exp)
    gains = pd.Series(learnt.gains, dtype=float)
    table = pd.DataFrame({"value": values, "gain": gains}, values.index)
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
    analysis: Analysis, *, rank: int = 500, posterior: Posterior | None = None
) -> LearntNoise:
    """Fit the statistics of the errors by their evidence, and solve again with them.

    It tries a factor on each variable's noise, on the background's error, and on the size and the
    length of any ``model_noise``; a correlation time; and a bias for each sensor. It keeps those
    that the data call for, and ignores gross errors. The observations must have a ``std``.

    Parameters
    ----------
    rank
        The most directions that the data may inform. Each takes a tangent and an adjoint sweep.
    posterior
        That of the analysis, with a ``tolerance`` of 1e-4 or less, to spare those sweeps.
    """
    stated = problem_of(analysis).require("learn_noise")
    terms, optimum = stated.terms, stated.optimum
    if not all(terms.joined(["std" in each.table for each in terms.observations])):
        raise InputError("learn_noise starts from independent errors: give the observations a std.")
    if any(weight != 1 for weight in terms.joined([each.weight for each in terms.data])):
        raise InputError(
            "The cost puts different factors on its misfits. For learn_noise, add them as they "
            "are, and let each one's std say how much it counts."
        )
    around = stated
    for _ in range(MOST_ROUNDS):
        if posterior is not None:
            space, posterior = informed_by_data(analysis, posterior, rank, TOLERANCE)[0], None
        elif terms.is_complete:
            space = observed_subspace(around, terms.prior.action, rank, TOLERANCE)
        else:
            space, _ = eigenvectors(around, rank, TOLERANCE)
        innovations, background = innovations_in(space, around)
        linear, learnt = Linearised(terms, innovations, space).learn()
        start, expected, inverse = linear.optimum(learnt, background)
        # Round-off in the gradient grows with the data's weight.
        least = np.min(learnt.evidence.stds(learnt.parameters) / terms.table["std"])
        rtol = max(optimum.rtol, min(optimum.rtol / least**2, 1e-3))
        request = Request(inverse, rtol=rtol, progress=optimum.progress)
        found = solved_again(stated.restated(learnt.applied_to(terms)).at_point(start), request)
        require_converged(found, "the problem with the learnt errors")
        gap = found.residuals - expected
        if gap @ found.terms.noise.solve(gap) <= STILL_LINEAR**2:
            break
        around = stated.at_point(found.optimum.point)
    else:
        message = "The learnt errors did not settle, since the problem is far from linear."
        warnings.warn(message, TrustWarning, stacklevel=2)
    if least < FAR_TOO_CAUTIOUS:
        message = "The data have far less noise than is stated, if any. State a smaller std."
        warnings.warn(message, TrustWarning, stacklevel=2)
    return _described(Analysis(found), learnt)
