"""The matrices and factors that are kept, within a limit on memory."""

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeVar

# The default limit as a share of the memory, and the share of a limit that speed alone may take.
SHARE_OF_MEMORY, SHARE_OF_STEP_MATRICES = 0.25, 0.25


def available_memory() -> int:
    """The memory of this machine, or of this container if it has less, in bytes."""
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            memory = min(memory, int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return memory


class Entry(Protocol):
    nbytes: float

    def destroy(self) -> None: ...


Kept = TypeVar("Kept", bound=Entry)


class OperatorCache:
    """Matrices and factorisations of each kind, keyed by the values that they were assembled from.

    Steps with the same operator share one entry. Entries that a whole pass over the tape did not
    use belong to an earlier control, and are destroyed. Every decision rests on collective numbers,
    so all ranks hit, miss and destroy together.

    Attributes
    ----------
    nbytes, step_bytes
        The size of the entries, and of the matrices that single steps keep beside them.
    builds
        How many entries of each kind this pass has made.
    """

    def __init__(self, limit: float) -> None:
        self.limit, self.nbytes, self.step_bytes = limit, 0.0, 0.0
        self.builds: Counter[Hashable] = Counter()
        self.is_probing = self.is_precise = False
        self._current: dict[Hashable, dict[Hashable, Any]] = {}
        self._previous: dict[Hashable, dict[Hashable, Any]] = {}
        # Past the limit each kind of operator keeps its latest, for the next step or sweep.
        self._overflow: dict[Hashable, tuple[Hashable, Any]] = {}

    def start_pass(self) -> None:
        self.builds.clear()
        if self._current and not self.is_probing:
            # They are forgotten first, so that no exception leaves a destroyed one to be found.
            outdated, self._previous, self._current = self._previous, self._current, {}
            for entries in outdated.values():
                for entry in entries.values():
                    self.nbytes -= entry.nbytes
                    entry.destroy()

    @contextmanager
    def probing(self, precise: bool) -> Iterator[None]:
        """For a visit to a nearby point, which leaves what is kept as it is.

        With ``precise``, iterative solvers go on to round-off, so that differences mean something.
        """
        builds, self.builds = self.builds, Counter()
        self.is_probing, self.is_precise = True, precise
        try:
            yield
        finally:
            self.builds, self.is_probing, self.is_precise = builds, False, False

    def peek(self, kind: Hashable, values: Hashable) -> Any:
        """The entry if there is one, which does not count as a use."""
        for store in (self._current, self._previous):
            if kind in store and values in store[kind]:
                return store[kind][values]
        latest = self._overflow.get(kind)
        return latest[1] if latest and latest[0] == values else None

    def find(self, kind: Hashable, values: Hashable) -> Any:
        if not self.is_probing and values in self._previous.get(kind, ()):
            self._current.setdefault(kind, {})[values] = self._previous[kind].pop(values)
        return self.peek(kind, values)

    def add(self, kind: Hashable, values: Hashable, build: Callable[[Kept | None], Kept]) -> Kept:
        """``build`` is offered an outdated entry of the kind, whose memory it may use again."""
        self.builds[kind] += 1
        spare = self._overflow.pop(kind, (None, None))[1]
        if spare is None and not self.is_probing and (outdated := self._previous.get(kind)):
            spare = outdated.pop(next(iter(outdated)))
            self.nbytes -= spare.nbytes
        entry = build(spare)
        if spare is not None and spare is not entry:
            spare.destroy()
        # Refusing the newcomer beats evicting the oldest, which the next sweep would want first.
        if self.nbytes + entry.nbytes <= self.limit and not self.is_probing:
            self._current.setdefault(kind, {})[values] = entry
            self.nbytes += entry.nbytes
        else:
            self._overflow[kind] = (values, entry)
        return entry
