"""A dense symmetric H as the Schur complement, on its first unknowns z, of a sparse matrix.

    [ Q_zz  Q_zy  C_zᵀ  Bᵀ ]  z
    [ Q_yz  Q_yy  C_yᵀ  ·  ]  y, the states
    [ C_z   C_y   0     0  ]  μ, a multiplier for each state
    [ B     ·     0     D  ]  w, the middles of products −BᵀD⁻¹B, such as a Matérn prior

The unknowns have one numbering on all ranks. A rank's share of a matrix has the whole shape, and
entries only in the rows that it owns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.shares import gathered, on_diagonal, scaled

CONTROL, STATE, MULTIPLIER, MIDDLE = range(4)
"""The roles of the unknowns."""


@dataclass(frozen=True, eq=False)
class Bordered:
    """The sparse matrix, and what each of its unknowns is.

    Attributes
    ----------
    size
        That of H.
    owner, field, role
        Each unknown's rank, a number for its variable and component, and its role.
    partner
        The unknown on the same rank with which it makes a good 2 × 2 pivot, or else itself. With
        the rows of each pair swapped, the equations' own matrices lie on the diagonal.
    dimension
        The largest of its meshes'.
    """

    comm: Comm
    matrix: sparse.csr_array
    size: int
    owner: Indices
    field: Indices
    role: Indices
    partner: Indices
    dimension: int

    @cached_property
    def own(self) -> Indices:
        """This rank's unknowns, which are the rows of its blocks. Those of z come first."""
        return np.flatnonzero(self.owner == self.comm.rank)

    @property
    def own_controls(self) -> Indices:
        return self.own[self.own < self.size]

    def having(self, role: int) -> Indices:
        """Return the unknowns of one role."""
        return np.flatnonzero(self.role == role)

    def by_rank(self, unknowns: Indices) -> Indices:
        """Order some unknowns as PETSc does: those of each rank together."""
        return unknowns[np.argsort(self.owner[unknowns], kind="stable")]

    def block(self, rows: Indices, columns: Indices) -> Sparse:
        """Return a submatrix. Its rows and columns keep their ranks, and their order on each."""
        rank = self.comm.rank
        local = self.matrix[rows[self.owner[rows] == rank]][:, self.by_rank(columns)]
        local.sort_indices()
        left = Layout(self.comm, rows=local.shape[0])
        right = Layout(self.comm, rows=int(np.sum(self.owner[columns] == rank)))
        return Sparse.from_csr(left, right, (local.indptr, local.indices, local.data))

    def detached(self) -> Bordered:
        """Return it without its communicator, so that it can be sent. `on` undoes that."""
        return self.on(cast(Comm, None))

    def on(self, comm: Comm) -> Bordered:
        """Return it for other ranks, which hold the same rows."""
        return replace(self, comm=comm)

    def with_matrix(self, matrix: sparse.csr_array) -> Bordered:
        return replace(self, matrix=matrix)

    def times(self, weight: float) -> Bordered:
        """Return `weight` H, for a weight other than 0."""
        return self if weight == 1 else replace(self, matrix=weight * self.matrix)

    def shifted(self, shift: Array) -> Bordered:
        """Return H + diag(shift), given this rank's rows of the shift."""
        diagonal = on_diagonal(len(self.owner), self.own_controls, shift)
        return replace(self, matrix=self.matrix + diagonal)

    def restricted(self, free: Array | None) -> Bordered:
        """Return H with the identity in the rows and columns where `free` is 0."""
        if free is None:
            return self
        own = self.own_controls[free == 0]
        held = gathered(self.comm, own)
        kept = np.ones(len(self.owner))
        kept[held] = 0.0
        matrix = scaled(self.matrix, kept, kept) + on_diagonal(len(kept), own, 1.0)
        return replace(self, matrix=matrix)

    def plus(self, other: Bordered) -> Bordered:
        """Return the sum of the two H. The other's own unknowns come last."""
        size = self.size
        added = len(self.owner) - size
        total = len(other.owner) + added

        def moved(unknowns: Indices) -> Indices:
            return np.where(unknowns < size, unknowns, unknowns + added)

        first = self.matrix
        starts = np.pad(first.indptr, (0, total - len(self.owner)), mode="edge")
        matrix = sparse.csr_array((first.data, first.indices, starts), shape=(total, total))
        second = other.matrix
        starts = np.insert(second.indptr, size, np.full(added, second.indptr[size]))
        matrix += sparse.csr_array((second.data, moved(second.indices), starts), matrix.shape)

        partner = np.concatenate([self.partner, moved(other.partner[size:])])
        controls = np.flatnonzero(other.partner[:size] >= size)
        middles = moved(other.partner[controls])
        is_single = partner[controls] == controls
        partner[controls[is_single]] = middles[is_single]
        partner[middles[~is_single]] = middles[~is_single]
        owner = np.concatenate([self.owner, other.owner[size:]])
        field = np.concatenate([self.field, other.field[size:] + self.field.max() + 1])
        role = np.concatenate([self.role, other.role[size:]])
        dimension = max(self.dimension, other.dimension)
        return Bordered(self.comm, matrix, size, owner, field, role, partner, dimension)

    def blended(self, other: Bordered, share: float) -> Bordered:
        """Return (1 − share) H + share H′. If the two have the same border, it stands only once."""
        is_alike = np.array_equal(self.role, other.role) and np.array_equal(self.owner, other.owner)
        if is_alike:
            border = np.flatnonzero(self.role >= MULTIPLIER)
            own = self.matrix[border]
            excess = abs(own - other.matrix[border]) - 1e-10 * abs(own)
            is_alike = not np.any(excess.data > 0)
        if all(self.comm.allgather(is_alike)):
            return self.with_matrix((1 - share) * self.matrix + share * other.matrix)
        return self.times(1 - share).plus(other.times(share))

    @cached_property
    def swap(self) -> Indices:
        """The row to take for each: its partner's, unless nothing couples the two."""
        own = self.own
        coupling = self.matrix[own, self.partner[own]] if len(own) else np.zeros(0)
        apart = gathered(self.comm, own[coupling == 0])
        swap = self.partner.copy()
        swap[apart] = apart
        swap[self.partner[apart]] = self.partner[apart]
        return swap
