"""Γ = V Vᵀ on the kept pairs, and by samples of the rest.

A load b ~ N(0, H_R) gives draws f(N⁻¹H) N⁻¹b beyond V, whose covariance has the eigenvalues f(μ)².
So one recurrence gives a draw from the prior, from Γ and from Γ H_R Γ, with f = 1, μ^−½ and 1/μ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.growth import NEGLIGIBLE, NOT_DEFINITE
from hdsa_tape.curvature.capped import functions
from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.curvature.capped.scatter import CappedScatter, RestOfVariance
from hdsa_tape.curvature.capped.spectrum import Spectrum
from hdsa_tape.curvature.prior import Prior
from hdsa_tape.curvature.protocol import (
    ExactInverse,
    Factors,
    FixedGaussian,
    GainProbes,
    Scatter,
    TraceProbe,
    Variances,
)
from hdsa_tape.curvature.recurrent.gaussian import SolvedGaussian, prior_loads
from hdsa_tape.curvature.scatter import CONCAVE, gauss_newton_of
from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.diagonal import Variance, traces, variance_of
from hdsa_tape.linalg.matrix_function import SpectralFunction
from hdsa_tape.linalg.recurrence import Tridiagonal
from hdsa_tape.linalg.space import Array, Operator, column_inner, identity
from hdsa_tape.objective.joint import JointPoint, Root
from hdsa_tape.progress import Progress

_ENOUGH = 0.01  # the relative error of a recurrence, by default
_SAMPLES = 128  # at that tolerance. A tighter one takes more, and a looser one fewer.
_FEWEST_SAMPLES = 32
_MOST_SAMPLES = 512
_GAIN_PROBES = 64
_KNOWN_MODES = 32  # of the derivative; each costs its user a solve
_FEW_ENTRIES = 32  # of a parameter, which then has a solve for each
# A user's seeds are not negative.
_VARIANCE_SEED = -1
_GAIN_SEED = -2

_Function = Callable[[Array], Array]


class _Draws(NamedTuple):
    """Draws beyond the kept pairs, over the root of their number, and the spectrum they showed.

    `convex` is Γ H_M times the `posterior`, with the negative λ as zero.
    """

    prior: Array
    posterior: Array
    from_prior: Array
    convex: Array
    spectrum: Spectrum


class CappedGaussian(SolvedGaussian):
    """See `Gaussian`.

    Parameters
    ----------
    inverse, pairs, spectrum
        Of a Hessian with no update. Its unknowns are z, and for a joint one ξ too.
    tolerance
        That of the recurrences. The error of sampling comes on top, in `Variance.error`.
    threshold
        If given, every λ below it counts as 0.
    """

    def __init__(
        self,
        inverse: ExactInverse,
        pairs: Deflation,
        spectrum: Spectrum,
        tolerance: float | None,
        *,
        threshold: float | None = None,
        progress: bool = False,
    ) -> None:
        is_proper = not pairs.regularizer.null.shape[1]
        super().__init__(inverse, pairs.regularizer.solve if is_proper else None)
        self._pairs = pairs
        self._spectrum = spectrum
        self._threshold = threshold
        self._progress = progress
        self._controls = inverse.controls
        if isinstance(inverse.point, JointPoint):
            self._controls = inverse.point.joint.inner.controls
        self._z = slice(self._controls.local_size)
        self._tolerance = _ENOUGH if tolerance is None else min(tolerance, _ENOUGH) or NEGLIGIBLE
        wanted = _SAMPLES * _ENOUGH / (tolerance or self._tolerance)
        self._count = WIDTH * round(np.clip(wanted, _FEWEST_SAMPLES, _MOST_SAMPLES) / WIDTH)
        self.missed = threshold or (self._tolerance if pairs.beyond else 0.0)
        self._rests: dict[tuple[Operator, ...], tuple[Array, Array]] = {}
        self.by_recurrence = bool(pairs.beyond)
        self.source = f"{len(pairs.values)} eigenpairs"
        if pairs.beyond:
            self.source += f" and {self._count} samples of the other directions"

    def _function(self, function: _Function) -> SpectralFunction:
        """Return a function of μ = 1 + λ, which takes μ = 1 outside the informed subspace."""
        if self._threshold is None:
            return SpectralFunction(function)
        cut = functions.cut_at(self._threshold)
        return SpectralFunction(lambda mu: function(np.where(mu >= cut, mu, 1.0)), cut)

    def _on_kept(self, function: _Function) -> Array:
        """Return a function of the kept μ, for vectors that are normalised in H."""
        mu = 1 + self._pairs.values
        return self._function(function).values(mu) * np.abs(mu)

    def _is_done(self, matrix: Tridiagonal, sizes: Sequence[Array]) -> bool:
        if self._threshold is None:
            return functions.inverts(matrix, self._tolerance)
        return functions.resolves(matrix, self._threshold)

    def _functions_of(self, loads: Array, wanted: Sequence[_Function]) -> Array:
        """Return Σ f(μ) v vᵀb over all pairs, for each function."""
        given = [self._function(function) for function in wanted]
        return functions.functions_of(self._pairs, loads, given, self._is_done).found

    def _beyond(
        self, count: int, seed: int, wanted: Sequence[_Function], label: str
    ) -> tuple[Array, list[Tridiagonal]]:
        """Return draws beyond the kept pairs for each function, and T of their recurrences."""
        pairs = self._pairs
        draws = np.zeros((len(wanted), self._space.local_size, count))
        matrices: list[Tridiagonal] = []
        if not pairs.beyond:
            return draws, matrices
        given = [self._function(function) for function in wanted]
        with Progress(label, enabled=self._progress) as bar:
            loads = prior_loads(self._space, self._point, count, seed)
            for start in range(0, count, WIDTH):
                bar.update(start / count, f"{start} of {count}")
                block = loads[:, start : start + WIDTH]
                try:
                    images = functions.functions_of(
                        pairs, block, given, self._is_done, with_kept=False
                    )
                except IndefiniteError:
                    raise IndefiniteError(NOT_DEFINITE) from None
                draws[:, :, start : start + WIDTH] = images.found
                matrices += images.matrices
        return draws, matrices

    @cached_property
    def _draws(self) -> _Draws:
        count = self._count if self._pairs.beyond else 1
        wanted: list[_Function] = [np.ones_like, lambda mu: mu**-0.5, np.reciprocal, _convex]
        draws, matrices = self._beyond(count, _VARIANCE_SEED, wanted, "Samples for the variance")
        draws /= np.sqrt(count)
        spectrum = Spectrum(self._pairs.values, matrices, count)
        return _Draws(draws[0], draws[1], draws[2], draws[3], spectrum)

    def _covariance(self, loads: Array) -> Array:
        count = loads.shape[1]
        images = np.zeros(loads.shape)
        with Progress("Solves with the Hessian", enabled=self._progress) as bar:
            for start in range(0, count, WIDTH):
                bar.update(start / count, f"{start} of {count}")
                block = loads[:, start : start + WIDTH]
                if self._threshold is None:
                    solved = self.inverse.solve_to(block, self._tolerance)
                else:
                    solved = self._functions_of(block, [np.reciprocal])[0]
                images[:, start : start + WIDTH] = solved
        return images

    def variances(self, loads: Array) -> Variances:
        if self._threshold is None:
            return self.inverse.variances(loads)
        images = self._functions_of(loads, [np.reciprocal, _from_data])
        return Variances(*(column_inner(self._space, loads, image) for image in images))

    def _products(self, left: Array, right: Array, weights: Sequence[Operator]) -> Array:
        """Return diag(L Rᵀ) on z, followed by tr(W L Rᵀ) for each weight."""
        left = left[self._z]
        right = np.ascontiguousarray(right[self._z])
        pointwise = np.einsum("ij,ij->i", left, right)
        return np.append(pointwise, traces(self._controls, left, right, weights))

    def _of_kept(self, function: _Function, weights: Sequence[Operator]) -> Array:
        vectors = self._pairs.vectors
        return self._products(vectors * self._on_kept(function), vectors, weights)

    def _of_rest(self, weights: tuple[Operator, ...]) -> tuple[Array, Array]:
        if weights not in self._rests:
            self._rests = {weights: self._corrected_rest(weights)}
        return self._rests[weights]

    def _corrected_rest(self, weights: Sequence[Operator]) -> tuple[Array, Array]:
        """Return `_products` of Γ beyond the kept pairs, and the standard error of each.

        The prior's variance is known without an action, and corrects it.
        """
        draws = self._draws
        sampled = self._products(draws.posterior, draws.posterior, weights)
        if not self._pairs.beyond:
            return sampled, sampled
        error = np.sqrt(2 / self._count)
        known = variance_of(self._controls, self._prior_beyond, weights)
        if known.error >= error:
            return sampled, error * sampled
        exact = np.append(known.pointwise, known.totals)
        prior = self._products(draws.prior, draws.prior, weights)
        cross = self._products(draws.prior, draws.posterior, weights)
        corrected, power = _corrected(sampled, prior, cross, exact)
        relative = np.hypot(error * np.sqrt(np.abs(1 - power**2)), known.error * power)
        return corrected, relative * corrected

    def _prior_beyond(self, block: Array) -> Array:
        padded = np.pad(block, [(0, self._space.local_size - len(block)), (0, 0)])
        rest = self._pairs.rest
        return rest.solve(rest.project(self._pairs.restricted(padded)))[self._z]

    def variance(self, *weights: Operator) -> Variance:
        rest, errors = self._of_rest(weights)
        whole = self._of_kept(np.reciprocal, weights) + rest
        pointwise = whole[self._z]
        moving = pointwise > 0
        squares = self._controls.sum(np.sum((errors[self._z][moving] / pointwise[moving]) ** 2))
        error = np.sqrt(squares / (self._controls.count(moving) or 1))
        return Variance(pointwise, whole[self._z.stop :], float(error))

    def from_data(self, *weights: Operator) -> Variance:
        draws = self._draws
        sampled = self._products(draws.posterior, draws.posterior, weights)
        from_prior = self._products(draws.from_prior, draws.from_prior, weights)
        share = np.divide(sampled - from_prior, sampled, out=0 * sampled, where=sampled > 0)
        whole = self._of_kept(_from_data, weights) + share * self._of_rest(weights)[0]
        return Variance(whole[self._z], whole[self._z.stop :])

    def prior(self) -> Prior:
        regularizer = self._pairs.regularizer
        return Prior(self._space, regularizer.null, regularizer.metric.solve)

    def scatter(self) -> Scatter | None:
        if self._threshold is not None:
            return None
        gauss_newton, differs = gauss_newton_of(self._space, self._point)
        if not differs and min(self._pairs.lowest, self._draws.spectrum.lowest) > CONCAVE:
            return None

        def rest(weights: tuple[Operator, ...]) -> RestOfVariance:
            draws = self._draws
            return RestOfVariance(draws.posterior, draws.convex, self._of_rest(weights)[0])

        return CappedScatter(self, self._pairs, gauss_newton, rest, self._tolerance)

    def sample(self, count: int, seed: int = 0) -> Array:
        count = validation.whole("count", count, 1)
        seed = validation.whole("seed", seed)
        roots = np.sqrt(self._on_kept(np.reciprocal))
        white = np.random.default_rng([seed, 0, 1]).standard_normal((len(roots), count))
        draws = self._beyond(count, seed, [lambda mu: mu**-0.5], "Samples")[0][0]
        return draws + self._pairs.vectors @ (roots[:, None] * white)

    def fixed(self) -> FixedGaussian:
        """Return C = V Vᵀ + Z N⁻¹Zᵀ, which is the prior beyond the kept pairs.

        A recurrence is no linear map, and one that is run to rounding costs more than it spares.
        With P = H V, the inverse is P Pᵀ + N − N V (VᵀN V)⁻¹VᵀN, whatever the residuals of V.
        """
        pairs = self._pairs
        space = self._space
        metric = pairs.regularizer.metric
        duals = metric.apply(pairs.vectors) if len(pairs.values) else pairs.vectors
        gram = space.inner(pairs.vectors, duals)
        scales = np.sqrt(np.diag(gram))
        # Columns that are orthonormal in N, and their images.
        whitening = np.linalg.inv(np.linalg.cholesky(gram / np.outer(scales, scales))) / scales
        vectors = pairs.vectors @ whitening.T
        duals = duals @ whitening.T

        def beyond(loads: Array) -> Array:
            """Apply N⁻¹ on the complement of V in N, and then Z."""
            solved = metric.solve(pairs.restricted(loads - duals @ space.inner(vectors, loads)))
            return solved - pairs.vectors @ space.inner(pairs.products, solved)

        def covariance(loads: Array) -> Array:
            return pairs.vectors @ pairs.along(loads) + beyond(pairs.project(loads))

        def precision(block: Array) -> Array:
            on_kept = pairs.products @ space.inner(pairs.products, block)
            return on_kept + metric.apply(block) - duals @ space.inner(duals, block)

        def sample(count: int, seed: int) -> Array:
            white = np.random.default_rng([seed, 0, 1]).standard_normal((len(gram), count))
            loads = prior_loads(space, self._point, count, seed, fine=True)
            return pairs.vectors @ white + beyond(loads)

        return FixedGaussian(covariance, precision, sample)

    def log_determinant(self) -> float:
        if self._solve_prior is None:
            return np.inf
        return self._draws.spectrum.total(self._function(np.log))

    @property
    def fitted(self) -> float:
        # Every analysis asks for this, so it rests on the few probes of the rank.
        return self._spectrum.total(self._function(lambda mu: 1 - 1 / mu.clip(1)))

    def _narrowing(self) -> float:
        return self._draws.spectrum.total(self._function(lambda mu: np.log(mu) - 1 + 1 / mu))

    def gain_probes(self) -> GainProbes:
        """The gain changes by ½ λ/μ² vᵀ(dH − μ dH_R) v for each pair.

        Each kept pair has a probe. Mixed with others, its large λ would add much noise.
        """
        pairs = self._pairs
        wanted = [lambda mu: mu**-0.5, lambda mu: (mu - 1) * mu**-1.5 / 2, _against_prior]
        mu = 1 + pairs.values
        on_kept = np.array([self._function(f).values(mu) * np.sqrt(np.abs(mu)) for f in wanted])
        kept = np.flatnonzero(np.abs(pairs.values) > NEGLIGIBLE)
        count = _GAIN_PROBES if pairs.beyond else 0
        draws = self._beyond(count, _GAIN_SEED, wanted, "Samples for the sensitivities")[0]

        def probes() -> Iterator[TraceProbe]:
            for j in kept:
                yield TraceProbe(*(factor * pairs.vectors[:, [j]] for factor in on_kept[:, j]))
            for i in range(count):
                yield TraceProbe(*draws[:, :, [i]] / np.sqrt(count))

        return GainProbes(probes(), len(kept) + count, float(bool(count)), certain=len(kept))

    def leading_modes(self) -> Array:
        return self._pairs.vectors

    def known_derivative(self) -> Factors:
        """Return it along the leading pairs. That takes an action each, far less than one solve."""
        count = _KNOWN_MODES if self._pairs.beyond else None
        vectors = np.ascontiguousarray(self._pairs.vectors[:, :count])
        if not vectors.shape[1]:
            return Factors(vectors, np.zeros((self.inverse.parameters.local_size, 0)))
        couplings = self.inverse.point.action(vectors)[1]
        return Factors(vectors, -couplings * self._on_kept(np.reciprocal)[:count])

    def parameter_variance(self, root: Root, prior: Array) -> Array:
        """A parameter with few entries has a solve for each. The others take the samples."""
        point = self.inverse.point
        assert isinstance(point, JointPoint)
        xi = point.joint.xi
        found = np.zeros_like(prior)
        if len(self._pairs.values):
            found += root(self._pairs.vectors[xi]) ** 2 @ self._on_kept(np.reciprocal)
        if not self._pairs.beyond:
            return found
        parameters = point.joint.inner.parameters
        is_few = np.zeros_like(prior)
        for name, part in parameters.parts.items():
            is_few[parameters.rows[name]] = part.size <= _FEW_ENTRIES
        if parameters.any(is_few == 0):
            found += self._sampled_parameters(root, prior, xi)
        if parameters.any(is_few == 1):
            units = identity(parameters, is_few)
            loads = point.joint.load(np.zeros((self._z.stop, units.shape[1])), units)
            exact = column_inner(self._space, loads, self.inverse.solve_to(loads, 1e-4))
            found = np.where(is_few == 1, units @ exact, found)
        return found

    def _sampled_parameters(self, root: Root, prior: Array, xi: slice) -> Array:
        """Return the variance of θ beyond the kept pairs, as in `_corrected_rest`."""
        pairs = self._pairs
        exact = prior
        if len(pairs.values):
            exact = prior - root(pairs.vectors[xi]) ** 2 @ np.abs(1 + pairs.values)
        before = root(self._draws.prior[xi])
        after = root(self._draws.posterior[xi])
        after_square, before_square, cross = np.sum([after**2, before**2, before * after], axis=2)
        return _corrected(after_square, before_square, cross, exact)[0]


def _from_data(mu: Array) -> Array:
    """Return Γ H_M Γ along a mode."""
    return (mu - 1) / mu**2


def _convex(mu: Array) -> Array:
    return (mu - 1).clip(0) * mu**-1.5


def _against_prior(mu: Array) -> Array:
    return (1 - mu) * mu**-0.5 / 2


def _corrected(sampled: Array, prior: Array, cross: Array, exact: Array) -> tuple[Array, Array]:
    """Correct sampled variances by the error of the prior's, as far as the draws are correlated.

    Also return the square of that correlation. It is 1 where the data say nothing.
    """
    usable = (sampled > 0) & (prior > 0) & (exact > 0)
    power = np.zeros_like(sampled)
    power[usable] = cross[usable] / sampled[usable] * (cross[usable] / prior[usable])
    ratio = np.divide(exact, prior, out=np.ones_like(prior), where=usable)
    return sampled * ratio**power, power
