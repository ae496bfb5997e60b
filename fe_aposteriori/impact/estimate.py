"""An estimate of the QoI's error, and where in space and time it comes from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pandas as pd
from mpi4py import MPI

from ..exceptions import InputError
from ..fields.arrays import Array, Layout, global_sum
from ..fields.cells import density, sum_over_cells

TERMS = ("forward", "adjoint", "optimality")


@dataclass(frozen=True)
class Piece:
    """One term's contribution in one step, as a product at each node."""

    term: str
    step: int
    layout: Layout
    products: Array


@dataclass(frozen=True)
class ErrorEstimate:
    """ΔE = E(computed) − E(ideal), to first order in the errors.

    Attributes
    ----------
    total
        The sum of the next three.
    forward, adjoint, optimality
        What the errors contribute through each of the three optimality equations.
    by_step
        The same four numbers for each k. An error in the initial state counts in step 0.
    """

    total: float
    forward: float
    adjoint: float
    optimality: float
    by_step: pd.DataFrame = field(repr=False, compare=False)
    _pieces: Callable[[int | None], Iterable[Piece]] = field(repr=False, compare=False)
    _mesh: fd.MeshGeometry = field(repr=False, compare=False)
    _members: MPI.Comm = field(repr=False, compare=False)

    def __str__(self) -> str:
        return "\n".join(f"{name:<11}{getattr(self, name):>+13.5e}" for name in (*TERMS, "total"))

    def _repr_html_(self) -> str:
        return self.by_step.sum().to_frame("error of the QoI").to_html()

    def field(self, term: str = "total", step: int | None = None) -> fd.Function:
        """A term's density in space, constant on each cell: its integral is the contribution.

        Each node's share is split equally among the cells around it, and that of a ``Real``
        control evenly over the domain. ``step`` picks one step; by default all are summed.
        """
        if term not in (*TERMS, "total"):
            raise InputError(f"The term must be 'total' or one of {TERMS}, not {term!r}.")
        if step is not None and step not in self.by_step.index:
            raise InputError(f"The step must be from 0 to {len(self.by_step) - 1}, not {step}.")
        sums: dict[Layout, Array] = {}
        for piece in self._pieces(step):
            if term in (piece.term, "total") and step in (piece.step, None):
                sums[piece.layout] = sums.get(piece.layout, 0.0) + piece.products
        per_cell = np.zeros(self._mesh.cell_set.size)
        for layout, products in sums.items():
            for space, values in zip(layout.spaces, layout.split(products)):
                per_cell += sum_over_cells(space, values, self._mesh)
        return density(self._mesh, global_sum(self._members, per_cell), f"{term} contribution")


def summed_by_step(members: MPI.Comm, rows: Array) -> Array:
    """Over the members of an ensemble, whose runs may differ in length."""
    if members.size == 1:
        return rows
    everyone = members.allgather(rows)
    total = np.zeros_like(max(everyone, key=len))
    for each in everyone:
        total[: len(each)] += each
    return total


def add_up(
    pieces: Callable[[], Iterable[Piece]],
    states: int,
    mesh: fd.MeshGeometry,
    members: MPI.Comm = MPI.COMM_SELF,
    keep: bool = True,
) -> ErrorEstimate:
    """Unless they are to be kept, the pieces are summed as they come, and made again for a step."""
    sums, kept = np.zeros((states, len(TERMS))), []
    by_place: dict[tuple[str, Layout], Array] = {}
    for piece in pieces():
        sums[piece.step, TERMS.index(piece.term)] += piece.layout.sum(piece.products)
        if keep:
            kept.append(piece)
        else:
            key = piece.term, piece.layout
            by_place[key] = by_place.get(key, 0.0) + piece.products
    kept += [Piece(term, 0, layout, products) for (term, layout), products in by_place.items()]
    sums = summed_by_step(members, sums)
    by_step = pd.DataFrame(sums, columns=list(TERMS)).rename_axis("step")
    by_step["total"] = sums.sum(axis=1)
    forward, adjoint, optimality = map(float, sums.sum(axis=0))
    total = forward + adjoint + optimality
    again = lambda step: kept if keep or step is None else pieces()
    return ErrorEstimate(total, forward, adjoint, optimality, by_step, again, mesh, members)
