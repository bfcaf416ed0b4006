"""Fill values: the numbers that loggers and archives write where they have no reading.

numbers such as               are
−9999, 9.96921e36, ±3.4e38    always refused
−99, −999, 9999, −32768       refused if they lie far outside the others of their quantity
99, −9.99, 8888, 255, −1      read, with a warning if they lie far outside
any other                     read, with a warning if it is 100 ranges from eight or more others
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

UNMISTAKABLE = (
    *(-9999, -9999.9, -9999.99, -9999.999, -99999, -99999.9, -99999.99, -999999, -9999999),
    *(9.96921e36, 1.70141e38, 3.4e38, -3.4e38, 1.797e308, -1.797e308),
)
DOUBTFUL = (
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -999.999, -999.25, -888, -8888, -6999, -7999),
    *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999),
    *(-32768, -32767, 32767, 65535, -2147483648, -2147483647, 2147483647, 4294967295),
    *(sign * size for sign in (1, -1) for size in (1e20, 1e30, 1e32, 1e35, 1e36, 1e37, 1e38, 1e99)),
)
_NINES = [float(f"{'9' * whole}.{'9' * more}") for whole in range(1, 10) for more in range(5)]
_REPEATS = [int(digit * count) for digit in "5678" for count in range(3, 7)]
RARE = (
    *(-9, -127, -128, 255),
    *(sign * size for sign in (1, -1) for size in (*_NINES[1:], *_REPEATS, 1e10, 1e15)),
)
"""These are often real, so they get a warning and are never refused."""
Mask = NDArray[np.bool_]


def among(numbers: NDArray[np.float64], marks: Iterable[float | str]) -> Mask:
    """Return which numbers are one of the marks, even after a trip through single precision."""
    known = np.unique([mark for mark in marks if not isinstance(mark, str) and np.isfinite(mark)])
    if not known.size:
        return np.zeros(len(numbers), bool)
    # Whole numbers are exact; the huge ones are printed to a few digits.
    slack = np.abs(known) * np.where(np.abs(known) > 1e19, 1e-3, 6e-8 * (known % 1 != 0))
    nearest = np.searchsorted(known[:-1] / 2 + known[1:] / 2, numbers)
    with np.errstate(over="ignore"):
        return np.abs(numbers - known[nearest]) <= slack[nearest]


def far_outside(numbers: NDArray[np.float64], suspect: Mask) -> Mask:
    """Return which of the suspects lie far outside the other numbers."""
    others = numbers[~suspect & np.isfinite(numbers)]
    if not suspect.any() or not others.size:
        return suspect & ((numbers <= -999) | (numbers >= 1e19))
    low = others.min()
    high = others.max()
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.maximum(low - numbers, numbers - high)
        far = distance > 5 * (high - low)
        if low >= 0:  # among numbers that are never negative, the sign alone says much
            far |= (numbers < 0) & ((distance > high - low) | (others.size >= 20))
        return suspect & far & (distance > np.abs(numbers) / 2)


def fills(values: NDArray[np.float64]) -> Mask:
    """Return which values of one quantity are fill values."""
    certain = among(values, UNMISTAKABLE)
    others = np.where(certain, np.nan, values)
    return certain | far_outside(others, among(values, DOUBTFUL))


def outliers(values: NDArray[np.float64]) -> Mask:
    """Return which values lie so far from the others that they may be fills of an unknown kind."""
    suspect = among(values, (*DOUBTFUL, *RARE))
    found = _stray(values, suspect | (values == -1), times=10, least=3)
    found |= _stray(values, suspect, times=5, least=2)
    # A buoy writes 999 among directions up to 360, and 99 among speeds up to 30.
    found |= _stray(values, suspect, times=1.5, least=10)
    for extreme in (values.min(), values.max()):
        found |= _stray(values, values == extreme, times=100, least=8)
    return found


def _stray(numbers: NDArray[np.float64], suspect: Mask, times: float, least: int) -> Mask:
    """Return the suspects that are `times` the range away from at least `least` other numbers."""
    others = numbers[~suspect & np.isfinite(numbers)]
    if others.size < least or others.min() == others.max():
        return np.zeros(len(numbers), bool)
    with np.errstate(over="ignore", invalid="ignore"):
        distance = np.maximum(others.min() - numbers, numbers - others.max())
        return suspect & (distance > times * np.ptp(others)) & (distance > np.abs(numbers) / 2)
