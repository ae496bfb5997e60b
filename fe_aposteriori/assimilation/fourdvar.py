"""Strong-constraint 4D-Var, from its parts."""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pyadjoint import ReducedFunctional, stop_annotating

from ..estimator.covariance import Seed, operator_of
from ..estimator.covariance_kinds import Operator, side_by_side
from ..estimator.impact import warn_of_misplaced_marks
from ..estimator.quasi_newton import as_preconditioner
from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Control, Layout, enlist, function, view
from ..fields.checks import checked_control
from ..models.model import Model
from ..operators.library import Library
from ..progress import progress_of
from ..tape.accelerate import accelerate
from ..tape.compiled import Compiled, Watch, adopt
from ..tape.trajectory import Trajectory
from .analysis import Analysis
from .errors import (
    Errors,
    background_error,
    forcing_error,
    model_error,
    perturbed_model,
    require_errors,
)
from .minimise import minimise
from .misfits import BackgroundMisfit, DataMisfit
from .noise import Noise, NoiseOperators
from .observations import Observations, finite_per_observation, per_name
from .recording import Recording, record

DIAGONAL_PROBES = 40
# The share of the fit's change by which a replay may miss the model.
UNFAITHFUL = 0.02


class FourDVar:
    """The cost j(θ) = ½ ‖θ − θᵇ‖²_{B⁻¹} + ½ ‖H(x(θ)) − y‖²_{R⁻¹}, to be minimised.

    Parameters
    ----------
    model
        Gives the states x(θ).
    background
        θᵇ: a ``Function``, or a list of them. It sets the form of the control.
    covariance
        B: a `Covariance`, or one of Firedrake's covariance operators, for each of those.
    observations
        One set or several.
    """

    def __init__(
        self,
        model: Model,
        background: Control,
        covariance: Any,
        observations: Observations | Sequence[Observations],
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"The model must be a Model, not a {type(model).__name__}.")
        sets = enlist(observations)
        if not sets or not all(isinstance(each, Observations) for each in sets):
            raise InputError("The observations must be Observations, or a list of them.")
        if any(each.sensors.space != model.space for each in sets):
            raise InputError("The sensors were made for another function space than the model's.")
        if not all(hasattr(each, "function_space") for each in enlist(background)):
            raise InputError("The background must be a Function, or a list of them.")
        self.model, self.covariance, self.observations = model, covariance, tuple(sets)
        self._layout = Layout.of(background)
        self._background = checked_control(background, self._layout, "The background")
        self._prior = operator_of(covariance, self._layout, "The covariance")
        self._noise = side_by_side([each._noise for each in sets], [len(each) for each in sets])
        self._data = [DataMisfit(each, model.times) for each in sets]
        self._library = Library()
        self._shown: tuple[ReducedFunctional, Trajectory, Watch] | None = None

    def __repr__(self) -> str:
        count = sum(map(len, self.observations))
        return (
            f"<FourDVar: {self.model!r}, {self._layout.dimension} controls, {count} observations>"
        )

    @property
    def background(self) -> Control:
        return self._layout.functions(self._background)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return pd.concat([each.table for each in self.observations], ignore_index=True)

    @property
    def _values(self) -> Array:
        return self._table.value.to_numpy()

    @cached_property
    def _channels(self) -> Array:
        """A number for each observation's channel, different for each set."""
        starts = np.cumsum([0] + [len(each.sensors) for each in self.observations])
        return np.concatenate([a + each._channels for a, each in zip(starts, self.observations)])

    def _tape(self, point: Array) -> tuple[ReducedFunctional, Trajectory, Compiled]:
        background = BackgroundMisfit(self._layout, self._background, self._prior)
        return record(self.model, self._layout, point, background, self._data, self._library)

    def _record(self, point: Array | None = None) -> Recording:
        """A new recording, of what the model's fields hold now."""
        _, trajectory, tape = self._tape(self._background if point is None else point)
        recording = Recording(tape, trajectory, self._layout, self._data)
        if not self.model._returns_new_states:
            warn_of_misplaced_marks(recording.cost)
        return recording

    def _for_pyadjoint(self) -> tuple[ReducedFunctional, Trajectory, Watch]:
        if self._shown is None or self._shown[2].changed():
            functional, trajectory, tape = self._tape(self._background)
            adopt(functional, tape)
            self._shown = (accelerate(functional), trajectory, Watch(tape))
        return self._shown

    @property
    def functional(self) -> ReducedFunctional:
        """The cost, for use with pyadjoint's tools."""
        return self._for_pyadjoint()[0]

    @property
    def trajectory(self) -> Trajectory:
        """The states that belong to it."""
        return self._for_pyadjoint()[1]

    def _variant(
        self, model: Model, background: Control, observations: Sequence[Observations]
    ) -> "FourDVar":
        other = FourDVar(model, background, self.covariance, observations)
        other._library = self._library
        return other

    def _require_faithful_tape(self, recording: Recording, start: Array, point: Array) -> None:
        """A model may use the control in ways that no tape sees, so run it again without one."""
        size = lambda change: np.sqrt(change @ self._noise.solve(change))
        replayed = recording.prediction(point)
        gap = size(self.predict(self._layout.functions(point)) - replayed)
        if gap > UNFAITHFUL * size(replayed - start) + 1e-5 * size(replayed):
            raise TapeError(
                "At the optimum the model predicts other values than its tape, by "
                f"{gap:.3g} standard deviations. Part of it bypasses the tape: through float(), "
                ".dat, or an assembled number inside a form. Keep such numbers in Functions (the "
                "'R' space), and set them with assign. (verify=False skips this check.)"
            )

    def predict(self, control: Control) -> Array:
        """H(x(θ)), with an entry for each observation."""
        checked_control(control, self._layout, "The control")
        states = self.model.run(control)
        with stop_annotating():
            fields = [each.observed_fields(states) for each in self._data]
        return np.concatenate(
            [each.apply([view(f) for f in own]) for each, own in zip(self._data, fields)]
        )

    def _per_observation(self, given: Any, what: str, unnamed: float = 0.0) -> Array:
        sets = self.observations
        if isinstance(given, Mapping):
            if not np.isfinite(list(given.values())).all():
                raise InputError(f"{what} must be finite.")
            return per_name(self._table, given, what, default=unnamed)
        if len(sets) == 1:
            given = [given]
        elif not isinstance(given, list | tuple) or len(given) != len(sets):
            given = self._by_set(given) if np.ndim(given) else [given] * len(sets)
        return np.concatenate([finite_per_observation(*pair, what) for pair in zip(sets, given)])

    def _by_set(self, values: Array) -> list[Array]:
        return np.split(
            np.asarray(values), np.cumsum([len(each) for each in self.observations])[:-1]
        )

    def with_values(self, values: Any) -> "FourDVar":
        """The same problem with other observed values, as a twin experiment needs."""
        parts = self._by_set(self._per_observation(values, "The values"))
        observations = [each.with_values(part) for each, part in zip(self.observations, parts)]
        return self._variant(self.model, self.background, observations)

    def _scaled(self, errors: Errors, scale: float) -> Errors:
        """The errors times a number, with the data's as one array."""
        require_errors(errors)
        data, shift = errors.data, background_error(errors, self._layout)
        return Errors(
            data=None if data is None else scale * self._per_observation(data, "The data error"),
            background=None if shift is None else self._layout.functions(scale * shift),
            model=model_error(errors, self.model.space, scale),
            forcing=forcing_error(errors, scale),
        )

    def perturbed(self, errors: Errors, scale: float = 1.0) -> "FourDVar":
        """This problem with ``scale`` times the errors added. With −1 they are taken out."""
        errors = self._scaled(errors, scale)
        problem = self if errors.data is None else self.with_values(self._values + errors.data)
        background = self._background
        if errors.background is not None:
            background = background + self._layout.join(errors.background)
        return self._variant(
            perturbed_model(self.model, errors),
            self._layout.functions(background),
            problem.observations,
        )

    def draw_errors(self, seed: Seed, noise: Noise | None = None) -> Errors:
        """One realisation of the random errors, by default with covariances R and B."""
        operators = NoiseOperators(self, noise or Noise())
        data, background, model = np.random.default_rng(seed).spawn(3)
        return Errors(
            data=operators.data.sample(data),
            background=operators.background
            and self._layout.functions(operators.background.sample(background)),
            model=operators.model
            and [function(self.model.space, row) for row in operators.model.sample(model)],
        )

    def _inverse_hessian_guess(
        self, given: Any, recording: Recording, point: Array
    ) -> Operator | None:
        if not isinstance(given, str):
            return given and as_preconditioner(given, self._layout)
        if given != "diagonal" or self._prior.kind != "diagonal":
            raise InputError("The only named preconditioner is 'diagonal', for a diagonal prior.")
        # For w drawn from N(0, R⁻¹), the mean square of Gᵀ w is the diagonal of Gᵀ R⁻¹ G.
        noise, rng = self._noise, np.random.default_rng(0)
        draws = (noise.solve(noise.sample(rng)) for _ in range(DIAGONAL_PROBES))
        squares = sum(recording.observe_transposed(point, draw) ** 2 for draw in draws)
        diagonal = self._prior.solve(np.ones_like(point)) + squares / DIAGONAL_PROBES
        return lambda dual: dual / diagonal

    def solve(
        self,
        start: Control | None = None,
        *,
        method: str = "l-bfgs",
        preconditioner: Any = None,
        rtol: float = 1e-8,
        max_iterations: int = 1000,
        verify: bool = True,
        progress: bool = True,
    ) -> Analysis:
        """Minimise the cost. If that does not converge, there is a `TrustWarning`.

        Parameters
        ----------
        start
            The first guess; by default the background.
        method
            "l-bfgs" or "newton-cg". Both work in the inner product of B.
        preconditioner
            A better guess than B at the inverse Hessian, as for `impact_factors`. The `Analysis`
            of a similar problem is one. With a diagonal prior and many observations, "diagonal"
            estimates the Hessian's diagonal from 40 adjoint sweeps.
        rtol
            The gradient's B-norm at which to stop, relative to its first value or to √(2 j) there,
            whichever is larger.
        verify
            Whether your own model is run again at the optimum, to test its tape; and whether
            budgets test themselves.
        """
        layout = self._layout
        point = self._background if start is None else checked_control(start, layout, "start")
        with progress_of(f"4D-Var ({method})", layout.comm, progress) as report:
            recording = self._record(point)
            first_prediction = recording.prediction(point)
            minimum = minimise(
                recording.cost,
                point,
                method=method,
                measure=self._prior.action,
                preconditioner=self._inverse_hessian_guess(preconditioner, recording, point),
                rtol=rtol,
                max_iterations=max_iterations,
                report=report,
            )
        if verify and not self.model._returns_new_states:
            self._require_faithful_tape(recording, first_prediction, minimum.point)
        if minimum.failure:
            message = f"The optimiser did not converge: {minimum.failure}."
            warnings.warn(message, TrustWarning, stacklevel=2)
        return Analysis(self, recording, minimum, rtol, progress, verify)
