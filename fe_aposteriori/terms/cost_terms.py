"""The misfits and priors of a cost, as flat arrays and operators, which is how studies use them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from mpi4py import MPI

from ..covariance.covariance import Covariances, scaled_covariance
from ..exceptions import InputError
from ..fields.arrays import Array, Layout
from ..impact.errors_and_noise import PerSet
from ..solvers.covariance_operator import CovarianceOperator, side_by_side
from ..solvers.lanczos import Operator
from ..tape.steps.array_steps import Misfit
from .data_term import DataTerm
from .observations import Observations, channels_of, finite_per_observation, noise_of, per_name
from .prior_term import PriorTerm

Entry = TypeVar("Entry")


@dataclass(frozen=True)
class Data:
    """A misfit, its ``position`` among the cost's least-squares steps, and the factor on it."""

    term: DataTerm
    position: int = 0
    weight: float = 1.0


@dataclass(frozen=True)
class Prior:
    """As `Data`. Its fields are the controls from number ``control`` on."""

    term: PriorTerm
    control: int
    position: int = 0
    weight: float = 1.0
    # The factor that the tape puts on the step, if that is no longer the weight.
    on_tape: float | None = None

    def scaled(self, factor: float, stretch: float = 1.0) -> "Prior":
        """With its assumed std times a factor and its length stretched, and stated as such."""
        old, on_tape = self.term, self.on_tape or self.weight
        one = Layout(old.layout.spaces[:1])
        (stated,) = scaled_covariance(old.stated, one, factor / np.sqrt(self.weight), stretch)
        term = PriorTerm(old.layout, old.target, stated, "The covariance")
        inverse, in_sweeps = term.covariance.solve, old.in_sweeps
        if stretch != 1 and old.covariance.stretched:
            term.in_sweeps = lambda values: inverse(values) / on_tape
        else:
            term.in_sweeps = lambda values: in_sweeps(values) / factor**2
        if on_tape != 1:
            term.terms = None
        return replace(self, term=term, weight=1.0, on_tape=on_tape)


