"""The minimiser of M + γ R as a function of t = ln γ: its points, and what each foresees."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.assessment import assess
from hdsa_tape.analysis.pipeline import Settings, analyze_point
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.trust_region import MAX_ITERATIONS, minimize
from hdsa_tape.linalg.lanczos import count_above, random_block
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.protocol import Linearization, Model
from hdsa_tape.problem.bounds import Bounds
from hdsa_tape.problem.inverse_problem import InverseProblem
from hdsa_tape.robustness.continuation import Lost
from hdsa_tape.robustness.weighted_problem import WeightedModel

DECADE = math.log(10)
LIMIT = 12 * DECADE  # of |t|: further out, M + γR drowns in the rounding of M + R

_TOLERANCE = 1e-6
# The eigensolver's tolerances.
_RANKING = 1e-2
_FIRST_RANKING = 1e-5
_PRECONDITIONED = 8
_ITERATIONS = 300
_TAIL = 0.04  # of the unknowns that the data fix: a generous estimate of what is left unseen


@dataclass(frozen=True)
class Balance:
    """M, γR, s = dM/dt and ½ Σ log(1 + λ), at one t or at each of an array of them."""

    misfit: Array
    penalty: Array
    slope: Array
    volume: Array


@dataclass(frozen=True)
class Station:
    """The minimiser z at one t.

    Attributes
    ----------
    tangent
        dz/dt = −H⁻¹∇(γR).
    values, loads
        The Ritz values λⱼ of a basis that holds the tangent, and bⱼ = vⱼᵀ∇(γR).
    held
        The number of entries that a bound holds.
    """

    t: float
    z: Array
    tangent: Array
    exact: Balance
    values: Array
    loads: Array
    rank: int
    held: int
    ranking: dict[str, float]
    limit_reached: bool

    def foresee(self, t: Array) -> Balance:
        """Return the balance of the quadratic model, which is exact for a linear problem.

        With ρ = exp(t − t₀), the estimate moves by δⱼ = (1 − ρ) bⱼ/(λⱼ + ρ) along each mode.
        """
        rho = np.exp(t - self.t)[:, None]
        values = self.values.clip(0)
        b = self.loads
        moves = (1 - rho) * b / (values + rho)
        misfit = self.exact.misfit + np.sum(moves * (values * moves / 2 - b), axis=1)
        # What is left of R where its model is least: nothing, but for rounding, if R is a square.
        least = float(self.exact.penalty - b @ b / 2)
        least = least if abs(least) > 1e-6 * abs(self.exact.penalty) else 0.0
        left = b * (values + 1) / (values + rho)
        return Balance(
            misfit,
            rho[:, 0] * (least + np.sum(left**2, axis=1) / 2),
            np.sum((rho * left) ** 2 / (values + rho), axis=1),
            np.sum(np.log1p(values / rho), axis=1) / 2,
        )


class WeightPath:
    """Inverts and analyses at each t that is asked for, starting from the points before it.

    Parameters
    ----------
    settings, norm
        Those of the analysis that gives the ranking.
    determinant
        Also find the small eigenvalues, which the evidence needs.
    least
        A constant to take off R.
    report
        Called with each t before it is visited.

    Attributes
    ----------
    first
        The analysis at the problem's own weight, if that could be inverted.
    cost
        The model's "runs" and Hessian "actions" so far.
    """

    def __init__(
        self,
        problem: InverseProblem,
        model: Model,
        start: Array,
        bounds: Bounds | None,
        *,
        settings: Settings,
        norm: Operator | None,
        determinant: bool,
        least: float,
        report: Callable[[float], None],
    ) -> None:
        self._problem = problem
        self._model = model
        self._bounds = bounds
        self._start = self._within(start)
        self._settings = settings
        self._norm = norm
        self._determinant = determinant
        self._least = least
        self._report = report
        self._latest: tuple[Station, Pencil, Ritz] | None = None
        self.stations: list[Station] = []
        self.first: Result | None = None
        self.cost: Counter[str] = Counter()

    def at(self, t: float) -> Station:
        """Return the station at t, or raise Lost if there is no minimiser to be found."""
        nearest = min(self.stations, key=lambda station: abs(station.t - t), default=None)
        if nearest is not None and abs(nearest.t - t) < 1e-9:
            return nearest
        self._report(t)
        model = cast(Model, WeightedModel(self._model, math.exp(t), self.cost))
        try:
            station = self._analyze(t, model, self._invert(t, model, nearest))
        except (SolveError, AnalysisError) as error:
            if not self.stations and not isinstance(error, Lost):
                raise
            cause = error.cause if isinstance(error, Lost) else str(error).rstrip(".")
            raise Lost(f"at {math.exp(t):.3g} times the weight, {cause}") from error
        self.stations = sorted([*self.stations, station], key=lambda station: station.t)
        return station

    def _within(self, z: Array) -> Array:
        return z if self._bounds is None else self._bounds.clip(z)

    def _invert(self, t: float, model: Model, nearest: Station | None) -> Linearization:
        z, inverse = (self._start, None) if nearest is None else self._guess(t, model, nearest)
        self._latest = None
        last = _ITERATIONS if self.stations else MAX_ITERATIONS
        attempts: list[tuple[Operator | None, int]] = [(None, last)]
        if inverse is not None:
            attempts.insert(0, (inverse, _PRECONDITIONED))
        for preconditioner, limit in attempts:
            inversion, point = minimize(
                model, z, max_iterations=limit, tolerance=_TOLERANCE,
                preconditioner=preconditioner, bounds=self._bounds,
            )  # fmt: skip
            if inversion.converged:
                return point
            z = point.z
        raise Lost(f"the inversion does not converge (‖g‖₂ = {inversion.gradient_norm:.1e})")

    def _guess(self, t: float, model: Model, nearest: Station) -> tuple[Array, Operator | None]:
        """Return a start, and a preconditioner if the latest eigenpairs are near enough."""
        z = nearest.z + np.tanh(t - nearest.t) * nearest.tangent
        inverse = None
        if self._latest is not None and abs(self._latest[0].t - t) <= abs(nearest.t - t) + 1.5:
            latest, pencil, ritz = self._latest
            rho = math.exp(t - latest.t)
            factor = ritz.coefficients / np.sqrt(ritz.values.clip(0) + rho)
            moves = (1 - rho) * latest.loads / (ritz.values.clip(0) + rho)
            z = latest.z + pencil.basis.vectors @ (ritz.coefficients @ moves)
            if self._bounds is None:  # these modes would never let an entry leave its bound
                inverse = hessian_inverse.LowRankInverse(pencil.basis, factor, 1 / rho)
        known = nearest.exact.misfit + math.exp(t - nearest.t) * nearest.exact.penalty
        known += math.exp(t) * self._least
        try:
            if model.at(z := self._within(z)).objective <= known:
                return z, inverse
        except SolveError:
            pass  # the prediction reached too far
        return nearest.z, inverse

    def _analyze(self, t: float, model: Model, point: Linearization) -> Station:
        settings = replace(self._settings, tolerance=_RANKING if t else _FIRST_RANKING)
        result = analyze_point(model, point, settings, weight=self._norm, bounds=self._bounds)
        result = assess(replace(result, problem=self._problem))
        self.first = self.first if t else result
        live = result.live
        space = model.controls
        pencil = hessian_inverse.private(live.pencil.without_update())
        basis = pencil.basis
        load = live.point.regularization_gradient
        seen = _find_small_eigenvalues(pencil, live.limit) if self._determinant else True
        # With H_R⁻¹∇R in the basis, the modes hold the way to any larger weight.
        basis.extend(basis.metric.solve(load[:, None]))
        solved = hessian_inverse.solve(pencil, load[:, None], live.limit)[:, 0]
        tangent = -basis.vectors @ solved
        ritz = pencil.rayleigh_ritz()
        penalty = point.regularization_value
        exact = (
            point.objective - penalty,
            penalty - math.exp(t) * self._least,
            -space.inner(load, tangent),
            np.sum(np.log1p(ritz.values)) / 2,
        )
        station = Station(
            t=t,
            z=point.z,
            tangent=tangent,
            exact=Balance(*map(np.float64, exact)),  # type: ignore[arg-type]
            values=ritz.values,
            loads=ritz.coefficients.T @ space.inner(basis.vectors, load),
            rank=count_above(ritz.values, settings.lambda_min),
            held=space.size - basis.dimension,
            ranking=result.ranking,
            limit_reached=result.diagnostics["limit_reached"] or not seen,
        )
        self._latest = station, pencil, ritz
        return station


def _find_small_eigenvalues(pencil: Pencil, limit: int) -> bool:
    """Grow the basis until the rest adds little to log det(H_R⁻¹H), and say whether it got there.

    The sum converges well before the eigenvectors do. What is left is taken as the last block's
    share times the number of blocks, as it would be for eigenvalues that fall as 1/j².
    """
    basis = pencil.basis
    width = 8
    limit = limit + pencil.basis.size
    block = basis.metric.solve(basis.products[:, -width:])
    quiet = 0
    while not basis.complete and quiet < 2:
        if basis.size >= limit:
            return False
        values = np.linalg.eigvalsh(basis.matrix).clip(0)
        added = basis.extend(block) or basis.extend(random_block(basis, width, basis.size))
        if not added:
            break
        new = basis.matrix[-added:, -added:]
        share = abs(np.trace(new)) + np.sum(new**2)
        small = share * basis.size / added <= _TAIL * np.sum(values / (1 + values))
        block = basis.metric.solve(basis.products[:, -added:])
        quiet = (quiet + 1) * small
    return True
