"""Sums over all eigenvalues: exact for the kept pairs, and by Lanczos quadrature for the rest.

For a load b ~ N(0, H_R), the mean of Σ f(1 + λ) (vᵀb)² is Σ f(1 + λ). The recurrence from b gives a
Gauss rule for the first sum, and needs none of its vectors for that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.curvature.capped.functions import MOST_STEPS, cut_at, resolves, too_slow
from hdsa_tape.curvature.protocol import Count
from hdsa_tape.curvature.recurrent.gaussian import prior_loads
from hdsa_tape.linalg.matrix_function import SpectralFunction
from hdsa_tape.linalg.recurrence import Lanczos, Tridiagonal
from hdsa_tape.linalg.space import Array

_PROBES = 4
_SEED = -3  # apart from those of a Gaussian


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The λ of the kept pairs, and T of each of so many `probes` that was not zero beyond them."""

    values: Array
    matrices: list[Tridiagonal]
    probes: int

    @classmethod
    def probe(cls, deflation: Deflation, threshold: float, count: int = _PROBES) -> Spectrum:
        """Follow a few random loads until they resolve a threshold, and also λ = 1."""
        if not deflation.beyond:
            return cls(deflation.values, [], count)
        loads = prior_loads(deflation.space, deflation.point, count, _SEED)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], count)
        loads += np.outer(deflation.regularizer.update, signs)

        def is_done(matrix: Tridiagonal) -> bool:
            return resolves(matrix, threshold) and resolves(matrix, 1.0)

        matrices = []
        for start in range(0, count, WIDTH):
            matrices += tridiagonals(deflation, loads[:, start : start + WIDTH], is_done)
        return cls(deflation.values, matrices, count)

    @cached_property
    def lowest(self) -> float:
        """The least λ that it has come across."""
        beyond = [matrix.lowest() - 1 for matrix in self.matrices]
        return float(np.min([*self.values, *beyond], initial=np.inf))

    def rule(self, cut: float | None = None, share: float = 1.0) -> tuple[Array, Array]:
        """Return nodes μ = 1 + λ and weights for all eigenvalues, from a `share` of the steps."""
        nodes = [1 + self.values]
        weights = [np.ones(len(self.values))]
        for matrix in self.matrices:
            steps = len(matrix.diagonal)
            if matrix.beside[-1]:
                steps = int(np.ceil(share * steps))
            own_nodes, own_weights = matrix.leading(steps).rule(cut)
            nodes.append(own_nodes)
            weights.append(own_weights / self.probes)
        return np.concatenate(nodes), np.concatenate(weights)

    @cached_property
    def whole_rule(self) -> tuple[Array, Array]:
        """The `rule` for functions without a jump."""
        return self.rule()

    def total(self, function: SpectralFunction) -> float:
        """Return Σ f(1 + λ)."""
        nodes, weights = self.rule(function.cut)
        return float(weights @ function.values(nodes))

    def error(self, function: Callable[[Array], Array]) -> float:
        """Return the standard error of `total`, for a function without a jump."""
        nodes, weights = self.whole_rule
        rest = slice(len(self.values), None)
        return float(np.sqrt(2 * weights[rest] @ function(nodes[rest]) ** 2 / self.probes))

    def count(self, threshold: float) -> Count:
        """Return the number of λ ≥ threshold.

        Its error joins that of the probes with the change over the last steps.
        """
        cut = cut_at(threshold)
        counts = []
        for share in (1.0, 0.7):
            nodes, weights = self.rule(cut, share)
            counts.append(weights[nodes >= cut].sum())
        sampled = max(counts[0] - np.count_nonzero(1 + self.values >= cut), 0.0)
        error = float(np.sqrt(2 * sampled / self.probes + (counts[0] - counts[1]) ** 2))
        return Count(round(counts[0]), error if error > 0.05 else 0.0)


def tridiagonals(
    deflation: Deflation, loads: Array, is_done: Callable[[Tridiagonal], bool]
) -> list[Tridiagonal]:
    """Run a recurrence from each load beyond the kept pairs, and return T of each that ran."""
    lanczos = Lanczos(deflation.rest, deflation.restricted(loads))
    started = lanczos.columns
    while len(lanczos.columns):
        if lanczos.steps >= MOST_STEPS:
            raise too_slow(deflation, "A quadrature")
        going = lanczos.step()[2] > 0
        if lanczos.steps % (4 + lanczos.steps // 256 * 32) == 0:
            going &= [not is_done(lanczos.tridiagonal(j)) for j in lanczos.columns]
        lanczos.keep(going)
    return [lanczos.tridiagonal(j) for j in started]
