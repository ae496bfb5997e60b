"""The few forms from which the tests of compiled tapes are built, so that they share kernels.

A form's signature depends on the order in which its fields were made, so a `Rod` makes them all.
"""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import assemble, dx, grad, inner
from firedrake.adjoint import Control, ReducedFunctional, annotate_tape
from firedrake.assemble import get_assembler
from pyadjoint import Tape
from support import annotating, under_the_least_limit

import fe_aposteriori as fa

DIRECT = {"snes_rtol": 1e-13, "snes_stol": 1e-10}
KRYLOV = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-14}


def new_spaces(length=1.0):
    mesh = fd.IntervalMesh(2, length)
    V, Q, R = (fd.FunctionSpace(mesh, *kind) for kind in (("CG", 1), ("DG", 0), ("R", 0)))
    P = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.3 * length], [0.8 * length]]), "DG", 0)
    return V, Q, R, P, V * Q, fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)


shared_spaces = cache(new_spaces)


def values_of(fields):
    fields = fields if isinstance(fields, list | tuple) else [fields]
    return np.concatenate([np.ravel(dat.data_ro) for field in fields for dat in field.dat])


def write(fields, values):
    """Unseen by any tape."""
    values = iter(values)
    for dat in (dat for field in fields for dat in field.dat):
        dat.data[...] = np.reshape([next(values) for _ in range(dat.data.size)], dat.data.shape)
    return fields


def like(fields, values):
    return write([fd.Function(field.function_space()) for field in fields], values)


def _form(field, is_squared):
    if field.ufl_shape and is_squared:
        return inner(field, field) * dx
    return (field**2 if is_squared else field) * dx


@cache
def _assembler(space, is_squared):
    form = _form(field := fd.Function(space), is_squared)
    return field, get_assembler(form)


def _integral(field, is_squared):
    """Untaped runs are many, and preparing a form takes most of their time."""
    if annotate_tape():
        return assemble(_form(field, is_squared))
    copy, assembler = _assembler(field.function_space(), is_squared)
    copy.dat.data[...] = field.dat.data_ro
    return float(assembler.assemble())


def total(field):
    return _integral(field, False)


def square(field):
    return _integral(field, True)


class Rod:
    """Two cells, with fields of each kind and a few equations for a step in time."""

    def __init__(self, length=1.0, spaces=shared_spaces):
        self.length = length
        self.V, self.Q, self.R, self.P, self.W, self.U = V, Q, R, P, W, U = spaces(length)
        self.mesh = V.mesh()
        self.fields = [fd.Function(space) for space in (V, V, V, V, R, Q, P, W, U)]
        self.u, self.old, self.source, self.spare, self.rate = self.fields[:5]
        self.cells, self.points, self.mixed, self.pair = self.fields[5:]
        self.load, self.v = fd.Cofunction(V.dual()), fd.TestFunction(V)
        self.area, self.pulse = fd.Constant(0.1 * length**2), fd.Constant(1.0)

    def diffusion(self, u, v):
        return self.area * inner(grad(u), grad(v))

    def nonlinear(self):
        u, v = self.u, self.v
        reaction = self.rate * u**3 - self.pulse * self.source
        return ((u - self.old + reaction) * v + self.diffusion(u, v)) * dx

    def conduction(self, iterate=None):
        """Its Jacobian is not symmetric. With a trial function, it is Picard's, which is."""
        u, v = self.u, self.v
        if iterate is not None:
            return (iterate * v + (1 + u**2 / 4) * self.diffusion(iterate, v)) * dx
        return self.conduction(u) - self.forcing()

    def matrix(self):
        trial = fd.TrialFunction(self.V)
        return (trial * self.v + self.rate * self.diffusion(trial, self.v)) * dx

    def forcing(self):
        return (self.old + self.pulse * self.source) * self.v * dx

    def coupled(self):
        (u, q), (v, t) = fd.split(self.mixed), fd.TestFunctions(self.W)
        return ((u - self.old + q) * v + self.diffusion(u, v) + (4 * q - u * u) * t) * dx

    def point_loads(self, strengths):
        return assemble(fd.interpolate(self.v, assemble(strengths * fd.TestFunction(self.P) * dx)))


