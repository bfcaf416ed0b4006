"""A finite element function in NumPy alone: its cells, its basis, and its value at any point.

On each cell the function and the coordinates are polynomials of the reference point ξ,
f(ξ) = Σₖ φₖ(ξ) fₖ and x(ξ) = Σₖ ψₖ(ξ) xₖ. The value at x is found by solving x(ξ) = x in the
cells near it, with Newton's method.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise, product

import numpy as np
from numpy.polynomial import legendre

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array

_SLACK = 1e-8  # of a cell's size: a point this far outside it is still on its boundary
_NEWTON_STEPS = 12
_BULGE = 0.25  # of a curved cell's size: how far it may reach beyond the box of its nodes
_POINTS_AT_ONCE = 20_000


def polynomials(xi: Array, degree: int, along: int | None = None) -> Array:
    """Return the products of Legendre polynomials at points of the unit cube, or a derivative."""
    table = np.ones((len(xi), 1))
    for axis, t in enumerate(2 * xi.T - 1):
        factors = legendre.legvander(t, degree)
        if axis == along:
            slopes = 2 * legendre.legder(np.eye(degree + 1))
            factors = factors[:, : len(slopes)] @ slopes
        width = table.shape[1] * (degree + 1)
        table = (table[:, :, None] * factors[:, None, :]).reshape(len(xi), width)
    return table


@dataclass(frozen=True, eq=False)
class Element:
    """A scalar basis on some cells.

    Attributes
    ----------
    nodes
        The numbers of each cell's k nodes, of shape (cells, k).
    basis
        Each φₖ in the `polynomials`, of shape (degree + 1, …, degree + 1, k).
    """

    nodes: Indices
    basis: Array

    @classmethod
    def fitted(cls, nodes: Indices, xi: Array, table: Array, degree: int) -> Element:
        """Return the element whose φₖ have these values on a full grid of reference points."""
        basis = np.linalg.solve(polynomials(xi, degree), table).astype(float)
        return cls(nodes, basis.reshape(*[degree + 1] * xi.shape[1], -1))

    @property
    def degree(self) -> int:
        """The highest power of any one reference coordinate."""
        return len(self.basis) - 1

    def at(self, xi: Array, along: int | None = None) -> Array:
        """Return each φₖ at reference points, or its derivative along an axis."""
        return polynomials(xi, self.degree, along) @ self.basis.reshape(-1, self.basis.shape[-1])


@dataclass(frozen=True, eq=False)
class Hits:
    """Some points that lie in a patch: their `rows` among all, and how to evaluate there."""

    rows: Indices
    nodes: Indices
    weights: Array

    def of(self, values: Array) -> Array:
        """Return the function with these values at the nodes, of shape (rows, components)."""
        return np.einsum("pk,pkc->pc", self.weights, values[self.nodes])


@dataclass(frozen=True, eq=False)
class Patch:
    """The cells of a function space that one rank owns.

    Attributes
    ----------
    simplices
        The dimensions of the simplices whose product is the cell: (2,) for a triangle, (1, 1) for
        a quadrilateral, (2, 1) for a prism.
    element, geometry
        Of the function, and of the coordinates.
    places
        The coordinates at the nodes of `geometry`, of shape (nodes, dimension).
    """

    simplices: tuple[int, ...]
    element: Element
    geometry: Element
    places: Array

    @cached_property
    def boxes(self) -> tuple[Array, Array]:
        """The lower and the upper corner of the box around each cell."""
        corners = self.at_lattice(self.geometry, self.places, 2 * self.geometry.degree - 1)
        return corners.min(axis=1), corners.max(axis=1)

    def lattice(self, divisions: int) -> Array:
        """Return the reference points that divide each edge of the cell evenly."""
        steps = np.linspace(0, 1, divisions + 1)
        xi = np.array(list(product(steps, repeat=sum(self.simplices))))
        return xi[self._contains(xi)]

    def at_lattice(self, element: Element, values: Array, divisions: int) -> Array:
        """Return a function on the `lattice` of each cell, of shape (cells, points, components)."""
        return element.at(self.lattice(divisions)) @ values[element.nodes]

    def locate(self, points: Array) -> Hits:
        """Find the points that lie in these cells. One on a shared edge takes the first cell."""
        rows = [np.zeros(0, dtype=int)]
        cells = [np.zeros(0, dtype=int)]
        references = [np.zeros((0, sum(self.simplices)))]
        for near_rows, near_cells in self._candidates(points):
            xi, inside = self._pull_back(points[near_rows], near_cells)
            hits = np.flatnonzero(inside)
            first = hits[np.unique(near_rows[hits], return_index=True)[1]]
            rows.append(near_rows[first])
            cells.append(near_cells[first])
            references.append(xi[first])
        nodes = self.element.nodes[np.concatenate(cells)]
        return Hits(np.concatenate(rows), nodes, self.element.at(np.concatenate(references)))

    def _contains(self, xi: Array) -> Mask:
        inside = np.all(xi >= -_SLACK, axis=1)
        for start, stop in pairwise([0, *accumulate(self.simplices)]):
            inside &= xi[:, start:stop].sum(axis=1) <= 1 + _SLACK
        return inside

    @cached_property
    def _reach(self) -> tuple[Array, Array]:
        """The centre of each cell's box, and how far from that the cell may reach on each axis."""
        low, high = self.boxes
        margin = _BULGE if self.geometry.degree > 1 else _SLACK
        half = (high - low) * (0.5 + margin)
        return (low + high) / 2, half + _SLACK * half.max(axis=1, keepdims=True)

    @cached_property
    def _size_classes(self) -> tuple[Array, list[tuple[Indices, object, float]]]:
        """The typical reach, and for cells of like size their numbers, their tree and a radius.

        One radius for all would pair a point with thousands of the small cells of a graded mesh.
        """
        centres, half = self._reach
        scale = np.median(half, axis=0)
        radii = (half / scale).max(axis=1)
        classes = np.round(np.log2(radii))
        groups = [np.flatnonzero(classes == size) for size in np.unique(classes)]
        return scale, [(g, search_tree(centres[g] / scale), radii[g].max()) for g in groups]

    def _candidates(self, points: Array) -> Iterator[tuple[Indices, Indices]]:
        """Yield pairs of a point and a cell whose box holds it, in the order of the cells."""
        if not len(self.element.nodes):
            return
        centres, half = self._reach
        scale, classes = self._size_classes
        low = (centres - half).min(axis=0)
        high = (centres + half).max(axis=0)
        near = np.flatnonzero(np.all((low <= points) & (points <= high), axis=1))
        for start in range(0, len(near), _POINTS_AT_ONCE):
            some = near[start : start + _POINTS_AT_ONCE]
            tree = search_tree(points[some] / scale)
            found = []
            for group, of_cells, radius in classes:
                pairs = tree.sparse_distance_matrix(of_cells, radius, np.inf, output_type="ndarray")
                found.append([some[pairs["i"]], group[pairs["j"]]])
            rows, cells = np.hstack(found)
            boxed = np.flatnonzero(np.all(abs(points[rows] - centres[cells]) <= half[cells], 1))
            boxed = boxed[np.argsort(cells[boxed])]
            yield rows[boxed], cells[boxed]

    def _pull_back(self, points: Array, cells: Indices) -> tuple[Array, Mask]:
        """Return the ξ of each point in its cell, and whether the point lies in that cell."""
        centres, half = self._reach
        # From the centre and in units of the box, as a cell may be thin and far from the origin.
        size = half[cells]
        if sum(self.simplices) < points.shape[1]:  # the box of a surface's cell may be flat
            size = size.max(axis=1, keepdims=True)
        nodes = (self.places[self.geometry.nodes[cells]] - centres[cells, None]) / size[:, None]
        target = (points - centres[cells]) / size
        middle = np.repeat([1 / (d + 1) for d in self.simplices], self.simplices)
        xi = np.tile(middle, (len(cells), 1))
        moving = np.arange(len(cells))

        def mapped(along: int | None = None) -> Array:
            return np.einsum("pk,pkd->pd", self.geometry.at(xi[moving], along), nodes[moving])

        for _ in range(_NEWTON_STEPS):
            residual = target[moving] - mapped()
            is_off = np.any(abs(residual) > 1e-12, axis=1)
            moving = moving[is_off]
            if not len(moving):
                break
            transposed = np.stack([mapped(axis) for axis in range(len(middle))], axis=1)
            # The normal equations serve a surface too, and the shift a cell that has no volume.
            normal = transposed @ transposed.swapaxes(1, 2) + 1e-14 * np.eye(len(middle))
            step = np.linalg.solve(normal, transposed @ residual[is_off, :, None])
            xi[moving] = (xi[moving] + step[:, :, 0]).clip(-1, 2)
        inside = self._contains(xi)
        inside[moving] &= np.all(abs(target[moving] - mapped()) <= _SLACK, axis=1)
        return xi, inside
