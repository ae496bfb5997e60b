"""The residuals that a foreign trajectory leaves in a tape's linearised equations.

Given how far some variables and multipliers are from the tape's own, a Hessian action is made in
which those differences are imposed. What that takes at each place is the residual.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from ...fields.arrays import Array
from ..cost import TapedCost
from ..steps.solve_step import SolveStep
from ..steps.step import Step


@dataclass(frozen=True)
class Residuals:
    """For each step: the jump in its output, and the source in its adjoint equation."""

    forward: dict[Step, Array]
    adjoint: dict[Step, Array]
    control: Array


def imposed_hessian(
    cost: TapedCost,
    point: Array,
    direction: Array,
    outputs: Mapping[Step, Array],
    multipliers: Mapping[Step, Array],
) -> Residuals:
    """``outputs`` are imposed as tangents; ``multipliers`` as a solve's q, or as a mark's ν."""
    forward: dict[Step, Array] = {}
    backward: dict[Step, Array] = {}

    def impose_tangent(step: Step) -> None:
        if step in outputs:
            forward[step] = outputs[step] - step.output.or_zero(step.output.tangent)
            step.output.tangent = outputs[step]

    def impose_multiplier(step: Step) -> None:
        if step in multipliers:
            incoming = step.output.or_zero(step.output.second)
            if isinstance(step, SolveStep):
                gap = multipliers[step] - step.solve_second_order(incoming)[0]
                backward[step] = step.jacobian_action(gap, transpose=True)
            else:
                backward[step] = multipliers[step] - incoming
            step.output.second = incoming + backward[step]

    cost.gradient(point)
    cost.tangent(point, direction, after=impose_tangent)
    cost.sweeps.second_adjoint({}, before=impose_multiplier)
    return Residuals(forward, backward, cost.of_controls("second"))
