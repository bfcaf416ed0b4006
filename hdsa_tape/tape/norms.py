"""Inner products on the controls and parameters, and where their coefficients live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.matrix import MatrixBase
from firedrake.petsc import PETSc
from pyadjoint import no_annotations
from scipy import sparse

from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.tape.sparse.factor import SymmetricSolver
from hdsa_tape.tape.sparse.layout import Layout, Stack
from hdsa_tape.tape.sparse.operators import Sparse


class Mass:
    """The L² inner product on each field of a stack, and the Euclidean one on its scalars.

    With `dual` the fields are Cofunctions, whose inner product is the inverse.
    """

    def __init__(self, stack: Stack, *, dual: bool) -> None:
        self._stack, self._dual = stack, dual
        self._fields = [i for i, layout in enumerate(stack.layouts) if layout.is_field]

    @cached_property
    @no_annotations
    def _matrices(self) -> list[Sparse]:
        return [_mass_matrix(self._stack.layouts[i]) for i in self._fields]

    @cached_property
    def _inverses(self) -> list[SymmetricSolver]:
        # CG needs only a few dozen steps on a mass matrix, so factorise none but small ones.
        meshes = (self._stack.layouts[i].space.mesh() for i in self._fields)
        return [
            SymmetricSolver(matrix, mesh.topological_dimension, 2e7, pc="jacobi")
            for matrix, mesh in zip(self._matrices, meshes, strict=True)
        ]

    def _each(self, block: Array, operators: Sequence[Operator]) -> Array:
        result = np.array(block)
        for i, operator in zip(self._fields, operators, strict=True):
            result[self._stack.rows(i)] = operator(block[self._stack.rows(i)])
        return result

    def apply(self, block: Array) -> Array:
        return self._each(block, self._inverses if self._dual else self._matrices)

    def solve(self, block: Array) -> Array:
        return self._each(block, self._matrices if self._dual else self._inverses)


def _mass_matrix(layout: Layout) -> Sparse:
    u, v = fd.TrialFunction(layout.space), fd.TestFunction(layout.space)
    matrix = fd.assemble(fd.inner(u, v) * fd.dx, mat_type="aij")
    return Sparse.from_csr(layout, layout, matrix.petscmat.getValuesCSR())


@no_annotations
def locations_of(stack: Stack) -> Array | None:
    """Return the point of each degree of freedom, if they are all point values."""
    found = []
    for layout in stack.layouts:
        space = layout.space
        if not layout.is_field or not space.finat_element.has_pointwise_dual_basis:
            return None
        element, mesh = space.ufl_element(), space.mesh()
        scalar = element.sub_elements[0] if element.sub_elements else element
        if scalar.reference_value_shape:
            return None
        points = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(mesh.coordinates)
        nodes = points.dat.data_ro.reshape(-1, mesh.geometric_dimension)
        found.append(np.repeat(nodes, space.block_size, axis=0))
    return np.concatenate(found) if len({nodes.shape[1] for nodes in found}) == 1 else None


@no_annotations
def user_norm(norm: Any, space: Space) -> Operator:
    """Turn a W_z for all controls, or a list of one for each or None, into a map."""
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


def _is_matrix(entries: Sequence[Any]) -> bool:
    rows = all(isinstance(row, (list, tuple)) for row in entries)
    return rows and all(isinstance(x, (int, float)) for row in entries for x in row)


def _operator(norm: Any, local_size: int, size: int, comm: Any) -> Callable[[Array], Array]:
    if isinstance(norm, ufl.Form) and len(norm.arguments()) == 2:
        norm = fd.assemble(norm, mat_type="aij")
    if isinstance(norm, MatrixBase):
        norm = norm.petscmat
    if isinstance(norm, PETSc.Mat):
        _require_shape(norm.getSize(), size)
        return lambda block: _multiply(norm, block)
    try:
        matrix = norm if sparse.issparse(norm) else np.array(norm, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"the norm must be a bilinear form or a matrix, not a {type(norm).__name__}"
        ) from None
    if matrix.ndim == 0:
        return lambda block: matrix * block
    _require_shape(matrix.shape, size)
    if set(comm.allgather(local_size)) - {0, size}:
        raise InputError("on several ranks, give the norm as a bilinear form or a PETSc matrix")
    return lambda block: matrix @ block if local_size else block.copy()


def _require_shape(shape: Sequence[int], size: int) -> None:
    if tuple(shape) != (size, size):
        raise InputError(f"the norm has the shape {tuple(shape)}, but z has {size} unknowns")


def _multiply(matrix: Any, block: Array) -> Array:
    result = np.empty_like(block)
    x, y = matrix.createVecs()
    for direction in range(block.shape[1]):
        x.array_w[:] = block[:, direction]
        matrix.mult(x, y)
        result[:, direction] = y.array_r
    return result
