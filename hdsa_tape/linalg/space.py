"""How z or θ is laid out over the ranks, and how a user's values are converted to that.

A vector is a NumPy array of the rows that this rank owns, of shape (n,). A block of k vectors has
shape (n, k), so that the k entries of a row lie side by side in memory. Every method that
communicates must be called on all ranks of the space's communicator.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_tape import validation
from hdsa_tape.aliases import Comm, Estimate, Mask, Value
from hdsa_tape.errors import InputError
from hdsa_tape.memory.ledger import MemoryLedger
from hdsa_tape.ranks import on_each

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
    modes, peaks
        For a basis, the names of its modes if they have any; and returns the largest magnitude of
        each.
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
    modes: list[str] | None = None
    peaks: Callable[[], Array | None] = _unknown


class Address(NamedTuple):
    """Where one entry of a vector is stored."""

    rank: int
    row: int


class Space:
    """The controls or the parameters as one vector: named parts, stacked in order on each rank.

    A field is spread over the ranks with its mesh. Anything else has all its rows on rank 0.

    Attributes
    ----------
    size, local_size
        The number of rows on all ranks, and on this one.
    rows
        By name, the slice of this rank's rows.
    ledger
        The memory budget that large blocks of its vectors, such as a basis, count against.
    """

    def __init__(
        self, comm: Comm, parts: Sequence[Part], ledger: MemoryLedger | None = None
    ) -> None:
        self.comm = comm
        self.ledger = ledger or MemoryLedger()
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
        return Space(self.comm, parts, self.ledger)

    def sum(self, local: Any) -> Any:
        """Add up a number or a small array over the ranks."""
        return local if self.comm.size == 1 else self.comm.allreduce(local)

    def count(self, rows: Mask | Array) -> int:
        """Return how many entries are true or not zero, on all ranks."""
        return int(self.sum(np.count_nonzero(rows)))

    def any(self, rows: Mask | bool) -> bool:
        """Say whether an entry is true on any rank."""
        return bool(self.sum(int(np.any(rows))))

    def sums(self, x: Array) -> dict[str, float]:
        """Add up the entries of each part."""
        return {name: float(self.sum(x[rows].sum())) for name, rows in self.rows.items()}

    def largest(self, scores: Array, count: int) -> list[Address]:
        """Return where the largest entries are, descending, the same on every rank."""
        order = np.argsort(-scores, kind="stable")[:count]
        local = [(-scores[row], self.comm.rank, int(row)) for row in order]
        found = sorted(entry for entries in self.comm.allgather(local) for entry in entries)
        return [Address(rank, row) for _, rank, row in found[:count]]

    def indicator(self, addresses: Iterable[Address]) -> Array:
        """Return the vector that is 1 at these entries."""
        vector = np.zeros(self.local_size)
        vector[[row for rank, row in addresses if rank == self.comm.rank]] = 1
        return vector

    def positions(self, name: str) -> NDArray[np.intp]:
        """Number this rank's rows of a part. Positions count through the ranks in order."""
        local_size = self.parts[name].local_size
        return (self.comm.exscan(local_size) or 0) + np.arange(local_size)

    def unit(self, name: str, position: int) -> Array:
        """Return eᵢ, for a position in one part."""
        size = self.parts[name].size
        if not validation.is_whole(position, 0, size - 1):
            raise InputError(f"Parameter {name!r} has positions 0 to {size - 1}, not {position!r}.")
        unit = np.zeros(self.local_size)
        unit[self.rows[name]] = self.positions(name) == position
        return unit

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
        x = self.from_rows(x, "x", finite=False)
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

    def to_object(self, x: Array) -> Estimate:
        """Convert a vector to a Function or a float, or to a list of them for several parts."""
        x = self.from_rows(x, "x", axes=(1,), finite=False)
        objects = self.to_objects(np.ascontiguousarray(x))
        return objects[0] if len(objects) == 1 else objects

    def from_object(self, given: Estimate | Array, what: str = "The value") -> Array:
        """Invert `to_object`. An array of this rank's rows will do too. `what` is for an error."""
        if self.any(not _may_be_value(given)):
            raise InputError(
                f"{what} is {validation.shown(given)}, which does not fit the controls. Give a "
                "Function, a number or an array for each."
            )
        if isinstance(given, Mapping) and set(given) == set(self.parts):
            given = [given[name] for name in self.parts]
        objects = list(given) if isinstance(given, list | tuple) else [given]
        parts = list(self.parts.values())
        is_rows = isinstance(given, np.ndarray) and given.shape == (self.local_size,)
        try:
            if not self.any(not is_rows):
                x = np.array(validation.as_array(given))
            elif len(objects) == len(parts):
                x = self.from_objects(objects)
            elif len(parts) == 1 and not parts[0].is_field:
                x = self.from_objects([given])  # the entries of one vector
            else:
                raise ValueError(f"it has {len(objects)} values, for {len(parts)} controls")
            if self.any(np.shape(x) != (self.local_size,)):
                raise ValueError(f"it must have {self.local_size} coefficients, not {np.shape(x)}")
        except Exception as error:
            raise InputError(f"{what} does not fit the controls: {error}") from error
        if self.any(~np.isfinite(x)):
            raise InputError(f"{what} has values that are not finite")
        return x

    def require_names(self, names: Iterable[object], what: str) -> None:
        """Refuse a name that is not a part's."""
        unknown = [name for name in names if name not in self.parts]
        if unknown:
            raise InputError(
                f"{what} names {unknown[0]!r}, which is not a parameter. "
                f"The parameters are {list(self.parts)}."
            )

    def from_names(self, values: Mapping[str, Value], what: str = "theta") -> Array:
        """Return the vector that holds, by name, a number for all entries, an array or a Function.

        A part that is not named is zero. `what` is for an error.
        """
        if not isinstance(values, Mapping):
            raise InputError(
                f"{what} must be a dictionary by parameter name, not a {type(values).__name__}."
            )
        self.require_names(values, what)
        vector = np.zeros(self.local_size)
        for name, part in self.parts.items():
            if name in values:
                vector[self.rows[name]] = self._rows_of(part, values[name], f"{what}[{name!r}]")
        return vector

    def _rows_of(self, part: Part, value: Value, what: str) -> Array:
        if part.is_field and hasattr(value, "ufl_shape"):
            try:
                value = part.from_object(value)
            except Exception as error:
                raise InputError(f"{what} does not fit the parameter's space: {error}") from error
        size = part.local_size if part.is_field else part.size

        def convert() -> Array:
            array = validation.numbers(what, value)
            if array.ndim and array.size != size:
                hint = " Give a matrix as covariance=." if array.shape == (size, size) else ""
                raise InputError(f"{what} needs one number or {size}, not {array.size}.{hint}")
            return np.broadcast_to(array.ravel(), size)[: part.local_size]

        return on_each(self.comm, convert)

    def from_rows(
        self, given: ArrayLike, what: str, axes: Sequence[int] = (1, 2), *, finite: bool = True
    ) -> Array:
        """Return a user's vector or block, or refuse it unless it has this rank's rows.

        Without `finite` it may hold NaN, as where that can come from a failed step of a search.
        """
        array = validation.as_array(given)
        if array is None:
            array = np.zeros(())
        if self.any(array.ndim not in axes or len(array) != self.local_size):
            takes = (
                f"an array with a row for each of this rank's {self.local_size} "
                f"coefficients of {', '.join(self.parts) or 'no part'}"
            )
            raise validation.refusal(what, takes, given)
        if finite and self.any(~np.isfinite(array)):
            raise InputError(f"{what} must not hold values that are not finite.")
        return array

    def apply(
        self, operator: Operator, given: ArrayLike, what: str, *, finite: bool = True
    ) -> Array:
        """Apply a map of blocks to a user's vector or block, and return the same kind."""
        array = self.from_rows(given, what, finite=finite)
        if array.ndim == 2:
            return operator(array)
        return operator(array[:, None])[:, 0]

    @staticmethod
    def _stack(pieces: list[Array], empty: Array) -> Array:
        return np.concatenate(pieces) if pieces else empty.copy()


def _may_be_value(given: object) -> bool:
    """Say whether something is made of fields and real numbers."""
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return all(map(_may_be_value, given))
    return validation.is_ufl(given) or validation.as_array(given) is not None


def identity(space: Space, free: Mask | Array | None = None) -> Array:
    """Return this rank's rows of the identity matrix, or of its columns at which `free` is 1."""
    if free is None:
        return np.eye(space.local_size, space.size, space.offset)
    rows = np.flatnonzero(free)
    columns = np.zeros((space.local_size, space.sum(len(rows))))
    columns[rows, (space.comm.exscan(len(rows)) or 0) + np.arange(len(rows))] = 1
    return columns


def column_inner(space: Space, x: Array, y: Array) -> Array:
    """Return the diagonal of XᵀY."""
    return space.sum(np.einsum("ij,ij->j", x, y))
