"""Whether some steps hold a conditional, a sign, an absolute value, a maximum or a minimum."""

from collections.abc import Collection, Sequence
from functools import cache

import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Abs, Condition, MaxValue, MinValue

from ..operators.form_engine import FormEngine
from ..operators.interpolation import Interpolation
from ..operators.slots import Slots
from ..tape.steps.array_steps import Arithmetic
from ..tape.steps.foreign import Foreign
from ..tape.steps.form_steps import FieldStep
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Step, Variable


def _symbolic(engine: FormEngine | Interpolation) -> tuple[ufl.Form | ufl.classes.Expr, Slots]:
    if isinstance(engine, FormEngine):
        return engine.form.form, engine.form.slots
    return engine.expression, engine.slots


def _switching_slots(engine: FormEngine | Interpolation) -> tuple[int, ...]:
    symbolic, slots = _symbolic(engine)
    return slots.used_in(*extract_type(symbolic, (Abs, Condition, MaxValue, MinValue)))


def has_switch(steps: Sequence[Step], uncertain: Collection[Variable]) -> bool:
    """One that depends on a control or on what is ``uncertain``: a fixed region does not count."""
    slots_of = cache(_switching_slots)

    def deciding(step: Step) -> list[Variable]:
        if isinstance(step, FieldStep | SolveStep):
            variables = [step.output, *step.inputs] if step.is_solve else step.inputs
            return [variables[slot] for slot in slots_of(step.engine)]
        may_branch = isinstance(step, Foreign) or (isinstance(step, Arithmetic) and step.branches)
        return step.causes if may_branch else []

    return any(each.varies or each in uncertain for step in steps for each in deciding(step))
