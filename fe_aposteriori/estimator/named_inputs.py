"""Inputs that the maker of a tape knows by name, such as a sensor's position."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..fields.arrays import Array, enlist
from ..spelling import nearest
from ..tape.step import Variable
from .covariance import require_covariance_matrix
from .covariance_kinds import CovarianceOperator
from .inputs import Input, Sensitivity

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
        hint = nearest(name, names.unique()) if len(names) else "Only a FourDVar has named ones."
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
