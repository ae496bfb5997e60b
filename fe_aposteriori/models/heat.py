"""The heat equation in one, two and three dimensions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from types import MethodType
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake import dx, grad, inner
from numpy.typing import ArrayLike
from pyadjoint import no_annotations, stop_annotating
from ufl.classes import Expr

from ..exceptions import InputError
from ..fields.arrays import Array, Control, Space, degree_of, enlist, view
from ..impact.errors_and_noise import Forcing
from ..impact.weighing import ResidualTerm
from ..operators.matrices import Parameters
from ..operators.settings import fast_direct_parameters
from ..tape.cached_solver import Stepper
from .boundaries import Boundary
from .heat_inputs import FLUX, SOURCE, VALUE, Given, HeatInputs, Scheme
from .inputs import ModelInputs, inputs_of
from .model import Model, in_ufl

CONTROLS = ("initial", "diffusivity", "log_diffusivity")


@dataclass(frozen=True, eq=False)
class Named:
    """Data with a name for its inputs. With ``times`` it is a record, to be interpolated."""

    name: str
    data: "Data"
    times: Array | None = None


# A source, a boundary value or a flux.
Data: TypeAlias = ArrayLike | Expr | Callable[[Expr], Expr | float] | Named


class Heat(Model):
    """∂u/∂t = ∇·(κ ∇u) + f, with continuous elements and the θ-method.

    Boundaries with no condition are insulated; on a periodic mesh there are none. A source, a
    boundary value or a flux can be a number, a UFL expression, a function ``t -> expression`` of
    a UFL time, or an array with one number for each of the ``times``.

    Parameters
    ----------
    space, times
        A scalar Lagrange space, and the times of the states, which need not be evenly spaced.
    diffusivity
        κ, unless it is a control.
    source
        f.
    dirichlet, neumann
        The value of u, and the inward flux κ ∂u/∂n, by boundary tag or name. "all" is the whole
        rim, tagged or not. A flux on a line or surface inside the mesh is a source along it.
    controls
        What the control holds, in order: "initial", and "diffusivity" or "log_diffusivity".
        The diffusivity may be in any space, ``Real`` included; its logarithm keeps it positive.
    initial
        u at the first time, unless it is a control.
    theta
        ½ for Crank–Nicolson, of order 2; 1 for backward Euler, which damps rough data.
    solver_parameters
        For the linear solves. By default a sparse factorisation.
    """

    _returns_new_states = True

    def __init__(
        self,
        space: Space,
        times: Sequence[float],
        diffusivity: float | Expr = 1.0,
        *,
        source: Data | None = None,
        dirichlet: Mapping[Any, Data] | None = None,
        neumann: Mapping[Any, Data] | None = None,
        controls: Sequence[str] = ("initial",),
        initial: float | Expr | None = None,
        theta: float = 0.5,
        solver_parameters: Parameters | None = None,
    ) -> None:
        super().__init__(space, times, self._step, self._initial_state)
        self.controls = (controls,) if isinstance(controls, str) else tuple(controls)
        self._check(diffusivity, initial, theta)
        self.theta = theta
        self.orders = (2 * degree_of(space), 2 if theta == 0.5 else 1)
        self._settings: dict[str, Any] = {
            "diffusivity": diffusivity,
            "source": source,
            "dirichlet": dirichlet,
            "neumann": neumann,
            "controls": controls,
            "initial": initial,
            "theta": theta,
            "solver_parameters": solver_parameters,
        }
        self._forcings: tuple[Forcing, ...] = ()
        self._solvers: dict[Space | None, tuple[Stepper, fd.Function | None]] = {}
        self._series: list[tuple[fd.Constant, np.ndarray, fd.Constant]] = []
        self._dt, self._t_within, self._t_after = (fd.Constant(0.0) for _ in range(3))
        self._old = fd.Function(space)
        mesh = space.mesh()
        self._source = source is not None and self._data(source, self._t_within, "The source")
        self._dirichlet, self._neumann = (
            [
                (Boundary.of(mesh, where), self._data(data, time, f"The data on {where!r}"))
                for where, data in (conditions or {}).items()
            ]
            for conditions, time in ((dirichlet, self._t_after), (neumann, self._t_within))
        )
        if repeating := [each.tags for each, _ in self._neumann if each.repeats_facets()]:
            raise InputError(f"The boundaries {repeating[0]} overlap, so a flux would enter twice.")
        if initial is not None:
            self._given_initial_state()

    def _check(self, diffusivity: float | Expr, initial: float | Expr | None, theta: float) -> None:
        element = self.space.ufl_element()
        if self.space.value_shape != () or not element.sobolev_space <= fd.H1:
            raise InputError("Heat needs a scalar, continuous space, such as 'CG' of degree 1.")
        kinds = [name.removeprefix("log_") for name in self.controls]
        if not kinds or not set(self.controls) <= set(CONTROLS) or len(set(kinds)) < len(kinds):
            raise InputError(
                "controls must name 'initial', one of 'diffusivity' and 'log_diffusivity', "
                f"or both, not {self.controls}."
            )
        if ("initial" in self.controls) == (initial is not None):
            raise InputError("The initial state must be either a control or given as initial=.")
        if isinstance(diffusivity, Real) and not 0 < float(diffusivity) < np.inf:
            raise InputError(f"The diffusivity must be positive, not {diffusivity}.")
        if not 0.5 <= theta <= 1:
            raise InputError(
                f"theta must be from 0.5 to 1 for the steps to be stable, not {theta}."
            )

    def _data(self, data: Data, time: fd.Constant, what: str) -> Expr:
        if isinstance(data, Named):
            times, data = data.times, data.data
            data = data if times is None else np.interp(self.times, times, np.asarray(data))
        if isinstance(data, ufl.classes.Expr):
            return data
        if callable(data):
            return in_ufl(what, data, time)
        values = np.asarray(data, dtype=float)
        if values.shape not in ((), self.times.shape) or not np.isfinite(values).all():
            raise InputError(
                f"{what} must be a finite number, or one for each of the {len(self.times)} times."
            )
        constant = fd.Constant(values.flat[0])
        if values.ndim:
            self._series.append((constant, values, time))
        return constant

    def _control(self, m: Control, kind: str) -> fd.Function | None:
        if len(enlist(m)) != len(self.controls):
            raise InputError(
                f"The control needs one Function for each of {self.controls}, "
                f"but has {len(enlist(m))}."
            )
        named = {name.removeprefix("log_"): each for name, each in zip(self.controls, enlist(m))}
        return named.get(kind)

    def _initial_state(self, m: Control) -> fd.Function:
        if "initial" in self.controls:
            return self._control(m, "initial")
        return self._given_initial_state()

    @no_annotations
    def _given_initial_state(self) -> fd.Function:
        return fd.Function(self.space).interpolate(self._settings["initial"])

    def _within_step(self, old: Expr, new: Expr) -> Expr:
        return fd.Constant(self.theta) * new + fd.Constant(1 - self.theta) * old

    def _kappa(self, control: fd.Function | None) -> Expr:
        kappa = self._settings["diffusivity"] if control is None else control
        if "log_diffusivity" in self.controls:
            return fd.exp(kappa)
        return fd.Constant(kappa) if isinstance(kappa, Real) else kappa

    def _residual(self, u: Expr, old: Expr, control: fd.Function | None, v: Expr) -> ufl.Form:
        kappa, middle = self._kappa(control), self._within_step(old, u)
        # A fixed rule keeps the derivatives of a curved term consistent with the term itself.
        exact = dx(degree=2 * degree_of(self.space))
        residual = ((u - old) / self._dt * v + kappa * inner(grad(middle), grad(v))) * exact
        if self._source is not False:
            residual -= self._source * v * dx(degree=self._data_degree)
        for forcing in self._forcings:
            residual -= forcing(self._t_within, middle) * v * dx(degree=self._data_degree)
        for boundary, flux in self._neumann:
            residual -= boundary.integral(flux * v, self._data_degree)
        return residual

    @no_annotations
    def _build_solver(self, diffusivity_space: Space | None) -> tuple[Stepper, fd.Function | None]:
        u = fd.Function(self.space)
        control = None if diffusivity_space is None else fd.Function(diffusivity_space)
        residual = self._residual(u, self._old, control, fd.TestFunction(self.space))
        bcs = [fd.DirichletBC(self.space, value, where.tags) for where, value in self._dirichlet]
        parameters = self._settings["solver_parameters"]
        if parameters is None:
            parameters = fast_direct_parameters(self.space, symmetric=not self._forcings)
            # A residual has units, and in small ones it can start below PETSc's own atol.
            parameters = {**parameters, "snes_rtol": 1e-12, "snes_stol": 1e-13, "snes_atol": 1e-300}
        problem = fd.NonlinearVariationalProblem(residual, u, bcs)
        return Stepper(problem, solver_parameters=parameters), control

    @property
    def _data_degree(self) -> int:
        return 2 * degree_of(self.space) + 2

    def _time_within(self, k: int) -> float:
        return float(self.times[k] + self.theta * (self.times[k + 1] - self.times[k]))

    def _go_to(self, k: int) -> None:
        """Set the numbers that the residual reads in this step."""
        with stop_annotating():
            self._dt.assign(self._step_length(k))
            self._t_within.assign(self._time_within(k))
            self._t_after.assign(self.times[k + 1])
            for constant, values, time in self._series:
                constant.assign(np.interp(view(time)[0], self.times, values))

    def _step(self, k: int, x: fd.Function, m: Control) -> fd.Function:
        diffusivity = self._control(m, "diffusivity")
        space = None if diffusivity is None else diffusivity.function_space()
        if space not in self._solvers:
            self._solvers[space] = self._build_solver(space)
        solver, placeholder = self._solvers[space]
        self._go_to(k)
        return solver.solve_with([(self._old, x), (placeholder, diffusivity)])

    def _given(self, kind: str, name: str, boundary: Boundary | None, data: Data) -> Given:
        times = None
        if isinstance(data, Named):
            name, times, data = data.name, data.times, data.data
        if isinstance(data, Expr) or callable(data) or not np.ndim(data):  # type: ignore[arg-type]
            return Given(kind, name, boundary)
        return Given(kind, name, boundary, self.times if times is None else times, np.array(data))

    @cached_property
    def _inputs(self) -> HeatInputs:
        given, mesh = [], self.space.mesh()
        for key, kind, noun in (("dirichlet", VALUE, "boundary"), ("neumann", FLUX, "flux")):
            for where, data in (self._settings[key] or {}).items():
                name = f"{noun} {'+'.join(map(str, enlist(where)))}"
                given.append(self._given(kind, name, Boundary.of(mesh, where), data))
        if (source := self._settings["source"]) is not None:
            given.append(self._given(SOURCE, "source", None, source))
        control = next((k for k, name in enumerate(self.controls) if name != "initial"), None)
        is_fixed = "initial" not in self.controls
        scheme = Scheme(self.space, self.times, self.theta, self._residual, self._go_to)
        return HeatInputs(scheme, given, control, is_fixed)

    def forced(self, forcing: Forcing) -> "Heat":
        model = Heat(self.space, self.times, **self._settings)
        model._forcings = (*self._forcings, forcing)
        return model

    def forcing_term(self, forcing: Forcing) -> ResidualTerm:
        def term(
            k: int, x: fd.Function, x_next: fd.Function, m: Control, v: ufl.Argument
        ) -> ufl.Form:
            rate = forcing(fd.Constant(self._time_within(k)), self._within_step(x, x_next))
            return -rate * v * dx(degree=self._data_degree)

        return term


@inputs_of.register
def _inputs_of_heat(model: Heat) -> ModelInputs:
    # A subclass may take other steps than those that the formulas are for.
    return model._inputs if model.step == MethodType(Heat._step, model) else ModelInputs()
