"""The files of a run: the page, the tables and the fields."""

import json
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from case_support import command, prepared, rod
from firedrake import Function, FunctionSpace, UnitSquareMesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fe_aposteriori as fa
from fe_aposteriori.report.coastlines import coastlines
from fe_aposteriori.report.map_plots import maps
from fe_aposteriori.report.page import Headline
from fe_aposteriori.report.page_figures import map_plot

TITLE = "<script>rod</script> & $\\x$"


class Parsed(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links, self.alts = [], [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]
        self.alts += [value for name, value in attributes if name == "alt"]

    def handle_data(self, data):
        self.texts += [data.strip()] * bool(data.strip())

    def after(self, text, count):
        start = self.texts.index(text) + 1
        return self.texts[start : start + count]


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


def test_the_page_stands_alone_and_begins_with_the_answer(page):
    assert page.tags.count("img") >= 4
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    order = ["The answer", "Can you trust it?", "Warnings", "What to do next", "Error budget"]
    order += ["Sensors that matter", "Maps", "Convergence", "Versions", "Words used here"]
    last_places = [len(page.texts) - page.texts[::-1].index(title) for title in order]
    assert last_places == sorted(last_places)


def test_too_little_noise_fails_and_the_page_names_the_remedy(page):
    assert page.after("Can you trust it?", 1) == ["Do not rely on it yet."]
    assert page.after("First, mend what failed", 2)[1] == "learn = true"
    assert {"blocks = 4", "discretisation = true", "validation = true"} <= set(page.texts)
    assert any(text.startswith("B is the error") for text in page.texts)


def test_the_sections_that_the_page_offers_give_rows(page, tmp_path):
    offered = {text for text in page.texts if text.startswith("[inputs.")}
    assert '[inputs."a clock"]\nstd = …' in offered and "end position" in page.texts
    more = "\n".join(offered).replace("…", "0.01")
    assert len(prepared(rod(tmp_path, more=more)).inputs) == len(offered)


def test_what_was_not_estimated_is_words_in_the_page_and_0_in_the_summary(page, results):
    assert page.after("the equations", 2) == ["not estimated"] * 2
    assert page.after("the mesh and the time step", 2) == ["not estimated", "–"]
    assert page.after("stopping the search early", 2)[1] == "–"
    summary = json.loads((results / "summary.json").read_text())
    assert float(page.after("the readings", 1)[0]) == pytest.approx(summary["κ.data.bias"], 1e-3)
    assert summary["κ.model.bias"] == summary["κ.model.std"] == summary["κ.optimiser.std"] == 0


def test_every_figure_has_a_caption_and_says_what_it_shows(page):
    assert page.tags.count("figcaption") == page.tags.count("img") == len(page.alts)
    assert all(re.search(r"\d", alt) and not re.search(r"\bnan\b", alt) for alt in page.alts)


def test_a_map_of_the_globe_has_coasts_and_units():
    places = pd.MultiIndex.from_tuples([(50, 10), (-30, 200)], names=["latitude", "longitude"])
    plot = map_plot(maps({"Height": pd.Series([1.0, 3.0], places)}), "", "m")
    axis, bar = plot.figure.axes
    assert (axis.get_xlabel(), axis.get_ylabel(), bar.get_xlabel()) == (
        "longitude",
        "latitude",
        "m",
    )
    assert "from 1 to 3 (m)" in plot.alt
    drawn = np.concatenate([path.vertices for path in axis.collections[0].get_paths()])
    distance = lambda *place: np.nanmin(np.hypot(*(drawn - place).T))
    cape_agulhas, cape_farewell, mid_pacific = (20.0, -34.8), (316.1, 59.8), (220.0, -45.0)
    assert max(distance(*cape_agulhas), distance(*cape_farewell)) < 1.5 < distance(*mid_pacific)
    assert max(np.nanmax(np.abs(np.diff(line, axis=0))) for line in coastlines()) < 30


def test_a_map_of_a_plane_keeps_its_own_axes():
    mesh = UnitSquareMesh(2, 2)
    field = Function(FunctionSpace(mesh, "CG", 1)).assign(2.0)
    axis, bar = map_plot(maps({"Heat": field}), "", "K").figure.axes
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("x (mesh units)", "y (mesh units)")
    assert axis.get_xlim() == (0, 1) and bar.get_ylabel() == "K"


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
