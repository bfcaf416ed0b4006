"""A model's error at its readings, as a Gaussian process over the readings and the controls.

The error is δ = a + E p, where p = F (z − z*) is the change of the predictions. All three are in
units of the readings' σ, and are whole on every rank. The prior is

    cov(δ(p), δ(p′)) = (1 + α pᵀp′) C,    C = size² [(1 − ν) Matérn + ν I].
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array, Operator

_MOST_COLUMNS = 200  # of a group's factor; the correlation that is left counts as roughness


@dataclass(frozen=True)
class Group:
    """Readings whose errors are correlated, with the Matérn correlation U diag(s) Uᵀ + rest I."""

    rows: Indices
    vectors: Array
    values: Array
    rest: float
    size: float = 1.0
    roughness: float = 0.1

    @classmethod
    def of(cls, rows: Indices, points: Array) -> Group:
        """Factorise (1 + √12 r) exp(−√12 r) by pivoted Cholesky, for points over their lengths."""
        factor = np.zeros((min(len(rows), _MOST_COLUMNS), len(rows)))
        left = np.ones(len(rows))
        for j in range(len(factor)):
            pivot = int(np.round(left, 12).argmax())  # rounding must not break the ties of a grid
            if left[pivot] < 1e-12:
                break
            distance = np.sqrt(12 * np.sum((points - points[pivot]) ** 2, axis=1))
            column = (1 + distance) * np.exp(-distance) - factor[:j, pivot] @ factor[:j]
            factor[j] = column / np.sqrt(left[pivot])
            left -= factor[j] ** 2
        vectors, singular, _ = np.linalg.svd(factor.T, full_matrices=False)
        return cls(rows, vectors, singular**2, float(left.clip(0).mean()))

    def spectrum(self) -> tuple[Array, float]:
        """Return the eigenvalues of C/size² on U, and the one beyond U."""
        floor = self.roughness + (1 - self.roughness) * self.rest
        return (1 - self.roughness) * self.values + floor, floor


class Process:
    """The error, given some runs of a better model.

    Parameters
    ----------
    groups, alpha
        The prior.
    noise
        How far a run may lie off a + E p, as a share of the error's size.
    steps, errors
        p and the measured δ, with a column for each run.
    """

    def __init__(
        self, groups: Sequence[Group], alpha: float, noise: float, steps: Array, errors: Array
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self._noise = noise**2
        # 1 + α pᵀp′ is the product of the features (1, √α p), whose SVD parts the runs.
        features = np.vstack([np.ones(steps.shape[1]), np.sqrt(alpha) * steps])
        axes, singular, turn = np.linalg.svd(features, full_matrices=False)
        kept = singular > 1e-13 * singular.max(initial=0)
        self._axes = axes[:, kept]
        self._mu = singular[kept] ** 2
        self._means = errors @ turn[kept].T * singular[kept]
        for i, mu in enumerate(self._mu):
            self._means[:, [i]] = self._function(
                lambda c, size, mu=mu: c / (self._noise + mu * c), self._means[:, [i]]
            )

    def _function(self, f: Callable[..., Array], block: Array) -> Array:
        """Apply f(C/size², size), group by group."""
        image = np.zeros_like(block)
        for group in self.groups:
            values, floor = group.spectrum()
            rows = block[group.rows]
            beyond = f(floor, group.size)
            extra = (f(values, group.size) - beyond)[:, None] * (group.vectors.T @ rows)
            image[group.rows] = beyond * rows + group.vectors @ extra
        return image

    def mean(self, weigh: Operator, residual: Array) -> Array:
        """Return the mean of β = W a + Eᵀr, for the misfit's weights W and its slope r."""
        offset = self._means @ self._axes[0]
        along = np.sqrt(self.alpha) * (residual @ self._means)
        return weigh(offset[:, None])[:, 0] + self._axes[1:] @ along

    def growth(self, step: Array) -> Array:
        """Return the mean of E p: how the error changes with the predictions."""
        return self._means @ (np.sqrt(self.alpha) * step @ self._axes[1:])

    def covariance(self, weigh: Operator, residual: Array, block: Array) -> Array:
        """Apply the covariance of β.

        Along each axis of the runs' features the prior C has shrunk; across them it is whole.
        """
        root = np.sqrt(self.alpha)
        count = block.shape[1]
        weighted = np.column_stack([weigh(block), residual])
        prior = self._function(lambda c, size: size**2 * c, weighted)
        first = self._axes[0]
        others = root * self._axes[1:]
        # The transpose of (a, E) ↦ β takes v to (W v, r vᵀ); `along` is that on each axis.
        along = others.T @ block
        on_offset = (1 - first @ first) * prior[:, :count] - np.outer(prior[:, -1], first @ along)
        image = (residual @ prior[:, -1]) * (self.alpha * block - others @ along)
        image -= np.outer(others @ first, residual @ prior[:, :count])
        for i, mu in enumerate(self._mu):
            load = first[i] * weighted[:, :count] + np.outer(residual, along[i])
            left = self._function(
                lambda c, size, mu=mu: size**2 * self._noise * c / (self._noise + mu * c), load
            )
            on_offset += first[i] * left
            image += np.outer(others[:, i], residual @ left)
        return weigh(on_offset) + image

    def root(self, weigh: Operator, residual: Array) -> LoadRoot:
        """Return a square root of `covariance`."""
        spreads: list[Operator] = [partial(self._shrunk_root, mu) for mu in self._mu]
        axes = self._axes
        # With the rest of a as one more axis, the error across all the axes is E's alone.
        rest = np.eye(len(axes), 1) - axes @ axes[:1].T
        if np.linalg.norm(rest) > 1e-7:
            axes = np.hstack([axes, rest / np.linalg.norm(rest)])
            spreads.append(self._prior_root)
        across = float(np.linalg.norm(self._prior_root(residual[:, None])))
        return LoadRoot(weigh, residual, axes, spreads, across, np.sqrt(self.alpha))

    def _prior_root(self, block: Array) -> Array:
        return self._function(lambda c, size: size * np.sqrt(c), block)

    def _shrunk_root(self, mu: float, block: Array) -> Array:
        noise = self._noise
        return self._function(lambda c, size: size * np.sqrt(noise * c / (noise + mu * c)), block)


