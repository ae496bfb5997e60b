"""Plots of fields and results, as ``fe_aposteriori.plots``. Each returns a ``Figure``."""

from .field_plots import space_time
from .map_plots import maps
from .study_plots import (
    convergence,
    correlations,
    distributions,
    ensemble,
    impact,
    placement,
    remainders,
    residuals,
    second_order,
    suspects,
)
from .table_plots import fit, sensors, sources

__all__ = [
    "convergence",
    "correlations",
    "distributions",
    "ensemble",
    "fit",
    "impact",
    "maps",
    "placement",
    "remainders",
    "residuals",
    "second_order",
    "sensors",
    "sources",
    "space_time",
    "suspects",
]
