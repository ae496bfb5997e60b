"""Checks on the fields that users hand in."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..exceptions import InputError, NumericalError
from .arrays import Array, Layout, Space, enlist, global_sum, to_array


def describe(space: Space) -> str:
    elements = " x ".join(
        f"{part.ufl_element().family()} {part.ufl_element().degree()}" for part in space
    )
    return f"{elements}, {space.dim()} unknowns"


def require_finite(values: Array | float, comm: MPI.Comm, what: str) -> None:
    if global_sum(comm, float(not np.isfinite(values).all())):
        raise NumericalError(f"There is a NaN or an infinity in {what}.")


def require_probability(value: float, what: str) -> None:
    if not 0 < value < 1:
        raise InputError(f"{what} is a probability, between 0 and 1, not {value}.")


def checked_values(field: object, space: Space, what: str) -> Array:
    """The values of what should be a finite ``Function`` in this space."""
    if not isinstance(field, fd.Function):
        hint = ""
        if isinstance(field, fd.Cofunction):
            hint = " (.riesz_representation() turns it into one)"
        elif type(field).__name__ == "Errors":
            hint = " (an Errors goes to Analysis.budget)"
        elif hasattr(field, "ufl_shape"):
            hint = " (Function(V).interpolate(...) turns an expression into one)"
        raise InputError(f"{what} must be a Function, not a {type(field).__name__}{hint}.")
    given = field.function_space()
    if given != space:
        same_mesh = given.mesh() == space.mesh()
        raise InputError(
            f"{what} is in the wrong function space: ({describe(given)})"
            f"{'' if same_mesh else ' on another mesh'} instead of ({describe(space)})."
        )
    values = to_array(field)
    require_finite(values, space.comm, what)
    return values


def checked_control(fields: object, layout: Layout, what: str) -> Array:
    """The values of what should be one ``Function`` for each control."""
    fields, spaces = enlist(fields), layout.shown.spaces
    if len(fields) != len(spaces):
        raise InputError(
            f"{what} needs one Function for each of the {len(spaces)} controls, "
            f"but has {len(fields)}."
        )
    names = [what] if len(fields) == 1 else [f"{what}[{i}]" for i in range(len(fields))]
    return layout.padded(np.concatenate(list(map(checked_values, fields, spaces, names))))
