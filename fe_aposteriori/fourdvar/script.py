"""The script that a user would write for a `FourDVar`: a prior, a run, and a misfit."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
from pyadjoint import Control, ReducedFunctional, no_annotations

from ..covariance.covariance import Covariances, operator_of
from ..exceptions import InputError, TapeError
from ..fields import arrays
from ..fields.arrays import Array, Layout, enlist
from ..fields.checks import checked_control
from ..models.model import Model, returns_new_states, states_of
from ..operators.library import Library
from ..tape.blocks import recording
from ..tape.checks.audit import warn_of_misplaced_marks
from ..tape.compiled import Compiled, Watch
from ..tape.cost import TapedCost, marked_states
from ..tape.forgetful import ForgetfulTape
from ..tape.trajectory import Trajectory
from ..terms.cost_terms import Data, Prior, Terms
from ..terms.data_term import DataTerm
from ..terms.misfit import misfit, predictions
from ..terms.observations import Observations, at_time, is_steady
from ..terms.prior_term import PriorTerm


def on_times_of(model: Model, observations: Observations) -> Observations:
    """Steady observations are of the state after a model's only step."""
    if not is_steady(observations):
        return observations
    if len(model.times) > 2:
        raise InputError("This model has several steps, so its Observations need their times.")
    return at_time(observations, model.times[-1])


def terms_of_fourdvar(
    model: Model,
    background: arrays.Control,
    covariance: Covariances,
    sets: Sequence[Observations],
    model_noise: Covariances | None,
    loss: str | None,
) -> Terms:
    """With ``model_noise`` Q, each step's error is a hidden control, with a prior of mean 0."""
    shown = Layout.of(background)
    hidden = [] if model_noise is None else [model.space] * (len(model.times) - 1)
    layout = Layout(shown.spaces, as_list=shown.as_list, hidden=hidden)
    means = layout.split(checked_control(background, layout, "The background"))
    operator_of(covariance, shown, "The covariance")
    priors = [
        PriorTerm(Layout([space]), mean, stated, "The covariance")
        for space, mean, stated in zip(shown.spaces, means, enlist(covariance))
    ]
    if model_noise is not None:
        steps = Layout(hidden)
        priors.append(PriorTerm(steps, np.zeros(steps.size), model_noise, "model_noise"))
    data = [Data(DataTerm(each, model.times, loss, reads_samples=False)) for each in sets]
    return Terms(layout, data, [Prior(term, control) for control, term in enumerate(priors)])


@dataclass(frozen=True, eq=False)
class Script:
    model: Model
    terms: Terms
    library: Library = field(default_factory=Library)
    memory_limit: float | None = None

    def _run(self, fields: Sequence[fd.Function]) -> Iterator[fd.Function]:
        layout = self.terms.layout
        shown = len(layout.shown.spaces)
        return states_of(self.model, layout.delist(list(fields[:shown])), fields[shown:])

    def tape(
        self, point: Array, limit: float | None = None
    ) -> tuple[ReducedFunctional, Trajectory, Compiled]:
        """The cost, its states and its compiled copy. With no limit, it is an ordinary tape."""
        terms, times, whole = self.terms, self.model.times, self.terms.layout.whole
        trajectory = Trajectory()
        forgetful = None if limit is None else ForgetfulTape()

        def marked(states: Iterable[fd.Function]) -> Iterator[tuple[float, fd.Function]]:
            for time, state in zip(times, states):
                trajectory.mark(state)
                yield time, state
                if forgetful is not None:
                    forgetful.forget()

        with recording(forgetful) as tape:
            fields = enlist(whole.functions(point))
            controls = [Control(each) for each in fields]
            priors = [
                each.term.record(fields[each.control :][: len(each.term.layout.spaces)])
                for each in terms.priors
            ]
            data = misfit(terms.observations, marked(self._run(fields)), terms.loss, times=times)
            total = sum(priors[1:], start=priors[0]) + data
            functional = ReducedFunctional(total, whole.delist(controls))
        sources = [each.block_variable for each in controls]
        own = Compiled(
            tape, sources, total.block_variable, self.library, is_fresh=True, limit=limit
        )
        if own.flaw:
            raise TapeError(own.flaw)
        own.warn()
        return functional, trajectory, own

    def record(self, point: Array) -> tuple[TapedCost, Watch]:
        """The cost, of what the model's fields hold now, and a watch on those."""
        _, trajectory, tape = self.tape(point, self.memory_limit)
        cost = TapedCost(tape, self.terms.layout, marked_states(tape, trajectory))
        if not returns_new_states(self.model):
            warn_of_misplaced_marks(cost)
        return cost, Watch(tape)

    @no_annotations
    def predict(self, point: Array) -> Array:
        """H(x(θ)), with no tape."""
        states = self._run(enlist(self.terms.layout.whole.functions(point)))
        return predictions(self.terms.observations, self.model.times, states)
