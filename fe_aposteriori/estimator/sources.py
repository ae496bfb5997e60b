"""The sources of error, each of which is a row of a budget: data, background, model and inputs."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from ..exceptions import InputError
from ..fields.arrays import Array, Space, digest, function, global_sum, view
from ..impact.errors_and_noise import Errors, Noise
from ..impact.factors import weights_of
from ..impact.inputs import Input, Sensitivity, Term, as_sensitivities, terms_of
from ..impact.optimum import Answer
from ..impact.row_verification import Row
from ..tape.cost import TapedCost
from ..tape.members import require_alike
from ..tape.reading.conversion import space_of
from ..tape.steps.step import Variable
from ..terms.cost_terms import Terms
from .change import Change, change_of, model_estimate, require_errors
from .named_inputs import NamedTerm, as_named_sensitivity, is_named, named_term
from .noise import background_noise, data_noise, model_noise, require_noise
from .problem import ADD_MISFIT, ADD_PRIOR, Problem, needs_sensors

Result = TypeVar("Result")
UNLIKE_NOISE = (
    "The input {row!r} is shared by the members of the Ensemble, but they give it different noise. "
    "Give the same std or covariance in all, or shared=False if each has an error of its own."
)


def _is_shared(terms: Sequence[Term | NamedTerm], given: bool | None, cost: TapedCost) -> bool:
    """Whether a row's random errors are the same in all the members of an ensemble."""
    members, items = cost.members, [term.item for term in terms if isinstance(term, Term)]
    if len(set(members.allgather(given))) > 1:
        raise InputError("An Input needs the same shared= in every member of the Ensemble.")
    if members.size == 1 or given is False:
        return False
    arrays = list(map(view, items))
    key = digest(arrays) if given is None else tuple(map(len, arrays))
    differ = cost.layout.comm.allreduce(len(set(members.allgather(key))) > 1)
    if given and differ:
        raise InputError("An Input that is shared needs the same list of fields in every member.")
    return not differ


class Source(Protocol):
    """``known`` is its bias, which is empty if none was stated."""

    name: str
    known: Change
    is_random: bool

    def shares(self, left: Answer, right: Answer) -> Array:
        """Parts that add up to its share in the covariance of two QoIs, g·C g′."""

    def draw(self, rng: np.random.Generator) -> Change:
        """Its random errors, from streams that it spawns."""


def effect(problem: Problem, answer: Answer, change: Change) -> float:
    """What a change adds to the QoI, to first order."""
    by, total = answer.reading, 0.0
    if change.data is not None:
        total += np.sum(by.data * change.data)
    if change.background is not None:
        total += problem.terms.layout.dot(by.background, change.background)
    total += sum(
        model_estimate(answer.impact, errors, problem.author.model).total for errors in change.model
    )
    total += sum(by.inputs[entries] @ values for entries, values in change.named)
    own = sum(
        Variable(space_of(item)).dot(answer.gradients[id(item)], values)
        for item, values in change.shifts
    )
    return float(total + global_sum(problem.terms.members, float(own)))


def once_for_each(compute: Callable[[Answer], Result]) -> Callable[[Answer], Result]:
    """So that n QoIs cost n actions of a covariance, and not n²."""
    found: WeakKeyDictionary[Answer, Result] = WeakKeyDictionary()

    def remembered(answer: Answer) -> Result:
        if answer not in found:
            found[answer] = compute(answer)
        return found[answer]

    return remembered


class DataSource:
    """Its shares are by observation. ``stds`` are theirs, if the `Noise` gives them."""

    name = "data"

    def __init__(self, terms: Terms, known: Change, noise: Noise) -> None:
        covariance, self.stds = data_noise(terms, noise)
        self.known = Change(data=known.data)
        self.errors = np.zeros(terms.count) if known.data is None else known.data
        self.covariance = covariance
        self.is_random = self.stds is None or bool(self.stds.any())
        self._image = once_for_each(lambda answer: covariance.action(answer.reading.data))

    def shares(self, left: Answer, right: Answer) -> Array:
        return left.reading.data * self._image(right)

    def draw(self, rng: np.random.Generator) -> Change:
        return Change(data=self.covariance.sample(rng.spawn(1)[0]))


