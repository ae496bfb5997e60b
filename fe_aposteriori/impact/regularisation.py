"""The default guess at an inverse Hessian: that of the cost's terms in the controls alone.

The data inform a number of directions that does not grow with the mesh. So with the regularisation
as the preconditioner, neither does the number of iterations. Where none is found, a mass matrix
stands in, scaled to the cost's curvature so that the control's units drop out.
"""

from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations
from scipy.sparse.linalg import splu

from ..fields.arrays import Array, Layout, Space, is_real, local_size, parts_of
from ..fields.cells import mesh_of
from ..operators.form_engine import FormEngine
from ..operators.forms import SlottedForm
from ..operators.matrices import assemble_matrix, rows_of
from ..operators.primal_dual import SmoothedNorm, smoothed_norms
from ..operators.settings import fast_direct_parameters
from ..operators.solvers import Factorisation, Mass
from ..solvers.covariance_operator import CovarianceOperator, side_by_side
from ..solvers.minimise import NewtonModel
from ..tape.cost import TapedCost
from ..tape.steps.array_steps import Combination
from ..tape.steps.form_steps import FunctionalStep
from ..tape.steps.step import Step, Variable

# A regularisation that is singular, as ∫ |∇m|² is, gets this share of the cost's curvature.
SHIFT, REGULAR = 1e-3, 1e-6
LARGEST_FACTORISED = {3: 30_000}
ITERATIVE = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-12}


class _AssembledTerm(NamedTuple):
    """A number that reads a multiple of a control in one slot. ``weight`` is on its curvature."""

    step: FunctionalStep
    slot: int
    weight: float

    @property
    def form(self) -> SlottedForm:
        assert isinstance(self.step.engine, FormEngine)
        return self.step.engine.form

    def curvature(self) -> PETSc.Mat:
        self.form.slots.load(self.step.site.values)
        bilinear = self.form.bilinear_form((self.slot, self.slot))
        return _scaled(assemble_matrix(bilinear, (), self.form.compiler_parameters), self.weight)


def _scaled(matrix: PETSc.Mat, factor: float) -> PETSc.Mat:
    matrix.scale(factor)
    return matrix


def _assembled_terms(cost: TapedCost, control: Variable) -> Iterator[_AssembledTerm]:
    """Those that are curved in the control. It follows a gradient."""
    multiples = {control: 1.0}
    for step in cost.sweeps.steps:
        if isinstance(step, Combination):
            weights = [(w, field) for w, field in step.terms if field in cost.sweeps.active]
            if len(weights) == 1 and weights[0][1] in multiples:
                multiples[step.output] = weights[0][0] * multiples[weights[0][1]]
        elif isinstance(step, FunctionalStep) and step.output.adjoint is not None:
            if any(each in cost.sweeps.dropped for each in step.inputs):
                continue
            for slot, variable in enumerate(step.inputs):
                weight = step.output.adjoint[0] * multiples.get(variable, 0.0) ** 2
                term = _AssembledTerm(step, slot, weight)
                if weight > 0 and term.form.bilinear_form((slot, slot)) is not None:
                    yield term


def _sum(matrices: Iterator[PETSc.Mat]) -> PETSc.Mat | None:
    total = next(matrices, None)
    for matrix in matrices:
        assert total is not None
        total.axpy(1.0, matrix)
        matrix.destroy()
    return total


def _over_members(own: PETSc.Mat | None, space: Space, members: MPI.Comm) -> PETSc.Mat | None:
    """In an ensemble, each member may hold a share of the regularisation, or one all of it."""
    if members.size == 1:
        return own
    found = [each for each in members.allgather(own and rows_of(own)) if each is not None]
    if not found:
        return None
    rows, sizes = sum(found[1:], start=found[0]), (local_size(space), space.dim())
    entries = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((sizes, sizes), space.block_size, csr=entries, comm=space.comm)


