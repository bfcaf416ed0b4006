"""Files from the field: their own names, stations, dates, gaps, fill values and units."""

import argparse
import datetime
import gzip
import io
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from hdsa_tape import InputError, Observations, read_observations
from hdsa_tape.cli import flags, make_parser
from hdsa_tape.cli.commands import run
from hdsa_tape.observations import sheets
from hdsa_tape.observations.reader import read_stored

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
WELL = {"quantity": "level", "position": (3, -4)}
DAYS = {"origin": "2021-05-01", "time_unit": "d"}
WELLS = {"north": (0, 8), "#2": (5, 1), "7": (9, 9)}

SERIES = {
    "plain": "time,level\n0.5,7.25\n2,7.5\n",
    "units in brackets": "time (h),level (m NAP)\n0.5,7.25\n2,7.5\n",
    "units as suffixes": "time_h,Level_m\n0.5,7.25\n2,7.5\n",
    "a row of units": "time,level\nh,m\n0.5,7.25\n2,7.5\n",
    "a row of unknown units": "time,level\nsince start,above datum\n0.5,7.25\n2,7.5\n",
    "a row of formats": "time,level\n8n,12s\n0.5,7.25\n2,7.5\n",
    "a commented header": "# time (h),level (m)\n0.5,7.25\n2,7.5\n",
    "commented units": "#time,level\n#h,m\n0.5,7.25\n2,7.5\n",
    "a title above a commented header": "Second test\n% time,level\n0.5,7.25\n2,7.5\n",
    "comments that name columns": "# value,x\n# level at t\ntime,level\n0.5,7.25\n2,7.5\n",
    "a comment below the header": "# time,level\n# pump started\n0.5,7.25\n2,7.5\n",
    "comments among the rows": 'time,level\n0.5,7.25\n# a 2" pipe\n#1.5,9\n# 1,9\n2,7.5\n',
    "many comments": "# remark\n" * 300 + "time,level\n0.5,7.25\n2,7.5\n",
    "a logger's preamble": "Serial,1234\nTime,UTC\nOffset,0.3\n\ntime,level\n0.5,7.25\n2,7.5\n",
    "a logger's last line": "time,level\n0.5,7.25\n2,7.5\nEND OF DATA FILE\n",
    "a fence": "```\ntime,level\n0.5,7.25\n2,7.5\n```\n",
    "a rule": "time,level\n----,-----\n0.5,7.25\n2,7.5\n",
    "a temperature in a rare unit": "T (ITS-90),t_h,level\n9,0.5,7.25\n8,2,7.5\n",
    "a temperature": "T (°C),time,level\n9,0.5,7.25\n8,2,7.5\n",
    "a temperature by its row of units": "T,t,level\ndegC,h,m\n9,0.5,7.25\n8,2,7.5\n",
    "a temperature by its capital": "T,time,level\n9,0.5,7.25\n8,2,7.5\n",
    "a date that nobody asked for": "date,t,level\n2021-05-01,0.5,7.25\n2021-05-01,2,7.5\n",
    "gaps": "time,level\n0.1,NaN\n0.5,7.25\n1,\n1.5,#N/A\n2,7.5\n",
    "files joined": "time,level\nh,m\n0.5,7.25\ntime,level\nh,m\n2,7.5\n",
}


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", "   ", "|"])
@pytest.mark.parametrize("form", SERIES)
def test_a_series_in_any_form(read, form, separator):
    text = SERIES[form]
    if separator.startswith(" "):
        text = text.replace("since start,above datum", '"since start","above datum"')
    table = read(text.replace(",", separator), **WELL)
    assert (table.time.tolist(), table.value.tolist()) == ([0.5, 2], [7.25, 7.5])
    assert table.coordinates.tolist() == [[3, -4]] * 2


@pytest.mark.parametrize(
    "text",
    [
        "# time (h), level (m)\n0.5 7.25\n2 7.5\n",
        "# time [h] level [m]\n0,5;7,25\n2;7,5\n",
        "# columns: time, level\n0,5 7,25\n2 7,5\n",
        "elapsed time   level (m)\n  0.5   7.25  # by hand\n  2     7.5\n",
        "t    flag  level\n0.5        7.25\n2    ok    7.5\n",
        gzip.compress("time;level\r\n0,5;7,25\r\n2;7,5\r\n".encode("utf-16"), mtime=0),
    ],
)
def test_headers_and_bodies_with_separators_of_their_own(read, text):
    table = read(text, **WELL)
    assert (table.time.tolist(), table.value.tolist()) == ([0.5, 2], [7.25, 7.5])


