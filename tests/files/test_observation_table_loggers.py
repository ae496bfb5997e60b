"""Exports of loggers, with invented values: their layouts, times and marks for gaps."""

import ast
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from fe_aposteriori import InputError, TrustWarning, read_observations
from fe_aposteriori.files.tables import text_records

FILES = Path(__file__).parents[1] / "logger_files"
HOURS, DAY = [0, 3600, 7200], 86400
QUICK = settings(
    max_examples=25, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
)


@pytest.fixture
def read(tmp_path):
    def read(table, column=None, **options):
        path = FILES / table if "\n" not in table else tmp_path / "log.txt"
        if "\n" in table:
            path.write_text(table, encoding="utf-8")
        if column is not None:
            options["sensors"] = {column: 0.1}
        return read_observations(path, **options)

    return read


def series(table):
    return table.start, list(table.rows["time"]), list(table.rows["value"])


# fmt: off
@pytest.mark.parametrize(
    ("name", "column", "options", "start", "times", "values"),
    [
        ("year_first.csv", "T10", {"date_order": "ymd"}, "2022-03-09 12:00",
         [0, 43200, 86400, 129600], [4.1, 3.2, 4.4, 3.5]),
        ("date_and_hhmm.txt", "SOIL_TEMPERATURE_5",
         {"columns": {"date": "UTC_DATE", "time": "UTC_TIME"}}, "2024-01-01 00:05",
         [0, 300, 3300, 86100], [2.4, 2.3, 2.1, 1.8]),
        *[("monthly.txt", "SOIL_TEMP_50", {"columns": columns}, "2023-11-01",
           [0, 30 * DAY, 61 * DAY, 92 * DAY], [9.6, 6.2, 3.9, 3.4])
          for columns in ({}, {"time": "LST_YRMO"}, {"date": "LST_YRMO"})],
        ("meter_zl6.csv", 3, {}, "2024-06-14 11:30", [0, 1800, 3600], [18.4, 18.9, 19.3]),
        ("meter_zl6.csv", "Port2 Temperature", {}, "2024-06-14 11:30", [0, 1800, 3600],
         [15.1, 15.2, 15.2]),
        ("rbr.dat", 3, {}, "2023-08-15", [0, 28800, 57600], [6.215, 5.873, 7.441]),
        ("rbr.dat", 5, {}, "2023-08-15", [0, 28800, 57600], [-1.502, -1.501, -1.499]),
        ("hobo.csv", 4, {}, "2024-06-14 09:00Z", HOURS, [12.401, 12.425, 12.473]),
        ("hobo_labelled.csv", "LBL: 5", {"columns": {"time": "Date Time, GMT+02:00"}},
         "2024-06-14 09:00Z", HOURS, [16.225, 17.034, 17.796]),
        *[("tomst_tms.csv", 4, {"columns": columns}, "2024-06-14 09:00", [0, 900, 1800],
           [13.5, 13.5625, 13.625]) for columns in ({}, {"time": 2})],
        ("ibutton_10cm.csv", "upper", {"day_first": False}, "2024-06-14 10:01",
         [0, 14400, 28800], [15.5, 17, 16]),
        *[("year_day_hhmm.dat", 6, {"columns": columns}, "2023-12-31 23:00",
           [0, 1800, 3600, 5400], [1.52, 1.48, 1.43, 1.39])
          for columns in ({}, {"year": 2, "day_of_year": 3, "time": 4})],
        ("footer.csv", "Pressure", {}, "2024-06-14 10:00", [0, 60, 120], [1120.4, 1112.9, 1108.3]),
        ("metadata_rows.csv", "T2", {}, "2024-06-14 10:00", [0, 3600], [11.1, 11.2]),
        ("doubled_quotes.csv", "T1", {}, "2024-06-14 10:00", [0], [15.2]),
        ("doubled_quotes.csv", "T2", {}, "2024-06-14 10:00", [0, 3600], [11.1, 11.2]),
        ("pumping_test.txt", "head", {}, None, [30, 60, 120, 300],
         [-0.062, -0.118, -0.197, -0.325]),
        ("marks_none.csv", "depth_mm", {}, "2024-06-01", list(range(0, 28800, 3600)),
         list(range(7996, 8004))),
    ],
)
def test_exports(read, name, column, options, start, times, values):
    assert series(read(name, column, **options)) == (start and pd.Timestamp(start), times, values)


