"""Tape blocks that work on flat arrays, and so skip Firedrake's symbolic machinery."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from pyadjoint import (
    AdjFloat,
    Block,
    Tape,
    annotate_tape,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable

from ..fields.arrays import Array, fill, function, global_sum, view

# One entry for each input of a block. None stands for zero, or for "not asked for".
Pieces = list[Array | None]
Check = Callable[[Array], None]


@contextmanager
def recording() -> Iterator[Tape]:
    """Record on a new tape, and leave the working tape and the annotation switch as they were."""
    was_annotating = annotate_tape()
    with set_working_tape(Tape()) as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            if not was_annotating:
                pause_annotation()


def value_of(variable: BlockVariable) -> Array:
    """A variable's values at the point where the tape was last evaluated."""
    while isinstance(variable.checkpoint, DelegatedFunctionCheckpoint):
        variable = variable.checkpoint.other
    checkpoint = variable.checkpoint
    return view(checkpoint if hasattr(checkpoint, "dat") else variable.saved_output)


def optional_view(derivative: Any) -> Array | None:
    """A tangent or adjoint value. Stock blocks write a zero field as None or as the number 0."""
    return view(derivative) if hasattr(derivative, "dat") else None


class ArrayBlock(Block):
    """A block with one output, whose derivatives are written as functions of arrays.

    With ``reuses_fields``, the fields that it hands to the tape are allocated once and overwritten
    by each sweep. That is safe only after `interpolation.repair` of the other blocks.
    """

    reuses_fields = False

    def __init__(self, inputs: Sequence[Any], tag: str | None = None) -> None:
        super().__init__(ad_block_tag=tag)
        for item in inputs:
            self.add_dependency(item)
        self._buffers: dict[tuple[str, int], Any] = {}

    def record(self, output: Any) -> None:
        get_working_tape().add_block(self)
        variable = output.create_block_variable()
        variable.save_output()
        self.add_output(variable)

    def forward(self) -> Any:
        raise NotImplementedError

    def tangent(self, tangents: Pieces) -> Any:
        raise NotImplementedError

    def adjoint(self, adjoint: Any, wanted: list[bool]) -> Pieces:
        raise NotImplementedError

    def second_adjoint(self, second_adjoint: Any, wanted: list[bool]) -> Pieces:
        """As written here it holds for linear blocks."""
        return self.adjoint(second_adjoint, wanted)

    def input_tangents(self) -> Pieces:
        return [optional_view(variable.tlm_value) for variable in self._dependencies]

    def recompute(self, markings: bool = False) -> None:
        output = self._outputs[0]
        if output.is_control:
            return
        with stop_annotating():
            result = self.forward()
        if isinstance(result, float):
            output.checkpoint = AdjFloat(result)
        elif isinstance(output.checkpoint, fd.Function):
            fill(output.checkpoint, result)
        else:
            output.checkpoint = function(output.output.function_space(), result)

    def evaluate_tlm(self, markings: bool = False) -> None:
        tangents = self.input_tangents()
        if all(tangent is None for tangent in tangents):
            return
        with stop_annotating():
            result = self.tangent(tangents)
        if isinstance(result, float):
            self._outputs[0].add_tlm_output(result)
        else:
            self._add(self._outputs[0], "tlm_value", 0, result)

    def evaluate_adj(self, markings: bool = False) -> None:
        self._pull_back("adj_value", self.adjoint, markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        self._pull_back("hessian_value", self.second_adjoint, markings)

    def _pull_back(self, slot: str, derivative: Any, markings: bool) -> None:
        incoming = getattr(self._outputs[0], slot)
        wanted = [each.is_control_dependent or not markings for each in self._dependencies]
        if incoming is None or not any(wanted):
            return
        if isinstance(self._outputs[0].output, float):
            incoming = float(incoming)
        elif (incoming := optional_view(incoming)) is None:
            incoming = np.zeros_like(value_of(self._outputs[0]))
        with stop_annotating():
            pieces = derivative(incoming, wanted)
        for index, (variable, piece) in enumerate(zip(self._dependencies, pieces)):
            if piece is not None and wanted[index]:
                self._add(variable, slot, index, piece)

    def _add(self, variable: BlockVariable, slot: str, index: int, values: Array) -> None:
        if hasattr(current := getattr(variable, slot), "dat"):
            fill(current, values, add=True)
            return
        if not self.reuses_fields or (slot, index) not in self._buffers:
            space = variable.output.function_space()
            self._buffers[slot, index] = fd.Function(space if slot == "tlm_value" else space.dual())
        setattr(variable, slot, fill(self._buffers[slot, index], values))


class CombinationBlock(ArrayBlock):
    """A weighted sum of fields in one space, with a check of its values in each replay."""

    def __init__(self, weights: Sequence[float], fields: Sequence[Any], check: Check) -> None:
        super().__init__(fields)
        self.weights, self.check = weights, check

    def forward(self) -> Array:
        values = self.tangent([value_of(variable) for variable in self._dependencies])
        self.check(values)
        return values

    def tangent(self, tangents: Pieces) -> Any:
        terms = [w * t for w, t in zip(self.weights, tangents) if t is not None]
        return sum(terms[1:], start=terms[0])

    def adjoint(self, adjoint: Array, wanted: list[bool]) -> Pieces:
        return [weight * adjoint for weight in self.weights]


class IdentityBlock(ArrayBlock):
    """Gives a field one block variable on which all later work depends.

    With ``shares_fields`` it hands derivatives on without a copy. That is safe if no other block
    reads its input, and so adds to them.
    """

    shares_fields = False

    def _hand_on(self, slot: str, source: BlockVariable, target: BlockVariable) -> bool:
        if shared := self.shares_fields and getattr(target, slot) is None:
            setattr(target, slot, getattr(source, slot))
        return shared

    def evaluate_tlm(self, markings: bool = False) -> None:
        if not self._hand_on("tlm_value", self._dependencies[0], self._outputs[0]):
            super().evaluate_tlm(markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        if not self._hand_on("hessian_value", self._outputs[0], self._dependencies[0]):
            super().evaluate_hessian(markings)

    def forward(self) -> Array:
        return value_of(self._dependencies[0])

    def tangent(self, tangents: Pieces) -> Any:
        return tangents[0]

    def adjoint(self, adjoint: Array, wanted: list[bool]) -> Pieces:
        return [adjoint]


class FunctionalBlock(ArrayBlock):
    """The inner product of a field with fixed weights, of which each rank has its own."""

    def __init__(self, weights: Array, field: fd.Function) -> None:
        super().__init__([field])
        self.weights, self.comm = weights, field.comm

    def forward(self) -> float:
        return self.tangent([value_of(self._dependencies[0])])

    def tangent(self, tangents: Pieces) -> float:
        return float(global_sum(self.comm, np.dot(self.weights, np.asarray(tangents[0]))))

    def adjoint(self, adjoint: float, wanted: list[bool]) -> Pieces:
        return [adjoint * self.weights]


def weighted_sum(weights: Array, field: fd.Function) -> float:
    value = AdjFloat(global_sum(field.comm, weights @ view(field)))
    if annotate_tape():
        FunctionalBlock(weights, field).record(value)
    return value


def combine(
    weights: Sequence[float], fields: Sequence[fd.Function], check: Check = lambda values: None
) -> fd.Function:
    """A new field Σ weight × field: what ``assign`` does, at a fraction of its cost on a tape."""
    values = np.asarray(sum(weight * view(field) for weight, field in zip(weights, fields)))
    with stop_annotating():
        check(values)
    result = function(fields[0].function_space(), values)
    if annotate_tape():
        CombinationBlock(weights, fields, check).record(result)
    return result


class Misfit(Protocol):
    """The parts of a cost ½ (A x − y)ᵀ W (A x − y), where x is a list of fields."""

    @property
    def target(self) -> Array: ...

    def apply(self, fields: Pieces) -> Array: ...

    def transpose(self, weighted: Array) -> Pieces: ...

    def weigh(self, residual: Array) -> Array: ...

    def dot(self, left: Array, right: Array) -> float: ...


class MisfitBlock(ArrayBlock):
    """A weighted least-squares term of a cost."""

    def __init__(self, misfit: Misfit, fields: Sequence[fd.Function]) -> None:
        super().__init__(fields)
        self.misfit = misfit
        self.value = AdjFloat(self.forward())
        self.record(self.value)

    def forward(self) -> float:
        self.prediction = self.misfit.apply([value_of(each) for each in self._dependencies])
        residual = self.prediction - self.misfit.target
        self.weighted = self.misfit.weigh(residual)
        return 0.5 * float(self.misfit.dot(residual, self.weighted))

    def tangent(self, tangents: Pieces) -> float:
        self.prediction_tangent = self.misfit.apply(tangents)
        return float(self.misfit.dot(self.prediction_tangent, self.weighted))

    def adjoint(self, adjoint: float, wanted: list[bool]) -> Pieces:
        return self.misfit.transpose(adjoint * self.weighted)

    def second_adjoint(self, second_adjoint: float, wanted: list[bool]) -> Pieces:
        weighted = second_adjoint * self.weighted
        if self._outputs[0].tlm_value is not None:
            adjoint = float(self._outputs[0].adj_value)
            weighted += adjoint * self.misfit.weigh(self.prediction_tangent)
        return self.misfit.transpose(weighted)
