"""A first case for a user's own table, with every guess marked."""

import json
import os
import re
import textwrap
import warnings
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
import pandas as pd

from ..exceptions import InputError, TrustWarning
from ..files.tables.table_survey import Survey, survey_table
from .measurements import in_toml
from .reading import CaseFile

GUESS = "# CHECK:"
MOST_STEPS = 1000
_MESHES = {1: ("interval", 40), 2: ("rectangle", 16), 3: ("box", 6)}


def warn_about_guesses(source: CaseFile) -> None:
    lines = [str(i) for i, line in enumerate(source.text.split("\n"), start=1) if GUESS in line]
    if lines:
        warnings.warn(
            f"{source.path.name} still has guesses, marked '{GUESS}' in the lines "
            f"{', '.join(lines)}. The results mean little until they are right. Correct each, and "
            "remove its mark.",
            TrustWarning,
            stacklevel=2,
        )


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_entry(*item) for item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)


def _entry(key: str, value: object) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(value)}"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 98, initial_indent="# ", subsequent_indent="# ")


def _table_keys(survey: Survey, rows: pd.DataFrame) -> Iterator[str]:
    for key, doubt in survey.doubts.items():
        yield from _comment(in_toml(doubt))
        yield f"{_entry(key, survey.options[key])}  {GUESS} see above"
    if rows["std"].isna().any():
        yield f"std = 0.1  {GUESS} the standard deviation of a reading's error"
    if sensors := survey.options.get("sensors"):
        yield "\n[observations.sensors]  # x is the position, such as the depth, in metres."
        present = set(rows["sensor"])
        for name, keys in sensors.items():
            line = _entry(name, keys)
            yield f"{line}  {GUESS} its position" if name in present else f"# {line}  # no values"
    if survey.other_columns:
        yield from _comment(f"Not read: {', '.join(survey.other_columns)}.")


def _boundaries(rows: pd.DataFrame, end: float) -> dict[str, dict[str, str]]:
    """The outermost sensors of a profile drive it, if they last and leave others to be fitted."""
    spans = rows.groupby("sensor").agg(x=("x", "min"), first=("time", "min"), last=("time", "max"))
    outer = spans.sort_values("x").iloc[[0, -1]]
    is_profile = "y" not in rows and not rows.duplicated(["sensor", "time"]).any()
    lasts = (outer["first"] <= 0).all() and (outer["last"] >= end).all()
    if not (is_profile and lasts and spans["x"].nunique() > 2):
        return {}
    return {side: {"sensor": name} for side, name in zip(("left", "right"), outer.index)}


def draft_case(table: Path, folder: Path) -> str:
    """The text of a case in ``folder`` that reads the table where it is."""
    try:
        survey, found = survey_table(table)
    except InputError as error:
        raise InputError(in_toml(str(error))) from None
    rows = found.rows[found.rows["time"] >= 0]
    if "x" not in rows or rows.empty:
        raise InputError(f"{table.name} needs positions in x[, y[, z]] and times from 0 for heat.")
    times = np.union1d(0.0, rows["time"])
    steps = min(len(times) - 1, MOST_STEPS)
    end = float(times[steps]) or 3600.0
    clock = f"# end = {end:.15g}  # By default the last time in the table."
    if not 0 < steps == len(times) - 1:
        clock = f"end = {end:.15g}  {GUESS} the table ends at {times[-1]:.10g} s"
    if steps < 2 or end - times[steps - 1] > np.diff(times[:steps]).max():
        clock += f"\nsteps = {max(steps, 10)}"

    boundaries, places = _boundaries(rows, end), rows.filter(["x", "y", "z"])
    size = float((places.max() - places.min()).max()) or 0.2
    margin = 0 if boundaries else size / 4
    kind, cells = _MESHES[places.shape[1]]
    lower, upper = places.min() - margin, places.max() + margin
    if margin:
        lower, upper = lower.round(9), upper.round(9)
    path = os.path.relpath(table.expanduser().resolve(), folder.resolve())
    template = files(__package__).joinpath("templates", "drafts", "heat.toml").read_text("utf-8")
    return Template(template).substitute(
        title=_toml(table.name),
        boundaries=_entry("dirichlet", boundaries) if boundaries else "dirichlet = {}",
        kind=kind,
        cells=[cells] * places.shape[1],
        lower=lower.tolist(),
        upper=upper.tolist(),
        clock=clock,
        background=f"{rows['value'][rows['time'] == rows['time'].min()].mean():.4g}",
        spread=f"{rows['value'].std(ddof=0) or 1:.2g}",
        length=f"{size / 4:.2g}",
        file=_toml(str(table.expanduser().resolve()) if path.count("..") > 3 else path),
        table_keys="\n".join(_table_keys(survey, rows)),
    )
