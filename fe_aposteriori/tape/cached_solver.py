"""A variational solver whose derivatives cost little more than their linear algebra."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from ..exceptions import InputError
from ..fields.arrays import Array, fill, function, to_array
from ..operators.equation import SOLUTION
from ..operators.matrices import Parameters
from ..operators.operator_cache import SHARE_OF_MEMORY, available_memory
from ..operators.solve_engine import SolveEngine
from .solve_block import SolveBlock


class CachedSolver:
    """A drop-in for ``NonlinearVariationalSolver`` and ``LinearVariationalSolver``.

    It gives the same values and derivatives. Its tape block derives and compiles each form once,
    and reuses matrices and factorisations for as long as the values that they were assembled from
    stay the same. Unlike the stock solver it also replays the values that ``Constant``s and
    Dirichlet data had at each solve.

    Parameters
    ----------
    problem
        A ``NonlinearVariationalProblem`` or a ``LinearVariationalProblem``.
    solver_parameters, options_prefix, nullspace, transpose_nullspace, near_nullspace, appctx
        As for Firedrake's solvers. They hold in the forward, tangent, adjoint and Hessian sweeps.
    memory_limit
        The bytes of matrices and factors to keep, over all ranks; by default a quarter of the
        machine's memory. What does not fit is computed again when it is needed.
    """

    def __init__(
        self,
        problem: fd.NonlinearVariationalProblem,
        *,
        solver_parameters: Parameters | None = None,
        options_prefix: str | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        near_nullspace: Any = None,
        appctx: dict[str, Any] | None = None,
        ad_block_tag: str | None = None,
        memory_limit: float | None = None,
    ) -> None:
        if not isinstance(problem, fd.NonlinearVariationalProblem):
            raise InputError(
                "CachedSolver takes a NonlinearVariationalProblem or a LinearVariationalProblem, "
                f"not a {type(problem).__name__}."
            )
        if memory_limit is None:
            memory_limit = problem.u.comm.bcast(SHARE_OF_MEMORY * available_memory())
        elif not (isinstance(memory_limit, Real) and float(memory_limit) >= 0):
            raise InputError(
                f"memory_limit is a number of bytes, such as 2e9, not {memory_limit!r}."
            )
        keywords = {
            "options_prefix": options_prefix,
            "nullspace": nullspace,
            "transpose_nullspace": transpose_nullspace,
            "near_nullspace": near_nullspace,
            "appctx": appctx,
        }
        parameters = petsctools.flatten_parameters(dict(solver_parameters or {}))
        with stop_annotating():
            self._engine = SolveEngine(problem, parameters, keywords, memory_limit)
        self._tag = ad_block_tag
        self._last_recorded: weakref.ref[SolveBlock] | None = None

    @property
    def cached_bytes(self) -> float:
        """The size of the matrices and factors that are kept now, over all ranks."""
        return self._engine.cache.nbytes + self._engine.step_matrices.nbytes

    def solve(self, *, annotate: bool = True) -> fd.Function:
        """Solve the problem, and return its solution ``Function``."""
        fields = self._engine.equation.fields
        if annotate:
            return self._solve(fields, fields[SOLUTION])
        with stop_annotating():
            return self._solve(fields, fields[SOLUTION])

    @cached_property
    def _slot_of(self) -> dict[int, int]:
        return {id(field): slot for slot, field in enumerate(self._engine.equation.fields)}

    def _solve(self, fields: list[Any], result: fd.Function | None) -> fd.Function:
        engine = self._engine
        constants = [to_array(constant) for constant in engine.equation.constants]
        boundary_data = engine.boundary.current_data()
        if not annotate_tape():
            values = dict(enumerate([to_array(field) for field in fields] + constants))
            data = [
                (each, None) if isinstance(each, np.ndarray) else (to_array(each), each)
                for each in boundary_data
            ]
            return self._store(engine.solve(values, data, {}), result)
        block = SolveBlock(engine, fields, constants, boundary_data, self._tag)
        previous = self._last_recorded() if self._last_recorded else None
        if previous is not None and previous.tape_id == id(get_working_tape()):
            engine.varying |= block.slots_changed_since(previous)
        else:
            engine.cache.start_pass()
        self._last_recorded = weakref.ref(block)
        with stop_annotating():
            result = self._store(block.forward(), result)
        block.record(result)
        return result

    def _store(self, values: Array, result: fd.Function | None) -> fd.Function:
        if result is None:
            return function(self._engine.equation.space, values)
        return fill(result, values)


def solve_with(solver: CachedSolver, replacements: Sequence[tuple[Any, Any]]) -> fd.Function:
    """Solve with other fields in place of some of the problem's own, into a new ``Function``.

    A time step that is written this way needs no ``assign``, which is slow on a tape.
    """
    fields = list(solver._engine.equation.fields)
    for original, replacement in replacements:
        if (slot := solver._slot_of.get(id(original))) is not None:
            fields[slot] = replacement
    return solver._solve(fields, None)
