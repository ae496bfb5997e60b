"""Values that are absurd beside their neighbours, as a logger's marks for a gap are."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

# How many times wider than the other values' spread, or than their steps, a gap is absurd.
ABSURD = 20
_SHORTEST_SERIES, _MOST_SERIES, _MOST_MARKS = 6, 2000, 3
_LIKE_A_MARK = re.compile(r"-?([67]?9{2,}(\.9+)?|(\d)\3{3,}|3276[78]|6553[56])")


def looks_like_a_mark(value: float) -> bool:
    """Whether a number is a row of nines, or the end of a range of integers."""
    return not -99 < value < 999 and bool(_LIKE_A_MARK.fullmatch(f"{value:.7g}"))


def _too_high(values: np.ndarray, levels: np.ndarray, in_time: bool, sign: int) -> float:
    """Return the least of the values that stand apart above the rest, or infinity.

    The spread is that of the distinct `levels`, in which a mark counts once however long it lasts.
    A `sign` of -1 says that the values are negated, to find those that are too low.
    """
    count = len(levels)
    outer = max(count // 4, 1) if count > 3 else 0
    spread = levels[-1 - outer] - levels[outer]
    gaps = np.diff(levels)
    for below in (count - 1) // 2 + np.flatnonzero(
        gaps[(count - 1) // 2 :] > spread / 2 * (count > 3)
    ):
        gap, level, size = gaps[below], levels[below + 1], abs(levels[below])
        if looks_like_a_mark(sign * level) and gap > size / 2 and abs(level) > size:
            return level
        if count <= 3:
            if gap > 1000 * size > 0 and abs(level) > max(size, 100):
                return level
            continue
        rest, scale = values < level, max(spread, levels[below] - levels[outer])
        if in_time and below >= count - 1 - _MOST_MARKS and gap > scale / 2:
            steps = np.abs(np.diff(values[rest]))
            scale = min(scale, np.quantile(steps[steps > 0], 0.9))
        # A response may start with a jump from rest, or grow by powers of ten from nothing.
        starts_apart = not rest[0] and rest[rest.argmax() :].all() and gap <= 1.1 * size
        is_monotone = np.ptp(np.sign(np.diff(values))) < 2
        is_response = in_time and (starts_apart or (is_monotone and gap < 1))
        if gap > ABSURD * scale and gap > 1e-2 * size and not is_response:
            return level
    return np.inf


def _absurd(values: np.ndarray, in_time: bool) -> np.ndarray:
    levels = np.unique(values)
    # With nothing but marks there are no neighbours to go by.
    if all(looks_like_a_mark(level) for level in levels[:9]):
        return np.ones(len(values), bool)
    high, low = (
        _too_high(values, levels, in_time, 1),
        -_too_high(-values, -levels[::-1], in_time, -1),
    )
    return (values >= high) | (values <= low)


def _series(rows: pd.DataFrame) -> list[np.ndarray]:
    """Return the positions of the rows that are compared with each other."""
    sensor, variable = (rows[role].astype("category").cat for role in ("sensor", "variable"))
    count = len(sensor.categories) if len(sensor.categories) <= _MOST_SERIES else 0
    # Small integers sort fastest. The last code of a variable pools its short series.
    kind = np.min_scalar_type((count + 1) * len(variable.categories))
    codes = variable.codes.to_numpy(kind) * (count + 1)
    if count:
        pools, codes = codes + count, codes + sensor.codes.to_numpy(kind)
        codes = np.where((np.bincount(codes) >= _SHORTEST_SERIES)[codes], codes, pools)
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def absurd_values(rows: pd.DataFrame) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the positions of absurd values among rows in order of time, and of their neighbours.

    Those are the other values of the sensor or, if it has few, of all such sensors.
    """
    values, sensors = rows["value"].to_numpy(), rows["sensor"].astype("category").cat.codes
    for which in _series(rows):
        in_time = not np.ptp(sensors.to_numpy()[which])
        if (absurd := _absurd(values[which], in_time)).any():
            yield which[absurd], which[~absurd]
