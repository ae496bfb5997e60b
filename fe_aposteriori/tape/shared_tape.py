"""A compiled tape as one block, which reads and shows its values on the user's own tape."""

from collections.abc import Sequence
from contextlib import suppress
from typing import cast

import firedrake as fd
from pyadjoint import Block, OverloadedType, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable

from ..exceptions import TapeError
from ..fields.arrays import to_array
from .blocks import ProgramBlock, Reading
from .compiled import Compiled, compiled
from .evaluation import Evaluation
from .mirror import mirror_of, watch_sweeps
from .reading.conversion import as_array, as_object, is_checkpointed
from .reading.stock import own_checkpoint
from .sweeps.program import Copies, Sweeps

SHOWN = (fd.Function, fd.Cofunction, fd.Constant, float)


class WholeTape(ProgramBlock):
    """The program of a functional, with ``sources`` for its controls and a result of its own."""

    def __init__(
        self, original: ReducedFunctional, copy: Compiled, sources: Sequence[BlockVariable]
    ) -> None:
        self.original, self.copy, self.copies = original, copy, Copies()
        readings = [
            Reading(source.output, self.copies[variable], source=source)
            for source, variable in zip(sources, copy.controls)
        ]
        super().__init__(copy.program.copy(self.copies), readings, self.copies[copy.result])
        self.get_dependencies().extend(sources)
        recorded = as_array(original.functional, copy.result.space)
        result = cast(OverloadedType, as_object(recorded, original.functional))
        self.functional = result
        self.get_outputs().append(result.block_variable)
        self._scale_of_seed = original.scale

    def evaluate_adj(self, markings: bool = False) -> None:
        self._scale_of_seed = self.original.scale
        super().evaluate_adj(markings)

    def first_order_seed(self) -> object:
        """Stock Hessians need a call of ``derivative`` before them. This one does not."""
        seed, scale = super().first_order_seed(), self.original.scale
        return scale if seed is None or scale != self._scale_of_seed else seed