LAYOUTS = {
    "dwd": ("V_TE005", "STATIONS_ID;MESS_DATUM;QN_2;V_TE002;V_TE005;eor\n"
            "   44;2024061412;  3;  -999;   1.5;eor\n   44;2024061413;  3;  -999;   2.5;eor\n"),
    "solinst": ("LEVEL", "Serial_number:\n2000001\nLocation:\nWell\nLEVEL\nUNIT: m\nOffset: 0.0 m\n"
                "TEMPERATURE\nUNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n"
                "6/14/2024,12:00:00 pm,0,1.5,9.1\n6/14/2024,01:00:00 pm,0,2.5,9.2\n"),
    "tinytag": ("Temperature", ",Time,1,2\nS/N,,600001,600001\nType,,TGP-4500,TGP-4500\n"
                "Description,,pit,pit\nProperty,,Temperature,Humidity\n"
                "1,14 Jun 2024 12:00:00,1.5 °C,80.1 %RH\n2,14 Jun 2024 13:00:00,2.5 °C,80.2 %RH\n"),
    "diver": (4, "[Series settings]\n  Start date / time =00:00:12 14/06/24\n[Data]\n2\n"
              "2024/06/14 12:00:00.0  1120.4  1.5\n2024/06/14 13:00:00.0  1120.6  2.5\n"
              "END OF DATA FILE OF DATALOGGER FOR WINDOWS\n"),
    "buoy": ("WTMP", "#YY  MM DD hh mm WDIR WTMP\n#yr  mo dy hr mn degT degC\n"
             "2024 06 14 13 00  120  2.5\n2024 06 14 12 00  130  1.5\n"),
    "day of year": ("Ts", "Year,DOY,Time,Ts\n2024,166,1200,1.5\n2024,166,1300,2.5\n"),
    "hours": ("Ts", "Year\tDoY\tHour\tTs\n-\t-\t-\tdegC\n2024\t166\t12\t1.5\n2024\t166\t13\t2.5\n"),
    "two tables": ("soil", "latitude,longitude,elevation,timezone\n52.5,13.4,38.0,GMT\n\n"
                   "time,soil (°C)\n2024-06-14T12:00,1.5\n2024-06-14T13:00,2.5\n"),
    "german": ("upper", "Datum;Uhrzeit;Boden\n14.06.2024;12:00;1,5\n14.06.2024;13:00;2,5\n"
               "Mittel;;2,0\n2 Werte\n"),
    "am and pm": ("T", "time T\n6/14/24 12:00:00 PM 1.5\n6/14/24 1:00:00 PM 2.5\n"),
    "names with spaces": ("Soil Temp", "Date  Time  Air Temp  Soil Temp\n"
                          "2024-06-14 12:00 9 1.5\n2024-06-14 13:00 9 2.5\n"),
    "damaged count": (3, "#REF!;2024.06.14 12:00;1,5\n1;2024.06.14 13:00;2,5\n"),
    "depths": (10, ",5,10\n2024-06-14 12:00,9,1.5\n2024-06-14 13:00,9,2.5\n"),
}
# fmt: on


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts(read, layout):
    column, text = LAYOUTS[layout]
    assert series(read(text, column)) == (pd.Timestamp("2024-06-14 12:00"), [0, 3600], [1.5, 2.5])


def test_what_is_no_data_is_counted(read):
    assert read("footer.csv", "Pressure").skipped["footer row"] == 1
    assert read("metadata_rows.csv", "T1").skipped == {"title or unit row": 2}
    assert read("tomst_tms.csv", 4).skipped == {}


def test_columns_get_short_names(read):
    sensors = {"upper": {"column": 3, "x": 0.05}, "lower": {"column": "LBL: 25", "x": 0.25}}
    table = read("hobo_labelled.csv", sensors=sensors)
    assert table.rows.groupby("sensor")["value"].first().to_dict() == {
        "lower": 12.401,
        "upper": 16.225,
    }
    assert table.columns["sensor 'lower'"].startswith("column 4 'Temp")


