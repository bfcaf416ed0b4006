"""From dates and clock times to a number of time units since an origin."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import units
from hdsa_tape.observations.numerals import Cell, is_gap

Floats = NDArray[np.float64]
Faults = list[tuple[int, str]]
DAY = 86400.0
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_FIGURES = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})")
_NAMED = re.compile(
    rf"\d{{1,2}}\.?[-/ ]?{_MONTH}[-/ ,]*(\d{{4}}|\d\d)|{_MONTH} \d{{1,2}},? \d{{4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d{{1,2}}",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}-[01]\d|[12]\d{3}[01]\d[0-3]\d(?:T?\d{4}(?:\d\d)?Z?)?")
_PLAIN = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\S+")
_STAMP = re.compile(r"(.*?\d)[Tt_ ,]+(\d{1,2}:\d.*)")
_CLOCK = re.compile(
    r"(\d{1,2}):([0-5]?\d)(?::([0-6]?\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?"
    r"(?:z|utc|gmt)? ?(?:([+-])(\d{1,2}):?(\d\d)?)?",
    re.IGNORECASE,
)
_SINCE = re.compile(r"(\w+) since (.+)", re.IGNORECASE)
_ORDERS = {"dmy": "dd/mm/yyyy", "mdy": "mm/dd/yyyy", "ymd": "yy/mm/dd"}


def is_clock(cell: Cell) -> bool:
    """Return whether a cell is a time of day."""
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell.strip()))


def is_date(cell: Cell) -> bool:
    """Return whether a cell has the form of a date, with or without a time of day."""
    if not isinstance(cell, str) or len(cell) > 60:
        return False
    day = _split(cell.strip())[0]
    return any(form.fullmatch(day) for form in (_FIGURES, _NAMED, _ISO))


def order_of(unit: str) -> str | None:
    """Return the order of day, month and year that a header states, as in "date (dd/mm/yyyy)"."""
    found = re.match(r"([dmytj])\1*[-/. ]([dmytj])\2*[-/. ]([dmytj])", unit.lower())
    order = "".join(found.groups()).replace("t", "d").replace("j", "y") if found else None
    return order if order in _ORDERS else None


def is_since(unit: str) -> bool:
    """Return whether a unit counts from a date, as "days since 2020-01-01" does."""
    return bool(_SINCE.fullmatch(unit))


def require_origin(source: str, example: Cell, origin: Any, time_unit: str | None) -> None:
    """Refuse dates unless the user has said how they become the model's times."""
    if origin is None or time_unit is None:
        raise InputError(
            f"{source} has dates, such as {example!r}, where the model needs numbers. Give the "
            "date of time 0 with origin= and the model's unit of time with time_unit=, as in "
            'origin="2020-03-01", time_unit="d"'
        )


def elapsed(
    stamps: Sequence[str], origin: Any, time_unit: str, order: str | None = None
) -> tuple[Floats, Faults]:
    """Return the times since the origin, NaN at a gap, and the index and fault of each bad date."""
    day, second = _moment(origin, "origin=")
    days, seconds, faults = _parse(stamps, order)
    return ((days - day) * DAY + (seconds - second)) / _seconds(time_unit), faults


def recounted(times: Floats, unit: str, origin: Any, time_unit: str) -> Floats:
    """Return times in a unit such as "days since 2020-01-01" as times since the origin."""
    step, _, epoch = re.split(r"(?i)( since )", unit, maxsplit=1)
    day, second = _moment(origin, "origin=")
    first, at = _moment(epoch, f"the unit {unit!r}")
    # Before 1583 the calendars differ, and a year or a month has no one length.
    if units.kind_of(step) != "time" or _seconds(step) > 7 * DAY or first < -141349:
        raise InputError(f"times in {unit!r} cannot be read as dates; convert them to days")
    return (times * _seconds(step) + ((first - day) * DAY + (at - second))) / _seconds(time_unit)


def _seconds(unit: str) -> float:
    return (units.conversion(unit, "s") or (math.nan,))[0]


def _moment(date: Any, name: str) -> tuple[float, float]:
    days, seconds, faults = _parse([str(date).strip()], None)
    if faults or np.isnan(days[0]):
        raise InputError(f"{name} needs a date such as 2020-03-01 09:30, not {date!r}")
    return days[0], seconds[0]


