"""The cells of a NetCDF variable, with the rules for gaps that xarray leaves to its users."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.observations.fills import among
from hdsa_tape.observations.header import key
from hdsa_tape.observations.layers import Floats
from hdsa_tape.observations.numerals import is_number
from hdsa_tape.observations.request import Request

_GAP_MARKS = ("fillvalue", "missingvalue", "missing", "nodata", "nodatavalue")
_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614.0,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What NetCDF leaves in a cell that was never written, unless `_FillValue` says otherwise."""


def is_shared_mark(name: Any) -> bool:
    """Return whether an attribute of a whole file declares the gaps of its variables."""
    return key(str(name)) in set(_GAP_MARKS) - {"missing"}


def gap_marks(attributes: dict[Any, Any]) -> list[Any]:
    """Return the numbers that some attributes declare to be gaps. NaN needs no declaring."""
    marks = []
    for name, given in attributes.items():
        if key(str(name)) in _GAP_MARKS and given is not None:
            marks += list(np.ravel(given))
    numbers = [mark for mark in marks if not isinstance(mark, str) or is_number(mark)]
    return [mark for mark in numbers if not np.isnan(float(mark))]


def is_packed(variable: Any) -> bool:
    """Return whether the file holds integers, with a scale or an offset."""
    scaled = {"scale_factor", "add_offset"} & set(variable.encoding)
    return bool(scaled) and stored_type(variable).kind in "iu"


def stored_type(variable: Any) -> np.dtype[Any]:
    """Return the type that the file holds."""
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def unpacked(variable: Any, loaded: Any, request: Request) -> tuple[Floats, Floats, bool]:
    """Return some cells with NaN in the gaps, the stored numbers, and whether those hide fills."""
    encoding = variable.encoding
    cells = loaded.ravel().astype(float)
    kind = stored_type(variable)
    packed = is_packed(variable)
    stored = (cells - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    stored = np.round(stored) if packed else stored

    # xarray compares exactly, and so misses a mark in double precision among single numbers.
    marks = gap_marks(variable.attrs | encoding)
    gap = among(stored, map(float, marks)) | _invalid(variable, kind, stored, cells)
    if packed:  # a mark in floats may be one of the unpacked numbers
        gap |= among(cells, (float(mark) for mark in marks if isinstance(mark, np.floating)))
    if encoding.get("_FillValue") is None and request.missing != ():
        gap |= stored == _UNWRITTEN.get(kind.str[1:], np.nan)
    cells[gap] = np.nan
    return cells, stored, packed and not marks


def _invalid(
    variable: Any, kind: np.dtype[Any], stored: Floats, cells: Floats
) -> NDArray[np.bool_]:
    """Return which cells lie outside the valid range."""
    both = variable.attrs.get("valid_range", (None, None))
    if isinstance(both, str):  # JSON keeps whole numbers whole, and so packed
        both = map(json.loads, re.findall(r"-?\d[\d.eE+-]*", both))
    low, high = both
    limits = variable.attrs.get("valid_min", low), variable.attrs.get("valid_max", high)
    outside = np.zeros(len(cells), bool)
    for given, sign in zip(limits, (-1, 1), strict=True):
        if given is None:
            continue
        limit = float(np.ravel(given)[0])
        whole = np.asarray(given).dtype.kind in "iu"
        if whole and str(variable.encoding.get("_Unsigned")).lower() == "true":
            limit %= 2.0 ** (8 * kind.itemsize)
        # A limit in floats beside packed integers is one of the unpacked numbers.
        tested = cells if kind.kind in "iu" and not whole else stored
        outside |= sign * (tested - limit) > (0 if whole else 1e-7 * abs(limit))
    return outside