SERIES = "time,T10\n2024-06-14 10:00,1\n{},2\n2024-06-14 12:00,3\n"


@pytest.mark.parametrize(
    ("table", "column", "options", "message"),
    [
        ("year_first.csv", "T10", {}, "year may come first.*2022-03-09 to .*'ymd'.*2009-03-22"),
        ("date_and_hhmm.txt", 6, {"columns": {"time": "UTC_TIME"}}, "'date': 'UTC_DATE', 'time'"),
        ("meter_zl6.csv", "°C Soil Temperature", {}, r"numbers 3 \('Port1.*5 \('Port2.*'column'"),
        ("meter_zl6.csv", "Port1", {}, "numbers 2 .* 3 "),
        ("rbr.dat", "Temp", {}, "numbers 3 .* 4 .* 5 "),
        ("hobo.csv", "Temp, °C", {}, "numbers 3 .* 4 "),
        ("tomst_tms.csv", "T1", {}, "no header row.*its number"),
        ("tomst_tms.csv", 11, {}, "no column '11'"),
        ("height.grib", None, {}, "is a GRIB file.*grib_to_netcdf"),
        ("footer.csv", 2, {"select": {"level": 0}}, "is for NetCDF"),
        ("year_day_hhmm.dat", 6, {"columns": {"day": 3}}, "Give its day as"),
        (SERIES.format("ERROR"), "T10", {}, "row 3.*neither a date"),
        (SERIES.format("2024-06-14 11:00"), "T1", {}, "no column 'T1'"),
        ("time,T\n2024-06-1x 09:00,1\n2024-06-14 10:00,2\n", "T", {}, "row 2.*neither a date"),
        ("time,T\n2024-06-14 09:00,1\n2024-06-1x 10:00,2\n", "T", {}, "row 3.*neither a date"),
        ("time,T\n0,True\n1,False\n", "T", {}, "'True' is not a number"),
        ("time,T\n202311,1\n202312,2\n", "T", {}, "may be a year and a month"),
        ("date,time,T\n2024-06-14,5,1\n2024-06-14,10,2\n", "T", {}, "hours, or minutes"),
        ("time,T\n0,1.5 °C\n1,35 °F\n", "T", {}, "row 3.*another unit"),
        ("2024,1,30,1.5\n2024,1,31,2.5\n", 4, {}, "'month': 2.* or .*'day_of_year': 2"),
    ],
)
def test_doubts_are_named(read, table, column, options, message):
    with pytest.raises(InputError, match=message):
        read(table, column, **options)


@pytest.mark.parametrize(
    "table",
    [
        "N UTC_DATE UTC_TIME T\n1 20240614 2300 1.5\n1 20240615 0000 2.5\n",
        "90001 20240614 2300 1.5\n90001 20240615 0000 2.5\n",
        "2024 6 14 23 1.5\n2024 6 15 0 2.5\n",
    ],
)
def test_our_advice_gives_the_right_times(read, table):
    column = len(table.split("\n")[0].split())
    with pytest.raises(InputError) as refusal:
        read(table, column)
    advice = ast.literal_eval(re.search(r"columns=(\{.*?\})", str(refusal.value))[1])
    found = series(read(table, column, columns=advice))
    assert found == (pd.Timestamp("2024-06-14 23:00"), [0, 3600], [1.5, 2.5])


def two_rows(header, first, second):
    mark = ";" if ";" in header else ","
    return f"{header}{mark}T\n{first}{mark}1.5\n{second}{mark}2.5\n"


RAIN = two_rows("date,hour,mm", "2024-06-14,10,0", "2024-06-14,11,12")
HUMID = two_rows("Fecha,HR", "2024-06-14,20", "2024-06-15,15")
MINUTES = two_rows("date,hour,minute", "2024-06-14,10,5", "2024-06-15,11,12")
FALL = two_rows("datetime,tz_cd", "2024-11-03 01:30,EDT", "2024-11-03 01:30,EST")
SUNSHINE = two_rows("date,hours", "2024-06-14,10", "2024-06-15,2")
DOTTED = two_rows("Datum;Uhrzeit", "14.06.2024;10.00", "14.06.2024;16.30")


