"""The keys of a case for the shallow-water equations."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from ..exceptions import InputError
from . import schema
from .values import Count, File, Name, OnGlobe, Positive, Section, ValueOrTable


class Mesh(Section):
    kind: Literal["sphere"]
    resolution: Count


class Model(Section):
    kind: Literal["shallow-water"]
    wind: Positive = 60.0
    depth: Positive = 5500.0
    topography: OnGlobe | None = None


def _entry(given: object) -> float | str:
    if isinstance(given, bool) or not isinstance(given, int | float | str | date):
        raise InputError("expected an entry's number from 0, or its value.")
    return given.isoformat() if isinstance(given, date) else given


class State(Section):
    file: File | None = None
    select: dict[str, Annotated[float | str, PlainValidator(_entry)]] = {}
    u: OnGlobe | None = None
    v: OnGlobe | None = None
    h: OnGlobe | None = None

    @model_validator(mode="after")
    def _selects_from_a_file(self) -> Self:
        if self.select and not self.file:
            raise InputError("select needs a file.")
        return self


class WindAndHeight(Section):
    wind: Positive
    height: Positive


class Covariance(schema.Covariance):
    std: WindAndHeight
    length: ValueOrTable[Positive, WindAndHeight] | None = None


class Prior(Covariance):
    background: State

    @model_validator(mode="after")
    def _has_a_height(self) -> Self:
        if not (self.background.file or self.background.h):
            raise InputError("the background needs a file, or a formula for h.")
        return self


class Controls(Section):
    initial: Prior


class Mean(schema.Mean):
    of: Literal["h", "u", "v"] = "h"
    weight: OnGlobe | None = None

    @model_validator(mode="after")
    def _centre_is_on_earth(self) -> Self:
        if self.centre and (len(self.centre) != 2 or abs(self.centre[0]) > 90):
            raise InputError("the centre is [latitude, longitude], with a latitude up to ±90.")
        return self


class Errors(schema.Errors):
    background: dict[str, State] | None = None
    model: State | None = None


class Noise(schema.Noise):
    model: Covariance | None = None


class SphereCase(schema.Case):
    model: Model
    mesh: Mesh
    controls: Controls
    qois: Annotated[dict[Name, Mean], Field(min_length=1)]
    errors: Errors = Field(default_factory=Errors)
    noise: Noise = Field(default_factory=Noise)

    @model_validator(mode="after")
    def _has_a_step(self) -> Self:
        if not (self.time.step or self.time.steps):
            stable = 25200 // self.mesh.resolution
            raise InputError(f"time.step is missing. Up to {stable} s is stable on this mesh.")
        return self
