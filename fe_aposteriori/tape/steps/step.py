"""The one interface of a compiled tape: variables, and the steps that compute them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np

from ...fields.arrays import Array, Space, inner
from ...interrupts import allow_interrupt
from ...operators.operator_cache import OperatorCache

# One entry for each input of a step. None stands for zero, or for "not asked for".
Pieces: TypeAlias = list[Array | None]


class Variable:
    """A field, or without a ``space`` a few numbers that every rank holds.

    No array is changed once a variable holds it. So arrays are shared freely, and one that is the
    same object has the same values.

    Attributes
    ----------
    value, tangent, adjoint, second
        What the latest sweep of each kind left.
    varies
        Whether it depends on a control.
    """

    __slots__ = ("adjoint", "second", "space", "tangent", "value", "varies")

    def __init__(self, space: Space | None, value: Array | None = None, varies: bool = False):
        self.space, self.varies = space, varies
        self.value: Array = value  # type: ignore[assignment]  # None only until the first run.
        self.tangent: Array | None = None
        self.adjoint: Array | None = None
        self.second: Array | None = None

    def dot(self, left: Array, right: Array) -> float:
        return float(left @ right) if self.space is None else inner(self.space, left, right)

    def norm(self, values: Array) -> float:
        return self.dot(values, values) ** 0.5

    def holds(self, values: Array) -> bool:
        """Whether these are its values, on all ranks."""
        same = np.array_equal(self.value, values, equal_nan=values.dtype != object)
        if self.space is None or self.space.comm.size == 1:
            return bool(same)
        return not self.space.comm.allreduce(not same)

    def or_zero(self, derivative: Array | None) -> Array:
        return np.zeros_like(self.value) if derivative is None else derivative


def plus(left: Array | None, right: Array | None) -> Array | None:
    return left if right is None else right if left is None else left + right


class Step:
    """Computes one variable from some others, and the derivatives of that.

    Attributes
    ----------
    kind, place
        What it does, and where on the recorded tape it came from.
    inert
        How many of the last inputs only start an iteration, so that the result ignores them.
    accuracy
        The relative tolerance to which it works, if that is not round-off.
    is_solve, multiplier, second_multiplier
        A solve keeps the solutions p and q of its adjoint equations, from the latest sweeps.
    arrays, keeps_gradients
        How many arrays like its output it holds, and whether it holds one like each input.
    field
        The identity of the ``Function`` that a solve or a mark wrote.
    """

    kind = "step"
    place = ""
    inert = 0
    accuracy = 0.0
    cache: OperatorCache | None = None
    is_solve = False
    field = 0
    arrays, keeps_gradients = 1, False
    multiplier: Array | None = None
    second_multiplier: Array | None = None

    def __init__(self, inputs: Sequence[Variable], space: Space | None) -> None:
        self.inputs, self.output = list(inputs), Variable(space)
        self.seen: list[Array] | None = None

    @property
    def causes(self) -> list[Variable]:
        return self.inputs[: len(self.inputs) - self.inert]

    def forward(self, values: list[Array]) -> Array:
        raise NotImplementedError

    def tangent(self, tangents: Pieces) -> Array | None:
        raise NotImplementedError

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        raise NotImplementedError

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        """The derivative of ``adjoint`` along the tangents. As written here, for a linear step."""
        return [None] * len(wanted) if second is None else self.adjoint(second, wanted)

    def is_outdated(self) -> bool:
        if self.seen is None:
            return True
        return any(each.value is not seen for each, seen in zip(self.inputs, self.seen))

    def run(self) -> None:
        allow_interrupt()
        values, self.seen = [each.value for each in self.inputs], None
        self.output.value = self.forward(values)
        self.seen = values

    def release(self) -> None:
        """Let go of all that a run and its sweeps have left on it."""
        self.seen = self.multiplier = self.second_multiplier = None

    def rebound(self, variables: Mapping[Variable, Variable]) -> Self:
        """The same step on other variables. It shares all that is compiled."""
        other = copy.copy(self)
        other.inputs = [variables[each] for each in self.inputs]
        other.output = variables[self.output]
        return other
