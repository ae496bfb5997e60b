"""Errors in what an inverse problem is given."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd

from ..estimator.qoi import require_arguments
from ..estimator.weighing import as_function
from ..models.model import Forcing, Model
from ..tape.arrays import Control
from ..tape.blocks import combine
from ..tape.checks import checked_values


@dataclass(frozen=True, eq=False)
class Errors:
    """Known errors, or the means of random ones: what was used minus what is ideal.

    Attributes
    ----------
    data
        Δy: a number, a mapping from sensors or variables to biases, an array with the shape of the
        observed values, or one with an entry for each observation. For several sets of
        observations also a list, with one of these for each.
    background
        Δθᵇ, in the form of the control.
    model
        Δx: a ``Function`` that each step adds, a list of them, or ``(k, x, m) -> Function``.
    forcing
        Δf in x' = f + Δf, as a number, a UFL expression, or ``(t, x) -> expression``, for `Heat`.
    """

    data: Any = None
    background: Any = None
    model: Any = None
    forcing: Any = None

    def __post_init__(self) -> None:
        require_arguments(self.model, "k, x, m", "Errors.model")
        require_arguments(self.forcing, "t, x", "Errors.forcing")


class ModelWithError(Model):
    """A model, each of whose steps adds an error."""

    def __init__(self, model: Model, error: Any) -> None:
        super().__init__(model.space, model.times, self._step, model.initial_state)
        self._model, self._error = model, error
        self.orders, self._returns_new_states = model.orders, model._returns_new_states
        self.forcing_term = model.forcing_term  # type: ignore[method-assign]

    def _step(self, k: int, x: fd.Function, m: Control) -> fd.Function:
        if (error := self._error(k, x, m)) is None:
            return self._model.step(k, x, m)
        return combine([1.0, 1.0], [self._model.step(k, x, m), error])

    def forced(self, forcing: Forcing) -> Model:
        return ModelWithError(self._model.forced(forcing), self._error)


def scaled_model_errors(model: Model, errors: Errors, scale: float) -> tuple[Any, Forcing | None]:
    """``errors.model`` and ``errors.forcing`` times a number, as functions."""

    def of_step(k: int, x: fd.Function, m: Control) -> fd.Function | None:
        if (error := as_function(errors.model)(k, x, m)) is None:
            return None
        checked_values(error, model.space, f"The model error of step {k}")
        return combine([scale], [error])

    forcing = as_function(errors.forcing)
    return (
        None if errors.model is None else of_step,
        None if errors.forcing is None else lambda t, x: fd.Constant(scale) * forcing(t, x),
    )


def perturbed_model(model: Model, errors: Errors) -> Model:
    if errors.forcing is not None:
        model = model.forced(errors.forcing)
    return model if errors.model is None else ModelWithError(model, as_function(errors.model))
