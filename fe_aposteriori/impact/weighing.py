"""Weighs each kind of error with the impact factors.

Every error adds a small scalar φ(x, θ) to the Lagrangian. Its effect on the QoI is the derivative
of φ along the impact factors: ν for a multiplier, μ for a state, and −ζ for the control.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, Space, enlist, function, to_array, view
from ..fields.checks import checked_values, describe, require_finite
from ..fields.numbering import is_flux
from ..operators.library import Library
from ..operators.uniform import uniform_values
from ..tape.cost import differentiate
from .estimate import Piece
from .qoi import scalar_seed

ErrorFunction: TypeAlias = Callable[..., fd.Function | None]
# A uniform value, a field, a field for each step, or a function that gives the field.
StateError: TypeAlias = float | fd.Function | Sequence[fd.Function] | ErrorFunction
CostError: TypeAlias = Callable[[int, fd.Function, Control], float | None]
# A function of (k, x, x_next, m, v).
ResidualTerm: TypeAlias = Callable[..., ufl.Form | None]
EquationError: TypeAlias = ResidualTerm | Sequence[ResidualTerm | None]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Factors:
    """A field with its tangent, and the first- and second-order multipliers of its equation.

    For a state those are λ and ν, and for a solve they are p and q. ``incoming`` is always ν.
    """

    layout: Layout
    value: Array
    tangent: Array
    adjoint: Array
    second_adjoint: Array
    incoming: Array

    @property
    def space(self) -> Space:
        return self.layout.spaces[0]


class Outline(NamedTuple):
    """What is known of the steps without their factors."""

    layout: Layout
    solves: Sequence[int]


@dataclass(frozen=True)
class Weights:
    """The impact factors as flat arrays: for the control, each state, and each step's solves.

    Under a limit on memory those of the steps are recomputed, which is quick only `in_turn`. They
    are those of this one of the ``members`` of an ensemble.
    """

    layout: Layout
    point: Array
    qoi_gradient: Array
    influence: Array
    states: Sequence[Factors]
    solves: Sequence[Sequence[Factors]]
    # The factor on the recorded cost, and so on an error in it.
    scale: float = 1.0
    members: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    known_outline: Outline | None = None
    library: Library = field(default_factory=Library, repr=False, compare=False)

    @property
    def outline(self) -> Outline:
        return self.known_outline or Outline(self.states[0].layout, list(map(len, self.solves)))

    @property
    def state_space(self) -> Space:
        return self.outline.layout.spaces[0]

    @property
    def are_kept(self) -> bool:
        return isinstance(self.states, list)

    def in_turn(self, count: int) -> range:
        return range(count) if self.are_kept else range(count)[::-1]

    @property
    def model_weights(self) -> Array:
        """ν_{k+1}, with a row for each step k."""
        return np.array([state.second_adjoint for state in self.states[1:]])

    def _along_factors(
        self,
        step: int,
        error: Callable[..., Result],
        states: Sequence[Factors],
        seed: Callable[[Result], Array | float],
    ) -> tuple[Result | float, list[Piece]]:
        """``error(*states, m)``, and the adjoint and optimality terms of seed · error."""
        fields = [function(state.space, state.value) for state in states]
        control = self.layout.functions(self.point)
        result, gradients = differentiate(
            lambda: error(*fields, control), [*fields, *enlist(control)], seed, self.library
        )
        pieces = [
            Piece("adjoint", step, state.layout, state.tangent * gradient)
            for state, gradient in zip(states, gradients)
            if gradient is not None
        ]
        by_control = gradients[len(states) :]
        if any(gradient is not None for gradient in by_control):
            products = -self.influence * self.layout.join_pieces(by_control)
            pieces.append(Piece("optimality", step, self.layout, products))
        for piece in pieces:
            require_finite(piece.products, self.layout.comm, f"an error's derivative at k = {step}")
        return result, pieces

    def _of_state_error(
        self, step: int, error: ErrorFunction, inputs: Sequence[Factors], what: str
    ) -> Iterator[Piece]:
        target = self.states[step + len(inputs)]

        def seed(result: object) -> Array:
            if result is not None:
                checked_values(result, target.space, what)
            return target.adjoint

        result, pieces = self._along_factors(step, error, inputs, seed)
        if result is not None:
            yield Piece("forward", step, target.layout, target.second_adjoint * view(result))
            yield from pieces

    def of_initial_error(self, error: StateError) -> Iterator[Piece]:
        error = as_function(as_field(error, self.state_space, "The initial error"))
        return self._of_state_error(0, error, [], "The initial error")

    def of_model_error(self, error: StateError) -> Iterator[Piece]:
        error = as_function(as_field(error, self.state_space, "The model error"))
        for k in self.in_turn(len(self.states) - 1):
            state, of_step = self.states[k], lambda x, m, k=k: error(k, x, m)
            yield from self._of_state_error(k, of_step, [state], f"The model error of step {k}")

    def of_cost_error(self, error: CostError) -> Iterator[Piece]:
        for k in self.in_turn(len(self.states)):
            state = self.states[k]
            check = scalar_seed(self.layout.comm, f"The cost error at k = {k}")
            seed = lambda result, check=check: self.scale * (result is None or check(result))
            yield from self._along_factors(k, lambda x, m, k=k: error(k, x, m), [state], seed)[1]

    def of_equation_error(self, errors: EquationError) -> Iterator[Piece]:
        errors, has_solves = enlist(errors), any(self.outline.solves)
        for k in self.in_turn(len(self.solves)):
            if not (solves := self.solves[k]) and has_solves:  # A new run starts here.
                continue
            if len(solves) != len(errors):
                raise InputError(
                    f"Step {k} has {len(solves)} solves, and equation_error needs one entry for "
                    f"each (a function or None), but has {len(errors)}."
                )
            for solve, error in zip(solves, errors):
                if error is not None:
                    yield from self._of_residual_term(k, solve, error)

    def _of_residual_term(self, k: int, solve: Factors, error: ResidualTerm) -> Iterator[Piece]:
        test = fd.TestFunction(solve.space)
        multiplier = function(solve.space, solve.adjoint)
        residual = np.zeros_like(solve.value)

        def lagrangian_term(x: fd.Function, x_next: fd.Function, m: Control) -> float | None:
            if (form := error(k, x, x_next, m, test)) is None:
                return None
            if not isinstance(form, ufl.Form) or form.arguments() != (test,):
                raise InputError(
                    f"The equation error of step {k} must be a UFL form that is linear in the "
                    "test function v that it is given, such as -c * v * dx."
                )
            with stop_annotating():
                residual[:] = to_array(fd.assemble(form))
            require_finite(residual, self.layout.comm, f"the equation error of step {k}")
            if not form.coefficients():
                return None
            return fd.assemble(ufl.replace(form, {test: multiplier}))

        _, pieces = self._along_factors(k, lagrangian_term, [self.states[k], solve], lambda _: -1.0)
        yield Piece("forward", k, solve.layout, -solve.second_adjoint * residual)
        yield from pieces


def as_field(error: Result, space: Space, what: str) -> Result | fd.Function:
    """A number as the field that has it everywhere. Anything else stays as it is."""
    if not isinstance(error, Real):
        return error
    if len(space) > 1 or is_flux(space):
        raise InputError(f"{what} must be a Function: one number cannot fill ({describe(space)}).")
    return function(space, float(error) * uniform_values(space))


def as_function(error: object) -> Callable[..., Any]:
    """An error as a callable. It may also be one fixed field, or a list with one for each step."""
    if isinstance(error, list | tuple):

        def of_step(k: int, *_: object) -> fd.Function:
            if k >= len(error):
                raise InputError(f"There are {len(error)} model errors, but more steps.")
            return error[k]

        return of_step
    # UFL objects are callable too.
    is_field = hasattr(error, "ufl_shape") or isinstance(error, fd.Cofunction)
    return (lambda *_: error) if is_field or not callable(error) else error
