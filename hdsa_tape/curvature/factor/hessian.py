"""H = H_M + H_R + u uᵀ at one point, by the factor of its optimality system."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from hdsa_tape.curvature.basis.eigenproblem import build_pencil, couplings_of_z
from hdsa_tape.curvature.basis.growth import NOT_DEFINITE
from hdsa_tape.curvature.factor.recurrence import KrylovSpaces
from hdsa_tape.curvature.prior import Prior
from hdsa_tape.curvature.protocol import Count
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.lanczos import TIE, block_lanczos
from hdsa_tape.linalg.pencil import INFINITE, Pencil
from hdsa_tape.linalg.pivoting import pivot_rows
from hdsa_tape.linalg.recurrence import ProjectedPencil
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.optimality_system import HessianFactor, OptimalitySystem
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.objective.unused import unused_entries

STEP = 3e-4
"""The step in the weight of H_R by which a derivative in that is taken."""

_LEADING = 48  # actions, to look for the largest eigenvalues
_LOOK = 16  # solves, for the smallest
_NEAR = 1e-6  # the relative distance from a threshold at which an eigenvalue may count either way


@dataclass
class Known:
    """What further factorisations have given. None of it hangs on the update.

    By threshold, the number of λ below it. By the weight s, log det and the diagonal of the inverse
    of H_M + s H_R. By t, that diagonal of H + tA. And the leading λ, and the prior.
    """

    counts: dict[float, int] = field(default_factory=dict)
    log_determinants: dict[float, float] = field(default_factory=dict)
    diagonals: dict[float, Array | None] = field(default_factory=dict)
    stiffened: dict[float, Array | None] = field(default_factory=dict)
    leading: Array | None = None
    prior: Prior | None = None


@dataclass(frozen=True, eq=False)
class FactoredHessian:
    """The solves and the inertia of H. All that is costly is shared among the updates.

    Attributes
    ----------
    given, point
        The linearisation, and the same with the entries held on which J does not depend.
    factor
        That of H_M + H_R, which is positive definite.
    pencil
        It has the null space of H_R, and a solve with H_R. Its basis never grows.
    update
        u, which enters by the Sherman–Morrison formula.
    limit
        The most vectors that one question may add to a basis, where one is needed after all.
    """

    objective: Objective
    given: Linearization
    point: Linearization
    system: OptimalitySystem
    factor: HessianFactor
    pencil: Pencil
    update: Array
    limit: int
    known: Known = field(default_factory=Known)

    @staticmethod
    def of(objective: Objective, given: Linearization, limit: int) -> FactoredHessian | None:
        """Factorise H without an update, or return None if the point has no sound factor.

        Raises IndefiniteError if H is not positive definite, and AnalysisError if H_R is unfit.
        """
        if given.regularization is None or given.optimality_system() is None:
            return None
        point = _without_unused(objective, given)
        if point.free is not None and not objective.controls.any(point.free != 0):
            return None
        system = point.optimality_system()
        assert system is not None
        try:
            factor = system.factorize()  # first, as it may give the count too
            if system.negative_count():
                raise IndefiniteError(NOT_DEFINITE)
        except SolveError:
            return None
        if not factor.is_exact:
            return None
        zero = np.zeros_like(point.z)
        pencil = build_pencil(objective, point, zero)
        return FactoredHessian(objective, given, point, system, factor, pencil, zero, limit)

    @property
    def space(self) -> Space:
        return self.objective.controls

    @property
    def dimension(self) -> int:
        """The number of entries that J depends on and no bound holds."""
        return self.pencil.basis.dimension

    @property
    def solve_prior(self) -> Operator | None:
        """H_R⁻¹ without the update, or None if H_R is singular."""
        return None if self.pencil.nullity else self.pencil.basis.metric.solve

    def with_update(self, update: Array) -> FactoredHessian:
        return replace(self, update=self.on_free_entries(update[:, None])[:, 0])

    def without_update(self) -> FactoredHessian:
        return replace(self, update=np.zeros_like(self.update))

    def on_free_entries(self, block: Array) -> Array:
        if self.point.free is None:
            return np.ascontiguousarray(block)
        return np.ascontiguousarray(self.point.free[:, None] * block)

    def prior(self, block: Array) -> Array:
        """Return (H_R + u uᵀ) V."""
        assert self.point.regularization is not None
        products = self.point.regularization.apply(np.ascontiguousarray(block))
        if not self._has_update:
            return products
        return products + np.outer(self.update, self.space.inner(self.update, block))

    def solve(self, loads: Array, *, refine: bool = True) -> Array:
        """Return H⁻¹V."""
        if not loads.shape[1]:
            return np.zeros_like(loads)
        solved = self.factor.solve(np.ascontiguousarray(loads), refine=refine)
        if not self._has_update:
            return solved
        along = self.space.inner(self.update, solved) / (1 + self._update_energy)
        return solved - np.outer(self._solved_update, along)

    def solve_roughly(self, loads: Array) -> Array:
        """Return H⁻¹V to about 1e-6, at half the cost."""
        return self.solve(loads, refine=False)

    def recurrence(self, loads: Array) -> KrylovSpaces:
        """Start the recurrences of T = H⁻¹H_R from H⁻¹V."""
        pencil = ProjectedPencil(self.space, self.prior, self.on_free_entries, self.solve_roughly)
        return KrylovSpaces(pencil, loads)

    @cached_property
    def _has_update(self) -> bool:
        return self.space.any(self.update != 0)

    @cached_property
    def _solved_update(self) -> Array:
        return self.factor.solve(self.update[:, None])[:, 0]

    @cached_property
    def _update_energy(self) -> float:
        return float(self.space.inner(self.update, self._solved_update))

    def count(self, threshold: float) -> Count:
        """Return the number of λ ≥ τ, from the inertia of K = H_M − τ H_R.

        K − τ u uᵀ has one more negative eigenvalue if τ uᵀK⁻¹u > 1. The update moves a λ near τ by
        at most (1 + τ) uᵀH⁻¹u of itself, so a small one needs no factor of K.
        """
        count = self.dimension - self.count_below(threshold)
        if not self._has_update or (1 + threshold) * self._update_energy <= _NEAR:
            return Count(count)
        try:
            solved = self.system.factorize(-threshold * (1 - TIE)).solve(self.update[:, None])
        except SolveError:
            return Count(count, 0.5)
        return Count(count - int(threshold * self.space.inner(self.update, solved[:, 0]) > 1))

    def count_below(self, threshold: float) -> int:
        """Return the number of λ < `threshold`, without the update."""
        if threshold not in self.known.counts:
            try:
                count = self.system.negative_count(-threshold * (1 - TIE))
            except SolveError:  # the threshold is an eigenvalue
                count = self.system.negative_count(-threshold * (1 - _NEAR))
            self.known.counts[threshold] = count
        return self.known.counts[threshold]

    def _factor_at(self, weight: float) -> HessianFactor:
        return self.factor if weight == 1 else self.system.factorize(weight, rough=True)

    def log_determinant(self, weight: float = 1.0) -> float:
        """Return log det(H_M + s H_R)."""
        if weight not in self.known.log_determinants:
            self.known.log_determinants[weight] = self._factor_at(weight).log_determinant()
        return self.known.log_determinants[weight]

    def inverse_diagonal(self, weight: float = 1.0) -> Array | None:
        """Return the diagonal of (H_M + s H_R)⁻¹, or None if that costs too much."""
        if weight not in self.known.diagonals:
            factor = self._factor_at(weight)
            self.known.log_determinants[weight] = factor.log_determinant()
            self.known.diagonals[weight] = factor.inverse_diagonal()
        return self.known.diagonals[weight]

    def stiffened_diagonal(self, gauss_newton: Linearization, step: float) -> Array | None:
        """Return the diagonal of (H + tA)⁻¹ for Gauss–Newton's A, or None if no factor gives it."""
        if step not in self.known.stiffened:
            self.known.stiffened[step] = self._stiffened_diagonal(gauss_newton, step)
        return self.known.stiffened[step]

    def _stiffened_diagonal(self, gauss_newton: Linearization, step: float) -> Array | None:
        other = gauss_newton.optimality_system()
        if other is None:
            return None
        # H + tA is (1 + t) times a system whose misfit is a blend, and whose R is lighter.
        scale = 1 + step
        try:
            factor = self.system.blended(other, step / scale).factorize(1 / scale, rough=True)
        except SolveError:
            return None
        diagonal = factor.inverse_diagonal()
        return None if diagonal is None else diagonal / scale

    def prior_alone(self) -> Prior:
        """Return the prior, with its diagonal by selected inversion where that can be had."""
        if self.known.prior is None:
            self.known.prior = self._prior_alone()
        return self.known.prior

    def _prior_alone(self) -> Prior:
        """An entry is held for each direction that H_R leaves free, so that it has a factor."""
        null = np.array(self.pencil.basis.vectors)
        system = self.system
        if self.pencil.nullity:
            lengths = np.linalg.norm(null, axis=1, keepdims=True)
            sizes = self.space.spread(self.space.sizes(lengths[:, 0]))[:, None]
            pins = pivot_rows(self.space.comm, null / np.where(sizes > 0, sizes, 1.0))
            system = system.restricted(np.where(np.isin(np.arange(len(null)), pins), 0.0, 1.0))
        factor = system.regularization_factor()
        diagonal = None if factor is None else factor.inverse_diagonal()
        if factor is None or diagonal is None:
            return Prior(self.space, null, self.pencil.basis.metric.solve)
        solve = factor.solve if self.pencil.nullity else self.pencil.basis.metric.solve
        return Prior(self.space, null, solve, partial(Variance, diagonal, np.zeros(0)))

    def log_ratio(self) -> float:
        """Return log det(H_R⁻¹H) = Σ log(1 + λ), which is infinite if H_R is singular."""
        if self.pencil.nullity:
            return np.inf
        return self.log_determinant() - self.system.regularization_log_determinant()

    def fitted(self, step: float = STEP) -> float:
        """Return Σ λ/(1 + λ) = −d log det(H_M/s + H_R)/d ln s, to half of a `step` in s."""
        change = self.log_determinant(1 + step) - self.log_determinant()
        return max(float(self.dimension - change / np.log1p(step)), 0.0)

    def leading_eigenvalues(self) -> Array:
        """Return estimates from below of the largest few λ, descending, with the infinite ones."""
        if self.known.leading is None:
            pencil = self.growing_pencil()
            limit = pencil.nullity + _LEADING
            ritz, _ = block_lanczos(pencil, [1.0], tolerance=1.0, width=8, limit=limit, seed=0)
            self.known.leading = ritz.values
        return self.known.leading

    def smallest_eigenvalue(self) -> float:
        """Return an estimate from above of the least λ."""
        loads = self.prior(self.on_free_entries(self.space.random(1, seed=0)))
        nodes, _ = self.recurrence(loads).advance(_LOOK).quadrature()
        return float(1 / nodes.max(initial=1 / INFINITE) - 1)

    def growing_pencil(self) -> Pencil:
        """Return a pencil without the update, whose basis may grow."""
        return replace(self.pencil, basis=self.pencil.basis.copy())


def _without_unused(objective: Objective, point: Linearization) -> Linearization:
    """Hold the entries on which J does not depend, as they would make H singular."""
    space = objective.controls
    unused, _ = unused_entries(space, point, partial(couplings_of_z, objective, point))
    if not space.any(unused):
        return point
    free = 1.0 if point.free is None else point.free
    return restricted(space, point, np.where(unused, 0.0, free))
