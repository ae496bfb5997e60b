"""What is measured, and where."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import firedrake as fd
import numpy as np
import pandas as pd
import scipy.sparse as sparse
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating
from ufl.classes import Expr

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Layout, Space, enlist, function, global_sum, view
from ..fields.cells import mesh_of
from ..fields.checks import checked_values
from ..fields.numbering import Numbering, is_flux, is_nodal
from ..fields.points import Points, has_orientations
from ..models import geography
from ..models.model import Model
from ..models.shallow_water import ShallowWater
from ..models.sphere import checked_positions, regular_grid
from ..operators.library import Library
from ..operators.uniform import is_all_ones, uniform_values
from ..tape.blocks import interpolated, weighted_sum

Operator = Callable[[fd.Function], Expr]
AXES = ("x", "y", "z")


class Table(Protocol):
    """An `ObservationTable`, as `read_observations` gives it."""

    @property
    def rows(self) -> pd.DataFrame: ...

    @property
    def source(self) -> str: ...

    def where(self, row: int, /) -> str: ...


@dataclass(frozen=True, eq=False)
class Sensors:
    """An observation operator H: a list of channels, each one number measured from a state.

    Attributes
    ----------
    table
        A row for each channel: its sensor, its variable and its position. Channels that are
        moments or fluxes have no position, but what they read of the ``uniform`` field 1.
    """

    space: Space = field(repr=False)
    table: pd.DataFrame
    # This rank's columns of the linear part of H, which follows the taped nonlinear part.
    _matrix: sparse.csr_array = field(repr=False)
    _nonlinear: Callable[[fd.Function], fd.Function] | None = field(default=None, repr=False)
    _numbering: Numbering | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.table)

    @staticmethod
    def at_points(
        space: Space,
        points: ArrayLike,
        *,
        names: Sequence[str] | None = None,
        operator: Operator | None = None,
    ) -> "Sensors":
        """Sensors that measure the state, or the UFL expression ``operator(x)``, at points.

        A value with several components gives each sensor a channel for each.
        """
        mesh = mesh_of(space)
        coordinates = checked_points(points, mesh.geometric_dimension)
        names = checked_names(names, len(coordinates))
        located = Points(mesh, coordinates, lambda index: f"Sensor {names[index]!r}")
        return point_sensors(space, located, coordinates, names, operator)

    @staticmethod
    def of_field(space: Space, *, operator: Operator | None = None) -> "Sensors":
        """Sensors that measure every unknown of the state, or of ``operator(x)`` in its space."""
        numbering = Numbering(space)
        columns = np.flatnonzero(numbering.counted)
        entries = (numbering.sign[columns], (numbering.index[columns], columns))
        matrix = sparse.csr_array(entries, shape=(space.dim(), len(numbering.index)))
        table = pd.DataFrame({"sensor": np.arange(space.dim()).astype(str), "variable": "value"})
        if space.value_shape == () and is_nodal(space):
            with stop_annotating():
                for axis, x in zip(AXES, fd.SpatialCoordinate(space.mesh())):
                    table[axis] = numbering.gather(view(fd.Function(space).interpolate(x)))
        if not is_all_ones(uniform := uniform_values(space), space):
            table["uniform"] = numbering.gather(uniform)
        nonlinear = operator and _evaluating(operator, space)
        return Sensors(space, table, matrix, nonlinear, numbering)

    @staticmethod
    def on_sphere(
        model: ShallowWater,
        latitude: ArrayLike,
        longitude: ArrayLike,
        variables: Sequence[str] = geography.VARIABLES,
        *,
        names: Sequence[str] | None = None,
    ) -> "Sensors":
        """Stations that each measure these of "u", "v" and "h", at positions in degrees."""
        latitude, longitude = checked_positions(latitude, longitude)
        stations = pd.DataFrame(
            {
                "sensor": checked_names(names, len(latitude)),
                "latitude": latitude,
                "longitude": longitude,
            }
        )
        table = stations.merge(pd.DataFrame({"variable": list(variables)}), how="cross")
        return _geographic_sensors(model, table[["sensor", "variable", "latitude", "longitude"]])

    @staticmethod
    def on_grid(
        model: ShallowWater,
        latitudes: int = 36,
        longitudes: int = 72,
        variables: Sequence[str] = geography.VARIABLES,
    ) -> "Sensors":
        """Stations at the centres of a regular grid of ``latitudes`` × ``longitudes`` cells.

        They run from west to east within each latitude, from the south, and measure ``variables``.
        """
        latitude, longitude = np.meshgrid(*regular_grid(latitudes, longitudes), indexing="ij")
        return Sensors.on_sphere(model, latitude, longitude, variables)

    def measure(self, state: fd.Function) -> Array:
        """H(x): one number for each channel."""
        checked_values(state, self.space, "The state")
        with stop_annotating():
            values = view(self._nonlinear(state) if self._nonlinear else state)
        return global_sum(self.space.comm, self._matrix @ values)

    def _weights_of(self, channel: int) -> Array:
        return self._matrix[[channel]].toarray().ravel()

    def as_qoi(self, channel: int = 0) -> Callable[..., float]:
        """What one channel, a row of ``table``, measures of the (first) control, as a QoI.

        It also serves as the function of a `Forecast`, and then measures the state.
        """
        if channel not in range(len(self)):
            raise InputError(f"The channel must be from 0 to {len(self) - 1}, not {channel!r}.")
        weights = self._weights_of(channel)

        def reading(x: Control, m: Control | None = None) -> float:
            state = enlist(x)[0]
            checked_values(state, self.space, "What these sensors measure")
            return weighted_sum(weights, self._nonlinear(state) if self._nonlinear else state)

        return reading

    def as_field(self, values: ArrayLike) -> fd.Function:
        """For `of_field`: the ``Function`` that has one number for each channel."""
        if self._numbering is None or np.shape(values) != (len(self),):
            raise InputError("as_field needs Sensors.of_field, and one number for each channel.")
        return function(self.space, self._numbering.scatter(np.asarray(values)))


def _evaluating(operator: Operator, space: Space) -> Callable[[fd.Function], fd.Function]:
    library = Library()
    return lambda state: interpolated(operator(state), space, library)


def matrix_of(sensors: Sensors) -> sparse.csr_array:
    """This rank's columns of the linear part of H."""
    return sensors._matrix


