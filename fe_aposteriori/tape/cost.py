"""A reduced cost and its derivatives on flat arrays, and the gradients of users' own functions."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self, TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import AdjFloat, ReducedFunctional, stop_annotating

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Layout, function, global_sum
from ..interrupts import defers_interrupts, methods_defer_interrupts
from ..operators.library import Library
from .blocks import recording
from .compiled import Compiled, following_a_control, require_functional
from .index import Index, Item, Shifts, shift
from .members import failing_together
from .steps.array_steps import Combination, LeastSquares, Mark, Misfit
from .steps.step import Step, Variable
from .sweeps.checkpointing import CheckpointedSweeps, sweeps_of
from .sweeps.program import Copies, Hook, Seeds, Sweeps, ancestors
from .trajectory import Trajectory

# A function of the user's may use a quadrature rule that the tape drops.
FUNCTION_TOLERANCE = 1e-2
Result = TypeVar("Result")


def layout_of(functional: ReducedFunctional) -> Layout:
    """That of the controls, if the functional is one that the estimator can take."""
    require_functional(functional)
    if not isinstance(functional.functional, AdjFloat):
        raise TapeError("The cost must be a scalar, such as the result of assemble(... * dx).")
    if functional.derivative_components:
        raise TapeError("derivative_components is not supported: list only the true controls.")
    for control in functional.controls:
        if not isinstance(control.control, fd.Function):
            raise TapeError(
                f"A control must be a Function, not a {type(control.control).__name__}. "
                "For a scalar, use a Function in FunctionSpace(mesh, 'R', 0)."
            )
    return Layout.of(functional.controls.delist([each.control for each in functional.controls]))


def marked_states(tape: Compiled, trajectory: Trajectory) -> list[Variable]:
    if not isinstance(trajectory, Trajectory):
        raise InputError(f"Expected a Trajectory, not a {type(trajectory).__name__}.")
    if not len(trajectory):
        raise TapeError(
            "The trajectory has no states. Call trajectory.mark(u) while annotation is on "
            "(continue_annotation())."
        )
    states = [mark.output for mark in tape.marks if mark.trajectory is trajectory]
    if len(states) != len(trajectory):
        raise TapeError(
            "The states were marked on another tape than the cost's, or that tape has been "
            "cleared or pruned since."
        )
    return states


@methods_defer_interrupts
class TapedCost:
    """A reduced cost j(θ) and its derivatives, each at the point that it is asked for.

    It has a copy of the program to itself, so no answer depends on the calls that came before.
    It is the sum of what the ``members`` of an ensemble hold. Its least-squares steps
    are its ``terms``.
    """

    def __init__(
        self,
        tape: Compiled,
        layout: Layout,
        states: Sequence[Variable],
        scale: float = 1.0,
        members: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        if not tape.result.varies:
            raise TapeError(
                "The cost does not depend on the control. Is annotation on, and was the Control "
                "made before its Function was overwritten?"
            )
        self.layout, self.scale, self.members = layout, float(scale), members
        self.evaluations = self.gradients = self.hessian_actions = 0
        self.library = tape.library
        self.program, self.controls, self.cost = tape.program, tape.controls, tape.result
        self.states, self.index = list(states), Index.of(tape)
        self.shifts: Shifts = ()
        self._frozen: Collection[Step] = ()
        self._lacking: list[tuple[float, Step]] = []
        self._take_copy(())

    def _take_copy(self, shifts: Shifts, keep_all: bool = False) -> Copies:
        copies = Copies()
        self.program, self.index = self.program.copy(copies), self.index.on(copies)
        self.program.limit = None if keep_all else self.program.limit
        self.controls, self.cost = [copies[each] for each in self.controls], copies[self.cost]
        self.states = [copies[each] for each in self.states]
        self.shifts = [*self.shifts, *shifts]
        shift(self.program, self.index, shifts)
        needed = ancestors(self.program.steps, [self.cost])
        self.terms = [step for step in needed if isinstance(step, LeastSquares)]
        self._results = [self.cost, *self.states, *self.index.numbers.values()]
        for term in self.terms:
            self._results += self.index.runs.get(term.output, [])[: term.misfit.states_needed]
        # The states count as sources, since model errors enter through all of them.
        self.sweeps = sweeps_of(self.program, self.controls + self.states, self._results)
        self.used = {
            v for step in ancestors(self.sweeps.needed, self._results) for v in step.causes
        }
        self._has_gradient = False
        return copies

    def twin(self, seeds: Seeds) -> tuple[Self, Seeds]:
        """The same cost on variables of its own, and some seeds on those."""
        copies = (other := copy.copy(self))._take_copy(())
        return other, {copies[variable]: seed for variable, seed in seeds.items()}

    def keeping_all(self) -> Self:
        """The same cost with no limit on memory."""
        (other := copy.copy(self))._take_copy((), keep_all=True)
        return other

    def shifted(self, shifts: Shifts = (), misfits: Mapping[int, Misfit] | None = None) -> Self:
        """The same cost on variables of its own, with something added to some inputs.

        ``misfits`` take the place of those that some of the ``terms`` have, by position.
        """
        other = copy.copy(self)
        other._take_copy(shifts)
        other.evaluations = other.gradients = other.hessian_actions = 0
        other.use(misfits or {})
        return other

    def use(self, misfits: Mapping[int, Misfit]) -> None:
        """Other penalties on the predictions of some of the ``terms``, by position."""
        for position, misfit in misfits.items():
            self.terms[position].misfit = misfit
            self.sweeps.outdate(self.terms[position])

    def observing(self, misfit: Misfit, steps: Sequence[Step], inputs: Sequence[Variable]) -> Self:
        """A copy with one more term, the last, of ``inputs`` that some further steps compute."""
        other = copy.copy(self)
        term = LeastSquares(misfit, inputs)
        total = Combination([(1.0, self.cost), (0.0, term.output)], None)
        for step in (*steps, term, total):
            step.output.varies = True
        other.program = replace(self.program, steps=[*self.program.steps, *steps, term, total])
        other.cost = total.output
        other._take_copy(())
        return other

    def rescale(self, scale: float) -> None:
        self._has_gradient &= scale == self.scale
        self.scale = scale

    def curvature_of(self, point: Array, steps: Collection[Step], direction: Array) -> float:
        """v·∇²j v, for the part of the cost that some of this member's numbers make."""
        self.gradient(point)
        seeds = {step.output: step.output.or_zero(step.output.adjoint) for step in steps}
        curvature = 0.0
        if seeds:
            self._has_gradient = False
            sweeps = sweeps_of(self.program, self.controls, list(seeds))
            pieces = self.layout.split(direction.copy())
            sweeps.forward()
            sweeps.adjoint(seeds)
            sweeps.tangent(dict(zip(self.controls, pieces)))
            sweeps.second_adjoint({})
            pairs = zip(self.controls, pieces)
            curvature = sum(
                v.dot(v.or_zero(v.second), own) for v, own in pairs if v in sweeps.active
            )
        return global_sum(self.members, float(curvature))

    @contextmanager
    def tracing(self, inputs: Sequence[Variable]) -> Iterator[None]:
        """Inside it, the reverse sweeps go on to these variables."""
        usual = self.sweeps
        if inputs:
            sources = [*self.controls, *self.states, *inputs]
            self.sweeps = sweeps_of(self.program, sources, self._results, self._frozen)
            self._has_gradient = False
        try:
            yield
        finally:
            self.sweeps = usual

    @contextmanager
    def freezing(self, steps: Collection[Step]) -> Iterator[None]:
        """Inside it, the cost lacks these terms."""
        self.gradient(self.point)
        self._lacking = [(step.output.or_zero(step.output.adjoint)[0], step) for step in steps]
        usual, self._frozen, self._has_gradient = self.sweeps, steps, False
        self.sweeps = sweeps_of(self.program, self.controls + self.states, self._results, steps)
        try:
            yield
        finally:
            self.sweeps, self._frozen, self._has_gradient = usual, (), False
            self._lacking = []

    @property
    def point(self) -> Array:
        return np.concatenate([each.value for each in self.controls])

    def value(self, point: Array) -> float:
        self.program.require_still_meshes()
        pairs = zip(self.controls, self.layout.split(point))
        if moved := [(each, values) for each, values in pairs if not each.holds(values)]:
            self.evaluations += 1
            self.program.start_pass()
            for control, values in moved:
                control.value = values.copy()
        had_gradient, self._has_gradient = self._has_gradient, False
        with failing_together(self.members):
            has_moved = self.sweeps.forward()
        self._has_gradient = had_gradient and not has_moved
        lacking = sum(weight * step.output.value[0] for weight, step in self._lacking)
        return global_sum(self.members, float(self.cost.value[0] * self.scale - lacking))

    def of_controls(self, slot: str) -> Array:
        own = np.concatenate([each.or_zero(getattr(each, slot)) for each in self.controls])
        return global_sum(self.members, own)

    def gradient(self, point: Array) -> Array:
        self.value(point)
        with failing_together(self.members):
            if not self._has_gradient:
                self.sweeps.adjoint({self.cost: np.array([self.scale])})
                self._has_gradient = True
                self.gradients += 1
        return self.of_controls("adjoint")

    def tangent(self, point: Array, direction: Array, after: Hook | None = None) -> None:
        """Leave on every variable its derivative along a direction."""
        self.value(point)
        seeds = dict(zip(self.controls, self.layout.split(direction.copy())))
        with failing_together(self.members):
            self.sweeps.tangent(seeds, after)

    def pull_back(self, point: Array, seeds: Seeds) -> Array:
        """The gradient with respect to the control of Σ seed · variable."""
        self.value(point)
        self._has_gradient = False
        with failing_together(self.members):
            self.sweeps.adjoint(seeds)
        return self.of_controls("adjoint")

    def hessian(self, point: Array, direction: Array, seeds: Seeds | None = None) -> Array:
        """∇²j times a direction, plus the gradient of Σ seed · variable."""
        self.gradient(point)
        self.hessian_actions += 1
        with failing_together(self.members):
            self.sweeps.tangent(dict(zip(self.controls, self.layout.split(direction.copy()))))
            self.sweeps.second_adjoint(seeds or {})
        return self.of_controls("second")

    def hessian_by_step(self, point: Array, direction: Array, seeds: Seeds) -> Iterator[Step]:
        """Under a limit on memory: as `Sweeps.revisited`, for a new action."""
        assert isinstance(self.sweeps, CheckpointedSweeps)
        self.gradient(point)
        self.tangent(point, direction)
        return self.sweeps.second_adjoint_by_step(seeds)

    def state_values(self, point: Array, steps: Sequence[int] | None = None) -> list[fd.Function]:
        self.value(point)
        states = self.states if steps is None else [self.states[k] for k in steps]
        return [function(v.space, own) for v, own in zip(states, self.sweeps.values_of(states))]

    @property
    def marks(self) -> list[Mark]:
        states = set(self.states)
        return [s for s in self.program.steps if isinstance(s, Mark) and s.output in states]

    def solves_by_step(self) -> list[list[Step]]:
        """For each step, the solves between its two marks on which the new state depends."""
        steps = self.program.steps
        position = {step: index for index, step in enumerate(steps)}
        ends = [position[mark] for mark in self.marks]
        return [
            [step for step in ancestors(steps[start + 1 : end + 1], [state]) if step.is_solve]
            for start, end, state in zip(ends, ends[1:], self.states[1:])
        ]


