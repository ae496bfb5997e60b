"""Reading a case: formulas, keys, encodings, limits, and mistakes that show before any solve."""

import math
import re
import shutil

import numpy as np
import pytest
from case_support import command, example, rod
from firedrake import SpatialCoordinate, UnitIntervalMesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

from fe_aposteriori import InputError, TrustWarning
from fe_aposteriori.case.algebras import NUMPY, UFL
from fe_aposteriori.case.expressions import FUNCTIONS, parse
from fe_aposteriori.case.measurements import read_measurements
from fe_aposteriori.case.reading import MODELS, _keys, read_case

MANUAL = (ROOT / "docs" / "case-file.md").read_text(encoding="utf-8")
X = 0.3
FORMULAS = {
    "-x**2 + 2**x - x**-1.5 / 4": -(X**2) + 2**X - X**-1.5 / 4,
    "(0.1 < x <= 0.3) + 2 * (x > 0.3) + 4 * (x >= 0.3)": 5.0,
    "min(x, 0) + max(x, 1) + abs(-x) + atan2(x, -1)": 1 + X + math.atan2(X, -1),
    "at_start('a b') * pi \u2212 e * x": 7 * math.pi - math.e * X,
    **{
        f"{name}(x)": getattr(math, name)(X)
        for name, count in FUNCTIONS.items()
        if count == 1 and hasattr(math, name)
    },
}


def test_formulas_agree_as_numbers_arrays_and_ufl():
    (x,) = SpatialCoordinate(UnitIntervalMesh(1))
    for text, expected in FORMULAS.items():
        value = lambda x, algebra, text=text: parse(text, "x").evaluate(
            {"x": x}, algebra, {"a b": 7}
        )
        found = value(X, NUMPY), value(np.array([X]), NUMPY)[0], value(x, UFL)((X,))
        assert found == pytest.approx([expected] * 3), text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('case.toml')", "no function 'open'"),
        ("x.real", "not allowed"),
        ("[x for x in (1, 2)]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'a' * 3", "not allowed"),
        ("1j", "not allowed"),
        ("x^2", r"\*\*"),
        ("1,5", "decimal mark"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("X + 1", "Did you mean 'x'"),
        ("max(x)", "takes 2"),
        ("2 x", "no formula"),
        ("9**9**9**9", "no finite value"),
        ("1e999", "no finite value"),
        ("log(-1)", "no finite value"),
        ("(-8)**0.5", "no finite value"),
        ("-" * 1500 + "x", "inside one another|no formula"),
        ("x+" * 1500 + "x", "at most 2000"),
        (True, "expected a number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_formula_is_mathematics_and_nothing_else(text, message):
    with pytest.raises(InputError, match=message):
        parse(text, "x")


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"x1e.+-*/<(),' ", "**", "log(", "max(", "at_start(", "9e99"])))
def test_any_text_gives_a_formula_or_a_message(pieces):
    try:
        parse("".join(pieces), "x")
    except InputError as error:
        assert str(error)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cells = 8", "cels = 8", "mesh.cels: there is no such key. Did you mean 'cells'?"),
        ("[solver]", "[solvr]", "solvr: there is no such key. Did you mean 'solver'?"),
        ("weight =", "wieght =", "qois.last.wieght: there is no such key. Did you mean 'weight'?"),
        ("{ sensor =", "{ sensr =", "model.dirichlet.left.sensr: there is no such key. Did you"),
        ("std = 0.02", "sdt = 0.02", "observations[1].sdt: there is no such key. Did you mean"),
        ("rtol = 1e-9", "theta = 1", "It belongs elsewhere, as model.theta"),
        ("format_version = 1", "", "format_version: this key is missing"),
        ("format_version = 1", "format_version = 2", "from a later release"),
        ('"heat"', '"haet"', "Did you mean 'heat'?"),
        ("cells = 8", "cells = 8.5", "mesh.cells: it should be a valid integer"),
        ("cells = 8", "cells = [8, 8]", "cells needs 1 number"),
        ("cells = 8", "cells = 8\nlower = 2", "upper must be above lower"),
        ("cells = 8", "cells = 1_000_000_000", "the limit is 100,000,000"),
        ("rtol = 1e-9", "memory_gb = 0.1", "needs about 0.5 GB of memory"),
        ("8\nupper = 1.0\n\n[time]\nend = 0.1\nsteps = 4",
         "9999999\nupper = 1.0\n\n[time]\nend = 0.1\nsteps = 99999", "GB of memory for 10,000,000"),
        ("steps = 4", "step = 1e-300", "the limit is 1,000,000"),
        ("end = 0.1", 'end = "3 fortnights"', "time.end: '3 fortnights' is no duration"),
        ("end = 0.1", 'end = "5 ms"', "is no duration"),
        ("end = 0.1", "end = 3 d", "go in quotation marks"),
        ("end = 0.1", "end = 0,1", "The decimal mark is a point"),
        ("end = 0.1", "end = nan", "time.end: it should be a finite number"),
        ("end = 0.1", "end = 0.2", "has values from 0 to 0.1 s, but the model runs"),
        ("std = 0.02", "std = 0", "observations[1].std: it should be greater than 0, but is 0"),
        ("std = 0.02", "", "rod.csv, row 3 (sensor '=c<i>') has no standard deviation"),
        ("std = 0.02", "std = 1\nwindow = [0.03, 0.04]", "no observation in the window"),
        ('"rod.csv"', '"lost.csv"', "observations[1].file: there is no file"),
        ("b = 0.6", "b = 1.6", "rod.csv, row 3 (sensor 'b'): (1.6) lies outside the mesh"),
        ("b = 0.6", "b = 60", "coordinates span 0 to 1."),
        ('sensor = "end"', 'sensor = "a"', "at_start('end') names no sensor on a boundary"),
        ("{ left =", "{ top =", "model.dirichlet.top: The mesh has no boundary 'top'"),
        ("{ left =", "{ 1 = 0, left =", "already has a condition"),
        ('"heat"', '"heat"\ndiffusivity = 1', "exactly one of model.diffusivity and controls"),
        ('"heat"', '"heat"\nsource = "y"', "model.source: 'y' uses y, which this mesh does not"),
        ("background = -0.5", 'background = "x"', "unless varies = true"),
        ("[controls.log_diffusivity]", "[controls.diffusivity]", "must be positive everywhere"),
        ("0.8 * sin(pi * x / 2)", "log(x)", "log(x)\" is not finite everywhere on the mesh"),
        ('time = "end"', "time = 0.06", "qois.last: 0.06 s is not among the model's times"),
        ("x > 0.5", "x > 5", "qois.last: the weight integrates to 0"),
        ("[qois.last]", '[qois."../last"]', "a name starts with a letter"),
        ("{ a = 0.005 }", "{ z = 0.005 }", "errors: The data error names 'z'"),
        ("data = { a = 0.005 }", "[studies]\nvalidation = true", "needs some known errors"),
    ],
    ids=lambda value: value[:16],
)  # fmt: skip
def test_a_mistake_is_named_before_any_solve(tmp_path, capsys, old, new, message):
    assert command("run", rod(tmp_path, {old: new})) == 2
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed and "4D-Var" not in printed
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_case_reads_the_same_from_any_editor(tmp_path, encoding, newline):
    path = rod(tmp_path, more="# 20 °C\n")
    before = read_case(path)
    path.write_bytes(before.text.replace("\n", newline).encode(encoding))
    assert read_case(path).text == before.text


