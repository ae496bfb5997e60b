"""Measured values, with their times and the covariance of their errors."""

import copy
from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..covariance import observation_noise
from ..covariance.covariance import Covariances, operator_of
from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from ..fields.checks import checked_values
from ..impact.errors_and_noise import PerObservation
from ..impact.integral_cost import checked_times, trapezoid_weights
from ..models.model import Model
from ..solvers.covariance_operator import CovarianceOperator
from ..spelling import nearest
from .sensors import Sensors, Table, numbering_of, sensors_of_table, uniform_readings


class Observations:
    """What some sensors measured at some times, and how noisy that is.

    Parameters
    ----------
    sensors
        The observation operator.
    times
        Any times within the model's window, in any order. Between two of the model's times the
        prediction is interpolated linearly. For a steady problem, None and one row of values.
    values
        A row for each time and a column for each channel, with NaN where a value is missing. For
        `Sensors.of_field`, also a ``Function`` for each time.
    std
        The standard deviations of independent errors: a number, a mapping from sensors or
        variables to numbers, or an array that broadcasts to ``values``.
    covariance
        Instead of ``std``: a matrix between the channels at one time, or between all observations.
        For `Sensors.of_field`, also a `Covariance`.
    integrate
        With a `Covariance`: weigh the times by the trapezoid rule, so that the cost is a time
        integral.

    Attributes
    ----------
    table
        A row for each observation that is not missing, time after time. Every array with one
        entry for each observation has this order.
    """

    def __init__(
        self,
        sensors: Sensors,
        times: Sequence[float] | None,
        values: ArrayLike | fd.Function | Sequence[fd.Function],
        std: PerObservation | None = None,
        *,
        covariance: ArrayLike | Covariances | None = None,
        integrate: bool = False,
    ) -> None:
        if not isinstance(sensors, Sensors):
            raise InputError(
                f"Expected Sensors, not a {type(sensors).__name__}. For points, use "
                "Sensors.at_points(space, points)."
            )
        self.sensors = sensors
        self._is_steady = times is None
        grid = np.array(0.0 if times is None else times, dtype=float, ndmin=1)
        if grid.ndim != 1 or not np.isfinite(grid).all():
            raise InputError("The times of the observations must be a list of finite numbers.")
        wide = self._wide([values] if isinstance(values, fd.Function) else values, len(grid))
        self._present: Array | None = ~np.isnan(wide)
        rows, channels = np.nonzero(self._present)
        self._set_rows(grid[rows], channels, wide[rows, channels])
        if (std is None) == (covariance is None):
            raise InputError("Give the observations either std or covariance.")
        is_matrix = isinstance(covariance, np.ndarray | list | tuple | pd.DataFrame)
        if integrate and (covariance is None or is_matrix):
            raise InputError("integrate=True needs a Covariance, such as Covariance.white(V, std).")
        if covariance is None:
            self._set_std(std)
        elif is_matrix:
            self._noise = observation_noise.from_matrix(covariance, self._present)
        else:
            weights = trapezoid_weights(checked_times(grid)) if integrate else np.ones(len(grid))
            self._noise = self._field_noise(covariance, weights)

    def _wide(self, values: ArrayLike | Sequence[fd.Function], times: int) -> Array:
        numbering = numbering_of(self.sensors)
        if isinstance(values, list | tuple) and any(isinstance(v, fd.Function) for v in values):
            if numbering is None:
                raise InputError("Only Sensors.of_field takes Functions as values.")
            fields = [checked_values(v, self.sensors.space, "An observed field") for v in values]
            values = numbering.gather(np.array(fields))
        wide = np.array(values, dtype=float)
        shape = (times, len(self.sensors))
        if wide.shape[:1] != shape[:1] and times == 1:
            wide = wide[None]
        if wide.shape[:1] != shape[:1] or wide.size != np.prod(shape):
            raise InputError(
                f"Expected a row for each of the {shape[0]} times and a column for each of the "
                f"{shape[1]} channels, not an array of shape {np.shape(values)}."
            )
        return wide.reshape(shape)

    def _set_rows(self, times: Array, channels: Array, values: Array) -> None:
        if not len(values):
            raise InputError("There are no observations: every value is missing.")
        if np.isinf(values).any():
            raise InputError("An observed value is infinite. Mark a missing value with NaN.")
        self._channels = channels
        self.table = self.sensors.table.iloc[channels].reset_index(drop=True)
        self.table.insert(0, "time", times)
        self.table["value"] = values

    def _set_std(self, std: PerObservation) -> None:
        stds = per_observation(self, std, "std", default=np.nan, as_field=False)
        if len(bad := np.flatnonzero(~((stds > 0) & np.isfinite(stds)))):
            row = self.table.iloc[bad[0]]
            raise InputError(
                f"A standard deviation must be positive, but that of sensor {row.sensor!r} at time "
                f"{row.time:g} is {'not given' if np.isnan(stds[bad[0]]) else stds[bad[0]]}."
            )
        self.table["std"] = stds
        self._noise = observation_noise.independent(stds)

    def _field_noise(self, covariance: Covariances, weights: Array) -> CovarianceOperator:
        numbering = numbering_of(self.sensors)
        if numbering is None or len(self) != len(weights) * len(self.sensors) or not weights.all():
            raise InputError(
                "A Covariance fits only whole fields (Sensors.of_field) with no missing values, "
                "and a time integral needs two times. Give std or a matrix instead."
            )
        operator = operator_of(covariance, Layout([self.sensors.space]), "The covariance")
        return observation_noise.of_fields(operator, numbering, weights)

    def __len__(self) -> int:
        return len(self.table)

    def __repr__(self) -> str:
        times, sensors = self.table.time.nunique(), self.table.sensor.nunique()
        return f"<{len(self)} Observations by {sensors} sensors at {times} times>"

    @staticmethod
    def from_table(model: Model, table: Table) -> "Observations":
        """The rows of an `ObservationTable`, as independent observations of a model's state."""
        rows = table.rows
        if rows["std"].isna().any():
            where = table.where(rows["std"].isna().idxmax())
            raise InputError(f"{where} has no standard deviation. Give std=, or a std column.")
        first, last = model.times[[0, -1]]
        slack = 1e-9 * (last - first)
        if (outside := ~rows.time.between(first - slack, last + slack)).any():
            raise InputError(
                f"{table.where(outside.idxmax())} is at time {rows.time[outside].iloc[0]:g}, "
                f"outside the model's window from {first:g} to {last:g}. window= skips those."
            )
        sensors, channels = sensors_of_table(model, table)
        columns = (rows[name].to_numpy() for name in ("time", "value", "std"))
        return listed(sensors, channels, *columns)

    def with_values(self, values: PerObservation) -> "Observations":
        """The same sensors, times and noise, with other values where there are values now."""
        other = copy.copy(self)
        other.table = self.table.assign(value=finite_per_observation(self, values, "The values"))
        return other


