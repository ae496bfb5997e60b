"""A case's tables, on one clock, and the times of its model."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..exceptions import InputError, TrustWarning
from ..files.tables.observation_table import ObservationTable, read_observations
from ..spelling import nearest
from .limits import check_steps
from .schema import Case, ObservationFile

MOST_SENSORS_SHOWN = 30
LONG_GAP = 5  # In a boundary's record, in its usual intervals.


@contextmanager
def about(key: str) -> Iterator[None]:
    """Says which key of the case a mistake belongs to."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


@dataclass(frozen=True)
class Measurements:
    """The ``tables`` to assimilate, and the ``series`` of each sensor that drives a boundary."""

    tables: list[ObservationTable]
    series: dict[str, pd.Series]
    start: str | date | None
    times: np.ndarray
    positions: dict[str, tuple[float, ...]]
    stds: dict[str, float]  # Of those of the boundary sensors that have one.

    @property
    def count(self) -> int:
        return sum(len(table.rows) for table in self.tables)

    def boundary_values(self, sensor: str, times: ArrayLike) -> np.ndarray:
        return np.interp(times, self.series[sensor].index, self.series[sensor])


def skipped_in(table: ObservationTable) -> str:
    return ", ".join(f"{why} ({count:,})" for why, count in table.skipped.items()) or "nothing"


def understood_in(table: ObservationTable) -> str:
    """The columns, times and ranges of a table, for its owner to check."""
    rows = table.rows
    lines = [f"{use} from {column}" for use, column in table.columns.items()]
    ends = [rows.time.min(), rows.time.max()]
    span = f"{rows.time.nunique():,} times from {ends[0]:.10g} to {ends[1]:.10g} s"
    if table.start is not None:
        span += ": {} to {}".format(*(table.start + pd.Timedelta(seconds=end) for end in ends))
    lines.append(span)
    by_sensor = rows.sensor.nunique() <= MOST_SENSORS_SHOWN
    for names, own in rows.groupby(["sensor", "variable"] if by_sensor else ["variable"]):
        name = " ".join(names).removesuffix(" value")
        where = f"{own.sensor.nunique():,} sensors"
        if by_sensor:
            place = own.filter(["x", "y", "z", "latitude", "longitude"]).iloc[0]
            where = ", ".join(f"{axis} = {value:.6g}" for axis, value in place.items())
        lines.append(f"{name} at {where}: {range_of(own.value)}")
    return "\n".join(f"  {line}" for line in lines)


def range_of(values: pd.Series) -> str:
    return f"{len(values):,} values from {values.min():.6g} to {values.max():.6g}"


def in_toml(message: str) -> str:
    """The reader's advice, spelt as a case file needs it."""

    def inline_table(match: re.Match[str]) -> str:
        entries = re.sub(r"'(\w+)': ", r"\1 = ", match[2]).replace("= None", "= ''")
        return f"{match[1]} = {entries.replace('{', '{ ').replace('}', ' }')}"

    message = re.sub(r"day_first=(True|False)", lambda m: f"day_first = {m[1].lower()}", message)
    message = message.replace("pass None there", "pass '' there")
    return re.sub(r"(columns|sensors|select)=(\{.*?\}+)", inline_table, message)


def _read(
    source: ObservationFile, start: str | date | None, window: Sequence[float | str | date] | None
) -> ObservationTable:
    options = {key: value for key, value in source if key not in ("file", "window")}
    options["sensors"] = source.sensors and {
        name: place if isinstance(place, list) else place.model_dump(exclude_none=True)
        for name, place in source.sensors.items()
    }
    # TOML has no null, so an empty header says that no column has the role.
    options["columns"] = {
        role: None if key == "" else key for role, key in (source.columns or {}).items()
    }
    try:
        return read_observations(source.file, start=start, window=window, **options)
    except InputError as error:
        raise InputError(in_toml(str(error))) from None


def _boundary_series(tables: list[ObservationTable], sensor: str) -> pd.Series:
    rows = pd.concat([table.rows for table in tables])
    own = rows[rows.sensor == sensor].sort_values("time")
    if own.empty:
        hint = nearest(sensor, rows.sensor.unique())
        raise InputError(f"No table has values of the boundary sensor {sensor!r}. {hint}")
    if own.time.duplicated().any():
        raise InputError(f"The boundary sensor {sensor!r} has several values at one time.")
    return own.set_index("time").value


