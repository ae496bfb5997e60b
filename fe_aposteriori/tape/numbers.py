"""A short array as a value on a tape."""

from typing import Self

import numpy as np
from pyadjoint import OverloadedType

from ..fields.arrays import Array


class Numbers(OverloadedType):
    """A few numbers that every rank holds, such as what some sensors read of one state.

    Only one block writes it, and in place. So it is its own checkpoint, which no schedule can drop.
    """

    def __init__(self, values: Array) -> None:
        super().__init__()
        self.values = values

    def _ad_create_checkpoint(self) -> Self:
        return self

    def _ad_restore_at_checkpoint(self, checkpoint: Self) -> Self:
        return checkpoint

    def _ad_init_zero(self, dual: bool = False) -> Array:
        return np.zeros_like(self.values)
