"""A block that we do not know, run through its own methods on variables of its own."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Self

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from ...exceptions import TapeError, TrustWarning
from ...fields.arrays import Array, fill, to_array
from ..reading import stock
from ..reading.conversion import as_array, as_object, boxed, checkpoint_of, space_of
from .array_steps import Linear
from .builder import applies_itself
from .solve_step import SHORT_OF_ROOT
from .step import Pieces, Step, Variable

# The share of its terms that a solve may leave in its residual, which is only a rough measure.
LARGEST_RESIDUAL = 1e-3
OWN_CONDITION = (
    "A {name} has its own apply, set or zero, and data that depend on a control. The derivatives "
    "assume that it imposes those data as a DirichletBC would."
)


class Foreign(Step):
    """``blocks`` are the block itself, after those of any Dirichlet conditions that it reads.

    With several outputs, its value is an array of their arrays, from which ``pick`` takes each.
    """

    arrays, keeps_gradients = 5, True

    def __init__(
        self,
        blocks: Sequence[Block],
        sources: Sequence[BlockVariable],
        inputs: Sequence[Variable],
        reason: str,
    ) -> None:
        self._originals, self._original_sources, self.reason = blocks, sources, reason
        outputs = blocks[-1].get_outputs()
        super().__init__(inputs, space_of(outputs[0].output) if len(outputs) == 1 else None)
        self.kind, self.field = type(blocks[-1]).__name__, id(outputs[0].output)
        self.is_solve = stock.is_solve(blocks[-1])
        self._may_stop_short = self.is_solve and stock.may_stop_short(blocks[-1])
        self._residual = 0.0
        in_matrix = set(map(id, stock.in_constant_matrix(blocks[-1])))
        varying = (id(source.output) for source, each in zip(sources, inputs) if each.varies)
        self._has_stale_matrix = not in_matrix.isdisjoint(varying)
        self._make_private()

    def _make_private(self) -> None:
        self._blocks, private = stock.private_copies(self._originals)
        self._sources = [private[each] for each in self._original_sources]
        self._variables, self._outputs = list(private.values()), self._blocks[-1].get_outputs()
        self.seen = None
        if self.is_solve:
            stock.watch_multipliers(self._blocks[-1], self)

    def release(self) -> None:
        if self.seen is not None:
            super().release()
            self._make_private()

    def rebound(self, variables: Mapping[Variable, Variable]) -> Self:
        other = super().rebound(variables)
        other._make_private()
        return other

    def pick(self, index: int) -> Step:
        def place(dual: Array) -> Array:
            return boxed(*(dual if k == index else 0.0 for k in range(len(self._outputs))))

        space = space_of(self._outputs[index].output)
        return Linear(self.kind, space, (self.output, lambda arrays: arrays[index], place))

    @contextmanager
    def _calling(self, what: str) -> Iterator[None]:
        """Stock blocks move a mesh to the shape that it had, and leave it there."""
        meshes = [each.output for each in self._sources if isinstance(each.output, fd.MeshGeometry)]
        shapes = [to_array(mesh.coordinates) for mesh in meshes]
        try:
            yield
        except NotImplementedError as error:
            raise TapeError(f"There is no {what} of {self.place}.") from error
        finally:
            for mesh, shape in zip(meshes, shapes):
                fill(mesh.coordinates, shape)

    @contextmanager
    def _with_boundary_data(self) -> Iterator[None]:
        """A solver object's block reads its Dirichlet data from the user's fields, not the tape."""
        conditions = self._blocks[:-1] if stock.solver_identity(self._blocks[-1]) else []
        sources = dict.fromkeys(each for block in conditions for each in block.get_dependencies())
        data = [each for each in sources if isinstance(each.output, fd.Function | fd.Constant)]
        present = [to_array(each.output) for each in data]
        try:
            for each in data:
                fill(each.output, checkpoint_of(each))
            yield
        finally:
            for each, values in zip(data, present):
                fill(each.output, values)

    def _gathered(self, arrays: list[Array]) -> Array:
        return arrays[0] if len(arrays) == 1 else boxed(*arrays)

    def forward(self, values: list[Array]) -> Array:
        for source, each in zip(self._sources, values):
            source.checkpoint = as_object(each, source.output)
        for output in self._outputs:
            is_field = isinstance(output.output, fd.Function | fd.Cofunction)
            output.checkpoint = fd.Function(output.output.function_space()) if is_field else None
        if self._has_stale_matrix:
            stock.outdate_matrix(self._blocks[-1])
        with self._calling("replay"), self._with_boundary_data():
            self._blocks[-1].reset()
            self._blocks[-1].recompute()
            if self._may_stop_short:
                self._residual = stock.residual_share(self._blocks[-1])
        return self._gathered([checkpoint_of(each).copy() for each in self._outputs])

    def _prepare(self, slot: str, wanted: Sequence[bool]) -> None:
        for variable in self._variables:
            setattr(variable, slot, None)
            variable.is_control_dependent = False
        for source, asked in zip(self._sources, wanted):
            source.is_control_dependent |= asked
        for block in self._blocks:
            for output in block.get_outputs():
                output.is_control_dependent = any(
                    each.is_control_dependent for each in block.get_dependencies()
                )
        self._warn_of_assumptions()

    def _warn_of_assumptions(self) -> None:
        """A stock solve differentiates its equation and its conditions, whatever was computed."""
        if self._residual > LARGEST_RESIDUAL:
            warnings.warn(SHORT_OF_ROOT.format(share=self._residual), TrustWarning, stacklevel=1)
        for block in self._blocks[:-1]:
            (condition,) = block.get_outputs()
            if condition.is_control_dependent and applies_itself(condition.output):
                name = type(condition.output).__name__
                warnings.warn(OWN_CONDITION.format(name=name), TrustWarning, stacklevel=1)

    def _seed(self, slot: str, values: Array | None) -> None:
        count = len(self._outputs)
        arrays = [values] if count == 1 else [None] * count if values is None else values
        for output, own in zip(self._outputs, arrays):
            if not isinstance(own, np.ndarray):
                own = 0.0 * checkpoint_of(output)
            setattr(output, slot, as_object(own, output.output, dual=True))

    @staticmethod
    def _read(variables: Sequence[BlockVariable], slot: str) -> Pieces:
        found = [(getattr(each, slot), space_of(each.output)) for each in variables]
        return [None if item is None else as_array(item, space).copy() for item, space in found]

    def tangent(self, tangents: Pieces) -> Array:
        self._prepare("tlm_value", [each is not None for each in tangents])
        for source, each in zip(self._sources, tangents):
            if each is not None:
                source.tlm_value = as_object(each, source.output)
        with self._calling("tangent"):
            for block in self._blocks:
                block.evaluate_tlm(markings=True)
        found = zip(self._read(self._outputs, "tlm_value"), self._outputs)
        return self._gathered([0.0 * checkpoint_of(own) if t is None else t for t, own in found])

    def adjoint(self, adjoint: Array, wanted: Sequence[bool]) -> Pieces:
        self._prepare("adj_value", wanted)
        self._seed("adj_value", adjoint)
        with self._calling("derivative"):
            for block in reversed(self._blocks):
                block.evaluate_adj(markings=True)
        return self._read(self._sources, "adj_value")

    def second_adjoint(self, second: Array | None, wanted: Sequence[bool]) -> Pieces:
        if self.output.adjoint is None:
            self.adjoint(0.0 * second, wanted)  # type: ignore[operator]
        if self.output.tangent is None:  # Stock blocks do nothing without one.
            zero = lambda each, asked: 0.0 * each.value if asked else None
            self.tangent(list(map(zero, self.inputs, wanted)))
        self._prepare("hessian_value", wanted)
        self._seed("hessian_value", second)
        with self._calling("second derivative"):
            for block in reversed(self._blocks):
                block.evaluate_hessian(markings=True)
        return self._read(self._sources, "hessian_value")
