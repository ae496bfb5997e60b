"""A form's derivatives times vectors, by whichever is quickest: a matrix or a kernel."""

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import iadd

from ..fields.arrays import Array
from .forms import Curvature, SlottedForm
from .matrices import Matrix, MatrixSeries
from .operator_cache import OperatorCache
from .sites import Fingerprints, Geometry, Site
from .step_matrices import StepMatrices, Term

# A derivative that takes more values than this in one pass changes from step to step.
MOST_SHARED = 3


class FormEngine:
    """All the steps that use one form share it.

    ``changing`` are slots that are known to differ from step to step. An operator that depends on
    one is cheaper to apply matrix-free than to assemble.
    """

    def __init__(
        self,
        form: SlottedForm,
        geometries: Sequence[Geometry],
        cache: OperatorCache,
        *,
        changing: tuple[int, ...] = (),
        matrix_free: bool = False,
    ) -> None:
        self.form, self.cache, self.fingerprints = form, cache, Fingerprints(geometries)
        self.step_matrices = StepMatrices(form, cache)
        self._changing, self._matrix_free = changing, matrix_free or not cache.limit
        self._shareable: dict[tuple[int, ...], tuple[MatrixSeries, tuple[int, ...]] | None] = {}

    def site(self, values: Sequence[Array]) -> Site:
        """A new use of the form, which means that the point has moved."""
        if not self.cache.is_probing:
            self.step_matrices.clear()
        return Site(values)

    def evaluate(self, site: Site) -> Array:
        self.form.slots.load(site.values)
        return self.form.evaluate()

    def _series(self, slots: tuple[int, ...]) -> tuple[MatrixSeries, tuple[int, ...]] | None:
        depends = self.form.curved_along(slots[0])
        if len(slots) == 1 and not {*self._changing, *slots}.isdisjoint(depends):
            return None
        if (form := self.form.bilinear_form(slots)) is None:
            return None
        if not set(slots).isdisjoint(depends := self.form.slots.used_in(form)):
            return None
        return MatrixSeries(form, self.form.compiler_parameters), depends

    def _shared(self, site: Site, slots: tuple[int, ...]) -> Matrix | None:
        """That derivative as a matrix, if the steps can share it."""
        if slots not in self._shareable:
            self._shareable[slots] = None if self._matrix_free else self._series(slots)
        if (shareable := self._shareable[slots]) is None:
            return None
        series, depends = shareable

        def build(spare: Matrix | None) -> Matrix:
            self.form.slots.load(site.values)
            return series.next()

        key = self.fingerprints.of(site, depends)
        found = self.cache.find(series, key)
        if found is None and self.cache.builds[series] < MOST_SHARED:
            return self.cache.add(series, key, build)
        return found

    def push_forward(self, site: Site, directions: Mapping[int, Array]) -> Array | None:
        """Σ ∂F/∂(slot) · direction, in an array of its own."""
        products, rest = [], {}
        for slot, direction in directions.items():
            if matrix := self._shared(site, (slot,)):
                products.append(matrix.apply(direction))
            else:
                rest[slot] = direction

        def by_kernel() -> Array | None:
            self.form.slots.load(site.values)
            return self.form.push_forward(rest)

        if rest:
            terms = [Term((slot,), direction) for slot, direction in rest.items()]
            if self._matrix_free:
                last = by_kernel()
            else:
                last = self.step_matrices.sum(site.number, terms, by_kernel)
            products += [] if last is None else [last]
        return reduce(iadd, products) if products else None

    def pull_back(
        self, site: Site, slot: int, multiplier: Array | None, curvature: Curvature | None = None
    ) -> Array | None:
        """As `SlottedForm.pull_back`, in an array of its own."""
        terms, is_functional = [], self.form.space is None
        if multiplier is not None and not is_functional:
            terms.append(Term((slot,), multiplier, True, self._shared(site, (slot,))))
        if curvature:
            first, directions = curvature
            along = {k: directions[k] for k in self.form.curved_along(slot) if k in directions}
            curvature = (first, along) if along else None
            for other, direction in along.items():
                pair = (min(slot, other), max(slot, other))
                shared = self._shared(site, pair) if is_functional else None
                terms.append(Term(pair, direction, slot > other, shared))
            if along and not is_functional:
                self.step_matrices.expect_multiplier(site.number, first)

        def by_kernel() -> Array | None:
            self.form.slots.load(site.values)
            return self.form.pull_back(slot, multiplier, curvature)

        if multiplier is None and not terms:
            return None
        if self._matrix_free or (is_functional and multiplier is not None):
            return by_kernel()
        return self.step_matrices.sum(site.number, terms, by_kernel)
