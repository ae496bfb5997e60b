"""The checks that a case has had, and the keys that would mend or complete them."""

from collections.abc import Iterator

from ..report.verdict import Check, Remedy, Status, budget_checks
from .solving import Solved
from .studies import DOUBTFUL, Finding

LEARN = Remedy("Let the data set the size of their errors: under [noise], add", "learn = true")


def _study(purpose: str, line: str) -> Remedy:
    return Remedy(f"{purpose}: under [studies], add", line)


def _remedies(solved: Solved) -> dict[str, Remedy]:
    case = solved.prepared.case
    std = "{ wind = …, height = … }" if case.mesh.kind == "sphere" else "…"
    remedies = {
        "noise": LEARN,
        "agreement": _study("Test the answer across the data", "blocks = 4"),
        "background": Remedy("Count the first guess: under [noise], remove", "background = false"),
        "model": Remedy(
            "State how far the model may err in one step: under [noise], add",
            f"model = {{ std = {std}, length = … }}",
        ),
    }
    if case.noise.learn:
        remedies["noise"] = Remedy("Look at the residuals for something that the model lacks.")
    elif case.noise.states_the_data:
        text = "Under [noise], replace what is said of the data's noise with"
        remedies["noise"] = Remedy(text, LEARN.code)
    if not (case.studies.discretisation or case.noise.weak_constraint or solved.analysis.held):
        purpose = "Estimate the error of the mesh and the step"
        remedies["discretisation"] = _study(purpose, "discretisation = true")
    return remedies


def _residuals(solved: Solved, remedy: Remedy) -> Iterator[Check]:
    learnt = solved.learnt.findings if solved.learnt else ()
    text = "The residuals (the readings less the fitted model) "
    if solved.residuals.consistent:
        yield Check(Status.PASSED, f"{text}are no larger than the stated errors allow.")
    elif learnt or solved.prepared.case.noise.states_the_data:
        used = "learnt from the data" if learnt else "that [noise] asks for"
        text += f"contradict the errors that you stated, so the error bars use those {used}."
        yield Check(Status.CAUTION, text)
    else:
        yield Check(Status.FAILED, f"{text}contradict the errors that you stated.", remedy)
    if solved.learnt and learnt:
        text = f"Learnt from the data, and allowed for: {'; '.join(learnt)}."
        inspect = Remedy("Look in your table at the readings that were ignored as gross errors.")
        yield Check(Status.CAUTION, text, inspect if len(solved.learnt.gross) else None)
    elif solved.learnt:
        yield Check(Status.DONE, str(solved.learnt))


def _known_errors(solved: Solved, found: dict[str, Finding]) -> Iterator[Check]:
    for name, finding in found.items():
        actual, estimate = finding.table.loc[0, ["actual", "estimate"]]
        is_off = abs(estimate - actual) > max(
            DOUBTFUL * abs(actual), 1e-3 * solved.budgets[name].std
        )
        text = f"For {name}, the known errors give a bias of {estimate:+.3g} by the budget, and "
        text += f"{actual:+.3g} by solving again without them."
        remedy = Remedy("Correct the known errors in the inputs themselves, and run again.")
        yield Check(Status.FAILED, text, remedy) if is_off else Check(Status.PASSED, text)


def _suspects(found: dict[str, Finding]) -> Check:
    table = next(iter(found.values())).table  # The test is the same for every QoI.
    if not (names := ", ".join(table.sensor[table.suspect].astype(str))):
        return Check(Status.PASSED, "No sensor disagrees with the others.")
    remedy = Remedy(f"Inspect these sensors, and correct or remove their readings: {names}.")
    return Check(Status.FAILED, f"These sensors disagree with all the others: {names}.", remedy)


def _not_run(solved: Solved, findings: dict[str, dict[str, Finding]]) -> Iterator[Check]:
    """Only the studies that would test this case, and that it can have."""
    case, analysis = solved.prepared.case, solved.analysis
    is_gaussian = not (analysis.held or (case.noise.loss and not case.noise.learn))
    is_linear = case.mesh.kind != "sphere" and list(case.priors) == ["initial"]
    for key, applies, question in (
        ("validation", case.has_errors, "the bias from the known errors is right"),
        ("suspects", is_gaussian and analysis.residuals.sensor.nunique() > 2, "a sensor is faulty"),
        ("profile", not (is_linear and is_gaussian), "the 95 % interval should be lopsided"),
    ):
        if applies and key not in findings:
            # One that was asked for has failed, and a warning says why.
            asked = getattr(case.studies, key)
            remedy = None if asked else _study(f"Find whether {question}", f"{key} = true")
            yield Check(Status.NOT_RUN, f"Whether {question}.", remedy)


def case_checks(solved: Solved, findings: dict[str, dict[str, Finding]]) -> list[Check]:
    remedies = _remedies(solved)
    checks = [
        *_residuals(solved, remedies["noise"]),
        *budget_checks(solved.budgets, remedies),
        *_known_errors(solved, findings.get("validation", {})),
        *_not_run(solved, findings),
    ]
    if "suspects" in findings:
        checks.append(_suspects(findings["suspects"]))
    for name, finding in findings.get("profile", {}).items():
        ends = " to ".join(f"{end:.5g}" for end in finding.table.iloc[0])
        text = f"For {name}, the 95 % interval that may be lopsided is {ends}, bias included."
        checks.append(Check(Status.DONE, text))
    for name, error in solved.discretisation.items():
        is_large = abs(error.total) > solved.budgets[name].std
        text = f"For {name}, the mesh and the time step add a bias of {error.total:+.2g}"
        text += ", which is more than its std." if is_large else ", which is within its std."
        checks.append(Check(Status.CAUTION if is_large else Status.PASSED, text))
    return checks
