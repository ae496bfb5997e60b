"""An equation F(u, c) = 0 with its derivative forms, each derived and compiled once."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients

from ..exceptions import InputError
from ..fields.arrays import Array, fill, is_real, local_size, to_array
from .compiled_form import CompiledForm
from .matrices import Parameters

SOLUTION = 0  # The slot of u. The equation's other fields follow it, and then its Constants.


def _is_empty(form: Any) -> bool:
    return not isinstance(form, ufl.Form) or form.empty()


def _split_residual(residual: Any) -> tuple[ufl.Form, list[tuple[fd.Cofunction, float]]]:
    """The integrals of a residual, and its right-hand sides that are already assembled."""
    if isinstance(residual, ufl.Form):
        return residual, []
    terms = []
    if isinstance(residual, ufl.FormSum):
        terms = list(zip(residual.components(), residual.weights()))
    forms = [weight * term for term, weight in terms if isinstance(term, ufl.Form)]
    loads = [(term, float(weight)) for term, weight in terms if isinstance(term, fd.Cofunction)]
    if not forms or len(forms) + len(loads) < len(terms):
        raise InputError(
            "CachedSolver needs a residual made of UFL integrals and Cofunctions. "
            "Use Firedrake's own solver for this problem."
        )
    return sum(forms[1:], start=forms[0]), loads


def _refuse_unsupported(problem: fd.NonlinearVariationalProblem, residual: ufl.Form) -> None:
    def integrals_with_solution(form: ufl.Form) -> int:
        return sum(problem.u in extract_coefficients(each) for each in form.integrals())

    if problem.restrict or not all(isinstance(bc, fd.DirichletBC) for bc in problem.bcs):
        raise InputError("CachedSolver supports neither restrict=True nor EquationBC.")
    if not isinstance(problem.J, ufl.Form) or residual.base_form_operators():
        raise InputError(
            "CachedSolver needs plain UFL forms, with no assembled matrix or external operator."
        )
    if problem.is_linear and (
        problem.u in problem.J.coefficients()
        or integrals_with_solution(residual)
        > integrals_with_solution(fd.action(problem.J, problem.u))
    ):
        raise InputError(
            "The solution of this linear problem also appears in its forms, so the tape cannot "
            "tell the old value from the new. Keep the old value in a Function of its own."
        )


class Equation:
    """A private copy of a variational problem, whose fields are slots to load values into.

    Attributes
    ----------
    fields, constants
        The user's objects, in the order of the slots. ``fields[0]`` is the solution.
    loads
        The weight of each slot that is an assembled right-hand side.
    """

    def __init__(self, problem: fd.NonlinearVariationalProblem) -> None:
        residual, loads = _split_residual(problem.F)
        _refuse_unsupported(problem, residual)
        forms = [form for form in (residual, problem.J, problem.Jp) if form is not None]
        coefficients = [each for form in forms for each in form.coefficients()]
        self.fields = list({id(f): f for f in [problem.u, *coefficients]}.values())
        self.loads = {len(self.fields) + i: weight for i, (_, weight) in enumerate(loads)}
        self.fields += [load for load, _ in loads]
        constants = [each for form in forms for each in extract_firedrake_constants(form)]
        self.constants = list({id(constant): constant for constant in constants}.values())
        # Copies made in the originals' order keep the forms' signatures, and so their kernels.
        originals = self.fields + self.constants
        copies = {id(each): _blank(each) for each in sorted(originals, key=lambda x: x.count())}
        self.slots = [copies[id(each)] for each in originals]
        renaming = {a: b for a, b in zip(originals, self.slots) if not isinstance(a, fd.Cofunction)}

        self.solution = self.slots[SOLUTION]
        self.space = self.solution.function_space()
        self.size, self.dimension = local_size(self.space), self.space.dim()
        self.compiler_parameters: Parameters | None = problem.form_compiler_parameters
        self.residual = ufl.replace(residual, renaming)
        self.newton_matrix = ufl.replace(problem.J, renaming)
        self.preconditioner_form = problem.Jp and ufl.replace(problem.Jp, renaming)
        self.declared_linear = problem.is_linear
        self._multipliers = [fd.Function(self.space), fd.Function(self.space)]
        self._directions: dict[int, fd.Function] = {}
        self._forms: dict[Hashable, Any] = {}

    def load(self, values: Mapping[int, Array]) -> None:
        for slot, array in values.items():
            fill(self.slots[slot], array)

    def slots_in(self, *forms: ufl.Form | None) -> tuple[int, ...]:
        used = {
            id(each)
            for form in forms
            if form is not None
            for each in (*form.coefficients(), *extract_firedrake_constants(form))
        }
        return tuple(index for index, slot in enumerate(self.slots) if id(slot) in used)

    def _remember(self, key: Hashable, build: Callable[[], Any]) -> Any:
        if key not in self._forms:
            self._forms[key] = build()
        return self._forms[key]

    def _assemble(self, key: Hashable, build: Callable[[], Any]) -> Array | None:
        compiled = self._compiled(key, build)
        return compiled and compiled()

    def _compiled(self, key: Hashable, build: Callable[[], Any]) -> Any:
        def compile_form() -> CompiledForm | None:
            form = build()
            if _is_empty(form) or _is_empty(form := expand_derivatives(form)):
                return None
            return CompiledForm(form, self.compiler_parameters)

        return self._remember(key, compile_form)

    def coupling(self, slot: int) -> tuple[ufl.Form, tuple[int, ...]] | None:
        """∂F/∂(slot) as a bilinear form, with the slots that it depends on; None if it has none."""

        def derive() -> tuple[ufl.Form, tuple[int, ...]] | None:
            spaces = (*self.space, *self.slots[slot].function_space())
            if slot != SOLUTION and any(is_real(part) for part in spaces):
                return None
            form = expand_derivatives(fd.derivative(self.residual, self.slots[slot]))
            return None if _is_empty(form) else (form, self.slots_in(form))

        return self._remember(("coupling", slot), derive)

    def bilinear_form(self, slots: tuple[int, ...]) -> ufl.Form | None:
        """∂F/∂a for one slot, or ∂²(p·F)/∂a∂b for two; None if it makes no sparse matrix."""
        if any(is_real(part) for slot in slots for part in self.slots[slot].function_space()):
            return None
        form = self.residual if len(slots) == 1 else self._gradient(slots[0], self._multipliers[1])
        form = expand_derivatives(fd.derivative(form, self.slots[slots[-1]]))
        return None if _is_empty(form) else form

    @cached_property
    def jacobian(self) -> ufl.Form:
        if (coupling := self.coupling(SOLUTION)) is None:
            raise InputError("The residual does not depend on the solution.")
        return coupling[0]

    @cached_property
    def is_affine(self) -> bool:
        return SOLUTION not in self.slots_in(self.jacobian)

    def evaluate(self, *, at_zero: bool = False) -> Array:
        """F at the loaded values. ``at_zero`` leaves out the terms in u."""

        def build() -> ufl.Form:
            zero = {self.solution: ufl.zero(*self.solution.ufl_shape)}
            return ufl.replace(self.residual, zero) if at_zero else self.residual

        result = self._assemble(("residual", at_zero), build)
        result = np.zeros(self.size) if result is None else result
        for slot, weight in self.loads.items():
            result += weight * to_array(self.slots[slot])
        return result

    def _direction(self, slot: int) -> fd.Function:
        if slot not in self._directions:
            self._directions[slot] = fd.Function(self.slots[slot].function_space())
        return self._directions[slot]

    def _along(self, form: ufl.Form, slots: Sequence[int]) -> Any:
        terms = [fd.derivative(form, self.slots[slot], self._direction(slot)) for slot in slots]
        return sum(terms[1:], start=terms[0]) if terms else None

    def _load_directions(self, directions: Mapping[int, Array]) -> None:
        for slot, values in directions.items():
            fill(self._direction(slot), values)

    def _gradient(self, slot: int, multiplier: fd.Function) -> ufl.Form:
        weighted = ufl.replace(self.residual, {self.residual.arguments()[0]: multiplier})
        return fd.derivative(weighted, self.slots[slot])

    def push_forward(self, directions: Mapping[int, Array]) -> Array | None:
        """Σ ∂F/∂(slot) · direction."""
        slots = tuple(directions)
        self._load_directions(directions)
        return self._assemble(("tangent", slots), lambda: self._along(self.residual, slots))

    def curved_along(self, slot: int) -> tuple[int, ...]:
        """The slots with which ∂F/∂(slot) changes."""

        def derive() -> tuple[int, ...]:
            form = expand_derivatives(self._gradient(slot, self._multipliers[0]))
            return () if _is_empty(form) else self.slots_in(form)

        return self._remember(("curved", slot), derive)

    def pull_back(
        self,
        slot: int,
        multiplier: Array | None,
        curvature: tuple[Array, Mapping[int, Array]] | None = None,
    ) -> Array | None:
        """(∂F/∂slot)ᵀ multiplier + Σ (∂²F/∂slot ∂other · direction)ᵀ p, in one assembly.

        ``curvature`` is the first-order multiplier p with the directions. Either may be absent.
        """
        along = tuple(curvature[1]) if curvature else ()

        def build() -> Any:
            first = None if multiplier is None else self._gradient(slot, self._multipliers[0])
            second = self._along(self._gradient(slot, self._multipliers[1]), along)
            return first + second if first and second else first or second

        if multiplier is not None:
            fill(self._multipliers[0], multiplier)
        if curvature:
            fill(self._multipliers[1], curvature[0])
            self._load_directions(curvature[1])
        return self._assemble(("adjoint", slot, multiplier is None, along), build)


def _blank(original: Any) -> Any:
    if isinstance(original, fd.Constant):
        return fd.Constant(np.zeros(original.ufl_shape))
    return fd.Function(original.function_space())
