"""A functional or a linear form with its derivatives, each derived and compiled once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, cast

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from ..fields.arrays import Array, Space, fill, is_real, local_size, view
from .compiled_form import CompiledForm
from .matrices import Parameters, keep_communicator
from .slots import Slots, Terminal, along_constant

# The first-order multiplier p, and the direction of each slot that has one.
Curvature: TypeAlias = tuple[Array, Mapping[int, Array]]
Remembered = TypeVar("Remembered")


class Bilinear(NamedTuple):
    """A weight times a form with two arguments, at two fields."""

    weight: float
    form: ufl.Form
    left: Array
    right: Array


def is_empty(form: object) -> bool:
    return not isinstance(form, ufl.Form) or form.empty()


def total(forms: Sequence[ufl.Form | None]) -> ufl.Form | None:
    present: list[ufl.Form] = [form for form in forms if not is_empty(form)]
    return sum(present[1:], start=present[0]) if present else None


class SlottedForm:
    """A private copy of a form F(c₀, c₁, …), whose terminals are slots to load values into.

    ``space`` is that of its test function, or None for a functional, whose multiplier is 1.
    """

    def __init__(
        self, form: ufl.Form, terminals: Sequence[Terminal], parameters: Parameters | None
    ) -> None:
        self.slots, self.compiler_parameters = Slots(terminals), parameters
        self.form = ufl.replace(form, dict(zip(terminals, self.slots.items)))
        self.mesh = form.ufl_domains()[0]
        self.comm = self.mesh.comm
        keep_communicator(self.comm)
        self.space: Space | None = None
        self._multipliers: list[fd.Function | None] = [None, None]
        if form.arguments():
            self.space = form.arguments()[0].function_space()
            self._multipliers = [fd.Function(self.space), fd.Function(self.space)]
        self.size = 1 if self.space is None else local_size(self.space)
        fields = [each for each in self.slots.items if isinstance(each, fd.Function)]
        spaces = [each.function_space() for each in fields] if self.space is None else [self.space]
        self.dimension = max((space.dim() for space in spaces), default=1)
        self._known: dict[Hashable, object] = {}

    def _remember(self, key: Hashable, build: Callable[[], Remembered]) -> Remembered:
        if key not in self._known:
            with stop_annotating():
                self._known[key] = build()
        return cast(Remembered, self._known[key])

    def assemble(self, key: Hashable, build: Callable[[], ufl.Form | None]) -> Array | None:
        """A form of the slots at the loaded values, or None if it is zero."""

        def compile_form() -> CompiledForm | None:
            if is_empty(form := build()) or is_empty(form := expand_derivatives(form)):
                return None
            return CompiledForm(form, self.compiler_parameters)

        compiled = self._remember(key, compile_form)
        return None if compiled is None else compiled()

    def evaluate(self) -> Array:
        result = self.assemble("value", lambda: self.form)
        return np.zeros(self.size) if result is None else result

    def _derivative(self, form: ufl.Form, slot: int, direction: Terminal | None = None) -> ufl.Form:
        item = self.slots[slot]
        if isinstance(item, fd.Constant):
            direction = self.slots.direction(slot, "unit") if direction is None else direction
            return along_constant(form, item, direction, self.mesh)
        return form if is_empty(form) else fd.derivative(form, item, direction)

    def _along(self, form: ufl.Form, slots: Sequence[int]) -> ufl.Form | None:
        return total([self._derivative(form, slot, self.slots.direction(slot)) for slot in slots])

    def _gradient(self, slot: int, order: int) -> ufl.Form:
        """The derivative of p·F, with the multiplier of that order."""
        tests = dict.fromkeys(self.form.arguments(), self._multipliers[order])
        return self._derivative(ufl.replace(self.form, tests) if tests else self.form, slot)

    def lagrangian(self, along: Sequence[int]) -> tuple[ufl.Form, list[Terminal]]:
        """q·F + p·Ḟ, and its terminals: the slots, the directions of some, and then q and p."""
        q, p = (fd.Function(self.space) if self.space else fd.Constant(0.0) for _ in range(2))
        tests = self.form.arguments()
        times = lambda each: ufl.replace(self.form, {tests[0]: each}) if tests else each * self.form
        form = total([times(q), self._along(times(p), along)])
        return form, [*self.slots.items, *map(self.slots.direction, along), q, p]

    def _makes_sparse_matrix(self, slots: tuple[int, ...]) -> bool:
        items = [self.slots[slot] for slot in slots]
        if len(self.form.ufl_domains()) > 1 or any(isinstance(i, fd.Constant) for i in items):
            return False
        spaces = [item.function_space() for item in items] + [self.space or ()]
        return not any(is_real(part) for space in spaces for part in space)

    def bilinear_form(self, slots: tuple[int, ...]) -> ufl.Form | None:
        """∂F/∂a for one slot, or ∂²(p·F)/∂a∂b for two; None if it makes no sparse matrix."""

        def derive() -> ufl.Form | None:
            if not self._makes_sparse_matrix(slots):
                return None
            form = self.form if len(slots) == 1 else self._gradient(slots[0], 1)
            form = expand_derivatives(self._derivative(form, slots[-1]))
            return None if is_empty(form) else form

        return self._remember(("bilinear", slots), derive)

    def curved_along(self, slot: int) -> tuple[int, ...]:
        """The slots with which ∂F/∂(slot) changes."""
        gradient = lambda: expand_derivatives(self._gradient(slot, 0))
        return self._remember(("curved", slot), lambda: self.slots.used_in(gradient()))

    def _load_directions(self, directions: Mapping[int, Array]) -> None:
        for slot, values in directions.items():
            fill(self.slots.direction(slot), values)

    def push_forward(self, directions: Mapping[int, Array]) -> Array | None:
        """Σ ∂F/∂(slot) · direction."""
        slots = tuple(directions)
        self._load_directions(directions)
        return self.assemble(("tangent", slots), lambda: self._along(self.form, slots))

    def pull_back(
        self, slot: int, multiplier: Array | None, curvature: Curvature | None = None
    ) -> Array | None:
        """(∂F/∂slot)ᵀ multiplier + Σ (∂²F/∂slot ∂other · direction)ᵀ p, in one assembly."""
        along = tuple(curvature[1]) if curvature else ()

        def build() -> ufl.Form | None:
            first = None if multiplier is None else self._gradient(slot, 0)
            return total([first, self._along(self._gradient(slot, 1), along)])

        for field, values in zip(self._multipliers, (multiplier, curvature and curvature[0])):
            if field is not None and values is not None:
                fill(field, values)
        if curvature:
            self._load_directions(curvature[1])
        key = ("adjoint", slot, multiplier is None, along)
        if not isinstance(self.slots[slot], fd.Constant):
            return self.assemble(key, build)
        unit, components = self.slots.direction(slot, "unit"), []
        for row in np.eye(len(view(unit))):
            fill(unit, row)
            if (component := self.assemble(key, build)) is None:
                return None
            components.append(component)
        return np.concatenate(components)
