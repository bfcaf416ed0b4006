"""Merged cells of a workbook, which keep their content in the top left corner alone."""

from __future__ import annotations

import numpy as np

from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.column_roles import ColumnRoles
from hdsa_tape.observations.header import heading, text_of
from hdsa_tape.observations.numerals import is_number
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import listed


def name_merged(sheet: Sheet) -> None:
    """Give a column the name that is merged down into the header from above."""
    above = dict(sheet.above)
    for left, top, _, bottom in sheet.merged:
        reaches = top in above and top < (sheet.header_row or 0) <= bottom
        if reaches and left < min(len(above[top]), len(sheet.headings)):
            sheet.headings[left] = heading(above[top][left])


def fill_merged(sheet: Sheet, columns: ColumnRoles, request: Request) -> None:
    """Repeat a merged name, place or time in each of its rows. A reading cannot be repeated."""
    used = columns.used
    values = {columns.of.get("value"), *columns.wide}
    asked = {str(part) for parts in request.columns.values() for part in parts}
    filled = []
    for left, top, right, bottom in sheet.merged:
        if left not in used:
            continue
        beside = range(left + 1, min(right + 1, len(sheet.columns)))
        if top == sheet.header_row and str(left) not in asked and any(map(sheet.sample, beside)):
            raise sheet.refusal(
                f"{sheet.label(left)} is merged over several columns; choose one by its number "
                f"from 0 in columns=, such as {left}, or give each a name"
            )
        first, end = np.searchsorted(sheet.row, [top, bottom + 1]).tolist()
        if first == end or sheet.row[first] != top:
            continue
        cell = sheet.columns[left][first]
        down = end - first > 1
        if is_number(cell) and (used.intersection(beside) or (down and left in values)):
            cause = f"{text_of(cell)} is merged over several readings; give each its own cell"
            sheet.faults.append((top, cause))
        elif down:
            sheet.columns[left][first:end] = [cell] * (end - first)
            filled.append(top)
    if filled:
        sheet.notes.append(f"merged cells count for each row that they span: {listed(filled)}")
