"""Each step's own derivatives as matrices, for a point at which the tape is swept many times.

A product with a matrix is several times quicker than a form's kernel, but assembling it takes as
long as about 16 of those. So that waits until the kernels have cost as much, as they do in the
course of a Hessian solve and never do in a step of an optimiser.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from operator import iadd
from typing import NamedTuple

from ..fields.arrays import Array, global_sum
from .forms import SlottedForm
from .matrices import Matrix, MatrixSeries
from .operator_cache import SHARE_OF_STEP_MATRICES, OperatorCache

USES_BEFORE_ASSEMBLY = 16
# Unknowns times uses. Less than this takes seconds, and would not repay compiling a matrix's form.
WORK_BEFORE_ASSEMBLY = 5e6
ROUND_OFF = 1e-11

Slots = tuple[int, ...]


class Term(NamedTuple):
    """∂F/∂a for one slot, or ∂²(p·F)/∂a∂b for two, times a vector.

    ``shared`` is that derivative's matrix, if all steps have the same one.
    """

    slots: Slots
    values: Array
    transpose: bool = False
    shared: Matrix | None = None


class StepMatrices:
    """Every decision rests on counts or on collective numbers, so all ranks make the same."""

    def __init__(self, form: SlottedForm, cache: OperatorCache) -> None:
        self._form, self._cache = form, cache
        self._series: dict[Slots, MatrixSeries] = {}
        self._sizes: dict[Slots, float] = {}
        self._refused: set[Slots] = set()
        self._matrices: dict[tuple[int, Slots], Matrix] = {}
        self._uses: Counter[tuple[int, Slots]] = Counter()
        self._multipliers: dict[int, Array] = {}
        self._work = 0.0

    def clear(self) -> None:
        """The point has moved."""
        for step, slots in list(self._matrices):
            self._drop(step, slots)
        self._uses.clear()
        self._multipliers.clear()
        self._work = 0.0

    def _drop(self, step: int, slots: Slots) -> None:
        del self._uses[step, slots]
        if matrix := self._matrices.pop((step, slots), None):
            self._cache.step_bytes -= matrix.nbytes
            matrix.destroy()

    def _square(self, values: Array) -> float:
        return global_sum(self._form.comm, values @ values)

    def _agree(self, values: Array, reference: Array) -> bool:
        return self._square(values - reference) <= ROUND_OFF**2 * self._square(reference)

    def expect_multiplier(self, step: int, multiplier: Array) -> None:
        """Second derivatives are those of p·F, so another adjoint sweep can outdate them."""
        if self._cache.is_probing:
            return
        earlier = self._multipliers.get(step, multiplier)
        self._multipliers[step] = multiplier
        if earlier is not multiplier and not self._agree(multiplier, earlier):
            for slots in self._sizes:
                if len(slots) == 2:
                    self._drop(step, slots)

    def _products(self, step: int, terms: Sequence[Term]) -> Array:
        matrices = (term.shared or self._matrices[step, term.slots] for term in terms)
        return reduce(iadd, (m.apply(t.values, t.transpose) for m, t in zip(matrices, terms)))

    def sum(
        self, step: int, terms: Sequence[Term], by_kernel: Callable[[], Array | None]
    ) -> Array | None:
        """The sum of one step's terms. ``by_kernel`` gives it too, and loads the step's point."""
        missing = [t.slots for t in terms if not (t.shared or (step, t.slots) in self._matrices)]
        if not missing:
            return self._products(step, terms)
        result = by_kernel()
        if self._cache.is_probing:
            return result
        self._uses.update((step, slots) for slots in missing)
        self._work += self._form.dimension
        if result is None or not self._is_due(step, missing) or not self._square(result):
            return result
        if all(self._assemble(step, slots) for slots in missing):
            if self._agree(self._products(step, terms), result):
                return result
            # UFL may choose another quadrature rule for the matrix of a form that is no polynomial.
            self._refused.update(missing)
        for slots in missing:
            self._drop(step, slots)
        return result

    def _has_room_for(self, nbytes: float) -> bool:
        limit = self._cache.limit
        return self._cache.step_bytes + nbytes <= min(
            SHARE_OF_STEP_MATRICES * limit, limit - self._cache.nbytes
        )

    def _is_due(self, step: int, missing: Sequence[Slots]) -> bool:
        return (
            self._work >= WORK_BEFORE_ASSEMBLY
            and all(self._uses[step, slots] >= USES_BEFORE_ASSEMBLY for slots in missing)
            and self._refused.isdisjoint(missing)
            and self._has_room_for(sum(self._sizes.get(slots, 1.0) for slots in missing))
        )

    def _assemble(self, step: int, slots: Slots) -> bool:
        if slots not in self._series:
            if (form := self._form.bilinear_form(slots)) is None:
                self._refused.add(slots)
                return False
            self._series[slots] = MatrixSeries(form, self._form.compiler_parameters)
        matrix = self._series[slots].next()
        self._sizes[slots] = matrix.nbytes
        if fits := self._has_room_for(matrix.nbytes):
            self._matrices[step, slots] = matrix
            self._cache.step_bytes += matrix.nbytes
        else:
            matrix.destroy()
        return fits
