"""Shows on a user's tape what its compiled copy has computed.

Writing every checkpoint would cost as much as an evaluation. A `CheckpointBase` defers only a
field, and only behind ``saved_output``. So the outputs of the blocks get another class, whose
``checkpoint`` is found when it is read. The recorded checkpoints stay beneath, for replay checks.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Self, TypeAlias
from weakref import WeakKeyDictionary

from pyadjoint import ReducedFunctional, Tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.tape import TapePackageData

from ..fields.arrays import Array
from .reading import stock
from .reading.conversion import as_array, as_object, space_of
from .steps.step import Variable

PACKAGE = "fe_aposteriori"
Lookup: TypeAlias = Callable[[BlockVariable], object]


class MirroredVariable(BlockVariable):
    """A block's output, while the tape is at a point at which only the copy has run."""

    mirror: "Mirror"

    @property
    def checkpoint(self) -> object:
        return super().checkpoint if self.mirror.is_hidden else self.mirror.lookup(self)

    @checkpoint.setter
    def checkpoint(self, value: object) -> None:
        if not self.is_control:
            self.mirror.write(self, value)

    def will_add_as_dependency(self) -> None:
        if existing_mirror(get_working_tape()) is self.mirror:
            with self.mirror.hidden():
                super().will_add_as_dependency()
        else:
            # Otherwise each tape of a cycle would keep the one before it alive.
            self.mirror.write(self, self.checkpoint)
            self.will_add_as_dependency()


def _mirror(source: BlockVariable, mirror: "Mirror | None") -> None:
    if type(source) in (BlockVariable, MirroredVariable):
        source.__class__ = BlockVariable if mirror is None else MirroredVariable
        source.mirror = mirror


class Mirror(TapePackageData):
    """What one tape shows in place of its own checkpoints.

    Attributes
    ----------
    copies
        That of each functional. It can refer to its functional, so a global table would leak.
    functional
        The one whose copy has run since the tape's own blocks last did.
    seed
        A functional's variable and its adjoint value, if the blocks' own adjoints are out of date.
    """

    def __init__(self) -> None:
        self.lookup: Lookup = stock.own_checkpoint
        self.copies: WeakKeyDictionary[ReducedFunctional, object] = WeakKeyDictionary()
        self.functional: ReducedFunctional | None = None
        self.seed: tuple[BlockVariable, object] | None = None
        self.is_hidden = self.is_cleared = False
        self._sources: Mapping[BlockVariable, object] = {}
        self._written: set[BlockVariable] = set()
        self._recorded: dict[BlockVariable, tuple[object, Array | None]] = {}

    def put_aside(self, source: BlockVariable, values: Array | None = None) -> None:
        """Its checkpoint is about to be replaced, or its ``values`` to be overwritten in place."""
        self._recorded.setdefault(source, (stock.own_checkpoint(source), values))

    def write(self, source: BlockVariable, checkpoint: object) -> None:
        """Give a variable a checkpoint of its own, until the next evaluation."""
        self.put_aside(source)
        _mirror(source, None)
        stock.set_checkpoint(source, checkpoint)
        self._written.add(source)

    def keep(self, sources: Iterable[BlockVariable]) -> None:
        """These are to stay as they are shown now."""
        for source in sources:
            if isinstance(source, MirroredVariable) and source.mirror is self:
                self.write(source, source.checkpoint)

    def show(self, sources: Mapping[BlockVariable, object], lookup: Lookup) -> None:
        """This takes no time if the ``sources`` are the same object as before."""
        missing: Iterable[BlockVariable] = [each for each in self._written if each in sources]
        if sources is not self._sources:
            missing = sources
            for source in self._sources:
                _mirror(source, None)
        for source in missing:
            _mirror(source, self)
        self._sources, self.lookup, self._written = sources, lookup, set()

    @contextmanager
    def hidden(self) -> Iterator[None]:
        was_hidden, self.is_hidden = self.is_hidden, True
        try:
            yield
        finally:
            self.is_hidden = was_hidden

    @contextmanager
    def as_recorded(self) -> Iterator[None]:
        recorded = {each: _restored(each, *kept) for each, kept in self._recorded.items()}
        with self.hidden(), _holding(recorded):
            yield

    def catch_up(self, tape: Tape) -> None:
        """Stock blocks also keep matrices and snapshots, which only their own replay renews."""
        if self.functional is not None:
            stock.replay(tape, self.functional)

    def reset(self) -> None:
        """A stock replay is starting."""
        self.show({}, stock.own_checkpoint)
        self.functional, self._recorded = None, {}

    def undo(self) -> None:
        for source, (checkpoint, _) in self._recorded.items():
            stock.set_checkpoint(source, checkpoint)
        self.reset()

    def clear(self) -> None:
        self.is_cleared = True
        self.copies.clear()

    def copy(self) -> Self:
        """The copy of a tape has the same variables."""
        return self

    def checkpoint(self) -> None:
        """Nothing: the tape reads each variable itself."""

    def restore_from_checkpoint(self, state: None) -> None:
        self.reset()

    def continue_checkpointing(self) -> None:
        """Nothing of this goes to disk."""

    def pause_checkpointing(self) -> None:
        """Nothing of this goes to disk."""


