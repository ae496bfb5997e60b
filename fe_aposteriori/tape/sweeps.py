"""Forward, tangent, adjoint and second-order sweeps over a tape, on flat arrays."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import GenericSolveBlock
from pyadjoint import AdjFloat, Block, ReducedFunctional, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..exceptions import InputError, TapeError, TrustWarning
from ..fields.arrays import Array, Layout, function, local_size
from .blocks import ArrayBlock, IdentityBlock, optional_view, recording, value_of
from .interpolation import repair
from .solve_block import SolveBlock
from .trajectory import Trajectory

Seeds = Mapping[BlockVariable, Array]


def derivative_of(variable: BlockVariable, slot: str) -> Array:
    """A copy of a variable's ``tlm_value``, ``adj_value`` or ``hessian_value``."""
    values = optional_view(getattr(variable, slot))
    if values is None:
        return np.zeros(local_size(variable.output.function_space()))
    return values.copy()


def inputs_of(block: Block) -> list[BlockVariable]:
    """A block's inputs, but for a solver's first guess."""
    inputs = block.get_dependencies()
    if isinstance(block, SolveBlock) and block.guess is not None:
        return inputs[1:]
    if isinstance(block, GenericSolveBlock) and not block.linear:
        return [variable for variable in inputs if variable.output is not block.func]
    return inputs


def ancestors(blocks: Sequence[Block], variables: Sequence[BlockVariable]) -> list[Block]:
    """The blocks that these variables depend on, in the tape's order."""
    needed, found = set(variables), []
    for block in reversed(blocks):
        if not needed.isdisjoint(block.get_outputs()):
            needed.update(block.get_dependencies())
            found.append(block)
    return found[::-1]


def descendants(blocks: Sequence[Block], variables: Sequence[BlockVariable]) -> set[BlockVariable]:
    """These variables, and all that depend on them."""
    reached = set(variables)
    for block in blocks:
        if not reached.isdisjoint(block.get_dependencies()):
            reached.update(block.get_outputs())
    return reached


class Sweeps:
    """The part of a tape between some sources and some results, traced once for many sweeps."""

    def __init__(
        self,
        blocks: Sequence[Block],
        sources: Sequence[BlockVariable],
        results: Sequence[BlockVariable],
    ) -> None:
        needed = ancestors(blocks, results)
        self.active = descendants(needed, sources)
        self.blocks = [b for b in needed if not self.active.isdisjoint(b.get_dependencies())]
        readers = Counter(each for block in blocks for each in block.get_dependencies())
        made_by_ours = {b.get_outputs()[0] for b in needed if isinstance(b, ArrayBlock)}
        for block in needed:
            repair(block)
            if isinstance(block, ArrayBlock):
                block.reuses_fields = True
            if isinstance(block, IdentityBlock):
                # Stock blocks may change what they are handed.
                (field,) = block.get_dependencies()
                block.shares_fields = readers[field] == 1 and field in made_by_ours
        touched = (v for b in self.blocks for v in (*b.get_dependencies(), *b.get_outputs()))
        self._variables = self.active.union(touched, results)

    @contextmanager
    def seeded(self, slot: str, seeds: Mapping[BlockVariable, Any]) -> Iterator[None]:
        for variable in self._variables:
            setattr(variable, slot, None)
        for variable, seed in seeds.items():
            if isinstance(seed, np.ndarray):
                space = variable.output.function_space()
                seed = function(space if slot == "tlm_value" else space.dual(), seed)
            setattr(variable, slot, seed)
        for variable in self.active:
            variable.is_control_dependent = True
        try:
            with stop_annotating():
                yield
        finally:
            for variable in self.active:
                variable.is_control_dependent = False

    def tangent(self, seeds: Mapping[BlockVariable, Any]) -> None:
        with self.seeded("tlm_value", seeds):
            for block in self.blocks:
                block.evaluate_tlm(markings=True)

    def adjoint(self, seeds: Mapping[BlockVariable, Any]) -> None:
        with self.seeded("adj_value", seeds):
            for block in reversed(self.blocks):
                block.evaluate_adj(markings=True)

    def second_adjoint(self, seeds: Mapping[BlockVariable, Any]) -> None:
        with self.seeded("hessian_value", seeds):
            for block in reversed(self.blocks):
                block.evaluate_hessian(markings=True)


def _check_functional(functional: Any, trajectory: Any) -> None:
    if not isinstance(functional, ReducedFunctional):
        raise TapeError(
            f"The cost must be a ReducedFunctional, not a {type(functional).__name__}: "
            "the estimate needs its tape and its Hessian."
        )
    if not isinstance(trajectory, Trajectory):
        raise InputError(f"Expected a Trajectory, not a {type(trajectory).__name__}.")
    if functional.tape._checkpoint_manager is not None:
        raise TapeError(
            "The tape has a checkpoint schedule, which pyadjoint's Hessian actions bypass. "
            "Record it again without enable_checkpointing."
        )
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
    if not len(trajectory):
        raise TapeError(
            "The trajectory has no states. Call trajectory.mark(u) while annotation is on "
            "(continue_annotation())."
        )
    if not set(trajectory._marks) <= set(functional.tape.get_blocks()):
        raise TapeError(
            "The states were marked on another tape than the cost's, or that tape has been "
            "cleared or pruned since."
        )


