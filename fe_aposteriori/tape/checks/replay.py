"""Checks a compiled tape against what was recorded, and settles what the tape leaves in doubt."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ...exceptions import ModelFailure, TapeError, TrustWarning
from ...fields.arrays import Array, Layout, Space, local_size
from ..reading.history import Doubt, name_of, present_values
from ..reading.reader import Reader
from ..reading.witnesses import Witness
from ..steps.form_steps import FieldStep
from ..steps.solve_step import SolveStep
from ..steps.step import Step, Variable
from ..sweeps.checkpointing import sweeps_of
from ..sweeps.program import Copies, Sweeps, ancestors

# Relative gaps that matter: in the cost, and in a field on which the cost happens not to show.
TOLERANCE, OF_FIELDS = 1e-6, 1e-3
# A gap is round-off if changing the inputs by this share makes one as large.
JITTER = 1e-7
# A solve leaves this share of its field's size everywhere, also where a wave has not arrived. Its
# first guess may have been as large as any of the solutions, or all that its field has held.
SPREAD = 1e-13
MOST_SINGLE_DOUBTS = 6
KINDS_OF_DOUBT = ("refilled", "likely", "lost")
CAUSES = (
    "Something that the tape does not see changed while it was recorded, or since. The usual "
    "causes: {usual}. Keep such values in Functions (the 'R' space for scalars), and set them with "
    "assign while annotation is on."
)
UNSEEN = "a mesh that was moved, an option set on solver.snes, or a block of your own"
UNSEEN_IF_UNWATCHED = (
    "a Constant that was assigned with annotation off, a write to .dat.data, a condition's apply "
    "or set_value, assign with subset=, or a mesh that was moved; import fe_aposteriori before "
    "you record, and most of those are followed"
)
UNWATCHED = (
    "The tape was recorded at a zero control, where a replay hides what the tape has lost, and "
    "before fe_aposteriori was imported. Import it first, so that it can watch the recording."
)
DROPPED_PARAMETERS = (
    " The tape also drops the form_compiler_parameters of assemble and project, and at times those "
    "of a solver object: write the quadrature rule into the form, as dx(degree=2)."
)


@dataclass(frozen=True)
class Departure:
    """Where a replay first leaves the recording, as a position among the steps."""

    position: float = np.inf
    message: str = ""
    has_seen_control: bool = False


class Replay:
    """``results[0]`` is the cost, and any others are states."""

    def __init__(self, reader: Reader, results: Sequence[Variable], tolerance: float) -> None:
        self._reader, self._results = reader, results
        self._sweeps = sweeps_of(reader.program, [], results)
        self._steps = ancestors(self._sweeps.needed, results)
        self._position = {step.output: index for index, step in enumerate(self._steps)}
        is_seen = lambda variable: (
            variable in self._position and variable not in self._sweeps.dropped
        )
        self._witnesses = [each for each in reader.witnesses if is_seen(each.variable)]
        self._tolerance = max([tolerance, *(10 * step.accuracy for step in self._steps)])
        self._used = {each for step in self._steps for each in step.causes}
        self._needed = self._used.union(results)
        self.warnings: list[str] = []

    def finish(self) -> str:
        """In words, the checkpoints that the sweeps take, if any."""
        self._sweeps.rest()
        return str(self._sweeps) if self._sweeps.dropped else ""

    @no_annotations
    def _round_off(self) -> dict[Variable, float]:
        copies, spread = Copies(), _spread(self._sweeps, self._reader)
        program = self._reader.program.copy(copies)
        for leaf in (*self._reader.leaves, *self._reader.controls.values()):
            if leaf.space is not None:
                pattern = np.random.default_rng(0).uniform(0.5, 1.5, len(leaf.value))
                copies[leaf].value = leaf.value * (1 + JITTER * pattern)

        def disturb(step: Step) -> None:
            if step.is_solve:
                step.output.value = step.output.value + spread.get(step.output.space, 0.0)

        try:
            with program.probing():
                sweeps_of(program, [], [copies[each] for each in self._results]).forward(disturb)
        except (fd.ConvergenceError, ModelFailure):
            return {}
        moved = (each.variable for each in self._witnesses)
        return {each: each.norm(copies[each].value - each.value) for each in moved}

    def departure(self) -> Departure:
        try:
            self._sweeps.forward()
        except (fd.ConvergenceError, ModelFailure) as error:
            failed = self._sweeps.running
            assert failed is not None
            message = f"A replay fails in {failed.place}: {error}"
            return Departure(self._position.get(failed.output, 0), message)
        gaps: dict[Witness, float] = {}
        for each in self._witnesses:
            if each.variable.value is not each.values and each.values.dtype != object:
                gaps[each] = each.variable.norm(each.variable.value - each.values)
        size = lambda witness: witness.variable.norm(witness.values)
        wrong = [each for each, gap in gaps.items() if not gap <= self._tolerance * size(each)]
        matters = (
            w.variable is self._results[0] or not gaps[w] <= OF_FIELDS * size(w) for w in wrong
        )
        noise = self._round_off() if any(matters) else {}
        wrong = [each for each in wrong if not gaps[each] <= noise.get(each.variable, 0.0)]
        costs = [each for each in wrong if each.variable is self._results[0]]
        # Where a matrix is singular, round-off chooses among the solutions.
        settled = not any(
            isinstance(step, SolveStep) and step.engine.linear.is_doubtful for step in self._steps
        )
        if not costs and not (settled and any(gaps[w] > OF_FIELDS * size(w) for w in wrong)):
            return Departure()
        first = min(wrong, key=lambda each: self._position[each.variable])
        position, message = self._position[first.variable], ""
        if costs:
            replayed, recorded = self._results[0].value[0], costs[0].values[0]
            message = f"A replay gives the cost {replayed:.8g}, but {recorded:.8g} was recorded. "
        message += f"It first departs from the recording in {first.place}."
        agreeing = (each for each in gaps if self._position[each.variable] < position)
        seen = any(each.variable.varies and each.values.any() for each in agreeing)
        seen = bool(self._any_rank(seen))
        return Departure(position, message if costs else f"A replay{message[2:]}", seen)

    def _any_rank(self, flag: bool) -> bool:
        spaces = (step.output.space for step in self._steps if step.output.space is not None)
        space = next(spaces, None)
        return flag if space is None else bool(space.comm.allreduce(flag))

    def _try(self, group: Sequence[Doubt], values: Sequence[Array]) -> Departure:
        for doubt, each in zip(group, values):
            doubt.variable.value = each
        return self.departure()

    def _groups(self, doubts: Sequence[Doubt]) -> list[list[Doubt]]:
        """Doubts of one kind mostly have one answer, and a loop makes one in every step."""
        kinds = {kind: [each for each in doubts if each.kind == kind] for kind in KINDS_OF_DOUBT}
        together = [group for group in kinds.values() if len(group) > 1]
        alone = kinds["lost"] + kinds["likely"] + kinds["refilled"][:MOST_SINGLE_DOUBTS]
        return together + [[each] for each in alone]

    def _candidates(self, group: Sequence[Doubt]) -> list[list[Array]]:
        """They are made from the replay's values, and so change with each earlier choice."""
        clues, known = [clue for each in group for clue in each.clues()], {}
        with suppress(fd.ConvergenceError, ModelFailure):
            if clues:
                self._sweeps.forward()
                known = dict(zip(clues, self._sweeps.values_of(clues)))
        try:
            return [d.candidates(*(known.get(c, c.value) for c in d.clues())) for d in group]
        except TypeError:  # The replay failed before it came to what they are made from.
            return []

    def _choose(self, doubts: Sequence[Doubt]) -> Departure:
        """Try the candidates, and keep each that lets the replay agree for longer."""
        best, improved = self.departure(), True
        while improved and best.message:
            improved = False
            for group in self._groups(doubts):
                chosen = [each.variable.value for each in group]
                for values in zip(*self._candidates(group)) if best.message else ():
                    if not best.message or all(a is b for a, b in zip(values, chosen)):
                        continue
                    if (found := self._try(group, values)).position > best.position:
                        best, chosen, improved = found, list(values), True
                        self.corrected |= {name_of(each.item): None for each in group}
                for doubt, each in zip(group, chosen):
                    doubt.variable.value = each
        return best

    def _require_evidence(self, doubts: Sequence[Doubt]) -> None:
        """A replay agrees with any value of an input that has no effect at the recorded control."""
        for doubt in (each for each in doubts if each.kind == "lost"):
            chosen, (others,) = doubt.variable.value, self._candidates([doubt])
            widest = max(others, key=lambda each: doubt.variable.norm(each - chosen))
            is_blind = not doubt.variable.holds(widest) and not self._try([doubt], [widest]).message
            doubt.variable.value = chosen
            if is_blind:
                raise TapeError(_lost(doubt))
        refilled = [each for each in doubts if each.kind == "refilled"]
        kept = [each for each in refilled if each.variable.value is each.candidates()[0]]
        if kept and self._try(kept, [each.candidates()[1] for each in kept]).message:
            self._try(kept, [each.candidates()[0] for each in kept])
        elif kept:
            warnings.warn(
                f"The tape holds other values for {name_of(kept[0].item)} than it has now, and a "
                "replay cannot tell which were used. The present ones are taken. If it was "
                "changed before recording, clear the older tapes that read it.",
                TrustWarning,
                stacklevel=2,
            )

    def _recorded_controls(self) -> tuple[list[list[Array]], bool]:
        """Points at which the tape may have been recorded, and whether it is one of them."""
        reader, kept = self._reader, []
        if all(source in reader.journal.inputs for source in reader.controls):
            return [[reader.journal.inputs[source].values for source in reader.controls]], True
        for source, variable in reader.controls.items():
            values = variable.value
            if reader.is_replayed:
                values = (
                    reader.kept_inputs[source].values() if source in reader.kept_inputs else None
                )
            kept.append(
                values if reader.is_replayed else reader.read_by_own_blocks.get(variable, values)
            )
        now = [present_values(source.output) for source in reader.controls]
        is_certain = all(each is not None for each in kept)
        first = [b if a is None else a for a, b in zip(kept, now)]
        return [first] if reader.is_fresh else [first, now], is_certain

    def check(self, optimum: Sequence[Array] | None = None) -> str | None:
        """Why the tape is unfit, or None. The controls are left at their recorded values."""
        self.corrected: dict[str, None] = {}
        controls = list(self._reader.controls.values())
        on_tape = [each.value for each in controls]
        doubts = [each for each in self._reader.doubts.values() if each.variable in self._used]
        before = [each.variable.value for each in doubts]
        points, is_certain = self._recorded_controls()
        found: list[Departure] = []
        for point in points:
            if found and all(map(Variable.holds, controls, point)):
                continue
            for variable, values in zip(
                [*controls, *(d.variable for d in doubts)], [*point, *before]
            ):
                variable.value = values
            found.append(self._choose(doubts))
            if not found[-1].message:
                self._require_evidence(doubts)
                return self._judge_losses()
        for doubt, values in zip(doubts, before):
            doubt.variable.value = values
        if lost := [each for each in doubts if each.kind == "lost"]:
            return _lost(lost[0])
        worst = max(found, key=lambda each: each.position)
        losses = self._reader.losses(self._needed)
        causes = losses[0].message if losses else self._likely_causes(worst)
        message = f"{worst.message} {causes}"
        if is_certain or worst.has_seen_control:
            return message
        # An optimum was written into the control, so that the recorded point is gone.
        if not any(
            p is not None and all(map(Variable.holds, controls, p)) for p in (on_tape, optimum)
        ):
            hint = (
                "Either the control has been changed since it was recorded, or the tape is unfit."
            )
            warnings.warn(f"{hint} {message}", TrustWarning, stacklevel=2)
        return None

    def _judge_losses(self) -> str | None:
        """The replay agrees here, but these would make it wrong at other points."""
        reader = self._reader
        losses = reader.losses(self._needed)
        self.warnings += [each.message for each in losses[:1]]
        is_zero = not any(each.norm(each.value) for each in reader.controls.values())
        if is_zero and not reader.is_watched:
            self.warnings.append(UNWATCHED)
        return next((each.message for each in losses if each.is_certain), None)

    def _likely_causes(self, departure: Departure) -> str:
        if self._reader.is_watched:
            return CAUSES.format(usual=UNSEEN)
        step: Step = self._steps[int(departure.position)]
        has_form = isinstance(step, FieldStep | SolveStep) and step.kind != "interpolate"
        return CAUSES.format(usual=UNSEEN_IF_UNWATCHED) + (DROPPED_PARAMETERS if has_form else "")


