"""indices.csv.

It is UTF-8, with commas. The columns are `parameter`, `position` (from 0), `index` and, where the
parameters have locations, `x`, `y` and `z`. A name that starts with =, +, -, @, ' or a space is
written behind an apostrophe, so that a spreadsheet shows it as text.
"""

from __future__ import annotations

import csv
import io

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.observations.csv_text import FORMULA_MARKS
from hdsa_tape.observations.table import AXES


def as_text(name: str) -> str:
    """Put an apostrophe before a name that a spreadsheet would take for a formula."""
    return f"'{name}" if name[:1].isspace() or name.startswith(FORMULA_MARKS) else name


def indices_csv(result: Result) -> str:
    """Return a row for each index of a gathered result, at full precision."""
    known = {n: np.asarray(p) for n, p in result.locations.items() if p is not None}
    width = min(max((places.shape[1] for places in known.values()), default=0), len(AXES))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["parameter", "position", "index", *AXES[:width]])
    for name, values in result.indices.items():
        places = known[name].tolist() if name in known else [[]] * len(values)
        writer.writerows(
            [as_text(name), i, value, *(place + [""] * width)[:width]]
            for i, (value, place) in enumerate(zip(values.tolist(), places, strict=True))
        )
    return text.getvalue()
