"""Imports point one way."""

import ast
from importlib.util import resolve_name

from support import ROOT

ORDER = [
    "exceptions",
    "compatibility",
    "spelling",
    "process",
    "progress",
    "fields",
    "operators",
    "tape",
    "estimator",
    "models",
    "assimilation",
    "files",
    "studies",
    "results",
    "report",
    "case",
    "cli",
    "__main__",
]


def test_each_layer_imports_only_those_before_it():
    paths = [path for path in (ROOT / "fe_aposteriori").rglob("*.py") if path.name != "__init__.py"]
    crossings = set()
    for path in paths:
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                name = "." * node.level + (node.module or "")
                package, *inner = resolve_name(name, ".".join(parts[:-1])).split(".")
                crossings |= {(parts[1], layer) for layer in inner[:1] if package == parts[0]}
    assert len(crossings) > 20
    assert [pair for pair in crossings if ORDER.index(pair[1]) > ORDER.index(pair[0])] == []
