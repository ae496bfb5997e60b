"""A case for the shallow-water equations."""

import warnings

import firedrake as fd
import numpy as np
import xarray as xr
from mpi4py import MPI
from ufl.classes import Expr

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import global_sum
from ..fields.cells import mesh_of
from ..files.grids.grid_files import read_grid
from ..models.geography import VARIABLES, GlobalField, OfPosition
from ..models.shallow_water import ShallowWater
from ..models.sphere import RADIUS, local_axes
from ..terms.sensors import Sensors
from .algebras import NUMPY
from .expressions import Expression
from .measurements import about
from .sphere_schema import State
from .translation import Translation


def _selected(keys: State) -> xr.Dataset:
    fields = read_grid(keys.file, select=keys.select)
    if others := [name for name in fields.dims if name not in ("latitude", "longitude")]:
        entries = keys.select | dict.fromkeys(others, 0)
        example = ", ".join(f"{name} = {entry!r}" for name, entry in entries.items())
        raise InputError(f"{keys.file} holds several fields. Pick one: select = {{ {example} }}.")
    return fields


class SphereTranslation(Translation):
    quadrature = 10

    def _function(self, formula: Expression, comm: MPI.Comm) -> OfPosition:
        def values(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray | float:
            with np.errstate(all="ignore"):
                found = self.evaluate(
                    formula, {"latitude": latitude, "longitude": longitude}, NUMPY
                )
            if global_sum(comm, float(not np.isfinite(found).all())):
                raise InputError(f"{formula.text!r} is not finite everywhere on the globe.")
            return found

        return values

    def model(self, mesh: fd.MeshGeometry, times: np.ndarray) -> ShallowWater:
        keys = self.case.model
        bottom = self._function(keys.topography, mesh.comm) if keys.topography else 0.0
        with about("model"):
            return ShallowWater(mesh, times, wind=keys.wind, depth=keys.depth, topography=bottom)

    def _fields(self, keys: State, comm: MPI.Comm) -> dict[str, GlobalField]:
        fields = dict(_selected(keys).data_vars) if keys.file else {}
        formulas = {name: getattr(keys, name) for name in VARIABLES}
        return fields | {name: self._function(f, comm) for name, f in formulas.items() if f}

    def field(self, model: ShallowWater, keys: State, control: str = "initial") -> fd.Function:
        return model.state(**{"h": 0.0} | self._fields(keys, model.mesh.comm))

    def background(self, model: ShallowWater, control: str) -> fd.Function:
        keys = self.case.priors[control].background
        fields = self._fields(keys, model.mesh.comm)
        if "h" not in fields:
            raise InputError(
                f"{keys.file} has winds but no height. Give h beside it, as a formula."
            )
        if keys.file and "u" not in fields:
            message = f"{keys.file} has no winds, so the background is at rest, and out of balance."
            warnings.warn(message, TrustWarning, stacklevel=2)
        return model.state(**fields)

    def centre(self, given: list[float]) -> np.ndarray:
        return RADIUS * local_axes(*given)[2]

    def quantity(self, of: str, state: fd.Function, control: list[fd.Function]) -> Expr:
        wind, height = fd.split(state)
        if of == "h":
            return height
        position = fd.SpatialCoordinate(mesh_of(state.function_space()))
        east = fd.as_vector([-position[1], position[0], 0])
        direction = east if of == "u" else fd.cross(position, east)
        return fd.dot(wind, direction) / fd.sqrt(fd.dot(direction, direction))

    def candidates(self, model: ShallowWater, positions: np.ndarray, names: list[str]) -> Sensors:
        if positions.shape[1] != 2:
            raise InputError("each candidate is [latitude, longitude].")
        std = self.case.studies.placement.std  # type: ignore[union-attr]
        variables = list(std) if isinstance(std, dict) else ["h"]
        return Sensors.on_sphere(model, positions[:, 0], positions[:, 1], variables, names=names)
