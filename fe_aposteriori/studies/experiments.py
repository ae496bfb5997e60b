"""What the studies that solve a problem again have in common."""

from pyadjoint import ReducedFunctional

from ..assimilation.budgeting import assimilation_of
from ..assimilation.fourdvar import FourDVar, Search, solve_from
from ..estimator.analysis import Analysis, client_of, optimum_of
from ..estimator.clients import OwnTape
from ..estimator.inputs import Inputs
from ..estimator.optimum import Optimum, Request
from ..estimator.stated import Errors, Noise
from ..exceptions import InputError, NumericalError
from ..tape.index import Shifts


def converged(analysis: Analysis, which: str) -> Analysis:
    if not analysis.converged:
        raise NumericalError(f"The optimiser did not converge on {which}, so its QoI is unknown.")
    return analysis


def solved(problem: FourDVar | Analysis, request: Request) -> Analysis:
    if isinstance(problem, FourDVar):
        rtol, limit, shown = request.rtol or 1e-8, request.max_iterations, bool(request.progress)
        problem = problem.solve(rtol=rtol, max_iterations=limit, progress=shown)
    if isinstance(problem, ReducedFunctional):
        raise InputError("Give this study the Analysis of your functional, from fa.analyse.")
    return (
        problem
        if isinstance(client_of(problem), OwnTape)
        else converged(problem, "the ideal problem")
    )


def takes_inputs(
    analysis: Analysis, errors: Errors | None, noise: Noise | None, inputs: Inputs | None
) -> bool:
    """Whether a study's errors are `Input`s, and not those of a `FourDVar`."""
    if not isinstance(errors, Errors | None):
        raise InputError(
            f"errors must be an Errors, not a {type(errors).__name__}. Inputs go in inputs=."
        )
    if inputs is None and isinstance(client := client_of(analysis), OwnTape):
        client.expect(errors, noise)
        raise InputError("Name the errors of your tape, with inputs={name: fa.Input(...)}.")
    if inputs is not None and (errors is not None or noise is not None):
        raise InputError("This study takes either inputs, or errors and noise.")
    if inputs is None:
        assimilation_of(analysis, "This study", takes_bounds=True)
    return inputs is not None


def solve_like(problem: FourDVar, before: Analysis, request: Request) -> Analysis:
    """Solve a variant of an analysed `FourDVar`, from its optimum and within its bounds."""
    optimum = optimum_of(before)
    search = Search(
        optimum.bounds,
        "l-bfgs",
        request.preconditioner or before,
        request.rtol or optimum.rtol,
        request.max_iterations,
        optimum.verify,
        bool(request.progress),
    )
    return solve_from(problem, optimum.point, search)


def solve_again(optimum: Optimum, shifts: Shifts, request: Request, which: str) -> Optimum:
    if (other := optimum.solve_again(shifts, request)).failure:
        raise NumericalError(f"The optimiser did not converge on {which}: {other.failure}.")
    return other
