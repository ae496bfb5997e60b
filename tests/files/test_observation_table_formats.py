"""The same observations give the same table, whatever holds them."""

import csv
import io
import re
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from fe_aposteriori.exceptions import InputError
from fe_aposteriori.files.tables.observation_table import read_observations

START = datetime(2025, 3, 28)
TIMES = pd.date_range(START, periods=2, freq="h")
SENSORS = {"007": (0.25,), "b": (0.75,)}
VALUES = np.array([[1.5, np.nan], [2.5, 3.5]])
EXPECTED = [(0, "007", 1.5, 0.25), (3600, "007", 2.5, 0.25), (3600, "b", 3.5, 0.75)]

observations = st.dictionaries(
    st.tuples(
        st.integers(0, 5000), st.sampled_from(["007", "7", "NA", "#2", "Süd", 'a, "b"; c', "x"])
    ),
    st.floats(-900, 1e9, allow_subnormal=False),
    min_size=1,
    max_size=8,
)


def records(table):
    return list(table.rows[["time", "sensor", "value", "x"]].itertuples(index=False, name=None))


@pytest.mark.filterwarnings("ignore:.*taken as a measurement")
@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(
    observed=observations,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    date_form=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%Y%m%d%H%M", "%d.%m.%Y %H:%M", "%d %b %Y %R"]),
    spelling=st.sampled_from([str.lower, str.upper, " {} ".format]),
    title=st.booleans(),
    random=st.randoms(use_true_random=False),
)
def test_text_round_trip(
    tmp_path_factory,
    observed,
    encoding,
    delimiter,
    mark,
    ending,
    date_form,
    spelling,
    title,
    random,
):
    rows = [
        [
            (START + timedelta(minutes=minute)).strftime(date_form),
            sensor,
            repr(value).replace(".", mark),
            f"0{mark}5",
        ]
        for (minute, sensor), value in observed.items()
    ]
    random.shuffle(rows)
    order = random.sample(range(4), 4)
    header = [spelling(name) for name in ("time", "sensor", "value", "x")]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows([["Site 4, spring; all probes"], []] * title)
    writer.writerows([row[i] for i in order] for row in [header, *rows])
    path = tmp_path_factory.getbasetemp() / "round_trip.txt"
    path.write_bytes(text.getvalue().encode(encoding))

    named = encoding if encoding == "cp1252" else None
    table = read_observations(path, start=START, day_first=True, encoding=named)
    expected = [(60 * minute, sensor, value, 0.5) for (minute, sensor), value in observed.items()]
    assert records(table) == sorted(expected)
    for sensor, row in zip(table.rows["sensor"], table.rows["row"]):
        assert rows[row - 2 - 2 * title][1] == sensor


@pytest.mark.parametrize("index", [TIMES, TIMES.tz_localize("Asia/Tokyo"), TIMES - TIMES[0]])
def test_wide_frame_with_the_time_as_its_index(index):
    frame = pd.DataFrame(VALUES, index=index, columns=list(SENSORS))
    assert records(read_observations(frame, sensors=SENSORS)) == EXPECTED
    assert records(read_observations(frame.convert_dtypes(), sensors=SENSORS)) == EXPECTED


def test_long_frame_is_left_alone_and_its_labels_are_the_rows():
    frame = pd.DataFrame(EXPECTED, columns=["time", "sensor", "value", "x"], index=[10, 20, 30])
    frame = frame.astype({"sensor": "category"})
    before = frame.copy()
    table = read_observations(frame)
    assert records(table) == EXPECTED
    assert table.where(2) == "DataFrame, row 30 (sensor 'b')"
    pd.testing.assert_frame_equal(frame, before)


@pytest.fixture
def workbook():
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["Station", "by the river"])
    sheet = book.create_sheet("Data")
    for row in [["Soil survey"], [], ["Time", "Sensor", "x", "Value"]]:
        sheet.append(row)
    sheet.append([START, 7, 0.25, 1.5])
    sheet.append(["2025-03-28 01:00", "007", 0.25, "2,5"])
    sheet.append([START + timedelta(hours=1), "b", 0.75, 3.5])
    sheet["B4"].number_format = "000"
    return book


def test_workbook(workbook, tmp_path):
    workbook.save(tmp_path / "a.xlsx")
    table = read_observations(tmp_path / "a.xlsx")
    assert records(table) == EXPECTED
    assert table.where(0) == "a.xlsx, sheet 'Data', row 4 (sensor '007')"


def test_workbook_formula_gives_its_stored_result(workbook, tmp_path):
    workbook["Data"]["D6"] = "=D4+2"
    workbook.save(saved := io.BytesIO())
    # openpyxl calculates nothing, so store the result as a spreadsheet program would.
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"</f><v ?(/|></v)>", b"</f><v>3.5</v>", old.read(name)))
    assert records(read_observations(tmp_path / "a.xlsx")) == EXPECTED


def test_workbook_with_two_tables_needs_a_sheet(workbook, tmp_path):
    workbook.copy_worksheet(workbook["Data"])["D6"] = "=D4*2"
    workbook.save(path := tmp_path / "a.xlsx")
    assert records(read_observations(path, sheet="data")) == EXPECTED
    for sheet, message in [
        (None, "sheets 'Data', 'Data Copy'"),
        ("Dta", "Did you mean 'Data'"),
        ("Data Copy", "row 6.*has no result"),
    ]:
        with pytest.raises(InputError, match=message):
            read_observations(path, sheet=sheet)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_station_netcdf(tmp_path, file_format):
    dataset = xr.Dataset(
        {
            "temp": (("n", "time"), VALUES.T),
            "code": ("n", np.array([b"007", b"b"]), {"cf_role": "timeseries_id"}),
            "x": ("n", [0.25, 0.75]),
        },
        {"time": TIMES},
    )
    dataset.to_netcdf(tmp_path / "a.nc", format=file_format)
    for source in (dataset, tmp_path / "a.nc"):
        table = read_observations(source, variables={"temp": "T"})
        assert records(table) == EXPECTED
        assert (table.start, table.skipped) == (pd.Timestamp(START, tz="UTC"), {"missing value": 1})


def test_gridded_array_keeps_each_value_with_its_point():
    axes = xr.Dataset(coords={"time": [0, 60], "lat": [45.0, -45.0], "lon": [-90.0, 0.0, 90.0]})
    field = 1e6 * axes.time + 1e3 * axes.lat + axes.lon % 360
    rows = read_observations(field.transpose("lon", "time", "lat")).rows
    assert (len(rows), rows["sensor"].nunique()) == (12, 6)
    assert (rows["value"] == 1e6 * rows["time"] + 1e3 * rows["latitude"] + rows["longitude"]).all()
    assert set(read_observations(field.isel(time=1)).rows["time"]) == {60}
    with pytest.raises(InputError, match="dimension 'member'"):
        read_observations(field.expand_dims(member=2))
    with pytest.raises(InputError, match=r"element \[time=0, lat=1, lon=0\].*not a latitude"):
        read_observations(field.assign_coords(lat=[0, 100]))
