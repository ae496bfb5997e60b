"""The numerical work behind a ``CachedSolver``, shared by all of its blocks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..fields.arrays import Array, digest, is_real, view
from .boundary import Boundary
from .equation import SOLUTION, Equation
from .matrices import Matrix, Parameters
from .operator_cache import OperatorCache
from .solvers import Factorisation, GeneralSolver, LinearSolver, direct_parameters
from .step_matrices import StepMatrices, Term

# The fingerprints that one solve has worked out so far, for each group of slots.
Fingerprints = dict[tuple[int, ...], Hashable]


class SolveEngine:
    """Solves an equation and its linearisations, with whatever operators it can reuse.

    Attributes
    ----------
    varying
        The slots whose values change from step to step. An operator that depends on one of them
        is cheaper to apply matrix-free than to assemble.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        parameters: Parameters,
        keywords: Mapping[str, Any],
        memory_limit: float,
    ) -> None:
        self.equation = equation = Equation(problem)
        self.boundary = Boundary(equation.space, problem.bcs)
        self.mesh = equation.residual.ufl_domains()[0]
        self.cache = OperatorCache(memory_limit)
        self.step_matrices = StepMatrices(equation, self.cache)
        self.varying = {SOLUTION}
        if any(is_real(part) for part in equation.space):
            self.varying |= set(range(len(equation.slots)))
        self._parameters, self._keywords = parameters, keywords
        special = ("nullspace", "transpose_nullspace")
        plain = equation.preconditioner_form is None and not any(keywords[k] for k in special)
        self._direct = direct_parameters(parameters, equation.jacobian) if plain else None
        self._jacobian_slots = equation.slots_in(equation.jacobian, equation.preconditioner_form)
        self._general_values: Hashable = None
        self._mesh_fingerprint = (-1, b"")
        self._skips_newton = self._one_linear_solve_is_exact()
        self.needs_guess = not (self._skips_newton and self._direct)

    def _one_linear_solve_is_exact(self) -> bool:
        equation, parameters = self.equation, self._parameters
        if not equation.is_affine or any("monitor" in key and "snes" in key for key in parameters):
            return False
        exact_matrix = (
            equation.declared_linear
            or expand_derivatives(equation.newton_matrix).signature()
            == equation.jacobian.signature()
        )
        method = parameters.get("snes_type", "ksponly" if equation.declared_linear else "newtonls")
        return exact_matrix and (method == "ksponly" or method == "newtonls" and bool(self._direct))

    def _fingerprint(self, slots: tuple[int, ...], known: Fingerprints, load: Any) -> Hashable:
        if slots not in known:
            load()
            coordinates = self.mesh.coordinates
            if self._mesh_fingerprint[0] != (version := coordinates.dat.dat_version):
                self._mesh_fingerprint = (version, digest([view(coordinates)]))
            local = self._mesh_fingerprint[1] + digest(
                [view(self.equation.slots[slot]) for slot in slots]
            )
            comm = self.equation.space.comm
            known[slots] = local if comm.size == 1 else tuple(comm.allgather(local))
        return known[slots]

    def _get(self, kind: Hashable, values: Hashable, load: Any, build: Callable[[], Any]) -> Any:
        def load_and_build() -> Any:
            load()
            # In parallel PETSc frees the operators that were dropped only when it is asked to.
            PETSc.garbage_cleanup(self.equation.space.comm)
            return build()

        return self.cache.get(kind, values, load_and_build)

    def linear_solver(self, known: Fingerprints, load: Callable[[], None]) -> LinearSolver:
        """A solver for ∂F/∂u. ``load`` puts the point of linearisation into the slots."""
        equation = self.equation
        values = self._fingerprint(self._jacobian_slots, known, load)
        if (direct := self._direct) is not None:
            return self._get(
                "factors",
                values,
                load,
                lambda: Factorisation(
                    equation.jacobian,
                    direct,
                    self.boundary.homogeneous,
                    self._keywords["options_prefix"],
                    equation.compiler_parameters,
                ),
            )
        load()
        if values != self._general_values:
            self._general_values = values
            self._general.refresh()
        return self._general

    def matrix(self, slot: int, known: Fingerprints, load: Callable[[], None]) -> Matrix | None:
        """∂F/∂(slot) as a matrix, if all steps can share it."""
        coupling = self.equation.coupling(slot)
        if coupling is None or not self.varying.isdisjoint(coupling[1]) or self._matrix_free:
            return None
        form, slots = coupling
        values = self._fingerprint(slots, known, load)
        parameters = self.equation.compiler_parameters
        return self._get(slot, values, load, lambda: Matrix(form, parameters))

    def sum(
        self, step: int, terms: Sequence[Term], by_kernel: Callable[[], Array | None]
    ) -> Array | None:
        """Derivatives that differ from step to step, times vectors."""
        return by_kernel() if self._matrix_free else self.step_matrices.sum(step, terms, by_kernel)

    @cached_property
    def _matrix_free(self) -> bool:
        has_real = any(is_real(part) for part in self.equation.space)
        return has_real or self._parameters.get("mat_type") == "matfree" or not self.cache.limit

    @cached_property
    def _general(self) -> GeneralSolver:
        equation = self.equation
        return GeneralSolver(
            equation.jacobian,
            self._parameters,
            self.boundary.homogeneous,
            equation.preconditioner_form,
            equation.compiler_parameters,
            self._keywords,
        )

    @cached_property
    def _newton(self) -> fd.NonlinearVariationalSolver:
        equation = self.equation
        residual = equation.residual
        for slot, weight in equation.loads.items():
            residual = residual + weight * equation.slots[slot]
        problem = fd.NonlinearVariationalProblem(
            residual,
            equation.solution,
            bcs=self.boundary.private,
            J=equation.newton_matrix,
            Jp=equation.preconditioner_form,
            form_compiler_parameters=equation.compiler_parameters,
        )
        linear = equation.declared_linear
        solver = fd.LinearVariationalSolver if linear else fd.NonlinearVariationalSolver
        return solver(problem, solver_parameters=dict(self._parameters), **self._keywords)

    def solve(
        self,
        values: Mapping[int, Array],
        boundary_data: Sequence[tuple[Array, fd.Function | None]],
        known: Fingerprints,
    ) -> Array:
        """The solution for these values of the slots. That of u is the first guess."""
        equation = self.equation
        guess = values[SOLUTION].copy() if self.needs_guess else np.zeros(equation.size)
        for index, (data, field) in enumerate(boundary_data):
            self.boundary.extend(index, data, field, into=guess)
        equation.load({**values, SOLUTION: guess})
        if not self._skips_newton:
            self.boundary.load_private(guess)
            self._newton.solve()
            return view(equation.solution).copy()
        residual = equation.evaluate(at_zero=not (self.needs_guess or boundary_data))
        residual[self.boundary.fixed] = 0.0
        return guess - self.linear_solver(known, lambda: None).solve(residual)