class _Block:
    """The inverse of a sparse matrix on the free unknowns of one space."""

    def __init__(self, space: Space, matrix: PETSc.Mat, free: Array) -> None:
        self._comm, self._free = space.comm, free
        self._first = matrix.getOwnershipRange()[0]
        matrix = matrix.copy()
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.zeroRowsColumns((self._first + np.flatnonzero(free == 0)).astype(PETSc.IntType))
        self._rows = rows_of(matrix)
        dimension = max(part.mesh().topological_dimension for part in space)
        large = space.dim() > LARGEST_FACTORISED.get(dimension, 500_000)
        parameters = ITERATIVE if large else fast_direct_parameters(space, symmetric=True)
        form = fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * fd.dx(mesh_of(space))
        self._factors = Factorisation(form, parameters, assembled=matrix)
        self._root = cache(self._square_root)

    def is_definite(self, layout: Layout) -> bool:
        """By inverse iteration, which brings out a direction of small or negative curvature."""
        if not self._factors.error <= REGULAR or layout.sum(self._rows.diagonal(self._first) <= 0):
            return False
        dual = self._free * np.random.default_rng(0).uniform(-0.5, 1.5, len(self._free))
        for _ in range(3):
            image = self.action(dual)
            if layout.dot(dual, image) < 0:
                return False
            dual = image / (np.sqrt(layout.dot(image, image)) or 1.0)
        return True

    def action(self, dual: Array) -> Array:
        return self._free * self._factors.solve(self._free * dual)

    def _square_root(self) -> sparse.csr_array:
        """This rank's rows of S, where the matrix is S Sᵀ."""
        whole = sparse.vstack(self._comm.allgather(self._rows), format="csc")
        lu = splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        root = sparse.csr_array(lu.L @ sparse.diags_array(np.sqrt(lu.U.diagonal())))[lu.perm_r]
        return root[self._first : self._first + len(self._free)]

    def draw(self, rng: np.random.Generator) -> Array:
        return self.action(self._root() @ rng.standard_normal(self._root().shape[1]))

    def operator(self) -> CovarianceOperator:
        return CovarianceOperator("regularisation", self.action, draw=self.draw)


class _Guess:
    def __init__(self, cost: TapedCost, point: Array, free: Array) -> None:
        self._cost, self._point, self._free = cost, point, free

    def _curvature(self, where: slice, probe: Array) -> float:
        direction = np.zeros(self._cost.layout.size)
        direction[where] = probe
        return abs(self._cost.layout.dot(direction, self._cost.hessian(self._point, direction)))

    def _scale(self, part: Space, start: int) -> float:
        """The cost's curvature over the mass, along a field that has all wavelengths."""
        probe = np.random.default_rng(0).uniform(0.9, 1.1, size := local_size(part))
        mass = Layout([part]).dot(probe, Mass(part).apply(probe))
        return (self._curvature(slice(start, start + size), probe) or mass) / mass

    def _masses(self, space: Space, start: int, share: float) -> PETSc.Mat:
        pairs = zip(fd.TrialFunctions(space), fd.TestFunctions(space), parts_of(space))
        if len(space) == 1:
            pairs = zip([fd.TrialFunction(space)], [fd.TestFunction(space)], [space])
        terms = []
        for u, v, part in pairs:
            weight = fd.Constant(share * self._scale(part, start))
            terms.append(weight * fd.inner(u, v) * Mass(part).dx(domain=part.mesh()))
            start += local_size(part)
        return assemble_matrix(sum(terms[1:], start=terms[0]))

    def of_space(self, space: Space, start: int, own: PETSc.Mat | None) -> CovarianceOperator:
        free = self._free[start : start + local_size(space)]
        if is_real(space):
            variance = free * Mass(space).solve(np.ones(len(free))) / self._scale(space, start)
            draw = lambda rng: np.sqrt(variance) * rng.standard_normal(len(free))
            return CovarianceOperator("regularisation", lambda dual: variance * dual, draw=draw)
        if own is not None:
            if (block := _Block(space, own, free)).is_definite(layout := Layout([space])):
                return block.operator()
            own.axpy(1.0, self._masses(space, start, SHIFT))
            if (block := _Block(space, own, free)).is_definite(layout):
                return block.operator()
        return _Block(space, self._masses(space, start, 1.0), free).operator()


def _times(matrix: PETSc.Mat, values: Array) -> Array:
    vector, image = matrix.createVecs()
    vector.array[:] = values
    matrix.mult(vector, image)
    return image.array.copy()


def _matrices(
    cost: TapedCost, point: Array, among: Container[Step] | None = None
) -> list[PETSc.Mat | None]:
    """For each control, the second derivative of the terms that were written by hand."""
    cost.gradient(point)
    found = []
    for control in cost.controls:
        terms = (t for t in _assembled_terms(cost, control) if among is None or t.step in among)
        own = _sum(each.curvature() for each in terms)
        found.append(_over_members(own, control.space, cost.members))
    return found


