"""A change of what an inverse problem is given: known errors, or one draw of the random ones."""

from dataclasses import dataclass

import firedrake as fd

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, Space, enlist
from ..fields.checks import checked_control, checked_values
from ..impact.errors_and_noise import Errors, Forcing
from ..impact.estimate import ErrorEstimate
from ..impact.factors import ImpactFactors, weights_of
from ..impact.weighing import ErrorFunction, as_field, as_function
from ..models.model import Model, in_ufl
from ..tape.blocks import combine
from ..tape.index import Shifts
from ..tape.steps.step import plus
from ..terms.cost_terms import Terms


@dataclass(frozen=True, eq=False)
class Change:
    """What is added to each part of a problem.

    Attributes
    ----------
    data, background
        To the observed values, and to the priors' means.
    model
        `Errors` of the steps or of the equation.
    shifts
        To fields and Constants that the tape reads.
    named
        To some entries of the inputs that have names.
    """

    data: Array | None = None
    background: Array | None = None
    model: tuple[Errors, ...] = ()
    shifts: Shifts = ()
    named: tuple[tuple[Array, Array], ...] = ()

    def __add__(self, other: "Change") -> "Change":
        return Change(
            plus(self.data, other.data),
            plus(self.background, other.background),
            self.model + other.model,
            (*self.shifts, *other.shifts),
            self.named + other.named,
        )

    def applied_to(self, terms: Terms) -> Terms:
        if self.data is not None:
            terms = terms.with_values(terms.values + self.data)
        if self.background is not None:
            terms = terms.with_background(terms.background + self.background)
        return terms

    def __bool__(self) -> bool:
        has_arrays = self.data is not None or self.background is not None
        return has_arrays or bool(self.model or self.shifts or self.named)


def change_of(errors: Errors, terms: Terms) -> Change:
    require_errors(errors)
    data = None if errors.data is None else terms.per_observation(errors.data, "The data error")
    has_model = errors.model is not None or errors.forcing is not None
    model = (Errors(model=errors.model, forcing=errors.forcing),) if has_model else ()
    return Change(data, background_error(errors, terms.layout), model)


def scaled_errors(errors: Errors, scale: float, terms: Terms, states: Space | None) -> Errors:
    """The errors times a number, with the data's as one array. ``states`` is their space."""
    change = change_of(errors, terms)
    shift = change.background
    return Errors(
        data=None if change.data is None else scale * change.data,
        background=None if shift is None else terms.layout.functions(scale * shift),
        model=None if states is None else model_error(errors, states, scale),
        forcing=forcing_error(errors, scale),
    )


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


def model_estimate(impact: ImpactFactors, errors: Errors, model: Model | None) -> ErrorEstimate:
    """Only a forcing needs the model."""
    forcing = forcing_error(errors)
    term = model.forcing_term(forcing) if model and forcing else None
    return impact.estimate(model_error(errors, weights_of(impact).state_space), equation_error=term)