def _spread(sweeps: Sweeps, reader: Reader) -> dict[Space | None, Array]:
    solutions: dict[Space | None, list[Array]] = {}
    outputs = [step.output for step in sweeps.needed if step.is_solve]
    outputs = outputs[:: -1 - len(outputs) // 5] if sweeps.dropped else outputs
    for output, values in zip(outputs, sweeps.values_of(outputs)):
        solutions.setdefault(output.space, []).append(values)
    solved_for = {step.field for step in sweeps.needed if isinstance(step, SolveStep)}
    for field in (each.item for key, each in reader.versions.items() if key in solved_for):
        largest = reader.journal.largest.get(id(field))
        if largest is not None and isinstance(field, fd.Function):
            space = field.function_space()
            solutions.setdefault(space, []).append(np.repeat(largest, [*map(local_size, space)]))

    def of_space(space: Space, values: list[Array]) -> Array:
        layout = Layout([space])
        largest = np.max([layout.part_norms(each) for each in values], axis=0)
        typical = largest / np.sqrt([part.dim() for part in layout.parts])
        return SPREAD * np.repeat(typical, [len(each) for each in layout.split_parts(values[0])])

    return {space: of_space(space, values) for space, values in solutions.items()}


def _lost(doubt: Doubt) -> str:
    return (
        f"The tape has lost the first value of {name_of(doubt.item)}, which is read before it is "
        "assigned in the loop. Assign it once before its first use, while annotation is on."
    )
