"""The QoI's discretisation error, in space and in time."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pandas as pd

from ..estimator.analysis import Analysis, belongs_to, problem_of
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, function, global_sum, parts_agree
from ..fields.checks import require_finite
from ..impact.factors import ImpactFactors, weights_of
from ..impact.optimum import Derivatives, Request, factors_of_solves
from ..impact.qoi import Forecast, QoI
from ..impact.weighing import Factors
from ..models.model import Model
from ..models.refining import coarsened, refined
from .discrete_problem import (
    Builder,
    DiscreteProblem,
    as_discrete,
    built,
    keeping_all,
    warn_if_the_cost_depends_on_the_mesh,
)
from .dual_weighted import CoarseSolution, EnrichedProblem
from .observed_orders import (
    Level,
    factor_in_space,
    factor_in_time,
    missed_by_reconstruction,
    plausible,
    ratio,
)
from .reconstructed import Reconstructed, reconstructed_error

# The roughness up to which a reconstruction is relied on: alone, and tested by a coarser mesh.
ROUGH_ALONE, ROUGH = 0.02, 0.05
# The variation beyond which no estimate is.
UNRESOLVED = 0.45
FEWEST_ACROSS = 12
# The share of the indicators at one vertex that shows a singular point.
SINGULAR = 0.05
# The share of the error that coarser levels may leave in doubt.
SLIGHT = 0.1
# A part of the error that is this small beside the other, or the QoI, needs no order.
MINOR, ROUND_OFF = 0.1, 1e-10
UNRESOLVED_MESH = "the mesh is too coarse, with about four cells to a wavelength or fewer"
IRREGULAR = "the mesh is too coarse for the QoI to converge regularly"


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
        Each step's share of ``space`` and of ``time``. A tape with no marks has one row.
    method
        In words, how ``space`` was estimated.
    doubts
        In words, each sign that the mesh or the step is too coarse for the estimate.
    """

    analysis: Analysis
    value: float
    space: float
    time: float
    by_cell: fd.Function
    by_step: pd.DataFrame
    _qoi_gradient: Array = field(repr=False)
    method: str = ""
    doubts: tuple[str, ...] = ()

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
            f"discretisation error: space {self.space:+.3e}, time {self.time:+.3e}\n"
            f"In space by {self.method}." + "".join(f"\nBUT {each}." for each in self.doubts)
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


@dataclass(frozen=True)
class Settings:
    build: Builder
    orders: tuple[float, float] | None
    careful: bool

    def __post_init__(self) -> None:
        if self.orders is not None and min(self.orders) <= 0:
            raise InputError(f"The orders must be positive, not {self.orders}.")


def require_portable(qoi: QoI, model: Model | None) -> None:
    if isinstance(qoi, float) or (isinstance(qoi, Forecast) and model is None):
        raise InputError(
            "The QoI must work on any mesh. On your own tape, give a function of the control that "
            "takes the mesh from its argument. It may run the model itself."
        )


def _for_order(order: float) -> float:
    return 1 / (1 - 2.0**-order)


