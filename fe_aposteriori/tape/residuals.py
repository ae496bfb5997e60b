"""The residuals that a foreign trajectory leaves in a tape's linearised equations.

Given how far some variables and multipliers are from the tape's own, a Hessian action is made in
which those differences are imposed. What that takes at each place is the residual.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import firedrake as fd
from firedrake.ufl_expr import adjoint
from pyadjoint import AdjFloat, Block

from ..fields.arrays import Array, function, to_array
from .solve_block import SolveBlock
from .solves import is_solve
from .sweeps import TapedCost, derivative_of


@dataclass(frozen=True)
class Residuals:
    """For each block: the jump in its output, and the source in its adjoint equation."""

    forward: dict[Block, Array]
    adjoint: dict[Block, Array]
    control: Array


def jacobian_action(block: Block, values: Array, transpose: bool = False) -> Array:
    """∂F/∂u of a solve, or its transpose, times a vector."""
    if isinstance(block, SolveBlock):
        return block.jacobian_action(values, transpose)
    jacobian = fd.derivative(block._create_F_form(), block.get_outputs()[0].saved_output)
    field = function(block.function_space, values)
    return to_array(fd.assemble(fd.action(adjoint(jacobian) if transpose else jacobian, field)))


def _second_multiplier(block: Block, incoming: Array) -> Array:
    if isinstance(block, SolveBlock):
        return block.solve_second_order(incoming)[0]
    dual = function(block.function_space.dual(), incoming)
    return to_array(block.prepare_evaluate_hessian(None, [dual], None, [])["adj_sol2"])


def imposed_hessian(
    cost: TapedCost,
    point: Array,
    direction: Array,
    outputs: Mapping[Block, Array],
    multipliers: Mapping[Block, Array],
) -> Residuals:
    """``outputs`` are imposed as tangents; ``multipliers`` as a solve's q, or as a mark's ν."""
    cost.gradient(point)
    forward, backward = {}, {}
    with cost.sweeps.seeded("tlm_value", cost.tangent_seeds(direction)):
        for block in cost.sweeps.blocks:
            block.evaluate_tlm(markings=True)
            if block in outputs:
                (variable,) = block.get_outputs()
                forward[block] = outputs[block] - derivative_of(variable, "tlm_value")
                variable.tlm_value = function(variable.output.function_space(), outputs[block])
    with cost.sweeps.seeded("hessian_value", {cost.cost: AdjFloat(0.0)}):
        for block in reversed(cost.sweeps.blocks):
            if block in multipliers:
                (variable,) = block.get_outputs()
                incoming = derivative_of(variable, "hessian_value")
                if is_solve(block):
                    gap = multipliers[block] - _second_multiplier(block, incoming)
                    backward[block] = jacobian_action(block, gap, transpose=True)
                else:
                    backward[block] = multipliers[block] - incoming
                dual = variable.output.function_space().dual()
                variable.hessian_value = function(dual, incoming + backward[block])
            block.evaluate_hessian(markings=True)
    return Residuals(forward, backward, cost.of_controls("hessian_value"))
