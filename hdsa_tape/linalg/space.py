"""Distributed coefficient spaces.

A vector is a NumPy array of the rows that this rank owns, of shape (n,). A block of k vectors has
shape (n, k), so that the k entries of a row lie side by side in memory. Every method that
communicates must be called on all ranks of the space's communicator.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.aliases import Comm, Value

Array = NDArray[np.float64]
Operator = Callable[[Array], Array]
"""A linear map from a block (n, k) to a block (m, k). It never changes its argument."""


def _copy(x: Array) -> Array:
    return x.copy()


def _unknown() -> None:
    return None


@dataclass(frozen=True)
class Part:
    """The rows of one control or parameter.

    Attributes
    ----------
    name
        The user's name for it.
    local_size, size
        The number of rows on this rank, and on all ranks.
    is_field
        A field is spread over the ranks with its mesh. Anything else (a scalar, the coefficients
        of a basis) is owned by rank 0 and has no rows elsewhere.
    mass, solve_mass
        Its inner product and the inverse: the mass matrix of a field, otherwise the identity.
    locations
        Returns where the rows live, of shape (local_size, dimension), or None.
    to_object, from_object
        Convert the rows to a new object of the user's kind (a Function, a float), and back.
    fields
        The number of rows on this rank of each subfunction or scalar in it, if it is known.
    unit_step
        For a part of one row, returns what a rise of 1 adds to the user's object, if that is a
        number, and the share of the object that this is. Either may be None.
    """

    name: str
    local_size: int
    size: int
    is_field: bool = False
    mass: Operator = _copy
    solve_mass: Operator = _copy
    locations: Callable[[], Array | None] = _unknown
    to_object: Callable[[Array], Value] = _copy
    from_object: Callable[[Value], Array] = _copy
    fields: tuple[int, ...] = ()
    unit_step: Callable[[], tuple[float | None, float | None]] = lambda: (None, None)


class Space:
    """The direct sum of named parts, stacked in order on each rank."""

    def __init__(self, comm: Comm, parts: Sequence[Part]) -> None:
        self.comm = comm
        self.parts = {part.name: part for part in parts}
        self.rows: dict[str, slice] = {}
        self.local_size = 0
        for part in parts:
            self.rows[part.name] = slice(self.local_size, self.local_size + part.local_size)
            self.local_size += part.local_size
        self.size = sum(part.size for part in parts)
        self.offset: int = comm.exscan(self.local_size) or 0

    @cached_property
    def fields(self) -> list[slice]:
        """The rows of each field or scalar. Each may have units of its own."""
        counts = [n for part in self.parts.values() for n in part.fields or (part.local_size,)]
        return [slice(*ends) for ends in pairwise([0, *accumulate(counts)])]

    def sizes(self, x: Array) -> Array:
        """Return the largest magnitude in each field."""
        local = [np.abs(x[rows]).max(initial=0.0) for rows in self.fields]
        return np.max(self.comm.allgather(local), axis=0)

    def spread(self, by_field: Sequence[float] | Array) -> Array:
        """Return the vector that has one value in each field."""
        return np.repeat(by_field, [rows.stop - rows.start for rows in self.fields])

    def balanced(self, sizes: Sequence[float] | Array) -> Space:
        """Return the space whose inner product measures each field by its size.

        Fields in other units then weigh alike in it. A single field is left as it is.
        """
        if len(self.fields) == 1:
            return self
        units = self.spread(np.divide(sizes, np.max(sizes)))[:, None]

        def scaled(apply: Operator, factors: Array) -> Operator:
            return lambda block: factors * apply(factors * block)

        parts = [
            replace(
                part,
                mass=scaled(part.mass, 1 / units[self.rows[name]]),
                solve_mass=scaled(part.solve_mass, units[self.rows[name]]),
            )
            for name, part in self.parts.items()
        ]
        return Space(self.comm, parts)

    def sum(self, local: Any) -> Any:
        """Add up a number or a small array over the ranks."""
        return local if self.comm.size == 1 else self.comm.allreduce(local)

    def inner(self, x: Array, y: Array) -> Any:
        """Return xᵀy, for vectors or blocks, on every rank."""
        return self.sum(x.T @ y)

    def norm(self, x: Array) -> float:
        """Return the Euclidean norm of a vector."""
        return float(np.sqrt(self.inner(x, x)))

    def extrema(self, x: Array) -> tuple[float, float]:
        """Return the smallest and the largest entry."""
        bounds = np.array(self.comm.allgather((x.min(initial=np.inf), x.max(initial=-np.inf))))
        return float(bounds[:, 0].min()), float(bounds[:, 1].max())

    def random(self, columns: int, seed: int) -> Array:
        """Return a standard normal block; the same for the same seed and partition."""
        generator = np.random.default_rng([seed, self.comm.rank])
        return generator.standard_normal((self.local_size, columns))

    def mass(self, x: Array) -> Array:
        """Apply each part's inner product to a block."""
        return self._stack([p.mass(x[self.rows[name]]) for name, p in self.parts.items()], x)

    def solve_mass(self, x: Array) -> Array:
        """Apply the inverse of `mass` to a block."""
        return self._stack([p.solve_mass(x[self.rows[name]]) for name, p in self.parts.items()], x)

    def split(self, x: Array) -> dict[str, Array]:
        """Split by name. A field keeps this rank's rows; other parts are whole on every rank."""
        return {
            name: x[self.rows[name]] if part.is_field else self.comm.bcast(x[self.rows[name]])
            for name, part in self.parts.items()
        }

    def to_objects(self, x: Array) -> list[Value]:
        """Convert a vector to one new object of the user's kind for each part."""
        return [part.to_object(x[self.rows[name]]) for name, part in self.parts.items()]

    def from_objects(self, objects: Sequence[Value]) -> Array:
        """Invert `to_objects`."""
        pairs = zip(self.parts.values(), objects, strict=True)
        return self._stack([part.from_object(value) for part, value in pairs], np.zeros(0))

    @staticmethod
    def _stack(pieces: list[Array], empty: Array) -> Array:
        return np.concatenate(pieces) if pieces else empty.copy()
