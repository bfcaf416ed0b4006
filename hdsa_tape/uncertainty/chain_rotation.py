"""The exact motion under a Gaussian's energy, which bounces off the bounds.

About the centre of N(c, C), the offset x and the velocity v turn as

    x(t) = x cos t + v sin t,    v(t) = v cos t − x sin t.

Where an entry i meets a bound, v ← v − 2 (vᵢ/Cᵢᵢ) C eᵢ. That keeps the energy and the volume, and
is reversible (Pakman and Paninski, 2014). It takes no run of the model, however many entries lie
near a bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Address, Array, Operator, Space
from hdsa_tape.objective.bounds import Bounds

_KEPT_ENTRIES = 2**25  # of the columns of C that a rank keeps
_BOUNCES = 100  # in one turn, for each bound, beyond which the motion counts as stuck


@dataclass(frozen=True, eq=False)
class Phase:
    """x and v as the two columns of `motion`, and C⁻¹ times each as those of `loads`."""

    motion: Array
    loads: Array

    def turned(self, angle: float) -> Phase:
        """Return it after some time in which it meets no bound."""
        cos = np.cos(angle)
        sin = np.sin(angle)
        rotation = np.array([[cos, -sin], [sin, cos]])
        return Phase(self.motion @ rotation, self.loads @ rotation)

    def pushed(self, impulse: Array, response: Array) -> Phase:
        """Return it with a `response`, which is C times the `impulse`, added to v."""
        on_velocity = np.array([0.0, 1.0])
        motion = self.motion + np.outer(response, on_velocity)
        return Phase(motion, self.loads + np.outer(impulse, on_velocity))


class Rotation:
    """The motion about a `centre`, within the bounds of the entries where `free` is 1."""

    def __init__(
        self, space: Space, covariance: Operator, centre: Array, bounds: Bounds | None, free: Array
    ) -> None:
        self._space = space
        self._covariance = covariance
        infinite = np.full(space.local_size, np.inf)
        bounds = bounds or Bounds(-infinite, infinite)
        # Each bound is a wall, with sign·x ≥ level.
        levels = np.array([bounds.lower - centre, centre - bounds.upper])
        sides, self._rows = np.nonzero(np.isfinite(levels) & (free != 0))
        self._levels = levels[sides, self._rows]
        self._signs = 1.0 - 2 * sides
        self._walls = int(space.sum(len(self._rows)))
        # All ranks keep the same columns, as finding one takes them all.
        kept = max(_KEPT_ENTRIES * space.comm.size // space.size, 1)
        self._column = lru_cache(kept)(self._find_column)

    def __call__(self, phase: Phase, time: float) -> Phase | None:
        """Return the phase after some time, or None if it bounces without end."""
        if not self._walls:
            return phase.turned(time)
        for _ in range(_BOUNCES * (self._walls + 10)):
            stop_if_interrupted()
            delay, address, speed = min(self._space.comm.allgather(self._next_bounce(phase)))
            if delay >= time:
                return phase.turned(time)
            column, variance = self._column(address)
            size = -2 * speed / variance
            unit = self._space.indicator([address])
            phase = phase.turned(delay).pushed(size * unit, size * column)
            time -= delay
        return None

    def _next_bounce(self, phase: Phase) -> tuple[float, Address, float]:
        """Return when the first of this rank's entries meets a bound, which one, and its vᵢ then.

        An entry moves as r cos(t − φ), and so leaves at φ + arccos(level/r).
        """
        rank = self._space.comm.rank
        x, v = self._signs * phase.motion[self._rows].T
        radius = np.hypot(x, v)
        (near,) = np.nonzero((radius > -self._levels) & (radius > 0))
        if not len(near):
            return np.inf, Address(rank, 0), 0.0
        ratios = np.minimum(self._levels[near] / radius[near], 1.0)
        delays = np.arctan2(v[near], x[near]) + np.arccos(ratios)
        first = near[np.argmin(delays)]
        delay = max(float(delays.min()), 0.0)  # rounding may have put it just outside
        speed = self._signs[first] * (v[first] * np.cos(delay) - x[first] * np.sin(delay))
        return delay, Address(rank, int(self._rows[first])), float(speed)

    def _find_column(self, address: Address) -> tuple[Array, float]:
        unit = self._space.indicator([address])
        column = self._covariance(unit[:, None])[:, 0]
        return column, float(self._space.inner(unit, column))
