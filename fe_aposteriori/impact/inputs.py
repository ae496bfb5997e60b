"""The errors of anything that a tape reads, and what they do to a QoI."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..covariance.covariance import Covariance, operator_of, require_covariance_matrix
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Layout, enlist, function, is_real, to_array
from ..fields.checks import checked_values, require_finite
from ..fields.numbering import Numbering, is_flux
from ..operators.slots import is_uniform
from ..operators.solvers import l2_riesz_map
from ..operators.uniform import uniform_values
from ..solvers.covariance_operator import CovarianceOperator
from ..tape.cost import TapedCost
from ..tape.index import Item, Shifts
from ..tape.reading.conversion import as_object, space_of
from ..tape.reading.history import name_of
from ..tape.steps.foreign import Foreign
from ..tape.steps.step import Variable
from ..tape.sweeps.program import descendants

Size: TypeAlias = float | ArrayLike | Item
Sensitivity: TypeAlias = float | Array | fd.Function


@dataclass(frozen=True, eq=False)
class Input:
    """Something that a tape reads, and its errors.

    Parameters
    ----------
    value
        A ``Function``, a ``Cofunction`` or a ``Constant``, or a list of them. For a list, give each
        of the other arguments once for all, or as a list. For a `FourDVar` also names from
        ``budget.unstated``, such as "b position"; "* position" stands for all that end so.
    bias
        How much more it holds than it should: a number, or a field like the input.
    std
        The standard deviation of independent errors in each of its values, in the same forms.
    covariance
        Instead of ``std``: a `Covariance`, or for a ``Constant`` a matrix.
    shared
        In a sum over an ``Ensemble``: whether its random error is the same in all members, as a
        background's is, or each has its own, as for its data. By default it is shared if all
        members hold the same values.
    """

    value: Item | Sequence[Item] | str | Sequence[str]
    bias: Size | Sequence[Size] | None = None
    std: Size | Sequence[Size] | None = None
    covariance: Covariance | ArrayLike | Sequence[Covariance] | None = None
    shared: bool | None = None

    def __post_init__(self) -> None:
        items = enlist(self.value)
        for item in () if all(isinstance(each, str) for each in items) else items:
            if not isinstance(item, fd.Function | fd.Cofunction | fd.Constant):
                raise InputError(
                    "An Input is a Function or a Constant that the tape reads, or a list of them, "
                    f"not a {type(item).__name__}. A plain number in a form has no derivative: "
                    "record the model with a Constant in its place."
                )
        if not items or len(set(map(id, items))) < len(items):
            raise InputError("An Input's list must hold at least one field, and each only once.")
        if self.std is not None and self.covariance is not None:
            raise InputError("Give an Input either std or covariance.")


Inputs: TypeAlias = Mapping[str, Input]


@dataclass(frozen=True, eq=False)
class Term:
    """One field or ``Constant`` of an input. ``like`` gives its inner product."""

    item: Item
    like: Variable
    bias: Array | None
    noise: CovarianceOperator | None


def _for_each(given: object, spec: Input, what: str) -> list[object]:
    count = len(enlist(spec.value))
    if not (isinstance(spec.value, list | tuple) and isinstance(given, list | tuple | np.ndarray)):
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"{what} needs one entry for each of its {count} fields, not {len(given)}."
        )
    return list(given)


def _values(given: object, item: Item, what: str, *, as_field: bool) -> Array:
    space, size = space_of(item), len(to_array(item))
    if isinstance(given, fd.Cofunction) and given.function_space() == space:
        return to_array(given)
    if isinstance(given, fd.Function) and space is not None and not is_real(given.function_space()):
        return checked_values(given, space, what)
    try:
        numbers = to_array(given) if hasattr(given, "dat") else np.asarray(given, float).ravel()
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if not np.isfinite(numbers).all():
        raise InputError(f"{what} must be finite.")
    if len(numbers) == size and is_uniform(item):
        return numbers
    if len(numbers) != 1:
        raise InputError(
            f"{what} must be a number, or a field in the same space. Interpolate an expression."
        )
    if not as_field or space is None or isinstance(item, fd.Cofunction):
        return np.full(size, numbers[0])
    if any(is_flux(part) for part in space):
        raise InputError(f"{what} must be a Function, since its unknowns are fluxes.")
    return numbers[0] * uniform_values(space)


def _independent(given: object, item: Item, what: str) -> CovarianceOperator:
    stds, space = _values(given, item, what, as_field=False), space_of(item)
    is_negative = bool(np.any(stds < 0))
    if is_negative if space is None else space.comm.allreduce(is_negative):
        raise InputError(f"{what} cannot be negative.")

    @cache
    def numbering() -> Numbering:
        assert space is not None
        return Numbering(space.dual() if isinstance(item, fd.Cofunction) else space)

    def draw(rng: np.random.Generator) -> Array:
        if space is None:
            return stds * rng.standard_normal(len(stds))
        return stds * numbering().scatter(rng.standard_normal(space.dim()))

    return CovarianceOperator("diagonal", lambda dual: stds**2 * dual, draw=draw)


def _correlated(given: object, item: Item, what: str) -> CovarianceOperator:
    if (space := space_of(item)) is not None and not isinstance(given, Real | np.ndarray | list):
        return operator_of(given, Layout([space]), what)
    size, matrix = len(to_array(item)), np.array(given, dtype=float, ndmin=2)
    if not is_uniform(item) or matrix.shape != (size, size):
        shape = f"a {size} × {size} matrix" if is_uniform(item) else "a Covariance"
        raise InputError(f"{what} must be {shape}.")
    require_covariance_matrix(matrix, what)
    draw = lambda rng: rng.multivariate_normal(np.zeros(size), matrix, method="eigh")
    return CovarianceOperator("full", lambda dual: matrix @ dual, draw=draw)


def require_inputs(inputs: Inputs) -> Inputs:
    if not isinstance(inputs, Mapping) or not all(isinstance(v, Input) for v in inputs.values()):
        raise InputError("inputs must map names to Inputs, as in {'data': fa.Input(d, std=0.1)}.")
    return inputs


def terms_of(inputs: Inputs) -> dict[str, list[Term]]:
    found: dict[str, list[Term]] = {}
    for name, spec in require_inputs(inputs).items():
        if isinstance(enlist(spec.value)[0], str):
            raise InputError(
                f"This study changes fields, and the input {name!r} is only a name. To check its "
                "row, build the problem with the changed value, and solve that."
            )
        titles = [f"The {part} of {name!r}" for part in ("bias", "std", "covariance")]
        columns = map(_for_each, (spec.bias, spec.std, spec.covariance), [spec] * 3, titles)
        found[name] = []
        for item, bias, std, covariance in zip(enlist(spec.value), *columns):
            noise = None if std is None else _independent(std, item, titles[1])
            noise = noise if covariance is None else _correlated(covariance, item, titles[2])
            shift = None if bias is None else _values(bias, item, titles[0], as_field=True)
            found[name].append(Term(item, Variable(space_of(item)), shift, noise))
    return found


def scaled(inputs: Inputs, factor: float) -> dict[str, Input]:
    """With each bias times a number."""

    def bias(term: Term) -> object:
        return 0.0 if term.bias is None else as_object(factor * term.bias, term.item)

    found = {}
    for name, terms in terms_of(inputs).items():
        biases, spec = [bias(each) for each in terms], inputs[name]
        if spec.bias is not None:
            spec = replace(spec, bias=biases if isinstance(spec.value, list | tuple) else biases[0])
        found[name] = spec
    return found


def without_biases(inputs: Inputs) -> Shifts:
    terms = (term for own in terms_of(inputs).values() for term in own)
    return [(term.item, -term.bias) for term in terms if term.bias is not None]


def variables_read(cost: TapedCost, item: Item) -> list[Variable]:
    return [each for each in cost.index.held_by(item) if each in cost.used]


def _is_shape(item: Item) -> bool:
    space = space_of(item)
    return space is not None and len(space) == 1 and space.mesh().coordinates is item


def require_input(cost: TapedCost, item: Item, name: str, is_read_elsewhere: bool) -> None:
    """Refuse what has no one value on the tape."""
    subject = f"The input {name!r}, {name_of(item)},"
    if id(item) in cost.index.controls:
        raise InputError(
            f"{subject} is a control. Name the background that the cost compares it with."
        )
    if _is_shape(item):
        raise InputError(f"{subject} is the mesh's shape, by which forms are not differentiated.")
    read = variables_read(cost, item)
    held = [each for each in cost.index.held_by(item) if each.value is not None]
    is_rewritten = any(each.value is None for each in read)
    if (
        id(item) in cost.index.varying
        or is_rewritten
        or (read and not all(read[0].holds(e.value) for e in held))
    ):
        raise InputError(
            f"{subject} is overwritten on the tape, so it has no one value. Name what it is "
            "assigned from; for a series, keep a Function for each step, and name their list."
        )
    if not read and not is_read_elsewhere:
        raise InputError(
            f"{subject} is not read by the tape on the way to the cost or the QoI. Was it only "
            "used with annotation off, or through a copy, float() or .dat? A budget with no "
            "inputs lists what the tape reads."
        )
    if isinstance(item, fd.Constant) and any(isinstance(s, Foreign) for s in cost.sweeps.needed):
        message = f"{subject} has a row that leaves out its use in blocks that are not compiled."
        warnings.warn(message, TrustWarning, stacklevel=5)


def everything_read(cost: TapedCost) -> Iterator[Item]:
    """The tape's inputs: what it makes from no other, and what it hands to the model to keep."""
    steps, items = cost.sweeps.needed, [item for item in cost.index if not _is_shape(item)]
    held = {each for item in items for each in cost.index.held_by(item)}
    derived = descendants(steps, (s.output for s in steps if not held.isdisjoint(s.causes)))
    handed = {each for step in steps if step.output.varies for each in step.causes}
    for item in items:
        if len(read := variables_read(cost, item)) > 1:
            # A work field, or a clock that counts itself up, has no share of its own.
            if derived.isdisjoint(read):
                yield item
        elif read and (read[0] in handed or read[0] not in derived):
            yield item


