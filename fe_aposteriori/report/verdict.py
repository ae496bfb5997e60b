"""Whether to trust an answer: the checks that it has had, and what they add up to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from ..estimator.budget import NOT_ESTIMATED, Budget, OfNoise, notes_without_row, shown_table
from ..estimator.problem import ADD_PRIOR
from ..estimator.thresholds import OfThreshold


class Status(StrEnum):
    """In the order in which a page lists them."""

    FAILED = "failed"
    CAUTION = "caution"
    PASSED = "passed"
    DONE = "done"
    NOT_RUN = "not run"
    NOT_ESTIMATED = "not estimated"


@dataclass(frozen=True)
class Remedy:
    """What to do, in words that lead up to the ``code`` to type."""

    text: str
    code: str = ""


@dataclass(frozen=True)
class Check:
    status: Status
    text: str
    remedy: Remedy | None = None


@dataclass(frozen=True)
class Verdict:
    """``urgent`` mends what failed, and ``further`` makes up for what was not done."""

    tone: str
    answer: str
    reason: str
    checks: list[Check]
    urgent: list[Remedy]
    further: list[Remedy]


def verdict(checks: Sequence[Check], warnings: Sequence[str]) -> Verdict:
    checks = sorted(checks, key=lambda check: list(Status).index(check.status))
    found = {check.status for check in checks}
    if Status.FAILED in found:
        words = "bad", "Do not rely on it yet.", "A check failed, so the error bar may mislead."
    elif warnings or Status.CAUTION in found:
        words = "wary", "Use it with care.", "No check failed, but there are doubts to read first."
    elif found & {Status.NOT_RUN, Status.NOT_ESTIMATED}:
        reason = "No check failed, but the error bar may leave something out."
        words = "open", "Plausible, but not fully checked.", reason
    else:
        words = "good", "It passed every check.", "The error bar covers the errors in its budget."
    remedies = lambda among: list(dict.fromkeys(c.remedy for c in among if c.remedy))
    urgent = remedies(check for check in checks if check.status is Status.FAILED)
    further = [each for each in remedies(checks) if each not in urgent]
    return Verdict(*words, checks, urgent, further)


def _findings(budgets: Mapping[str, Budget], remedies: Mapping[str, Remedy]) -> list[Check]:
    """One that all the budgets share is said once."""
    checks = []
    for text in dict.fromkeys(text for each in budgets.values() for text in each.findings):
        names = " and ".join(name for name, each in budgets.items() if text in each.findings)
        cause = Remedy("Look for a faulty sensor, or for something that the model lacks.")
        remedy = remedies.get("noise") if isinstance(text, OfNoise) else cause
        if isinstance(text, OfThreshold):
            remedy = Remedy("Solve again with the errors, in a validation or an ensemble.")
        checks.append(Check(Status.FAILED, f"For {names}, {text}.", remedy))
    return checks


def _agreement(budgets: Mapping[str, Budget], remedy: Remedy) -> list[Check]:
    """Where groups of data disagree, the budget has a finding."""
    untested = [name for name, each in budgets.items() if each.left_out.empty]
    agreeing = [
        name
        for name, each in budgets.items()
        if name not in untested and each.left_out.change.notna().all()
        if not each.left_out.disagrees.any()
    ]
    can_be_tested = all(each.std for each in budgets.values())  # The test compares with the std.
    holds = f"{' and '.join(agreeing)}, the answer holds when each part of the data is left out."
    unknown = f"{' and '.join(untested)}, whether the answer holds without each part of the data."
    return [Check(Status.PASSED, f"For {holds}")] * bool(agreeing) + [
        Check(Status.NOT_RUN, f"For {unknown}", remedy if can_be_tested else None)
    ] * bool(untested)


def _coverage(budgets: Mapping[str, Budget], remedies: Mapping[str, Remedy]) -> list[Check]:
    """The sources of which some budget says nothing at all."""
    errors = {
        "data": "The noise of the data.",
        "background": "The error of the background (the first guess).",
        "model": "The error of the model itself: it is taken to be perfect.",
        "discretisation": "The error from the size of the mesh's cells and of the time step.",
    }
    is_number = lambda cell: cell not in (None, NOT_ESTIMATED)
    empty = {
        source
        for each in budgets.values()
        for source, *cells in shown_table(each).itertuples()
        if not any(map(is_number, cells))
    }
    checks = [
        Check(Status.NOT_ESTIMATED, text, remedies.get(source))
        for source, text in errors.items()
        if source in empty
    ]
    if bare := [name for name, each in budgets.items() if not each.std]:
        text = f"There is no error bar for {', '.join(bare)}: no random error in the budget acts."
        checks.append(Check(Status.CAUTION, text))
    return checks


def _without_row(budgets: Mapping[str, Budget]) -> list[Check]:
    names = " and ".join(name for name, each in budgets.items() if notes_without_row(each))
    text = f"For {names}, the error bar leaves out terms of the cost that were written by hand."
    remedy = Remedy("If a regularisation stands for what you knew before, record it as", ADD_PRIOR)
    return [Check(Status.CAUTION, text, remedy)] if names else []


def budget_checks(budgets: Mapping[str, Budget], remedies: Mapping[str, Remedy]) -> list[Check]:
    """``remedies`` has one for "agreement", and may have one for "noise" and for each source."""
    return [
        *_findings(budgets, remedies),
        *_agreement(budgets, remedies["agreement"]),
        *_coverage(budgets, remedies),
        *_without_row(budgets),
    ]
