"""Covariances of fields, as operators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase
from pyadjoint import no_annotations, stop_annotating

from ..exceptions import InputError
from ..fields.arrays import (
    Array,
    Layout,
    Space,
    enlist,
    function,
    local_size,
    parts_of,
    to_array,
)
from ..fields.checks import checked_values, describe
from ..operators.matrices import Parameters
from ..solvers.covariance_operator import CovarianceOperator, side_by_side
from ..tape.blocks import apply_symmetric
from .kinds import autoregressive, diagonal, from_samples, white

Seed: TypeAlias = int | Sequence[int] | np.random.Generator
# One number, or one for each sub-space.
PerPart: TypeAlias = float | fd.Constant | Sequence[float | fd.Constant]


@dataclass(frozen=True, repr=False)
class Covariance:
    """The covariance C of a field's error: an operator from ``Cofunction``s to ``Function``s.

    Make one with the static methods. On a mixed space, give each argument either once or as a
    tuple with one entry for each sub-space.
    """

    space: Space
    _operator: CovarianceOperator

    def __repr__(self) -> str:
        return f"<{self._operator.kind} Covariance on ({describe(self.space)})>"

    @staticmethod
    def diagonal(space: Space, std: PerPart | fd.Function | Sequence[fd.Function]) -> "Covariance":
        """Independent errors in each unknown; ``std`` is a number or a ``Function``.

        Its weight in the cost grows with the number of unknowns, so it is no use for refinement
        studies. Unknowns that are fluxes, moments or derivatives are scaled so that a number
        ``std`` has the field's own units.
        """
        if isinstance(std, fd.Function):
            std = tuple(std.subfunctions)
        return _by_subspace(diagonal, space, std)

    @staticmethod
    def white(space: Space, std: PerPart) -> "Covariance":
        """White noise, whose term in the cost is ½ ∫ (error / std)² dx on any mesh."""
        return _by_subspace(white, space, std)

    @staticmethod
    def correlated(
        space: Space,
        std: PerPart,
        length: PerPart,
        *,
        smoothness: int = 4,
        solver_parameters: Parameters | None = None,
    ) -> "Covariance":
        """A Matérn field with this standard deviation and correlation length, on any mesh.

        It is Firedrake's ``AutoregressiveCovariance`` with ``m = smoothness``, an even number:
        at least 2 on an interval and 4 otherwise. Within ``length`` of a boundary the standard
        deviation is larger, by √2 on a straight one and by 2 in a corner.
        """

        def build(part: Space, std: float, length: float) -> CovarianceOperator:
            return autoregressive(part, std, length, smoothness, solver_parameters)

        return _by_subspace(build, space, std, length)

    @staticmethod
    def from_samples(samples: Sequence[fd.Function]) -> "Covariance":
        """The sample covariance of some fields. It has no inverse, so it cannot be a prior."""
        if len(samples) < 2:
            raise InputError(f"A sample covariance needs at least 2 samples, not {len(samples)}.")
        space = samples[0].function_space()
        rows = [checked_values(each, space, f"Sample {i}") for i, each in enumerate(samples)]
        return Covariance(space, from_samples(Layout([space]), np.array(rows)))

    @staticmethod
    def from_operator(
        space: Space,
        apply: Callable[[fd.Cofunction], fd.Function],
        apply_inverse: Callable[[fd.Function], fd.Cofunction] | None = None,
    ) -> "Covariance":
        """Your own operator, tested on random vectors for symmetry and positivity.

        ``apply`` takes a ``Cofunction`` to a ``Function``. A prior needs ``apply_inverse`` too.
        """

        @no_annotations
        def action(values: Array) -> Array:
            result = apply(function(space.dual(), values))
            return checked_values(result, space, "The result of the covariance")

        @no_annotations
        def inverse(values: Array) -> Array:
            assert apply_inverse is not None
            return to_array(apply_inverse(function(space, values)))

        operator = CovarianceOperator("custom", action, inverse if apply_inverse else None)
        layout = Layout([space])
        require_covariance(action, layout.size, layout.dot, "The covariance")
        return Covariance(space, operator)

    def apply(self, dual: fd.Cofunction) -> fd.Function:
        """C times a ``Cofunction``. The tape records it, with C held fixed."""
        if not isinstance(dual, fd.Cofunction) or dual.function_space() != self.space.dual():
            raise InputError("A covariance acts on a Cofunction in the dual of its space.")
        return apply_symmetric("covariance", self._operator.action, [dual])[0]

    def apply_inverse(self, field: fd.Function) -> fd.Cofunction:
        """C⁻¹ times a ``Function``. The tape records it, with C held fixed."""
        checked_values(field, self.space, "The field")
        return apply_symmetric("covariance", self._operator.solve, [field])[0]

    def sample(self, seed: Seed) -> fd.Function:
        """A draw from N(0, C). A seed gives the same field on any number of ranks."""
        return function(self.space, self._operator.sample(np.random.default_rng(seed)))


# Ours or Firedrake's: one, or one for each control.
Covariances: TypeAlias = (
    Covariance | CovarianceOperatorBase | Sequence[Covariance | CovarianceOperatorBase]
)


def _by_subspace(
    build: Callable[..., CovarianceOperator], space: Space, *arguments: object
) -> Covariance:
    parts = parts_of(space)
    columns = [
        each if isinstance(each, tuple | list) else [each] * len(parts) for each in arguments
    ]
    if any(len(column) != len(parts) for column in columns):
        raise InputError(f"Give one value, or one for each of the {len(parts)} sub-spaces.")
    with stop_annotating():
        operators = [build(*row) for row in zip(parts, *columns)]
    return Covariance(space, side_by_side(operators, [local_size(part) for part in parts]))


def require_covariance(
    action: Callable[[Array], Array],
    size: int,
    dot: Callable[[Array, Array], float],
    what: str,
    directions: int = 12,
) -> None:
    """Test an operator for symmetry, and for negative directions in a small Krylov space."""
    vectors: list[Array] = []
    images = []
    vector = np.random.default_rng(0).standard_normal(size)
    for _ in range(directions):
        length = np.sqrt(dot(vector, vector))
        for earlier in 2 * vectors:
            vector = vector - dot(earlier, vector) * earlier
        if (remaining := np.sqrt(dot(vector, vector))) <= 1e-8 * length:
            break
        vectors.append(vector / remaining)
        images.append(vector := action(vectors[-1]))
    projected = np.array([[dot(left, right) for right in images] for left in vectors])
    _require_semi_definite(projected, what)


def scales_of(matrix: Array) -> Array:
    """The standard deviations in a covariance matrix, with the largest for any that it lacks."""
    variances = matrix.diagonal()
    return np.sqrt(np.where(variances > 0, variances, np.abs(matrix).max() or 1.0))


def require_covariance_matrix(matrix: Array, what: str) -> None:
    """Its correlations are tested, so that a variable in large units hides no fault of another."""
    scales = scales_of(np.nan_to_num(matrix, posinf=0, neginf=0))
    _require_semi_definite(matrix / np.outer(scales, scales), what, "relative variance")


def _require_semi_definite(matrix: Array, what: str, measure: str = "variance") -> None:
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} has a NaN or an infinity in it.")
    tolerance = 1e-8 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > tolerance:
        raise InputError(f"{what} is not symmetric.")
    if (lowest := np.linalg.eigvalsh(matrix)[0]) < -tolerance:
        raise InputError(
            f"{what} is not positive semi-definite: one direction has {measure} {lowest:.3g}."
        )


def require_variance(shares: Array, source: str) -> float:
    """The sum of a variance's shares, which a true covariance cannot make negative."""
    if not (variance := float(shares.sum())) >= -1e-10 * np.abs(shares).sum():
        raise InputError(
            f"The variance from {source} errors is {variance:.3g}: their covariance is not "
            "positive semi-definite."
        )
    return max(variance, 0.0)


