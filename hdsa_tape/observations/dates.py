"""From dates and clock times to a number of time units since an origin.

01/02/2020 is read only if another date in its column settles the order of day and month, or if the
column's name states it, as `date (dd/mm/yyyy)` does. A year of two digits takes the century that
brings it within 30 years of the origin, or else lies in 1969 to 2068.

A date's zone is the one that follows it; or else that in a column such as `tz_cd`, in the header or
in a title about times; or else UTC. An origin without a zone is in the one that the file names, and
in UTC if the dates only carry offsets. If the file names several zones, the origin needs its own.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.observations import units, zones
from hdsa_tape.observations.entries import Codes, coded
from hdsa_tape.observations.numerals import Cell, is_gap
from hdsa_tape.observations.request import Request

Floats = NDArray[np.float64]
Faults = list[tuple[int, str]]
DAY = 86400.0
NEAR_YEARS = 30
"""A year of two digits takes the century that brings it this near to the origin, if one does."""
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
    r"\(?(z|(?:z|utc|gmt)? ?[+-]\d{1,2}:?(?:\d\d)?|utc|gmt|(?-i:[A-Z]{2,3}[TZK])|\w+/[\w/+-]+)?"
    r"(?(5)\)?(?: ?\[.+\])?)",
    re.IGNORECASE,
)
_SINCE = re.compile(
    r"(\w+) since (.*(?:\d{4}|\d[-/.]\d|\d[- ]?[a-z]{3}[- ]?\d\d).*)", re.IGNORECASE
)
_EPOCH = re.compile(
    r"(\d{3,4}|\d)-(\d\d?)-(\d\d?)(?:[T ](\d\d?)(?::(\d\d?)(?::([\d.]+))?)?)?(?!\d) ?(.*)"
)
_ORDERS = {"dmy": "dd/mm/yyyy", "mdy": "mm/dd/yyyy", "ymd": "yy/mm/dd"}
_REAL_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")


@dataclass
class _Moments:
    """Dates as a clock showed them: days since 1970, seconds of the day, and the zone if stated."""

    days: Floats
    seconds: Floats
    zones: NDArray[Any]
    faults: Faults
    notes: list[str]


def is_clock(cell: Cell) -> bool:
    """Return whether a cell is a time of day."""
    return isinstance(cell, str) and bool(_CLOCK.fullmatch(cell.strip()))


def is_date(cell: Cell) -> bool:
    """Return whether a cell has the form of a date, with or without a time of day."""
    if not isinstance(cell, str) or len(cell) > 80:
        return False
    day = _split(cell.strip())[0]
    return any(form.fullmatch(day) for form in (_FIGURES, _NAMED, _ISO))


def order_of(unit: str) -> str | None:
    """Return the order of day, month and year that a header states, as in "date (dd/mm/yyyy)"."""
    found = re.search(r"\b([dmytj])\1*[-/. ]([dmytj])\2*[-/. ]([dmytj])", unit.lower())
    order = "".join(found.groups()).replace("t", "d").replace("j", "y") if found else None
    return order if order in _ORDERS else None


def is_since(unit: str) -> bool:
    """Return whether a unit counts from a date, as "days since 2020-01-01" does."""
    return bool(_SINCE.fullmatch(unit))


def require_origin(source: str, example: Cell, request: Request) -> None:
    """Refuse dates unless the user has said how they become the model's times."""
    if request.origin is None or request.time_unit is None:
        raise InputError(
            f"{source} has dates, such as {example!r}, where the model needs numbers. Give the "
            "date of time 0 with origin= and the model's unit of time with time_unit=, as in "
            'origin="2020-03-01", time_unit="d"'
        )


