"""Inputs that are known by name: a `Model`'s, and each sensor's offset, position and clock."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..covariance.covariance import require_covariance_matrix
from ..exceptions import InputError
from ..fields.arrays import Array, enlist
from ..impact.inputs import Input, Sensitivity, variables_read
from ..impact.qoi import QoI
from ..models.inputs import inputs_of
from ..models.model import Model
from ..operators.uniform import uniform_values
from ..solvers.covariance_operator import CovarianceOperator
from ..spelling import nearest
from ..tape.cost import TapedCost
from ..tape.steps.step import Variable
from ..terms.cost_terms import Terms
from .sensor_inputs import SensorInputs

EVERY = "* "


@dataclass(frozen=True, eq=False)
class NamedTerm:
    """Some ``entries`` of the array that holds the values of all named inputs, end to end."""

    entries: Array
    bias: Array | None
    noise: CovarianceOperator | None
    like = Variable(None)


def is_named(spec: Input) -> bool:
    return isinstance(enlist(spec.value)[0], str)


def _entries(names: pd.Index, name: str) -> Array:
    found = names == name
    if not found.any() and name.startswith(EVERY):
        found = names.str.endswith(name[1:])
    if not found.any():
        hint = (
            nearest(name, names.unique())
            if len(names)
            else "Only a FourDVar or a misfit has named ones."
        )
        raise InputError(f"There is no input {name!r}. {hint}")
    return np.flatnonzero(found)


def _numbers(given: object, count: int, what: str) -> Array:
    try:
        numbers = np.broadcast_to(np.asarray(given, dtype=float).ravel(), count)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, or one for each of its {count}.") from None
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite.")
    return numbers


def named_term(row: str, spec: Input, names: pd.Index) -> NamedTerm:
    entries = pd.unique(np.concatenate([_entries(names, name) for name in enlist(spec.value)]))
    count, bias, noise = len(entries), None, None
    if spec.bias is not None:
        bias = _numbers(spec.bias, count, f"The bias of {row!r}")
    if spec.std is not None:
        if np.any((stds := _numbers(spec.std, count, f"The std of {row!r}")) < 0):
            raise InputError(f"The std of {row!r} cannot be negative.")
        noise = CovarianceOperator("diagonal", lambda dual: stds**2 * dual)
    if spec.covariance is not None:
        what = f"The covariance of {row!r}"
        if np.shape(spec.covariance) != (count, count):  # type: ignore[arg-type]
            raise InputError(f"{what} must be a {count} × {count} matrix.")
        require_covariance_matrix(matrix := np.array(spec.covariance, dtype=float), what)
        noise = CovarianceOperator("full", lambda dual: matrix @ dual)
    return NamedTerm(entries, bias, noise)


def as_named_sensitivity(gradient: Array, names: pd.Index) -> Sensitivity:
    if len(gradient) == 1:
        return float(gradient[0])
    return gradient if names.nunique() == 1 else pd.Series(gradient, index=names)


def unstated_table(gradient: Array, names: pd.Index, std: float) -> pd.DataFrame:
    """For an input of several values, the errors are taken as independent and of one size."""
    values = pd.DataFrame({"sum": gradient, "square": gradient**2, "count": 1}, index=names)
    sums = values.groupby(level=0, sort=False).sum()
    sensitivity = sums["sum"].where(sums["count"] == 1, sums["square"] ** 0.5)
    matching = (std / sensitivity.abs()).fillna(np.inf)
    return pd.DataFrame({"sensitivity": sensitivity, "matching": matching}).rename_axis("input")


class NamedInputs:
    """``names`` has an entry for each value, so a series repeats its name."""

    def __init__(self, terms: Terms, model: Model | None) -> None:
        self._terms = terms
        self._model = None if model is None else inputs_of(model)
        self.fields = self._model.fields if self._model else {}
        self._sets = [SensorInputs(each.term) for each in terms.data]

    @cached_property
    def _of_sensors(self) -> tuple[Array, list[str]]:
        """A sensor that is in several sets of observations has one position, and one clock."""
        names = [pd.Series(own) for own in self._terms.joined([s.names() for s in self._sets])]
        if not names:
            return np.empty(0, int), []
        keys = pd.concat(
            [pd.DataFrame({"name": n, "axis": n.groupby(n).cumcount()}) for n in names]
        )
        entries = keys.groupby(["name", "axis"], sort=False).ngroup().to_numpy()
        return entries, list(keys.drop_duplicates().name)

    @cached_property
    def names(self) -> pd.Index:
        of_model = self._model.names() if self._model else []
        return pd.Index([*of_model, *self.fields, *self._of_sensors[1]], dtype=str)

    def offsets(self, errors: Array) -> list[str]:
        """Those of the sensors that have one of these errors, which are by observation."""
        pairs = zip(self._sets, self._terms.by_set(errors))
        return self._terms.joined([name for each, own in pairs for name in each.offsets_with(own)])

    def gradient(self, cost: TapedCost, by_data: Array, slope: Array, qoi: QoI) -> Array:
        """While the variables hold their derivatives along −ζ."""
        terms = self._terms
        of_fields = [
            sum(
                v.dot(v.or_zero(v.second), uniform_values(v.space)) for v in variables_read(cost, f)
            )
            for f in self.fields.values()
        ]
        own = zip(self._sets, terms.data, terms.by_set(by_data), terms.by_set(slope))
        of_sensors = terms.concatenated(
            inputs.gradient(s, w, cost, cost.terms[data.position]) for inputs, data, s, w in own
        )
        merged = np.bincount(self._of_sensors[0], of_sensors)
        of_model = self._model.gradient(cost, qoi) if self._model else []
        return np.concatenate([of_model, of_fields, merged])
