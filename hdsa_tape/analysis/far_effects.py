"""An effect that lies where nobody has looked, and that a region would leave out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.phrases import called, figure, percent
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.notes import Note


def far_from_data(effects: Effects) -> Iterator[Note]:
    """Warn of a leading effect that lies mostly where there are no data."""
    scores = effects.impact.ranked_scores(effects.rank)
    top = max(scores.values(), default=0.0)
    leaders = [effects.impact.number_of(name) for name in scores if scores[name] >= top / 2 > 0][:3]
    space = effects.result.solution.controls
    for c, piece in enumerate(effects.measure.pieces):
        reach = effects.reach(piece)
        if effects.sensors is None or not reach:
            continue
        distances = search_tree(effects.sensors).query(piece.points, distance_upper_bound=reach)[0]
        far = np.repeat(distances > reach, piece.components)
        if not space.any(far):
            continue
        for p in leaders:
            change = np.ascontiguousarray(effects.change(c, p, effects.rank))
            squares = np.sum(change * piece.weight(change), axis=1)
            share = space.sum(squares[far].sum()) / (space.sum(squares.sum()) or 1)
            if share > 0.5:
                yield Note(
                    f"{percent(share)} of the effect of {called(effects.impact.parameters[p])} on "
                    f"{called(effects.impact.controls[c])} lies far from all data, over "
                    f"{figure(reach, 2)} from the nearest sensor. If that part of the mesh is "
                    "of no interest, say which is, with InverseProblem(region=...).",
                    warns=True,
                    code="far_from_data",
                )
                break
