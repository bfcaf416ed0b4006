"""A second table is read by the conventions of the data that it goes with."""

from dataclasses import asdict
from types import SimpleNamespace

import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from hdsa_tape import InputError, read_observations
from hdsa_tape.decisions.placement.candidates import candidate_table
from hdsa_tape.observations.arguments import foreign_rows
from hdsa_tape.observations.conventions import Conventions

CLOCK = {"origin": "2024-06-01 08:00", "time_unit": "h"}


@pytest.fixture
def data(tmp_path):
    file = tmp_path / "data.csv"
    file.write_text("date,x,y,head (m)\n2024-06-01 09:00,0,0,1.5\n2024-06-01 12:00,0,0,1.6\n")
    return read_observations(file, quantity="head", **CLOCK)


def candidates(data, folder, text, by_station=False):
    (folder / "sites.csv").write_text(text)
    return candidate_table(SimpleNamespace(observations=data), folder / "sites.csv", by_station, {})


@pytest.mark.parametrize(
    "text",
    [
        "x,y,time (min),std (cm)\n1,2,120,3\n",
        "x,y,date,std (mm)\n1,2,2024-06-01 10:00,30\n",
        "x,y,time,std\n1,2,2,0.03\n",
    ],
)
def test_times_and_deviations_are_converted_to_those_of_the_data(data, tmp_path, text):
    table = candidates(data[data.time > 0], tmp_path, text)
    assert_allclose([table.time[0], table.standard_deviation[0]], [2, 0.03])


def test_rescaled_data_convert_nothing_and_say_so(data, tmp_path):
    table = candidates(data.replace(time=60 * data.time), tmp_path, "x,y,time (min)\n1,2,120\n")
    assert table.time.tolist() == [120]
    assert "taken as they stand" in table.notes[0]


def test_stations_without_times_are_read_at_those_of_the_data(data, tmp_path):
    text = "well,x,y\nnorth,1,2\nsouth,3,4\n"
    table = candidates(data, tmp_path, text, by_station=True)
    assert list(zip(table.station, table.time, strict=True)) == [
        ("north", 1),
        ("south", 1),
        ("north", 4),
        ("south", 4),
    ]
    with pytest.raises(InputError, match="by_station=True"):
        candidates(data, tmp_path, text)


def test_conventions_are_stored_whole(data):
    assert Conventions.stored(asdict(data._conventions)) == data._conventions
    assert Conventions.stored(None) == Conventions()


def test_the_origin_is_in_the_zone_of_a_frame():
    dates = pd.date_range("2024-06-01 09:00", periods=3, freq="h", tz="Europe/Paris")
    frame = pd.DataFrame({"date": dates, "head": [1.0, 2.0, 3.0]})
    for given in (frame, frame.set_index("date")):
        table = read_observations(given, quantity="head", position=(0, 0), **CLOCK)
        assert_allclose(table.time, [1, 2, 3])


def test_an_array_over_named_stations_is_a_table():
    axes = {"time": ("time", [60, 120], {"units": "min"}), "well": ["a", "b"]}
    array = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], axes, ("time", "well"), name="head")
    stations = {"a": (0, 0), "b": (5, 0)}
    table = read_observations(array, quantity="head", stations=stations, time_unit="h")
    assert table.value.tolist() == [1, 2, 3, 4]
    assert table.time.tolist() == [1, 1, 2, 2]
    assert table.coordinates[:, 0].tolist() == [0, 5, 0, 5]


def test_places_without_a_quantity_are_asked_for_one(tmp_path):
    table = candidates(None, tmp_path, "station,x,y\nnorth,0.5,0.5\n")
    ((_, fault),) = foreign_rows(table, SimpleNamespace(geometric_dimension=2), ["gps", "speed"])
    assert "column 'quantity' that holds 'gps' or 'speed'" in fault
