"""Starts to watch Firedrake's recordings once Firedrake is imported, and does not import it."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

WATCHED = "firedrake"
HOOKS = "fe_aposteriori.tape.reading.hooks"


class _AfterImport(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != WATCHED:
            return None
        others = (each for each in sys.meta_path if each is not self)
        spec = next(filter(None, (each.find_spec(name, path, target) for each in others)), None)
        if spec is None or spec.loader is None:
            return None
        execute = spec.loader.exec_module

        def execute_and_watch(module: ModuleType) -> None:
            execute(module)
            import_module(HOOKS)

        spec.loader.exec_module = execute_and_watch  # type: ignore[method-assign]
        return spec


def watch_recordings() -> None:
    if WATCHED in sys.modules:
        import_module(HOOKS)
    else:
        sys.meta_path.insert(0, _AfterImport())
