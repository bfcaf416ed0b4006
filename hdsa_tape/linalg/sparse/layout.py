"""How the rows of a variable are spread over the ranks."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import cast

import numpy as np
from firedrake.petsc import PETSc

from hdsa_tape.aliases import Comm, FunctionSpace, Indices
from hdsa_tape.linalg.space import Array


def star_forest(comm: Comm, owned: int, indices: Indices) -> PETSc.SF:
    """Return the PETSc SF from an array, of which this rank owns a part, to its global indices."""
    starts = np.cumsum([0, *comm.allgather(owned)])
    owners = np.searchsorted(starts, indices, side="right") - 1
    remote = np.column_stack([owners, indices - starts[owners]]).astype(PETSc.IntType)
    forest = PETSc.SF().create(comm=comm)
    forest.setGraph(owned, None, remote.ravel())
    return forest


class Layout:
    """The degrees of freedom of an unmixed function space, or of one scalar.

    A rank holds the entries of a field that it owns. Every rank holds a copy of a scalar, though
    in a global numbering it belongs to rank 0. `rows` makes one of so many rows on this rank,
    which belong to no space.
    """

    def __init__(self, comm: Comm, space: FunctionSpace | None = None, *, rows: int = -1) -> None:
        self.comm = comm
        self.space: FunctionSpace = cast(FunctionSpace, space)
        if space is not None:
            rows = space.dof_dset.size * space.block_size
        self.is_field = rows >= 0
        self.local_size = int(rows) if self.is_field else 1
        self.owned = self.local_size if self.is_field or comm.rank == 0 else 0
        self.starts = np.cumsum([0, *comm.allgather(self.owned)])
        self.offset = int(self.starts[comm.rank])
        self.size = int(self.starts[-1])

    def norm(self, x: Array) -> float:
        """Return the largest magnitude over all ranks, or NaN if any entry is NaN."""
        largest = np.abs(x).max(initial=0.0)
        return float(np.max(self.comm.allgather(largest)) if self.comm.size > 1 else largest)

    def spread(self, x: Array) -> float:
        """Return the range of a field, which no offset changes, or the magnitude of a scalar."""
        if not self.is_field:
            return self.norm(x)
        ends = np.array([x.max(initial=-np.inf), -x.min(initial=np.inf)])
        ends = np.max(self.comm.allgather(ends), axis=0) if self.comm.size > 1 else ends
        return float(max(ends.sum(), 0.0))


def sizes(layouts: Sequence[Layout], arrays: Sequence[Array]) -> Array:
    """Return the largest magnitude of each field."""
    return np.array([layout.norm(x) for layout, x in zip(layouts, arrays, strict=True)])


def spreads(layouts: Sequence[Layout], arrays: Sequence[Array]) -> Array:
    return np.array([layout.spread(x) for layout, x in zip(layouts, arrays, strict=True)])


def ripple(count: int, phase: float = 1.0) -> Array:
    """Return numbers in [−1, 1] that look random. A scalar gets the same one on every rank."""
    return np.cos(phase * (1.0 + np.arange(count)) ** 2)


class Stack:
    """Several layouts as one distributed vector, stacked in order on each rank."""

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self.layouts = tuple(layouts)
        self.comm = layouts[0].comm
        edges = [0, *accumulate(layout.owned for layout in layouts)]
        self._rows = [slice(*ends) for ends in pairwise(edges)]
        self.local_size = int(edges[-1])
        self.size = sum(layout.size for layout in layouts)
        self.offset = sum(layout.offset for layout in layouts)

    def rows(self, part: int) -> slice:
        return self._rows[part]

    def join(self, pieces: Sequence[Array]) -> Array:
        if len(self.layouts) == 1:
            return pieces[0][: self.local_size]
        pairs = zip(pieces, self.layouts, strict=True)
        return np.concatenate([piece[: layout.owned] for piece, layout in pairs])

    def split(self, x: Array) -> list[Array]:
        pieces = [x[rows] for rows in self._rows]
        if self.comm.size == 1:
            return pieces
        pairs = zip(pieces, self.layouts, strict=True)
        return [piece if layout.is_field else self.comm.bcast(piece) for piece, layout in pairs]

    @cached_property
    def _shifts(self) -> Indices:
        starts = np.array([layout.starts for layout in self.layouts])
        counts = np.diff(starts, axis=1)
        return starts[:, :-1].sum(axis=0) + counts.cumsum(axis=0) - counts - starts[:, :-1]

    def renumber(self, part: int, indices: Indices) -> Indices:
        """Map global indices of one layout to global indices of the stack."""
        owners = np.searchsorted(self.layouts[part].starts, indices, side="right") - 1
        return indices + self._shifts[part][owners]