# fmt: off
@pytest.mark.parametrize(
    ("table", "options", "start", "step"),
    [
        (two_rows("date,hour,min,max", "2024-06-14,10,12,18", "2024-06-14,11,13,19"), {},
         "2024-06-14 10:00", 3600),
        (two_rows("Year,Month,Day,Hour,Min", "2024,6,14,10,5", "2024,6,14,10,6"), {},
         "2024-06-14 10:05", 60),
        (two_rows("Fecha,HR", "2024-06-14,60", "2024-06-15,75"), {}, "2024-06-14", DAY),
        (two_rows("date,time,ms", "2024-06-14,10:00,3", "2024-06-14,11:00,5"), {},
         "2024-06-14 10:00", 3600),
        (RAIN, {"columns": {"minute": None}}, "2024-06-14 10:00", 3600),
        (HUMID, {"columns": {"hour": None}}, "2024-06-14", DAY),
        (MINUTES, {"columns": {"hour": None}}, "2024-06-14", DAY),
        (MINUTES, {"columns": {"date": "date", "hour": "hour"}}, "2024-06-14 10:00", DAY + 3600),
        (SUNSHINE, {"columns": {"date": "date", "time": None}}, "2024-06-14", DAY),
        (FALL, {}, "2024-11-03 05:30Z", 3600),
        (FALL, {"timezone": "America/New_York"}, "2024-11-03 05:30Z", 3600),
        (two_rows("time,utc_offset", "2024-03-31 01:00,+01:00", "2024-03-31 03:00,+02:00"), {},
         "2024-03-31 00:00Z", 3600),
        (two_rows("time_utc,utc_offset", "2024-03-31 00:00,1", "2024-03-31 01:00,2"), {},
         "2024-03-31 00:00", 3600),
        (two_rows("time,tz", "2024-06-14 10:00,CST", "2024-06-14 11:00,CST"), {},
         "2024-06-14 10:00", 3600),
        (two_rows("Date-Time (CEST)", "2024-06-14 10:00", "2024-06-14 11:00"), {},
         "2024-06-14 08:00Z", 3600),
        (DOTTED, {}, "2024-06-14 10:00", 23400),
        (DOTTED, {"columns": {"date": "Datum", "time": "Uhrzeit"}}, "2024-06-14 10:00", 23400),
        (two_rows("time (ms since 1970-01-01)", 1718359200000, 1718359260000), {},
         "2024-06-14 10:00", 60),
        (two_rows("Date,Time", "6/14/2024,11:30p", "6/15/2024,12:00a"), {},
         "2024-06-14 23:30", 1800),
        (two_rows("Year,m,d,Time,Time zone", "2024,6,14,00:00,UTC", "2024,6,14,01:00,UTC"), {},
         "2024-06-14 00:00Z", 3600),
        ("Von;Bis\n2024-06-01;2024-07-01\n\n" + two_rows("Zeit;Q", "2024-06-14;G", "2024-06-15;G"),
         {}, "2024-06-14", DAY),
        ("Från;Till;Höjd\n1990-01-01;2024-07-01;26.0\n\nDatum;Tid (UTC);T;;Utsnitt:\n"
         "2024-06-14;06:00:00;1.5;;Text\n2024-06-14;07:00:00;2.5\n", {}, "2024-06-14 06:00Z", 3600),
        ("Model=RBR\n\n   Date & Time    T   Pres\n14-Jun-2024 10:00:00.000  1.5  9\n"
         "14-Jun-2024 10:00:00.500  2.5  9\n", {}, "2024-06-14 10:00", 0.5),
    ],
)
def test_the_parts_of_a_time(read, table, options, start, step):
    assert series(read(table, "T", **options)) == (pd.Timestamp(start), [0, step], [1.5, 2.5])
# fmt: on


