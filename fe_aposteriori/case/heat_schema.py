"""The keys of a case for the heat equation."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..exceptions import InputError
from . import schema
from .values import (
    Count,
    File,
    InSpace,
    InSpaceTime,
    Name,
    OfState,
    OneOrMore,
    Positive,
    Section,
    ValueOrTable,
)

DIMENSIONS = {"interval": 1, "rectangle": 2, "box": 3}


class Mesh(Section):
    kind: Literal["interval", "rectangle", "box", "gmsh"]
    file: File | None = None
    cells: OneOrMore[Count] | None = None
    lower: OneOrMore[float] | None = None
    upper: OneOrMore[float] | None = None
    periodic: bool = False

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        needed = {"file"} if self.kind == "gmsh" else {"cells", "upper"}
        optional = {"gmsh": set(), "interval": {"lower", "periodic"}}.get(self.kind, {"lower"})
        if missing := needed - self.model_fields_set:
            raise InputError(f"the kind {self.kind!r} needs {min(missing)}.")
        if extra := self.model_fields_set - needed - optional - {"kind"}:
            raise InputError(f"the kind {self.kind!r} takes no {min(extra)}.")
        for key in ("cells", "lower", "upper"):
            if (given := getattr(self, key)) and len(given) != DIMENSIONS[self.kind]:
                raise InputError(f"{key} needs {DIMENSIONS[self.kind]} number(s), one an axis.")
        if self.upper and any(a >= b for a, b in zip(self.lower or [0] * 3, self.upper)):
            raise InputError("upper must be above lower, which is 0 by default.")
        if self.periodic and (any(self.lower or []) or self.cells < [3]):  # type: ignore[operator]
            raise InputError("a periodic interval starts at 0, and has at least 3 cells.")
        return self


class FromSensor(Section):
    sensor: str


class Model(Section):
    kind: Literal["heat"]
    degree: Annotated[int, Field(ge=1, le=4)] = 1
    theta: Annotated[float, Field(ge=0.5, le=1)] = 0.5
    diffusivity: InSpace | None = None
    initial: InSpace | None = None
    source: InSpaceTime | None = None
    dirichlet: dict[str, ValueOrTable[InSpaceTime, FromSensor]] = {}
    neumann: dict[str, ValueOrTable[InSpaceTime, FromSensor]] = {}


class Covariance(schema.Covariance):
    std: Positive
    length: Positive | None = None


class Prior(Covariance):
    background: InSpace
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _bounds_leave_room(self) -> Self:
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise InputError("upper must be above lower.")
        return self


class DiffusivityPrior(Prior):
    varies: bool = False

    @model_validator(mode="after")
    def _one_number_has_no_shape(self) -> Self:
        if not self.varies and (self.length or self.covariance or self.background.variables):
            raise InputError("this is one number for the whole mesh, unless varies = true.")
        return self


class Controls(Section):
    initial: Prior | None = None
    diffusivity: DiffusivityPrior | None = None
    log_diffusivity: DiffusivityPrior | None = None


def _tag_as_text(given: object) -> object:
    return str(given) if isinstance(given, int) else given


class Mean(schema.Mean):
    of: Literal["state", "diffusivity", "flux"] = "state"
    weight: InSpace | None = None
    boundary: Annotated[str, BeforeValidator(_tag_as_text)] | None = None

    @model_validator(mode="after")
    def _a_flux_has_a_boundary(self) -> Self:
        if (self.of == "flux") != (self.boundary is not None):
            raise InputError('of = "flux" needs a boundary, and the other QoIs take none.')
        if self.of == "flux" and (self.weight or self.centre):
            raise InputError("a flux is that through a whole boundary, with no weight or centre.")
        return self


class Errors(schema.Errors):
    background: dict[str, InSpace] | None = None
    model: InSpace | None = None
    forcing: OfState | None = None


class Noise(schema.Noise):
    model: Covariance | None = None


class HeatCase(schema.Case):
    model: Model
    mesh: Mesh
    controls: Controls
    qois: Annotated[dict[Name, Mean], Field(min_length=1)]
    errors: Errors = Field(default_factory=Errors)
    noise: Noise = Field(default_factory=Noise)

    @property
    def boundary_sensors(self) -> set[str]:
        conditions = [*self.model.dirichlet.values(), *self.model.neumann.values()]
        return {each.sensor for each in conditions if isinstance(each, FromSensor)}

    @model_validator(mode="after")
    def _each_quantity_is_given_or_sought(self) -> Self:
        sought = [name.removeprefix("log_") for name in self.priors]
        if not sought:
            raise InputError("controls: name at least one, such as [controls.initial].")
        for name, also in (("initial", ""), ("diffusivity", " (or log_diffusivity)")):
            if sought.count(name) + (getattr(self.model, name) is not None) != 1:
                raise InputError(f"give exactly one of model.{name} and controls.{name}{also}.")
        for name, qoi in self.qois.items():
            if qoi.of == "diffusivity" and "time" in qoi.model_fields_set:
                raise InputError(f"qois.{name}: the diffusivity has no time.")
            read = "initial" if qoi.of == "state" else qoi.of
            if qoi.time == 0 and read not in (*sought, "flux"):
                raise InputError(f"qois.{name} is fixed by model.{read}, so it has no error.")
        if self.studies.placement and isinstance(self.studies.placement.std, dict):
            raise InputError("studies.placement.std is one number for the heat equation.")
        return self
