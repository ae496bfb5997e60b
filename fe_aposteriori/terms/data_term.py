"""The term of a cost that compares a run with one set of observations."""

import copy
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..exceptions import InputError
from ..fields.arrays import Array, Space, global_sum
from ..fields.points import FLAT_TOLERANCE, evaluation_matrix
from ..operators.forms import Bilinear
from ..solvers.lanczos import Operator
from ..tape.steps.array_steps import Penalty
from ..tape.steps.step import Pieces
from .losses import LOSSES
from .observations import Observations, channels_of, noise_of
from .sampling import Sampling, interpolation_in_time
from .sensors import AXES, nonlinear_part_of, numbering_of
from .sharing import Share

LARGEST_CORRELATED_GROUP = 10_000


def _marginal(weigh: Operator, left_out: Array) -> Operator:
    """From R⁻¹ to the inverse of the covariance of the other observations, with zeros for these."""
    kept, group = 1.0 * ~left_out, np.flatnonzero(left_out)
    probe = left_out * np.random.default_rng(0).uniform(1, 2, len(kept))
    if not (kept * weigh(probe)).any():
        return lambda values: weigh(kept * values)
    if len(group) > LARGEST_CORRELATED_GROUP:
        raise InputError(
            f"A group of {len(group):,} correlated observations is too large to leave out. Take "
            f"more blocks, of at most {LARGEST_CORRELATED_GROUP:,}."
        )
    spread = lambda values: np.bincount(group, values, len(kept))
    block = [weigh(np.bincount([index], [1.0], len(kept)))[group] for index in group]
    factors = scipy.linalg.cho_factor(block)

    def apply(values: Array) -> Array:
        weighted = weigh(kept * values)
        inside = scipy.linalg.cho_solve(factors, weighted[group], check_finite=False)
        return kept * (weighted - weigh(spread(inside)))

    return apply


class DataTerm:
    """½ (H(x) − y)ᵀ R⁻¹ (H(x) − y), or a robust loss, for one set of observations.

    Its arrays hold this rank's ``share`` of the observations.

    Attributes
    ----------
    times, steps
        The time of each state of the run, and the numbers of the states that are observed.
    reads_samples
        Whether its inputs are what the sensors read of those states, and not the fields.
    """

    def __init__(
        self, observations: Observations, times: Array, loss: str | None, reads_samples: bool
    ) -> None:
        self.times = times
        self.reads_samples = reads_samples
        self.sensors = observations.sensors
        self.share = Share(observations)
        self._weights = interpolation_in_time(observations.table.time.to_numpy(), times)
        columns, width = self.share.columns, self.share.matrix.shape[0]
        if reads_samples:
            columns, width = channels_of(observations)[self.share.rows], len(self.sensors)
        self._sampling = Sampling(self._weights, columns, width, self.share.rows)
        self.steps = self._sampling.steps
        # The rate of change at the last observation takes one more state.
        self.states_needed = int(self.steps[-1]) + 2
        self._is_whole = numbering_of(self.sensors) is not None
        self._state(observations, loss)

    def _state(self, observations: Observations, loss: str | None) -> None:
        self.observations = observations
        self.loss = loss
        self._noise = noise_of(observations)
        rows, table = self.share.rows, observations.table
        self.target = table.value.to_numpy()[rows]
        part = self._noise.part
        self._weigh = part(rows) if part else self._on_share(self._noise.solve)
        self._precisions = np.empty(0) if loss is None else 1 / table["std"].to_numpy()[rows]

    def restated(self, observations: Observations, loss: str | None) -> "DataTerm":
        """For the same sensors and times, with other values, noise or loss."""
        other = copy.copy(self)
        other._state(observations, loss)
        return other

    def without(self, left_out: Array) -> "DataTerm":
        """``left_out`` has an entry for every observation."""
        other = copy.copy(self)
        if self.loss is None:
            other._weigh = self._on_share(_marginal(self._noise.solve, left_out))
        else:
            other._precisions = self._precisions * ~left_out[self.share.rows]
        return other

    def _on_share(self, operator: Operator) -> Operator:
        """One that joins the observations of several ranks is applied whole, by each."""
        return lambda own: operator(self.share.gathered(own))[self.share.rows]

    def dot(self, left: Array, right: Array) -> float:
        return float(global_sum(self.share.comm, left @ right))

    @property
    def terms(self) -> Callable[[Array, Array], list[Bilinear]] | None:
        if self.reads_samples:
            return None
        if not self._is_whole:
            return lambda left, right: []
        terms = self._noise.terms
        return terms and (lambda *pair: terms(*map(self.share.gathered, pair)))

    def apply(self, fields: Pieces) -> Array:
        channels = fields if self.reads_samples else self.share.measure(fields)
        return self._sampling.of_channels(channels)

    def transpose(self, weighted: Array) -> Pieces:
        rows = self._sampling.transpose(weighted)
        if self.reads_samples:
            return list(global_sum(self.share.comm, rows))
        return self.share.spread(rows)

    def sampler(self, space: Space) -> Callable[[Array], Pieces] | None:
        if self._is_whole or nonlinear_part_of(self.sensors):
            return None
        points = self.sensors.table.filter(AXES).to_numpy(float)[:: space.value_size]
        transposed = evaluation_matrix(space, points, str, FLAT_TOLERANCE).T
        whole = Sampling(self._weights, channels_of(self.observations), len(self.sensors))
        return lambda own: [transposed @ row for row in whole.transpose(self.share.gathered(own))]

    def penalty(self, residual: Array) -> Penalty:
        if self.loss is None:
            weighted = self._weigh(residual)
            return Penalty(self.dot(residual, weighted) / 2, weighted, self._weigh)
        value, slope, curvature = LOSSES[self.loss](self._precisions * residual)
        weights = curvature * self._precisions**2
        total = global_sum(self.share.comm, value.sum())
        return Penalty(total, slope * self._precisions, lambda change: weights * change)
