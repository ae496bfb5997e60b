"""An inverse problem on one mesh, with one time step, as a user's ``build`` poses it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import firedrake as fd
from pyadjoint import ReducedFunctional

from ..estimator.analysis import Analysis
from ..estimator.given_optimum import copier
from ..estimator.problem import Author, Problem
from ..estimator.search import Search, require_converged, solved, usual_method
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Space
from ..fields.cells import mesh_of
from ..fourdvar.problem import FourDVar, recorded_at, script_of
from ..impact.optimum import Optimum
from ..impact.qoi import require_arguments
from ..models.model import Model
from ..operators.library import Library
from ..tape.blocks import recording
from ..tape.cost import TapedCost
from ..tape.members import require_one_member
from ..terms.cost_terms import Terms
from ..terms.finding import terms_on
from ..terms.observations import noise_of
from ..terms.sensors import numbering_of

Builder: TypeAlias = Callable[..., FourDVar | ReducedFunctional]


@dataclass(frozen=True, eq=False)
class DiscreteProblem:
    """It need not have been recorded yet, since a `Model` is best recorded where it is needed.

    Attributes
    ----------
    model
        If there is one, its states are marked, and can be matched with those of another step.
    space, steps
        That of the states, and their number. With no model, the largest space that is solved for
        and the number of solves.
    start
        The first guess.
    cost, problem
        Give the compiled cost, or the whole problem, for use at a point.
    """

    terms: Terms
    model: Model | None
    space: Space
    steps: int
    start: Array
    cost: Callable[[Array], TapedCost]
    problem: Callable[[Array], Problem]

    def __post_init__(self) -> None:
        if self.terms.model_noise is not None:
            raise InputError(
                "With model_noise each step adds an error, so a finer discretisation poses another "
                "problem. Estimate the discretisation error without it."
            )

    @property
    def mesh(self) -> fd.MeshGeometry:
        return mesh_of(self.space)

    def solve(self, start: Array | None, rtol: float, atol: float, which: str) -> Analysis:
        """``which`` names it, if it does not converge."""
        method = usual_method(self.terms)
        search = Search(method=method, rtol=rtol, atol=atol, progress=False, may_stall=True)
        first = self.problem(self.start if start is None else start)
        found = solved(first, search, is_far=start is None)
        require_converged(found, which)
        return Analysis(found)


def _of_cost(cost: TapedCost, terms: Terms, author: Author, unit: float) -> DiscreteProblem:
    model = author.model
    solves = [step for step in cost.sweeps.needed if step.is_solve]
    spaces = [step.output.space for step in solves if step.output.space is not None]

    return DiscreteProblem(
        terms,
        model,
        model.space if model else max(spaces or cost.layout.spaces, key=lambda each: each.dim()),
        len(model.times) - 1 if model else len(solves) or len(cost.sweeps.needed),
        cost.point,
        lambda point: cost,
        lambda point: Problem(Optimum(cost, point, unit=unit), terms, author),
    )


def as_discrete(problem: Problem) -> DiscreteProblem:
    return _of_cost(problem.cost, problem.terms, problem.author, problem.optimum.unit)


def _of_functional(functional: ReducedFunctional, library: Library | None) -> DiscreteProblem:
    cost = copier(functional, None, None, True, None, library)([])[0].keeping_all()
    terms, unit = Terms(cost.layout, [], [], has_others=True), 1.0
    if cost.terms:  # Finding their weights takes a gradient.
        terms, unit = terms_on(cost, cost.point)
    return _of_cost(cost, terms, Author(functional), unit)


def _of_fourdvar(given: FourDVar) -> DiscreteProblem:
    script = script_of(given)
    return DiscreteProblem(
        script.terms,
        given.model,
        given.model.space,
        len(given.model.times) - 1,
        script.terms.background,
        lambda point: script.record(point)[0],
        lambda point: recorded_at(given, point),
    )


def built(
    build: Builder, mesh: fd.MeshGeometry, step: float | None, library: Library | None = None
) -> DiscreteProblem:
    if step is None:
        require_arguments(build, "mesh", "Without step=, build")
    else:
        require_arguments(build, "mesh, step", "With step=, build")
    with recording():  # On a tape of its own, so that the user's stays as it is.
        given = build(mesh) if step is None else build(mesh, step)
    if not isinstance(given, FourDVar | ReducedFunctional):
        raise InputError(
            f"build must return a FourDVar or a ReducedFunctional, not a {type(given).__name__}."
        )
    found = _of_fourdvar(given) if isinstance(given, FourDVar) else _of_functional(given, library)
    if found.mesh is not mesh:
        raise InputError("build must return a problem on the mesh that it is given.")
    return found


def keeping_all(problem: Problem) -> Problem:
    """The same with no limit on memory, since residuals are weighed on all steps at once."""
    require_one_member(problem.cost.members, "The discretisation error")
    if problem.cost.program.limit is None:
        return problem
    return replace(problem, optimum=replace(problem.optimum, cost=problem.cost.keeping_all()))


def warn_if_the_cost_depends_on_the_mesh(coarse: Terms, fine: Terms) -> None:
    reason = None
    if any(each.term.covariance.depends_on_mesh for each in coarse.priors):
        reason = "The prior is diagonal. Use Covariance.correlated or Covariance.white"
    for before, after in zip(coarse.observations, fine.observations):
        by_value = noise_of(before).kind in ("diagonal", "dense", "full")
        if len(before) != len(after) and (by_value or not numbering_of(before.sensors)):
            reason = "The number of observations changes with the discretisation. Keep it fixed"
    if reason:
        warnings.warn(
            f"Each mesh poses a different problem, so a refinement study is meaningless. {reason}.",
            TrustWarning,
            stacklevel=3,
        )
