"""What a budget says of the errors that it lacks, and the verdict of a script's report."""

import re

import numpy as np
import pytest
from firedrake import Function, FunctionSpace, UnitIntervalMesh, assemble, dx

import fe_aposteriori as fa
from fe_aposteriori.report.verdict import Check, Remedy, Status, verdict

GAP = "not estimated"


def mean(m):
    return assemble(m * dx)


@pytest.fixture(scope="module")
def analysis():
    V, times = FunctionSpace(UnitIntervalMesh(8), "CG", 1), np.linspace(0, 0.1, 5)
    sensors = fa.Sensors.at_points(V, [0.3, 0.8], names=["a", "b"])
    values = 1 + 0.1 * np.random.default_rng(0).standard_normal((4, 2))
    observations = fa.Observations(sensors, times[1:], values, std=0.1)
    prior = fa.Covariance.diagonal(V, 1.0)
    return fa.FourDVar(fa.Heat(V, times), Function(V), prior, observations).solve()


def printed(budget):
    """The cells of each row, with "number" for any but 0."""
    rows = [re.split(r"\s{2,}", line) for line in str(budget).splitlines()]
    word = lambda cell: "number" if re.fullmatch(r"[+-]?\d\.\d+e.\d+", cell) else cell
    return {row[0]: tuple(map(word, row[1:])) for row in rows}


def test_an_error_that_nobody_stated_is_not_printed_as_0(analysis):
    budget = analysis.budget(mean, inputs={"place": fa.Input("a position", std=0.01)})
    rows = printed(budget)
    assert rows["data"] == rows["background"] == rows["place"] == (GAP, "number")
    assert rows["model"] == (GAP, GAP) and rows["discretisation"] == (GAP, "-")
    assert rows["optimiser"][1] == "-" and GAP in budget._repr_html_()
    assert list(budget.table.loc["model"]) == [0, 0] and "discretisation" not in budget.table.index


def test_a_stated_0_is_printed_as_0_and_no_noise_is_no_error_bar(analysis):
    silent = fa.Noise(data_std=0, background=0)
    rows = printed(analysis.budget(mean, fa.Errors(data=0.0, model=0.01), silent))
    assert rows["data"] == ("0", GAP) and rows["background"] == (GAP, GAP)
    assert rows["model"] == rows["total"] == ("number", GAP)


@pytest.mark.parametrize(
    ("options", "answer", "advice"),
    [
        ({}, "Plausible, but not fully checked.", "leave_out=4"),
        ({"noise": fa.Noise(data_std=0.005)}, "Do not rely on it yet.", "fa.learn_noise("),
    ],
)
def test_a_script_gets_a_verdict_and_advice(analysis, tmp_path, options, answer, advice):
    fa.save_report(tmp_path / "page.html", {"mean": analysis.budget(mean, **options)}, analysis)
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.index(answer) < page.index(advice) < page.index('id="budget"')


def test_the_worst_check_decides_and_its_remedy_comes_first():
    mend, complete = Remedy("mend"), Remedy("complete")
    passed, missing = Check(Status.PASSED, ""), Check(Status.NOT_RUN, "", complete)
    assert verdict([passed], []).tone == "good"
    assert verdict([passed, missing], []).tone == "open"
    assert verdict([passed, missing], ["A warning."]).tone == "wary"
    found = verdict([passed, missing, *[Check(Status.FAILED, "", mend)] * 2], ["A warning."])
    assert (found.tone, found.urgent, found.further) == ("bad", [mend], [complete])
