"""Errors in what an inverse problem is given."""

import firedrake as fd

from ..estimator.stated import Errors, Forcing
from ..estimator.weighing import ErrorFunction, as_field, as_function
from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, Space, enlist
from ..fields.checks import checked_control, checked_values
from ..models.inputs import ModelInputs, inputs_of
from ..models.model import Model, in_ufl, returns_new_states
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


def require_errors(given: object) -> None:
    if not isinstance(given, Errors):
        raise InputError(f"errors must be an Errors, not a {type(given).__name__}.")


def background_error(errors: Errors, layout: Layout) -> Array | None:
    if errors.background is None:
        return None
    given, what = enlist(errors.background), "The background error"
    fields = [as_field(each, space, what) for each, space in zip(given, layout.shown.spaces)]
    return checked_control(fields + given[len(fields) :], layout, what)


def model_error(errors: Errors, space: Space, scale: float = 1.0) -> ErrorFunction | None:
    """``errors.model`` times a number, as a function of (k, x, m)."""
    given = as_function(as_field(errors.model, space, "The model error"))

    def of_step(k: int, x: fd.Function, m: Control) -> fd.Function | None:
        if (error := given(k, x, m)) is None:
            return None
        checked_values(error, space, f"The model error of step {k}")
        return combine([scale], [error])

    return None if errors.model is None else of_step


def forcing_error(errors: Errors, scale: float = 1.0) -> Forcing | None:
    """``errors.forcing`` times a number, as a function of (t, x)."""
    forcing = as_function(errors.forcing)
    scaled = lambda t, x: fd.Constant(scale) * in_ufl("The forcing", forcing, t, x)
    return None if errors.forcing is None else scaled


def perturbed_model(model: Model, errors: Errors) -> Model:
    if errors.forcing is not None:
        model = model.forced(as_function(errors.forcing))
    return model if errors.model is None else ModelWithError(model, as_function(errors.model))
