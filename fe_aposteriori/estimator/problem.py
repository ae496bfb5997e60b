"""An inverse problem as every study sees it: a compiled cost at a point, with its terms."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from ..exceptions import InputError
from ..fields.arrays import Array, Space, global_sum
from ..impact.errors_and_noise import Errors
from ..impact.optimum import Derivatives, Optimum, Request
from ..impact.qoi import QoI
from ..models.model import Model
from ..tape.cost import TapedCost
from ..tape.steps.array_steps import LeastSquares
from ..tape.steps.step import Variable
from ..terms.cost_terms import Terms
from ..terms.finding import terms_on
from .change import Change
from .named_inputs import NamedInputs

ADD_MISFIT = "J = fa.misfit(fa.Observations(sensors, times, values, std=...), states) + ..."
ADD_PRIOR = "J = ... + fa.prior(m, background, covariance)"


@dataclass(eq=False)
class Author:
    """Who recorded the tape. This is a user, of whose model nothing more is known.

    Attributes
    ----------
    given
        What the user knows as the problem.
    causes
        If the user has optimised it too: why the point may be no optimum.
    inputs_stand_alone
        Whether an ensemble that is given only ``inputs`` draws no other errors.
    """

    given: object
    causes: str = ""
    model: Model | None = None
    inputs_stand_alone: bool = False

    def changed(self) -> str | None:
        """The name of something that the model reads, and that is no longer as it was recorded."""
        return None

    def restated(
        self, terms: Terms, errors: Sequence[Errors], point: Array
    ) -> "tuple[Author, TapedCost | None]":
        """For other terms. With errors in the model, also its new recording."""
        if errors:
            raise InputError(
                "Only a FourDVar can be solved again with errors in its steps. On your own tape, "
                "add a field to the equation, and name it: inputs={'model': fa.Input(field, ...)}."
            )
        return Author(self.given), None

    def verify(self, start: Array, found: "Problem") -> None:
        """Test the tape against the model. ``start`` is the prediction at the first guess."""


@dataclass(eq=False)
class Problem:
    """Its arrays over observations are as those of its ``terms``."""

    optimum: Optimum
    terms: Terms
    author: Author

    @classmethod
    def at(cls, optimum: Optimum, author: Author) -> "Problem":
        terms, optimum.unit = terms_on(optimum.cost, optimum.point)
        return cls(optimum, terms, author)

    def __post_init__(self) -> None:
        self.optimum.prior = self.terms.prior if self.terms.is_complete else None
        self.optimum.known_priors = self.terms.assumed_priors

    @property
    def cost(self) -> TapedCost:
        return self.optimum.cost

    @property
    def state_space(self) -> Space | None:
        """That of the marked states."""
        return self.cost.states[0].space if self.cost.states else None

    @property
    def times(self) -> Array:
        """Those of the marked states. If no misfit knows them, their numbers."""
        count = len(self.cost.states)
        known = (each.term.times for each in self.terms.data if len(each.term.times) == count)
        return next(known, np.arange(float(count)))

    def states_at(self, steps: Sequence[int]) -> list[fd.Function]:
        """Only some of the states, which under a limit on memory may be all that fit."""
        return self.cost.state_values(self.optimum.point, steps)

    @cached_property
    def named_inputs(self) -> NamedInputs:
        return NamedInputs(self.terms, self.author.model)

    @property
    def misfit_steps(self) -> list[LeastSquares]:
        return [self.cost.terms[each.position] for each in self.terms.data]

    def _gathered(self, read: Callable[[LeastSquares], Array]) -> Array:
        pairs = zip(self.terms.data, self.misfit_steps)
        return self.terms.concatenated(each.term.share.gathered(read(step)) for each, step in pairs)

    def prediction(self, point: Array) -> Array:
        """H(x(θ))."""
        self.cost.value(point)
        return self._gathered(lambda step: step.prediction)

    @cached_property
    def residuals(self) -> Array:
        return self.terms.values - self.prediction(self.optimum.point)

    @property
    def background(self) -> Array:
        """θᵇ. A control with no prior has its present value."""
        return self.terms.background + (1 - self.terms.covered) * self.optimum.point

    def innovations(self) -> Array:
        """y − H(x(θᵇ)), for the model linearised around the present point."""
        point = self.optimum.point
        return self.residuals + self.observe(point, point - self.background)

    def by_data(self, qoi: QoI, request: Request) -> Array:
        """The QoI's derivative by each observed value."""
        read = lambda: Derivatives(self.latest_by_data())
        return self.optimum.answer(self.optimum.linearise(qoi), request, read=read).reading.data

    def latest_tangent(self) -> Array:
        """The change of the prediction in the latest tangent sweep."""
        return self._gathered(lambda step: step.prediction_tangent)

    def latest_slope(self) -> Array:
        """The cost's gradient by the prediction: R⁻¹ (H(x) − y), or ρ′ for a robust loss."""
        return self._gathered(lambda step: step.weight * step.weighted)

    def latest_by_data(self) -> Array:
        """After a Hessian action along −ζ, s = −R⁻¹ H μ. A robust loss has ρ″ for R⁻¹."""
        return self._gathered(lambda step: step.by_target)

    def latest_by_background(self) -> Array:
        """After a Hessian action along −ζ, B⁻¹ ζ."""
        own = np.zeros(self.terms.layout.size)
        for each in self.terms.shown_priors:
            if each.position >= 0:
                own[self.terms.span(each)] = self.cost.terms[each.position].by_target
        return global_sum(self.terms.members, own)

    def observe(self, point: Array, direction: Array) -> Array:
        """G δθ, where G is the Jacobian of the prediction."""
        self.cost.tangent(point, direction)
        return self.latest_tangent()

    def observe_transposed(self, point: Array, weights: Array) -> Array:
        """Gᵀ w."""
        seeds: dict[Variable, Array] = {}
        for each, step, own in zip(self.terms.data, self.misfit_steps, self.terms.by_set(weights)):
            for variable, seed in zip(step.inputs, each.term.transpose(own[each.term.share.rows])):
                seeds[variable] = seeds.get(variable, 0.0) + seed
        return self.cost.pull_back(point, seeds)

    @contextmanager
    def leaving_out(self, mask: Array) -> Iterator[None]:
        """Inside it, the cost lacks these observations."""
        data = self.terms.data
        pairs = zip(data, self.terms.by_set(mask))
        self.cost.use({each.position: each.term.without(own) for each, own in pairs})
        try:
            yield
        finally:
            self.cost.use({each.position: each.term for each in data})

    def restated(self, terms: Terms, change: Change | None = None) -> "Problem":
        """At the same point, on a copy of the cost with other terms, and with a change made."""
        change = change or Change()
        terms = change.applied_to(terms)
        optimum = replace(self.optimum, preconditioner=self.optimum.solver.learnt(), history=[])
        author, recorded = self.author.restated(terms, change.model, optimum.point)
        if recorded is None:
            return Problem(optimum.shifted(change.shifts, terms.misfits), terms, author)
        shifts = [*self.cost.shifts, *change.shifts]
        cost = recorded.shifted(shifts) if shifts else recorded
        return Problem.at(replace(optimum, cost=cost), author)

    def at_point(self, point: Array) -> "Problem":
        return replace(self, optimum=replace(self.optimum, point=point))

    def changed_by(self, change: Change) -> "Problem":
        return self.restated(self.terms, change)

    def require(
        self,
        study: str,
        *,
        needs_data: bool = True,
        needs_prior: bool = False,
        takes_bounds: bool = False,
        takes_loss: bool = True,
    ) -> "Problem":
        """Itself, if it has what a study needs."""
        if needs_data and not self.terms.count:
            raise InputError(needs_sensors(study))
        if needs_prior and not self.terms.shown_priors:
            raise InputError(f"{study} needs a prior. Record it in the cost: {ADD_PRIOR}")
        changed = self.author.changed()
        if changed:
            raise InputError(
                f"The model reads {changed}, which has changed since this Analysis. Solve again."
            )
        if self.terms.loss and not takes_loss:
            raise InputError(f"{study} assumes Gaussian errors. Give it the problem with no loss=.")
        if self.optimum.held and not takes_bounds:
            raise InputError(
                f"{study} does not allow for controls that are held at a bound, as "
                f"{self.optimum.held} are here."
            )
        return self


def needs_sensors(what: str) -> str:
    return (
        f"{what} needs to know the sensors and their noise, which this tape does not say. Record "
        f"the misfit with: {ADD_MISFIT}"
    )