@pytest.mark.parametrize(("table", "steps"), [(RAIN, [4320, 3600]), (HUMID, [68400, DAY])])
def test_a_short_header_is_left_out_of_the_time(read, table, steps):
    with pytest.warns(TrustWarning, match="may be a part of the time") as caught:
        assert series(read(table, "T"))[1] == [0, steps[1]]
    advice = map(ast.literal_eval, re.findall(r"columns=(\{.*?\})", str(caught[0].message)))
    assert [series(read(table, "T", columns=each))[1][1] for each in advice] == steps


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (two_rows("date,hr", "2024-06-14,10", "2024-06-14,11"), "'date': 'date', 'hour': 'hr'"),
        (SUNSHINE, "alone, pass columns={'date': 'date', 'time': None}"),
        (two_rows("Year,MM,Day", "2024,6,14", "2024,13,15"), "row 3.*valid date"),
        (FALL.replace("EDT", "XDT"), "'XDT'.*`timezone`"),
        (re.sub("E.T", "America/New_York", FALL), "timezone='America/New_York'"),
        ('time,T\n0,"INF"\n1,2\n', r"missing=\['INF'\]"),
    ],
)
def test_the_remedy_is_spelled_out(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table, "T")


@pytest.mark.parametrize("decimal", [None, ","])
def test_the_bare_decimal_comma_of_an_ibutton(read, decimal):
    rows = (f"14.06.2024 1{i}:00:01,C,{v}\n" for i, v in enumerate(["-0,5", "16,062", "17"]))
    table = read("Date/Time,Unit,Value\n" + "".join(rows), "a", decimal=decimal)
    assert series(table)[2] == [-0.5, 16.062, 17]


@pytest.mark.parametrize("columns", [{}, {"date": "Datum"}])
def test_a_temperature_beside_dates_is_no_time(read, columns):
    table = read("Datum,T,P\n2024-06-14,15,1.5\n2024-06-15,16,2.5\n", "P", columns=columns)
    assert series(table) == (pd.Timestamp("2024-06-14"), [0, DAY], [1.5, 2.5])


def test_a_change_of_unit_warns(read):
    with pytest.warns(TrustWarning, match="row 3.*'F' is another unit"):
        read("time,Unit,Value\n0,C,15.5\n1,F,60.1\n", "a")
    assert len(read("time,sensor,x,unit,value\n0,a,0,C,15.5\n0,b,1,F,60.1\n").rows) == 2


def test_times_that_may_be_meant_otherwise_warn(read):
    with pytest.warns(TrustWarning, match="may have the year first"):
        read("year_first.csv", "T10", day_first=True)
    assert read("year_first.csv", "T10", date_order="dmy").start.year == 2009
    with pytest.warns(TrustWarning, match="may be hours and minutes"):
        read("time,T\n0050,1\n0100,2\n", "T")
    with pytest.warns(TrustWarning, match="Unix time"):
        read(two_rows("timestamp", 1718359200000, 1718359260000), "T")
    with pytest.warns(TrustWarning, match="hours with a fraction"):
        read(DOTTED.replace("16.30", "16.50"), "T")


def test_a_window_of_dates_is_in_the_zone_of_the_table(read):
    table = read("hobo.csv", 3, window=("2024-06-14 12:00", 3600))
    assert list(table.rows["value"]) == [17.034]
    assert table.seconds_at("2024-06-14 12:00Z") == 3 * 3600


def test_each_mark_is_named(read):
    sensors, marks = dict.fromkeys("abcde", 0.1), ["-11111", "-99.9", "7999", "9999", "-32768"]
    with pytest.warns(TrustWarning) as caught:
        read("marks.csv", sensors=sensors)
    assert [re.search(r"missing=\[(.*)\]", str(each.message))[1] for each in caught] == marks
    table = read("marks.csv", sensors=sensors, missing=marks)
    assert (len(table.rows), table.skipped) == (35, {"missing value": 5})


SEASONS = (8 + 20 * np.sin(np.arange(2000) / 300) + 4 * np.sin(np.arange(2000) / 4)).round(2)


def frame(values):
    return pd.DataFrame({"time (s)": range(len(values)), "x": 0, "value": values})


