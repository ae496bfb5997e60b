"""The run command: from a case file to a folder of results."""

import hashlib
from pathlib import Path

import pandas as pd

from ..exceptions import InputError, NumericalError
from ..process import collected_warnings, load_firedrake, on_first_rank, say
from .drafting import warn_about_guesses
from .limits import GB, built_in_size, check_size
from .measurements import Measurements, range_of, read_measurements, skipped_in, understood_in
from .reading import CaseFile, read_case

RESUME = "unfinished-inversion"


def _fingerprint(source: CaseFile, measurements: Measurements) -> str:
    """Of what the cost is made from, so that a run with other data starts afresh."""
    keys = [
        source.given.get(name) for name in ("model", "mesh", "time", "controls", "observations")
    ]
    rows = [pd.util.hash_pandas_object(each.rows).sum() for each in measurements.tables]
    return hashlib.sha1(repr((keys, rows)).encode(), usedforsecurity=False).hexdigest()[:8]


def _remove_unfinished(folder: Path) -> None:
    for path in folder.glob(f"{RESUME}-*.npz"):
        path.unlink()


def run_case(path: Path, folder: Path | None, overwrite: bool, dry_run: bool) -> None:
    with collected_warnings() as warnings:
        source = read_case(path)
        case, folder = source.case, folder or source.path.parent / "results"
        measurements = read_measurements(case)
        for table in measurements.tables:
            skipped = skipped_in(table)
            say(f"{Path(table.source).name}: {len(table.rows):,} observations; skipped: {skipped}")
            if dry_run:
                say(understood_in(table))
        for name, values in measurements.series.items() if dry_run else ():
            place = ", ".join(f"{each:.6g}" for each in measurements.positions[name])
            say(f"{name} at {place} drives a boundary: {range_of(values)}")
        warn_about_guesses(source)
        if size := built_in_size(case, len(measurements.times) - 1, measurements.count):
            check_size(case, size)

        # Only now, so that most mistakes are answered at once.
        load_firedrake()
        from firedrake import COMM_WORLD, ConvergenceError

        from ..files.results.output import Output
        from .preparing import prepare
        from .reporting import left_out
        from .results import check_folder, remove_stale_tables, write_results
        from .solving import Attempts, solve
        from .studies import run_studies

        try:
            on_first_rank(COMM_WORLD, lambda: check_folder(folder, source, overwrite))
        except InputError as refusal:
            if not dry_run:
                raise
            say(f"A real run would stop here: {refusal}")
        prepared = prepare(case, measurements, size)
        say(f"{prepared}; about {prepared.memory / GB:.1f} GB of memory.")
        if dry_run:
            return
        resume = folder / f"{RESUME}-{_fingerprint(source, measurements)}.npz"
        if on_first_rank(COMM_WORLD, resume.exists):
            say(f"The inversion goes on from {resume}.")
        with Output(folder, overwrite=overwrite) as output:
            try:
                solved = solve(prepared, attempt := Attempts(), resume)
            except ConvergenceError as error:
                raise NumericalError(f"A time step could not be solved. {error}") from None
            findings = run_studies(solved, attempt)
            if solved.learnt:
                say(f"\n{solved.learnt}")
            for name, budget in solved.budgets.items():
                unit = f" ({case.qois[name].unit})" if case.qois[name].unit else ""
                say(f"\n{name}{unit}\n{budget}")
            for study, found in findings.items():
                for name, finding in found.items():
                    say(f"\n{study} of {name}: {finding}")
            say(f"\n{left_out(solved)}".rstrip())
            write_results(output, source, solved, findings, warnings)
        on_first_rank(COMM_WORLD, lambda: remove_stale_tables(folder, findings))
        on_first_rank(COMM_WORLD, lambda: _remove_unfinished(folder))
        if attempt.failed:
            raise NumericalError(f"The results lack these studies: {', '.join(attempt.failed)}.")
