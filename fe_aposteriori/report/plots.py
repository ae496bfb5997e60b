"""Plots of fields and results, as ``fe_aposteriori.plots``. Each returns a ``Figure``."""

from .field_plots import space_time
from .fit_plots import fit
from .map_plots import maps
from .study_plots import (
    consistency,
    convergence,
    correlations,
    distributions,
    ensemble,
    l_curve,
    observation_impact,
    placement,
    remainders,
    second_order,
    suspects,
)
from .table_plots import sensors, sources

__all__ = [
    "consistency",
    "convergence",
    "correlations",
    "distributions",
    "ensemble",
    "fit",
    "l_curve",
    "maps",
    "observation_impact",
    "placement",
    "remainders",
    "second_order",
    "sensors",
    "sources",
    "space_time",
    "suspects",
]