def _restored(source: BlockVariable, checkpoint: object, values: Array | None) -> object:
    """ROL and TAO may write into a control's checkpoint."""
    space = space_of(source.output)
    if values is None or Variable(space, values).holds(as_array(checkpoint, space)):
        return checkpoint
    return as_object(values, source.output)


@contextmanager
def _holding(checkpoints: Mapping[BlockVariable, object]) -> Iterator[None]:
    before = {source: stock.own_checkpoint(source) for source in checkpoints}
    try:
        for source, checkpoint in checkpoints.items():
            stock.set_checkpoint(source, checkpoint)
        yield
    finally:
        for source, checkpoint in before.items():
            stock.set_checkpoint(source, checkpoint)


class MirroredTape(Tape):
    """A tape whose own sweeps first bring its blocks to the point that it shows."""

    __slots__ = ()

    def evaluate_adj(self, last_block: int = 0, markings: bool = False) -> None:
        mirror = mirror_of(self)
        mirror.catch_up(self)
        mirror.seed = None
        super().evaluate_adj(last_block, markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        mirror_of(self).catch_up(self)
        super().evaluate_tlm(markings)

    def evaluate_hessian(self, markings: bool = False) -> None:
        mirror = mirror_of(self)
        mirror.catch_up(self)
        if mirror.seed is not None and mirror.seed[0].hessian_value is not None:
            result, seed = mirror.seed
            self.reset_variables()
            result.adj_value = seed
            self.evaluate_adj(markings=markings)
        super().evaluate_hessian(markings)

    def optimize_for_controls(self, controls: Iterable[object]) -> None:
        """What the pruned blocks computed becomes an input of the others."""
        super().optimize_for_controls(controls)
        blocks = self.get_blocks()
        made = {each for block in blocks for each in block.get_outputs()}
        read = (each for block in blocks for each in block.get_dependencies())
        mirror_of(self).keep(each for each in read if each not in made)


@cache
def _mirrored(kind: type) -> type:
    if kind is Tape:
        return MirroredTape
    return type(kind.__name__, (MirroredTape, kind), {"__slots__": ()})


def watch_sweeps(tape: Tape) -> None:
    if not isinstance(tape, MirroredTape):
        kind: type = type(tape)
        tape.__class__ = _mirrored(kind)


def existing_mirror(tape: Tape) -> Mirror | None:
    mirror = stock.package_data(tape).get(PACKAGE)
    return mirror if isinstance(mirror, Mirror) and not mirror.is_cleared else None


def mirror_of(tape: Tape) -> Mirror:
    """A copy of a tape has the same variables, and so takes the mirror that shows them."""
    outputs = (each for block in tape.get_blocks() for each in block.get_outputs())
    shown = (each.mirror for each in outputs if isinstance(each, MirroredVariable))
    mirror = existing_mirror(tape) or next(shown, None) or Mirror()
    stock.package_data(tape)[PACKAGE] = mirror
    return mirror


@contextmanager
def as_recorded(tape: Tape) -> Iterator[None]:
    """Inside it, a tape is as if no accelerated functional had run since its own blocks did."""
    with (existing_mirror(tape) or Mirror()).as_recorded():
        yield


@contextmanager
def showing(
    sources: Mapping[BlockVariable, object], lookup: Lookup, inputs: Mapping[BlockVariable, object]
) -> Iterator[None]:
    """Inside it, a tape shows an evaluation at these ``inputs``. Afterwards it is as it was."""
    before = {each: each.mirror for each in (*sources, *inputs) if type(each) is MirroredVariable}
    mirror = Mirror()
    try:
        for source in inputs:
            _mirror(source, None)
        mirror.show(sources, lookup)
        with _holding(inputs):
            yield
    finally:
        mirror.undo()
        for source, earlier in before.items():
            _mirror(source, earlier)
