"""4D-Var, from its parts."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path

import numpy as np
from pyadjoint import ReducedFunctional

from ..covariance.covariance import Covariances, Seed
from ..estimator.analysis import Analysis
from ..estimator.change import change_of, scaled_errors
from ..estimator.noise import background_noise, data_noise, model_noise, require_noise
from ..estimator.problem import Author, Problem
from ..estimator.search import Search, first_guess, solved
from ..exceptions import InputError, TapeError
from ..fields.arrays import Array, Control, enlist, function
from ..fields.checks import checked_control
from ..impact.errors_and_noise import Errors, Noise, PerSet
from ..impact.preconditioners import Preconditioner
from ..interrupts import methods_defer_interrupts
from ..models.model import Model, returns_new_states
from ..operators.library import Library
from ..solvers.bounds import Bounds, Limits
from ..solvers.resuming import ResumeFile
from ..tape.accelerate import accelerate
from ..tape.compiled import Watch, adopt
from ..tape.cost import TapedCost
from ..tape.sweeps.memory import checked_limit, for_operators
from ..tape.trajectory import Trajectory
from ..terms.cost_terms import Terms
from ..terms.misfit import checked_sets
from ..terms.observations import Observations
from .model_errors import perturbed_model
from .script import Script, on_times_of, terms_of_fourdvar

# The share of the fit's change by which a replay may miss the model.
UNFAITHFUL = 0.02


@methods_defer_interrupts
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
    model_noise
        Q, the `Covariance` of an error that each step adds. That makes the constraint weak: the
        errors are sought too, and are in ``analysis.states``, but not in the control.
    loss
        "huber" or "student-t" in place of the squares, for observations with gross errors. The
        first bounds their pull, and the second ignores them. They need a ``std``.
    """

    def __init__(
        self,
        model: Model,
        background: Control,
        covariance: Covariances,
        observations: Observations | Sequence[Observations],
        *,
        model_noise: Covariances | None = None,
        loss: str | None = None,
    ) -> None:
        if not isinstance(model, Model):
            raise InputError(f"The model must be a Model, not a {type(model).__name__}.")
        sets = checked_sets(observations, loss)
        if any(each.sensors.space != model.space for each in sets):
            raise InputError("The sensors were made for another function space than the model's.")
        if not all(hasattr(each, "function_space") for each in enlist(background)):
            raise InputError("The background must be a Function, or a list of them.")
        sets = [on_times_of(model, each) for each in sets]
        self.model, self.covariance, self.observations = model, covariance, tuple(sets)
        terms = terms_of_fourdvar(model, background, covariance, sets, model_noise, loss)
        self._script = Script(model, terms)
        self._shown: tuple[ReducedFunctional, Trajectory, Watch] | None = None

    def __repr__(self) -> str:
        count, controls = sum(map(len, self.observations)), self._script.terms.layout.dimension
        return f"<FourDVar: {self.model!r}, {controls} controls, {count} observations>"

    @property
    def background(self) -> Control:
        return self._script.terms.layout.functions(self._script.terms.background)

    def _for_pyadjoint(self) -> tuple[ReducedFunctional, Trajectory, Watch]:
        if self._shown is None or self._shown[2].changed():
            functional, trajectory, tape = self._script.tape(self._script.terms.background)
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

    def predict(self, control: Control) -> Array:
        """H(x(θ)), with an entry for each observation. The model has no errors here."""
        return self._script.predict(
            checked_control(control, self._script.terms.layout, "The control")
        )

    def with_values(self, values: PerSet) -> "FourDVar":
        """The same problem with other observed values, as a twin experiment needs."""
        terms = self._script.terms
        return self._with(terms=terms.with_values(terms.per_observation(values, "The values")))

    def _with(self, **changes: object) -> "FourDVar":
        """With some other parts of its script. It shares what is compiled."""
        other = copy.copy(self)
        script = replace(self._script, **changes)  # type: ignore[arg-type]
        terms = script.terms
        other._script, other._shown = script, None
        other.model, other.observations = script.model, tuple(terms.observations)
        stated = [each.term.stated for each in terms.shown_priors]
        if any(new is not old for new, old in zip(stated, enlist(self.covariance))):
            other.covariance = terms.layout.delist(stated)
        return other

    def perturbed(self, errors: Errors, scale: float = 1.0) -> "FourDVar":
        """This problem with ``scale`` times the errors added. With −1 they are taken out."""
        terms = self._script.terms
        errors = scaled_errors(errors, scale, terms, self.model.space)
        terms = change_of(errors, terms).applied_to(terms)
        return self._with(terms=terms, model=perturbed_model(self.model, errors))

    def draw_errors(self, seed: Seed, noise: Noise | None = None) -> Errors:
        """One realisation of the random errors, by default with covariances R and B."""
        noise = Noise() if noise is None else noise
        require_noise(noise)
        terms, space = self._script.terms, self.model.space
        of_background = background_noise(terms, noise)
        of_model = model_noise(terms, noise, space, self.model.times)
        data, background, model = np.random.default_rng(seed).spawn(3)
        return Errors(
            data=data_noise(terms, noise)[0].sample(data),
            background=of_background and terms.layout.functions(of_background.sample(background)),
            model=of_model and [function(space, row) for row in of_model.sample(model)],
        )

    def solve(
        self,
        start: Control | None = None,
        *,
        bounds: Limits | None = None,
        method: str = "l-bfgs",
        preconditioner: Preconditioner | None = None,
        rtol: float = 1e-8,
        max_iterations: int = 1000,
        verify: bool = True,
        progress: bool = True,
        memory_limit: float | None = None,
        resume: str | Path | None = None,
    ) -> "Analysis[FourDVar]":
        """Minimise the cost. If that does not converge, there is a `TrustWarning`.

        Parameters
        ----------
        start
            The first guess; by default the background.
        bounds
            (lower, upper) for the control's unknowns, as for `analyse`. Where they bite, the steps
            are Newton's, whatever the method.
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
        memory_limit
            The bytes of states, matrices and factors to keep, over all ranks. What does not fit is
            computed again from checkpoints. It also holds for the studies of this analysis.
        resume
            A file in which each iteration is saved. If it exists, the search goes on from there.
        """
        problem = self
        if checked_limit(memory_limit) not in (None, self._script.memory_limit):
            library = Library(for_operators(memory_limit))
            problem = self._with(memory_limit=memory_limit, library=library)
        terms = self._script.terms
        search = Search(
            Bounds.parsed(bounds, terms.layout),
            method,
            preconditioner,
            rtol,
            max_iterations,
            verify,
            progress,
            resume=None if resume is None else ResumeFile(resume, terms.layout),
            title="4D-Var",
            watcher=problem._shown[0] if problem._shown else None,
        )
        point = terms.background if start is None else checked_control(start, terms.layout, "start")
        point = point if search.bounds is None else search.bounds.clipped(point)
        return Analysis(solved(recorded_at(problem, point), search, is_far=start is None))


