"""The covariance Σ of θ, from standard deviations, Matérn fields and correlated parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from hdsa_tape.aliases import Covariances, Deviations, Indices
from hdsa_tape.analysis.entries import from_names, require_names
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.matern import Matern, cautions_of, noise_of, same_space


@dataclass(frozen=True)
class _Block:
    """Σ = F Fᵀ on some parameters: their `rows` on this rank, their `positions` in F, its rows."""

    rows: Indices
    positions: Indices
    root: Array


class Covariance:
    """Σ = diag(σ²) + Σₖ Fₖ Fₖᵀ + Matérn covariances, where the terms hold different parameters.

    Parameters
    ----------
    deviations
        One number for all, or values or Matern fields by name. They replace the problem's own, name
        by name.
    covariance
        A matrix over all parameters in order, or matrices by name or by tuple of names.

    Attributes
    ----------
    unstated
        The names for which nothing is given. They are taken as exact.
    """

    def __init__(
        self, result: Result, deviations: Deviations = None, covariance: Covariances = None
    ) -> None:
        space = self.space = result.live.model.parameters
        if isinstance(deviations, Real):
            deviations = dict.fromkeys(space.parts, deviations)
        if not isinstance(deviations, Mapping | None):
            from_names(space, "deviations", deviations)  # this refuses it
        require_names(space, "deviations", deviations or {})
        matrices = _by_names(space, covariance)
        correlated = [name for names in matrices for name in names]
        for name in correlated:
            if name in (deviations or {}) or correlated.count(name) > 1:
                raise InputError(f"The uncertainty of {name!r} is given twice; give it once.")
        stated = {**(result.problem.deviations if result.problem else {}), **(deviations or {})}
        stated = {name: value for name, value in stated.items() if name not in correlated}
        self._fields = {name: x for name, x in stated.items() if isinstance(x, Matern)}
        for name, field in self._fields.items():
            _require_fit(space, name, field)
        independent = {name: x for name, x in stated.items() if name not in self._fields}
        self._deviations = from_names(space, "deviations", independent)
        if space.extrema(self._deviations)[0] < 0:
            raise InputError("A standard deviation must not be negative.")
        self._blocks = [_block(space, names, matrix) for names, matrix in matrices.items()]
        self.unstated = [name for name in space.parts if name not in (*stated, *correlated)]

    @cached_property
    def diagonal(self) -> Array:
        """The variance of each entry. That of a Matérn field takes many solves."""
        diagonal = self._deviations**2
        for block in self._blocks:
            diagonal[block.rows] = np.sum(block.root**2, axis=1)
        for name, field in self._fields.items():
            diagonal[self.space.rows[name]] = noise_of(field).variance.pointwise
        return diagonal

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
        for name, field in self._fields.items():
            rows = self.space.rows[name]
            product[rows] = noise_of(field).apply(block[rows])
        return product

    def root(self, block: Array, transpose: bool = False) -> Array:
        """Return L V, or Lᵀ V, for a square L with L Lᵀ = Σ. An exact entry has a zero column."""
        product = self._deviations[:, None] * block
        for own in self._blocks:
            if transpose:
                product[own.rows] = self.space.inner(own.root, block[own.rows])[own.positions]
            else:
                whole = np.zeros((own.root.shape[1], block.shape[1]))
                whole[own.positions] = block[own.rows]
                product[own.rows] = own.root @ self.space.sum(whole)
        for name, field in self._fields.items():
            rows = self.space.rows[name]
            product[rows] = noise_of(field).root(block[rows], transpose)
        return product

    def sample(self, seed: int, number: int) -> Array:
        """Return a draw from N(0, Σ) that depends on the seed and on its number alone."""
        space = self.space
        theta = np.zeros(space.local_size)
        for i, (name, part) in enumerate(space.parts.items()):
            generator = np.random.default_rng([seed, number, 0, i, space.comm.rank])
            theta[space.rows[name]] = generator.standard_normal(part.local_size)
        theta = self.root(theta[:, None])[:, 0]
        for i, block in enumerate(self._blocks):
            generator = np.random.default_rng([seed, number, 1, i])
            theta[block.rows] = block.root @ generator.standard_normal(block.root.shape[1])
        return theta

    def findings(self) -> list[str]:
        """Return what a reader must know of it, in words."""
        names = ", ".join(self.unstated)
        found = [f"Taken as exact, for lack of a standard deviation: {names}."] if names else []
        for name, field in self._fields.items():
            found += [f"{name}: {caution}" for caution in cautions_of(field)]
        return found


def _require_fit(space: Space, name: str, field: Matern) -> None:
    part = space.parts[name]
    what = f"deviations[{name!r}] is a Matern field"
    if not part.is_field:
        raise InputError(f"{what}, so the parameter must be a field too, and have no basis.")
    if not same_space(part.to_object(np.zeros(part.local_size)).function_space(), field.space):
        raise InputError(
            f"{what} on another space or mesh than the parameter. Both need the same continuous "
            "elements; interpolate the parameter where the model needs others."
        )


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
    rows = []
    positions = []
    start = 0
    for name in names:
        part = space.parts[name]
        own = np.arange(space.parts[name].local_size)
        rows.append(space.rows[name].start + own)
        positions.append(start + (space.comm.exscan(part.local_size) or 0) + own)
        start += part.size
    own = np.concatenate(positions)
    return _Block(np.concatenate(rows), own, root[own])
