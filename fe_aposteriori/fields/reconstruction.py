"""A field of one degree more, from a least-squares fit on the patch around each cell.

It keeps the values at the nodes of the field's own space, and adds the detail that a polynomial
through the neighbours has between them.
"""

from itertools import combinations_with_replacement

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
from FIAT import FiniteElement
from pyadjoint import no_annotations

from .arrays import Array, Layout, Space, degree_of, function, is_real, parts_of
from .numbering import is_lagrange

# A patch with fewer nodes than this, for each coefficient of the fit, takes a second ring of cells.
NODES_PER_COEFFICIENT = 1.3
CELLS_AT_ONCE, RIDGE = 5000, 1e-13


def _powers(dimension: int, degree: int) -> list[tuple[int, ...]]:
    """The monomials up to a degree, each as the axes that it multiplies, the highest last."""
    axes = range(dimension)
    return [each for k in range(degree + 1) for each in combinations_with_replacement(axes, k)]


def can_reconstruct(space: Space) -> bool:
    """It takes continuous Lagrange elements, and a flat mesh that is not periodic or tiny."""
    mesh = space.mesh()
    dimension = mesh.topological_dimension
    return (
        is_lagrange(space)
        and not mesh.extruded
        and dimension == mesh.geometric_dimension
        and is_lagrange(coordinates := mesh.coordinates.function_space())
        and degree_of(coordinates) == 1
        and space.dim() >= 2 * space.block_size * len(_powers(dimension, degree_of(space) + 1))
    )


def _monomials(points: Array, powers: list[tuple[int, ...]]) -> Array:
    """With one more axis before the last, in place of the first, which holds the coordinates."""
    found: dict[tuple[int, ...], Array] = {(): np.ones(points.shape[1:])}
    for each in powers[1:]:
        found[each] = found[each[:-1]] * points[each[-1]]
    return np.stack(list(found.values()), axis=-2)


def _element(space: Space) -> FiniteElement:
    element = space.finat_element
    return getattr(element, "base_element", element).fiat_equivalent


def _nodes(space: Space) -> Array:
    return np.array([point for node in _element(space).dual_basis() for point in node.pt_dict])


def _basis(space: Space, points: Array) -> Array:
    """A row for each point of the reference cell."""
    (values,) = _element(space).tabulate(0, points).values()
    return np.asarray(values).T


