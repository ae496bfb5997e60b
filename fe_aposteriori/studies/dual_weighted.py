"""The residuals of an analysis in a richer discretisation, weighted with impact factors.

The analysis θ and its ζ are lifted to the richer problem, which is never minimised. Then

    E(θ) − E(richer optimum) ≈ E(θ) − E_richer(θ) + ζ·∇j_richer(θ),

and that number is split among the forward, adjoint and optimality equations of every step.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..assimilation.budgeting import Assimilation
from ..assimilation.formulation import Formulation
from ..estimator.covariance_kinds import Operator
from ..estimator.factors import ImpactFactors, weights_of
from ..estimator.hessian import ConjugateGradients, Stop
from ..estimator.optimum import Optimum, read_weights
from ..estimator.qoi import CalmForecast, Forecast, QoI, linearise
from ..estimator.weighing import Factors
from ..exceptions import TrustWarning
from ..fields.arrays import Array, Layout
from ..fields.cells import cell_volumes, mesh_of, sum_over_cells
from ..models.model import matching_steps
from ..operators.transfer import Transfer
from ..tape.residuals import imposed_hessian
from ..tape.solve_step import SolveStep
from ..tape.step import Step

ACCURACY, MOST_ROUNDS = 0.03, 15
ROUGHLY = Stop(rtol=0.01, max_iterations=50)


class Lifting:
    """From the control and the fields of a problem to those of a richer one."""

    def __init__(self, coarse: Formulation, fine: Formulation) -> None:
        self.coarse, self.fine = coarse, fine
        self._parts: dict = {}
        self._transfers: dict[tuple, Transfer] = {}
        self.control = self.between(coarse.layout, fine.layout)

    def between(self, coarse: Layout, fine: Layout) -> Transfer:
        if (key := (*coarse.spaces, *fine.spaces)) not in self._transfers:
            self._transfers[key] = Transfer(coarse, fine, self._parts)
        return self._transfers[key]

    def increment(self, values: Array, detail: Array | None = None) -> Array:
        """The lift of a change of the control, plus B times a fine dual ``detail``."""
        prior = self.fine.prior.action
        detail = np.zeros(self.fine.layout.size) if detail is None else detail
        if self.coarse.prior.depends_on_mesh:
            return self.control.prolong(values) + prior(detail)
        # Lifting B⁻¹ × values spares the finer B⁻¹ the kinks of a coarse field.
        return prior(self.control.prolong_dual(self.coarse.prior.solve(values)) + detail)

    def point(self, values: Array) -> Array:
        return self.fine.background + self.increment(values - self.coarse.background)


@dataclass(frozen=True)
class _Place:
    """A step of the richer tape that has a counterpart on the coarse one."""

    block: Step
    step: int
    coarse: Factors
    fine: Factors


class Contributions:
    """Products at the nodes of either mesh, summed by step and by coarse cell."""

    def __init__(self, lifting: Lifting) -> None:
        self._lifting = lifting
        self.steps = np.zeros(max(len(lifting.coarse.model.times) - 1, 1))
        self._nodal: dict[Layout, Array] = defaultdict(float)
        self._evenly = 0.0

    def add(self, step: int, layout: Layout, products: Array) -> None:
        self.steps[min(step, len(self.steps) - 1)] += layout.sum(products)
        self._nodal[layout] += products

    def add_weighted(self, step: int, transfer: Transfer, residual: Array, weight: Array) -> None:
        """The coarse part of a weight meets a residual that is nearly orthogonal to it. Kept apart,
        that cancellation happens at each node and does not drown the indicators."""
        coarse_part = transfer.inject(weight)
        self.add(step, transfer.fine, residual * (weight - transfer.prolong(coarse_part)))
        self.add(step, transfer.coarse, transfer.restrict(residual) * coarse_part)

    def complete(self, total: float) -> None:
        """Spread what no equation accounts for, such as the QoI's own quadrature error."""
        self._evenly = total - self.steps.sum()
        self.steps += self._evenly / len(self.steps)

    def cells(self) -> Array:
        meshes = [mesh_of(each.model.space) for each in (self._lifting.coarse, self._lifting.fine)]
        sums = {mesh: np.zeros(mesh.cell_set.size) for mesh in meshes}
        for layout, products in self._nodal.items():
            for space, values in zip(layout.spaces, layout.split(products)):
                sums[mesh_of(space)] += sum_over_cells(space, values, mesh_of(space))
        cells = self._lifting.between(*(Layout([fd.FunctionSpace(m, "DG", 0)]) for m in meshes))
        volumes = cell_volumes(meshes[0])
        evenly = self._evenly * volumes / cells.coarse.sum(volumes)
        return sums[meshes[0]] + cells.restrict(sums[meshes[1]]) + evenly


def on_finer_steps(qoi: QoI, coarse: Formulation, fine: Formulation) -> QoI:
    """The same QoI, where a forecast keeps its time."""
    if not isinstance(qoi, Forecast):
        return qoi
    step = int(matching_steps(coarse.model.times, fine.model.times)[qoi.step])
    if isinstance(qoi, CalmForecast):
        return CalmForecast(step, qoi.qoi, tuple(fine.model.times))
    return Forecast(step, qoi.qoi)