class Estimate:
    """The work on one level. ``earlier`` are coarser levels of the same problem."""

    def __init__(
        self,
        analysis: Analysis,
        qoi: QoI,
        step: float | None,
        settings: Settings,
        earlier: Sequence[Level],
    ) -> None:
        self._analysis, self._settings, self._earlier = analysis, settings, earlier
        problem = keeping_all(problem_of(analysis))
        problem.require("discretisation_error", needs_data=False)
        optimum, own = problem.optimum, as_discrete(problem)
        require_portable(qoi, own.model)
        self._doubts: list[tuple[str, str]] = []
        self.data_std = np.nan
        solves: list[Factors] = []

        def read() -> Derivatives:
            if problem.terms.count:
                by_data = problem.latest_by_data()
                self.data_std = np.sqrt(by_data @ problem.terms.noise.action(by_data))
            if own.model is None:
                solves.extend(factors_of_solves(optimum.cost).values())
            return Derivatives()

        # The same code has been tested on the earlier levels.
        request = Request(rtol=max(optimum.rtol, 1e-4), verify=False if earlier else None)
        linear = optimum.linearise(qoi)
        self.impact = impact = optimum.answer(linear, request, read=read).impact
        self._solution = CoarseSolution(own, optimum, linear, impact, solves)
        self.level = Level(impact.qoi_value - impact.optimiser_error, step)

    def _built(self, mesh: fd.MeshGeometry, step: float | None) -> DiscreteProblem:
        # On the same mesh the forms are the same, and need not be derived again.
        own = self._solution
        library = own.optimum.cost.library if mesh is own.discrete.mesh else None
        other = built(self._settings.build, mesh, step, library)
        kinds = {(each.model is None, each.terms.is_complete) for each in (other, own.discrete)}
        if len(kinds) > 1:
            raise InputError("build must return the kind of problem that was analysed.")
        return other

    def _in_time(self) -> Array:
        level, own, orders = self.level, self._solution.discrete, self._settings.orders
        assert level.step is not None
        shorter = self._built(own.mesh, level.step / 2)
        if shorter.steps <= own.steps:
            raise InputError("With half the step, build must make a model with more times.")
        halved = EnrichedProblem(self._solution, shorter)
        steps, level.shorter = halved.contributions().steps, halved.total
        factor = _for_order(orders[1]) if orders else factor_in_time(level, self._earlier)
        if factor is None and self._earlier and self._earlier[-1].step == 2 * level.step:
            longer = -EnrichedProblem(self._solution, self._built(own.mesh, 2 * level.step)).total
            factor = plausible(ratio(longer, longer - halved.total))
        if factor is not None:
            level.time, level.time_factor = factor * halved.total, factor
            return factor * steps
        whole = EnrichedProblem(self._solution, self._built(own.mesh, level.step / 4)).total
        level.time_factor = plausible(ratio(halved.total, 2 * halved.total - whole))
        level.time = level.time_factor * halved.total if level.time_factor else whole
        if level.time_factor is None:
            self._doubts.append(("time", "the step is too long to show any order of convergence"))
        return _with_sum(steps, level.time, steps.sum(), np.abs(steps).sum())

    def _by_reconstruction(self, found: Reconstructed) -> tuple[float, str] | str:
        """The error and how it was found, or why it cannot be relied on."""
        observed = missed_by_reconstruction(self.level, self._earlier)
        is_singular = found.concentration > SINGULAR
        if found.roughness > (ROUGH if observed else ROUGH_ALONE) or found.variation > UNRESOLVED:
            return "the solutions vary too much from cell to cell"
        if observed is None:
            mesh = self._solution.discrete.mesh
            if mesh.comm.allreduce(mesh.cell_set.size) < FEWEST_ACROSS**mesh.topological_dimension:
                return "too many of the cells are at the rim"
            return (
                "the error gathers at a point" if is_singular else (found.total, "reconstruction")
            )
        missed, disagreement = observed
        share = ratio(missed, found.total + missed)
        if disagreement is None:  # Only at a singular point is the ratio steady from the start.
            disagreement = float(not is_singular or self._earlier[-1].roughness > ROUGH_ALONE)
        if abs(share) * disagreement > SLIGHT:
            if found.roughness <= ROUGH_ALONE < self._earlier[-1].roughness and not is_singular:
                return found.total, "reconstruction"  # That mesh was too rough to be a test.
            return "it did not predict the change from a coarser mesh"
        added = (
            f"with {share:.0%} added for what it missed there" if abs(share) >= 0.01 else "as it is"
        )
        return found.total + missed, f"reconstruction, tested on coarser meshes and taken {added}"

    def _beyond(
        self, finer: EnrichedProblem, own: Reconstructed | None, mesh: fd.MeshGeometry
    ) -> tuple[float, str]:
        """The whole error, from the part that the finer mesh removes."""
        gain, problem = finer.total, self._solution.discrete
        if orders := self._settings.orders:
            return _for_order(orders[0]) * gain, f"the given order {orders[0]:.3g}"
        factor = factor_in_space(self.level, self._earlier)
        # The order changes from level to level after a rough one, and toward a singular point.
        was_smooth = all(each.roughness <= ROUGH for each in self._earlier[-1:])
        is_steady = own is None or (was_smooth and own.concentration <= SINGULAR)
        if factor is not None and plausible(factor) and is_steady:
            return factor * gain, "the order that a coarser mesh showed"
        if own is not None:
            point = finer.near_optimum()
            left = reconstructed_error(finer.cost, point, finer.linear, finer.influence, mesh)
            if isinstance(left, Reconstructed):
                beyond = Level(self.level.value - self.level.time - gain, None)
                beyond.reconstructed, beyond.mismatch = left.total, left.mismatch
                missed, _ = missed_by_reconstruction(beyond, [self.level]) or (0.0, None)
                # Only at a singular point does what is missed shrink as slowly as the mismatch.
                whole = gain + left.total + missed * (left.concentration > SINGULAR)
                if plausible(ratio(whole, gain)) is None:
                    self._doubts.append(("space", IRREGULAR))
                return whole, "a reconstruction there"
        if factor is not None:
            self._doubts.append(("space", IRREGULAR))
        order = problem.model.orders[0] if problem.model else 2
        return _for_order(order) * gain, f"an assumed order of {order:g}"

    def _in_space(self) -> tuple[float, Array, Array, str]:
        """The error, raw shares of it by cell and by step, and how it was found."""
        solution, level, settings, reason = self._solution, self.level, self._settings, ""
        own, mesh = None, solution.discrete.mesh
        if settings.orders is None:
            influence = weights_of(solution.impact).influence
            found = reconstructed_error(
                solution.optimum.cost, solution.optimum.point, solution.linear, influence, mesh
            )
            if isinstance(found, str):
                reason = found
            else:
                own, level.reconstructed, level.mismatch = found, found.total, found.mismatch
                level.roughness = found.roughness
                if found.variation > UNRESOLVED:
                    self._doubts.append(("space", UNRESOLVED_MESH))
                if not isinstance(verdict := self._by_reconstruction(found), str):
                    if not settings.careful:
                        return verdict[0], found.cells, found.steps, verdict[1]
                else:
                    reason = verdict
        other = self._built(refined(mesh), level.step)
        if other.model and other.steps != solution.discrete.steps:
            raise InputError("With this step, build makes other times than those of the analysis.")
        warn_if_the_cost_depends_on_the_mesh(solution.discrete.terms, other.terms)
        shares = (finer := EnrichedProblem(solution, other)).contributions()
        level.finer = finer.total
        space, how = self._beyond(finer, own, other.mesh)
        because = f" (no reconstruction alone: {reason})" * bool(reason and not settings.careful)
        return space, shares.cells(), shares.steps, f"a finer mesh and {how}{because}"

    def result(self) -> DiscretisationError:
        level, mesh, impact = self.level, self._solution.discrete.mesh, self.impact
        in_time = 0.0 if level.step is None else self._in_time()
        space, cells, steps, method = self._in_space()
        require_finite(space + level.time, mesh.comm, "the discretisation error")
        cells = _with_sum(cells, space, steps.sum(), global_sum(mesh.comm, np.abs(cells).sum()))
        by_cell = function(fd.FunctionSpace(mesh, "DG", 0), cells)
        by_cell.rename("discretisation error")
        steps = _with_sum(steps, space, steps.sum(), np.abs(steps).sum())
        by_step = pd.DataFrame({"space": steps, "time": in_time}).rename_axis("step")
        sizes = {"space": abs(space), "time": abs(level.time)}
        least = max(MINOR * max(sizes.values()), ROUND_OFF * abs(impact.qoi_value))
        doubts = tuple(
            text for part, text in self._doubts if sizes[part] > least or text is UNRESOLVED_MESH
        )
        gradient = weights_of(impact).qoi_gradient
        return DiscretisationError(
            self._analysis,
            impact.qoi_value,
            float(space),
            float(level.time),
            by_cell,
            by_step,
            gradient,
            method,
            doubts,
        )


