"""Keeps the inputs of a compiled tape at the values that a stock replay would read."""

from collections import Counter

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from mpi4py import MPI
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from ..exceptions import TapeError
from ..fields.arrays import Array, global_sum, view
from .reading.conversion import as_array, checkpoint_of, is_checkpointed
from .reading.history import present_values
from .reading.reader import Reader
from .steps.step import Variable

LINKED_PLACEHOLDER = (
    "The tape has a Placeholder for a value that the tape computes, or for a control. Each replay "
    "would then depend on the one before, which no replay of ours can follow."
)


def _checkpoint(source: BlockVariable) -> object:
    """The object that an update replaces. Nothing is read from disk for it."""
    if isinstance(source, Placeholder):
        return source.saved_output
    while isinstance(source.checkpoint, DelegatedFunctionCheckpoint):
        source = source.checkpoint.other
    return source.checkpoint


def _version(checkpoint: object) -> int | bytes | None:
    if isinstance(checkpoint, fd.Constant):  # It does not count its writes.
        return view(checkpoint).tobytes()
    if isinstance(checkpoint, fd.Function | fd.Cofunction):
        return checkpoint.dat.dat_version
    return None


class _Input:
    """A variable, and what the tape held for it when it was last looked at.

    The two differ where the replay check has found the tape's checkpoint to be stale.
    """

    def __init__(self, source: BlockVariable, variable: Variable) -> None:
        self.source, self.variable = source, variable
        # A number or a Placeholder was recorded with its own value, whatever the tape holds now.
        is_own = isinstance(source, Placeholder) or isinstance(source.output, float)
        self._checkpoint = source.output if is_own else _checkpoint(source)
        self._version = _version(self._checkpoint)
        self._seen = variable.value
        if self._version is not None and not variable.holds(checkpoint_of(source)):
            self._seen = checkpoint_of(source).copy()

    def is_touched(self) -> bool:
        """Whether it was replaced, or on this rank written to. A schedule may also drop it."""
        now = _checkpoint(self.source)
        return now is not None and (now is not self._checkpoint or _version(now) != self._version)

    def _on_tape(self) -> Array:
        if isinstance(self.source, Placeholder):
            return as_array(self.source.saved_output, self.variable.space)
        if isinstance(self.source.output, float):  # It may fill a Constant of any shape.
            return np.resize(checkpoint_of(self.source), len(self._seen))
        return checkpoint_of(self.source)

    def take(self) -> None:
        now, values = _checkpoint(self.source), self._on_tape()
        is_as_before = Variable(self.variable.space, self._seen).holds
        if now is not self._checkpoint or not is_as_before(values):
            if not self.variable.holds(values):
                self.variable.value = values.copy()
            self._seen = self.variable.value
        self._checkpoint, self._version = now, _version(now)


class Inputs:
    """The controls, data, weights and Constants of a tape that has been read and checked."""

    def __init__(self, reader: Reader) -> None:
        taped = {source: each for each, source in reader.leaves.items() if source is not None}
        self._groups: dict[int, tuple[MPI.Comm, list[_Input]]] = {}
        numbers = [(source, each) for each, source in reader.assigned_numbers.items()]
        pairs = [*taped.items(), *reader.controls.items(), *numbers]
        for source, variable in pairs:
            if source in reader.journal.inputs and is_checkpointed(source):
                kept = checkpoint_of(source)
                if not Variable(variable.space, reader.journal.inputs[source].kept).holds(kept):
                    variable.value = kept.copy()  # A Control has updated it since the recording.
            comm = MPI.COMM_SELF if variable.space is None else variable.space.comm
            self._groups.setdefault(comm.py2f(), (comm, []))[1].append(_Input(source, variable))
        readings = Counter(map(id, reader.constants_in_stock_forms.values()))
        # One with a block variable, as in a recorded condition, is replayed from its checkpoint.
        self._constants: dict[Variable, tuple[fd.Constant, Array]] = {
            variable: (constant, reader.journal.at_end.get(id(constant), present_values(constant)))
            for variable, constant in reader.constants_in_stock_forms.items()
            if reader.leaves.get(variable, True) is None and readings[id(constant)] == 1
        }
        self._placeholders = [each for each in taped if isinstance(each, Placeholder)]
        self._computed = reader.variables.keys() - taped.keys()
        self.variables = [*self._constants, *(variable for _, variable in pairs)]

    def follow(self) -> None:
        """Take up a changed Constant, a Control's update, and a write into a checkpoint."""
        if any(each.linked_bv in self._computed for each in self._placeholders):
            raise TapeError(LINKED_PLACEHOLDER)
        for variable, (constant, before) in self._constants.items():
            now = present_values(constant)
            if (now != before).any():
                variable.value, self._constants[variable] = now, (constant, now)
        for comm, inputs in self._groups.values():
            touched = global_sum(comm, np.array([each.is_touched() for each in inputs]))
            for position in np.flatnonzero(touched):
                inputs[position].take()