def _operator_on(covariance: object, space: Space, what: str) -> CovarianceOperator:
    if isinstance(covariance, CovarianceOperatorBase):
        covariance = Covariance.from_operator(
            covariance.function_space(), covariance.apply_action, covariance.apply_inverse
        )
    if not isinstance(covariance, Covariance):
        raise InputError(
            f"{what} must be a Covariance, such as Covariance.diagonal(V, std), "
            f"not a {type(covariance).__name__}."
        )
    if covariance.space != space:
        raise InputError(
            f"{what} is on the wrong function space: ({describe(covariance.space)}) "
            f"instead of ({describe(space)})."
        )
    return covariance._operator


def scaled_covariance(
    covariances: Covariances, layout: Layout, factor: float, stretch: float = 1.0
) -> list[Covariance]:
    """With each standard deviation times a factor, and any correlation length times a stretch."""
    found = []
    for each, space in zip(enlist(covariances), layout.spaces):
        operator = _operator_on(each, space, "The covariance")
        if stretch != 1 and operator.stretched:
            operator = operator.stretched(stretch)
        found.append(Covariance(space, operator.times(factor)))
    return found


def operator_of(covariances: object, layout: Layout, what: str) -> CovarianceOperator:
    """One covariance for each field of a layout, ours or Firedrake's, as one operator."""
    covariances = enlist(covariances)
    if len(covariances) != len(layout.spaces):
        raise InputError(
            f"{what} needs one Covariance for each of the {len(layout.spaces)} controls, "
            f"but has {len(covariances)}."
        )
    operators = [_operator_on(*pair, what) for pair in zip(covariances, layout.spaces)]
    return side_by_side(operators, np.diff(layout.offsets))