def _with_sum(shares: Array, wanted: float, total: float, magnitude: float) -> Array:
    """Scaled, unless they nearly cancel: then each takes a part of the change by its size."""
    if total and 0 < wanted / total < 4:
        return shares * wanted / total
    return shares + (wanted - total) * np.abs(shares) / (magnitude or 1.0)


def warn_of_doubts(error: DiscretisationError) -> None:
    if error.doubts:
        message = f"The discretisation error's estimate may mean little: {'; '.join(error.doubts)}."
        warnings.warn(message, TrustWarning, stacklevel=3)


def discretisation_error(
    analysis: Analysis,
    qoi: QoI,
    build: Builder,
    step: float | None = None,
    *,
    careful: bool = False,
    coarser: fd.MeshGeometry | None = None,
    orders: tuple[float, float] | None = None,
) -> DiscretisationError:
    """Estimate it with no further inversion on this mesh, and none on a finer one.

    In space it reconstructs the fields of this mesh, or where that cannot be relied on it weighs
    the residuals on a finer one. In time it weighs those of half and a quarter of the step.

    Parameters
    ----------
    qoi
        It must work on any mesh: take the mesh from its argument.
    build
        ``build(mesh, step)``, which made the analysed problem: a `FourDVar`, or your own
        ``ReducedFunctional``. Without a ``step`` it is called as ``build(mesh)``, and the error in
        time is left out.
    careful
        Whether to use the finer mesh in any case. That costs up to twice a solve there.
    coarser
        A coarser mesh of the same domain. The problem is solved there too, to observe the order.
    orders
        Of convergence in space and time, if you know them. They imply ``careful``.
    """
    settings, earlier = Settings(build, orders, careful), []
    own = as_discrete(problem_of(analysis))
    require_portable(qoi, own.model)
    mesh = own.mesh
    if orders is None and (coarser := coarser or coarsened(mesh)):
        if coarser.comm.allreduce(coarser.cell_set.size) >= mesh.comm.allreduce(mesh.cell_set.size):
            raise InputError("The coarser mesh must have fewer cells than that of the analysis.")
        rtol = max(problem_of(analysis).optimum.rtol, 1e-6)
        solved = built(build, coarser, step).solve(None, rtol, 0.0, "the coarser mesh")
        before = Estimate(solved, qoi, step, settings, [])
        before.result()
        earlier.append(before.level)
    error = Estimate(analysis, qoi, step, settings, earlier).result()
    warn_of_doubts(error)
    return error
