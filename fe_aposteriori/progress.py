"""Progress of long work: a bar on a terminal, plain lines elsewhere, and one voice under MPI."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

SECONDS_BETWEEN_LINES = 10.0

if TYPE_CHECKING:
    from mpi4py import MPI

Report = Callable[[float, str], None]


@contextmanager
def progress_of(title: str, comm: "MPI.Comm", shown: bool = True) -> Iterator[Report]:
    """Yields a function to call with the fraction done and a few words on the state of the work."""
    if not shown or comm.rank != 0:
        yield lambda fraction, status: None
        return
    start = printed = time.monotonic()
    latest = "done"
    columns = (TextColumn(escape(title)), BarColumn(), TextColumn("{task.description}"))
    bar = Progress(*columns, TimeElapsedColumn(), console=Console(stderr=True), transient=True)
    on_terminal = sys.stderr.isatty()
    task = bar.add_task("", total=1.0)

    def report(fraction: float, status: str) -> None:
        nonlocal latest, printed
        latest = status
        if on_terminal:
            bar.update(task, completed=fraction, description=escape(status))
        elif time.monotonic() - printed > SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            print(f"{title}: {status} ...", file=sys.stderr, flush=True)

    if on_terminal:
        bar.start()
    try:
        yield report
    finally:
        if on_terminal:
            bar.stop()
    print(f"{title}: {latest} ({time.monotonic() - start:.1f} s)", file=sys.stderr, flush=True)
