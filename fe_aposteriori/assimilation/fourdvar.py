"""4D-Var, from its parts."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from pyadjoint import ReducedFunctional

from ..estimator.analysis import Analysis, optimum_of
from ..estimator.bounds import Bounds, Limits
from ..estimator.covariance import Covariances, Seed, operator_of
from ..estimator.covariance_kinds import Operator
from ..estimator.minimise import minimise
from ..estimator.optimum import Optimum
from ..estimator.quasi_newton import Preconditioner, as_preconditioner
from ..estimator.resuming import ResumeFile
from ..estimator.stated import Errors, Noise, PerSet
from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Control, Layout, enlist, function
from ..fields.checks import checked_control
from ..models.model import Model, returns_new_states
from ..operators.library import Library
from ..progress import progress_of
from ..spelling import nearest
from ..tape.accelerate import accelerate
from ..tape.compiled import Watch, adopt
from ..tape.memory import checked_limit, for_operators
from ..tape.trajectory import Trajectory
from .budgeting import Assimilation
from .callbacks import WithCallbacks
from .errors import perturbed_model
from .formulation import Formulation
from .losses import LOSSES
from .noise import NoiseOperators
from .observations import Observations, noise_of
from .recording import Recording

DIAGONAL_PROBES = 40
# The share of the fit's change by which a replay may miss the model.
UNFAITHFUL = 0.02


@dataclass(frozen=True)
class Search:
    """The options of `FourDVar.solve`."""

    bounds: Bounds | None
    method: str
    preconditioner: Preconditioner | None
    rtol: float
    max_iterations: int
    verify: bool
    progress: bool
    atol: float = 0.0
    resume: ResumeFile | None = None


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
        sets = enlist(observations)
        if not sets or not all(isinstance(each, Observations) for each in sets):
            raise InputError("The observations must be Observations, or a list of them.")
        if any(each.sensors.space != model.space for each in sets):
            raise InputError("The sensors were made for another function space than the model's.")
        if not all(hasattr(each, "function_space") for each in enlist(background)):
            raise InputError("The background must be a Function, or a list of them.")
        if loss not in (None, *LOSSES):
            raise InputError(f"There is no loss {loss!r}. {nearest(loss, LOSSES)}")
        if loss and any(
            noise_of(each).kind != "diagonal" or "std" not in each.table for each in sets
        ):
            raise InputError("A robust loss needs independent errors: give the observations a std.")
        self.model, self.covariance, self.observations = model, covariance, tuple(sets)
        shown, steps = Layout.of(background), (len(model.times) - 1) * (model_noise is not None)
        layout = Layout(shown.spaces, as_list=shown.as_list, hidden=[model.space] * steps)
        values = checked_control(background, layout, "The background")
        prior = operator_of(covariance, shown, "The covariance")
        self._parts = Formulation(
            model, layout, values, prior, self.observations, model_noise, loss
        )
        self._shown: tuple[ReducedFunctional, Trajectory, Watch] | None = None

    def __repr__(self) -> str:
        count, controls = sum(map(len, self.observations)), self._parts.layout.dimension
        return f"<FourDVar: {self.model!r}, {controls} controls, {count} observations>"

    @property
    def background(self) -> Control:
        return self._parts.layout.functions(self._parts.background)

    def _for_pyadjoint(self) -> tuple[ReducedFunctional, Trajectory, Watch]:
        if self._shown is None or self._shown[2].changed():
            functional, trajectory, tape = self._parts.tape(self._parts.background)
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

    def _require_faithful_tape(self, recording: Recording, start: Array, point: Array) -> None:
        """A model may use the control in ways that no tape sees, so run it again without one."""
        size = lambda change: np.sqrt(change @ self._parts.noise.solve(change))
        replayed = recording.prediction(point)
        gap = size(self._parts.predict(point) - replayed)
        if gap > UNFAITHFUL * size(replayed - start) + 1e-5 * size(replayed):
            raise TapeError(
                "At the optimum the model predicts other values than its tape, by "
                f"{gap:.3g} standard deviations. Part of it bypasses the tape: through float(), "
                ".dat, or an assembled number inside a form. Keep such numbers in Functions (the "
                "'R' space), and set them with assign. (verify=False skips this check.)"
            )

    def predict(self, control: Control) -> Array:
        """H(x(θ)), with an entry for each observation. The model has no errors here."""
        return self._parts.predict(checked_control(control, self._parts.layout, "The control"))

    def with_values(self, values: PerSet) -> "FourDVar":
        """The same problem with other observed values, as a twin experiment needs."""
        parts = self._parts.by_set(self._parts.per_observation(values, "The values"))
        observations = [each.with_values(part) for each, part in zip(self.observations, parts)]
        return variant(self, observations=observations)

    def perturbed(self, errors: Errors, scale: float = 1.0) -> "FourDVar":
        """This problem with ``scale`` times the errors added. With −1 they are taken out."""
        errors = self._parts.scaled(errors, scale)
        problem = (
            self if errors.data is None else self.with_values(self._parts.values + errors.data)
        )
        background = self._parts.background
        if errors.background is not None:
            background = background + self._parts.layout.join(errors.background)
        return variant(
            problem,
            model=perturbed_model(self.model, errors),
            background=self._parts.layout.functions(background),
        )

    def draw_errors(self, seed: Seed, noise: Noise | None = None) -> Errors:
        """One realisation of the random errors, by default with covariances R and B."""
        operators = NoiseOperators(self._parts, noise or Noise())
        data, background, model = np.random.default_rng(seed).spawn(3)
        return Errors(
            data=operators.data.sample(data),
            background=operators.background
            and self._parts.layout.functions(operators.background.sample(background)),
            model=operators.model
            and [function(self.model.space, row) for row in operators.model.sample(model)],
        )

    def _inverse_hessian_guess(
        self, given: Preconditioner | None, recording: Recording, point: Array
    ) -> Operator | None:
        if not isinstance(given, str):
            return None if given is None else as_preconditioner(given, self._parts.layout)
        if given != "diagonal" or self._parts.prior.kind != "diagonal":
            raise InputError("The only named preconditioner is 'diagonal', for a diagonal prior.")
        # For w drawn from N(0, R⁻¹), the mean square of Gᵀ w is the diagonal of Gᵀ R⁻¹ G.
        noise, rng = self._parts.noise, np.random.default_rng(0)
        draws = (noise.solve(noise.sample(rng)) for _ in range(DIAGONAL_PROBES))
        squares = sum(recording.observe_transposed(point, draw) ** 2 for draw in draws)
        diagonal = self._parts.prior.solve(np.ones_like(point)) + squares / DIAGONAL_PROBES
        return lambda dual: dual / diagonal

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
        is_same = checked_limit(memory_limit) in (None, self._parts.memory_limit)
        problem = self if is_same else limited(self, memory_limit)
        layout = self._parts.layout
        point = self._parts.background if start is None else checked_control(start, layout, "start")
        limits = Bounds.parsed(bounds, layout)
        search = Search(limits, method, preconditioner, rtol, max_iterations, verify, progress)
        file = None if resume is None else ResumeFile(resume, layout)
        if self._parts.loss == "student-t" and start is None and not (file and file.read()):
            # Far from the data all of them would be ignored, so a convex loss leads the way.
            rough = replace(search, rtol=max(rtol, 1e-4), verify=False)
            with warnings.catch_warnings(action="ignore", category=TrustWarning):
                point = optimum_of(variant(problem, loss="huber")._minimised(point, rough)).point
        return problem._minimised(point, replace(search, resume=file))

    def _minimised(self, point: Array, search: "Search") -> "Analysis[FourDVar]":
        point = point if search.bounds is None else search.bounds.clipped(point)
        title, comm = f"4D-Var ({search.method})", self._parts.layout.comm
        with progress_of(title, comm, search.progress) as report:
            recording = self._parts.record(point)
            first_prediction = recording.prediction(point)
            minimum = minimise(
                WithCallbacks(recording.cost, self._shown[0]) if self._shown else recording.cost,
                point,
                method=search.method,
                measure=self._parts.prior.action,
                preconditioner=self._inverse_hessian_guess(search.preconditioner, recording, point),
                bounds=search.bounds,
                rtol=search.rtol,
                max_iterations=search.max_iterations,
                report=report,
                atol=search.atol,
                resume=search.resume,
            )
        if search.verify and not returns_new_states(self.model):
            self._require_faithful_tape(recording, first_prediction, minimum.point)
        if minimum.failure:
            message = f"The optimiser did not converge: {minimum.failure}."
            warnings.warn(message, TrustWarning, stacklevel=3)
        optimum = Optimum(
            recording.cost,
            minimum.point,
            search.bounds,
            minimum.inverse_hessian,
            self._parts.prior,
            search.rtol,
            search.verify,
            search.progress,
            minimum.history,
            minimum.failure,
        )
        return Analysis(self, optimum, Assimilation(self._parts, recording, optimum))


def parts_of_problem(problem: FourDVar) -> Formulation:
    return problem._parts


def variant(problem: FourDVar, **changes: object) -> FourDVar:
    """With some other arguments. It shares what is compiled."""
    own = {
        name: getattr(problem, name)
        for name in ("model", "background", "covariance", "observations")
    }
    own |= {"model_noise": problem._parts.model_noise, "loss": problem._parts.loss}
    other = FourDVar(**own | changes)  # type: ignore[arg-type]
    other._parts.library = problem._parts.library
    other._parts.memory_limit = problem._parts.memory_limit
    return other


def limited(problem: FourDVar, memory_limit: float | None) -> FourDVar:
    other = variant(problem)
    other._parts.memory_limit = memory_limit
    other._parts.library = Library(for_operators(memory_limit))
    return other


def solve_from(problem: FourDVar, point: Array, search: Search) -> Analysis[FourDVar]:
    """From a point that holds the hidden controls too."""
    return problem._minimised(point, search)
