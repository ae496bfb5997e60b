"""A minimiser of a compiled cost, with its Hessian equation. Every study works through it."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from pyadjoint import AdjFloat
from pyadjoint.block_variable import BlockVariable

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Layout, to_array
from ..fields.checks import require_finite
from ..progress import Report, progress_of
from ..solvers.bounds import Bounds
from ..solvers.conjugate_gradients import ConjugateGradients, Solution, Stop
from ..solvers.covariance_operator import CovarianceOperator
from ..solvers.lanczos import Operator
from ..tape.cost import TapedCost
from ..tape.index import Item, Shifts
from ..tape.reading.conversion import space_of
from ..tape.steps.array_steps import Misfit
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Variable
from .factors import ImpactFactors
from .inputs import variables_read
from .preconditioners import Preconditioner, as_preconditioner
from .probes import Sample
from .qoi import LinearisedQoI, QoI, evaluate, linearise
from .recomputed import Recomputed, factors_of, layouts
from .regularisation import regularisation
from .verification import Claim, Verification
from .weighing import Factors, Outline, Weights

METHODS = ("cg", "quasi-newton")
LOOSEST_ACCURACY = 1e-3
# A control may have a large offset, so even this share of it can be a long way.
LONG_STEP = 1e-3


@dataclass(frozen=True)
class Request:
    """How a Hessian equation is to be solved. None stands for the optimum's own setting."""

    preconditioner: Preconditioner | None = None
    method: str = "cg"
    rtol: float | None = None
    max_iterations: int = 1000
    verify: bool | None = None
    progress: bool | None = None


class Derivatives(NamedTuple):
    """The QoI's, by the observed values, by the priors' means, and by the inputs with names."""

    data: Array = np.empty(0)
    background: Array = np.empty(0)
    inputs: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Answer:
    """What one Hessian solve and one more sweep say of a QoI.

    Attributes
    ----------
    left_over
        ∇E − ∇²j ζ, which is zero but for the controls that are held.
    gradients
        The QoI's total derivative by each input that was asked for, by its identity.
    effects
        What it would change by, to first order, if each value of that input were doubled.
    reading
        What the caller read off that sweep.
    claim
        What the self-check has tested, or None if it is turned off.
    """

    impact: ImpactFactors
    left_over: Array
    gradients: dict[int, Array]
    effects: dict[int, float]
    reading: Derivatives
    linear: LinearisedQoI
    claim: Claim | None

    def qoi_at(self, cost: TapedCost, point: Array) -> float:
        """On a copy of the cost, in which inputs that were asked for may have been shifted."""
        return evaluate(self.linear.qoi, cost, point, self.linear.reads_inputs)


def factors_of_solves(cost: TapedCost) -> dict[SolveStep, Factors]:
    """After `read_weights`: those of every solve, whether or not states are marked."""
    solves, layout_for = (s for s in cost.sweeps.steps if isinstance(s, SolveStep)), layouts()
    return {step: factors_of(step, layout_for) for step in solves}


def read_weights(
    cost: TapedCost, point: Array, qoi: LinearisedQoI, influence: Array
) -> tuple[Weights, Array]:
    """The factors after a Hessian action along −ζ, and ∇E − ∇²j ζ."""
    # With the QoI's own seed the sweep adds a forecast's direct sensitivity to ν.
    swept = cost.hessian(point, -influence, qoi.seeds)
    require_finite(swept, cost.layout.comm, "a Hessian action")
    layout_for, by_step = layouts(), cost.solves_by_step()
    states: Sequence[Factors]
    solves: Sequence[Sequence[Factors]]
    if cost.sweeps.dropped and cost.states:
        again = Recomputed(cost, point, influence, qoi.seeds)
        states, solves = again.states, again.solves
    else:
        by_state = {mark.output: mark for mark in cost.marks}
        states = [factors_of(by_state[each], layout_for) for each in cost.states]
        solves = [[factors_of(step, layout_for) for step in own] for own in by_step]
    outline = Outline(layout_for(cost.states[0].space), list(map(len, by_step))) if states else None
    weights = Weights(
        cost.layout,
        point,
        qoi.gradient,
        influence,
        states,
        solves,
        cost.scale,
        cost.members,
        outline,
    )
    return weights, swept + qoi.partial


