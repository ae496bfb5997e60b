"""What the residuals say against the noise that a budget is told of."""

import numpy as np

from ..covariance.series_noise import has_memory
from ..fields.arrays import Array
from ..terms.cost_terms import Terms
from .budget import OfNoise
from .problem import Problem
from .residual_tests import autocorrelations, is_excessive, pooled
from .sources import DataSource

# In standard deviations, and in variances.
GROSS, FAR_TOO_LARGE = 3.0, 4.0


def _contradictions(terms: Terms, data: DataSource, residuals: Array) -> list[str]:
    stds, count, found = data.stds, len(residuals), []
    is_stated = data.covariance is terms.stated_noise
    if not (is_stated or (stds is not None and stds.all())):
        return []
    if stds is None and terms.loss and "std" in terms.table and terms.table["std"].notna().all():
        stds = terms.table["std"].to_numpy()
    scaled = residuals if stds is None else residuals / stds
    if terms.loss and stds is not None:  # A robust loss discounts gross errors.
        scaled = scaled.clip(-GROSS, GROSS)
    ratio = scaled @ (terms.stated_noise.solve(scaled) if stds is None else scaled) / count
    is_white = not has_memory(data.covariance)
    # Correlated residuals are fewer than they look, unless they have been whitened.
    if (is_white or is_stated) and is_excessive(ratio, count) or ratio > FAR_TOO_LARGE:
        found.append(f"{np.sqrt(ratio):.2g} times the stated noise")
    if is_white:
        times = terms.table.time.to_numpy()
        correlation, is_real = pooled(autocorrelations(scaled, terms.channels, times))
        found += [f"correlated in time ({correlation:.2f})"] * is_real
    return found


def doubts_of_noise(problem: Problem, data: DataSource) -> tuple[str, ...]:
    terms, residuals = problem.terms, problem.residuals
    found = _contradictions(terms, data, residuals)
    if found and data.known:
        found = min(found, _contradictions(terms, data, residuals - data.errors), key=len)
    doubt = f"the residuals are {' and '.join(found)}, so this error bar is too small"
    return (OfNoise(doubt),) if found else ()
