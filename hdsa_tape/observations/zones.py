"""Time zones, as headers, columns and dates spell them.

A zone is written as `+02:00`, `UTC+2`, `EST` or `Europe/Paris`. Abbreviations are fixed offsets,
and `CST` is North America's. A vague one, such as `local` or `IST`, is no zone.
"""

from __future__ import annotations

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

_ABBREVIATIONS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "CST MDT",
    -5: "EST CDT",
    -4: "AST EDT",
    -3: "ADT",
    0: "UTC GMT UT WET",
    1: "CET MEZ BST WEST",
    2: "CEST MESZ EET SAST",
    3: "EEST MSK",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
"""No library has these, as some have a second meaning. So a note says which offset was taken."""
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
_OFFSET = re.compile(
    r"(?:UTC|GMT|Z)? ?(?:([+-]?) ?(\d\d?\.\d+|\d\d?(?!\d)|\d\d)(?::?([0-5]\d))?(?: ?h)?)?",
    re.IGNORECASE,
)
_AREAS = "Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US"
_SHORT = "|".join(_HOURS)
_EXACT = re.compile(
    r"(?<![A-Za-z])(?:(?i:(?:UTC|GMT)(?: ?[+-] ?\d[\d:.]*(?<=\d)|[_a-z]*\d+|(?![a-z])))"
    rf"|(?<![\d-])[+-]\d\d:?\d\d(?![\d-])|(?:{_AREAS})/[\w/+-]+"
    # In prose, "west" and "est" are words.
    rf"|(?:{_SHORT}|(?<=[_(\[])(?i:{_SHORT}))(?![A-Za-z]))"
)
_LABELLED = re.compile(
    r"(?i)(?:time.?zone|\btz|(?:utc|gmt).offset|offset (?:from|to) (?:utc|gmt))"
    r"(?:[ _(\[]+(?:h|hrs?|hours|min|minutes|s|sec|seconds)\b)?[^\w+-]+([+-]?)(?=\d)"
)
_VAGUE = re.compile(
    r"(?<![A-Za-z])(?:(?i:local|ist|l[sd]?t|(?:[a-z]+ )?(?:standard|daylight|summer) time)|[ECMP]T"
    # A "Central well field" is no zone.
    r"|(?i:(?:eastern|central|mountain|pacific)(?! (?!time|standard|daylight|europe)[a-z]))"
    r"|(?<=[(\[])[A-Z]{2,3}T)(?![A-Za-z])"
)


@lru_cache(256)
def zone_of(name: str) -> tzinfo | None:
    """Return the zone of an offset, an abbreviation or an IANA name; None if it is none of them."""
    hours = _HOURS.get(name.upper())
    if name and (found := _OFFSET.fullmatch(name)):
        sign, whole, minutes = found.groups("0")
        hours = (float(whole) + int(minutes) / 60) * (-1 if sign == "-" else 1)
    if hours is not None:
        return timezone(timedelta(hours=hours)) if abs(hours) <= 14 else None
    try:
        return ZoneInfo(name) if "/" in name else None
    except (KeyError, ValueError, OSError):
        return None


def is_offset(name: str) -> bool:
    """Return whether a zone is written as in ISO 8601: Z, +02:00, or the like."""
    return bool(name and _OFFSET.fullmatch(name))


def named_in(text: str) -> str:
    """Return the zone that a text names, or "". It may be too vague to use, as "local" is."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z]{3})", " ", text.replace("−", "-"))
    spaced = _LABELLED.sub(lambda found: " UTC" + (found[1] or "+"), spaced)
    spaced = re.sub(r"\(([+-]\d\d?)\)", r"(UTC\1)", spaced)
    spaced = re.sub(r"(?i)\bnot (?:in )?(?:local(?: standard)?|standard|summer)\b", "", spaced)
    names = _EXACT.findall(spaced)
    if all(zone_of(name) == UTC for name in names):  # as in "local time, not UTC"
        names += _VAGUE.findall(spaced)
    return " or ".join({zone_of(name) or name: name for name in names}.values())


def described(name: str) -> str:
    """Return a zone for a note, with the offset that an abbreviation is taken for."""
    return f"{name} (UTC{_HOURS[name.upper()]:+g})" if _HOURS.get(name.upper()) else name


def offsets(zone: tzinfo, clock: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the seconds by which a zone's clocks are ahead, when they show these since 1970.

    It is NaN in the hour that a change of the clocks skips or repeats.
    """
    if (fixed := zone.utcoffset(None)) is not None:
        return np.full(len(clock), fixed.total_seconds())
    import pandas as pd

    shown = pd.to_datetime(np.floor(clock), unit="s")
    placed = shown.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    return (shown - placed.tz_convert(None)).total_seconds().to_numpy()
