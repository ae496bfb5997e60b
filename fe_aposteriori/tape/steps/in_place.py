"""Interpolations that read the field into which they write."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
from pyop2 import op2
from ufl.algorithms.analysis import extract_base_form_operators, extract_coefficients

from ...fields.arrays import local_size
from ...operators.interpolation import Interpolation
from .array_steps import merge, select
from .form_steps import FieldStep
from .step import Step, Variable


def _parts(field: fd.Function) -> list[tuple[op2.Dat, slice]]:
    ends = np.cumsum([0, *map(local_size, field.function_space())])
    return list(zip(field.dat, map(slice, ends, ends[1:])))


def reads_result(form: fd.Interpolate, result: fd.Function) -> bool:
    """Whether its kernel reads the result, or a field with a sub-function in common."""
    (operand,) = form.ufl_operands
    if extract_base_form_operators(operand):  # Those are assembled beforehand.
        return False
    fields = extract_coefficients(operand)
    return any(dat is own for each in fields for dat in each.dat for own in result.dat)


def in_place(
    step: FieldStep, form: fd.Interpolate, result: fd.Function, add: Callable[[Step], Variable]
) -> Variable:
    """What Firedrake makes of such a step. Unknowns outside a subset become zero.

    It writes a mixed field part by part, so later parts read the new values of earlier ones. With
    ``access=INC`` it first clears them all.
    """
    assert isinstance(step.engine, Interpolation)
    inputs, latest, space = list(step.inputs), step.output, step.engine.space

    def overwrite(dat: op2.Dat, values: Variable) -> None:
        for slot, field in enumerate(extract_coefficients(form.ufl_operands[0])):
            for where in (where for own, where in _parts(field) if own is dat):
                inputs[slot] = add(merge(inputs[slot], where, values))

    if step.engine.options.get("access") is op2.INC:
        for dat, part in zip(result.dat, space):
            overwrite(dat, Variable(part, np.zeros(local_size(part))))
        latest = add(FieldStep(step.engine, inputs, space))
    written = []
    for (dat, where), target in zip(_parts(result)[:-1], step.engine.targets):
        values = add(select(latest, where, target.space))
        written.append((where, values))
        overwrite(dat, values)
        latest = add(FieldStep(step.engine, inputs, space))
    for where, values in written:
        latest = add(merge(latest, where, values))
    return latest
