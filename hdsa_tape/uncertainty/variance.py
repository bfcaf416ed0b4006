"""How uncertain the estimate and the forecasts are, and how much of that has each cause.

With Γ = H⁻¹ and D = −H⁻¹B, the error of an estimate that was made with θ fixed has the covariance

    Γ  +  D Σ Dᵀ.

The first term is what the data leave to the prior and what their noise causes: for a linear model,
Γ H_R Γ and Γ H_M Γ, and otherwise as `causes` has it. The second is what θ ~ N(0, Σ) causes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from hdsa_tape.analysis.measure import Measure
from hdsa_tape.analysis.quantities import gradients
from hdsa_tape.curvature.protocol import Factors, Gaussian, Inverse
from hdsa_tape.linalg.diagonal import traces
from hdsa_tape.linalg.sketched_root import SketchedRoot
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.pieces import Piece
from hdsa_tape.uncertainty import propagation
from hdsa_tape.uncertainty.causes import Causes, Divided, Widening

Number = TypeVar("Number", float, Array)

_ROUNDING = 1e-12  # of a variance
_SLIGHT = 1e-3  # of a sampled one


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
    """The uncertainty of a quantity, of a control, or of the estimate in the norm W_z.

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
    split_error
        The standard error of the noise's share in a typical entry, if that took draws of its own.
    is_split_rough
        Whether the misfit is concave, and the model has no Gauss–Newton Hessian to split Γ by.
    widening
        Where the residuals make Γ exceed the prior's variance. `method_notes.of_split` says the
        last three.
    """

    deviations: StandardDeviations[Array]
    sampling_error: float
    probed: float
    split_error: float = 0.0
    is_split_rough: bool = False
    widening: Widening = Widening()


@dataclass(frozen=True, eq=False)
class Resolution:
    """How far the data, and not the prior, fix each unknown at a known θ.

    `method_notes.of_resolution` has the sentence for it.

    Attributes
    ----------
    values
        1 − Γᵢᵢ/(H_R⁻¹)ᵢᵢ, the share of the prior's variance that the data remove: from 0, where
        they add nothing, to 1. It is 1 where there is no prior, and 0 where a bound holds.
    means
        By number and field of the controls, its mean over the region.
    has_prior, about_mean
        Whether there is an R, and whether that leaves a level free, as a penalty on the gradient
        does. The prior's variance is then that of the field about its mean.
    error
        The standard error of a typical value, if a variance was sampled.
    """

    values: Array
    means: list[float]
    has_prior: bool = True
    about_mean: bool = False
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Splits a variance into the parts from the prior, from the noise of the data, and from θ.

    Attributes
    ----------
    gaussian
        N(0, Γ), the posterior at a known θ.
    sigma, measure
        Σ, and how a control's error is measured: by its root mean square over the region.
    informed
        The inverse that gives D, such as P H⁻¹ for the informed directions. Without it, D = −Γ B.
    scale
        A factor on Γ, for a J that is only proportional to a negative log posterior.
    by_cause
        Whether Γ is to be split between the prior and the noise, which may take further actions.
    """

    gaussian: Gaussian
    sigma: Covariance
    measure: Measure
    informed: Inverse | None = None
    scale: float = 1.0
    by_cause: bool = True

    def of_quantities(self, forecasts: Mapping[str, Forecast]) -> dict[str, Breakdown]:
        """Split qᵀΓq + gᵀΣ g for each quantity, where q = ∇_z Q and g = ∇_θ Q + Dᵀq."""
        if not forecasts:
            return {}
        direct = np.column_stack([forecast.parameter_gradient for forecast in forecasts.values()])
        return dict(zip(forecasts, self._of_numbers(gradients(forecasts), direct), strict=True))

    def _of_numbers(self, q: Array, direct: Array | float) -> list[Breakdown]:
        """Each takes an exact solve, unless the informed directions alone count."""
        if self.informed is None:
            g = direct + self.gaussian.inverse.adjoint(q)
            variances = self.gaussian.inverse.variances(q)
        else:
            g = direct + self.informed.adjoint(q)
            variances = self.gaussian.variances(q)
        variances = self._causes.of_quantities(q, variances)
        weighted = self.sigma.apply(g)
        return [
            self._breakdown(variances.total[j], variances.from_data[j], g[:, [j]], weighted[:, [j]])
            for j in range(q.shape[1])
        ]

    def covariance(self, q: Array, g: Array) -> Array:
        """Return qᵀΓq + gᵀΣ g whole, of which `of_quantities` splits the diagonal."""
        inverse = self.gaussian.inverse
        solved = inverse.solve(q) if self.informed is None else self.gaussian.apply(q)
        matrix = self.scale * inverse.controls.inner(q, solved)
        matrix += self.sigma.space.inner(g, self.sigma.apply(g))
        return (matrix + matrix.T) / 2

    @cached_property
    def _by_number(self) -> dict[Piece, Breakdown]:
        numbers = self.measure.numbers
        found = self._of_numbers(self.measure.units(), 0.0) if numbers else []
        return dict(zip(numbers, found, strict=True))

    def of_controls(self) -> list[StandardDeviations[float]]:
        """Return those of each number, and the root mean square of each field's error."""
        found = {piece: breakdown.deviations for piece, breakdown in self._by_number.items()}
        sizes = dict(
            zip(self.measure.pieces, self.measure.sizes(self._from_theta.columns), strict=True)
        )
        for j, piece in enumerate(self.measure.fields):
            at_known_theta = self.scale * self._divided.whole.totals[j]
            from_data = self.scale * self._divided.from_data.totals[j]
            found[piece] = _split(at_known_theta, from_data, sizes[piece].rms ** 2)
        return [found[piece] for piece in self.measure.pieces]

    def breakdowns(self) -> list[Breakdown]:
        """Return `of_controls` with the share of each entry of θ. That takes further actions."""
        found = []
        for piece, deviations in zip(self.measure.pieces, self.of_controls(), strict=True):
            if piece.is_number:
                found.append(self._by_number[piece])
            else:
                breakdown = self._breakdown(0.0, 0.0, self._sensitivity(piece))
                found.append(replace(breakdown, deviations=deviations))
        return found

    def _sensitivity(self, field: Piece) -> Array:
        """Return DᵀW U, where U spans what θ does to a field, and is orthonormal in its rms W."""
        if self._factors is not None:
            left = self._factors.left[field.rows]
            return self._factors.right @ self.measure.rms_factor(field, left).T
        return self._along_changes(self.measure.mean_square(field))

    def _along_changes(self, weight: Operator) -> Array:
        """Return DᵀW U, where U spans what θ does, and is orthonormal in a weight W."""
        columns = self._from_theta.columns
        if not columns.shape[1]:
            return np.zeros((self.sigma.space.local_size, 1))
        weighted = weight(columns)
        gram = self.gaussian.inverse.controls.inner(columns, weighted)
        values, rotation = np.linalg.eigh((gram + gram.T) / 2)
        kept = values > _ROUNDING * values.max(initial=0)
        if self.informed is not None and self._from_theta.probes:  # each takes a recurrence
            kept &= np.cumsum(values) > _SLIGHT * values.sum()
        if not kept.any():
            return np.zeros((self.sigma.space.local_size, 1))
        loads = weighted @ (rotation[:, kept] / np.sqrt(values[kept]))
        if self.informed is not None:
            return self.informed.adjoint(loads)
        return -self.gaussian.inverse.point.action(self.gaussian.apply(loads))[1]

    def in_norm(self) -> Breakdown:
        """Split tr(W_z Γ) + tr(W_z D Σ Dᵀ), the mean square of the estimate's norm."""
        weight = self.measure.weight
        at_known_theta, from_data = np.ravel(self._causes.traces(weight))
        if self._factors is not None:
            sensitivity = self._factors.right @ self.measure.norm_factor(self._factors.left).T
            return self._breakdown(at_known_theta, from_data, sensitivity)
        # The sensitivity leaves out what the sampled columns stand for, but do not span.
        columns = self._from_theta.columns
        (from_theta,) = traces(self.gaussian.inverse.controls, columns, columns, [weight])
        deviations = _split(self.scale * at_known_theta, self.scale * from_data, float(from_theta))
        return replace(
            self._breakdown(0.0, 0.0, self._along_changes(weight)), deviations=deviations
        )

    def by_unknown(self) -> UncertaintyMap:
        """Split diag(Γ) + diag(D Σ Dᵀ)."""
        columns = self._from_theta.columns
        whole, from_data, widening = self._divided
        deviations = _split(
            self.scale * whole.pointwise,
            self.scale * from_data.pointwise,
            np.sum(columns**2, axis=1),
        )
        probed = 0.0
        if count := self._from_theta.probes:
            pairs = zip(*map(self.measure.sizes, (columns[:, -count:], columns)), strict=True)
            probed = max((part.rms / (whole.rms or 1.0)) ** 2 for part, whole in pairs)
        scatter = self._causes.scatter
        is_rough = scatter is not None and scatter.gauss_newton is None
        return UncertaintyMap(deviations, whole.error, probed, from_data.error, is_rough, widening)

    def resolution(self) -> Resolution:
        """Return the map of 1 − Γᵢᵢ/(H_R⁻¹)ᵢᵢ."""
        whole = self._divided.whole
        is_moving = whole.pointwise > 0
        prior = self._causes.prior
        if prior is None:
            values = is_moving.astype(float)
            return Resolution(values, self._means(values), has_prior=False)
        before = prior.variation
        is_compared = is_moving & (before.pointwise > whole.pointwise)
        left = np.divide(whole.pointwise, before.pointwise, out=1.0 * is_moving, where=is_compared)
        values = np.where(is_compared, 1 - left, 1.0 * (is_moving & prior.is_absent))
        space = prior.space
        typical = np.sqrt(space.sum(np.sum(left**2)) / (space.count(is_moving) or 1))
        return Resolution(
            values,
            self._means(values),
            about_mean=space.any(prior.is_unlimited & ~prior.is_absent),
            error=float(typical * np.hypot(whole.error, before.error)),
        )

    def _means(self, values: Array) -> list[float]:
        return [self.measure.average(piece, values) for piece in self.measure.pieces]

    def sample(self, count: int, seed: int, *, parameters: bool = True) -> Array:
        """Return draws from N(0, Γ + D Σ Dᵀ) with D = −Γ B, or from N(0, Γ), in columns."""
        errors = np.sqrt(self.scale) * self.gaussian.sample(count, seed)
        space = self.sigma.space
        if parameters and space.any(self.sigma.diagonal > 0):
            white = space.random(count, seed + 2**41)  # a seed that the Gaussian does not use
            errors += propagation.changes(self.gaussian, self.sigma, white)
        return errors

    @cached_property
    def _weights(self) -> list[Operator]:
        """The mean square of each field."""
        return [*map(self.measure.mean_square, self.measure.fields)]

    @cached_property
    def _causes(self) -> Causes:
        return Causes(self.gaussian, self.by_cause)

    @cached_property
    def _divided(self) -> Divided:
        return self._causes.of_unknowns(self._weights)

    @cached_property
    def _factors(self) -> Factors | None:
        if self.informed is None or self.informed.by_solves:
            return None
        return self.informed.factors()

    @cached_property
    def _from_theta(self) -> SketchedRoot:
        if self._factors is not None:
            return propagation.through_factors(self._factors, self.sigma)
        if self.informed is not None:
            return propagation.through_solves(self.informed, self.sigma)
        return propagation.through_gaussian(self.gaussian, self.sigma)

    def _breakdown(
        self,
        at_known_theta: float,
        from_data: float,
        sensitivity: Array,
        weighted: Array | None = None,
    ) -> Breakdown:
        """Add tr(GᵀΣ G) to the variance of one number at a known θ. `weighted` is Σ G, if known."""
        if weighted is None:
            weighted = self.sigma.apply(sensitivity)
        by_entry = np.sum(sensitivity * weighted, axis=1)
        from_theta = max(float(self.sigma.space.sum(by_entry.sum())), 0.0)
        deviations = _split(self.scale * at_known_theta, self.scale * from_data, from_theta)
        return Breakdown(deviations, sensitivity, by_entry / (from_theta or 1.0))


def _split(
    at_known_theta: Number, from_data: Number, from_theta: Number
) -> StandardDeviations[Number]:
    """Return the roots of these variances, with the rest of the first for the prior's.

    Rounding or sampling can take the noise's part a little beyond 0 or Γ.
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
