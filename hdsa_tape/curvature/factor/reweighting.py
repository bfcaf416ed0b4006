"""The minimiser of M + ρR near ρ = 1, by recurrences on the factor there.

H_M + ρ H_R = H (I + (ρ − 1) T), so one recurrence from H⁻¹∇R serves every ρ. Its nodes stand in for
the eigenvalues. The model is exact at ρ = 1, close within two decades, and cautious beyond.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdsa_tape.curvature.basis.reweighting import SpectralModel
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.recurrence import MOST_STEPS
from hdsa_tape.curvature.recurrent.gaussian import prior_loads
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.linalg.space import Array, Operator

_PROBES = 8
_HEAVIER = np.geomspace(10, 1e24, 93)


@dataclass(frozen=True)
class _Volume:
    """Σ log(1 + λ/ρ) = Σ log(1 + λ) − ln ρ Σ (1 − t) + Σ [log(1 + (ρ − 1) t) − t ln ρ].

    The first two sums come from factors. The last has no slope at ρ = 1 and vanishes at both ends
    of the spectrum, so a few probes give it: as `nodes` t, and `weights` of t times their number.
    """

    at_one: float
    fitted: float
    nodes: Array
    weights: Array

    def __call__(self, rho: Array) -> Array:
        # The true sum never rises, though the probes' error may make this one do so far out.
        turn = _HEAVIER[np.argmin(self._sum(_HEAVIER))]
        return self._sum(np.minimum(rho, turn))

    def _sum(self, rho: Array) -> Array:
        t = self.nodes
        bend = np.log1p((rho[:, None] - 1) * t) / t - np.log(rho[:, None])
        return (self.at_one - self.fitted * np.log(rho) + bend @ self.weights).clip(0)


@dataclass(frozen=True)
class _Model(SpectralModel):
    """See `WeightModel`. A rank is exact at the thresholds of `ranks`, or among the `leading` λ."""

    leading: Array
    ranks: Mapping[float, int]
    volume: _Volume | None

    @property
    def largest(self) -> float:
        return max(float(self.leading[0]), 0.0)

    @property
    def largest_finite(self) -> float:
        return float(self.leading[self.leading < INFINITE / 10].max(initial=0))

    def rank(self, lambda_min: float) -> int:
        return self.ranks.get(lambda_min, count_above(self.leading, lambda_min))

    def log_determinant(self, rho: Array) -> Array:
        if self.volume is None:
            return np.full(len(rho), np.nan)
        return self.volume(rho)


class FactorReweighting:
    """See `Reweighting`. H has no update, and `ranks` are those that are known, by threshold."""

    is_rough = False
    determinant_error = 0.0

    def __init__(
        self, hessian: FactoredHessian, ranks: Mapping[float, int], *, determinant: bool
    ) -> None:
        load = hessian.point.regularization_gradient[:, None]
        self.tangent = -hessian.solve(load)[:, 0]
        self._hessian = hessian
        self._recurrence = hessian.recurrence(load).advance(MOST_STEPS)
        nodes, weights = self._recurrence.quadrature()
        loads = np.sqrt(weights / nodes.clip(1 / INFINITE))
        volume = _volume(hessian) if determinant else None
        self.log_determinant = np.nan if volume is None else volume.at_one
        leading = hessian.leading_eigenvalues()
        self.model = _Model(1 / _clipped(nodes) - 1, loads, leading, ranks, volume)

    def step(self, rho: float) -> Array:
        return self._recurrence.apply(lambda t: (1 - rho) / (1 + (rho - 1) * _clipped(t)))[:, 0]

    def preconditioner(self, rho: float) -> Operator:
        factor = self._hessian.factor
        if rho > 1:  # at a lower weight, H may be indefinite
            with suppress(SolveError):
                factor = self._hessian.system.factorize(rho)
        return partial(factor.solve, refine=False)


def _clipped(nodes: Array) -> Array:
    """Return t, with a negative λ as 0."""
    return nodes.clip(1 / INFINITE, 1)


def _volume(hessian: FactoredHessian) -> _Volume:
    loads = prior_loads(hessian.space, hessian.point, _PROBES, seed=3)
    nodes, weights = hessian.recurrence(loads).advance(MOST_STEPS).quadrature()
    return _Volume(hessian.log_ratio(), hessian.fitted(), _clipped(nodes), weights / _PROBES)
