"""Newton's method with old factors, for equations that are solved again and again.

A factorisation costs as much as ten residuals with their back-substitutions. The factors that the
last adjoint sweep made for this step, or those of the step before, usually do nearly as well.
"""

from collections.abc import Callable

import numpy as np

from ..fields.arrays import Array, Layout
from .linearisation import Linearisation
from .solvers import Factorisation, SolveFailure, checked_norm

# Ratios of successive updates: new factors pay above the first, and it gives up above the second.
SLOW, HOPELESS = 0.2, 0.6
ACCURACY, ROUND_OFF, MOST_ITERATIONS = 1e-13, 1e-9, 40


class Chord:
    def __init__(self, linearisation: Linearisation, layout: Layout) -> None:
        self._linearisation, self._layout = linearisation, layout
        self._own: Factorisation | None = None

    def _renewed(self) -> Factorisation:
        spare, self._own = self._own, None
        self._own = self._linearisation.factorise(spare)
        if spare and spare is not self._own:
            spare.destroy()
        return self._own

    def solve(
        self, residual_at: Callable[[Array], Array], guess: Array, factors: Factorisation | None
    ) -> Array | None:
        """The root, or None if the updates do not shrink. ``residual_at`` also loads its point."""
        try:
            return self._iterate(residual_at, guess, factors or self._own)
        except SolveFailure:
            return None

    def _iterate(
        self, residual_at: Callable[[Array], Array], point: Array, factors: Factorisation | None
    ) -> Array | None:
        layout, solve = self._layout, self._linearisation.solve_with
        residual, is_fresh = residual_at(point), factors is None
        factors = factors or self._renewed()
        update = solve(factors, residual)
        for _ in range(MOST_ITERATIONS):
            if not (size := checked_norm(update, layout.comm)):
                return point
            trial = point - update
            following = solve(factors, residual_at(trial))
            ratio = checked_norm(following, layout.comm) / size
            # Part by part, since the parts of a mixed field have units of their own.
            sizes, changes = layout.part_norms(trial), layout.part_norms(following)
            if np.all(min(ratio, 1) * changes <= ACCURACY * sizes):
                return trial - following
            if ratio <= SLOW:
                point, update, is_fresh = trial, following, False
                continue
            # A part that is zero has nothing but round-off, which never settles.
            if is_fresh and ratio > HOPELESS:
                return point if size <= ROUND_OFF * np.linalg.norm(sizes) else None
            point = trial if ratio <= HOPELESS else point
            residual = residual_at(point)
            factors, is_fresh = self._renewed(), True
            update = solve(factors, residual)
        return None
