"""The fields of a solved case, for maps and for ParaView."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..estimator.analysis import problem_of
from ..fields.arrays import enlist, function, view
from ..fields.cells import density
from ..impact.factors import weights_of
from ..operators.solvers import l2_riesz_map
from .solving import Solved


@dataclass(frozen=True)
class Titled:
    title: str
    field: fd.Function


def analysis_fields(solved: Solved) -> dict[str, Titled]:
    problem, fields = solved.prepared.problem, {}
    controls = zip(enlist(solved.analysis.control), enlist(problem.background))
    for name, (control, background) in zip(solved.prepared.case.priors, controls):
        label = "initial state" if name == "initial" else name.replace("_", " ")
        increment = function(control.function_space(), view(control) - view(background))
        fields[f"analysis_{name}"] = Titled(f"Analysed {label}", control)
        fields[f"increment_{name}"] = Titled(f"Analysis − background: {label}", increment)
    (last,) = problem_of(solved.analysis).states_at([-1])
    return fields | {"final_state": Titled("Final state", last)}


def qoi_fields(solved: Solved, qoi: str) -> dict[str, Titled]:
    budget, keys, mesh = solved.budgets[qoi], solved.prepared.case.errors, solved.prepared.mesh
    fields = {
        f"influence_{name}": Titled(f"Covariance with the control: {name.replace('_', ' ')}", field)
        for name, field in zip(solved.prepared.case.priors, enlist(budget.impact.influence))
    }
    weights = weights_of(budget.impact)
    total = sum(weights.states[k + 1].second_adjoint for k in weights.in_turn(len(weights.solves)))
    summed = function(weights.state_space, l2_riesz_map(weights.outline.layout)(np.asarray(total)))
    fields["model_sensitivity"] = Titled("Sensitivity to an error in every step", summed)
    if keys.model or getattr(keys, "forcing", None):
        fields["model_bias"] = Titled("Density of the model's bias", budget.model.field())
    if error := solved.discretisation.get(qoi):
        shares = density(mesh, view(error.by_cell), "discretisation")
        fields["discretisation"] = Titled("Density of the discretisation error", shares)
    return fields
