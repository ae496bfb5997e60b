"""A folder of results that appear whole, and replace nothing unasked."""

import argparse
import json
import math
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from functools import partial
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import TYPE_CHECKING

import pandas as pd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...exceptions import InputError, NumericalError
from ...interrupts import defers_interrupts
from ...process import fail, on_first_rank, ranks
from ...writing import NO_ROOM, UNFINISHED, cannot_write, reason_of, write_text, write_whole

SUMMARY, SUMMARY_VERSION = "summary.json", 1
if TYPE_CHECKING:
    from matplotlib.figure import Figure


def as_text_for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    """Puts an apostrophe before each text that a spreadsheet would run as a formula."""

    def guard(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    table = table.reset_index() if any(table.index.names) else table.copy()
    for name in table.select_dtypes(exclude="number"):
        table[name] = table[name].map(guard)
    return table.rename(columns=guard)


class Output:
    """Collects results in a hidden folder, and moves them into place when its block ends well.

    Use it as ``with Output(folder) as output``. Under MPI every rank calls every method.

    Parameters
    ----------
    folder
        It is made if it is missing.
    overwrite
        Whether earlier results in it may be replaced.
    """

    def __init__(self, folder: str | Path, *, overwrite: bool = False) -> None:
        self.folder, self._overwrite, self._comm = Path(folder), overwrite, MPI.COMM_WORLD
        self.options = argparse.Namespace()
        self._ends_program = False

    @staticmethod
    def from_command_line(parser: argparse.ArgumentParser) -> "Output":
        """Adds --output, --overwrite and --quick to a script's parser, and parses its arguments.

        They are in ``options``. A user's mistake inside the block ends the script with its message.
        """
        parser.add_argument("--output", metavar="DIR", help="default: a new folder in output/")
        parser.add_argument("--overwrite", action="store_true", help="replace results in DIR")
        parser.add_argument("--quick", action="store_true", help="a small size")
        options, name = parser.parse_args(), Path(parser.prog).stem
        # PETSc reads the command line too, and would report these options as unused.
        PETSc.Options()["options_left"] = 0
        names = (Path("output", f"{name}-{n}" if n > 1 else name) for n in count(1))
        unused = next(folder for folder in names if not (folder / SUMMARY).exists())
        output = Output(options.output or unused, overwrite=options.overwrite)
        ranks()  # Collective, so it cannot wait until one rank fails.
        output.options, output._ends_program = options, True
        return output

    def __enter__(self) -> "Output":
        def stage() -> Path:
            self._refuse_to_replace([SUMMARY])
            self.folder.mkdir(parents=True, exist_ok=True)
            return Path(tempfile.mkdtemp(prefix=UNFINISHED, dir=self.folder))

        try:
            self._staging = on_first_rank(self._comm, stage)
        except InputError as error:
            self._end_program(error)
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        if error is not None:
            if self._comm.rank == 0:
                shutil.rmtree(self._staging, ignore_errors=True)
            if isinstance(error, OSError) and error.errno in NO_ROOM:  # From the user's own writer.
                failure = cannot_write(error.filename or self.folder, reason_of(error))
                self._end_program(failure)
                raise failure from error
            self._end_program(error)
            return
        self._comm.barrier()
        try:
            on_first_rank(self._comm, self._publish)
        except InputError as refusal:
            self._end_program(refusal)
            raise
        self.print(f"Results are in {self.folder}")

    def _end_program(self, error: BaseException) -> None:
        if self._ends_program and isinstance(error, InputError | NumericalError):
            sys.exit(fail(f"error: {error}", 2 if isinstance(error, InputError) else 3))

    def _refuse_to_replace(self, names: list[str], note: str = "") -> None:
        taken = [name for name in names if (self.folder / name).exists()]
        if taken and not self._overwrite:
            raise InputError(
                f"{self.folder} already holds {taken[0]}. Choose another folder, or ask to "
                f"overwrite (--overwrite).{note}"
            )

    @defers_interrupts
    def _publish(self) -> None:
        files = [path for path in self._staging.rglob("*") if path.is_file()]
        # The summary comes last, so that its presence means that all the rest is there.
        names = sorted((str(path.relative_to(self._staging)) for path in files), key=SUMMARY.__eq__)
        self._refuse_to_replace(names, f" The new results are kept in {self._staging}.")
        for name in names:  # A folder takes room, so all are made before anything is replaced.
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        if SUMMARY in names:
            (self.folder / SUMMARY).unlink(missing_ok=True)
        for name in names:
            os.replace(self._staging / name, self.folder / name)
        shutil.rmtree(self._staging)

    def path(self, name: str) -> Path:
        """Where to write a file that is to appear with the others."""
        return self._staging / name

    def print(self, *items: object) -> None:
        """Print, once however many ranks there are."""
        if self._comm.rank == 0:
            print(*items, flush=True)

    def figure(self, name: str, figure: "Figure") -> None:
        write = partial(figure.savefig, format="png", dpi=110)
        on_first_rank(self._comm, lambda: write_whole(self.path(f"{name}.png"), write))

    def table(self, name: str, table: pd.DataFrame) -> None:
        # With the byte-order mark Excel reads names in UTF-8.
        write = partial(as_text_for_spreadsheets(table).to_csv, index=False, encoding="utf-8-sig")
        on_first_rank(self._comm, lambda: write_whole(self.path(f"{name}.csv"), write))

    def summary(self, figures: Mapping[str, object]) -> None:
        """Write ``summary.json``. A number that is not finite becomes null."""
        plain = {
            key: getattr(value, "tolist", lambda v=value: v)() for key, value in figures.items()
        }
        for key, value in plain.items():
            if isinstance(value, float) and not math.isfinite(value):
                plain[key] = None
        text = json.dumps({"format_version": SUMMARY_VERSION} | plain, indent=2)
        on_first_rank(self._comm, lambda: write_text(self.path(SUMMARY), text + "\n"))