def test_a_value_in_an_unknown_code_page_is_not_guessed(tmp_path):
    path = rod(tmp_path, {'time = "end"': 'time = "end"\nunit = "°C"'})
    path.write_bytes(path.read_text(encoding="utf-8").encode("cp1252"))
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_case(path)


def test_tables_share_one_clock(tmp_path):
    (tmp_path / "late.csv").write_text("time,sensor,x,y,value\n2025-03-28 12:10,D,0.5,0.5,22\n")
    more = "[[observations]]\nfile = '.\\late.csv'\nstd = 1\n"
    path = example("heat", tmp_path, {'step = "1 min"': 'step = "7 min"'}, more)
    found = read_measurements(read_case(path).case)
    assert list(found.tables[1].rows.time) == [600]
    assert list(found.times) == [0, 420, 840, 1200]


@pytest.mark.parametrize(
    ("time", "advice"),
    [("01/02/2025", "day_first = true"), ("10:00", "columns = { date = ..., time = ... }")],
)
def test_the_readers_advice_is_in_toml(tmp_path, time, advice):
    path = rod(tmp_path)
    (tmp_path / "rod.csv").write_text(f"time,end,a,b,=c<i>\n{time},1,1,1,1\n")
    with pytest.raises(InputError, match=re.escape(advice)):
        read_measurements(read_case(path).case)


def test_a_long_gap_in_boundary_data_is_not_silent(tmp_path):
    path = rod(tmp_path)
    rows = [f"{t / 100},{'' if 2 < t < 9 else 1},1,1,1" for t in range(11)]
    (tmp_path / "rod.csv").write_text("\n".join(["time,end,a,b,=c<i>", *rows]))
    with pytest.warns(TrustWarning, match="gap of 0.07 s after 0.02 s"):
        read_measurements(read_case(path).case)


def test_the_manual_names_every_key():
    names = {key.rpartition(".")[2] for model in MODELS.values() for key in _keys(model)}
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))
    assert names <= quoted


def test_the_case_in_the_manual_is_valid(tmp_path):
    (text,) = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)
    shutil.copy(rod(tmp_path).with_name("rod.csv"), tmp_path / "probes.csv")
    (tmp_path / "case.toml").write_text(text, encoding="utf-8")
    assert command("run", tmp_path, "--dry-run") == 0
    assert not (tmp_path / "results").exists()
