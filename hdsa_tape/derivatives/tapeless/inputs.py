"""The controls or the parameters of a model in NumPy: numbers and arrays by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Comm
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Part, Space


class NamedArrays:
    """Their `values` in one vector, which every rank has whole. Rank 0 owns the rows of `space`.

    Attributes
    ----------
    slices
        By name, where each lies in the whole vector.
    """

    def __init__(
        self, comm: Comm, given: Mapping[str, Any], locations: Mapping[str, Array | None]
    ) -> None:
        self._comm = comm
        self._arrays = {name: numbers_of(name, value) for name, value in given.items()}
        self.values = np.concatenate([np.zeros(0), *(x.ravel() for x in self._arrays.values())])
        self.slices: dict[str, slice] = {}
        start = 0
        for name, array in self._arrays.items():
            self.slices[name] = slice(start, start + array.size)
            start += array.size
        self.space = Space(comm, [self._part(name, locations.get(name)) for name in self._arrays])

    def whole(self, rows: Array) -> Array:
        """Return on every rank a vector or a block of the space."""
        return self._comm.bcast(rows) if self._comm.size > 1 else rows

    def owned(self, whole: Array) -> Array:
        """Undo `whole`."""
        return whole if self._comm.rank == 0 else whole[:0]

    def by_name(self, whole: Array) -> dict[str, Any]:
        """Return new numbers and arrays, of the shapes that were given."""
        return {name: self._shaped(name, whole[rows]) for name, rows in self.slices.items()}

    def typical(self, whole: Array) -> Array:
        """Return for each entry a change that is about as large as it, or as it was given."""
        sizes = np.ones(len(whole))
        for rows in self.slices.values():
            x = whole[rows]
            if (x > 0).all() or (x < 0).all():  # it may span many orders, and must keep its sign
                sizes[rows] = np.abs(x)
            else:
                sizes[rows] = np.abs(x).max() or np.abs(self.values[rows]).max() or 1.0
        return sizes

    def _shaped(self, name: str, x: Array) -> Any:
        shape = self._arrays[name].shape
        return np.array(x).reshape(shape) if shape else float(x[0])

    def _part(self, name: str, locations: Array | None) -> Part:
        array = self._arrays[name]
        if locations is not None and len(locations) != array.size:
            raise InputError(f"{name!r} has {array.size} entries, but {len(locations)} locations.")
        local_size = len(self.owned(array.ravel()))
        level = array.sum()
        return Part(
            name,
            local_size,
            array.size,
            locations=lambda: None if locations is None else self.owned(locations),
            to_object=lambda rows: self._shaped(name, self.whole(rows)),
            from_object=lambda value: self.owned(_entries(value, array.size)),
            fields=(local_size,),
            unit_step=lambda: (1.0, float(1 / level) if level > 0 else None),
        )


def _entries(value: Any, size: int) -> Array:
    """Return a copy of a user's value as a vector. It may be infinite, as a bound is."""
    array = validation.as_array(value)
    if array is None:
        raise validation.refusal("it", "a number or an array", value)
    return array.reshape(size).copy()


def numbers_of(name: str, given: Any) -> Array:
    """Return a copy of an input as real numbers, or refuse it."""
    array = None if validation.is_ufl(given) else validation.as_array(given)
    if array is None or not array.size or not np.isfinite(array).all():
        raise validation.refusal(repr(name), "a finite number or an array of such", given)
    return array.copy()