def label_of(item: Item) -> str:
    return item.name if isinstance(item, fd.Constant) else item.name()


def as_sensitivity(gradient: Array, item: Item) -> Sensitivity:
    """The field s with ΔE = ∫ s · Δp dx, or for numbers the plain derivative."""
    if (space := space_of(item)) is None or is_uniform(item):
        return gradient.reshape(item.ufl_shape) if item.ufl_shape else float(gradient[0])
    require_finite(gradient, space.comm, f"the sensitivity to {name_of(item)}")
    if isinstance(item, fd.Cofunction):
        return function(space.dual(), gradient)
    return function(space, l2_riesz_map(Layout([space]))(gradient))


def as_sensitivities(gradients: Sequence[Array], items: object) -> Sensitivity | list[Sensitivity]:
    fields = list(map(as_sensitivity, gradients, enlist(items)))
    return fields if isinstance(items, list | tuple) else fields[0]


class Sensitivities(Mapping[str, Sensitivity | list[Sensitivity]]):
    """The QoI's derivative by each input, made into a field when it is asked for."""

    def __init__(self, makers: Mapping[str, Callable[[], Sensitivity | list[Sensitivity]]]) -> None:
        self._makers = makers

    def __getitem__(self, name: str) -> Sensitivity | list[Sensitivity]:
        return self._makers[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"<Sensitivities to {', '.join(map(repr, self))}>"
