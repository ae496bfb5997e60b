"""The states of the run that a misfit observes, on a compiled cost."""

from collections.abc import Collection, Iterator
from itertools import chain

from ..fields.arrays import Array
from ..tape.cost import TapedCost
from ..tape.steps.array_steps import LeastSquares
from ..tape.steps.step import Variable
from .misfit import part_read
from .sensors import Sensors


def run_as_swept(
    cost: TapedCost, misfit: LeastSquares, sensors: Sensors, steps: Collection[int]
) -> Iterator[tuple[int, Array, Array]]:
    """For some states: the number, the values and the latest tangent of what the sensors read."""
    run = cost.index.runs[misfit.output]
    numbers: dict[Variable, list[int]] = {}
    for k in sorted(steps):
        numbers.setdefault(run[k], []).append(k)
    dropped = numbers.keys() & cost.sweeps.dropped
    kept = [state for state in numbers if state not in dropped]
    again = (step.output for step in cost.sweeps.revisited()) if dropped else ()
    for state in chain(kept, (each for each in again if each in dropped)):
        where = part_read(sensors, state.space)
        tangent = state.or_zero(state.tangent if state in cost.sweeps.active else None)
        yield from ((k, state.value[where], tangent[where]) for k in numbers[state])
