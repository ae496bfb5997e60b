"""The files of a run: the page, the tables and the fields."""

import json
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from case_support import command, rod
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fe_aposteriori as fa
from fe_aposteriori.report.page import Headline

TITLE = "<script>rod</script> & $\\x$"


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Of a case that claims ten times less noise than its data have."""
    changes = {"format_version = 1": f"format_version = 1\ntitle = '{TITLE}'", "0.02": "0.002"}
    changes["[qois.diffusivity]"] = '[qois."κ"]'
    path = rod(tmp_path_factory.mktemp("rod"), changes)
    assert command("run", path) == 0
    return path.parent / "results"


@pytest.fixture(scope="module")
def page(results):
    return Parsed((results / "report.html").read_text(encoding="utf-8"))


def test_the_page_stands_alone_and_begins_with_the_budget(page):
    assert page.tags.count("img") >= 4
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    order = ["Error budget", "Warnings", "Sensors that matter", "Maps", "Convergence", "Versions"]
    last_places = [len(page.texts) - page.texts[::-1].index(title) for title in order]
    assert last_places == sorted(last_places)


def test_users_text_stays_text(page, results):
    assert TITLE in page.texts and "=c<i>" in page.texts
    assert not {"script", "i"} & set(page.tags)
    for name in ("by_sensor", "by_observation"):
        assert set(pd.read_csv(results / f"{name}.csv").sensor) == {"a", "b", "'=c<i>"}


def test_a_warning_goes_wherever_the_numbers_go(page, results):
    warning = json.loads((results / "summary.json").read_text())["warning_1"]
    assert "error bars may be too small" in warning
    assert warning in page.texts and warning in repr(fa.load_results(results))


def test_the_tables_add_up_to_the_summary(results):
    summary = json.loads((results / "summary.json").read_text())
    for name in ("by_sensor", "by_observation"):
        sums = pd.read_csv(results / f"{name}.csv").groupby("qoi").sum(numeric_only=True)
        assert sums.contribution["last"] == pytest.approx(summary["last.data.bias"])
        assert sums.variance["last"] == pytest.approx(summary["last.data.std"] ** 2)


def test_vtk_reads_the_analysis(results):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(results / "fields" / "fields_0.vtu"))
    reader.Update()
    values = vtk_to_numpy(reader.GetOutput().GetPointData().GetArray("analysis_initial"))
    assert reader.GetOutput().GetPointData().HasArray("κ.influence_initial")
    expected = fa.load_results(results).control[0].dat.data_ro
    np.testing.assert_allclose(np.sort(values), np.sort(expected))


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [(5294.63, 13.4, "5295 13"), (7.39943e-7, 2.04e-9, "7.399e-07 2.0e-09"), (1.5, 0.0, "1.5 0")],
)
def test_a_value_has_the_digits_of_its_error_bar(value, std, text):
    headline = Headline("q", "", value, 0.0, std, (0, 0), pd.DataFrame())
    assert f"{headline.rounded(value)} {headline.rounded(std)}" == text
