"""From impact factors, errors and their statistics to a budget."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..estimator.covariance import require_variance
from ..estimator.estimate import ErrorEstimate
from ..estimator.factors import ImpactFactors
from ..fields.arrays import Array
from ..models.model import Model
from .budget import Budget
from .errors import Errors, background_error, forcing_error, model_error, require_errors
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
        require_errors(errors)
        data = np.zeros_like(self.data)
        if errors.data is not None:
            data = self.data * problem._per_observation(errors.data, "The data error")
        return data, self.background_bias(errors), self.model_bias(errors, problem.model)

    def background_bias(self, errors: Errors) -> float:
        layout = self.impact._weights.layout
        shift = background_error(errors, layout)
        return 0.0 if shift is None else float(layout.dot(self.background, shift))

    def model_bias(self, errors: Errors, model: Model | None) -> ErrorEstimate:
        """Only a forcing needs the model."""
        forcing, space = forcing_error(errors), self.impact._weights.states[0].space
        term = model.forcing_term(forcing) if model and forcing else None
        return self.impact.estimate(model_error(errors, space), equation_error=term)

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
