"""The sections of a case file that both models have. docs/case-file.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from ..exceptions import InputError
from .values import (
    ColumnKey,
    Count,
    Date,
    Duration,
    DurationOrDate,
    Entry,
    File,
    Moment,
    MomentOrDate,
    NotNegative,
    OneOrMore,
    Positive,
    Section,
    Tolerance,
    ValueOrTable,
)

FORMAT_VERSION = 1


class Time(Section):
    start: Date | None = None
    end: DurationOrDate | None = None
    step: Duration | None = None
    steps: Count | None = None

    @model_validator(mode="after")
    def _one_spacing(self) -> Self:
        if self.step and self.steps:
            raise InputError("give step or steps, not both.")
        return self


class Sensor(Section):
    x: float | None = None
    y: float | None = None
    z: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    variable: str | None = None
    std: Positive | None = None
    column: ColumnKey | None = None


class ObservationFile(Section):
    file: File
    sensors: dict[str, ValueOrTable[OneOrMore[float], Sensor]] | None = None
    variables: dict[str, str] | None = None
    columns: dict[str, ColumnKey] | None = None
    std: ValueOrTable[Positive, dict[str, Positive]] | None = None
    window: Annotated[list[MomentOrDate], Field(min_length=2, max_length=2)] | None = None
    day_first: bool | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    timezone: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    select: dict[str, Entry] | None = None
    missing: OneOrMore[Any] = []


class Covariance(Section):
    std: Any
    length: Any = None
    smoothness: Literal[2, 4, 6, 8] = 4
    covariance: Literal["correlated", "white", "diagonal"] | None = None

    @model_validator(mode="after")
    def _length_means_correlated(self) -> Self:
        if self.covariance and (self.covariance == "correlated") != (self.length is not None):
            raise InputError('a "correlated" covariance needs a length, and the others take none.')
        if "smoothness" in self.model_fields_set and self.length is None:
            raise InputError("smoothness needs a correlation length.")
        return self


class Mean(Section):
    of: Any
    time: Moment | None = 0.0
    weight: Any = None
    centre: OneOrMore[float] | None = None
    radius: Positive | None = None
    unit: str = ""

    @field_validator("time", mode="before")
    @classmethod
    def _end_is_none(cls, given: object) -> object:
        return None if given == "end" else given

    @model_validator(mode="after")
    def _whole_region(self) -> Self:
        if (self.centre is None) != (self.radius is None):
            raise InputError("a region needs both its centre and its radius.")
        return self


class Errors(Section):
    data: ValueOrTable[float, dict[str, float]] | None = None


class Noise(Section):
    data_std: ValueOrTable[Annotated[float, Field(ge=0)], dict[str, float]] | None = None
    data_correlation: ValueOrTable[Moment, dict[str, Moment]] | None = None
    from_residuals: bool = False
    learn: bool = False
    weak_constraint: bool = False
    loss: Literal["huber", "student-t"] | None = None
    background: bool = True
    model: Any = None
    model_correlation: Duration | None = None

    @model_validator(mode="after")
    def _one_source_for_the_data(self) -> Self:
        if self.from_residuals and (self.data_std, self.data_correlation) != (None, None):
            raise InputError("from_residuals replaces data_std and data_correlation.")
        if self.learn and self.states_the_data:
            raise InputError("learn replaces data_std, data_correlation and from_residuals.")
        if self.weak_constraint and (self.model is None or self.model_correlation):
            raise InputError("weak_constraint needs model, and takes no model_correlation.")
        return self

    @property
    def states_the_data(self) -> bool:
        return self.from_residuals or (self.data_std, self.data_correlation) != (None, None)


class Input(Section):
    bias: OneOrMore[float] | None = None
    std: OneOrMore[NotNegative] | None = None

    @model_validator(mode="after")
    def _has_an_error(self) -> Self:
        if not self.model_fields_set:
            raise InputError("give its bias, its std, or both.")
        return self


class Placement(Section):
    candidates: OneOrMore[OneOrMore[float]]
    std: ValueOrTable[Positive, dict[Literal["u", "v", "h"], Positive]]
    count: Count = 1

    @model_validator(mode="after")
    def _enough_candidates(self) -> Self:
        if self.count > len(self.candidates):
            raise InputError(f"count is more than the {len(self.candidates)} candidates.")
        return self


class Studies(Section):
    validation: bool = False
    second_order: bool = False
    discretisation: bool = False
    refinement_levels: Annotated[int, Field(ge=2, le=10)] | None = None
    suspects: bool = False
    leave_out: bool = False
    blocks: Annotated[int, Field(ge=2, le=100)] | None = None
    profile: bool = False
    placement: Placement | None = None


class Solver(Section):
    method: Literal["l-bfgs", "newton-cg"] = "l-bfgs"
    preconditioner: Literal["diagonal"] | None = None
    rtol: Tolerance = 1e-6
    hessian_rtol: Tolerance | None = None
    max_iterations: Count = 1000
    memory_gb: Positive | None = None
    memory_limit_gb: Positive | None = None


class Case(Section):
    format_version: Literal[1]
    title: str = ""
    model: Any
    mesh: Any
    time: Time = Field(default_factory=Time)
    controls: Any
    observations: OneOrMore[ObservationFile]
    qois: Any
    errors: Any
    noise: Any
    inputs: dict[str, Input] = {}
    studies: Studies = Field(default_factory=Studies)
    solver: Solver = Field(default_factory=Solver)

    @property
    def priors(self) -> dict[str, Any]:
        """The controls that the case has, in their order."""
        return {name: prior for name, prior in self.controls if prior is not None}

    @property
    def boundary_sensors(self) -> set[str]:
        return set()

    @property
    def has_errors(self) -> bool:
        return bool(self.errors.model_fields_set)

    @model_validator(mode="after")
    def _studies_have_their_inputs(self) -> Self:
        for study in ("validation", "second_order"):
            if getattr(self.studies, study) and not self.has_errors:
                raise InputError(f"studies.{study} needs some known errors, in [errors].")
        for study in ("discretisation", "refinement_levels"):
            if getattr(self.studies, study) and self.noise.weak_constraint:
                raise InputError(f"studies.{study} does not go with noise.weak_constraint.")
        for study in ("suspects", "leave_out", "placement"):
            if getattr(self.studies, study) and self.noise.loss and not self.noise.learn:
                raise InputError(
                    f"studies.{study} assumes Gaussian errors, so takes no noise.loss."
                )
        for name in self.errors.background or {}:
            if name not in self.priors:
                raise InputError(f"errors.background.{name}: that is not among the controls.")
        return self
