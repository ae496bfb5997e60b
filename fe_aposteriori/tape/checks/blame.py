"""Finds the step whose derivatives disagree with differences of its own results."""

from collections.abc import Iterator

import firedrake as fd

from ...exceptions import NumericalError
from ...fields.arrays import Array
from ..steps.foreign import Foreign
from ..steps.step import Pieces, Step, Variable
from ..sweeps.program import Copies, Sweeps

WRONG, ROUND_OFF = 1e-2, 1e-10


def _differs(variable: Variable, left: Array | None, right: Array | None, noise: float) -> bool:
    left, right = variable.or_zero(left), variable.or_zero(right)
    size = max(variable.norm(left), variable.norm(right))
    return not variable.norm(left - right) <= WRONG * size + noise


def _faults(original: Step, wanted: list[bool], length: float) -> Iterator[str]:
    step = original.rebound(Copies())
    tangents = [each.tangent if asked else None for each, asked in zip(original.inputs, wanted)]
    # A variable that is read twice gets one copy, and one tangent.
    moves = {own: t for own, t in zip(step.inputs, tangents) if t is not None}
    starts, seed = {own: own.value for own in moves}, original.output.adjoint

    def at(distance: float) -> tuple[Array, Pieces]:
        for own, tangent in moves.items():
            own.value = starts[own] + distance * tangent
        step.run()
        return step.output.value, [] if seed is None else step.adjoint(seed, wanted)

    (above, duals_above), (below, duals_below), (value, duals) = map(at, (length, -length, 0.0))
    output, slope = step.output, (above - below) / (2 * length)
    for own, tangent in moves.items():
        own.tangent = tangent
    output.tangent, output.adjoint = step.tangent(tangents), seed
    if _differs(output, output.tangent, slope, ROUND_OFF * output.norm(value) / length):
        yield "tangent"
    if seed is None:
        return
    pairs = zip(step.inputs, duals, tangents)
    products = [own.dot(dual, t) for own, dual, t in pairs if dual is not None and t is not None]
    expected = output.dot(seed, output.or_zero(output.tangent))
    if abs(sum(products) - expected) > WRONG * max([abs(expected), *map(abs, products)]):
        yield "adjoint"
    seconds = step.second_adjoint(None, wanted)
    for own, asked, second, high, low in zip(
        step.inputs, wanted, seconds, duals_above, duals_below
    ):
        if asked and high is not None and low is not None:
            noise = ROUND_OFF * own.norm(high) / length
            if _differs(own, second, (high - low) / (2 * length), noise):
                yield "second derivative"


def first_wrong_step(sweeps: Sweeps, length: float) -> str | None:
    """It follows an adjoint and a tangent sweep, and steps by ``length`` along the latter."""
    for step in sorted(sweeps.steps, key=lambda step: not isinstance(step, Foreign)):
        wanted = [each in sweeps.active for each in step.causes] + [False] * step.inert
        variables = (step.output, *step.inputs)
        if any(each in sweeps.dropped for each in variables):
            continue
        if step.output.tangent is None or any(v.value.dtype == object for v in variables):
            continue
        try:
            short = list(_faults(step, wanted, length))
            both = short and [each for each in _faults(step, wanted, 30 * length) if each in short]
        except (fd.ConvergenceError, NumericalError):
            continue
        if both:
            return f"The {both[0]} of {step.place}, is wrong."
    return None
