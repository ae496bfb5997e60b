"""The ways in for a tape that the user has recorded and optimised."""

import warnings
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from pyadjoint import ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Control
from ..fields.checks import checked_control, require_finite
from ..impact.factors import ImpactFactors, weights_of
from ..impact.optimum import Optimum, Request
from ..impact.preconditioners import Preconditioner, as_preconditioner
from ..impact.qoi import QoI
from ..interrupts import defers_interrupts
from ..operators.library import Library
from ..solvers.bounds import Bounds, Limits
from ..tape.accelerate import SKIP_CHECK, Accelerated, limit_of, original_of
from ..tape.checks.audit import warn_of_misplaced_marks
from ..tape.compiled import Compiled, compiled
from ..tape.cost import TapedCost, layout_of, marked_states
from ..tape.members import Functional, local_part, members_of, require_alike
from ..tape.reading.history import name_of
from ..tape.subclasses import require_plain_numbers
from ..tape.trajectory import Trajectory
from .analysis import Analysis
from .ledger import FAR, NEAR, not_an_optimum
from .problem import Author, Problem


def stock_replay_error(functional: ReducedFunctional, tape: Compiled) -> str | None:
    if isinstance(functional, Accelerated) or not (constants := tape.changing_constants):
        return None
    return (
        "A replay gives another problem than the recorded one if pyadjoint makes it: its blocks "
        f"read only the last value of {name_of(constants[0])}, a Constant that was assigned in the "
        "loop. Optimise fa.accelerate(functional) instead, which follows every value."
    )


def _causes(functional: ReducedFunctional, tape: Compiled, has_bounds: bool) -> str:
    lost = "the tape has lost something that the model does (check_tape looks for it)"
    if (
        tape.is_replayed
        and (corrections := tape.corrections)
        and not isinstance(functional, Accelerated)
    ):
        lost = (
            f"pyadjoint's own replay has lost {'; '.join(corrections)} (optimise "
            "fa.accelerate(functional) instead)"
        )
    bounds = "other bounds than these" if has_bounds else "bounds that were not given to analyse"
    return f"Likely causes: the optimiser stopped early; it was held by {bounds}; or {lost}."


def copier(
    given: Functional,
    at: Array | None,
    trajectory: Trajectory | None,
    check_replay: bool,
    limit: float | None,
    library: Library | None = None,
) -> Callable[[Sequence[BlockVariable]], tuple[TapedCost, Compiled]]:
    """Makes private copies of a user's cost, with some recorded numbers among their results.

    All have the data and weights that the first had.
    """
    functional, members = local_part(given), members_of(given)
    layout, original, scale = layout_of(functional), original_of(functional), functional.scale
    limit = limit_of(functional) if limit is None else limit
    snapshot: dict[Hashable, Array] = {}

    def copy_with(numbers: Sequence[BlockVariable]) -> tuple[TapedCost, Compiled]:
        optimum = None if at is None else layout.split(at)
        tape = compiled(original, optimum, numbers, limit, library)
        states = [] if trajectory is None else marked_states(tape, trajectory)
        cost = TapedCost(tape, layout, states, scale, members)
        cost.index.hold_to(snapshot)
        # `accelerate` has made this test, or was told not to.
        if tape.flaw and check_replay and (numbers or functional is original):
            raise TapeError(f"{tape.flaw} {SKIP_CHECK}")
        if check_replay and (numbers or functional is original):
            tape.warn()
        return cost, tape

    return copy_with


def _optimum(
    given: Functional,
    at: Control,
    trajectory: Trajectory | None,
    check_replay: bool,
    limit: float | None,
) -> tuple[Optimum, Compiled]:
    layout, members = layout_of(local_part(given)), members_of(given)
    point = checked_control(at, layout, "at")
    require_alike(members, point, layout.comm, "at differs between the members of the Ensemble.")
    copy_with = copier(given, point, trajectory, check_replay, limit)
    cost, tape = copy_with([])
    require_plain_numbers(given, layout.split(point), limit)
    warn_of_misplaced_marks(cost)
    return Optimum(cost, point, recompile=lambda numbers: copy_with(numbers)[0]), tape


def _refuse_stock_replay(functional: ReducedFunctional, tape: Compiled) -> None:
    if tape.is_replayed and (error := stock_replay_error(functional, tape)):
        raise TapeError(error)