def _as_swept(cost: TapedCost, held: dict[int, list[Variable]]) -> Iterator[tuple[int, Variable]]:
    """Each of some keys' variables, while it holds what the latest Hessian action left."""
    later: dict[Variable, list[int]] = {}
    for key, own in held.items():
        for each in own:
            if each in cost.sweeps.dropped:
                later.setdefault(each, []).append(key)
            else:
                yield key, each
    for step in cost.sweeps.revisited() if later else ():
        yield from ((key, step.output) for key in later.get(step.output, ()))


@dataclass(eq=False)
class Optimum:
    """Where an optimiser stopped.

    Attributes
    ----------
    preconditioner
        A guess at the inverse Hessian. By default it is made from the regularisation.
    prior
        B, if it is known. The data only add curvature, so it is a ceiling of ∇²j⁻¹.
    history, failure
        The cost and the gradient's norm at each iteration, and why it did not converge, if so.
    recompile
        Gives the cost again, with some recorded numbers among its results.
    known_priors
        Those that single controls have, by their numbers.
    unit
        The user's cost over this one.
    work
        The gradients and the Hessian actions that it took to get here.
    """

    cost: TapedCost
    point: Array
    bounds: Bounds | None = None
    preconditioner: Operator | None = None
    prior: CovarianceOperator | None = None
    rtol: float = 1e-8
    verify: bool = True
    progress: bool = True
    history: list[tuple[float, float]] = field(default_factory=list)
    failure: str | None = None
    recompile: Callable[[Sequence[BlockVariable]], TapedCost] | None = None
    known_priors: Mapping[int, CovarianceOperator] = field(default_factory=dict)
    unit: float = 1.0
    work: tuple[int, int] = (0, 0)

    @property
    def layout(self) -> Layout:
        return self.cost.layout

    @cached_property
    def free(self) -> Array | None:
        """1 for each control that is not held at a bound, or None if none is."""
        if self.bounds is None:
            return None
        hessian = partial(self.cost.hessian, self.point)
        free = 1.0 * (self.bounds.held(self.point, self.cost.gradient(self.point), hessian) == 0)
        return free if self.layout.sum(1 - free) else None

    @property
    def held(self) -> int:
        return 0 if self.free is None else round(self.layout.sum(1 - self.free))

    @cached_property
    def regularisation(self) -> CovarianceOperator:
        return regularisation(self.cost, self.point, self.free, self.known_priors)

    def _new_solver(self, preconditioner: Operator | None) -> ConjugateGradients:
        hessian = lambda direction: self.cost.hessian(self.point, direction)
        whole = cache(lambda: regularisation(self.cost, self.point, None, self.known_priors))
        if preconditioner is not None:
            return ConjugateGradients(hessian, self.layout, preconditioner, self.free)
        solver = ConjugateGradients(hessian, self.layout, self.regularisation.action, self.free)
        if self.free is not None:
            solver.unrestricted_preconditioner = lambda dual: whole().action(dual)
        return solver

    @cached_property
    def solver(self) -> ConjugateGradients:
        return self._new_solver(self.preconditioner)

    def include(self, *qois: QoI) -> None:
        """Make sure that the cost computes those QoIs that were recorded on its tape."""
        known = self.cost.index.numbers
        wanted = {**known, **{q.block_variable: None for q in qois if isinstance(q, AdjFloat)}}
        if self.recompile and len(wanted) > len(known):
            cost = self.recompile(list(wanted))
            cost.rescale(self.cost.scale)
            self.cost = cost

    def evaluate(self, qoi: QoI) -> float:
        self.include(qoi)
        return evaluate(qoi, self.cost, self.point)

    def linearise(self, qoi: QoI, items: Sequence[Item] = ()) -> LinearisedQoI:
        self.include(qoi)
        require_finite(self.cost.value(self.point), self.layout.comm, "the cost")
        return linearise(qoi, self.cost, self.point, items)

    def _stop(self, request: Request) -> Stop:
        if request.rtol is not None:
            return Stop(request.rtol, request.max_iterations)
        ceiling, accuracy = None, 0.0
        if self.prior is not None:
            ceiling, accuracy = self.prior.action, min(np.sqrt(self.rtol), LOOSEST_ACCURACY)
        return Stop(max(self.rtol, 1e-10), request.max_iterations, ceiling, accuracy)

    def progress_of(self, title: str, shown: bool) -> AbstractContextManager[Report]:
        """One member of an ensemble speaks for all."""
        return progress_of(title, self.layout.comm, shown and not self.cost.members.rank)

    def answer(
        self,
        linear: LinearisedQoI,
        request: Request,
        items: Sequence[Item] = (),
        read: Callable[[], Derivatives] = Derivatives,
    ) -> Answer:
        """``read`` is called while the variables hold their derivatives along −ζ."""
        if request.method not in METHODS:
            raise InputError(f"The method must be one of {METHODS}, not {request.method!r}.")
        cost, point, layout, stop = self.cost, self.point, self.layout, self._stop(request)
        gradient = cost.gradient(point)
        require_finite(gradient, layout.comm, "the cost's gradient")
        solver = (
            self.solver
            if request.preconditioner is None
            else self._new_solver(as_preconditioner(request.preconditioner, layout))
        )
        if request.method == "cg":
            shown = self.progress if request.progress is None else request.progress
            with self.progress_of("Hessian equation", shown) as report:
                solution = solver.solve(linear.gradient, stop, report)
        else:
            solution = Solution(solver.preconditioner(linear.gradient), 0, np.nan)
        held = {id(item): variables_read(cost, item) for item in items}
        with cost.tracing([each for own in held.values() for each in own]):
            weights, left_over = read_weights(cost, point, linear, solution.values)
            reading, gradients, effects = read(), {}, {}
            for item in items:
                values, like = to_array(item), Variable(space_of(item))
                direct = linear.by_input.get(id(item), 0.0 * values) / cost.members.size
                gradients[id(item)] = direct
                effects[id(item)] = like.dot(direct, values)
            for key, each in _as_swept(cost, held):
                total = each.or_zero(each.second)
                gradients[key] = gradients[key] + total
                effects[key] += each.dot(total, each.value)
        slope = float(layout.dot(solution.values, linear.gradient))
        claim = None
        if self.verify if request.verify is None else request.verify:
            centre = Sample(cost.value(point), gradient, linear.value)
            claim = Claim(
                point, centre, solution.values, linear.gradient - left_over, linear.gradient
            )
            Verification(cost, claim, partial(evaluate, linear.qoi), solver, self.bounds).run()
        residual = solver.norm(left_over) / (solver.norm(linear.gradient) or 1.0)
        _warn_of_residual(residual, request.method, stop, solution)
        error = float(layout.dot(solution.values, gradient))
        impact = ImpactFactors(linear.value, slope, error, solution.iterations, residual, weights)
        return Answer(impact, left_over, gradients, effects, reading, linear, claim)

    def is_far(self, share: float) -> bool:
        """Whether a step downhill moves the control, and lowers the cost by this share."""
        layout, gradient = self.layout, self.cost.gradient(self.point)
        direction = self.solver.preconditioner(gradient)
        if not (slope := layout.dot(direction, gradient)):
            return False
        if not (curvature := abs(layout.dot(direction, self.solver.hessian(direction)))):
            return False
        return self.would_move(share, direction, slope, curvature)

    def would_move(self, share: float, direction: Array, slope: float, curvature: float) -> bool:
        if not curvature > 0:
            return False
        sizes = self.layout.part_norms(self.point)
        steps = abs(slope / curvature) * self.layout.part_norms(direction)
        is_long = np.any((steps > min(share, LONG_STEP) * sizes) & ((sizes > 0) | ~sizes.any()))
        return bool(is_long and slope**2 / curvature > share * abs(self.cost.value(self.point)))

    def twin(self) -> "Optimum":
        """The same, with a solver of its own: for a while in which the cost is another."""
        other = replace(self, preconditioner=self.solver.learnt())
        other.free = self.free
        return other

    def shifted(self, shifts: Shifts, misfits: Mapping[int, Misfit]) -> "Optimum":
        """The same point, on a copy of the cost whose inputs or terms have been changed."""
        again = self.recompile
        recompile = again and (lambda numbers: again(numbers).shifted(shifts, misfits))
        return replace(self, cost=self.cost.shifted(shifts, misfits), recompile=recompile)


def _warn_of_residual(residual: float, method: str, stop: Stop, solution: Solution) -> None:
    if method == "cg" and residual > max(100 * stop.rtol, 10 * solution.residual, 1e-4):
        warnings.warn(
            f"CG converged, but the true residual of the Hessian equation is {residual:.1e}. The "
            "Hessian actions are inexact: tighten the tolerances of the model's solvers.",
            TrustWarning,
            stacklevel=5,
        )
    elif method != "cg" and residual > 0.1:
        warnings.warn(
            f"The quasi-Newton answer leaves a residual of {residual:.2g} in the Hessian "
            "equation, so estimates are rough. method='cg' improves on it.",
            TrustWarning,
            stacklevel=5,
        )
