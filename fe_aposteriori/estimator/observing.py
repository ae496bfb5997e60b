"""A problem with further sensors, which its cost does not weigh."""

from collections.abc import Sequence
from dataclasses import replace

from ..exceptions import InputError
from ..fields.arrays import function
from ..tape.cost import TapedCost, traced
from ..tape.steps.array_steps import select
from ..tape.steps.step import Step, Variable
from ..tape.sweeps.program import Copies
from ..terms.cost_terms import Data
from ..terms.data_term import DataTerm
from ..terms.misfit import WHOLE, observed_field, part_read
from ..terms.observations import Observations, at_time, is_steady
from ..terms.sensors import Sensors, nonlinear_part_of
from .problem import Problem, needs_sensors


def _run_for(problem: Problem, sensors: Sensors) -> tuple[DataTerm, list[Variable]]:
    """The first misfit whose states the sensors can read, and those states."""
    errors = []
    for each, step in zip(problem.terms.data, problem.misfit_steps):
        run = problem.cost.index.runs[step.output]
        try:
            part_read(sensors, run[0].space)
        except InputError as error:
            errors.append(error)
        else:
            return each.term, run
    raise errors[0] if errors else InputError(needs_sensors("A member of the Ensemble"))


def _readers(
    cost: TapedCost, sensors: Sensors, example: Variable, states: Sequence[Variable]
) -> tuple[list[Step], list[Variable]]:
    """Steps from some states to the fields that the sensors read, traced on one example."""
    if not nonlinear_part_of(sensors):
        where = part_read(sensors, example.space)
        if where == WHOLE:
            return [], list(states)
        parts = [select(state, where, sensors.space) for state in states]
        return parts, [step.output for step in parts]
    (values,) = cost.sweeps.values_of([example])
    field = function(example.space, values)
    _, _, tape = traced(
        lambda: observed_field(sensors, field), [field], lambda _: 0.0, cost.library
    )
    assert tape is not None
    steps, fields = [], []
    for state in states:
        copies = Copies()
        copies[tape.controls[0]] = state
        steps += tape.program.copy(copies).steps
        fields.append(copies[tape.result])
    return steps, fields


def observing(problem: Problem, new: Observations) -> Problem:
    """Its last set of observations is the new one."""
    cost, terms = problem.cost, problem.terms
    present, run = _run_for(problem, new.sensors)
    if is_steady(new):
        if len(present.times) > 2:
            raise InputError("This problem runs in time, so the new sensors need their times.")
        new = at_time(new, present.times[-1])
    term = DataTerm(new, present.times, None, reads_samples=False)
    cost.value(problem.optimum.point)
    steps, fields = _readers(
        cost, new.sensors, run[present.steps[-1]], [run[k] for k in term.steps]
    )
    both = cost.observing(term, steps, fields)
    terms = replace(terms, data=[*terms.data, Data(term, len(both.terms) - 1)])
    return Problem(replace(problem.optimum, cost=both, recompile=None), terms, problem.author)
