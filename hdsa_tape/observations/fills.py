"""Fill values: the numbers that loggers and archives write where they have no reading."""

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
Mask = NDArray[np.bool_]


def among(numbers: NDArray[np.float64], marks: Iterable[float | str]) -> Mask:
    """Return which numbers are one of the marks, even after a trip through single precision."""
    found = np.zeros(len(numbers), bool)
    for mark in marks:
        if not isinstance(mark, str):
            # Whole numbers are exact; the huge ones are printed to a few digits.
            slack = 1e-3 if abs(mark) > 1e19 else 0.0 if float(mark).is_integer() else 6e-8
            low, high = sorted((mark * (1 - slack), mark * (1 + slack)))
            found |= (numbers >= low) & (numbers <= high)
    return found & np.isfinite(numbers)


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
    return certain | far_outside(np.where(certain, np.nan, values), among(values, DOUBTFUL))
