"""Steps that assemble or interpolate."""

from collections.abc import Sequence

import numpy as np

from ...fields.arrays import Array, Space
from ...operators.form_engine import FormEngine
from ...operators.interpolation import Interpolation
from .step import Pieces, Step, Variable, plus

ONE = np.ones(1)


def directions_of(tangents: Pieces, first: int = 0) -> dict[int, Array]:
    return {slot: each for slot, each in enumerate(tangents, first) if each is not None}


class FieldStep(Step):
    """A linear form or an interpolation, with an input for each of its slots."""

    def __init__(
        self, engine: FormEngine | Interpolation, inputs: Sequence[Variable], space: Space | None
    ) -> None:
        super().__init__(inputs, space)
        self.engine, self.cache = engine, engine.cache
        self.kind = "interpolate" if isinstance(engine, Interpolation) else "assemble"

    def forward(self, values: list[Array]) -> Array:
        self.site = self.engine.site(values)
        return self.engine.evaluate(self.site)

    def release(self) -> None:
        super().release()
        vars(self).pop("site", None)

    def tangent(self, tangents: Pieces) -> Array | None:
        return self.engine.push_forward(self.site, directions_of(tangents))

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        pull = self.engine.pull_back
        return [pull(self.site, k, adjoint) if asked else None for k, asked in enumerate(wanted)]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        curvature, pull = None, self.engine.pull_back
        if self.output.adjoint is not None:
            curvature = (self.output.adjoint, directions_of([v.tangent for v in self.inputs]))
        return [
            pull(self.site, slot, second, curvature) if asked else None
            for slot, asked in enumerate(wanted)
        ]


class FunctionalStep(FieldStep):
    """An assembled number. Its gradient serves all the sweeps at one point."""

    keeps_gradients = True

    def forward(self, values: list[Array]) -> Array:
        self._gradients: dict[int, Array | None] = {}
        return super().forward(values)

    def release(self) -> None:
        super().release()
        self._gradients = {}

    def _gradient(self, slot: int) -> Array | None:
        if slot not in self._gradients:
            self._gradients[slot] = self.engine.pull_back(self.site, slot, ONE)
        return self._gradients[slot]

    def tangent(self, tangents: Pieces) -> Array:
        pairs = ((slot, self._gradient(slot), t) for slot, t in directions_of(tangents).items())
        return np.array(
            [sum((self.inputs[k].dot(g, t) for k, g, t in pairs if g is not None), 0.0)]
        )

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        gradients = (self._gradient(slot) if asked else None for slot, asked in enumerate(wanted))
        return [None if each is None else adjoint * each for each in gradients]

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        pieces = Step.second_adjoint(self, second, wanted)
        if (adjoint := self.output.adjoint) is None:
            return pieces
        curvature = (ONE, directions_of([each.tangent for each in self.inputs]))
        for slot, asked in enumerate(wanted):
            bending = self.engine.pull_back(self.site, slot, None, curvature) if asked else None
            if bending is not None:
                pieces[slot] = plus(pieces[slot], adjoint * bending)
        return pieces
