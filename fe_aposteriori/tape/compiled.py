"""A private, compiled copy of the tape of a ``ReducedFunctional``."""

import warnings
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from weakref import WeakSet

import firedrake as fd
from pyadjoint import ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable

from ..exceptions import TapeError, TrustWarning
from ..fields.arrays import Array
from ..interrupts import defers_interrupts
from ..operators.library import Library
from ..operators.operator_cache import SHARE_OF_MEMORY, available_memory
from .checks.replay import TOLERANCE, Replay
from .following import Inputs
from .mirror import as_recorded, mirror_of
from .numbers import Numbers
from .reading import stock
from .reading.conversion import checkpoint_of
from .reading.events import Journal
from .reading.history import name_of, present_values
from .reading.reader import Reader
from .steps.array_steps import Mark
from .steps.foreign import Foreign
from .steps.step import Variable
from .sweeps.memory import checked_limit, for_operators
from .sweeps.program import ancestors

# The variables of users' tapes that depend on a control.
following_a_control: WeakSet[BlockVariable] = WeakSet()


class Compiled:
    """A program, with the variables that stand for the tape's.

    Attributes
    ----------
    extras
        The variables of the recorded ``numbers`` that were asked for as further results.
    inputs, outputs
        What follows the user's tape, and the variables of what its blocks compute.
    flaw
        Why a replay cannot be trusted, or None.
    limit, schedule
        The limit on memory that was asked for, and in words the checkpoints that it takes.
    corrections
        What the program follows and pyadjoint's own replay does not.
    """

    def __init__(
        self,
        tape: Tape,
        controls: Sequence[BlockVariable],
        result: BlockVariable,
        library: Library | None = None,
        *,
        is_fresh: bool = False,
        optimum: Sequence[Array] | None = None,
        tolerance: float = TOLERANCE,
        numbers: Sequence[BlockVariable] = (),
        limit: float | None = None,
    ) -> None:
        self.limit, restart = limit, None
        if stock.has_schedule(tape):
            # Such a tape was too long to keep.
            limit, restart = limit or SHARE_OF_MEMORY * available_memory(), stock.restart_data(tape)
        self.library, blocks = library or Library(for_operators(limit)), list(tape.get_blocks())
        self.library.refresh_meshes()
        self.block_count, self.is_replayed = len(blocks), tape.recompute_count > 0
        blocks = Journal.of(blocks).unpruned(blocks)
        self.reader = reader = Reader(
            self.library,
            blocks,
            controls,
            is_fresh=is_fresh,
            is_replayed=self.is_replayed,
            restart=restart,
        )
        self.program, self.controls = reader.program, list(reader.controls.values())
        self.result = reader.of(result)
        self.extras = {each: reader.of(each) for each in numbers}
        self.marks = [step for step in self.program.steps if isinstance(step, Mark)]
        self.program.limit, self.program.kept = limit, {self.result, *self._inputs_made()}
        self.program.require_still_meshes()
        self.program.start_pass()
        results = [self.result, *(each.output for each in self.marks), *self.extras.values()]
        replay = Replay(reader, results, tolerance)
        self.flaw = replay.check(optimum)
        self.warnings = [] if self.flaw else replay.warnings
        self.schedule = replay.finish()
        self._corrected = list(replay.corrected)
        self.inputs = Inputs(reader)
        made = (each for block in blocks for each in block.get_outputs())
        self.outputs = {
            each: reader.variables[each]
            for each in made
            if each in reader.variables
            and each not in reader.controls
            and not isinstance(each.output, Numbers)
        }

    def warn(self) -> None:
        for message in self.warnings:
            warnings.warn(message, TrustWarning, stacklevel=3)

    @cached_property
    def leaves(self) -> dict[Hashable, Variable]:
        """The inputs but for the controls, under keys that another copy of the tape has too."""
        reader, found = self.reader, dict[Hashable, Variable]()
        for kind, table in enumerate((reader.versions, reader.snapshots)):
            for item, versions in table.items():
                own = (each for each in versions.held if each in reader.leaves)
                for position, variable in enumerate(own):
                    found[reader.leaves[variable] or (kind, item, position)] = variable
        return found

    def _inputs_made(self) -> Iterator[Variable]:
        """Fields that the tape fills once, with no control, and that may be named as inputs."""
        for versions in self.reader.versions.values():
            if len(versions.held) <= 2 and not any(each.varies for each in versions.held):
                yield from versions.held

    @property
    def changing_constants(self) -> list[fd.Constant]:
        """Those for which stock blocks replay another value than they read."""
        needed = ancestors(self.program.steps, [self.result])
        used = {each for step in needed for each in step.causes}
        return [
            constant
            for variable, constant in self.reader.constants_in_stock_forms.items()
            if variable in used
            and (variable.varies or not variable.holds(present_values(constant)))
        ]

    @property
    def corrections(self) -> list[str]:
        constants = [name_of(each) for each in self.changing_constants]
        return list(dict.fromkeys([*constants, *self.reader.recovered, *self._corrected]))

    def summary(self) -> str:
        """The kinds of step, with each one's share of the time so far."""
        needed = ancestors(self.program.steps, [self.result], inert=True)
        counts, seconds = Counter(step.kind for step in needed), self.program.seconds
        reasons = {step.kind: step.reason for step in needed if isinstance(step, Foreign)}
        total = sum(seconds[kind] for kind in counts) or 1.0
        width = max(map(len, [*counts, "kind"]))
        lines = [f"{'kind':<{width}}  steps   time"]
        for kind in sorted(counts, key=lambda kind: -seconds[kind]):
            note = f"  not compiled: it has {reasons[kind]}" if kind in reasons else ""
            lines.append(f"{kind:<{width}} {counts[kind]:>6} {seconds[kind] / total:>6.0%}{note}")
        if self.schedule:
            lines.append(f"Its sweeps recompute states ({self.schedule}).")
        if corrections := self.corrections:
            lines.append(f"Unlike pyadjoint's own replay, this follows {'; '.join(corrections)}.")
        return "\n".join(lines)


