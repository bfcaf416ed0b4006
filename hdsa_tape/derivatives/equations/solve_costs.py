"""What a factor of a solve's matrix would take, and the user's iteration, from its space alone."""

from __future__ import annotations

import math
from dataclasses import dataclass

import ufl

from hdsa_tape.aliases import FunctionSpace
from hdsa_tape.linalg.sparse.factor import factor_bytes, factor_work, is_dear
from hdsa_tape.linalg.sparse.layout import Stack

_LINEAR_TETRAHEDRA = 13.5  # entries in a row


@dataclass(frozen=True)
class SolveCosts:
    """Bytes on a rank, and the operations of all ranks. See `factor_work` and `is_dear`."""

    iteration_bytes: int
    factor_bytes: int
    factor_work: float
    size: int
    entries_per_row: float

    def are_dear(self, factors: float) -> bool:
        """Whether so many factorisations are dear beside one iterative solve."""
        return is_dear(factors * self.factor_work, self.size, self.entries_per_row)


def solve_costs(space: FunctionSpace, stack: Stack, dimension: int) -> SolveCosts:
    # A row couples to the unknowns of about 2^d cells, less those that the cells share.
    per_cell = sum(V.finat_element.space_dimension() for V in space if V.finat_element)
    per_row = for_bytes = for_work = per_cell * 1.5**dimension
    fields = [layout for layout in stack.layouts if layout.is_field]
    if dimension == 3 and all(layout.space.ufl_element() in ufl.H1 for layout in fields):
        # One plane of nodes then cuts the mesh, whatever the degree, and it decides the cost.
        plane = sum((layout.space.block_size * layout.size**2) ** (1 / 3) for layout in fields)
        width = plane / stack.size ** (2 / 3)
        for_bytes = _LINEAR_TETRAHEDRA * width**2
        for_work = _LINEAR_TETRAHEDRA * width**3
    work = factor_work(stack.size, for_work, dimension) * _stoutness(space)
    return SolveCosts(
        # At most two matrices, each with a preconditioner of its size.
        iteration_bytes=int(48 * stack.size * per_row / stack.comm.size),
        factor_bytes=int(factor_bytes(stack.size, for_bytes, dimension) / stack.comm.size),
        factor_work=work,
        size=stack.size,
        entries_per_row=for_work,
    )


def _stoutness(space: FunctionSpace) -> float:
    """Return the work of a factor on a mesh of few layers, as a share of that on a cube."""
    mesh = next(iter(space)).mesh()
    if not mesh.extruded or mesh.variable_layers:
        return 1.0
    columns = mesh.comm.allreduce(mesh.cell_set.size) / 2
    return float(min(1.0, 2 * mesh.layers / math.sqrt(columns)))
