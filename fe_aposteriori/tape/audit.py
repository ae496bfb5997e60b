"""Finds the recording mistakes that would make an estimate wrong without any error."""

import numpy as np
import ufl
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ..fields.arrays import Array, view
from .solve_block import SolveBlock
from .solves import is_solve, solves_by_step
from .sweeps import TapedCost, descendants, inputs_of

KINKED = (ufl.classes.Abs, ufl.classes.Condition, ufl.classes.MinValue, ufl.classes.MaxValue)
REPLAY_TOLERANCE = 1e-6
REPLAY_CAUSES = (
    "Something that the tape does not see changed while it was recorded, or since. The usual "
    "causes: a Constant that was assigned inside the time loop, Dirichlet data that changes under "
    "a reused stock solver, or a write to .dat.data. Keep such values in Functions (the 'R' space "
    "for scalars) and set them with assign, or use CachedSolver."
)


def recorded_point(cost: TapedCost) -> Array | None:
    """The control at which the tape was recorded, where it is still known."""
    if cost.functional.tape.recompute_count == 0:
        return cost.point
    kept = [cost.trajectory._recorded_inputs.get(control) for control in cost.controls]
    if not all(hasattr(checkpoint, "dat") for checkpoint in kept):
        return None
    return np.concatenate([view(checkpoint) for checkpoint in kept])


def replay_mismatch(cost: TapedCost) -> str | None:
    """Says so if a replay at the recorded control does not give the recorded cost."""
    if (point := recorded_point(cost)) is None:
        return None
    recorded = float(cost.functional.functional) * cost.functional.scale
    replayed = float(cost.functional(cost.layout.functions(point)))
    # The absolute part is for twin experiments, whose cost is zero but for round-off.
    if abs(replayed - recorded) <= REPLAY_TOLERANCE * abs(recorded) + 1e-24:
        return None
    return f"A replay gives the cost {replayed:.8g}, but {recorded:.8g} was recorded."


def states_read_before_marking(cost: TapedCost) -> list[int]:
    """The steps k ≥ 1 whose state reaches the cost or a later state without passing its mark."""
    blocks = cost.sweeps.blocks
    maker = {output: block for block in blocks for output in block.get_outputs()}
    readers: dict[BlockVariable, set[Block]] = {}
    for block in blocks:
        for variable in inputs_of(block):
            readers.setdefault(variable, set()).add(block)
    sources = {*cost.states, *cost.controls}
    found = []
    for k, block in enumerate(cost.trajectory._marks[1:], start=1):
        # Follow plain copies back to the block that computed the state.
        while (variable := block.get_dependencies()[0]) not in sources:
            if readers.get(variable, set()) - {block}:
                found.append(k)
                break
            block = maker.get(variable)
            if not (isinstance(block, FunctionAssignBlock) and block.expr is None):
                break
    return found


def misplaced_marks(cost: TapedCost) -> str | None:
    """Says so if the marks are not one before the first step and one straight after each."""
    solves = solves_by_step(cost)
    counts = [len(step) for step in solves]
    if 0 in counts and max(counts):
        return (
            f"Step {counts.index(0)} has no solve, unlike others. A state is marked twice, or "
            "before its solve instead of after it."
        )
    if steps := states_read_before_marking(cost):
        return (
            f"The state of step {steps[0]} is used before it is marked, so estimates of model "
            "errors will be wrong. Call mark straight after the solve."
        )
    counted = {block for step in solves for block in step}
    solutions = {id(block.get_outputs()[0].output) for block in counted}
    solutions |= {id(state.output) for state in cost.states}
    later = descendants(cost.sweeps.blocks, cost.states[-1:])
    outputs = [block.get_outputs()[0] for block in cost.sweeps.blocks if is_solve(block)]
    if any(output in later and id(output.output) in solutions for output in outputs):
        return "The state is solved for again after its last mark. Mark it after every step."
    return None


def kinks(cost: TapedCost) -> str | None:
    """Says so if a form applies abs, sign, min, max or a conditional to something that varies."""
    seen: set[int] = set()
    for block in cost.sweeps.blocks:
        variables = (*block.get_dependencies(), *block.get_outputs())
        active = [each.output for each in variables if each in cost.sweeps.active]
        if isinstance(block, SolveBlock):
            forms, active = [block.engine.equation.residual], block.slots_for(cost.sweeps.active)
        else:
            forms = [getattr(block, name, None) for name in ("lhs", "rhs", "form")]
        for form in forms:
            if not isinstance(form, ufl.Form) or id(form) in seen:
                continue
            seen.add(id(form))
            for integral in form.integrals():
                for node in unique_pre_traversal(integral.integrand()):
                    if isinstance(node, KINKED) and set(extract_coefficients(node)) & set(active):
                        return (
                            "A form applies abs, sign, min, max or a comparison to a field that "
                            "depends on the control, as upwinding does. The theory needs two "
                            "derivatives: smooth it, for example |a| as sqrt(a² + ε²)."
                        )
    return None
