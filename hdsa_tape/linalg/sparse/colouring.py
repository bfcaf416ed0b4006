"""Colour the columns of a pattern, so that no row has two entries of one colour.

A matrix on the pattern is then known from its products with the indicators of the colours, and
is the sum over the colours of one outer product each.
"""

from __future__ import annotations

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import address, kernel
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.pattern import Pattern


class Colouring:
    """`colours` has the colour of each of this rank's columns; all ranks together have `count`."""

    def __init__(self, pattern: Pattern, colours: Array | None = None) -> None:
        self.pattern = pattern
        self.colours = _greedy(_conflicts(pattern)) if colours is None else colours
        self.count = 1 + pattern.comm.allreduce(int(self.colours.max(initial=0)), MPI.MAX)

    def indicator(self, colour: int) -> Array:
        return (self.colours == colour).astype(float)

    def places(self) -> Indices:
        """Return, by colour and row, the number of the entry, or −1 where there is none."""
        pattern = self.pattern
        colours = pattern.at_entries(self.colours).astype(int)
        places = np.full((self.count, pattern.rows.local_size), -1, dtype=np.intc)
        places[colours, pattern.row_of_entries()] = np.arange(len(colours))
        return places


def _conflicts(pattern: Pattern) -> Pattern:
    """Return the pattern of AᵀA: the pairs of columns that meet in a row."""
    ones = Sparse(pattern, np.ones(len(pattern.column))).petsc
    product = ones.transposeMatMult(ones)
    start, column, _ = product.getValuesCSR()
    product.destroy()
    ones.destroy()
    return Pattern(pattern.columns, pattern.columns, start, column)


def _greedy(graph: Pattern) -> Array:
    """Colour a graph. The ranks work at once, and of two neighbours that clash the later yields."""
    size = graph.rows.local_size
    rows = graph.row_of_entries()
    is_earlier = graph.column < rows + graph.rows.offset
    colours = np.full(size, -1.0)
    taken = np.empty(len(graph.column) + 1, dtype=np.intc)
    while graph.comm.allreduce(bool((colours < 0).any()), MPI.LOR):
        known = graph.with_ghosts(colours[:, None])
        colour = kernel("products", "colour", "pppi")
        colour(graph.local_address, address(known), address(taken), len(taken))
        colours = known[:size, 0].copy()
        clashes = is_earlier & (graph.at_entries(colours) == colours[rows])
        colours[rows[clashes]] = -1.0
    return colours
