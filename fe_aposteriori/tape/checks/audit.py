"""Finds the recording mistakes that would make an estimate wrong without any error."""

import warnings

import ufl
from ufl.algorithms.analysis import extract_type

from ...exceptions import TrustWarning
from ...operators.interpolation import Interpolation
from ..cost import TapedCost
from ..steps.form_steps import FieldStep
from ..steps.solve_step import SolveStep
from ..steps.step import Step, Variable
from ..sweeps.program import descendants

KINKED = (ufl.classes.Abs, ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue)


def _restarts(cost: TapedCost) -> set[int]:
    """The marks k at which a new run begins: with no solve, and not from the state before."""
    steps, marks = cost.program.steps, cost.marks
    position = {step: index for index, step in enumerate(steps)}
    found = set()
    for k, solves in enumerate(cost.solves_by_step(), start=1):
        between = steps[position[marks[k - 1]] : position[marks[k]] + 1]
        if not solves and cost.states[k] not in descendants(between, [cost.states[k - 1]]):
            found.add(k)
    return found


def misplaced_marks(cost: TapedCost) -> str | None:
    """Says so if the marks are not one before the first step and one straight after each."""
    solves, restarts = cost.solves_by_step(), _restarts(cost)
    empty = [k for k, step in enumerate(solves) if not step and k + 1 not in restarts]
    if empty and any(solves):
        return (
            f"Step {empty[0]} has no solve, unlike others. A state is marked twice, or "
            "before its solve instead of after it."
        )
    readers: dict[Variable, set[Step]] = {}
    for step in cost.sweeps.steps:
        for variable in step.causes:
            readers.setdefault(variable, set()).add(step)
    sources = {*cost.states, *cost.controls}
    for k, mark in enumerate(cost.marks):
        (state,) = mark.inputs
        if (
            k
            and k not in restarts
            and state not in sources
            and readers.get(state, {mark}) != {mark}
        ):
            return (
                f"The state of step {k} is used before it is marked, so estimates of model "
                "errors will be wrong. Call mark straight after the solve."
            )
    fields = {each.field for each in (*cost.marks, *(s for step in solves for s in step))}
    later = descendants(cost.sweeps.steps, cost.states[-1:])
    if any(s.is_solve and s.output in later and s.field in fields for s in cost.sweeps.steps):
        return "The state is solved for again after its last mark. Mark it after every step."
    return None


def warn_of_misplaced_marks(cost: TapedCost) -> None:
    if cost.states and (problem := misplaced_marks(cost)):
        warnings.warn(problem, TrustWarning, stacklevel=5)


def kinks(cost: TapedCost) -> str | None:
    """Says so if a form applies abs, sign, min, max or a conditional to something that varies."""
    kinked: dict[object, set[int]] = {}
    for step in cost.sweeps.steps:
        if not isinstance(step, FieldStep | SolveStep):
            continue
        if (engine := step.engine) not in kinked:
            owner = engine if isinstance(engine, Interpolation) else engine.form
            symbolic = owner.expression if isinstance(owner, Interpolation) else owner.form
            nodes = [node for kind in KINKED for node in extract_type(symbolic, kind)]
            kinked[engine] = set(owner.slots.used_in(*nodes))
        in_slots = [step.output, *step.inputs] if isinstance(step, SolveStep) else step.inputs
        if any(in_slots[slot] in cost.sweeps.active for slot in kinked[engine]):
            return (
                "A form applies abs, sign, min, max or a comparison to a field that depends on "
                "the control, and it matters here. The theory needs two derivatives: smooth it, "
                "for example |a| as sqrt(a² + ε²)."
            )
    return None
