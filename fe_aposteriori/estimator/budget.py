"""The error budget of a quantity of interest."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from html import escape
from statistics import NormalDist

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..fields.checks import require_probability
from ..impact.estimate import ErrorEstimate
from ..impact.factors import ImpactFactors
from ..impact.inputs import Sensitivity
from ..terms.sensors import uniform_readings
from .advice import UNEXPLAINED, improvements

ONE_PERCENT = "1 % more"
NOT_ESTIMATED = "not estimated"
MOST_LISTED, MOST_OF_A_KIND = 20, 3
WORTH_A_NOTE = 0.01
NEVER_RANDOM = ("optimiser", "discretisation: space", "discretisation: time")


class OfNoise(str):
    """A finding that a better model of the noise would answer."""


@dataclass(frozen=True, eq=False, repr=False)
class Budget:
    """How wrong the computed QoI is, and why. Errors are computed minus ideal.

    Attributes
    ----------
    value
        The computed QoI.
    table
        A row for each source: its ``bias``, from the known errors, and its ``std``, from noise.
        One that was not estimated is 0 here, and says so when the budget is printed.
        If no inputs of your own tape are named, both are NaN for each that it reads, and the
        column "1 % more" says what 1 % more of it would add to the QoI.
    observations
        A row for each observation: its ``residual`` y − H(x), the QoI's ``sensitivity`` to it,
        its ``contribution`` to the bias, and its share of the ``variance``.
    model
        The model's line of the bias, by term, step and place.
    by_step
        A row for each step: its ``contribution`` to that line, and its share of the ``variance``.
    impact
        The impact factors behind all of it.
    sensitivities
        For each input's row, the field s with ΔE = ∫ s · Δp dx; for a ``Constant`` the plain
        derivative; for a list of inputs a list.
    held
        How many of the control's unknowns are held at a bound.
    unstated
        A row for each named input that is not in the budget: the QoI's ``sensitivity`` to it,
        and the size of error at which it would be ``matching`` the whole std.
    findings
        In words, each sign that the stated errors are not the whole story.
    left_out
        With ``leave_out``, for each group: the QoI's ``change`` without it, the size that is
        ``expected`` of that, a ``p_value`` that allows for their number, and if it ``disagrees``.
    without_row
        The share of the QoI's posterior variance that is due to terms of the cost with no row, such
        as a regularisation that was written by hand.
    """

    value: float
    table: pd.DataFrame
    observations: pd.DataFrame
    model: ErrorEstimate
    by_step: pd.DataFrame
    impact: ImpactFactors
    sensitivities: Mapping[str, Sensitivity | list[Sensitivity]] = field(default_factory=dict)
    held: int = 0
    unstated: pd.DataFrame = field(default_factory=pd.DataFrame)
    findings: tuple[str, ...] = ()
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    without_row: float = 0.0
    # The source and column of each 0 in the table that stands for an error nobody stated.
    _gaps: frozenset[tuple[str, str]] = frozenset()

    @property
    def improvements(self) -> pd.DataFrame:
        """What would help most, by source: the ``action`` in words, and the ``std`` it leaves."""
        return improvements(self.table, self.observations)

    @property
    def bias(self) -> float:
        """The estimated error of the QoI, summed over the sources."""
        return float(self.table["bias"].sum(skipna=False))

    @property
    def std(self) -> float:
        """Its standard deviation, for independent sources."""
        return float(np.sqrt((self.table["std"] ** 2).sum(skipna=False)))

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Where the ideal QoI lies with this probability: the value less its bias, ± noise."""
        require_probability(level, "The level")
        if ONE_PERCENT in self.table:
            raise InputError("This budget states no errors. Name some, with inputs=.")
        half_width = NormalDist().inv_cdf((1 + level) / 2) * self.std
        return self.value - self.bias - half_width, self.value - self.bias + half_width

    def by(self, *columns: str) -> pd.DataFrame:
        """The observations' numbers summed by "sensor", "variable", "time" or coordinates."""
        if "time" not in self.observations:
            raise InputError(
                "Only a FourDVar, or a cost with fa.misfit(observations, states), knows its "
                "observations. See budget.sensitivities."
            )
        if not columns or not set(columns) <= set(self.observations):
            raise InputError(f"Sum by 'sensor', 'variable', 'time' or coordinates, not {columns}.")
        rows = self.observations
        if "sensor" not in columns:
            rows = rows.assign(sensitivity=rows.sensitivity * uniform_readings(rows))
        grouped = rows.groupby(list(columns), sort="time" in columns)
        return grouped[["sensitivity", "contribution", "variance"]].sum()

    def _headline(self) -> str:
        tail = f"; {self.held:,} controls held at a bound" * bool(self.held)
        tail += f". BUT {'; and '.join(self.findings)}." * bool(self.findings)
        if ONE_PERCENT in self.table:
            return f"QoI = {self.value:.6g}; no errors are named, so here is what it reads{tail}"
        low, high = self.interval()
        if not self.std:
            return f"QoI = {self.value:.6g}; without its errors {low:.6g}{tail}"
        return f"QoI = {self.value:.6g}; without its errors {low:.6g} to {high:.6g} (95 %){tail}"

    def __repr__(self) -> str:
        table = shown_table(self)
        is_listing, width = ONE_PERCENT in table, max([22, *(len(str(n)) + 1 for n in table.index)])
        shown = table[:MOST_LISTED] if is_listing else table
        lines = [self._headline(), "source".ljust(width) + "".join(f"{c:>15}" for c in table)]
        for source, *row in shown.itertuples():
            cells = (_printed(v, ".4e" if c == "std" else "+.4e") for c, v in zip(shown, row))
            lines.append(str(source).ljust(width) + "".join(f"{cell:>15}" for cell in cells))
        if rest := len(table) - len(shown):
            lines.append(f"and {rest} smaller ones, in .table")
        return "\n".join([*lines, *self._notes()])

    def _notes(self) -> list[str]:
        lines = notes_without_row(self)
        if len(unstated := shown_unstated(self)):
            lines.append("Inputs not in the budget, and the error that would match the whole std:")
            lines += [f"  {name:<32} {size:.2g}" for name, size in unstated.matching.items()]
            if rest := len(self.unstated) - len(unstated):
                lines.append(f"  and {rest:,} that matter less, in .unstated")
        if ONE_PERCENT not in self.table and len(actions := self.improvements.action):
            lines += ["What to improve:", *(f"  {k}. {a}" for k, a in enumerate(actions, start=1))]
        return lines

    def _repr_html_(self) -> str:
        table = shown_table(self).map(_printed, style=".4g").to_html()
        notes = escape("\n".join(self._notes()))
        return f"<p>{escape(self._headline())}</p>{table}<pre>{notes}</pre>"


