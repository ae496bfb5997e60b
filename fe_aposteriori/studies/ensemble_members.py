"""The members of an ensemble: for a `FourDVar`'s errors and noise, or for a tape's inputs."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from ..assimilation.budgeting import Sensitivities, assimilation_of, make_budget
from ..assimilation.noise import NoiseOperators
from ..estimator.analysis import Analysis, optimum_of
from ..estimator.budget import Budget
from ..estimator.clients import OwnTape
from ..estimator.inputs import Inputs, terms_of, without_biases
from ..estimator.optimum import Optimum, Request
from ..estimator.qoi import QoI
from ..estimator.stated import Errors, Noise
from ..exceptions import TrustWarning
from ..fields.arrays import Array
from ..files.results.members import Setting
from ..tape.index import Shifts
from .ensemble_settings import fingerprint, fingerprint_of_format_1
from .experiments import converged, solve_again, solve_like


class Members(Protocol):
    """``budget`` is that of the problem with the mean errors, about which the members scatter."""

    @property
    def budget(self) -> Budget: ...

    @property
    def ideal_value(self) -> float: ...

    @property
    def expected(self) -> float: ...

    def settings(self, version: int | None) -> dict[str, Setting]: ...

    def deviation(self, number: int) -> float:
        """The estimated effect of one member's random errors."""

    def solve(self, number: int) -> Optimum: ...


def _mean_bias(*ends: Budget) -> float:
    return float(np.mean([each.table.bias.drop("optimiser").sum() for each in ends]))


class OfErrors:
    def __init__(
        self,
        ideal: Analysis,
        qoi: QoI,
        errors: Errors | None,
        noise: Noise | None,
        seed: int,
        request: Request,
    ) -> None:
        self._ideal, self._qoi, self._errors, self._noise = ideal, qoi, errors, noise
        self._problem, self._mean, self._request = ideal.problem, errors or Errors(), request
        self._draw = lambda number: self._problem.draw_errors([seed, number], noise)
        self._parts = assimilation_of(ideal, "An ensemble", takes_bounds=True).parts
        self.ideal_value = ideal.evaluate(qoi)

    def settings(self, version: int | None) -> dict[str, Setting]:
        if version == 1:
            first = self._problem.perturbed(self._mean).perturbed(self._draw(0))
            return fingerprint_of_format_1(self._problem, first, self._qoi)
        return fingerprint(self._problem, self._qoi, self._mean, self._draw(0))

    @cached_property
    def _centre(self) -> Analysis:
        if self._errors is None:
            return self._ideal
        request = replace(self._request, max_iterations=1000)
        centre = solve_like(self._problem.perturbed(self._mean), self._ideal, request)
        return converged(centre, "the problem with the mean errors")

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        centre = assimilation_of(self._centre, "An ensemble", takes_bounds=True)
        return centre.sensitivities(self._qoi, replace(self._request, max_iterations=1000))

    @cached_property
    def budget(self) -> Budget:
        centre = assimilation_of(self._centre, "An ensemble", takes_bounds=True)
        noise = NoiseOperators(self._parts, self._noise or Noise())
        return make_budget(
            centre.parts, centre.residual_values, self._sensitivities, self._mean, noise
        )

    @cached_property
    def expected(self) -> float:
        if self._errors is None:
            return 0.0
        request, at_centre = self._request, self.budget
        at_ideal = self._ideal.budget(
            self._qoi,
            self._errors,
            preconditioner=request.preconditioner or self._centre,
            rtol=request.rtol,
            progress=request.progress,
        )
        return _mean_bias(at_centre, at_ideal)

    def deviation(self, number: int) -> float:
        data, background, model = self._sensitivities.biases(self._parts, self._draw(number))
        return float(data.sum() + background + model.total)

    def solve(self, number: int) -> Optimum:
        problem = self._problem.perturbed(self._mean).perturbed(self._draw(number))
        with warnings.catch_warnings(action="ignore", category=TrustWarning):
            request = replace(self._request, progress=False)
            return optimum_of(solve_like(problem, self._centre, request))


class OfInputs:
    """The analysis that is given has the biases, so the ideal problem is the one without them."""

    def __init__(
        self, analysis: Analysis, qoi: QoI, inputs: Inputs, seed: int, request: Request
    ) -> None:
        self._qoi, self._inputs, self._seed, self._request = qoi, inputs, seed, request
        self._terms = [term for own in terms_of(inputs).values() for term in own if term.noise]
        self._centre, self._thorough = optimum_of(analysis), replace(request, max_iterations=1000)
        self.budget = self._budget_at(self._centre)
        items = [term.item for term in self._terms]
        linear = self._centre.linearise(qoi, items)
        quiet = replace(self._thorough, verify=False, progress=False)
        self._gradients = self._centre.answer(linear, quiet, items).gradients

    def _budget_at(self, optimum: Optimum) -> Budget:
        optimum.history = optimum.history or [(optimum.cost.value(optimum.point), np.nan)]
        request, analysis = self._request, Analysis(None, optimum, OwnTape(optimum))
        return analysis.budget(
            self._qoi,
            inputs=self._inputs,
            preconditioner=request.preconditioner,
            rtol=request.rtol,
            progress=request.progress,
        )

    @cached_property
    def _ideal(self) -> Optimum:
        shifts = without_biases(self._inputs)
        return solve_again(self._centre, shifts, self._thorough, "the ideal problem")

    @cached_property
    def ideal_value(self) -> float:
        return self._ideal.evaluate(self._qoi)

    @cached_property
    def expected(self) -> float:
        if not without_biases(self._inputs):
            return 0.0
        return _mean_bias(self.budget, self._budget_at(self._ideal))

    def settings(self, version: int | None) -> dict[str, Setting]:
        """The optimiser has a say in all else, so the members' own estimates test the rest."""
        return {
            "number of controls": self._centre.layout.dimension,
            "number of random inputs": len(self._terms),
        }

    def _draw(self, number: int) -> Shifts:
        streams = np.random.default_rng([self._seed, number]).spawn(len(self._terms))
        return [(t.item, t.noise.sample(rng)) for t, rng in zip(self._terms, streams) if t.noise]

    def deviation(self, number: int) -> float:
        changes: list[Array] = [change for _, change in self._draw(number)]
        return sum(t.like.dot(self._gradients[id(t.item)], c) for t, c in zip(self._terms, changes))

    def solve(self, number: int) -> Optimum:
        return self._centre.solve_again(self._draw(number), replace(self._request, progress=False))
