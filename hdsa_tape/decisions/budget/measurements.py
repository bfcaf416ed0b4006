"""Which parameters to measure next."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.entries import indicator, largest
from hdsa_tape.linalg.space import Array


def best_measurements(
    covariance: Covariance, rows: Array, count: int, error: float, measurable: Array
) -> Iterator[tuple[tuple[int, int], float]]:
    """Yield, one by one, the entry of θ whose measurement lowers tr(GᵀΣ G) most, and by how much.

    Measuring θᵢ with the variance τᵢ = (error σᵢ)² turns Σ into Σ − Σeᵢ eᵢᵀΣ/(Σᵢᵢ + τᵢ), which
    gains ‖GᵀΣeᵢ‖²/(Σᵢᵢ + τᵢ). Each choice is made on the Σ that the earlier ones leave, so a
    parameter counts for what it tells of others too, and no more once they are known.
    """
    space = covariance.space
    prior = covariance.diagonal
    left = prior.copy()
    cross = covariance.apply(rows)
    total = float(space.sum(np.sum(rows * cross)))
    known = np.zeros((space.local_size, 0))
    available = (prior > 0) & (measurable > 0)
    for _ in range(count):
        available &= left > 1e-10 * prior
        observed = np.where(available, left + error**2 * prior, np.inf)
        gains = np.sum(cross**2, axis=1) / observed
        places = largest(space, gains, 1)
        unit = indicator(space, places)
        gain = float(space.inner(unit, gains))
        if not gain > 1e-14 * total:
            return
        column = covariance.apply(unit[:, None])[:, 0] - known @ space.inner(known, unit)
        root = np.sqrt(space.sum(observed[unit > 0].sum()))
        cross = cross - np.outer(column / root, space.inner(cross, unit) / root)
        known = np.column_stack([known, column / root])
        left = left - (column / root) ** 2
        available &= unit == 0
        yield places[0], gain
