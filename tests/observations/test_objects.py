"""DataFrames, masked arrays and arguments of the wrong kind."""

import contextlib
import datetime
import warnings

import numpy as np
import pandas as pd
import pytest

from hdsa_tape import InputError, Observations, read_observations

POINTS = [[0.0], [1.0], [2.0]]
WELL = {"quantity": "level", "position": (3, -4)}


def test_a_frame_is_read_as_its_file_would_be(read):
    frame = pd.DataFrame(
        {
            "quantity": pd.Categorical(["u", "u", "v", "v"]),
            "well": [101, 102, 101, 102],
            "x (m)": [0.1 + 0.2, 1.234, 2, 3],
            "value (m)": pd.array([1.234, None, 1 / 3, 4], "Float64"),
            "sd (cm)": np.array([1.234, 2, "3", 4], object),
        }
    )
    table = read_observations(frame)
    assert table.to_csv() == read(frame.to_csv(index=False)).to_csv()
    assert (table.value.tolist(), table.row.tolist()) == ([1.234, 1 / 3, 4], [1, 3, 4])
    assert read_observations(frame.set_index(["well", "x (m)"])).to_csv() == table.to_csv()
    with pytest.raises(InputError, match="the DataFrame, row 2: .*fill value"):
        read_observations(frame.assign(**{"value (m)": [1, -9999, 2, 3]}))
    with pytest.raises(InputError, match="row 1: .*is not a number"):
        read_observations(frame.assign(**{"value (m)": 1j}))


def test_the_times_of_a_frame():
    index = pd.date_range("2022-03-27", periods=3, freq="2h", tz="Europe/Madrid")
    series = pd.Series([1.0, 2, 3], index, name="level")
    table = read_observations(series, origin=index[0], time_unit="h", **WELL)
    assert table.time.tolist() == [0, 2, 4]
    with pytest.raises(InputError, match="origin="):
        read_observations(series, **WELL)
    series.index = pd.to_timedelta([0, 1, 2], "D")
    assert read_observations(series, time_unit="h", **WELL).time.tolist() == [0, 24, 48]
    with pytest.raises(InputError, match="time_unit="):
        read_observations(series, **WELL)


def test_a_wide_frame_with_a_frame_of_stations():
    wells = pd.DataFrame({"x": [5, 6], "sd": ["?", "no"]}, ["a", "b"])
    wide = pd.DataFrame({"a": [1, 2], "b": [np.nan, 4]}, pd.Index([10, 20], name="time"))
    table = read_observations(wide, quantity="u", stations=wells.rename_axis("well"))
    assert table.to_csv().split()[1:] == [
        "u,a,5.0,10.0,1.0",
        "u,a,5.0,20.0,2.0",
        "u,b,6.0,20.0,4.0",
    ]


@pytest.mark.parametrize("column", ["value", "time", "coordinates"])
def test_what_is_masked_is_a_gap(column):
    columns = {"coordinates": POINTS, "value": [0, 1, 2], "time": [0, 1, 2]}
    columns[column] = np.ma.masked_equal(columns[column], 1)
    deviation = np.ma.masked_equal([3, -1, 4], -1)
    table = Observations("u", **columns, station=list("abc"), standard_deviation=deviation)
    assert table.to_csv().split()[1:] == ["u,a,0.0,0.0,0.0,3.0", "u,c,2.0,2.0,2.0,4.0"]
    assert (table.skipped, table.row.tolist()) == (1, [1, 3])


def test_masks_pass_through_the_methods():
    values = np.ma.masked_less([[1, -5, 3], [4, 5, -5]], 0)
    for given in (values, list(values)):
        table = Observations.from_grid("u", POINTS, given, times=[0, 1])
        assert (table.value.tolist(), table.skipped) == ([1, 3, 4, 5], 2)
    large = np.ma.masked_less(table.value, 4)
    assert table.replace(value=large).value.tolist() == table[large > 0].value.tolist() == [4, 5]
    with pytest.raises(InputError, match="row 1: the standard deviation is missing"):
        table.replace(standard_deviation=large)


DAYS = np.arange("2020-01-01", "2020-01-04", dtype="datetime64[D]")


@pytest.mark.parametrize(
    "entries",
    [DAYS, DAYS - DAYS[0], list(DAYS), pd.Series(DAYS).dt.tz_localize("UTC"), [1j, 2, 3]],
)
@pytest.mark.parametrize("column", ["value", "time", "standard_deviation"])
def test_dates_and_complex_numbers_are_no_numbers(column, entries):
    with pytest.raises(InputError, match=f"^{column} "):
        Observations("u", POINTS, **{column: entries})


WRONG = [
    *(None, True, -1, 2.5, 10**400, np.nan, 1j, "", "a\0", b"a", object(), len, ..., {}, {1: 2}),
    *([], [[]], [None], [[1], [1, 2]], {"a"}, slice("a"), np.array(3), np.ones((2, 2, 2)), DAYS),
    *(np.ma.masked, datetime.date(2020, 1, 1), pd.NA, pd.DataFrame(), {"value": {}}, {"a": None}),
]


def test_a_wrong_argument_is_an_input_error(tmp_path):
    (file := tmp_path / "a.csv").write_text("time,level\n2020-01-02,1\n")
    table = Observations("u", POINTS)
    reading = {"file": file, "origin": "2020-01-01", "time_unit": "d", **WELL}
    options = "columns stations missing time_zone decimal encoding sheet"
    columns = "value time standard_deviation station experiment"
    calls = [
        (read_observations, reading, options),
        (
            Observations,
            {"quantity": "u", "coordinates": POINTS},
            f"{columns} row source skipped notes",
        ),
        (table.from_grid, {"quantity": "u", "points": POINTS, "values": [1, 2, 3]}, "times"),
        (table.replace, {}, f"{columns} quantity coordinates"),
        (table.select, {}, "quantity"),
        (table.__getitem__, {}, "rows"),
        (table.__add__, {}, "other"),
    ]
    for call, good, more in calls:
        for name in (*good, *more.split()):
            for wrong in WRONG:
                with warnings.catch_warnings(action="error"), contextlib.suppress(InputError):
                    call(**good | {name: wrong})
