"""A pandas DataFrame as a sheet, so that it is read by the rules of a file."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from hdsa_tape.observations import zones
from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.entries import label
from hdsa_tape.observations.header import heading
from hdsa_tape.observations.numerals import Cell
from hdsa_tape.observations.sheets import require_size


def frame_sheet(frame: Any, source: str) -> Sheet:
    """Return the columns, and after them the levels of the index that mean something."""
    if frame.ndim == 1:
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    require_size(source, *frame.shape)
    columns = [(_name(name), column) for name, column in frame.items()]
    timed = any(heading(name).role == "time" for name, _ in columns)
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name is None and index.dtype.kind in "mM":
            name = "date" if timed else "time"
        if name not in frame.columns and (name is not None or index.dtype.kind not in "iu"):
            columns.append((_name(name), index.to_series()))
    sheet = Sheet(source, [heading(_zoned(*column)) for column in columns], 0, None)
    sheet.columns = [_cells(column) for _, column in columns]
    sheet.row = np.arange(1, len(frame) + 1)
    return sheet


def stations_frame(array: Any, source: str) -> Any:
    """Return an xarray object as a DataFrame, with each variable's unit after its name."""
    if hasattr(array, "to_dataset"):
        array = array.to_dataset(name="value" if array.name is None else array.name)
    require_size(source, math.prod(array.sizes.values()), len(array.variables))
    stated = {name: one.attrs.get("units") for name, one in array.variables.items()}
    names = {name: f"{name} ({unit})" for name, unit in stated.items() if unit}
    return array.to_dataframe().reset_index().rename(columns=names)


def _zoned(name: str, column: Any) -> str:
    """Return a column's name with its time zone, which as text it would lose but for the offset."""
    zone = str(getattr(column.dtype, "tz", ""))
    return f"{name} ({zone})" if zone and zones.zone_of(zone) and not heading(name).unit else name


def _name(name: Any) -> str:
    """Return a column's name. A second level is its unit, as the second row of a header is."""
    if not isinstance(name, tuple):
        return label(name)
    first, *others = map(label, name)
    rest = " ".join(part for part in others if part and not part.startswith("Unnamed: "))
    return f"{first} ({rest.strip('()[]')})" if rest else first


def _cells(column: Any) -> list[Cell]:
    if column.dtype.kind == "m":  # pandas would write whole days without their clock
        column = column.astype(object)
    cells = column.astype(object) if column.dtype.kind == "f" else column.astype(str)
    if column.dtype.kind == "O":  # as text, 1.234 might be taken for thousands
        cells = [cell if isinstance(cell, float) else str(cell) for cell in column]
    return np.where(column.isna(), "", np.array(cells, object)).tolist()
