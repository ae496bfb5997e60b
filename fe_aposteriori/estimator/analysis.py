"""A solved inverse problem, and the questions that it answers."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, singledispatch
from typing import Generic, Protocol, TypeVar

import firedrake as fd
import numpy as np
import pandas as pd

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Control, Layout, enlist
from .budget import ONE_PERCENT, Budget, JointBudget
from .clients import Client, OwnTape
from .covariance import require_variance
from .covariance_kinds import Operator
from .factors import ImpactFactors, weights_of
from .hessian import Stop
from .inputs import (
    Input,
    Inputs,
    Sensitivities,
    Term,
    everything_read,
    label_of,
    require_input,
    terms_of,
)
from .optimum import Answer, Optimum, Request
from .qoi import QoI
from .quasi_newton import Preconditioner, approximate_inverse
from .stated import Errors, Noise

Problem = TypeVar("Problem")
Terms = Mapping[str, list[Term]]


class Discretisation(Protocol):
    @property
    def space(self) -> float: ...

    @property
    def time(self) -> float: ...


@singledispatch
def belongs_to(error: object, analysis: object, impact: ImpactFactors) -> bool:
    """Whether a discretisation error is that of this analysis and QoI. Its type registers how."""
    return False


@singledispatch
def duals_of(where: object, layout: Layout) -> Iterator[Array]:
    """Functionals of the control. Sensors register themselves, and give one for each channel."""
    duals = enlist(where)
    spaces = [each.function_space().dual() for each in duals if isinstance(each, fd.Cofunction)]
    if spaces != layout.spaces:
        raise InputError("Expected a Cofunction in the dual space of each control.")
    yield layout.join(duals)


def _covariance(terms: list[Term], left: Answer, right: Answer) -> Array:
    """Each term's share of the covariance of two QoIs."""
    shares = [
        term.like.dot(left.gradients[key], term.noise.action(right.gradients[key]))
        for term in terms
        if term.noise is not None and (key := id(term.item))
    ]
    return np.array(shares)


