"""A solved 4D-Var problem, and the questions that it answers."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import pandas as pd

from ..estimator.covariance_kinds import Operator
from ..estimator.factors import ImpactFactors
from ..estimator.hessian import ConjugateGradients, Stop
from ..estimator.impact import compute_impact, hessian_solver
from ..estimator.qoi import QoI, evaluate
from ..estimator.quasi_newton import Preconditioning
from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, enlist
from ..tape.cost import TapedCost
from .budget import Budget, JointBudget
from .budgeting import Sensitivities, make_budget
from .errors import Errors
from .minimise import Minimum
from .noise import Noise, NoiseOperators
from .recording import Recording
from .sensors import Sensors

if TYPE_CHECKING:
    from .fourdvar import FourDVar

LOOSEST_ACCURACY = 1e-3


def require_analysis(given: Any, *, runs_model: bool = True) -> None:
    """A study that runs the model again needs it to be the one that was analysed."""
    if not isinstance(given, Analysis):
        raise InputError(f"Expected an Analysis, from solve(), not a {type(given).__name__}.")
    if runs_model and (changed := given._recording.inputs.changed()):
        raise InputError(
            f"The model reads {changed}, which has changed since this Analysis. Solve again."
        )


class Analysis(Preconditioning):
    """The minimiser θᵃ of a `FourDVar` cost, as `FourDVar.solve` returns it.

    Attributes
    ----------
    problem
        What was solved.
    control
        θᵃ, in the form of the background.
    converged
        Whether the optimiser reached its tolerance.
    history
        The ``cost`` and the norm of the ``gradient`` at each iteration.
    """

    def __init__(
        self,
        problem: "FourDVar",
        recording: Recording,
        minimum: Minimum,
        rtol: float,
        progress: bool,
        verify: bool,
    ) -> None:
        self.problem, self._recording, self._verify = problem, recording, verify
        self.control: Control = problem._layout.functions(minimum.point)
        self.converged, self._failure = minimum.failure is None, minimum.failure
        history = pd.DataFrame(minimum.history, columns=["cost", "gradient"])
        self.history = history.rename_axis("iteration")
        self._point, self._inverse_hessian = minimum.point, minimum.inverse_hessian
        self._rtol, self._progress = rtol, progress

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"<Analysis: cost {self.cost:.6g}, {state} after {self.iterations} iterations>"

    @property
    def cost(self) -> float:
        return float(self.history.cost.iloc[-1])

    @property
    def iterations(self) -> int:
        return len(self.history) - 1

    @property
    def _cost(self) -> TapedCost:
        return self._recording.cost

    @cached_property
    def states(self) -> list[fd.Function]:
        """The analysed states x_k."""
        return self._cost.state_values(self._point)

    @cached_property
    def _residuals(self) -> Array:
        prediction = self._recording.prediction(self._point)
        return self.problem._values - prediction

    @property
    def residuals(self) -> pd.DataFrame:
        """The table of the observations, with the ``residual`` y − H(x) of each."""
        return self.problem._table.assign(residual=self._residuals)

    @cached_property
    def _solver(self) -> ConjugateGradients:
        return hessian_solver(self._cost, self._point, self._inverse_hessian)

    def _preconditioner(self, layout: Layout) -> Operator:
        if layout.spaces != self.problem._layout.spaces:
            raise InputError("That Analysis has its control in another function space.")
        return self._solver.learnt()

    def evaluate(self, qoi: QoI) -> float:
        """The value of a QoI."""
        return evaluate(qoi, self._cost, self._point)

    def _default_stop(self, max_iterations: int) -> Stop:
        """The data only add curvature, so B is a ceiling of ∇²j⁻¹."""
        accuracy = min(np.sqrt(self._rtol), LOOSEST_ACCURACY)
        return Stop(max(self._rtol, 1e-10), max_iterations, self.problem._prior.action, accuracy)

    def _sensitivities(
        self,
        qoi: QoI,
        preconditioner: Any = None,
        method: str = "cg",
        rtol: float | None = None,
        max_iterations: int = 1000,
        verify: bool | None = None,
        progress: bool | None = None,
    ) -> Sensitivities:
        stop = self._default_stop(max_iterations) if rtol is None else Stop(rtol, max_iterations)
        solver, progress = self._solver, self._progress if progress is None else progress
        if preconditioner is not None:
            solver = hessian_solver(self._cost, self._point, preconditioner)
        problem, tangents = self.problem, list[Array]()
        verify = self._verify if verify is None else verify
        read = lambda: tangents.append(self._recording.latest_tangent())
        impact = compute_impact(
            self._cost, self._point, qoi, solver, method, stop, progress, verify, read
        )
        data = -problem._noise.solve(tangents[0])
        return Sensitivities(impact, data, problem._prior.solve(impact._weights.influence))

    def impact_factors(
        self,
        qoi: QoI,
        *,
        preconditioner: Any = None,
        method: str = "cg",
        rtol: float | None = None,
        max_iterations: int = 1000,
        verify: bool | None = None,
        progress: bool | None = None,
    ) -> ImpactFactors:
        """The impact factors of a QoI, with the options of the function of the same name.

        By default the optimiser's L-BFGS pairs precondition CG, which stops at the optimiser's
        ``rtol``, or sooner if it can show that the posterior variance has that relative accuracy.
        Each solve starts from what earlier ones found, so asking again costs one Hessian action.
        ``verify`` and ``progress`` are by default those of the solve.
        """
        options = (preconditioner, method, rtol, max_iterations, verify, progress)
        return self._sensitivities(qoi, *options).impact

    def _budget(
        self,
        found: Sensitivities,
        errors: Errors | None,
        noise: NoiseOperators,
        discretisation: Any,
    ) -> Budget:
        budget = make_budget(self.problem, self._residuals, found, errors or Errors(), noise)
        if discretisation is None:
            return budget
        if getattr(discretisation, "analysis", None) is not self or not np.isclose(
            discretisation.value, budget.value, rtol=1e-9, atol=0
        ):
            raise InputError("That is not the DiscretisationError of this analysis and QoI.")
        budget.table.loc["discretisation: space"] = discretisation.space, 0.0
        budget.table.loc["discretisation: time"] = discretisation.time, 0.0
        return budget

    def budget(
        self,
        qoi: QoI,
        errors: Errors | None = None,
        noise: Noise | None = None,
        *,
        discretisation: Any = None,
        preconditioner: Any = None,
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
            A function of the control, or a `Forecast`.
        errors
            The known errors that this problem contains. They make the budget's biases.
        noise
            The covariances of its random errors; by default R and B.
        discretisation
            The QoI's `DiscretisationError`, which adds a line for space and one for time.
        preconditioner, method, rtol, max_iterations, verify, progress
            As for `impact_factors`.
        """
        operators = NoiseOperators(self.problem, noise or Noise())
        found = self._sensitivities(
            qoi, preconditioner, method, rtol, max_iterations, verify, progress
        )
        return self._budget(found, errors, operators, discretisation)

    def joint_budget(
        self,
        qois: Mapping[str, QoI],
        errors: Errors | None = None,
        noise: Noise | None = None,
        *,
        discretisation: Mapping[str, Any] | None = None,
        preconditioner: Any = None,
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
        operators = NoiseOperators(self.problem, noise or Noise())
        found = {
            name: self._sensitivities(
                qoi, preconditioner, method, rtol, max_iterations, verify, progress
            )
            for name, qoi in qois.items()
        }
        budgets = {
            name: self._budget(each, errors, operators, discretisation.get(name))
            for name, each in found.items()
        }
        covariance = [
            [sum(map(sum, left.covariances(right, operators))) for right in found.values()]
            for left in found.values()
        ]
        return JointBudget(budgets, pd.DataFrame(covariance, index=list(qois), columns=list(qois)))

    def _dual_values(self, dual: Any) -> Array:
        duals, layout = enlist(dual), self.problem._layout
        spaces = [each.function_space().dual() for each in duals if isinstance(each, fd.Cofunction)]
        if spaces != layout.spaces:
            raise InputError("Expected a Cofunction in the dual space of each control.")
        return layout.join(duals)

    def _rows_of(self, sensors: Sensors) -> Iterator[Array]:
        """Each channel as a dual of the control."""
        layout = self.problem._layout
        if sensors.space != layout.spaces[0] or sensors._nonlinear:
            raise InputError("The sensors must be linear, and on the first control's space.")
        for channel in range(len(sensors)):
            row = sensors._weights_of(channel)
            yield np.pad(row, (0, layout.size - len(row)))

    def covariance_columns(
        self, where: Any, *, rtol: float = 1e-8, max_iterations: int = 1000
    ) -> list[Control]:
        """Columns of the posterior covariance ∇²j⁻¹, for a Hessian solve each.

        ``where`` is `Sensors` on the (first) control's space, for the covariance of the control
        with what each channel measures of it; or one functional, as a ``Cofunction`` for each
        control. The column that belongs to a QoI is ``impact_factors(qoi).influence``.
        """
        rows = self._rows_of(where) if isinstance(where, Sensors) else [self._dual_values(where)]
        solutions = (self._solver.solve(row, Stop(rtol, max_iterations)).values for row in rows)
        return [self.problem._layout.functions(each) for each in solutions]