@defers_interrupts
def analyse(
    functional: Functional,
    at: Control,
    bounds: Limits | None = None,
    *,
    trajectory: Trajectory | None = None,
    preconditioner: Preconditioner | None = None,
    rtol: float = 1e-8,
    check_replay: bool = True,
    verify: bool = True,
    progress: bool = True,
    memory_limit: float | None = None,
) -> Analysis[ReducedFunctional]:
    """The `Analysis` of an inversion that you have recorded and optimised yourself.

    Parameters
    ----------
    functional
        The reduced cost j(θ), accelerated or not, and perhaps an ``EnsembleReducedFunctional``. The
        work is done on a private copy of its tape.
    at
        The optimum: a ``Function``, or a list of them for several controls.
    bounds
        The (lower, upper) that the optimiser was given: numbers, ``Function``s or None, or lists
        of those for several controls.
    trajectory
        Marked states, which only a `Forecast` and errors that are given step by step need.
    preconditioner
        An approximate inverse Hessian, as for `impact_factors`.
    rtol, verify, progress
        The defaults of its budgets.
    check_replay
        Whether it is an error if a replay does not give what was recorded.
    memory_limit
        As for `accelerate`, whose own limit is the default.
    """
    optimum, tape = _optimum(functional, at, trajectory, check_replay, memory_limit)
    layout, point = optimum.layout, optimum.point
    optimum.rtol, optimum.verify, optimum.progress = rtol, verify, progress
    optimum.bounds = Bounds.parsed(bounds, layout)
    if optimum.bounds:
        optimum.bounds.require_inside(point, "at")
    if preconditioner is not None:
        optimum.preconditioner = as_preconditioner(preconditioner, layout)
    gradient = optimum.cost.gradient(point)
    require_finite(np.append(gradient, optimum.cost.value(point)), layout.comm, "the cost")
    causes = _causes(local_part(functional), tape, bounds is not None)
    problem = Problem.at(optimum, Author(functional, causes))
    optimum.history = [(optimum.cost.value(point), optimum.solver.norm(gradient / optimum.unit))]
    if optimum.is_far(FAR):
        if check_replay:
            _refuse_stock_replay(local_part(functional), tape)
        optimum.failure = "the point that was given is not an optimum"
        warnings.warn(f"This point is not an optimum of the cost. {causes}", TrustWarning, 3)
    return Analysis(problem)


@defers_interrupts
def impact_factors(
    functional: Functional,
    trajectory: Trajectory,
    qoi: QoI,
    at: Control,
    *,
    preconditioner: Preconditioner | None = None,
    method: str = "cg",
    rtol: float = 1e-8,
    max_iterations: int = 1000,
    check_replay: bool = True,
    verify: bool = True,
    progress: bool = True,
    memory_limit: float | None = None,
) -> ImpactFactors:
    """Solve the Hessian equation of a taped inverse problem, and read off its impact factors.

    Parameters
    ----------
    functional
        The reduced cost j(θ). The work is done on a private copy of its tape.
    trajectory
        The states that were marked on that tape.
    qoi
        E, as a function of the control that returns a number, a `Forecast`, or a number that was
        recorded on the same tape.
    at
        The optimum: a ``Function``, or a list of them for several controls.
    preconditioner
        An approximate inverse Hessian: the prior `Covariance` (or a list), a `QuasiNewton`, or a
        function from ``Cofunction``s to ``Function``s. By default the inverse of the cost's
        regularisation.
    method
        "cg", or "quasi-newton" to take the preconditioner's answer for ζ with no iteration.
    rtol, max_iterations
        For the Hessian equation.
    check_replay
        Whether it is an error if a replay does not give what was recorded.
    verify
        Whether to test the answer against differences along ζ, for about two more sweeps.
    memory_limit
        As for `accelerate`.

    Raises
    ------
    NumericalError
        If the Hessian is not positive definite, CG does not converge, or a NaN appears.
    TapeError
        If either of those tests fails.
    """
    if method == "quasi-newton" and preconditioner is None:
        raise InputError("method='quasi-newton' needs a QuasiNewton as the preconditioner.")
    if trajectory is None:
        raise InputError("Expected a Trajectory. For a tape with no marks, use analyse.")
    optimum, tape = _optimum(functional, at, trajectory, check_replay, memory_limit)
    if preconditioner is not None:
        optimum.preconditioner = as_preconditioner(preconditioner, optimum.layout)
    optimum = Problem.at(optimum, Author(functional)).optimum
    request = Request(None, method, rtol, max_iterations, verify, progress)
    impact = optimum.answer(optimum.linearise(qoi), request).impact
    line = (weights_of(impact).influence, impact.optimiser_error, impact.posterior_variance)
    if optimum.would_move(NEAR, *line) or optimum.is_far(NEAR):
        if check_replay:
            _refuse_stock_replay(local_part(functional), tape)
        message = not_an_optimum(impact, _causes(local_part(functional), tape, has_bounds=False))
        warnings.warn(message, TrustWarning, stacklevel=3)
    return impact
