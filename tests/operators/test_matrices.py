"""Storing a matrix in blocks, or by its half, changes no result."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dx,
    inner,
)

from fe_aposteriori.operators.matrices import Matrix, assemble_matrix, block_size
from fe_aposteriori.operators.settings import fast_direct_parameters
from fe_aposteriori.operators.solvers import Factorisation, is_symmetric

SPACES = {
    1: lambda mesh: FunctionSpace(mesh, "CG", 1),
    2: lambda mesh: VectorFunctionSpace(mesh, "CG", 1),
    3: lambda mesh: FunctionSpace(mesh, "BDM", 2) * FunctionSpace(mesh, "DG", 1),
}


@pytest.mark.parametrize("size", SPACES)
def test_products_and_solves_agree_with_dense_algebra(size):
    space = SPACES[size](UnitSquareMesh(2, 2))
    u, v = TrialFunction(space), TestFunction(space)
    form = inner(u + 0.05 * u.dx(0), v) * dx
    bcs = [DirichletBC(space.sub(0) if size > 1 else space, 0, 1)]
    plain, fixed = (assemble(form, bcs=each, mat_type="aij").petscmat[:, :] for each in ([], bcs))
    matrix = Matrix(form)
    factors = Factorisation(form, fast_direct_parameters(space, symmetric=False), bcs)
    values = np.random.default_rng(0).standard_normal(space.dim())
    assert block_size(form) == size == factors._ksp.getOperators()[0].getBlockSize()
    assert not np.allclose(plain, plain.T)
    for transpose, (a, b) in ((False, (plain, fixed)), (True, (plain.T, fixed.T))):
        np.testing.assert_allclose(matrix.apply(values, transpose), a @ values, atol=1e-12)
        np.testing.assert_allclose(b @ factors.solve(values, transpose), values, atol=1e-10)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_symmetry_is_told_in_any_units(unit):
    space = SPACES[1](UnitSquareMesh(4, 4))
    u, v = TrialFunction(space), TestFunction(space)
    for wind in (0.0, 1e-9):
        form = Constant(unit) * (u.dx(0) * v.dx(0) + Constant(wind) * u.dx(0) * v) * dx
        assert is_symmetric(assemble_matrix(form)) == (not wind)