@dataclass(frozen=True, eq=False)
class Terms:
    """j = Σ weight × misfit + Σ weight × prior, and perhaps other terms.

    Arrays over observations run through all the sets in turn, and through all the ``members`` of
    an ensemble. A term's *stated* covariance is that of its errors. Divided by its weight, it is
    the one that the cost *assumes*. A weak constraint has a prior for the layout's hidden controls.

    Attributes
    ----------
    data
        Those of this member.
    priors
        In the order of the controls. Every member knows them all.
    """

    layout: Layout
    data: Sequence[Data]
    priors: Sequence[Prior]
    has_others: bool = False
    members: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)

    @property
    def observations(self) -> list[Observations]:
        return [each.term.observations for each in self.data]

    @cached_property
    def loss(self) -> str | None:
        """A robust one, if any misfit has one."""
        return next(filter(None, self.joined([each.term.loss for each in self.data])), None)

    def joined(self, own: list[Entry]) -> list[Entry]:
        """What each member has for its own misfits, end to end."""
        return own if self.members.size == 1 else sum(self.members.allgather(own), [])

    @cached_property
    def table(self) -> pd.DataFrame:
        tables = self.joined([each.table for each in self.observations])
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame({"value": []})

    @property
    def count(self) -> int:
        return len(self.table)

    @property
    def values(self) -> Array:
        return self.table.value.to_numpy()

    @cached_property
    def channels(self) -> Array:
        """A number for each observation's channel, different for each set."""
        sets = self.joined([(len(each.sensors), channels_of(each)) for each in self.observations])
        starts = np.cumsum([0] + [width for width, _ in sets])
        return np.concatenate([start + own for start, (_, own) in zip(starts, sets)])

    @cached_property
    def _ends(self) -> Array:
        sizes = [len(each) for each in self.observations]
        earlier = sum(self.members.allgather(sum(sizes))[: self.members.rank])
        return earlier + np.cumsum([0, *sizes])

    def by_set(self, values: Array) -> list[Array]:
        """The parts that belong to this member's misfits."""
        return np.split(np.asarray(values), self._ends)[1:-1]

    def concatenated(self, by_set: Iterable[Array]) -> Array:
        return np.concatenate([np.empty(0), *self.joined(list(by_set))])

    def per_observation(self, given: PerSet, what: str, unnamed: float = 0.0) -> Array:
        sets = self.observations
        if isinstance(given, Mapping):
            if not np.isfinite(list(given.values())).all():
                raise InputError(f"{what} must be finite.")
            return per_name(self.table, given, what, default=unnamed)
        if len(sets) == 1 and self.members.size == 1:
            given = [given]
        elif not isinstance(given, list | tuple) or len(given) != len(sets):
            if np.ndim(given) and np.shape(given) != (self.count,):
                raise InputError(
                    f"{what} needs one entry for each of the {self.count} observations, or for "
                    f"each of their {len(sets)} sets."
                )
            given = self.by_set(given) if np.ndim(given) else [given] * len(sets)
        return self.concatenated(finite_per_observation(*pair, what) for pair in zip(sets, given))

    def _of_all_sets(self, own: Sequence[CovarianceOperator]) -> CovarianceOperator:
        if self.members.size == 1:
            return side_by_side(own, [len(each) for each in self.observations])

        def each_own(operators: Sequence[Operator]) -> Operator:
            return lambda values: self.concatenated(
                apply(part) for apply, part in zip(operators, self.by_set(values))
            )

        def draw(rng: np.random.Generator) -> Array:
            stream = rng.spawn(self.members.size)[self.members.rank]
            return self.concatenated(each.sample(stream) for each in own)

        kind = " + ".join(dict.fromkeys(self.joined([each.kind for each in own])))
        action = each_own([each.action for each in own])
        return CovarianceOperator(kind, action, each_own([each.solve for each in own]), draw)

    @cached_property
    def stated_noise(self) -> CovarianceOperator:
        return self._of_all_sets([noise_of(each) for each in self.observations])

    @cached_property
    def noise(self) -> CovarianceOperator:
        """R, as assumed."""
        own = [_assumed(noise_of(each.term.observations), each.weight) for each in self.data]
        return self._of_all_sets(own)

    @property
    def shown_priors(self) -> list[Prior]:
        return [each for each in self.priors if each.control < len(self.layout.shown.spaces)]

    @property
    def model_noise(self) -> Covariances | None:
        """Q, for a weak constraint."""
        return self.priors[-1].term.stated if self.layout.hidden else None

    def span(self, prior: Prior) -> slice:
        """Where its controls lie in an array."""
        start = self.layout.offsets[prior.control]
        return slice(start, start + prior.term.layout.size)

    @cached_property
    def covered(self) -> Array:
        """1 for each unknown of the control that has a prior, and 0 for the rest."""
        return self._placed((each, 1.0) for each in self.priors)

    def _placed(self, pieces: Iterable[tuple[Prior, Array | float]]) -> Array:
        whole = np.zeros(self.layout.size)
        for prior, piece in pieces:
            whole[self.span(prior)] = piece
        return whole

    @cached_property
    def background(self) -> Array:
        """θᵇ, with zeros for a control that has no prior."""
        return self._placed((each, each.term.target) for each in self.priors)

    @cached_property
    def stated_prior(self) -> CovarianceOperator:
        """That of the background's errors, with zeros for the controls that have none."""
        priors = self.shown_priors

        def action(dual: Array) -> Array:
            return self._placed((p, p.term.covariance.action(dual[self.span(p)])) for p in priors)

        def draw(rng: np.random.Generator) -> Array:
            return self._placed((each, each.term.covariance.sample(rng)) for each in priors)

        return CovarianceOperator("background", action, draw=draw)

    @cached_property
    def assumed_priors(self) -> dict[int, CovarianceOperator]:
        """By the number of the first control of each."""
        return {each.control: _assumed(each.term.covariance, each.weight) for each in self.priors}

    def inverse_of_priors(self, values: Array) -> Array:
        """B⁻¹ as assumed, with zeros for a control that has no prior."""
        solves = (each.solve for each in self.assumed_priors.values())
        return self._placed(
            (p, solve(values[self.span(p)])) for p, solve in zip(self.priors, solves)
        )

    @property
    def is_complete(self) -> bool:
        """Whether every control has a prior, and the cost has no other terms."""
        covered = sum(len(each.term.layout.spaces) for each in self.priors)
        return covered == len(self.layout.spaces) and not self.has_others

    @cached_property
    def prior(self) -> CovarianceOperator:
        """B, as assumed, for all the controls. The terms must be complete."""
        assert self.is_complete
        sizes = [each.term.layout.size for each in self.priors]
        return side_by_side(list(self.assumed_priors.values()), sizes)

    def with_observations(self, sets: Sequence[Observations], keeps_loss: bool = True) -> "Terms":
        """The same sensors and times, with other values or noise."""
        data = [
            replace(each, term=each.term.restated(own, each.term.loss if keeps_loss else None))
            for each, own in zip(self.data, sets)
        ]
        return replace(self, data=data)

    def with_values(self, values: Array) -> "Terms":
        pairs = zip(self.observations, self.by_set(values))
        return self.with_observations([each.with_values(own) for each, own in pairs])

    def with_scaled_priors(
        self, factor: float, stretch: float = 1.0, of_steps: bool = False
    ) -> "Terms":
        """As `Prior.scaled`: for the backgrounds, or for a weak constraint's steps."""
        shown = self.shown_priors
        chosen = [(each in shown) != of_steps for each in self.priors]
        priors = [p.scaled(factor, stretch) if c else p for p, c in zip(self.priors, chosen)]
        return replace(self, priors=priors)

    def with_background(self, values: Array) -> "Terms":
        priors = [replace(p, term=p.term.with_mean(values[self.span(p)])) for p in self.priors]
        return replace(self, priors=priors)

    @property
    def misfits(self) -> dict[int, Misfit]:
        """What this member's least-squares steps are to hold, by position."""
        every: list[Data | Prior] = [*self.data, *self.priors]
        return {each.position: each.term for each in every if each.position >= 0}


def _assumed(stated: CovarianceOperator, weight: float) -> CovarianceOperator:
    return stated if weight == 1 else stated.times(weight**-0.5)