def solver_of(equation, u, bcs=None, cached=False, J=None, **keywords):
    if isinstance(equation.rhs, int):
        problem = fd.NonlinearVariationalProblem(equation.lhs, u, bcs, J=J)
        stock = fd.NonlinearVariationalSolver
    else:
        problem = fd.LinearVariationalProblem(equation.lhs, equation.rhs, u, bcs)
        stock = fd.LinearVariationalSolver
    return (fa.CachedSolver if cached else stock)(problem, **keywords)


def differences(cost, point, step=1e-3):
    """The gradient and the Hessian of a function of an array, both to second order."""
    steps, centre = step * np.eye(len(point)), cost(point)
    above, below = (np.array([cost(point + sign * each) for each in steps]) for sign in (1, -1))
    bends = above + below - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.triu_indices(len(point), 1)):
        both = cost(point + steps[i] + steps[j]) + cost(point - steps[i] - steps[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return (above - below) / (2 * step), hessian / step**2


def state_of(tape, fields):
    """All that no call of ours may change, in a form that compares with ==."""

    def contents(item):
        return id(item), values_of(item).tobytes() if hasattr(item, "dat") else None

    def described(variable):
        # Under a limit on memory, what a mirror shows is computed anew, with other round-off.
        shown = getattr(getattr(variable, "mirror", None), "lookup", None)
        slots = ("_checkpoint", "adj_value", "tlm_value", "hessian_value")
        return variable, shown, *(contents(getattr(variable, slot)) for slot in slots)

    blocks = [
        (id(block), type(block), *map(described, block.get_dependencies() + block.get_outputs()))
        for block in tape.get_blocks()
    ]
    return blocks, [(contents(field), field.block_variable) for field in fields]


RECORDED, ELSEWHERE, DIRECTION = np.array([[0.6, 0.9, 0.7], [0.9, 0.5, 1.1], [0.4, -1.0, 0.7]])


def started(point, **keywords):
    """A rod whose ``source`` holds the point."""
    rod = Rod(**keywords)
    write([rod.source, rod.rate], [*point, 0.8])
    return rod


def recorded(script, point=RECORDED, spaces=shared_spaces, **keywords):
    """The functional of ``script(rod)``, with the source as its control, and the rod."""
    rod = started(point, spaces=spaces)
    with annotating():
        control = Control(rod.source)
        return ReducedFunctional(script(rod), control, **keywords), rod


def assert_like_untaped_runs(functional, script, spaces=shared_spaces, rtol=1e-5):
    """The value, the slope and the curvature, at another point than the recorded one."""
    untaped = lambda t: script(started(ELSEWHERE + t * DIRECTION, spaces=spaces))
    below, centre, above = map(untaped, (-1e-3, 0.0, 1e-3))
    control = [functional.controls[0].control]
    got = [
        functional(*like(control, ELSEWHERE)),
        values_of(functional.derivative()) @ DIRECTION,
        values_of(functional.hessian(*like(control, DIRECTION))) @ DIRECTION,
    ]
    right = [centre, (above - below) / 2e-3, (above + below - 2 * centre) / 1e-6]
    np.testing.assert_allclose(np.array(got, float), right, rtol=rtol)


def assert_accelerates(script, point=RECORDED, spaces=shared_spaces, **keywords):
    functional, rod = recorded(script, point, spaces)
    before = state_of(Tape(), rod.fields)
    assert_like_untaped_runs(fast := fa.accelerate(functional), script, spaces, **keywords)
    assert_like_untaped_runs(under_the_least_limit(functional), script, spaces, **keywords)
    assert state_of(Tape(), rod.fields) == before
    return fast


def step(r, **keywords):
    """Every field of the equation depends on the source, so all callers need the same kernels."""
    r.rate.assign(0.5 + 0.3 * total(r.source))
    r.old.assign(r.u + r.source)
    fd.solve(r.nonlinear() == 0, r.u, **{"solver_parameters": DIRECT, **keywords})
    return square(r.u)
