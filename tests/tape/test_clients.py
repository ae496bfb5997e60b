"""Other people's packages, unedited and unmarked. Each needs a process of its own."""

import json

import pytest
from support import ROOT, run_python


def outcome(name):
    printed = run_python(ROOT / "tests" / "clients" / f"{name}.py").stdout
    return json.loads(next(line for line in printed.splitlines() if line.startswith("{")))


def test_gadopt_optimised_by_rol_with_bounds():
    found = outcome("mantle")
    assert found["estimate"] == pytest.approx(found["actual"], rel=0.02)
    assert found["held"] > 0 and all(found["check"].values())


def test_irksome_with_a_wall_held_at_one():
    found = outcome("wall")
    assert found["estimate"] == pytest.approx(found["actual"], rel=0.02)
