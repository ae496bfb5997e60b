"""Inversions whose stock derivatives are wrong or missing, against solving again with no tape."""

import firedrake as fd
import pytest
import random_operations as random
from catalogue import DIRECT, solver_of, square
from firedrake import assemble, dx
from random_inversions import Inversion, Recipe, check

RECIPES = {
    "assembled number in a state": Recipe(after=(random.number_into_field,)),
    "assembled number in a Real": Recipe(before=(random.arithmetic,), solver="cached"),
    "product of two controls": Recipe(controls="QR", units=(1, 1), after=(random.weighted_sum,)),
    "Real assigned to a field": Recipe(controls="R", solver="cached"),
    "point loads as the control": Recipe(controls="P", equation="load", solver="fresh"),
    "Constant in the loop": Recipe(pulses=(3.0, 1.0), solver="fresh", error="model"),
    "Dirichlet expression": Recipe(boundary="expression", solver="fresh"),
    "Dirichlet control, reused solver": Recipe(controls="RR", units=(1, 1), boundary="real"),
    "subset": Recipe(before=(random.on_subset,)),
    "scaled functional": Recipe(scale=100.0),
}


@pytest.mark.parametrize("name", RECIPES)
def test_recipe(name):
    check(RECIPES[name])


class OneSolver(Inversion):
    def _solve(self):
        self.solver = self.solver or self.build(self.rod, self.kind == "cached")
        self.solver.solve()


class NullSpace(OneSolver):
    def build(self, r, cached):
        constants = fd.VectorSpaceBasis(constant=True, comm=r.mesh.comm)
        return solver_of(
            (r.diffusion(r.u, r.v) - r.area * r.source * r.v.dx(0)) * dx == 0,
            r.u,
            cached=cached,
            nullspace=constants,
            transpose_nullspace=constants,
            solver_parameters={"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-12},
        )

    def _solve(self):
        self.rod.u.assign(0.0)  # Or its mean would stay.
        super()._solve()


class RealMultiplier(OneSolver):
    """A multiplier holds the mean at zero."""

    def build(self, r, cached):
        self.state = fd.Function(W := r.V * r.R)
        (u, multiplier), (v, t) = fd.split(self.state), fd.TestFunctions(W)
        F = (r.diffusion(u, v) + (u + multiplier - r.source) * v + u * t) * dx
        return solver_of(F == 0, self.state, cached=cached)

    def _solve(self):
        super()._solve()
        self.rod.u.assign(self.state.sub(0) + self.rod.old)


class CoarseQuadrature(Inversion):
    def _solve(self):
        r, keywords = self.rod, {"form_compiler_parameters": {"quadrature_degree": 1}}
        F = (r.diffusion(r.u, r.v) + (r.u - r.source) * r.v) * dx
        if self.kind == "fresh":
            fd.solve(F == 0, r.u, **keywords)
        else:
            problem = fd.NonlinearVariationalProblem(F, r.u, **keywords)
            self.solver = self.solver or fd.NonlinearVariationalSolver(problem)
            self.solver.solve()


class TwoShots(Inversion):
    """Each is marked from its own start, which must cause no warning."""

    def misfits(self, mark):
        r, cost = self.rod, 0.0
        self._read_controls()
        for strength in self.recipe.pulses:
            r.pulse.assign(strength)
            mark(r.u.assign(0.0))
            r.old.assign(r.u)
            self._solve()
            mark(r.u)
            cost += self._misfit()
        return cost


class Wave(Inversion):
    """A point source is refilled in each step, and receivers listen."""

    def misfits(self, mark):
        r, cost = self.rod, 0.0
        self._read_controls()
        self.solver = self.solver or solver_of(
            r.matrix() == r.forcing() + r.load, r.u, solver_parameters=DIRECT
        )
        delta = r.point_loads(r.points.assign(1.0))
        mark(r.u)
        for amplitude in (2.0, -3.0, 1.0):
            r.load.assign(amplitude * delta)
            r.old.assign(2 * r.u - r.spare)
            r.spare.assign(r.u)
            self.solver.solve()
            mark(r.u)
            cost += 0.01 * square(assemble(fd.interpolate(r.u, r.P)))
        return cost


@pytest.mark.parametrize(
    ("script", "solver"),
    [
        (NullSpace, "reused"),
        (NullSpace, "cached"),
        (RealMultiplier, "reused"),
        (CoarseQuadrature, "fresh"),
        (CoarseQuadrature, "reused"),
        (TwoShots, "fresh"),
        (Wave, "reused"),
    ],
)
def test_script(script, solver):
    check(Recipe(solver=solver), script)
