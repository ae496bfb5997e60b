"""The init command: an example to start from."""

from importlib.resources import files
from pathlib import Path
from shlex import quote

from ..exceptions import InputError


def write_example(model: str, folder: Path) -> str:
    """Returns what to do next."""
    examples = list(files(__package__).joinpath("templates", model).iterdir())
    try:
        for target in (folder / example.name for example in examples):
            if target.exists():
                raise InputError(f"{target} exists already. Choose another folder.")
        folder.mkdir(parents=True, exist_ok=True)
        for example in examples:
            (folder / example.name).write_bytes(example.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write {error.filename}: {error.strerror}.") from None
    return (
        f"Wrote {' and '.join(sorted(example.name for example in examples))} in {folder}. Next:\n"
        f"  fe-aposteriori run {quote(str(folder / 'case.toml'))}"
    )
