"""L-BFGS and Newton-CG, in the inner product that a preconditioner defines.

SciPy's optimisers know neither an inner product nor MPI, and TAO's cannot back off from a model
that raises an error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from firedrake import ConvergenceError

from ..exceptions import InputError, ModelFailure
from ..fields.arrays import Array, Layout
from ..fields.checks import require_finite
from ..progress import Report
from .bounds import Bounds
from .conjugate_gradients import ConjugateGradients, IndefiniteHessian, Stop, fraction_converged
from .lanczos import Operator
from .lbfgs import InverseHessian
from .resuming import Reached, ResumeFile

METHODS = ("l-bfgs", "newton-cg")
MEMORY = 200
BYTES_OF_PAIRS = 1e9
# How often one Newton step may pin further controls to their bounds.
PINNING_ROUNDS = 5
# A solve that stalls in round-off has done its job once the gradient has fallen this far.
ENOUGH = 1e-4
# How closely a resumed cost must repeat, on any number of ranks and with iterative solvers.
SAME_COST = 1e-6
# The share of a cost that is noise.
ROUND_OFF = 1e-9
# A step that lowers the cost by more than this share is not the last.
SETTLED = 0.01


class Objective(Protocol):
    layout: Layout

    def value(self, point: Array) -> float: ...

    def gradient(self, point: Array) -> Array: ...

    def hessian(self, point: Array, direction: Array) -> Array: ...


@dataclass(frozen=True)
class Iterate:
    point: Array
    cost: float
    gradient: Array


@dataclass(frozen=True)
class NewtonModel:
    """For one of Newton's steps: a preconditioner, and curvature that is added to the Hessian."""

    preconditioner: Operator
    added: Operator


@dataclass(frozen=True)
class Minimum:
    """Where an optimiser stopped. ``failure`` says why, if it did not converge."""

    point: Array
    history: list[tuple[float, float]]
    inverse_hessian: InverseHessian
    failure: str | None

    def is_enough(self, max_iterations: int) -> bool:
        """Whether it converged, or stalled in round-off with its job done."""
        (first_cost, first), (_, last) = self.history[0], self.history[-1]
        has_fallen = last <= ENOUGH * max(first, ENOUGH * np.sqrt(2 * abs(first_cost)))
        return not self.failure or (has_fallen and len(self.history) <= max_iterations)


def _visit(cost: Objective, point: Array, ceiling: float) -> tuple[float, Array | None]:
    """The cost, and its gradient unless the cost is above the ceiling or the model fails."""
    try:
        value = cost.value(point)
    except (ModelFailure, ConvergenceError):
        return np.inf, None
    if not value <= ceiling:
        return (value if np.isfinite(value) else np.inf), None
    return value, cost.gradient(point)


def _line_search(
    cost: Objective, start: Iterate, direction: Array, step: float, longest: float
) -> Iterate | None:
    """A point that meets the Wolfe conditions, judged by slopes where costs drown in round-off."""
    slope = cost.layout.dot(start.gradient, direction)
    noise = ROUND_OFF * abs(start.cost) + 1e-300
    low, low_slope, high = 0.0, slope, np.inf
    best = start
    for _ in range(30):
        step = min(step, longest)
        point = start.point + step * direction
        value, gradient = _visit(cost, point, start.cost + 1e-4 * step * slope + noise)
        if gradient is None:
            high, rise = step, value - start.cost - slope * step
            guess = -slope * step**2 / (2 * rise) if np.isfinite(rise) else 0.2 * step
        else:
            new_slope = cost.layout.dot(gradient, direction)
            if abs(new_slope) <= 0.9 * abs(slope) or (step == longest and new_slope < 0):
                return Iterate(point, value, gradient)
            if value < best.cost - noise:
                best = Iterate(point, value, gradient)
            if not new_slope > low_slope:
                guess = 4 * step
            else:
                guess = step - new_slope * (step - low) / (new_slope - low_slope)
            if new_slope < 0:
                low, low_slope = step, new_slope
            else:
                high = step
        if np.isinf(high):
            step = min(guess, 100 * step)
        else:
            step = np.clip(guess, low + 0.01 * (high - low), high - 0.1 * (high - low))
    return None if best is start else best  # At a kink no slope is small.


