"""What a QoI owes to each sensor's offset, position and clock."""

from functools import cached_property
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from mpi4py import MPI

from ..exceptions import InputError
from ..fields.arrays import Array, global_sum
from ..fields.cells import mesh_of
from ..fields.points import evaluation_matrix
from ..models import geography
from ..models.sphere import RADIUS
from ..tape.cost import TapedCost
from ..tape.steps.array_steps import LeastSquares
from ..terms.data_term import DataTerm
from ..terms.observations import Observations, channels_of
from ..terms.runs import run_as_swept
from ..terms.sampling import Sampling, interpolation_in_time
from ..terms.sensors import (
    AXES,
    Sensors,
    matrix_of,
    nonlinear_part_of,
    numbering_of,
    uniform_readings,
)

# The step of a difference, as a share of the shortest edge. At a node it averages both slopes.
STEP = 0.02
FIELD = "field"
_slopes: WeakKeyDictionary[Sensors, list[sparse.csr_array]] = WeakKeyDictionary()


def owners(observations: Observations) -> pd.Series:
    """The instrument that made each observation. The unknowns of a whole field have one."""
    names = observations.table.sensor.astype(str)
    return names if numbering_of(observations.sensors) is None else pd.Series(FIELD, names.index)


def _shortest_edge(mesh: fd.MeshGeometry) -> float:
    nodes = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    corners = nodes[mesh.coordinates.cell_node_map().values]
    lengths = np.linalg.norm(corners[:, 1:] - corners[:, :1], axis=-1)
    return mesh.comm.allreduce(lengths[lengths > 0].min(initial=np.inf), MPI.MIN)


def _slopes_of(sensors: Sensors) -> list[sparse.csr_array]:
    """The derivative of H by each coordinate of the sensors' positions."""
    table, space, on_sphere = sensors.table, sensors.space, "latitude" in sensors.table
    axes = ["latitude", "longitude"] if on_sphere else [axis for axis in AXES if axis in table]
    points, place = np.unique(table[axes].to_numpy(float), axis=0, return_inverse=True)
    step = STEP * _shortest_edge(mesh_of(space)) * (np.degrees(1 / RADIUS) if on_sphere else 1)
    moves = step * np.vstack([np.eye(len(axes)), -np.eye(len(axes))])
    moved = (points + moves[:, None]).reshape(-1, len(axes))
    if on_sphere:
        matrix = geography.evaluation(space, *moved.T)
        components = table.variable.map(geography.VARIABLES.index).to_numpy(int)
    else:
        matrix = evaluation_matrix(space, moved, str, tolerance=0.5)
        components = np.arange(len(table)) % space.value_size
    width = matrix.shape[0] // len(moved)
    at = [matrix[width * (k * len(points) + place) + components] for k in range(len(moves))]
    return [(ahead - behind) / (2 * step) for ahead, behind in zip(at, at[len(axes) :])]


def _rate_of_change(grid: Array) -> sparse.csr_array:
    """Central differences of values at the model's times."""
    rows = np.arange(len(grid))
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, len(grid) - 1)
    weights = 1 / (grid[after] - grid[before])
    entries = np.append(weights, -weights), (np.tile(rows, 2), np.append(after, before))
    return sparse.csr_array(entries, shape=(len(grid), len(grid)))


class SensorInputs:
    """Those of one set of observations.

    A position or a clock p enters through H. With s the sensitivities to the data and w the
    gradient of the misfit, the QoI's derivative is w·H_p μ − s·H_p x.
    """

    def __init__(self, term: DataTerm) -> None:
        observations = term.observations
        self._observations, self._grid = observations, term.times
        table, sensors, self._owners = (
            observations.table,
            observations.sensors,
            owners(observations),
        )
        self._owner, self._sensors = pd.factorize(self._owners)
        self._channel, first = self._owner, self._sensors
        if table.variable.nunique() > 1:
            self._channel, first = pd.factorize(self._owners + " " + table.variable)
        self._units, self._offsets = uniform_readings(table), first + " offset"
        self._moves = numbering_of(sensors) is None and nonlinear_part_of(sensors) is None

    @cached_property
    def _derivatives(self) -> list[tuple[str, Sampling, sparse.csr_array]]:
        """For each p: its kind, and the two factors of H_p."""
        if not self._moves:
            return []
        observations, sensors = self._observations, self._observations.sensors
        weights = interpolation_in_time(observations.table.time.to_numpy(), self._grid)
        if sensors not in _slopes:
            try:
                _slopes[sensors] = _slopes_of(sensors)
            except InputError:  # In a sliver at the rim, a sensor has no room to move.
                _slopes[sensors] = []
        channels = channels_of(observations), len(sensors)
        values = Sampling(weights, *channels)
        maps = [("position", values, slope) for slope in _slopes[sensors]]
        if len(self._grid) > 2:  # One step is a steady problem.
            rates = Sampling(sparse.coo_array(weights @ _rate_of_change(self._grid)), *channels)
            maps.append(("clock", rates, matrix_of(sensors)))
        return maps

    def names(self) -> list[str]:
        kinds = (kind for kind, *_ in self._derivatives)
        return list(self._offsets) + [
            f"{sensor} {kind}" for kind in kinds for sensor in self._sensors
        ]

    def offsets_with(self, errors: Array) -> list[str]:
        return list(self._offsets[np.unique(self._channel[errors != 0])])

    def gradient(self, by_data: Array, slope: Array, cost: TapedCost, step: LeastSquares) -> Array:
        steps = {k for _, sampling, _ in self._derivatives for k in sampling.steps}
        matrices = [matrix for *_, matrix in self._derivatives]
        seen = {}
        for k, value, tangent in run_as_swept(cost, step, self._observations.sensors, steps):
            seen[k] = [(matrix @ value, matrix @ tangent) for matrix in matrices]
        parts = [np.bincount(self._channel, by_data * self._units)]
        for index, (_, sampling, _) in enumerate(self._derivatives):
            values = sampling.of_channels([seen[k][index][0] for k in sampling.steps])
            tangents = sampling.of_channels([seen[k][index][1] for k in sampling.steps])
            own = global_sum(cost.layout.comm, slope * tangents - by_data * values)
            parts.append(np.bincount(self._owner, own))
        return np.concatenate(parts)
