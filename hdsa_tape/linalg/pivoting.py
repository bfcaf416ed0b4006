"""Choose the rows at which to pin a null space."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.space import Array


def pivot_rows(comm: Comm, *bases: Array) -> Indices:
    """Return a row for each column, such that those rows of every basis are well conditioned.

    This is Gram–Schmidt on the rows, longest first. A row that another rank owns is given as −1.
    """
    rows = np.full(bases[0].shape[1], -1)
    remainders = [basis.copy() for basis in bases]
    for j in range(len(rows)):
        lengths = np.prod([np.linalg.norm(rest, axis=1) for rest in remainders], axis=0)
        owner = int(np.argmax(comm.allgather(lengths.max(initial=-1.0))))
        if comm.rank == owner:
            rows[j] = lengths.argmax()
        for rest in remainders:
            row = comm.bcast(rest[rows[j]].copy() if comm.rank == owner else None, root=owner)
            rest -= np.outer(rest @ row, row) / (row @ row)
    return rows