def test_columns_by_name_and_by_number(read):
    text = "Bore,E,N,Depth (m),x,Reading (m),err\nB-1,10,20,5,99,7.25,0.5\n"
    names = {"station": "bore", "x": "E", "y": 2, "value": "reading", "sd": "err"}
    table = read(text, columns=names | {"z": "Depth (m)"}, quantity="Head")
    assert table.to_csv().splitlines()[1] == "head,B-1,10.0,20.0,5.0,7.25,0.5"
    bare = read("# value at x\n1 2 3\n4 5 6\n", columns={"x": 0, "value": 2}, quantity="u")
    assert (bare.coordinates.tolist(), bare.value.tolist()) == ([[1], [4]], [3, 6])
    for header in ("", "A,B,C\n"):
        text = f"# quantity, value\n{header}1,2,3\n"
        assert read(text, columns={"x": 0, "value": 2}, quantity="u").value.tolist() == [3]
    assert read("x\n1\n2\n", columns={"value": None}).coordinates.tolist() == [[1], [2]]
    flat = read("quantity,x,y,z,value\nu,1,2,3,4\n", columns={"z": None})
    assert flat.coordinates.tolist() == [[1, 2]]


def test_quantity_picks_rows_before_they_are_checked(read):
    text = "quantity,x,value\nHead,1,2\ncolour,1,red\n"
    assert read(text, quantity="head").value.tolist() == [2]
    with pytest.raises(InputError, match="no rows of 'flux', only of 'colour', 'head'"):
        read(text, quantity="flux")


def test_new_names_rank_below_the_old(read):
    header = "quantity,x,y,value,easting,x_m,z_m,date,time_s,time,unit\n"
    table = read(header + "u,1,2,3,4,5,6,2021-05-01,7,8,A\nu,2,2,3,4,5,6,2021-05-01,7,8,B\n")
    assert table.to_csv() == "quantity,x,y,time,value\nu,1.0,2.0,8.0,3.0\nu,2.0,2.0,8.0,3.0\n"


def test_a_row_of_data_is_neither_a_header_nor_a_comment(read):
    assert read("# quantity,x,value\nt,0,1\n1,1,2\n% sat,2,3\n").quantities == ("% sat", "1", "t")
    assert len(read("id,x,level\n3,0,1\n#1,1,2\n", quantity="level")) == 2


def test_stations_of_a_long_table(read, tmp_path):
    text = "bore,test,z,level\nNorth,A,-1,1\n#2,A,-2,2\n7,B,-3,3\n"
    (tmp_path / "wells").write_text(
        "Name;Easting (m);Northing (km)\nnorth;0;0,008\n#2;5;0,001\n7;9;0,009\n"
    )
    for stations in (WELLS, tmp_path / "wells"):
        table = read(text, stations=stations, quantity="level", columns={"experiment": "test"})
        assert table.station.tolist() == ["#2", "north", "7"]
        np.testing.assert_allclose(table.coordinates, [[5, 1, -2], [0, 8, -1], [9, 9, -3]])
        assert table.experiment.tolist() == ["A", "A", "B"]
    with pytest.raises(InputError, match="row 5: the station 'south' is not in stations="):
        read(text + "south,B,0,4\n", stations=WELLS, quantity="level")
    wells = read_observations(tmp_path / "wells", columns={"value": None})
    assert (set(wells.station), wells.value.tolist()) == (set(WELLS), [0, 0, 0])


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_wide_table(read, separator):
    text = "day,north (m),#2 (cm),7 (m),baro\n2021-05-02,1,,3,9\n2021-05-03,4,500,-999,9\n"
    table = read(text.replace(",", separator), stations=WELLS, quantity="u", missing=-999, **DAYS)
    rows = zip(table.station, table.time, table.value, table.row, strict=True)
    assert set(rows) == {("north", 1, 1, 2), ("7", 1, 3, 2), ("north", 2, 4, 3), ("#2", 2, 5, 3)}
    assert table.coordinates[table.station == "#2"].tolist() == [[5, 1]]
    assert table.skipped == 2


def test_a_wide_workbook_with_dates_clocks_and_numbered_stations(read):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Levels in May"])
    book.active.append(["Date", "Time", 7, "north"])
    book.active.append([datetime.date(2021, 5, 2), datetime.time(6), 1.5, 2.5])
    book.save(stream)
    table = read(stream.getvalue(), stations=WELLS, quantity="u", **DAYS)
    assert (table.time.tolist(), table.value.tolist()) == ([1.25, 1.25], [2.5, 1.5])


