"""Imports point one way, and a module keeps its private names to itself."""

import ast
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name

import pytest
from support import ROOT

ORDER = [
    "exceptions",
    "compatibility",
    "spelling",
    "interrupts",
    "writing",
    "process",
    "progress",
    "watching",
    "fields",
    "operators",
    "solvers",
    "tape",
    "covariance",
    "impact",
    "models",
    "terms",
    "estimator",
    "fourdvar",
    "files",
    "studies",
    "discretisation",
    "results",
    "report",
    "case",
    "cli",
    "__main__",
]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for path in (ROOT / "fe_aposteriori").rglob("*.py")
}
# The private parts of pyadjoint's blocks and tapes are this module's subject.
READS_STOCK_BLOCKS = "fe_aposteriori.tape.reading.stock"
# The private names of Firedrake and PyOP2 that have no public equivalent.
BORROWED = {
    "fe_aposteriori.fields.arrays": {"_data", "_owned_values"},
    "fe_aposteriori.fields.points": {"_cell_orientations"},
    "fe_aposteriori.operators.boundary": {"_function_arg", "_function_arg_update"},
    "fe_aposteriori.operators.compiled_form": {
        "_cppargs",
        "_data",
        "_generate_code_from_global_kernel",
        "_ldargs",
    },
    "fe_aposteriori.operators.interpolation_target": {"_get_callable"},
}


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


def imported_by(module, sources):
    """Those of the modules that it imports anywhere, in functions and for type checkers too."""
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import):
            choices = [[alias.name] for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            origin = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            choices = [[f"{origin}.{alias.name}", origin] for alias in node.names]
        else:
            continue
        for names in choices:
            files = [file for name in names for file in (name, f"{name}.__init__")]
            yield from [file for file in files if file in sources][:1]


def circle_in(sources):
    try:
        TopologicalSorter({name: set(imported_by(name, sources)) for name in sources}).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    assert len(set(imported_by("fe_aposteriori.fourdvar.problem", SOURCES))) > 5
    assert circle_in(SOURCES) is None


@pytest.mark.parametrize(
    "closing",
    [
        "from .a import A",
        "from . import a",
        "import p.a",
        "if TYPE_CHECKING:\n    from p.a import A",
        "def late():\n    from .a import A",
    ],
)
def test_a_circle_is_noticed(closing):
    chain = {"p.__init__": "", "p.a": "from .b import B", "p.b": "from .c import C", "p.c": ""}
    assert circle_in(chain) is None
    assert set(circle_in(chain | {"p.c": closing})) == {"p.a", "p.b", "p.c"}


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def attributes_defined_in(tree):
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(ctx=ast.Store()) if is_own(node.value):
                yield node.attr
            case ast.ClassDef():
                for member in node.body:
                    match member:
                        case (
                            ast.FunctionDef(name=name)
                            | ast.AnnAssign(target=ast.Name(id=name))
                            | ast.Assign(targets=[ast.Name(id=name)])
                        ):
                            yield name


def foreign_private_names(source):
    """The private names that a module imports, or uses on other objects without defining them."""
    tree = ast.parse(source)
    used, imported = set(), set()
    for node in ast.walk(tree):
        match node:
            case (
                ast.Attribute(value=owner, attr=name)
                | ast.Call(
                    func=ast.Name(id="getattr" | "hasattr" | "setattr" | "delattr"),
                    args=[owner, ast.Constant(value=str(name)), *_],
                )
            ) if not is_own(owner):
                used.add(name)
            case ast.ImportFrom():
                imported |= {alias.name for alias in node.names}
    foreign = imported | (used - set(attributes_defined_in(tree)))
    return {name for name in foreign if name.startswith("_") and not name.endswith("__")}


def test_a_private_name_is_used_only_in_the_module_that_defines_it():
    found = [
        f"{module}: {name}"
        for module, source in SOURCES.items()
        if module != READS_STOCK_BLOCKS
        for name in foreign_private_names(source) - BORROWED.get(module, set())
    ]
    assert found == [], "Add an accessor, such as weights_of, to the module that defines it."


@pytest.mark.parametrize(
    "use",
    ["other._x", "other._x = 1", "self.other._x()", "getattr(other, '_x', 0)", "from .a import _x"],
)
def test_a_foreign_private_name_is_noticed(use):
    own = "class A:\n    _y = 0\n    def _f(self, other): self._z = other._y, other._z, other._f\n"
    assert foreign_private_names(own + use) == {"_x"}
