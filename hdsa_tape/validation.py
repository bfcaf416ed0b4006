"""Checks on the options of the public functions, made before any long work."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Integral, Real

from hdsa_tape.errors import InputError


def positive(name: str, value: object) -> float:
    """Return a positive, finite number as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def whole(name: str, value: object, least: int = 0) -> int:
    """Return a whole number of at least `least` as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value
