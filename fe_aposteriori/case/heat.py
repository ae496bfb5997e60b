"""A case for the heat equation."""

from typing import Any

import firedrake as fd
import numpy as np
from ufl.classes import Expr

from ..assimilation.sensors import Sensors
from ..estimator.stated import Forcing
from ..exceptions import InputError
from ..fields.arrays import Space, global_sum, view
from ..fields.cells import mesh_of
from ..models.boundaries import boundary_names, boundary_tags
from ..models.heat import Data, Heat, Named
from .expressions import Expression
from .heat_schema import FromSensor
from .measurements import about
from .translation import Translation


def _require_positive(diffusivity: fd.Function) -> None:
    if global_sum(diffusivity.comm, float(np.any(view(diffusivity) <= 0))):
        raise InputError("a diffusivity must be positive everywhere.")


def _tags(mesh: fd.MeshGeometry, name: str) -> tuple[int, ...]:
    if name not in boundary_names(mesh):
        if name == "all" and len(known := mesh.exterior_facets.unique_markers):
            return tuple(sorted(int(tag) for tag in known))
        if name.isdecimal():
            return boundary_tags(mesh, int(name))
    return boundary_tags(mesh, name)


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

    def model(self, mesh: fd.MeshGeometry, times: np.ndarray) -> Heat:
        keys = self.case.model
        space = fd.FunctionSpace(mesh, "CG", keys.degree)
        options: dict[str, Any] = {"dirichlet": {}, "neumann": {}}
        taken: set[int] = set()
        for kind, conditions in options.items():
            for name, given in getattr(keys, kind).items():
                with about(f"model.{kind}.{name}"):
                    if taken & set(tags := _tags(mesh, name)):
                        raise InputError("this boundary already has a condition.")
                    taken |= set(tags)
                    noun = "boundary" if kind == "dirichlet" else "flux"
                    conditions[tags] = self._condition(f"{noun} {name}", given, mesh)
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

    def candidates(self, model: Heat, positions: np.ndarray, names: list[str]) -> Sensors:
        return Sensors.at_points(model.space, positions, names=names)
