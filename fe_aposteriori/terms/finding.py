"""Finds the misfits and priors of a compiled cost, and the factors that it puts on them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from ..covariance.covariance import Covariance
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space
from ..solvers.covariance_operator import CovarianceOperator
from ..tape.cost import TapedCost
from ..tape.members import require_alike
from ..tape.steps.array_steps import Arithmetic, Combination, Copy, LeastSquares
from ..tape.steps.step import Step, Variable
from .cost_terms import Data, Prior, Terms
from .data_term import DataTerm
from .prior_term import PriorTerm

UNLIKE_PRIORS = "The members of the Ensemble record different priors for the same control."


def summands(cost: TapedCost) -> tuple[list[Step], bool]:
    """The steps whose numbers make up the cost, and whether it is a weighted sum of them."""
    reached, found, is_sum = {cost.cost}, [], True
    for step in reversed(cost.sweeps.needed):
        if step.output not in reached or not step.output.varies:
            continue
        if isinstance(step, Arithmetic | Combination | Copy):
            reached.update(step.causes)
            is_sum &= not isinstance(step, Arithmetic) or step.is_affine
        else:
            found.append(step)
    return found, is_sum


def _first_control(
    step: LeastSquares, cost: TapedCost, sources: Mapping[Variable, Variable]
) -> int:
    """The number of the control that a prior is of, or −1 if it is of something else."""
    variable = step.inputs[0]
    while variable in sources:
        variable = sources[variable]
    return cost.controls.index(variable) if variable in cost.controls else -1


def _of_all_members(own: Mapping[int, Prior], cost: TapedCost) -> list[Prior]:
    """Each member may hold a share of a prior, or one member all of it."""
    members, found = cost.members, []
    if members.size == 1:
        return [own[control] for control in sorted(own)]
    weights = members.allgather({control: each.weight for control, each in own.items()})
    for control in sorted(set().union(*weights)):
        holders = [rank for rank, held in enumerate(weights) if control in held]
        space = cost.layout.spaces[control]
        term = own[control].term if control in own else None
        if len(holders) == members.size:
            assert term is not None
            layout = term.layout
            probe = term.covariance.action(np.ones(layout.size))
            require_alike(members, term.target, layout.comm, UNLIKE_PRIORS)
            require_alike(members, probe, layout.comm, UNLIKE_PRIORS)
        elif len(holders) == 1:
            term = _lent(term, space, members, holders[0])
        else:
            raise InputError("Record a prior in one member of the Ensemble, or in all of them.")
        position = own[control].position if control in own else -1
        found.append(Prior(term, control, position, sum(w.get(control, 0.0) for w in weights)))
    return found


def _lent(term: PriorTerm | None, space: Space, members: MPI.Comm, holder: int) -> PriorTerm:
    """One member's prior, which the others use by asking it."""

    def from_holder(compute: Callable[[PriorTerm], Array]) -> Array:
        return members.bcast(None if term is None else compute(term), root=holder)

    operator = CovarianceOperator(
        members.bcast(term and term.covariance.kind, root=holder),
        lambda dual: from_holder(lambda own: own.covariance.action(dual)),
        lambda values: from_holder(lambda own: own.covariance.solve(values)),
        lambda rng: from_holder(lambda own: own.covariance.sample(rng)),
    )
    mean = from_holder(lambda own: own.target)
    lent = PriorTerm(Layout([space]), mean, Covariance(space, operator), "The covariance")
    lent.in_sweeps = lent.in_sweeps if term is None else term.in_sweeps
    return lent


def terms_on(cost: TapedCost, point: Array) -> tuple[Terms, float]:
    """The terms, and the largest factor on a misfit, by which it divides the cost.

    So a user's scaling of the whole cost changes no posterior.
    """
    cost.gradient(point)
    steps, is_sum = summands(cost)
    sources = {s.output: s.inputs[0] for s in cost.sweeps.needed if isinstance(s, Copy)}
    data: list[Data] = []
    priors: dict[int, Prior] = {}
    for position, step in enumerate(cost.terms):
        if step not in steps or not step.weight > 0:
            continue
        if isinstance(step.misfit, DataTerm):
            data.append(Data(step.misfit, position, step.weight))
        elif isinstance(step.misfit, PriorTerm):
            control = _first_control(step, cost, sources)
            if control >= 0 and control not in priors:
                priors[control] = Prior(step.misfit, control, position, step.weight)
    idle = sum(isinstance(step, LeastSquares) and step.weight == 0 for step in steps)
    has_others = len(steps) > len(data) + len(priors) + idle or not is_sum
    unit = max(cost.members.allgather(max((each.weight for each in data), default=0.0))) or 1.0
    cost.rescale(cost.scale / unit)
    terms = Terms(
        cost.layout,
        [replace(each, weight=each.weight / unit) for each in data],
        [replace(each, weight=each.weight / unit) for each in _of_all_members(priors, cost)],
        any(cost.members.allgather(has_others)),
        cost.members,
    )
    return terms, unit
