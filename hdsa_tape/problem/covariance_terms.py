"""The kinds of block that Σ is made of. Each is the covariance of some whole parameters.

A term acts on this rank's rows of its parameters, stacked in the order of their names.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, Protocol

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.matern import Matern, noise_of, same_space
from hdsa_tape.ranks import on_each

_MEMBERS = ("apply", "root", "diagonal")
_CONSISTENT = 1e-6  # the relative error up to which a user's operator agrees with itself


class CovarianceTerm(Protocol):
    """Σ = L Lᵀ, for a square L."""

    def apply(self, block: Array) -> Array:
        """Return Σ V."""

    def root(self, block: Array, transpose: bool = False) -> Array:
        """Return L V, or Lᵀ V."""

    @property
    def diagonal(self) -> Array:
        """The variance of each entry."""


def term_of(space: Space, given: Any) -> CovarianceTerm:
    """Check what a user gives as the covariance of all the parameters in a space."""
    if is_operator(given):
        return _UserTerm(space, given)
    return DenseTerm(space, given)


def is_operator(given: object) -> bool:
    """Say whether something is meant as an operator, and not as a matrix."""
    return hasattr(given, "root") or (hasattr(given, "apply") and not hasattr(given, "__array__"))


def _called(space: Space) -> str:
    return f"The covariance of {', '.join(map(repr, space.parts))}"


class MaternTerm:
    """A Matérn field, at its present deviation and length."""

    def __init__(self, space: Space, field: Matern) -> None:
        ((name, part),) = space.parts.items()
        what = f"deviations[{name!r}] is a Matern field"
        if not part.is_field:
            raise InputError(f"{what}, so the parameter must be a field too, and have no basis.")
        if not same_space(part.to_object(np.zeros(part.local_size)).function_space(), field.space):
            raise InputError(
                f"{what} on another space or mesh than the parameter. Both need the same "
                "continuous elements; interpolate the parameter where the model needs others."
            )
        self.field = field

    def apply(self, block: Array) -> Array:
        return noise_of(self.field).apply(block)

    def root(self, block: Array, transpose: bool = False) -> Array:
        return noise_of(self.field).root(block, transpose)

    @property
    def diagonal(self) -> Array:
        return noise_of(self.field).variance.pointwise


def positions_in(space: Space) -> Indices:
    """Return where this rank's rows lie in a matrix over the parts, each whole after another."""
    starts = np.cumsum([0, *(part.size for part in space.parts.values())])
    found = [
        start + space.positions(name) for start, name in zip(starts, space.parts, strict=False)
    ]
    return np.concatenate(found)


def as_matrix(space: Space, given: Any) -> Array:
    """Return a user's covariance of all the parameters in a space as a finite, square matrix."""
    what = _called(space)
    takes = "a dense matrix, or an object with apply, root and diagonal"
    matrix = np.atleast_2d(validation.numbers(what, given, takes))
    if matrix.shape != (space.size, space.size) or not space.size:
        shape = (space.size, space.size)
        raise InputError(f"{what} must have the shape {shape}, not {matrix.shape}.")
    return matrix


class DenseTerm:
    """A matrix that every rank is given whole. `factor` holds this rank's rows of L."""

    def __init__(self, space: Space, given: Any) -> None:
        matrix = as_matrix(space, given)
        # Correlations, since the parameters' units may differ by many orders.
        deviations = np.sqrt(np.abs(np.diag(matrix)))
        scale = np.where(deviations > 0, deviations, 1.0)
        correlation = matrix / np.outer(scale, scale)
        values, vectors = np.linalg.eigh(correlation)
        if np.abs(correlation - correlation.T).max() > 1e-8 or values[0] < -1e-8 * space.size:
            raise InputError(f"{_called(space)} must be symmetric and positive semidefinite.")
        # The symmetric root is unique, so samples do not hang on the signs that LAPACK picks.
        root = deviations[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
        self._space = space
        self._positions = positions_in(space)
        self.factor = root[self._positions]

    def apply(self, block: Array) -> Array:
        return self.factor @ self._space.inner(self.factor, block)

    def root(self, block: Array, transpose: bool = False) -> Array:
        if transpose:
            return self._space.inner(self.factor, block)[self._positions]
        whole = np.zeros((self._space.size, block.shape[1]))
        whole[self._positions] = block
        return self.factor @ self._space.sum(whole)

    @property
    def diagonal(self) -> Array:
        return np.sum(self.factor**2, axis=1)


class _UserTerm:
    """A user's own operator, whose three members are tested against each other."""

    def __init__(self, space: Space, given: Any) -> None:
        self._space = space
        self._given = given
        self._what = _called(space)
        missing = [name for name in _MEMBERS if not hasattr(given, name)]
        if missing:
            raise InputError(
                f"{self._what} needs apply(block), root(block, transpose=False) and diagonal. "
                f"This {type(given).__name__} lacks {' and '.join(missing)}."
            )
        # Numbers have their rows on rank 0 alone, so the other ranks have nothing to ask.
        self._is_asked = bool(space.local_size) or any(p.is_field for p in space.parts.values())
        self._require_consistent()

    def _checked(self, member: str, value: Any, shape: tuple[int, ...]) -> Array:
        def convert() -> Array:
            array = validation.as_array(value)
            array = np.zeros(()) if array is None else array.copy()
            if array.shape != shape or not np.isfinite(array).all():
                raise InputError(
                    f"{self._what}: its {member} must give finite numbers of the shape {shape}, "
                    f"with a row for each entry, and not {array.shape}."
                )
            return array

        return on_each(self._space.comm, convert)

    def apply(self, block: Array) -> Array:
        image = self._given.apply(block.copy()) if self._is_asked and block.shape[1] else block
        return self._checked("apply", image, block.shape)

    def root(self, block: Array, transpose: bool = False) -> Array:
        image = block
        if self._is_asked and block.shape[1]:
            try:
                image = self._given.root(block.copy(), transpose=transpose)
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{self._what}: root(block, transpose=...) must apply a square L, but {error}"
                ) from error
        return self._checked("root", image, block.shape)

    @cached_property
    def diagonal(self) -> Array:
        given = self._given.diagonal if self._is_asked else np.zeros(0)
        if callable(given):
            given = given()
        return self._checked("diagonal", given, (self._space.local_size,))

    def _require_consistent(self) -> None:
        """Test Σ = L Lᵀ, the transpose and the diagonal, with each entry scaled by its σ."""
        space = self._space
        if space.any(self.diagonal < 0):
            raise InputError(f"{self._what}: its diagonal must not be negative.")
        scale = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1.0))[:, None]
        addresses = space.largest(space.random(1, seed=0)[:, 0], 4)
        units = np.column_stack([space.indicator([address]) for address in addresses])
        loads = np.hstack([units, space.random(2, seed=1)]) / scale
        images = self.apply(loads)
        whitened = self.root(loads, transpose=True)
        products = space.inner(loads, images)
        variances = space.inner(units, np.sign(self.diagonal))
        of_root = (self.root(whitened) - images) / scale
        of_transpose = space.inner(whitened, whitened) - products
        of_diagonal = np.diag(products)[: len(addresses)] - variances
        gaps = {
            "apply(v) must be root(root(v, transpose=True))": of_root,
            "root with transpose=True must apply the transpose": of_transpose,
            "diagonal must hold the variances that apply gives": of_diagonal,
        }
        allowed = _CONSISTENT * max(np.abs(products).max(), 1.0)
        broken = [rule for rule, gap in gaps.items() if space.any(np.abs(gap) > allowed)]
        if broken:
            raise InputError(f"{self._what} does not agree with itself: {broken[0]}.")
