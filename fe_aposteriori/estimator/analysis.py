"""A solved inverse problem, and the questions that it answers."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property, singledispatch
from typing import Generic, Protocol, TypeVar, cast

import firedrake as fd
import pandas as pd

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, enlist
from ..impact.errors_and_noise import Errors, Noise
from ..impact.factors import ImpactFactors
from ..impact.inputs import Inputs
from ..impact.optimum import Request
from ..impact.preconditioners import Preconditioner, approximate_inverse
from ..impact.profile import profile_interval
from ..impact.qoi import QoI
from ..interrupts import methods_defer_interrupts
from ..solvers.conjugate_gradients import Stop
from ..solvers.lanczos import Operator
from ..tape.members import in_common_order
from ..terms.sensors import Sensors, channels_as_duals
from .budget import Budget, JointBudget
from .groups import LeaveOut
from .jackknife import with_agreement
from .ledger import Ledger
from .problem import Problem, needs_sensors

Given = TypeVar("Given")


class Discretisation(Protocol):
    @property
    def space(self) -> float: ...

    @property
    def time(self) -> float: ...


@singledispatch
def belongs_to(error: object, analysis: object, impact: ImpactFactors) -> bool:
    """Whether a discretisation error is that of this analysis and QoI. Its type registers how."""
    return False


def duals_of(where: object, layout: Layout) -> Iterable[Array]:
    """Functionals of the control. Sensors give one for each channel."""
    if isinstance(where, Sensors):
        return channels_as_duals(where, layout)
    duals = enlist(where)
    spaces = [each.function_space().dual() for each in duals if isinstance(each, fd.Cofunction)]
    if spaces != layout.shown.spaces:
        raise InputError("Expected a Cofunction in the dual space of each control.")
    return [layout.join(duals)]


@methods_defer_interrupts
class Analysis(Generic[Given]):
    """The minimiser θᵃ of a cost, as `optimise`, `analyse` and `FourDVar.solve` return it.

    Attributes
    ----------
    problem
        What was solved: the ``ReducedFunctional``, or the `FourDVar`.
    control
        θᵃ, in the form of the controls.
    converged
        Whether the optimiser reached its tolerance, or your own came near an optimum.
    history
        The ``cost`` and the norm of the ``gradient`` at each iteration that is known.
    gradients, hessian_actions
        How many of each the optimiser took, if it was ours.
    """

    def __init__(self, problem: Problem) -> None:
        optimum = problem.optimum
        self._problem, self._optimum = problem, optimum
        self.problem = cast(Given, problem.author.given)
        self.control: Control = optimum.layout.functions(optimum.point)
        self.gradients, self.hessian_actions = optimum.work
        self.converged = optimum.failure is None
        history = pd.DataFrame(optimum.history, columns=["cost", "gradient"])
        self.history = optimum.unit * history.rename_axis("iteration")

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += f" after {self.iterations} iterations"
        if self._problem.author.causes:
            state = "near an optimum" if self.converged else "NOT near an optimum"
        if self._optimum.bounds is not None:
            state += f"; {self.held} of {self._optimum.layout.dimension} controls held at a bound"
        return f"<Analysis: cost {self.cost:.6g}, {state}>"

    @property
    def cost(self) -> float:
        return float(self.history.cost.iloc[-1])

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def held(self) -> int:
        """How many of the control's unknowns are held at a bound."""
        return self._optimum.held

    @cached_property
    def states(self) -> list[fd.Function]:
        """The analysed states x_k, if any were marked."""
        return self._optimum.cost.state_values(self._optimum.point)

    @property
    def residuals(self) -> pd.DataFrame:
        """The table of the observations, with the ``residual`` y − H(x) of each."""
        terms = self._problem.terms
        if not terms.count:
            raise InputError(needs_sensors("A table of residuals"))
        return terms.table.assign(residual=self._problem.residuals)

    def evaluate(self, qoi: QoI) -> float:
        """The value of a QoI."""
        return self._optimum.evaluate(qoi)

    def impact_factors(
        self,
        qoi: QoI,
        *,
        preconditioner: Preconditioner | None = None,
        method: str = "cg",
        rtol: float | None = None,
        max_iterations: int = 1000,
        verify: bool | None = None,
        progress: bool | None = None,
    ) -> ImpactFactors:
        """The impact factors of a QoI, with the options of the function of the same name.

        After `FourDVar.solve` its L-BFGS pairs precondition CG, which stops at the optimiser's
        ``rtol``, or sooner if it can show that the posterior variance has that relative accuracy.
        Each solve starts from what earlier ones found, so asking again costs one Hessian action.
        ``verify`` and ``progress`` are by default those of the call that made this analysis.
        """
        request = Request(preconditioner, method, rtol, max_iterations, verify, progress)
        return self._optimum.answer(self._optimum.linearise(qoi), request).impact

    def _with_discretisation(self, budget: Budget, error: Discretisation | None) -> Budget:
        if error is None:
            return budget
        if not belongs_to(error, self, budget.impact):
            raise InputError("That is not the DiscretisationError of this analysis and QoI.")
        table = budget.table.copy()
        table.loc["discretisation: space", ["bias", "std"]] = error.space, 0.0
        table.loc["discretisation: time", ["bias", "std"]] = error.time, 0.0
        return replace(budget, table=table)

    def budget(
        self,
        qoi: QoI,
        errors: Errors | None = None,
        noise: Noise | None = None,
        *,
        inputs: Inputs | None = None,
        leave_out: LeaveOut | None = None,
        discretisation: Discretisation | None = None,
        preconditioner: Preconditioner | None = None,
        method: str = "cg",
        rtol: float | None = None,
        max_iterations: int = 1000,
        verify: bool | None = None,
        progress: bool | None = None,
    ) -> Budget:
        """The error budget of a QoI.

        Parameters
        ----------
        qoi
            A function of the control, a `Forecast`, or a number that was recorded on your tape.
        errors, noise
            For the data, the background and the model: their known errors, which make the budget's
            biases, and the covariances of their random ones, by default R and B.
        inputs
            An `Input` for each further row, by name. With none, and no `misfit` or `prior`, the
            budget lists all that the tape reads, by what a change of 1 % does to the QoI.
        leave_out
            Tests whether the answer holds across the data, by a short refit without each group,
            and adds an "unexplained" row if not. It is a number of blocks of time, such as 4; each
            sensor is left out too. "sensors" leaves out only those. With no `misfit`, it is the
            names of the inputs that are data.
        discretisation
            The QoI's `DiscretisationError`, which adds a line for space and one for time.
        preconditioner, method, rtol, max_iterations, verify, progress
            As for `impact_factors`.
        """
        ledger = Ledger(self._problem, errors, noise, inputs)
        request = Request(preconditioner, method, rtol, max_iterations, verify, progress)
        (linear,) = ledger.linearised({"": qoi}).values()
        answer = ledger.answer(linear, request)
        budget = self._with_discretisation(ledger.budget(answer), discretisation)
        if leave_out is not None:
            budget = with_agreement(budget, ledger, linear, answer, leave_out)
        return ledger.finished(budget, answer)

    def joint_budget(
        self,
        qois: Mapping[str, QoI],
        errors: Errors | None = None,
        noise: Noise | None = None,
        *,
        inputs: Inputs | None = None,
        discretisation: Mapping[str, Discretisation] | None = None,
        preconditioner: Preconditioner | None = None,
        method: str = "cg",
        rtol: float | None = None,
        max_iterations: int = 1000,
        verify: bool | None = None,
        progress: bool | None = None,
    ) -> JointBudget:
        """The budgets of several QoIs, by name, with the covariance of their errors.

        The other arguments are those of `budget`, with ``discretisation`` by name too.
        """
        if not isinstance(qois, Mapping) or not qois:
            raise InputError("joint_budget takes a mapping from names to QoIs.")
        discretisation = discretisation or {}
        if not isinstance(discretisation, Mapping) or not discretisation.keys() <= qois.keys():
            raise InputError("discretisation must map the QoIs' names to DiscretisationErrors.")
        qois = {n: qois[n] for n in in_common_order(self._optimum.cost.members, qois, "QoIs")}
        ledger = Ledger(self._problem, errors, noise, inputs)
        request = Request(preconditioner, method, rtol, max_iterations, verify, progress)
        answers = {n: ledger.answer(q, request) for n, q in ledger.linearised(qois).items()}
        budgets = {}
        for name, answer in answers.items():
            budget = self._with_discretisation(ledger.budget(answer), discretisation.get(name))
            budgets[name] = ledger.finished(budget, answer)
        covariance = [[ledger.covariance(a, b) for b in answers.values()] for a in answers.values()]
        return JointBudget(budgets, pd.DataFrame(covariance, index=list(qois), columns=list(qois)))

    def profile(self, qoi: QoI, level: float = 0.95, *, scale: float = 1.0) -> tuple[float, float]:
        """The interval without the Gaussian assumption. It warns if that assumption is poor.

        Its ends are the least and the greatest QoI at which the cost has risen by z²/2, with
        z = 1.96 for 95 %. So it covers the errors that the cost weighs, and no other rows of a
        budget. ``scale`` times the cost must be minus the log of the posterior, which a `misfit`
        makes sure of. For a plain sum of squares with noise σ, it is 1 / (2 σ²).
        """
        scale = scale if scale == 1 else scale * self._optimum.unit
        return profile_interval(self._optimum, qoi, level, scale)

    def covariance_columns(
        self, where: object, *, rtol: float = 1e-8, max_iterations: int = 1000
    ) -> list[Control]:
        """Columns of the posterior covariance ∇²j⁻¹, for a Hessian solve each.

        ``where`` is `Sensors` on the (first) control's space, for the covariance of the control
        with what each channel measures of it; or one functional, as a ``Cofunction`` for each
        control. The column that belongs to a QoI is ``impact_factors(qoi).influence``.
        """
        solver, layout, stop = (
            self._optimum.solver,
            self._optimum.layout,
            Stop(rtol, max_iterations),
        )
        return [layout.functions(solver.solve(row, stop).values) for row in duals_of(where, layout)]


def problem_of(analysis: Analysis) -> Problem:
    if not isinstance(analysis, Analysis):
        raise InputError(
            f"Expected an Analysis, from optimise, analyse or solve(), "
            f"not a {type(analysis).__name__}."
        )
    return analysis._problem


@approximate_inverse.register
def _learnt(analysis: Analysis, layout: Layout) -> Operator:
    if layout.spaces != problem_of(analysis).optimum.layout.spaces:
        raise InputError("That Analysis has its control in another function space.")
    return problem_of(analysis).optimum.solver.learnt()
