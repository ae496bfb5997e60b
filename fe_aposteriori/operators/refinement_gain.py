"""How much a functional changes if its fields are reconstructed, and where."""

from collections import deque
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives

from ..fields.arrays import Array, Space, degree_of, fill, is_real, local_size, view
from ..fields.reconstruction import Reconstruction, can_reconstruct
from .compiled_form import CompiledForm
from .forms import is_empty
from .slots import Slots, Terminal, is_uniform

REMEMBERED = 12


class Reconstructions:
    """Those of one mesh. A state is read by several steps, so the latest few are kept."""

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        self.mesh, self.vertices = mesh, fd.FunctionSpace(mesh, "CG", 1)
        self._known: dict[Space, Reconstruction] = {}
        self._latest: deque[tuple[Array, Space, tuple[Array, Array]]] = deque(maxlen=REMEMBERED)

    def applies_to(self, terminal: Terminal) -> bool:
        parts = () if is_uniform(terminal) else terminal.function_space()
        is_ours = lambda part: part.mesh() is self.mesh and (is_real(part) or can_reconstruct(part))
        return bool(len(parts)) and all(map(is_ours, parts))

    def richer(self, space: Space) -> Space:
        return Reconstruction.of(space, self._known).richer

    def variation(self, space: Space, values: Array) -> Array:
        return Reconstruction.of(space, self._known).variation(values)

    def of(self, space: Space, values: Array | None) -> tuple[Array, Array]:
        """The field in the richer space, and the detail that it lacks."""
        if values is None:
            return (zeros := np.zeros(local_size(self.richer(space)))), zeros
        for earlier, own, found in self._latest:
            if earlier is values and own == space:
                return found
        found = Reconstruction.of(space, self._known)(values)
        self._latest.append((values, space, found))
        return found


class RefinementGain:
    """The functional's derivative toward the reconstructed fields.

    Each vertex gets the part along its hat function times the detail. That cancels the fluxes
    between cells, as integrating by parts would.
    """

    @no_annotations
    def __init__(
        self, functional: ufl.Form, terminals: Sequence[Terminal], known: Reconstructions
    ) -> None:
        self._known, self._spaces, stand_ins = known, dict[int, Space](), []
        for slot, each in sorted(enumerate(terminals), key=lambda pair: pair[1].count()):
            if known.applies_to(each):
                self._spaces[slot] = each.function_space()
                each = fd.Function(known.richer(each.function_space()))
            stand_ins.append((slot, each))
        self._slots = Slots([each for _, each in sorted(stand_ins, key=lambda pair: pair[0])])
        length = fd.Function(fd.FunctionSpace(known.mesh, "DG", 0))
        moved, hat = list(self._slots.items), fd.TestFunction(known.vertices)
        for slot in self._spaces:
            moved[slot] = moved[slot] + length * hat * self._slots.direction(slot)
        form = ufl.replace(expand_derivatives(functional), dict(zip(terminals, moved)))
        form = expand_derivatives(ufl.derivative(form, length, ufl.as_ufl(1.0)))
        form = ufl.replace(form, {length: ufl.zero()})
        least = 2 * max(map(degree_of, self._spaces.values()), default=1) + 2
        self._form = None
        if not is_empty(form):
            rules = (each.metadata().get("quadrature_degree", 0) for each in form.integrals())
            degrees = ({"quadrature_degree": max(least, rule)} for rule in rules)
            integrals = [a.reconstruct(metadata=b) for a, b in zip(form.integrals(), degrees)]
            self._form = CompiledForm(ufl.Form(integrals))

    def __call__(self, values: Sequence[Array | None]) -> Array:
        """By vertex, in two rows: at these values of the terminals, and halfway. None is zero."""
        if self._form is None:
            return np.zeros((2, local_size(self._known.vertices)))
        for slot, own in enumerate(values):
            if slot in self._spaces:
                own, detail = self._known.of(self._spaces[slot], own)
                fill(self._slots.direction(slot), detail)
            fill(self._slots[slot], 0.0 * view(self._slots[slot]) if own is None else own)
        at_start = self._form()
        for slot in self._spaces:
            fill(self._slots[slot], view(self._slots.direction(slot)) / 2, add=True)
        return np.array([at_start, self._form()])