def noise_of(observations: Observations) -> CovarianceOperator:
    """R, the covariance that the cost assumes."""
    return observations._noise


def is_steady(observations: Observations) -> bool:
    """Whether they were given no times. Their table has the time 0."""
    return observations._is_steady


def at_time(observations: Observations, time: float) -> Observations:
    other = copy.copy(observations)
    other.table, other._is_steady = observations.table.assign(time=time), False
    return other


def with_noise(observations: Observations, stds: Array, noise: CovarianceOperator) -> Observations:
    other = copy.copy(observations)
    other.table, other._noise = observations.table.assign(std=stds), noise
    return other


def channels_of(observations: Observations) -> Array:
    """Each observation's row in the table of its sensors."""
    return observations._channels


def presence_of(observations: Observations) -> Array | None:
    """Which channels have a value at each time. Observations that were listed have no such grid."""
    return observations._present


def listed(
    sensors: Sensors, channels: Array, times: Array, values: Array, std: PerObservation
) -> Observations:
    """Independent observations, each with its own time and channel."""
    result = object.__new__(Observations)
    result.sensors, result._present, result._is_steady = sensors, None, False
    result._set_rows(times, channels, values)
    result._set_std(std)
    return result


def per_observation(
    observations: Observations,
    given: PerObservation,
    what: str,
    default: float,
    *,
    as_field: bool = True,
) -> Array:
    """One number for each observation, from any of the forms in which users give such numbers.

    With ``as_field``, a number for all the channels of a field stands for a uniform field.
    """
    table, present = observations.table, observations._present
    if isinstance(given, Mapping):
        return per_name(table, given, what, default, as_field=as_field)
    if isinstance(given, list | tuple) and any(isinstance(each, fd.Function) for each in given):
        given = observations._wide(given, 0 if present is None else len(present))
    values = np.asarray(given, dtype=float)
    if values.shape == (len(table),):
        return values
    units = uniform_readings(table) if as_field else np.ones(len(table))
    if values.shape == ():
        return values * units
    if values.shape == (len(observations.sensors),):
        return values[observations._channels]
    if present is not None and values.ndim >= 2 and len(values) in (1, len(present)):
        wide = values.reshape(len(values), -1)
        if wide.shape[1] in (1, present.shape[1]):
            return np.broadcast_to(wide, present.shape)[present] * (
                units if wide.shape[1] == 1 else 1
            )
    raise InputError(
        f"{what} must be one number, one for each of the {len(observations.sensors)} channels, one "
        f"for each of the {len(table)} observations, or an array of times by channels; "
        f"it has shape {values.shape}."
    )


def per_name(
    table: pd.DataFrame,
    given: Mapping[str, float] | Mapping[int, float],
    what: str,
    default: float,
    *,
    as_field: bool = True,
) -> Array:
    by_name = {str(name): float(value) for name, value in given.items()}
    known = [*table.sensor.unique(), *table.variable.unique()]
    if unknown := set(by_name) - set(known):
        name = min(unknown)
        raise InputError(
            f"{what} names {name!r}, which is no sensor and no variable. {nearest(name, known)}"
        )
    result = np.full(len(table), default)
    ones = np.ones(len(table))
    of_variable = uniform_readings(table) if as_field else ones
    for column, units in ((table.variable, of_variable), (table.sensor, ones)):
        named = column.isin(by_name).to_numpy()
        result[named] = column[named].map(by_name).to_numpy(float) * units[named]
    return result


def finite_per_observation(observations: Observations, given: PerObservation, what: str) -> Array:
    values = per_observation(observations, given, what, default=0.0)
    if not np.isfinite(values).all():
        raise InputError(f"{what} must be finite wherever there is an observation.")
    return values
