"""One whole map: what it shows, its values at any points, and its cells for drawing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.patch import Hits, Patch

MEASURES = {1: ("length", ""), 2: ("area", "²"), 3: ("volume", "³")}
"""By the dimension of a cell: what its size is called, and the power of its unit."""


@dataclass(frozen=True, eq=False)
class Domain:
    """The mesh and the element of some maps.

    Attributes
    ----------
    patches
        Those that this process holds: its own of a live field, and all of a stored one.
    comm
        The ranks of a live field. Call every method on all of them.
    """

    patches: Sequence[Patch]
    comm: Comm | None = None

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.patches[0].places.shape[1]

    @property
    def cell_dimension(self) -> int:
        """That of the cells, which on a surface or a curve is the smaller."""
        return sum(self.patches[0].simplices)

    def from_all(self, by_patch: list[Any]) -> list[Any]:
        """Join what each process has for its patches."""
        if self.comm is None or self.comm.size == 1:
            return by_patch
        return [entry for own in self.comm.allgather(by_patch) for entry in own]

    @cached_property
    def bounds(self) -> Array:
        """The least and the largest coordinates, of shape (2, dimension)."""
        boxes = [patch.boxes for patch in self.patches if len(patch.element.nodes)]
        ends = np.array(self.from_all([(low.min(0), high.max(0)) for low, high in boxes]))
        return np.array([ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)])

    @cached_property
    def spacing(self) -> Array:
        """The distance between nodes along each axis, where the mesh is fine: its first decile."""
        found = []
        for patch in self.patches:
            low, high = patch.boxes
            if len(low):
                found.append(np.quantile(high - low, 0.1, axis=0) / max(patch.element.degree, 1))
        return np.min(self.from_all(found), axis=0)

    def locate(self, points: Array) -> list[Hits]:
        """Find points in each patch, for `Map.sample`."""
        return [patch.locate(points) for patch in self.patches]


@dataclass(frozen=True, eq=False)
class Tessellation:
    """A map as a function that is linear on segments or triangles.

    Attributes
    ----------
    points, values
        Of shape (m, dimension) and (m, components). Cells share their points, unless it jumps.
    cells
        Rows of point numbers.
    outline
        The edges on the boundary of the triangles, holes included, of shape (edges, 2, dimension).
    """

    points: Array
    values: Array
    cells: Indices
    outline: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Map:
    """A field of a result or of an answer, neither thinned nor rounded.

    Attributes
    ----------
    kind
        "estimate", "effect", "informed_effect", "sensitivity", or the kind of the answer.
    title
        What it shows, in words.
    control, label
        The name of the field on whose mesh it lies, and what to call that. For a sensitivity this
        is the parameter. A part of a mixed field has "[i]" after both.
    parameter
        Whose effect or sensitivity it is, or on whose mesh an answer's map lies.
    unit
        Of its values: "1" for a pure number, and None if it is not known.
    signed
        Whether it is a change about zero.
    deviation
        Whether it is a standard deviation. That is exact at the nodes, and interpolated between.
    shape
        Of its value: () for a scalar, (2,) for a vector in the plane.
    density
        If it is given for each unit of length, area or volume: of what, such as "index".
    scope
        A sentence on what it counts.
    caveat
        A sentence that must be shown with it, if its values are not the function's own.
    find_domain, find_values, find_boundary
        Return `domain`, `values` and `boundary`, which are made or read at their first use.
    """

    kind: str
    title: str
    control: str
    label: str
    parameter: str | None = None
    unit: str | None = None
    signed: bool = False
    deviation: bool = False
    shape: tuple[int, ...] = ()
    density: str | None = None
    scope: str | None = None
    caveat: str | None = None
    find_domain: Callable[[], Domain]
    find_values: Callable[[], list[Array]]
    find_boundary: Callable[[], Tessellation | None] = lambda: None

    @cached_property
    def domain(self) -> Domain:
        """Its mesh, which is one object for all maps of a field."""
        return self.find_domain()

    @cached_property
    def values(self) -> list[Array]:
        """For each patch, its values at the nodes, of shape (nodes, components)."""
        return self.find_values()

    @cached_property
    def boundary(self) -> Tessellation | None:
        """A density for each unit of the boundary, if nothing else acts. All ranks hold it."""
        return self.find_boundary()

    def sample(self, points: ArrayLike, located: list[Hits] | None = None) -> Array:
        """Return its values at n points, of shape (n, *shape), and NaN outside the mesh.

        `located` is `domain.locate(points)`, which several maps can share.
        """
        places = np.asarray(points, dtype=float).reshape(-1, self.domain.dimension)
        pairs = zip(located or self.domain.locate(places), self.values, strict=True)
        by_patch = [(hits.rows, hits.of(values)) for hits, values in pairs]
        found = np.full((len(places), self.values[0].shape[1]), np.nan)
        for rows, values in self.domain.from_all(by_patch):
            found[rows] = values
        return self._in_range(found).reshape(len(places), *self.shape)

    def _in_range(self, values: Array) -> Array:
        """Keep a size from falling below zero between its nodes, as a quadratic can."""
        if self.deviation or (self.density and not self.signed):
            return np.maximum(values, 0)
        return values

    def tessellation(self, divisions: int | None = None) -> Tessellation:
        """Return a map on cells of one or two dimensions for drawing, whole on every rank.

        Each edge of a cell is divided, by default as often as its degree needs.
        """
        first = self.domain.patches[0]
        if divisions is None:
            degree = max(first.element.degree, first.geometry.degree)
            is_bilinear = len(first.simplices) > 1 and first.element.degree > 0
            divisions = 2 * degree if degree > 1 or is_bilinear else 1
        by_patch = [
            (
                patch.at_lattice(patch.geometry, patch.places, divisions),
                patch.at_lattice(patch.element, values, divisions),
            )
            for patch, values in zip(self.domain.patches, self.values, strict=True)
        ]
        points, values = map(np.concatenate, zip(*self.domain.from_all(by_patch), strict=True))
        starts = points.shape[1] * np.arange(len(points))
        within = _simplices(first.lattice(divisions), divisions)
        cells = (starts[:, None, None] + within).reshape(-1, within.shape[1])
        values = self._in_range(values).reshape(-1, values.shape[2])
        return merged(points.reshape(len(values), -1), values, cells)


def _simplices(lattice: Array, divisions: int) -> Indices:
    """Return the segments or the triangles between the points of a cell's lattice."""
    if lattice.shape[1] == 1:
        return np.column_stack([np.arange(divisions), np.arange(1, divisions + 1)])
    number = {tuple(step): i for i, step in enumerate(np.rint(lattice * divisions).tolist())}
    triangles = []
    for i, j in product(range(divisions), repeat=2):
        for corners in ((i, j), (i + 1, j), (i, j + 1)), ((i + 1, j), (i + 1, j + 1), (i, j + 1)):
            if all(corner in number for corner in corners):
                triangles.append([number[corner] for corner in corners])
    return np.array(triangles)


