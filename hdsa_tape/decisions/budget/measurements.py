"""Which parameters to measure next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.linalg.space import Address, Array
from hdsa_tape.problem.covariance import Covariance


@dataclass(frozen=True, eq=False)
class MeasurementPlan:
    """How many entries of θ to measure, to what share of their deviation, and which can be."""

    count: int
    error: float
    is_measurable: Mask


@dataclass(frozen=True, eq=False)
class MeasurementGain:
    """An entry of θ, whose measurement turns Σ into Σ − c cᵀ."""

    address: Address
    c: Array

    def variance(self, sigma: Covariance, sensitivity: Array) -> float:
        """Return what that removes from tr(GᵀΣ G)."""
        return float(np.sum(sigma.space.inner(sensitivity, self.c) ** 2))


def best_measurements(
    sigma: Covariance, sensitivity: Array, plan: MeasurementPlan
) -> list[MeasurementGain]:
    """Choose, one by one, the entry of θ whose measurement lowers tr(GᵀΣ G) most.

    Measuring θᵢ with the variance τᵢ = (error σᵢ)² turns Σ into Σ − c cᵀ, with
    c = Σeᵢ/√(Σᵢᵢ + τᵢ), which gains ‖Gᵀc‖². Each choice is made on the Σ that the earlier ones
    leave, so a parameter counts for what it tells of others too, and no more once they are known.
    """
    space = sigma.space
    prior = sigma.diagonal
    left = prior  # the diagonal of the Σ that is left
    cross = sigma.apply(sensitivity)  # that Σ times G
    total = float(space.sum(np.sum(sensitivity * cross)))
    earlier = np.zeros((space.local_size, 0))  # the c of each choice
    is_available = (prior > 0) & plan.is_measurable
    chosen = []
    for _ in range(plan.count):
        is_available &= left > 1e-10 * prior
        observed = np.where(is_available, left + plan.error**2 * prior, np.inf)
        gains = np.sum(cross**2, axis=1) / observed
        address = space.largest(gains, 1)[0]
        unit = space.indicator([address])
        gain = float(space.inner(unit, gains))
        if not gain > 1e-14 * total:
            break
        deviation = np.sqrt(space.sum(observed[unit > 0].sum()))
        c = (sigma.apply(unit) - earlier @ space.inner(earlier, unit)) / deviation
        chosen.append(MeasurementGain(address, c))
        cross = cross - np.outer(c, space.inner(cross, unit) / deviation)
        earlier = np.column_stack([earlier, c])
        left = left - c**2
        is_available &= unit == 0
    return chosen
