"""What a built-in model is given, beside its controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import singledispatch

import firedrake as fd
import numpy as np

from ..fields.arrays import Array
from ..impact.qoi import QoI
from ..tape.cost import TapedCost


@dataclass(eq=False)
class ModelInputs:
    """``fields`` are ordinary inputs of the tape, whose names stand for a uniform change.

    A subclass adds inputs that the tape does not hold as such.
    """

    fields: Mapping[str, fd.Function] = field(default_factory=dict)

    def names(self) -> list[str]:
        """One for each value, so a series repeats its name."""
        return []

    def gradient(self, cost: TapedCost, qoi: QoI) -> Array:
        """The QoI's derivative by each, while the variables hold their derivatives along −ζ."""
        return np.empty(0)


@singledispatch
def inputs_of(model: object) -> ModelInputs:
    """Models register themselves. What a user's own reads is named with `Input`."""
    return ModelInputs()
