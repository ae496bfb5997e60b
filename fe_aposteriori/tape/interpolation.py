"""Derivatives of a taped ``interpolate`` of an expression, which Firedrake 2026.10 gets wrong.

Its adjoint kernels are cached without regard to whether the dual argument is older than the
coefficients, so that in discontinuous spaces and at points the two can be swapped without notice.
And its second derivative fails when one of the mixed terms is zero. Matrices have neither fault.
"""

from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import AssembleBlock
from pyadjoint import Block
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from ..fields.arrays import Layout, function, is_real, view
from ..operators.matrices import Matrix


class InterpolationBlock(AssembleBlock):
    """Firedrake's block, with other adjoint and second-order sweeps."""

    def _pull_back(self, expression: Any, variable: Any, weight: Any) -> Any:
        field, target = variable.saved_output, self.get_outputs()[0].output.function_space()
        space = field.function_space()
        direction = fd.Function(space, val=1.0) if is_real(space) else fd.TrialFunction(space)
        derivative = expand_derivatives(ufl.derivative(expression, field, direction))
        if isinstance(derivative, ufl.classes.Zero) or not hasattr(weight, "dat"):
            return 0.0
        if is_real(space):
            values = view(fd.Function(target).interpolate(derivative))
            return Layout([target]).dot(values, view(weight))
        return Matrix(fd.interpolate(derivative, target)).apply(view(weight), transpose=True)

    @staticmethod
    def _dual(variable: Any, values: Any) -> fd.Cofunction:
        space = variable.output.function_space()
        return function(space.dual(), values + 0 * view(variable.saved_output))

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> fd.Cofunction:
        values = self._pull_back(prepared.ufl_operands[0], block_variable, adj_inputs[0])
        return self._dual(block_variable, values)

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: Any,
        idx: int,
        relevant_dependencies: Any,
        prepared: Any = None,
    ) -> fd.Cofunction:
        (expression,) = prepared.ufl_operands
        values = self._pull_back(expression, block_variable, hessian_inputs[0])
        moved = [each for _, each in relevant_dependencies if hasattr(each.tlm_value, "dat")]
        if moved:
            # A tangent may be the same object as another, so each gets a name of its own.
            tangents = [
                function(each.output.function_space(), view(each.tlm_value)) for each in moved
            ]
            terms = [ufl.derivative(expression, a.saved_output, b) for a, b in zip(moved, tangents)]
            along = sum(map(expand_derivatives, terms[1:]), start=expand_derivatives(terms[0]))
            values = values + self._pull_back(along, block_variable, adj_inputs[0])
        return self._dual(block_variable, values)


def repair(block: Block) -> None:
    """Give a stock interpolation of an expression the derivatives above."""
    if type(block) is not AssembleBlock or not isinstance(block.form, ufl.Interpolate):
        return
    (expression,) = block.form.ufl_operands
    fields = [each.output for each in (*block.get_dependencies(), *block.get_outputs())]
    if (
        not isinstance(expression, ufl.Coefficient)
        and not extract_base_form_operators(expression)
        and all(isinstance(each, fd.Function) for each in fields)
        and all(
            each.ufl_shape == () or not any(map(is_real, each.function_space())) for each in fields
        )
        and not is_real(fields[-1].function_space())
    ):
        block.__class__ = InterpolationBlock