class SharedTape(WholeTape):
    """It reads the user's controls, data and weights, and leaves what a stock replay would."""

    def __init__(self, original: ReducedFunctional, copy: Compiled) -> None:
        super().__init__(original, copy, [each.block_variable for each in original.controls])
        self._mirror = mirror_of(original.tape)
        watch_sweeps(original.tape)
        for source, variable in zip(self.get_dependencies(), copy.controls):
            self._protect(source, as_object(variable.value, source.output))
        self._inputs = [(each, self.copies[each]) for each in copy.inputs.variables]
        self._evaluation = self._evaluation_of(self._sweeps(False), copy, self.copies)
        self._shown: dict[BlockVariable, object] = dict(self._evaluation.variables)
        self._block_count = copy.block_count
        self._longer: tuple[Compiled, Copies, Evaluation] | None = None
        spaces = (step.output.space for step in self.program.steps)
        self._is_parallel = any(each is not None and each.comm.size > 1 for each in spaces)
        self._forward(self._sweeps(False))

    def _protect(self, source: BlockVariable, own: object) -> None:
        """Optimisers write into a control's checkpoint, which may be another field's memory."""
        if not is_checkpointed(source):
            self._mirror.write(source, own)
        checkpoint = own_checkpoint(source)
        is_field = isinstance(checkpoint, fd.Function | fd.Cofunction)
        self._mirror.put_aside(source, to_array(checkpoint) if is_field else None)

    @staticmethod
    def _evaluation_of(sweeps: Sweeps, copy: Compiled, copies: Copies) -> Evaluation:
        return Evaluation(sweeps, {source: copies[each] for source, each in copy.outputs.items()})

    def _take_inputs(self) -> bool:
        self.copy.inputs.follow()
        moved = [(theirs, own) for theirs, own in self._inputs if own.value is not theirs.value]
        if moved:
            self._evaluation.forget()
        for theirs, own in moved:
            own.value = theirs.value
        return bool(moved)

    def _show(self) -> None:
        mirror, blocks = self._mirror, self.original.tape.get_blocks()
        if len(blocks) != self._block_count and not mirror.is_cleared:
            made = (each for block in blocks for each in block.get_outputs())
            later = {each: None for each in made if isinstance(each.output, SHOWN)}
            self._shown, self._block_count = {**later, **self._evaluation.variables}, len(blocks)
            for source in self.get_dependencies():
                self._shown.pop(source, None)
        mirror.keep(self.get_dependencies())
        mirror.show(self._shown, self._checkpoint)
        mirror.functional = self.original
        self._note_seed()

    def _note_seed(self) -> None:
        self._mirror.seed = (self.original.functional.block_variable, self.first_order_seed())

    def follow_inputs(self, is_evaluation: bool = False) -> None:
        """A derivative at the point that the tape is at leaves its checkpoints alone."""
        if self._take_inputs() or is_evaluation:
            self._evaluation.drop_objects()
            self._show()

    def _forward(self, sweeps: Sweeps) -> None:
        self.program.require_still_meshes()
        output = self.get_outputs()[0]
        if sweeps.forward() or not self._evaluation.is_swept:
            self._adjoint_of = None
            output.checkpoint = as_object(self.result.value, output.output)
        self._evaluation.is_swept = True

    def _follow_tape(self, sweeps: Sweeps) -> None:
        self.follow_inputs()
        self._forward(sweeps)

    def recompute(self, markings: bool = False) -> None:
        self.follow_inputs(is_evaluation=True)
        self._forward(self._sweeps(False))
        output = self.get_outputs()[0]
        output.checkpoint = as_object(self.result.value, output.output)
        if self._is_parallel and self.program.limit is None:
            # Scripts print such numbers on one rank, which cannot compute them alone.
            for source in self._evaluation.cheap_numbers:
                with suppress(TapeError):
                    self._evaluation.checkpoint(source)

    def evaluate_adj(self, markings: bool = False) -> None:
        super().evaluate_adj(markings)
        self._note_seed()

    def _checkpoint(self, source: BlockVariable) -> object:
        if source in self._evaluation.variables:
            return self._evaluation.checkpoint(source)
        return self._on_longer_tape(source)

    def _on_longer_tape(self, source: BlockVariable) -> object:
        """Blocks that were recorded later are compiled only once one of them is asked for."""
        if self._longer is None or source not in self._longer[2].variables:
            copy, copies = compiled(self.original, limit=self.copy.limit), Copies()
            if source not in copy.outputs:  # The tape has been cleared or pruned.
                return own_checkpoint(source)
            sweeps = Sweeps(copy.program.copy(copies), [], [])
            self._longer = (copy, copies, self._evaluation_of(sweeps, copy, copies))
        copy, copies, evaluation = self._longer
        copy.inputs.follow()
        wanted = {each: each.value for each in copy.inputs.variables}
        for key in copy.leaves.keys() & self.copy.leaves.keys():
            wanted[copy.leaves[key]] = self.copies[self.copy.leaves[key]].value
        for theirs, own in zip(copy.controls, self.readings):
            wanted[theirs] = own.variable.value
        for variable, values in wanted.items():
            if copies[variable].value is not values:
                copies[variable].value = values
                evaluation.forget()
        return evaluation.checkpoint(source)


class OneBlockTape(Tape):
    """The tape of an accelerated functional. Tagged blocks are those of the user's."""

    def __init__(self, block: WholeTape) -> None:
        super().__init__()
        self.block = block
        self.add_block(block)

    def get_blocks(self, tag: str | None = None) -> list[Block]:
        return super().get_blocks() if tag is None else self.block.original.tape.get_blocks(tag)

    def restore_block_vars(self, block_vars: dict[object, object]) -> None:
        """ROL goes back to an earlier point in this way."""
        super().restore_block_vars(block_vars)
        if isinstance(self.block, SharedTape):
            self.block.follow_inputs()
