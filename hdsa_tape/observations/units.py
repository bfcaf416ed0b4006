"""Units as headers spell them. Pint is loaded only when two of them must be compared."""

from __future__ import annotations

import re
import unicodedata
from functools import cache
from typing import Any

import numpy as np

from hdsa_tape.errors import InputError

_SPELLINGS = {
    "length": {
        "m": "m meter meters metre metres",
        "km": "km kilometer kilometers kilometre kilometres",
        "dm": "dm",
        "cm": "cm",
        "mm": "mm",
        "um": "um μm",
        "ft": "ft feet foot",
        "inch": "in inch inches",
        "mile": "mi mile miles",
    },
    "time": {
        "microsecond": "usec microsecond microseconds",
        "ms": "ms msec millis millisecond milliseconds",
        "s": "s sec secs second seconds sekunden secondes segundos",
        "minute": "min mins minute minutes minuten minutos",
        "hour": "h hr hrs hour hours stunden heures horas",
        "day": "d day days tage jours días",
        "week": "wk week weeks",
        "month": "months",
        "year": "a y yr yrs year years",
    },
    "other": {
        "degC": "c degc °c oc celsius degreec degreesc degreecelsius degreescelsius",
        "degF": "f degf °f fahrenheit",
        "kelvin": "k °k degk kelvin",
        "degree": "° deg degree degrees",
        "percent": "% percent pct",
        "liter": "l litre liter litres liters",
        "ml": "ml",
        "gallon": "gal",
        "ug": "ug μg",
        "hPa": "hpa",
        "kPa": "kpa",
        "MPa": "mpa",
        "Pa": "pa",
        "psu": "psu pss",
        "uS": "μs us",
        **{name: name for name in ("kg", "g", "mg", "ng", "mol", "mmol")},
        **{name: name for name in ("bar", "mbar", "dbar", "psi", "ppm", "ppb", "ppt")},
    },
}
_WORDS = {
    word: (kind, name)
    for kind, names in _SPELLINGS.items()
    for name, words in names.items()
    for word in words.split()
}
_CASED = ("mPa", "ML", "Ml", "Mg", "mM", "uM", "μM")
"""Symbols that mean something else in lower case. Pint reads them as they stand."""
_DOUBTFUL = ("Mm", "Ms", "Mmol", "Mbar", "myr", "ML")
"""Mega or milli, as people capitalise. Each is a unit of its own, which converts to no other."""
_DATUM = re.compile(
    r"(?<=[a-z])[ _]*\+?(a\.?m?\.?s\.?l\.?|msl|b\.?g\.?[ls]\.?|btoc|nap|aod|ahd|nh?n|h2o"
    r"|navd ?\d*|ngvd ?\d*)$",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"([/_]?)[ *.·]*([^\W\d_]+|°[CFKcfk]?|%)(?:\^|\*\*)?(-?[1-4])?[ *.·]*")
_NONE = ("", "-", "1", "--", "none")


def tidy(unit: str) -> str:
    """Return a unit without its brackets, or "" for one that says there is none."""
    text = " ".join(unicodedata.normalize("NFKC", unit).replace("−", "-").split()).strip("()[] ")
    return "" if text.lower() in _NONE else text


def datum(unit: str) -> str:
    """Return what a level is measured from, such as the "asl" of "m a.s.l."."""
    found = _DATUM.search(unit)
    return re.sub(r"[\W_]", "", found[1].lower()).replace("amsl", "asl") if found else ""


@cache
def _factors(unit: str) -> tuple[tuple[str, str, int], ...]:
    """Return the kind, Pint's name and the power of each factor; nothing if it is no product."""
    text = re.sub(r"(?i)[ _]per[ _]| ?/ ?", "/", _DATUM.sub("", unit))
    text = re.sub(r"(?i)^1(?=/)|^± ?|[, ]*\b(1[ -]?)?(σ|sigma)$", "", text)
    text = re.sub(r"(?i)(deg|degrees?|°)[ _](?=[cfk]$|celsius$)", r"\1", text)
    if len(text) > 40 or _FACTOR.sub("", text):
        return ()
    factors = []
    for bar, word, digits in _FACTOR.findall(text):
        kind, name = _symbol(word, text)
        power = int(digits or 1)
        # m_s is m/s, and so is m_s-1.
        factors.append((kind, name, -power if bar == "/" or (bar and power > 0) else power))
    return tuple(factors)


