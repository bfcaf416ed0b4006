"""A table as CSV text that reads back to the last bit, and is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMULA_MARKS = ("=", "+", "-", "@", "'")
"""A name that starts with one of these is written behind an apostrophe, to stay text in a sheet."""


def csv_text(names: Mapping[str, NDArray[Any]], numbers: Mapping[str, NDArray[np.float64]]) -> str:
    """Return some columns of names and of numbers, but for those that are empty."""
    cells = {}
    for name, column in names.items():
        texts = column.tolist()
        safe = {t: "'" + t if t.startswith(FORMULA_MARKS) else t for t in set(texts)}
        if any(safe):
            cells[name] = list(map(safe.__getitem__, texts))
    for name, column in numbers.items():
        if not np.isnan(column).all():
            cells[name] = _numerals(column)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(cells)
    writer.writerows(zip(*cells.values(), strict=True))
    return text.getvalue()


def _numerals(column: NDArray[np.float64]) -> list[str]:
    """Write each distinct number once: places and times repeat, and `repr` is slow."""
    bits, index = np.unique(np.ascontiguousarray(column).view(np.int64), return_inverse=True)
    texts = ["" if x != x else repr(x) for x in bits.view(float).tolist()]
    return list(map(texts.__getitem__, index.tolist()))
