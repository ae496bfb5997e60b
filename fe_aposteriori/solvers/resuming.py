"""The file from which a minimisation goes on after it was stopped.

Format version 1 is a NumPy archive. ``point`` and the rows of ``steps`` and ``changes`` are in an
order that does not depend on the ranks. ``history`` has the cost and the gradient's norm so far.
"""

import os
import time
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from ..fields.numbering import Numbering
from ..process import on_first_rank
from ..writing import write_whole

FORMAT, VERSION = "fe_aposteriori minimisation", 1
MOST_PAIRS = 30


@dataclass(frozen=True)
class Reached:
    """``pairs`` are the latest steps, each with its change of the gradient."""

    point: Array
    history: list[tuple[float, float]]
    pairs: list[tuple[Array, Array]]


@dataclass(frozen=True)
class Eventually(os.PathLike[str]):
    """A file that is written only once the minimisation has taken some seconds."""

    path: Path
    seconds: float

    def __fspath__(self) -> str:
        return str(self.path)


class ResumeFile:
    def __init__(self, path: str | os.PathLike[str], layout: Layout) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"resume is the name of a file, not {path!r}.")
        self.path, self._layout = Path(path), layout
        self._due = time.monotonic() + (path.seconds if isinstance(path, Eventually) else 0.0)

    @cached_property
    def _numberings(self) -> list[Numbering]:
        return list(map(cache(Numbering), self._layout.spaces))

    def _gathered(self, values: Array) -> Array:
        pieces = zip(self._numberings, self._layout.split(values))
        return np.concatenate([numbering.gather(own) for numbering, own in pieces])

    def _scattered(self, values: Array) -> Array:
        ends = np.cumsum([each.dimension for each in self._numberings])[:-1]
        return np.concatenate(
            [n.scatter(own) for n, own in zip(self._numberings, np.split(values, ends))]
        )

    def of_another_problem(self) -> InputError:
        return InputError(
            f"{self.path} holds the progress of another problem: the mesh, the model, the data or "
            "the bounds have changed. Delete it to start afresh, or name another."
        )

    def _contents(self) -> dict[str, Array] | None:
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return None
        try:
            with np.load(self.path) as archive:
                found = dict(archive)
        except (ValueError, TypeError, EOFError, BadZipFile):
            found = {}
        if str(found.get("format")) != FORMAT:
            raise InputError(f"{self.path} is not a file to resume from. Name another.")
        if found["format_version"] > VERSION:
            raise InputError(f"{self.path} was written by a later release. Update fe_aposteriori.")
        return found

    def read(self) -> Reached | None:
        if (found := on_first_rank(self._layout.comm, self._contents)) is None:
            return None
        if len(found["point"]) != self._layout.dimension:
            raise self.of_another_problem()
        pairs = zip(map(self._scattered, found["steps"]), map(self._scattered, found["changes"]))
        history = [(float(cost), float(norm)) for cost, norm in found["history"]]
        return Reached(self._scattered(found["point"]), history, list(pairs))

    def write(self, reached: Reached) -> None:
        if self._layout.comm.bcast(time.monotonic() < self._due):
            return
        pairs = reached.pairs[-MOST_PAIRS:]
        steps, changes = ([self._gathered(pair[k]) for pair in pairs] for k in range(2))
        contents = {"format": FORMAT, "format_version": VERSION, "history": reached.history}
        contents |= {"point": self._gathered(reached.point), "steps": steps, "changes": changes}

        save = lambda file: np.savez(file, **contents)
        on_first_rank(self._layout.comm, lambda: write_whole(self.path, save))
