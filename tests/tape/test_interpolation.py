"""Interpolations of every kind, recorded at a zero control and compared with untaped runs."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, FunctionSpace, VectorFunctionSpace, assemble, dx, inner, interpolate
from firedrake.adjoint import Control, ReducedFunctional
from pyop2 import op2
from support import ROOT, annotating, run_python

import fe_aposteriori as fa
from fe_aposteriori.fields.arrays import Layout, function, local_size, to_array
from fe_aposteriori.operators.interpolation_target import Target
from fe_aposteriori.operators.matrices import Matrix
from fe_aposteriori.operators.probing import recovered_matrix

CASES = {}


@cache
def mesh(name):
    if name == "marked":
        cells = FunctionSpace(mesh("square"), "DG", 0)
        left = Function(cells).interpolate(fd.conditional(cells.mesh().coordinates[0] < 0.5, 1, 0))
        return fd.RelabeledMesh(mesh("square"), [left], [7])
    inside, outside = [[0.9], [0.1], [0.4], [0.6]], [[0.9], [1.5], [0.4], [0.1]]
    return {
        "line": lambda: fd.UnitIntervalMesh(4),
        "other line": lambda: fd.UnitIntervalMesh(3),
        "long line": lambda: fd.IntervalMesh(4, 1.7),
        "square": lambda: fd.UnitSquareMesh(2, 2),
        "other square": lambda: fd.UnitSquareMesh(3, 2, diagonal="right"),
        "layers": lambda: fd.ExtrudedMesh(mesh("other line"), 2),
        "half": lambda: fd.Submesh(mesh("marked"), 2, 7),
        "points": lambda: fd.VertexOnlyMesh(mesh("line"), inside),
        "listed": lambda: mesh("points").input_ordering,
        "found": lambda: fd.VertexOnlyMesh(
            mesh("line"), outside, missing_points_behaviour="ignore"
        ),
        "sought": lambda: mesh("found").input_ordering,
    }[name]()


def space(name, family="CG", degree=None, **keywords):
    degree = {"DG": 0, "R": 0}.get(family, 1) if degree is None else degree
    return FunctionSpace(mesh(name), family, degree, **keywords)


def vectors(name, family="CG", degree=1):
    return VectorFunctionSpace(mesh(name), family, degree, dim=2)


def mixed(name="line"):
    return space(name) * space(name, "DG")


def enriched():
    parts = [fd.FiniteElement(*each) for each in (("CG", fd.triangle, 1), ("B", fd.triangle, 3))]
    return FunctionSpace(mesh("square"), fd.NodalEnrichedElement(*parts))


def first_cell(name):
    cells = mesh(name).cell_set
    return op2.Subset(cells, [0][: cells.size])


def seeded(V, seed):
    """The same ``Real`` unknowns on every rank."""
    draws = [
        np.random.default_rng([seed, k]).uniform(0.3, 1, local_size(p)) for k, p in enumerate(V)
    ]
    return function(V, np.concatenate(draws))


def weighed(field):
    """A number that tells the unknowns apart, bends, and needs no kernel."""
    if isinstance(field, float):
        return field + field**2
    value = assemble(
        fd.action(*sorted([field, seeded(field.function_space().dual(), 9)], key=is_primal))
    )
    return value + value**2


def is_primal(field):
    return isinstance(field, Function)


def case(name, source, target, expression=lambda m: m, **options):
    """An option may be a function, which is called once the test runs."""

    def build():
        V, given = target(), {k: v() if callable(v) else v for k, v in options.items()}
        return source(), lambda m: Function(V).interpolate(expression(m), **given)

    CASES[name] = build


def script(build):
    CASES[build.__name__.replace("_", " ")] = build


cube = lambda m: m * inner(m, m) + m
swapped = lambda m: fd.as_vector([m[0] * m[1] + m[1], m[0]])
line, cells = lambda: space("line"), lambda: space("line", "DG")
missing = {"allow_missing_dofs": True}

case("mixed to mixed", mixed, lambda: space("line", "CG", 2) * space("line", "DG", 1))
case("mixed to mixed, with jumps", mixed, mixed, swapped)
case("mixed to scalar", mixed, line, lambda m: m[0] * m[1])
case("scalar to mixed", cells, mixed, lambda m: fd.as_vector([cube(m), 1]))
case("mixed with a Real", lambda: line() * space("line", "R"), line, lambda m: m[0] * m[1])
case("mixed to another mesh", mixed, lambda: mixed("other line"), swapped)
case("mixed to points", mixed, lambda: vectors("points", "DG", 0), swapped)
case("vector parts", lambda: vectors("line", "DG", 0) * line(), lambda: cells() * vectors("line"))
case("CR", lambda: space("square", "DG"), lambda: space("square", "CR"))
case("RT", lambda: vectors("square", "DG", 0), lambda: space("square", "RT"))
case("H(div) to H(curl)", lambda: space("square", "RT"), lambda: space("square", "N1curl"))
case("enriched", lambda: space("square", "DG"), enriched)
case(
    "symmetric tensor",
    lambda: vectors("square"),
    lambda: fd.TensorFunctionSpace(mesh("square"), "CG", 1, symmetry=True),
    lambda m: fd.sym(fd.grad(m)),
)
case("extruded", lambda: space("layers", "DG"), lambda: space("layers", vfamily="DG", vdegree=0))
case("to a submesh", lambda: space("marked", "DG"), lambda: space("half"))
case("from a submesh", lambda: space("half", "DG"), lambda: space("marked"), **missing)
case("another mesh", cells, lambda: space("other line"), cube)
case("a longer mesh", line, lambda: space("long line"), cube, default_missing_val=2.0, **missing)
case("RT on another mesh", lambda: vectors("square"), lambda: space("other square", "RT"), swapped)
case("to the input ordering", lambda: space("points", "DG"), lambda: space("listed", "DG"), cube)
case("from the input ordering", lambda: space("listed", "DG"), lambda: space("points", "DG"), cube)
case("from points outside", lambda: space("sought", "DG"), lambda: space("found", "DG"), cube)
case(
    "vectors at points",
    lambda: vectors("points", "DG", 0),
    lambda: vectors("listed", "DG", 0),
    swapped,
)
case("squares of cells", cells, line, lambda m: m * m)
case("subset", cells, line, cube, subset=lambda: first_cell("line"))
case("sum of cells", cells, line, cube, access=op2.INC)
case("trace", lambda: space("square", "DG"), lambda: space("square", "DGT", 0))
case("Real to Real", lambda: space("line", "R"), lambda: space("line", "R"), cube)
case("Real operand", lambda: space("line", "R"), line, cube)


@script
def restricted_space():
    V = fd.RestrictedFunctionSpace(line(), boundary_set=[1])
    return cells(), lambda m: assemble(Function(V).interpolate(cube(m)) * dx)


@script
def constant_on_a_longer_mesh():
    """Its derivative has no mesh, but must still vanish beyond the field's."""
    shift, field, V = fd.Constant(0.0), seeded(line(), 5), space("long line")

    def run(m):
        shift.assign(assemble(m * dx))
        return Function(V).interpolate(field + shift, **missing)

    return line(), run


