"""Border the second derivatives Q of a Lagrangian with its linearised equations C."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.sparse.bordered import CONTROL, MIDDLE, MULTIPLIER, STATE, Bordered
from hdsa_tape.linalg.sparse.shares import (
    gathered,
    on_diagonal,
    row_maxima,
    scaled,
    summed,
    to_owners,
    triplets,
)

_ROUNDING = 1e-13


def bordered_of(
    comm: Comm,
    Q: sparse.csr_array,
    C: sparse.csr_array,
    owner: Indices,
    field: Indices,
    size: int,
    solved: Sequence[slice],
    dimension: int,
) -> Bordered:
    """Return the Hessian in the first `size` unknowns, where C ties the others to them.

    Row i of C is the equation of unknown i. `solved` are the unknowns of each solve.
    """
    count = len(owner)
    # An equation that says dy = 0, as on a Dirichlet boundary, takes its unknown out of the others.
    own_fixed = np.flatnonzero((np.diff(C.indptr) == 1) & (C.diagonal() != 0))
    moves = np.ones(count)
    moves[gathered(comm, own_fixed)] = 0.0
    if not moves.all():
        Q = scaled(Q, moves, moves)
        C = scaled(C, moves, moves)

    role = np.where(np.arange(count) < size, CONTROL, STATE)
    weights = np.ones(count)
    for unknowns in solved:
        if weight := _weight_of_product(comm, Q, C, unknowns):
            role[unknowns] = MIDDLE
            weights[unknowns] = weight
    states = np.flatnonzero(role == STATE)
    total = count + len(states)
    equation = np.arange(total)  # the row of the whole matrix that each row of C becomes
    equation[states] = np.arange(count, total)

    rows, columns, values = triplets(C + on_diagonal(count, own_fixed, 1.0))
    values = weights[rows] * values
    mirrored = (role[rows] == STATE) | (role[columns] != MIDDLE)
    rows = equation[rows]
    outside = (role != MIDDLE).astype(float)
    pieces = [
        triplets(scaled(Q, outside, outside)),
        (rows, columns, values),
        (columns[mirrored], rows[mirrored], values[mirrored]),
    ]
    owner = np.concatenate([owner, owner[states]])
    field = np.concatenate([field, field[states]])
    role = np.concatenate([role, np.full(len(states), MULTIPLIER)])
    matrix = to_owners(comm, summed(pieces, (total, total)), owner)
    partner = equation.copy()
    partner[count:] = states
    middles, controls = _pairs_of_middles(comm, matrix, owner, role)
    partner[middles] = controls
    partner[controls] = middles
    return Bordered(comm, matrix, size, owner, field, role, partner, dimension)


def _weight_of_product(
    comm: Comm, Q: sparse.csr_array, C: sparse.csr_array, unknowns: slice
) -> float:
    """Return c if the result w of a solve M w = K x is used only in c wᵀM w, and otherwise 0.

    Its multiplier is then c w, and needs no unknowns of its own.
    """
    uses = (C.indices >= unknowns.start) & (C.indices < unknowns.stop)
    jacobian = C[unknowns][:, unknowns]
    square = Q[unknowns][:, unknowns]
    is_alone = np.count_nonzero(uses) == jacobian.nnz and square.nnz == Q[unknowns].nnz
    of_square, of_jacobian = comm.allreduce(np.array([square.trace(), jacobian.trace()]))
    if not all(comm.allgather(is_alone)) or of_jacobian == 0:
        return 0.0
    weight = -of_square / of_jacobian
    is_same = (row_maxima(square + weight * jacobian) <= _ROUNDING * row_maxima(square)).all()
    return float(weight) if all(comm.allgather(is_same)) else 0.0


def _pairs_of_middles(
    comm: Comm, matrix: sparse.csr_array, owner: Indices, role: Indices
) -> tuple[Indices, Indices]:
    """Pair middles with controls, the strongest couplings first: that is the diagonal of K."""
    middles = np.flatnonzero(role == MIDDLE)
    rows, columns, values = triplets(matrix[middles])
    rows = middles[rows]
    # A number that acts on a whole field, such as its mean, is no partner for one of its nodes.
    reach = np.bincount(columns, minlength=len(role))
    is_local = reach <= max(8 * np.diff(matrix.indptr)[middles].max(initial=0), 64)
    allowed = (role[columns] == CONTROL) & (owner[columns] == comm.rank) & is_local[columns]
    order = np.flatnonzero(allowed)[np.argsort(-np.abs(values[allowed]), kind="stable")]
    rows = rows[order]
    columns = columns[order]
    is_taken = np.zeros(len(role), dtype=bool)
    pairs = [np.zeros((0, 2), dtype=int)]
    while len(rows):
        first_of_row = np.unique(rows, return_index=True)[1]
        first_of_column = np.unique(columns, return_index=True)[1]
        best = np.intersect1d(first_of_row, first_of_column, assume_unique=True)
        pairs.append(np.column_stack([rows[best], columns[best]]))
        is_taken[pairs[-1]] = True
        left = ~is_taken[rows] & ~is_taken[columns]
        rows = rows[left]
        columns = columns[left]
    found = gathered(comm, np.concatenate(pairs))
    return found[:, 0], found[:, 1]
