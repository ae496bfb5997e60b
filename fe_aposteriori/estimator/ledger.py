"""From answers, and the errors that a user states, to the rows of a budget."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, digest, global_sum, view
from ..tape.cost import TapedCost
from ..tape.index import Item
from ..tape.members import in_common_order, require_alike
from .budget import ONE_PERCENT, Budget, with_gaps
from .clients import Client
from .covariance import require_variance
from .factors import weights_of
from .inputs import (
    Input,
    Inputs,
    Sensitivities,
    Term,
    as_sensitivities,
    everything_read,
    label_of,
    require_input,
    require_inputs,
    terms_of,
    variables_read,
)
from .named_inputs import NamedTerm, as_named_sensitivity, is_named, named_term, unstated_table
from .optimum import Answer, Optimum, Request
from .qoi import LinearisedQoI, QoI
from .stated import Errors, Noise

Terms: TypeAlias = Sequence[Term | NamedTerm]

UNLIKE_NOISE = (
    "The input {row!r} is shared by the members of the Ensemble, but they give it different noise. "
    "Give the same std or covariance in all, or shared=False if each has an error of its own."
)


def _gradient(term: Term | NamedTerm, answer: Answer) -> Array:
    if isinstance(term, Term):
        return answer.gradients[id(term.item)]
    return answer.reading.inputs[term.entries]


def _bias(terms: Terms, answer: Answer) -> float:
    own = sum(t.like.dot(_gradient(t, answer), t.bias) for t in terms if t.bias is not None)
    return global_sum(weights_of(answer.impact).members, float(own))


def _is_shared(terms: Terms, given: bool | None, cost: TapedCost) -> bool:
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


class Ledger:
    """Weighs one set of stated errors, for any QoI of an optimum."""

    def __init__(
        self,
        optimum: Optimum,
        client: Client,
        errors: Errors | None,
        noise: Noise | None,
        inputs: Inputs | None,
    ) -> None:
        if isinstance(errors, Mapping | Input):
            raise InputError("Give the mapping of Inputs by its keyword: inputs={...}.")
        client.expect(errors, noise)
        self.optimum, self.client = optimum, client
        given = require_inputs({} if inputs is None else inputs)
        self._inputs = {n: given[n] for n in in_common_order(optimum.cost.members, given, "inputs")}
        self.on_tape = terms_of({n: each for n, each in self._inputs.items() if not is_named(each)})
        self._rows: dict[str, Terms] = {
            row: self.on_tape.get(row) or [named_term(row, each, client.input_names)]
            for row, each in self._inputs.items()
        }
        self._shared = {
            row: _is_shared(own, self._inputs[row].shared, optimum.cost)
            for row, own in self._rows.items()
        }
        self._terms = [term for own in self._rows.values() for term in own]
        self._named = [term for term in self._terms if isinstance(term, NamedTerm)]
        self._is_listing = not self._rows and client.lists_inputs

    def _items(self) -> list[Item]:
        if self._is_listing:
            return list(everything_read(self.optimum.cost))
        stated = [term.item for own in self.on_tape.values() for term in own]
        return list({id(item): item for item in (*stated, *self.client.fields.values())}.values())

    def linearised(self, qois: Mapping[str, QoI]) -> dict[str, LinearisedQoI]:
        self.optimum.include(*qois.values())
        linear = {name: self.optimum.linearise(qoi, self._items()) for name, qoi in qois.items()}
        for name, own in self.on_tape.items():
            cost = self.optimum.cost
            for term in own:
                is_read = any(id(term.item) in each.by_input for each in linear.values())
                if self._shared[name]:  # One member may hold the whole regularisation.
                    is_read |= any(cost.members.allgather(bool(variables_read(cost, term.item))))
                require_input(cost, term.item, name, is_read)
        return linear

    def answer(
        self, linear: LinearisedQoI, request: Request, other: Optimum | None = None
    ) -> Answer:
        """On an ``other`` optimum, inputs with no stated error are not read."""
        read = partial(self.client.read_sweep, linear.qoi if other is None or self._named else None)
        return (other or self.optimum).answer(linear, request, self._items(), read)

    def bias(self, answer: Answer) -> float:
        """That of the known errors."""
        return self.client.bias(answer) + _bias(self._terms, answer)

    def _gradient(self, row: str, term: Term | NamedTerm, answer: Answer) -> Array:
        own = _gradient(term, answer)
        return global_sum(self.optimum.cost.members, own) if self._shared[row] else own

    def _covariance(self, row: str, left: Answer, right: Answer) -> Array:
        """The shares of a row's terms in the covariance of two QoIs."""
        shares = [
            term.like.dot(
                self._gradient(row, term, left), term.noise.action(self._gradient(row, term, right))
            )
            for term in self._rows[row]
            if term.noise is not None
        ]
        cost = self.optimum.cost
        if not self._shared[row]:
            return np.array(sum(cost.members.allgather(shares), []))
        require_alike(cost.members, sum(shares), cost.layout.comm, UNLIKE_NOISE.format(row=row))
        return np.array(shares)

    def covariance(self, left: Answer, right: Answer) -> float:
        of_inputs = sum(self._covariance(row, left, right).sum() for row in self._rows)
        return self.client.covariance(left, right) + of_inputs

    def _listing(self, answer: Answer) -> tuple[pd.DataFrame, Sensitivities]:
        by_name: dict[str, list[Item]] = {}
        for item in self._items():
            by_name.setdefault(label_of(item), []).append(item)
        effects = {n: 0.01 * sum(answer.effects[id(i)] for i in own) for n, own in by_name.items()}
        everyone = pd.DataFrame(self.optimum.cost.members.allgather(effects), dtype=float)
        ranked = everyone.sum(min_count=1).sort_values(key=abs, ascending=False, kind="stable")
        makers = {
            name: partial(
                as_sensitivities,
                [answer.gradients[id(item)] for item in own],
                own if len(own) > 1 else own[0],
            )
            for name, own in by_name.items()
        }
        rows = pd.DataFrame({"bias": np.nan, "std": np.nan, ONE_PERCENT: ranked})
        return rows, Sensitivities(makers)

    def _stated(self, answer: Answer) -> tuple[pd.DataFrame, Sensitivities]:
        rows, makers = {}, {}
        for name, own in self._rows.items():
            variance = require_variance(self._covariance(name, answer, answer), repr(name))
            rows[name] = (_bias(own, answer), np.sqrt(variance))
            arrays, first = [self._gradient(name, term, answer) for term in own], own[0]
            makers[name] = (
                partial(as_named_sensitivity, arrays[0], self.client.input_names[first.entries])
                if isinstance(first, NamedTerm)
                else partial(as_sensitivities, arrays, self._inputs[name].value)
            )
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["bias", "std"], dtype=float)
        return table, Sensitivities(makers)

    def _unstated(self, answer: Answer, std: float) -> pd.DataFrame:
        names, items = self.client.input_names, [t.item for t in self._terms if isinstance(t, Term)]
        fields = [n for n, field in self.client.fields.items() if any(field is i for i in items)]
        stated = (name for term in self._named for name in names[term.entries])
        left = ~names.isin([*stated, *fields, *self.client.covered_inputs()])
        return unstated_table(answer.reading.inputs[left], names[left], std)

    def budget(self, answer: Answer) -> Budget:
        budget = self.client.budget(answer)
        rows, fields = self._listing(answer) if self._is_listing else self._stated(answer)
        if taken := [name for name in self._rows if name in (*budget.table.index, "total")]:
            raise InputError(
                f"The budget has a row {taken[0]!r} already. Give the input another name."
            )
        parts = [each for each in (budget.table[:-1], rows, budget.table[-1:]) if len(each)]
        table = pd.concat(parts).rename_axis("source")
        stated = [
            (name, any(t.bias is not None for t in own), any(t.noise is not None for t in own))
            for name, own in self._rows.items()
        ]
        budget = replace(budget, table=table, sensitivities=fields, held=self.optimum.held)
        return with_gaps(budget, stated)

    def finished(self, budget: Budget, answer: Answer) -> Budget:
        """Once it has all its rows."""
        self.client.review(budget)
        self._warn_if_one_sided(budget, answer)
        return replace(budget, unstated=self._unstated(answer, budget.std))

    def _warn_if_one_sided(self, budget: Budget, answer: Answer) -> None:
        optimum, weights = self.optimum, weights_of(answer.impact)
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
