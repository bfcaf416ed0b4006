"""H_R at one point, and solves with it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from pyadjoint import no_annotations
from scipy.linalg import lapack, lu_solve

from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array, Operator, Space, identity
from hdsa_tape.linalg.sparse.factor import Factor, SymmetricSolver, factorize
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.linalg.sparse.operators import NoEntriesError, Sparse, Triplets

_SMALL = 64
_LARGEST_DENSE = 6000


class TapedRegularization:
    """The Hessian of R's part of the graph.

    If R is assembled straight from z, H_R is a sparse matrix. If it goes through other variables y,
    tied to z by the linearised equations C (dz, dy) = 0, then H_R = Tᵀ H T is dense in general, but
    H_R x = b is the sparse system [H Cᵀ; C 0] (x, dy, λ) = (b, 0, 0).
    """

    def __init__(self, program: Program, functional: Functional) -> None:
        self._program = program
        self._functional = functional
        self._controls = program.controls

    @no_annotations
    def apply(self, block: Array) -> Array:
        rows = self._functional.hessian(self._controls.expand(block), CONTROL, CONTROL)
        result = self._controls.restrict(rows, block.shape[1])
        if not self._program.is_finite(result):
            raise SolveError(
                "the second derivative of the regularization is not finite; smooth it, as in "
                "sqrt(inner(grad(z), grad(z)) + 1e-6)"
            )
        return result

    @no_annotations
    def factorize(self, shift: Array | None = None) -> Operator:
        space = self._controls.space
        shift = np.zeros(space.local_size) if shift is None else shift
        system = self._system if space.size > _SMALL else None
        if system is None:
            return _dense_solver(space, self._dense, shift)
        stack, pieces = system
        rows = stack.offset + np.arange(stack.local_size)
        diagonal = np.concatenate([shift, np.zeros(stack.local_size - len(shift))])
        matrix = Sparse.from_triplets(stack, stack, [*pieces, (rows, rows, diagonal)])
        meshes = [layout.space.mesh() for layout in stack.layouts if layout.is_field]
        dimension = max((mesh.topological_dimension for mesh in meshes), default=1)
        limit = self._program.budget.factor_limit
        if stack.size == space.size:
            return SymmetricSolver(matrix, dimension, limit)
        return partial(_solve_augmented, matrix, factorize(matrix, dimension, limit))

    @cached_property
    def _system(self) -> tuple[Stack, list[Triplets]] | None:
        nodes, terms = self._functional.plan(CONTROL, CONTROL)
        nodes = [node for node in nodes if node.sources & CONTROL]
        inner = [y for node in nodes for y in node.outputs]
        primal = [*self._controls.variables, *inner]
        stack = Stack([x.layout for x in (*primal, *inner)])
        place: dict[Variable, int] = {x: i for i, x in enumerate(primal)}
        point = self._functional.point

        def blocks() -> Iterator[tuple[int, int, Triplets, bool]]:
            for term in terms:
                rows, columns, values = point.get(term.matrix).triplets()
                entries = (rows, columns, term.scale * values)
                yield place[term.row], place[term.column], entries, term.mirrored
            for node in nodes:
                for y, x, entries in node.entries(point):
                    yield place[y] + len(inner), place[x], entries, True

        pieces = []
        try:
            for i, j, (rows, columns, values), mirrored in blocks():
                rows = stack.renumber(i, rows)
                columns = stack.renumber(j, columns)
                pieces.append((rows, columns, values))
                if mirrored:
                    pieces.append((columns, rows, values))
        except NoEntriesError:
            return None
        return stack, pieces

    @cached_property
    def _dense(self) -> Array:
        space = self._controls.space
        if space.size > _LARGEST_DENSE:
            raise TapeError(
                "the regularization holds a singular solve or a block of an unknown kind, so its "
                f"Hessian is dense, which is too slow beyond {_LARGEST_DENSE} unknowns. Write it "
                "with assemble, interpolate and regular solves."
            )
        units = identity(space)
        columns = [self.apply(units[:, j : j + 64]) for j in range(0, space.size, 64)]
        return np.concatenate(space.comm.allgather(np.hstack(columns)))


def _solve_augmented(matrix: Sparse, factor: Factor, block: Array) -> Array:
    right = np.zeros((matrix.rows.local_size, block.shape[1]))
    right[: len(block)] = block
    x = factor.solve(right)
    # H and C differ in scale by many orders, which one step of refinement makes up for.
    x += factor.solve(right - matrix(x))
    return x[: len(block)]


def _dense_solver(space: Space, matrix: Array, shift: Array) -> Operator:
    def whole(x: Array) -> Array:
        return np.concatenate(space.comm.allgather(x))

    lu, pivots, singular = lapack.dgetrf(matrix + np.diag(whole(shift)))
    if singular:
        raise SolveError("the Hessian of the regularization is singular")
    own = slice(space.offset, space.offset + space.local_size)
    return lambda block: lu_solve((lu, pivots), whole(block), check_finite=False)[own]
