"""The parts of a 4D-Var problem as flat arrays and operators, which is how studies use them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from pyadjoint import ReducedFunctional, stop_annotating

from ..estimator.covariance import Covariances, operator_of
from ..estimator.covariance_kinds import CovarianceOperator, repeated, side_by_side
from ..estimator.stated import Errors, PerSet
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, function, view
from ..models.model import Model, returns_new_states, states_of
from ..operators.library import Library
from ..tape.audit import warn_of_misplaced_marks
from ..tape.compiled import Compiled
from ..tape.trajectory import Trajectory
from .errors import background_error, forcing_error, model_error, require_errors
from .misfits import BackgroundMisfit, DataMisfit
from .observations import Observations, channels_of, finite_per_observation, noise_of, per_name
from .recording import Recording, record, record_within


@dataclass(eq=False)
class Formulation:
    """Arrays over observations run through all the sets in turn.

    ``covariance`` is B, and ``noise`` R. With ``model_noise`` Q, each step's error is a hidden
    control of the ``layout``. The ``background`` and the ``prior`` are of all its controls.
    """

    model: Model
    layout: Layout
    background: Array
    covariance: CovarianceOperator
    observations: Sequence[Observations]
    model_noise: Covariances | None = None
    loss: str | None = None
    library: Library = field(default_factory=Library)
    memory_limit: float | None = None

    def __post_init__(self) -> None:
        sets = self.observations
        self.noise = side_by_side([noise_of(each) for each in sets], [len(each) for each in sets])
        self._data = [DataMisfit(each, self.model.times, self.loss) for each in sets]
        self.prior, hidden = self.covariance, self.layout.hidden
        if hidden:
            one = Layout(hidden[:1])
            steps = repeated(operator_of(self.model_noise, one, "model_noise"), one, len(hidden))
            sizes = [self.layout.shown.size, one.size * len(hidden)]
            self.prior = side_by_side([self.covariance, steps], sizes)

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.concat([each.table for each in self.observations], ignore_index=True)

    @property
    def values(self) -> Array:
        return self.table.value.to_numpy()

    @cached_property
    def channels(self) -> Array:
        """A number for each observation's channel, different for each set."""
        starts = np.cumsum([0] + [len(each.sensors) for each in self.observations])
        return np.concatenate([a + channels_of(each) for a, each in zip(starts, self.observations)])

    def _background_misfit(self) -> BackgroundMisfit:
        return BackgroundMisfit(self.layout, self.background, self.prior)

    def tape(self, point: Array) -> tuple[ReducedFunctional, Trajectory, Compiled]:
        background = self._background_misfit()
        return record(self.model, self.layout, point, background, self._data, self.library)

    def record(self, point: Array | None = None) -> Recording:
        """A new recording, of what the model's fields hold now."""
        point, data = self.background if point is None else point, self._data
        if self.memory_limit is None:
            _, trajectory, tape = self.tape(point)
        else:
            parts = (self.model, self.layout, point, self._background_misfit(), data, self.library)
            trajectory, tape, data = record_within(self.memory_limit, *parts)
        recording = Recording(tape, trajectory, self.layout, data)
        if not returns_new_states(self.model):
            warn_of_misplaced_marks(recording.cost)
        return recording

    def predict(self, point: Array) -> Array:
        """H(x(θ)), with no tape."""
        layout, pieces = self.layout, self.layout.split(point)[len(self.layout.shown.spaces) :]
        with stop_annotating():
            errors, control = list(map(function, layout.hidden, pieces)), layout.functions(point)
            channels: list[list[Array]] = [[] for _ in self._data]
            for k, state in enumerate(states_of(self.model, control, errors)):
                for each, own in zip(self._data, channels):
                    if (seen := each.observed_field(k, state)) is not None:
                        own.append(each.channels(view(seen)))
        pairs = zip(self._data, channels)
        return np.concatenate(
            [e.share.gathered(e.on_channels().apply(list(own))) for e, own in pairs]
        )

    def per_observation(self, given: PerSet, what: str, unnamed: float = 0.0) -> Array:
        sets = self.observations
        if isinstance(given, Mapping):
            if not np.isfinite(list(given.values())).all():
                raise InputError(f"{what} must be finite.")
            return per_name(self.table, given, what, default=unnamed)
        if len(sets) == 1:
            given = [given]
        elif not isinstance(given, list | tuple) or len(given) != len(sets):
            given = self.by_set(given) if np.ndim(given) else [given] * len(sets)
        return np.concatenate([finite_per_observation(*pair, what) for pair in zip(sets, given)])

    def by_set(self, values: Array) -> list[Array]:
        return np.split(
            np.asarray(values), np.cumsum([len(each) for each in self.observations])[:-1]
        )

    def scaled(self, errors: Errors, scale: float) -> Errors:
        """The errors times a number, with the data's as one array."""
        require_errors(errors)
        data, shift = errors.data, background_error(errors, self.layout)
        return Errors(
            data=None if data is None else scale * self.per_observation(data, "The data error"),
            background=None if shift is None else self.layout.functions(scale * shift),
            model=model_error(errors, self.model.space, scale),
            forcing=forcing_error(errors, scale),
        )
