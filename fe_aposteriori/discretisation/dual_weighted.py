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
from itertools import repeat

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..exceptions import TrustWarning
from ..fields.arrays import Array, Layout
from ..fields.cells import cell_volumes, mesh_of, sum_over_cells
from ..impact.factors import ImpactFactors, weights_of
from ..impact.optimum import Optimum, factors_of_solves, read_weights
from ..impact.qoi import LinearisedQoI, linearise
from ..impact.weighing import Factors
from ..operators.transfer import Transfer
from ..solvers.conjugate_gradients import ConjugateGradients, Stop
from ..solvers.lanczos import Operator
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Step
from ..tape.sweeps.residuals import imposed_hessian
from .discrete_problem import DiscreteProblem
from .lifting import Lifting

ACCURACY, SLIGHT, MOST_ROUNDS = 0.03, 0.2, 15
ROUGHLY = Stop(rtol=0.01, max_iterations=50)
CLOSELY = Stop(rtol=1e-7, max_iterations=50)


@dataclass(frozen=True, eq=False)
class CoarseSolution:
    """A solved problem with the impact factors of a QoI, and of all its ``solves`` in order."""

    discrete: DiscreteProblem
    optimum: Optimum
    linear: LinearisedQoI
    impact: ImpactFactors
    solves: list[Factors]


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
        self.steps = np.zeros(max(len(lifting.steps()) - 1, 1))
        self._nodal: dict[Layout, Array] = defaultdict(float)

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
        self.steps += (total - self.steps.sum()) / len(self.steps)

    def cells(self) -> Array:
        meshes = [self._lifting.coarse.mesh, self._lifting.fine.mesh]
        sums = {mesh: np.zeros(mesh.cell_set.size) for mesh in meshes}
        for layout, products in self._nodal.items():
            for space, values in zip(layout.spaces, layout.split(products)):
                if (mesh := mesh_of(space)) in sums and not mesh.extruded:
                    sums[mesh] += sum_over_cells(space, values, mesh)
        cells = self._lifting.between(*(Layout([fd.FunctionSpace(m, "DG", 0)]) for m in meshes))
        volumes = cell_volumes(meshes[0])
        placed = sums[meshes[0]] + cells.restrict(sums[meshes[1]])
        rest = self.steps.sum() - cells.coarse.sum(placed)
        return placed + rest * volumes / cells.coarse.sum(volumes)


def _two_level_inverse(
    optimum: Optimum, lifting: Lifting, dual: Array, stop: Stop = ROUGHLY
) -> Array:
    """About the richer Hessian's inverse: the coarse one's, and the prior for finer detail."""
    restricted = lifting.control.restrict(dual)
    is_same = lifting.control.coarse.spaces == lifting.control.fine.spaces
    detail = None if is_same else dual - lifting.control.prolong_dual(restricted)
    return lifting.increment(optimum.solver.iterate(restricted, stop).values, detail)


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


