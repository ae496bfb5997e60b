"""The interpolation of an expression with a test function, against a cofunction."""

from collections.abc import Sequence

import numpy as np

from ...fields.arrays import Array, local_size
from ...operators.interpolation import Interpolation
from ...operators.sites import Site
from .step import Pieces, Step, Variable, plus


class DualInterpolation(Step):
    """The load v ↦ ⟨w, I(g, v)⟩, where I is linear in v. Its inputs are the fields g, and then w.

    ``slot`` is that of v among the engine's. Adjoints are derivatives of the number ⟨w, I(g, p)⟩,
    with the output's adjoint p in the place of v.
    """

    kind = "interpolate"

    def __init__(
        self, engine: Interpolation, slot: int, fields: Sequence[Variable], weight: Variable
    ) -> None:
        space = engine.slots[slot].function_space()
        super().__init__([*fields, weight], space.dual())
        self.engine, self.cache = engine, engine.cache
        self._slot, self._zero = slot, np.zeros(local_size(space))
        self._others = [k for k in range(len(fields) + 1) if k != slot]

    def _site(self, values: Sequence[Array], test: Array) -> Site:
        return self.engine.site([*values[: self._slot], test, *values[self._slot : -1]])

    def _directions(self, tangents: Pieces) -> dict[int, Array]:
        return {slot: each for slot, each in zip(self._others, tangents) if each is not None}

    def forward(self, values: list[Array]) -> Array:
        self._values = values
        load = self.engine.pull_back(self._site(values, self._zero), self._slot, values[-1])
        return self._zero if load is None else load

    def release(self) -> None:
        super().release()
        self._values = []

    def tangent(self, tangents: Pieces) -> Array | None:
        site, curvature = (
            self._site(self._values, self._zero),
            (self._values[-1], self._directions(tangents)),
        )
        return self.engine.pull_back(site, self._slot, tangents[-1], curvature)

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        site, weight = self._site(self._values, adjoint), self._values[-1]
        pairs = zip(self._others, wanted)
        pieces = [self.engine.pull_back(site, k, weight) if asked else None for k, asked in pairs]
        return [
            *pieces,
            self.engine.push_forward(site, {self._slot: adjoint}) if wanted[-1] else None,
        ]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        pieces = super().second_adjoint(second, wanted)
        if self.output.adjoint is None:
            return pieces
        site, tangents = (
            self._site(self._values, self.output.adjoint),
            [v.tangent for v in self.inputs],
        )
        directions = self._directions(tangents)
        for index, slot in enumerate(self._others):
            if wanted[index]:
                term = self.engine.pull_back(
                    site, slot, tangents[-1], (self._values[-1], directions)
                )
                pieces[index] = plus(pieces[index], term)
        if wanted[-1]:
            pieces[-1] = plus(pieces[-1], self.engine.push_forward(site, directions))
        return pieces
