"""What a case says about its tables, what a dry run shows of them, and cases drafted from them."""

import shutil
import warnings
from pathlib import Path

import pytest
from case_support import command, edit

from fe_aposteriori import InputError, TrustWarning
from fe_aposteriori.case.measurements import read_measurements
from fe_aposteriori.case.reading import read_case

FILES = Path(__file__).parents[1] / "logger_files"


def measured(path):
    return read_measurements(read_case(path).case)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES, tmp_path / "files")


@pytest.mark.parametrize(
    ("name", "changes", "steps", "count"),
    [
        ("borehole_years.toml", {}, 53, 53),
        ("column_end_date.toml", {}, 36, 74),
        ("column_end_date.toml", {"2024-05-02T12:00:00": '"2 May 2024 12:00"'}, 36, 74),
        ("column_window_dates.toml", {}, 30, 50),
        ("column_window_dates.toml", {"[solver]": "[time]\nend = 2024-05-02\n[solver]"}, 24, 38),
        ("ibuttons.toml", {}, 2, 3),
    ],
)
def test_steps_and_observations(folder, name, changes, steps, count):
    found = measured(edit(folder / name, changes))
    assert (len(found.times) - 1, found.count) == (steps, count)


def test_a_year_and_the_positions_of_boundary_sensors():
    found = measured(FILES / "borehole_years.toml")
    assert found.times[-1] == 365.25 * 86400
    assert found.positions == {"T1": (1.0,), "T4": (4.0,)}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2024-05-02T12:00:00", '"2024-05-32"', "2024-05-32.* is not a valid date"),
        ("[time]", "[time]\nstart = 2024-05-03", "first, last"),
        ("T10 = 0.10", "a = { column = true, x = 0.1 }", "number of a column"),
        ("T10 = 0.10", "a = 0.1", r"sensors = \{ a = \{ column = \d, x = 0.1 \} \}"),
    ],
)
def test_mistakes(folder, old, new, message):
    with pytest.raises(InputError, match=message):
        measured(edit(folder / "column_end_date.toml", {old: new}))


def test_a_dry_run_shows_what_was_understood(capsys):
    assert command("run", FILES / "ibuttons.toml", "--dry-run") == 0
    printed = capsys.readouterr().out
    for line in (
        "skipped: title or unit row (6)",
        "time from column 1 'Date/Time'",
        "sensor 'lower' from column 3 'Value'",
        "2024-06-14 10:01:00 to 2024-06-14 18:01:00",
        "lower at x = 0.3: 3 values from 12 to 12.5",
        "upper at 0.1 drives a boundary: 3 values from 15.5 to 17",
    ):
        assert line in printed


@pytest.mark.parametrize(
    ("name", "end", "count"),
    [
        ("date_and_hhmm.txt", 86100, 4),
        ("doubled_quotes.csv", 3600, 3),
        ("footer.csv", 120, 3),
        ("hobo.csv", 7200, 6),
        ("ibutton_10cm.csv", 28800, 3),
        ("marks.csv", 25200, 21),
        ("meter_zl6.csv", 3600, 6),
        ("monthly.txt", 92 * 86400, 4),
        ("pumping_test.txt", 300, 4),
        ("rbr.dat", 57600, 3),
        ("tomst_tms.csv", 1800, 3),
        ("year_day_hhmm.dat", 5400, 4),
        ("year_first.csv", 129600, 4),
    ],
)
def test_a_drafted_case_reads_its_table(tmp_path, name, end, count):
    assert command("init", "heat", tmp_path, "--from", FILES / name) == 0
    with warnings.catch_warnings(action="error", category=TrustWarning):
        found = measured(tmp_path / "case.toml")
    assert (found.times[-1], found.count) == (end, count)


@pytest.mark.parametrize(
    "table",
    [
        "time,T_5cm,T_20cm,T_10cm,battery\n0,1,2,3,12.1\n60,2,3,4,12.1\n600,3,4,5,12.0\n",
        "time,sensor,x,y,value\n0,a,0,0,1\n60,b,1,0,2\n",
        'time,sensor,value\n0,"a ""b""",1\n60,ü,2\n',
    ],
)
def test_a_drafted_case_passes_a_dry_run_and_owns_up_to_its_guesses(tmp_path, capsys, table):
    (tmp_path / "my log.csv").write_text(table, encoding="utf-8")
    arguments = "init", "heat", tmp_path / "case", "--from", tmp_path / "my log.csv"
    assert command(*arguments) == 0
    assert command("run", tmp_path / "case", "--dry-run") == 0
    assert "still has guesses" in capsys.readouterr().err
    assert command(*arguments) == 2
    assert "exists already" in capsys.readouterr().err


def test_nothing_is_drafted_from_what_cannot_be_read(tmp_path, capsys):
    assert command("init", "heat", tmp_path / "case", "--from", FILES / "height.grib") == 2
    assert "GRIB" in capsys.readouterr().err and not (tmp_path / "case").exists()