@pytest.mark.parametrize(
    ("header", "first", "second", "columns"),
    [
        ("time", "2021-05-02", "2021-05-13T06:00:00Z", {}),
        ("time", "2021-05-02T02:00+02:00", "2021-05-13 06:00", {}),
        ("time", "2021-05-01 19:00:00.0 -0500", "2021/5/13 6:00", {}),
        ("date", "02/05/2021", "13/05/2021 06:00", {}),
        ("date", "5/2/2021 12:00 AM", "5/13/2021 6:00 AM", {}),
        ("date (dd.mm.yy)", "02.05.21", "13.05.21 06:00", {}),
        ("date", "02.05.21", "13.05.21 06:00", {"time": "date (dd.mm.yy)"}),
        ("Timestamp", "2-May-2021", '"May 13, 2021 06:00"', {}),
        ("when", "202105020000", "202105130600", {"time": 0}),
        ("date,time", "2021-05-01,24:00", "2021-05-13,06:00:00", {}),
        ("dt,tm", "2021-05-02,", "2021-05-13,06:00", {"time": ["dt", "tm"]}),
        ("yr,mo,dy,hr", "2021,5,2,0", "2021,5,13,6", {"time": [0, 1, 2, 3]}),
        ("date", "44318", "44329.25", {"time": "date (days since 1899-12-30)"}),
        ("time (hours since 2021-05-02)", "0", "270", {}),
    ],
)
def test_dates(read, header, first, second, columns):
    table = read(f"{header},level\n{first},1\n{second},2\n", columns=columns, **WELL, **DAYS)
    assert table.time.tolist() == [1, 12.25]


def test_times_between_spaces_and_in_other_units(read):
    origin = datetime.datetime(2021, 5, 1, 1, tzinfo=datetime.timezone(datetime.timedelta(hours=1)))
    text = "time level\n2021-05-01 00:30 1\n2021-05-01 01:30 2\n"
    assert read(text, origin=origin, time_unit="min", **WELL).time.tolist() == [30, 90]
    assert read("t_min,level\n90,1\n", time_unit="h", **WELL).time.tolist() == [1.5]
    assert read("t,level\n90,1\n", time_unit="h", **WELL).time.tolist() == [90]


def values(*numbers):
    return "quantity,x,value\n" + "".join(f"u,{i},{v}\n" for i, v in enumerate(numbers))


def test_gaps_are_counted_and_logged(read, caplog):
    table = read(values(1, "n/a", "Dry", 0, "", 2), missing=["dry", 0])
    assert (table.value.tolist(), table.skipped) == ([1, 2], 4)
    assert "4 gaps were skipped: rows 3, 4, 5, 6" in table.notes[0]
    assert table.notes[0] in caplog.text


@pytest.mark.parametrize(
    "fill",
    ["-9999", "-99999", "-9999.900390625", "9.96921e36", "-3.4028235e38", "-999", "9999", "1e20"],
)
def test_a_fill_value_is_never_a_reading(read, fill):
    text = values(5.1, fill, 5.3)
    with pytest.raises(InputError, match="row 3: .*fill value.*missing=") as refusal:
        read(text)
    offered = str(refusal.value).split("missing=")[1].split(",")[0]
    assert read(text, missing=float(offered)).value.tolist() == [5.1, 5.3]
    assert read(text, missing=()).value[1] == float(fill)
    with pytest.raises(InputError, match="fill value"):
        read(text, missing=-1)


@pytest.mark.parametrize(
    "numbers", [(1001.5, 999, 1001.6), (-120, -99, -80), (-2000, -999, 50), (3e19, 1e20, 7e19)]
)
def test_a_doubtful_number_among_its_like_is_a_reading(read, numbers):
    assert read(values(*numbers)).value.tolist() == list(numbers)


def test_a_stored_table_always_opens(tmp_path, monkeypatch):
    names = ["#a", "a", "# b", "a"]
    table = Observations(names, [[0], [1], [2], [-9999]], [1, -9999, 1e20, 2], station="#1")
    (tmp_path / "stored").write_text(table.to_csv())
    monkeypatch.setattr(sheets, "MAX_ROWS", 2)
    assert read_stored(tmp_path / "stored").to_csv() == table.to_csv()


