"""Layouts, spellings and mistakes in observation tables."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fe_aposteriori.exceptions import InputError, TrustWarning
from fe_aposteriori.files.tables import cells
from fe_aposteriori.files.tables.observation_table import read_observations

DATA = Path(__file__).parents[3] / "shared" / "data"
LONG = "time,sensor,x,value\n"
SPLIT_TIMES = "Datum;Uhrzeit;x;value\n28.03.2025;10:00;0;1\n28.03.2025;10:05;0;2\n"
WIDE = {"a": (0.1,), "b": (0.2,)}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "obs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_observations(path, **options)

    return read


def records(table, *names):
    return list(table.rows[list(names)].itertuples(index=False, name=None))


def with_times(*times, header="time"):
    return f"{header};x;value\n" + "".join(f"{time};0;1\n" for time in times)


def test_date_and_time_of_day_under_any_headers(read):
    table = read(SPLIT_TIMES, columns={"date": "Datum", "time": "Uhrzeit"})
    assert records(table, "time", "value") == [(0, 1), (300, 2)]
    assert table.start == pd.Timestamp("2025-03-28 10:00")
    usual_clock = read(SPLIT_TIMES.replace("Uhrzeit", "Time"), columns={"date": "Datum"})
    assert usual_clock.rows.equals(table.rows)
    no_date = read("date,time,x,value\n2025-03-28,7,0,1\n", columns={"date": None})
    assert records(no_date, "time") == [(7,)]


def test_long_table_is_sorted_and_remembers_its_rows(read):
    table = read(
        "Survey of March\n\n Value ,STATION,Time,X (m),y,sigma\n"
        "3.5,b,60,1,2,0.5\n,,,,,\n# moved, by hand\n2.5,007,60,3,4,\n1.5,NA,30,5,6,0.25\n"
        "-9999.0,b,90,1,2,0\nNAN,b,120,,,\n"
    )
    expected = pd.DataFrame(
        {
            "time": [30.0, 60.0, 60.0],
            "sensor": ["NA", "007", "b"],
            "variable": "value",
            "value": [1.5, 2.5, 3.5],
            "std": [0.25, np.nan, 0.5],
            "x": [5.0, 3.0, 1.0],
            "y": [6.0, 4.0, 2.0],
            "row": [8, 7, 4],
        }
    )
    pd.testing.assert_frame_equal(table.rows, expected)
    assert table.start is None
    assert table.skipped == {
        "title or unit row": 1,
        "empty row": 2,
        "comment row": 1,
        "missing value": 2,
    }
    assert table.where(1) == "obs.csv, row 7 (sensor '007')"
    assert "30 to 60 s" in repr(table) and "missing value (2)" in repr(table)


def test_logger_files_joined_end_to_end(read):
    head = '"TOA5","plot","CR1000","1","os","CPU:a","2","Half"\n"TIMESTAMP","RECORD"," A","B"\n'
    head += '"TS","RN","Deg C","Deg C"\n"","","Avg","Avg"\n'
    first, second = '"2025-03-28 23:30:00",0,1.5,"NAN"\n', '"2025-03-28 24:00:00",1,2.5,3.5\n'
    table = read(head + first + head + first + second, sensors=WIDE, variables={"value": "T"})
    assert records(table, "time", "sensor", "variable", "value", "x", "row") == [
        (0, "a", "T", 1.5, 0.1, 5),
        (1800, "a", "T", 2.5, 0.1, 11),
        (1800, "b", "T", 3.5, 0.2, 11),
    ]
    assert table.start == pd.Timestamp("2025-03-28 23:30")
    assert table.skipped == {"title or unit row": 7, "missing value": 2, "exact duplicate": 1}


@pytest.mark.parametrize(
    "content",
    [
        "# time a b\n0   1.5\t2.5\n# a note\n",
        "# time,a,b\n0,1.5,2.5",
        "sep=;\ntime;a;b;\n0;1,5;2,5;\n",
        "time|a|b\r\r\n0|1.5|2.5\r\r\n\x1a",
        "time,a,b\ns,1,1\n0,15D-1,+2.5\n",
        'time,a,b\n0,"1,5",2.5\n',
        'time,a,b,note\n0,1.5,2.5,"two\nlines"\n',
        "time,id,a (°C),b [K],note\n0,7,1.5,2.5\n",
    ],
)
def test_dialects(read, content):
    assert records(read(content, sensors=WIDE), "sensor", "value") == [("a", 1.5), ("b", 2.5)]


def test_sensors_give_positions_and_spelling_to_a_long_table(read):
    sensors = {"#1": {"lat": 10, "lon": -20, "variable": "h"}, "Well": {"lat": 0, "lon": 360}}
    table = read("sensor,value\n#1,5\n WELL ,6\n", sensors=sensors)
    assert records(table, "time", "sensor", "variable", "latitude", "longitude") == [
        (0, "#1", "h", 10, 340),
        (0, "Well", "value", 0, 0),
    ]


def test_variable_column_is_renamed_and_filtered(read):
    table = read("x,variable,value\n1,T,5\n1,t,6\n1,sky,cloudy\n", variables={"T": "temperature"})
    assert records(table, "sensor", "variable", "value") == [("(1)", "temperature", 5)]
    assert table.skipped == {"variable not asked for": 2}


def test_a_column_of_values_is_not_also_a_coordinate_or_the_time(read):
    table = read("x,y,z,T\n1,2,3,4\n", variables={"z": "h", "T": "T"})
    assert "z" not in table.rows
    assert records(table, "time", "variable", "value") == [(0, "T", 4), (0, "h", 3)]


def test_the_most_specific_std_wins(read):
    content = "sensor,variable,x,value,std\na,u,0,1,9\nb,u,0,1,9\nc,u,0,1,9\nd,v,0,1,9\n"
    table = read(content, sensors={"a": {"std": 1}}, std={"a": 5, "b": 2, "u": 3})
    assert list(table.rows["std"]) == [1, 2, 3, 9]


def test_a_profile_is_not_a_duplicate_but_a_wrapped_longitude_is(read):
    assert len(read(LONG + "0,a,1,5\n0,a,2,6\n").rows) == 2
    assert read("lat,lon,value\n1,-78.08,5\n1,281.92,5\n").skipped == {"exact duplicate": 1}


def test_window_includes_its_ends_and_ignores_what_is_outside(read):
    table = read(LONG + "0,a,0,broken\n0.3,a,0,1\n1,a,0,2\n2,a,0,3\n", window=(3 * 0.1, 1))
    assert list(table.rows["value"]) == [1, 2]
    assert table.skipped == {"outside the window": 2}


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (("2025-03-04T23:30", "2025-03-05 00:30:00.000"), {}),
        (("2025/3/4 23:30", "2025/3/5 0:30"), {}),
        (("202503042330", "202503050030.0"), {}),
        (("20250304233000", "20250305003000"), {}),
        (("04.03.2025 23:30", "05.03.2025 00:30"), {"day_first": True}),
        (("3/4/25 11:30 PM", "3/5/25 12:30 AM"), {"day_first": False}),
        (("4-Mar-2025 23:30", "Wednesday, March 5th, 2025 00:30"), {}),
    ],
)
def test_date_forms(read, times, options):
    table = read(with_times(*times), **options)
    assert (table.start, list(table.rows["time"])) == (pd.Timestamp("2025-03-04 23:30"), [0, 3600])


@pytest.mark.parametrize(
    ("content", "options", "seconds"),
    [
        (with_times("01/02/2025", "13/02/2025"), {}, [0, 12 * 86400]),
        (with_times("01/02/2025", "01/13/2025"), {}, [0, 11 * 86400]),
        (with_times("2025032800", "2025032806"), {}, [0, 6 * 3600]),
        (with_times("1,5", "2", header="Time [h]"), {}, [5400, 7200]),
        (with_times("1", header="time_min"), {}, [60]),
        (with_times("20250328", header="time (s)"), {}, [20250328]),
        (with_times("1", "2", header="time (days since 2025-01-01)"), {}, [0, 86400]),
        ("date,time,x,value\n2025-03-28,23:00,0,1\n2025-03-29,1:00,0,1\n", {}, [0, 7200]),
        (with_times("2025-03-28 12:00"), {"start": "2025-03-28"}, [43200]),
        (with_times("2025-03-28 12:00Z"), {"start": "2025-03-28"}, [43200]),
        (with_times("2025-03-28 12:00Z", "2025-03-28 12:00 -0700"), {}, [0, 7 * 3600]),
        (with_times("2025-03-28 12:00"), {"timezone": "+02:00", "start": "2025-03-28 10:00Z"}, [0]),
        (
            with_times("2025-03-30 01:30", "2025-03-30 03:30"),
            {"timezone": "Europe/Berlin"},
            [0, 3600],
        ),
    ],
)
def test_seconds(read, content, options, seconds):
    assert list(read(content, **options).rows["time"]) == seconds


@pytest.mark.parametrize(
    ("written", "options", "values"),
    [
        (("1.234,5", "2.345"), {}, [1234.5, 2345]),
        (("1,234.5", "2,345"), {}, [1234.5, 2345]),
        (("1\xa0234,5", "\u22122"), {}, [1234.5, -2]),
        (("1.234", "0.5"), {}, [1.234, 0.5]),
        (("1,234",), {}, [1.234]),
        (("1.234",), {"decimal": ","}, [1234]),
        (("-9999.0", "1,5", "err", "-99,90"), {"missing": ["ERR", -99.9]}, [1.5]),
    ],
)
def test_numbers(read, written, options, values):
    content = "x;value\n" + "".join(f"{i};{text}\n" for i, text in enumerate(written))
    assert list(read(content, **options).rows["value"]) == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "obs.csv is empty"),
        (LONG, {}, "no rows of data"),
        ("1,2,3\n", {}, "no header row"),
        (b"\x1f\x8b\x08\x00binary", {}, "not a text table"),
        (b"\xd0\xcf\x11\xe0rest", {}, r"old \(.xls\)"),
        (b"PK\x03\x04rest", {}, "damaged"),
        (b"CDF\x01rest", {}, "Cannot read obs.csv as NetCDF"),
        (LONG.encode() + b"0,\xe9,0,1\n", {"encoding": "utf-8"}, "row 2: .* not valid utf-8"),
        (LONG + "0,a,0,1\n1,a,0,wet\n", {}, "obs.csv, row 3, column 'value': 'wet' is not a num"),
        ("sensor,value\na,wet\nb,1\n", {"sensors": WIDE}, "row 2.*'wet' is not a number"),
        (LONG + "0,a,0,1_0\n", {}, "'1_0' is not a number"),
        (LONG + "0,a,0,1e999\n", {}, "row 2.*not finite"),
        (LONG + "0,a,0,NaN\n", {}, "no observations"),
        (LONG + "0,a,0,1,5\n", {}, "row 2 has 5 cells.*decimal comma"),
        (LONG + '0,"a,0,1\n1,a",0,2\n', {}, "row 2: a quotation mark"),
        ("time,a,b\n0,1,2\n1,1", {"sensors": WIDE}, "row 3 .*cut off"),
        ("time a b\n0 1\n", {"sensors": WIDE}, "row 2 .*write NaN"),
        (LONG + "0,a,0,1\n,a,0,1\n", {}, "row 3.*without its time"),
        (LONG + "0,,0,1\n", {}, "row 2.*without its sensor"),
        (LONG + "0,a,,1\n", {}, "row 2: sensor 'a' has no x"),
        (LONG + "0,a,0,1\n0,a,0,2\n", {}, "row 3: .* 2.0 .* but row 2 has 1.0"),
        (LONG + "5,a,0,1\n", {"window": (0, 1)}, "no observation in the window.*from 5 to 5 s"),
        (LONG + "5,a,0,1\n", {"window": (2, 1)}, r"must be \(first, last\)"),
        (LONG + "0,a,0,1\n", {"std": 0}, "positive number"),
        (LONG + "0,a,0,1\n", {"std": {"valeu": 1}}, "Did you mean 'value'"),
        (LONG + "0,a,0,1\n", {"columns": {"tme": "time"}}, "Did you mean 'time'"),
        (LONG + "0,a,0,1\n", {"sensors": {"aa": {"std": 1}}}, "no sensor 'aa'"),
        (LONG + "0,a,0,1\n", {"sensors": {"a": (1, 2)}}, "in the same way"),
        (LONG + "0,a,0,1\n", {"sensors": ["a"]}, "must be a mapping"),
        (LONG + "0,a,0,1\n", {"sensors": {"a": {"lat": 91, "lon": 0}}}, "91 is not a latitude"),
        ("sensor,value\na,1\nc,2\n", {"sensors": WIDE}, "row 3: sensor 'c' has no x"),
        ("time,a,bb\n0,1,2\n", {"sensors": WIDE}, "no column 'b'.*Did you mean 'bb'"),
        ("time,a,a,b\n0,1,2,3\n", {"sensors": WIDE}, "2 columns called 'a'"),
        ("time,a,b\n0,1,2\n", {}, "no 'value' column.*`sensors`"),
        ("time,value\n0,1\n", {}, "no positions"),
        ("lat,lon,value\n100,0,1\n", {}, "row 2, column 'lat': '100' is not a latitude"),
        ("x,y,lat,lon,value\n0,0,0,0,1\n", {}, "both x or y and latitude"),
        ("x,value,std\n0,1,0\n", {}, "row 2, column 'std': '0' is not a standard deviation"),
        ("x,u,v,std\n0,1,2,3\n", {"variables": {"u": "u", "v": "v"}}, "several variables"),
        ("x,value,LocalTime\n0,1,5\n", {}, "time may be in 'LocalTime'"),
        ("x;value\n0;1.234\n", {}, "row 2.*'1.234'.*decimal="),
        ("x\tvalue\n0.5\t1,234\n", {}, "row 2.*'1,234'.*decimal="),
        ("x;value\n0;1,5\n1;2.5\n", {}, "row 3.*decimal mark ','"),
        (with_times("01/02/2025"), {}, "row 2.*'01/02/2025'.*day_first"),
        (with_times("25/03/28"), {}, "short year"),
        (with_times("13/02/2025", "02/13/2025"), {}, "row 3.*with the day first"),
        (with_times("2025-02-30"), {}, "row 2.*not a valid date"),
        (with_times("2.02503E+11"), {}, "row 2.*not a valid date"),
        (with_times("12:30"), {}, "time of day with no date.*'date': ..., 'time'"),
        (with_times("noon"), {}, "neither a date nor"),
        (SPLIT_TIMES, {}, "No time column was found.*a column each"),
        (SPLIT_TIMES, {"columns": {"time": "Datum"}}, "a column each"),
        (with_times("45744", header="date"), {}, "count of days"),
        (with_times("1", header="time (years)"), {}, "unit 'years'"),
        (with_times("2025-03-28 12:00Z", "2025-03-28 13:00"), {}, "row 3.*no time zone"),
        (with_times("2025-10-26 02:30"), {"timezone": "Europe/Berlin"}, "clocks change"),
        (with_times("2025-03-28"), {"timezone": "Mars"}, "timezone='Mars' is unknown"),
        (with_times("2025-03-28"), {"start": "2025-03-28 00:00Z"}, "has a time zone"),
        (with_times("2025-03-28"), {"start": "soon"}, "start='soon' is neither"),
    ],
)
def test_mistakes_are_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_absent_file_and_wrong_type(tmp_path):
    with pytest.raises(InputError, match="Cannot read .*absent.csv"):
        read_observations(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="from a list"):
        read_observations([1, 2])


def test_code_page_warns_only_where_it_matters(read):
    content = (LONG + "0,Köln,0,1\n").encode("cp1252")
    with pytest.warns(TrustWarning, match="row 2.*'Köln'.*`encoding`"):
        read(content)
    assert records(read(content, sensors={"Köln": (0,)}), "sensor") == [("Köln",)]
    assert len(read("x,value (°C)\n0,1\n".encode("cp1252")).rows) == 1
    russian = read((LONG + "0,Омск,0,1\n").encode("cp1251"), encoding="cp1251")
    assert records(russian, "sensor") == [("Омск",)]


def test_suspect_numbers_are_kept_with_a_warning(read):
    with pytest.warns(TrustWarning, match="row 2.*'-999'.*`missing`"):
        assert records(read(LONG + "0,a,0,-999\n"), "value") == [(-999,)]
    with pytest.warns(TrustWarning, match="count of days"):
        assert records(read(LONG + "45744.5,a,0,1\n"), "time") == [(45744.5,)]


def test_limit_counts_values(read, monkeypatch):
    monkeypatch.setattr(cells, "MAX_ROWS", 3)
    with pytest.raises(InputError, match="more than 3 rows or values"):
        read("time,a,b\n0,1,2\n1,1,2\n", sensors=WIDE)


def test_reader_does_not_import_firedrake():
    code = f"import sys, {read_observations.__module__}; exit('firedrake' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2])


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the public data files")
class TestPublicData:
    def test_soil_logger(self):
        path = DATA / "21031_Statistics_AmeriFlux37.dat"
        sensors = {f"T_1_{i}_1": (0.1 * i,) for i in range(1, 8)}
        with pytest.raises(InputError, match="'TIMESTAMP_START', 'TIMESTAMP_END'"):
            read_observations(path, sensors=sensors)
        table = read_observations(path, sensors=sensors, columns={"time": "TIMESTAMP_END"})
        assert (table.start, table.skipped) == (pd.Timestamp("2025-03-28"), {})
        expected = pd.read_csv(path)[list(sensors)].to_numpy()
        np.testing.assert_allclose(table.rows["value"], expected.ravel(), rtol=1e-15)

    def test_radiosondes(self):
        variables = {"height_m": "h", "u_ms": "u", "v_ms": "v"}
        table = read_observations(DATA / "temp_500hPa.csv", variables=variables)
        assert table.rows["variable"].value_counts().to_dict() == {"h": 415, "u": 412, "v": 412}
        assert table.skipped == {"missing value": 6}
        assert table.rows["sensor"].nunique() == 415
        assert table.start == pd.Timestamp("2008-12-08 12:00Z")

    def test_gridded_analyses(self):
        table = read_observations(DATA / "gfs_500hPa_2011101100.nc", variables={"gh": "h"})
        assert len(table.rows) == 73 * 144
        with pytest.raises(InputError, match="dimension 'member'"):
            read_observations(DATA / "era5_z500_20170101_12hourly.nc", variables={"z": "h"})
