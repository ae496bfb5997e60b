"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from numbers import Integral, Real

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from ..estimator.budget import NOT_ESTIMATED
from .verdict import Check, verdict

PAGE_VERSION = 1
# A figure is some 4.5 inches wide, so this stays sharp on a phone.
DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Plot:
    """One panel, so that a narrow screen can stack them. ``alt`` is for who cannot see it."""

    figure: Figure
    caption: str
    alt: str


@dataclass(frozen=True)
class Noted:
    """A cell of a table, with an explanation under its text."""

    text: str
    note: str


@dataclass(frozen=True)
class Panel:
    """A heading, and under it whichever of the rest are given, in this order."""

    heading: str = ""
    text: str = ""
    table: pd.DataFrame | None = None
    plots: Sequence[Plot] = ()
    listing: str = ""


@dataclass(frozen=True)
class Headline:
    """A QoI with its error bar, and the table of its budget."""

    name: str
    unit: str
    value: float
    bias: float
    std: float
    interval: tuple[float, float]
    budget: pd.DataFrame
    advice: Sequence[str] = ()
    unstated: pd.DataFrame = field(default_factory=pd.DataFrame)
    how_to_state: str = ""
    plots: Sequence[Plot] = ()
    without_row: str = ""

    def rounded(self, number: float) -> str:
        """In the digits that the error bar leaves meaningful."""
        scale = self.std or abs(self.bias)
        if not (scale and number):
            return f"{number:.6g}"
        digits = math.floor(math.log10(abs(number))) - math.floor(math.log10(scale)) + 2
        return f"{number:#.{np.clip(digits, 2, 12)}g}".rstrip(".")


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    headlines: list[Headline]
    checks: list[Check]
    warnings: list[str]
    chapters: dict[str, list[Panel]] = field(default_factory=dict)

    def html(self) -> str:
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= {"cell": _cell, "png": _png}
        environment.tests["numeric"] = lambda v: isinstance(v, Real | None) or v == NOT_ESTIMATED
        environment.tests["noted"] = lambda value: isinstance(value, Noted)
        source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        return environment.from_string(source).render(
            page=self,
            verdict=verdict(self.checks, self.warnings),
            names_covariances=any(re.search(r"\b[BR]\b", each) for each in self.warnings),
            not_estimated=NOT_ESTIMATED,
            version=PAGE_VERSION,
        )


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value + 0.0:.4g}"
    return "–" if value is None else str(value)


def _png(figure: Figure) -> str:
    # Beside a map of fixed shape, the layout alone can push a label off the edge.
    figure.savefig(content := io.BytesIO(), format="png", dpi=DOTS_PER_INCH, bbox_inches="tight")
    return base64.b64encode(content.getvalue()).decode()
