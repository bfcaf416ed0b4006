"""The controls as rows of a table, each in its own unit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.derivative import problem_behind
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.basis import column_inner
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.problem.pieces import pieces_of


def control_rows(result: Result, columns: Mapping[str, Array]) -> list[Record]:
    """Return vectors of z as a row for each number, and for each field its rms over the region."""
    problem = problem_behind(result)
    space = result.live.model.controls
    rows = []
    block = np.column_stack(list(columns.values()))
    for piece in pieces_of(problem, space):
        own = block[piece.rows]
        if piece.is_number:
            values = space.sum(own.sum(axis=0))
        else:
            values = np.sqrt(np.abs(column_inner(space, own, piece.weight(own))) / piece.volume)
        described = internals(problem).described("control", piece.control, piece.suffix)
        row = {"label": called(described), "unit": described["unit"], "field": not piece.is_number}
        rows.append(row | dict(zip(columns, values.tolist(), strict=True)))
    return rows
