"""A distributed vector in one npz file, exact to the last bit, for any number of ranks.

Each rank's rows are a piece of their own, stored with the places where they live. No rank ever
holds more than two pieces.

`header` holds the bytes of a JSON object, with the number of `pieces` and the controls' `sizes`;
that of estimate.npz also has the `objective`. For control i and rank r, `values_i_r` holds the
coefficients. `keys_i_r` holds a row for each: its coordinates, then its turn among the coefficients
at that place. That is how another number of ranks finds them.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Comm, Record
from hdsa_tape.errors import InputError
from hdsa_tape.json_values import plain
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.ranks import on_each
from hdsa_tape.storage.containers import FORMAT_VERSION, checked, new_archive, open_archive, put
from hdsa_tape.storage.schema import Header


class OtherSpace(InputError):
    """The stored vector belongs to other controls, or to another mesh."""


def read_header(path: Path) -> Record:
    """Return the plain data that was stored with a vector."""
    with open_archive(path) as archive:
        return checked(json.loads(archive["header"].tobytes()), path, Header)


def write_pieces(
    comm: Comm,
    path: Path,
    header: Mapping[str, Any],
    own: Mapping[str, Array],
    whole: Mapping[str, Array],
) -> None:
    """Store each rank's `own` arrays as NAME_RANK, and rank 0's `whole` ones, atomically."""
    private = comm.Dup()

    def arrays() -> Iterator[tuple[str, Array]]:
        text = json.dumps({"format_version": FORMAT_VERSION, "pieces": comm.size} | plain(header))
        yield "header", np.frombuffer(text.encode(), dtype=np.uint8)
        yield from whole.items()
        for rank, name in product(range(comm.size), own):
            yield f"{name}_{rank}", private.recv(source=rank) if rank else own[name]

    refusal = None
    if comm.rank:
        for array in own.values():
            private.ssend(array, dest=0)
    else:
        coming = arrays()
        try:
            with new_archive(path) as archive:
                for name, array in coming:
                    put(archive, name, array)
        except InputError as error:
            refusal = error
        for _ in coming:  # After a full disk the other ranks still wait to be heard.
            pass
    private.Free()
    if (refusal := comm.bcast(refusal)) is not None:
        raise refusal


class RowFile:
    """Writes and reads the vectors of a space. Call it on all ranks of the space.

    A `prefix` to the names of the arrays lets several spaces share a file.
    """

    def __init__(self, space: Space, prefix: str = "") -> None:
        self.space = space
        self._prefix = prefix
        self._sizes = [part.size for part in space.parts.values()]

    @cached_property
    def keys(self) -> list[Array]:
        """Name each row by its place and, as components share one, by its turn at that place."""
        keys = []
        for part in self.space.parts.values():
            places = part.locations() if part.is_field else None
            if places is None:
                places = np.zeros((part.local_size, 0))
            order = np.lexsort((np.arange(len(places)), *places.T))
            first = np.ones(len(places), dtype=bool)
            first[1:] = np.any(places[order][1:] != places[order][:-1], axis=1)
            position = np.arange(len(places))
            turn = np.empty(len(places))
            turn[order] = position - np.maximum.accumulate(position * first)
            keys.append(np.column_stack([places, turn]))
        return keys

    def piece(self, vector: Array) -> dict[str, Array]:
        """Return the arrays that hold this rank's rows of a vector, for `write_pieces`."""
        arrays = {}
        for i, rows in enumerate(self.space.rows.values()):
            arrays[f"{self._prefix}values_{i}"] = vector[rows]
            arrays[f"{self._prefix}keys_{i}"] = self.keys[i]
        return arrays

    def write(self, path: Path, vector: Array, notes: Mapping[str, Any]) -> None:
        """Store a vector and some plain data, atomically."""
        header = {"sizes": self._sizes, **notes}
        write_pieces(self.space.comm, path, header, self.piece(vector), {})

    def read(self, path: Path) -> Array:
        """Return this rank's rows of a stored vector."""
        wanted = self.keys
        return on_each(self.space.comm, lambda: self._read(path, wanted))

    def _read(self, path: Path, wanted: list[Array]) -> Array:
        header = read_header(path)
        with open_archive(path) as archive:
            if header["sizes"] != self._sizes:
                raise OtherSpace(
                    f"{path} holds controls of the sizes {header['sizes']}, "
                    f"but this problem's are {self._sizes}"
                )
            vector = self.find(archive, header, wanted)
        if np.isnan(vector).any():
            raise OtherSpace(
                f"the values in {path} cannot be matched to this mesh; if it is the same one, "
                f"use the same number of ranks ({header['pieces']})"
            )
        return vector

    def find(self, archive: Any, header: Record, wanted: list[Array]) -> Array:
        """Look rows up by their `keys`. One that is absent or ambiguous is NaN."""
        found = [self._find(archive, header["pieces"], *entry) for entry in enumerate(wanted)]
        return np.concatenate([np.zeros(0), *found])

    def _find(self, archive: Any, pieces: int, i: int, keys: Array) -> Array:
        rank = self.space.comm.rank
        if not len(keys):
            return np.zeros(0)
        of_keys = f"{self._prefix}keys_{i}"
        of_values = f"{self._prefix}values_{i}"
        if pieces == self.space.comm.size and np.array_equal(archive[f"{of_keys}_{rank}"], keys):
            return np.asarray(archive[f"{of_values}_{rank}"], dtype=float).reshape(len(keys))
        # Coordinates may differ by rounding between two partitions. Turns differ by 1 or more.
        scale = np.full(keys.shape[1], np.abs(keys[:, :-1]).max(initial=1e-300))
        scale[-1] = 1
        tree = search_tree(keys / scale)
        values = np.zeros(len(keys))
        hits = np.zeros(len(keys), dtype=int)
        for piece in range(pieces):
            theirs = archive[f"{of_keys}_{piece}"]
            if theirs.shape[1] == keys.shape[1]:
                distance, row = tree.query(theirs / scale, distance_upper_bound=1e-12)
                near = np.isfinite(distance)
                values[row[near]] = archive[f"{of_values}_{piece}"][near]
                np.add.at(hits, row[near], 1)
        return np.where(hits == 1, values, np.nan)