def _hessian_at(cost: Objective, point: Array, model: NewtonModel | None) -> Operator:
    if model is None:
        return lambda direction: cost.hessian(point, direction)
    return lambda direction: cost.hessian(point, direction) + model.added(direction)


def _newton_direction(
    hessian: Operator, at: Iterate, inverse: InverseHessian, rtol: float, free: Array | None = None
) -> Array:
    solver = ConjugateGradients(hessian, inverse.layout, inverse, free)
    try:
        direction = solver.iterate(-at.gradient, Stop(rtol, MEMORY)).values
    except IndefiniteHessian:
        direction = solver.project(-at.gradient)[0]
        if not len(solver.directions):
            direction = -solver.preconditioner(at.gradient)
    # What CG learnt of the Hessian preconditions the next solve.
    for step, change in zip(solver.directions.array, solver.images.array):
        inverse.update(step, change)
    return direction


def _direction_within(
    hessian: Operator, at: Iterate, inverse: InverseHessian, rtol: float, bounds: Bounds
) -> Array:
    """Newton's step for the free controls, with those that it takes too far put on their bounds."""
    layout, pinned, pull = inverse.layout, np.zeros_like(at.point), at.gradient
    first = free = 1.0 * (bounds.sides(at.point, at.gradient) == 0)
    for _ in range(PINNING_ROUNDS):
        step = _newton_direction(hessian, replace(at, gradient=pull), inverse, rtol, free)
        target = at.point + pinned + step
        inside, beyond = bounds.clipped(target) - at.point, bounds.clipped(target) != target
        if not layout.sum(beyond := beyond & (free > 0)):
            break
        free, pinned = np.where(beyond, 0.0, free), np.where(beyond, inside, pinned)
        pull = at.gradient + hessian(pinned)
    if layout.dot(at.gradient, inside) < 0:
        return inside
    # A free control on a bound is pulled inward, so stopping it from leaving keeps the descent.
    direction = -first * inverse(first * at.gradient)
    return np.where(bounds.sides(at.point, -direction) == 0, direction, 0.0)


def _fits_to_round_off(at: Iterate, step: Array, layout: Layout) -> bool:
    is_short = np.all(layout.part_norms(step) <= 1e-12 * layout.part_norms(at.point))
    return bool(abs(at.cost) < 1e-20 and is_short)


def _has_settled(history: list[tuple[float, float]], rtol: float) -> bool:
    """Whether the gradient and the last fall are small beside today's cost, or the fall is noise.

    After a start far off, the first gradient is so large that a share of it says nothing.
    """
    cost, gradient = history[-1]
    if gradient <= rtol * np.sqrt(2 * abs(cost)):  # A new search from here would take no step.
        return True
    fall = history[-2][0] - cost if len(history) > 1 else 0.0
    size = max(2 * abs(cost), 1.0)
    return fall <= ROUND_OFF * abs(cost) or (gradient**2 <= rtol * size and fall <= SETTLED * size)


