"""Everything that has been compiled for a tape, so that equal forms share one compilation."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar, cast

import firedrake as fd
import ufl
from tsfc.ufl_utils import hash_expr
from ufl.domain import extract_domains

from ..fields.arrays import Space
from .boundary import condition_key
from .equation import NULL_SPACES, Problem
from .form_engine import FormEngine
from .forms import SlottedForm
from .interpolation import Interpolation
from .keys import form_key, value_key
from .matrices import Parameters
from .null_spaces import basis_key
from .operator_cache import SHARE_OF_MEMORY, OperatorCache, available_memory
from .sites import Geometry
from .slots import Terminal, kind_of, space_key
from .solve_engine import SolveEngine

Shared = TypeVar("Shared")


def _text(parameters: Parameters | None) -> str:
    return repr(sorted((parameters or {}).items()))


class Library:
    """``memory_limit`` is in bytes over all ranks, by default a quarter of the machine's memory."""

    def __init__(self, memory_limit: float | None = None) -> None:
        self._limit = memory_limit
        self._cache: OperatorCache | None = None
        self._geometries: dict[fd.MeshGeometry, Geometry] = {}
        self._shared: dict[Hashable, object] = {}

    def refresh_meshes(self) -> None:
        for geometry in self._geometries.values():
            geometry.refresh()

    def _share(self, key: Hashable, build: Callable[[], Shared]) -> Shared:
        if key not in self._shared:
            self._shared[key] = build()
        return cast(Shared, self._shared[key])

    def _setting(self, meshes: Sequence[fd.MeshGeometry]) -> tuple[list[Geometry], OperatorCache]:
        for mesh in meshes:
            if mesh not in self._geometries:
                self._geometries[mesh] = Geometry(mesh)
        geometries = [self._geometries[mesh] for mesh in meshes]
        if self._cache is None:
            limit = SHARE_OF_MEMORY * available_memory() if self._limit is None else self._limit
            self._cache = OperatorCache(geometries[0].mesh.comm.bcast(limit))
        return geometries, self._cache

    def form(
        self, form: ufl.Form, terminals: Sequence[Terminal], parameters: Parameters | None
    ) -> FormEngine:
        def build() -> FormEngine:
            slotted = SlottedForm(form, terminals, parameters)
            return FormEngine(slotted, *self._setting(form.ufl_domains()))

        return self._share(("form", form_key(form, terminals), value_key(parameters or {})), build)

    def interpolation(
        self,
        expression: ufl.classes.Expr,
        terminals: Sequence[Terminal],
        space: Space,
        options: Mapping[str, object],
    ) -> Interpolation:
        meshes = list(
            dict.fromkeys([*(part.mesh() for part in space), *extract_domains(expression)])
        )
        settings = dict(options)
        if (subset := settings.pop("subset", None)) is not None:
            settings["subset"] = space.comm.allgather(subset.indices.tobytes())  # type: ignore[attr-defined]
        key = (hash_expr(expression), space_key(space), *map(id, meshes), *map(kind_of, terminals))
        return self._share(
            ("interpolation", key, _text(settings)),
            lambda: Interpolation(expression, terminals, space, options, *self._setting(meshes)),
        )

    def solver(self, problem: Problem) -> SolveEngine:
        slot = {id(each): index for index, each in enumerate(problem.terminals)}
        space, keywords = problem.solution.function_space(), problem.keywords
        key = (
            *map(form_key, problem.forms, problem.terminals_by_form),
            *(tuple(slot[id(each)] for each in own) for own in problem.terminals_by_form),
            *map(condition_key, problem.bcs),
            *(basis_key(keywords.get(name), space) for name in NULL_SPACES),
            value_key(problem.context, slot),
            (problem.is_linear, problem.refines, problem.pre_apply_bcs),
            value_key(problem.parameters),
            value_key(problem.compiler_parameters or {}),
        )
        meshes = problem.residual.ufl_domains()
        return self._share(("solver", key), lambda: SolveEngine(problem, *self._setting(meshes)))
