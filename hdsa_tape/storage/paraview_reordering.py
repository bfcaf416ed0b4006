"""The order of the nodes in VTK's Lagrange cells: corners, then edges, faces and the inside.

This stands in for `firedrake.output.paraview_reordering`, which asks the package vtk for it. Each
public function takes an equispaced element, and returns its nodes' numbers in VTK's order.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from finat.element_factory import create_base_element
from scipy.spatial import KDTree

from hdsa_tape.linalg.space import Array

_TRIANGLE = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_TRIANGLE_EDGES = (0, 1), (1, 2), (2, 0)
_SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
_SQUARE_EDGES = (0, 1), (1, 2), (3, 2), (0, 3)
_TETRAHEDRON = np.array([[0.0, 0.0, 1.0], [0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])
_TETRAHEDRON_EDGES = *_TRIANGLE_EDGES, (0, 3), (1, 3), (2, 3)
_TETRAHEDRON_FACES = [0, 1, 3], [2, 3, 1], [0, 3, 2], [0, 2, 1]
_ENDS = 0.0, 1.0


def _steps(degree: int) -> list[float]:
    return [i / degree for i in range(1, degree)]


def _on_edges(corners: Array, edges: tuple[tuple[int, int], ...], degree: int) -> list[Array]:
    return [(1 - t) * corners[a] + t * corners[b] for a, b in edges for t in _steps(degree)]


def _layers(points: Any, heights: Any) -> list[Array]:
    return [np.append(point, height) for height, point in product(heights, points)]


def _simplex(corners: Array, degree: int) -> list[Array]:
    if degree == 0:
        return [corners[0]]
    if len(corners) == 3:
        boundary = _on_edges(corners, _TRIANGLE_EDGES, degree)
    else:
        boundary = _on_edges(corners, _TETRAHEDRON_EDGES, degree)
        for face in _TETRAHEDRON_FACES:
            boundary += _inside(corners[face], degree)
    return [*corners, *boundary, *_inside(corners, degree)]


def _inside(corners: Array, degree: int) -> list[Array]:
    """Return the inner nodes of a simplex, which form a smaller one of a lower degree."""
    lower = degree - len(corners)
    if lower < 0:
        return []
    return _simplex((lower * corners + corners.sum(axis=0)) / degree, lower)


def _interval(degree: int) -> list[Array]:
    return [np.array([t]) for t in (*_ENDS, *_steps(degree))]


def _quadrilateral(degree: int) -> list[Array]:
    steps = _steps(degree)
    return [*_SQUARE, *_on_edges(_SQUARE, _SQUARE_EDGES, degree), *_layers(steps, steps)]


def _frame(base: Array, edges: tuple[tuple[int, int], ...], degree: int) -> list[Array]:
    """Return the nodes on the corners and the edges of a prism."""
    nodes = _layers(base, _ENDS) + _layers(_on_edges(base, edges, degree), _ENDS)
    for corner in base:
        nodes += _layers([corner], _steps(degree))
    return nodes


def _hexahedron(degree: int) -> list[Array]:
    steps = _steps(degree)
    nodes = _frame(_SQUARE, _SQUARE_EDGES, degree)
    for edge in (0, 3), (1, 2), (0, 1), (3, 2):
        nodes += _layers(_on_edges(_SQUARE, (edge,), degree), steps)
    return nodes + _layers(_layers(steps, steps), [*_ENDS, *steps])


def _wedge(degree: int) -> list[Array]:
    steps = _steps(degree)
    inner = [point for point in _layers(steps, steps) if point.sum() < 1 - 0.5 / degree]
    nodes = _frame(_TRIANGLE, _TRIANGLE_EDGES, degree) + _layers(inner, _ENDS)
    for edge in _TRIANGLE_EDGES:
        nodes += _layers(_on_edges(_TRIANGLE, (edge,), degree), steps)
    return nodes + _layers(inner, steps)


def _reordering(nodes_of: Callable[[int], list[Array]]) -> Callable[[Any], list[int]]:
    def reorder(element: Any) -> list[int]:
        _, own = create_base_element(element).dual_basis
        nodes = nodes_of(int(np.max(element.degree())))
        distances, numbers = KDTree(own.points).query(nodes)
        if len(nodes) != len(own.points) or distances.max() > 1e-8:
            raise ValueError(f"ParaView has no cell with the nodes of {element}.")
        return numbers.tolist()

    return reorder


vtk_lagrange_interval_reorder = _reordering(_interval)
vtk_lagrange_triangle_reorder = _reordering(lambda degree: _simplex(_TRIANGLE[[2, 0, 1]], degree))
vtk_lagrange_tet_reorder = _reordering(lambda degree: _simplex(_TETRAHEDRON, degree))
vtk_lagrange_quad_reorder = _reordering(_quadrilateral)
vtk_lagrange_hex_reorder = _reordering(_hexahedron)
vtk_lagrange_wedge_reorder = _reordering(_wedge)
