"""The tape of a 4D-Var problem, and the linear maps that it defines."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Control, ReducedFunctional, Tape

from ..exceptions import TapeError
from ..fields.arrays import Array, Layout, enlist
from ..models.model import Model, states_of
from ..operators.library import Library
from ..tape.array_steps import Combination, LeastSquares, Linear
from ..tape.blocks import least_squares, recording
from ..tape.compiled import Compiled, Watch
from ..tape.cost import TapedCost, marked_states
from ..tape.forgetful import ForgetfulTape
from ..tape.step import Step, Variable
from ..tape.trajectory import Trajectory
from .misfits import BackgroundMisfit, DataMisfit


def _compiled(
    tape: Tape,
    controls: Sequence[Control],
    cost: AdjFloat,
    library: Library,
    limit: float | None = None,
) -> Compiled:
    sources = [each.block_variable for each in controls]
    copy = Compiled(tape, sources, cost.block_variable, library, is_fresh=True, limit=limit)
    if copy.flaw:
        raise TapeError(copy.flaw)
    return copy


def record(
    model: Model,
    layout: Layout,
    point: Array,
    background: BackgroundMisfit,
    data: Sequence[DataMisfit],
    library: Library,
) -> tuple[ReducedFunctional, Trajectory, Compiled]:
    """An ordinary tape of the cost, with its states and its compiled copy."""
    trajectory, states = Trajectory(), list[fd.Function]()
    with recording() as tape:
        whole = layout.whole
        fields, shown = enlist(whole.functions(point)), len(layout.shown.spaces)
        controls = [Control(each) for each in fields]
        total = least_squares(background, fields)
        for state in states_of(model, layout.delist(fields[:shown]), fields[shown:]):
            trajectory.mark(state)
            states.append(state)
        for each in data:
            total += least_squares(each, each.observed_fields(states))
        functional = ReducedFunctional(total, whole.delist(controls))
    return functional, trajectory, _compiled(tape, controls, total, library)


def record_within(
    limit: float,
    model: Model,
    layout: Layout,
    point: Array,
    background: BackgroundMisfit,
    data: Sequence[DataMisfit],
    library: Library,
) -> tuple[Trajectory, Compiled, list[DataMisfit]]:
    """With few states in memory at any time. The misfits read what was measured of each."""
    trajectory, observed = Trajectory(), [Trajectory() for _ in data]
    with recording(tape := ForgetfulTape()):
        fields, shown = enlist(layout.whole.functions(point)), len(layout.shown.spaces)
        controls = [Control(each) for each in fields]
        total = least_squares(background, fields)
        for k, state in enumerate(states_of(model, layout.delist(fields[:shown]), fields[shown:])):
            trajectory.mark(state)
            for each, own in zip(data, observed):
                if (seen := each.observed_field(k, state)) is not None and seen is not state:
                    own.mark(seen)
            tape.forget()
    copy = _compiled(tape, controls, total, library, limit)
    states = marked_states(copy, trajectory)
    steps, terms, misfits = (
        list[Step](),
        [(1.0, copy.result)],
        [each.on_channels() for each in data],
    )
    for each, misfit, own in zip(data, misfits, observed):
        read = marked_states(copy, own) if len(own) else [states[k] for k in each.steps]
        maps = each.channels, each.from_channels
        samples = [Linear("misfit", None, (v, *maps)) for v in read]
        steps += [*samples, LeastSquares(misfit, [sample.output for sample in samples])]
        terms.append((1.0, steps[-1].output))
    for step in (*steps, Combination(terms, None)):
        copy.result = copy.reader.add(step)
    return trajectory, copy, misfits


class Recording:
    """The compiled cost. Arrays over observations run through all the sets in turn."""

    def __init__(
        self, tape: Compiled, trajectory: Trajectory, layout: Layout, data: Sequence[DataMisfit]
    ) -> None:
        self.cost = TapedCost(tape, layout, marked_states(tape, trajectory))
        self.inputs = Watch(tape)
        steps = (step for step in self.cost.program.steps if isinstance(step, LeastSquares))
        self._misfits = [step for step in steps if step.misfit in data]
        self._data = data
        self._ends = np.cumsum([each.share.count for each in data])[:-1]

    def _gathered(self, shares: Iterable[Array]) -> Array:
        return np.concatenate([each.share.gathered(own) for each, own in zip(self._data, shares)])

    def prediction(self, point: Array) -> Array:
        """H(x(θ))."""
        self.cost.value(point)
        return self._gathered(step.prediction for step in self._misfits)

    def latest_tangent(self) -> Array:
        """The change of the prediction in the latest tangent sweep."""
        return self._gathered(step.prediction_tangent for step in self._misfits)

    def latest_slope(self) -> Array:
        """The misfit's gradient by the prediction: R⁻¹ (H(x) − y), or ρ′ for a robust loss."""
        return self._gathered(step.weighted for step in self._misfits)

    def latest_sensitivities(self) -> Array:
        """−R⁻¹ times the latest tangent. For a robust loss, ρ″ takes the place of R⁻¹."""
        return -self._gathered(step.curvature(step.prediction_tangent) for step in self._misfits)

    @contextmanager
    def leaving_out(self, mask: Array) -> Iterator[None]:
        """Inside it, the cost lacks these observations."""
        try:
            for step, misfit, own in zip(self._misfits, self._data, np.split(mask, self._ends)):
                step.use(misfit.without(own))
            yield
        finally:
            for step, misfit in zip(self._misfits, self._data):
                step.use(misfit)

    def observe(self, point: Array, direction: Array) -> Array:
        """G δθ, where G is the Jacobian of the prediction."""
        self.cost.tangent(point, direction)
        return self.latest_tangent()

    def observe_transposed(self, point: Array, weights: Array) -> Array:
        """Gᵀ w."""
        seeds: dict[Variable, Array] = {}
        for step, each, part in zip(self._misfits, self._data, np.split(weights, self._ends)):
            for variable, seed in zip(step.inputs, each.transpose(part[each.share.rows])):
                seeds[variable] = seeds.get(variable, 0.0) + seed
        return self.cost.pull_back(point, seeds)
