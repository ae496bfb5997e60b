"""Plots of fields."""

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from pyadjoint import no_annotations

from ..exceptions import InputError
from ..fields.arrays import Array, Field, function, global_sum, view
from ..fields.points import Points
from ..operators.solvers import Mass
from .style import colours, panels

SAMPLES = 200


def along_interval(fields: Sequence[Field]) -> tuple[Array, Array]:
    """Evenly spaced points of an interval mesh, and each field's values there."""
    space = fields[0].function_space()
    if isinstance(fields[0], fd.Cofunction):
        space, mass = space.dual(), Mass(space.dual())
        fields = [function(space, mass.solve(view(field))) for field in fields]
    mesh = space.mesh()
    if mesh.geometric_dimension != 1:
        raise InputError("This plot is for fields on an interval.")
    nodes = view(mesh.coordinates)
    low = mesh.comm.allreduce(nodes.min(initial=np.inf), MPI.MIN)
    high = mesh.comm.allreduce(nodes.max(initial=-np.inf), MPI.MAX)
    x = low + (high - low) * (np.arange(SAMPLES) + 0.5) / SAMPLES
    matrix = Points(mesh, x[:, None], str).evaluation(space)
    return x, global_sum(mesh.comm, np.array([matrix @ view(field) for field in fields]))


@no_annotations
def space_time(times: Sequence[float], histories: Mapping[str, Sequence[Field]]) -> Figure:
    """A panel for each titled list of fields on an interval, one for each state or each step.

    A ``Cofunction`` is drawn as its density.
    """
    figure, axes = panels(len(histories), 2 if len(histories) == 4 else 3, (4.6, 3.4))
    grid = np.asarray(times)
    for axis, (title, fields) in zip(axes, histories.items()):
        x, values = along_interval(fields)
        when = grid if len(fields) == len(grid) else (grid[1:] + grid[:-1]) / 2
        figure.colorbar(axis.pcolormesh(x, when, values, rasterized=True, **colours(values)))
        axis.set(title=title, xlabel="x", ylabel="t")
    return figure
