"""The step that solves an equation.

For F(u, c) + b = 0 with Jacobian A = ∂F/∂u, adjoint λ and second-order adjoint ν of u:

    tangent        A u̇ = −F_c ċ − ḃ
    adjoint        Aᵀ p = λ,              and c receives −F_cᵀ p
    second order   Aᵀ q = ν − Ḟ_uᵀ p,     and c receives −F_cᵀ q − Ḟ_cᵀ p

where the dot on F differentiates along (u̇, ċ). Dirichlet data receives what the first-order and
second-order equations leave over in the rows that it fixes. So does the first guess, in
any null space. All this assumes that u is a root, which is measured where it is in doubt.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from ...exceptions import TrustWarning
from ...fields.arrays import Array
from ...operators.equation import SOLUTION
from ...operators.forms import Curvature
from ...operators.sites import Site
from ...operators.solve_engine import SolveEngine
from .form_steps import directions_of
from .step import Pieces, Step, Variable, plus

SHORT_OF_ROOT = (
    "A solve stops short of the solution of its equation, by {share:.1g} of its size. The "
    "derivatives are those of the equation, and so not those of what was computed. Let it "
    "converge: tighten its tolerances, and do not limit its iterations."
)


class SolveStep(Step):
    """Its inputs are the slots after u, each condition's data, any load, and any first guess.

    With ``keeps_guess``, the part of the guess that lies in the null space has derivatives.
    """

    kind = "solve"
    is_solve = True

    def __init__(
        self,
        engine: SolveEngine,
        slots: Sequence[Variable],
        conditions: Sequence[tuple[Variable, bool]],
        load: Variable | None,
        guess: Variable | None,
        field: int,
        keeps_guess: bool = False,
    ) -> None:
        optional = [each for each in (load, guess) if each is not None]
        super().__init__([*slots, *(d for d, _ in conditions), *optional], engine.equation.space)
        self.engine, self.cache, self.accuracy = engine, engine.cache, engine.accuracy
        self._has_guess, self._keeps_guess = guess is not None, keeps_guess
        self.field, self._slots = field, len(slots)
        self.inert = int(self._has_guess and not keeps_guess)
        self._is_root = True
        self._conditions = [(k, len(slots) + k, each[1]) for k, each in enumerate(conditions)]
        self._load = None if load is None else len(slots) + len(conditions)
        self.site: Site | None = None

    def _start(self, values: list[Array]) -> tuple[Array, Array | None]:
        """The first guess with the Dirichlet data, and the load."""
        guess = values[-1].copy() if self._has_guess else np.zeros(self.engine.equation.size)
        for index, position, uniform in self._conditions:
            self.engine.boundary.extend(index, values[position], uniform, into=guess)
        return guess, None if self._load is None else values[self._load]

    def forward(self, values: list[Array]) -> Array:
        guess, load = self._start(values)
        start = self.engine.site([guess, *values[: self._slots]])
        given = values[-1] if self._has_guess else None
        solution, self._is_root = self.engine.solve(start, given, load, self.site)
        self.site = start.moved(SOLUTION, solution)
        return solution

    def _warn_unless_root(self) -> None:
        """Only derivatives need a root, so a run without them pays nothing."""
        if self._is_root:
            return
        if not self.engine.shortfall:
            assert self.seen is not None
            self.engine.measure(self._site, *self._start(self.seen))
        self._is_root = not self.engine.shortfall
        if not self._is_root:
            message = SHORT_OF_ROOT.format(share=self.engine.shortfall)
            warnings.warn(message, TrustWarning, stacklevel=1)

    def release(self) -> None:
        super().release()
        self.site = None

    @property
    def _site(self) -> Site:
        assert self.site is not None
        return self.site

    def jacobian_action(self, values: Array, transpose: bool = False) -> Array:
        """A or Aᵀ times a vector, with no regard to Dirichlet conditions."""
        if transpose:
            return self.output.or_zero(self.engine.pull_back(self._site, SOLUTION, values))
        return self.output.or_zero(self.engine.push_forward(self._site, {SOLUTION: values}))

    def tangent(self, tangents: Pieces) -> Array | None:
        self._warn_unless_root()
        directions = directions_of(tangents[: self._slots], first=1)
        if self._keeps_guess and tangents[-1] is not None:
            directions[SOLUTION] = self.engine.linear.in_null_space(tangents[-1])
        for index, position, uniform in self._conditions:
            if (tangent := tangents[position]) is not None:
                lifted = directions.setdefault(SOLUTION, np.zeros(self.engine.equation.size))
                self.engine.boundary.extend(index, tangent, uniform, into=lifted)
        rhs = self.engine.push_forward(self._site, directions) if directions else None
        if (rhs := rhs if self._load is None else plus(rhs, tangents[self._load])) is None:
            return directions.get(SOLUTION)
        change = self.engine.linear.solve(self._site, rhs)
        return np.subtract(directions.get(SOLUTION, 0.0), change, out=change)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        self._warn_unless_root()
        self.multiplier = self.engine.linear.solve(self._site, adjoint, transpose=True)
        return self._distribute(adjoint, self.multiplier, None, wanted)

    def _second_order_load(self, second: Array | None) -> tuple[Array, Curvature | None]:
        rhs, curvature = self.output.or_zero(second), None
        if self.output.adjoint is not None and self.multiplier is not None:
            tangents = [each.tangent for each in (self.output, *self.inputs[: self._slots])]
            curvature = (self.multiplier, directions_of(tangents))
            if (
                bending := self.engine.pull_back(self._site, SOLUTION, None, curvature)
            ) is not None:
                rhs = rhs - bending
        return rhs, curvature

    def solve_second_order(self, second: Array | None) -> tuple[Array, Array, Curvature | None]:
        """q, the right-hand side of its equation, and what the curvature terms need."""
        rhs, curvature = self._second_order_load(second)
        return self.engine.linear.solve(self._site, rhs, transpose=True), rhs, curvature

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        self.second_multiplier, rhs, curvature = self.solve_second_order(second)
        return self._distribute(rhs, self.second_multiplier, curvature, wanted)

    def by_raised_conditions(self) -> list[float]:
        """What the latest second-order sweep gives to a uniform rise of each condition's data."""
        multiplier, restrict = (
            self.output.or_zero(self.second_multiplier),
            self.engine.boundary.restrict,
        )
        rhs = self._second_order_load(self.output.second)[0]
        left_over = rhs - self.jacobian_action(multiplier, transpose=True)
        return [restrict(index, left_over, True)[0] for index, _, _ in self._conditions]

    def _distribute(
        self, rhs: Array, multiplier: Array, curvature: Curvature | None, wanted: Sequence[bool]
    ) -> Pieces:
        pieces: Pieces = [None] * len(wanted)
        for position in range(self._slots):
            if wanted[position]:
                piece = self.engine.pull_back(self._site, position + 1, multiplier, curvature)
                pieces[position] = None if piece is None else np.negative(piece, out=piece)
        if conditions := [each for each in self._conditions if wanted[each[1]]]:
            left_over = rhs - self.jacobian_action(multiplier, transpose=True)
            for index, position, uniform in conditions:
                pieces[position] = self.engine.boundary.restrict(index, left_over, uniform)
        if self._load is not None and wanted[self._load]:
            pieces[self._load] = -multiplier
        if self._keeps_guess and wanted[-1]:
            pieces[-1] = self.engine.linear.in_null_space(rhs)
        return pieces
