"""Recover a `Tensor`, or a sum over many steps, from a few assemblies at coloured vectors.

An `Assemble` takes vectors by their places, sets those that are not given to zero, and returns the
entries of a matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from scipy import sparse

from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.colouring import Colouring
from hdsa_tape.linalg.sparse.layout import Layout, ripple
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.pattern import Pattern
from hdsa_tape.linalg.sparse.tensor import Contraction, Slope, Tensor

Assemble = Callable[[Mapping[int, Array]], Array]

LARGE = 2.0**200
"""A vector of this size leaves nothing of the part of a matrix that does not depend on it.

A difference at vectors of size 1 would lose the smaller of the two parts, as SI units have them.
"""
_TOLERANCE = 1e-10
_NEARLY_FULL = 0.8  # slopes that keep the whole pattern can be summed on it


def probed(assemble: Assemble, constant: Sparse, colourings: Mapping[int, Colouring]) -> Tensor:
    """Return the tensor of a matrix that is affine in some vectors, and `constant` without them.

    By place, `colourings` has the pattern in which each of them reaches the matrix's rows.
    """
    slopes = [_slope(assemble, constant, place, c) for place, c in colourings.items()]
    if not _Test(assemble, constant).passes(slopes):
        return Tensor(None, [], is_sound=False)
    slopes = [slope for slope in slopes if slope.pattern.entries]
    is_zero = not constant.comm.allreduce(np.count_nonzero(constant.value))
    return Tensor(None if is_zero else constant, slopes)


def _slope(assemble: Assemble, constant: Sparse, place: int, colouring: Colouring) -> Slope:
    """Return T without its zeros, which leaves little of a lumped mass or of a boundary's term."""
    pattern = constant.pattern
    rows = pattern.row_of_entries()
    found = []
    for colour, places in enumerate(colouring.places()):
        stop_if_interrupted()
        values = assemble({place: LARGE * colouring.indicator(colour)}) - constant.value
        (kept,) = np.nonzero((values != 0) & (places[rows] >= 0))
        found.append((places[rows[kept]], pattern.column[kept], values[kept] / LARGE))
    entry, column, value = map(np.concatenate, zip(*found, strict=True))
    del found
    full = colouring.pattern
    entries = sparse.csr_array((value, (entry, column)), (len(full.column), pattern.columns.size))
    (used,) = np.nonzero(np.diff(entries.indptr))
    if pattern.comm.allreduce(len(used)) > _NEARLY_FULL * full.entries:
        used = np.arange(len(full.column))
        reach = full
    else:
        start = np.searchsorted(used, full.start).astype(np.intc)
        reach = Pattern(full.rows, full.columns, start, full.column[used])
    layout = Layout(pattern.comm, rows=len(used))
    csr = (entries.indptr[np.append(used, -1)], entries.indices, entries.data)
    return Slope(place, reach, layout, Sparse.from_csr(layout, pattern.columns, csr))


class _Test:
    """Compares slopes with the matrix itself, assembled at rough vectors, by a product."""

    def __init__(self, assemble: Assemble, constant: Sparse) -> None:
        self._assemble = assemble
        self._constant = constant
        self._x = 1.5 + ripple(constant.columns.local_size, 0.9)[:, None]
        self._norm = cast(Layout, constant.rows).norm
        self._floor = self._norm(constant.with_values(abs(constant.value))(self._x)) / LARGE

    def _product(self, vectors: Mapping[int, Array], scale: float = 1.0) -> Array:
        """Return (K(s u) − K₀) x / s."""
        scale *= LARGE
        values = self._assemble({place: scale * u for place, u in vectors.items()})
        return self._constant.with_values((values - self._constant.value) / scale)(self._x)

    def passes(self, slopes: Sequence[Slope]) -> bool:
        vectors = {s.place: ripple(s.pattern.columns.local_size, 1.1 + s.place) for s in slopes}
        size = self._floor
        for slope in slopes:
            expected = self._product({slope.place: vectors[slope.place]})
            if not self._agrees(slope, vectors[slope.place], expected):
                return False
            size += self._norm(expected)
        # A product of two of the vectors would be larger by far than all these.
        return len(slopes) == 1 or self._norm(self._product(vectors)) <= size * LARGE**0.5

    def _agrees(self, slope: Slope, u: Array, expected: Array) -> bool:
        T = cast(Sparse, slope.entries)
        error = -expected
        Contraction(slope.pattern, T(self._x), False, [(u, error, 1.0)])()
        bound = np.zeros_like(error)
        sizes = T.with_values(abs(T.value))(self._x)
        Contraction(slope.pattern, sizes, False, [(np.ones(len(u)), bound, 1.0)])()
        allowed = _TOLERANCE * (bound + 1e-3 * self._norm(bound)) + 10 * self._floor
        if all(self._constant.comm.allgather(bool((abs(error) <= allowed).all()))):
            return True
        # Parts of a form may cancel, and leave only rounding. Doubling u changes no rounding.
        doubled, scaled = (self._product({slope.place: u}, s) - expected for s in (2.0, 1.7))
        noise = self._norm(scaled)
        return self._norm(doubled) <= 1e-3 * noise and self._norm(error) <= 100 * noise


def summed(
    assemble: Assemble,
    places: tuple[int, int],
    colouring: Colouring,
    pairs: Iterable[tuple[Array, Array, float]],
) -> Array:
    """Return Σ scale · B(μ, u) over `pairs` (μ, u, scale), for the bilinear part B of a matrix.

    That depends only on Λ = Σ scale · μ uᵀ on the pattern, which is one outer product a colour.
    """
    pattern = colouring.pattern
    outer = np.zeros((len(pattern.column) + 1, 1))  # the last is for rows that lack a colour
    for mu, u, scale in pairs:
        stop_if_interrupted()
        Contraction(pattern, outer, True, [(u, np.ascontiguousarray(mu)[:, None], scale)])()
    total: Array = np.zeros(1)
    for colour, entries in enumerate(colouring.places()):
        stop_if_interrupted()
        vectors = (outer[entries, 0], LARGE * colouring.indicator(colour))
        total = total + assemble(dict(zip(places, vectors, strict=True)))
    return total / LARGE


def transposition(pattern: Pattern) -> tuple[Pattern, Sparse]:
    """Return the transposed pattern, and the map that takes a matrix's entries there."""
    entries = Layout(pattern.comm, rows=len(pattern.column))
    first = entries.offset + 1  # PETSc might drop an entry 0
    numbers = np.arange(first, first + entries.local_size, dtype=float)
    rows, columns, _ = Sparse(pattern, numbers).triplets()
    numbered = Sparse.from_triplets(pattern.columns, pattern.rows, [(columns, rows, numbers)])
    count = len(numbered.value)
    csr = (np.arange(count + 1, dtype=np.intc), numbered.value.astype(int) - 1, np.ones(count))
    return numbered.pattern, Sparse.from_csr(Layout(pattern.comm, rows=count), entries, csr)