class BackgroundSource:
    name = "background"

    def __init__(self, terms: Terms, known: Change, noise: Noise) -> None:
        covariance = background_noise(terms, noise)
        self.known = Change(background=known.background)
        self.is_random = covariance is not None
        self._layout = terms.layout
        self._covariance = covariance
        self._image = once_for_each(
            lambda answer: covariance.action(answer.reading.background) if covariance else None
        )

    def shares(self, left: Answer, right: Answer) -> Array:
        image = self._image(right)
        return np.array(
            [0.0 if image is None else self._layout.dot(left.reading.background, image)]
        )

    def draw(self, rng: np.random.Generator) -> Change:
        (stream,) = rng.spawn(1)
        return Change(background=self._covariance.sample(stream) if self._covariance else None)


class ModelSource:
    """Its shares are by step."""

    name = "model"

    def __init__(self, problem: Problem, space: Space, known: Change, noise: Noise) -> None:
        covariance = model_noise(problem.terms, noise, space, problem.times)
        self.known = Change(model=known.model)
        self.is_random = covariance is not None
        self._space = space
        self._steps = len(problem.times) - 1
        self._covariance = covariance
        self._keeps_images = problem.cost.program.limit is None
        self._image = once_for_each(
            lambda answer: covariance and covariance.apply(weights_of(answer.impact).model_weights)
        )

    def shares(self, left: Answer, right: Answer) -> Array:
        if self._covariance is None:
            return np.zeros(self._steps)
        image = self._image(right) if self._keeps_images and left is not right else None
        return self._covariance.by_step(weights_of(left.impact), weights_of(right.impact), image)

    def draw(self, rng: np.random.Generator) -> Change:
        (stream,) = rng.spawn(1)
        if self._covariance is None:
            return Change()
        fields = [function(self._space, row) for row in self._covariance.sample(stream)]
        return Change(model=(Errors(model=fields),))


def _one_std(term: Term, dual: Array, image: Array) -> Array:
    """The likeliest error that changes a functional by its standard deviation, from C times it."""
    variance = term.like.dot(dual, image)
    return image / np.sqrt(variance) if variance > 0 else np.zeros_like(image)


