"""Private stand-ins for the fields and Constants of a form, into which values are loaded."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..fields.arrays import Array, Space, fill, is_real

Terminal: TypeAlias = fd.Function | fd.Constant
Symbolic = TypeVar("Symbolic", ufl.Form, ufl.classes.Expr)


def terminals_of(symbolic: ufl.Form | ufl.classes.Expr | None) -> list[Terminal]:
    """The fields and then the Constants, each in the order in which a signature numbers them."""
    if symbolic is None:
        return []
    is_form = isinstance(symbolic, ufl.Form)
    fields = symbolic.coefficients() if is_form else extract_coefficients(symbolic)
    return [*fields, *extract_firedrake_constants(symbolic)]


def distinct(terminals: Iterable[Terminal]) -> list[Terminal]:
    return list({id(each): each for each in terminals}.values())


def space_key(space: Space) -> Hashable:
    """Equal for spaces with the same unknowns, such as a space and its copy in a mixed one."""
    return tuple((id(part.mesh()), part.ufl_element(), id(part.node_set)) for part in space)


def kind_of(terminal: Terminal) -> Hashable:
    if isinstance(terminal, fd.Constant):
        return terminal.ufl_shape
    return space_key(terminal.function_space())


def is_uniform(terminal: Terminal) -> bool:
    """Whether it is the same few numbers everywhere, and on every rank."""
    return isinstance(terminal, fd.Constant) or is_real(terminal.function_space())


def blank(original: Terminal) -> Terminal:
    if isinstance(original, fd.Constant):
        return fd.Constant(np.zeros(original.ufl_shape))
    return fd.Function(original.function_space())


def along_constant(
    symbolic: Symbolic, constant: fd.Constant, direction: fd.Constant, mesh: fd.MeshGeometry
) -> Symbolic:
    """A derivative along a ``Constant``, which UFL takes for a literal."""
    step = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    moved = ufl.replace(expand_derivatives(symbolic), {constant: constant + step * direction})
    derivative = expand_derivatives(ufl.derivative(moved, step, ufl.as_ufl(1.0)))
    return ufl.replace(derivative, {step: ufl.zero()})


class Slots:
    """A copy of each terminal. An array that was loaded is never changed, so it is known again."""

    def __init__(self, originals: Sequence[Terminal]) -> None:
        # Copies made in the originals' order keep the forms' signatures, and so their kernels.
        copies = {id(each): blank(each) for each in sorted(originals, key=lambda x: x.count())}
        self.items = [copies[id(each)] for each in originals]
        self._held: list[Array | None] = [None] * len(originals)
        self._directions: dict[Hashable, Terminal] = {}

    def __getitem__(self, slot: int) -> Terminal:
        return self.items[slot]

    def load(self, values: Sequence[Array]) -> None:
        for slot, array in enumerate(values):
            if self._held[slot] is not array:
                self._held[slot] = None
                fill(self.items[slot], array)
                self._held[slot] = array

    def forget(self, slot: int) -> None:
        """Something else has written into it."""
        self._held[slot] = None

    def direction(self, slot: int, purpose: str = "tangent") -> Terminal:
        if (slot, purpose) not in self._directions:
            self._directions[slot, purpose] = blank(self.items[slot])
        return self._directions[slot, purpose]

    def used_in(self, *symbolics: ufl.Form | ufl.classes.Expr | None) -> tuple[int, ...]:
        used = {id(each) for symbolic in symbolics for each in terminals_of(symbolic)}
        return tuple(slot for slot, item in enumerate(self.items) if id(item) in used)
