"""The positions of the report's threshold, each with the result that it gives."""

from __future__ import annotations

import math

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report.markup import Html, when_moved

_MOST_STOPS = 120
_FEWEST_STOPS = 5
_OPERATIONS = 4e10  # about two seconds
_PASSES = 4  # a stop's warnings compare it with half and twice its threshold
_MOST_VALUES = 2**24


def threshold_stops(result: Result) -> list[Result]:
    """Return the result at rising thresholds, the analysed one among them."""
    if not (result.settings["projected"] and result.has_eigenpairs):
        return [result]
    stops = {result.rank: result}
    for rank, threshold in thresholds(result).items():
        if rank != result.rank:
            stops[rank] = result.at(threshold)
    return [stops[rank] for rank in sorted(stops, reverse=True)]


def analysed_only(result: Result, subject: str) -> Html:
    """Return the mark of a part that cannot follow the threshold."""
    return when_moved(
        f"{subject} is for the analysed threshold, λ_min = {result.lambda_min:g}, and not for the "
        "one that you have set."
    )


def thresholds(result: Result) -> dict[int, float]:
    """Return a threshold for each rank that one can give, or for as many as there is time for."""
    values = result.eigenvalues
    floor = result.settings["lambda_floor"]
    finite = values[values < INFINITE].tolist()
    edges = [10 * max(finite[0], floor), *finite, floor] if finite else []
    thresholds = [_roundest(low, high) for high, low in zip(edges, edges[1:], strict=False)]
    by_rank = {count_above(values, t): t for t in thresholds if t >= floor}
    ranks = sorted(by_rank)
    chosen = np.linspace(0, 1, _affordable(result)) ** 2 * (len(ranks) - 1)
    if len(ranks) > len(chosen):  # closer together at low ranks, where the indices change most
        ranks = [ranks[i] for i in np.unique(chosen.round().astype(int))]
    return {rank: by_rank[rank] for rank in ranks}


def _affordable(result: Result) -> int:
    """Count the stops that fit the budget: each takes a product and some dense eigenproblems."""
    k = len(result.eigenvalues)
    names = len(result.indices)
    entries = sum(len(values) for values in result.indices.values())
    operations = k**2 * entries + (1 + 6 * names) * (10 * k**3 + 2e6)
    count = min(_OPERATIONS / (_PASSES * operations), _MOST_VALUES / max(entries, 1))
    return int(np.clip(count, _FEWEST_STOPS, _MOST_STOPS))


def _roundest(low: float, high: float) -> float:
    """Return a number between two eigenvalues, with as few digits as possible."""
    middle = math.sqrt(low) * math.sqrt(high)
    for digits in range(1, 12):
        candidate = float(f"{middle:.{digits}g}")
        if low * (1 + 1e-6) < candidate <= high:
            return candidate
    return high
