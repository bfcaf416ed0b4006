"""A linear solver that applies a fixed map S other than A⁻¹: y = y₀ + S (b − F(y₀)).

A preconditioner under `preonly` is one. It has no tolerance to tighten, so S is part of the model.
Gusto's hybridised solver is another: it removes a null space that its trace system does not have.

S is followed only if its matrix is fixed and has at most `LARGEST` rows. Otherwise the exact solve
takes its place, with a warning if that differs.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from hdsa_tape.derivatives.equations.jacobian_inverse import JacobianInverse
from hdsa_tape.derivatives.equations.solve import Solve, System
from hdsa_tape.derivatives.graph.node import MatrixTerm
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Stack, ripple
from hdsa_tape.linalg.sparse.operators import Diagonal

LARGEST = 2000
"""Sᵀ can be had only from all the columns of S, each of which is a solve."""


class _Dense:
    """A Factor from this rank's rows of S."""

    def __init__(self, stack: Stack, rows: Array) -> None:
        self._stack = stack
        self._rows = rows
        self.nbytes = 8 * stack.size**2 // stack.comm.size

    def solve(self, b: Array, transpose: bool = False) -> Array:
        stack = self._stack
        if transpose:
            return stack.comm.allreduce(self._rows.T @ b)[stack.offset :][: len(b)]
        return self._rows @ np.concatenate(stack.comm.allgather(b))


def map_of_solver(node: Solve, system: System, point: Point) -> JacobianInverse | None:
    """Return S if it is a fixed linear map that is not A⁻¹, and small enough to be stored.

    `point` holds any values of the node's inputs.
    """
    on = system.constraints
    stack = system.constraints.stack
    exact = point.get(node.inverse)
    values = node.coefficients(point)
    zeros = stack.split(np.zeros(stack.local_size))

    def largest(x: Array) -> float:
        return float(max(stack.comm.allgather(np.abs(x).max(initial=0.0))))

    def user(b: Array) -> Array:
        return stack.join(system.user_solve(values, zeros, zeros, stack.split(b)))

    def ours(b: Array) -> Array:
        return stack.join(exact.solve(stack.split(b[:, None].copy())))[:, 0]

    try:
        a, b = (ripple(stack.local_size, rate) for rate in (1.0, 2.3))
        # So large a right-hand side drowns the rest of the residual.
        scale = 1e12 * (largest(user(0 * a)) or 1.0) / (largest(ours(a)) or 1.0)
        Sa = user(scale * a) / scale
        defect = largest(Sa - ours(a))
        if not defect > 1e-6 * largest(Sa):
            return None
        if largest((user(scale * (a + b)) - user(scale * b)) / scale - Sa) > 1e-2 * defect:
            return None
        units = np.eye(stack.local_size, stack.size, stack.offset)
        columns = [user(scale * unit) / scale for unit in units.T]
    except SolveError:
        return None
    return JacobianInverse(on, _Dense(stack, np.column_stack(columns)))


class InexactSolve(Solve):
    """The residual lags, so that y₀, with its boundary data, ends the coefficients."""

    def follow(self, S: JacobianInverse) -> None:
        self.inverse = MatrixRecipe.constant(S)
        end = self._system.residual.unknowns.start
        self._before = self._binding[end - len(self.outputs) : end]

    def evaluate(self, point: Point) -> Sequence[Array]:
        state = [point[x] for x in self._before]
        steps = self._step(self.at(point, state), point.get(self.inverse))
        return [y + step for y, step in zip(state, steps, strict=True)]

    def _anchors(self) -> Sequence[Variable]:
        return self._before

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for y, x in zip(self.outputs, self._before, strict=True):
            if x.sources & ACTIVE:
                yield MatrixTerm(y, x, MatrixRecipe.constant(Diagonal(x.layout, 1.0)))

    @property
    def has_entries(self) -> bool:
        return False