def notes_without_row(budget: Budget) -> list[str]:
    if not budget.without_row >= WORTH_A_NOTE:
        return []
    percent = 100 * budget.without_row
    share = (
        "Over 99.9" if percent > 99.9 else f"{percent:.3g}" if percent > 99 else f"{percent:.0f}"
    )
    std = np.sqrt(budget.impact.posterior_variance)
    return [
        f"{share} % of the posterior's variance has no row: it is due to terms of the cost that "
        "were written by hand, such as a regularisation.",
        f"  If the cost is minus a log posterior, that has a std of {std:.2g}.",
    ]


def _printed(cell: float | str | None, style: str) -> str:
    if cell is None or isinstance(cell, str):
        return cell or "-"
    return format(cell, style) if cell else "0"


def with_gaps(budget: Budget, stated: Iterable[tuple[str, bool, bool]]) -> Budget:
    """``stated`` says, for some sources, whether a bias and whether a std was given."""
    gaps = {
        (source, column)
        for source, *given in stated
        for column, is_given in zip(("bias", "std"), given)
        if not is_given
    }
    return replace(budget, _gaps=budget._gaps | gaps)


def shown_unstated(budget: Budget) -> pd.DataFrame:
    """Of each kind, such as positions, those that matter most. Kinds differ in their units."""
    if not len(budget.unstated) or not budget.std:
        return budget.unstated[:0]
    ranked = budget.unstated[np.isfinite(budget.unstated.matching)].sort_values("matching")
    kinds = ranked.index.str.split().str[-1]
    shown = ranked.assign(kind=kinds).groupby("kind").head(MOST_OF_A_KIND)
    return shown.sort_values("kind", kind="stable").drop(columns="kind")


def shown_table(budget: Budget) -> pd.DataFrame:
    """With its total; or, for a listing, its one column.

    A cell is a number, `NOT_ESTIMATED`, or None where its column does not apply to the source.
    """
    if ONE_PERCENT in budget.table:
        return budget.table[[ONE_PERCENT]].dropna()
    rows: dict[str, dict[str, float | str | None]] = budget.table.to_dict("index")
    for source, column in budget._gaps:
        rows[source][column] = NOT_ESTIMATED
    for source, row in rows.items():
        if source in NEVER_RANDOM:
            row["std"] = None
        elif str(source).startswith(UNEXPLAINED):
            row["bias"] = None
    if "discretisation: space" not in rows:
        rows.setdefault("discretisation", {"bias": NOT_ESTIMATED, "std": None})
    has_std = any(isinstance(row["std"], float) for row in rows.values())
    rows["total"] = {"bias": budget.bias, "std": budget.std if has_std else NOT_ESTIMATED}
    cells = [(row["bias"], row["std"]) for row in rows.values()]
    return pd.DataFrame(cells, index=list(rows), columns=["bias", "std"], dtype=object)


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