def elapsed(
    stamps: Sequence[str], stated: Any, order: str | None, request: Request, notes: list[str]
) -> tuple[Floats, Faults]:
    """Return the times since the origin, NaN at a gap, and the index and fault of each bad date.

    `stated` is the zone of dates that have none of their own: one for all, or one a row.
    """
    start, start_zone = _moment(request.origin, "origin=")
    read = _parse(stamps, order, start.year)
    if read.faults:
        return read.days, read.faults
    notes += read.notes
    dated = np.flatnonzero(~np.isnan(read.days))
    names, codes, named = _zones_of(read.zones[dated], stated, dated, request.time_zone)
    if start_zone and not names.any():
        notes.append("the dates name no time zone and are taken as UTC; time_zone= can name one")
    elif (named or not start_zone) and any(zones.zone_of(n) != UTC for n in names if n):
        shown = ", ".join(zones.described(name or "UTC") for name in names[:5])
        taken = zones.described(start_zone or (named or ["UTC"])[0])
        notes.append(f"the time zone of the dates is {shown}, and that of origin= is {taken}")
    if named and not start_zone:
        named.sort(key=lambda name: name != names[codes[0]])  # the first date's is the likeliest
        start_zone = named[0]
        if len({zones.zone_of(name) or name for name in named}) > 1:
            cause = (
                f"the dates are in the time zones {named[0]} and {named[1]}; say which origin= "
                f"is in, as in origin='{start:%Y-%m-%d %H:%M} {named[0]}'"
            )
            return read.days, [(dated[np.argmax(names[codes] == named[1])], cause)]

    ahead = np.zeros(len(stamps))
    # Any zone will do for one that is unknown, if the origin and all the dates share it.
    if names.tolist() != [start_zone] or zones.zone_of(start_zone):
        for code, name in enumerate(names):
            rows = dated[codes == code]
            if not (zone := zones.zone_of(name or "UTC")):
                cause = f"the time zone {name!r} is not known; give it with time_zone='UTC+1'"
                return read.days, [(rows[0], cause + " or time_zone='Europe/Paris'")]
            ahead[rows] = zones.offsets(zone, read.days[rows] * DAY + read.seconds[rows])
        start = _in_utc(start, start_zone, "origin=")
    cause = "is in an hour that its time zone skips or repeats; give an offset, or time_zone="
    faults = [(i, f"{stamps[i]!r} {cause}") for i in np.flatnonzero(np.isnan(ahead)).tolist()]
    since = start - datetime(1970, 1, 1)
    within = read.seconds - ahead - (since.seconds + since.microseconds / 1e6)
    return ((read.days - since.days) * DAY + within) / _seconds(str(request.time_unit)), faults


def _zones_of(
    own: NDArray[Any], stated: Any, rows: Indices, option: str | None
) -> tuple[NDArray[Any], Codes, list[str]]:
    """Return the distinct zones, each date's index among them, and those that the origin may have.

    An offset after a date only makes that date exact. It says nothing of the user's clock.
    """
    if option:  # it also says what an abbreviation means
        stated = option
        own = np.array([name if zones.is_offset(name) else "" for name in own], object)
    beside = stated if isinstance(stated, str) else stated[rows]
    each = np.where(own == "", beside, own)
    named = {name for name in set(own) if not zones.is_offset(name)}
    named |= {*each[own == ""], option or ""}
    if isinstance(stated, str) and zones.zone_of(stated) and not any(named):
        named.add(stated)
    return *coded(each, len(rows), str), sorted(named - {""})