@no_annotations
def curvature_by_hand(
    cost: TapedCost, point: Array, direction: Array, among: Container[Step] | None = None
) -> float:
    """v·∇²r v, where r is the part of the assembled terms that is in the controls alone."""
    total = 0.0
    pieces = zip(cost.layout.spaces, _matrices(cost, point, among), cost.layout.split(direction))
    for space, matrix, own in pieces:
        if matrix is not None and not any(map(is_real, space)):
            total += Layout([space]).dot(own, _times(matrix, own))
    return total


def _prevails(prior: CovarianceOperator, matrix: PETSc.Mat | None, space: Space) -> bool:
    """Whether a prior is stiffer than the terms by hand, at the wavelength of the mesh."""
    if matrix is None or any(map(is_real, space)):
        return True
    layout = Layout([space])
    probe = np.random.default_rng(0).standard_normal(layout.size)
    return layout.dot(probe, prior.solve(probe)) > layout.dot(probe, _times(matrix, probe))


@no_annotations
def regularisation(
    cost: TapedCost,
    point: Array,
    free: Array | None,
    priors: Mapping[int, CovarianceOperator] | None = None,
) -> CovarianceOperator:
    """``free`` is 1 for the controls that may move. ``priors`` are by the control's number."""
    return _inverse_of(_matrices(cost, point), cost, point, free, priors or {})


def _inverse_of(
    matrices: Sequence[PETSc.Mat | None],
    cost: TapedCost,
    point: Array,
    free: Array | None,
    priors: Mapping[int, CovarianceOperator],
) -> CovarianceOperator:
    layout = cost.layout
    guess = _Guess(cost, point, np.ones(len(point)) if free is None else free)
    operators, sizes = [], [0]
    for number, (space, matrix) in enumerate(zip(layout.spaces, matrices)):
        if number in priors and _prevails(priors[number], matrix, space):
            prior = priors[number]
            operators.append(
                prior if free is None else prior.restricted(layout.split(free)[number])
            )
            sizes.append(local_size(space))
            continue
        for part in parts_of(space) if any(map(is_real, space)) else [space]:
            operators.append(guess.of_space(part, sum(sizes), matrix))
            sizes.append(local_size(part))
    return side_by_side(operators, sizes[1:])


class Renewal:
    """Follows a regularisation that is not quadratic, such as total variation, along a search."""

    def __init__(
        self, cost: TapedCost, point: Array, priors: Mapping[int, CovarianceOperator]
    ) -> None:
        self._cost = cost
        self._priors = priors
        self._probe = np.random.default_rng(0).standard_normal(len(point))
        self._first = curvature_by_hand(cost, point, self._probe)
        self._is_quadratic: bool | None = None
        self._norms: dict[tuple[Step, int], list[SmoothedNorm]] = {}

    def _primal_dual(self, control: Variable) -> Iterator[PETSc.Mat]:
        for term in _assembled_terms(self._cost, control):
            if term[:2] not in self._norms:
                self._norms[term[:2]] = list(smoothed_norms(term.form, term.slot))
            for norm in self._norms[term[:2]]:
                yield _scaled(norm.curvature(term.step.site.values), term.weight)

    @no_annotations
    def __call__(self, point: Array) -> NewtonModel | None:
        cost, layout = self._cost, self._cost.layout
        if self._is_quadratic is None:
            curvature = curvature_by_hand(cost, point, self._probe)
            self._is_quadratic = bool(np.isclose(curvature, self._first, rtol=1e-9, atol=0))
        if self._is_quadratic:
            return None
        matrices = _matrices(cost, point)
        gains = [
            _over_members(_sum(self._primal_dual(each)), each.space, cost.members)
            for each in cost.controls
        ]
        for matrix, gain in zip(matrices, gains):
            if matrix is not None and gain is not None:
                matrix.axpy(1.0, gain)

        def added(direction: Array) -> Array:
            pieces = zip(gains, layout.split(direction))
            return layout.join_pieces([None if g is None else _times(g, own) for g, own in pieces])

        return NewtonModel(_inverse_of(matrices, cost, point, None, self._priors).action, added)
