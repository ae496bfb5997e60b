"""The members of an ensemble: one problem, solved again for each draw of its random errors."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..estimator.budget import Budget
from ..estimator.change import Change
from ..estimator.ledger import Ledger
from ..estimator.problem import Problem
from ..estimator.search import solved_again
from ..estimator.sources import effect
from ..files.results.members import Setting
from ..impact.errors_and_noise import Errors, Noise
from ..impact.inputs import Inputs, without_biases
from ..impact.optimum import Answer, Optimum, Request
from ..impact.qoi import QoI
from .ensemble_settings import fingerprint, fingerprint_of_format_1
from .experiments import change_by, solved_with


class Members:
    """They scatter about the *centre*, which is the given problem with the mean ``errors``.

    The given problem has its inputs' biases already, so the *ideal* one is without those.
    """

    def __init__(
        self,
        given: Problem,
        qoi: QoI,
        errors: Errors | None,
        noise: Noise | None,
        inputs: Inputs | None,
        seed: int,
        request: Request,
    ) -> None:
        is_inputs_only = inputs is not None and errors is None and noise is None
        self._alone = is_inputs_only and given.author.inputs_stand_alone
        self._given, self._qoi, self._seed = given, qoi, seed
        self._stated = errors, noise, inputs
        self._request = request
        self._thorough = replace(request, max_iterations=1000)
        self._mean = change_by(errors, given)
        self._biases = Change(shifts=without_biases(inputs or {}))
        self._ledger = Ledger(given, *self._stated, self._alone)
        terms = given.terms
        self.has_fingerprint = bool(terms.count) and terms.is_complete and not self._alone

    def settings(self, version: int | None) -> dict[str, Setting]:
        """With no fingerprint, the members' own estimates test the rest."""
        given, inputs = self._given, self._ledger.inputs
        random = sum(term.noise is not None for each in inputs for term in each.on_tape)
        counts: dict[str, Setting] = {"number of controls": given.terms.layout.dimension}
        if inputs or not self.has_fingerprint:
            counts["number of random inputs"] = random
        if not self.has_fingerprint:
            return counts
        if version == 1:
            first = given.changed_by(self._mean + self._draw(0))
            return counts | fingerprint_of_format_1(given, first, self._qoi)
        return counts | fingerprint(given, self._qoi, self._mean, self._draw(0))

    def _weighed(self, problem: Problem) -> tuple[Budget, Answer]:
        ledger = Ledger(problem, *self._stated, self._alone)
        (linear,) = ledger.linearised({"": self._qoi}).values()
        answer = ledger.answer(linear, self._thorough)
        return ledger.finished(ledger.budget(answer), answer), answer

    @cached_property
    def _centre(self) -> Problem:
        return solved_with(
            self._given, self._mean, self._thorough, "the problem with the mean errors"
        )

    @cached_property
    def _at_centre(self) -> tuple[Budget, Answer]:
        return self._weighed(self._centre)

    @property
    def budget(self) -> Budget:
        return self._at_centre[0]

    @cached_property
    def _ideal(self) -> Problem:
        return solved_with(self._given, self._biases, self._thorough, "the ideal problem")

    @cached_property
    def ideal_value(self) -> float:
        return self._ideal.optimum.evaluate(self._qoi)

    @cached_property
    def expected(self) -> float:
        """The mean of the estimates at both ends, which is of second order."""
        if not self._mean and not self._biases:
            return 0.0
        ends = self.budget, self._weighed(self._ideal)[0]
        return float(np.mean([each.table.bias.drop("optimiser").sum() for each in ends]))

    def _draw(self, number: int) -> Change:
        rng = np.random.default_rng([self._seed, number])
        return sum((each.draw(rng) for each in self._ledger.sources), Change())

    def deviation(self, number: int) -> float:
        """The estimated effect of one member's random errors."""
        return effect(self._centre, self._at_centre[1], self._draw(number))

    def solve(self, number: int) -> Optimum:
        member = self._centre.changed_by(self._draw(number))
        return solved_again(member, replace(self._request, progress=False)).optimum
