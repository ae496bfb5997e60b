"""Whether the answer holds across the data: what leaving out each group of them would change.

Without a group that has gradient g and Hessian H, the QoI moves by ∇E·(∇²j − H)⁻¹ g. The budget
says how far that may be, since it is the difference of two answers with the same errors. That
is the test. The change itself is from a refit, since without a group the optimum may be far away.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.arrays import Array, Layout, is_real
from ..impact.optimum import Answer, Optimum, Request
from ..impact.qoi import LinearisedQoI, evaluate
from ..solvers.minimise import minimise
from .advice import UNEXPLAINED
from .budget import Budget
from .data_groups import data_groups
from .groups import Group, LeaveOut, groups_of_inputs
from .ledger import Ledger

# The chance that some group of a kind is said to disagree, where the budget is right.
SIGNIFICANCE = 0.01
MOST_SCALARS = 4
# Directions in which the expected changes correlate this closely count as one.
DEGENERATE = 1e-3
# A change beyond this share of the QoI's std is found by Newton's method, to this accuracy.
WORTH_A_REFIT, REFIT, MOST_REFITS = 0.25, 3e-3, 20
COLUMNS = ["kind", "group", "change", "expected", "p_value"]


def _scalar_controls(linear: LinearisedQoI, layout: Layout) -> Iterator[LinearisedQoI]:
    """Groups can agree on the QoI by chance, and still show the model wrong in another number."""
    pieces = zip(layout.parts, layout.split_parts(np.arange(layout.size)))
    positions = [index for part, own in pieces if is_real(part) for index in own]
    rest = linear.gradient.copy()
    for index in positions if len(positions) <= MOST_SCALARS else ():
        rest[index] = 0.0
        if not linear.gradient[index] or layout.sum(rest != 0):
            unit = np.bincount([index], minlength=layout.size).astype(float)
            yield LinearisedQoI(lambda control: 0.0, 0.0, unit, unit, {}, {})  # Never evaluated.


def _p_value(changes: Array, covariance: Array) -> float:
    scales = np.sqrt(covariance.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    if not (kept := values > DEGENERATE).any():
        return 1.0
    statistic = np.sum((changes / scales @ vectors[:, kept]) ** 2 / values[kept])
    return float(stats.chi2.sf(statistic, kept.sum()))


class _Comparison:
    def __init__(self, ledger: Ledger, linear: LinearisedQoI, answer: Answer) -> None:
        self._ledger, optimum = ledger, ledger.optimum
        rtol = 1e-5 if optimum.prior is None else 1e-3
        self._request = Request(rtol=rtol, verify=False, progress=False)
        self._watched = [linear, *_scalar_controls(linear, optimum.layout)]
        self._whole = [answer, *self._answers(optimum, self._watched[1:])]
        self._errors = self._errors_of(self._whole)
        self._covariance = self._between(self._whole, self._whole)

    def _answers(self, optimum: Optimum, watched: list[LinearisedQoI]) -> list[Answer]:
        return [self._ledger.answer(each, self._request, optimum) for each in watched]

    def _errors_of(self, answers: list[Answer]) -> Array:
        return np.array([(a.impact.optimiser_error, self._ledger.bias(a)) for a in answers])

    def _between(self, left: list[Answer], right: list[Answer]) -> Array:
        return np.array([[self._ledger.covariance(a, b) for b in right] for a in left])

    def _refitted(self, other: Optimum) -> float:
        """The change of the QoI at the optimum of a cost that lacks a group."""
        linear, guess = self._watched[0], other.solver.learnt()
        gradient = other.cost.gradient(other.point) * (1.0 if other.free is None else other.free)
        minimum = minimise(
            other.cost,
            other.point,
            method="newton-cg",
            measure=guess,
            preconditioner=None,
            bounds=other.bounds,
            rtol=0.0,
            atol=REFIT * np.sqrt(abs(other.layout.dot(gradient, guess(gradient)))),
            max_iterations=MOST_REFITS,
            report=lambda *_: None,
        )
        if minimum.failure:
            raise NumericalError(minimum.failure)
        return evaluate(linear.qoi, other.cost, minimum.point) - linear.value

    def of(self, group: Group) -> tuple[float, float, float]:
        """The change that known errors do not explain, its expected size, and its p-value."""
        if group.without is None:
            change, variance = group.first_order
            return change, np.sqrt(variance), _p_value(np.array([change]), np.array([[variance]]))
        other = self._ledger.optimum.twin()
        try:
            with group.without():
                rest = self._answers(other, self._watched)
                first_order = -rest[0].impact.optimiser_error
                variance = min(self._covariance[0, 0], self._whole[0].impact.posterior_variance)
                is_large = abs(first_order) > WORTH_A_REFIT * np.sqrt(variance)
                correction = self._refitted(other) - first_order if is_large else 0.0
        except NumericalError:
            return np.nan, np.nan, np.nan
        changes = (self._errors - self._errors_of(rest)).sum(axis=1)
        cross = self._between(rest, self._whole)
        covariance = self._between(rest, rest) + self._covariance - cross - cross.T
        expected = np.sqrt(max(covariance[0, 0], 0))
        return changes[0] + correction, expected, _p_value(changes, covariance)


def _excess(rows: pd.DataFrame, variance: float) -> float:
    """The jackknife's variance beyond what is expected of it."""
    share = (len(rows) - 1) / len(rows)
    found, expected = (share * (rows[name] ** 2).sum() for name in ("change", "expected"))
    # Where one group holds most of the information, the jackknife overstates any variance.
    return max(found - expected, 0.0) * min(1.0, variance / (expected or variance))


