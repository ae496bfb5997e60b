"""From impact factors, errors and their statistics to a budget."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimator.covariance import require_variance
from ..estimator.estimate import ErrorEstimate
from ..estimator.impact import ImpactFactors
from ..tape.arrays import Array
from .budget import Budget
from .errors import Errors
from .noise import NoiseOperators

if TYPE_CHECKING:
    from .fourdvar import FourDVar


@dataclass(frozen=True)
class Sensitivities:
    """The QoI's derivatives: by the data, s = −R⁻¹ H μ, and by the background, B⁻¹ ζ."""

    impact: ImpactFactors
    data: Array
    background: Array

    def biases(self, problem: "FourDVar", errors: Errors) -> tuple[Array, float, ErrorEstimate]:
        """The contributions of each datum's error, of the background's, and of the model's."""
        errors = problem._scaled(errors, 1.0)
        data = np.zeros_like(self.data) if errors.data is None else self.data * errors.data
        background, layout = 0.0, problem._layout
        if errors.background is not None:
            background = float(layout.dot(self.background, layout.join(errors.background)))
        term = errors.forcing and problem.model.forcing_term(errors.forcing)
        return data, background, self.impact.estimate(errors.model, equation_error=term)

    def covariances(
        self, other: "Sensitivities", noise: NoiseOperators
    ) -> tuple[Array, Array, Array]:
        """The shares of the two QoIs' covariance: by observation, background and step."""
        weights = self.impact._weights
        background, model = np.zeros(1), np.zeros(len(weights.states) - 1)
        if noise.background:
            image = noise.background.action(other.background)
            background[0] = weights.layout.dot(self.background, image)
        if noise.model:
            image = noise.model.apply(other.impact._weights.model_weights)
            model = noise.model.by_step(weights.model_weights, image)
        return self.data * noise.data.action(other.data), background, model


def make_budget(
    problem: "FourDVar",
    residuals: Array,
    sensitivities: Sensitivities,
    errors: Errors,
    noise: NoiseOperators,
) -> Budget:
    impact = sensitivities.impact
    data, background, model = sensitivities.biases(problem, errors)
    shares = sensitivities.covariances(sensitivities, noise)
    sources = ["data", "background", "model"]
    table = pd.DataFrame(
        {
            "bias": [data.sum(), background, model.total, impact.optimiser_error],
            "std": [np.sqrt(require_variance(*pair)) for pair in zip(shares, sources)] + [0.0],
        },
        index=pd.Index([*sources, "optimiser"], name="source"),
    )
    observations = problem._table.assign(
        residual=residuals, sensitivity=sensitivities.data, contribution=data, variance=shares[0]
    )
    steps = pd.DataFrame(
        {
            "time": problem.model.times[:-1],
            "contribution": model.by_step["total"].iloc[:-1],
            "variance": shares[2],
        }
    )
    return Budget(impact.qoi_value, table, observations, model, steps, impact)
