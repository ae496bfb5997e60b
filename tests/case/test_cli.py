"""The command: its examples, exit codes, folders, and its manners under MPI."""

import json
import os
import re
import shlex
import signal

import pandas as pd
import pytest
from case_support import ONE_QOI, STORED, command, example, rod
from support import ROOT, run_python

from fe_aposteriori.case import results, studies
from fe_aposteriori.exceptions import NumericalError


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text())


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_help_and_mistakes_in_a_case_need_no_firedrake(tmp_path):
    script = f"""
import contextlib, sys
from fe_aposteriori.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "pydantic" not in sys.modules
assert main(["run", {str(rod(tmp_path, {"cells = 8": "cells = 999999999"}))!r}]) == 2
assert main(["walk"]) == 2
assert not {{"firedrake", "mpi4py"}} & set(sys.modules)"""
    assert "exit codes" in run_python("-c", script).stdout


def test_the_commands_in_the_manual(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs" / "case-file.md").read_text(encoding="utf-8")
    for line in re.search(r"```sh\n(.*?)```", manual, re.DOTALL)[1].splitlines():
        assert command(*shlex.split(line, comments=True)[1:]) == 0
    assert "The installation works" in capsys.readouterr().out
    summary = summary_in(tmp_path / "plate" / "results")
    assert summary["warnings"] == 0
    assert summary["spot_forecast.validation.effectivity"] == pytest.approx(1, abs=1e-2)
    # The mean of the exact solution behind the data is 20 + 10 / π.
    assert summary["initial_mean.low"] < 23.183 < summary["initial_mean.high"]
    assert command("init", "heat", "plate") == 2


def test_the_shallow_water_example_runs(tmp_path):
    assert command("run", example("shallow-water", tmp_path)) == 0
    summary = summary_in(tmp_path / "results")
    assert summary["warnings"] == 0 and summary["unknowns"] == 840
    # A bias of 3 m in every height raises a mean height by nearly as much.
    assert 2 < summary["europe.data.bias"] < 3.3


def test_earlier_results_stay_whole_until_a_run_replaces_them(tmp_path, monkeypatch, capsys):
    folder = tmp_path / "results"
    folder.mkdir()
    for name in ("summary.json", "report.html", "suspects.csv", "notes.txt"):
        (folder / name).write_text("earlier")
    before = contents(folder)
    assert command("run", rod(tmp_path, ONE_QOI)) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert command("run", rod(tmp_path, ONE_QOI), "--dry-run") == 0
    assert "A real run would stop here" in "".join(capsys.readouterr())

    assert command("run", rod(tmp_path, more="max_iterations = 1"), "--overwrite") == 3
    assert "did not converge" in capsys.readouterr().err
    with monkeypatch.context() as patch:  # The signal arrives when half the files are written.
        patch.setattr(results, "write_fields", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
        assert command("run", rod(tmp_path, ONE_QOI), "--overwrite") == 130
    assert contents(folder) == before

    def leave_out(self, name):
        raise NumericalError("It broke down.")

    monkeypatch.setattr(studies.Studies, "leave_out", leave_out)
    assert command("run", rod(tmp_path, ONE_QOI, "[studies]\nleave_out = true"), "--overwrite") == 3
    assert "studies.leave_out failed" in summary_in(folder)["warning_1"]
    assert (folder / "notes.txt").exists() and not (folder / "suspects.csv").exists()
    assert list(pd.read_csv(folder / "budget.csv")) == ["qoi", "source", "bias", "std"]


def test_results_never_replace_an_input(tmp_path, capsys):
    path = rod(tmp_path, {"rod.csv": "budget.csv"})
    (tmp_path / "rod.csv").rename(tmp_path / "budget.csv")
    assert command("run", path, "--output", tmp_path, "--overwrite") == 2
    assert "would replace the input" in capsys.readouterr().err


def test_two_ranks_speak_once_and_give_the_stored_summary(tmp_path):
    arguments = "-m", "fe_aposteriori", "run", rod(tmp_path, ONE_QOI), "--output", tmp_path
    result = run_python(*arguments, ranks=2)
    printed = result.stdout + result.stderr
    once = ("rod.csv: 15", r"4D-Var.* s\)", "Not in the budget", "Results are")
    assert [len(re.findall(each, printed)) for each in once] == [1] * 4
    assert "option" not in printed.lower()
    stored, found = json.loads((STORED / "rod-summary-1.json").read_text()), summary_in(tmp_path)
    stored = {key: value for key, value in stored.items() if not key.startswith("last.")}
    assert stored.keys() <= found.keys()
    assert found["residuals_consistent"] is True
    for key in (key for key, value in stored.items() if isinstance(value, float)):
        assert found[key] == pytest.approx(stored[key], rel=1e-5, abs=1e-7), key


@pytest.mark.parametrize("failing", ["True", "MPI.COMM_WORLD.rank == 1"])
def test_a_failure_on_any_ranks_ends_them_all_with_one_message(failing):
    script = f"""
import sys
from mpi4py import MPI
from fe_aposteriori import cli
from fe_aposteriori import process
def work(options):
    if {failing}:
        raise cli.NumericalError("It broke down.")
    MPI.COMM_WORLD.barrier()
cli._dispatch, process.PATIENCE_SECONDS = work, 1.0
sys.exit(cli.main(["check"]))"""
    result = run_python("-c", script, ranks=2, check=False)
    assert result.returncode == 3
    assert result.stderr.count("error: It broke down.") == 1