def _finding(kind: str, rows: pd.DataFrame, value: float) -> str:
    # A change is good to a digit or two.
    digits = lambda change: 2 + int(np.log10(1 + abs(value / (change or 1.0))))
    rows = rows[rows.disagrees].sort_values("change", key=abs, ascending=False)
    cases = [
        f"without {row.group} it is about {value + row.change:.{digits(row.change)}g}"
        for row in rows.itertuples()
    ]
    more = f"; and {len(cases) - 2} more" * (len(cases) > 2)
    return (
        f"the {kind} disagree by more than the stated errors allow ({'; '.join(cases[:2])}{more})"
    )


def with_agreement(
    budget: Budget, ledger: Ledger, linear: LinearisedQoI, answer: Answer, leave_out: LeaveOut
) -> Budget:
    """With ``left_out``, and a row for each kind of group that disagrees."""
    names_inputs = isinstance(leave_out, list | tuple) and ledger.problem.terms.has_others
    if ledger.data and not names_inputs:
        groups = data_groups(ledger.problem, leave_out, ledger.data, answer)
    else:
        inputs = {each.name: each.on_tape for each in ledger.inputs if each.on_tape}
        groups = groups_of_inputs(ledger.optimum.cost, leave_out, inputs)
    if not budget.std > 0:
        raise InputError(
            "leave_out compares with the budget's std, which is 0: no random error is stated, "
            "or the QoI is held by a bound."
        )
    comparison = _Comparison(ledger, linear, answer)
    found = pd.DataFrame([(g.kind, g.name, *comparison.of(g)) for g in groups], columns=COLUMNS)
    found["p_value"] = (found.p_value * found.groupby("kind").kind.transform("size")).clip(upper=1)
    found["disagrees"] = found.p_value < SIGNIFICANCE
    table, findings, counted = budget.table.copy(), list(budget.findings), 0.0
    for kind, rows in found.groupby("kind", sort=False):
        if rows.disagrees.any():
            # Every kind of group measures the same variance, so a later one adds only what is new.
            excess = max(_excess(rows.dropna(), budget.std**2) - counted, 0.0)
            table.loc[f"{UNEXPLAINED}{kind}"], counted = (0.0, np.sqrt(excess)), counted + excess
            findings.append(_finding(kind, rows, budget.value - budget.bias))
    if len(untested := found.group[found.change.isna()]):
        findings.append(f"without {untested.iloc[0]} the cost has no minimum near this one")
        warnings.warn(f"Not every group was tested: {findings[-1]}.", TrustWarning, stacklevel=5)
    left_out = found.set_index(["kind", "group"])
    return replace(budget, table=table, findings=tuple(findings), left_out=left_out)