@pytest.mark.parametrize("mark", [-88.8, 85, 4095, -273.15, 1e20])
@pytest.mark.parametrize("where", [slice(0, 1), slice(700, 701), slice(500, 1800)])
def test_any_mark_is_found_however_long_it_lasts(mark, where):
    values = SEASONS.copy()
    values[where] = mark
    with pytest.warns(TrustWarning, match=re.escape(f"missing=[{mark:.7g}]")):
        read_observations(frame(values))


@pytest.mark.parametrize(
    "values",
    [
        SEASONS,
        np.random.default_rng(0).normal(size=500),
        np.exp(-np.arange(30.0)),
        [20, 80, 80.1, 80.2, 80.1, 80.3, 80.2],
        [0, 100] * 5,
        np.append(SEASONS[:50], 300 + SEASONS[:50]),
    ],
)
def test_real_changes_are_no_marks(values):
    assert list(read_observations(frame(values)).rows["value"]) == list(values)


@QUICK
@given(
    random=st.randoms(use_true_random=True),
    form=st.sampled_from(["%Y-%m-%d %H:%M", "%d.%m.%Y;%H:%M", "%Y;%j;%H%M", "%m/%d/%Y %I:%M %p"]),
    has_header=st.booleans(),
)
def test_the_order_of_rows_does_not_matter(tmp_path_factory, random, form, has_header):
    dates = pd.date_range("2023-12-30 22:00", periods=30, freq="7h")
    lines = [f"{date.strftime(form)};{i},5\n" for i, date in enumerate(dates)]
    random.shuffle(lines)
    header = ["Zeit;T\n", "Datum;Zeit;T\n", "Year;DOY;Time;T\n"][form.count(";")]
    path = tmp_path_factory.getbasetemp() / "shuffled.csv"
    path.write_text("".join([header] * has_header + lines))
    table = read_observations(path, sensors={form.count(";") + 2: 0})
    assert series(table) == (dates[0], [25200 * i for i in range(30)], [i + 0.5 for i in range(30)])


@pytest.mark.parametrize("block", [1, 37, 200])
def test_rows_keep_their_numbers_across_blocks(read, monkeypatch, block):
    monkeypatch.setattr(text_records, "BLOCK_BYTES", block)
    odd = ["", "# 1, 2", ",,", "time,T1,note"]
    rows = [
        "{0},{0}.5,ok",
        '{0},{0}.5,"two\nlines"',
        "{0},{0}.5",
        '{0},"{0}.5",5" deep',
        "{0},{0}.5,,",
    ]
    text, expected = "time,T1,note\n", []
    for i in range(40):
        expected.append((i, i + 0.5, text.count("\n") + 1))
        text += rows[i % 5].format(i) + "\n" + (odd[i % 4] + "\n") * (i % 3 == 0)
    found = read(text, "T1").rows[["time", "value", "row"]]
    assert list(found.itertuples(index=False, name=None)) == expected


def test_geopotential_at_a_chosen_level(tmp_path):
    height = xr.DataArray([[5500, 1500], [5510, 1510]], {"member": [0, 1], "level": [500, 850]})
    height = height.expand_dims(lat=[0.0, 30.0], lon=[0.0]).assign_attrs(units="m")
    (9.80665 * height).assign_attrs(units="m**2 s**-2").rename("z").to_netcdf(tmp_path / "z.nc")
    for source in (tmp_path / "z.nc", height.rename("z")):
        for level in (1, 850, "850"):
            select = {"member": 1, "level": level}
            table = read_observations(source, variables={"z": "h"}, select=select)
            assert list(table.rows["value"]) == pytest.approx([1510, 1510])
    for select, message in [
        ({"member": 1}, r"select=\{'member': 1, 'level': 0\}"),
        ({"level": 700}, "'500', '850', but is 700"),
        ({"levl": 0}, "Did you mean 'level'"),
    ]:
        with pytest.raises(InputError, match=message):
            read_observations(tmp_path / "z.nc", select=select)
    with pytest.warns(TrustWarning, match="picks 2"):
        read_observations(height.assign_coords(member=[1, 2]), select={"member": 1, "level": 0})