class Analysis(Generic[Problem]):
    """The minimiser θᵃ of a cost, as `analyse` and `FourDVar.solve` return it.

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
    """

    def __init__(self, problem: Problem, optimum: Optimum, client: Client) -> None:
        self.problem, self._optimum, self._client = problem, optimum, client
        self.control: Control = optimum.layout.functions(optimum.point)
        self.converged = optimum.failure is None
        history = pd.DataFrame(optimum.history, columns=["cost", "gradient"])
        self.history = history.rename_axis("iteration")

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        state += f" after {self.iterations} iterations"
        if isinstance(self._client, OwnTape):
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
        return self._client.residuals()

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

    def _terms(self, errors: Errors | None, noise: Noise | None, inputs: Inputs | None) -> Terms:
        if isinstance(errors, Mapping | Input):
            raise InputError("Give the mapping of Inputs by its keyword: inputs={...}.")
        self._client.expect(errors, noise)
        return terms_of({} if inputs is None else inputs)

    def _answers(
        self, qois: Mapping[str, QoI], terms: Terms, request: Request
    ) -> dict[str, Answer]:
        optimum, named = self._optimum, [(n, t.item) for n, own in terms.items() for t in own]
        optimum.include(*qois.values())
        items = [item for _, item in named]
        if not terms and self._client.lists_inputs:
            items = list(everything_read(optimum.cost))
        linear = {name: optimum.linearise(qoi, items) for name, qoi in qois.items()}
        for name, item in named:
            is_read = any(id(item) in each.by_input for each in linear.values())
            require_input(optimum.cost, item, name, is_read)
        read = self._client.read_sweep
        return {name: optimum.answer(each, request, items, read) for name, each in linear.items()}

    def _listing(self, answer: Answer) -> tuple[pd.DataFrame, Sensitivities]:
        by_name: dict[str, list] = {}
        for item in everything_read(self._optimum.cost):
            by_name.setdefault(label_of(item), []).append(item)
        effects = {n: 0.01 * sum(answer.effects[id(i)] for i in own) for n, own in by_name.items()}
        ranked = pd.Series(effects, dtype=float).sort_values(
            key=abs, ascending=False, kind="stable"
        )
        gradients = {
            name: (own if len(own) > 1 else own[0], [answer.gradients[id(i)] for i in own])
            for name, own in by_name.items()
        }
        rows = pd.DataFrame({"bias": np.nan, "std": np.nan, ONE_PERCENT: ranked})
        return rows, Sensitivities(gradients)

    @staticmethod
    def _rows(answer: Answer, inputs: Inputs, terms: Terms) -> tuple[pd.DataFrame, Sensitivities]:
        rows, gradients = {}, {}
        for name, own in terms.items():
            arrays = [answer.gradients[id(term.item)] for term in own]
            biases = [t.like.dot(g, t.bias) for t, g in zip(own, arrays) if t.bias is not None]
            variance = require_variance(_covariance(own, answer, answer), repr(name))
            rows[name] = (float(sum(biases)), np.sqrt(variance))
            gradients[name] = (inputs[name].value, arrays)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["bias", "std"], dtype=float)
        return table, Sensitivities(gradients)

    def _budget(
        self, answer: Answer, inputs: Inputs | None, terms: Terms, error: Discretisation | None
    ) -> Budget:
        budget, is_listing = self._client.budget(answer), not terms and self._client.lists_inputs
        rows, fields = (
            self._listing(answer) if is_listing else self._rows(answer, inputs or {}, terms)
        )
        if taken := [name for name in terms if name in (*budget.table.index, "total")]:
            raise InputError(
                f"The budget has a row {taken[0]!r} already. Give the input another name."
            )
        parts = [each for each in (budget.table[:-1], rows, budget.table[-1:]) if len(each)]
        table = pd.concat(parts).rename_axis("source")
        if error is not None:
            if not belongs_to(error, self, answer.impact):
                raise InputError("That is not the DiscretisationError of this analysis and QoI.")
            table.loc["discretisation: space"] = error.space, 0.0
            table.loc["discretisation: time"] = error.time, 0.0
        budget = replace(budget, table=table, sensitivities=fields, held=self.held)
        self._client.review(budget)
        self._warn_if_one_sided(budget, answer)
        return budget

    def _warn_if_one_sided(self, budget: Budget, answer: Answer) -> None:
        optimum, weights = self._optimum, weights_of(answer.impact)
        if optimum.bounds is None:
            return
        stated = budget.table.drop("optimiser")
        error = abs(stated["bias"].sum()) + 2 * np.sqrt((stated["std"] ** 2).sum())
        message = optimum.bounds.one_sidedness(
            optimum.solver,
            optimum.point,
            optimum.cost.gradient(optimum.point),
            weights.influence,
            weights.qoi_gradient,
            answer.left_over,
            stated[ONE_PERCENT].abs().max() if ONE_PERCENT in stated else error,
        )
        if message:
            warnings.warn(message, TrustWarning, stacklevel=4)

    def budget(
        self,
        qoi: QoI,
        errors: Errors | None = None,
        noise: Noise | None = None,
        *,
        inputs: Inputs | None = None,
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
            For a `FourDVar`: its known errors, which make the budget's biases, and the covariances
            of its random ones, by default R and B.
        inputs
            An `Input` for each further row, by name. With none, the budget of your own tape lists
            all that it reads, by what a change of 1 % does to the QoI.
        discretisation
            The QoI's `DiscretisationError`, which adds a line for space and one for time.
        preconditioner, method, rtol, max_iterations, verify, progress
            As for `impact_factors`.
        """
        terms = self._terms(errors, noise, inputs)
        request = Request(preconditioner, method, rtol, max_iterations, verify, progress)
        (answer,) = self._answers({"": qoi}, terms, request).values()
        return self._budget(answer, inputs, terms, discretisation)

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
        terms = self._terms(errors, noise, inputs)
        request = Request(preconditioner, method, rtol, max_iterations, verify, progress)
        answers = self._answers(qois, terms, request)
        budgets = {
            name: self._budget(each, inputs, terms, discretisation.get(name))
            for name, each in answers.items()
        }
        everything = [term for own in terms.values() for term in own]
        covariance = [
            [
                self._client.covariance(left, right) + _covariance(everything, left, right).sum()
                for right in answers.values()
            ]
            for left in answers.values()
        ]
        return JointBudget(budgets, pd.DataFrame(covariance, index=list(qois), columns=list(qois)))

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


def optimum_of(analysis: Analysis) -> Optimum:
    if not isinstance(analysis, Analysis):
        raise InputError(
            f"Expected an Analysis, from analyse or solve(), not a {type(analysis).__name__}."
        )
    return analysis._optimum


def client_of(analysis: Analysis) -> Client:
    optimum_of(analysis)
    return analysis._client


@approximate_inverse.register
def _learnt(analysis: Analysis, layout: Layout) -> Operator:
    if layout.spaces != optimum_of(analysis).layout.spaces:
        raise InputError("That Analysis has its control in another function space.")
    return optimum_of(analysis).solver.learnt()
