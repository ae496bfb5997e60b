"""What a QoI owes to each thing that the heat equation is given.

A parameter a of a step's residual F has the derivative −(q·F_a + p·Ḟ_a), where p and q are the
step's multipliers, and the dot differentiates along the tangents.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake import dot, grad, inner
from pyadjoint import no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from ..fields.arrays import Array, Layout, Space, degree_of, fill, global_sum, to_array
from ..fields.cells import cell_volumes, mesh_of
from ..impact.qoi import Forecast, QoI, state_read_by
from ..operators.compiled_form import CompiledForm
from ..operators.matrices import Matrix
from ..operators.uniform import uniform_values
from ..tape.cost import TapedCost
from ..tape.steps.solve_step import SolveStep
from ..tape.steps.step import Variable
from .boundaries import Boundary
from .heat_flux import BoundaryFlux
from .inputs import ModelInputs

SOURCE, VALUE, FLUX = "source", "value", "flux"


@dataclass(frozen=True, eq=False)
class Given:
    """A source, a boundary value or a flux. One that was measured has ``times`` and ``values``."""

    kind: str
    name: str
    boundary: Boundary | None
    times: Array | None = None
    values: Array | None = None

    def integral(self, density: Expr) -> ufl.Form:
        return density * fd.dx if self.boundary is None else self.boundary.integral(density)

    @property
    def has_position(self) -> bool:
        """A line inside the mesh has no outward side to move to."""
        return self.times is not None and self.boundary is not None and not self.boundary.inside


@dataclass(frozen=True)
class _Swept:
    """The fields of one step."""

    first: Array
    second: Array
    old: Array
    new: Array
    old_tangent: Array
    new_tangent: Array


@dataclass(frozen=True)
class Scheme:
    """``residual(new, old, control, test)`` is that of the step which ``go_to`` was last given."""

    space: Space
    times: Array
    theta: float
    residual: Callable[[Expr, Expr, fd.Function | None, Expr], ufl.Form]
    go_to: Callable[[int], None]


class _Shape:
    """The derivative of a step by the positions of the mesh's nodes."""

    def __init__(self, scheme: Scheme, control: Space | None) -> None:
        self._scheme, mesh = scheme, mesh_of(scheme.space)
        self._fields = p, q, old, new, *tangents = [fd.Function(scheme.space) for _ in range(6)]
        self._control = [] if control is None else [fd.Function(control) for _ in range(2)]
        residual = partial(scheme.residual, new, old, self._control[0] if self._control else None)
        form = residual(q)
        for field, tangent in zip([old, new, *self._control[:1]], tangents + self._control[1:]):
            form += expand_derivatives(fd.derivative(residual(p), field, tangent))
        self.motions = fd.TestFunction(fd.VectorFunctionSpace(mesh, "CG", 1))
        self._form = CompiledForm(fd.derivative(form, fd.SpatialCoordinate(mesh), self.motions))

    def gradient(self, k: int, swept: _Swept, control: Variable | None) -> Array:
        if control is not None:
            fill(self._control[0], control.value)
            fill(self._control[1], control.or_zero(control.tangent))
        self._scheme.go_to(k)
        for field, values in zip(self._fields, vars(swept).values()):
            fill(field, values)
        return -self._form()


class _Direct:
    """What a flux owes to the diffusivity and the mesh, which it reads beside the state."""

    def __init__(self, cost: TapedCost, qoi: QoI) -> None:
        self._flux = None
        if isinstance(qoi, Forecast) and isinstance(qoi.qoi, BoundaryFlux):
            self._flux, self._state = qoi.qoi, state_read_by(qoi, cost)
            self._control = cost.layout.functions(cost.point)

    def by_diffusivity(self) -> float:
        return self._flux.with_diffusivity(self._state, fd.Constant(1.0)) if self._flux else 0.0

    def by_motion(self, motion: Array) -> float:
        """A difference, since the flux's weights change with the cells."""
        if self._flux is None:
            return 0.0
        mesh = mesh_of(self._state.function_space())
        smallest = min(mesh.comm.allgather(cell_volumes(mesh).min(initial=np.inf)))
        step = 1e-4 * smallest ** (1 / mesh.topological_dimension)
        moved = partial(self._flux.on_moved_mesh, self._state, self._control)
        return (moved(step * motion) - moved(-step * motion)) / (2 * step)


