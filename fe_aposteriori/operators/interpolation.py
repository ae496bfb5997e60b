"""An interpolation of an expression with its derivatives, each derived and compiled once.

Adjoints are transposed matrices. Firedrake 2026.10 caches its adjoint kernels without regard to
whether the dual argument is older than the coefficients, and so can swap the two.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import no_annotations, stop_annotating
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.domain import extract_domains

from ..fields.arrays import Array, Layout, Space, fill, function, local_size, to_array, view
from ..fields.cells import mesh_of
from .forms import Curvature
from .matrices import Matrix
from .operator_cache import OperatorCache
from .sites import Fingerprints, Geometry, Site
from .slots import Slots, Terminal, along_constant, is_uniform

Expression: TypeAlias = ufl.classes.Expr


def _has_jumps(expression: Expression, terminals: Sequence[Terminal]) -> bool:
    fields = [each for each in terminals if not is_uniform(each)]
    elements = [part.ufl_element() for each in fields for part in each.function_space()]
    lowered = expand_derivatives(apply_algebra_lowering(expression))
    return has_type(lowered, ufl.classes.Grad) or not all(e in fd.H1 for e in elements)


class Interpolation:
    """All the steps that interpolate one expression into one space share it."""

    def __init__(
        self,
        expression: Expression,
        terminals: Sequence[Terminal],
        space: Space,
        options: Mapping[str, object],
        geometries: Sequence[Geometry],
        cache: OperatorCache,
    ) -> None:
        self.slots, self.space, self.cache = Slots(terminals), space, cache
        self.expression = ufl.replace(expression, dict(zip(terminals, self.slots.items)))
        self.fingerprints, self.options = Fingerprints(geometries), options
        self._layout = Layout([space])
        self._result = fd.Function(space)
        self._depends: dict[int, tuple[int, ...]] = {}
        self._runs: dict[Hashable, tuple[Callable[[], object], Expression] | None] = {}

    def _prepared(
        self, key: Hashable, derive: Callable[[], Expression], as_matrix: bool = False
    ) -> tuple[Callable[[], object], Expression] | None:
        if key not in self._runs:
            with stop_annotating():
                expression, options = derive(), dict(self.options)
                if key != "value" and options.get("default_missing_val"):
                    options["default_missing_val"] = 0.0
                if key != "value" and isinstance(expression, ufl.classes.Zero):
                    self._runs[key] = None
                    return None
                space = self._broken[0] if as_matrix and self._broken else self.space
                interpolator = fd.get_interpolator(fd.interpolate(expression, space, **options))
                target = {"mat_type": "aij"} if as_matrix else {"tensor": self._result}
                # Between mixed spaces, Firedrake fails on its own default for the conditions.
                self._runs[key] = (interpolator._get_callable(bcs=(), **target), expression)
        return self._runs[key]

    @no_annotations
    def _field(self, key: Hashable, derive: Callable[[], Expression], start: float = 0.0) -> Array:
        fill(self._result, np.full(self._layout.size, start))
        prepared = self._prepared(key, derive)
        return to_array(prepared[0]() if prepared else self._result)

    def evaluate(self, site: Site) -> Array:
        """Unknowns outside a subset are zero."""
        self.slots.load(site.values)
        return self._field("value", lambda: self.expression)

    @cached_property
    def untouched(self) -> Array:
        """Which unknowns keep the values that they had."""
        low, high = (self._field("value", lambda: self.expression, start) for start in (0.0, 1.0))
        return (low == 0.0) & (high == 1.0)

    @cached_property
    def _broken(self) -> tuple[Space, Array] | None:
        """Where cells disagree on a node, the last to write wins, but a matrix would sum them.

        So matrices lead to the broken space, and these are its unknowns that win.
        """
        element, mesh = self.space.ufl_element(), mesh_of(self.space)
        if (
            len(self.space) > 1
            or element not in fd.H1
            or is_uniform(self._result)
            or any(each is not mesh for each in extract_domains(self.expression))
            or not _has_jumps(self.expression, self.slots.items)
        ):
            return None
        broken = self.space.broken_space()
        numbers = function(broken, np.arange(local_size(broken), dtype=float))
        winners = fd.assemble(fd.interpolate(numbers, self.space, **self.options))
        return broken, view(winners).round().astype(int)

    def _derivative(self, expression: Expression, slot: int, direction: Terminal) -> Expression:
        if isinstance(item := self.slots[slot], fd.Constant):
            return along_constant(expression, item, direction, mesh_of(self.space))
        return expand_derivatives(ufl.derivative(expression, item, direction))

    def _along(self, slots: tuple[int, ...]) -> Expression:
        terms = [self._derivative(self.expression, k, self.slots.direction(k)) for k in slots]
        return sum(terms[1:], start=terms[0])

    def _load(self, site: Site, directions: Mapping[int, Array]) -> None:
        self.slots.load(site.values)
        for slot, values in directions.items():
            fill(self.slots.direction(slot), values)

    def _matrix(self, site: Site, slot: int, along: Mapping[int, Array]) -> Matrix | None:
        """The derivative by a slot, of the expression or of its derivative along some others."""

        def derive() -> Expression:
            expression = self._along(tuple(along)) if along else self.expression
            trial = fd.TrialFunction(self.slots[slot].function_space())
            return self._derivative(expression, slot, trial)

        if (prepared := self._prepared(kind := (slot, *along), derive, as_matrix=True)) is None:
            return None
        run, expression = prepared

        @no_annotations
        def build(spare: Matrix | None) -> Matrix:
            self._load(site, along)
            assembled = run()
            assert isinstance(assembled, PETSc.Mat)
            return Matrix(expression, assembled.copy())

        if along:
            return build(None)
        if slot not in self._depends:
            self._depends[slot] = self.slots.used_in(expression)
        key = self.fingerprints.of(site, self._depends[slot])
        return self.cache.find((self, kind), key) or self.cache.add((self, kind), key, build)

    def push_forward(self, site: Site, directions: Mapping[int, Array]) -> Array | None:
        slots = tuple(directions)
        is_plain = isinstance(self.expression, fd.Function) and not is_uniform(self.expression)
        if is_plain and not self._broken and (matrix := self._matrix(site, 0, {})):
            return matrix.apply(directions[0])
        self._load(site, directions)
        return self._field(("tangent", slots), lambda: self._along(slots))

    def _pull_back(
        self, site: Site, slot: int, weight: Array, along: Mapping[int, Array]
    ) -> Array | None:
        if is_uniform(self.slots[slot]):
            unit, components = self.slots.direction(slot, "unit"), []
            expression = lambda: self._along(tuple(along)) if along else self.expression
            derive = lambda: self._derivative(expression(), slot, unit)
            self._load(site, along)
            for row in np.eye(len(view(unit))):
                fill(unit, row)
                change = self._field(("unit", slot, *along), derive)
                components.append(self._layout.dot(change, weight))
            return np.array(components)
        if (matrix := self._matrix(site, slot, along)) is None:
            return None
        if self._broken:
            broken, winners = self._broken
            weight = np.bincount(winners, weight * ~self.untouched, local_size(broken))
        result = matrix.apply(weight, transpose=True)
        if along:
            matrix.destroy()
        return result

    def pull_back(
        self, site: Site, slot: int, multiplier: Array | None, curvature: Curvature | None = None
    ) -> Array | None:
        """As `SlottedForm.pull_back`."""
        first = None if multiplier is None else self._pull_back(site, slot, multiplier, {})
        second = self._pull_back(site, slot, *curvature) if curvature and curvature[1] else None
        return second if first is None else first if second is None else first + second

    def site(self, values: Sequence[Array]) -> Site:
        return Site(values)
