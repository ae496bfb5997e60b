"""The way in for a tape that the user has only recorded."""

from pathlib import Path

from pyadjoint import ReducedFunctional

from ..fields.arrays import Array, Control
from ..fields.checks import checked_control
from ..impact.preconditioners import Preconditioner
from ..interrupts import defers_interrupts
from ..solvers.bounds import Bounds, Limits
from ..solvers.resuming import ResumeFile
from ..tape.checks.audit import warn_of_misplaced_marks
from ..tape.cost import layout_of
from ..tape.members import Functional, local_part, members_of, require_alike, require_one_member
from ..tape.subclasses import require_plain_numbers
from ..tape.trajectory import Trajectory
from .analysis import Analysis
from .given_optimum import copier
from .problem import Author, Problem
from .search import Search, first_guess, solved


def recorded_problem(
    functional: Functional,
    start: Array | None = None,
    bounds: Bounds | None = None,
    trajectory: Trajectory | None = None,
    check_replay: bool = True,
    memory_limit: float | None = None,
) -> Problem:
    """At a first guess, by default the values that the controls have on the tape."""
    copy_with = copier(functional, None, trajectory, check_replay, memory_limit)
    cost, _ = copy_with([])
    warn_of_misplaced_marks(cost)
    point = cost.point if start is None else start
    point = point if bounds is None else bounds.clipped(point)
    message = "The first guess differs between the members of the Ensemble."
    require_alike(cost.members, point, cost.layout.comm, message)
    require_plain_numbers(functional, cost.layout.split(point), memory_limit)
    problem = first_guess(cost, point, Author(functional))
    problem.optimum.recompile = lambda numbers: copy_with(numbers)[0]
    return problem


@defers_interrupts
def optimise(
    functional: Functional,
    bounds: Limits | None = None,
    *,
    start: Control | None = None,
    rtol: float = 1e-8,
    method: str = "newton-cg",
    preconditioner: Preconditioner | None = None,
    max_iterations: int = 1000,
    resume: str | Path | None = None,
    trajectory: Trajectory | None = None,
    check_replay: bool = True,
    verify: bool = True,
    progress: bool = True,
    memory_limit: float | None = None,
) -> Analysis[ReducedFunctional]:
    """Minimise a recorded cost, and return its `Analysis`.

    It works on a private copy of the tape, so your fields keep their values: the optimum is
    ``analysis.control``. Where the model fails, it takes a shorter step. If it does not converge,
    there is a `TrustWarning`.

    Parameters
    ----------
    functional
        Any ``ReducedFunctional``, or an ``EnsembleReducedFunctional``.
    bounds
        (lower, upper) for the control's unknowns, as for `analyse`.
    start
        The first guess; by default the control's value on the tape.
    rtol
        The gradient's norm at which to stop, relative to its first value or to √(2 j) there,
        whichever is larger. The norm is that of the `prior`, or of your regularisation. From a
        start far off it goes on, until the gradient is small beside the cost that is left.
    method
        "newton-cg" or "l-bfgs". Where bounds bite, the steps are Newton's.
    preconditioner
        A better guess at the inverse Hessian than the prior or the regularisation, as for
        `impact_factors`. The `Analysis` of a similar problem is one.
    resume
        A file in which each iteration is saved. If it exists, the search goes on from there.
    trajectory, check_replay, verify, progress, memory_limit
        As for `analyse`.
    """
    local = local_part(functional)
    layout = layout_of(local)
    limits = Bounds.parsed(bounds, layout)
    if resume is not None:
        require_one_member(members_of(functional), "resume=")
    search = Search(
        limits,
        method,
        preconditioner,
        rtol,
        max_iterations,
        verify,
        progress,
        resume=None if resume is None else ResumeFile(resume, layout),
        may_stall=True,
        watcher=local,
    )
    point = None if start is None else checked_control(start, layout, "start")
    problem = recorded_problem(functional, point, limits, trajectory, check_replay, memory_limit)
    problem = solved(problem, search, is_far=start is None)
    # A barrier may act only where the search has gone.
    require_plain_numbers(functional, layout.split(problem.optimum.point), memory_limit)
    return Analysis(problem)