def _position(tables: list[ObservationTable], sensor: str) -> tuple[float, ...]:
    rows = pd.concat([table.rows[table.rows.sensor == sensor] for table in tables])
    return tuple(map(float, rows.filter(["x", "y", "z"]).iloc[0].dropna()))


def _check_coverage(sensor: str, times: np.ndarray, end: float) -> None:
    if times[0] > 1e-9 * end or times[-1] < end * (1 - 1e-9):
        raise InputError(
            f"The boundary sensor {sensor!r} has values from {times[0]:.10g} to {times[-1]:.10g} s"
            f", but the model runs from 0 to {end:.10g} s. Change time.start or time.end."
        )
    gaps = np.diff(times)
    bridged = gaps * ((times[1:] > 0) & (times[:-1] < end))
    if bridged.max() > LONG_GAP * np.median(gaps):
        warnings.warn(
            f"The boundary sensor {sensor!r} has a gap of {bridged.max():.10g} s after "
            f"{times[bridged.argmax()]:.10g} s, which a straight line bridges.",
            TrustWarning,
            stacklevel=2,
        )


def _without(table: ObservationTable, sensors: set[str]) -> ObservationTable:
    used = table.rows.sensor.isin(sensors)
    skipped = table.skipped | ({"used as boundary data": int(used.sum())} if used.any() else {})
    return replace(table, rows=table.rows[~used].reset_index(drop=True), skipped=skipped)


def _model_times(case: Case, measured: np.ndarray, end: float) -> np.ndarray:
    if step := case.time.step:
        check_steps(end / step)
        return np.append(step * np.arange(math.ceil(end / step * (1 - 1e-9))), end)
    if steps := case.time.steps:
        check_steps(steps)
        return np.linspace(0, end, steps + 1)
    times = np.union1d(0.0, measured[(measured > 0) & (measured < end * (1 - 1e-9))])
    if len(times) < 2 or end - times[-1] > 2 * np.diff(times).max():
        raise InputError(
            "Give time.step: the tables have too few times to step from one to the next."
        )
    check_steps(len(times))
    return np.append(times, end)


def _seconds(table: ObservationTable, when: float | str | date) -> float:
    return table.seconds_at(when) if isinstance(when, str | date) else when


def _read_until(
    source: ObservationFile, start: str | date | None, until: float | str | date
) -> tuple[ObservationTable, float]:
    """A table within its window and the model's, and the end of that in seconds."""
    first, last = source.window or (0.0, until)
    if isinstance(first, float) and isinstance(last, float) and isinstance(until, float):
        last = min(last, until) if first <= until else last
    table = _read(source, start, (first, last))
    with about("time.end"):
        if (end := _seconds(table, until)) <= 0:
            raise InputError(f"{until} is not after the start, {start or table.start}.")
    if _seconds(table, first) > end:
        raise InputError(f"The window of {source.file} begins after time.end.")
    if _seconds(table, last) > end:
        table = _read(source, start, (first, end))
    return table, end


def read_measurements(case: Case) -> Measurements:
    start, end = case.time.start, case.time.end or math.inf
    tables, records = [], []
    for source in case.observations:
        table, end = _read_until(source, start, end)
        tables.append(table)
        start = start or table.start
        if case.boundary_sensors:  # A boundary needs its values outside the window too.
            is_whole = "outside the window" not in table.skipped
            records.append(table if is_whole else _read(source, start, None))
    series = {name: _boundary_series(records, name) for name in sorted(case.boundary_sensors)}
    measured = np.concatenate([table.rows.time for table in tables])
    if not (end := end if case.time.end else float(measured.max())):
        raise InputError("Every observation is at time 0, so the case needs time.end.")
    for name, values in series.items():
        _check_coverage(name, values.index.to_numpy(), end)
    tables = [kept for table in tables if len((kept := _without(table, set(series))).rows)]
    if not tables:
        raise InputError("There are no observations: every sensor is used as boundary data.")
    measured = np.concatenate([measured, *(values.index for values in series.values())])
    positions = {name: _position(records, name) for name in series}
    own = (table.rows[table.rows.sensor.isin(list(series))] for table in records)
    stds = {n: s for rows in own for n, s in rows.groupby("sensor")["std"].mean().dropna().items()}
    return Measurements(tables, series, start, _model_times(case, measured, end), positions, stds)
