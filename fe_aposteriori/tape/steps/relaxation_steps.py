"""Steps that apply a preconditioner where an exact solve would stand."""

from collections.abc import Sequence

import numpy as np

from ...exceptions import TapeError
from ...fields.arrays import Array
from ...operators.sites import Site
from ...operators.solve_engine import SolveEngine
from .step import Pieces, Step, Variable


class Jacobi(Step):
    """A residual divided by a diagonal, in which a zero counts as one, as it does in PETSc."""

    kind = "solve"

    def _over_diagonal(self, values: Array) -> Array:
        diagonal = self.inputs[1].value
        return values / np.where(diagonal == 0, 1.0, diagonal)

    def forward(self, values: list[Array]) -> Array:
        return self._over_diagonal(values[0])

    def tangent(self, tangents: Pieces) -> Array:
        of_residual, of_diagonal = map(self.output.or_zero, tangents)
        return self._over_diagonal(of_residual - self.output.value * of_diagonal)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        scaled = self._over_diagonal(adjoint)
        return [scaled, -scaled * self.output.value]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        output = self.output
        first = self._over_diagonal(output.or_zero(output.adjoint))
        of_diagonal = output.or_zero(self.inputs[1].tangent)
        scaled = self._over_diagonal(output.or_zero(second) - first * of_diagonal)
        return [scaled, -scaled * output.value - first * output.or_zero(output.tangent)]


class ApproximateInverse(Step):
    """The user's linear solver, where that is a linear map but not the inverse of its matrix.

    Its inputs are a residual and what the matrices hold. Only the first has a derivative.
    """

    kind = "solve"
    is_solve = True

    def __init__(self, engine: SolveEngine, residual: Variable, slots: Sequence[Variable]) -> None:
        self._read = [slot for slot in engine.linear.slots if slot]
        super().__init__([residual, *(slots[k - 1] for k in self._read)], engine.equation.space)
        self.engine, self.cache = engine, engine.cache

    def _apply(self, values: Array, transpose: bool = False) -> Array:
        engine = self.engine
        held = dict(zip(self._read, (each.value for each in self.inputs[1:])))
        site = Site([held.get(slot, zeros) for slot, zeros in enumerate(engine.blank_values)])
        return engine.linear.as_asked(site).solve_once(engine.boundary.cleared(values), transpose)

    def _require_fixed_matrix(self, asked: Sequence[bool]) -> None:
        if any(asked[1:]):
            raise TapeError(
                f"The solver of {self.place or 'a CachedSolver'} stops short of the solution, and "
                "its preconditioner has no derivative with respect to what its matrix holds. Let "
                "it converge, or use pc_type jacobi."
            )

    def forward(self, values: list[Array]) -> Array:
        return self._apply(values[0])

    def tangent(self, tangents: Pieces) -> Array | None:
        self._require_fixed_matrix([each is not None for each in tangents])
        return self._apply(self.output.or_zero(tangents[0]))

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        self._require_fixed_matrix(wanted)
        return [self._apply(adjoint, transpose=True), *[None] * len(self._read)]
