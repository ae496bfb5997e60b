"""Guesses at the inverse Hessian, in the forms in which users give them."""

from collections import deque
from functools import singledispatch
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase
from pyadjoint import ReducedFunctional, no_annotations

from ..covariance.covariance import Covariance, operator_of
from ..exceptions import InputError
from ..fields.arrays import Array, Layout, enlist
from ..fields.checks import checked_control
from ..operators.solvers import l2_riesz_map
from ..solvers.lanczos import Operator
from ..solvers.laplace import Laplace
from ..solvers.lbfgs import InverseHessian
from ..tape.reading.conversion import as_array, checkpoint_of, space_of

# A Covariance or a list of them, a function of Cofunctions, or a result that has registered itself.
Preconditioner: TypeAlias = object


@singledispatch
def approximate_inverse(given: object, layout: Layout) -> Operator:
    """Results that can stand in for an inverse Hessian register themselves here."""
    if layout.hidden:
        raise InputError(
            "With model_noise, the preconditioner must cover the steps' errors too: give the "
            "Analysis or the Posterior of such a problem."
        )
    if all(isinstance(each, Covariance | CovarianceOperatorBase) for each in enlist(given)):
        return operator_of(given, layout, "The preconditioner")
    if not callable(given):
        raise InputError(
            "The preconditioner must be a Covariance, a QuasiNewton, an Analysis, a Posterior, or "
            f"a function from Cofunctions to Functions, not a {type(given).__name__}."
        )

    @no_annotations
    def apply(values: Array) -> Array:
        result = given(layout.cofunctions(values))
        return checked_control(result, layout, "The preconditioner's result")

    return apply


@approximate_inverse.register
def _of_laplace(laplace: Laplace, layout: Layout) -> Operator:
    return laplace.solve


def as_preconditioner(given: Preconditioner | None, layout: Layout) -> Operator:
    """An approximate inverse Hessian on flat arrays, from any form that users may give."""
    return l2_riesz_map(layout) if given is None else approximate_inverse(given, layout)


class QuasiNewton:
    """Keeps the L-BFGS pairs of your own optimiser, to approximate the inverse Hessian for free.

    Make it before you optimise, and afterwards pass it to `impact_factors` as the preconditioner.

    Parameters
    ----------
    functional
        It sees each derivative that this evaluates from now on.
    base
        The first guess at the inverse Hessian, best the prior covariance. By default the L² Riesz
        map.
    max_pairs
        How many of the latest to keep.
    """

    def __init__(
        self,
        functional: ReducedFunctional,
        base: Preconditioner | None = None,
        *,
        max_pairs: int = 100,
    ) -> None:
        if not isinstance(functional, ReducedFunctional):
            raise InputError(f"Expected a ReducedFunctional, not a {type(functional).__name__}.")
        self._base = base
        self._visits: deque[tuple[Array, Array]] = deque(maxlen=max_pairs + 1)
        self._controls = [control.block_variable for control in functional.controls]
        earlier = functional.derivative_cb_post

        def record(*arguments: object) -> object:
            # What the callback is given has been through a Riesz map, for some optimisers.
            point = np.concatenate([checkpoint_of(each) for each in self._controls])
            derivative = [
                as_array(0.0 if each.adj_value is None else each.adj_value, space_of(each.output))
                for each in self._controls
            ]
            self._visits.append((point, np.concatenate(derivative)))
            return earlier(*arguments)

        functional.derivative_cb_post = record


@approximate_inverse.register
def _of_pairs(record: QuasiNewton, layout: Layout) -> Operator:
    if len(record._visits) < 2:
        raise InputError("This QuasiNewton has no pairs. Make it before you optimise.")
    if [each.output.function_space() for each in record._controls] != layout.spaces:
        raise InputError("This QuasiNewton has recorded controls in other function spaces.")
    inverse = InverseHessian(layout, as_preconditioner(record._base, layout), len(record._visits))
    for (start, before), (end, after) in pairwise(record._visits):
        # The last steps of an optimiser may be so short that their effect is round-off.
        if np.any(layout.part_norms(end - start) > 1e-10 * layout.part_norms(end)):
            inverse.update(end - start, after - before)
    return inverse
