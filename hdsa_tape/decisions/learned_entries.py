"""Which entries of an estimated θ get a row."""

from __future__ import annotations

import numpy as np

from hdsa_tape.analysis import entries
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.learned import LearnedEntry
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.covariance import Covariance


def learned_entries(
    result: Result, sigma: Covariance, theta: Array, after: Array
) -> list[LearnedEntry]:
    """List the uncertain entries of θ, those with the largest |θᵢ|/σᵢ first."""
    before = np.sqrt(sigma.diagonal) * (after > 0)  # one that was held fixed has no row
    is_uncertain = before > 0
    # One that is uncertain and does not move still comes before one that is exact.
    scores = np.zeros_like(theta)
    scores[is_uncertain] = 1 + np.abs(theta[is_uncertain]) / before[is_uncertain]
    narrowing = np.zeros_like(theta)
    narrowing[is_uncertain] = before[is_uncertain] / after[is_uncertain]
    leading = sigma.space.largest(scores, entries.MAX_ROWS)
    # The entry that is narrowed most has a sentence, and each parameter a row, however little
    # they move.
    also = sigma.space.largest(narrowing, 1)
    for rows in sigma.space.rows.values():
        own = np.zeros_like(scores)
        own[rows] = scores[rows]
        also += sigma.space.largest(own, 1)
    leading += [address for address in dict.fromkeys(also) if address not in leading]
    found = entries.describe(result, leading, {"theta": theta, "before": before, "after": after})
    return [LearnedEntry(**row) for row in found if row["before"]]
