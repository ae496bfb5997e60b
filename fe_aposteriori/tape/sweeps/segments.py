"""How a program is cut up, so that its sweeps fit in a limit on memory.

Small variables are kept throughout. The rest exist for one segment at a time, and a snapshot at a
cut holds those that cross it.
"""

import shutil
import tempfile
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from math import comb

import numpy as np
from checkpoint_schedules import MultistageCheckpointSchedule
from mpi4py import MPI

from ...fields.arrays import Array, Space
from ..steps.step import Step, Variable
from .memory import too_little
from .ordering import thrifty_order

# A field is small if the largest is this many times its size.
SMALL = 50
# A coefficient has more readers than the first. So many fields are kept before any solve.
MANY_READERS, MOST_BEFORE_SOLVES = 8, 8
# Arrays for each variable: where all is kept (with a second copy, for the self-check); in one that
# is kept beside segments; and in a segment or a snapshot, which hold values and tangents.
IF_ALL_KEPT, IF_KEPT, IN_PASSING = 10, 4, 2
# How many ways to divide the room between segments and snapshots are compared.
COUNTS_TRIED = 16


@dataclass(frozen=True, eq=False)
class Segments:
    """``live`` has the dropped variables at the start of each, and ``dying`` each step's last."""

    steps: list[list[Step]]
    dropped: set[Variable]
    resident: set[Step]
    live: list[list[Variable]]
    dying: dict[Step, list[Variable]]
    in_memory: int
    on_disk: int

    def schedule(self) -> MultistageCheckpointSchedule:
        return MultistageCheckpointSchedule(len(self.steps), self.in_memory, self.on_disk)

    def __str__(self) -> str:
        count = len(self.steps)
        in_memory = min(self.in_memory, count - 1)
        on_disk = min(self.on_disk, count - 1 - in_memory)
        return f"segments: {count}; snapshots: {in_memory} in memory, {on_disk} on disk"


def _coefficients(steps: Sequence[Step]) -> set[Variable]:
    """What is read all along. A state can have many readers too, such as one for each sensor."""
    readers = defaultdict[Variable, list[int]](list)
    for index, step in enumerate(steps):
        for each in set(step.inputs):
            readers[each].append(index)
    many = (each for each, own in readers.items() if len(own) > MANY_READERS)
    return {v for v in many if MANY_READERS * (readers[v][-1] - readers[v][0]) > len(steps)}


