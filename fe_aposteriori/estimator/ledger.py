"""From answers, and the errors that a user states, to the rows of a budget."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..covariance.covariance import require_variance
from ..covariance.series_noise import WITH_BIASES
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import to_array
from ..fields.cells import mesh_of
from ..impact.errors_and_noise import Errors, Noise
from ..impact.estimate import ErrorEstimate, add_up
from ..impact.factors import ImpactFactors, weights_of
from ..impact.inputs import (
    Input,
    Inputs,
    Sensitivities,
    as_sensitivities,
    everything_read,
    label_of,
    require_input,
    require_inputs,
    terms_of,
    variables_read,
)
from ..impact.optimum import Answer, Derivatives, Optimum, Request
from ..impact.qoi import LinearisedQoI, QoI
from ..impact.row_verification import Row, RowVerification
from ..operators.uniform import uniform_values
from ..tape.index import Item
from ..tape.members import in_common_order
from .budget import ONE_PERCENT, Budget, with_gaps
from .change import Change, model_estimate
from .named_inputs import is_named, unstated_table
from .problem import Problem
from .residual_findings import doubts_of_noise
from .sources import DataSource, InputSource, ModelSource, Source, effect, sources_of_terms
from .thresholds import Thresholds
from .without_row import share_without_row

# The share of the cost beyond which a point is no optimum, and within which
# the optimiser's row says all that there is to say.
FAR, NEAR = 0.02, 1e-6
NOTHING = np.empty(0)


def not_an_optimum(impact: ImpactFactors, causes: str) -> str:
    return (
        "This point is not an optimum of the cost. That alone moves the QoI by "
        f"ζ·∇j = {impact.optimiser_error:+.3e}, from a value of {impact.qoi_value:.6g}. {causes}"
    )


class Ledger:
    """Weighs one set of stated errors, for any QoI of a problem.

    Its ``sources`` are those of the terms, unless it is ``of_inputs_alone``, and then ``inputs``.
    """

    def __init__(
        self,
        problem: Problem,
        errors: Errors | None,
        noise: Noise | None,
        inputs: Inputs | None,
        of_inputs_alone: bool = False,
    ) -> None:
        if isinstance(errors, Mapping | Input):
            raise InputError("Give the mapping of Inputs by its keyword: inputs={...}.")
        self.problem, self.optimum = problem, problem.optimum
        own = [] if of_inputs_alone else sources_of_terms(problem, errors, noise)
        self.data = next((each for each in own if isinstance(each, DataSource)), None)
        self._model = next((each for each in own if isinstance(each, ModelSource)), None)
        self._named = problem.named_inputs
        given = require_inputs({} if inputs is None else inputs)
        self.inputs = [
            InputSource(name, given[name], problem, self._named.names)
            for name in in_common_order(problem.terms.members, given, "inputs")
        ]
        terms_of({name: each for name, each in given.items() if not is_named(each)})
        self.sources: list[Source] = [*own, *self.inputs]
        for name in given:
            if name in ("optimiser", "total", *(each.name for each in own)):
                raise InputError(
                    f"The budget has a row {name!r} already. Give the input another name."
                )

    @property
    def known(self) -> Change:
        return sum((each.known for each in self.sources), Change())

    def _items(self) -> list[Item]:
        if not self.sources:
            return list(everything_read(self.optimum.cost))
        stated = [term.item for each in self.inputs for term in each.on_tape]
        return list({id(item): item for item in (*stated, *self._named.fields.values())}.values())

    def linearised(self, qois: Mapping[str, QoI]) -> dict[str, LinearisedQoI]:
        self.optimum.include(*qois.values())
        linear = {name: self.optimum.linearise(qoi, self._items()) for name, qoi in qois.items()}
        cost = self.optimum.cost
        for source in self.inputs:
            for term in source.on_tape:
                is_read = any(id(term.item) in each.by_input for each in linear.values())
                if source.is_shared:  # One member may hold the whole regularisation.
                    is_read |= any(cost.members.allgather(bool(variables_read(cost, term.item))))
                require_input(cost, term.item, source.name, is_read)
        return linear

    def answer(
        self, linear: LinearisedQoI, request: Request, other: Optimum | None = None
    ) -> Answer:
        """On an ``other`` optimum, inputs with no stated error are not read."""
        problem = self.problem

        def read() -> Derivatives:
            found = Derivatives(problem.latest_by_data(), problem.latest_by_background())
            if other is not None and not any(each.named for each in self.inputs):
                return found
            by_name = self._named.gradient(
                problem.cost, found.data, problem.latest_slope(), linear.qoi
            )
            return Derivatives(found.data, found.background, by_name)

        optimum = other or self.optimum
        answer = optimum.answer(linear, request, self._items(), read)
        if answer.claim is not None:
            check = RowVerification(optimum.cost, answer.claim, answer.gradients, answer.qoi_at)
            check.run(self._rows_on_tape(answer))
        return answer

    def _items_by_label(self) -> dict[str, list[Item]]:
        by_name: dict[str, list[Item]] = {}
        for item in self._items():
            by_name.setdefault(label_of(item), []).append(item)
        return by_name

    def _rows_on_tape(self, answer: Answer) -> list[Row]:
        """Those that rest on an adjoint by an input, which the check along ζ does not reach."""
        if not self.sources:
            by_name = self._items_by_label()
            everyone = self.optimum.cost.members.allgather(list(by_name))
            return [
                Row(name, [(item, to_array(item)) for item in by_name.get(name, [])], False)
                for name in dict.fromkeys(name for own in everyone for name in own)
            ]
        rows = [row for each in self.inputs for row in each.rows(answer)]
        named = {
            n for each in self.inputs for t in each.named for n in self._named.names[t.entries]
        }
        for name, field in self._named.fields.items():
            if name in named:
                rows.append(Row(name, [(field, uniform_values(field.function_space()))], False))
        return rows

    def bias(self, answer: Answer) -> float:
        """That of the known errors."""
        return effect(self.problem, answer, self.known)

    def covariance(self, left: Answer, right: Answer) -> float:
        return sum(each.shares(left, right).sum() for each in self.sources)

    def _listing(self, answer: Answer) -> tuple[pd.DataFrame, Sensitivities]:
        by_name = self._items_by_label()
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

    def _unstated(self, answer: Answer, std: float) -> pd.DataFrame:
        names = self._named.names
        items = [term.item for each in self.inputs for term in each.on_tape]
        covered = [n for n, field in self._named.fields.items() if any(field is i for i in items)]
        covered += [n for each in self.inputs for term in each.named for n in names[term.entries]]
        if self.data:
            has_biases = WITH_BIASES in self.data.covariance.kind
            covered += self._named.offsets((self.data.errors != 0) | has_biases)
        left = ~names.isin(covered)
        return unstated_table(answer.reading.inputs[left], names[left], std)

    def _by_observation(self, answer: Answer) -> pd.DataFrame:
        if self.data is None:
            return pd.DataFrame(dict.fromkeys(("sensitivity", "contribution", "variance"), NOTHING))
        return self.problem.terms.table.assign(
            residual=self.problem.residuals,
            sensitivity=answer.reading.data,
            contribution=answer.reading.data * self.data.errors,
            variance=self.data.shares(answer, answer),
        )

    def _of_model(self, answer: Answer) -> tuple[ErrorEstimate, pd.DataFrame]:
        """The model's bias, and a table by step."""
        if self._model is None:
            nothing = add_up(list, 1, mesh_of(self.optimum.layout.spaces[0]))
            columns = "time", "contribution", "variance"
            return nothing, pd.DataFrame(dict.fromkeys(columns, NOTHING))
        (errors,) = self._model.known.model or [Errors()]
        estimate = model_estimate(answer.impact, errors, self.problem.author.model)
        steps = {
            "time": self.problem.times[:-1],
            "contribution": estimate.by_step["total"].iloc[:-1],
            "variance": self._model.shares(answer, answer),
        }
        return estimate, pd.DataFrame(steps)

    def budget(self, answer: Answer) -> Budget:
        impact, problem = answer.impact, self.problem
        model, steps = self._of_model(answer)
        rows = {}
        for source in self.sources:
            if source is self._model:
                bias, shares = model.total, steps.variance.to_numpy()
            else:
                bias, shares = effect(problem, answer, source.known), source.shares(answer, answer)
            label = repr(source.name) if source in self.inputs else source.name
            rows[source.name] = bias, np.sqrt(require_variance(shares, label))
        rows["optimiser"] = impact.optimiser_error, 0.0
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["bias", "std"], dtype=float)
        if self.sources:
            fields = Sensitivities({each.name: each.sensitivity(answer) for each in self.inputs})
        else:
            listed, fields = self._listing(answer)
            table = pd.concat([listed, table]) if len(listed) else table
        budget = Budget(
            impact.qoi_value,
            table.rename_axis("source"),
            self._by_observation(answer),
            model,
            steps,
            impact,
            fields,
            self.optimum.held,
            findings=doubts_of_noise(problem, self.data) if self.data else (),
        )
        return with_gaps(budget, [(s.name, bool(s.known), s.is_random) for s in self.sources])

    def finished(self, budget: Budget, answer: Answer) -> Budget:
        """Once it has all its rows."""
        self._warn_if_no_optimum(budget)
        self._warn_if_one_sided(budget, answer)
        if self.sources and answer.claim is not None:
            findings = Thresholds(self.problem, self.sources, answer, budget).findings()
            budget = replace(budget, findings=(*budget.findings, *findings))
        share = 0.0
        if self.sources and self.problem.terms.has_others:
            random = [t.item for each in self.inputs for t in each.on_tape if t.noise is not None]
            share = share_without_row(self.problem, random, budget.impact)
        return replace(budget, unstated=self._unstated(answer, budget.std), without_row=share)

    def _warn_if_no_optimum(self, budget: Budget) -> None:
        """Our own optimiser has said whether it converged."""
        impact, optimum, causes = budget.impact, self.optimum, self.problem.author.causes
        error, stated = impact.optimiser_error, budget.table.drop("optimiser")
        size = max(stated["bias"].abs().sum(), np.sqrt((stated["std"] ** 2).sum()))
        share = NEAR if 0 < size < abs(error) else FAR
        line = (weights_of(impact).influence, error, impact.posterior_variance)
        if causes and not optimum.failure and optimum.would_move(share, *line):
            warnings.warn(not_an_optimum(impact, causes), TrustWarning, stacklevel=5)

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
            warnings.warn(message, TrustWarning, stacklevel=5)
