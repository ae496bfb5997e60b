"""The error in space, from the fields on this mesh alone (after Becker and Vexler).

M = E + L′(y) y¹ is the QoI with the Lagrangian's derivative along the impact factors. It equals the
QoI at the optimum of any discretisation, and is stationary in all its fields. So with each field
replaced by a better one, it gives the exact QoI up to products of two of their remaining errors.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..fields.arrays import Array, Space, global_sum, local_size, view
from ..fields.cells import sum_over_cells
from ..fields.reconstruction import can_reconstruct
from ..impact.qoi import LinearisedQoI, steps_of
from ..operators.form_engine import FormEngine
from ..operators.interpolation import Interpolation
from ..operators.library import Library
from ..operators.refinement_gain import Reconstructions, RefinementGain
from ..operators.slots import terminals_of
from ..tape.cost import TapedCost
from ..tape.steps.array_steps import LeastSquares
from ..tape.steps.form_steps import FieldStep
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Pieces, Step, Variable
from ..tape.sweeps.program import ancestors
from .reconstructible import is_on, obstacle

# A vertex may hold this many times the mean share of the indicators, and be no singular point.
FAIR_SHARES = 8
# A field that varies by less than this share of its size has only round-off to be rough.
UNIFORM = 1e-6
# A fixed field whose detail is this share of its range, at some node, has a jump.
JUMP = 0.03


@dataclass(frozen=True)
class Reconstructed:
    """The computed QoI minus the exact one, by cell and by step.

    Attributes
    ----------
    mismatch
        By how much the textbook's formula, half of M's first derivative, differs. It is large
        where the reconstruction is poor, and so follows the part of the error that is missed.
    roughness
        The solutions' missing detail over their variation: 0.1 at seven cells to a wavelength.
    variation
        Their variance from node to node over the whole: a half at four cells to a wavelength. A fit
        takes shorter waves for noise, so the roughness does not show them.
    concentration
        The largest share of the indicators' magnitudes that one vertex holds, beyond a fair one.
    """

    cells: Array
    steps: Array
    mismatch: float
    roughness: float
    variation: float
    concentration: float

    @property
    def total(self) -> float:
        return float(self.steps.sum())


class _Gains:
    """The change of each term of M, summed at the nodes and by step."""

    def __init__(self, mesh: fd.MeshGeometry, steps: int) -> None:
        self.known, self.steps = Reconstructions(mesh), np.zeros(steps)
        self.nodal: dict[Space, Array] = defaultdict(float)
        self.squares: dict[object, Array] = defaultdict(float)
        self._gains: dict[object, RefinementGain] = {}
        self._library, self.mismatch = Library(), 0.0

    def _add(self, at: int, space: Space, products: Array) -> None:
        """A term that is not linear in the details has two rows, as from `RefinementGain`."""
        at_start, halfway = np.broadcast_to(products, (2, products.shape[-1]))
        self.nodal[space] += halfway
        self.steps[min(at, len(self.steps) - 1)] += halfway.sum()
        self.mismatch += halfway.sum() - at_start.sum() / 2

    def _note_roughness(self, solution: Variable) -> None:
        """Of a mixed field, the first part stands for all."""
        if (space := solution.space) is None or not is_on(self.known.mesh, space):
            return
        size, comm = local_size(next(iter(self.known.richer(space)))), self.known.mesh.comm
        for slot in ("value", "tangent"):
            field, detail = (each[:size] for each in self.known.of(space, getattr(solution, slot)))
            count, total, square = global_sum(comm, np.array([size, field.sum(), field @ field]))
            spread = (field - total / count) @ (field - total / count)
            if global_sum(comm, spread) > UNIFORM**2 * square:
                variation = self.known.variation(space, getattr(solution, slot))
                self.squares[space, slot] += np.array([detail @ detail, spread, *variation])

    def has_jump(self, variable: Variable) -> bool:
        """Such a field is another one on a finer mesh, as is the weight of a flux."""
        space, comm = variable.space, self.known.mesh.comm
        if space is None or ufl.duals.is_dual(space) or not is_on(self.known.mesh, space):
            return False
        if len(space) > 1 or not can_reconstruct(space):
            return False
        field, detail = self.known.of(space, variable.value)
        ends = field.max(initial=-np.inf), -field.min(initial=np.inf), np.abs(detail).max(initial=0)
        highest, lowest, largest = np.max(comm.allgather(ends), axis=0)
        return bool(largest > JUMP * (highest + lowest) + UNIFORM * abs(highest))

    def of_form(
        self,
        at: int,
        step: SolveStep | FieldStep,
        along: tuple[int, ...],
        p: Array | None,
        q: Array | None,
    ) -> None:
        assert isinstance(engine := step.engine, FormEngine)
        if engine.form.mesh is not self.known.mesh or (p is None and q is None):
            return
        if not any(map(self.known.applies_to, engine.form.slots.items)) and not engine.form.space:
            return
        if (engine, along) not in self._gains:
            self._gains[engine, along] = RefinementGain(*engine.form.lagrangian(along), self.known)
        assert step.site is not None
        tangents = [each.tangent for each in _slots(step)]
        gain = self._gains[engine, along]([*step.site.values, *(tangents[k] for k in along), q, p])
        self._add(at, self.known.vertices, -gain if step.is_solve else gain)
        if isinstance(step, SolveStep):
            self._note_roughness(step.output)

    def of_sampling(self, at: int, step: FieldStep, p: Array | None, q: Array | None) -> None:
        """An interpolation to points, or to another mesh, sees the detail between the nodes."""
        assert isinstance(old := step.engine, Interpolation)
        slots = [k for k, each in enumerate(old.slots.items) if self.known.applies_to(each)]
        if not slots or is_on(self.known.mesh, old.space):
            return
        items, values = list(old.slots.items), list(step.site.values)
        tangents: Pieces = [each.tangent for each in step.inputs]
        details = {}
        for k in slots:
            items[k] = fd.Function(self.known.richer(space := items[k].function_space()))
            values[k], of_value = self.known.of(space, values[k])
            tangents[k], of_tangent = self.known.of(space, tangents[k])
            values[k], tangents[k] = values[k] + of_value / 2, tangents[k] + of_tangent / 2
            details[k] = of_value, of_tangent
        expression = ufl.replace(old.expression, dict(zip(old.slots.items, items)))
        engine = self._library.interpolation(expression, items, old.space, old.options)
        site, along = engine.site(values), {k: t for k, t in enumerate(tangents) if t is not None}
        for k in slots:
            curvature = None if p is None or isinstance(expression, fd.Function) else (p, along)
            weights = engine.pull_back(site, k, q, curvature), engine.pull_back(site, k, p)
            for weight, detail in zip(weights, details[k]):
                if weight is not None:
                    self._add(at, items[k].function_space(), weight * detail)

    def of_misfit(self, step: LeastSquares, times: Sequence[int]) -> None:
        """``times`` are the steps of its fields."""
        if step.output.adjoint is None or step.output.tangent is None:
            return
        misfit, scale = step.misfit, step.output.adjoint[0]
        assert misfit.terms is not None
        terms = misfit.terms(step.prediction - misfit.target, step.prediction_tangent)
        for k, term in enumerate(terms):
            spaces = [each.function_space() for each in term.form.arguments()]
            if not is_on(self.known.mesh, spaces[0]):
                continue
            constants = terminals_of(term.form)
            if (key := (term.form.signature(), *spaces)) not in self._gains:
                fields = list(map(fd.Function, spaces))
                functional = ufl.replace(term.form, dict(zip(term.form.arguments(), fields)))
                self._gains[key] = RefinementGain(functional, [*fields, *constants], self.known)
            gain = self._gains[key]([term.left, term.right, *map(view, constants)])
            at = times[k * len(times) // len(terms)]
            self._add(at, self.known.vertices, scale * term.weight * gain)
        if not is_on(self.known.mesh, space := step.inputs[0].space):
            return
        if sample := misfit.sampler(richer := self.known.richer(space)):
            by_value, by_tangent = step.curvature(step.prediction_tangent), step.weighted
            for slot, weights in (("value", by_value), ("tangent", by_tangent)):
                for at, variable, dual in zip(times, step.inputs, sample(weights)):
                    detail = self.known.of(space, getattr(variable, slot))[1]
                    self._add(at, richer, scale * dual * detail)


def _slots(step: SolveStep | FieldStep) -> list[Variable]:
    own = [step.output, *step.inputs] if step.is_solve else step.inputs
    assert step.site is not None
    return own[: len(step.site.values)]


def _varying_slots(steps: Sequence[Step]) -> dict[object, tuple[int, ...]]:
    """Over all the steps of each form, so that one kernel serves them."""
    found: dict[object, set[int]] = defaultdict(set)
    for step in (each for each in steps if isinstance(each, SolveStep | FieldStep)):
        found[step.engine] |= {k for k, each in enumerate(_slots(step)) if each.tangent is not None}
    return {engine: tuple(sorted(slots)) for engine, slots in found.items()}


def _multipliers(step: SolveStep | FieldStep, was_swept: bool) -> tuple[Array | None, Array | None]:
    output = step.output
    if not isinstance(step, SolveStep):
        return output.adjoint, output.second
    if output.adjoint is None and output.second is None:
        return None, None
    if not was_swept:
        nothing = [False] * len(step.inputs)
        step.adjoint(output.or_zero(output.adjoint), nothing)
        step.second_adjoint(output.second, nothing)
    return None if output.adjoint is None else step.multiplier, step.second_multiplier


@no_annotations
def reconstructed_error(
    cost: TapedCost, point: Array, linear: LinearisedQoI, influence: Array, mesh: fd.MeshGeometry
) -> Reconstructed | str:
    """Or why there is none."""
    steps = ancestors(cost.sweeps.needed, [cost.cost, *linear.seeds])
    of_qoi = steps_of(linear.qoi, cost, point)
    if reason := obstacle(steps, mesh) or obstacle(of_qoi, mesh):
        return reason
    # What no control affects, such as a spin-up, has an error too.
    fixed = [
        s.output for s in steps if isinstance(s, SolveStep | FieldStep) and s.kind != "interpolate"
    ]
    with cost.tracing([each for each in fixed if each not in cost.sweeps.active]):
        cost.hessian(point, -influence, linear.seeds)
        swept = set(cost.sweeps.steps)
    marks = {state: k for k, state in enumerate(cost.states)}
    gains, at, along = _Gains(mesh, max(len(marks) - 1, 1)), 0, _varying_slots(steps)

    forms = [step for step in (*steps, *of_qoi) if isinstance(step, SolveStep | FieldStep)]
    given = dict.fromkeys(each for step in forms for each in _slots(step) if not each.varies)
    if any(map(gains.has_jump, given)):
        return "a fixed field has a jump, or is rough"

    def add(
        step: SolveStep | FieldStep, slots: tuple[int, ...], p: Array | None, q: Array | None
    ) -> None:
        if isinstance(step, FieldStep) and isinstance(step.engine, Interpolation):
            gains.of_sampling(at, step, p, q)
        else:
            gains.of_form(at, step, slots, p, q)

    for step in steps:
        at = marks.get(step.output, at)
        if isinstance(step, SolveStep | FieldStep):
            add(step, along[step.engine], *_multipliers(step, step in swept))
        elif isinstance(step, LeastSquares):
            gains.of_misfit(step, [marks.get(each, 0) for each in step.inputs])
    at = min((marks[each] for each in linear.seeds if each in marks), default=0)
    for step in of_qoi:
        if isinstance(step, SolveStep | FieldStep) and step.output.adjoint is not None:
            weight = step.output.adjoint
            if isinstance(step, SolveStep) and step.site:
                weight = step.engine.linear.solve(step.site, weight, transpose=True)
            add(step, (), None, weight)
    cells = np.zeros(mesh.cell_set.size)
    for space, products in gains.nodal.items():
        cells -= sum_over_cells(space, products, mesh)
    squares = [global_sum(mesh.comm, each) for each in gains.squares.values()]
    roughness = max(
        (np.sqrt(detail / whole) for detail, whole, *_ in squares if whole), default=0.0
    )
    variation = max((within / whole for *_, within, whole in squares if whole), default=0.0)
    sizes = np.abs(gains.nodal[gains.known.vertices])
    largest, whole = (
        max(mesh.comm.allgather(np.max(sizes, initial=0))),
        global_sum(mesh.comm, np.sum(sizes)),
    )
    concentration = largest / (whole or 1.0) - FAIR_SHARES / gains.known.vertices.dim()
    by_step, mismatch = -global_sum(mesh.comm, gains.steps), global_sum(mesh.comm, gains.mismatch)
    return Reconstructed(cells, by_step, mismatch, roughness, variation, concentration)
