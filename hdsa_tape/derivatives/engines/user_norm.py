"""A user's norm W_z on the controls, as a map of blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.matrix import MatrixBase
from petsc4py import PETSc
from pyadjoint import no_annotations
from scipy import sparse

from hdsa_tape import validation
from hdsa_tape.aliases import Comm, Norm
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner


@no_annotations
def user_norm(norm: Norm, space: Space) -> Operator:
    """Turn a W_z for all controls, or a list of one for each or None, into a map."""
    weight = _whole(norm, space)
    probes = space.random(4, seed=0)
    squares = column_inner(space, probes, weight(probes))
    if np.iscomplexobj(squares) or not (np.isfinite(squares) & (squares > 0)).all():
        raise InputError(
            "the norm must be real, finite and positive, but it gives a random change of z the "
            f"square {squares.min():.3g}"
        )
    return weight


def _whole(norm: Norm, space: Space) -> Operator:
    several = isinstance(norm, (list, tuple)) and not _is_matrix(norm)
    if not several:
        return _operator(norm, space.local_size, space.size, space.comm)
    if len(norm) != len(space.parts):
        raise InputError(f"the norm has {len(norm)} entries, for {len(space.parts)} controls")
    maps = [
        part.mass if own is None else _operator(own, part.local_size, part.size, space.comm)
        for own, part in zip(norm, space.parts.values(), strict=True)
    ]
    pairs = list(zip(maps, space.rows.values(), strict=True))
    return lambda block: np.concatenate([apply(block[rows]) for apply, rows in pairs])


def _is_matrix(entries: Sequence[Norm]) -> bool:
    rows = all(isinstance(row, (list, tuple)) for row in entries)
    return rows and all(isinstance(x, (int, float)) for row in entries for x in row)


def _operator(norm: Norm, local_size: int, size: int, comm: Comm) -> Callable[[Array], Array]:
    if isinstance(norm, ufl.Form) and len(norm.arguments()) == 2:
        norm = fd.assemble(norm, mat_type="aij")
    if isinstance(norm, MatrixBase):
        norm = norm.petscmat
    if isinstance(norm, PETSc.Mat):
        _require_shape(norm.getSize(), size)
        return lambda block: _multiply(norm, block)
    matrix = norm
    if not sparse.issparse(norm):
        matrix = validation.numbers("the norm", norm, "a bilinear form or a matrix").copy()
    if matrix.ndim == 0:
        validation.nonnegative("the norm", matrix)  # 0 leaves one of several controls out
        return lambda block: matrix * block
    _require_shape(matrix.shape, size)
    if set(comm.allgather(local_size)) - {0, size}:
        raise InputError("on several ranks, give the norm as a bilinear form or a PETSc matrix")
    return lambda block: matrix @ block if local_size else block.copy()


def _require_shape(shape: Sequence[int], size: int) -> None:
    if tuple(shape) != (size, size):
        raise InputError(f"the norm has the shape {tuple(shape)}, but z has {size} unknowns")


def _multiply(matrix: PETSc.Mat, block: Array) -> Array:
    result = np.empty_like(block)
    x, y = matrix.createVecs()
    for direction in range(block.shape[1]):
        x.array_w[:] = block[:, direction]
        matrix.mult(x, y)
        result[:, direction] = y.array_r
    return result
