"""A self-check for a user's own tape."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from firedrake import ConvergenceError
from pyadjoint import ReducedFunctional, annotate_tape

from ..exceptions import InputError, NumericalError, TapeError
from ..fields.arrays import Array, Control, Layout
from ..fields.checks import checked_control
from ..fields.numbering import Numbering
from ..tape.accelerate import limit_of, original_of
from ..tape.blocks import recording
from ..tape.checks import audit
from ..tape.checks.blame import first_wrong_step
from ..tape.compiled import compiled
from ..tape.cost import TapedCost, layout_of, marked_states
from ..tape.members import local_part
from ..tape.reading.conversion import checkpoint_of
from ..tape.trajectory import Trajectory
from .given_optimum import stock_replay_error

TOLERANCE = 1e-5
# What kinks may do to the Hessian's action over changes of 1 % or less, and to a Taylor test.
KINK_EFFECT, KINKED_TOLERANCE = 0.02, 1e-3
GRADIENT_CAUSES = (
    "Likely causes: loose solver tolerances, or a form that is no polynomial and has no fixed "
    "quadrature degree, so that its derivatives get other rules."
)
HESSIAN_CAUSES = "Likely causes: a block with no second derivative, or loose solver tolerances."

NOT_THE_PROGRAM = (
    "At another point a replay gives the cost {replayed:.8g}, but a new recording {recorded:.8g}. "
    "The tape has lost something that the function does: through float(), .dat, a branch on a "
    "value, or annotation that is off. Or the function starts from what an earlier run has left, "
    "or reads data that were since changed on the tape alone, or off it alone."
)

Recorder = Callable[..., float | ReducedFunctional]
# A check's name, the figure that it found, and the likely cause if it failed.
Row = tuple[str, float, str | None]


@dataclass(frozen=True, eq=False, repr=False)
class TapeCheck:
    """``table`` has a row for each check: whether it ``passed``, its ``error``, and a ``cause``."""

    table: pd.DataFrame

    @property
    def passed(self) -> bool:
        return bool(self.table.passed.all())

    def __repr__(self) -> str:
        lines = []
        for name, (passed, error, cause) in self.table.iterrows():
            figure = "" if np.isnan(error) else f" (relative error {error:.1e})"
            lines.append(f"{'ok    ' if passed else 'FAILED'} {name}{figure}")
            lines += [] if passed else [f"       {cause}"]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.table.to_html()


def _random_direction(layout: Layout, point: Array, rng: np.random.Generator) -> Array:
    """Of the size of each part of the control, and of one sign so that no sum cancels."""
    pieces = []
    for part, values in zip(layout.parts, layout.split_parts(point)):
        size = np.sqrt(Layout([part]).dot(values, values) / part.dim()) or 1.0
        pieces.append(size * Numbering(part).scatter(rng.uniform(0.2, 1.0, part.dim())))
    return np.concatenate(pieces)


def _taylor_error(
    function: Callable[[float], Array | float], derivative: Array | float, norm: Callable
) -> float:
    """How closely central differences come to a derivative, at the step that suits them best."""
    best = np.inf
    for step in (1e-3, 1e-4, 1e-5, 1e-2, 1e-6):
        difference = (function(step) - function(-step)) / (2 * step)
        scale = max(norm(difference), norm(derivative)) or 1.0
        best = np.fmin(best, norm(difference - derivative) / scale)
        if best < TOLERANCE / 100:
            break
    return float(best)


def _derivative_checks(cost: TapedCost, centre: Array) -> Iterator[Row]:
    layout, rng = cost.layout, np.random.default_rng(0)
    offset, first, second = (_random_direction(layout, centre, rng) for _ in range(3))
    point = centre + 0.01 * offset  # At an optimum the gradient is zero, and tests nothing.
    kinks = audit.kinks(cost)
    tolerance = KINKED_TOLERANCE if kinks else TOLERANCE

    def judged(name: str, error: float, finding: str, causes: str) -> Row:
        if error < tolerance:
            return name, error, None
        cost.gradient(point)
        cost.tangent(point, first)
        return name, error, f"{finding} {first_wrong_step(cost.sweeps, 1e-5) or causes}"

    norm = lambda values: np.sqrt(layout.dot(values * offset, values * offset))
    action, effect = cost.hessian(point, first), np.nan
    if kinks:
        change = lambda h: cost.gradient(point + h * first) - cost.gradient(point - h * first)
        effect = max(norm(change(h) / (2 * h) - action) for h in (1e-2, 1e-3)) / (norm(action) or 1)
    yield "smoothness", effect, None if effect <= KINK_EFFECT else kinks
    slope = layout.dot(cost.gradient(point), first)
    error = _taylor_error(lambda h: cost.value(point + h * first), slope, abs)
    yield judged("gradient", error, "The gradient fails its Taylor test.", GRADIENT_CAUSES)
    error = _taylor_error(lambda h: cost.gradient(point + h * first), action, norm)
    yield judged("Hessian", error, "The Hessian fails its Taylor test.", HESSIAN_CAUSES)
    left, right = layout.dot(second, action), layout.dot(first, cost.hessian(point, second))
    error = abs(left - right) / (layout.dot(np.abs(second), np.abs(action)) or 1.0)
    yield judged("symmetry", error, "The Hessian is not symmetric.", HESSIAN_CAUSES)


def _takes(function: Recorder, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True


def _recorded_cost(record: Recorder, cost: TapedCost, point: Array) -> float:
    control = cost.layout.functions(point)
    is_spread = isinstance(control, list) and not _takes(record, 1)
    if not _takes(record, len(control) if is_spread else 1):
        raise InputError("record must be a function of the control that returns the cost.")
    with recording():
        result = record(*control) if is_spread else record(control)
    if isinstance(result, ReducedFunctional):
        return float(result.scale) * float(result.functional)
    if not isinstance(result, Real):
        raise InputError(
            f"record must return the cost or its ReducedFunctional, not a {type(result).__name__}."
        )
    return cost.scale * float(result)


def _new_recording(cost: TapedCost, centre: Array, record: Recorder) -> Row:
    """Far from the centre if the model runs there, since a loss may have no slope at a zero."""
    direction = _random_direction(cost.layout, centre, np.random.default_rng(1))
    tolerance = max([TOLERANCE, *(100 * step.accuracy for step in cost.sweeps.needed)])
    for distance in (0.5, 0.05, 0.005):
        point = centre + distance * direction
        try:
            replayed = cost.value(point)
            recorded = _recorded_cost(record, cost, point)
        except (ConvergenceError, NumericalError):
            continue
        if np.isfinite(recorded):
            # A large term that the control does not change must not hide a gap.
            size = max(abs(replayed - cost.value(centre)), 1e-3 * abs(recorded))
            error = abs(replayed - recorded) / (size or 1.0)
            cause = NOT_THE_PROGRAM.format(replayed=replayed, recorded=recorded)
            return "new recording", error, None if error <= tolerance else cause
    return "new recording", np.nan, "The model fails at every other point that was tried."


def _checks(
    functional: ReducedFunctional,
    trajectory: Trajectory | None,
    at: Control | None,
    record: Recorder | None,
) -> Iterator[Row]:
    cause = "Annotation is still on, so the tape grows. Call pause_annotation() after recording."
    yield "annotation", np.nan, cause if annotate_tape() else None
    try:
        layout = layout_of(functional := local_part(functional))
        point = None if at is None else checked_control(at, layout, "at")
        optimum = None if point is None else layout.split(point)
        tape = compiled(original_of(functional), optimum, limit=limit_of(functional))
        states = [] if trajectory is None else marked_states(tape, trajectory)
        cost = TapedCost(tape, layout, states, functional.scale)
    except TapeError as error:
        yield "set-up", np.nan, str(error)
        return
    yield "set-up", np.nan, None
    if point is None:
        point = np.concatenate([checkpoint_of(each.block_variable) for each in functional.controls])
    yield (
        "replay",
        np.nan,
        tape.flaw or " ".join(tape.warnings) or stock_replay_error(functional, tape),
    )
    if record is not None:
        yield _new_recording(cost, point, record)
    if states:
        yield "marks", np.nan, audit.misplaced_marks(cost)
    yield from _derivative_checks(cost, point)


def check_tape(
    functional: ReducedFunctional,
    trajectory: Trajectory | None = None,
    at: Control | None = None,
    *,
    record: Recorder | None = None,
) -> TapeCheck:
    """Test whether a tape is fit for the estimator, and name the likely cause of each failure.

    Parameters
    ----------
    at
        The tests run near it, on a private copy. By default it is the control's value on the tape.
    record
        Your function from the control to the cost, or to its ``ReducedFunctional``. It is called on
        a new tape, with new ``Function``s that hold another point, and the two costs are compared.
        That finds whatever the tape has lost. For several controls it gets a list, or an argument
        for each.
    """
    rows = [
        (name, not cause, error, cause or "")
        for name, error, cause in _checks(functional, trajectory, at, record)
    ]
    return TapeCheck(
        pd.DataFrame(rows, columns=["check", "passed", "error", "cause"]).set_index("check")
    )
