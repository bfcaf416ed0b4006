"""The minimiser of M + γ R as a function of t = ln γ: its points, and what each predicts."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsa_tape.analysis.assessment import assess
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.fit_check import fit_at
from hdsa_tape.analysis.pipeline import analyze_point
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.settings import Settings
from hdsa_tape.analysis.solution import Setup
from hdsa_tape.curvature.protocol import Reweighting, WeightModel
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.follow import Guess, NoMinimizerError, follow
from hdsa_tape.inversion.search import MAX_ITERATIONS
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.protocol import Linearization, Objective, Run
from hdsa_tape.objective.weighted import Weighted

DECADE = math.log(10)
LIMIT = 12 * DECADE  # of |t|: further out, M + γR drowns in the rounding of M + R
_TOLERANCE = 1e-6
# The eigensolver's tolerances, at the problem's own weight and at the others.
_FIRST_RANKING = 1e-5
_RANKING = 1e-2
# Limits on Newton iterations: with a preconditioner from the latest weight, and then without.
_PRECONDITIONED = 8
_ITERATIONS = 300


class Span(NamedTuple):
    """A range of t."""

    low: float
    high: float

    def clip(self, t: float) -> float:
        return min(max(t, self.low), self.high)

    def __str__(self) -> str:
        return f"{math.exp(self.low):.3g} to {math.exp(self.high):.3g} times the present weight"


WIDEST = Span(-LIMIT, LIMIT)


@dataclass(frozen=True)
class Balance:
    """M, γR, s = dM/dt and ½ Σ log(1 + λ), at one t or at each of an array of them."""

    misfit: Array
    penalty: Array
    slope: Array
    volume: Array


@dataclass(frozen=True)
class PathPoint:
    """The minimiser z at one t.

    Attributes
    ----------
    tangent
        dz/dt = −H⁻¹∇(γR).
    exact, model
        The balance there, and the quadratic model of it at other weights.
    active
        The number of entries that a bound holds.
    evidence_error
        The standard error of the log evidence, if that is sampled.
    squares
        What the discrepancy principle sets beside n. That is 2M, but under a loss, where M is no
        sum of squares, it is n times the χ² of the fit.
    """

    t: float
    z: Array
    tangent: Array
    exact: Balance
    model: WeightModel
    rank: int
    active: int
    ranking: dict[str, float]
    limit_reached: bool
    evidence_error: float
    squares: float

    def predict(self, t: Array) -> Balance:
        """Return the balance of the quadratic model, which is exact for a linear problem."""
        rho = np.exp(t - self.t)
        # What is left of R where its model is least: nothing, but for rounding, if R is a square.
        least = float(self.exact.penalty - self.model.penalty(np.ones(1))[0])
        if abs(least) <= 1e-6 * abs(self.exact.penalty):
            least = 0.0
        return Balance(
            misfit=self.exact.misfit + self.model.misfit_change(rho),
            penalty=rho * (least + self.model.penalty(rho)),
            slope=self.model.slope(rho),
            volume=self.model.log_determinant(rho) / 2,
        )


class WeightPath:
    """Inverts and analyses at each t that is asked for, starting from the points before it.

    Parameters
    ----------
    start
        The first guess at the problem's own weight.
    span
        The range that the rules keep to.
    settings
        Those of the analysis that gives the ranking.
    determinant
        Also find log det(H_R⁻¹H), which the evidence needs.
    least
        A constant to take off R.
    report
        Called with each t before it is visited.

    Attributes
    ----------
    points
        Those so far, by rising t.
    first
        The analysis at the problem's own weight, if that could be inverted.
    """

    def __init__(
        self,
        setup: Setup,
        start: Array,
        *,
        span: Span,
        settings: Settings,
        determinant: bool,
        least: float,
        report: Callable[[float], None],
    ) -> None:
        self._setup = setup
        self._start = within(setup.bounds, start)
        self.span = span
        self._settings = settings
        self._determinant = determinant
        self._least = least
        self._report = report
        self._latest: tuple[PathPoint, Reweighting] | None = None
        self._near: Run = setup.model.first_run()
        self.points: list[PathPoint] = []
        self.first: Result | None = None
        self.cost = Cost()

    def at(self, t: float) -> PathPoint:
        """Return the point at t, or raise NoMinimizerError."""
        nearest = min(self.points, key=lambda point: abs(point.t - t), default=None)
        if nearest is not None and abs(nearest.t - t) < 1e-9:
            return nearest
        self._report(t)
        objective = Counted(Weighted(self._setup.model, math.exp(t)), self.cost)
        where = f"at {math.exp(t):.3g} times the weight"
        try:
            found = self._analyze(t, objective, self._invert(t, objective, nearest))
        except NoMinimizerError as error:
            raise NoMinimizerError(f"{where}, {error.cause}") from error
        except (SolveError, AnalysisError) as error:
            if not self.points:
                raise
            raise NoMinimizerError(f"{where}, {str(error).rstrip('.')}") from error
        self.points = sorted([*self.points, found], key=lambda point: point.t)
        return found

    def _invert(self, t: float, objective: Objective, nearest: PathPoint | None) -> Linearization:
        z = self._start
        inverse = None
        if nearest is not None:
            z, inverse = self._guess(t, objective, nearest)
        self._latest = None
        limit = _ITERATIONS if self.points else MAX_ITERATIONS
        searches = [self._setup.search(tolerance=_TOLERANCE, max_iterations=limit)]
        if inverse is not None and searches[0].optimizer is None:
            short = replace(searches[0], max_iterations=_PRECONDITIONED, preconditioner=inverse)
            searches.insert(0, short)
        point = follow(objective, Guess(z, near=self._near), searches).require_converged()
        self._near = point.run
        return point

    def _guess(
        self, t: float, objective: Objective, nearest: PathPoint
    ) -> tuple[Array, Operator | None]:
        """Return a start, and a preconditioner if the latest point is near enough."""
        z = nearest.z + np.tanh(t - nearest.t) * nearest.tangent
        inverse = None
        if self._latest is not None and abs(self._latest[0].t - t) <= abs(nearest.t - t) + 1.5:
            latest, reweighting = self._latest
            rho = math.exp(t - latest.t)
            z = latest.z + reweighting.step(rho)
            if self._setup.bounds is None:  # it would never let an entry leave its bound
                inverse = reweighting.preconditioner(rho)
        z = within(self._setup.bounds, z)
        at_nearest = nearest.exact.misfit + math.exp(t - nearest.t) * nearest.exact.penalty
        at_nearest += math.exp(t) * self._least
        with suppress(SolveError):  # the prediction may have reached too far
            if objective.at(z, near=self._near).objective <= at_nearest:
                return z, inverse
        return nearest.z, inverse

    def _analyze(self, t: float, objective: Objective, point: Linearization) -> PathPoint:
        settings = replace(self._settings, tolerance=_RANKING if t else _FIRST_RANKING)
        result = analyze_point(self._setup, objective, point, settings)
        if t:
            result = replace(result, impact=Effects(result).impact)
        else:
            result = self.first = assess(result, trial=False)
        space = self._setup.controls
        restricted = result.solution.point
        reweighting = result.curvature.reweighting(determinant=self._determinant)
        exact = Balance(
            misfit=np.array(point.objective - point.regularization_value),
            penalty=np.array(point.regularization_value - math.exp(t) * self._least),
            slope=np.array(-space.inner(restricted.regularization_gradient, reweighting.tangent)),
            volume=np.array(reweighting.log_determinant / 2),
        )
        found = PathPoint(
            t=t,
            z=point.z,
            tangent=reweighting.tangent,
            exact=exact,
            model=reweighting.model,
            rank=reweighting.model.rank(settings.lambda_min),
            active=0 if restricted.free is None else space.count(restricted.free == 0),
            ranking=result.ranking,
            limit_reached=result.diagnostics["limit_reached"] or reweighting.is_rough,
            evidence_error=reweighting.determinant_error / 2,
            squares=self._squares(result, float(exact.misfit)),
        )
        self._latest = found, reweighting
        return found

    def _squares(self, result: Result, misfit: float) -> float:
        if not self.by_fit:
            return 2 * misfit
        fit = result.fit or fit_at(self._setup.problem, result.solution.point)
        return (fit.chi_squared or 0.0) * (fit.count or 0)

    @property
    def by_fit(self) -> bool:
        """Whether the `squares` come from χ², as there is a loss."""
        fit = self.first and self.first.fit
        return bool(fit and fit.with_loss and not fit.weighted)
