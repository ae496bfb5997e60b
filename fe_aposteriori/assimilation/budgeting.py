"""From impact factors, errors and their statistics to a budget."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..estimator.analysis import Analysis, client_of
from ..estimator.budget import Budget
from ..estimator.clients import needs_sensors
from ..estimator.covariance import require_variance
from ..estimator.estimate import ErrorEstimate
from ..estimator.factors import ImpactFactors, weights_of
from ..estimator.optimum import Answer, Optimum, Request
from ..estimator.qoi import QoI
from ..estimator.stated import Errors, Noise
from ..exceptions import InputError
from ..fields.arrays import Array
from ..models.model import Model
from .errors import background_error, forcing_error, model_error, require_errors
from .formulation import Formulation
from .noise import NoiseOperators
from .recording import Recording


@dataclass(frozen=True)
class Sensitivities:
    """The QoI's derivatives: by the data, s = −R⁻¹ H μ, and by the background, B⁻¹ ζ."""

    impact: ImpactFactors
    data: Array
    background: Array

    def biases(self, problem: Formulation, errors: Errors) -> tuple[Array, float, ErrorEstimate]:
        """The contributions of each datum's error, of the background's, and of the model's."""
        require_errors(errors)
        data = np.zeros_like(self.data)
        if errors.data is not None:
            data = self.data * problem.per_observation(errors.data, "The data error")
        return data, self.background_bias(errors), self.model_bias(errors, problem.model)

    def background_bias(self, errors: Errors) -> float:
        layout = weights_of(self.impact).layout
        shift = background_error(errors, layout)
        return 0.0 if shift is None else float(layout.dot(self.background, shift))

    def model_bias(self, errors: Errors, model: Model | None) -> ErrorEstimate:
        """Only a forcing needs the model."""
        forcing, space = forcing_error(errors), weights_of(self.impact).states[0].space
        term = model.forcing_term(forcing) if model and forcing else None
        return self.impact.estimate(model_error(errors, space), equation_error=term)

    def covariances(
        self, other: "Sensitivities", noise: NoiseOperators
    ) -> tuple[Array, Array, Array]:
        """The shares of the two QoIs' covariance: by observation, background and step."""
        weights = weights_of(self.impact)
        background, model = np.zeros(1), np.zeros(len(weights.states) - 1)
        if noise.background:
            image = noise.background.action(other.background)
            background[0] = weights.layout.dot(self.background, image)
        if noise.model:
            image = noise.model.apply(weights_of(other.impact).model_weights)
            model = noise.model.by_step(weights.model_weights, image)
        return self.data * noise.data.action(other.data), background, model


def make_budget(
    problem: Formulation,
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
    observations = problem.table.assign(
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


class Assimilation:
    """What a `FourDVar` adds to an `Analysis`: sensors, and rows for its data, prior and model."""

    lists_inputs = False

    def __init__(self, parts: Formulation, recording: Recording, optimum: Optimum) -> None:
        self.parts, self.recording, self.optimum = parts, recording, optimum

    @cached_property
    def residual_values(self) -> Array:
        return self.parts.values - self.recording.prediction(self.optimum.point)

    def residuals(self) -> pd.DataFrame:
        return self.parts.table.assign(residual=self.residual_values)

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        self._errors, self._noise = errors or Errors(), NoiseOperators(self.parts, noise or Noise())
        require_errors(self._errors)

    def read_sweep(self) -> Array:
        return -self.parts.noise.solve(self.recording.latest_tangent())

    def _of(self, answer: Answer) -> Sensitivities:
        assert answer.reading is not None
        background = self.parts.prior.solve(weights_of(answer.impact).influence)
        return Sensitivities(answer.impact, answer.reading, background)

    def sensitivities(self, qoi: QoI, request: Request) -> Sensitivities:
        linear = self.optimum.linearise(qoi)
        return self._of(self.optimum.answer(linear, request, read=self.read_sweep))

    def budget(self, answer: Answer) -> Budget:
        found = self._of(answer)
        return make_budget(self.parts, self.residual_values, found, self._errors, self._noise)

    def review(self, budget: Budget) -> None:
        """The optimiser has said whether it converged."""

    def covariance(self, left: Answer, right: Answer) -> float:
        return sum(map(sum, self._of(left).covariances(self._of(right), self._noise)))


def assimilation_of(
    analysis: Analysis, study: str, *, runs_model: bool = True, takes_bounds: bool = False
) -> Assimilation:
    """For a study that needs sensors. One that runs the model needs it as it was analysed."""
    if not isinstance(client := client_of(analysis), Assimilation):
        raise InputError(needs_sensors(study))
    if runs_model and (changed := client.recording.inputs.changed()):
        raise InputError(
            f"The model reads {changed}, which has changed since this Analysis. Solve again."
        )
    if client.optimum.held and not takes_bounds:
        raise InputError(
            f"{study} does not allow for controls that are held at a bound, as "
            f"{client.optimum.held} are here."
        )
    return client
