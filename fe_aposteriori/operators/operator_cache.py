"""What a ``CachedSolver`` keeps, within a limit on memory."""

import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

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


class OperatorCache:
    """Matrices and factorisations, keyed by the values that they were assembled from.

    A key made of values cannot go stale, and steps with the same operator share one entry. Entries
    that a whole pass over the tape did not use belong to an earlier control, and are dropped.
    Every decision rests on collective numbers, so all ranks hit and miss together.
    """

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self.nbytes = 0.0
        self._current: dict[Hashable, Any] = {}
        self._previous: dict[Hashable, Any] = {}
        # Past the limit each kind of operator keeps its latest, for the next step or sweep.
        self._overflow: dict[Hashable, tuple[Hashable, Any]] = {}

    def start_pass(self) -> None:
        if self._current:
            self.nbytes -= sum(entry.nbytes for entry in self._previous.values())
            self._previous, self._current = self._current, {}

    def get(self, kind: Hashable, values: Hashable, build: Callable[[], Any]) -> Any:
        key = (kind, values)
        if key in self._previous:
            self._current[key] = self._previous.pop(key)
        if key in self._current:
            return self._current[key]
        if kind in self._overflow and self._overflow[kind][0] == values:
            return self._overflow[kind][1]
        self._overflow.pop(kind, None)
        if stale := next((each for each in self._previous if each[0] == kind), None):  # type: ignore[index]
            self.nbytes -= self._previous.pop(stale).nbytes
        entry = build()
        # Refusing the newcomer beats evicting the oldest, which the next sweep would want first.
        if self.nbytes + entry.nbytes <= self.limit:
            self._current[key] = entry
            self.nbytes += entry.nbytes
        else:
            self._overflow[kind] = (values, entry)
        return entry
