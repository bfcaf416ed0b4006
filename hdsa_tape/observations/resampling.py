"""A grid's values at any points, from those tiles of it that hold them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from hdsa_tape.aliases import Indices
from hdsa_tape.observations.fills import DOUBTFUL, UNMISTAKABLE, among
from hdsa_tape.observations.lattice import SLACK, Lattice
from hdsa_tape.observations.layers import Floats, Grid, Index

_LOADED_CELLS = 2**20  # at a time
_SEARCHED_CELLS = 2**14  # at a time, for the nearest value
Directions = Callable[[Floats], Floats]
"""Gives at some places the unit vector along which a component lies."""


class Resampler:
    """Reads one grid. Its results have a column, or two if the grid's `directions` are given.

    Attributes
    ----------
    seen
        Of the values and of the packed integers that were read, enough to tell the fill values.
    """

    def __init__(self, grid: Grid, lattice: Lattice, directions: Directions | None) -> None:
        self._grid = grid
        self._lattice = lattice
        self._directions = directions
        self._width = 1 if directions is None else 2
        self.seen = [np.empty(0), np.empty(0)]

    def at(self, positions: Floats, is_linear: bool) -> Floats:
        """Return the values at some positions, which are NaN unless their own cell has one.

        The linear value is Σ wᵢ vᵢ / Σ wᵢ over the neighbouring centres that have a value, where w
        are the multilinear weights. So it stays within their range, at an edge as beside a gap.
        """
        result = np.full((len(positions), self._width), np.nan)
        inside = np.flatnonzero(~np.isnan(positions[:, 0]))
        for rows in _by_tile(positions[inside]):
            result[inside[rows]] = self._in_tile(positions[inside[rows]], is_linear)
        return result

    def _in_tile(self, positions: Floats, is_linear: bool) -> Floats:
        lattice = self._lattice
        shape = np.array(lattice.shape)
        corners = np.array(list(product((0, 1), repeat=len(shape))))
        index = np.floor(positions).astype(np.int64) + corners[:, None]
        shares = 1 - np.abs(index - positions)
        index = np.where(lattice.is_periodic, index % shape, np.clip(index, 0, shape - 1))
        values = self._cells(tuple(index.reshape(-1, len(shape)).T))
        values = values.reshape(len(corners), len(positions), -1)
        weights = shares.prod(axis=2) * ~np.isnan(values[..., 0])
        # A point on the edge between two cells is in both.
        in_cell = (shares >= 0.5 - SLACK).all(axis=2) & (weights > 0)
        if not is_linear:
            # Of two cells as near, rounding must not choose.
            nearest = np.argmax(np.round(weights * in_cell, 9), axis=0)
            weights = np.arange(len(corners))[:, None] == nearest
        total = np.where(in_cell.any(axis=0), weights.sum(axis=0), np.nan)
        return np.einsum("cp,cpk->pk", weights / total, np.nan_to_num(values))

    def _cells(self, index: Index) -> Floats:
        cells = self._grid.at(self._lattice.in_grid(index))
        for i, numbers in enumerate(cells):
            if numbers is not None:
                self.seen[i] = _telling(np.concatenate([self.seen[i], numbers]))
        values = np.where(np.isfinite(cells.values), cells.values, np.nan)[:, None]
        if self._directions is None:
            return values
        # Turned before it is interpolated, as east and north change quickly near a pole.
        return values * self._directions(self._lattice.places(index)[:, :2])

    def nearest(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the value of the nearest cell that has one, and the distance to its centre."""
        values = np.full((len(points), self._width), np.nan)
        distances = np.full(len(points), np.inf)
        if not len(points):
            return values, distances
        lattice = self._lattice
        starts, stops, centres, radii = lattice.tiles(_SEARCHED_CELLS)
        bounds = KDTree(points).query(centres)[0] - radii
        best = np.zeros(points.shape, dtype=np.int64)
        for tile in np.argsort(bounds):
            if bounds[tile] > distances.max():
                break
            reach = np.linalg.norm(points - centres[tile], axis=1) - radii[tile]
            rows = np.flatnonzero(reach < distances)
            if not len(rows):
                continue
            index = np.indices(stops[tile] - starts[tile]).reshape(len(lattice.shape), -1).T
            index += starts[tile]
            index = index[np.isfinite(self._grid.at(lattice.in_grid(tuple(index.T))).values)]
            places = lattice.places(tuple(index.T))
            known = np.isfinite(places).all(axis=1)
            if known.any():
                distance, found = KDTree(places[known]).query(points[rows])
                nearer = distance < distances[rows]
                distances[rows[nearer]] = distance[nearer]
                best[rows[nearer]] = index[known][found[nearer]]
        best_positions = np.where(np.isfinite(distances)[:, None], best, np.nan)
        return self.at(best_positions, is_linear=False), distances


def _by_tile(positions: Floats) -> Iterator[Indices]:
    """Yield the rows of each tile that has some."""
    if not len(positions):
        return
    edge = round(_LOADED_CELLS ** (1 / positions.shape[1]))
    tiles = (positions // edge).astype(np.int64) + 1
    numbers = np.ravel_multi_index(tuple(tiles.T), tuple(tiles.max(axis=0) + 1))
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _telling(numbers: Floats) -> Floats:
    """Return the few numbers by which `fills` judges all: the suspects, and the others' range."""
    distinct = np.unique(numbers[np.isfinite(numbers)])
    suspect = among(distinct, (*UNMISTAKABLE, *DOUBTFUL))
    others = distinct[~suspect]
    return np.unique(np.concatenate([distinct[suspect], others[:20], others[-1:]]))
