"""The covariance Σ of θ, from standard deviations and blocks of correlated parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hdsa_tape.aliases import Covariances, Deviations, Indices
from hdsa_tape.analysis.entries import from_names, require_names
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space


@dataclass(frozen=True)
class _Block:
    """Σ = F Fᵀ on some parameters: their `rows` on this rank, and those rows of F."""

    rows: Indices
    root: Array


class Covariance:
    """Σ = diag(σ²) + Σₖ Fₖ Fₖᵀ, where the terms hold different parameters.

    Parameters
    ----------
    deviations
        One number for all, or values by name. They replace the problem's own, name by name.
    covariance
        A matrix over all parameters in order, or matrices by name or by tuple of names.

    Attributes
    ----------
    diagonal
        The variance of each entry.
    unstated
        The names for which nothing is given. They are taken as exact.
    """

    def __init__(
        self, result: Result, deviations: Deviations = None, covariance: Covariances = None
    ) -> None:
        space = self.space = result.live.model.parameters
        if isinstance(deviations, Real):
            deviations = dict.fromkeys(space.parts, deviations)
        from_names(space, "deviations", {} if deviations is None else deviations)
        matrices = _by_names(space, covariance)
        correlated = [name for names in matrices for name in names]
        for name in correlated:
            if name in (deviations or {}) or correlated.count(name) > 1:
                raise InputError(f"The uncertainty of {name!r} is given twice; give it once.")
        stated = {**(result.problem.deviations if result.problem else {}), **(deviations or {})}
        stated = {name: value for name, value in stated.items() if name not in correlated}
        self._deviations = from_names(space, "deviations", stated)
        if space.extrema(self._deviations)[0] < 0:
            raise InputError("A standard deviation must not be negative.")
        self._blocks = [_block(space, names, matrix) for names, matrix in matrices.items()]
        self.unstated = [name for name in space.parts if name not in (*stated, *correlated)]
        self.diagonal = self._deviations**2
        for block in self._blocks:
            self.diagonal[block.rows] = np.sum(block.root**2, axis=1)

    def require_stated(self, alternative: str = "") -> None:
        """Refuse if there are parameters, and the uncertainty of none is known."""
        if self.unstated and len(self.unstated) == len(self.space.parts):
            raise InputError(
                "The problem states no standard deviations of its parameters. Give some, as "
                f"deviations={{{self.unstated[0]!r}: 0.1}} or with --deviation{alternative}."
            )

    def apply(self, block: Array) -> Array:
        """Return Σ V."""
        product = self._deviations[:, None] ** 2 * block
        for own in self._blocks:
            product[own.rows] = own.root @ self.space.inner(own.root, block[own.rows])
        return product

    def sample(self, seed: int, number: int) -> Array:
        """Return a draw from N(0, Σ) that depends on the seed and on its number alone."""
        space = self.space
        theta = np.zeros(space.local_size)
        for i, (name, part) in enumerate(space.parts.items()):
            generator = np.random.default_rng([seed, number, 0, i, space.comm.rank])
            theta[space.rows[name]] = generator.standard_normal(part.local_size)
        theta *= self._deviations
        for i, block in enumerate(self._blocks):
            generator = np.random.default_rng([seed, number, 1, i])
            theta[block.rows] = block.root @ generator.standard_normal(block.root.shape[1])
        return theta

    def findings(self) -> list[str]:
        """Return what a reader must know of it, in words."""
        names = ", ".join(self.unstated)
        return [f"Taken as exact, for lack of a standard deviation: {names}."] if names else []


def _by_names(space: Space, covariance: Covariances) -> dict[tuple[str, ...], Any]:
    if covariance is None:
        return {}
    if not isinstance(covariance, Mapping):
        return {tuple(space.parts): covariance}
    matrices = {key if isinstance(key, tuple) else (key,): m for key, m in covariance.items()}
    require_names(space, "covariance", [name for names in matrices for name in names])
    return matrices


def _block(space: Space, names: tuple[str, ...], given: Any) -> _Block:
    what = f"The covariance of {', '.join(map(repr, names))}"
    size = sum(space.parts[name].size for name in names)
    try:
        matrix = np.atleast_2d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a dense matrix, not a {type(given).__name__}.") from None
    if matrix.shape != (size, size) or not size:
        raise InputError(f"{what} must have the shape {(size, size)}, not {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise InputError(f"{what} must be finite.")
    # Correlations, since the parameters' units may differ by many orders.
    deviations = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(deviations > 0, deviations, 1.0)
    correlation = matrix / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(correlation)
    if np.abs(correlation - correlation.T).max() > 1e-8 or values[0] < -1e-8 * size:
        raise InputError(f"{what} must be symmetric and positive semidefinite.")
    # The symmetric root is unique, so samples do not hang on the signs that LAPACK picks.
    root = deviations[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
    rows, positions, start = [], [], 0
    for name in names:
        part, own = space.parts[name], np.arange(space.parts[name].local_size)
        rows.append(space.rows[name].start + own)
        positions.append(start + (space.comm.exscan(part.local_size) or 0) + own)
        start += part.size
    return _Block(np.concatenate(rows), root[np.concatenate(positions)])
