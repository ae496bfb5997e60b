"""The init command: an example to start from."""

from importlib.resources import files
from operator import methodcaller
from pathlib import Path
from shlex import quote

from ..exceptions import InputError
from ..writing import WriteFailure, write_whole, writing_to


def write_example(model: str, folder: Path, table: Path | None = None) -> str:
    """Returns what to do next."""
    next_step = f"  fe-aposteriori run {quote(str(folder / 'case.toml'))}"
    if table is None:
        examples = files(__package__).joinpath("templates", model).iterdir()
        contents = {example.name: example.read_bytes() for example in examples}
        advice = f"Next:\n{next_step}"
    elif model == "heat":
        from .drafting import GUESS, draft_case

        contents = {"case.toml": draft_case(table, folder).encode()}
        advice = (
            f"Correct its lines with '{GUESS}', which are guesses. Next:\n{next_step} --dry-run"
        )
    else:
        raise InputError("--from writes a case for the heat model only.")
    with writing_to(folder):
        for target in (folder / name for name in contents):
            if target.exists():
                raise InputError(f"{target} exists already. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
    try:
        for name, content in contents.items():
            write_whole(folder / name, methodcaller("write", content))
    except WriteFailure:
        for name in contents:  # Half an example would be in the way of the next attempt.
            (folder / name).unlink(missing_ok=True)
        raise
    return f"Wrote {' and '.join(sorted(contents))} in {folder}. {advice}"
