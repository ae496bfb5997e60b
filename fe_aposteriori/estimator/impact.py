"""Computes impact factors from a tape: one Hessian equation, and one more sweep."""

import warnings
from functools import cache
from typing import Any

import numpy as np
from pyadjoint import ReducedFunctional

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Control, Layout
from ..fields.checks import checked_control, require_finite
from ..progress import progress_of
from ..tape.audit import REPLAY_CAUSES, misplaced_marks, replay_mismatch
from ..tape.blocks import value_of
from ..tape.solves import multiplier, second_multipliers, solves_by_step
from ..tape.sweeps import TapedCost, derivative_of
from ..tape.trajectory import Trajectory
from .factors import ImpactFactors
from .hessian import ConjugateGradients, Solution, Stop
from .qoi import LinearisedQoI, QoI, linearise
from .quasi_newton import as_preconditioner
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
    progress: bool = True,
) -> ImpactFactors:
    """Solve the Hessian equation of a taped inverse problem, and read off its impact factors.

    Parameters
    ----------
    functional
        The reduced cost j(θ). Its tape is left evaluated at ``at``.
    trajectory
        The states that were marked on that tape.
    qoi
        E, as a function of the control that returns a number, or a `Forecast`.
    at
        The optimum: a ``Function``, or a list of them for several controls.
    preconditioner
        An approximate inverse Hessian: the prior `Covariance` (or a list), a `QuasiNewton`, or a
        function from ``Cofunction``s to ``Function``s. By default the L² Riesz map.
    method
        "cg", or "quasi-newton" to take the preconditioner's answer for ζ with no iteration.
    rtol, max_iterations
        For the Hessian equation.
    check_replay
        Whether to test, once for each trajectory, that a replay gives the recorded cost.

    Raises
    ------
    NumericalError
        If the Hessian is not positive definite, CG does not converge, or a NaN appears.
    """
    cost = TapedCost(functional, trajectory)
    point = checked_control(at, cost.layout, "at")
    if method == "quasi-newton" and preconditioner is None:
        raise InputError("method='quasi-newton' needs a QuasiNewton as the preconditioner.")
    audit(cost, check_replay)
    solver = hessian_solver(cost, point, preconditioner)
    impact = compute_impact(cost, point, qoi, solver, method, Stop(rtol, max_iterations), progress)
    _warn_unless_optimal(cost, point, impact, solver)
    return impact


def audit(cost: TapedCost, check_replay: bool = True) -> None:
    if check_replay and not cost.trajectory._replay_checked:
        if mismatch := replay_mismatch(cost):
            raise TapeError(f"{mismatch} {REPLAY_CAUSES} (check_replay=False skips this test.)")
        cost.trajectory._replay_checked = True
    if problem := misplaced_marks(cost):
        warnings.warn(problem, TrustWarning, stacklevel=3)


def hessian_solver(cost: TapedCost, point: Array, preconditioner: Any) -> ConjugateGradients:
    return ConjugateGradients(
        lambda direction: cost.hessian(point, direction),
        cost.layout,
        as_preconditioner(preconditioner, cost.layout),
    )


def compute_impact(
    cost: TapedCost,
    point: Array,
    qoi: QoI,
    solver: ConjugateGradients,
    method: str,
    stop: Stop,
    progress: bool,
) -> ImpactFactors:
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
        posterior_variance=float(layout.dot(solution.values, linear.gradient)),
        optimiser_error=float(layout.dot(solution.values, gradient)),
        iterations=solution.iterations,
        residual=residual,
        _weights=weights,
    )


def read_weights(
    cost: TapedCost, point: Array, qoi: LinearisedQoI, influence: Array
) -> tuple[Weights, Array]:
    """Copy the factors off the tape after a Hessian action along −ζ. Also returns ∇E − ∇²j ζ."""
    solves = solves_by_step(cost)
    with second_multipliers([block for step in solves for block in step]) as second:
        # With the QoI's own seed the sweep adds a forecast's direct sensitivity to ν.
        swept = cost.hessian(point, -influence, qoi.seeds)
    require_finite(swept, cost.layout.comm, "a Hessian action")
    layout_of = cache(lambda space: Layout([space]))

    def factors(variable: Any, first: Array | None, second: Array | None) -> Factors:
        value = value_of(variable).copy()
        first, second = (np.zeros_like(value) if each is None else each for each in (first, second))
        layout = layout_of(variable.output.function_space())
        tangent, incoming = (
            derivative_of(variable, slot) for slot in ("tlm_value", "hessian_value")
        )
        return Factors(layout, value, tangent, first, second, incoming)

    states = [
        factors(state, derivative_of(state, "adj_value"), derivative_of(state, "hessian_value"))
        for state in cost.states
    ]
    of_solves = [
        [factors(block.get_outputs()[0], multiplier(block), second.get(block)) for block in step]
        for step in solves
    ]
    weights = Weights(cost.layout, point, qoi.gradient, influence, states, of_solves)
    return weights, swept + qoi.partial


def _warn_unless_optimal(
    cost: TapedCost, point: Array, impact: ImpactFactors, solver: ConjugateGradients
) -> None:
    """Warn if a step along ζ, or down the gradient, would lower the cost appreciably."""
    layout, gradient = cost.layout, cost.gradient(point)
    descent = solver.preconditioner(gradient)
    slope = layout.dot(descent, gradient)
    if not slope:
        return
    lines = (
        (descent, slope, layout.dot(descent, solver.hessian(descent))),
        (impact._weights.influence, impact.optimiser_error, impact.posterior_variance),
    )
    size = np.sqrt(layout.dot(point, point))
    for direction, slope, curvature in lines:
        if curvature == 0:
            continue
        drop = slope**2 / abs(curvature)
        step = abs(slope / curvature) * np.sqrt(layout.dot(direction, direction))
        if step > 1e-6 * size and drop > 1e-6 * abs(cost.value(point)):
            warnings.warn(
                "This point is not an optimum of the cost. That alone moves the QoI by "
                f"ζ·∇j = {impact.optimiser_error:+.3e}, from a value of {impact.qoi_value:.6g}.",
                TrustWarning,
                stacklevel=3,
            )
            return
