"""A program that was written against a release keeps working."""

import ast
import configparser
import json
import subprocess
import sys

import pytest
from interface import interface
from support import ROOT

import fe_aposteriori as fa

FILES = sorted((ROOT / "tests" / "stored").glob("interface*.json"), key=lambda path: path.stem)
RELEASES = [json.loads(path.read_text()) for path in FILES]


def accepts_every_call(now, released):
    """The old parameters keep their names, places and defaults, and new ones are optional."""
    positional = lambda listed: [each.strip("=") for each in listed if not each.startswith("*")]
    names = lambda listed: {each.strip("*=") for each in listed}
    required = lambda listed: names(each for each in listed if not each.endswith("="))
    return (
        positional(now)[: len(positional(released))] == positional(released)
        and names(released) <= names(now)
        and required(now) <= required(released)
    )


@pytest.mark.parametrize("released", RELEASES, ids=[path.stem for path in FILES])
def test_every_released_name_takes_the_calls_that_it_took(released):
    now = interface()
    assert released.keys() - now.keys() == set()
    called = {name: listed for name, listed in released.items() if listed is not None}
    assert [name for name in called if not accepts_every_call(now[name], called[name])] == []


def test_nothing_becomes_public_by_accident():
    assert interface() == RELEASES[-1], "If it is meant, store the output of tests/interface.py."


@pytest.mark.parametrize(
    "now", [["b", "a", "*c="], ["a", "b="], ["a", "b", "*c="], ["a", "b=", "*c=", "*d"]]
)
def test_a_break_is_noticed(now):
    assert not accepts_every_call(now, ["a", "b=", "*c="])
    assert accepts_every_call(["a", "b=", "c=", "*d="], ["a", "b=", "*c="])


def test_editors_see_every_public_name():
    """A stub exports only what it imports as ``name as name``."""
    stub = ast.parse((ROOT / "fe_aposteriori" / "__init__.pyi").read_text())
    aliases = [node for node in ast.walk(stub) if isinstance(node, ast.alias)]
    exported = sorted(alias.name for alias in aliases if alias.asname == alias.name)
    assert exported == dir(fa)
    assert [name for name in exported if getattr(fa, name).__name__.split(".")[-1] != name] == []


def test_the_types_are_installed_with_the_package():
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    assert {"__init__.pyi", "py.typed"} <= set(setup["options.package_data"][fa.__name__].split())


def test_a_name_is_imported_only_when_it_is_used():
    code = "import sys, fe_aposteriori as fa; dir(fa), fa.InputError; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).split()
    assert "fe_aposteriori.exceptions" in loaded
    assert {"firedrake", "numpy"}.isdisjoint(loaded)
