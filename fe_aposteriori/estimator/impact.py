"""Computes impact factors from a tape: one Hessian equation, and one more sweep."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from pyadjoint import ReducedFunctional

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Control, Layout
from ..fields.checks import checked_control, require_finite
from ..progress import progress_of
from ..tape.accelerate import SKIP_CHECK, Accelerated, original_of
from ..tape.audit import misplaced_marks
from ..tape.compiled import Compiled, compiled
from ..tape.cost import TapedCost, layout_of, marked_states
from ..tape.history import name_of
from ..tape.step import Variable
from ..tape.trajectory import Trajectory
from .factors import ImpactFactors
from .hessian import ConjugateGradients, Solution, Stop
from .qoi import LinearisedQoI, QoI, evaluate, linearise
from .quasi_newton import as_preconditioner, balanced_riesz_map
from .verification import Claim, Sample, Verification
from .weighing import Factors, Weights

METHODS = ("cg", "quasi-newton")


def impact_factors(
    functional: ReducedFunctional,
    trajectory: Trajectory,
    qoi: QoI,
    at: Control,
    *,
    preconditioner: Any = None,
    method: str = "cg",
    rtol: float = 1e-8,
    max_iterations: int = 1000,
    check_replay: bool = True,
    verify: bool = True,
    progress: bool = True,
) -> ImpactFactors:
    """Solve the Hessian equation of a taped inverse problem, and read off its impact factors.

    Parameters
    ----------
    functional
        The reduced cost j(θ). The work is done on a private copy of its tape.
    trajectory
        The states that were marked on that tape.
    qoi
        E, as a function of the control that returns a number, or a `Forecast`.
    at
        The optimum: a ``Function``, or a list of them for several controls.
    preconditioner
        An approximate inverse Hessian: the prior `Covariance` (or a list), a `QuasiNewton`, or a
        function from ``Cofunction``s to ``Function``s. By default the L² Riesz map,
        scaled for each control.
    method
        "cg", or "quasi-newton" to take the preconditioner's answer for ζ with no iteration.
    rtol, max_iterations
        For the Hessian equation.
    check_replay
        Whether it is an error if a replay does not give what was recorded.
    verify
        Whether to test the answer against differences along ζ, for about two more sweeps.

    Raises
    ------
    NumericalError
        If the Hessian is not positive definite, CG does not converge, or a NaN appears.
    TapeError
        If either of those tests fails.
    """
    layout = layout_of(functional)
    point = checked_control(at, layout, "at")
    if method == "quasi-newton" and preconditioner is None:
        raise InputError("method='quasi-newton' needs a QuasiNewton as the preconditioner.")
    tape = compiled(original_of(functional), layout.split(point))
    cost = TapedCost(tape, layout, marked_states(tape, trajectory), functional.scale)
    if tape.flaw and check_replay and not isinstance(functional, Accelerated):
        raise TapeError(f"{tape.flaw} {SKIP_CHECK}")
    warn_of_misplaced_marks(cost)
    solver = hessian_solver(cost, point, preconditioner)
    stop = Stop(rtol, max_iterations)
    impact = compute_impact(cost, point, qoi, solver, method, stop, progress, verify)
    if is_far_from_optimum(cost, point, impact, solver):
        if check_replay and (error := stock_replay_error(functional, tape)) and tape.is_replayed:
            raise TapeError(error)
        warnings.warn(not_an_optimum(impact, tape), TrustWarning, stacklevel=2)
    return impact


def stock_replay_error(functional: ReducedFunctional, tape: Compiled) -> str | None:
    if isinstance(functional, Accelerated) or not (constants := tape.changing_constants):
        return None
    return (
        "A replay gives another problem than the recorded one if pyadjoint makes it: its blocks "
        f"read only the last value of {name_of(constants[0])}, a Constant that was assigned in the "
        "loop. Optimise fa.accelerate(functional) instead, which follows every value."
    )


def not_an_optimum(impact: ImpactFactors, tape: Compiled) -> str:
    lost = "the tape has lost something that the model does"
    if corrections := tape.corrections:
        lost = (
            f"pyadjoint's own replay misses {'; '.join(corrections)} (so optimise "
            "fa.accelerate(functional) instead)"
        )
    return (
        "This point is not an optimum of the cost. That alone moves the QoI by "
        f"ζ·∇j = {impact.optimiser_error:+.3e}, from a value of {impact.qoi_value:.6g}. Likely "
        f"causes: the optimiser stopped early; it was held by bounds; or {lost}."
    )


def warn_of_misplaced_marks(cost: TapedCost) -> None:
    if problem := misplaced_marks(cost):
        warnings.warn(problem, TrustWarning, stacklevel=3)


def hessian_solver(cost: TapedCost, point: Array, preconditioner: Any) -> ConjugateGradients:
    hessian = lambda direction: cost.hessian(point, direction)
    if preconditioner is None:
        return ConjugateGradients(hessian, cost.layout, balanced_riesz_map(cost.layout, hessian))
    return ConjugateGradients(hessian, cost.layout, as_preconditioner(preconditioner, cost.layout))


def compute_impact(
    cost: TapedCost,
    point: Array,
    qoi: QoI,
    solver: ConjugateGradients,
    method: str,
    stop: Stop,
    progress: bool,
    verify: bool,
    after_sweep: Callable[[], None] = lambda: None,
) -> ImpactFactors:
    """``after_sweep`` is called while the variables hold their derivatives along −ζ."""
    if method not in METHODS:
        raise InputError(f"The method must be one of {METHODS}, not {method!r}.")
    layout = cost.layout
    require_finite(cost.value(point), layout.comm, "the cost")
    linear = linearise(qoi, cost, point)
    gradient = cost.gradient(point)
    require_finite(gradient, layout.comm, "the cost's gradient")
    if method == "cg":
        with progress_of("Hessian equation", layout.comm, progress) as report:
            solution = solver.solve(linear.gradient, stop, report)
    else:
        solution = Solution(solver.preconditioner(linear.gradient), 0, np.nan)
    weights, left_over = read_weights(cost, point, linear, solution.values)
    after_sweep()
    slope = float(layout.dot(solution.values, linear.gradient))
    if verify:
        centre = Sample(cost.value(point), gradient, linear.value)
        claim = Claim(point, centre, solution.values, linear.gradient - left_over, slope)
        Verification(cost, claim, lambda *where: evaluate(qoi, *where), solver).run()
    residual = solver.norm(left_over) / (solver.norm(linear.gradient) or 1.0)
    if method == "cg" and residual > max(100 * stop.rtol, 10 * solution.residual, 1e-4):
        warnings.warn(
            f"CG converged, but the true residual of the Hessian equation is {residual:.1e}. The "
            "Hessian actions are inexact: tighten the tolerances of the model's solvers.",
            TrustWarning,
            stacklevel=3,
        )
    elif method != "cg" and residual > 0.1:
        warnings.warn(
            f"The quasi-Newton answer leaves a residual of {residual:.2g} in the Hessian "
            "equation, so estimates are rough. method='cg' improves on it.",
            TrustWarning,
            stacklevel=3,
        )
    return ImpactFactors(
        qoi_value=linear.value,
        posterior_variance=slope,
        optimiser_error=float(layout.dot(solution.values, gradient)),
        iterations=solution.iterations,
        residual=residual,
        _weights=weights,
    )


def read_weights(
    cost: TapedCost, point: Array, qoi: LinearisedQoI, influence: Array
) -> tuple[Weights, Array]:
    """Copy the factors off the tape after a Hessian action along −ζ. Also returns ∇E − ∇²j ζ."""
    # With the QoI's own seed the sweep adds a forecast's direct sensitivity to ν.
    swept = cost.hessian(point, -influence, qoi.seeds)
    require_finite(swept, cost.layout.comm, "a Hessian action")
    layout_for = cache(lambda space: Layout([space]))

    def factors(variable: Variable, first: Array | None, second: Array | None) -> Factors:
        first = None if variable.adjoint is None else first
        second = None if variable.adjoint is None and variable.second is None else second
        arrays = map(variable.or_zero, (variable.tangent, first, second, variable.second))
        return Factors(layout_for(variable.space), variable.value, *arrays)

    states = [factors(state, state.adjoint, state.second) for state in cost.states]
    solves = [
        [factors(each.output, each.multiplier, each.second_multiplier) for each in step]
        for step in cost.solves_by_step()
    ]
    weights = Weights(cost.layout, point, qoi.gradient, influence, states, solves, cost.scale)
    return weights, swept + qoi.partial


def is_far_from_optimum(
    cost: TapedCost, point: Array, impact: ImpactFactors, solver: ConjugateGradients
) -> bool:
    """Whether a step along ζ, or down the gradient, would lower the cost appreciably."""
    layout, gradient = cost.layout, cost.gradient(point)
    descent = solver.preconditioner(gradient)
    if not (slope := layout.dot(descent, gradient)):
        return False
    lines = (
        (descent, slope, layout.dot(descent, solver.hessian(descent))),
        (impact._weights.influence, impact.optimiser_error, impact.posterior_variance),
    )
    sizes = layout.part_norms(point)
    for direction, slope, curvature in lines:
        if curvature == 0:
            continue
        steps = abs(slope / curvature) * layout.part_norms(direction)
        is_long = np.any((steps > 1e-6 * sizes) & ((sizes > 0) | ~sizes.any()))
        if is_long and slope**2 / abs(curvature) > 1e-6 * abs(cost.value(point)):
            return True
    return False