class EnrichedProblem:
    """A problem with a finer mesh or another step, at the lifted analysis.

    Attributes
    ----------
    total
        By how much the QoI would fall if this problem were solved.
    newton_step
        What is known of the way from ``point`` to its optimum.
    """

    @no_annotations
    def __init__(self, solution: CoarseSolution, richer: DiscreteProblem) -> None:
        self._solution, optimum, impact = solution, solution.optimum, solution.impact
        self._lifting = lifting = Lifting(solution.discrete, richer)
        control, point, coarse = lifting.control, lifting.point(optimum.point), weights_of(impact)
        self.point, self.cost = point, (cost := richer.cost(point))
        self.linear = linear = linearise(lifting.qoi(solution.linear.qoi), cost, point)
        self._gradient = gradient = cost.gradient(point)

        known, dot = impact.qoi_value - impact.optimiser_error - linear.value, cost.layout.dot
        inverse = partial(_two_level_inverse, optimum, lifting)
        is_same_mesh = (
            richer.terms.layout.spaces == optimum.layout.spaces
            and richer.mesh is solution.discrete.mesh
        )
        detail = linear.gradient - control.prolong_dual(coarse.qoi_gradient)
        influence = lifting.increment(
            coarse.influence, detail if richer.terms.is_complete else None
        )
        self.newton_step = -inverse(gradient)
        self._sweep(influence)
        # What is left of ζ's equation, times the step to the richer optimum, is the total's error.
        error = lambda: -dot(self._left_over, self.newton_step)
        if is_same_mesh and abs(error()) <= SLIGHT * abs(known + dot(influence, gradient)):
            known += error()  # There the step is known well.
        else:
            defect = control.restrict(self._left_over)
            influence = influence + lifting.increment(
                optimum.solver.iterate(defect, ROUGHLY).values
            )
            self._sweep(influence)
            if abs(error()) > ACCURACY * abs(known + dot(influence, gradient)):
                solver = ConjugateGradients(partial(cost.hessian, point), cost.layout, inverse)
                total = known + dot(influence, gradient)
                influence = influence + _correction(
                    solver, inverse, lifting.prior, self._left_over, gradient, total
                )
                self.newton_step = -solver.project(gradient)[0]
                self._sweep(influence)
        self.influence, self.total = influence, float(known + dot(influence, gradient))

    def near_optimum(self) -> Array:
        """Where there is no prior to smooth the lift, only the richer Hessian removes its kinks."""
        if not self._lifting.fine.terms.is_complete:
            return self.point + self.newton_step
        return self.point - _two_level_inverse(
            self._solution.optimum, self._lifting, self._gradient, CLOSELY
        )

    def _sweep(self, influence: Array) -> None:
        self._fine, self._left_over = read_weights(self.cost, self.point, self.linear, influence)
        self._solves = {} if self._lifting.fine.model else factors_of_solves(self.cost)

    def _places(self) -> Iterator[_Place]:
        cost, fine, solution = self.cost, self._fine, self._solution
        coarse, marks, steps = weights_of(solution.impact), cost.marks, self._lifting.steps()
        for k, at in enumerate(steps):
            yield _Place(marks[at], k, coarse.states[k], fine.states[at])
        if not len(steps):
            own = self._solves
            if len(own) == len(solution.solves):
                yield from map(_Place, own, repeat(0), solution.solves, own.values())
        elif len(fine.states) == len(coarse.states):
            for k, blocks in enumerate(cost.solves_by_step()):
                is_ours = all(isinstance(block, SolveStep) for block in blocks)
                if is_ours and len(blocks) == len(coarse.solves[k]):
                    yield from map(_Place, blocks, repeat(k), coarse.solves[k], fine.solves[k])

    @no_annotations
    def contributions(self) -> Contributions:
        """The total by step and by cell."""
        lifting, cost, point, optimum = self._lifting, self.cost, self.point, self._solution.optimum
        control, places, found = lifting.control, list(self._places()), Contributions(lifting)
        same_steps = lifting.coarse.steps == lifting.fine.steps
        if not places:
            found.complete(self.total)
            return found
        transfers = {
            place.block: lifting.between(place.coarse.layout, place.fine.layout) for place in places
        }
        gap = lambda place, name: (
            transfers[place.block].prolong(getattr(place.coarse, name)) - getattr(place.fine, name)
        )
        shift = control.prolong(optimum.point) - point
        residuals = imposed_hessian(
            cost,
            point,
            shift,
            {place.block: gap(place, "value") for place in places},
            # A mark holds a dual, which only one mesh can compare.
            {p.block: gap(p, "adjoint") for p in places if p.block.is_solve or not same_steps},
        )

        for place in places:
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
            # Where Dirichlet data fix the solution, the weight is what the multiplier leaves.
            flux = weights.incoming - block.jacobian_action(weights.second_adjoint, transpose=True)
            found.add(
                place.step, weights.layout, np.where(weights.second_adjoint == 0, flux * jump, 0)
            )
        prior = lifting.fine.terms.inverse_of_priors
        found.add_weighted(
            0, control, self._gradient + residuals.control - prior(shift), self.influence
        )
        found.add(0, control.fine, (prior(self.influence) + self._left_over) * shift)
        found.complete(self.total)
        return found