class InputSource:
    """The row of an `Input`. Its shares are by field or Constant."""

    def __init__(self, name: str, spec: Input, problem: Problem, names: pd.Index) -> None:
        self.name = name
        self.on_tape = [] if is_named(spec) else terms_of({name: spec})[name]
        self.named = [named_term(name, spec, names)] if is_named(spec) else []
        self._terms: list[Term | NamedTerm] = [*self.on_tape, *self.named]
        self.known = Change(
            shifts=[(t.item, t.bias) for t in self.on_tape if t.bias is not None],
            named=tuple((t.entries, t.bias) for t in self.named if t.bias is not None),
        )
        self.is_random = any(term.noise is not None for term in self._terms)
        self.is_shared = _is_shared(self._terms, spec.shared, problem.cost) or bool(self.named)
        self._spec, self._names = spec, names
        self._members, self._comm = problem.terms.members, problem.terms.layout.comm
        self._images: WeakKeyDictionary[Answer, list[Array | None]] = WeakKeyDictionary()

    def _gradients(self, answer: Answer) -> list[Array]:
        own = [answer.gradients[id(term.item)] for term in self.on_tape]
        own = [global_sum(self._members, each) for each in own] if self.is_shared else own
        return own + [answer.reading.inputs[term.entries] for term in self.named]

    def _images_of(self, answer: Answer) -> list[Array | None]:
        if answer not in self._images:
            pairs = zip(self._terms, self._gradients(answer))
            self._images[answer] = [t.noise.action(own) if t.noise else None for t, own in pairs]
        return self._images[answer]

    @cached_property
    def _broad_errors(self) -> list[Array | None]:
        """For each field, an error of one standard deviation in the sum of its values."""
        found: list[Array | None] = []
        for term in self.on_tape:
            ones = np.ones(len(view(term.item)))
            found.append(_one_std(term, ones, term.noise.action(ones)) if term.noise else None)
        return found

    def rows(self, answer: Answer) -> list[Row]:
        """The directions in which its bias and its std rest on the derivative by what is taped."""
        noise = []
        parts = zip(self.on_tape, self._gradients(answer), self._images_of(answer))
        for (term, gradient, image), broad in zip(parts, self._broad_errors):
            if image is not None and broad is not None:
                # C g alone would not move the values whose derivative has been lost.
                broad = np.copysign(0.5, term.like.dot(gradient, broad)) * broad
                noise.append((term.item, _one_std(term, gradient, image) + broad))
        both = self.known.shifts, noise
        stated = [own for own in both if any(self._members.allgather(bool(own)))]
        return [Row(self.name, own, is_error=True) for own in stated]

    def shares(self, left: Answer, right: Answer) -> Array:
        parts = zip(self._terms, self._gradients(left), self._images_of(right))
        shares = [term.like.dot(own, image) for term, own, image in parts if image is not None]
        if not self.is_shared:
            return np.array(sum(self._members.allgather(shares), []))
        require_alike(self._members, sum(shares), self._comm, UNLIKE_NOISE.format(row=self.name))
        return np.array(shares)

    def draw(self, rng: np.random.Generator) -> Change:
        shifts = [(t.item, t.noise.sample(rng.spawn(1)[0])) for t in self.on_tape if t.noise]
        return Change(shifts=shifts)

    def sensitivity(self, answer: Answer) -> Callable[[], Sensitivity | list[Sensitivity]]:
        """It is made when it is first asked for."""
        gradients = self._gradients(answer)
        if self.named:
            return partial(as_named_sensitivity, gradients[0], self._names[self.named[0].entries])
        return partial(as_sensitivities, gradients, self._spec.value)


def _require_rows(problem: Problem, errors: Errors, noise: Noise) -> None:
    """An error that is stated must have a row to go into."""
    is_stated = lambda *given: any(each is not None for each in given)
    terms, start = problem.terms, "Errors and Noise describe a FourDVar, or a cost with our terms."
    if not terms.count and not terms.priors:
        raise InputError(
            f"{start} Record {ADD_MISFIT}, or name what your tape reads: "
            "inputs={'data': fa.Input(observed, bias=..., std=...)}."
        )
    of_data = errors.data, noise.data_std, noise.data_correlation, noise.data_covariance
    if is_stated(*of_data) and not terms.count:
        raise InputError(needs_sensors("An error of the data"))
    if is_stated(errors.background, noise.background) and not terms.priors:
        raise InputError(f"An error of the background needs a prior. Record it: {ADD_PRIOR}")
    if is_stated(errors.model, noise.model, noise.model_correlation) and not problem.cost.states:
        raise InputError(
            "An error of the model's steps needs their states. Call trajectory.mark(u) after each "
            "step, and give that Trajectory to optimise or analyse as trajectory=."
        )
    if is_stated(errors.forcing) and not problem.author.model:
        raise InputError(
            "A forcing needs the Model of a FourDVar. On your own tape, add a field to the "
            "equation, and name it: inputs={'forcing': fa.Input(field, bias=...)}."
        )


def sources_of_terms(problem: Problem, errors: Errors | None, noise: Noise | None) -> list[Source]:
    """Those that a budget has unasked."""
    is_stated = errors is not None or noise is not None
    errors, noise = Errors() if errors is None else errors, Noise() if noise is None else noise
    require_errors(errors)
    require_noise(noise)
    if is_stated:
        _require_rows(problem, errors, noise)
    terms, space = problem.terms, problem.state_space
    known = change_of(errors, terms)
    found: list[Source] = []
    if terms.count:
        found.append(DataSource(terms, known, noise))
    if terms.priors:
        found.append(BackgroundSource(terms, known, noise))
    if found and space is not None:
        found.append(ModelSource(problem, space, known, noise))
    return found
