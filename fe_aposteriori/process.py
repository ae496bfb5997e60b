"""A program as a process, alone or among MPI ranks: one voice, and an end that never hangs."""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

from .exceptions import InputError, TrustWarning
from .writing import UNFINISHED, reason_of

if TYPE_CHECKING:
    from mpi4py import MPI

# How long a rank that has failed waits to learn whether all the others have too.
PATIENCE_SECONDS = 5.0
_SET_BY_LAUNCHERS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK")
Result = TypeVar("Result")


@cache
def ranks() -> "MPI.Comm | None":
    """A communicator for failures alone, or None for one process. MPI starts only if it must."""
    if "mpi4py.MPI" not in sys.modules and not any(n in os.environ for n in _SET_BY_LAUNCHERS):
        return None
    world = import_module("mpi4py.MPI").COMM_WORLD
    return world.Dup() if world.size > 1 else None


def is_first_rank() -> bool:
    return (comm := ranks()) is None or comm.rank == 0


def on_first_rank(comm: "MPI.Comm", work: Callable[[], Result]) -> Result:
    """Do file work on one rank, and give its result or its error to all."""
    result = error = None
    if comm.rank == 0:
        try:
            result = work()
        except OSError as failure:
            name = str(failure.filename or "a file").partition(f"/{UNFINISHED}")[0]
            error = InputError(f"Cannot use {name}: {reason_of(failure)}.")
        except InputError as failure:
            error = failure
    result, error = comm.bcast((result, error))
    if error:
        raise error
    return result


def say(text: str, *, error: bool = False) -> None:
    if is_first_rank():
        print(text, file=sys.stderr if error else sys.stdout, flush=True)


def fail(message: str, code: int) -> int:
    """Print a failure once. If other ranks have not failed too, end them all."""
    if (comm := ranks()) is None:
        say(message, error=True)
        return code
    everyone = comm.Ibarrier()
    # Later ranks wait longer, so that only the first of several speaks.
    deadline = time.monotonic() + PATIENCE_SECONDS * (1 + comm.rank / comm.size)
    while not everyone.Test():
        if time.monotonic() > deadline:
            print(f"{message} (on rank {comm.rank})", file=sys.stderr, flush=True)
            import_module("mpi4py.MPI").COMM_WORLD.Abort(code)
        time.sleep(0.02)
    for each in dict.fromkeys(comm.allgather(message)):
        say(each, error=True)
    return comm.bcast(code)  # Also holds the others back: their exit would end the first rank.


def load_firedrake() -> None:
    """Import it, with our arguments hidden from PETSc, which would take them for its own."""
    arguments, sys.argv = sys.argv, sys.argv[:1]
    try:
        import_module("firedrake")
    except ModuleNotFoundError as error:
        raise InputError(f"Firedrake is not installed in this environment ({error}).") from None
    finally:
        sys.argv = arguments


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gathers each `TrustWarning` once, and prints them last, where they are seen."""
    texts: list[str] = []
    show_others = warnings.showwarning

    def collect(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if not issubclass(category, TrustWarning):
            if is_first_rank():
                show_others(message, category, *where)
        elif str(message) not in texts:
            texts.append(str(message))

    with warnings.catch_warnings(action="always", category=TrustWarning):
        warnings.showwarning = collect  # type: ignore[assignment]
        try:
            yield texts
        finally:
            for text in texts:
                say(f"warning: {text}", error=True)
