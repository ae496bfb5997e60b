"""Solver objects that keep a matrix while its coefficients change.

One step with the matrix A₀ of an earlier solve gives u − A₀⁻¹ F(u), which is no root of F.
"""

from dataclasses import dataclass, replace

import ufl

from ...operators import settings, stopping
from ...operators.equation import Problem
from ...operators.slots import Terminal, blank, distinct, terminals_of
from ..steps.solves import Solve
from ..steps.step import Variable

LAGS = ("snes_lag_jacobian", "snes_lag_preconditioner")
CANNOT_FOLLOW = (
    "The solver keeps its matrix for some solves while a coefficient in it changes. Call "
    "invalidate_jacobian() after each change, or leave out the snes_lag options."
)


def lag_of(problem: Problem) -> float:
    """For how many solves the options keep the matrix that decides the result. Below 0: always."""
    parameters = problem.parameters
    decisive = LAGS if settings.is_one_application(parameters) else LAGS[:1]
    for name in decisive:
        lag = settings.number(parameters, name, 1)
        persists = str(parameters.get(f"{name}_persists", False)).lower() not in ("false", "0")
        if lag < 0 or (lag > 1 and persists):
            return lag
    return 1


def matrix_terminals(problem: Problem) -> list[Terminal]:
    """Those that matter if they are stale. Newton's method finds a root with any matrix."""
    if stopping.fixed_steps(problem.parameters) is None:
        return []
    return distinct([each for form in problem.forms[1:] for each in terminals_of(form)])


@dataclass(eq=False)
class Assembly:
    """A solver's problem, and what its matrix was last assembled from.

    ``stale`` solves it with a matrix of the ``stand_ins``, once that is needed.
    """

    problem: Problem
    terminals: list[Terminal]
    held: list[Variable] | None = None
    stand_ins: list[Terminal] | None = None
    stale: Solve | None = None

    def with_stand_ins(self) -> Problem:
        problem = self.problem
        self.stand_ins = [blank(each) for each in self.terminals]
        renaming = dict(zip(self.terminals, self.stand_ins))
        matrix, steering = (form and ufl.replace(form, renaming) for form in problem.forms[1:])
        options = {k: v for k, v in problem.parameters.items() if not k.startswith(LAGS)}
        return replace(
            problem,
            newton_matrix=matrix,
            preconditioner_form=steering,
            is_linear=False,
            parameters=options,
        )
