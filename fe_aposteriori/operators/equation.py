"""An equation F(u, c) + load = 0: as a user poses it, and as a private copy with slots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..exceptions import InputError
from ..fields.arrays import Array
from .forms import SlottedForm, is_empty
from .keys import measures_key
from .matrices import Parameters
from .slots import Terminal, distinct, terminals_of

SOLUTION = 0  # The slot of u.
NULL_SPACES = ("nullspace", "transpose_nullspace", "near_nullspace")


@dataclass(frozen=True, eq=False)
class Problem:
    """What a solve was asked, without its assembled loads.

    Attributes
    ----------
    newton_matrix
        J, or None for the derivative of the residual.
    parameters
        Of the solver, with its defaults.
    keywords
        The solver's null spaces and ``appctx``.
    refines
        Whether iterative solves of derivatives go on to round-off.
    pre_apply_bcs
        Whether the first guess is given the Dirichlet data before the first step.
    """

    residual: ufl.Form
    solution: fd.Function
    bcs: Sequence[fd.DirichletBC]
    newton_matrix: ufl.Form | None
    preconditioner_form: ufl.Form | None
    is_linear: bool
    parameters: Parameters
    compiler_parameters: Parameters | None = None
    keywords: Mapping[str, object] = field(default_factory=dict)
    refines: bool = False
    pre_apply_bcs: bool = True

    @property
    def context(self) -> dict[str, object]:
        """The user's ``appctx``, without what Firedrake has put into it."""
        context = self.keywords.get("appctx") or {}
        assert isinstance(context, Mapping)
        added = ("state", "form_compiler_parameters")
        return {name: value for name, value in context.items() if name not in added}

    @property
    def forms(self) -> tuple[ufl.Form | None, ...]:
        return self.residual, self.newton_matrix, self.preconditioner_form

    @cached_property
    def terminals_by_form(self) -> list[list[Terminal]]:
        return [terminals_of(form) for form in self.forms]

    @cached_property
    def terminals(self) -> list[Terminal]:
        """The solution, those of the residual, and then any that only steer the solver."""
        return distinct([self.solution, *(t for own in self.terminals_by_form for t in own)])

    def reads_old_solution(self) -> bool:
        """Whether a linear problem's own forms hold u, which then stands for its earlier value."""

        def integrals_with_solution(form: ufl.Form) -> int:
            return sum(self.solution in extract_coefficients(each) for each in form.integrals())

        matrix = self.newton_matrix
        assert matrix is not None
        return self.solution in matrix.coefficients() or integrals_with_solution(
            self.residual
        ) > integrals_with_solution(fd.action(matrix, self.solution))

    def one_newton_step(self, old: fd.Function) -> "Problem":
        """The linear problem F(old) + J(old) (u − old) = 0."""
        at_old = lambda form: form and ufl.replace(form, {self.solution: old})
        matrix = at_old(self.newton_matrix or fd.derivative(self.residual, self.solution))
        is_symbolic = lambda value: isinstance(value, ufl.Form | ufl.classes.Expr)
        context = {
            name: ufl.replace(value, {self.solution: old}) if is_symbolic(value) else value
            for name, value in self.context.items()
        }
        change = fd.action(matrix, self.solution) - fd.action(matrix, old)
        return replace(
            self,
            residual=at_old(self.residual) + change,
            newton_matrix=matrix,
            preconditioner_form=at_old(self.preconditioner_form),
            is_linear=True,
            keywords={**self.keywords, "appctx": context},
        )


class Equation(SlottedForm):
    """The residual of a problem, with its matrices in the same slots."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.residual, problem.terminals, problem.compiler_parameters)
        self.solution = self.slots[SOLUTION]
        renaming = dict(zip(problem.terminals, self.slots.items))
        renamed = lambda form: None if form is None else ufl.replace(form, renaming)
        self.jacobian = expand_derivatives(fd.derivative(self.form, self.solution))
        if is_empty(self.jacobian):
            raise InputError("The residual does not depend on the solution.")
        self.newton_matrix = renamed(problem.newton_matrix) or self.jacobian
        self.preconditioner_form = renamed(problem.preconditioner_form)
        self.appctx = {
            name: renamed(value) if isinstance(value, ufl.Form | ufl.classes.Operator) else value
            for name, value in problem.context.items()
        }
        for name, value in self.appctx.items():
            if isinstance(value, Terminal):
                self.appctx[name] = renaming.get(value, value)

    @cached_property
    def is_affine(self) -> bool:
        """A comparison of u, as in ``sign``, leaves no trace in the Jacobian."""
        conditions = extract_type(expand_derivatives(self.form), ufl.classes.Condition)
        return SOLUTION not in self.slots.used_in(self.jacobian, *conditions)

    @cached_property
    def has_exact_matrix(self) -> bool:
        matrix, used = expand_derivatives(self.newton_matrix), self.slots.used_in
        same = matrix.signature() == self.jacobian.signature()
        same = same and measures_key(matrix) == measures_key(self.jacobian)
        return same and used(matrix) == used(self.jacobian)

    def at_zero(self) -> Array:
        """F at the loaded values, without its terms in u."""
        zero = {self.solution: ufl.zero(*self.solution.ufl_shape)}
        result = self.assemble("at zero", lambda: ufl.replace(self.form, zero))
        return np.zeros(self.size) if result is None else result
