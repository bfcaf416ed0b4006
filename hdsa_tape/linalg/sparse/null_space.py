"""The null spaces of a sparse matrix, whatever the units of its rows and columns.

With a positive diagonal D that scales as A does, T = (A + δD)⁻¹ δD has the eigenvalue δ / (δ + λ)
for each λ of the pencil (A, D). That is 1 for a null vector, and close to 0 for all others.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.factor import factorize
from hdsa_tape.linalg.sparse.operators import Sparse

NEGLIGIBLE = 1e-14
"""An eigenvalue λ below this counts as zero."""
MOST = 512
"""The bases are dense, so no more null vectors than this are sought."""
_SHIFT = 1000 * NEGLIGIBLE


def diagonal_scale(matrix: Sparse) -> Array:
    """Return D: |aᵢᵢ|, or where that is zero, as in a saddle point, Σ |aᵢⱼ aⱼᵢ| / dⱼ."""
    stack = matrix.rows
    rows, columns, values = matrix.triplets()
    own = abs(matrix.to_scipy())
    mirrored = Sparse.from_triplets(stack, stack, [(columns, rows, abs(values))]).to_scipy()
    products = sparse.csr_array(own.multiply(mirrored))
    couplings = Sparse.from_csr(stack, stack, (products.indptr, products.indices, products.data))
    scale = np.zeros(stack.local_size)
    on_diagonal = rows == columns
    scale[rows[on_diagonal] - stack.offset] = abs(values[on_diagonal])
    for _ in range(3):  # a multiplier may constrain nothing but other multipliers
        inverse = np.divide(1.0, scale, out=np.zeros_like(scale), where=scale > 0)
        scale = np.where(scale > 0, scale, couplings(inverse[:, None])[:, 0])
    scale = np.where(scale > 0, scale, own.sum(axis=1))
    return np.where(scale > 0, scale, 1.0)


def null_spaces(matrix: Sparse, dimension: int, limit: float) -> tuple[Array, Array]:
    """Return bases of the null spaces of A and of Aᵀ, or of `MOST` vectors in each.

    For `dimension` and `limit`, see `factorize`.
    """
    stack = matrix.rows
    scale = diagonal_scale(matrix)
    diagonal = stack.offset + np.arange(stack.local_size)
    shift = (diagonal, diagonal, _SHIFT * scale)
    shifted = Sparse.from_triplets(stack, stack, [matrix.triplets(), shift])
    factor = factorize(shifted, dimension, limit)
    root = np.sqrt(scale)[:, None]

    def basis(transpose: bool) -> Array:
        def apply(x: Array) -> Array:
            return _SHIFT * root * factor.solve(root * x, transpose)

        return _fixed_space(matrix.comm, apply, stack.local_size) / root

    right = basis(False)
    if not right.shape[1]:
        return right, right
    return right, basis(True)


def _fixed_space(comm: Comm, apply: Callable[[Array], Array], rows: int) -> Array:
    """Return an orthonormal basis of the x with T x = x, by subspace iteration."""
    random = np.random.default_rng([0, comm.rank])
    width = 8
    while True:
        block = random.standard_normal((rows, width))
        for _ in range(8):
            block = _range(comm, apply(block))
            if not block.shape[1]:
                return block
        defect = apply(block) - block
        squares, axes = np.linalg.eigh(comm.allreduce(defect.T @ defect))
        block = block @ axes[:, squares < (NEGLIGIBLE / _SHIFT) ** 2]
        if block.shape[1] < width or width >= MOST:
            return block
        width *= 4


def _range(comm: Comm, block: Array) -> Array:
    """Return an orthonormal basis of a block, without the directions that T has all but removed."""
    squares, axes = np.linalg.eigh(comm.allreduce(block.T @ block))
    kept = squares > 1e-10 * max(squares.max(), 1.0)
    return block @ (axes[:, kept] / np.sqrt(squares[kept]))
