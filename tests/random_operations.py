"""What a random inversion may do to its state ``u`` between solves.

No form holds a number that varies by seed, so that all seeds share a small set of kernels.
"""

from functools import cache

import firedrake as fd
import numpy as np
from catalogue import Rod, square, total, write
from firedrake import assemble, dx
from firedrake.adjoint import annotate_tape, stop_annotating
from pyop2 import op2


class Bench(Rod):
    """``offset`` keeps states from zero, ``level`` changes by step, and ``number`` is recorded."""

    def __init__(self, length, offset):
        super().__init__(length)
        self.offset, self.level, self.number = offset, 1.0, None
        self.given = fd.Function(self.V, name="given")
        self.fields.append(self.given)


@cache
def _space(mesh, family, degree):
    return fd.FunctionSpace(mesh, family, degree)


@cache
def _swapped(W):
    return _space(W[0].mesh(), "DG", 0) * _space(W[0].mesh(), "CG", 1)


@cache
def _submesh(mesh):
    mesh.mark_entities(write([fd.Function(_space(mesh, "DG", 0))], [1, 0])[0], 7)
    return fd.Submesh(mesh, 1, 7)


@cache
def _finer(length):
    return fd.IntervalMesh(3, length)


@cache
def _plate(family):
    """A space that jumps between two cells, and one whose unknowns those share."""
    if family == "extruded":
        mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 1)
        target = fd.FunctionSpace(mesh, "CG", 1, vfamily="DG", vdegree=0)
    else:
        mesh = fd.UnitSquareMesh(1, 1)
        target = fd.FunctionSpace(mesh, family, 1)
    cells = (fd.VectorFunctionSpace if family == "RT" else fd.FunctionSpace)(mesh, "DG", 0)
    return cells, target


def _add(r, number):
    r.u.assign(0.8 * r.u + fd.Function(r.V).assign(0.2 * number))


def weighted_sum(r):
    r.u.assign(0.5 * r.u + 0.3 * r.rate * r.source - r.offset / 2)


def in_place(r):
    r.u += 0.3 * r.source
    r.u *= 0.8


def in_place_by_real(r):
    r.u /= r.rate
    r.u -= 0.2 * r.source


def fresh_sum(r):
    gathered = fd.Function(r.V)
    gathered += r.u
    gathered += r.source
    r.u.assign(gathered / 2)


def running_sum(r):
    r.spare += r.u
    r.u.assign(0.6 * r.u + 0.2 * r.spare)


def deep_copy(r):
    r.u.assign(r.u.copy(deepcopy=True) * 0.7 + 0.2 * r.old)


def sub_functions(r):
    r.mixed.sub(0).assign(r.u)
    part = r.mixed.subfunctions[0]
    part += 0.5 * r.source
    r.mixed.assign(0.7 * r.mixed)
    r.u.assign(r.mixed.sub(0))


def components(r):
    r.pair.sub(0).assign(r.u)
    r.pair.sub(1).assign(0.5 * r.source)
    r.u.interpolate(r.pair[0] * r.pair[1])


def interpolation(r):
    r.u.interpolate(r.u * r.source)


def on_subset(r):
    r.u.interpolate(r.old * r.source, subset=op2.Subset(r.mesh.cell_set, [0]))


def through_cells(r):
    r.cells.interpolate(r.u)
    r.u.interpolate(r.cells)


def projection(r):
    r.u.project(r.old * r.source)


def arithmetic(r):
    mean = total(r.u) / r.length
    r.rate.assign(0.5 + np.exp(-(mean**2)) / (2 + mean * mean))


def number_into_field(r):
    r.u.assign(r.u + fd.Function(r.V).assign(0.2 * total(r.source) / r.length))


def number_into_constant(r):
    weight = fd.Constant(0.0)
    weight.assign(0.5 + 0.1 * square(r.u) / r.length)
    r.u.assign(weight * r.u)


def feedback(r):
    r.source.assign(0.8 * r.source + 0.1 * r.u)


def through_quadratics(r):
    product = fd.Function(_space(r.mesh, "CG", 2)).interpolate(r.u * r.source)
    pieces = fd.Function(_space(r.mesh, "DG", 1)).interpolate(product)
    _add(r, (total(product) + square(pieces)) / (2 * r.length))


