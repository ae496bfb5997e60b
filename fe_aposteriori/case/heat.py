"""A case for the heat equation."""

import warnings
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating
from ufl.classes import Expr

from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Space, global_sum, view
from ..fields.cells import mesh_of
from ..impact.errors_and_noise import Forcing
from ..impact.qoi import CalmForecast, Forecast, QoI
from ..models.boundaries import Boundary, Where, boundary_names
from ..models.boundary_distance import nearest_if_off
from ..models.heat import Data, Heat, Named
from ..models.heat_flux import BoundaryFlux
from ..terms.sensors import Sensors
from .expressions import Expression
from .heat_schema import FromSensor, Mean
from .measurements import about
from .translation import Translation

# Below it the shortest waves ring for many steps, and a flux magnifies them.
DAMPING_THETA = 0.6


def _require_positive(diffusivity: fd.Function) -> None:
    if global_sum(diffusivity.comm, float(np.any(view(diffusivity) <= 0))):
        raise InputError("a diffusivity must be positive everywhere.")


def _where(mesh: fd.MeshGeometry, name: str) -> Where:
    return int(name) if name.isdecimal() and name not in boundary_names(mesh) else name


def _in_words(point: np.ndarray) -> str:
    text = ", ".join(f"{each:.6g}" for each in point)
    return f"({text})" if len(point) > 1 else text


