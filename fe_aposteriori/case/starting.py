"""The init command: an example to start from."""

from importlib.resources import files
from pathlib import Path
from shlex import quote

from ..exceptions import InputError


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
    try:
        for target in (folder / name for name in contents):
            if target.exists():
                raise InputError(f"{target} exists already. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in contents.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from None
    return f"Wrote {' and '.join(sorted(contents))} in {folder}. {advice}"
