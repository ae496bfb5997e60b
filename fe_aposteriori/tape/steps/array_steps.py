"""Steps that need nothing but arithmetic on arrays."""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from pyadjoint.adjfloat import Operator

from ...exceptions import TapeError
from ...fields.arrays import Array, Space, counted_once, global_sum, local_size
from ...operators.forms import Bilinear
from .step import Pieces, Step, Variable, plus

Map: TypeAlias = Callable[[Array], Array]
Weight: TypeAlias = float | Variable


def same(values: Array) -> Array:
    return values


class Linear(Step):
    """A sum of linear maps, one for each input and each with its transpose."""

    def __init__(self, kind: str, space: Space | None, *terms: tuple[Variable, Map, Map]) -> None:
        super().__init__([variable for variable, _, _ in terms], space)
        self.kind, self._maps = kind, [maps for _, *maps in terms]

    def forward(self, values: list[Array]) -> Array:
        return reduce(np.add, (apply(each) for (apply, _), each in zip(self._maps, values)))

    def tangent(self, tangents: Pieces) -> Array | None:
        images = (apply(t) for (apply, _), t in zip(self._maps, tangents) if t is not None)
        return reduce(plus, images, None)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        return [back(adjoint) if asked else None for (_, back), asked in zip(self._maps, wanted)]


class Copy(Linear):
    """The same values in a variable of their own, which ``check`` sees in every run."""

    arrays = 0

    def __init__(self, source: Variable, check: Callable[[Array], None] | None = None) -> None:
        super().__init__("assign", source.space, (source, same, same))
        self._check = check

    def forward(self, values: list[Array]) -> Array:
        if self._check:
            self._check(values[0])
        return values[0]


class Mark(Copy):
    """A state of the model. ``trajectory`` is a token, and ``field`` the identity of its holder."""

    def __init__(self, state: Variable, trajectory: object, field: int) -> None:
        super().__init__(state)
        self.kind, self.trajectory, self.field = "mark", trajectory, field


def _embedding(size: int, where: slice) -> Map:
    def embed(part: Array) -> Array:
        whole = np.zeros(size)
        whole[where] = part
        return whole

    return embed


def select(whole: Variable, where: slice, space: Space) -> Step:
    take = lambda values: np.ascontiguousarray(values[where])
    return Linear("sub-function", space, (whole, take, _embedding(local_size(whole.space), where)))


def merge(whole: Variable, where: slice, part: Variable) -> Step:
    def without(values: Array) -> Array:
        rest = values.copy()
        rest[where] = 0.0
        return rest

    embed, take = _embedding(local_size(whole.space), where), lambda v: v[where].copy()
    return Linear("sub-function", whole.space, (whole, without, without), (part, embed, take))


def spread(numbers: Variable, count: int, space: Space) -> Step:
    """The same ``count`` numbers at every node, as ``assign`` writes them."""
    nodes = local_size(space) // count

    def gather(dual: Array) -> Array:
        return global_sum(space.comm, counted_once(space, dual).reshape(-1, count).sum(axis=0))

    return Linear("assign", space, (numbers, lambda values: np.tile(values, nodes), gather))


class Combination(Step):
    """Σ weight × field, where a weight is a number or a variable that holds one."""

    kind = "assign"

    def __init__(self, terms: Sequence[tuple[Weight, Variable]], space: Space | None) -> None:
        inputs = [field for _, field in terms]
        self._fixed = [0.0 if isinstance(weight, Variable) else weight for weight, _ in terms]
        self._weight_of: dict[int, int] = {}
        for index, (weight, _) in enumerate(terms):
            if isinstance(weight, Variable):
                self._weight_of[index] = len(inputs)
                inputs.append(weight)
        super().__init__(inputs, space)

    @property
    def terms(self) -> list[tuple[float, Variable]]:
        """With the weights of the latest run."""
        return list(zip(self._weights, self.inputs))

    def forward(self, values: list[Array]) -> Array:
        self._weights = list(self._fixed)
        for index, position in self._weight_of.items():
            self._weights[index] = float(values[position][0])
        return reduce(np.add, (weight * each for weight, each in zip(self._weights, values)))

    def tangent(self, tangents: Pieces) -> Array | None:
        terms = [w * t for w, t in zip(self._weights, tangents) if t is not None]
        for index, position in self._weight_of.items():
            if (change := tangents[position]) is not None:
                terms.append(change * self.inputs[index].value)
        return reduce(plus, terms, None)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        pieces: Pieces = [w * adjoint if asked else None for w, asked in zip(self._weights, wanted)]
        for index, position in self._weight_of.items():
            field = self.inputs[index].value
            pieces.append(np.array([self.output.dot(adjoint, field)]) if wanted[position] else None)
        return pieces

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        pieces = super().second_adjoint(second, wanted)
        if (adjoint := self.output.adjoint) is None:
            return pieces
        for index, position in self._weight_of.items():
            of_field, of_weight = self.inputs[index].tangent, self.inputs[position].tangent
            if wanted[index] and of_weight is not None:
                pieces[index] = plus(pieces[index], of_weight * adjoint)
            if wanted[position] and of_field is not None:
                cross = np.array([self.output.dot(adjoint, of_field)])
                pieces[position] = plus(pieces[position], cross)
        return pieces