@script
def points_outside_keep_their_values():
    def run(m):
        listed = Function(space("sought", "DG")).assign(assemble(m * dx))
        return listed.interpolate(cube(assemble(interpolate(m, space("found", "DG")))))

    return line(), run


@script
def a_field_into_itself_on_a_subset():
    def run(m):
        u = Function(line()).assign(2 * m)
        return u.interpolate(cube(u), subset=first_cell("line"))

    return line(), run


@script
def a_mixed_field_into_itself():
    def run(m):
        w = Function(mixed()).assign(2 * m)
        return w.interpolate(swapped(w))

    return mixed(), run


def load(m):
    return assemble(m * fd.TestFunction(m.function_space()) * dx)


@script
def dual_with_jumps():
    return line(), lambda m: assemble(interpolate(fd.TestFunction(cells()), load(m)))


@script
def dual_from_another_mesh():
    return line(), lambda m: assemble(interpolate(fd.TestFunction(space("other line")), load(m)))


@script
def dual_of_an_expression():
    def run(m):
        factor = Function(line()).assign(m + 1)
        return assemble(interpolate(factor**2 * fd.TestFunction(cells()), load(m)))

    return line(), run


@script
def dual_into_a_mixed_space():
    def run(m):
        return assemble(interpolate(fd.TestFunction(mixed())[1], load(m)))

    return line(), run


