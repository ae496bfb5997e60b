"""An order of a space's unknowns that does not depend on how the mesh is shared among ranks."""

import finat
import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import stop_annotating

from .arrays import Array, Space, degree_of, global_sum, is_real, parts_of, to_array, view


def is_flux(space: Space) -> bool:
    """Whether the unknowns are fluxes or circulations of a vector or a tensor."""
    return space.value_shape != () and "Piola" in space.ufl_element().mapping()


def is_nodal(space: Space) -> bool:
    """Whether each unknown is the field's value at a point, and no moment, flux or derivative."""
    if len(space) > 1:
        return all(is_nodal(part) for part in space)
    if is_real(space):
        return True
    return space.ufl_element().mapping() == "identity" and _has_nodal_basis(space.finat_element)


def is_lagrange(space: Space) -> bool:
    return space.ufl_element().family() in ("Lagrange", "Q") and is_nodal(space)


def _has_nodal_basis(element: finat.finiteelementbase.FiniteElementBase) -> bool:
    if isinstance(element, finat.TensorFiniteElement):
        return _has_nodal_basis(element.base_element)
    if isinstance(element, finat.cube.FlattenedDimensions):
        return _has_nodal_basis(element.product)
    if isinstance(element, finat.TensorProductElement):
        return all(map(_has_nodal_basis, element.factors))
    try:
        reference = element.fiat_equivalent
        nodes = reference.dual_basis()
    except NotImplementedError:
        return False
    if any(node is None or node.deriv_dict or len(node.pt_dict) != 1 for node in nodes):
        return False
    if isinstance(element, finat.HDivTrace):  # It has no values inside a cell to tabulate.
        return all(terms[0][0] == 1 for node in nodes for terms in node.pt_dict.values())
    # An enriched element has such nodes, but its basis is not the one that is dual to them.
    (basis,) = reference.tabulate(0, [point for node in nodes for point in node.pt_dict]).values()
    return basis.shape == (len(nodes), len(nodes)) and np.allclose(basis, np.eye(len(nodes)))


def _generic_function(mesh: fd.MeshGeometry) -> fd.Function:
    """A smooth function with no symmetry, so that no two nodes share a value."""
    dimension = mesh.geometric_dimension
    points = view(mesh.coordinates).reshape(-1, dimension)
    low = mesh.comm.allreduce(points.min(initial=np.inf), MPI.MIN)
    high = mesh.comm.allreduce(points.max(initial=-np.inf), MPI.MAX)
    x = fd.SpatialCoordinate(mesh)
    scaled = [(x[i] - fd.Constant(low)) / fd.Constant(high - low) for i in range(dimension)]
    slopes = (np.pi / 100, np.e / 5, np.sqrt(2.0))[:dimension]
    return 1 + sum(slope * (s + np.euler_gamma * s**2) for slope, s in zip(slopes, scaled))


def _number(space: Space) -> tuple[Array, Array]:
    if is_real(space):
        return np.arange(space.block_size), np.ones(space.block_size)
    generic = _generic_function(space.mesh())
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    dx = fd.dx(degree=2 * degree_of(space) + 2)
    share = fd.Constant(1.0)  # So that one kernel gives both.
    form = (share * generic + (1 - share)) * fd.inner(u, v) * dx
    weighted = to_array(fd.assemble(form, diagonal=True))
    share.assign(0.0)
    plain = to_array(fd.assemble(form, diagonal=True))
    block, comm = space.block_size, space.comm
    keys = comm.allgather((weighted / plain)[::block])
    places = np.argsort(np.argsort(np.concatenate(keys)))
    start = sum(len(each) for each in keys[: comm.rank])
    mine = places[start : start + len(keys[comm.rank])]
    index = (block * mine[:, None] + np.arange(block)).ravel()
    if is_nodal(space):
        return index, np.ones(len(index))
    # The sign of a flux, or of an odd moment, depends on the partition too.
    powers = [generic ** (i + 3) * (i + 1) for i in range(space.value_size)]
    field = fd.as_tensor(np.reshape(np.fromiter(powers, object), space.value_shape).tolist())
    return index, np.where(to_array(fd.assemble(fd.inner(field, v) * dx)) < 0, -1.0, 1.0)


class Numbering:
    """Moves values between a field's flat array and one array that is the same on every rank.

    It makes random fields and whole-field observations the same on any number of ranks.
    """

    def __init__(self, space: Space) -> None:
        self.comm, self.dimension = space.comm, space.dim()
        starts = np.cumsum([0] + [part.dim() for part in space])
        with stop_annotating():
            parts = [_number(part) for part in parts_of(space)]
        self.index = np.concatenate([start + index for start, (index, _) in zip(starts, parts)])
        self.sign = np.concatenate([sign for _, sign in parts])
        counted = [not is_real(part) or self.comm.rank == 0 for part in space]
        self.counted = np.repeat(counted, [len(index) for index, _ in parts])

    def scatter(self, everywhere: Array) -> Array:
        return self.sign * everywhere[..., self.index]

    def gather(self, local: Array) -> Array:
        everywhere = np.zeros((*local.shape[:-1], self.dimension))
        everywhere[..., self.index] = self.sign * self.counted * local
        return global_sum(self.comm, everywhere)