def same_places(points: Array) -> tuple[Indices, Indices]:
    """Return one point for each distinct place, and for each point the number of its place."""
    spans = np.ptp(points, axis=0) + 1e-4 * (np.ptp(points) or 1)
    steps = (points - points.min(axis=0)) / spans
    # The odd factor keeps the points of a regular mesh away from where rounding tips.
    keys = np.rint(steps * 1e7 * np.e)
    order = np.lexsort(keys.T)
    is_first = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    shared = np.empty(len(points), dtype=int)
    shared[order] = np.cumsum(is_first) - 1
    return order[is_first], shared


def merged(points: Array, values: Array, cells: Indices) -> Tessellation:
    """Join the cells at the points that they share, unless the values jump there."""
    first, shared = same_places(points)
    outline = np.zeros((0, 2, points.shape[1]))
    if cells.shape[1] == 3:
        edges = np.sort(shared[cells][:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
        codes, counts = np.unique(edges @ [len(first), 1], return_counts=True)
        outline = points[first][np.column_stack(np.divmod(codes[counts == 1], len(first)))]
    if np.allclose(values[first][shared], values, rtol=0, atol=1e-10 * np.abs(values).max()):
        return Tessellation(points[first], values[first], shared[cells], outline)
    return Tessellation(points, values, cells, outline)
