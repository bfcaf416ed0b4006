"""From a number for each basis function φᵢ, such as an index or a derivative, to a density.

Such loads bᵢ shrink with the cells, so alone they would show where those are large. Their density
is bᵢ / ∫φᵢ dx. Boundary data are often a field on the whole mesh, of which only some faces act.
With ψ the hat function of a vertex on those, the density there is Σᵢ ψ(xᵢ) bᵢ / ∫ψ ds.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.field_map import Domain, Tessellation, merged, same_places
from hdsa_tape.storage.patch import Patch

_NO_SHARE = 1e-6  # of the mean weight of a cell's nodes
_NO_LOAD = 1e-10  # of the largest
# By the number of a face's corners. The fourth of a quadrilateral lies opposite the first.
_SIMPLICES = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 3, 2]]}


def in_cells(loads: Array, shares: Array, sum_around: Callable[[Array], Array]) -> Array:
    """Divide by the shares. A node without one, as a quadratic's corner, takes its cells' ratio."""
    around = [sum_around(loads), sum_around(shares)]
    above, below = np.where(abs(shares) > _NO_SHARE * around[1], [loads, shares], around)
    return np.divide(above, below, out=np.zeros_like(above), where=below != 0)


def on_boundary(domain: Domain, loads: Array) -> Tessellation | None:
    """Return the density of a continuous element's loads on the boundary, if none lies inside.

    Call it on all ranks. Each gets the whole, which is made of the cells that touch a load.
    """
    (patch,) = domain.patches
    sizes = np.abs(loads).max(axis=1)
    acts = (sizes > _NO_LOAD * max(domain.from_all([sizes.max(initial=0)])))[patch.element.nodes]
    touches = acts.any(axis=1)
    touched, filled = np.sum(domain.from_all([(touches.sum(), acts.all(axis=1).sum())]), axis=0)
    if domain.cell_dimension < 2 or 2 * filled >= touched:
        return None
    own = (
        patch.at_lattice(patch.geometry, patch.places, 1)[touches],
        loads[patch.element.nodes[touches]],
        acts[touches],
    )
    corners, loads, acts = map(np.concatenate, zip(*domain.from_all([own]), strict=True))
    places = corners.reshape(-1, domain.dimension)
    first, vertices = same_places(places)
    points = places[first]
    vertices = vertices.reshape(corners.shape[:2])
    hats, sides = _reference(patch)
    # Of several cells that hold a node, the first counts it.
    once, nodes = same_places((hats @ corners)[acts])
    faces = []
    is_outer = np.zeros(acts.shape, dtype=bool)
    for side, is_lone in zip(sides, _lone_faces(vertices, sides), strict=True):
        faces.append(vertices[is_lone][:, side])
        is_outer[np.ix_(is_lone, hats[:, side].sum(axis=1) > 1 - 1e-8)] = True
    if len(np.unique(nodes[is_outer[acts]])) < len(once):
        return None
    cell, node = np.argwhere(acts)[once].T
    totals = np.zeros((len(points), loads.shape[2]))
    np.add.at(totals, vertices[cell], hats[node, :, None] * loads[cell, node, None])
    return _on_faces(points, totals, faces)


def _reference(patch: Patch) -> tuple[Array, list[Indices]]:
    """Return each corner's hat function at each node of a cell, and the corners of each face."""
    xi = patch.lattice(patch.element.degree)
    # The basis reproduces linear functions: Σᵢ ξᵢ φᵢ(ξ) = ξ.
    nodes = np.linalg.lstsq(patch.element.at(xi), xi, rcond=None)[0].astype(float)
    corners = _barycentric(patch, patch.lattice(1)) > 0.5
    hats = np.where(corners, _barycentric(patch, nodes)[:, None], 1).prod(axis=2)
    return hats, [np.flatnonzero(~opposite) for opposite in corners.T]


def _barycentric(patch: Patch, xi: Array) -> Array:
    """Return those coordinates in each of the simplices whose product is the cell."""
    factors = [xi[:, start:stop] for start, stop in pairwise([0, *accumulate(patch.simplices)])]
    return np.hstack([np.column_stack([1 - own.sum(axis=1), own]) for own in factors])


def _lone_faces(vertices: Indices, sides: list[Indices]) -> Array:
    """Say for each side of each cell whether no other cell has it."""
    keys = np.full((len(sides), len(vertices), max(map(len, sides))), -1)
    for own, side in zip(keys, sides, strict=True):
        own[:, : len(side)] = np.sort(vertices[:, side], axis=1)
    rows = keys.reshape(-1, keys.shape[2])
    _, number, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return (counts[number] == 1).reshape(keys.shape[:2])


def _on_faces(points: Array, totals: Array, faces: list[Indices]) -> Tessellation | None:
    """Divide the vertices' loads by their shares of the faces that have one at each corner."""
    sizes = np.abs(totals).max(axis=1)
    shares = np.zeros(len(points))
    found = []
    for own in faces:
        own = own[(sizes[own] > _NO_LOAD * sizes.max()).all(axis=1)]
        cells = own[:, _SIMPLICES[own.shape[1]]]
        edges = points[cells[..., 1:]] - points[cells[..., :1]]
        # A segment's length, or half of a parallelogram.
        measures = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(2, 3)))) / edges.shape[2]
        np.add.at(shares, own, measures.sum(axis=1, keepdims=True) / own.shape[1])
        found.append(cells.reshape(-1, cells.shape[2]))
    if not shares.any():
        return None
    used, cells = np.unique(np.vstack(found), return_inverse=True)
    cells = cells.reshape(-1, found[0].shape[1])
    return merged(points[used], totals[used] / shares[used, None], cells)
