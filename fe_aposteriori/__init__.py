"""Error budgets for PDE-constrained inverse problems, on Firedrake and pyadjoint.

The names that ``__init__.pyi`` imports are the public interface. Each is imported when it is first
used, so that the command line can answer without loading Firedrake.
"""

import ast
from importlib import import_module
from pathlib import Path

from .watching import watch_recordings

__version__ = "0.1.0"

_MODULE_OF = {
    alias.name: f".{node.module or ''}"
    for node in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(node, ast.ImportFrom)
    for alias in node.names
}
__all__ = sorted(_MODULE_OF)

watch_recordings()


def __getattr__(name: str) -> object:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(_MODULE_OF[name], __name__)
    if hasattr(module, "__path__"):  # A package holds nothing but modules.
        return import_module(f".{name}", module.__name__)
    return getattr(module, name)


def __dir__() -> list[str]:
    return __all__
