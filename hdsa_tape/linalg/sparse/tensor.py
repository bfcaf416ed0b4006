"""A sparse matrix that is affine in some vectors, applied without being formed.

    K(u) = K₀ + Σ Kₚ(uₚ),    Kₚ(u)ᵢₖ = Σⱼ Tᵢⱼₖ uⱼ.

Then Kₚ(u) x = A u, for the matrix A = T x, which serves every u. In the same way Σ Kₚ(u)ᵀ y over
many pairs is Tᵀ Λ, for the sum Λ of the products y uᵀ. Both A and Λ are blocks, with a row for each
entry (i, j) of a pattern and a column for each direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.interleave import WORTH_JOINING, bind_copy, shared_block
from hdsa_tape.linalg.sparse.kernels import address, kernel
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Sparse
from hdsa_tape.linalg.sparse.pattern import Pattern

_OPERAND = np.dtype([("u", np.uintp), ("y", np.uintp), ("scale", float)])


class Contraction:
    """y += scale · A u, or with `outer` A += scale · y uᵀ, for each (u, y, scale) of `operands`.

    The block `entries` holds A. One pass over it serves several operands.
    """

    __slots__ = ("_call", "_joined", "_pointers", "entries", "operands", "outer", "pattern")

    def __init__(
        self,
        pattern: Pattern,
        entries: Array,
        outer: bool,
        operands: Sequence[tuple[Array, Array, float]],
    ) -> None:
        self.pattern = pattern
        self.entries = entries
        self.outer = outer
        self.operands = [(np.ascontiguousarray(u, dtype=float), y, s) for u, y, s in operands]
        width = entries.shape[1]
        is_dense = pattern.entries >= WORTH_JOINING * pattern.columns.size
        count = len(operands) - len(operands) % 8 if width == 1 and is_dense else 0
        self._joined = [_Joined(self, self.operands[s : s + 8]) for s in range(0, count, 8)]
        self._pointers = _packed(self.operands[count:])
        function = kernel("products", "contract", "ppipii")
        given = (address(entries), outer, address(self._pointers), len(self._pointers), width)
        self._call = partial(function, pattern.local_address, *given)

    def __call__(self) -> None:
        for eight in self._joined:
            eight()
        if self.pattern.has_ghosts:
            others = self.operands[8 * len(self._joined) :]
            whole = [self.pattern.with_ghosts(u[:, None]) for u, _, _ in others]
            self._pointers["u"] = [address(u) for u in whole]
        self._call()


class _Joined:
    """Eight operands of one direction, whose u become the lanes of one block."""

    def __init__(self, whole: Contraction, operands: Sequence[tuple[Array, Array, float]]) -> None:
        self._pattern = whole.pattern
        self._block = shared_block(len(operands[0][0]))
        self._join = bind_copy("join", [u[:, None] for u, _, _ in operands], self._block)
        self._pointers = _packed(operands)
        function = kernel("products", "contract_joined", "ppipp")
        given = (address(whole.entries), whole.outer, address(self._pointers))
        self._call = partial(function, whole.pattern.local_address, *given)

    def __call__(self) -> None:
        self._join()
        block = self._pattern.with_ghosts(self._block)
        self._call(address(block))


def _packed(operands: Sequence[tuple[Array, Array, float]]) -> Any:
    return np.array([(address(u), address(y), scale) for u, y, scale in operands], dtype=_OPERAND)


@dataclass(frozen=True, eq=False)
class Slope:
    """The tensor T of the vector number `place`, as a matrix with a row for each entry (i, j).

    `layout` is that of those entries, and so of A and Λ.
    """

    place: int
    pattern: Pattern
    layout: Layout
    entries: Sparse | Column

    @property
    def nbytes(self) -> int:
        """With its indices, and with the A and the Λ that an action in eight directions makes."""
        return 2 * self.entries.nbytes + 2 * 64 * self.layout.size // self.layout.comm.size


class Tensor:
    """K₀, unless it is zero, and the slopes that are not.

    One that failed its test is not sound, and the matrices must be formed after all.
    """

    def __init__(
        self, constant: Sparse | Column | None, slopes: Sequence[Slope], *, is_sound: bool = True
    ) -> None:
        self.is_sound = is_sound
        self.constant = constant
        self.slopes = slopes
        self.nbytes = sum(slope.nbytes for slope in slopes)
        if constant is not None:
            self.nbytes += constant.nbytes

    def of_a_scalar(self) -> Tensor:
        """Return the same for a K whose one column on each rank stands for that rank's scalar."""
        slopes = [replace(slope, entries=_as_column(slope.entries)) for slope in self.slopes]
        constant = None if self.constant is None else _as_column(self.constant)
        return Tensor(constant, slopes, is_sound=self.is_sound)


def _as_column(matrix: Any) -> Column:
    return Column(matrix.rows, matrix(np.ones((1, 1)))[:, 0])
