"""The rotating shallow-water equations on the sphere."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import scipy.sparse as sparse
import ufl
import xarray as xr
from firedrake import avg, cross, curl, div, dot, grad, jump
from mpi4py import MPI
from numpy.typing import ArrayLike
from pyadjoint import no_annotations, stop_annotating

from ..exceptions import InputError, ModelFailure
from ..fields.arrays import (
    Array,
    Control,
    Field,
    Layout,
    enlist,
    function,
    global_sum,
    local_size,
    view,
)
from ..fields.cells import cell_volumes, mesh_of
from ..fields.checks import checked_values
from ..operators.matrices import Matrix, Parameters, interpolation_matrix
from ..operators.settings import shared_direct_parameters
from ..operators.solvers import CURVED_QUADRATURE, l2_riesz_map
from ..tape.blocks import combine
from ..tape.cached_solver import Stepper
from . import geography
from .geography import GlobalField
from .grids import global_field
from .inputs import ModelInputs, inputs_of
from .model import Model
from .sphere import RADIUS, checked_positions, local_axes, regular_grid, resolution_of

GRAVITY, ROTATION = 9.80616, 7.292e-5
# Of wind × step / √(cell area).
COURANT_LIMIT = 0.36


class ShallowWater(Model):
    """∂u/∂t + (f + ζ) u⊥ + ∇(g h + ½|u|²) = 0 and ∂h/∂t + ∇·((h − b) u) = 0.

    The wind u is in BDM2 and the height of the surface h in DG1, in SI units. A step is two
    iterations toward the implicit midpoint rule, with gravity waves and rotation implicit, so the
    whole run needs one factorisation. The scheme is of order 2 and conserves mass exactly.

    Parameters
    ----------
    mesh
        From `sphere_mesh`. It gives 210 × resolution² unknowns.
    times
        In seconds. Steps of 25,200 s / resolution are stable for winds up to 60 m/s.
    wind
        About the strongest wind. Jumps between cells are damped as if upwinded at a quarter of
        this speed, which unlike true upwinding leaves the equations smooth.
    depth
        The typical depth, about which gravity waves are linearised.
    topography
        b, in any of the forms that `state` takes.
    solver_parameters
        For the linear solves. By default a sparse factorisation.
    """

    _returns_new_states = True

    @no_annotations
    def __init__(
        self,
        mesh: fd.MeshGeometry,
        times: Sequence[float],
        *,
        wind: float = 60.0,
        depth: float = 5500.0,
        topography: GlobalField = 0.0,
        solver_parameters: Parameters | None = None,
    ) -> None:
        # A mixed space gives a sequence of one mesh.
        mesh = mesh.unique() if hasattr(mesh, "unique") else mesh
        if resolution_of(mesh) is None:
            raise InputError("ShallowWater needs a mesh from sphere_mesh.")
        if not (depth > 0 and wind > 0):
            raise InputError(f"The depth and the wind must be positive, not {depth} and {wind}.")
        self.mesh, self.depth, self.wind = mesh, depth, wind
        self._winds, self._heights = (
            fd.FunctionSpace(mesh, "BDM", 2),
            fd.FunctionSpace(mesh, "DG", 1),
        )
        super().__init__(self._winds * self._heights, times, self._step, self._initial_state)
        self._wind_size = local_size(self._winds)
        bottom = geography.project(self._heights, _gridded(topography, "topography"))
        self.topography = function(self._heights, bottom)
        self._dx, self._dS = fd.dx(mesh, degree=CURVED_QUADRATURE), fd.dS(mesh, degree=5)
        self._half_step = fd.Constant(1.0)
        self._old, self._guess, self._middle = (fd.Function(self.space) for _ in range(3))
        self._parameters = solver_parameters or shared_direct_parameters(self.space)
        self._grids: dict[tuple[bytes, bytes], sparse.csr_array] = {}

    def _residual(self, middle: fd.Function, old: fd.Function, guess: fd.Function) -> ufl.Form:
        """Half a step: implicit in ``middle``, with the nonlinear terms taken at ``guess``."""
        w, phi = fd.TestFunctions(self.space)
        # The sphere's own normal is quicker to assemble than the cell's.
        up = fd.SpatialCoordinate(self.mesh) / fd.Constant(RADIUS)
        # Curved cells meet at an angle, but agree on the flux through an edge and on its tangent.
        # So it does not matter which side the partition calls "+".
        n = fd.FacetNormal(self.mesh)("+")
        along = cross(fd.CellNormal(self.mesh)("+"), n)
        g, depth, damping = (fd.Constant(c) for c in (GRAVITY, self.depth, self.wind / 8))
        coriolis = fd.Constant(2 * ROTATION) * up[2]

        u, h = fd.split(middle)
        waves = coriolis * dot(w, cross(up, u)) - g * h * div(w) + depth * phi * div(u)

        u, h = fd.split(guess)
        turned, excess = dot(w, cross(up, u)), h - self.topography - depth
        inside = dot(up, curl(u)) * turned - dot(u, u) / 2 * div(w) - excess * dot(grad(phi), u)
        slip = lambda wind: dot(jump(wind), along)
        edges = slip(u) * (damping * slip(w) - avg(turned))
        edges += jump(phi) * (dot(u("+"), n) * avg(excess) + damping * jump(h))

        # Part by part, so that no kernel is compiled for the empty blocks of its matrix.
        parts = zip(fd.split(middle), fd.split(old), (w, phi))
        change = sum(fd.inner(a - b, test) for a, b, test in parts) / self._half_step
        return (change + waves + inside) * self._dx + edges * self._dS

    @cached_property
    def _solver(self) -> Stepper:
        residual = self._residual(self._middle, self._old, self._guess)
        problem = fd.NonlinearVariationalProblem(residual, self._middle)
        parameters = {"snes_type": "ksponly", **self._parameters}
        return Stepper(problem, solver_parameters=parameters)

    def _initial_state(self, m: Control) -> fd.Function:
        state = enlist(m)[0]
        checked_values(state, self.space, "The initial state")
        return combine([1.0], [state], check=partial(self._check, 0))

    def _step(self, k: int, x: fd.Function, m: Control) -> fd.Function:
        self._half_step.dat.data = self._step_length(k) / 2
        middle = x
        for _ in range(2):
            middle = self._solver.solve_with([(self._old, x), (self._guess, middle)])
        return combine([2.0, -1.0], [middle, x], check=partial(self._check, k + 1))

    @cached_property
    def _cell_winds(self) -> tuple[Matrix, Array]:
        centres = fd.VectorFunctionSpace(self.mesh, "DG", 0)
        return interpolation_matrix(self._winds, centres), np.sqrt(cell_volumes(self.mesh))

    def _check(self, step: int, state: Array) -> None:
        """Refuse a state from which no step makes sense, in a replay too."""
        winds, heights = np.split(state, [self._wind_size])
        to_centres, widths = self._cell_winds
        speeds = np.linalg.norm(to_centres.apply(winds).reshape(-1, 3), axis=1)
        local = [np.max(view(self.topography) - heights), np.max(speeds / widths)]
        worst = np.nan_to_num(local, nan=np.inf)
        self.mesh.comm.Allreduce(MPI.IN_PLACE, worst, MPI.MAX)
        where = f"in step {step} (t = {self.times[step]:g} s)" if step else "in the initial state"
        length = np.diff(self.times, append=np.nan)[min(step, max(len(self.times) - 2, 0))]
        if worst[0] >= 0:
            hint = " If the flow should not run dry, the time step is unstable." if step else ""
            raise ModelFailure(f"The depth goes negative {where}, to {-worst[0]:.3g} m.{hint}")
        if worst[1] * length > COURANT_LIMIT:
            raise ModelFailure(
                f"The time step of {length:g} s is unstable {where}: the wind needs one below "
                f"{COURANT_LIMIT / worst[1]:.0f} s."
            )

    def state(
        self, u: GlobalField = 0.0, v: GlobalField = 0.0, h: GlobalField | None = None
    ) -> fd.Function:
        """The state nearest to a zonal wind, a meridional wind and a height.

        Each is a number, a NumPy function of latitude and longitude in degrees, or a ``DataArray``
        on a global grid; so ``state(**read_grid(file))`` reads a file. The height is the typical
        depth by default.
        """
        wind = geography.project(self._winds, _gridded(u, "u"), _gridded(v, "v"))
        height = geography.project(self._heights, self.depth if h is None else _gridded(h, "h"))
        return function(self.space, np.concatenate([wind, height]))

    def to_grid(
        self,
        states: fd.Function | Sequence[fd.Function],
        latitude: ArrayLike | None = None,
        longitude: ArrayLike | None = None,
    ) -> xr.Dataset:
        """u, v and h of a state, or of a list of them, on a grid: by default every 5°.

        A ``Cofunction``, such as an adjoint, gives its density.
        """
        axes = [
            np.array(default if given is None else given, dtype=float, ndmin=1)
            for given, default in zip((latitude, longitude), regular_grid(36, 72))
        ]
        if (key := (axes[0].tobytes(), axes[1].tobytes())) not in self._grids:
            positions = checked_positions(*np.meshgrid(*axes, indexing="ij"))
            self._grids = {key: geography.evaluation(self.space, *positions)}
        columns = np.array([self._values_of(state) for state in enlist(states)]).T
        values = global_sum(self.mesh.comm, (self._grids[key] @ columns).T.copy())
        values = values.reshape(-1, len(axes[0]), len(axes[1]), 3)
        result = geography.dataset(values if isinstance(states, list | tuple) else values[0], *axes)
        if result.sizes.get("time") == len(self.times):
            result.coords["time"] = ("time", self.times, {"long_name": "seconds from the start"})
        return result

    @cached_property
    def _riesz_map(self) -> Callable[[Array], Array]:
        return l2_riesz_map(Layout([self.space]))

    def _values_of(self, state: Field) -> Array:
        if isinstance(state, fd.Cofunction) and state.function_space() == self.space.dual():
            return self._riesz_map(view(state))
        return checked_values(state, self.space, "A state")

    @staticmethod
    def mean_height(
        centre: tuple[float, float] | None = None, radius: float = 1.5e6
    ) -> Callable[..., float]:
        """A QoI on any mesh: the mean height, over the globe or around a (latitude, longitude).

        A region has Gaussian weights, which fall to 1/e at ``radius`` metres. It also serves as
        the function of a `Forecast`.
        """
        if not radius > 0:
            raise InputError(f"The radius must be positive, not {radius}.")
        middle = None if centre is None else RADIUS * local_axes(*checked_positions(*centre))[2][0]

        def mean(x: Control, m: Control | None = None) -> float:
            state = enlist(x)[0]
            mesh, weight = mesh_of(state.function_space()), 1
            if middle is not None:
                offset = (fd.SpatialCoordinate(mesh) - fd.Constant(middle)) / fd.Constant(radius)
                weight = fd.exp(-dot(offset, offset))
            dx = fd.dx(mesh, degree=CURVED_QUADRATURE * (1 if middle is None else 2))
            with stop_annotating():
                total = fd.assemble(weight * dx)
            return fd.assemble(weight * fd.split(state)[1] * dx) / total

        return mean

    @no_annotations
    def invariants(self, state: fd.Function) -> dict[str, float]:
        """The total ``mass`` and ``energy``, per unit density."""
        u, h = fd.split(state)
        b, g = self.topography, fd.Constant(GRAVITY)
        energy = ((h - b) * dot(u, u) + g * (h**2 - b**2)) / 2
        densities = {"mass": h - b, "energy": energy}
        return {name: float(fd.assemble(each * self._dx)) for name, each in densities.items()}


def _gridded(field: GlobalField, name: str) -> GlobalField:
    return global_field(field, name) if isinstance(field, xr.DataArray) else field


@inputs_of.register
def _inputs_of_sphere(model: ShallowWater) -> ModelInputs:
    is_flat = not global_sum(model.mesh.comm, float(view(model.topography).any()))
    return ModelInputs({} if is_flat else {"topography": model.topography})
