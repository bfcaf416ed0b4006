"""Numbers and names as the sentences and the tables of decisions write them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from hdsa_tape.aliases import Record

_MOST_DIGITS = 12  # further ones are rounding


def percent(share: float | None) -> str | None:
    """Write a share in per cent, with two digits of a small one."""
    if share is None:
        return None
    return f"{100 * share:.2g}%" if abs(share) < 0.0995 else f"{share:.0%}"


def listed(names: Sequence[str], most: int = 4) -> str:
    """Return "a, b and c", cut short after `most` names."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(number: int, noun: str) -> str:
    """Return "1 direction" or "2 directions"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def information(gain: float) -> str:
    """Say what the data gave, from the prior to the posterior."""
    return f"The data gave {gain:.3g} nats of information about the estimate."


def place(location: list[float] | None) -> str | None:
    """Write coordinates."""
    if not location or any(x is None or math.isnan(x) for x in location):
        return None
    size = max(map(abs, location))
    return f"({', '.join(f'{x if abs(x) > 1e-12 * size else 0:.7g}' for x in location)})"


def target(name: str | None) -> str:
    """Name a quantity, or with None the estimate."""
    return "the estimate" if name is None else name


def figure(value: float, digits: int = 3) -> str:
    """Write a number to a few digits, as 0.0123, 1230 or 1.23e-4."""
    if value and not 1e-3 <= abs(value) < 1e5 and math.isfinite(value):
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{float(mantissa):.{digits}g}e{int(exponent)}"
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def digits_for(value: float, error: float) -> int:
    """Count the digits of a value down to the second of its error. Without an error, take six."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return 6
    return min(_exponent(value, _MOST_DIGITS) - _exponent(error, 2) + 2, _MOST_DIGITS)


def resolved(value: float, error: float) -> str:
    """Write a value down to the second digit of its error, as 102.1830 for an error of 0.0059."""
    if not (value and error and math.isfinite(value) and math.isfinite(error)):
        return figure(value, 6)
    decimals = digits_for(value, error) - _exponent(value, _MOST_DIGITS) - 1
    rounded = round(value, decimals)
    if not rounded:
        return "0"
    if 1e-3 <= abs(rounded) < 1e5:
        return f"{rounded:.{max(decimals, 0)}f}"
    exponent = _exponent(rounded, _MOST_DIGITS)
    return f"{rounded / 10.0**exponent:.{decimals + exponent}f}e{exponent}"


def _exponent(value: float, digits: int) -> int:
    """Return the power of ten of a number's first digit, once it is rounded to so many."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])


def in_unit(value: float, record: Record, digits: int = 2, *, rms: bool = False) -> str:
    """Write a value in the unit of a control or a parameter; with `rms`, say so of a field."""
    words = [figure(value, digits), record.get("unit")]
    if rms and not record["number"]:
        words.append("rms")
    return " ".join(filter(None, words))


def entry_label(name: str, position: int, size: int, modes: list[str] | None) -> str:
    """Name one entry of a parameter. A single number needs no position."""
    if size == 1:
        return name
    return f"{name}[{modes[position] if modes else position}]"


def at_start(label: str) -> str:
    """Return a label that opens a sentence. Only its article changes, as "pH" must stay."""
    return re.sub("^the ", "The ", label)


def called(record: Record) -> str:
    """Name a control or a parameter by its label, and by its name unless the label has that."""
    name = record["name"]
    label = record.get("label")
    if not label:
        return name
    words = r"[\W_]*".join(map(re.escape, re.findall(r"[^\W_]+", name)))
    known = re.search(rf"(?<![^\W_]){words}(?![^\W_])", label, re.IGNORECASE)
    return label if known or re.fullmatch(r"z\d*", name) else f"{label} ({name})"