def through_mixed(r):
    r.mixed.sub(0).assign(r.u)
    r.mixed.sub(1).interpolate(r.source)
    swapped = fd.Function(_swapped(r.W)).interpolate(r.mixed)
    r.u.interpolate(swapped[0] * swapped[1])


def _through_plate(r, family):
    cells, target = _plate(family)
    pattern = write([fd.Function(cells)], [0.4, 1.0, 0.7, 0.2])[0]
    scale = fd.Function(_space(cells.mesh(), "R", 0)).assign(total(r.u) / r.length)
    _add(r, square(fd.Function(target).interpolate(fd.Function(cells).assign(scale * pattern))))


def through_crouzeix_raviart(r):
    _through_plate(r, "CR")


def through_raviart_thomas(r):
    _through_plate(r, "RT")


def through_extruded_mesh(r):
    _through_plate(r, "extruded")


def onto_submesh(r):
    part = fd.Function(_space(_submesh(r.mesh), "CG", 1)).interpolate(r.cells.interpolate(r.u))
    _add(r, square(part) / r.length)


def back_from_submesh(r):
    part = fd.Function(_space(_submesh(r.mesh), "DG", 0)).interpolate(r.source)
    r.u.interpolate(part, allow_missing_dofs=True)


def onto_another_mesh(r):
    _add(r, square(fd.Function(_space(_finer(r.length), "CG", 1)).interpolate(r.u)) / r.length)


def to_input_ordering(r):
    listed = fd.Function(_space(r.P.mesh().input_ordering, "DG", 0))
    _add(r, total(listed.interpolate(r.points.interpolate(r.u) ** 2)) / 2)


def dual_interpolation(r):
    load = assemble(fd.interpolate(fd.TestFunction(r.Q), assemble(r.u * r.v * dx)))
    _add(r, assemble(fd.action(load, r.cells.interpolate(r.source))) / r.length)


def new_field_into_itself(r):
    (field,) = write([fd.Function(r.V)], [0.3, 0.9, 0.6])
    field.interpolate(field * r.source)
    r.u.assign(0.7 * r.u + 0.5 * field)


def condition_applied(r):
    fd.DirichletBC(r.V, r.source, 2).apply(r.u)


def assigned_on_subset(r):
    r.u.assign(0.5 * r.source, subset=fd.DirichletBC(r.V, 0, 2).node_set)


def riesz_l2(r):
    nodal = assemble(r.u * r.v * dx).riesz_representation("l2")
    r.u.assign(0.6 * r.u + (0.8 / r.length) * nodal)


def _force(r):
    r.u.assign(0.8 * r.u + 0.4 * fd.Function(r.V).interpolate(r.source * r.given))


def refilled_through_dat(r):
    r.given.dat.data[:] = r.level * np.array([1.0, 0.4, 0.7])
    _force(r)


def refilled_with_modifies(r):
    with stop_annotating(modifies=r.given):
        r.given.dat.data[:] = r.level * np.array([0.5, 1.0, 0.2])
    _force(r)


def constant_off_the_tape(r):
    with stop_annotating():
        r.pulse.assign(1.2 - r.level)
    r.u.assign(0.8 * r.u + 0.4 * r.pulse * r.source)


def number_inside_form(r):
    """UFL takes the number for a literal. Untaped runs would need a kernel for each value."""
    number = r.number if annotate_tape() else fd.Constant(r.number)
    _add(r, assemble(number * r.u * dx) / r.length)


OPERATIONS = [
    *(weighted_sum, in_place, in_place_by_real, fresh_sum, running_sum, deep_copy, sub_functions),
    *(components, interpolation, on_subset, through_cells, projection, arithmetic),
    *(number_into_field, number_into_constant, feedback),
    *(through_quadratics, through_mixed, through_crouzeix_raviart, through_raviart_thomas),
    *(through_extruded_mesh, onto_submesh, back_from_submesh, onto_another_mesh),
    *(to_input_ordering, dual_interpolation, new_field_into_itself),
    *(condition_applied, assigned_on_subset, riesz_l2),
    *(refilled_through_dat, refilled_with_modifies, constant_off_the_tape),
]
READERS = (arithmetic, feedback)