class _Author(Author):
    """A `FourDVar` can run its model again. ``is_verified`` says that its tape has been tested."""

    given: FourDVar

    def __init__(self, given: FourDVar, inputs: Watch, is_verified: bool = False) -> None:
        super().__init__(given, model=given.model, inputs_stand_alone=True)
        self._inputs = inputs
        self._is_verified = is_verified or returns_new_states(given.model)

    def changed(self) -> str | None:
        return self._inputs.changed()

    def restated(
        self, terms: Terms, errors: Sequence[Errors], point: Array
    ) -> tuple[Author, TapedCost | None]:
        model = reduce(perturbed_model, errors, self.given.model)
        other = self.given._with(terms=terms, model=model)
        if not errors:
            return _Author(other, self._inputs, is_verified=True), None
        cost, inputs = other._script.record(point)
        return _Author(other, inputs), cost

    def verify(self, start: Array, found: Problem) -> None:
        """A model may use the control in ways that no tape sees, so run it again without one."""
        if self._is_verified or found.cost.shifts:
            return
        point = found.optimum.point
        size = lambda change: np.sqrt(change @ found.terms.noise.solve(change))
        replayed = found.prediction(point)
        gap = size(self.given._script.predict(point) - replayed)
        if gap > UNFAITHFUL * size(replayed - start) + 1e-5 * size(replayed):
            raise TapeError(
                "At the optimum the model predicts other values than its tape, by "
                f"{gap:.3g} standard deviations. Part of it bypasses the tape: through float(), "
                ".dat, or an assembled number inside a form. Keep such numbers in Functions (the "
                "'R' space), and set them with assign. (verify=False skips this check.)"
            )


def script_of(problem: FourDVar) -> Script:
    return problem._script


def recorded_at(problem: FourDVar, point: Array) -> Problem:
    """A new recording, at a point that holds the hidden controls too."""
    cost, inputs = problem._script.record(point)
    return first_guess(cost, point, _Author(problem, inputs))


def with_terms(problem: FourDVar, terms: Terms) -> FourDVar:
    return problem._with(terms=terms)
