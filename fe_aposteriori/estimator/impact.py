"""The impact factors: the super-Lagrange multipliers of a quantity of interest."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from pyadjoint import ReducedFunctional

from ..exceptions import InputError, TapeError, TrustWarning
from ..progress import progress_of
from ..tape.arrays import Array, Control, Layout, function
from ..tape.audit import REPLAY_CAUSES, misplaced_marks, replay_mismatch
from ..tape.blocks import value_of
from ..tape.cells import mesh_of
from ..tape.checks import checked_control, require_finite
from ..tape.solves import multiplier, second_multipliers, solves_by_step
from ..tape.sweeps import TapedCost, derivative_of
from ..tape.trajectory import Trajectory
from .covariance import require_variance
from .estimate import ErrorEstimate, Piece, add_up
from .hessian import ConjugateGradients, Solution
from .model_noise import ModelNoise
from .qoi import LinearisedQoI, QoI, linearise, require_arguments
from .quasi_newton import as_preconditioner
from .weighing import Factors, Weights

METHODS = ("cg", "quasi-newton")


@dataclass(frozen=True, eq=False)
class ImpactFactors:
    """The weights that turn any error of an inverse problem into an error of its QoI.

    They are copies, which stay valid whatever happens to the tape.

    Attributes
    ----------
    qoi_value
        E at the optimum.
    posterior_variance
        ζ·∇E: the QoI's variance, if the cost is a negative log posterior.
    optimiser_error
        ζ·∇j: how far the optimiser's early stop has moved the QoI.
    iterations, residual
        Of the Hessian equation. The residual is relative, in the preconditioner's norm.
    """

    qoi_value: float
    posterior_variance: float
    optimiser_error: float
    iterations: int
    residual: float
    _weights: Weights = field(repr=False)

    @cached_property
    def influence(self) -> Control:
        """ζ, the solution of ∇²j ζ = ∇E: a ``Function`` for each control."""
        return self._weights.layout.functions(self._weights.influence)

    @cached_property
    def states(self) -> list[fd.Function]:
        """The states x_k."""
        return [function(each.space, each.value) for each in self._weights.states]

    @cached_property
    def tangents(self) -> list[fd.Function]:
        """μ_k = −(dx_k/dθ) ζ, which weighs errors in the adjoint equation."""
        return [function(each.space, each.tangent) for each in self._weights.states]

    @cached_property
    def adjoints(self) -> list[fd.Cofunction]:
        """λ_k = dJ/dx_k."""
        return [function(each.space.dual(), each.adjoint) for each in self._weights.states]

    @cached_property
    def second_adjoints(self) -> list[fd.Cofunction]:
        """ν_k, which weighs an error in x_k. For a forecast it includes the direct effect."""
        return [function(each.space.dual(), each.second_adjoint) for each in self._weights.states]

    def estimate(
        self,
        model_error: Any = None,
        cost_error: Callable[..., Any] | None = None,
        *,
        initial_error: Any = None,
        equation_error: Any = None,
    ) -> ErrorEstimate:
        """How far some errors in what was solved have moved the QoI: E(computed) − E(ideal).

        The functions are ordinary Firedrake code, and are differentiated with respect to their
        arguments. Each may return None for no error.

        Parameters
        ----------
        model_error
            ``(k, x, m) -> Function``: what the step from x = x_k adds to x_{k+1}; k = 0 … N−1.
            Also one ``Function`` for all steps, or a list of them.
        cost_error
            ``(k, x, m) -> float``: the term Δr_k in the cost; k = 0 … N.
        initial_error
            ``(m) -> Function``, or a ``Function``: the error in x₀.
        equation_error
            ``(k, x, x_next, m, v) -> Form``: a term in the residual F of step k, with test
            function v. For x' = f + Δf written as F = ((x_next − x)/dt − f) v dx, it is
            ``-Δf * v * dx``. For a step of several solves, a list with one entry for each.
        """
        weights = self._weights
        if cost_error is not None and not callable(cost_error):
            raise InputError("cost_error must be a function of (k, x, m).")
        if len(weights.states) == 1 and not (model_error is None and equation_error is None):
            raise InputError(
                "Only one state is marked, so there is no step to have an error. For a steady "
                "problem, mark the solution both before and after its solve."
            )
        for name, error, arguments in (
            ("model_error", model_error, "k, x, m"),
            ("cost_error", cost_error, "k, x, m"),
            ("initial_error", initial_error, "m"),
            ("equation_error", equation_error, "k, x, x_next, m, v"),
        ):
            require_arguments(error, arguments, name)
        pieces: list[Piece] = []
        for error, weigh in (
            (initial_error, weights.of_initial_error),
            (model_error, weights.of_model_error),
            (equation_error, weights.of_equation_error),
            (cost_error, weights.of_cost_error),
        ):
            if error is not None:
                pieces += weigh(error)
        return add_up(pieces, len(weights.states), mesh_of(weights.states[0].space))

    def model_variance(self, covariance: Any, correlation: Any = None) -> pd.Series:
        """Each step's share of Σ ν_k·Q_kl ν_l, the QoI's variance from random model errors.

        The arguments are `Noise`'s ``model`` and ``model_correlation``, with time counted in steps.
        """
        steps = np.arange(len(self._weights.states) - 1.0)
        noise = ModelNoise(covariance, correlation, self._weights.states[0].layout, steps)
        duals = self._weights.model_weights
        shares = pd.Series(noise.by_step(duals, noise.apply(duals)), name="variance")
        require_variance(shares.to_numpy(), "model")
        return shares.rename_axis("step")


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
    progress: bool = False,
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
    impact = compute_impact(cost, point, qoi, solver, method, rtol, max_iterations, progress)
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
    rtol: float,
    max_iterations: int,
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
            solution = solver.solve(linear.gradient, rtol, max_iterations, report)
    else:
        solution = Solution(solver.preconditioner(linear.gradient), 0, np.nan)
    weights, left_over = read_weights(cost, point, linear, solution.values)
    residual = solver.norm(left_over) / (solver.norm(linear.gradient) or 1.0)
    if method == "cg" and residual > max(100 * rtol, 1e-4):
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
