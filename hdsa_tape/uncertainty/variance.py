"""How uncertain the estimate and the forecasts are, and how much of that has each cause.

With Γ = H⁻¹ and D = −H⁻¹B, the error of an estimate that was made with θ fixed has the covariance

    Γ H_R Γ  +  Γ H_M Γ  +  D Σ Dᵀ.

The first term is what the data leave to the prior, and the second what their noise causes; together
they are Γ. The third is what θ ~ N(0, Σ) causes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from hdsa_tape.analysis.measure import Measure
from hdsa_tape.analysis.quantities import gradients
from hdsa_tape.curvature.protocol import Factors, Gaussian, Inverse
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty import propagation

Number = TypeVar("Number", float, Array)

_ROUNDING = 1e-12  # of a variance


@dataclass(frozen=True, eq=False)
class StandardDeviations(Generic[Number]):
    """The standard deviation of a number, or of each unknown, by cause. The causes add in squares.

    `at_known_theta` is that of the prior and the data together.
    """

    from_prior: Number
    from_data: Number
    from_parameters: Number
    at_known_theta: Number
    total: Number


@dataclass(frozen=True, eq=False)
class Breakdown:
    """The uncertainty of a quantity, or of the estimate in the norm W_z.

    Attributes
    ----------
    sensitivity
        G, such that θ adds the variance tr(GᵀΣ G). For a quantity it is the column dQ/dθ.
    shares
        The share of each entry of θ in that variance. A correlation can make one negative.
    """

    deviations: StandardDeviations[float]
    sensitivity: Array
    shares: Array


@dataclass(frozen=True, eq=False)
class UncertaintyMap:
    """The uncertainty of each unknown.

    Attributes
    ----------
    sampling_error
        The relative error of a typical entry of diag(Γ), if that was sampled.
    probed
        The share of the variance from θ that was sampled.
    """

    deviations: StandardDeviations[Array]
    sampling_error: float
    probed: float


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Splits a variance into the parts from the prior, from the noise of the data, and from θ.

    Attributes
    ----------
    gaussian
        N(0, Γ), the posterior at a known θ.
    inverse
        H⁻¹ or P H⁻¹, which gives the D of a quantity.
    sigma, measure
        Σ and W_z.
    scale
        A factor on Γ, for a J that is only proportional to a negative log posterior.
    """

    gaussian: Gaussian
    inverse: Inverse
    sigma: Covariance
    measure: Measure
    scale: float = 1.0

    def of_quantities(
        self, forecasts: Mapping[str, Forecast], *, solve: bool = True
    ) -> dict[str, Breakdown]:
        """Split qᵀΓq + gᵀΣ g for each quantity, where q = ∇_z Q and g = ∇_θ Q + Dᵀq.

        With `solve`, Γq is an exact solve with H. Without, it is the Gaussian's, at no action.
        """
        if not forecasts:
            return {}
        q = gradients(forecasts)
        through_estimate = self.inverse.adjoint(q)
        source = self.gaussian.inverse if solve else self.gaussian
        variances = source.variances(q)
        found = {}
        for j, (name, forecast) in enumerate(forecasts.items()):
            g = forecast.parameter_gradient + through_estimate[:, j]
            found[name] = self._breakdown(variances.total[j], variances.from_data[j], g[:, None])
        return found

    def in_norm(self, derivative: Factors) -> Breakdown:
        """Split tr(W_z Γ) + tr(W_z D Σ Dᵀ), the mean square of the estimate's error, given D."""
        sensitivity = derivative.right @ self.measure.norm_factor(derivative.left).T
        return self._breakdown(self._at_known_theta.total, self._from_data.total, sensitivity)

    def by_unknown(self, derivative: Factors | None = None) -> UncertaintyMap:
        """Split diag(Γ) + diag(D Σ Dᵀ). Unless D is given, it is −Γ B with the Gaussian's Γ."""
        at_known_theta = self._at_known_theta
        if derivative is None:
            from_theta = propagation.through_gaussian(self.gaussian, self.sigma)
        else:
            from_theta = propagation.through_factors(derivative, self.sigma)
        deviations = _split(
            self.scale * at_known_theta.pointwise,
            self.scale * self._from_data.pointwise,
            from_theta.pointwise,
        )
        return UncertaintyMap(deviations, at_known_theta.error, from_theta.probed)

    def sample(self, count: int, seed: int, *, parameters: bool = True) -> Array:
        """Return draws from N(0, Γ + D Σ Dᵀ) with D = −Γ B, or from N(0, Γ), in columns."""
        errors = np.sqrt(self.scale) * self.gaussian.sample(count, seed)
        space = self.sigma.space
        if parameters and space.any(self.sigma.diagonal > 0):
            white = space.random(count, seed + 2**41)  # a seed that the Gaussian does not use
            errors += propagation.changes(self.gaussian, self.sigma, white)
        return errors

    @cached_property
    def _at_known_theta(self) -> Variance:
        return self.gaussian.variance(self.measure.weight)

    @cached_property
    def _from_data(self) -> Variance:
        return self.gaussian.from_data(self.measure.weight)

    def _breakdown(self, at_known_theta: float, from_data: float, sensitivity: Array) -> Breakdown:
        """Add tr(GᵀΣ G) to the variance of one number at a known θ."""
        by_entry = np.sum(sensitivity * self.sigma.apply(sensitivity), axis=1)
        from_theta = max(float(self.sigma.space.sum(by_entry.sum())), 0.0)
        deviations = _split(self.scale * at_known_theta, self.scale * from_data, from_theta)
        return Breakdown(deviations, sensitivity, by_entry / (from_theta or 1.0))


def _split(
    at_known_theta: Number, from_data: Number, from_theta: Number
) -> StandardDeviations[Number]:
    """Return the roots of these variances, with Γ H_R Γ = Γ − Γ H_M Γ for the prior's.

    A concave misfit can make Γ H_M Γ negative, so that part is kept between 0 and Γ.
    """
    whole = np.maximum(at_known_theta, 0.0)
    data = np.clip(from_data, 0.0, whole)
    theta = np.maximum(from_theta, 0.0)
    # What is left of a difference at the level of rounding is no part.
    prior = np.where(whole - data > _ROUNDING * whole, whole - data, 0.0)
    roots = np.sqrt([prior, data, theta, whole, whole + theta])
    if np.ndim(at_known_theta) == 0:
        return StandardDeviations(*roots.tolist())
    return StandardDeviations(*roots)
