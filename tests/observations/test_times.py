"""Time zones, centuries, durations and the units that a column's name states."""

import datetime

import pytest

from hdsa_tape import InputError

WELL = {"quantity": "level", "position": (3, -4)}
NOON = WELL | {"origin": "2019-07-08 12:00Z", "time_unit": "h"}


def series(header, first="2019-07-08 14:00", second="2019-07-08 15:30"):
    return f"{header},level\n{first},1\n{second},2\n"


@pytest.mark.parametrize(
    ("header", "ahead"),
    [
        ("time (UTC+2)", 2),
        ('"Date Time, GMT-03:30"', -3.5),
        ("datetime [UTC + 5.75]", 5.75),
        ("Timestamp (EST)", -5),
        ("time_cet", 1),
        ("DateTimeAEST", 10),
        ("time (+0100)", 1),
        ("date (Europe/Lisbon)", 1),
        ("local time (UTC−4)", -4),
        ("time_utc", 0),
        ("# Time zone: America/Denver\ntime", -6),
        ("# All times are in PST\n# made 2020-01-01 10:00 CET\ntime", -8),
        ("UTC offset,-7\ntime", -7),
        ("# UTC offset (hours): -7\ntime", -7),
        ("# Offset from UTC: -7\ntime", -7),
        ("time (+02)", 2),
        ("# All times are in UTC (not local time)\ntime", 0),
        ("# Time series from the Central well field\ntime", 0),
        ("# dates from the west well, in uS/cm\ntime", 0),
    ],
)
def test_a_zone_above_the_dates(read, header, ahead):
    assert read(series(header), **NOON).time.tolist() == [2 - ahead, 3.5 - ahead]


def test_a_zone_in_the_row_of_units_or_above_the_clocks(read):
    assert read("time,level\nUTC+1,m\n2019-07-08 14:00,1\n", **NOON).time.tolist() == [1]
    assert read("date,time (MDT),level\n2019-07-08,14:00,1\n", **NOON).time.tolist() == [8]


@pytest.mark.parametrize(
    ("name", "summer", "winter"),
    [
        ("tz_cd", "CEST", "CET"),
        ("remark", "CEST", "CET"),
        ("Time Zone", "UTC+2", "UTC+1"),
        ("utc_offset", "2", "1"),
        ("offset", "+02:00", "+01:00"),
        ("zone", "+2", "+1"),
        (None, " CEST", " CET"),
        (None, " (CEST)", " (CET)"),
        (None, "+0200", "+01:00[Europe/Rome]"),
    ],
)
def test_a_zone_in_each_row_across_a_change_of_the_clocks(read, name, summer, winter):
    stamp = "2019-10-27 02:30" + ("," if name else "")
    text = series(f"time,{name}" if name else "time", stamp + summer, stamp + winter)
    assert read(text, **NOON | {"origin": "2019-10-27 00:00Z"}).time.tolist() == [0.5, 1.5]


def test_an_origin_without_a_zone_is_in_the_one_that_the_file_names(read):
    local = NOON | {"origin": "2019-07-08 12:00"}
    for header in ("time (UTC-5)", "time (local)", "time (Asia/Tokyo)"):
        table = read(series(header), **local)
        assert table.time.tolist() == [2, 3.5]
        assert "time zone" in table.notes[0]
    spring = series("time (Europe/Oslo)", "2019-03-31 01:00", "2019-03-31 03:00")
    assert read(spring, **local | {"origin": "2019-03-31"}).time.tolist() == [1, 2]


def test_the_option_settles_a_zone(read):
    for header in ("time", "time (local)", "time (IST)", "time (CST)"):
        assert read(series(header), time_zone="UTC+8", **NOON).time.tolist() == [-6, -4.5]
    assert "time_zone=" in read(series("time"), **NOON).notes[0]


