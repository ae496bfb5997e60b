"""The QoI's discretisation error, in space and in time."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pandas as pd

from ..assimilation.budgeting import assimilation_of
from ..assimilation.fourdvar import FourDVar, parts_of_problem
from ..assimilation.observations import noise_of
from ..assimilation.sensors import numbering_of
from ..estimator.analysis import Analysis, belongs_to
from ..estimator.factors import ImpactFactors, weights_of
from ..estimator.qoi import QoI, require_arguments
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, function, parts_agree
from ..fields.cells import mesh_of
from ..fields.checks import require_finite
from ..models.refining import refined
from .dual_weighted import weighted_residuals

Builder = Callable[..., FourDVar]


@dataclass(frozen=True, eq=False, repr=False)
class DiscretisationError:
    """The computed QoI minus that of the undiscretised problem.

    Attributes
    ----------
    analysis, value
        The analysis, and its QoI.
    space, time
        The two parts of the error.
    by_cell
        Each cell's share of ``space``, as the values of a piecewise constant field.
    by_step
        Each step's share of ``space`` and of ``time``.
    """

    analysis: Analysis
    value: float
    space: float
    time: float
    by_cell: fd.Function
    by_step: pd.DataFrame
    _qoi_gradient: Array = field(repr=False)

    @property
    def total(self) -> float:
        return self.space + self.time

    @property
    def corrected(self) -> float:
        """The QoI less its estimated error."""
        return self.value - self.total

    def __repr__(self) -> str:
        return (
            f"QoI = {self.value:.8g}, corrected {self.corrected:.8g}\n"
            f"discretisation error: space {self.space:+.3e}, time {self.time:+.3e}"
        )


@belongs_to.register
def _is_for(error: DiscretisationError, analysis: Analysis, impact: ImpactFactors) -> bool:
    """Two QoIs can have the same value, so their gradients are compared too."""
    weights = weights_of(impact)
    return (
        analysis is error.analysis
        and math.isclose(error.value, impact.qoi_value, rel_tol=1e-9)
        and parts_agree(weights.layout, error._qoi_gradient, weights.qoi_gradient, 1e-6)
    )


def built(build: Builder, mesh: fd.MeshGeometry, step: float | None) -> FourDVar:
    if step is None:
        require_arguments(build, "mesh", "Without step=, build")
    else:
        require_arguments(build, "mesh, step", "With step=, build")
    problem = build(mesh) if step is None else build(mesh, step)
    if not isinstance(problem, FourDVar) or mesh_of(problem.model.space) is not mesh:
        raise InputError("build must return a FourDVar on the mesh that it is given.")
    if parts_of_problem(problem).model_noise is not None:
        raise InputError(
            "With model_noise each step adds an error, so a finer discretisation poses another "
            "problem. Estimate the discretisation error without it."
        )
    return problem


def _warn_if_the_cost_depends_on_the_mesh(coarse: FourDVar, fine: FourDVar) -> None:
    reason = None
    if parts_of_problem(coarse).prior.depends_on_mesh:
        reason = "The prior is diagonal. Use Covariance.correlated or Covariance.white"
    for before, after in zip(coarse.observations, fine.observations):
        integrated = numbering_of(before.sensors) and noise_of(before).kind not in (
            "diagonal",
            "dense",
            "full",
        )
        if len(before) != len(after) and not integrated:
            reason = "The number of observations changes with the discretisation. Keep it fixed"
    if reason:
        warnings.warn(
            f"Each mesh poses a different problem, so a refinement study is meaningless. {reason}.",
            TrustWarning,
            stacklevel=3,
        )


def discretisation_error(
    analysis: Analysis,
    qoi: QoI,
    build: Builder,
    step: float | None = None,
    *,
    orders: tuple[float, float] | None = None,
) -> DiscretisationError:
    """Estimate it from residuals on a finer mesh and with half the step, with no inversion there.

    Parameters
    ----------
    qoi
        It must work on any mesh: take the mesh from its argument.
    build
        ``build(mesh, step) -> FourDVar``, which made the analysed problem. Without a ``step`` it
        is called as ``build(mesh)``, and the error in time is left out.
    orders
        Of convergence in space and time; by default the model's. Halving removes 1 − 2⁻ᵖ of an
        error of order p, and the estimate is scaled up by that.
    """
    solved = assimilation_of(analysis, "discretisation_error")
    problem = analysis.problem
    mesh, orders = mesh_of(problem.model.space), orders or problem.model.orders
    if min(orders) <= 0:
        raise InputError(f"The orders must be positive, not {orders}.")
    in_space, in_time = (1 / (1 - 2.0**-order) for order in orders)
    impact = analysis.impact_factors(qoi, rtol=max(solved.optimum.rtol, 1e-4))
    finer = built(build, refined(mesh), step)
    if len(finer.model.times) != len(problem.model.times):
        raise InputError("With this step, build makes other times than those of the analysis.")
    _warn_if_the_cost_depends_on_the_mesh(problem, finer)
    found = weighted_residuals(solved, impact, qoi, parts_of_problem(finer))
    cells = function(fd.FunctionSpace(mesh, "DG", 0), in_space * found.cells())
    cells.rename("discretisation error")
    steps = pd.DataFrame({"space": in_space * found.steps, "time": 0.0}).rename_axis("step")
    if step is not None:
        shorter = built(build, mesh, step / 2)
        if len(shorter.model.times) <= len(problem.model.times):
            raise InputError("With half the step, build must make a model with more times.")
        steps["time"] = (
            in_time * weighted_residuals(solved, impact, qoi, parts_of_problem(shorter)).steps
        )
    space, time = np.sum(steps.to_numpy(), axis=0)
    require_finite(space + time, mesh.comm, "the discretisation error")
    return DiscretisationError(
        analysis,
        impact.qoi_value,
        float(space),
        float(time),
        cells,
        steps,
        weights_of(impact).qoi_gradient,
    )
