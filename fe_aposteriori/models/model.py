"""What 4D-Var needs to know of a model."""

from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating
from ufl.classes import Expr

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Space, enlist
from ..fields.checks import describe
from ..impact.errors_and_noise import Forcing
from ..impact.integral_cost import checked_times
from ..impact.weighing import ResidualTerm
from ..tape.blocks import combine

Step = Callable[[int, fd.Function, Control], fd.Function]


class Model:
    """A model x₀ = x₀(m), x_{k+1} = M_k(x_k, m), written in ordinary Firedrake code.

    Parameters
    ----------
    space
        The function space of the states.
    times
        The time of each state. A steady problem is one step, with ``times=[0, 1]``.
    step
        ``(k, x, m) -> Function``: the state after x = x_k. It must not change x, and may return
        the same ``Function`` each time.
    initial_state
        ``(m) -> Function``. By default x₀ is the control, or the first of several.
    """

    #: The orders in space and in time at which QoIs converge, for `discretisation_error`.
    orders: tuple[float, float] = (2, 2)
    _returns_new_states = False

    def __init__(
        self,
        space: Space,
        times: Sequence[float],
        step: Step,
        initial_state: Callable[[Control], fd.Function] | None = None,
    ) -> None:
        self.space = space
        self.times = checked_times(times)
        self.step = step
        self.initial_state = initial_state or (lambda m: enlist(m)[0])

    def __repr__(self) -> str:
        steps = len(self.times) - 1
        return f"<{type(self).__name__} on ({describe(self.space)}), {steps} steps>"

    def _step_length(self, k: int) -> float:
        """Rounded, so that steps that are equal but for round-off share one factorisation."""
        return float(f"{self.times[k + 1] - self.times[k]:.11e}")

    def run(self, control: Control) -> list[fd.Function]:
        """All the states for this control. Nothing is taped."""
        with stop_annotating():
            return list(states_of(self, control))

    def forced(self, forcing: Forcing) -> "Model":
        """The model x' = f + Δf, where ``forcing(t, x)`` is Δf in UFL."""
        raise _no_forcing(self)

    def forcing_term(self, forcing: Forcing) -> ResidualTerm:
        """That Δf as the ``equation_error`` of `ImpactFactors.estimate`."""
        raise _no_forcing(self)


def returns_new_states(model: Model) -> bool:
    """Whether each step gives a ``Function`` of its own, as those of the built-in models do."""
    return model._returns_new_states


def _no_forcing(model: Model) -> InputError:
    return InputError(
        f"{type(model).__name__} has no continuous form to force. Give the error of each step as "
        "Errors(model=...), or define the methods forced and forcing_term."
    )


def in_ufl(what: str, given: Callable[..., Expr | float], *arguments: Expr) -> Expr:
    """The expression that a user's function makes of a UFL time, and perhaps a state."""
    try:
        return ufl.as_ufl(given(*arguments))
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be written in UFL, since its time is symbolic: use Firedrake's sin, exp "
            f"and conditional, not NumPy's functions or 'if'. ({error})"
        ) from error


def matching_steps(coarse: Array, fine: Array) -> Array:
    """Where each coarse time is among the fine ones."""
    nearest = np.abs(fine - coarse[:, None]).argmin(axis=1)
    if not np.allclose(fine[nearest], coarse, rtol=0, atol=1e-9 * np.ptp(coarse)):
        raise InputError("The finer model's times must include every time of the coarser one.")
    return nearest


def states_of(
    model: Model, control: Control, errors: Sequence[fd.Function] = ()
) -> Iterator[fd.Function]:
    """Yields each state as a ``Function`` of its own, before the next step reads it.

    With ``errors``, each step adds one.
    """

    def checked(state: object, what: str) -> fd.Function:
        if not isinstance(state, fd.Function) or state.function_space() != model.space:
            found = type(state).__name__
            if isinstance(state, fd.Function):
                found = f"one in ({describe(state.function_space())})"
            raise InputError(
                f"{what} must be a Function in the model's space ({describe(model.space)}), "
                f"not {found}."
            )
        return state

    state = combine([1.0], [checked(model.initial_state(control), "The initial state")])
    yield state
    for k in range(len(model.times) - 1):
        state = checked(model.step(k, state, control), f"The result of step {k}")
        if errors:
            state = combine([1.0, 1.0], [state, errors[k]])
        elif not model._returns_new_states:
            state = combine([1.0], [state])
        yield state
