"""A problem on one mesh, as a user's ``build`` poses it: a `FourDVar`, or their own tape."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import firedrake as fd
from pyadjoint import ReducedFunctional

from ..estimator.analysis import Analysis, optimum_of, problem_of
from ..estimator.given_optimum import copier
from ..estimator.problem import Author
from ..estimator.search import Search, first_guess, searched, solved
from ..exceptions import InputError, TrustWarning
from ..fields.arrays import Array, Space
from ..fields.cells import mesh_of
from ..fourdvar.problem import FourDVar, limited, recorded_at, script_of
from ..impact.qoi import require_arguments
from ..operators.library import Library
from ..tape.blocks import recording
from ..tape.cost import TapedCost
from ..tape.members import local_part, require_one_member
from ..terms.observations import noise_of
from ..terms.sensors import numbering_of

Builder: TypeAlias = Callable[..., FourDVar | ReducedFunctional]
MOST_NEWTON_STEPS = 200


class Posed:
    """``parts`` is None for a tape of the user's own, which has no known prior and no marks."""

    def __init__(self, problem: FourDVar | ReducedFunctional, cost: TapedCost | None) -> None:
        self.problem, self._cost = problem, cost
        self.parts = script_of(problem) if isinstance(problem, FourDVar) else None
        if self.parts and self.parts.terms.model_noise is not None:
            raise InputError(
                "With model_noise each step adds an error, so a finer discretisation poses another "
                "problem. Estimate the discretisation error without it."
            )
        self.layout = self.parts.terms.layout if self.parts else self._own_cost.layout

    @classmethod
    def of(cls, analysis: Analysis) -> "Posed":
        return cls(local_part(analysis.problem), optimum_of(analysis).cost)

    @property
    def _own_cost(self) -> TapedCost:
        assert self._cost is not None
        return self._cost

    def cost(self, point: Array) -> TapedCost:
        return self.parts.record(point)[0] if self.parts else self._own_cost

    @cached_property
    def space(self) -> Space:
        """That of the states: the largest that is solved for."""
        if self.parts:
            return self.parts.model.space
        solved = (step.output.space for step in self._own_cost.sweeps.needed if step.is_solve)
        spaces = [each for each in dict.fromkeys(solved) if each is not None] or self.layout.spaces
        return max(spaces, key=lambda each: each.dim())

    @property
    def mesh(self) -> fd.MeshGeometry:
        return mesh_of(self.space)

    @property
    def steps(self) -> int:
        """On a tape with no marks, the solves."""
        if self.parts:
            return len(self.parts.model.times) - 1
        needed = self._own_cost.sweeps.needed
        return sum(step.is_solve for step in needed) or len(needed)

    def solve(self, start: Array | None, rtol: float, atol: float = 0.0) -> Analysis:
        if self.parts is None:
            cost, author = self._own_cost, Author(self.problem)
            search = Search(None, "newton-cg", None, rtol, MOST_NEWTON_STEPS, True, False, atol)
            first = first_guess(cost, cost.point if start is None else start, author)
            return Analysis(searched(first, replace(search, may_stall=True)))
        if start is None:
            return self.problem.solve(rtol=rtol, progress=False)
        search = Search(None, "l-bfgs", None, rtol, 1000, True, False, atol)
        return Analysis(solved(recorded_at(self.problem, start), search))


def posed(
    build: Builder, mesh: fd.MeshGeometry, step: float | None, library: Library | None = None
) -> Posed:
    if step is None:
        require_arguments(build, "mesh", "Without step=, build")
    else:
        require_arguments(build, "mesh, step", "With step=, build")
    with recording():  # On a tape of its own, so that the user's stays as it is.
        problem = build(mesh) if step is None else build(mesh, step)
    if not isinstance(problem, FourDVar | ReducedFunctional):
        raise InputError(
            f"build must return a FourDVar or a ReducedFunctional, not a {type(problem).__name__}."
        )
    cost = None
    if isinstance(problem, ReducedFunctional):
        cost = copier(problem, None, None, True, None, library)([])[0].keeping_all()
    if (found := Posed(problem, cost)).mesh is not mesh:
        raise InputError("build must return a problem on the mesh that it is given.")
    return found


def keeping_all(analysis: Analysis) -> Analysis:
    """The same with no limit on memory, since residuals are weighed on all steps at once."""
    optimum, problem = optimum_of(analysis), analysis.problem
    require_one_member(optimum.cost.members, "The discretisation error")
    if optimum.cost.program.limit is None:
        return analysis
    if isinstance(problem, FourDVar):
        whole = recorded_at(limited(problem, None), optimum.point)
        return Analysis(replace(whole, optimum=replace(optimum, cost=whole.cost)))
    optimum = replace(optimum, cost=optimum.cost.keeping_all())
    return Analysis(replace(problem_of(analysis), optimum=optimum))


def warn_if_the_cost_depends_on_the_mesh(coarse: Posed, fine: Posed) -> None:
    if coarse.parts is None or fine.parts is None:
        return
    reason = None
    if coarse.parts.terms.prior.depends_on_mesh:
        reason = "The prior is diagonal. Use Covariance.correlated or Covariance.white"
    for before, after in zip(coarse.parts.terms.observations, fine.parts.terms.observations):
        by_value = noise_of(before).kind in ("diagonal", "dense", "full")
        if len(before) != len(after) and (by_value or not numbering_of(before.sensors)):
            reason = "The number of observations changes with the discretisation. Keep it fixed"
    if reason:
        warnings.warn(
            f"Each mesh poses a different problem, so a refinement study is meaningless. {reason}.",
            TrustWarning,
            stacklevel=3,
        )
