"""The error of a parameter in words, for the sentences and the maps of its effect."""

from __future__ import annotations

import re

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called, counted, figure, in_unit, listed, percent

_LEAST_SHARE = 0.0095


def has_shares(record: Record) -> bool:
    """A share of a logarithm means nothing."""
    return not re.search(r"(?<![a-z])(ln|log)(?![a-z])|logarithm", called(record).lower())


def single_error(parameter: Record) -> tuple[str | None, str | None]:
    """Return the error of a single number as a share and as an amount, where those are known."""
    step = parameter.get("step")
    share = parameter.get("share")
    # A tiny share is that of a level, such as a height above the sea, whose zero is arbitrary.
    plausible = share and _LEAST_SHARE <= share <= 1 and (parameter["stated"] or step != 1)
    relative = percent(share) if plausible and has_shares(parameter) else None
    if not step:
        return relative, None
    sign = "+" if step > 0 else ""
    return relative, sign + in_unit(step, parameter, 3)


def extent_of(parameter: Record, mesh_unit: str | None) -> str | None:
    """Write the standard deviation of a parameter that is no single number, in its unit."""
    extent = parameter.get("extent")
    if not extent or not extent["most"]:
        return None
    size = in_unit(extent["most"], parameter)
    if parameter["entries"] == 1:
        return f"{size} at its peak" if extent["shaped"] else size
    if figure(extent["least"], 2) != figure(extent["most"], 2):
        size = f"{figure(extent['least'], 2)} to {size}"
    if extent["length"]:
        return f"{size} over {_correlation_lengths(extent, mesh_unit)}"
    if parameter["field"]:
        where = f"at each of {counted(parameter['entries'], 'node')}"
    elif len(parameter.get("modes") or ()) in (2, 3, 4):
        where = f"in each of {listed(parameter['modes'])}"
    else:
        where = f"in each of {parameter['entries']:,} {'modes' if extent['shaped'] else 'parts'}"
    return f"{size} {where}, correlated" if extent["correlated"] else f"{size} {where}"


def _correlation_lengths(extent: Record, unit: str | None) -> str:
    lengths = _length(extent.get("least_length") or extent["length"], extent["length"], unit)
    if extent.get("most_along"):
        along = _length(extent["least_along"], extent["most_along"], unit)
        lengths = f"{along} along its direction and {lengths} across"
    return f"a length of {lengths}" if unit is None else lengths


def _length(least: float, most: float, unit: str | None) -> str:
    if unit == "m" and most >= 1000:
        return _length(least / 1000, most / 1000, "km")
    ends = " to ".join(dict.fromkeys([figure(least, 2), figure(most, 2)]))
    return f"{ends} {unit}" if unit else ends


def cause(parameter: Record, mesh_unit: str | None = None) -> str:
    """Name the error that a parameter's effect is for."""
    share, amount = single_error(parameter)
    name = called(parameter)
    aside = f" ({amount})" if amount else ""
    if share:
        article = "An" if re.match("8|1[18]%", share) else "A"
        return f"{article} {share} error in {name}{aside}"
    if parameter["stated"]:
        size = amount or extent_of(parameter, mesh_unit)
        return f"An error in {name} of {size}" if size else f"One standard deviation of {name}"
    if parameter["entries"] > 1:
        return f"The worst change of size 1 in {name}"
    return f"A change of {amount or '+1'} in {name}"