@dataclass(frozen=True)
class LoadRoot:
    """β less its mean, from white noise: a set of readings for each axis, and one across them.

    Attributes
    ----------
    axes, spreads
        Orthonormal axes of the features that span the first, and the root of the error's covariance
        along each.
    across, gain
        ‖C^½ r‖ and √α.
    """

    weigh: Operator
    residual: Array
    axes: Array
    spreads: Sequence[Operator]
    across: float
    gain: float

    @property
    def size(self) -> int:
        """The number of its inputs."""
        return (len(self.spreads) + 1) * len(self.residual)

    def _across(self, block: Array) -> Array:
        others = self.axes[1:]
        return self.gain * self.across * (block - others @ (others.T @ block))

    def apply(self, white: Array) -> Array:
        *along, across = np.vsplit(white, len(self.spreads) + 1)
        errors = np.array([spread(x) for spread, x in zip(self.spreads, along, strict=True)])
        offset = np.tensordot(self.axes[0], errors, axes=1)
        growth = self.gain * self.axes[1:] @ (self.residual @ errors)
        return self.weigh(offset) + growth + self._across(across)

    def transpose(self, loads: Array) -> Array:
        weighted = self.weigh(loads)
        along = [
            spread(axis[0] * weighted + self.gain * np.outer(self.residual, axis[1:] @ loads))
            for spread, axis in zip(self.spreads, self.axes.T, strict=True)
        ]
        return np.vstack([*along, self._across(loads)])
