"""The covariance R of a set of observations, acting on a vector with one entry for each."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..exceptions import InputError
from ..fields.arrays import Array
from ..fields.numbering import Numbering
from ..operators.forms import Bilinear
from ..solvers.covariance_operator import CovarianceOperator
from ..solvers.lanczos import Operator
from .covariance import require_covariance_matrix


def independent(stds: Array) -> CovarianceOperator:
    variances = stds**2
    return CovarianceOperator(
        "diagonal",
        lambda x: variances * x,
        lambda x: x / variances,
        lambda rng: stds * rng.standard_normal(len(stds)),
        part=lambda rows: partial(np.multiply, 1 / variances[rows]),
    )


def _in_groups(
    kind: str, groups: list[tuple[Array, Array, Array]], size: int
) -> CovarianceOperator:
    """Groups are (indices, one row for each repeat; covariance; its Cholesky factor)."""

    def each_group(values: Array, operation: Callable[[Array, Array, Array], Array]) -> Array:
        result = np.empty(size)
        for indices, matrix, factor in groups:
            result[indices] = operation(matrix, factor, values[indices].T).T
        return result

    return CovarianceOperator(
        kind,
        lambda x: each_group(x, lambda matrix, _, v: matrix @ v),
        lambda x: each_group(x, lambda _, factor, v: scipy.linalg.cho_solve((factor, True), v)),
        lambda rng: each_group(rng.standard_normal(size), lambda _, factor, v: factor @ v),
    )


def _cholesky(matrix: Array) -> Array:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("The observations' covariance is singular: it needs an inverse.") from None


def from_matrix(matrix: ArrayLike, present: Array) -> CovarianceOperator:
    """A dense covariance between the channels at each time, or between all the observations.

    ``present`` says which channels have a value at each time.
    """
    matrix, (times, channels), size = np.asarray(matrix, dtype=float), present.shape, present.sum()
    if matrix.shape not in ((channels, channels), (size, size)):
        raise InputError(
            f"The covariance must be {channels} × {channels} (between the channels at one time) or "
            f"{size} × {size} (between all observations), not of shape {matrix.shape}."
        )
    require_covariance_matrix(matrix, "The observations' covariance")
    if matrix.shape != (channels, channels):
        return _in_groups("full", [(np.arange(size)[None], matrix, _cholesky(matrix))], size)
    position = np.cumsum(present).reshape(times, channels) - 1
    patterns, pattern_of = np.unique(present, axis=0, return_inverse=True)
    groups = []
    for number, pattern in enumerate(patterns):
        if pattern.any():
            part = matrix[np.ix_(pattern, pattern)]
            groups.append((position[pattern_of == number][:, pattern], part, _cholesky(part)))
    return _in_groups("dense", groups, size)


def of_fields(
    covariance: CovarianceOperator, numbering: Numbering, weights: Array
) -> CovarianceOperator:
    """A field's covariance, divided by a weight at each time."""

    def each_time(values: Array, operation: Operator, scales: Array) -> Array:
        fields = numbering.scatter(values.reshape(len(weights), -1))
        return numbering.gather(scales[:, None] * [operation(each) for each in fields]).ravel()

    def draw(rng: np.random.Generator) -> Array:
        fields = [covariance.sample(rng) / np.sqrt(weight) for weight in weights]
        return numbering.gather(np.array(fields)).ravel()

    def on_own_unknowns(own: Array) -> Array:
        fields = numbering.sign * own.reshape(len(weights), len(place))[:, place]
        images = numbering.sign * weights[:, None] * [covariance.solve(each) for each in fields]
        return images[:, order].ravel()

    place = np.argsort(order := np.argsort(numbering.index))
    is_apart = not numbering.comm.allreduce(not numbering.counted.all())

    def terms(*pair: Array) -> list[Bilinear]:
        assert covariance.terms is not None
        lefts, rights = (numbering.scatter(each.reshape(len(weights), -1)) for each in pair)
        return [t for w, a, b in zip(weights, lefts, rights) for t in covariance.terms(w * a, b)]

    return CovarianceOperator(
        covariance.kind,
        lambda x: each_time(x, covariance.action, 1 / weights),
        lambda x: each_time(x, covariance.solve, weights),
        draw,
        covariance.depends_on_mesh,
        terms=terms if covariance.terms else None,
        part=(lambda rows: on_own_unknowns) if is_apart else None,
    )
