"""From the keys of a case to the library's objects, as far as both models agree."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating
from ufl.classes import Expr

from ..covariance.covariance import Covariance
from ..estimator.change import change_of
from ..estimator.named_inputs import EVERY, NamedInputs, named_term
from ..exceptions import InputError
from ..fields.arrays import Space
from ..fields.cells import mesh_of
from ..fourdvar.problem import FourDVar, script_of
from ..impact.errors_and_noise import Errors, Forcing, Noise
from ..impact.inputs import Input
from ..impact.qoi import Forecast, QoI
from ..models.model import Model
from ..terms.observations import Observations
from ..terms.sensors import Sensors
from . import schema
from .algebras import UFL, coordinates
from .expressions import Algebra, Expression
from .measurements import Measurements, about
from .schema import Case
from .values import Section


def covariance_of(space: Space, keys: schema.Covariance) -> Covariance:
    std, length = (
        tuple(dict(each).values()) if isinstance(each, Section) else each
        for each in (keys.std, keys.length)
    )
    if length is not None:
        return Covariance.correlated(space, std, length, smoothness=keys.smoothness)
    return (Covariance.white if keys.covariance == "white" else Covariance.diagonal)(space, std)


class Translation(ABC):
    """Builds a case's problem on any mesh. The control is a list, in the order of its priors."""

    quadrature: int

    def __init__(self, case: Case, measurements: Measurements) -> None:
        self.case, self.measurements = case, measurements
        self._at_start = {n: measurements.boundary_values(n, 0.0) for n in measurements.series}

    @abstractmethod
    def model(self, mesh: fd.MeshGeometry, times: np.ndarray) -> Model: ...

    @abstractmethod
    def field(self, model: Any, keys: Any, control: str = "initial") -> fd.Function:
        """A field in the space of a control; that of "initial" is the state's."""

    @abstractmethod
    def quantity(self, of: str, state: fd.Function, control: list[fd.Function]) -> Expr:
        """What a QoI is the mean of, in UFL."""

    @abstractmethod
    def candidates(self, model: Any, positions: np.ndarray, names: list[str]) -> Sensors: ...

    def check(self, mesh: fd.MeshGeometry) -> None:  # noqa: B027
        """What must hold on the case's own mesh, and then holds on finer ones."""

    def centre(self, given: list[float]) -> list[float] | np.ndarray:
        return given

    def background(self, model: Any, control: str) -> fd.Function:
        return self.field(model, self.case.priors[control].background, control)

    def forcing(self, mesh: fd.MeshGeometry) -> Forcing | None:
        return None

    def evaluate(
        self, formula: Expression, symbols: Mapping[str, object], algebra: Algebra = UFL
    ) -> Any:
        return formula.evaluate(symbols, algebra, self._at_start)

    def in_ufl(self, formula: Expression, mesh: fd.MeshGeometry, **more: Expr) -> Expr:
        value = self.evaluate(formula, coordinates(mesh) | more)
        return fd.Constant(value) if isinstance(value, float) else value

    def problem(self, mesh: fd.MeshGeometry, step: float = 1.0) -> FourDVar:
        """``step`` is a fraction of the case's own steps, which may be uneven."""
        coarse, parts = self.measurements.times, round(1 / step)
        count = len(coarse)
        times = np.interp(np.arange((count - 1) * parts + 1) / parts, np.arange(count), coarse)
        model = self.model(mesh, times)
        background, prior = [], []
        for name, keys in self.case.priors.items():
            with about(f"controls.{name}"):
                background.append(self.background(model, name))
                prior.append(covariance_of(background[-1].function_space(), keys))
        observations = [Observations.from_table(model, each) for each in self.measurements.tables]
        noise, model_noise = self.case.noise, None
        if noise.weak_constraint:
            with about("noise.model"):
                model_noise = covariance_of(model.space, noise.model)
        return FourDVar(
            model, background, prior, observations, model_noise=model_noise, loss=noise.loss
        )

    def _weight(self, keys: schema.Mean, mesh: fd.MeshGeometry) -> tuple[Expr | float, float]:
        """A QoI's weight as a measure, and the integral of it."""
        weight = 1 if keys.weight is None else self.in_ufl(keys.weight, mesh)
        if keys.centre:
            if len(centre := self.centre(keys.centre)) != mesh.geometric_dimension:
                raise InputError(f"the centre needs {mesh.geometric_dimension} coordinate(s).")
            offset = (fd.SpatialCoordinate(mesh) - fd.Constant(centre)) / fd.Constant(keys.radius)
            weight = weight * fd.exp(-fd.dot(offset, offset))
        with stop_annotating():
            return weight, fd.assemble(weight * fd.dx(mesh, degree=self.quadrature))

    def _check_weight(self, keys: schema.Mean, mesh: fd.MeshGeometry) -> None:
        weight, total = self._weight(keys, mesh)
        size = total
        if keys.weight is not None:
            size = fd.assemble(abs(weight) * fd.dx(mesh, degree=self.quadrature))
        if not 1e-6 * size < abs(total) < np.inf:
            raise InputError(
                f"the weight integrates to {total:.3g} over the mesh, so it defines no mean. A "
                "region must lie on the mesh, and be no smaller than its cells."
            )

    def qoi(self, keys: schema.Mean, mesh: fd.MeshGeometry) -> QoI:
        self._check_weight(keys, mesh)

        def mean(state: fd.Function, control: list[fd.Function]) -> float:
            mesh = mesh_of(state.function_space())
            weight, total = self._weight(keys, mesh)
            quantity = self.quantity(keys.of, state, control)
            return fd.assemble(weight * quantity * fd.dx(mesh, degree=self.quadrature)) / total

        if keys.time == 0:
            return lambda control: mean(control[0], control)
        return Forecast(self.step_at(keys.time), mean)

    def step_at(self, time: float | None) -> int:
        """None is the end."""
        times = self.measurements.times
        time = times[-1] if time is None else time
        step = int(np.abs(times - time).argmin())
        if abs(times[step] - time) > 1e-9 * times[-1]:
            raise InputError(
                f"{time:.10g} s is not among the model's times, which end at {times[-1]:.10g} s. "
                f"The nearest is {times[step]:.10g} s."
            )
        return step

    def errors(self, problem: FourDVar) -> Errors:
        keys, model, background = self.case.errors, problem.model, None
        if keys.background:
            background = [
                self.field(model, keys.background[name], name)
                if name in keys.background
                else fd.Function(space)
                for name, space in zip(self.case.priors, script_of(problem).terms.layout.spaces)
            ]
        of_step = keys.model and self.field(model, keys.model)
        forcing = self.forcing(mesh_of(model.space))
        errors = Errors(data=keys.data, background=background, model=of_step, forcing=forcing)
        change_of(errors, script_of(problem).terms)  # Finds a wrong sensor's name early.
        return errors

    def noise(self, problem: FourDVar) -> Noise:
        keys = self.case.noise
        noise = Noise(
            data_std=keys.data_std,
            data_correlation=keys.data_correlation,
            background=None if keys.background else 0,
            model=None
            if keys.weak_constraint
            else keys.model and covariance_of(problem.model.space, keys.model),
            model_correlation=keys.model_correlation,
        )
        problem.draw_errors(0, noise)  # Likewise.
        return noise

    def inputs(self, problem: FourDVar) -> dict[str, Input]:
        inputs, named = {}, NamedInputs(script_of(problem).terms, problem.model)
        for name, keys in self.case.inputs.items():
            row = f"every {name.removeprefix(EVERY)}" if name.startswith(EVERY) else name
            inputs[row] = Input(name, bias=keys.bias, std=keys.std)
            named_term(row, inputs[row], named.names)  # Likewise.
        for sensor, std in self.measurements.stds.items() if self.case.noise.learn else ():
            if self.case.inputs.keys().isdisjoint([name := f"{sensor} noise", f"{EVERY}noise"]):
                inputs[name] = Input(name, std=std)
        return inputs
