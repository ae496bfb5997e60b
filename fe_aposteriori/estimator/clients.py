"""What the maker of a tape adds to its analysis."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import pandas as pd

from ..exceptions import InputError, TrustWarning
from ..fields.cells import mesh_of
from ..tape.index import Item
from .budget import Budget
from .estimate import add_up
from .factors import ImpactFactors, weights_of
from .groups import Group, LeaveOut, groups_of_inputs
from .inputs import Term
from .optimum import Answer, Optimum, Reading
from .qoi import QoI
from .stated import Errors, Noise

# The share of the cost beyond which a point is no optimum, and within which
# the optimiser's row says all that there is to say.
FAR, NEAR = 0.02, 1e-6


class Client(Protocol):
    """What the maker of a tape knows of its problem, beyond the tape."""

    lists_inputs: bool

    @property
    def input_names(self) -> pd.Index:
        """The name of each entry in a reading's ``inputs``."""

    @property
    def fields(self) -> Mapping[str, Item]:
        """Those of the named inputs that the sweep must trace."""

    def covered_inputs(self) -> Sequence[str]:
        """Those whose errors are in its own rows."""

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        """Check the errors that the next budgets are to weigh."""

    def read_sweep(self, qoi: QoI | None) -> Reading:
        """Called while the variables hold their derivatives along −ζ. The inputs need the QoI."""

    def budget(self, answer: Answer) -> Budget:
        """With its own rows, of which the optimiser's is the last."""

    def review(self, budget: Budget) -> None:
        """Warn of what the finished budget shows."""

    def bias(self, answer: Answer) -> float: ...

    def covariance(self, left: Answer, right: Answer) -> float: ...

    def groups(
        self, leave_out: LeaveOut, inputs: Mapping[str, Sequence[Term]], answer: Answer
    ) -> list[Group]: ...

    def residuals(self) -> pd.DataFrame: ...


@dataclass(eq=False)
class OwnTape:
    """The client for a user's own tape, which knows nothing more. ``causes`` is for a warning."""

    optimum: Optimum
    causes: str = ""
    lists_inputs: bool = True
    input_names: pd.Index = field(default_factory=lambda: pd.Index([], dtype=str))
    fields: Mapping[str, Item] = field(default_factory=dict)

    def covered_inputs(self) -> Sequence[str]:
        return ()

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        if errors is not None or noise is not None:
            raise InputError(
                "Errors and Noise describe a FourDVar. For your own tape, name what it reads: "
                "inputs={'data': fa.Input(observed, bias=..., std=...)}."
            )

    def read_sweep(self, qoi: QoI | None) -> Reading:
        return Reading()

    def budget(self, answer: Answer) -> Budget:
        impact, index = answer.impact, pd.Index(["optimiser"], name="source")
        table = pd.DataFrame({"bias": [impact.optimiser_error], "std": [0.0]}, index=index)
        numbers = dict.fromkeys(("sensitivity", "contribution", "variance"), np.empty(0))
        steps = pd.DataFrame(dict.fromkeys(("time", "contribution", "variance"), np.empty(0)))
        model = add_up(list, 1, mesh_of(self.optimum.layout.spaces[0]))
        return Budget(impact.qoi_value, table, pd.DataFrame(numbers), model, steps, impact)

    def review(self, budget: Budget) -> None:
        impact, optimum = budget.impact, self.optimum
        error, stated = impact.optimiser_error, budget.table.drop("optimiser")
        size = max(stated["bias"].abs().sum(), np.sqrt((stated["std"] ** 2).sum()))
        share = NEAR if 0 < size < abs(error) else FAR
        line = (weights_of(impact).influence, error, impact.posterior_variance)
        if self.causes and not optimum.failure and optimum.would_move(share, *line):
            warnings.warn(not_an_optimum(impact, self.causes), TrustWarning, stacklevel=4)

    def bias(self, answer: Answer) -> float:
        return 0.0

    def covariance(self, left: Answer, right: Answer) -> float:
        return 0.0

    def groups(
        self, leave_out: LeaveOut, inputs: Mapping[str, Sequence[Term]], answer: Answer
    ) -> list[Group]:
        return groups_of_inputs(self.optimum.cost, leave_out, inputs)

    def residuals(self) -> pd.DataFrame:
        raise InputError(needs_sensors("A table of residuals"))


def not_an_optimum(impact: ImpactFactors, causes: str) -> str:
    return (
        "This point is not an optimum of the cost. That alone moves the QoI by "
        f"ζ·∇j = {impact.optimiser_error:+.3e}, from a value of {impact.qoi_value:.6g}. {causes}"
    )


def needs_sensors(what: str) -> str:
    return (
        f"{what} needs to know the sensors and their noise, which a tape does not say. Give it "
        "the Analysis of a FourDVar, built from a Model, Sensors and Observations. On your own "
        "tape, give each sensor's data a row of the budget, with inputs=."
    )
