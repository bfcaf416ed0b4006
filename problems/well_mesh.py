"""A mesh of triangles that is fine at wells and grows to a far circle."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.spatial import Delaunay

from hdsa_tape import InputError

from .common import search_tree

Array = NDArray[np.float64]
_MOST_NODES = 1e6


class WellField:
    """The ground between some wells, and a margin round them.

    Attributes
    ----------
    centre, radius
        Those of a circle that holds it.
    """

    def __init__(self, wells: Array, margin: float) -> None:
        self.wells = wells
        self.centre = (wells.min(axis=0) + wells.max(axis=0)) / 2
        outline = ((wells - self.centre)[:, None] + margin * _circle(12)).reshape(-1, 2)
        self.radius = float(np.linalg.norm(outline, axis=1).max())
        self._hull = Delaunay(outline)

    def holds(self, points: Array) -> NDArray[np.bool_]:
        """Say of each point whether it lies inside."""
        return self._hull.find_simplex(points - self.centre) >= 0


def well_mesh(
    field: WellField, first: Array, length: float, radius: float, cells: int, comm: MPI.Intracomm
) -> fd.MeshGeometry:
    """Return a disc with a node at each well, and rings of `cells` nodes round that.

    The first ring has the radius `first`, for each well. The rings grow, but within the well field
    no further than resolves `length`.
    """
    # Map coordinates would leave the triangulation too few digits.
    wells = field.wells - field.centre
    angle = 2 * math.pi / cells
    growth = math.exp(angle * math.sqrt(3) / 2)
    nearest = search_tree(wells)
    points = [wells]
    sizes = [np.zeros(len(wells))]
    for i, well in enumerate(wells):
        for k in range(math.ceil(math.log(2 * radius / first[i], growth))):
            ring = well + first[i] * growth**k * _circle(cells, k / 2)
            nearby = (nearest.query(ring)[1] == i) & (
                np.hypot(*ring.T) < radius / math.sqrt(growth)
            )
            points.append(ring[nearby])
            sizes.append(np.full(nearby.sum(), angle * first[i] * growth**k))
    spacing = 0.75 * angle * length
    if (2 * field.radius / spacing) ** 2 > _MOST_NODES:
        raise InputError(
            f"a length of {length:g} needs too fine a mesh for wells that lie "
            f"{2 * field.radius:.3g} apart; it is in the units of their positions"
        )
    axis = np.arange(-field.radius, field.radius, spacing)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[field.holds(grid + field.centre) & (angle * nearest.query(grid)[0] > spacing)]
    inner = _thinned(np.vstack([*points, grid]), np.hstack([*sizes, np.full(len(grid), spacing)]))
    local = np.vstack([inner, radius * _circle(math.ceil(1.5 * cells))])
    nodes = local + field.centre
    nodes[: len(wells)] = field.wells
    plex = fd.mesh.plex_from_cell_list(2, Delaunay(local).simplices, nodes, comm)
    return fd.Mesh(plex, comm=comm)


def equivalent_radius(first: float, cells: int) -> float:
    """Return the radius of the well whose drawdown the node at a well has (Peaceman's).

    The fan of n triangles round it carries Q = n tan(π/n) T (s₀ − s₁) to the first ring, where
    steady flow has s₀ − s₁ = Q ln(first/r)/(2πT).
    """
    return first * math.exp(-2 * math.pi / (cells * math.tan(math.pi / cells)))


def _circle(count: int, shift: float = 0.0) -> Array:
    angles = 2 * np.pi * (np.arange(count) + shift) / count
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _thinned(points: Array, sizes: Array) -> Array:
    """Drop each point that crowds one of a smaller size."""
    order = np.argsort(sizes, kind="stable")
    points = points[order]
    kept = np.zeros(len(points), dtype=bool)
    for i, near in enumerate(search_tree(points).query_ball_point(points, 0.6 * sizes[order])):
        kept[i] = not kept[near].any()
    return points[kept]
