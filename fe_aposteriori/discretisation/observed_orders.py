"""From a raw estimate to the error's size, by how the QoI has really changed between levels.

No order is assumed. What a raw estimate misses shrinks as some number that is known on each level
does, and two levels show the ratio of the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Of the whole error over what one halving removes. The second is that of order 0.5.
PLAUSIBLE = (0.8, 3.4)
# Closer levels than this would amplify any drift of a ratio.
LEAST_FALL = 1.8
# A ratio that falls by this from level to level is one that dies out.
FADING = 0.6


@dataclass
class Level:
    """What later levels learn from this one. None stands for what was not found.

    Attributes
    ----------
    value, time
        The QoI less the optimiser's error, and its error in time.
    step, shorter, time_factor
        The time step, what halving it removes, and the whole error in time over that.
    finer
        What halving the cells removes.
    reconstructed, roughness, mismatch, missed
        As in `Reconstructed`, and the error that it misses over the mismatch.
    """

    value: float
    step: float | None
    time: float = 0.0
    shorter: float = 0.0
    time_factor: float | None = None
    finer: float | None = None
    reconstructed: float = 0.0
    roughness: float = 0.0
    mismatch: float | None = None
    missed: float | None = None


def ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else np.inf


def plausible(factor: float) -> float | None:
    return factor if PLAUSIBLE[0] <= factor <= PLAUSIBLE[1] else None


def _baseline(level: Level, earlier: Sequence[Level], name: str) -> Level | None:
    """The latest level on which some number was well above its present size."""
    for other in reversed(earlier):
        if abs(getattr(other, name) or 0.0) > LEAST_FALL * abs(getattr(level, name)):
            # The error in time is known to a few per cent, which must not drown that in space.
            return (
                other if abs(_in_space(other, level)) > abs(other.time - level.time) / 3 else None
            )
    return None


def _in_space(other: Level, level: Level) -> float:
    return (other.value - other.time) - (level.value - level.time)


def missed_by_reconstruction(
    level: Level, earlier: Sequence[Level]
) -> tuple[float, float | None] | None:
    """That part of the error, and by what share three levels disagree on it. It sets ``missed``."""
    other = _baseline(level, earlier, "mismatch")
    if other is None or other.mismatch is None or level.mismatch is None:
        return None
    change = _in_space(other, level) - (other.reconstructed - level.reconstructed)
    level.missed, fall = change / (other.mismatch - level.mismatch), level.mismatch / other.mismatch
    drift = None if other.missed is None else ratio(level.missed, other.missed)
    if drift is not None and abs(drift) < FADING:
        fall, drift = fall * max(drift, 0.0), 1.0
    return change * fall / (1 - fall), None if drift is None else min(abs(drift - 1), 1.0)


def factor_in_space(level: Level, earlier: Sequence[Level]) -> float | None:
    """The whole error over what halving the cells removes.

    A close level serves only where there is no reconstruction to turn to.
    """
    others = [each for each in earlier if each.finer is not None]
    other = _baseline(level, others, "finer")
    if other is None and level.mismatch is None:
        other = next(iter(others), None)
    if other is None or other.finer is None or level.finer is None:
        return None
    if abs(other.finer - level.finer) < max(abs(level.finer) / 4, abs(other.time - level.time) / 3):
        return None
    return _in_space(other, level) / (other.finer - level.finer)


def factor_in_time(level: Level, earlier: Sequence[Level]) -> float | None:
    """The whole error over what halving the step removes, if the last level shows it."""
    if not (earlier and level.step and (last := earlier[-1]).step):
        return None
    if last.step == level.step:
        return last.time_factor
    if not np.isclose(last.step, 2 * level.step):
        return None
    # The mesh has changed too, so the order must agree with the one that the last level had.
    factor = ratio(last.shorter, last.shorter - level.shorter)
    return plausible(factor) if np.isclose(factor, last.time_factor or 0.0, rtol=0.1) else None
