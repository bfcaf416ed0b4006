"""Γ = H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ, over the Ritz pairs of a basis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.growth import NEGLIGIBLE, NOT_DEFINITE
from hdsa_tape.curvature.basis.low_rank import LowRankInverse
from hdsa_tape.curvature.basis.scatter import BasisScatter
from hdsa_tape.curvature.prior import Prior
from hdsa_tape.curvature.protocol import (
    ExactInverse,
    Factors,
    FixedGaussian,
    GainProbes,
    Gaussian,
    Scatter,
    TraceProbe,
    Variances,
)
from hdsa_tape.curvature.scatter import CONCAVE, gauss_newton_of
from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.colored_noise import colored
from hdsa_tape.linalg.diagonal import Variance, traces, variance_of, variance_of_factor
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.objective.joint import JointPoint, Root

_SLIGHT = 0.03  # an eigenvalue
_MOST_PROBES = 128
_SHARED_PROBES = 32  # of those, which the further modes share


class BasisGaussian(Gaussian):
    """See `Gaussian`. It takes the pairs from `lambda_min` up, or all, of a pencil with no update.

    The pencil's unknowns are z, and for a joint inverse ξ too, whose prior is standard normal.
    """

    def __init__(
        self, inverse: ExactInverse, pencil: Pencil, missed: float, lambda_min: float | None = None
    ) -> None:
        self.inverse = inverse
        self.missed = missed
        self._pencil = pencil
        self._is_projected = lambda_min is not None
        self._rest: Variance | None = None
        self._space = pencil.basis.space
        self._point = inverse.point
        self._controls = inverse.controls
        if isinstance(inverse.point, JointPoint):
            self._point = inverse.point.inner
            self._controls = inverse.point.joint.inner.controls
        self._z = slice(self._controls.local_size)
        try:
            ritz = pencil.rayleigh_ritz()
        except (IndefiniteError, np.linalg.LinAlgError):
            raise IndefiniteError(NOT_DEFINITE) from None
        if lambda_min is None and ritz.values[-1] <= -1:
            raise IndefiniteError(NOT_DEFINITE)
        rank = len(ritz.values) if lambda_min is None else count_above(ritz.values, lambda_min)
        self.source = f"{rank} eigenpairs"
        self._values = ritz.values[:rank]
        self._weights = ritz.weights[:rank]
        self._coefficients = ritz.coefficients[:, :rank]
        self._covariance = LowRankInverse.of_leading(pencil, ritz, rank)
        # Along a mode, Γ H_M Γ is λ/(1 + λ)². Without a regularisation it is all of Γ.
        resolved = self._values * self._weights if pencil.regularized else 1.0
        self._from_data = resolved * self._weights

    @cached_property
    def _modes(self) -> Array:
        return self._covariance.vectors @ self._coefficients

    @property
    def _has_proper_prior(self) -> bool:
        return self._pencil.regularized and not self._pencil.nullity

    def apply(self, loads: Array) -> Array:
        return self._space.apply(self._covariance, loads, "The loads", finite=False)

    def variance(self, *weights: Operator) -> Variance:
        space = self._controls
        covariance = self._covariance
        known = variance_of_factor(space, covariance.vectors[self._z] @ covariance.factor, weights)
        if covariance.complete:
            return known
        self._rest = variance_of(space, self._beyond, weights)
        return self._sum(known, self._rest)

    def _beyond(self, block: Array) -> Array:
        padded = np.pad(block, [(0, self._space.local_size - len(block)), (0, 0)])
        return self._covariance.rest(padded)[self._z]

    def _sum(self, known: Variance, rest: Variance) -> Variance:
        space = self._controls
        pointwise = (known.pointwise + rest.pointwise).clip(0)
        error = rest.error * space.norm(rest.pointwise) / (space.norm(pointwise) or 1.0)
        return Variance(pointwise, known.totals + rest.totals, error)

    def prior(self) -> Prior | None:
        if not self._pencil.regularized:
            return None
        null = np.array(self._covariance.vectors[:, : self._pencil.nullity])
        return Prior(self._space, null, self._pencil.basis.metric.solve, self._prior_diagonal)

    def _prior_diagonal(self) -> Variance:
        """Beyond the basis it is that of Γ, so the two share any error of sampling."""
        known = variance_of_factor(self._space, self._covariance.vectors, [])
        if self._covariance.complete:
            return known
        rest = self._rest or variance_of(self._space, self._beyond, [])
        return self._sum(known, replace(rest, totals=known.totals))

    def scatter(self) -> Scatter | None:
        if self._is_projected or not self._pencil.regularized:
            return None
        gauss_newton, differs = gauss_newton_of(self._space, self._point)
        if not differs and self._values[-1] > CONCAVE:
            return None
        return BasisScatter(
            self.inverse,
            gauss_newton,
            lambda: self._modes * np.sqrt(self._weights),
            self._values * self._weights,
        )

    def from_data(self, *weights: Operator) -> Variance:
        totals = traces(self._space, self._modes * self._from_data, self._modes, weights)
        return Variance(self._modes**2 @ self._from_data, totals)

    def variances(self, loads: Array) -> Variances:
        along = self._space.inner(self._modes, loads)
        total = column_inner(self._space, loads, self._covariance(loads))
        return Variances(total, self._from_data @ along**2)

    def sample(self, count: int, seed: int = 0) -> Array:
        count = validation.whole("count", count, 1)
        return self._draws(count, validation.whole("seed", seed))

    def fixed(self) -> FixedGaussian:
        covariance = self._covariance
        return FixedGaussian(covariance, covariance.invert, partial(self._draws, fine=True))

    def _draws(self, count: int, seed: int, *, fine: bool = False) -> Array:
        covariance = self._covariance
        prior = self._point.regularization
        white = np.random.default_rng([seed, 0, 1]).standard_normal((len(covariance.factor), count))
        draws = covariance.vectors @ (covariance.factor @ white)
        if not covariance.complete and prior is not None:
            # The analysis draws from the small seeds, and these must not lie in its basis.
            loads = self._space.random(count, seed + 2**40)
            on_z = loads[self._z]
            loads[self._z] = colored(self._controls, prior.apply, prior.factorize, on_z, fine=fine)
            draws += covariance.rest(loads)
        return draws

    def log_determinant(self) -> float:
        if not self._has_proper_prior:
            return np.inf
        return float(np.sum(np.log1p(self._values)))

    @property
    def fitted(self) -> float:
        return self._pencil.fitted(self._values)

    def from_prior_mean(self) -> Array | None:
        if not self._has_proper_prior:
            return None
        return self._pencil.basis.metric.solve(self._point.regularization_gradient[:, None])

    def information_gain(self, scale: float = 1.0) -> float | None:
        offset = self.from_prior_mean()
        if offset is None or not scale:
            return None
        distance = self._space.inner(self._point.regularization_gradient, offset[:, 0])
        narrowing = np.sum(np.log1p(self._values) - self._values / (1 + self._values))
        return float(narrowing + distance / scale) / 2

    def gain_probes(self) -> GainProbes:
        mixtures, sampled = _mixtures(self._values)
        values = self._values[:, None]

        def probes() -> Iterator[TraceProbe]:
            for mixture in mixtures.T[:, :, None]:
                # The gain changes by ½ λ/(1 + λ)² dλ, and dλ = vᵀ(dH − (1 + λ) dH_R) v.
                u = mixture * np.sqrt(np.abs(values) / 2) / (1 + values)
                w = np.sign(values) * u
                p = -(1 + values) * w
                yield TraceProbe(self._modes @ u, self._modes @ w, self._modes @ p)

        return GainProbes(probes(), mixtures.shape[1], sampled)

    def leading_modes(self) -> Array:
        kept = (np.abs(self._values) > _SLIGHT) | (len(self._values) <= _MOST_PROBES)
        if not self._pencil.regularized:
            kept[:] = True
        return self._modes[:, kept] * np.sqrt(self._weights[kept])

    def known_derivative(self) -> Factors:
        couplings = self._pencil.basis.couplings[:, : len(self._coefficients)]
        return Factors(self._modes, -couplings @ (self._coefficients * self._weights))

    def parameter_variance(self, root: Root, prior: Array) -> Array:
        vectors = root(self._covariance.vectors[self._z.stop :])
        on_basis = np.sum((vectors @ self._covariance.factor) ** 2, axis=1)
        if self._covariance.complete:
            return on_basis
        return on_basis + (prior - np.sum(vectors**2, axis=1)).clip(0)


def _mixtures(values: Array) -> tuple[Array, float]:
    """Give each mode a column, and return with them the share of the weight that had to share one.

    Modes that share have random signs, so that their cross terms vanish on average.
    """
    count = int(np.count_nonzero(np.abs(values) > NEGLIGIBLE))
    order = np.argsort(-np.abs(values))[:count]
    alone = _MOST_PROBES - _SHARED_PROBES
    places = np.arange(count)
    columns = np.where(places < alone, places, alone + places % _SHARED_PROBES)
    mixtures = np.zeros((len(values), min(count, _MOST_PROBES)))
    mixtures[order, columns] = np.random.default_rng(0).choice([-1.0, 1.0], count)
    if count <= _MOST_PROBES:
        return mixtures, 0.0
    weights = (values / (1 + values))[order] ** 2
    return mixtures, float(weights[alone:].sum() / weights.sum())
