"""The blocks of time and the sensors of a problem's misfits, as groups to leave out."""

from collections.abc import Iterator
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..fields.arrays import Array
from ..impact.optimum import Answer
from .groups import Group, LeaveOut
from .problem import Problem
from .sensor_inputs import owners
from .sources import DataSource

# So many sensors get a Hessian solve. Where there are more, each is small, and first order will do.
MOST_SOLVED = 12


def _blocks(times: Array, count: int) -> Iterator[tuple[str, Array]]:
    """With equal numbers of times, so that a gap in the record leaves none empty."""
    distinct = np.unique(times)
    for own in np.array_split(distinct, min(count, len(distinct))) if len(distinct) > 1 else ():
        span = f"{own[0]:.7g}" + f" to {own[-1]:.7g}" * (len(own) > 1)
        yield f"time {span}", (times >= own[0]) & (times <= own[-1])


def data_groups(
    problem: Problem, blocks: LeaveOut, data: DataSource, answer: Answer
) -> list[Group]:
    terms = problem.terms
    effects = -answer.reading.data * (problem.residuals - data.errors)
    variances = data.shares(answer, answer)
    if blocks != "sensors" and (not isinstance(blocks, Integral) or blocks < 2):
        raise InputError(
            f"leave_out is a number of blocks of time, such as 4, or 'sensors', not {blocks!r}."
        )
    without = lambda mask: partial(problem.leaving_out, mask)
    times = terms.table.time.to_numpy()
    spans = _blocks(times, int(blocks)) if isinstance(blocks, Integral) else ()
    groups = [Group("blocks of time", name, without(mask)) for name, mask in spans]
    sensors = np.concatenate(terms.joined([owners(each) for each in terms.observations]))
    sums = (
        pd.DataFrame({"effect": effects, "variance": variances}).groupby(sensors, sort=False).sum()
    )
    solved = (sums.effect**2 + sums.variance).nlargest(MOST_SOLVED).index
    for name, effect, variance in sums.itertuples() if len(sums) > 1 else ():
        exactly = without(sensors == name) if name in solved else None
        groups.append(Group("sensors", f"sensor {name!r}", exactly, (effect, max(variance, 0.0))))
    if not groups:
        raise InputError("leave_out needs more than one time, or more than one sensor.")
    return groups
