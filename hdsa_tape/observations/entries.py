"""A caller's arrays as columns. NumPy alone would drop a mask or an imaginary part unasked."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape import validation
from hdsa_tape.errors import InputError

Codes = NDArray[np.int64]


def as_numbers(name: str, entries: Any, size: int | None = None) -> np.ma.MaskedArray:
    """Return real numbers with their mask, and `size` of them if that is given."""
    if isinstance(entries, bool) or validation.is_symbol(entries):
        raise validation.refusal(name, "numbers", entries)
    try:
        given = np.ma.asarray(entries)
        mask = np.ma.getmaskarray(given)
        data = np.asarray(given)
        if data.dtype == object:  # NumPy finds the type of what such an array holds
            data = np.array(np.where(mask, np.nan, data).tolist())
        if data.dtype.kind in "mM":
            raise InputError(
                f"{name} holds dates or durations, where numbers are needed; divide by the "
                "model's unit, as in (dates - start) / np.timedelta64(1, 'D')"
            )
        if data.dtype.kind == "c" and data.imag[~mask].any():
            raise InputError(f"{name} is complex; give its real and imaginary parts apart")
        data = np.asarray(data.real, dtype=float)
        shape = data.shape if size is None else (size,)
        return np.ma.MaskedArray(np.broadcast_to(data, shape), np.broadcast_to(mask, shape))
    except (TypeError, ValueError, OverflowError, np.ma.MaskError) as error:
        raise InputError(f"{name} needs numbers, one entry a row: {error}") from None


def as_names(name: str, entries: Any, size: int) -> NDArray[Any]:
    """Return one name for all rows or one a row. A masked name is None."""
    try:
        names = np.asarray(entries, dtype=object)
        if np.ma.is_masked(entries):
            names = np.where(entries.mask, np.array(None), names)
        distinct = set(np.broadcast_to(names, (size,))[: names.size])  # a list or a dict is no name
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} needs a name, or one entry a row: {error}") from None
    for entry in distinct:
        if callable(entry):  # a function or a field; whatever else prints may be a name
            raise validation.refusal(name, "a name, or one a row", entry)
    return names.ravel()


def label(name: Any) -> str:
    """Return a name as text, which is empty for None, NaN and pandas' NA."""
    if isinstance(name, bytes):
        name = name.decode(errors="replace")
    if not isinstance(name, str) and str(name) in ("None", "nan", "<NA>", "NaT"):
        return ""
    return " ".join(str(name).split())


def coded(entries: Any, size: int, tidy: Callable[[Any], str]) -> tuple[NDArray[Any], Codes]:
    """Return the distinct names of a column in order, and each row's index among them."""
    spellings = [entries] if isinstance(entries, str) else entries
    tidied = {spelling: tidy(spelling) for spelling in set(spellings)}
    index = {text: i for i, text in enumerate(sorted(set(tidied.values())))}
    code = {spelling: index[text] for spelling, text in tidied.items()}
    codes = np.fromiter(map(code.__getitem__, spellings), np.int64, len(spellings))
    return np.array(list(index), dtype=object), np.broadcast_to(codes, (size,))