@script
def paired_with_a_load():
    def run(m):
        means = Function(cells()).interpolate(m)
        return assemble(interpolate(cube(means), load(m)))

    return line(), run


@script
def one_inside_another():
    return line(), lambda m: assemble(interpolate(interpolate(cube(m), cells()), line()))


def check(name):
    V, run = CASES[name]()
    cost, layout = lambda m: weighed(run(m)), Layout([V])
    point, first, second = (to_array(seeded(V, seed)) for seed in range(3))
    with annotating():
        control = Control(Function(V))
        functional = ReducedFunctional(cost(control.control), control)
    fast = fa.accelerate(functional)
    fast.derivative()  # Whatever it learns at zero must not mislead it elsewhere.
    got = [
        fast(function(V, point)),
        layout.dot(to_array(fast.derivative()), first),
        layout.dot(to_array(fast.hessian(function(V, second))), first),
    ]
    step = 1e-4
    at = lambda s, t: cost(function(V, point + step * (s * first + t * second)))
    a, b, c, d = at(1, 1), at(1, -1), at(-1, 1), at(-1, -1)
    right = [at(0, 0), (a + b - c - d) / (4 * step), (a - b - c + d) / (4 * step**2)]
    assert np.all(np.abs(right) > 1e-4)
    np.testing.assert_allclose(np.array(got, float), right, rtol=2e-6, err_msg=name)


@pytest.mark.filterwarnings("error::fe_aposteriori.TrustWarning")
@pytest.mark.parametrize("name", CASES)
def test_value_gradient_and_hessian(name):
    check(name)


def test_an_offset_keeps_its_factor_on_the_way_to_the_input_ordering():
    m, offset = Function(cells()), Function(space("points", "DG"), name="offset").assign(2.0)
    with annotating():
        seen = assemble(interpolate(m, offset.function_space())) + 0.01 * offset
        seen = assemble(interpolate(seen, space("listed", "DG")))
        functional = ReducedFunctional(
            assemble((seen - 1) ** 2 * dx) + assemble(4 * m**2 * dx), Control(m)
        )
    # Each cell has one point, and adds (m + 0.01 offset - 1)² + m² to the cost.
    analysis = fa.analyse(functional, at=Function(cells()).assign(0.49), progress=False)
    inputs = {"offset": fa.Input(offset, bias=1.0)}
    budget = analysis.budget(lambda m: assemble(m * dx), inputs=inputs)
    assert budget.table.loc["offset", "bias"] == pytest.approx(-0.005)


def test_a_matrix_that_differs_from_its_kernel_is_not_used(monkeypatch):
    """Firedrake's own is right where the control is zero, and nowhere else."""
    monkeypatch.setattr(Target, "cells_may_disagree", False)
    check("squares of cells")


def test_a_maximum_of_what_varies_is_refused_by_name():
    with annotating():
        m = seeded(cells(), 0)
        largest = Function(line()).interpolate(m, access=op2.MAX)
        functional = ReducedFunctional(weighed(largest), Control(m))
    with pytest.raises(fa.TapeError, match="access=MAX"):
        fa.accelerate(functional)


def test_a_long_matrix_is_recovered_from_few_actions():
    """Its rows have very different units, and so have its columns."""
    size, random, calls = 5000, np.random.default_rng(0), []
    comm, columns = fd.COMM_SELF, random.integers(size, size=(size, 6))
    entries = random.normal(size=(size, 6)) * 10.0 ** random.integers(-14, 14, (size, 1))
    entries[:, 0] *= 1e-7

    def action(values):
        calls.append(1)
        return (entries * values[columns]).sum(axis=1)

    matrix, vector = Matrix(None, recovered_matrix(action, size, comm)), random.normal(size=size)
    assert len(calls) < 400
    gaps = matrix.apply(vector) - action(vector)
    assert np.all(np.abs(gaps) < 1e-10 * np.abs(entries).sum(axis=1))


IN_PARALLEL = ["from a submesh", "trace", "to the input ordering", "dual of an expression"]


def test_on_two_ranks():
    code = f"import tape.test_interpolation as t; list(map(t.check, {IN_PARALLEL}))"
    run_python("-m", "mpi4py", "-c", code, ranks=2, cwd=ROOT / "tests")
