"""Quantities in time. To a model each time is a scalar of its own, called "volume at 10".

Where one number is needed, the name of a series stands for its last time.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cached_property
from itertools import pairwise, takewhile
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hdsa_tape.errors import InputError

Time = float | datetime

_SAME = 1e-9  # of a series' span: a time that is picked need agree no better


@dataclass(frozen=True)
class Timeline:
    """The times of one series, ascending. Those of a list are its positions, and `are_steps`."""

    name: str
    times: tuple[Any, ...]
    are_steps: bool = False

    @property
    def has_dates(self) -> bool:
        return isinstance(self.times[0], datetime)

    @cached_property
    def written(self) -> list[str]:
        """Each time as text, with the digits that tell them apart."""
        if self.has_dates:
            return [time.isoformat(" ").removesuffix(" 00:00:00") for time in self.times]
        if all(time.is_integer() and abs(time) < 1e15 for time in self.times):
            return [f"{time:.0f}" for time in self.times]
        for digits in range(7, 18):
            texts = [f"{time:.{digits}g}" for time in self.times]
            if len(set(texts)) == len(texts):
                break
        return texts

    @cached_property
    def keys(self) -> list[str]:
        """The name of the scalar at each time."""
        return [f"{self.name} at {time}" for time in self.written]

    def position(self, text: str) -> int | None:
        """Return the place of the time that is written so, if there is one."""
        if text in self.written:
            return self.written.index(text)
        with suppress(ValueError):
            if self.has_dates:
                return self.times.index(self._read(text))
            gaps = np.abs(np.array(self.times) - float(text))
            if gaps.min() <= _SAME * (self.times[-1] - self.times[0]):
                return int(gaps.argmin())
        return None

    def nearest(self, text: str) -> str:
        """Return the name of the time that is nearest to one that is written so, or of the last."""
        with suppress(ValueError):
            time = self._read(text)
            return self.keys[int(np.argmin([abs(own - time) for own in self.times]))]
        return self.keys[-1]

    def _read(self, text: str) -> Time:
        return _without_zone(datetime.fromisoformat(text)) if self.has_dates else float(text)

    def __str__(self) -> str:
        if len(self.times) == 1:
            return f"the one time {self.written[0]}"
        return f"{len(self.times)} times from {self.written[0]} to {self.written[-1]}"


class Moment(NamedTuple):
    """One time of a series."""

    timeline: Timeline
    position: int


@dataclass(frozen=True)
class Catalogue:
    """The `names` of a model's quantities, each series once, and the times of those."""

    names: tuple[str, ...]
    series: Mapping[str, Timeline]

    def moment(self, name: str) -> Moment | None:
        """Return the time that a name stands for, or None if it is of no series."""
        if name in self.series:
            return Moment(self.series[name], len(self.series[name].times) - 1)
        stem, _, time = name.rpartition(" at ")
        if name in self.names or stem not in self.series:
            return None
        position = self.series[stem].position(time)
        return None if position is None else Moment(self.series[stem], position)

    def key(self, name: str) -> str:
        """Return the name of the scalar that a name stands for."""
        moment = self.moment(name)
        return name if moment is None else moment.timeline.keys[moment.position]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self.names or self.moment(name) is not None)

    def __or__(self, other: Catalogue) -> Catalogue:
        names = dict.fromkeys([*self.names, *other.names])
        return Catalogue(tuple(names), {**self.series, **other.series})

    def require_times(self, other: Catalogue, where: str) -> None:
        """Refuse a quantity of both that has other times `where` the other is from."""
        for name in self.names:
            own = self.series.get(name)
            theirs = other.series.get(name)
            if own == theirs or name not in other.names:
                continue
            ours, now = (str(timeline or "no times") for timeline in (own, theirs))
            raise InputError(
                f"The series {name!r} has {ours}, but {'others' if now == ours else now} {where}. "
                "Its times must always be the same: interpolate to fixed times."
            )


def flattened(quantities: Mapping[str, Any]) -> tuple[Catalogue, dict[str, Any]]:
    """Return the times of the series among some quantities, and every scalar by its name."""
    series = {}
    scalars = {}
    for name, given in quantities.items():
        entries = {name: given}
        if _is_series(given):
            timeline = series[name] = _timeline(name, given)
            values = given.values() if isinstance(given, Mapping) else given
            entries = dict(zip(timeline.keys, values, strict=True))
        for key, value in entries.items():
            if _is_series(value):
                raise InputError(
                    f"The series {name!r} must have one number at each time, but {key!r} is a "
                    f"{type(value).__name__}. Give each series a name of its own."
                )
            if key in scalars or (key != name and key in quantities):
                raise InputError(f"{key!r} names both a quantity and a time of a series.")
            scalars[key] = value
    return Catalogue(tuple(quantities), series), scalars


