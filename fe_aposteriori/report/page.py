"""One HTML page that needs no other file, no script and no network."""

import base64
import io
import math
from dataclasses import dataclass, field
from importlib.resources import files
from numbers import Integral, Real

import numpy as np
import pandas as pd
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

PAGE_VERSION = 1


@dataclass(frozen=True)
class Panel:
    """A heading, and under it whichever of the rest are given, in this order."""

    heading: str = ""
    text: str = ""
    table: pd.DataFrame | None = None
    figure: Figure | None = None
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
    findings: tuple[str, ...]
    advice: list[str]
    unstated: pd.DataFrame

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
    left_out: str
    warnings: list[str]
    chapters: dict[str, list[Panel]] = field(default_factory=dict)

    def html(self) -> str:
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        environment.filters |= {"cell": _cell, "png": _png}
        environment.tests["numeric"] = lambda value: isinstance(value, Real)
        source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        return environment.from_string(source).render(page=self, version=PAGE_VERSION)


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value + 0.0:.4g}"
    return str(value)


def _png(figure: Figure) -> str:
    figure.savefig(content := io.BytesIO(), format="png", dpi=100)
    return base64.b64encode(content.getvalue()).decode()