@pytest.mark.parametrize(
    ("text", "origin", "cause"),
    [
        (series("time (local)"), None, "row 2: .*'local' is not known.*time_zone="),
        (series("time (IST)"), None, "'IST' is not known"),
        (series("time (EST/EDT)"), None, "'EST or EDT' is not known"),
        (series("time (Alaska Standard Time)"), None, "'Alaska Standard Time' is not known"),
        (series("# UTC offset (min): -420\ntime"), None, "is not known"),
        (series("time_utc_minus_5"), None, "is not known"),
        ("time,tz,level\n2019-07-08 14:00,-300,1\n", None, "'-300' is not known"),
        (series("time (Europe/Oslo)", "2019-10-27 02:30"), None, "row 2: .*skips or repeats"),
        (series("time", "2019-03-01 02:30 EST", "2019-04-01 02:30 EDT"), "2019-03-01", "0 EST'"),
    ],
)
def test_a_zone_that_is_open_is_refused(read, text, origin, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **NOON | {"origin": origin or NOON["origin"]})


@pytest.mark.parametrize(
    ("header", "first", "second", "origin", "dates"),
    [
        ("date", "31-Dec-62", "2-Jan-63", (1962, 12, 1), [(1962, 12, 31), (1963, 1, 2)]),
        ("date (dd/mm/yy)", "31/12/68", "01/01/69", (1968, 1, 1), [(1968, 12, 31), (1969, 1, 1)]),
        ("date (mm/dd/yy)", "12/31/99", "1/1/00", (2000, 1, 1), [(1999, 12, 31), (2000, 1, 1)]),
        ("date", "5 May 22", "6 May 22", (1970, 1, 1), [(2022, 5, 5), (2022, 5, 6)]),
    ],
)
def test_two_digits_are_a_year_near_the_origin(read, header, first, second, origin, dates):
    origin = datetime.date(*origin)
    table = read(series(header, first, second), **WELL, origin=origin, time_unit="d")
    assert table.time.tolist() == [(datetime.date(*date) - origin).days for date in dates]
    assert "two digits" in table.notes[0]


def test_the_order_of_a_date_follows_a_column_s_number(read):
    options = WELL | {"origin": "2017-04-01", "time_unit": "d"}
    text = "B7 04/05/2017 06:00 1.5\n"
    for time in (["1 (mm/dd/yyyy)", 2], "1 (mm/dd/yyyy UTC+1)+2"):
        assert read(text, columns={"time": time, "value": 3}, **options).time.tolist() == [4.25]
    with pytest.raises(InputError, match=r"may be .* '0 \(dd/mm/yyyy\)'"):
        read(text, columns={"time": [1, 2], "value": 3}, **options)


@pytest.mark.parametrize(
    "name",
    [
        "Minutes",
        "ElapsedMin",
        "tmin",
        "mins_after_start",
        "Time (minutes since pumping began)",
        "Elapsed minutes",
        "minute of day",
        "Minuten",
        "time (min since test 2)",
    ],
)
def test_a_unit_anywhere_in_the_name_of_the_time(read, name):
    text = series(name, 30, 90)
    assert read(text, columns={"time": 0}, time_unit="h", **WELL).time.tolist() == [0.5, 1.5]


def test_times_without_a_unit_are_owned_up_to(read):
    assert read(series("Days", 1, 2), time_unit="h", **WELL).time.tolist() == [24, 48]
    table = read(series("Dauer", 1, 2), columns={"time": "Dauer"}, time_unit="h", **WELL)
    assert "no unit" in table.notes[0]
    with pytest.raises(InputError, match="10 s cannot be converted"):
        read(series("time (10 s)", 1, 2), time_unit="h", **WELL)
    with pytest.raises(InputError, match="hh cannot be converted"):
        read(series("time (hh)", 1, 2), time_unit="h", **WELL)


def test_durations_are_no_times_of_day(read):
    text = "date,elapsed time,level\n2019-07-08,00:30:00,1\n2019-07-09,26:15:00,2\n"
    assert read(text, time_unit="h", **WELL).time.tolist() == [0.5, 26.25]
    with pytest.raises(InputError, match="durations.*time_unit="):
        read(text, **WELL)
    with pytest.raises(InputError, match="row 2: .*'01:30' is not h:mm:ss"):
        read(series("elapsed", "01:30", "02:30"), time_unit="h", **WELL)


def test_a_title_s_zone_above_counted_times_is_owned_up_to(read):
    text = series("# Time zone: EST\ntime (hours since 2019-07-08)", 14, 15)
    assert "EST is not applied" in read(text, **NOON).notes[0]
    assert read(text, time_zone="EST", **NOON).time.tolist() == [7, 8]
