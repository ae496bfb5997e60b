"""The tape block of a ``CachedSolver``.

For F(u, c) = 0 with Jacobian A = ∂F/∂u, adjoint λ and second-order adjoint ν of u:

    tangent        A u̇ = −F_c ċ
    adjoint        Aᵀ p = λ,              and c receives −F_cᵀ p
    second order   Aᵀ q = ν − Ḟ_uᵀ p,     and c receives −F_cᵀ q − Ḟ_cᵀ p

where the dot on F differentiates along (u̇, ċ). Dirichlet data receives what the first-order and
second-order equations leave over in the rows that it fixes.
"""

from collections.abc import Container, Mapping, Sequence
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from pyadjoint import get_working_tape

from ..exceptions import TapeError
from ..fields.arrays import Array
from ..operators.boundary import BoundaryData
from ..operators.equation import SOLUTION
from ..operators.solve_engine import Fingerprints, SolveEngine
from ..operators.step_matrices import Term
from .blocks import ArrayBlock, Pieces, optional_view, value_of

Curvature = tuple[Array, Mapping[int, Array]]


class SolveBlock(ArrayBlock):
    """One solve. Its inputs are the equation's fields, then Dirichlet data, then the mesh."""

    def __init__(
        self,
        engine: SolveEngine,
        fields: Sequence[Any],
        constants: Sequence[Array],
        boundary_data: Sequence[BoundaryData],
        tag: str | None,
    ) -> None:
        self.engine = engine
        self.tape_id = id(get_working_tape())
        self._slots = range(0 if engine.needs_guess else 1, len(fields))
        self._constants = dict(enumerate(constants, start=len(fields)))
        self._boundary_data = boundary_data
        taped = [i for i, data in enumerate(boundary_data) if not isinstance(data, np.ndarray)]
        self._input_of_condition = {index: len(self._slots) + n for n, index in enumerate(taped)}
        inputs = [fields[slot] for slot in self._slots] + [boundary_data[i] for i in taped]
        super().__init__([*inputs, engine.mesh], tag)
        self._fingerprints: Fingerprints = {}
        self._loaded = False
        self.multiplier: Array | None = None
        self.second_multiplier: Array | None = None

    def __str__(self) -> str:
        return "CachedSolver.solve"

    @property
    def guess(self) -> Any:
        """The input that only starts the iteration, and on which nothing depends."""
        return self._dependencies[0] if self.engine.needs_guess else None

    def slots_changed_since(self, other: "SolveBlock") -> set[int]:
        fields = zip(self._slots, self._dependencies, other._dependencies)
        return {slot for slot, mine, theirs in fields if mine is not theirs} | {
            slot
            for slot, values in self._constants.items()
            if values.tobytes() != other._constants[slot].tobytes()
        }

    def slots_for(self, variables: Container[Any]) -> list[Any]:
        """The equation's own fields for the solution, and for the inputs among these variables."""
        chosen = [slot for slot, each in zip(self._slots, self._dependencies) if each in variables]
        return [self.engine.equation.slots[slot] for slot in (SOLUTION, *chosen)]

    def reset(self) -> None:
        self._fingerprints = {}
        self.engine.cache.start_pass()
        self.engine.step_matrices.clear()

    def _input_values(self) -> dict[int, Array]:
        fields = {slot: value_of(each) for slot, each in zip(self._slots, self._dependencies)}
        return fields | self._constants

    def _load(self) -> None:
        if not self._loaded:
            solution = {SOLUTION: value_of(self._outputs[0])}
            self.engine.equation.load(self._input_values() | solution)
            self._loaded = True

    def forward(self) -> Array:
        self._fingerprints = {}
        self.engine.step_matrices.clear()
        boundary_data = [
            (data, None)
            if isinstance(data, np.ndarray)
            else (value_of(self._dependencies[self._input_of_condition[index]]), data)
            for index, data in enumerate(self._boundary_data)
        ]
        return self.engine.solve(self._input_values(), boundary_data, self._fingerprints)

    def _begin_sweep(self) -> None:
        if self._dependencies[-1].is_control_dependent:
            raise TapeError("CachedSolver has no shape derivatives. Use Firedrake's own solver.")
        self._loaded = False  # Other blocks have used the slots since.

    def _solve(self, rhs: Array, transpose: bool) -> Array:
        if len(fixed := self.engine.boundary.fixed):
            rhs = rhs.copy()
            rhs[fixed] = 0.0
        return self.engine.linear_solver(self._fingerprints, self._load).solve(rhs, transpose)

    def _directions(self, tangents: Pieces) -> dict[int, Array]:
        pairs = zip(self._slots, tangents)
        return {slot: each for slot, each in pairs if each is not None and slot != SOLUTION}

    def _push_forward(self, directions: Mapping[int, Array]) -> Array:
        equation = self.engine.equation
        terms, matrix_free = [], {}
        for slot, direction in directions.items():
            if slot in equation.loads:
                terms.append(equation.loads[slot] * direction)
            elif matrix := self.engine.matrix(slot, self._fingerprints, self._load):
                terms.append(matrix.apply(direction))
            else:
                matrix_free[slot] = direction

        def by_kernel() -> Array | None:
            self._load()
            return equation.push_forward(matrix_free)

        own = [Term((slot,), direction) for slot, direction in matrix_free.items()]
        if own and (total := self.engine.sum(id(self), own, by_kernel)) is not None:
            terms.append(total)
        return reduce(iadd, terms) if terms else np.zeros(equation.size)

    def _pull_back_to(
        self, slot: int, multiplier: Array | None, curvature: Curvature | None = None
    ) -> Array | None:
        equation = self.engine.equation
        if slot in equation.loads:
            return None if multiplier is None else equation.loads[slot] * multiplier
        terms = []
        if multiplier is not None:
            shared = self.engine.matrix(slot, self._fingerprints, self._load)
            terms.append(Term((slot,), multiplier, True, shared))
        if curvature:
            directions = curvature[1]
            along = {k: directions[k] for k in equation.curved_along(slot) if k in directions}
            curvature = (curvature[0], along) if along else None
            terms += [Term((min(slot, k), max(slot, k)), along[k], slot > k) for k in along]

        def by_kernel() -> Array | None:
            self._load()
            return equation.pull_back(slot, multiplier, curvature)

        return self.engine.sum(id(self), terms, by_kernel) if terms else None

    def jacobian_action(self, values: Array, transpose: bool = False) -> Any:
        """A or Aᵀ times a vector, with no regard to Dirichlet conditions."""
        self._begin_sweep()
        if transpose:
            return self._pull_back_to(SOLUTION, values)
        return self._push_forward({SOLUTION: values})

    def tangent(self, tangents: Pieces) -> Array:
        self._begin_sweep()
        directions = self._directions(tangents)
        for index, position in self._input_of_condition.items():
            if (tangent := tangents[position]) is not None:
                lifted = directions.setdefault(SOLUTION, np.zeros(self.engine.equation.size))
                self.engine.boundary.extend(index, tangent, self._boundary_data[index], lifted)
        change = self._solve(self._push_forward(directions), transpose=False)
        return np.subtract(directions.get(SOLUTION, 0.0), change, out=change)

    def adjoint(self, adjoint: Array, wanted: list[bool]) -> Pieces:
        self._begin_sweep()
        self.multiplier = self._solve(adjoint, transpose=True)
        return self._distribute(adjoint, self.multiplier, None, wanted)

    def solve_second_order(self, second_adjoint: Array) -> tuple[Array, Array, Curvature]:
        """q, the right-hand side of its equation, and what the curvature terms need."""
        self._begin_sweep()
        if self.multiplier is None:
            raise TapeError("A Hessian action needs a call of derivative() before it.")
        directions = self._directions(self.input_tangents())
        if (tangent := optional_view(self._outputs[0].tlm_value)) is not None:
            directions[SOLUTION] = tangent
        loads = self.engine.equation.loads
        self.engine.step_matrices.expect_multiplier(id(self), self.multiplier)
        curvature = (self.multiplier, {k: v for k, v in directions.items() if k not in loads})
        bending = self._pull_back_to(SOLUTION, None, curvature)
        rhs = second_adjoint if bending is None else second_adjoint - bending
        return self._solve(rhs, transpose=True), rhs, curvature

    def second_adjoint(self, second_adjoint: Array, wanted: list[bool]) -> Pieces:
        self.second_multiplier, rhs, curvature = self.solve_second_order(second_adjoint)
        return self._distribute(rhs, self.second_multiplier, curvature, wanted)

    def _distribute(
        self, rhs: Array, multiplier: Array, curvature: Curvature | None, wanted: list[bool]
    ) -> Pieces:
        pieces: Pieces = [None] * len(wanted)
        for position, slot in enumerate(self._slots):
            if wanted[position] and slot != SOLUTION:
                piece = self._pull_back_to(slot, multiplier, curvature)
                pieces[position] = None if piece is None else np.negative(piece, out=piece)
        conditions = {i: at for i, at in self._input_of_condition.items() if wanted[at]}
        if conditions:
            left_over = rhs - self._pull_back_to(SOLUTION, multiplier)
            for index, position in conditions.items():
                data = self._boundary_data[index]
                pieces[position] = self.engine.boundary.restrict(index, left_over, data)
        return pieces
