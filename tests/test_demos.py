"""Each demo at its quick size, with the figures that do not depend on size."""

import json
import runpy
import sys

import pytest
from support import ROOT


@pytest.fixture
def demo(tmp_path, monkeypatch):
    def run(name, *arguments):
        script = ROOT / "demos" / f"{name}.py"
        monkeypatch.syspath_prepend(script.parent)
        options = ["--quick", "--output", tmp_path, *arguments]
        monkeypatch.setattr(sys, "argv", list(map(str, [script, *options])))
        runpy.run_path(str(script), run_name="__main__")
        assert list(tmp_path.glob("*.png")) and not list(tmp_path.glob(".unfinished*"))
        return json.loads((tmp_path / "summary.json").read_text())

    return run


def test_heat_is_exact_and_replaces_nothing_unasked(demo, capsys):
    summary = demo("heat")
    assert summary["data_effectivity"] == pytest.approx(1, abs=1e-6)
    assert summary["model_effectivity"] == pytest.approx(1, abs=1e-6)
    assert summary["model_actual"] == pytest.approx(-(0.1**2) / (2 * (0.01 + 0.1)))
    with pytest.raises(SystemExit, match="2"):
        demo("heat")
    assert "already holds summary.json" in capsys.readouterr().err


def test_soil(demo, shared_data):
    summary = demo("soil", shared_data / "21031_Statistics_AmeriFlux37.dat")
    assert 2e-7 < summary["diffusivity"] < 2e-6 and not summary["residuals_consistent"]
    for source in ("data", "boundary", "depth"):
        assert summary[f"{source}_effectivity"] == pytest.approx(1, abs=0.05)
    assert summary["diffusivity_std"] > 3 * summary["plain_diffusivity_std"]


def test_calibration(demo):
    summary = demo("calibration", "--experiments", "2")
    faults = ("larger", "biased", "forcing")
    honest, plain = (
        sum(summary[f"{k}_{f}"] for f in faults) for k in ("coverage", "plain_coverage")
    )
    assert honest > plain and summary["width_ratio"] < 1.3


def test_shallow_water(demo):
    summary = demo("shallow_water", "--halvings", "0")
    for source in ("data", "model"):
        assert summary[f"{source}_effectivity"] == pytest.approx(1, abs=0.05)
        assert summary[f"{source}_regional_second_order_effectivity"] == pytest.approx(1, abs=2e-3)


def test_williamson(demo):
    summary = demo("williamson")
    assert abs(summary["test5_mass_drift"]) < 1e-12 and abs(summary["test6_mass_drift"]) < 1e-12


def test_reanalysis(demo, shared_data):
    summary = demo("reanalysis", shared_data / "era5_z500_20170101_12hourly.nc")
    assert summary["forecast_rmse"] < summary["background_rmse"]


def test_ensemble(demo):
    summary = demo("ensemble", "--members", "3")
    assert summary["paired_slope"] == pytest.approx(1, abs=0.05)
    assert summary["data_failed"] == summary["model_failed"] == 0


def test_refinement(demo):
    summary = demo("refinement")
    for name in ("", "corner_uniform_", "own_script_"):
        assert summary[f"{name}effectivity"] == pytest.approx(1, abs=0.1)


def test_sensors(demo):
    summary = demo("sensors")
    assert summary["predicted_reduction"] == pytest.approx(summary["actual_reduction"], rel=0.05)
    assert summary["faults_found"] > 0.5 and summary["placement_gain"] > 1


def test_subsurface(demo):
    summary = demo("subsurface")
    assert summary["iteration_growth"] <= 1.5
    assert abs(summary["outflow"] - summary["true_outflow"]) < 2 * summary["outflow_std"] < 0.1


def test_pumping_test(demo, shared_data):
    summary = demo("pumping_test", *(shared_data / f"piezometer_h{r}.txt" for r in (30, 90)))
    assert summary["conductivity"] == pytest.approx(66.09, abs=0.1)
    # From Theis's solution: without the model's curvature, and with it. 1.66 is published.
    assert summary["conductivity_std"] == pytest.approx(1.638, abs=0.01)
    assert summary["readings_std"] == pytest.approx(1.563, abs=0.01)
    assert summary["piezometers_disagree"] and summary["unexplained_std"] > summary["readings_std"]
    # Each piezometer's own fit, as published.
    assert summary["conductivity_30_alone"] == pytest.approx(68.6, abs=0.15)
    assert summary["conductivity_90_alone"] == pytest.approx(71.6, abs=0.15)
    assert summary["third_piezometer"] == "5 m"
    assert summary["specific_storage"] == pytest.approx(2.54e-5, rel=0.01)
    assert summary["rate_std"] == pytest.approx(0.02 * summary["conductivity"], rel=1e-5)
    assert summary["thickness_std"] == pytest.approx(summary["conductivity"] / 14, rel=1e-5)
