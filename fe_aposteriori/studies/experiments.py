"""What the studies that solve a problem again have in common."""

from pyadjoint import ReducedFunctional

from ..estimator.analysis import Analysis, problem_of
from ..estimator.change import Change, change_of, scaled_errors
from ..estimator.problem import Problem
from ..estimator.search import require_converged, solved_again
from ..estimator.sources import sources_of_terms
from ..exceptions import InputError
from ..fourdvar.problem import FourDVar
from ..impact.errors_and_noise import Errors, Noise
from ..impact.inputs import Inputs, terms_of
from ..impact.optimum import Request


def converged(analysis: Analysis, which: str) -> Analysis:
    require_converged(problem_of(analysis), which)
    return analysis


def analysis_of(given: FourDVar | Analysis, request: Request) -> Analysis:
    if isinstance(given, FourDVar):
        rtol, limit, shown = request.rtol or 1e-8, request.max_iterations, bool(request.progress)
        given = given.solve(rtol=rtol, max_iterations=limit, progress=shown)
    if isinstance(given, ReducedFunctional):
        raise InputError(
            "Give this study the Analysis of your functional, from fa.analyse or fa.optimise."
        )
    problem = problem_of(given)
    if not problem.author.causes:
        require_converged(problem, "the ideal problem")
    return given


def require_stated(
    problem: Problem, errors: Errors | None, noise: Noise | None, inputs: Inputs | None
) -> None:
    """Check the errors of a study before it solves anything."""
    if not isinstance(errors, Errors | None):
        raise InputError(
            f"errors must be an Errors, not a {type(errors).__name__}. Inputs go in inputs=."
        )
    if not sources_of_terms(problem, errors, noise) and inputs is None:
        raise InputError("Name the errors of your tape, with inputs={name: fa.Input(...)}.")
    if inputs is None or errors is not None or noise is not None:
        problem.require("This study", needs_data=False, takes_bounds=True)
    terms_of(inputs or {})


def errors_times(errors: Errors | None, scale: float, problem: Problem) -> Errors | None:
    return errors and scaled_errors(errors, scale, problem.terms, problem.state_space)


def change_by(errors: Errors | None, problem: Problem, scale: float = 1.0) -> Change:
    checked = errors_times(errors, scale, problem)
    return Change() if checked is None else change_of(checked, problem.terms)


def solved_with(problem: Problem, change: Change, request: Request, which: str) -> Problem:
    if not change:
        return problem
    found = solved_again(problem.changed_by(change), request)
    require_converged(found, which)
    return found
