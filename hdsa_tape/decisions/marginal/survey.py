"""The slopes and the curvature of the volume V in x, by differences about one station."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hdsa_tape.decisions.marginal.dependence import Dependence
from hdsa_tape.decisions.marginal.profile import Profile, Station
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.uncertainty.volume import GROUPS, Reading, Volume

_STEP = 0.04  # standard deviations
_RETRIES = 3


@dataclass(frozen=True, eq=False)
class VolumeModel:
    """V to second order: its gradient by group, and its Hessian along orthonormal `directions`."""

    space: Space
    gradients: Array
    directions: Array
    hessian: Array

    @classmethod
    def flat(cls, space: Space) -> VolumeModel:
        """Return the model of a constant."""
        rows = space.local_size
        return cls(space, np.zeros((rows, GROUPS)), np.zeros((rows, 0)), np.zeros((0, 0)))

    @property
    def gradient(self) -> Array:
        return self.gradients.mean(axis=1)

    def apply(self, block: Array) -> Array:
        """Apply the Hessian."""
        return self.directions @ (self.hessian @ self.space.inner(self.directions, block))

    def change(self, step: Array) -> float:
        """Predict by how much a step changes V."""
        return float(self.space.inner(step, self.gradient + self.apply(step) / 2))

    def moved(self, step: Array) -> VolumeModel:
        """Return the same model about the end of a step."""
        gradients = self.gradients + self.apply(step[:, None])
        return VolumeModel(self.space, gradients, self.directions, self.hessian)


class Survey:
    """Reads V beside a station, with z following x. With `exact`, it takes more care."""

    def __init__(
        self, profile: Profile, station: Station, dependence: Dependence, *, exact: bool
    ) -> None:
        self._profile = profile
        self._station = station
        self._dependence = dependence
        self._exact = exact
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
        return VolumeModel(model.space, gradients, model.directions, model.hessian)

    def along(
        self, model: VolumeModel, directions: Array, deviations: Array, crossed: int
    ) -> VolumeModel:
        """Renew the model along orthonormal directions, which have these standard deviations.

        Each takes two readings. Each pair of the first `crossed` takes one more, or two if exact.
        """
        if not directions.shape[1]:
            return model
        lengths = _STEP * deviations
        for _ in range(_RETRIES):
            try:
                slopes, measured = self._differences(directions * lengths, crossed)
                break
            except SolveError as error:
                cause = error
                lengths = lengths / 8
        else:
            raise AnalysisError(
                f"The marginal needs the Hessian beside the estimate, but {cause}. "
                "With peak=True it is not needed."
            )
        space = model.space
        known = space.inner(directions, model.apply(directions))
        hessian = np.where(np.isnan(measured), known, measured / np.outer(lengths, lengths))
        corrections = slopes / lengths[:, None] - space.inner(directions, model.gradients)
        return VolumeModel(space, model.gradients + directions @ corrections, directions, hessian)

    def _differences(self, steps: Array, crossed: int) -> tuple[Array, Array]:
        """Return first differences by group, and second ones, with NaN for those not taken."""
        volume = self._volume
        moves = np.zeros((len(self._station.point.z), steps.shape[1]))
        if self._dependence.on_z:
            moves = self._station.follow(steps)

        def read(weights: Array) -> Reading:
            return self._read(steps @ weights, moves @ weights)

        units = np.eye(steps.shape[1])
        here = volume.here.values.mean()
        ahead = [read(unit) for unit in units]
        behind = [read(-unit) for unit in units]
        up, down = (np.array([x.values for x in side]) - here for side in (ahead, behind))
        slopes = (up - down) / 2
        if self._inputs.scales[1]:
            # What the data alone fix narrows with the noise, whatever the weight of R.
            slopes -= volume.nullity * self._inputs.logs(steps)[1, :, None]
        up, down = up.mean(axis=1), down.mean(axis=1)
        second = np.full(units.shape, np.nan)
        np.fill_diagonal(second, up + down)
        for i, j in combinations(range(min(crossed, len(units))), 2):
            corner = read(units[i] + units[j]).values.mean() - here - up[i] - up[j]
            if self._exact:
                corner += read(-units[i] - units[j]).values.mean() - here - down[i] - down[j]
                corner /= 2
            second[i, j] = second[j, i] = corner
        return slopes, second + volume.second_order(ahead, behind)

    def _read(self, step: Array, move: Array) -> Reading:
        """Read V after a step of x, for which z makes this `move` to first order."""
        stop_if_interrupted()
        station = self._station
        base = station.point
        objective, theta = self._profile.problem_at(station.x + step)
        space = objective.controls
        z = base.z + move
        point = objective.at(z, theta, near=base.run)
        if self._dependence.on_z:  # the curvature of z's path counts in that of V
            residual = restricted(space, point, base.free).gradient - base.gradient
            z = z - station.inverse.solve_to(residual[:, None], 1e-3)[:, 0]
            point = objective.at(z, theta, near=point.run)
        point = prior = restricted(space, point, self._volume.free)
        if self._prior_moves and self._dependence.prior_on_z:
            prior = restricted(space, objective.at(base.z, theta, near=base.run), point.free)
        if station.laplace.gauss_newton:
            point = point.gauss_newton()
        return self._volume.at(point, prior)
