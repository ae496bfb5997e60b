"""From impact factors, errors and their statistics to a budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..estimator.analysis import Analysis, client_of
from ..estimator.budget import Budget, OfNoise, with_gaps
from ..estimator.clients import needs_sensors
from ..estimator.covariance import require_variance
from ..estimator.estimate import ErrorEstimate
from ..estimator.factors import ImpactFactors, weights_of
from ..estimator.groups import Group, LeaveOut
from ..estimator.inputs import Term
from ..estimator.optimum import Answer, Optimum, Reading, Request
from ..estimator.qoi import QoI
from ..estimator.stated import Errors, Noise
from ..exceptions import InputError
from ..fields.arrays import Array
from ..models.model import Model
from ..tape.index import Item
from .data_groups import data_groups
from .errors import background_error, forcing_error, model_error, require_errors
from .formulation import Formulation
from .named_inputs import NamedInputs
from .noise import NoiseOperators
from .recording import Recording
from .residual_tests import autocorrelations, is_excessive, pooled
from .series_noise import WITH_BIASES, has_memory

# In standard deviations, and in variances.
GROSS, FAR_TOO_LARGE = 3.0, 4.0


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
        forcing, space = forcing_error(errors), weights_of(self.impact).state_space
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
            model = noise.model.by_step(weights, weights_of(other.impact))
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
    stated = [
        ("data", errors.data is not None, noise.data_stds is None or bool(noise.data_stds.any())),
        ("background", errors.background is not None, noise.background is not None),
        ("model", errors.model is not None or errors.forcing is not None, noise.model is not None),
    ]
    return with_gaps(Budget(impact.qoi_value, table, observations, model, steps, impact), stated)


class Assimilation:
    """What a `FourDVar` adds to an `Analysis`: sensors, and rows for its data, prior and model."""

    lists_inputs = False

    def __init__(self, parts: Formulation, recording: Recording, optimum: Optimum) -> None:
        self.parts, self.recording, self.optimum = parts, recording, optimum
        self._found: WeakKeyDictionary[Answer, Sensitivities] = WeakKeyDictionary()

    @cached_property
    def residual_values(self) -> Array:
        return self.parts.values - self.recording.prediction(self.optimum.point)

    def residuals(self) -> pd.DataFrame:
        return self.parts.table.assign(residual=self.residual_values)

    def innovations(self, point: Array) -> Array:
        """y − H(x(θᵇ)), for the model linearised around a point."""
        residuals = self.parts.values - self.recording.prediction(point)
        return residuals + self.recording.observe(point, point - self.parts.background)

    def expect(self, errors: Errors | None, noise: Noise | None) -> None:
        self._errors, self._noise = errors or Errors(), NoiseOperators(self.parts, noise or Noise())
        require_errors(self._errors)

    @cached_property
    def _named(self) -> NamedInputs:
        return NamedInputs(self.parts)

    @property
    def input_names(self) -> pd.Index:
        return self._named.names

    @property
    def fields(self) -> Mapping[str, Item]:
        return self._named.fields

    @property
    def _data_errors(self) -> Array:
        given = 0.0 if self._errors.data is None else self._errors.data
        return self.parts.per_observation(given, "The data error")

    def covered_inputs(self) -> Sequence[str]:
        return self._named.offsets(
            (self._data_errors != 0) | (WITH_BIASES in self._noise.data.kind)
        )

    def read_sweep(self, qoi: QoI | None) -> Reading:
        data = self.recording.latest_sensitivities()
        if qoi is None:
            return Reading(data)
        return Reading(data, self._named.gradient(self.recording, data, qoi))

    def _of(self, answer: Answer) -> Sensitivities:
        if answer not in self._found:
            influence, layout = weights_of(answer.impact).influence, self.parts.layout
            background = layout.padded(self.parts.covariance.solve(influence[: layout.shown.size]))
            self._found[answer] = Sensitivities(answer.impact, answer.reading.data, background)
        return self._found[answer]

    def sensitivities(self, qoi: QoI, request: Request) -> Sensitivities:
        linear = self.optimum.linearise(qoi)
        return self._of(self.optimum.answer(linear, request, read=partial(self.read_sweep, None)))

    def _scaled_residuals(self, residuals: Array) -> Array:
        """Their mean square is 1 if the noise is as stated. A robust loss discounts gross ones."""
        stds = self._noise.data_stds
        if stds is None and self.parts.loss is None:
            return residuals
        stds = self.parts.table["std"].to_numpy() if stds is None else stds
        scaled = residuals / stds
        return scaled if self.parts.loss is None else scaled.clip(-GROSS, GROSS)

    def _contradictions(self, residuals: Array) -> list[str]:
        parts, noise, found = self.parts, self._noise, []
        is_assumed, count = noise.data is parts.noise, len(residuals)
        if not (is_assumed or (noise.data_stds is not None and noise.data_stds.all())):
            return []
        scaled = self._scaled_residuals(residuals)
        ratio = scaled @ (parts.noise.solve(scaled) if scaled is residuals else scaled) / count
        is_white = not has_memory(noise.data)
        # Correlated residuals are fewer than they look, unless they have been whitened.
        if (is_white or is_assumed) and is_excessive(ratio, count) or ratio > FAR_TOO_LARGE:
            found.append(f"{np.sqrt(ratio):.2g} times the stated noise")
        if is_white:
            times = parts.table.time.to_numpy()
            correlation, is_real = pooled(autocorrelations(scaled, parts.channels, times))
            found += [f"correlated in time ({correlation:.2f})"] * is_real
        return found

    def budget(self, answer: Answer) -> Budget:
        residuals = self.residual_values
        budget = make_budget(self.parts, residuals, self._of(answer), self._errors, self._noise)
        found = self._contradictions(residuals)
        if found and self._errors.data is not None:
            found = min(found, self._contradictions(residuals - self._data_errors), key=len)
        doubt = f"the residuals are {' and '.join(found)}, so this error bar is too small"
        return replace(budget, findings=(OfNoise(doubt),)) if found else budget

    def review(self, budget: Budget) -> None:
        """The optimiser has said whether it converged."""

    def bias(self, answer: Answer) -> float:
        if not any(each is not None for each in vars(self._errors).values()):
            return 0.0
        data, background, model = self._of(answer).biases(self.parts, self._errors)
        return float(data.sum() + background + model.total)

    def covariance(self, left: Answer, right: Answer) -> float:
        return sum(map(np.sum, self._of(left).covariances(self._of(right), self._noise)))

    def groups(
        self, leave_out: LeaveOut, inputs: Mapping[str, Sequence[Term]], answer: Answer
    ) -> list[Group]:
        by_data = answer.reading.data
        effects = -by_data * (self.residual_values - self._data_errors)
        variances = by_data * self._noise.data.action(by_data)
        return data_groups(self.parts, self.recording, leave_out, effects, variances)


def assimilation_of(
    analysis: Analysis,
    study: str,
    *,
    runs_model: bool = True,
    takes_bounds: bool = False,
    takes_loss: bool = True,
) -> Assimilation:
    """For a study that needs sensors. One that runs the model needs it as it was analysed."""
    if not isinstance(client := client_of(analysis), Assimilation):
        raise InputError(needs_sensors(study))
    if runs_model and (changed := client.recording.inputs.changed()):
        raise InputError(
            f"The model reads {changed}, which has changed since this Analysis. Solve again."
        )
    if client.parts.loss and not takes_loss:
        raise InputError(f"{study} assumes Gaussian errors. Give it the problem with no loss=.")
    if client.optimum.held and not takes_bounds:
        raise InputError(
            f"{study} does not allow for controls that are held at a bound, as "
            f"{client.optimum.held} are here."
        )
    return client
