"""The error budget of a quantity of interest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np
import pandas as pd

from ..estimator.estimate import ErrorEstimate
from ..estimator.factors import ImpactFactors
from ..exceptions import InputError
from ..fields.checks import require_probability
from .observations import uniform_readings


@dataclass(frozen=True, eq=False, repr=False)
class Budget:
    """How wrong the computed QoI is, and why. Errors are computed minus ideal.

    Attributes
    ----------
    value
        The computed QoI.
    table
        A row for each source: its ``bias``, from the known errors, and its ``std``, from noise.
    observations
        A row for each observation: its ``residual`` y − H(x), the QoI's ``sensitivity`` to it,
        its ``contribution`` to the bias, and its share of the ``variance``.
    model
        The model's line of the bias, by term, step and place.
    by_step
        A row for each step: its ``contribution`` to that line, and its share of the ``variance``.
    impact
        The impact factors behind all of it.
    """

    value: float
    table: pd.DataFrame
    observations: pd.DataFrame
    model: ErrorEstimate
    by_step: pd.DataFrame
    impact: ImpactFactors

    @property
    def bias(self) -> float:
        """The estimated error of the QoI, summed over the sources."""
        return float(self.table["bias"].sum())

    @property
    def std(self) -> float:
        """Its standard deviation, for independent sources."""
        return float(np.sqrt((self.table["std"] ** 2).sum()))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the ideal QoI lies with this probability: the value less its bias, ± noise."""
        require_probability(level, "The level")
        half_width = NormalDist().inv_cdf((1 + level) / 2) * self.std
        return self.value - self.bias - half_width, self.value - self.bias + half_width

    def by(self, *columns: str) -> pd.DataFrame:
        """The observations' numbers summed by "sensor", "variable", "time" or coordinates."""
        if not columns or not set(columns) <= set(self.observations):
            raise InputError(f"Sum by 'sensor', 'variable', 'time' or coordinates, not {columns}.")
        rows = self.observations
        if "sensor" not in columns:
            rows = rows.assign(sensitivity=rows.sensitivity * uniform_readings(rows))
        grouped = rows.groupby(list(columns), sort="time" in columns)
        return grouped[["sensitivity", "contribution", "variance"]].sum()

    def _with_total(self) -> pd.DataFrame:
        total = pd.DataFrame({"bias": self.bias, "std": self.std}, index=["total"])
        return pd.concat([self.table, total])

    def _headline(self) -> str:
        low, high = self.interval()
        return f"QoI = {self.value:.6g}; without its errors {low:.6g} to {high:.6g} (95 %)"

    def __repr__(self) -> str:
        lines = [self._headline(), f"{'source':<22}{'bias':>12}{'std':>12}"]
        for source, (bias, std) in self._with_total().iterrows():
            cells = (f"{bias:+.4e}" if bias else "0", f"{std:.4e}" if std else "0")
            lines.append(f"{source:<22}{cells[0]:>12}{cells[1]:>12}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return (
            f"<p>{self._headline()}</p>{self._with_total().to_html(float_format='{:.4g}'.format)}"
        )


@dataclass(frozen=True, eq=False, repr=False)
class JointBudget(Mapping[str, Budget]):
    """A `Budget` for each of several QoIs, by name, and the ``covariance`` of their errors."""

    _budgets: dict[str, Budget] = field(repr=False)
    covariance: pd.DataFrame

    def __getitem__(self, name: str) -> Budget:
        return self._budgets[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._budgets)

    def __len__(self) -> int:
        return len(self._budgets)

    @property
    def table(self) -> pd.DataFrame:
        rows = {name: (each.value, each.bias, each.std) for name, each in self.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "bias", "std"])

    def __repr__(self) -> str:
        return f"{self.table}\n\ncovariance\n{self.covariance}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html()}<p>covariance</p>{self.covariance.to_html()}"