class TapedCost:
    """A reduced cost j(θ) and its derivatives, each at the point that it is asked for.

    pyadjoint's answers depend on the calls that came before. This class notices when anyone has
    moved the tape, and puts it back first.
    """

    def __init__(self, functional: ReducedFunctional, trajectory: Trajectory) -> None:
        _check_functional(functional, trajectory)
        self.functional, self.trajectory = functional, trajectory
        self.controls = [control.block_variable for control in functional.controls]
        self.layout = Layout.of(functional.controls.delist([c.output for c in self.controls]))
        self.states = [mark.get_outputs()[0] for mark in trajectory._marks]
        self.cost = functional.functional.block_variable
        blocks = list(functional.tape.get_blocks())
        reached = descendants(blocks, self.controls)
        if self.cost not in reached:
            raise TapeError(
                "The cost does not depend on the control. Is annotation on, and was the Control "
                "made before its Function was overwritten?"
            )
        for variable in reached:
            variable.follows_a_control = True
        # The states count as sources, since model errors enter through all of them.
        self.sweeps = Sweeps(blocks, self.controls + self.states, [self.cost, *self.states])
        self._zero_tangents = {
            state: fd.Function(state.output.function_space())
            for state in self.states
            if state not in reached
        }
        # A forecast's second-order sweep needs an adjoint beyond the last observation too.
        observed = {v for block in ancestors(blocks, [self.cost]) for v in block.get_outputs()}
        self._unobserved = [state for state in self.states if state not in observed]
        self._evaluated: tuple[int, list[Any]] | None = None
        self._adjoint_seed: AdjFloat | None = None
        self.evaluations = self.hessian_actions = 0

    def _tape_is_at(self, point: Array) -> bool:
        if self._evaluated is None or self._evaluated[0] != self.functional.tape.recompute_count:
            return False
        if any(
            each.checkpoint is not kept for each, kept in zip(self.controls, self._evaluated[1])
        ):
            return False
        return not self.layout.sum(self.point != point)

    @property
    def point(self) -> Array:
        return np.concatenate([value_of(control) for control in self.controls])

    def trust_recording(self) -> None:
        """Take the tape's values as they are: it has just been recorded."""
        checkpoints = [control.checkpoint for control in self.controls]
        self._evaluated = (self.functional.tape.recompute_count, checkpoints)

    def value(self, point: Array) -> float:
        if not self._tape_is_at(point):
            self._evaluated = self._adjoint_seed = None
            self.evaluations += 1
            self.functional(self.layout.functions(point))
            self.trust_recording()
        return float(self.cost.saved_output) * self.functional.scale

    def of_controls(self, slot: str) -> Array:
        return np.concatenate([derivative_of(control, slot) for control in self.controls])

    def gradient(self, point: Array) -> Array:
        self.value(point)
        if self._adjoint_seed is None or self.cost.adj_value is not self._adjoint_seed:
            seed = AdjFloat(self.functional.scale)
            self._adjoint_seed = None
            zeros = {state: np.zeros_like(value_of(state)) for state in self._unobserved}
            self.sweeps.adjoint({self.cost: seed, **zeros})
            self._adjoint_seed = seed
        return self.of_controls("adj_value")

    def tangent(self, point: Array, direction: Array) -> None:
        """Leave on the tape the derivative of every variable along a direction."""
        self.value(point)
        self.sweeps.tangent(self.tangent_seeds(direction))

    def tangent_seeds(self, direction: Array) -> dict[BlockVariable, Any]:
        return dict(zip(self.controls, self.layout.split(direction))) | self._zero_tangents

    def pull_back(self, point: Array, seeds: Seeds) -> Array:
        """The gradient with respect to the control of Σ seed · variable."""
        self.value(point)
        self.sweeps.adjoint(seeds)
        return self.of_controls("adj_value")

    def hessian(self, point: Array, direction: Array, seeds: Seeds | None = None) -> Array:
        """∇²j times a direction, plus the gradient of Σ seed · variable."""
        self.gradient(point)
        self.tangent(point, direction)
        self.hessian_actions += 1
        self.sweeps.second_adjoint({self.cost: AdjFloat(0.0), **(seeds or {})})
        return self.of_controls("hessian_value")

    def state_values(self, point: Array) -> list[fd.Function]:
        self.value(point)
        return [function(each.output.function_space(), value_of(each)) for each in self.states]


def differentiate(
    compute: Callable[[], Any],
    arguments: Sequence[fd.Function],
    seed: Callable[[Any], Array | float],
) -> tuple[Any, list[Array | None]]:
    """Run users' Firedrake code on a scratch tape, and pull a weight back to its arguments.

    ``seed`` checks the result of ``compute`` and gives that weight. The gradient for an argument
    on which the result does not depend is None.
    """
    with recording() as tape:
        sources = [argument.create_block_variable() for argument in arguments]
        result = compute()
        variable = getattr(result, "block_variable", None)
    with stop_annotating():
        weight = seed(result)
    if variable is None:
        return result, [None] * len(arguments)
    blocks = ancestors(list(tape.get_blocks()), [variable])
    read = [variable, *(each for block in blocks for each in inputs_of(block))]
    if any(getattr(each, "follows_a_control", False) for each in read):
        warnings.warn(
            "A QoI or an error function reads a state or control of the recorded script, whose "
            "derivative is then missed. Use the x and m that the function is given.",
            TrustWarning,
            stacklevel=2,
        )
    sweeps = Sweeps(blocks, sources, [variable])
    if variable in sweeps.active:
        sweeps.adjoint({variable: AdjFloat(weight) if isinstance(weight, float) else weight})
    return result, [optional_view(source.adj_value) for source in sources]
