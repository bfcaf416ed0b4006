"""Flexible GMRES around any approximate inverse, judged by the true residual in any units.

Row i of r = b − A x is measured against dᵢ = Σ_g ‖A_i,g‖ X_g: the norms of its parts in the columns
of each field g, times the root mean square X_g of that field of x. No unit of an equation or of an
unknown changes r/d, and nor does a coefficient that is far smaller in one region than in another.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Stack

Product = Callable[[Array], Array]
Approximation = Callable[[Array, float], Array]
"""Gives about A⁻¹r, and is told by what factor the residual still has to fall."""

_ROUNDING = 1e-14  # of d: a residual that a factorisation would hardly beat
_STALLED = 1e-11  # of d: a residual that will do, if no smaller one is to be had
_LEAST_FALL = 1e-5  # of b: an x that has blown up must not hide behind its own rounding
_SLOW = 1e-4  # the fall in one cycle above which longer ones are tried
_LONGEST = 500
_BASIS_BYTES = 2**28  # on a rank, for those
_PROBES = 4
_MOST_ITERATIONS = 10000


class RowScales:
    """The norms ‖A_i,g‖, from products with random vectors that are zero off the `free` rows."""

    def __init__(self, stack: Stack, product: Product, free: Array) -> None:
        self._stack = stack
        self._free = free
        self._fields = [stack.rows(i) for i in range(len(stack.layouts))]
        self._counts = np.array([layout.size for layout in stack.layouts])
        self._random = np.random.default_rng([0, stack.comm.rank])
        self._norms = np.zeros((stack.local_size, len(self._fields)))
        for g, rows in enumerate(self._fields):
            squares = sum(product(self._probe(rows)) ** 2 for _ in range(_PROBES))
            self._norms[:, g] = np.sqrt(squares / _PROBES)
        self.shares = np.repeat(self._counts**-0.5, [layout.owned for layout in stack.layouts])
        """Weights by which each field counts alike, however many rows it has."""

    def _probe(self, rows: slice) -> Array:
        probe = np.zeros(self._stack.local_size)
        probe[rows] = self._free[rows] * self._random.standard_normal(rows.stop - rows.start)
        return probe

    def _by_field(self, x: Array) -> Array:
        squares = np.array([x[rows] @ x[rows] for rows in self._fields])
        return np.asarray(np.sqrt(self._stack.comm.allreduce(squares) / self._counts))

    def agree(self, one: Product, other: Product) -> bool:
        """Whether two products are this same matrix in every row, but for rounding."""
        same = True
        for g, rows in enumerate(self._fields):
            probe = self._probe(rows)
            gap = np.abs(one(probe) - other(probe))
            norms = self._norms[:, g]
            for field, typical in zip(self._fields, self._by_field(norms), strict=True):
                same &= bool((gap[field] <= 1e-12 * norms[field] + 1e-15 * typical).all())
        return all(self._stack.comm.allgather(same))

    def at(self, x: Array) -> Array:
        """Return d."""
        return self._norms @ self._by_field(x)

    def above_noise(self, x: Array) -> Array:
        """Return d, where a field that its own equation cannot tell from zero counts as larger.

        The velocity of a fluid at rest is one: it is the rounding of the pressure's gradient.
        """
        sizes = self._by_field(x)
        own = np.concatenate([self._norms[rows, g] for g, rows in enumerate(self._fields)])
        felt = np.divide(self._norms @ sizes, own, out=np.zeros(len(own)), where=own > 0)
        return self._norms @ np.maximum(sizes, 1e-4 * self._by_field(felt))


class FlexibleGmres:
    """Solves A x = b, in cycles of `restart` iterations, or longer ones if those are slow."""

    def __init__(
        self,
        stack: Stack,
        product: Product,
        approximate: Approximation,
        scales: RowScales,
        restart: int,
    ) -> None:
        self._comm = stack.comm
        self._several_fields = len(stack.layouts) > 1
        self._product = product
        self._approximate = approximate
        self._scales = scales
        self._restart = restart
        self._longest = min(_BASIS_BYTES * stack.comm.size // (16 * stack.size), _LONGEST)

    def solve(self, b: Array, tolerance: float) -> Array:
        """Return x with ‖r/d‖ ≤ tolerance · ‖b/d‖, or as near as rounding lets it come."""
        largest = float(np.max(self._comm.allgather(np.abs(b).max(initial=0.0))))
        if not 0 < largest < np.inf:
            return b * largest  # zero, or as a factorisation does, not finite
        return largest * self._solve(b / largest, tolerance)

    def _solve(self, b: Array, tolerance: float) -> Array:
        x = np.zeros(len(b))
        residual = b
        first = self._approximate(b, tolerance)
        weights = self._weights(self._scales.at(self._foretaste(b, first)))
        iterations = 0
        failures = 0
        while failures < 2 and iterations < _MOST_ITERATIONS:
            aim = self._allowed(weights * b, tolerance, _ROUNDING)
            step, count = self._cycle(residual, weights, aim, first if not iterations else None)
            iterations += count
            x += step
            before = residual
            residual = b - self._product(x)
            weights = self._weights(self._scales.at(x))
            left = self._norm(weights * residual)
            if left <= self._allowed(weights * b, tolerance, _ROUNDING) and self._norm(x):
                return x
            previous = self._norm(weights * before)
            if count < self._restart:  # it saw its aim reached, so the true residual should follow
                failures += not left < 0.5 * previous
            elif left > _SLOW * previous and self._restart < self._longest:
                self._restart = min(2 * self._restart, self._longest)
            else:
                failures += not left < 0.99 * previous
        weights = self._weights(self._scales.above_noise(x))
        left = self._norm(weights * residual)
        if left <= self._allowed(weights * b, tolerance, _STALLED) and self._norm(x):
            return x
        fall = left / self._norm(weights * b) if self._norm(x) else 1.0
        raise SolveError(
            f"its Krylov solver stalls at a relative residual of {fall:.0e}, after {iterations} "
            "iterations. If its matrix is singular, pass the nullspace. Otherwise give it a "
            "stronger preconditioner, or a direct solver."
        )

    def _foretaste(self, b: Array, first: Array) -> Array:
        """Return a vector with about the sizes of x. A block preconditioner may skip a field."""
        if not self._several_fields:
            return first
        return np.abs(first) + np.abs(self._approximate(b - self._product(first), 0.1))

    def _weights(self, d: Array) -> Array:
        return np.divide(self._scales.shares, d, out=np.zeros(len(d)), where=d > 0)

    def _norm(self, x: Array) -> float:
        return float(np.sqrt(self._comm.allreduce(x @ x)))

    def _allowed(self, load: Array, tolerance: float, rounding: float) -> float:
        size = self._norm(load)
        return tolerance * size + min(rounding, _LEAST_FALL * size)

    def _cycle(
        self, residual: Array, weights: Array, aim: float, first: Array | None
    ) -> tuple[Array, int]:
        """Return a step that lowers the weighted residual, and the count of its iterations.

        `first` is the approximation for this residual, if that is known.
        """
        start = left = self._norm(weights * residual)
        if not 0 < start < np.inf:
            return np.zeros(len(residual)), 0
        aim = min(aim, start / 10)
        units = np.divide(1.0, weights, out=np.zeros(len(weights)), where=weights > 0)
        basis = np.empty((self._restart + 1, len(residual)))  # only the rows in use take memory
        steps = np.empty((self._restart, len(residual)))
        hessenberg = np.zeros((self._restart + 1, self._restart))
        # The residual lies along the left null vector of the Hessenberg matrix.
        null = np.ones(1)
        basis[0] = weights * residual / start
        for k in range(self._restart):
            stop_if_interrupted()
            if k == 0 and first is not None:
                steps[k] = first / start
            else:
                steps[k] = self._approximate(units * basis[k], aim / left)
            image = weights * self._product(steps[k])
            for _ in range(2):
                overlaps = self._comm.allreduce(basis[: k + 1] @ image)
                image -= overlaps @ basis[: k + 1]
                hessenberg[: k + 1, k] += overlaps
            length = hessenberg[k + 1, k] = self._norm(image)
            if not np.isfinite(length):
                raise SolveError("its preconditioner gives values that are not finite")
            if length == 0:
                break
            basis[k + 1] = image / length
            null = np.append(null, -(null @ hessenberg[: k + 1, k]) / length)
            left = start / float(np.linalg.norm(null))
            if left <= aim:
                break
        count = k + 1
        matrix = hessenberg[: count + 1, :count]
        lengths = np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
        amounts = np.linalg.lstsq(matrix / lengths, start * np.eye(count + 1)[0], rcond=None)[0]
        return (amounts / lengths) @ steps[:count], count