def _symbol(word: str, unit: str) -> tuple[str, str]:
    """Return the kind and Pint's name of one factor of a unit. Its case counts where it can."""
    kind, name = _WORDS.get(word.lower(), ("unknown", word))
    if word in _DOUBTFUL and (word != "ML" or unit.isupper()):
        return "other" if kind == "unknown" else kind, f"doubtful_{word}"
    if word in _CASED and not re.fullmatch("Mg/[lL]", unit):  # no litre holds a tonne
        return "other", word
    if re.fullmatch("[md]?S/c?m", unit) and word.endswith("S"):
        return "other", word
    if unit in ("us", "μs"):
        return "time", "microsecond"
    return kind, name


def kind_of(unit: str) -> str | None:
    """Return "length", "time" or "other" for a unit of the field, and None for any other text."""
    factors = _factors(unit)
    if not factors or any(kind == "unknown" for kind, _, _ in factors):
        return None
    return factors[0][0] if len(factors) == 1 and factors[0][2] == 1 else "other"


def same(unit: str, other: str) -> bool:
    """Return whether two spellings are of one unit, whatever they are measured from."""
    return unit == other or (_factors(unit) or 0) == _factors(other)


def time_in(text: str) -> str:
    """Return the one unit of time among the words of a name such as "ElapsedMinutes", or ""."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))
    words = [re.sub(r"(?i)^(?:elapsed|time|t)(?=sec|min|hour|hr|day)", "", w) for w in words]
    # A single letter is as often a label, as in "time A".
    found = {_factors(w): w for w in words if (len(w) > 1 or w in "shd") and kind_of(w) == "time"}
    return found.popitem()[1] if len(found) == 1 else ""


def has_dimension(unit: str) -> bool:
    """Return whether a unit is known to be neither a ratio nor a percentage."""
    known = _unit(unit)
    return known is not None and not known.dimensionless


def is_of_sigma(unit: str) -> bool:
    """Return whether a unit is that of a density or a conductivity, which are also called σ."""
    others = ("kg/m3", "g/cm3", "S/m", "mS/m", "dS/m", "S/cm", "mS/cm", "uS/cm")
    return any(same(unit, other) for other in others)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry(on_redefinition="ignore")
    for definition in ("psu = [practical_salinity]", "ppb = 1e-9", "ppt = [ambiguous_parts]"):
        registry.define(definition)
    for word in _DOUBTFUL:
        registry.define(f"doubtful_{word} = [doubtful_{word}]")
    return registry


def _unit(unit: str) -> Any:
    """Return Pint's unit, or None. Pint evaluates what it parses, so it gets single words only."""
    import pint

    try:
        units = [_registry().Unit(name) ** power for _, name, power in _factors(unit)]
    except (pint.PintError, ValueError):
        return None
    return np.prod(np.array(units, dtype=object)) if units else None


def is_known(unit: str) -> bool:
    """Return whether a text is a unit at all."""
    return _unit(unit) is not None


def conversion(unit: str, target: str) -> tuple[float, float] | None:
    """Return a and b such that x in `unit` is a·x + b in `target`; None if there are none."""
    if same(unit, target):
        return 1.0, 0.0
    import pint

    old = _unit(unit)
    new = _unit(target)
    if old is None or new is None:
        return None
    try:
        zero, one = (float(_registry().Quantity(x, old).to(new).magnitude) for x in (0.0, 1.0))
    except pint.PintError:
        return None
    # Pint's factors are off in their last digits: a foot is 0.30479999999999996 m.
    short = float(f"{one - zero:.12g}")
    return (short if abs(short / (one - zero) - 1) < 1e-15 else one - zero), zero


def to_wanted(source: str, unit: str, wanted: str, notes: list[str]) -> tuple[float, float]:
    """Return the `conversion` of a file's values to the unit that the user wants, and note it."""
    if not unit and not same(wanted, "m"):
        # A map of heights is in metres, but one of speeds is as often per day as per year.
        raise InputError(
            f"{source} states no unit for its values, so they cannot be converted to {wanted}. "
            "Give theirs as file_unit=, or leave out unit="
        )
    if not unit:
        notes.append(f"its values have no stated unit, and are taken to be in {wanted}")
        return 1.0, 0.0
    factors = conversion(unit, tidy(wanted))
    if factors is None:
        raise InputError(f"{source}: its values in {unit} cannot be converted to {wanted}")
    if factors != (1, 0):
        notes.append(f"its values are converted from {unit} to {wanted}")
    return factors
