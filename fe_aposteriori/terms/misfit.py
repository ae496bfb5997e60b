"""Records the misfit of a run with some observations, as the states go by."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import SupportsFloat, TypeAlias

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, annotate_tape, get_working_tape, no_annotations, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Space, enlist
from ..fields.cells import mesh_of
from ..fields.checks import describe
from ..spelling import nearest
from ..tape.blocks import Reading, forgets, least_squares, part_of, read_now, sample, source_of
from ..tape.reading.history import part_slice
from .data_term import DataTerm
from .losses import LOSSES
from .observations import Observations, is_steady, noise_of
from .sampling import interpolation_in_time
from .sensors import Sensors, matrix_of, nonlinear_part_of

States: TypeAlias = fd.Function | Iterable[tuple[float, fd.Function]]
WHOLE = slice(None)
COMPONENT = (
    "Firedrake's tape does not follow u.sub(i), one component of a vector. Give the whole "
    "Function. To measure a component, make the Sensors on V.sub(i)."
)
NOT_STATES = (
    "The states must be one Function, or pairs (time, Function) in order of time, such as a "
    "generator with 'yield t, u' gives. Found {}."
)


def checked_sets(
    observations: Observations | Sequence[Observations], loss: str | None
) -> list[Observations]:
    sets = enlist(observations)
    if not sets or not all(isinstance(each, Observations) for each in sets):
        raise InputError("The observations must be Observations, or a list of them.")
    if loss not in (None, *LOSSES):
        raise InputError(f"There is no loss {loss!r}. {nearest(loss, LOSSES)}")
    is_independent = (noise_of(each).kind == "diagonal" and "std" in each.table for each in sets)
    if loss and not all(is_independent):
        raise InputError("A robust loss needs independent errors: give the observations a std.")
    return sets


def _place_in(space: Space, wanted: Space) -> slice:
    if is_same_space(space, wanted):
        return WHOLE
    if wanted.component is not None:
        vector = _place_in(space, wanted.parent)
        return slice((vector.start or 0) + wanted.component, vector.stop, wanted.parent.block_size)
    parts = list(space) if len(space) > 1 else []
    alike = [index for index, part in enumerate(parts) if is_same_space(part, wanted)]
    if wanted.index in alike:
        return part_slice(space, wanted.index)
    if len(alike) == 1:
        return part_slice(space, alike[0])
    if alike:
        raise InputError(
            "The sensors' space fits several parts of the mixed state. Say which they measure, by "
            f"making them on W.sub({alike[0]}) or W.sub({alike[1]})."
        )
    raise InputError(
        f"The sensors were made for another function space ({describe(wanted)}) than that "
        f"of the state ({describe(space)}), or for another mesh."
    )


def part_read(sensors: Sensors, space: Space) -> slice:
    """Where the unknowns that the sensors read lie in a state's array."""
    return WHOLE if sensors.space == space else _place_in(space, sensors.space)


def is_same_space(left: Space, right: Space) -> bool:
    """Whether they have the same unknowns, even if one is part of a mixed space."""
    return mesh_of(left) is mesh_of(right) and left.ufl_element() == right.ufl_element()


def observed_field(sensors: Sensors, state: fd.Function) -> fd.Function:
    """The field of which the sensors' readings are linear functionals."""
    where = part_read(sensors, state.function_space())
    field = state if where == WHOLE else part_of(state, where, sensors.space)
    nonlinear = nonlinear_part_of(sensors)
    return nonlinear(field) if nonlinear else field


class Instrument:
    """Reads those states of a run that one set of observations may need.

    With ``takes_samples`` it keeps only what the sensors measure, and not the fields.
    """

    def __init__(self, observations: Observations, takes_samples: bool, grid: Array | None) -> None:
        self._observations = observations
        self._takes_samples = takes_samples
        self._times = np.unique(observations.table.time)
        self._steps = None if grid is None else set(interpolation_in_time(self._times, grid).col)
        self._readings: dict[int, Reading] = {}

    def _observes(self, start: float, end: float) -> bool:
        first = np.searchsorted(self._times, start, side="right")
        return bool(first < len(self._times) and self._times[first] < end)

    def read(self, state: fd.Function, times: Sequence[float]) -> None:
        """``times`` are those of the states so far, of which this is the last."""
        step = len(times) - 1
        earlier, previous, now = [-np.inf, -np.inf, *times[-3:]][-3:]
        if not self._observes(earlier, now):
            self._readings.pop(step - 1, None)
        is_wanted = self._observes(previous, np.inf) if self._steps is None else step in self._steps
        if not is_wanted:
            return
        sensors = self._observations.sensors
        field = observed_field(sensors, state)
        self._readings[step] = (
            sample(field, matrix_of(sensors)) if self._takes_samples else read_now(field)
        )

    def term(self, times: Array, loss: str | None) -> tuple[DataTerm, list[Reading]]:
        term = DataTerm(self._observations, times, loss, self._takes_samples)
        return term, [self._readings[step] for step in term.steps]