class HeatTranslation(Translation):
    @property
    def quadrature(self) -> int:  # type: ignore[override]
        return 2 * self.case.model.degree + 4

    def _interpolated(self, formula: Expression, space: Space) -> fd.Function:
        value = self.in_ufl(formula, space.mesh())
        if not formula.variables:
            return fd.Function(space).assign(value)
        if space.ufl_element().family() == "Real":
            raise InputError(f"{formula.text!r} varies in space, but this control is one number.")
        field = fd.Function(space).interpolate(value)
        if global_sum(space.comm, float(not np.isfinite(view(field)).all())):
            raise InputError(f"{formula.text!r} is not finite everywhere on the mesh.")
        return field

    def _condition(self, name: str, given: Expression | FromSensor, mesh: fd.MeshGeometry) -> Named:
        if isinstance(given, Expression):
            return Named(name, self._data(given, mesh))
        record = self.measurements.series[given.sensor]
        return Named(given.sensor, record.to_numpy(), record.index.to_numpy())

    def _data(self, given: Expression, mesh: fd.MeshGeometry) -> Data:
        if not given.variables:
            return self.evaluate(given, {})
        self.in_ufl(given, mesh, t=fd.Constant(0.0))  # Any mistake shows here, under its key.
        return lambda t: self.in_ufl(given, mesh, t=t)

    def _off_boundary(self, sensor: str, name: str, mesh: fd.MeshGeometry) -> str | None:
        position = np.array(self.measurements.positions[sensor])
        if len(position) != mesh.geometric_dimension:
            axes = ", ".join("xyz"[: mesh.geometric_dimension])
            raise InputError(f"the sensor {sensor!r} needs a position in {axes}.")
        nearest = nearest_if_off(Boundary.of(mesh, _where(mesh, name)), position)
        if nearest is None:
            return None
        return (
            f"The sensor {sensor!r} is at {_in_words(position)}, but the boundary {name!r} that it "
            f"drives is {'at' if len(position) == 1 else 'nearest to it at'} {_in_words(nearest)}."
        )

    def check(self, mesh: fd.MeshGeometry) -> None:
        """A sensor lies on its boundary. One that drives several may stand for the others."""
        found: dict[str, dict[str, str | None]] = {}
        for kind in ("dirichlet", "neumann"):
            for name, given in getattr(self.case.model, kind).items():
                if isinstance(given, FromSensor):
                    with about(key := f"model.{kind}.{name}"):
                        fault = self._off_boundary(given.sensor, name, mesh)
                    found.setdefault(given.sensor, {})[key] = fault
        faults = lambda own: [f"{key}: {fault}" for key, fault in own.items() if fault]
        if lost := [each for own in found.values() if all(own.values()) for each in faults(own)]:
            advice = "A sensor must lie on its boundary: name another, or let the mesh end at it."
            raise InputError("\n".join([*lost, advice]))
        for fault in (each for own in found.values() for each in faults(own)):
            message = f"{fault} It lies on another boundary, whose values are used here too."
            warnings.warn(message, TrustWarning, stacklevel=2)

    def model(self, mesh: fd.MeshGeometry, times: np.ndarray) -> Heat:
        keys = self.case.model
        space = fd.FunctionSpace(mesh, "CG", keys.degree)
        options: dict[str, Any] = {"dirichlet": {}, "neumann": {}}
        taken: list[Boundary] = []
        for kind, conditions in options.items():
            for name, given in getattr(keys, kind).items():
                with about(f"model.{kind}.{name}"):
                    boundary = Boundary.of(mesh, _where(mesh, name))
                    if any(map(boundary.overlaps, taken)):
                        raise InputError("this boundary already has a condition.")
                    taken.append(boundary)
                    noun = "boundary" if kind == "dirichlet" else "flux"
                    conditions[boundary.tags] = self._condition(f"{noun} {name}", given, mesh)
        if keys.source:
            with about("model.source"):
                options["source"] = self._data(keys.source, mesh)
        if keys.initial:
            with about("model.initial"):
                options["initial"] = self._interpolated(keys.initial, space)
        if keys.diffusivity:
            with about("model.diffusivity"):
                _require_positive(field := self._interpolated(keys.diffusivity, space))
            varies = keys.diffusivity.variables
            options["diffusivity"] = field if varies else self.evaluate(keys.diffusivity, {})
        return Heat(space, times, controls=list(self.case.priors), theta=keys.theta, **options)

    def field(self, model: Heat, keys: Expression, control: str = "initial") -> fd.Function:
        if control == "initial":
            return self._interpolated(keys, model.space)
        element = ("CG", 1) if self.case.priors[control].varies else ("R", 0)
        return self._interpolated(keys, fd.FunctionSpace(mesh_of(model.space), *element))

    def background(self, model: Heat, control: str) -> fd.Function:
        field = super().background(model, control)
        if control == "diffusivity":
            _require_positive(field)
        return field

    def forcing(self, mesh: fd.MeshGeometry) -> Forcing | None:
        if (formula := self.case.errors.forcing) is None:
            return None
        self.in_ufl(formula, mesh, t=fd.Constant(0.0), u=fd.Constant(0.0))
        return lambda t, u: self.in_ufl(formula, mesh, t=t, u=u)

    def quantity(self, of: str, state: fd.Function, control: list[fd.Function]) -> Expr:
        if of == "state":
            return state
        return fd.exp(control[-1]) if "log_diffusivity" in self.case.priors else control[-1]

    def _diffusivity(self, state: fd.Function, control: list[fd.Function]) -> Expr:
        if (formula := self.case.model.diffusivity) is None:
            return self.quantity("diffusivity", state, control)
        with stop_annotating():
            return self._interpolated(formula, state.function_space())

    def qoi(self, keys: Mean, mesh: fd.MeshGeometry) -> QoI:  # type: ignore[override]
        if keys.boundary is None:
            return super().qoi(keys, mesh)
        where, model = _where(mesh, keys.boundary), self.case.model
        boundary = Boundary.of(mesh, where)
        held, heated = ([_where(mesh, n) for n in own] for own in (model.dirichlet, model.neumann))
        if not any(boundary.overlaps(Boundary.of(mesh, each)) for each in held):
            raise InputError(
                f"{keys.boundary!r} is not in model.dirichlet, so the heat that enters there is "
                "that of model.neumann, or 0, and has no error."
            )
        step, flux = self.step_at(keys.time), BoundaryFlux(where, held + heated, self._diffusivity)
        if model.theta < DAMPING_THETA:
            return CalmForecast(step, flux, tuple(self.measurements.times))
        return Forecast(step, flux)

    def candidates(self, model: Heat, positions: np.ndarray, names: list[str]) -> Sensors:
        return Sensors.at_points(model.space, positions, names=names)
