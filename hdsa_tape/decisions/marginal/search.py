"""The minimiser of F(x) = Φ(x) + V(x) + ½ ‖x‖², by Newton's method.

Φ has exact derivatives. Those of V take runs of the model, so they are renewed only as often, and
in as many directions, as the answer needs.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.curvature.protocol import FEW_UNKNOWNS
from hdsa_tape.decisions.marginal.inputs import RATIO
from hdsa_tape.decisions.marginal.normal import Normal
from hdsa_tape.decisions.marginal.profile import Profile, Station
from hdsa_tape.decisions.marginal.survey import Frame, Survey, VolumeModel
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.linalg.sketched_root import extended
from hdsa_tape.linalg.space import Array, identity
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.dependence import Dependence

_ROUGH = 0.1  # the eigenvalue of Φ's Hessian that a step may leave out
_ENOUGH = 0.01  # the same for the answer, by default
_NEGLIGIBLE = 1e-7
_FLAT = 0.05  # a precision too small to divide a step by
_WIDE = 0.5  # a precision for which V must be asked before the others
_SLIGHT = 0.1  # a curvature of V, which changes a standard deviation by half as much
_SAFE = 0.3  # standard deviations: a step that needs no test, which rounding might fail
_STRIDE = 2.0  # the most that a step changes a logarithm
_HALVINGS = 12
_CHEAP = 3  # directions, whose cross terms are always taken
_ALL_CROSSED = 16  # directions, of which no pair is left out
_ON_THE_WAY = 6  # directions, of many
_PATIENCE = 3  # steps without the cross terms


@dataclass(frozen=True)
class _Effort:
    """How hard to work. Lengths are in standard deviations.

    Attributes
    ----------
    settled, reach
        The step at which the search stops, and how far from its end V's curvature may be taken.
    stale
        How far a gradient from third derivatives serves.
    directions, crossed
        In how many directions that is taken, and among how many with the cross terms. An x of up to
        `directions` entries has them all.
    """

    settled: float
    reach: float
    stale: float
    directions: int
    crossed: int
    iterations: int


_USUAL = _Effort(0.2, 0.5, 1.0, 16, 6, 20)
_EXACT = _Effort(1e-3, 0.01, 0.2, 48, 16, 1000)


@dataclass(frozen=True, eq=False)
class Summit:
    """Where the search ended, and the precision of x there.

    Attributes
    ----------
    remaining
        The length of the step that it could not take, or 0.
    volume
        The last model of V.
    """

    station: Station
    normal: Normal
    volume: VolumeModel
    steps: int
    remaining: float


class MarginalSearch:
    """See the module. With `exact` it goes further, and measures V in more directions."""

    def __init__(self, profile: Profile, dependence: Dependence, *, exact: bool) -> None:
        self._profile = profile
        self._dependence = dependence
        self._exact = exact
        self._effort = _EXACT if exact else _USUAL
        self._inputs = profile.inputs
        self._space = profile.inputs.space
        self._is_few = self._inputs.count <= self._effort.directions
        self._volume_moves = dependence.on_any or bool(self._inputs.scales.any())
        self._model = VolumeModel.flat(self._space)
        # How far x has gone since the whole gradient and the cross terms were taken.
        self._since_gradient = np.inf
        self._since_crossed = np.inf
        self._is_framed = False
        self._radius = np.inf

    def run(self, max_iterations: int, bar: Progress) -> Summit:
        """Search from the result's estimate."""
        effort = self._effort
        station = self._profile.start()
        taken = np.zeros_like(station.x)
        descent = 0.0
        steps = 0
        while True:
            self._survey(station, steps)
            gradient = station.gradient + self._model.gradient
            step, length = self._newton(station)
            bar.update(None, f"step {steps + 1}, of {length:.2g} standard deviations")
            if length <= effort.settled or steps >= min(max_iterations, effort.iterations):
                break
            # V jumps where an entry meets its bound, and the steps might go to and fro for ever.
            if steps and self._space.inner(gradient, taken) > -0.7 * descent:
                self._radius = self._space.norm(taken) / 2
            else:
                self._radius *= 2
            moved = self._line_search(station, self._limited(step), length / self._space.norm(step))
            if moved is None:
                break
            taken = moved.x - station.x
            descent = self._space.inner(gradient, taken)
            length *= self._space.norm(taken) / self._space.norm(step)
            self._since_gradient += length
            self._since_crossed += length
            self._model = self._model.moved(taken)
            station = moved
            steps += 1
        return self._finish(station, step, length, steps)

    def _finish(self, station: Station, step: Array, length: float, steps: int) -> Summit:
        """Take the last step if it is short, with V's model as it is."""
        if self._volume_moves and self._since_crossed > self._effort.reach:
            self._cross(
                Survey(self._profile, station, self._dependence, exact=self._exact), station
            )
            step, length = self._newton(station)
        tolerance = self._profile.tolerance
        if tolerance is None:
            tolerance = _NEGLIGIBLE if self._inputs.count <= FEW_UNKNOWNS else _ENOUGH
        if not self._volume_moves:  # then this step is the last, and can be exact
            station.hessian.grow(tolerance)
            step, length = self._newton(station)
        if _NEGLIGIBLE < length <= _SAFE and (moved := self._try(station, step)) is not None:
            station = moved
            steps += 1
            length = 0.0
        station.hessian.grow(tolerance)
        remaining = length if length > self._effort.settled else 0.0
        return Summit(station, self._normal(station), self._model, steps, remaining)

    def _normal(self, station: Station) -> Normal:
        return station.hessian.normal(self._model.frame.duals, self._model.hessian)

    def _newton(self, station: Station) -> tuple[Array, float]:
        """Return Newton's step, and its length in standard deviations."""
        gradient = station.gradient + self._model.gradient
        station.hessian.include(gradient[:, None])
        station.hessian.grow(_ROUGH)
        normal = self._normal(station).definite(_FLAT)
        step = -normal.power(gradient, -1)
        return step, normal.length(step)

    def _survey(self, station: Station, steps: int) -> None:
        """Renew the model of V, after so many steps."""
        if not (self._volume_moves and self._inputs.count):
            return
        effort = self._effort
        survey = Survey(self._profile, station, self._dependence, exact=self._exact)
        if not self._is_few and self._since_gradient > effort.stale:
            self._model = survey.with_gradient(self._model)
            self._since_gradient = 0.0
            self._is_framed = False
        if self._inputs.count <= _CHEAP:
            self._cross(survey, station)
        elif self._since_crossed <= effort.reach:
            self._model = survey.along(self._model, self._model.frame, 0)
        elif steps and not self._is_slight() and (steps % _PATIENCE == 0 or self._is_near(station)):
            self._cross(survey, station)
        else:
            self._model = survey.along(self._model, self._frame(station, _ON_THE_WAY), 0)
            if self._is_slight():
                self._since_crossed = 0.0
            elif self._is_near(station):
                self._cross(survey, station)

    def _is_near(self, station: Station) -> bool:
        return self._newton(station)[1] <= self._effort.reach

    def _is_slight(self) -> bool:
        """Say whether V curves too little in its likeliest directions to look at the others."""
        if self._is_few or self._exact:
            return False
        return bool(np.abs(self._model.hessian).max(initial=0) <= _SLIGHT)

    def _cross(self, survey: Survey, station: Station) -> None:
        """Renew the model of V in full."""
        effort = self._effort
        crossed = _ALL_CROSSED if self._inputs.count <= _ALL_CROSSED else effort.crossed
        self._model = survey.along(self._model, self._frame(station, effort.directions), crossed)
        self._since_crossed = 0.0
        self._is_framed = True

    def _frame(self, station: Station, count: int) -> Frame:
        """Return directions for V's curvature, those in which it counts most first.

        They are conjugate in the precision without V. So what is not measured leaves that as it is,
        however unlike its eigenvalues are.
        """
        space = self._space
        metric = station.hessian.normal().definite(1.0)
        if self._is_few:
            white = identity(space, self._inputs.used)
        elif self._is_framed:  # others would bring other errors, and the search would not end
            white = self._orthonormal(metric.power(self._model.frame.directions, 0.5), space.size)
        else:
            white = self._orthonormal(metric.power(self._candidates(station, count), 0.5), count)
        basis = metric.power(white, -0.5)
        precision = space.inner(basis, self._normal(station).power(basis, 1))
        # Where V has no curvature yet, the precision is 1 throughout, and so turns nothing.
        ties = np.diag(np.linspace(1e-6, 0, len(precision)))
        values, rotation = np.linalg.eigh(precision + ties)
        rotation = rotation[:, ::-1]
        values = values[::-1]
        order = np.argsort(-np.round(np.abs(1 - 1 / values.clip(_FLAT)), 2), kind="stable")
        white = white @ rotation[:, order]
        scales = np.sqrt(np.abs(values[order]).clip(1))
        return Frame(metric.power(white, -0.5) / scales, metric.power(white, 0.5) * scales)

    def _candidates(self, station: Station, count: int) -> Array:
        """Return the directions of a large x in which V may matter, the likeliest first."""
        step, _ = self._newton(station)
        profile = station.hessian.normal()
        model = self._model
        changes = np.abs(np.log(profile.values.clip(_FLAT)))
        order = np.argsort(-changes, kind="stable")
        order = order[changes[order] > _FLAT]
        is_flat = profile.values[order] < _WIDE
        return np.column_stack(
            [
                identity(self._space, self._inputs.single(count // 2)),
                step,
                profile.vectors[:, order[is_flat]],
                self._normal(station).definite(1.0).power(model.gradient, -1),
                model.frame.directions[:, np.abs(np.diag(model.hessian)) > 2 * _FLAT],
                profile.vectors[:, order[~is_flat]],
            ]
        )

    def _orthonormal(self, block: Array, count: int) -> Array:
        """Return an orthonormal basis of the first columns, with up to `count` vectors."""
        basis = block[:, :0]
        for vector in block.T:
            if basis.shape[1] < count:
                basis, _ = extended(self._space, basis, vector[:, None])
        return basis

    def _limited(self, step: Array) -> Array:
        logs = self._inputs.logs(step[:, None])[:, 0]
        stride = max(abs(RATIO @ logs), 2 * abs(logs[1]), _STRIDE)
        return step * min(_STRIDE / stride, self._radius / self._space.norm(step))

    def _line_search(self, station: Station, step: Array, scale: float) -> Station | None:
        """Halve a step until it lowers F. Its norm times `scale` is in standard deviations."""
        for _ in range(_HALVINGS):
            length = scale * self._space.norm(step)
            if length < self._effort.settled / 8:
                break
            moved = self._try(station, step, tested=length > _SAFE)
            if moved is not None:
                return moved
            step = step / 2
        return None

    def _try(self, station: Station, step: Array, *, tested: bool = False) -> Station | None:
        """Return the station after a step, unless it has no covariance or fails the test."""
        try:
            moved = self._profile.advance(station, step)
            if tested and not moved.value + self._model.change(step) < station.value:
                return None
            return moved if np.isfinite(self._space.norm(moved.gradient)) else None
        except (SolveError, IndefiniteError):
            return None