def traced(
    compute: Callable[[], Result],
    arguments: Sequence[fd.Function],
    seed: Callable[[Result], Array | float],
    library: Library | None = None,
) -> tuple[Result, Array | float, Compiled | None]:
    """The result of users' code, its ``seed``, and its compiled tape if it is on one."""
    with recording() as tape:
        sources = [argument.create_block_variable() for argument in arguments]
        for source in sources:
            source.save_output()
        result = compute()
        variable = getattr(result, "block_variable", None)
    with stop_annotating():
        weight = seed(result)
    if variable is None:
        return result, weight, None
    own = Compiled(tape, sources, variable, library, is_fresh=True, tolerance=FUNCTION_TOLERANCE)
    if own.flaw:
        raise TapeError(f"A QoI or an error function cannot be differentiated. {own.flaw}")
    own.warn()
    return result, weight, own


@defers_interrupts
def differentiate(
    compute: Callable[[], Result],
    arguments: Sequence[fd.Function],
    seed: Callable[[Result], Array | float],
    library: Library | None = None,
    items: Sequence[Item] = (),
    shifts: Shifts = (),
) -> tuple[Result | float, list[Array | None]]:
    """Run users' Firedrake code on a scratch tape, and pull a weight back to its arguments.

    ``seed`` checks the result of ``compute`` and gives that weight. The gradient for an argument
    on which the result does not depend is None. Those for ``items``, which the code may read
    without being given them, follow. With ``shifts`` the result must be a number.
    """
    result, weight, own = traced(compute, arguments, seed, library)
    if own is None:
        return result, [None] * (len(arguments) + len(items))
    gradients = pulled_back(own, weight, items, shifts)
    return float(own.result.value[0]) if shifts else result, gradients


def pulled_back(
    own: Compiled, weight: Array | float, items: Sequence[Item], shifts: Shifts
) -> list[Array | None]:
    """The gradients that `differentiate` gives, of what was `traced`."""
    used = {own.result}.union(*(s.causes for s in ancestors(own.program.steps, [own.result])))
    if any(own.reader.leaves.get(each) in following_a_control for each in used):
        warnings.warn(
            "A QoI or an error function reads a state or control of the recorded script, whose "
            "derivative is then missed. Use the x and m that the function is given.",
            TrustWarning,
            stacklevel=2,
        )
    index = Index.of(own)
    held = [[each for each in index.held_by(item) if each in used] for item in items]
    shift(own.program, index, shifts)
    sweeps = Sweeps(own.program, sum(held, own.controls), [own.result])
    if shifts:
        own.program.start_pass()
        sweeps.forward()
    sweeps.adjoint({own.result: np.atleast_1d(weight)})
    return [each.adjoint for each in own.controls] + [
        np.sum([v.or_zero(v.adjoint) for v in each], axis=0) if each else None for each in held
    ]
