"""Which cells of a grid become readings, under `within=` and `every=`."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.observations.lattice import Lattice
from hdsa_tape.observations.layers import Floats, Grid
from hdsa_tape.observations.table import AXES

_TILE = 2**14  # cells that are placed at a time
_MARGIN = 0.01  # of the mesh's size, as a curved cell may bulge beyond its nodes


def chosen_cells(grid: Grid) -> list[Indices]:
    """Return the cells to be read along each dimension: the rows and columns that meet the mesh.

    They need not be adjacent, as a mesh may lie across the grid's seam at the date line.
    """
    request = grid.layers.request
    chosen: list[Indices] = [np.arange(size) for size in grid.shape]
    if not request.is_cropped:
        return chosen
    dims = {dim for axis in grid.coordinates(AXES[:2]).values() for dim in axis.dims}
    if len(dims) != 2:
        request.require_no_thinning(grid.layers.source)
        return chosen
    for dim in dims:
        chosen[dim] = chosen[dim][:: request.every]
    if request.bounds is not None:
        lattice = Lattice(grid, AXES[:2])
        found = _meeting(lattice, [chosen[dim] for dim in lattice.dims], request.bounds[:, :2])
        if not len(found[0]):
            raise lattice.refusal_of_mesh("the whole mesh lies outside the grid, or between cells")
        for dim, cells in zip(lattice.dims, found, strict=True):
            chosen[dim] = cells
    return chosen


def _meeting(lattice: Lattice, offered: list[Indices], bounds: Floats) -> list[Indices]:
    """Return those of some rows and columns that have a cell's centre in a box."""
    middle = bounds.mean(axis=0)
    half = (0.5 + _MARGIN) * np.ptp(bounds, axis=0)
    starts, stops, centres, radii = lattice.tiles(_TILE)
    distances = np.linalg.norm(np.maximum(np.abs(centres - middle) - half, 0), axis=1)
    is_met = [np.zeros(size, dtype=bool) for size in lattice.shape]
    for tile in np.flatnonzero(distances <= radii):
        rows, columns = (
            cells[(start <= cells) & (cells < stop)]
            for cells, start, stop in zip(offered, starts[tile], stops[tile], strict=True)
        )
        if not (len(rows) and len(columns)) or (is_met[0][rows].all() and is_met[1][columns].all()):
            continue
        index = tuple(along.ravel() for along in np.meshgrid(rows, columns))
        inside = (np.abs(lattice.places(index) - middle) <= half).all(axis=1)
        for marks, along in zip(is_met, index, strict=True):
            marks[along[inside]] = True
    return [np.flatnonzero(marks) for marks in is_met]