def nonlinear_part_of(sensors: Sensors) -> Callable[[fd.Function], fd.Function] | None:
    return sensors._nonlinear


def numbering_of(sensors: Sensors) -> Numbering | None:
    """The order of the channels of `Sensors.of_field`. Other sensors have none."""
    return sensors._numbering


def checked_points(points: ArrayLike, dimension: int) -> Array:
    coordinates = np.array(points, dtype=float)
    if coordinates.ndim == 1 and dimension == 1:
        coordinates = coordinates[:, None]
    if coordinates.ndim != 2 or coordinates.shape[1] != dimension or not len(coordinates):
        raise InputError(
            f"The points must be a list of positions with {dimension} coordinates each, "
            f"not an array of shape {coordinates.shape}."
        )
    if not np.isfinite(coordinates).all():
        raise InputError("A point has a coordinate that is NaN or infinite.")
    return coordinates


def checked_names(names: Sequence[object] | None, count: int) -> list[str]:
    texts = [str(name) for name in (range(count) if names is None else names)]
    if len(texts) != count:
        raise InputError(f"There are {count} points, but {len(texts)} names.")
    return texts


def point_sensors(
    space: Space, points: Points, coordinates: Array, names: list[str], operator: Operator | None
) -> Sensors:
    nonlinear = None
    if operator is None:
        width, matrix = space.value_size, points.evaluation(space)
    elif has_orientations(mesh_of(space)) and any(is_flux(part) for part in space):
        raise InputError(
            "Firedrake cannot evaluate expressions of H(div) or H(curl) fields at points of a "
            "surface. Observe the state itself, or use Sensors.of_field."
        )
    else:
        target = points.space(operator(fd.Function(space)).ufl_shape)
        width, matrix = target.value_size, points.ordering(target.value_size)
        nonlinear = _evaluating(operator, target)
    variables = ["value"] if width == 1 else [f"value[{index}]" for index in range(width)]
    table = pd.DataFrame({"sensor": np.repeat(names, width), "variable": variables * len(names)})
    table[list(AXES[: coordinates.shape[1]])] = np.repeat(coordinates, width, axis=0)
    return Sensors(space, table, matrix, nonlinear)


def _geographic_sensors(model: ShallowWater, table: pd.DataFrame) -> Sensors:
    if not isinstance(model, ShallowWater):
        raise InputError("Sensors by latitude and longitude need the ShallowWater model.")
    if unknown := set(table.variable) - set(geography.VARIABLES):
        raise InputError(f"The variable {min(unknown)!r} is none of the model's: 'u', 'v' and 'h'.")
    positions, place = np.unique(table[["latitude", "longitude"]], axis=0, return_inverse=True)
    rows = 3 * place + table.variable.map(geography.VARIABLES.index).to_numpy(dtype=int)
    return Sensors(model.space, table, geography.evaluation(model.space, *positions.T)[rows])


def sensors_of_table(model: Model, table: Table) -> tuple[Sensors, Array]:
    """The channels that the rows of an `ObservationTable` use, and each row's channel."""
    rows, mesh = table.rows, mesh_of(model.space)
    on_sphere = isinstance(model, ShallowWater)
    axes = ["latitude", "longitude"] if on_sphere else list(AXES[: mesh.geometric_dimension])
    if [name for name in (*AXES, "latitude", "longitude") if name in rows] != axes:
        raise InputError(f"{table.source}: this model needs positions in {', '.join(axes)}.")
    keys = ["sensor", "variable", *axes]
    first = rows.drop_duplicates(keys)
    channels = first[keys].reset_index(drop=True)
    if isinstance(model, ShallowWater):
        sensors = _geographic_sensors(model, channels)
    elif rows.variable.nunique() > 1 or model.space.value_size > 1:
        raise InputError(
            f"{table.source} has the variables {sorted(rows.variable.unique())}, but only one "
            "scalar can be read for this model. Choose it with variables=."
        )
    else:
        points = Points(mesh, first[axes].to_numpy(float), lambda i: table.where(first.index[i]))
        sensors = Sensors(model.space, channels, points.evaluation(model.space))
    return sensors, rows.groupby(keys, sort=False).ngroup().to_numpy()


def channels_as_duals(sensors: Sensors, layout: Layout) -> Iterator[Array]:
    if sensors.space != layout.spaces[0] or sensors._nonlinear:
        raise InputError("The sensors must be linear, and on the first control's space.")
    for channel in range(len(sensors)):
        row = sensors._weights_of(channel)
        yield np.pad(row, (0, layout.size - len(row)))


def uniform_readings(table: pd.DataFrame) -> Array:
    """What a bias of 1 adds to each observation: 1, unless it is a moment of a whole field."""
    return table["uniform"].fillna(1.0).to_numpy() if "uniform" in table else np.ones(len(table))