def _by_rows(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """From as many entries in each row."""
    count = values.shape[-1]
    entries = values.ravel(), np.broadcast_to(columns, values.shape).ravel()
    starts = np.arange(0, values.size + 1, count)
    return sparse.csr_array((*entries, starts), shape=(len(starts) - 1, width))


class _Cells:
    """This rank's cells, each in coordinates of its own, and the nodes of the whole mesh.

    A patch reaches beyond the halo, and must not depend on the partition.
    """

    def __init__(self, space: Space) -> None:
        mesh, comm, owned = space.mesh(), space.comm, space.node_set.size
        self.count, dimension = space.dim() // space.block_size, mesh.geometric_dimension
        numbers = np.repeat(
            sum(comm.allgather(owned)[: comm.rank]) + np.arange(owned), space.block_size
        )
        numbers = function(space, numbers).dat.data_ro_with_halos.reshape(-1, space.block_size)
        self.numbers, mine = numbers[:, 0].astype(int), slice(mesh.cell_set.size)
        self.nodes, self._geometry = (
            self.numbers[space.cell_node_list[mine]],
            mesh.coordinates.function_space(),
        )
        points = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
        self._corners = points[self._geometry.cell_node_list[mine]]
        self._centres = self._corners.mean(axis=1)
        # In these coordinates each cell is regular, which keeps the fit sound on a stretched mesh.
        arms = self._corners - self._centres[:, None]
        spread = 3 * dimension * arms.swapaxes(1, 2) @ arms / arms.shape[1]
        self._to_local = np.linalg.inv(np.linalg.cholesky(spread)).swapaxes(1, 2)
        self._everyone = np.concatenate(comm.allgather(self.nodes))
        self.positions = np.zeros((self.count, dimension))
        self.positions[self._everyone] = np.concatenate(comm.allgather(self.at(_nodes(space))))

    def at(self, reference: Array) -> Array:
        return _basis(self._geometry, reference) @ self._corners

    def local(self, points: Array, cells: Array | slice = slice(None)) -> Array:
        return np.moveaxis((points - self._centres[cells, None]) @ self._to_local[cells], -1, 0)

    def patches(self, least: float) -> sparse.csr_array:
        """The nodes of the cells that touch each cell."""
        own, whole = (
            _by_rows(np.ones(n.shape), n, self.count) for n in (self.nodes, self._everyone)
        )
        neighbours = (whole.T @ whole).tocsr()
        patches = own @ neighbours
        for _ in range(2):
            is_small = 1.0 * (np.diff(patches.indptr) < least)
            if is_small.any():
                patches = patches + (sparse.diags_array(is_small) @ patches) @ neighbours
        return sparse.csr_array(patches)


def _fit(cells: _Cells, powers: list[tuple[int, ...]], highest: int) -> sparse.csr_array:
    """From the values at the nodes to each cell's coefficients of the highest degree."""
    patches = cells.patches(NODES_PER_COEFFICIENT * len(powers))
    sizes, blocks, order = np.diff(patches.indptr), [], []
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for group in np.split(alike, range(CELLS_AT_ONCE, len(alike), CELLS_AT_ONCE)):
            nodes = patches.indices[patches.indptr[group, None] + np.arange(size)]
            points = cells.local(cells.positions[nodes], group)
            values = _monomials(points, powers)
            weighted = values / (0.5 + (points**2).sum(axis=0))[:, None] ** 2
            normal = weighted @ values.swapaxes(1, 2) + RIDGE * size * np.eye(len(powers))
            last = np.broadcast_to(np.eye(len(powers))[:, -highest:], (*normal.shape[:2], highest))
            rows = np.linalg.solve(normal, last).swapaxes(1, 2) @ weighted
            blocks.append(_by_rows(rows, nodes[:, None], cells.count))
            order.append((highest * group[:, None] + np.arange(highest)).ravel())
    if not blocks:
        return sparse.csr_array((0, cells.count))
    return sparse.vstack(blocks, format="csr")[np.argsort(np.concatenate(order))]


def _on_the_rim(space: Space) -> Array:
    """The nodes of each exterior facet."""
    facets, element = space.mesh().exterior_facets, _element(space)
    closures = element.entity_closure_dofs()[space.mesh().topological_dimension - 1]
    of_facet = np.array([closures[k] for k in sorted(closures)])
    which = of_facet[facets.local_facet_dat.data_ro_with_halos.ravel()]
    return np.take_along_axis(space.exterior_facet_node_map().values_with_halo, which, axis=1)


class _Part:
    """For a space that is not mixed."""

    def __init__(self, space: Space) -> None:
        self._degree, mesh = (degree := degree_of(space)), space.mesh()
        self.richer = fd.FunctionSpace(mesh, space.ufl_element().reconstruct(degree=degree + 1))
        self._sums, cells = fd.Function(self.richer).dat, _Cells(space)
        powers = _powers(mesh.topological_dimension, degree + 1)
        highest = sum(len(each) > degree for each in powers)
        self._fit, embedding = _fit(cells, powers, highest), _basis(space, _nodes(self.richer))
        at_own, at_richer = (
            _monomials(cells.local(cells.at(_nodes(each))), powers)[:, -highest:]
            for each in (space, self.richer)
        )
        targets, count = self.richer.cell_node_list, self.richer.node_set.total_size
        own = targets[: len(cells.nodes)]
        self._spread = _by_rows(at_richer - at_own @ embedding.T, own[:, None], count).T
        self._neighbours = self._over_ranks(np.bincount(own.ravel(), minlength=count)[:, None])
        cell, node = np.zeros((2, count), dtype=int)
        cell[targets], node[targets] = np.indices(targets.shape)
        cell, node = (each[: self.richer.node_set.size] for each in (cell, node))
        self._embed = _by_rows(
            embedding[node], cells.numbers[space.cell_node_list[cell]], cells.count
        )
        self._nodes = cells.nodes
        self._rims = cells.numbers[_on_the_rim(space)], _on_the_rim(self.richer)

    def _over_ranks(self, values: Array) -> Array:
        """At this rank's own nodes, the sum of what all ranks have for them."""
        if self.richer.comm.size == 1:
            return values
        self._sums.data_wo_with_halos.reshape(len(values), self.richer.block_size)[:] = values
        self._sums.local_to_global_begin(fd.op2.INC)
        self._sums.local_to_global_end(fd.op2.INC)
        return self._sums.data_ro.reshape(-1, self.richer.block_size).copy()

    def _whole(self, values: Array) -> Array:
        comm = self.richer.comm
        whole = values if comm.size == 1 else np.concatenate(comm.allgather(values))
        return whole.reshape(-1, self.richer.block_size)

    def variation(self, values: Array) -> Array:
        whole = self._whole(values)
        within = whole[self._nodes].var(axis=1).sum() / self._degree**2
        return np.array([within, len(self._nodes) * whole.var(axis=0).sum()])

    def __call__(self, values: Array) -> tuple[Array, Array]:
        whole = self._whole(values)
        sums = self._spread @ (self._fit @ whole)
        # What is uniform along a facet is a Dirichlet value, and a multiplier must stay zero there.
        facets, components = np.nonzero(np.ptp(whole[self._rims[0]], axis=1) == 0)
        is_fixed = np.zeros_like(sums)
        is_fixed[self._rims[1][facets], components[:, None]] = 1.0
        detail = self._over_ranks(sums) / self._neighbours * (self._over_ranks(is_fixed) == 0)
        return (self._embed @ whole).ravel(), detail.ravel()


class Reconstruction:
    """For any space whose parts are ``Real``, or pass `can_reconstruct`."""

    @no_annotations
    def __init__(self, space: Space, known: dict[Space, "Reconstruction"]) -> None:
        self._layout = Layout([space])
        self._parts: list[_Part | Reconstruction | None]
        if len(space) == 1:
            self._parts = [None if is_real(space) else _Part(space)]
        else:
            self._parts = [Reconstruction.of(part, known) for part in parts_of(space)]
        spaces = [part.richer if part else space for part in self._parts]
        self.richer: Space = fd.MixedFunctionSpace(spaces) if len(spaces) > 1 else spaces[0]

    @classmethod
    def of(cls, space: Space, known: dict[Space, "Reconstruction"]) -> "Reconstruction":
        if space not in known:
            known[space] = cls(space, known)
        return known[space]

    def variation(self, values: Array) -> Array:
        """Of the first part on this rank: from node to node, and over all, as sums of squares."""
        first, own = self._parts[0], self._layout.split_parts(values)[0]
        return first.variation(own) if first else np.zeros(2)

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The field as it is, and the detail that it lacks, both in the richer space."""
        pairs = zip(self._parts, self._layout.split_parts(values))
        same, detail = zip(*(part(own) if part else (own, 0 * own) for part, own in pairs))
        return np.concatenate(same), np.concatenate(detail)
