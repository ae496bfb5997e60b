"""The tape of a 4D-Var problem, and the linear maps that it defines."""

from collections.abc import Sequence

import numpy as np
from pyadjoint import Control, ReducedFunctional

from ..fields.arrays import Array, Layout, enlist
from ..models.model import Model, states_of
from ..tape.blocks import MisfitBlock, recording
from ..tape.sweeps import TapedCost
from ..tape.trajectory import Trajectory
from .misfits import BackgroundMisfit, DataMisfit


class Recording:
    """An ordinary tape of the cost. Arrays over observations run through all the sets in turn."""

    def __init__(
        self,
        model: Model,
        layout: Layout,
        point: Array,
        background: BackgroundMisfit,
        data: Sequence[DataMisfit],
    ) -> None:
        trajectory = Trajectory()
        with recording():
            control = layout.functions(point)
            controls = layout.delist([Control(each) for each in enlist(control)])
            total = MisfitBlock(background, enlist(control)).value
            states = []
            for state in states_of(model, control):
                trajectory.mark(state)
                states.append(state)
            self._blocks = [MisfitBlock(each, each.observed_fields(states)) for each in data]
            for block in self._blocks:
                total += block.value
            functional = ReducedFunctional(total, controls)
        self.cost = TapedCost(functional, trajectory)
        self.cost.trust_recording()
        self._ends = np.cumsum([len(each.target) for each in data])[:-1]

    def prediction(self, point: Array) -> Array:
        """H(x(θ))."""
        self.cost.value(point)
        return np.concatenate([block.prediction for block in self._blocks])

    def latest_tangent(self) -> Array:
        """The change of the prediction in the latest tangent sweep."""
        return np.concatenate([block.prediction_tangent for block in self._blocks])

    def observe(self, point: Array, direction: Array) -> Array:
        """G δθ, where G is the Jacobian of the prediction."""
        self.cost.tangent(point, direction)
        return self.latest_tangent()

    def observe_transposed(self, point: Array, weights: Array) -> Array:
        """Gᵀ w."""
        seeds: dict[object, Array] = {}
        for block, part in zip(self._blocks, np.split(weights, self._ends)):
            for variable, seed in zip(block.get_dependencies(), block.misfit.transpose(part)):
                seeds[variable] = seeds.get(variable, 0.0) + seed
        return self.cost.pull_back(point, seeds)
