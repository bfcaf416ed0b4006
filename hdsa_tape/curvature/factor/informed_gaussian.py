"""The posterior that equals the prior outside the informed subspace, by a sparse factor.

Along an eigenvector that the data do not inform, the whole posterior has the variance
t = 1/(1 + λ), of which t (1 − t) is from the data. This one has 1, and none of it from the data.
So it is the whole one with a correction, which is a function of T = H⁻¹H_R. That is small, except
near the threshold, and is sampled.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.recurrence import (
    MOST_STEPS,
    Function,
    KrylovSpaces,
    block_width,
    cut_at,
    lengthening,
)
from hdsa_tape.curvature.protocol import Gaussian, Variances
from hdsa_tape.curvature.recurrent.gaussian import SolvedGaussian, prior_loads
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array, Operator, column_inner

_PROBES = 128
_SPECTRUM = 32  # of those, for sums over the eigenvalues
_WIDTH = 16
_TRACES = 5e-3  # the standard error of a trace


class InformedGaussian(SolvedGaussian):
    """See `Informed.gaussian`. `whole` is the posterior of the same H, which has no update."""

    source = "a sparse factor"

    def __init__(self, whole: Gaussian, hessian: FactoredHessian, lambda_min: float) -> None:
        super().__init__(whole.inverse, hessian.solve_prior)
        self.missed = lambda_min
        self._whole = whole
        self._hessian = hessian
        self._cut = cut_at(lambda_min)
        self._steps = MOST_STEPS * lengthening(lambda_min)
        self._width = min(_WIDTH, block_width(self._space, self._steps))
        self._found: dict[tuple[Operator, ...], tuple[Variance, Variance]] = {}

    def _on_uninformed(self, function: Function, block: Array) -> Array:
        """Return f(T) (I − P) V, with the error damped by T on either side as for a projection."""
        hessian = self._hessian

        def apply(some: Array) -> Array:
            recurrence = hessian.recurrence(hessian.prior(some)).advance(self._steps)
            image = recurrence.apply(lambda t: function(t) / t**2, self._cut)
            return hessian.solve_roughly(hessian.prior(image))

        return in_blocks(apply, block, block_width(self._space, self._steps))

    def _covariance(self, loads: Array) -> Array:
        solved = self._hessian.solve(loads)
        return solved + self._on_uninformed(lambda t: 1 / t - 1, solved)

    def variances(self, loads: Array) -> Variances:
        whole = self._whole.variances(loads)
        solved = self._hessian.solve(loads)
        added = column_inner(self._space, loads, self._on_uninformed(lambda t: 1 / t - 1, solved))
        removed = column_inner(self._space, loads, self._on_uninformed(lambda t: 1 - t, solved))
        return Variances(whole.total + added, whole.from_data - removed)

    def sample(self, count: int, seed: int = 0) -> Array:
        draws = self._whole.sample(count, seed)
        return draws + self._on_uninformed(lambda t: t**-0.5 - 1, draws)

    @cached_property
    def _loads(self) -> Array:
        return prior_loads(self._space, self._point, _PROBES, seed=2)

    def _probes(self) -> Iterator[KrylovSpaces]:
        """Yield recurrences from Γy, which has t times a standard normal share in each mode."""
        width = self._width
        for start in range(0, _PROBES, width):
            probe = self._hessian.recurrence(self._loads[:, start : start + width])
            yield probe.advance(self._steps // 2)

    def _roots(self, probe: KrylovSpaces) -> Iterator[tuple[Array, Array]]:
        """Yield X and Y with E[X Yᵀ] the correction of Γ, and then that of Γ H_M Γ."""
        for change in (lambda t: 1 - t, lambda t: t * (t - 1)):
            root = partial(_root, change)
            left = probe.apply(partial(root, signed=False), self._cut)
            right = probe.apply(partial(root, signed=True), self._cut)
            yield self._damped(left), self._damped(right)

    def _damped(self, block: Array) -> Array:
        return self._hessian.solve_roughly(self._hessian.prior(block))

    def _corrected(self, weights: tuple[Operator, ...], *, maps: bool) -> tuple[Variance, Variance]:
        """Return the variances of Γ and Γ H_M Γ. Without `maps`, only their traces are sound."""
        space = self._space
        whole = self._whole.variance(*weights)
        data = self._whole.from_data(*weights)
        sums = np.zeros((2, space.local_size))
        squares = np.zeros(space.local_size)
        terms = np.zeros((2, len(weights), 0))
        count = 0
        for probe in self._probes():
            roots = list(self._roots(probe))
            products = np.array([left * right for left, right in roots])
            count += products.shape[2]
            sums += products.sum(axis=2)
            squares += np.sum(products[0] ** 2, axis=1)
            found = [[column_inner(space, x, w(y)) for w in weights] for x, y in roots]
            shape = 2, len(weights), products.shape[2]
            terms = np.concatenate([terms, np.reshape(found, shape)], axis=2)
            errors = terms.std(axis=2).max(axis=0) / np.sqrt(count)
            if not maps and count >= _WIDTH and np.all(errors <= _TRACES * whole.totals):
                break
        means = sums / count
        totals = terms.mean(axis=2)
        pointwise = (whole.pointwise + means[0]).clip(0)
        noise = np.sqrt((squares / count - means[0] ** 2).clip(0) / count)
        shares = noise[pointwise > 0] / pointwise[pointwise > 0]
        mean_square = space.sum(np.sum(shares**2)) / (space.sum(len(shares)) or 1)
        error = float(np.hypot(whole.error, np.sqrt(mean_square)))
        return (
            Variance(pointwise, whole.totals + totals[0], error),
            Variance(data.pointwise + means[1], data.totals + totals[1], error),
        )

    def _variances(self, weights: tuple[Operator, ...]) -> tuple[Variance, Variance]:
        if weights not in self._found:
            self._found = {weights: self._corrected(weights, maps=True)}
        return self._found[weights]

    def variance(self, *weights: Operator) -> Variance:
        return self._variances(weights)[0]

    def from_data(self, *weights: Operator) -> Variance:
        return self._variances(weights)[1]

    def traces(self, *weights: Operator) -> Variances:
        total, from_data = self._corrected(weights, maps=False)
        return Variances(total.totals, from_data.totals)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Nodes t that are not informed, and how many eigenvalues each stands for."""
        probes = islice(self._probes(), _SPECTRUM // self._width)
        rules = [probe.quadrature(self._cut) for probe in probes]
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        return nodes, weights / (nodes * len(rules) * self._width)

    def _sum_over_uninformed(self, function: Function) -> float:
        nodes, counts = self._spectrum
        return float(counts @ function(nodes))

    def log_determinant(self) -> float:
        return self._whole.log_determinant() + self._sum_over_uninformed(np.log)

    @property
    def fitted(self) -> float:
        return self._whole.fitted - self._sum_over_uninformed(lambda t: 1 - t)


def _root(change: Function, t: Array, *, signed: bool) -> Array:
    """Return √|f|/t², with the sign of f or without. The probe and the damping each bring a t."""
    values = change(t)
    root = np.sqrt(np.abs(values)) / t**2
    return np.sign(values) * root if signed else root
