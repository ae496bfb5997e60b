"""The impact factors: the super-Lagrange multipliers of a quantity of interest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np
import pandas as pd

from ..covariance.covariance import require_variance
from ..exceptions import InputError
from ..fields.arrays import Control, function
from ..fields.cells import mesh_of
from .estimate import ErrorEstimate, Piece, add_up
from .model_noise import Correlation, ModelCovariance, ModelNoise
from .qoi import require_arguments
from .weighing import CostError, EquationError, StateError, Weights


@dataclass(frozen=True, eq=False)
class ImpactFactors:
    """The weights that turn any error of an inverse problem into an error of its QoI.

    They are copies, which stay valid whatever happens to the tape.

    Attributes
    ----------
    qoi_value
        E at the optimum.
    posterior_variance
        ζ·∇E: the QoI's variance, if the cost is a negative log posterior.
    optimiser_error
        ζ·∇j: how far the optimiser's early stop has moved the QoI.
    iterations, residual
        Of the Hessian equation. The residual is relative, in the preconditioner's norm.
    """

    qoi_value: float
    posterior_variance: float
    optimiser_error: float
    iterations: int
    residual: float
    _weights: Weights = field(repr=False)

    @cached_property
    def influence(self) -> Control:
        """ζ, the solution of ∇²j ζ = ∇E: a ``Function`` for each control."""
        return self._weights.layout.functions(self._weights.influence)

    @cached_property
    def states(self) -> list[fd.Function]:
        """The states x_k."""
        return [function(each.space, each.value) for each in self._weights.states]

    @cached_property
    def tangents(self) -> list[fd.Function]:
        """μ_k = −(dx_k/dθ) ζ, which weighs errors in the adjoint equation."""
        return [function(each.space, each.tangent) for each in self._weights.states]

    @cached_property
    def adjoints(self) -> list[fd.Cofunction]:
        """λ_k = dJ/dx_k."""
        return [function(each.space.dual(), each.adjoint) for each in self._weights.states]

    @cached_property
    def second_adjoints(self) -> list[fd.Cofunction]:
        """ν_k, which weighs an error in x_k. For a forecast it includes the direct effect."""
        return [function(each.space.dual(), each.second_adjoint) for each in self._weights.states]

    def estimate(
        self,
        model_error: StateError | None = None,
        cost_error: CostError | None = None,
        *,
        initial_error: StateError | None = None,
        equation_error: EquationError | None = None,
    ) -> ErrorEstimate:
        """How far some errors in what was solved have moved the QoI: E(computed) − E(ideal).

        The functions are ordinary Firedrake code, and are differentiated with respect to their
        arguments. Each may return None for no error.

        Parameters
        ----------
        model_error
            ``(k, x, m) -> Function``: what the step from x = x_k adds to x_{k+1}; k = 0 … N−1.
            Also one number or ``Function`` for all steps, or a list of ``Function``s.
        cost_error
            ``(k, x, m) -> float``: the term Δr_k in the cost; k = 0 … N.
        initial_error
            ``(m) -> Function``, a ``Function`` or a number: the error in x₀.
        equation_error
            ``(k, x, x_next, m, v) -> Form``: a term in the residual F of step k, with test
            function v. For x' = f + Δf written as F = ((x_next − x)/dt − f) v dx, it is
            ``-Δf * v * dx``. For a step of several solves, a list with one entry for each.
        """
        weights = self._weights
        _require_states(weights)
        if cost_error is not None and not callable(cost_error):
            raise InputError("cost_error must be a function of (k, x, m).")
        if len(weights.states) == 1 and not (model_error is None and equation_error is None):
            raise InputError(
                "Only one state is marked, so there is no step to have an error. For a steady "
                "problem, mark the solution both before and after its solve."
            )
        for name, error, arguments in (
            ("model_error", model_error, "k, x, m"),
            ("cost_error", cost_error, "k, x, m"),
            ("initial_error", initial_error, "m"),
            ("equation_error", equation_error, "k, x, x_next, m, v"),
        ):
            require_arguments(error, arguments, name)
        kinds: list[tuple[object, Callable[..., Iterator[Piece]]]] = [
            (initial_error, weights.of_initial_error),
            (model_error, weights.of_model_error),
            (equation_error, weights.of_equation_error),
            (cost_error, weights.of_cost_error),
        ]

        def pieces() -> Iterator[Piece]:
            return (piece for given, weigh in kinds if given is not None for piece in weigh(given))

        mesh, count = mesh_of(weights.state_space), len(weights.states)
        return add_up(pieces, count, mesh, weights.members, keep=weights.are_kept)

    def model_variance(
        self, covariance: ModelCovariance, correlation: Correlation | None = None
    ) -> pd.Series:
        """Each step's share of Σ ν_k·Q_kl ν_l, the QoI's variance from random model errors.

        The arguments are `Noise`'s ``model`` and ``model_correlation``, with time counted in steps.
        """
        _require_states(self._weights)
        steps = np.arange(len(self._weights.states) - 1.0)
        noise = ModelNoise(covariance, correlation, self._weights.outline.layout, steps)
        shares = pd.Series(noise.by_step(self._weights, self._weights), name="variance")
        require_variance(shares.to_numpy(), "model")
        return shares.rename_axis("step")


def _require_states(weights: Weights) -> None:
    if not weights.states:
        raise InputError(
            "Errors that are given step by step need marked states, as analyse(..., trajectory=). "
            "With no marks, name what the tape reads: budget(qoi, inputs=...)."
        )


def weights_of(impact: ImpactFactors) -> Weights:
    return impact._weights