def minimise(
    cost: Objective,
    start: Array,
    *,
    method: str,
    measure: Operator,
    preconditioner: Operator | None,
    bounds: Bounds | None = None,
    rtol: float,
    max_iterations: int,
    report: Report,
    atol: float = 0.0,
    resume: ResumeFile | None = None,
    renewal: Callable[[Array], NewtonModel | None] | None = None,
) -> Minimum:
    """Stops when √(∇j · measure ∇j) is ``atol``, or ``rtol`` times its first value or √(2 j).

    It goes on, though, while the present cost j still falls much.
    With ``resume``, each iteration is saved, and it starts from the last one that was.
    ``renewal`` may give a new model after each of Newton's steps.
    """
    if method not in METHODS:
        raise InputError(f"The method must be one of {METHODS}, not {method!r}.")
    if not (rtol >= 0 and max_iterations >= 0):
        raise InputError(f"rtol and max_iterations cannot be negative: {rtol}, {max_iterations}.")
    layout = cost.layout
    memory = int(np.clip(BYTES_OF_PAIRS / (16 * layout.dimension), 10, MEMORY))
    inverse = InverseHessian(layout, preconditioner or measure, memory)
    reached = resume.read() if resume else None
    start = reached.point if reached else start
    require_finite(cost.value(start), layout.comm, "the cost at the first guess")
    at = Iterate(start, cost.value(start), cost.gradient(start))
    require_finite(at.gradient, layout.comm, "the gradient at the first guess")

    def norm(at: Iterate) -> float:
        gradient = at.gradient
        if bounds:
            gradient = np.where(bounds.sides(at.point, gradient) == 0, gradient, 0.0)
        return float(np.sqrt(abs(layout.dot(gradient, measure(gradient)))))

    history = [(at.cost, norm(at))]
    if resume and reached:
        is_inside = not bounds or not layout.sum(bounds.clipped(start) != start)
        if not (is_inside and np.isclose(at.cost, reached.history[-1][0], rtol=SAME_COST, atol=0)):
            raise resume.of_another_problem()
        history = reached.history[:-1] + history
        for pair in reached.pairs:
            inverse.update(*pair)
    reference = max(history[0][1], np.sqrt(2 * abs(history[0][0]))) or 1.0
    asked = rtol
    rtol = max(rtol, atol / reference)
    model = None
    while True:
        relative, iterations = history[-1][1] / reference, len(history) - 1
        status = f"{iterations} iterations, cost {at.cost:.6g}, gradient {relative:.1e}"
        report(fraction_converged(relative, rtol), status)
        has_fallen = relative <= rtol
        if history[-1][1] <= atol or (has_fallen and _has_settled(history, asked)):
            return Minimum(at.point, history, inverse, None)
        if iterations >= max_iterations:
            return Minimum(at.point, history, inverse, f"it reached max_iterations ({status})")
        step, longest = 1.0, np.inf
        forcing = 0.1 if has_fallen else max(min(0.1, np.sqrt(relative)), 0.3 * rtol / relative)
        if method == "l-bfgs":
            direction = -inverse(at.gradient)
            if not inverse.pairs and at.cost > 0:  # Most costs cannot fall below zero.
                step = min(1.0, -2 * at.cost / layout.dot(at.gradient, direction))
            if bounds and bounds.longest_step(at.point, direction) <= step:
                method = "newton-cg"
        if method == "newton-cg":
            step = 1.0
            hessian = _hessian_at(cost, at.point, model)
            if bounds:
                direction = _direction_within(hessian, at, inverse, forcing, bounds)
            else:
                direction = _newton_direction(hessian, at, inverse, forcing)
        if bounds:
            longest = bounds.longest_step(at.point, direction)
        if _fits_to_round_off(at, step * direction, layout):
            return Minimum(at.point, history, inverse, None)
        after = _line_search(cost, at, direction, step, longest)
        if after is None and has_fallen:
            return Minimum(at.point, history, inverse, None)
        if after is None:
            failure = f"its line search found no lower cost ({status}); rtol may be below round-off"
            return Minimum(at.point, history, inverse, failure)
        if method == "l-bfgs":
            inverse.update(after.point - at.point, after.gradient - at.gradient)
        at = replace(after, point=bounds.landed(after.point, at.point)) if bounds else after
        history.append((at.cost, norm(at)))
        model = renewal(at.point) if renewal and method == "newton-cg" else None
        if model:
            inverse = InverseHessian(layout, model.preconditioner, memory)
        if resume:
            resume.write(Reached(at.point, history, [pair[:2] for pair in inverse.pairs]))
