"""A first reading of a table about which nobody has said anything."""

import re
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...exceptions import InputError, TrustWarning
from .absurd_values import absurd_values, looks_like_a_mark
from .cells import Ambiguous, Grid, Request, split_unit
from .column_roles import RoleFinder
from .numerals import missing_texts_with
from .observation_table import ObservationTable, read_observations
from .table_layout import known_names
from .table_sources import open_grid

_TEMPERATURE = re.compile(r"temp|[°º]|deg ?[cfk]|(?<![a-z])(t[se]?|st|tsoil)(?![a-z])")
_LENGTH = re.compile(r"(\d+(?:\.\d+)?)[ _]?(mm|cm|m)(?![a-z])")
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0}
_SPACING = 0.1


@dataclass
class Survey:
    """Keywords with which `read_observations` reads a table.

    Attributes
    ----------
    doubts
        For each keyword that is a guess, why.
    other_columns
        The columns of numbers that are not read.
    """

    options: dict[str, Any] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    other_columns: list[str] = field(default_factory=list)


def _placed(descriptions: list[str]) -> list[float]:
    """Return the depths that names such as T_5cm state, or else evenly spaced ones."""
    found = [_LENGTH.search(text.casefold()) for text in descriptions]
    depths = [round(float(match[1]) * _METRES[match[2]], 9) for match in found if match]
    if len(set(depths)) == len(descriptions):
        return depths
    return [round(_SPACING * place, 9) for place in range(1, len(descriptions) + 1)]


def _wide_sensors(grid: Grid, places: list[int]) -> dict[str, dict[str, object]]:
    captions = grid.captions or grid.headers
    sensors: dict[str, dict[str, object]] = {}
    for place, x in zip(places, _placed([captions[place] for place in places])):
        key = grid.key_of(place)
        name = split_unit(str(key))[0]
        if not re.fullmatch(r"[A-Za-z][\w.-]{0,29}", name, re.ASCII) or name in sensors:
            name, key = f"column_{place + 1}", place + 1
        sensors[name] = {"x": x} | ({} if name == key else {"column": key})
    return sensors


def _choose_columns(grid: Grid, survey: Survey) -> None:
    finder = RoleFinder(grid, survey.options.get("columns", {}))
    if finder.candidates("value") and (finder.candidates("sensor") or finder.candidates("x")):
        if labels := finder.candidates("sensor") * (not finder.position()):
            values = finder.candidates("value")
            request = Request([], labels, [], values, lambda _: False, None, missing_texts_with([]))
            names = [name for name in grid.take(request)[labels[0]].labels().categories if name]
            survey.options["sensors"] = {n: {"x": x} for n, x in zip(names, _placed(names))}
        return
    if not finder.time(is_series=True) and finder.numeric():
        first = finder.numeric()[0]
        raise Ambiguous(
            f"No column holds dates, so {grid.describe(first)} is taken for the time in seconds.",
            {"columns": {"time": grid.key_of(first)}},
        )
    finder.find("std")
    places, captions = finder.numeric(), grid.captions or grid.headers
    if not places:
        raise InputError(f"{grid.source} has no column of numbers beside its times.")

    def is_temperature(place: int) -> bool:
        return bool(
            _TEMPERATURE.search(" ".join([captions[place], *grid.examples(place)[:1]]).casefold())
        )

    def seems_measured(place: int) -> bool:
        return len(cells := set(grid.examples(place))) > 1 and bool(
            re.search("[.,]", "".join(cells))
        )

    chosen = list(filter(is_temperature, places)) or list(filter(seems_measured, places)) or places
    survey.options["sensors"] = _wide_sensors(grid, chosen)
    survey.other_columns = [grid.describe(place) for place in places if place not in chosen]


def _read(path: Path, survey: Survey) -> ObservationTable:
    """Take the likeliest answer to each question that the reader asks."""
    while True:
        try:
            with ExitStack() as resources:
                names, sheet = known_names([], {}, {}), survey.options.get("sheet")
                _choose_columns(open_grid(path, names, resources, sheet=sheet), survey)
            return read_observations(path, **survey.options)
        except Ambiguous as doubt:
            if doubt.options.keys() <= survey.options.keys():
                raise
            survey.options |= doubt.options
            survey.doubts |= dict.fromkeys(doubt.options, str(doubt))


def survey_table(path: Path) -> tuple[Survey, ObservationTable]:
    """Return keywords for a table, and what they read. Positions in `sensors` are guesses."""
    survey = Survey()
    with warnings.catch_warnings(action="ignore", category=TrustWarning):
        table = _read(path, survey)
        values = table.rows["value"].to_numpy()
        absurd = {float(v) for which, _ in absurd_values(table.rows) for v in set(values[which])}
        if marks := sorted(filter(looks_like_a_mark, absurd)):
            survey.options["missing"] = marks
            survey.doubts["missing"] = "These look like marks for a gap."
            table = read_observations(path, **survey.options)
    return survey, table