def constants(
    catalogue: Catalogue, scalars: Mapping[str, Any], is_computed: Callable[[Any], bool]
) -> dict[str, float]:
    """Return the plain numbers that series start with, such as a known past.

    A later one is more likely a number that has lost its dependence on z and θ.
    """
    found: dict[str, float] = {}
    for timeline in catalogue.series.values():
        plain = takewhile(lambda key: _is_plain(scalars[key], is_computed), timeline.keys[:-1])
        found |= {key: float(scalars[key]) for key in plain}
    return found


def require_level(catalogue: Catalogue, plain: Mapping[str, float]) -> None:
    """Refuse `constants` that differ within a series, where no second run can vouch for them."""
    for timeline in catalogue.series.values():
        first, *later = timeline.keys
        for key in later:
            if key in plain and plain[key] != plain[first]:
                raise InputError(
                    f"The quantity {key!r} is a plain number, so it is not on the tape. Do not "
                    "convert it with float(). If it is truly known, start the series after it, or "
                    "return the series from the model of InverseProblem.from_function."
                )


def require_finite(catalogue: Catalogue, scalars: Mapping[str, Any]) -> None:
    """Refuse a series with NaN or infinity among its numbers."""
    for name, timeline in catalogue.series.items():
        for time, key in zip(timeline.written, timeline.keys, strict=True):
            if isinstance(scalars[key], Real) and not math.isfinite(scalars[key]):
                raise InputError(
                    f"The series {name!r} is {float(scalars[key])} at {time}. Leave out a time "
                    "that has no value."
                )


def require_unconverted(quantities: Mapping[str, Any]) -> None:
    """Refuse a series in an array of floats, which cannot hold a taped number."""
    for name, given in quantities.items():
        if _is_series(given) and getattr(given, "dtype", object) != np.dtype(object):
            raise InputError(
                f"The series {name!r} is an array of plain numbers: NumPy and pandas convert taped "
                "ones, unless they are given dtype=object. Return dict(zip(times, values)) instead."
            )


def _is_plain(value: object, is_computed: Callable[[Any], bool]) -> bool:
    return isinstance(value, Real) and not is_computed(value)


def _is_series(given: object) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim > 0
    return isinstance(given, Mapping | list | tuple) or _is_of_pandas(given)


def _is_of_pandas(given: object) -> bool:
    pandas = sys.modules.get("pandas")  # slow to import, and whoever has a Series has done so
    return pandas is not None and isinstance(given, pandas.Series)


def _timeline(name: str, given: Any) -> Timeline:
    if not len(given):
        raise InputError(f"The series {name!r} is empty.")
    if isinstance(given, list | tuple | np.ndarray):
        return Timeline(name, tuple(map(float, range(len(given)))), are_steps=True)
    times: list[Any] = [_time(name, time) for time, _ in given.items()]
    if len({isinstance(time, datetime) for time in times}) > 1:
        raise InputError(f"The times of the series {name!r} must be all numbers or all dates.")
    for earlier, later in pairwise(times):
        if not earlier < later:
            raise InputError(
                f"The times of the series {name!r} must ascend, but {later} follows {earlier}."
            )
    return Timeline(name, tuple(times))


def _time(name: str, given: object) -> Time:
    with suppress(ValueError):
        if isinstance(given, np.datetime64 | date | str):
            return _without_zone(_date(given))
    is_number = isinstance(given, Real) and not isinstance(given, bool | np.timedelta64)
    if is_number and math.isfinite(given):  # type: ignore[arg-type]
        return float(given)  # type: ignore[arg-type]
    raise InputError(
        f"The times of the series {name!r} must be finite numbers or dates, not {given!r:.40}."
    )


def _date(given: np.datetime64 | date | str) -> datetime:
    """Go through text, which every kind of date has, and which for "not a time" is no date."""
    if isinstance(given, np.datetime64):
        given = str(given.astype("datetime64[us]"))
    return datetime.fromisoformat(given if isinstance(given, str) else given.isoformat())


def _without_zone(time: datetime) -> datetime:
    return time if time.tzinfo is None else time.astimezone(UTC).replace(tzinfo=None)