@pytest.mark.parametrize(
    ("header", "rows", "value", "deviation"),
    [
        ("value (m),sd (mm)", "2,5", [2], [0.005]),
        ("VALUE (M A.S.L.),SD (CM)", "2,5", [2], [0.05]),
        ("value_m_per_d,sd_m_per_h", "2,5", [2], [120]),
        ("value (°C),sd (°F)", "2,9", [2], [5]),
        ("value (mg/L),sigma (µg/l)", "2,5", [2], [0.005]),
        ("value (kg/m3),sigma (kg/m³)", "2,5", [2], [5]),
        ("value (counts),sd (1 sigma)", "2,5", [2], [5]),
        ("value,sigma (kg/m3)", "2,26", [2], [np.nan]),
        ("value (psu),sigma (kg m-3),sd", "2,26,5", [2], [5]),
        ("value,sd,unit", "10,1,ft 2,1,m", [3.048, 2], [0.3048, 1]),
        ("value,sd,unit", "10,1,mV 2,1,V", [0.01, 2], [0.001, 1]),
        ("value,sd (cm),unit", "10,1,ft 2,1,m", [3.048, 2], [0.01, 0.01]),
        ("value (degC),sd,Units", "50,9,degF 280,1,K", [10, 6.85], [5, 1]),
    ],
)
def test_units_are_brought_together(read, header, rows, value, deviation):
    body = "".join(f"u,{i},{row}\n" for i, row in enumerate(rows.split()))
    table = read(f"quantity,x,{header}\n{body}")
    np.testing.assert_allclose([table.value, table.standard_deviation], [value, deviation], 1e-12)


def test_each_quantity_keeps_its_unit_and_the_axes_share_one(read):
    table = read("quantity,x (km),y (m),value,unit\nu,1,500,2,ft\nv,1,500,3,m\n")
    assert (table.value.tolist(), table.coordinates[0].tolist()) == ([2, 3], [1, 0.5])
    assert "y is converted from m to km" in table.notes[0]


SERIES_OF = "date,level\n{},1\n{},2\n".format
REFUSALS = {
    "no column 'value'.*found are 'well', 'E', 'N', 'h_m'": ("well,E,N,h_m\nA,1,2,3\n", {}),
    "no header row.*found are number 0 .'1'., number 1": ("1 2\n3 4\n", {}),
    "position=.*found are 'time', 'level'": (SERIES["plain"], {"quantity": "level"}),
    "no column 'depth'.*found are 'time'": (SERIES["plain"], {"columns": {"z": "depth"}}),
    "no column 'level .ft.'": ("t,level (m)\n1,2\n", {"columns": {"value": "level (ft)"}}),
    "keys are our names": (SERIES["plain"], {"columns": {"level": "value"}}),
    "for x and for value": (SERIES["plain"], {"columns": {"x": 1, "value": 1}}),
    "row 2: x is not that of position=": ("x,level\n1,2\n", WELL),
    "origin=.*time_unit=": ("time,level\n2021-05-01,1\n", WELL | {"time_unit": "d"}),
    "origin= is for dates": (SERIES["plain"], WELL | DAYS),
    "origin= needs a date": (
        SERIES_OF("2021-05-01", "2021-05-02"),
        WELL | DAYS | {"origin": "1/2/21"},
    ),
    "time_unit= must be": (SERIES["plain"], {"time_unit": "m"}),
    "row 3: .*'01/02/2021' may be dd/mm/yyyy or mm/dd/yyyy": (
        SERIES_OF("01/01/2021", "01/02/2021"),
        WELL | DAYS,
    ),
    "row 2: .*'13/05/21' may be": (SERIES_OF("13/05/21", "14/05/21"), WELL | DAYS),
    "row 3: .*'05/14/2021' is not a date": (
        SERIES_OF("13/05/2021", "05/14/2021") + "15/05/2021,3",
        WELL | DAYS,
    ),
    "row 3: .*'2021-02-30' is not a date": (SERIES_OF("2021-02-03", "2021-02-30"), WELL | DAYS),
    "times of day": ("time,level\n09:00,1\n", WELL | DAYS),
    "duplicate.*not used: 'date'": (SERIES_OF("2021-05-01", "2021-05-02"), WELL),
    "row 3: it has 2 cells": ("t north 7\n1 2 3\n2 5\n", {"stations": WELLS, "quantity": "u"}),
    "row 3: x is missing": ("quantity,x,value\nu,1,2\nu;2;3\n", {}),
    "row 3: the x -9999 looks like a fill": ("quantity,x,value\nu,1,2\nu,-9999,3\n", {}),
    "row 3: 'Total' looks like a row of totals": (
        "well,x,level\nA,1,2\nTotal,1,2\n",
        {"quantity": "level"},
    ),
    "times are in h and in min": ("t,level,time unit\n1,2,h\n2,2,min\n", WELL),
    "is not a text table": (bytes(range(1, 256)), {}),
    "all 2 values are gaps": (values("", "NA"), {}),
    "in m, but their standard deviation is in s": ("quantity,value (m),sd (s)\nu,1,2\n", {}),
    "in m3/m3, but their standard deviation is in %": (
        "quantity,value (m3/m3),sd (%)\nu,1,2\n",
        {},
    ),
    "in kPa here and in m": ("quantity,x,value,unit\nu,1,2,m\nu,2,3,kPa\n", {}),
    "in m bgl here and in m asl": ("quantity,x,value,unit\nu,1,2,m asl\nu,2,3,m bgl\n", {}),
    "two places for the station '1'": (SERIES["plain"], {"stations": {1: 0, "1": 2}}),
    "not a readable gzip": (gzip.compress(b"time,level\n1,2\n")[:-12], {}),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusal_names_the_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSALS[cause][0], **REFUSALS[cause][1])


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize("last", ["", "\n", "# end\n", "time,level\n", "-1,NA"])
def test_a_long_file_gives_every_number_to_the_bit(read, separator, last):
    levels = np.random.default_rng(0).standard_normal(1200) * 100
    text = "time,level\n" + "".join(f"{i},{x!r}\n" for i, x in enumerate(levels.tolist())) + last
    text = text.replace(",", separator).replace(".", "," if separator == ";" else ".")
    table = read(text, **WELL)
    assert table.value.tolist() == levels.tolist()
    assert (table.row - 2).tolist() == table.time.tolist() == list(range(1200))


