"""What users state of the errors in a 4D-Var problem."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import firedrake as fd
from numpy.typing import ArrayLike
from ufl.classes import Expr

from ..covariance.covariance import Covariances
from ..fields.arrays import Array
from .model_noise import Correlation, ModelCovariance
from .qoi import require_arguments
from .weighing import StateError

# Numbers for a set of observations: an array, a number for each name, or a field for each time.
PerObservation: TypeAlias = (
    ArrayLike | Mapping[str, float] | Mapping[int, float] | Sequence[fd.Function]
)
# That for all the sets together, or for each.
PerSet: TypeAlias = PerObservation | Sequence[PerObservation]
DataCovariance: TypeAlias = ArrayLike | Callable[[Array], Array]
# Δf of a UFL time and state.
Forcing: TypeAlias = Callable[[Expr, Expr], Expr | float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """Known errors, or the means of random ones: what was used minus what is ideal.

    Attributes
    ----------
    data
        Δy: a number, a mapping from sensors or variables to biases, an array with the shape of the
        observed values, or one with an entry for each observation. For several sets of
        observations also a list, with one of these for each.
    background
        Δθᵇ, in the form of the control. A number stands for a uniform field.
    model
        Δx: a number or a ``Function`` that each step adds, a list with a ``Function`` for each
        step, or ``(k, x, m) -> Function``.
    forcing
        Δf in x' = f + Δf, as a number, a UFL expression, or ``(t, x) -> expression`` of a UFL
        time and state, for `Heat`.
    """

    data: PerSet | None = None
    background: float | fd.Function | Sequence[float | fd.Function] | None = None
    model: StateError | None = None
    forcing: float | Expr | Forcing | None = None

    def __post_init__(self) -> None:
        require_arguments(self.model, "k, x, m", "Errors.model")
        require_arguments(self.forcing, "t, x", "Errors.forcing")


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise:
    """The true covariances of the errors, where they differ from those that the cost assumes.

    By default the data have covariance R, the background has B, and the model has no noise.
    ``data_std=0`` and ``background=0`` switch those sources off.

    Attributes
    ----------
    data_std
        Standard deviations, in any of the forms of `Errors.data`.
    data_correlation
        A time τ, in the same forms: each channel's errors have correlation exp(−lag/τ).
    data_covariance
        Instead of those two: a matrix between all observations (or between the channels at one
        time), or a function that applies it to an array with an entry for each observation.
    background
        A `Covariance` for each control.
    model
        The `Covariance` Q of the error that one step adds; or the full Q_kl, as a function
        ``(k, l, cofunction) -> Function`` that may return None for zero.
    model_correlation
        The correlation between the errors of two steps: a time τ for exp(−lag/τ), a function of
        an array of lags, or a matrix with a row for each step. By default there is none.
    """

    data_std: PerSet | None = None
    data_correlation: PerSet | None = None
    data_covariance: DataCovariance | None = None
    background: Covariances | Literal[0] | None = None
    model: ModelCovariance | None = None
    model_correlation: Correlation | None = None
