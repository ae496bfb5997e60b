"""What the maker of a tape adds to its analysis."""

import warnings
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array
from ..fields.cells import mesh_of
from .budget import Budget
from .estimate import add_up
from .factors import ImpactFactors, weights_of
from .optimum import Answer, Optimum
from .stated import Errors, Noise

# The share of the cost beyond which a point is no optimum, and within which
# the optimiser's row says all that there is to say.
FAR, NEAR = 0.02, 1e-6


class Client(Protocol):
    """What the maker of a tape knows of its problem, beyond the tape."""

    lists_inputs: bool

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        """Check the errors that the next budgets are to weigh."""

    def read_sweep(self) -> Array | None:
        """Called while the variables hold their derivatives along −ζ."""

    def budget(self, answer: Answer) -> Budget:
        """With its own rows, of which the optimiser's is the last."""

    def review(self, budget: Budget) -> None:
        """Warn of what the finished budget shows."""

    def covariance(self, left: Answer, right: Answer) -> float: ...

    def residuals(self) -> pd.DataFrame: ...


@dataclass(eq=False)
class OwnTape:
    """The client for a user's own tape, which knows nothing more. ``causes`` is for a warning."""

    optimum: Optimum
    causes: str = ""
    lists_inputs: bool = True

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        if errors is not None or noise is not None:
            raise InputError(
                "Errors and Noise describe a FourDVar. For your own tape, name what it reads: "
                "inputs={'data': fa.Input(observed, bias=..., std=...)}."
            )

    def read_sweep(self) -> None:
        return None

    def budget(self, answer: Answer) -> Budget:
        impact, index = answer.impact, pd.Index(["optimiser"], name="source")
        table = pd.DataFrame({"bias": [impact.optimiser_error], "std": [0.0]}, index=index)
        numbers = dict.fromkeys(("sensitivity", "contribution", "variance"), np.empty(0))
        steps = pd.DataFrame(dict.fromkeys(("time", "contribution", "variance"), np.empty(0)))
        model = add_up([], 1, mesh_of(self.optimum.layout.spaces[0]))
        return Budget(impact.qoi_value, table, pd.DataFrame(numbers), model, steps, impact)

    def review(self, budget: Budget) -> None:
        impact, optimum = budget.impact, self.optimum
        error, stated = impact.optimiser_error, budget.table.drop("optimiser")
        size = max(stated["bias"].abs().sum(), np.sqrt((stated["std"] ** 2).sum()))
        share = NEAR if 0 < size < abs(error) else FAR
        line = (weights_of(impact).influence, error, impact.posterior_variance)
        if self.causes and not optimum.failure and optimum.would_move(share, *line):
            warnings.warn(not_an_optimum(impact, self.causes), TrustWarning, stacklevel=4)

    def covariance(self, left: Answer, right: Answer) -> float:
        return 0.0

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
