"""The variances of Γ and of one part of it, from their diagonals and their products."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_tape.curvature.basis.inverse import STRICT
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.progress import Progress

_WIDTH = 16
_DRAWS = 400
_ENTRIES = 2**24  # of the draws that a rank holds at once


def batches_of_draws(space: Space) -> tuple[int, int]:
    """Return how many batches of draws give a map, and the size of each."""
    width = int(np.clip(_ENTRIES * space.comm.size // space.size, _WIDTH, _DRAWS))
    return -(-_DRAWS // width), width


@dataclass(frozen=True, eq=False)
class WithPart:
    """Γ and a part X of it.

    Attributes
    ----------
    products
        Gives Γ V and X V.
    diagonals
        Gives diag(Γ) and diag(X) in two rows, and their sampling error.
    tolerance
        The standard error that a trace may have, over that of Γ.
    """

    hessian: FactoredHessian
    products: Callable[[Array], tuple[Array, Array]]
    diagonals: Callable[[], tuple[Array, float]]
    tolerance: float
    progress: bool

    def variances(self, weights: Sequence[Operator]) -> tuple[Variance, Variance]:
        """Return the variance of Γ and that of X, which the same solves give."""
        return self._probed(weights) or self._by_columns(weights)

    def _probed(self, weights: Sequence[Operator]) -> tuple[Variance, Variance] | None:
        """Return the variances with their traces probed, or None if that would cost more than all.

        The diagonal gives the trace with the row sums of W. What is left of W ignores the smooth
        directions, so a few random signs find its trace.
        """
        if self.tolerance < STRICT:
            return None
        space = self.hessian.space
        diagonals, error = self.diagonals()
        ones = np.ones((space.local_size, 1))
        lumped = np.reshape([weight(ones) for weight in weights], (len(weights), len(ones)))
        known = space.sum(diagonals @ lumped.T)
        scales = np.sqrt(diagonals[:1].T.clip(0))
        terms = np.zeros((2, len(weights), 0))
        totals = known
        with Progress("Mean variances", enabled=self.progress) as bar:
            while weights:
                bar.update(None, f"{terms.shape[2]} probes")
                signs = np.sign(space.random(_WIDTH, seed=terms.shape[2]))
                images = self.products(np.divide(signs, scales, out=0 * signs, where=scales > 0))
                tests = scales * signs
                rests = [
                    w(tests) - m[:, None] * tests for w, m in zip(weights, lumped, strict=True)
                ]
                found = [[column_inner(space, rest, image) for rest in rests] for image in images]
                terms = np.concatenate([terms, found], axis=2)
                totals = known + terms.mean(axis=2)
                spread = terms.std(axis=2, ddof=1).max(axis=0)
                allowed = self.tolerance * np.abs(totals[0])
                if np.all(spread <= allowed * np.sqrt(terms.shape[2])):
                    break
                if np.any(spread > allowed * np.sqrt(self.hessian.dimension)):
                    return None
        return Variance(diagonals[0], totals[0], error), Variance(diagonals[1], totals[1], error)

    def _by_columns(self, weights: Sequence[Operator]) -> tuple[Variance, Variance]:
        """Return the exact variances, at two solves for each unknown."""
        space = self.hessian.space
        diagonals = np.zeros((2, space.local_size))
        totals = np.zeros((2, len(weights)))
        width = 4 * _WIDTH
        with Progress("Variances", enabled=self.progress) as bar:
            for start in range(0, space.size, width):
                bar.update(start / space.size)
                units = np.eye(
                    space.local_size, min(width, space.size - start), space.offset - start
                )
                for k, image in enumerate(self.products(units)):
                    diagonals[k] += np.sum(units * image, axis=1)
                    totals[k] += [column_inner(space, units, w(image)).sum() for w in weights]
        return Variance(diagonals[0], totals[0]), Variance(diagonals[1], totals[1])