def recounted(
    times: Floats, unit: str, calendar: str, request: Request, notes: list[str]
) -> Floats:
    """Return times in a unit such as "days since 2020-01-01" as times since the origin."""
    import cftime

    dated: Any = cftime.datetime
    step, _, text = re.split(r"(?i)( since )", unit, maxsplit=1)
    # A year or a month has no one length.
    if units.kind_of(step) != "time" or _seconds(step) > 7 * DAY:
        raise InputError(f"times in {unit!r} cannot be read as dates; convert them to days")
    start, zone = _moment(request.origin, "origin=")
    start = _in_utc(start, zone or request.time_zone, "origin=")
    # cftime's own parser passes over what it does not know, such as a zone of -6:00.
    if (found := _EPOCH.fullmatch(text)) and zones.zone_of(found[7] or "UTC"):
        *fields, second, zone = found.groups("0")
    else:
        moment, zone = _moment(text, f"the unit {unit!r}")
        fields = [*map(str, moment.timetuple()[:5])]
        second = f"{moment:%S.%f}"
    ahead = start - _in_utc(start, zone or request.time_zone, f"the unit {unit!r}")
    try:
        epoch = dated(*map(int, fields), calendar=calendar)
        first = dated(*start.timetuple()[:6], start.microsecond, calendar=calendar)
        lead = (epoch - first - ahead).total_seconds() + float(second)
    except (ValueError, TypeError) as error:
        cause = f"times in {unit!r} cannot be counted from origin= in the calendar {calendar!r}"
        raise InputError(f"{cause}: {error}") from None
    if epoch.year < 1583 and epoch.calendar == "standard":
        notes.append(f"the date in {unit!r} is taken as one of the Julian calendar, as CF has it")
    if calendar not in _REAL_CALENDARS:
        notes.append(
            f"origin= is taken as a date of the calendar {calendar!r}, and days as its own"
        )
    return (times * _seconds(step) + lead) / _seconds(str(request.time_unit))


def durations(cells: Sequence[str], time_unit: str) -> tuple[Floats, Faults]:
    """Return spans such as 26:10:00 or "1 day, 2:10:00" in a unit, with the faults as `elapsed`."""
    import pandas as pd

    whole = [cell.replace("day,", "day") if cell.count(":") == 2 else "" for cell in cells]
    seconds = pd.to_timedelta(whole, errors="coerce").total_seconds().to_numpy()
    failed = (i for i in np.flatnonzero(np.isnan(seconds)).tolist() if not is_gap(cells[i]))
    return seconds / _seconds(time_unit), [(i, f"{cells[i]!r} is not h:mm:ss") for i in failed]


def _seconds(unit: str) -> float:
    return (units.conversion(unit, "s") or (math.nan,))[0]


def _moment(given: Any, name: str) -> tuple[datetime, str]:
    read = _parse([str(given).strip()], None, None)
    if read.faults or np.isnan(read.days[0]) or not -719_000 < read.days[0] < 2_932_000:
        raise InputError(f"{name} needs a date such as 2020-03-01 09:30, not {given!r}")
    return datetime(1970, 1, 1) + timedelta(read.days[0], read.seconds[0]), read.zones[0]


def _in_utc(moment: datetime, zone_name: str | None, name: str) -> datetime:
    if not (zone := zones.zone_of(zone_name or "UTC")):
        raise InputError(f"{name} has the unknown time zone {zone_name!r}; write it as +01:00")
    return moment - (zone.utcoffset(moment) or timedelta())


def _split(stamp: str) -> tuple[str, str]:
    found = _STAMP.fullmatch(stamp)
    return (found[1], found[2]) if found else (stamp, "")


def _parse(stamps: Sequence[str], order: str | None, near: int | None) -> _Moments:
    """Read dates, with years of two digits near a given one. Each day and clock is parsed once."""
    import pandas as pd

    if all(map(_PLAIN.fullmatch, stamps)):
        halves = [[stamp[:10] for stamp in stamps], [stamp[11:] for stamp in stamps]]
    else:
        parts = {stamp: _split(stamp) for stamp in set(stamps)}
        halves = [[parts[stamp][i] for stamp in stamps] for i in (0, 1)]
    (on, dates), (at, clocks) = (pd.factorize(np.array(half, object)) for half in halves)
    known, unsettled = _days([text for text in dates if not is_gap(text)], order, near)
    days, within = np.divmod([known.get(text, np.nan) for text in dates], DAY)
    shown, zone_names = zip(*map(_clock, clocks), strict=True)
    seconds = np.array(shown)[at] + within[on]
    compact_utc = np.array([text.endswith("Z") for text in dates])[on]
    read = _Moments(days[on], seconds, np.array(zone_names, object)[at], [], [])
    read.zones[compact_utc] = "Z"

    failed = (i for i in np.flatnonzero(np.isnan(seconds)).tolist() if not is_gap(stamps[i]))
    read.faults = [(i, f"{stamps[i].strip()[:40]!r} is not a date") for i in failed]
    if short := sorted((known[text], text) for text in known if not re.search(r"\d{4}", text)):
        first, last = ((date(1970, 1, 1) + timedelta(seconds=short[i][0])).year for i in (0, -1))
        years = str(first) if first == last else f"{first} to {last}"
        read.notes.append(f"the years have two digits, and are taken as {years}")
        if last - first >= 100:
            unsettled = short[-1][1], f"the century of {short[-1][1]!r} is open; write four digits"
    if unsettled:
        read.faults = [(halves[0].index(unsettled[0]), unsettled[1])]
    return read