class Pairing(Step):
    """A ``Cofunction`` applied to a ``Function``."""

    kind = "assemble"

    def forward(self, values: list[Array]) -> Array:
        return np.array([self.inputs[0].dot(*values)])

    def tangent(self, tangents: Pieces) -> Array | None:
        pairs = zip(tangents, reversed(self.inputs))
        return np.array([sum(other.dot(t, other.value) for t, other in pairs if t is not None)])

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        return [adjoint * other.value for other in reversed(self.inputs)]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        pieces = super().second_adjoint(second, wanted)
        for index, other in enumerate(reversed(self.inputs)):
            if self.output.adjoint is not None and other.tangent is not None:
                pieces[index] = plus(pieces[index], self.output.adjoint * other.tangent)
        return pieces


@cache
def _formula(operator: Operator, *by: int) -> Callable[..., float]:
    return operator.codegen(diff=by)


class Arithmetic(Step):
    """A function of numbers, with pyadjoint's own formulas for its derivatives."""

    kind = "arithmetic"

    def __init__(self, operator: Operator, inputs: Sequence[Variable]) -> None:
        super().__init__(inputs, None)
        self._operator = operator

    @property
    def branches(self) -> bool:
        """As an absolute value, a maximum and a minimum do."""
        return bool(self._operator.expr.is_Piecewise)

    def _at_point(self, *by: int) -> float:
        return float(_formula(self._operator, *by)(*self._point))

    @property
    def is_affine(self) -> bool:
        """In the inputs that vary, at the latest values."""
        varying = [index for index, each in enumerate(self.inputs) if each.varies]
        return not any(self._at_point(i, j) for i in varying for j in varying)

    def forward(self, values: list[Array]) -> Array:
        self._point = [each[0] for each in values]
        return np.array([self._at_point()])

    def tangent(self, tangents: Pieces) -> Array | None:
        terms = (self._at_point(i) * t for i, t in enumerate(tangents) if t is not None)
        return reduce(plus, terms, None)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        return [self._at_point(i) * adjoint if asked else None for i, asked in enumerate(wanted)]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        pieces = super().second_adjoint(second, wanted)
        if self.output.adjoint is None:
            return pieces
        for j, other in enumerate(self.inputs):
            for i, asked in enumerate(wanted):
                if asked and other.tangent is not None and (curvature := self._at_point(i, j)):
                    pieces[i] = plus(pieces[i], curvature * self.output.adjoint * other.tangent)
        return pieces


class Penalty(NamedTuple):
    """ρ, its gradient, and the action of its Hessian."""

    value: float
    slope: Array
    curvature: Map


class Misfit(Protocol):
    """The parts of a cost ρ(A x − y), where x is a list of fields."""

    @property
    def target(self) -> Array: ...

    @property
    def states_needed(self) -> int:
        """How many of the first states of its run the sweeps must compute."""

    def apply(self, fields: Pieces) -> Array: ...

    def transpose(self, weighted: Array) -> Pieces: ...

    def penalty(self, residual: Array) -> Penalty: ...

    def dot(self, left: Array, right: Array) -> float: ...

    @property
    def terms(self) -> Callable[[Array, Array], list[Bilinear]] | None:
        """The forms in a·ρ″ b, or None if the cost would mean something else on a finer mesh."""

    def sampler(self, space: Space) -> Callable[[Array], Pieces] | None:
        """If A takes values at points: its transpose for fields in another space."""


class LeastSquares(Step):
    """A weighted, or a robust, least-squares term ρ(A x − y) of a cost.

    Attributes
    ----------
    prediction, weighted, prediction_tangent
        A x, the slope ρ′ there, and the tangent of A x.
    weight
        The derivative of the cost by this term: the factor that the cost puts on it.
    by_target
        After a Hessian action, the derivative of its Lagrangian by y.
    """

    kind = "misfit"
    weight = 0.0

    def __init__(self, misfit: Misfit, fields: Sequence[Variable]) -> None:
        super().__init__(fields, None)
        self.misfit = misfit

    def forward(self, values: list[Array]) -> Array:
        self.prediction = self.misfit.apply(list(values))
        penalty = self.misfit.penalty(self.prediction - self.misfit.target)
        self.weighted, self.curvature = penalty.slope, penalty.curvature
        return np.array([penalty.value])

    def tangent(self, tangents: Pieces) -> Array:
        self.prediction_tangent = self.misfit.apply(tangents)
        return np.array([self.misfit.dot(self.prediction_tangent, self.weighted)])

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        self.weight = float(adjoint[0])
        return self.misfit.transpose(adjoint * self.weighted)

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        weighted = None if second is None else second * self.weighted
        if self.output.tangent is not None and self.output.adjoint is not None:
            curvature = self.output.adjoint * self.curvature(self.prediction_tangent)
            weighted = plus(weighted, curvature)
        if weighted is None:
            self.by_target = np.zeros_like(self.weighted)
            return [None] * len(wanted)
        self.by_target = -weighted
        return self.misfit.transpose(weighted)


class Refused(Step):
    """What cannot be replayed. It is an error only if a result needs it."""

    def __init__(self, reason: str, inputs: Sequence[Variable], space: Space | None) -> None:
        super().__init__(inputs, space)
        self._reason = reason

    def forward(self, values: list[Array]) -> Array:
        raise TapeError(f"{self._reason} This concerns {self.place}.")
