"""A distributed vector in one npz file, exact to the last bit, for any number of ranks.

Each rank's rows are a piece of their own, stored with the places where they live. No rank ever
holds more than two pieces.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError
from hdsa_tape.json_values import plain
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.ranks import on_each
from hdsa_tape.storage.containers import FORMAT_VERSION, checked, new_archive, open_archive, put
from hdsa_tape.storage.schema import Header

Piece = list[tuple[Array, Array]]
"""A rank's values and keys, for each control."""


class OtherSpace(InputError):
    """The stored vector belongs to other controls, or to another mesh."""


def read_header(path: Path) -> Record:
    """Return the plain data that was stored with a vector."""
    with open_archive(path) as archive:
        return checked(json.loads(archive["header"].tobytes()), path, Header)


class RowFile:
    """Writes and reads the vectors of a space. Call it on all ranks of the space."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._sizes = [part.size for part in space.parts.values()]

    @cached_property
    def _keys(self) -> list[Array]:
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

    def write(self, path: Path, vector: Array, notes: Mapping[str, Any]) -> None:
        """Store a vector and some plain data, atomically."""
        comm = self.space.comm
        own = [(vector[r], k) for r, k in zip(self.space.rows.values(), self._keys, strict=True)]
        header = {"format_version": FORMAT_VERSION, "pieces": comm.size, "sizes": self._sizes}

        def store(pieces: Iterator[Piece]) -> None:
            with new_archive(path) as archive:
                text = json.dumps(header | plain(notes))
                put(archive, "header", np.frombuffer(text.encode(), dtype=np.uint8))
                for rank, piece in enumerate(pieces):
                    for i, (values, keys) in enumerate(piece):
                        put(archive, f"values_{i}_{rank}", values)
                        put(archive, f"keys_{i}_{rank}", keys)

        private = comm.Dup()
        refusal = None
        if comm.rank:
            private.ssend(own, dest=0)
        else:
            pieces = (private.recv(source=r) if r else own for r in range(comm.size))
            try:
                store(pieces)
            except InputError as error:
                refusal = error
            for _ in pieces:  # After a full disk the other ranks still wait to be heard.
                pass
        private.Free()
        if (refusal := comm.bcast(refusal)) is not None:
            raise refusal

    def read(self, path: Path) -> Array:
        """Return this rank's rows of a stored vector."""
        wanted = self._keys
        return on_each(self.space.comm, lambda: self._read(path, wanted))

    def _read(self, path: Path, wanted: list[Array]) -> Array:
        header = read_header(path)
        with open_archive(path) as archive:
            if header["sizes"] != self._sizes:
                raise OtherSpace(
                    f"{path} holds controls of the sizes {header['sizes']}, "
                    f"but this problem's are {self._sizes}"
                )
            found = [self._find(archive, header["pieces"], *entry) for entry in enumerate(wanted)]
        vector = np.concatenate(found)
        if np.isnan(vector).any():
            raise OtherSpace(
                f"the values in {path} cannot be matched to this mesh; if it is the same one, "
                f"use the same number of ranks ({header['pieces']})"
            )
        return vector

    def _find(self, archive: Any, pieces: int, i: int, keys: Array) -> Array:
        """Look rows up by their keys. One that is absent or ambiguous is NaN."""
        from scipy.spatial import KDTree

        rank = self.space.comm.rank
        if not len(keys):
            return np.zeros(0)
        if pieces == self.space.comm.size and np.array_equal(archive[f"keys_{i}_{rank}"], keys):
            return np.asarray(archive[f"values_{i}_{rank}"], dtype=float).reshape(len(keys))
        # Coordinates may differ by rounding between two partitions. Turns differ by 1 or more.
        scale = np.full(keys.shape[1], np.abs(keys[:, :-1]).max(initial=1e-300))
        scale[-1] = 1
        tree = KDTree(keys / scale)
        values = np.zeros(len(keys))
        hits = np.zeros(len(keys), dtype=int)
        for piece in range(pieces):
            theirs = archive[f"keys_{i}_{piece}"]
            if theirs.shape[1] == keys.shape[1]:
                distance, row = tree.query(theirs / scale, distance_upper_bound=1e-12)
                near = np.isfinite(distance)
                values[row[near]] = archive[f"values_{i}_{piece}"][near]
                np.add.at(hits, row[near], 1)
        return np.where(hits == 1, values, np.nan)
