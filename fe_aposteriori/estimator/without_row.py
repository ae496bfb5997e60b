"""How much of a QoI's posterior variance is due to terms of the cost that have no row.

The variance is ζ·∇²j ζ, and each term of j has its share of that.
"""

from collections.abc import Sequence

import numpy as np

from ..impact.factors import ImpactFactors, weights_of
from ..impact.inputs import variables_read
from ..impact.regularisation import curvature_by_hand
from ..tape.cost import TapedCost
from ..tape.index import Item
from ..tape.steps.array_steps import Combination
from ..tape.steps.step import Step, Variable
from ..terms.finding import summands
from .groups import has_other_terms
from .problem import Problem


def _is_departure(step: Step, cost: TapedCost, inputs: set[Variable]) -> bool:
    causes = set(step.causes)
    is_difference = isinstance(step, Combination) and not causes.isdisjoint(cost.controls)
    return is_difference and not causes.isdisjoint(inputs)


def _reached(cost: TapedCost, items: Sequence[Item]) -> set[Variable]:
    """What depends on some inputs other than through the model, as data and a prior's mean do."""
    reached = {variable for item in items for variable in variables_read(cost, item)}
    # A covariance that is written by hand may solve too, but from m − mean.
    departures = {s.output for s in cost.sweeps.needed if _is_departure(s, cost, reached)}
    for step in cost.sweeps.needed:
        is_model = step.is_solve and step.output.varies and departures.isdisjoint(step.causes)
        if not reached.isdisjoint(step.causes) and not is_model:
            reached.add(step.output)
    return reached


def share_without_row(problem: Problem, random: Sequence[Item], impact: ImpactFactors) -> float:
    """``random`` are the inputs whose noise is stated. A term that compares with one has a row."""
    cost, point, terms = problem.cost, problem.optimum.point, problem.terms
    if not impact.posterior_variance > 0:
        return 0.0
    ours = {cost.terms[position] for position in terms.misfits}
    by_hand = [step for step in summands(cost)[0] if step not in ours]
    reached = _reached(cost, random)
    influence = weights_of(impact).influence
    apart = [step for step in by_hand if step.output not in reached]
    curvature = cost.curvature_of(point, apart, influence)
    # One form may hold a misfit and a regularisation.
    mixed = {step for step in by_hand if step.output in reached and has_other_terms(step, reached)}
    if any(cost.members.allgather(bool(mixed))):
        curvature += curvature_by_hand(cost, point, influence, mixed)
    return float(np.clip(curvature / impact.posterior_variance, 0.0, 1.0))
