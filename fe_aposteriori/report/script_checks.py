"""The checks that a script's budgets have had, and the code that would mend or complete them."""

from collections.abc import Mapping

from ..estimator.analysis import Analysis, problem_of
from ..estimator.budget import Budget
from ..estimator.problem import ADD_MISFIT
from ..terms.cost_terms import Terms
from .verdict import Check, Remedy, Status, budget_checks


def _remedies(terms: Terms) -> dict[str, Remedy]:
    remedies = {
        "noise": Remedy("Take the budgets from", "fa.learn_noise(analysis).analysis"),
        "agreement": Remedy(
            "Test the answer across the data: name the inputs that are data, in budget()'s",
            "leave_out=[…]",
        ),
        "model": Remedy("State the model's error: give budget()", "noise=fa.Noise(model=…)"),
        "discretisation": Remedy(
            "Estimate the error of the mesh and the step: give budget()",
            "discretisation=fa.discretisation_error(…)",
        ),
    }
    if terms.count:
        code = "leave_out=4" if terms.table.time.nunique() >= 4 else 'leave_out="sensors"'
        remedies["agreement"] = Remedy("Test the answer across the data: give budget()", code)
    return remedies


def script_checks(analysis: Analysis, budgets: Mapping[str, Budget]) -> list[Check]:
    terms = problem_of(analysis).terms
    checks = budget_checks(budgets, _remedies(terms))
    failure = problem_of(analysis).optimum.failure
    if failure:
        remedy = Remedy("Optimise further, and take the budgets again.")
        checks.append(Check(Status.FAILED, f"The optimiser did not converge: {failure}.", remedy))
    if not terms.count:
        text = "Whether the residuals are as small as the stated noise. That needs fa.misfit."
        remedy = Remedy("Say what the sensors and their noise are, in the cost:", ADD_MISFIT)
        checks.append(Check(Status.NOT_RUN, text, remedy))
    elif not any(each.findings for each in budgets.values()):
        text = "No budget found the residuals to be at odds with the stated noise."
        further = Remedy("Test the background's error too, with", "fa.consistency(analysis)")
        checks.append(Check(Status.DONE, text, further if terms.is_complete else None))
    return checks