class Watch:
    """Notices a change in the fields and Constants that a fresh tape has read and not written."""

    def __init__(self, tape: Compiled) -> None:
        reader = tape.reader
        used = {each for step in tape.program.steps for each in step.causes}
        held: dict[int, tuple[object, set[Variable]]] = {}
        for versions in (*reader.versions.values(), *reader.snapshots.values()):
            held.setdefault(id(versions.item), (versions.item, set()))[1].update(versions.held)
        self._watched = []
        for item, variables in held.values():
            if isinstance(item, fd.Function | fd.Cofunction | fd.Constant) and len(variables) == 1:
                (variable,) = variables
                if variable in reader.leaves and variable in used:
                    self._watched.append((item, variable))

    def changed(self) -> str | None:
        """The name of one that now holds other values."""
        for item, variable in self._watched:
            if not variable.holds(present_values(item)):
                return name_of(item)
        return None


def require_functional(functional: object) -> None:
    if not isinstance(functional, ReducedFunctional):
        raise TapeError(
            f"The cost must be a ReducedFunctional, not a {type(functional).__name__}: "
            "the estimate needs its tape and its Hessian."
        )


def adopt(functional: ReducedFunctional, copy: Compiled) -> None:
    """Keep the copy for later calls of `compiled`."""
    mirror_of(functional.tape).copies[functional] = copy


@defers_interrupts
def compiled(
    functional: ReducedFunctional,
    optimum: Sequence[Array] | None = None,
    numbers: Sequence[BlockVariable] = (),
    limit: float | None = None,
    library: Library | None = None,
) -> Compiled:
    """The copy of a functional's tape, made again only if the tape has grown, or other
    recorded ``numbers`` or another ``limit`` on memory are asked for."""
    require_functional(functional)
    tape, limit = functional.tape, checked_limit(limit)
    kept = mirror_of(tape).copies.get(functional)
    known = kept if isinstance(kept, Compiled) and kept.limit == limit else None
    is_current = known and known.block_count == len(tape.get_blocks()) and not known.flaw
    if known is None or not is_current or not known.extras.keys() >= set(numbers):
        controls = [control.block_variable for control in functional.controls]
        result, library = functional.functional.block_variable, known.library if known else library
        with as_recorded(tape):
            known = Compiled(
                tape, controls, result, library, optimum=optimum, numbers=numbers, limit=limit
            )
            if known.is_replayed:
                for source, variable in known.reader.controls.items():
                    variable.value = checkpoint_of(source).copy()
        adopt(functional, known)
        variables = known.reader.variables
        following_a_control.update(source for source in variables if variables[source].varies)
    known.is_replayed = tape.recompute_count > 0
    known.inputs.follow()
    return known
