"""Laplace's posterior Γ = H⁻¹, by a sparse factor."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.gaussian import BasisGaussian
from hdsa_tape.curvature.basis.inverse import STRICT, BasisInverse
from hdsa_tape.curvature.factor import sampling
from hdsa_tape.curvature.factor.diagonals import WithPart, batches_of_draws
from hdsa_tape.curvature.factor.hessian import STEP, FactoredHessian
from hdsa_tape.curvature.factor.scatter import FactorScatter
from hdsa_tape.curvature.prior import Prior
from hdsa_tape.curvature.protocol import ExactInverse, FixedGaussian, GainProbes, Gaussian, Scatter
from hdsa_tape.curvature.recurrent.gaussian import SolvedGaussian
from hdsa_tape.curvature.scatter import CONCAVE, gauss_newton_of
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.diagonal import FEW, Variance
from hdsa_tape.linalg.lanczos import block_lanczos
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array, Operator, identity
from hdsa_tape.progress import Progress

FEW_UNKNOWNS = 300
"""Up to so many, the whole Hessian costs less than further factors do, and nothing is sampled."""

_TRACES = 2e-3  # the standard error of a trace, unless the tolerance is less
_FEW_MODES = 64


def whole_gaussian(
    inverse: ExactInverse, hessian: FactoredHessian, lambda_min: float | None = None
) -> Gaussian:
    """Return the posterior of few unknowns, or the one that is the prior below `lambda_min`."""
    pencil = hessian.growing_pencil()
    pencil.basis.extend(identity(hessian.space, hessian.point.free))
    gaussian = BasisGaussian(inverse, pencil, lambda_min or 0.0, lambda_min)
    gaussian.source = "the whole Hessian"
    return gaussian


class FactorGaussian(SolvedGaussian):
    """See `Gaussian`. Each part is found when it is first asked for.

    The map is a selected inversion, or is sampled if that costs too much. The part of it from the
    data is a difference in the weight s of H_R: (H_M/s + H_R)⁻¹ has the derivative Γ H_M Γ at 1.
    """

    source = "a sparse factor"

    def __init__(
        self,
        inverse: ExactInverse,
        hessian: FactoredHessian,
        tolerance: float | None,
        *,
        progress: bool,
    ) -> None:
        super().__init__(inverse, hessian.solve_prior)
        if tolerance == 0 and hessian.dimension > FEW:
            raise AnalysisError(
                f"An exact posterior takes two solves for each of {hessian.dimension} unknowns. "
                "Allow a tolerance."
            )
        self._hessian = hessian
        self._progress = progress
        self.missed = _TRACES if tolerance is None else min(tolerance, _TRACES)
        self._step = STEP if self.missed >= STEP else STRICT
        if self.missed < STRICT:
            self.missed = min(self.missed, hessian.factor.error)
        self._found: dict[tuple[Operator, ...], tuple[Variance, Variance]] = {}

    def variance(self, *weights: Operator) -> Variance:
        return self._variances(weights)[0]

    def from_data(self, *weights: Operator) -> Variance:
        return self._variances(weights)[1]

    @property
    def _parts(self) -> WithPart:
        """Γ and Γ H_M Γ."""
        return WithPart(
            self._hessian, self._both, lambda: self._diagonals, self.missed, self._progress
        )

    def _variances(self, weights: tuple[Operator, ...]) -> tuple[Variance, Variance]:
        """Return the variance of Γ and that of Γ H_M Γ, which the same solves give."""
        if weights not in self._found:
            self._found = {weights: self._parts.variances(weights)}
        return self._found[weights]

    def scatter(self) -> Scatter | None:
        gauss_newton, differs = gauss_newton_of(self._space, self._hessian.point)
        if not differs and self._hessian.smallest_eigenvalue() > CONCAVE:
            return None
        return FactorScatter(self._parts, gauss_newton, self._step)

    def prior(self) -> Prior:
        return self._hessian.prior_alone()

    def sample(self, count: int, seed: int = 0) -> Array:
        count = validation.whole("count", count, 1)
        return sampling.draws(self._hessian, count, validation.whole("seed", seed))

    def fixed(self) -> FixedGaussian:
        factored = self._hessian

        def precision(block: Array) -> Array:
            return factored.point.misfit_hessian(block) + factored.prior(block)

        draws = partial(sampling.draws, factored, fine=True)
        return FixedGaussian(factored.solve, precision, draws)

    def log_determinant(self) -> float:
        return self._hessian.log_ratio()

    @property
    def fitted(self) -> float:
        return self._hessian.fitted(self._step)

    def gain_probes(self) -> GainProbes:
        """Random probes average out over many modes. A few modes are better found one by one."""
        if self.fitted > _FEW_MODES:
            return super().gain_probes()
        hessian = self._hessian
        inverse = BasisInverse(
            hessian.objective, self._point, hessian.growing_pencil, hessian.limit
        )
        return inverse.gaussian(progress=self._progress).gain_probes()

    def _leading_modes(self, count: int) -> tuple[Array, Array]:
        pencil = self._hessian.growing_pencil()
        limit = 3 * count
        ritz, _ = block_lanczos(pencil, [1.0], tolerance=1e-2, width=8, limit=limit, seed=0)
        kept = ritz.coefficients[:, :count] * np.sqrt(ritz.weights[:count])
        loads = pencil.basis.products @ kept + pencil.apply_regularization(kept)
        return pencil.basis.vectors @ kept, loads

    def _covariance(self, loads: Array) -> Array:
        return self._hessian.solve(loads, refine=self.missed < STRICT)

    def _both(self, loads: Array) -> tuple[Array, Array]:
        """Return Γ V and Γ H_M Γ V."""
        solved = self._covariance(loads)
        return solved, self._resolved(solved)

    @cached_property
    def _diagonals(self) -> tuple[Array, float]:
        """diag(Γ) and diag(Γ H_M Γ) in two rows, and the sampling error of the first."""
        with Progress("Variances", enabled=self._progress) as bar:
            bar.update(None, "selected inversion, 1 of 2")
            whole = self._hessian.inverse_diagonal()
            heavier = None
            if whole is not None:
                bar.update(None, "selected inversion, 2 of 2")
                heavier = self._hessian.inverse_diagonal(1 + self._step)
            if whole is None or heavier is None:
                return self._sampled_diagonals(bar)
        return np.array([whole, ((1 + self._step) * heavier - whole) / self._step]), 0.0

    def _sampled_diagonals(self, bar: Progress) -> tuple[Array, float]:
        space = self._space
        batches, width = batches_of_draws(space)
        sums = np.zeros((2, space.local_size))
        for batch in range(batches):
            bar.update(batch / batches, f"{batch * width} of {batches * width} samples")
            draws = self.sample(width, seed=2**20 + batch)  # not a seed that a user would give
            sums[0] += np.sum(draws**2, axis=1)
            sums[1] += np.sum(draws * in_blocks(self._resolved, draws), axis=1)
        return sums / (batches * width), float(np.sqrt(2 / (batches * width)))
