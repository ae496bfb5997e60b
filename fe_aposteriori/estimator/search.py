"""Minimises a problem's cost. Every way of solving one, or of solving it again, comes here."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
from pyadjoint import ReducedFunctional

from ..exceptions import InputError, NumericalError, TrustWarning
from ..fields.arrays import Array
from ..fields.checks import require_finite
from ..impact.optimum import Optimum, Request
from ..impact.preconditioners import Preconditioner, as_preconditioner
from ..impact.regularisation import Renewal, regularisation
from ..solvers.bounds import Bounds
from ..solvers.lanczos import Operator
from ..solvers.minimise import minimise
from ..solvers.resuming import ResumeFile
from ..tape.cost import TapedCost
from ..terms.cost_terms import Terms
from .callbacks import WithCallbacks
from .problem import Author, Problem

DIAGONAL_PROBES = 40


@dataclass(frozen=True)
class Search:
    """The options of `optimise`.

    Attributes
    ----------
    may_stall
        Whether it is enough to stall in round-off, once the gradient has fallen far.
    watcher
        A functional whose callbacks are to be called.
    """

    bounds: Bounds | None = None
    method: str = "newton-cg"
    preconditioner: Preconditioner | None = None
    rtol: float = 1e-8
    max_iterations: int = 1000
    verify: bool = True
    progress: bool = True
    atol: float = 0.0
    resume: ResumeFile | None = None
    may_stall: bool = False
    title: str = "Optimising"
    watcher: ReducedFunctional | None = None


def _diagonal_guess(problem: Problem) -> Operator:
    """For w drawn from N(0, R⁻¹), the mean square of Gᵀ w is the diagonal of Gᵀ R⁻¹ G."""
    terms, point, rng = problem.terms, problem.optimum.point, np.random.default_rng(0)
    draws = (terms.noise.solve(terms.noise.sample(rng)) for _ in range(DIAGONAL_PROBES))
    squares = sum(problem.observe_transposed(point, draw) ** 2 for draw in draws)
    diagonal = terms.prior.solve(np.ones_like(point)) + squares / DIAGONAL_PROBES
    return lambda dual: dual / diagonal


def _given_guess(problem: Problem, given: Preconditioner | None) -> Operator | None:
    terms = problem.terms
    if not isinstance(given, str):
        return None if given is None else as_preconditioner(given, terms.layout)
    if given != "diagonal" or not (terms.is_complete and terms.count) or terms.prior.kind != given:
        raise InputError("The only named preconditioner is 'diagonal', for a diagonal prior.")
    return _diagonal_guess(problem)


def searched(problem: Problem, search: Search) -> Problem:
    """From the problem's own point. Look at the ``failure`` of the new optimum.

    The gradient is measured by the prior. With none, by the problem's own preconditioner if it has
    one, or else by the regularisation.
    """
    optimum, terms, cost = problem.optimum, problem.terms, problem.cost
    guess = _given_guess(problem, search.preconditioner) or optimum.preconditioner
    renewal = None
    if terms.is_complete:
        measure = terms.prior.action
    elif optimum.preconditioner:
        measure = optimum.preconditioner
    else:
        measure = regularisation(cost, optimum.point, None, terms.assumed_priors).action
    if terms.has_others and search.preconditioner is None:
        renewal = Renewal(cost, optimum.point, terms.assumed_priors)
    first_prediction = problem.prediction(optimum.point)
    with optimum.progress_of(f"{search.title} ({search.method})", search.progress) as report:
        minimum = minimise(
            cost if search.watcher is None else WithCallbacks(cost, search.watcher, optimum.unit),
            optimum.point,
            method=search.method,
            measure=measure,
            preconditioner=guess,
            bounds=search.bounds,
            rtol=search.rtol,
            max_iterations=search.max_iterations,
            report=report,
            atol=search.atol,
            resume=search.resume,
            renewal=renewal,
        )
    is_enough = search.may_stall and minimum.is_enough(search.max_iterations)
    found = replace(
        optimum,
        point=minimum.point,
        bounds=search.bounds,
        preconditioner=minimum.inverse_hessian,
        rtol=search.rtol,
        verify=search.verify,
        progress=search.progress,
        history=minimum.history,
        work=(cost.gradients, cost.hessian_actions),
        failure=None if is_enough else minimum.failure,
    )
    solved = Problem(found, terms, problem.author)
    if search.verify:
        problem.author.verify(first_prediction, solved)
    return solved


def first_guess(cost: TapedCost, point: Array, author: Author) -> Problem:
    require_finite(cost.value(point), cost.layout.comm, "the cost at the first guess")
    require_finite(cost.gradient(point), cost.layout.comm, "the gradient at the first guess")
    return Problem.at(Optimum(cost, point), author)


def _led_by_huber(problem: Problem, search: Search) -> Problem:
    """Far from the data Student's t ignores all of them, so a convex loss leads the way."""
    terms = problem.terms
    data = [
        replace(each, term=each.term.restated(each.term.observations, each.term.loss and "huber"))
        for each in terms.data
    ]
    terms = replace(terms, data=data)
    convex = Problem(problem.optimum.shifted((), terms.misfits), terms, problem.author)
    rough = replace(search, rtol=max(search.rtol, 1e-4), verify=False, resume=None, watcher=None)
    return problem.at_point(searched(convex, rough).optimum.point)


def solved(problem: Problem, search: Search, is_far: bool = False) -> Problem:
    """With a warning if it does not converge. ``is_far``: the user has not chosen the start."""
    losses = problem.terms.joined([each.term.loss for each in problem.terms.data])
    if is_far and "student-t" in losses and not (search.resume and search.resume.read()):
        problem = _led_by_huber(problem, search)
    found = searched(problem, search)
    if found.optimum.failure:
        message = f"The optimiser did not converge: {found.optimum.failure}."
        warnings.warn(message, TrustWarning, stacklevel=4)
    return found


def usual_method(terms: Terms) -> str:
    """For a start near the optimum. A regularisation by hand is too rough a guess for L-BFGS."""
    return "l-bfgs" if terms.is_complete else "newton-cg"


def solved_again(problem: Problem, request: Request) -> Problem:
    """A restated problem, from the old optimum and within its bounds. Look at its ``failure``."""
    optimum = problem.optimum
    search = Search(
        optimum.bounds,
        usual_method(problem.terms),
        request.preconditioner,
        request.rtol or optimum.rtol,
        request.max_iterations,
        optimum.verify,
        bool(request.progress),
        may_stall=True,
        title="Solving again",
    )
    return searched(problem, search)


def require_converged(problem: Problem, which: str) -> None:
    if problem.optimum.failure:
        raise NumericalError(
            f"The optimiser did not converge on {which}, so its QoI is unknown: "
            f"{problem.optimum.failure}."
        )
