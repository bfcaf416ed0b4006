"""The inner product of a control or a parameter.

A field has its mass matrix. A Real Function, an AdjFloat and the coefficients of a basis have the
Euclidean one.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.linalg.sparse.factor import SymmetricSolver
from hdsa_tape.linalg.sparse.layout import Layout, Stack
from hdsa_tape.linalg.sparse.operators import Sparse


class Mass:
    """The L² inner product on each field of a stack, and the Euclidean one on its scalars.

    With `dual` the fields are Cofunctions, whose inner product is the inverse.
    """

    def __init__(self, stack: Stack, *, dual: bool) -> None:
        self._stack = stack
        self._dual = dual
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
    u = fd.TrialFunction(layout.space)
    v = fd.TestFunction(layout.space)
    matrix = fd.assemble(fd.inner(u, v) * fd.dx, mat_type="aij")
    return Sparse.from_csr(layout, layout, matrix.petscmat.getValuesCSR())
