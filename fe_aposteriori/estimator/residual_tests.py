"""Quick tests of residuals against the noise that is stated for them."""

import numpy as np
import pandas as pd
from scipy import stats

from ..fields.arrays import Array

SIGNIFICANCE = 1e-3
# With many observations a departure can be certain and still too small to matter.
SMALLEST_EXCESS, SMALLEST_CORRELATION = 1.2, 0.1


def is_excessive(ratio: float, freedom: float, significance: float = SIGNIFICANCE) -> bool:
    """For a mean of squares, each of which is expected to be 1."""
    return ratio > SMALLEST_EXCESS and stats.chi2.sf(ratio * freedom, freedom) < significance


def autocorrelations(residuals: Array, channels: Array, times: Array) -> pd.DataFrame:
    """By channel: the ``autocorrelation`` of successive residuals, and the number of ``pairs``."""
    order = np.lexsort((times, channels))
    values, (names, own) = residuals[order], np.unique(channels[order], return_inverse=True)
    products = np.append(0.0, values[1:] * values[:-1] * (np.diff(own) == 0))
    pairs = np.bincount(own) - 1
    with np.errstate(invalid="ignore"):
        found = np.bincount(own, products) / np.bincount(own, values**2)
    return pd.DataFrame({"autocorrelation": np.where(pairs, found, np.nan), "pairs": pairs}, names)


def pooled(table: pd.DataFrame) -> tuple[float, bool]:
    """The autocorrelation of all channels together, and whether chance cannot explain it."""
    pairs = max(table.pairs.sum(), 1)
    correlation = float((table.autocorrelation * table.pairs).sum() / pairs)
    threshold = max(SMALLEST_CORRELATION, stats.norm.isf(SIGNIFICANCE) / np.sqrt(pairs))
    return correlation, bool(correlation > threshold)
