"""The normal distribution whose covariance is Γ = (H_M + H_R)⁻¹. No update is a part of it."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.linalg.basis import IndefiniteError, column_inner
from hdsa_tape.linalg.coloring import colored
from hdsa_tape.linalg.diagonal import Variance, variance_of, variance_of_factor
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Linearization


def solve(pencil: Pencil, loads: Array, limit: int) -> tuple[Array, Array, Array]:
    """Return Y = H⁻¹V, with DᵀV = −BᵀY and the diagonal of YᵀH_M Y. The basis grows."""
    basis = pencil.basis
    found = hessian_inverse.solve(pencil, loads, limit)
    from_data = np.sum(found * (basis.matrix @ found), axis=0)
    return basis.vectors @ found, -basis.couplings @ found, from_data


class Gaussian:
    """Γ = H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ, over the pairs of a basis from `lambda_min` up, or all.

    It is the sum of Γ H_M Γ, which the noise of the data causes, and Γ H_R Γ, which the prior
    leaves. An entry that a bound holds has no variance. The pencil's unknowns are z, which `point`
    and `controls` are for, and perhaps further ones with a standard normal prior.

    Attributes
    ----------
    eigenvalues, modes, weights
        λ, V and 1/(1 + λ).
    inverse
        Applies Γ to a block.
    """

    def __init__(
        self, pencil: Pencil, point: Linearization, controls: Space, lambda_min: float | None = None
    ) -> None:
        self.pencil = pencil
        self.point = point
        self.controls = controls
        self.space = pencil.basis.space
        try:
            ritz = pencil.rayleigh_ritz()
        except (IndefiniteError, np.linalg.LinAlgError):
            raise IndefiniteError(hessian_inverse.NOT_DEFINITE) from None
        if lambda_min is None and ritz.values[-1] <= -1:
            raise IndefiniteError(hessian_inverse.NOT_DEFINITE)
        rank = len(ritz.values) if lambda_min is None else count_above(ritz.values, lambda_min)
        self.eigenvalues = ritz.values[:rank]
        self.weights = ritz.weights[:rank]
        self.coefficients = ritz.coefficients[:, :rank]
        self.inverse = hessian_inverse.LowRankInverse.of_leading(pencil, ritz, rank)
        fixed = self.eigenvalues * self.weights if pencil.regularized else 1.0
        self._from_data = fixed * self.weights

    @cached_property
    def modes(self) -> Array:
        return self.inverse.vectors @ self.coefficients

    def padded(self, block: Array) -> Array:
        """Extend rows of z with zeros for the further unknowns."""
        return np.pad(block, [(0, self.space.local_size - len(block)), (0, 0)])

    def variance(self, weight: Operator) -> Variance:
        """Return the variance of z, for the weight W_z."""
        inverse = self.inverse
        space = self.controls
        z = slice(self.controls.local_size)
        known = variance_of_factor(space, inverse.vectors[z] @ inverse.factor, weight)
        if inverse.complete:
            return known
        rest = variance_of(space, lambda block: inverse.rest(self.padded(block))[z], weight)
        pointwise = (known.pointwise + rest.pointwise).clip(0)
        error = rest.error * space.norm(rest.pointwise) / (space.norm(pointwise) or 1.0)
        return Variance(pointwise, known.total + rest.total, error)

    def from_data(self, weight: Operator) -> Variance:
        """Return the variance of Γ H_M Γ. It can be negative where the misfit is concave."""
        modes = self.modes
        sizes = column_inner(self.space, modes, weight(modes)) if len(self.weights) else np.zeros(0)
        return Variance(modes**2 @ self._from_data, float(sizes @ self._from_data))

    def of_quantities(self, gradients: Array) -> tuple[Array, Array]:
        """Return qᵀΓq for each column q, and the part of that which is from the data."""
        along = self.space.inner(self.modes, gradients)
        variances = column_inner(self.space, gradients, self.inverse(gradients))
        return variances, self._from_data @ along**2

    def sample(self, count: int, seed: int) -> Array:
        """Return draws from N(0, Γ), in columns."""
        inverse = self.inverse
        prior = self.point.regularization
        z = slice(self.controls.local_size)
        white = np.random.default_rng([seed, 0, 1]).standard_normal((len(inverse.factor), count))
        draws = inverse.vectors @ (inverse.factor @ white)
        if not inverse.complete and prior is not None:
            # The analysis draws from the small seeds, and these must not lie in its basis.
            loads = self.space.random(count, seed + 2**40)
            loads[z] = colored(self.controls, prior.apply, prior.factorize, loads[z])
            draws += inverse.rest(loads)
        return draws

    def from_prior_mean(self) -> Array | None:
        """Return H_R⁻¹∇R = z* − z_prior, as a column; None if the prior leaves a direction free."""
        if self.pencil.nullity or not self.pencil.regularized:
            return None
        return self.pencil.basis.metric.solve(self.point.regularization_gradient[:, None])

    def information_gain(self, scale: float = 1.0) -> float | None:
        """Return ½ Σ [log(1 + λ) − λ/(1 + λ)] + ½ ‖z* − z_prior‖²_{H_R}, for J divided by `scale`.

        z_prior minimises R's quadratic model. A prior that leaves a direction free gives no finite
        gain, and None.
        """
        offset = self.from_prior_mean()
        values = self.eigenvalues
        if offset is None or not scale:
            return None
        distance = self.space.inner(self.point.regularization_gradient, offset[:, 0])
        return float(np.sum(np.log1p(values) - values / (1 + values)) + distance / scale) / 2

    @property
    def fitted(self) -> float:
        """The number of unknowns that the data fix."""
        return self.pencil.fitted(self.eigenvalues)