def _two_level_inverse(optimum: Optimum, lifting: Lifting, dual: Array) -> Array:
    """About the richer Hessian's inverse: the coarse one's, and the prior for finer detail."""
    restricted = lifting.control.restrict(dual)
    detail = dual - lifting.control.prolong_dual(restricted)
    return lifting.increment(optimum.solver.iterate(restricted, ROUGHLY).values, detail)


def _correction(
    solver: ConjugateGradients,
    inverse: Operator,
    prior: Operator,
    defect: Array,
    gradient: Array,
    total: float,
) -> Array:
    """Iterate on ζ's equation in the richer problem until the total settles."""
    dot, change, steady = solver.layout.dot, 0.0, 0
    square = lambda dual: dot(dual, prior(dual))  # In B, since the controls' units differ.
    sides = [(rhs, square(rhs)) for rhs in (defect, gradient)]
    for _ in range(MOST_ROUNDS):
        for rhs, size in sides:
            residual = solver.project(rhs)[1]
            if square(residual) > 1e-20 * size:
                solver.add_direction(inverse(residual))
        correction = solver.project(defect)[0]
        previous, change = change, dot(correction, gradient)
        steady = steady + 1 if abs(change - previous) <= ACCURACY * abs(total + change) else 0
        if steady == 2:
            break
    else:
        warnings.warn(
            "The estimate of the discretisation error did not settle. The mesh or the step is far "
            "too coarse for these data; with Crank–Nicolson, theta=1 may help.",
            TrustWarning,
            stacklevel=2,
        )
    return correction


@no_annotations
def weighted_residuals(
    assimilation: Assimilation, impact: ImpactFactors, qoi: QoI, richer: Formulation
) -> Contributions:
    problem, optimum, coarse = assimilation.parts, assimilation.optimum, weights_of(impact)
    lifting = Lifting(problem, richer)
    control, point = lifting.control, lifting.point(optimum.point)
    cost = richer.record(point).cost
    linear = linearise(on_finer_steps(qoi, problem, richer), cost, point)
    gradient = cost.gradient(point)

    # ζ, and a correction of it on the coarse mesh.
    detail = linear.gradient - control.prolong_dual(coarse.qoi_gradient)
    influence = lifting.increment(coarse.influence, detail)
    defect = control.restrict(linear.gradient - cost.hessian(point, influence))
    influence += lifting.increment(optimum.solver.iterate(defect, ROUGHLY).values)
    fine, left_over = read_weights(cost, point, linear, influence)
    known = impact.qoi_value - impact.optimiser_error - linear.value
    total = known + cost.layout.dot(influence, gradient)
    # What is left of ζ's equation, times the step to the richer optimum, is the total's own error.
    inverse = partial(_two_level_inverse, optimum, lifting)
    if abs(cost.layout.dot(left_over, inverse(gradient))) > ACCURACY * abs(total):
        solver = ConjugateGradients(partial(cost.hessian, point), cost.layout, inverse)
        influence = influence + _correction(
            solver, inverse, richer.prior.action, left_over, gradient, total
        )
        fine, left_over = read_weights(cost, point, linear, influence)
        total = known + cost.layout.dot(influence, gradient)

    same_steps = len(fine.states) == len(coarse.states)

    marks = cost.marks

    def places() -> Iterator[_Place]:
        for k, at in enumerate(matching_steps(problem.model.times, richer.model.times)):
            yield _Place(marks[at], k, coarse.states[k], fine.states[at])
        for k, blocks in enumerate(cost.solves_by_step() if same_steps else []):
            if len(blocks) == len(coarse.solves[k]) and all(
                isinstance(b, SolveStep) for b in blocks
            ):
                yield from map(_Place, blocks, [k] * len(blocks), coarse.solves[k], fine.solves[k])

    transfers = {
        place.block: lifting.between(place.coarse.layout, place.fine.layout) for place in places()
    }
    gap = lambda place, name: (
        transfers[place.block].prolong(getattr(place.coarse, name)) - getattr(place.fine, name)
    )
    shift = control.prolong(optimum.point) - point
    residuals = imposed_hessian(
        cost,
        point,
        shift,
        {place.block: gap(place, "value") for place in places()},
        # A state's adjoint is a dual, which only the same mesh can compare.
        {p.block: gap(p, "adjoint") for p in places() if p.block.is_solve or not same_steps},
    )

    found = Contributions(lifting)
    for place in places():
        block, weights, transfer = place.block, place.fine, transfers[place.block]
        if block in residuals.adjoint:
            found.add_weighted(place.step, transfer, residuals.adjoint[block], weights.tangent)
        if (jump := residuals.forward.get(block)) is None:
            continue
        if not isinstance(block, SolveStep):
            found.add(max(place.step - 1, 0), weights.layout, weights.second_adjoint * jump)
            continue
        found.add_weighted(
            place.step, transfer, block.jacobian_action(jump), weights.second_adjoint
        )
        # Where Dirichlet data fixes the solution, the weight is what the multiplier leaves over.
        flux = weights.incoming - block.jacobian_action(weights.second_adjoint, transpose=True)
        found.add(place.step, weights.layout, np.where(weights.second_adjoint == 0, flux * jump, 0))
    prior = richer.prior.solve
    found.add_weighted(0, control, gradient + residuals.control - prior(shift), influence)
    found.add(0, control.fine, (prior(influence) + left_over) * shift)
    found.complete(total)
    return found
