"""Where the mesh's points lie among a grid's cells, counted in cells, and where the cells lie."""

from __future__ import annotations

from collections.abc import Collection
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.observations.extents import ranges
from hdsa_tape.observations.layers import Coordinate, Floats, Grid, Index
from hdsa_tape.observations.projections import EARTH_IN_KM, MapProjection
from hdsa_tape.observations.table import AXES

SLACK = 1e-3
"""The part of a cell by which a point may miss it, as coordinates are often in single precision."""
_NEWTON_STEPS = 12


class Lattice:
    """A grid's axes. A position has a number for each, which is i at the centre of the cell i.

    Attributes
    ----------
    dims, shape
        For each axis, the grid's dimension that it runs along, and the number of its cells.
    is_periodic
        For each axis, whether it goes round the Earth.
    unit
        That of the file's x.
    """

    def __init__(self, grid: Grid, roles: Collection[str] = (*AXES, "time")) -> None:
        self._grid = grid
        source = self._source = grid.layers.source
        given = grid.coordinates(roles)
        if not given or set(given) != set(AXES[: len(given)]):
            raise InputError(f"{source}: {grid.name!r} needs at least two cells along x and y")
        self._axes = [given[axis] for axis in AXES[: len(given)]]
        self.unit = self._axes[0].unit
        self.projection = MapProjection(source, grid.georeference, self.unit, grid.layers.request)
        self.projection.require_width(len(given))
        self._affine = grid.affine
        if grid.affine is not None and not (grid.affine[0, 1] or grid.affine[1, 0]):
            for i, (scale, start) in enumerate(grid.affine[[[0], [1]], [[0, 2], [1, 2]]]):
                self._axes[i] = self._axes[i]._replace(values=start + scale * self._axes[i].values)
            self._affine = None
        self._agree_on_lengths()
        self.dims = list(dict.fromkeys(dim for axis in self._axes for dim in axis.dims))
        self._is_curved = any(len(axis.dims) > 1 for axis in self._axes[:2])
        flat = {dim for axis in self._axes[:2] for dim in axis.dims}
        is_layered = all(len(axis.dims) == 1 for axis in self._axes[2:])
        if len(self.dims) != len(given) or len(flat) != min(len(given), 2) or not is_layered:
            raise InputError(
                f"{source}: {grid.name!r} is not on a grid with a dimension for each of "
                f"{', '.join(AXES[: len(given)])}. Grid it first, or read it with read_observations"
            )
        self.shape = tuple(grid.shape[dim] for dim in self.dims)
        self.is_periodic = [False] * len(given)
        if self.projection.is_angular and not self._is_curved and self._affine is None:
            self._unwrap()
        self._require_order()
        self.projection.require_no_degrees(self._own_places(self._corners()))
        self._bounds = grid.layers.request.bounds
        if self._bounds is not None and grid.layers.request.mesh_unit is None:
            self._require_metres(self._bounds)

    def _require_metres(self, bounds: Floats) -> None:
        """Refuse a mesh that would fit in km: a polar map has values at its origin, too."""
        if self.projection.mesh_unit != "m":
            return
        reach = np.nan_to_num(np.abs(self.places(self._corners())[:, :2]), nan=np.inf).max()
        if np.abs(bounds[:, :2]).max() < min(reach / 500, EARTH_IN_KM):
            raise self.refusal_of_mesh(
                "in metres, the mesh is a speck at the origin of the map. If that is right, pass "
                "mesh_unit='m'"
            )

    def refusal_of_mesh(self, cause: str) -> InputError:
        """Return the refusal of a mesh that does not seem to be on this grid."""
        unit = f" ({self.unit})" if self.unit else ""
        return InputError(
            f"{self._source}: {cause}. The mesh has {ranges(np.asarray(self._bounds))}, and the "
            f"grid {ranges(self.extent())}{unit}. For degrees or another projection give the "
            "mesh's system as crs=, and for km against m its unit as mesh_unit="
        )

    def _agree_on_lengths(self) -> None:
        """Bring y to the unit of x, and z to that of the mesh."""
        scale = self.projection.scale
        for i, axis in list(enumerate(self._axes))[1:]:
            factor = scale(axis.unit)
            if i == 1:
                factor = factor / scale(self.unit) if axis.unit else 1.0
            self._axes[i] = axis._replace(values=axis.values * factor)

    def _unwrap(self) -> None:
        """Let longitudes run on across the date line, and see whether they close."""
        x = np.unwrap(self._axes[0].values, period=360)
        self._axes[0] = self._axes[0]._replace(values=x)
        step = np.ptp(x) / max(len(x) - 1, 1)
        self.is_periodic[0] = bool(abs(np.ptp(x) + step - 360) < 0.01 * step)

    def _require_order(self) -> None:
        for name, axis in list(zip(AXES, self._axes, strict=False))[2 * self._is_curved :]:
            steps = np.diff(axis.values)
            if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
                raise InputError(
                    f"{self._source}: {name} must rise or fall from cell to cell, over two or "
                    "more; sort it, as with xarray's sortby"
                )

    def _corners(self) -> Index:
        ends = np.indices((2,) * len(self.shape)).reshape(len(self.shape), -1)
        return tuple(end * (size - 1) for end, size in zip(ends, self.shape, strict=True))

    def in_grid(self, index: Index) -> Index:
        """Return an index by the axes as one by the grid's own dimensions."""
        given = dict(zip(self.dims, index, strict=True))
        return tuple(
            given.get(dim, np.zeros_like(index[0])) for dim in range(len(self._grid.shape))
        )

    def _own_places(self, index: Index) -> Floats:
        full = self.in_grid(index)
        points = np.column_stack([a.values[tuple(full[d] for d in a.dims)] for a in self._axes])
        if self._affine is not None:
            points = points @ self._affine[:, :2].T + self._affine[:, 2]
        return points

    def places(self, index: Index) -> Floats:
        """Return the centres of some cells, in the mesh's system."""
        points = self._own_places(index)
        points[:, :2] = self.projection.to_mesh(points[:, :2])
        return points

    def tiles(self, cells: int) -> tuple[Indices, Indices, Floats, Floats]:
        """Return where each tile starts and stops, and a ball round it in the mesh's system."""
        shape = np.array(self.shape)
        edge = round(cells ** (1 / len(shape)))
        starts = edge * np.indices(-(-shape // edge)).reshape(len(shape), -1).T
        stops = np.minimum(starts + edge, shape)
        shares = np.array(list(product((0.5, 0, 1), repeat=len(shape))))
        index = (starts + shares[:, None] * (stops - 1 - starts)).astype(np.int64)
        places = self.places(tuple(index.reshape(-1, len(shape)).T)).reshape(index.shape)
        # The margin is for edges that a projection bends. A tile without places may be anywhere.
        radii = 1.2 * np.linalg.norm(places - places[0], axis=2).max(axis=0)
        return starts, stops, np.nan_to_num(places[0]), np.nan_to_num(radii, nan=np.inf)

    def straight_axes(self) -> list[Floats] | None:
        """Return the centres along each axis, or None if the grid is rotated or curved.

        x and y are in `unit`, and z is in the mesh's.
        """
        if self._is_curved or self._affine is not None:
            return None
        return [np.array(axis.values, dtype=float) for axis in self._axes]

    def extent(self) -> Floats:
        """Return the centres of the cells at the corners, as the file has them."""
        return self._own_places(self._corners())

    def positions(self, points: Floats) -> Floats:
        """Return those of the mesh's points. They are NaN beyond the grid's outer half cell."""
        own = points.copy()
        if not self._is_curved:
            own[:, :2] = self.projection.to_file(points[:, :2])
            if self.projection.is_angular:
                middle = self.extent()[:, 0].mean()
                own[:, 0] = (own[:, 0] - middle + 180) % 360 + middle - 180
        if self._affine is not None:
            own = (own - self._affine[:, 2]) @ np.linalg.inv(self._affine[:, :2]).T
        positions = np.empty_like(own)
        if self._is_curved:
            positions[:, :2] = self._curved_positions(points[:, :2])
        for i in range(2 * self._is_curved, len(self._axes)):
            positions[:, i] = _position(self._axes[i], own[:, i])
        middle = (np.array(self.shape) - 1) / 2
        inside = np.abs(positions - middle) <= middle + 0.5 + SLACK
        positions[~inside.all(axis=1)] = np.nan
        return positions

    def _curved_positions(self, points: Floats) -> Floats:
        """Invert the bilinear map between the centres, by Newton's method from the nearest one.

        This is done in the mesh's system, which has no seam or pole where the mesh is.
        """
        shape = self.shape[:2]
        flat = np.indices(shape).reshape(2, -1)
        level = (np.zeros_like(flat[0]),) * (len(self.shape) - 2)
        centres = self.places((*flat, *level))[:, :2]
        known = np.flatnonzero(np.isfinite(centres).all(axis=1))
        if len(known) < 2:
            return np.full_like(points, np.nan)
        tree = KDTree(centres[known], balanced_tree=False)
        distance, nearest = tree.query(points)
        spacing = tree.query(centres[known[nearest]], k=2)[0][:, 1]
        start = flat.T[known[nearest]].astype(float)
        centres = centres.reshape(*shape, 2)
        position = start
        for _ in range(_NEWTON_STEPS):
            step = _newton_step(centres, position, points)
            position = position + np.clip(np.nan_to_num(step), -1, 1)
        is_found = np.abs(step).max(axis=1) < 1e-6
        # A neighbour may have no coordinates. The point is then still in its own cell.
        start[distance > spacing * np.sqrt(0.5)] = np.nan
        return np.where(is_found[:, None], position, start)


def _position(axis: Coordinate, numbers: Floats) -> Floats:
    """Return positions along one axis, which goes on for a cell at each end."""
    centres = axis.values
    centres = np.concatenate(
        [[2 * centres[0] - centres[1]], centres, [2 * centres[-1] - centres[-2]]]
    )
    sign = np.sign(centres[1] - centres[0])
    return np.interp(sign * numbers, sign * centres, np.arange(-1.0, len(centres) - 1))


def _newton_step(centres: Floats, position: Floats, points: Floats) -> Floats:
    low = np.clip(np.floor(position), 0, np.array(centres.shape[:2]) - 2).astype(int)
    i, j = low.T
    s, t = (position - low).T[:, :, None]
    along_i = centres[i + 1, j] - centres[i, j]
    along_j = centres[i, j + 1] - centres[i, j]
    twist = centres[i + 1, j + 1] - centres[i + 1, j] - along_j
    miss = points - (centres[i, j] + s * along_i + t * along_j + s * t * twist)
    along_i = along_i + t * twist
    along_j = along_j + s * twist
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = np.column_stack([_cross(miss, along_j), _cross(along_i, miss)])
        return steps / _cross(along_i, along_j)[:, None]


def _cross(a: Floats, b: Floats) -> Floats:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
