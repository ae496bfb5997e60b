"""A variational solver that records compiled steps."""

import weakref
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating

from ..exceptions import InputError
from ..interrupts import methods_defer_interrupts
from ..operators.equation import Problem
from ..operators.library import Library
from ..operators.matrices import Parameters
from ..operators.settings import with_defaults
from .blocks import Recorder
from .steps.builder import Solve, Unsupported, prepare, split_residual


def _prepared(
    library: Library,
    given: fd.NonlinearVariationalProblem,
    parameters: Parameters,
    keywords: dict[str, object],
) -> Solve:
    if given.restrict:
        raise Unsupported("restrict=True")
    if isinstance(given.J, MatrixBase | fd.slate.TensorBase):
        raise Unsupported("an assembled matrix or a Slate expression")
    residual, loads = split_residual(given.F)
    problem = Problem(
        residual,
        given.u,
        given.bcs,
        given.J if isinstance(given.J, ufl.Form) else None,
        given.Jp,
        given.is_linear and isinstance(given.J, ufl.Form),
        parameters,
        given.form_compiler_parameters,
        keywords,
    )
    if problem.is_linear and problem.reads_old_solution():
        raise InputError(
            "The solution of this linear problem also appears in its forms, so the tape cannot "
            "tell the old value from the new. Keep the old value in a Function of its own."
        )
    return prepare(library, problem, loads, reads_old=False)


def _refusal(reason: Unsupported) -> InputError:
    return InputError(f"CachedSolver cannot take a problem with {reason}. Use Firedrake's solver.")


@methods_defer_interrupts
class CachedSolver:
    """A drop-in for ``NonlinearVariationalSolver`` and ``LinearVariationalSolver``.

    It records the step that `accelerate` would compile from a stock solver, so it is quick outside
    a tape and while recording too. It reads what fields, ``Constant``s and Dirichlet data hold at
    each solve, however they were written, and replays those values.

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
        if memory_limit is not None and not (
            isinstance(memory_limit, Real) and float(memory_limit) >= 0
        ):
            raise InputError(
                f"memory_limit is a number of bytes, such as 2e9, not {memory_limit!r}."
            )
        keywords = {
            "nullspace": nullspace,
            "transpose_nullspace": transpose_nullspace,
            "near_nullspace": near_nullspace,
            "appctx": appctx,
        }
        self._library, self._tag = Library(memory_limit), ad_block_tag
        self._latest_block: Callable[[], Block | None] = lambda: None
        parameters = with_defaults(
            solver_parameters,
            problem.u.function_space(),
            linear=problem.is_linear,
            prefix=options_prefix,
        )
        try:
            with stop_annotating():
                self._solve = _prepared(self._library, problem, parameters, keywords)
        except Unsupported as reason:
            raise _refusal(reason) from None

    @property
    def cached_bytes(self) -> float:
        """The size of the matrices and factors that are kept now, over all ranks."""
        cache = self._solve.engine.cache
        return cache.nbytes + cache.step_bytes

    @property
    def snes(self) -> PETSc.SNES:
        """PETSc's solver, which counts no iterations where kept factors have done the work."""
        return self._solve.engine.newton.snes

    def solve(self, bounds: None = None, *, annotate: bool = True) -> fd.Function:
        """Solve the problem, and return its solution ``Function``."""
        if bounds is not None:
            raise _refusal(Unsupported("bounds"))
        if annotate:
            return self._record({}, self._solve.problem.solution)
        with stop_annotating():
            return self._record({}, self._solve.problem.solution)

    def _record(
        self, replacements: dict[int, fd.Function], into: fd.Function | None
    ) -> fd.Function:
        # Not by the tape's id, which a new one may inherit from a dead one on only some ranks.
        blocks = get_working_tape().get_blocks() if annotate_tape() else []
        if annotate_tape() and self._latest_block() not in reversed(blocks):
            self._solve.engine.cache.start_pass()
        recorder = Recorder(self._library)
        try:
            with stop_annotating():
                self._library.refresh_meshes()
                solution = recorder.solved(self._solve, replacements)
        except Unsupported as reason:
            raise _refusal(reason) from None
        result = recorder.finish(solution, into, self._tag)[0]
        if annotate_tape():
            self._latest_block = weakref.ref(get_working_tape().get_blocks()[-1])
        return result


@methods_defer_interrupts
class Stepper(CachedSolver):
    """For a time step that needs no ``assign``, which is slow to record."""

    def solve_with(self, replacements: Sequence[tuple[fd.Function, fd.Function]]) -> fd.Function:
        """Solve with other fields in place of some of the problem's own, into a new one."""
        return self._record({id(own): other for own, other in replacements}, None)