def _clock(clock: str) -> tuple[float, str]:
    """Return the second of the day, and the zone that follows it."""
    if not (found := _CLOCK.fullmatch(clock)):
        return math.nan if clock else 0.0, ""
    hours, minutes, seconds, half, zone = found.groups("")
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", ".") or 0)
    if total > DAY or (half and int(hours) > 12):
        return math.nan, ""
    return total, re.sub(r"(?<=[+-])(?=\d{3}$)", "0", zone.strip(" :"))


def _full_year(digits: str, near: int | None) -> str:
    if len(digits) != 2:
        return digits
    if near is not None:
        away = (int(digits) - near + 50) % 100 - 50
        if abs(away) <= NEAR_YEARS:
            return str(near + away)
    return ("19" if int(digits) >= 69 else "20") + digits  # as POSIX has it


def _days(
    dates: list[str], order: str | None, near: int | None
) -> tuple[dict[str, float], tuple[str, str] | None]:
    """Return each date's second since 1970; and one whose order is open, with what to say of it."""
    figures = {text: found.group(1, 3, 4) for text in dates if (found := _FIGURES.fullmatch(text))}
    year_first = [text for text, parts in figures.items() if len(parts[0]) == 4]
    days = _by_pandas({text: "-".join(figures.pop(text)) for text in year_first}, "%Y-%m-%d")
    compact = {t: re.sub(r"^(\d{8})(?=\d)", r"\1T", t) for t in dates if _ISO.fullmatch(t)}
    named = {
        text: text[: found.start(1)] + _full_year(found[1], near) if found[1] else text
        for text in dates
        if (found := _NAMED.fullmatch(text))
    }
    days |= _by_pandas(compact, "ISO8601") | _by_pandas(named, "mixed")

    readings = {}
    orders = [order] if order else list(_ORDERS)
    for name in orders:
        y, m, d = map(name.index, "ymd")
        texts = {t: f"{_full_year(p[y], near)}-{p[m]}-{p[d]}" for t, p in figures.items()}
        readings[name] = _by_pandas({t: x for t, x in texts.items() if x[4] == "-"}, "%Y-%m-%d")
    best = max(readings, key=lambda name: len(readings[name]))
    for name, other in readings.items():
        if len(other) == len(readings[best]) and other != readings[best]:
            text = next(text for text in readings[best] if other.get(text) != readings[best][text])
            return days, (
                text,
                f"{text!r} may be {_ORDERS[best]} or {_ORDERS[name]}; state which after the "
                "column's name or number, in the header or in columns=, as in "
                f"'date ({_ORDERS[best]})' or '0 ({_ORDERS[best]})'",
            )
    return days | readings[best], None


def _by_pandas(texts: dict[str, str], how: str) -> dict[str, float]:
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about formats, which the patterns above have settled
        moments = pd.to_datetime(pd.Series(texts, dtype=object), "coerce", format=how, utc=True)
    seconds = moments.dropna().dt.as_unit("s").astype("int64")
    return seconds.astype(float).to_dict()
