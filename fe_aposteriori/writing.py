"""Files that appear whole or not at all, and failures that name them."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from .exceptions import InputError

if TYPE_CHECKING:
    import numpy as np
    from mpi4py import MPI

# The start of the name of a file or a folder that is not yet in its place.
UNFINISHED = ".unfinished-"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class WriteFailure(InputError):
    """A file could not be written."""


def cannot_write(path: str | Path, reason: str) -> WriteFailure:
    """It names the place where the file was to appear."""
    final = Path(*(part for part in Path(path).parts if not part.startswith(UNFINISHED)))
    return WriteFailure(f"Cannot write {final}: {reason}.")


def reason_of(error: OSError) -> str:
    who = f" for user {os.geteuid()}" if isinstance(error, PermissionError) else ""
    return f"{os.strerror(error.errno) if error.errno else error}{who}"


@contextmanager
def writing_to(path: str | Path) -> Iterator[None]:
    """The system names a file that it cannot open, but not one that it cannot fill."""
    try:
        yield
    except OSError as error:
        raise cannot_write(path, reason_of(error)) from None


@contextmanager
def all_writing_to(path: str | Path, comm: "MPI.Comm") -> Iterator[None]:
    """If one rank fails to write, all do. No collective call may follow a write inside it."""
    failure = None
    try:
        with writing_to(path):
            yield
    except WriteFailure as error:
        failure = error
    for each in comm.allgather(failure):
        if each:
            raise each


def scratch_name(what: str) -> str:
    """For messages about a temporary file that has no name."""
    return f"{what} in {tempfile.gettempdir()} (TMPDIR chooses that folder)"


def write_whole(path: Path, write: Callable[[BinaryIO], object]) -> None:
    """An earlier file stays as it was until the new one is complete."""
    scratch = path.with_name(f"{UNFINISHED}{os.getpid()}-{path.name}")
    with writing_to(path):
        try:
            with scratch.open("wb") as file:
                write(file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_whole(path, lambda file: file.write(text.encode()))


def write_array(file: BinaryIO, values: "np.ndarray") -> None:
    """To a file with no buffer. NumPy's own writers can lose the error of a full disk."""
    rest = values.ravel().view("uint8").data
    while rest:
        rest = rest[file.write(rest) :]


def require_room(path: Path, size: int) -> None:
    """Fail now, if the file cannot grow by so many bytes. HDF5 does not survive a failed write."""
    with writing_to(path), path.open("ab", buffering=0) as file:
        end = file.seek(0, os.SEEK_END)
        try:
            file.truncate(end + size)
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), end, size)
        except OSError as error:
            if error.errno in NO_ROOM:  # Some file systems just cannot allocate.
                raise OSError(f"{reason_of(error)} (it needs up to {end + size:,} bytes)") from None
        finally:
            file.truncate(end)
