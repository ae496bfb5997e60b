"""An interpolation of an expression with its derivatives, each derived and compiled once.

Values and tangents come from Firedrake's kernels. Adjoints are transposed matrices, one for each
pair of a sub-space of a field and a sub-space of the result. Each must reproduce the tangent kernel
on a probe. Where one does not, or Firedrake has none, it is recovered from that kernel's action.

Firedrake's adjoint kernels would not do. They average the cells around a node. And 2026.10 caches
them without regard to whether the dual argument is older than the coefficients, so can swap the
two.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_arguments

from ..fields.arrays import Array, Layout, Space, fill, is_real, local_size, parts_of, view
from .forms import Curvature
from .interpolation_target import Expression, Jacobian, Kernel, Options, Target
from .matrices import Matrix
from .operator_cache import OperatorCache
from .probing import Action, agree, recovered_matrix, scattered
from .sites import Fingerprints, Geometry, Site
from .slots import Slots, Terminal, along_constant, is_uniform


def _split(expression: Expression, space: Space) -> list[Expression]:
    """Its components, gathered for each sub-space."""
    if len(space) == 1:
        return [expression]
    components = (expression[k] for k in range(space.value_size))
    gathered = ([next(components) for _ in range(part.value_size)] for part in space)
    pairs = zip(gathered, space)
    return [ufl.as_tensor(np.reshape(own, part.value_shape)) for own, part in pairs]


def _trial_function(parts: Sequence[Space], index: int) -> Expression:
    """That of one sub-space, with zeros for the others."""
    trial = fd.TrialFunction(parts[index])
    if len(parts) == 1:
        return trial
    own = [trial[each] for each in np.ndindex(trial.ufl_shape)]
    padded = (own if k == index else [0] * part.value_size for k, part in enumerate(parts))
    return ufl.as_vector([component for each in padded for component in each])


class _Block:
    """The derivative of a sub-space of the result by one of a field, before it is given values."""

    def __init__(
        self, derivative: Expression, target: Target, source: Space, depends: tuple[int, ...]
    ) -> None:
        self.depends, self._derivative, self._comm = depends, derivative, source.comm
        self._assemble = target.assembler(derivative, source)
        self._probe = scattered(np.arange(local_size(source)), source.comm.rank)
        self._trusted = 0

    def _passes(self, jacobian: Jacobian, action: Action) -> bool:
        """Probes get rarer as they succeed. One where the derivative vanishes does not count."""
        if self._trusted.bit_count() <= 1:
            right = action(self._probe)
            if not agree(jacobian.apply(self._probe), right, self._comm):
                return False
            if not self._comm.allreduce(bool(np.any(np.abs(right) > 0))):
                return True
        self._trusted += 1
        return True

    def jacobian(self, action: Action) -> Jacobian:
        """At the values that are loaded. ``action`` applies the tangent kernel."""
        if self._assemble:
            jacobian = self._assemble()
            if self._passes(jacobian, action):
                return jacobian
            jacobian.destroy()
        recovered = recovered_matrix(action, len(self._probe), self._comm)
        return Jacobian(Matrix(self._derivative, recovered))


class Interpolation:
    """All the steps that interpolate one expression into one space share it."""

    def __init__(
        self,
        expression: Expression,
        terminals: Sequence[Terminal],
        space: Space,
        options: Options,
        geometries: Sequence[Geometry],
        cache: OperatorCache,
    ) -> None:
        self.slots, self.space, self.cache = Slots(terminals), space, cache
        self.expression = ufl.replace(expression, dict(zip(terminals, self.slots.items)))
        self.fingerprints, self.options = Fingerprints(geometries), options
        self._layout = Layout([space])
        self._kernels: dict[Hashable, Kernel | None] = {}
        self._blocks: dict[Hashable, _Block | None] = {}
        self._sources: dict[int, Layout] = {}
        field = self.expression
        self._is_plain = (
            isinstance(field, fd.Function)
            and not is_uniform(field)
            and len(field.function_space()) == len(space) == 1
        )

    @cached_property
    def _value(self) -> Kernel:
        return Kernel(self.expression, self.space, self.options)

    @cached_property
    def targets(self) -> list[Target]:
        pairs = zip(_split(self.expression, self.space), parts_of(self.space))
        return [Target(own, part, self.options) for own, part in pairs]

    def site(self, values: Sequence[Array]) -> Site:
        return Site(values)

    def evaluate(self, site: Site) -> Array:
        """Unknowns outside a subset are zero."""
        self.slots.load(site.values)
        return self._value()

    @cached_property
    def is_partial(self) -> bool:
        """Whether it may leave some unknowns of the field that it is written into."""
        if "subset" in self.options or "allow_missing_dofs" in self.options:
            return True
        return any(target.misses_points for target in self.targets)

    @cached_property
    def untouched(self) -> Array:
        """Which unknowns keep the values that they had."""
        return (self._value(start=0.0) == 0.0) & (self._value(start=1.0) == 1.0)

    def _derivative(self, expression: Expression, slot: int, direction: Terminal) -> Expression:
        item = self.slots[slot]
        if isinstance(item, fd.Constant):
            return along_constant(expression, item, direction, self.targets[0].space.mesh())
        return expand_derivatives(ufl.derivative(expression, item, direction))

    def _along(self, row: int, slots: Sequence[int]) -> Expression:
        """A target's expression, or its derivative along the directions of some slots."""
        expression = self.targets[row].expression
        terms = [self._derivative(expression, k, self.slots.direction(k)) for k in slots]
        return sum(terms[1:], start=terms[0]) if terms else expression

    def _load(self, site: Site, directions: Mapping[int, Array]) -> None:
        self.slots.load(site.values)
        for slot, values in directions.items():
            fill(self.slots.direction(slot), values)

    def _by(self, row: int, slot: int, along: Sequence[int]) -> Expression:
        return self._derivative(self._along(row, along), slot, self.slots.direction(slot, "probe"))

    def _tangent(self, row: int, slot: int | None, along: tuple[int, ...]) -> Array:
        """Of one target, along the directions that are loaded, and then along a slot's probe."""
        key, target = (row, slot, along), self.targets[row]
        if key not in self._kernels:
            derived = self._along(row, along) if slot is None else self._by(row, slot, along)
            self._kernels[key] = target.kernel(derived)
        kernel = self._kernels[key]
        return kernel() if kernel else np.zeros(local_size(target.space))

    def _source(self, slot: int) -> Layout:
        if slot not in self._sources:
            self._sources[slot] = Layout(parts_of(self.slots[slot].function_space()))
        return self._sources[slot]

    def _block(self, row: int, slot: int, column: int, along: tuple[int, ...]) -> _Block | None:
        key = (row, slot, column, along)
        if key not in self._blocks:
            parts, self._blocks[key] = self._source(slot).spaces, None
            trial = {self.slots.direction(slot, "probe"): _trial_function(parts, column)}
            derivative = expand_derivatives(ufl.replace(self._by(row, slot, along), trial))
            if extract_arguments(derivative):
                depends = self.slots.used_in(derivative)
                self._blocks[key] = _Block(derivative, self.targets[row], parts[column], depends)
        return self._blocks[key]

    def _jacobian(
        self, site: Site, row: int, slot: int, column: int, along: Mapping[int, Array]
    ) -> Jacobian | None:
        """The caller owns those of second derivatives, and the cache all others."""
        block = self._block(row, slot, column, tuple(along))
        if block is None:
            return None

        def action(values: Array) -> Array:
            if self._is_plain and not self.options.get("default_missing_val"):
                return self.evaluate(Site([values]))  # Another kernel would locate points again.
            source = self._source(slot)
            pieces = [values if k == column else None for k in range(len(source.spaces))]
            fill(self.slots.direction(slot, "probe"), source.join_pieces(pieces))
            return self._tangent(row, slot, tuple(along))

        def build(spare: Jacobian | None) -> Jacobian:
            self._load(site, along)
            return block.jacobian(action)

        if along:
            return build(None)
        kind, key = (self, (row, slot, column)), self.fingerprints.of(site, block.depends)
        return self.cache.find(kind, key) or self.cache.add(kind, key, build)

    def push_forward(self, site: Site, directions: Mapping[int, Array]) -> Array | None:
        if not directions:
            return None
        jacobian = self._jacobian(site, 0, 0, 0, {}) if self._is_plain else None
        if jacobian:
            return jacobian.apply(directions[0])
        self._load(site, directions)
        parts = [self._tangent(row, None, tuple(directions)) for row in range(len(self.targets))]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _onto_numbers(
        self, site: Site, slot: int, entries: range, weight: Array, along: Mapping[int, Array]
    ) -> Array:
        """The pull-back to the few unknowns of a ``Constant`` or a ``Real``, by a tangent each."""
        self._load(site, along)
        probe, components = self.slots.direction(slot, "probe"), []
        for entry in entries:
            fill(probe, np.eye(1, len(view(probe)), entry)[0])
            changes = [self._tangent(row, slot, tuple(along)) for row in range(len(self.targets))]
            components.append(self._layout.dot(np.concatenate(changes), weight))
        return np.array(components)

    def _onto_field(
        self, site: Site, slot: int, column: int, weight: Array, along: Mapping[int, Array]
    ) -> Array | None:
        result = None
        weight = self._layout.once(weight)  # Each rank has a row for a Real unknown.
        weights = self._layout.split_parts(weight) if len(self.targets) > 1 else [weight]
        for row, own in enumerate(weights):
            jacobian = self._jacobian(site, row, slot, column, along)
            if jacobian is None:
                continue
            term = jacobian.apply_transpose(own)
            result = term if result is None else result + term
            if along:
                jacobian.destroy()
        return result

    def _pull_back(
        self, site: Site, slot: int, weight: Array, along: Mapping[int, Array]
    ) -> Array | None:
        if is_uniform(self.slots[slot]):
            return self._onto_numbers(site, slot, range(len(site.values[slot])), weight, along)
        source, pieces = self._source(slot), list[Array | None]()
        for column, part in enumerate(source.spaces):
            if is_real(part):
                entries = range(*source.offsets[column : column + 2])
                pieces.append(self._onto_numbers(site, slot, entries, weight, along))
            else:
                pieces.append(self._onto_field(site, slot, column, weight, along))
        return pieces[0] if len(pieces) == 1 else source.join_pieces(pieces)

    def pull_back(
        self, site: Site, slot: int, multiplier: Array | None, curvature: Curvature | None = None
    ) -> Array | None:
        """As `SlottedForm.pull_back`."""
        first = None if multiplier is None else self._pull_back(site, slot, multiplier, {})
        second = self._pull_back(site, slot, *curvature) if curvature and curvature[1] else None
        return second if first is None else first if second is None else first + second
