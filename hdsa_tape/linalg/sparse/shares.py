"""Sparse matrices of which each rank holds a share, in SciPy's format and of the whole shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Triplets


def gathered(comm: Comm, local: Any) -> Any:
    """Return the arrays of all ranks, end to end."""
    return local if comm.size == 1 else np.concatenate(comm.allgather(local))


def summed(pieces: Sequence[Triplets], shape: tuple[int, int]) -> sparse.csr_array:
    """Add up entries, and leave out those that vanish."""
    empty = (np.zeros(0, dtype=np.intc), np.zeros(0, dtype=np.intc), np.zeros(0))
    rows, columns, values = (np.concatenate(arrays) for arrays in zip(empty, *pieces, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def triplets(matrix: sparse.csr_array) -> Triplets:
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.intc), np.diff(matrix.indptr))
    return rows, matrix.indices, matrix.data


def _rows_of(matrix: sparse.csr_array, rows: Indices) -> Triplets:
    places, columns, values = triplets(matrix[rows])
    return rows[places], columns, values


def to_owners(comm: Comm, matrix: sparse.csr_array, owner: Indices) -> sparse.csr_array:
    """Return this rank's rows of the sum of the ranks' matrices."""
    if comm.size == 1:
        return matrix
    filled = np.flatnonzero(np.diff(matrix.indptr))
    sent = [_rows_of(matrix, filled[owner[filled] == rank]) for rank in range(comm.size)]
    return summed(comm.alltoall(sent), matrix.shape)


def with_rows(
    comm: Comm, matrix: sparse.csr_array, owner: Indices, wanted: Indices
) -> sparse.csr_array:
    """Return a matrix with at least the wanted rows, fetched from their owners."""
    if comm.size == 1:
        return matrix
    wanted = np.unique(wanted)
    asked = comm.alltoall([wanted[owner[wanted] == rank] for rank in range(comm.size)])
    return summed(comm.alltoall([_rows_of(matrix, rows) for rows in asked]), matrix.shape)


def scaled(matrix: sparse.csr_array, rows: Array, columns: Array) -> sparse.csr_array:
    """Return diag(rows) A diag(columns), without the entries that vanish."""
    result = matrix.copy()
    result.data *= np.repeat(rows, np.diff(matrix.indptr)) * columns[matrix.indices]
    result.eliminate_zeros()
    return result


def on_diagonal(size: int, indices: Indices, values: Array | float) -> sparse.csr_array:
    """Return the square matrix that has these entries on its diagonal."""
    return summed([(indices, indices, np.broadcast_to(values, len(indices)))], (size, size))


def row_maxima(matrix: sparse.csr_array) -> Array:
    """Return the largest magnitude in each row."""
    maxima = np.zeros(matrix.shape[0])
    filled = np.flatnonzero(np.diff(matrix.indptr))
    maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[filled])
    return maxima
