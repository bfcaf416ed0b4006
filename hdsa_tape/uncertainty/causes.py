"""How the variance at a known θ is divided between the noise of the data and the prior.

To first order, drawing the noise again scatters the estimate by Γ A Γ, where A is the misfit's
Hessian by Gauss–Newton. Drawing the prior's mean scatters it by Γ H_R Γ. For a linear model the two
add up to Γ. Otherwise the residuals bend the misfit by H_M − A, which has either sign and is no
cause of its own. So each variance is divided in the ratio of its two scatters.

Where the residuals make a variance larger than the prior's own, the excess counts as the noise's:
it is the misfit that causes it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_tape.curvature.prior import Prior
from hdsa_tape.curvature.protocol import Gaussian, Scatter, Variances
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array, Operator

_SIGNIFICANT = 3  # standard errors of sampling


class Widening(NamedTuple):
    """The `share` of the unknowns whose standard deviation at a known θ is over the prior's.

    `most` is the largest share by which it is.
    """

    share: float = 0.0
    most: float = 0.0


class Divided(NamedTuple):
    """The variance of Γ, and the noise's part of it, whose `error` is a share of diag(Γ)."""

    whole: Variance
    from_data: Variance
    widening: Widening = Widening()


@dataclass(frozen=True, eq=False)
class Causes:
    """Divides the variances of a Gaussian. Unless `wanted`, only their wholes are sound."""

    gaussian: Gaussian
    wanted: bool = True

    @cached_property
    def scatter(self) -> Scatter | None:
        return self.gaussian.scatter() if self.wanted else None

    @cached_property
    def prior(self) -> Prior | None:
        return self.gaussian.prior()

    def of_quantities(self, loads: Array, found: Variances) -> Variances:
        """Return qᵀΓq and the noise's part of it, given it and qᵀΓ H_M Γq."""
        if self.scatter is None:
            return found
        assert self.prior is not None
        total = found.total
        from_data = _in_ratio(total, self.scatter.variances(loads), total - found.from_data)
        return Variances(total, np.maximum(from_data, total - self.prior.variances(loads)))

    def traces(self, weight: Operator) -> Variances:
        """Return tr(W Γ) and the noise's part of it, which may cost less than with the maps."""
        if self.scatter is None:
            return self.gaussian.traces(weight)
        divided = self.of_unknowns([weight])
        return Variances(divided.whole.totals, divided.from_data.totals)

    def of_unknowns(self, weights: Sequence[Operator]) -> Divided:
        """Divide diag(Γ), and tr(W Γ) for each weight."""
        whole = self.gaussian.variance(*weights)
        own = self.gaussian.from_data(*weights)
        if self.scatter is None:
            return Divided(whole, Variance(own.pointwise, own.totals))
        assert self.prior is not None
        space = self.prior.space
        noise = self.scatter.variance(*weights)
        from_prior = (whole.pointwise - own.pointwise).clip(0)
        variation = self.prior.variation
        limit = np.where(self.prior.is_unlimited, np.inf, variation.pointwise)
        # An excess that only the sampling causes would be most of the noise's part, far from data.
        limit *= 1 + _SIGNIFICANT * np.hypot(whole.error, variation.error)
        from_data = _in_ratio(whole.pointwise, noise.pointwise, from_prior)
        from_data = np.maximum(from_data, whole.pointwise - limit)

        # Each trace changes as its map has, so that a root mean square goes with the map.
        ones = np.ones((space.local_size, 1))
        lumped = np.reshape([weight(ones) for weight in weights], (len(weights), len(ones))).clip(0)

        def change(before: Array, after: Array) -> Array:
            old, new = space.sum(np.array([lumped @ before, lumped @ after]))
            return np.divide(new, old, out=np.ones_like(new), where=old > 0)

        totals = _in_ratio(
            whole.totals,
            noise.totals * change(noise.pointwise, from_data),
            (whole.totals - own.totals) * change(from_prior, whole.pointwise - from_data),
        )
        ratios = np.divide(whole.pointwise, limit, out=np.zeros_like(limit), where=limit > 0)
        most = max(space.extrema(ratios)[1], 1.0) ** 0.5 - 1
        widening = Widening(space.count(ratios > 1 + 1e-6) / space.size, most)
        return Divided(whole, Variance(from_data, totals, noise.error), widening)


def _in_ratio(whole: Array, from_noise: Array, from_prior: Array) -> Array:
    """Return the noise's part of a variance, given the two scatters."""
    from_noise = from_noise.clip(0)
    both = from_noise + from_prior.clip(0)
    return whole * np.divide(from_noise, both, out=np.zeros_like(both), where=both > 0)
