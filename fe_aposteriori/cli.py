"""The fe-aposteriori command. It imports only what the chosen subcommand needs."""

import argparse
import os
import signal
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from . import __version__
from .exceptions import InputError, NumericalError
from .process import fail, is_first_rank, ranks, say

if TYPE_CHECKING:
    from _typeshed import SupportsWrite

BUG, MISTAKE, NUMERICAL_FAILURE, INTERRUPTED = 1, 2, 3, 130
EXIT_CODES = (
    "exit codes: 0 done, 1 a bug or a broken installation, 2 a mistake in the input, "
    "3 a numerical failure, 130 interrupted"
)


class _Parser(argparse.ArgumentParser):
    """Speaks once, however many ranks there are."""

    def _print_message(self, message: str, file: "SupportsWrite[str] | None" = None) -> None:
        if is_first_rank():
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}\n{self.format_usage().rstrip()}")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fe-aposteriori",
        description="Error budgets for PDE-constrained inverse problems.",
        epilog=EXIT_CODES,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, epilog=EXIT_CODES)

    init = command("init", "write an example case, with data, that runs as it is")
    init.add_argument("model", choices=["heat", "shallow-water"])
    init.add_argument("folder", type=Path, metavar="DIR", help="where to write it")
    init.add_argument(
        "--from", type=Path, dest="table", metavar="FILE", help="a table of your own for it to read"
    )
    run = command("run", "solve a case, and write its error budget and report")
    run.add_argument("case", type=Path, metavar="CASE", help="a case file, such as case.toml")
    run.add_argument("--output", type=Path, metavar="DIR", help="default: results, beside CASE")
    run.add_argument("--overwrite", action="store_true", help="replace earlier results in DIR")
    run.add_argument("--dry-run", action="store_true", help="show what was read, and solve nothing")
    command("check", "print versions, and test the installation")
    return parser


def _dispatch(options: argparse.Namespace) -> None:
    if options.command == "run":
        from .case.running import run_case

        run_case(options.case, options.output, options.overwrite, options.dry_run)
    elif options.command == "check":
        from .case.installation import check_installation

        check_installation()
    elif is_first_rank():
        from .case.starting import write_example

        say(write_example(options.model, options.folder, options.table))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches the same code.
    for stream in (sys.stdout, sys.stderr):  # A terminal that lacks a letter must not end a run.
        getattr(stream, "reconfigure", lambda errors: None)(errors="backslashreplace")
    ranks()
    # Schedulers and container engines stop a job with SIGTERM, which should tidy up as Ctrl-C does.
    on_termination = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _dispatch(_parser().parse_args(arguments))
    except InputError as error:
        return fail(f"error: {error}", MISTAKE)
    except NumericalError as error:
        return fail(f"error: {error}", NUMERICAL_FAILURE)
    except MemoryError:
        return fail("error: Out of memory. Use a coarser mesh or fewer steps.", MISTAKE)
    except OSError as error:
        return fail(f"error: {error}", MISTAKE)
    except BaseException as error:
        if isinstance(error, SystemExit):
            raise
        if _was_interrupted(error):
            return fail("Interrupted.", INTERRUPTED)
        note = "This is a bug in fe_aposteriori, or a fault of its installation."
        return fail(traceback.format_exc() + note, BUG)
    finally:
        signal.signal(signal.SIGTERM, on_termination)
    return 0


def _was_interrupted(error: BaseException | None) -> bool:
    """PETSc and ctypes wrap an interrupt that arrives in one of their callbacks."""
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error is not None
