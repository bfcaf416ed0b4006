"""How far a change moves each control, in that control's own units."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.derivative import problem_behind
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.problem.pieces import Piece, pieces_of


def movement(result: Result, **blocks: Array) -> list[Record]:
    """Return for each number and field its `label`, `unit` and `scale`, and the size of each block.

    The size is the root mean square over the region, with the columns added in squares. The scale
    is a number's magnitude, or a field's variation about its mean: its level, as that of a
    logarithm, may hang on the units.
    """
    problem = problem_behind(result)
    space = result.live.model.controls
    z = result.live.point.z
    pieces = pieces_of(problem, space)
    rows = []
    for piece in pieces:

        def mean(x: Array, y: Array, piece: Piece = piece) -> float:
            weighted = piece.weight(np.ascontiguousarray(y)) if y.shape[1] else y
            return float(space.sum(np.sum(x * weighted))) / piece.volume

        own = z[piece.rows, None]
        whole = variation = mean(own, own)
        if not piece.is_number:
            ones = np.ones_like(own)
            own = own - mean(ones, own) / mean(ones, ones)
            variation = mean(own, own)
        described = internals(problem).described("control", piece.control, piece.suffix)
        label = called(described)
        sizes = {"scale": variation if variation > 1e-12 * whole else whole}
        sizes |= {key: mean(block[piece.rows], block[piece.rows]) for key, block in blocks.items()}
        rows.append(
            {
                "label": "the estimate" if label == "z" else label,
                "unit": described["unit"],
                **{key: abs(size) ** 0.5 for key, size in sizes.items()},
            }
        )
    return rows
