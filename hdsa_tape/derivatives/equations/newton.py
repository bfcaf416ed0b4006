"""Newton's method, whole or damped, and the chord method, for a state of several fields.

Each field is judged alone and by its spread, so that neither units nor offsets matter.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_tape.derivatives.equations.jacobian_inverse import JacobianInverse
from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout, ripple, sizes, spreads

State = list[Array]

_SOLVED = 1e-13
_WORTH_A_JACOBIAN = 8  # chord steps
_MOST_DAMPED = 40  # steps
_LEAST_DAMPING = 1e-3
_CLOSE = 1e-3  # of a field's spread: after a step this short, chords are tried


@dataclass
class Newton:
    """`factorize` gives A⁻¹ at a state, and `step` A⁻¹(b − F). `inverse` is the latest A⁻¹."""

    layouts: Sequence[Layout]
    factorize: Callable[[State], JacobianInverse]
    step: Callable[[State, JacobianInverse], State]
    impose: Callable[[State], State]
    inverse: JacobianInverse | None = None

    def full(self, state: State, most: int) -> State:
        """Take full steps until rounding stops them. `inverse` is then that at the solution."""
        previous = np.full(len(self.layouts), np.inf)
        for _ in range(most):
            self.inverse = inverse = self.factorize(state)
            state, change = self._advance(state, inverse)
            if not np.isfinite(change).all():
                break
            size = sizes(self.layouts, state)
            stalled = change >= previous / 4
            share = np.where(stalled, 1e-8, 1e-12)
            done = change <= share * spreads(self.layouts, state) + 1e-15 * size
            if not done.all() and (done | stalled | (change <= 1e-11 * size)).all():
                done |= change <= 10 * self._noise(state, inverse)
            if done.all():
                return state
            previous = change
        raise SolveError("Newton's method did not converge")

    def chord(self, state: State, slowest: float) -> State | None:
        """Iterate on an old Jacobian for as long as that pays.

        Return None unless each step is at most `slowest` times the one before. While that is small,
        the solution is the only one near the start, and any other solver finds it too.
        """
        previous = np.inf
        scale = None
        age = 0 if self.inverse is None else 2
        for _ in range(60):
            self.inverse = self.inverse or self.factorize(state)
            new, change = self._advance(state, self.inverse)
            if scale is None or previous > 1e-2:
                size = sizes(self.layouts, new)
                # A field that may be rounding alone says nothing, and is left to `full`.
                telling = size > 1e-12 * size.max()
                scale = spreads(self.layouts, new) + 1e-2 * size
            error = float(np.max(change[telling] / scale[telling], initial=0.0))
            rate = error / previous
            if not np.isfinite(change).all() or rate > slowest:
                if error < 1e-8:
                    return self.full(state, 5)
                if age < 2 or slowest < 0.5 or not np.isfinite(change).all():
                    return None
                self.inverse = None
                age = 0
                previous = 2 * max(previous, error)
                continue
            if error * (min(2 * rate, 1.0) if rate and age else 1.0) <= _SOLVED:
                return self.full(new, 10) if change[~telling].any() else new
            if age and rate and error * rate**_WORTH_A_JACOBIAN > _SOLVED:
                self.inverse = None
                age = -1
            state = new
            previous = error
            age = age + 1
        return None

    def damped(self, state: State) -> State | None:
        """Take Newton's steps, each shortened until it brings the solution nearer.

        That is Deuflhard's test, ‖A⁻¹F(y + t Δ)‖ ≤ (1 − t/4) ‖Δ‖, which needs no scale for F.
        Return None if it stalls. Of several solutions, this may find any.
        """
        damping = 0.5
        for _ in range(_MOST_DAMPED):
            stop_if_interrupted()
            self.inverse = inverse = self.factorize(state)
            steps = self.step(state, inverse)
            change = sizes(self.layouts, steps)
            scale = spreads(self.layouts, state) + 1e-2 * sizes(self.layouts, state) + change
            if not np.isfinite(scale).all():
                return None
            # A field that may be rounding alone says nothing.
            scale[scale <= 1e-12 * scale.max()] = np.inf
            if (change <= _CLOSE * scale).all() and (found := self.chord(state, 0.7)) is not None:
                return found
            damping = self._damping(state, steps, inverse, scale, min(1.0, 2 * damping))
            if damping < _LEAST_DAMPING:
                return None
            state = [y + damping * step for y, step in zip(state, steps, strict=True)]
        return None

    def _damping(
        self, state: State, steps: State, inverse: JacobianInverse, scale: Array, damping: float
    ) -> float:
        """Halve the damping t until the step t Δ passes the test."""
        length = self._length(steps, scale)
        while damping >= _LEAST_DAMPING:
            trial = [y + damping * step for y, step in zip(state, steps, strict=True)]
            if self._length(self.step(trial, inverse), scale) <= (1 - damping / 4) * length:
                break
            damping /= 2
        return damping

    def _length(self, steps: State, scale: Array) -> float:
        """Return a root mean square, so that a few slow nodes do not hold back all the others."""
        total = 0.0
        for layout, step, unit in zip(self.layouts, steps, scale, strict=True):
            with np.errstate(all="ignore"):
                total += np.square(step[: layout.owned] / unit).sum() / layout.size
        return float(np.sqrt(self.layouts[0].comm.allreduce(total)))

    def _advance(self, state: State, inverse: JacobianInverse) -> tuple[State, Array]:
        steps = self.step(state, inverse)
        return [y + step for y, step in zip(state, steps, strict=True)], sizes(self.layouts, steps)

    def _noise(self, state: State, inverse: JacobianInverse) -> Array:
        """Return how far rounding moves a step, as seen from two states a few bits apart."""
        nudged = self.impose([y * (1 + 4e-16 * ripple(len(y))) for y in state])
        a, b = (self.step(start, inverse) for start in (state, nudged))
        return sizes(self.layouts, [x - y for x, y in zip(a, b, strict=True)])
