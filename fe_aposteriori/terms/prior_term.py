"""The term of a cost that says what was known of a control before the data."""

import copy
from collections.abc import Sequence

import firedrake as fd
from pyadjoint import AdjFloat, stop_annotating

from ..covariance.covariance import Covariances, operator_of
from ..covariance.kinds import repeated
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, Space
from ..fields.checks import checked_values
from ..impact.weighing import as_field
from ..tape.blocks import least_squares, read_now
from ..tape.steps.array_steps import Penalty
from ..tape.steps.step import Pieces


class PriorTerm:
    """½ (θ − θᵇ)ᵀ B⁻¹ (θ − θᵇ) of one field, or of the errors of all the steps of a model.

    Attributes
    ----------
    target
        The mean θᵇ.
    stated, covariance
        The `Covariance` of one field as it was given, and B.
    """

    states_needed = 0

    def __init__(self, layout: Layout, mean: Array, stated: Covariances, what: str) -> None:
        self.layout = layout
        self.target = mean
        self.stated = stated
        one = Layout(layout.spaces[:1])
        self.covariance = operator_of(stated, one, what)
        if len(layout.spaces) > 1:
            self.covariance = repeated(self.covariance, one, len(layout.spaces))
        self.terms = self.covariance.terms
        # B⁻¹ without the other members of an ensemble, which are not in step during a sweep.
        self.in_sweeps = self.covariance.solve

    def with_mean(self, mean: Array) -> "PriorTerm":
        other = copy.copy(self)
        other.target = mean
        return other

    def apply(self, fields: Pieces) -> Array:
        return self.layout.join_pieces(fields)

    def transpose(self, weighted: Array) -> Pieces:
        return list(self.layout.split(weighted))

    def dot(self, left: Array, right: Array) -> float:
        return float(self.layout.dot(left, right))

    def sampler(self, space: Space) -> None:
        """It takes whole fields."""

    def penalty(self, residual: Array) -> Penalty:
        weighted = self.in_sweeps(residual)
        return Penalty(self.dot(residual, weighted) / 2, weighted, self.in_sweeps)

    def record(self, fields: Sequence[fd.Function]) -> AdjFloat:
        return least_squares(self, [read_now(each) for each in fields])


def prior(m: fd.Function, mean: fd.Function | float, covariance: Covariances) -> AdjFloat:
    """The term ½ (m − mean)·B⁻¹(m − mean) of a cost, recorded on the tape.

    It gives a budget its "background" row, and `optimise` its preconditioner.

    Parameters
    ----------
    m
        A control: a field, or a number in the space "R". Each control takes a term of its own.
    mean
        A ``Function`` in the same space, or a number. Its present values are taken as fixed.
    covariance
        B: a `Covariance` on that space, or one of Firedrake's covariance operators.
    """
    if not isinstance(m, fd.Function):
        raise InputError(
            f"prior takes the control's Function, not a {type(m).__name__}. For a number, use a "
            "Function in FunctionSpace(mesh, 'R', 0). For several controls, add a prior for each."
        )
    space, what = m.function_space(), "The prior's mean"
    with stop_annotating():
        if isinstance(mean, fd.Constant) and not mean.ufl_shape:
            mean = float(mean)
        values = checked_values(as_field(mean, space, what), space, what)
        term = PriorTerm(Layout([space]), values.copy(), covariance, "The prior's covariance")
    return term.record([m])