def _pairs(sets: Sequence[Observations], states: States) -> Iterator[tuple[float, fd.Function]]:
    if isinstance(states, fd.Function):
        times = np.unique(np.concatenate([each.table.time for each in sets]))
        if len(times) > 1:
            raise InputError(
                f"The observations are at {len(times)} times, but there is only one state. Give "
                "the states as pairs (time, Function)."
            )
        yield times[0], states
        return
    if any(map(is_steady, sets)):
        raise InputError("Observations with times=None are of one state: give that Function alone.")
    if not isinstance(states, Iterable) or hasattr(states, "ufl_shape"):
        hint = " To measure an expression, give the Sensors an operator=." * hasattr(states, "dx")
        raise InputError(NOT_STATES.format(f"a {type(states).__name__}") + hint)
    for pair in states:
        is_pair = isinstance(pair, tuple | list) and len(pair) == 2
        if not (
            is_pair and isinstance(pair[0], SupportsFloat) and isinstance(pair[1], fd.Function)
        ):
            kinds = ", ".join(type(each).__name__ for each in enlist(pair))
            raise InputError(NOT_STATES.format(f"({kinds})"))
        with stop_annotating():
            time = float(pair[0])
        yield time, pair[1]


def _warn_if_overwritten(state: fd.Function, count: int) -> None:
    """One value at all times is a steady state, unless the tape has a version for each step."""
    outputs = (each for block in get_working_tape().get_blocks() for each in block.get_outputs())
    if sum(each.output is state for each in outputs) >= count - 1:
        warnings.warn(
            f"All {count} states are the last value of one Function, which the run overwrote "
            "before misfit read it. Give misfit the generator itself, or a list of copies.",
            TrustWarning,
            stacklevel=4,
        )


def _read(
    instruments: Sequence[Instrument], pairs: Iterable[tuple[float, fd.Function]]
) -> tuple[Array, list[BlockVariable]]:
    """The time of each state, and its variable on the tape."""
    times: list[float] = []
    sources = []
    for time, state in pairs:
        if not np.isfinite(time):
            raise InputError(f"The time of state {len(times)} is {time}.")
        if times and not time > times[-1]:
            raise InputError(
                f"The states are out of order: one at time {time:g} follows one at "
                f"{times[-1]:g}. Yield each state once, in order of time."
            )
        times.append(time)
        if annotate_tape():
            if state.function_space().component is not None:
                raise TapeError(COMPONENT)
            sources.append(source_of(state))
        for each in instruments:
            each.read(state, times)
    if not times:
        raise InputError(
            "There are no states. A generator can be read only once: for several instruments, "
            "give misfit a list of their Observations."
        )
    if len(sources) > 2 and len(set(sources)) == 1:
        _warn_if_overwritten(sources[0].output, len(sources))
    return np.array(times), sources


def misfit(
    observations: Observations | Sequence[Observations],
    states: States,
    loss: str | None = None,
    *,
    times: Sequence[float] | None = None,
) -> AdjFloat:
    """The term ½ d·R⁻¹d of a cost, with d = H(x) − y, recorded on the tape.

    It gives a budget its "data" row, and tells the studies what the sensors and their noise are.

    Parameters
    ----------
    observations
        One set, or a list of sets that observe the same run.
    states
        One ``Function`` for a steady problem, or any iterable of (time, ``Function``) in order of
        time. Each is read at once, so the same ``Function`` may be overwritten and given again.
    loss
        "huber" or "student-t" in place of the squares, for observations with gross errors. The
        first bounds their pull, and the second ignores them. They need a ``std``.
    times
        The times that ``states`` will give. With them, an observation outside the run is refused
        before it starts, and no state is read in vain.
    """
    sets = checked_sets(observations, loss)
    announced = None if times is None else np.array(times, dtype=float)
    # A tape that forgets its fields could not give them back to a block at its end.
    takes_samples = not annotate_tape() or forgets(get_working_tape())
    instruments = [Instrument(each, takes_samples, announced) for each in sets]
    grid, sources = _read(instruments, _pairs(sets, states))
    if announced is not None:
        slack = 1e-9 * np.ptp(announced)
        if grid.shape != announced.shape or np.abs(grid - announced).max() > slack:
            raise InputError("The states came at other times than those given as times=.")
        grid = announced
    terms = [least_squares(*each.term(grid, loss), sources) for each in instruments]
    return sum(terms[1:], start=terms[0])


@no_annotations
def predictions(sets: Sequence[Observations], times: Array, states: Iterable[fd.Function]) -> Array:
    """H(x) for all the sets in turn, with no tape."""
    instruments = [Instrument(each, True, times) for each in sets]
    _read(instruments, zip(times, states))
    found = []
    for each in instruments:
        term, readings = each.term(times, None)
        found.append(term.share.gathered(term.apply([r.variable.value for r in readings])))
    return np.concatenate(found)
