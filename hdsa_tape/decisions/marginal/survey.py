"""The slopes and the curvature of the volume V in x, by differences about one station."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from hdsa_tape.decisions.marginal.profile import Profile, Station
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.uncertainty.dependence import Dependence
from hdsa_tape.uncertainty.volume import GROUPS, Volume, VolumeReading

_STEP = 0.02  # standard deviations
_ON_PATH = 5e-4  # standard deviations of z, over the square of the step
_BLURRED = 0.05  # the same, if that is all that the solvers allow
_CORRECTIONS = 8
_RETRIES = 3


class Frame(NamedTuple):
    """Directions U of x, each about a standard deviation long, and `duals` Y with YᵀU = I."""

    directions: Array
    duals: Array


@dataclass(frozen=True, eq=False)
class VolumeModel:
    """V to second order: its gradient by group, and its Hessian Y W Yᵀ, for W along a `frame`."""

    space: Space
    gradients: Array
    frame: Frame
    hessian: Array
    is_blurred: bool = False  # by the errors of the model's own solves

    @classmethod
    def flat(cls, space: Space) -> VolumeModel:
        """Return the model of a constant."""
        none = np.zeros((space.local_size, 0))
        return cls(space, np.zeros((len(none), GROUPS)), Frame(none, none), np.zeros((0, 0)))

    @property
    def gradient(self) -> Array:
        return self.gradients.mean(axis=1)

    def apply(self, block: Array) -> Array:
        """Apply the Hessian."""
        duals = self.frame.duals
        return duals @ (self.hessian @ self.space.inner(duals, block))

    def change(self, step: Array) -> float:
        """Predict by how much a step changes V."""
        return float(self.space.inner(step, self.gradient + self.apply(step) / 2))

    def moved(self, step: Array) -> VolumeModel:
        """Return the same model about the end of a step."""
        return replace(self, gradients=self.gradients + self.apply(step[:, None]))


class Survey:
    """Reads V beside a station, with z following x. With `exact`, it takes more care."""

    def __init__(
        self, profile: Profile, station: Station, dependence: Dependence, *, exact: bool
    ) -> None:
        self._profile = profile
        self._station = station
        self._dependence = dependence
        self._exact = exact
        self._gap = 0.0
        inputs = self._inputs = profile.inputs
        self._prior_moves = station.point.regularization is not None and bool(
            dependence.prior_on_theta or inputs.scales.any()
        )
        count = 128 if exact else 32
        self._volume = Volume(station.laplace.gaussian, count, prior_moves=self._prior_moves)

    def with_gradient(self, model: VolumeModel) -> VolumeModel:
        """Renew the gradient in all of θ at once, by third derivatives."""
        station = self._station
        objective, _ = self._profile.problem_at(station.x)
        partials = self._volume.gradient(objective, central=self._exact)
        size = objective.controls.local_size
        gradients = self._inputs.load(partials[size:])
        if self._dependence.on_z:
            gradients += station.pull(partials[:size])
        return replace(model, gradients=gradients)

    def along(self, model: VolumeModel, frame: Frame, crossed: int) -> VolumeModel:
        """Renew the model along a frame.

        A direction takes two readings. A pair of the first `crossed` takes one, or two if exact.
        """
        directions = frame.directions
        if not directions.shape[1]:
            return model
        length = _STEP
        for _ in range(_RETRIES):
            try:
                slopes, measured = self._differences(directions, length, crossed)
                break
            except SolveError as error:
                cause = error
                length /= 8
        else:
            raise AnalysisError(
                f"The marginal needs the Hessian beside the estimate, but {cause}. The posterior "
                "may be too far from normal to integrate z out this way."
            )
        space = model.space
        known = space.inner(directions, model.apply(directions))
        hessian = np.where(np.isnan(measured), known, measured / length**2)
        corrections = slopes / length - space.inner(directions, model.gradients)
        gradients = model.gradients + frame.duals @ corrections
        return VolumeModel(space, gradients, frame, hessian, self._gap > _BLURRED)

    def _differences(self, directions: Array, length: float, crossed: int) -> tuple[Array, Array]:
        """Return first differences by group, and second ones, with NaN for those not taken."""
        volume = self._volume
        steps = length * directions
        self._gap = 0.0
        moves = np.zeros((len(self._station.point.z), steps.shape[1]))
        if self._dependence.on_z:
            moves = self._station.follow(steps)

        def read(weights: Array) -> VolumeReading:
            return self._read(steps @ weights, moves @ weights, length)

        units = np.eye(steps.shape[1])
        here = volume.here.values.mean()
        ahead = [read(unit) for unit in units]
        behind = [read(-unit) for unit in units]
        up, down = (np.array([x.values for x in side]) - here for side in (ahead, behind))
        slopes = (up - down) / 2
        if self._inputs.scales[1]:
            # What the data alone fix narrows with the noise, whatever the weight of R.
            slopes -= volume.nullity * self._inputs.logs(steps)[1, :, None]
        up = up.mean(axis=1)
        down = down.mean(axis=1)
        second = np.full(units.shape, np.nan)
        np.fill_diagonal(second, up + down)
        for i, j in combinations(range(min(crossed, len(units))), 2):
            corner = read(units[i] + units[j]).values.mean() - here - up[i] - up[j]
            if self._exact:
                corner += read(-units[i] - units[j]).values.mean() - here - down[i] - down[j]
                corner /= 2
            second[i, j] = second[j, i] = corner
        return slopes, second + volume.second_order(ahead, behind)

    def _read(self, step: Array, move: Array, length: float) -> VolumeReading:
        """Read V after a step of x, for which z makes this `move` to first order."""
        stop_if_interrupted()
        station = self._station
        base = station.point
        objective, theta = self._profile.problem_at(station.x + step)
        space = objective.controls
        point = objective.at(base.z + move, theta, near=base.run)
        if self._dependence.on_z:
            point = self._settled(objective, point, length)
        point = prior = restricted(space, point, self._volume.free)
        if self._prior_moves and self._dependence.prior_on_z:
            prior = restricted(space, objective.at(base.z, theta, near=base.run), point.free)
        if station.laplace.gauss_newton:
            point = point.gauss_newton()
        return self._volume.at(point, prior)

    def _settled(self, objective: Objective, point: Linearization, length: float) -> Linearization:
        """Bring z onto its path, by Newton's steps with the station's Hessian.

        H holds the residuals of the data, so V changes far faster across that path than along it.
        """
        station = self._station
        base = station.point
        space = objective.controls
        last = np.inf
        for _ in range(_CORRECTIONS):
            residual = restricted(space, point, base.free).gradient - base.gradient
            correction = station.inverse.solve_to(residual[:, None], 1e-3)[:, 0]
            gap = float(np.sqrt(station.precision * abs(space.inner(residual, correction))))
            if gap <= _ON_PATH * length**2 or gap > last / 2:
                break
            point = objective.at(point.z - correction, point.theta, near=point.run)
            last = gap
        if gap > length / 4:
            raise SolveError("the estimate cannot be followed there")
        self._gap = max(self._gap, gap / length**2)
        return point
