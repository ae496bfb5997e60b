"""Groups of unknowns that a matrix does not couple, so that one product gives their diagonal."""

import numpy as np
import scipy.sparse as sparse
import ufl

from ..fields.arrays import Array
from .matrices import Parameters, assemble_matrix


def colours(form: ufl.Form, parameters: Parameters | None) -> list[Array]:
    """The indicator of each group, on this rank. They hold for any values of the coefficients."""
    comm = form.arguments()[0].function_space().comm
    matrix = assemble_matrix(form, parameters=parameters)
    starts, columns, _ = matrix.getValuesCSR()
    first, last = matrix.getOwnershipRange()
    size = matrix.getSize()[1]
    matrix.destroy()
    rows = sparse.csr_array((np.ones(len(columns)), columns, starts), (last - first, size))
    whole = sparse.vstack(comm.allgather(rows))
    graph = sparse.csr_array(whole + whole.T)
    colour = np.full(size, -1)
    for row in range(size):
        taken = set(colour[graph.indices[graph.indptr[row] : graph.indptr[row + 1]]].tolist())
        colour[row] = min(set(range(len(taken) + 1)) - taken)
    return [(colour[first:last] == each).astype(float) for each in range(colour.max() + 1)]