def _split(stamp: str) -> tuple[str, str]:
    found = _STAMP.fullmatch(stamp)
    return (found[1], found[2]) if found else (stamp, "")


def _parse(stamps: Sequence[str], order: str | None) -> tuple[Floats, Floats, Faults]:
    """Return days since 1970 and seconds of the day in UTC. Each day and clock is parsed once."""
    if all(map(_PLAIN.fullmatch, stamps)):
        dates = [stamp[:10] for stamp in stamps]
        clocks = [stamp[11:] for stamp in stamps]
    else:
        parts = {stamp: _split(stamp) for stamp in set(stamps)}
        dates, clocks = ([parts[stamp][i] for stamp in stamps] for i in (0, 1))
    day_of, unsettled = _days([date for date in dict.fromkeys(dates) if not is_gap(date)], order)
    second_of = {clock: _second(clock) for clock in set(clocks)}
    distinct = {date: i for i, date in enumerate(set(dates))}
    index = np.fromiter(map(distinct.__getitem__, dates), int, len(dates))
    days, within = np.array([day_of.get(date, (np.nan, 0.0)) for date in distinct])[index].T
    seconds = np.fromiter(map(second_of.__getitem__, clocks), float, len(clocks)) + within
    if unsettled:
        return days, seconds, [(dates.index(unsettled[0]), unsettled[1])]
    failed = (i for i in np.flatnonzero(np.isnan(days + seconds)).tolist() if not is_gap(stamps[i]))
    return days, seconds, [(i, f"{stamps[i].strip()[:40]!r} is not a date") for i in failed]


def _second(clock: str) -> float:
    if not (found := _CLOCK.fullmatch(clock)):
        return math.nan if clock else 0.0
    hours, minutes, seconds, half, sign, zone_hours, zone_minutes = found.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half in "pP")
    total = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))
    if total > DAY or (half != "0" and int(hours) > 12):
        return math.nan
    return total - (-1 if sign == "-" else 1) * (3600 * int(zone_hours) + 60 * int(zone_minutes))


def _days(
    dates: list[str], order: str | None
) -> tuple[dict[str, tuple[float, float]], tuple[str, str] | None]:
    """Return each date's day and second; and a date whose order is open, with what to say of it."""
    figures = {date: found.group(1, 3, 4) for date in dates if (found := _FIGURES.fullmatch(date))}
    year_first = [date for date, parts in figures.items() if len(parts[0]) == 4]
    days = _by_pandas(year_first, ["-".join(figures.pop(date)) for date in year_first], "%Y-%m-%d")
    for form, how in ((_ISO, "ISO8601"), (_NAMED, "mixed")):
        matching = list(filter(form.fullmatch, dates))
        days |= _by_pandas(matching, [re.sub(r"^(\d{8})(?=\d)", r"\1T", d) for d in matching], how)
    if not figures:
        return days, None

    readings: dict[str, dict[str, tuple[float, float]]] = {}
    orders = [order] if order else list(_ORDERS)
    for name in orders:
        readings[name] = {}
        for digits, year in ((4, "%Y"), (2, "%y")):
            some = [
                date for date, parts in figures.items() if len(parts[name.index("y")]) == digits
            ]
            how = "-".join(year if letter == "y" else f"%{letter}" for letter in name)
            readings[name] |= _by_pandas(some, ["-".join(figures[date]) for date in some], how)
    best = max(readings, key=lambda name: len(readings[name]))
    for name, other in readings.items():
        if len(other) == len(readings[best]) and other != readings[best]:
            date = next(date for date in readings[best] if other.get(date) != readings[best][date])
            return days, (
                date,
                f"{date!r} may be {_ORDERS[best]} or {_ORDERS[name]}; state which after the "
                f"column's name, in the header or in columns=, as in 'date ({_ORDERS[best]})'",
            )
    return days | readings[best], None


def _by_pandas(keys: list[str], texts: list[str], how: str) -> dict[str, tuple[float, float]]:
    if not texts:
        return {}
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about formats, which the patterns above have settled
        moments = pd.to_datetime(texts, format=how, errors="coerce", utc=True)
    seconds = moments.tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64).tolist()
    pairs = zip(keys, seconds, moments.isna(), strict=True)
    return {key: divmod(float(second), DAY) for key, second, failed in pairs if not failed}