def test_limits_hold_for_gzip_and_for_wide_tables(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(gzip.compress(bytes(1001)))
    monkeypatch.setattr(sheets, "MAX_ROWS", 5)
    with pytest.raises(InputError, match="limit of 5 rows"):
        read("t,north,7\n1,2,3\n2,2,3\n3,2,3\n", stations=WELLS, quantity="u")


def test_flags_read_a_file_and_are_recorded(tmp_path):
    file = tmp_path / "levels.csv"
    file.write_text('dt,tm,"level, raw",z\n2021-05-02,06:00,7,0\n2021-05-03,06:00,-1e30,0\n')
    words = ["run", "tracer", "--out", "o", "--data", str(file), "--quantity", "u"]
    words += ["--columns", "time=dt+tm,value=level, raw", "z=none", "--position", "-3,-4.5"]
    words += ["--origin", "2021-05-01", "--time-unit", "h"]
    with pytest.raises(InputError, match="fill value.*--missing"):
        flags.read_data(make_parser().parse_args(words), file)
    arguments = make_parser().parse_args([*words, "--missing", "-1e30"])
    for given in (arguments, make_parser().parse_args(run._command(arguments)[1:])):
        table = flags.read_data(given, given.data)
        assert table.to_csv() == "quantity,x,y,time,value\nu,-3.0,-4.5,30.0,7.0\n"
    assert len(flags.read_data(make_parser().parse_args([*words, "--missing", "none"]), file)) == 2
    with pytest.raises(InputError, match="--position .*need --data"):
        flags.read_problem(make_parser().parse_args(["check", "tracer", "--position", "-1", "2"]))


def test_another_command_takes_some_of_the_flags(tmp_path):
    (tmp_path / "wells").write_text("well,E,N\nA,1,2\n")
    parser = argparse.ArgumentParser()
    flags.add_reading(parser, omit=["quantity"])
    parser.add_argument("--quantity")
    arguments = parser.parse_args(["--columns", "x=E,y=2", "--quantity", "its own"])
    table = flags.read_data(arguments, tmp_path / "wells", columns={"value": None}, quantity="u")
    assert table.to_csv() == "quantity,station,x,y,value\nu,A,1.0,2.0,0.0\n"


@pytest.mark.skipif(not (DATA / "leaky_pumping").exists(), reason="the public data are absent")
def test_measured_pumping_tests_need_no_glue():
    import pandas as pd

    file = DATA / "leaky_pumping" / "dalem_p30.txt"
    table = read_observations(file, quantity="head", position=30, time_unit="s")
    np.testing.assert_array_equal(np.c_[table.time, table.value], np.loadtxt(file) * [86400, 1])
    file, wells = (DATA / f"crosswell_pumping/horkheim_{n}.csv" for n in ("drawdown", "wells"))
    columns = {"station": "observed", "experiment": "pumped"}
    table = read_observations(file, quantity="drawdown", stations=wells, columns=columns)
    rows = pd.read_csv(file).merge(pd.read_csv(wells), "left", left_on="observed", right_on="well")
    rows = rows.iloc[table.row - 2]
    assert (len(table), table.experiment.tolist()) == (1156, rows.pumped.tolist())
    expected = rows[["x_m", "y_m", "time_s", "drawdown_m"]]
    np.testing.assert_allclose(np.c_[table.coordinates, table.time, table.value], expected)