class HeatInputs(ModelInputs):
    """``control`` is the diffusivity's number among the controls, or None if it is fixed."""

    def __init__(
        self, scheme: Scheme, given: Sequence[Given], control: int | None, has_fixed_start: bool
    ) -> None:
        super().__init__()
        self._scheme, self._given, self._control = scheme, given, control
        self._space, self._times, self._theta = scheme.space, scheme.times, scheme.theta
        self._layout, self._fixed_start = Layout([scheme.space]), has_fixed_start
        self._loads: dict[Given, Array] = {}
        self._normals: dict[Given, Array] = {}
        self._shapes: dict[Space | None, _Shape] = {}

    def _can_move(self, given: Given) -> bool:
        """Shape derivatives need a flat mesh with plain facets, and unknowns that move with it."""
        mesh, mapping = mesh_of(self._space), self._space.ufl_element().mapping()
        is_flat = mesh.geometric_dimension == mesh.topological_dimension and not mesh.extruded
        return given.has_position and is_flat and mapping == "identity"

    def names(self) -> list[str]:
        names = []
        for each in self._given:
            names.append(f"{each.name} offset" if each.kind == VALUE else each.name)
            if each.times is not None:
                names += [f"{each.name} noise"] * len(each.times) + [f"{each.name} clock"]
                names += [f"{each.name} position"] * self._can_move(each)
        fixed = {"diffusivity": self._control is None, "initial state": self._fixed_start}
        return names + [name for name, is_fixed in fixed.items() if is_fixed]

    @no_annotations
    def gradient(self, cost: TapedCost, qoi: QoI) -> Array:
        direct, control = _Direct(cost, qoi), None
        if self._control is not None:
            control = cost.controls[self._control]
        moved = [each for each in self._given if self._can_move(each)]
        shape = self._shape(control) if moved else None
        step_of = {solve: k for k, (solve,) in enumerate(cost.solves_by_step())}
        by_times = np.zeros((len(self._given), len(self._times)))
        by_nodes, by_diffusivity, by_start = np.zeros(1), 0.0, 0.0
        for step in cost.sweeps.revisited():
            if (start := step.output) is cost.states[0] and self._fixed_start:
                by_start = start.dot(start.or_zero(start.second), uniform_values(self._space))
            if (k := step_of.get(step)) is None or not isinstance(step, SolveStep):
                continue
            old, new = cost.states[k], step.output
            tangents = (each.or_zero(each.tangent) for each in (old, new))
            swept = _Swept(*_multipliers(step), old.value, new.value, *tangents)
            by_times[:, k : k + 2] += self._by_time(step, swept)
            by_nodes = by_nodes + (shape.gradient(k, swept, control) if shape else 0.0)
            by_diffusivity += self._by_diffusivity(swept) if control is None else 0.0
        positions = {}
        for each in moved if shape else ():
            normal = self._normal(each, shape.motions)  # type: ignore[union-attr]
            positions[each] = global_sum(self._layout.comm, by_nodes @ normal) + direct.by_motion(
                normal
            )
        parts: list[Array | list[float]] = []
        for each, by_time in zip(self._given, by_times):
            parts.append([by_time.sum()])
            if each.times is not None and each.values is not None:
                by_value = _onto(each.times, self._times, by_time)
                parts += [by_value, [-by_value @ np.gradient(each.values, each.times)]]
            if each in positions:
                parts.append([positions[each]])
        if self._control is None:
            parts.append([by_diffusivity + direct.by_diffusivity()])
        if self._fixed_start:
            parts.append([by_start])
        return np.concatenate([[], *parts])

    def _by_time(self, solve: SolveStep, swept: _Swept) -> Array:
        """For each of those given, the derivative by a uniform rise at the two ends of a step."""
        found, values = np.zeros((len(self._given), 2)), [e.kind == VALUE for e in self._given]
        if any(values) and _is_reached(solve):
            found[values, 1] = solve.by_raised_conditions()
        for row, each in zip(found, self._given):
            if each.kind != VALUE:
                if each not in self._loads:
                    self._loads[each] = to_array(
                        fd.assemble(each.integral(fd.TestFunction(self._space)))
                    )
                row[:] = self._layout.dot(swept.second, self._loads[each])
                row *= 1 - self._theta, self._theta
        return found

    @cached_property
    def _stiffness(self) -> Matrix:
        u, v = fd.TrialFunction(self._space), fd.TestFunction(self._space)
        return Matrix(inner(grad(u), grad(v)) * fd.dx(degree=2 * degree_of(self._space)))

    def _by_diffusivity(self, swept: _Swept) -> float:
        conducted = lambda old, new: self._stiffness.apply(old + self._theta * (new - old))
        p, q, old, new, *tangents = vars(swept).values()
        return -self._layout.sum(q * conducted(old, new) + p * conducted(*tangents))

    def _normal(self, boundary: Given, motions: ufl.Argument) -> Array:
        """A motion of the boundary's nodes: outward, or on an interval toward greater x."""
        if boundary not in self._normals:
            mesh = mesh_of(self._space)
            sums = to_array(fd.assemble(boundary.integral(dot(fd.FacetNormal(mesh), motions))))
            sums = sums.reshape(-1, mesh.geometric_dimension)
            lengths = np.linalg.norm(sums, axis=1, keepdims=True)
            units = np.divide(sums, lengths, out=np.zeros_like(sums), where=lengths > 0).ravel()
            self._normals[boundary] = np.abs(units) if mesh.geometric_dimension == 1 else units
        return self._normals[boundary]

    def _shape(self, control: Variable | None) -> _Shape:
        if (space := None if control is None else control.space) not in self._shapes:
            self._shapes[space] = _Shape(self._scheme, space)
        return self._shapes[space]


def _is_reached(solve: SolveStep) -> bool:
    """A step after the last observation is not swept, and may hold an earlier QoI's multipliers."""
    return solve.output.adjoint is not None or solve.output.second is not None


def _multipliers(solve: SolveStep) -> tuple[Array, Array]:
    output = solve.output
    first = None if output.adjoint is None else solve.multiplier
    return output.or_zero(first), output.or_zero(
        solve.second_multiplier if _is_reached(solve) else None
    )


def _onto(record: Array, times: Array, by_time: Array) -> Array:
    """The transpose of interpolating a record at some times."""
    position = np.interp(times, record, np.arange(len(record)))
    before = np.minimum(position.astype(int), len(record) - 2)
    share = position - before
    early = np.bincount(before, (1 - share) * by_time, len(record))
    return early + np.bincount(before + 1, share * by_time, len(record))
