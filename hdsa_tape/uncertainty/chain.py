"""One path of Hamiltonian Monte Carlo about a Gaussian N(c, C) near the posterior exp(−J).

The motion under the Gaussian's own energy is exact. Kicks before and after it add the rest of J:

    v −= (h/2) C [∇J − C⁻¹(z − c)];    turn for the time h;    kick again.

The end is accepted with the chance exp(−ΔE), where E = J + ½ vᵀC⁻¹v. So the chain samples exp(−J)
within the bounds whatever C is, and a normal posterior at one run for each step of any size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from hdsa_tape.curvature.protocol import FixedGaussian
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.bounds import Bounds, within
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.uncertainty.chain_rotation import Phase, Rotation

Ending = Literal["accepted", "rejected", "diverged", "failed"]

_DIVERGED = 1000.0  # the range of E along a path, which is the same for the way back
_SOUND_STEPS = 4  # after so many with a steady E, a failure is not the fault of the step


@dataclass(frozen=True, eq=False)
class ChainState:
    """Where a chain is, with J, its gradient and the forecasts there."""

    z: Array
    objective: float
    gradient: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Move:
    """The state after a path, how that ended, and its runs.

    `chance` is that of accepting it, or None if the path says nothing of the size of its steps.
    """

    state: ChainState
    ending: Ending
    chance: float | None
    runs: int


class Hamiltonian:
    """The paths for one objective.

    Parameters
    ----------
    estimate
        The objective at the point that the Gaussian approximates it about.
    free
        1 on the entries that can move at all.
    quantities
        The names of the forecasts to keep with each state.

    Attributes
    ----------
    runs
        Of the model, so far.
    """

    def __init__(
        self,
        objective: Objective,
        estimate: Linearization,
        gaussian: FixedGaussian,
        bounds: Bounds | None,
        free: Array,
        quantities: Sequence[str],
    ) -> None:
        self.space = objective.controls
        self.gaussian = gaussian
        self.free = free
        self.runs = 0
        self._objective = objective
        self._estimate = estimate
        self._bounds = bounds
        self._quantities = quantities
        # Where an entry presses on a bound, the centre lies beyond that.
        self._centre = estimate.z - self._response(free * estimate.gradient)
        self._rotation = Rotation(self.space, gaussian.covariance, self._centre, bounds, free)

    def _response(self, impulse: Array) -> Array:
        return self.free * self.gaussian.covariance(impulse[:, None])[:, 0]

    def _run(self, z: Array) -> Linearization:
        """Start nonlinear solves from the estimate's, or else cold. So J depends on z alone."""
        self.runs += 1
        try:
            return self._objective.at(z, near=self._estimate.run)
        except SolveError:
            self.runs += 1
            return self._objective.at(z)

    def _state(self, point: Linearization) -> ChainState:
        values = np.array([point.forecast(name).value for name in self._quantities])
        return ChainState(point.z, point.objective, self.free * point.gradient, values)

    def state_at(self, z: Array) -> ChainState:
        """Run the model, or raise SolveError."""
        return self._state(self._run(within(self._bounds, z)))

    def is_users(self, state: ChainState) -> bool:
        """Whether the user's own solvers find the same solutions there as the chain did."""
        return self._objective.confirm(self._run(state.z))

    def path(
        self, state: ChainState, velocity: Array, step: float, steps: int, luck: float
    ) -> Move:
        """Follow a draw of the velocity, and accept the end if its chance is above `luck`."""
        before = self.runs
        energies: list[float] = []
        ending: Ending = "diverged"
        chance: float | None = 0.0
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                end = self._follow(state, self.free * velocity, step, steps, energies)
            if end is not None:
                chance = float(np.exp(min(energies[0] - energies[-1], 0.0)))
                ending = "rejected"
                if luck < chance:
                    state = self._state(end)
                    ending = "accepted"
        except SolveError:
            ending = "failed"
            if len(energies) > _SOUND_STEPS and np.ptp(energies) < 1:
                chance = None
        return Move(state, ending, chance, self.runs - before)

    def _follow(
        self, state: ChainState, velocity: Array, step: float, steps: int, energies: list[float]
    ) -> Linearization | None:
        """Return the end of a path, or None if it diverges. Add each step's E to `energies`."""
        motion = np.column_stack([state.z - self._centre, velocity])
        phase = Phase(motion, self.free[:, None] * self.gaussian.precision(motion))
        energies.append(state.objective + self._kinetic_energy(phase))
        kick = self._half_kick(phase, state.gradient, step)
        point = None
        for _ in range(steps):
            turned = self._rotation(phase.pushed(*kick), step)
            if turned is None:
                return None
            point = None  # its memory is freed before the next is made
            point = self._run(within(self._bounds, self._centre + turned.motion[:, 0]))
            kick = self._half_kick(turned, self.free * point.gradient, step)
            phase = turned.pushed(*kick)
            energies.append(point.objective + self._kinetic_energy(phase))
            if not np.ptp(energies) < _DIVERGED:
                return None
        return point

    def _half_kick(self, phase: Phase, gradient: Array, step: float) -> tuple[Array, Array]:
        impulse = step / 2 * (phase.loads[:, 0] - gradient)
        return impulse, self._response(impulse)

    def _kinetic_energy(self, phase: Phase) -> float:
        return float(self.space.inner(phase.motion[:, 1], phase.loads[:, 1])) / 2