def _before_solves(steps: Sequence[Step], heavy: Collection[Variable]) -> list[Variable]:
    solved, early = set[Variable](), []
    for step in steps:
        if step.is_solve or not solved.isdisjoint(step.inputs):
            solved.add(step.output)
        elif step.output in heavy and step.output.varies:
            early.append(step.output)
    # The last of them serve the regularisation, which the preconditioner reads.
    return early if len(early) <= MOST_BEFORE_SOLVES else early[-MOST_BEFORE_SOLVES // 4 :]


def _cuts(work: Array, crossing: Array, room: float, snapshots: int = 0) -> list[int] | None:
    """Where each segment starts: as late as fits, or a little earlier where less crosses.

    A segment shares the room with the snapshots before it, so early ones can be longer.
    """
    ends, cuts, snapshot, least = np.append(0, np.cumsum(work)), [0], 0.0, work.max()
    while (free := room - min(len(cuts) - 1, snapshots) * snapshot) >= least:
        start = cuts[-1]
        last = max(int(np.searchsorted(ends, ends[start] + free, "right")) - 1, start + 1)
        if last >= len(work):
            return cuts
        first = max(start + 1, last - (last - start) // 4)
        cuts.append(last - int(np.argmin(crossing[first : last + 1][::-1])))
        snapshot = max(snapshot, crossing[cuts[-1]])
    return None


def _runs(segments: int, snapshots: int) -> float:
    """How often a binomial schedule runs a segment, on average."""
    repeats = next(t for t in count(1) if comb(snapshots + t, t) >= segments)
    return 1 + repeats - comb(snapshots + repeats, repeats - 1) / segments


def _cheapest(work: Array, crossing: Array, room: float) -> tuple[list[int], int]:
    """The cuts, and the snapshots in memory, with which the least is computed again."""
    even = _cuts(work, crossing, max(room / 2, work.max()))
    assert even is not None
    snapshot = max(crossing[even].max(), 1.0)
    fewest = int((room - np.add.reduceat(work, even).max()) // snapshot)
    if fewest < 1:
        return even, 0
    counts = np.unique(np.linspace(fewest, room // snapshot, COUNTS_TRIED).astype(int)).tolist()
    tapered = [(cuts, n) for n in counts if (cuts := _cuts(work, crossing, room, n))]
    return min([*tapered, (even, fewest)], key=lambda plan: _runs(len(plan[0]), plan[1]))


def _room_on_disk(comm: MPI.Comm) -> float:
    return min(comm.allgather(shutil.disk_usage(tempfile.gettempdir()).free)) / 2


def segmented(steps: Sequence[Step], kept: Collection[Variable], limit: float) -> Segments | None:
    """None if everything fits. ``limit`` is in bytes over all ranks, which so decide alike."""
    of_space = cache(lambda space: 0 if space is None else 8 * space.dim())
    sizes = {step.output: of_space(step.output.space) for step in steps}
    if IF_ALL_KEPT * sum(sizes[step.output] * step.arrays for step in steps) <= limit:
        return None
    largest = max(sizes, key=sizes.__getitem__)
    heavy = {each for each, size in sizes.items() if SMALL * size > sizes[largest]}
    early, steps = _before_solves(steps, heavy), thrifty_order(steps, heavy)
    if not (dropped := heavy.difference(_coefficients(steps), early, kept)):
        return None
    born = {step.output: k for k, step in enumerate(steps) if step.output in dropped}
    dies = born | {v: k for k, step in enumerate(steps) for v in step.inputs if v in dropped}
    crossing = np.zeros(len(steps) + 1)
    for each in dropped:
        crossing[born[each] + 1] += IN_PASSING * sizes[each]
        crossing[dies[each] + 1] -= IN_PASSING * sizes[each]
    crossing = np.cumsum(crossing)

    def work_of(step: Step) -> float:
        read = sum(sizes[each] for each in step.inputs if each in dropped) * step.keeps_gradients
        return read + IN_PASSING * step.arrays * sizes[step.output] * (step.output in dropped)

    work = np.array(list(map(work_of, steps)), dtype=float)
    # What crosses a step also has its two adjoints.
    fixed = IF_KEPT * sum(sizes[each] for each in heavy - dropped) + 2 * crossing.max()
    if (room := limit - fixed) < work.max():
        raise too_little(fixed + work.max(), steps[int(np.argmax(crossing)) - 1].place)
    cuts, in_memory = _cheapest(work, crossing, room)
    snapshot, on_disk = max(crossing[cuts].max(), 1.0), 0
    # Beyond this the binomial schedule would run some segments more than three times.
    if not in_memory or len(cuts) > (in_memory + 1) * (in_memory + 2) // 2:
        space: Space = largest.space
        on_disk = max(min(len(cuts) - in_memory, int(_room_on_disk(space.comm) // snapshot)), 1)
    live: list[list[Variable]] = [[] for _ in cuts]
    dying: dict[Step, list[Variable]] = {step: [] for step in steps}
    for each in born:
        dying[steps[dies[each]]].append(each)
        for own in live[slice(*np.searchsorted(cuts, [born[each], dies[each]], "right"))]:
            own.append(each)
    resident = {step for step in steps if dropped.isdisjoint([step.output, *step.inputs])}
    pieces = [list(steps[a:b]) for a, b in zip(cuts, [*cuts[1:], len(steps)])]
    return Segments(pieces, dropped, resident, live, dying, in_memory, on_disk)
