"""A model with errors added to it."""

import firedrake as fd

from ..fields.arrays import Control
from ..impact.errors_and_noise import Errors, Forcing
from ..impact.weighing import ErrorFunction, as_function
from ..models.inputs import ModelInputs, inputs_of
from ..models.model import Model, returns_new_states
from ..tape.blocks import combine


class ModelWithError(Model):
    """A model, each of whose steps adds an error."""

    def __init__(self, model: Model, error: ErrorFunction) -> None:
        super().__init__(model.space, model.times, self._step, model.initial_state)
        self._model, self._error = model, error
        self.orders, self._returns_new_states = model.orders, returns_new_states(model)
        self.forcing_term = model.forcing_term  # type: ignore[method-assign]

    def _step(self, k: int, x: fd.Function, m: Control) -> fd.Function:
        if (error := self._error(k, x, m)) is None:
            return self._model.step(k, x, m)
        return combine([1.0, 1.0], [self._model.step(k, x, m), error])

    def forced(self, forcing: Forcing) -> Model:
        return ModelWithError(self._model.forced(forcing), self._error)


@inputs_of.register
def _inputs_within(model: ModelWithError) -> ModelInputs:
    return inputs_of(model._model)


def perturbed_model(model: Model, errors: Errors) -> Model:
    if errors.forcing is not None:
        model = model.forced(as_function(errors.forcing))
    return model if errors.model is None else ModelWithError(model, as_function(errors.model))
