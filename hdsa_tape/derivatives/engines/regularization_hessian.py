"""H_R at one point, and solves with it."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from pyadjoint import no_annotations
from scipy.linalg import lapack, lu_solve

from hdsa_tape.derivatives.graph.elimination import Entries, eliminated, entries_of
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.memory_budget import MemoryBudget
from hdsa_tape.derivatives.graph.variable import CONTROL
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array, Operator, Space, identity
from hdsa_tape.linalg.sparse.bordered import Bordered
from hdsa_tape.linalg.sparse.factor import SymmetricSolver, factorize
from hdsa_tape.linalg.sparse.operators import NoEntriesError
from hdsa_tape.linalg.sparse.paired import Plans, paired_bytes, solver_of
from hdsa_tape.linalg.sparse.product import Product

_SMALL = 64
_SAME = 1e-10
_LARGEST_DENSE = 6000


class _Assembled:
    """The matrix of H_R with its factors, which serve every point where it has the same entries."""

    def __init__(
        self, entries: Entries, matrix: Bordered, plans: Plans, budget: MemoryBudget
    ) -> None:
        self.entries = entries
        self.matrix = matrix
        self.plans = plans
        self._limit = budget.factor_limit
        self._ledger = budget.ledger
        self.product = Product(matrix, self._limit) if Product.suits(matrix) else None

    @cached_property
    def solve(self) -> Operator:
        if self.product is not None and self.product.prepare():
            return self.product.solve
        return self.solver(self.matrix)

    def solver(self, matrix: Bordered) -> Operator:
        """Factorise this matrix with a shift."""
        if len(matrix.owner) > matrix.size:
            # No iteration stands in for this factor, so it is made even if it does not fit.
            self._ledger.hold("the prior's direct factor", paired_bytes(matrix) / matrix.comm.size)
            return solver_of(matrix, self.plans, self._limit)
        controls = np.arange(matrix.size)
        whole = matrix.block(controls, controls)
        if self.entries.equations:
            return factorize(whole, matrix.dimension, self._limit).solve
        return SymmetricSolver(whole, matrix.dimension, self._limit)


_LATEST: WeakKeyDictionary[Program, _Assembled] = WeakKeyDictionary()


class TapedRegularization:
    """The Hessian of R's part of the graph.

    If R is assembled straight from z, H_R is a sparse matrix. If it goes through a solve, H_R is
    dense in general, but the Schur complement of a sparse matrix. For a Matérn prior it is K M⁻¹K.
    """

    def __init__(self, program: Program, functional: Functional) -> None:
        self._program = program
        self._functional = functional
        self._controls = program.controls

    def _finite(self, products: Array) -> Array:
        if not self._program.is_finite(products):
            raise SolveError(
                "the second derivative of the regularization is not finite; smooth it, as in "
                "sqrt(inner(grad(z), grad(z)) + 1e-6)"
            )
        return products

    @no_annotations
    def by_sweeps(self, block: Array) -> Array:
        """Return H_R V as the graph gives it, which is what its matrix is tested against."""
        rows = self._functional.hessian(self._controls.expand(block), CONTROL, CONTROL)
        return self._finite(self._controls.restrict(rows, block.shape[1]))

    def apply(self, block: Array) -> Array:
        if self._product is None:
            return self.by_sweeps(block)
        return self._finite(self._product.apply(block))

    @cached_property
    def _product(self) -> Product | None:
        nodes, _ = self._functional.plan(CONTROL, CONTROL)
        solves = [node for node in nodes if node.sources & CONTROL and node.inverse]
        if not solves or self._controls.space.size <= _SMALL or self._assembled is None:
            return None
        return self._assembled.product

    @no_annotations
    def factorize(self, shift: Array | None = None) -> Operator:
        space = self._controls.space
        shift = np.zeros(space.local_size) if shift is None else shift
        assembled = self._assembled if space.size > _SMALL else None
        if assembled is None:
            return _dense_solver(space, self._dense, shift)
        if not space.any(shift != 0):
            return assembled.solve
        return assembled.solver(assembled.matrix.shifted(shift))

    def matrix(self) -> Bordered:
        """Return H_R as a bordered matrix. Its nodes must all have entries."""
        assert self._assembled is not None
        return self._assembled.matrix

    @cached_property
    @no_annotations
    def _assembled(self) -> _Assembled | None:
        program = self._program
        try:
            entries = entries_of(self._functional)
        except NoEntriesError:
            return None
        latest = _LATEST.get(program)
        if latest is not None and not self._controls.space.any(not entries.same_as(latest.entries)):
            return latest
        matrix = eliminated(entries, self._controls.variables)
        plans = Plans() if latest is None else latest.plans
        assembled = _Assembled(entries, matrix, plans, program.budget)
        if assembled.product is not None and not self._agrees(assembled.product):
            assembled.product = None
        _LATEST[program] = assembled
        return assembled

    @digits.solved_to(digits.FULL)
    def _agrees(self, product: Product) -> bool:
        """Whether a product may stand in for the graph's sweeps."""
        space = self._controls.space
        probe = space.random(1, seed=0)
        expected = self.by_sweeps(probe)[:, 0]
        gap = product.apply(probe)[:, 0] - expected
        return bool((space.sizes(gap) <= _SAME * space.sizes(expected)).all())

    @cached_property
    @digits.solved_to(digits.FULL)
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


def _dense_solver(space: Space, matrix: Array, shift: Array) -> Operator:
    def whole(x: Array) -> Array:
        return np.concatenate(space.comm.allgather(x))

    lu, pivots, singular = lapack.dgetrf(matrix + np.diag(whole(shift)))
    if singular:
        raise SolveError("the Hessian of the regularization is singular")
    own = slice(space.offset, space.offset + space.local_size)
    return lambda block: lu_solve((lu, pivots), whole(block), check_finite=False)[own]
