"""All the inputs of a 4D-Var problem that have names: the model's, and the sensors'."""

from functools import cached_property

import numpy as np
import pandas as pd

from ..estimator.inputs import variables_read
from ..estimator.qoi import QoI
from ..estimator.uniform import uniform_values
from ..fields.arrays import Array
from ..models.inputs import inputs_of
from .formulation import Formulation
from .recording import Recording
from .sensor_inputs import SensorInputs


class NamedInputs:
    """``names`` has an entry for each value, so a series repeats its name."""

    def __init__(self, parts: Formulation) -> None:
        self._parts, self._model = parts, inputs_of(parts.model)
        self.fields = self._model.fields
        self._sets = [SensorInputs(each, parts.model.times) for each in parts.observations]

    @cached_property
    def _of_sensors(self) -> tuple[Array, list[str]]:
        """A sensor that is in several sets of observations has one position, and one clock."""
        names = [pd.Series(each.names()) for each in self._sets]
        keys = pd.concat(
            [pd.DataFrame({"name": n, "axis": n.groupby(n).cumcount()}) for n in names]
        )
        entries = keys.groupby(["name", "axis"], sort=False).ngroup().to_numpy()
        return entries, list(keys.drop_duplicates().name)

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index([*self._model.names(), *self.fields, *self._of_sensors[1]], dtype=str)

    def offsets(self, errors: Array) -> list[str]:
        """Those of the sensors that have one of these errors, which are by observation."""
        pairs = zip(self._sets, self._parts.by_set(errors))
        return [name for each, own in pairs for name in each.offsets_with(own)]

    def gradient(self, recording: Recording, by_data: Array, qoi: QoI) -> Array:
        """While the variables hold their derivatives along −ζ."""
        cost, by_set = recording.cost, self._parts.by_set
        of_fields = [
            sum(
                v.dot(v.or_zero(v.second), uniform_values(v.space)) for v in variables_read(cost, f)
            )
            for f in self.fields.values()
        ]
        own = zip(self._sets, by_set(by_data), by_set(recording.latest_slope()))
        of_sensors = np.concatenate([each.gradient(s, w, cost) for each, s, w in own])
        merged = np.bincount(self._of_sensors[0], of_sensors)
        return np.concatenate([self._model.gradient(cost, qoi), of_fields, merged])
