"""A Matérn field at scattered places, as sparse matrices. It needs no mesh, and has no boundary.

The field is held at some of the places, the knots, and kriged from those to the others. Each knot
is conditioned on the nearest knots before it, from coarse to fine, which is Vecchia's method.

studies/correlated_cost.py measures its error and its cost.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.special import k1

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array

EXACT = 500
"""Up to so many places, each is conditioned on all the others."""

_EXPLAINED = 1e-6  # a variance so small that the place is no knot, lest the precision be singular
_NEIGHBOURS = 20
_UNRESOLVED = 0.7  # in a cell, the variance that the nearest knots may leave, over the nugget
_NEGLIGIBLE = 1e-4  # a neighbour's weight
_CHUNK = 4096


def matern(distance: Array, dimension: int) -> Array:
    """Return the correlation at distances in units of the length, for ν = 2 − dimension/2."""
    x = np.sqrt(16 - 4 * dimension) * distance
    if dimension == 2:
        x = np.maximum(x, 1e-100)
        return x * k1(x)
    return (1 + x) * np.exp(-x) if dimension == 1 else np.exp(-x)


def distances(one: Array, other: Array) -> Array:
    """Return those between two sets of points, which may be stacked along leading axes."""
    axes = range(one.shape[-1])
    return np.sqrt(sum((one[..., :, None, k] - other[..., None, :, k]) ** 2 for k in axes))


@dataclass(frozen=True)
class Kriging:
    """Predicts a field of variance 1, of which a `share` is Matérn and the rest independent.

    `points` are in units of the length. `dimension` sets the smoothness, as in `matern`.
    """

    points: Array
    dimension: int
    share: float = 1 - 1e-10

    def weights(self, targets: Indices, neighbours: Indices) -> tuple[sparse.csr_array, Array]:
        """Return the map from all points to the best guess at each target, and its error variance.

        `neighbours` has a row for each target, which is filled up with −1.
        """
        count, width = neighbours.shape
        weights = np.zeros((count, width))
        variance = np.ones(count)
        for start in range(0, count, _CHUNK):
            chunk = slice(start, start + _CHUNK)
            weights[chunk], variance[chunk] = self._solve(targets[chunk], neighbours[chunk])
        rows, columns = np.nonzero(weights)
        entries = (weights[rows, columns], (rows, neighbours[rows, columns]))
        return sparse.csr_array(entries, shape=(count, len(self.points))), variance

    def _solve(self, targets: Indices, neighbours: Indices) -> tuple[Array, Array]:
        near = self.points[neighbours]
        is_there = neighbours >= 0
        i, j = np.triu_indices(neighbours.shape[1], 1)
        apart = np.linalg.norm(near[:, i] - near[:, j], axis=2)
        among = np.tile(np.eye(neighbours.shape[1]), (len(targets), 1, 1))
        among[:, i, j] = (
            self.share * matern(apart, self.dimension) * is_there[:, i] * is_there[:, j]
        )
        among[:, j, i] = among[:, i, j]
        away = np.linalg.norm(near - self.points[targets, None], axis=2)
        across = self.share * matern(away, self.dimension) * is_there
        weights = np.asarray(np.linalg.solve(among, across[..., None])[..., 0], dtype=float)
        variance = 1 - np.sum(weights * across, axis=1)
        weights[np.abs(weights) < _NEGLIGIBLE * np.sqrt(variance)[:, None]] = 0.0
        return weights, variance

    def whitening(self, order: Indices, width: int = _NEIGHBOURS) -> sparse.csr_array:
        """Return the rows that take from each point of `order` what those before it predict."""
        weights, variance = self.weights(order, _earlier_neighbours(self.points, order, width))
        return _standardized(order, weights, variance)

    def against_others(self, width: int = _NEIGHBOURS) -> sparse.csr_array:
        """Return the rows that take from each point what the nearest others predict."""
        everyone = np.arange(len(self.points))
        found = _nearest(self.points, everyone, everyone, width + 1)
        found[found == everyone[:, None]] = -1
        return _standardized(everyone, *self.weights(everyone, found))


def _standardized(targets: Indices, weights: sparse.csr_array, variance: Array) -> sparse.csr_array:
    rows = np.arange(len(targets))
    own = sparse.csr_array((np.ones(len(rows)), (rows, targets)), shape=weights.shape)
    return sparse.csr_array(sparse.diags_array(variance**-0.5) @ (own - weights))


def _nearest(points: Array, targets: Indices, among: Indices, width: int) -> Indices:
    ranks = np.arange(1, min(width, len(among)) + 1)
    return among[search_tree(points[among]).query(points[targets], ranks)[1]]


def _earlier_neighbours(points: Array, order: Indices, width: int) -> Indices:
    """Return for each point of `order` the nearest ones before it, or nearly those."""
    position = np.empty(len(points), dtype=int)
    position[order] = np.arange(len(order))
    neighbours = np.full((len(order), width), -1)
    start = 1
    while start < len(order):
        stop = min(len(order), start + 1 + start // 4)
        found = _nearest(points, order[start:stop], order[:stop], 2 * width)
        is_earlier = position[found] < np.arange(start, stop)[:, None]
        first = np.argsort(~is_earlier, axis=1, kind="stable")[:, :width]
        chosen = np.take_along_axis(np.where(is_earlier, found, -1), first, axis=1)
        neighbours[start:stop, : chosen.shape[1]] = chosen
        start = stop
    return neighbours


def _knots(points: Array, dimension: int, allowed: float) -> Indices:
    """Return knots from coarse to fine, until each cell leaves at most the `allowed` variance.

    What the knots leave is taken as independent. It is not, and that matters in proportion to the
    number of places that share it. So it is summed over the places of a cell.
    """
    random = np.random.default_rng(0)
    corner = points.min(axis=0)
    knots = np.array([np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))])
    waiting = np.arange(len(points))
    size = np.ptp(points, axis=0).max()
    while len(waiting) and size > 0:
        size /= 2**0.5
        gap = search_tree(points[knots]).query(points[waiting])[0]
        left = 1 - matern(gap, dimension) ** 2
        cells = np.floor((points[waiting] - corner) / size)
        order = np.lexsort((-gap, *cells.T))
        starts = np.flatnonzero(np.diff(cells[order], axis=0, prepend=-1).any(axis=1))
        is_open = np.add.reduceat(left[order], starts) > allowed
        # The middle of a cell keeps its knot away from those of the next cells.
        off_centre = np.linalg.norm((points[waiting] - corner) / size - cells - 0.5, axis=1)
        is_near = gap < size / 2
        best = np.lexsort((off_centre, is_near, *cells.T))[starts]
        best = best[is_open & ~is_near[best]]
        knots = np.concatenate([knots, random.permutation(waiting[best])])
        stays = np.zeros(len(waiting), dtype=bool)
        stays[order] = np.repeat(is_open, np.diff(starts, append=len(order)))
        stays[best] = False
        waiting = waiting[stays & (left > _EXPLAINED)]
    return knots


def sparse_field(
    points: Array, dimension: int, nugget: float
) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    """Return A, B and v, with which the correlation is about A (BᵀB)⁻¹ Aᵀ + diag(v).

    B is lower triangular. `nugget` is the variance of the independent errors beside the field, in
    units of the field's: the more there is, the fewer knots are needed.
    """
    if len(points) <= EXACT:
        return _exact_field(matern(distances(points, points), dimension))
    kriging = Kriging(points, dimension)
    more = 2 if dimension == 3 else 1  # there the field is rough, and neighbours screen it less
    knots = _knots(points, dimension, min(_UNRESOLVED * nugget / more**2, 0.2))
    others = np.setdiff1d(np.arange(len(points)), knots)
    weights, left = kriging.weights(others, _nearest(points, others, knots, _NEIGHBOURS))
    spread = sparse.vstack([sparse.eye_array(len(knots)), weights[:, knots]], format="csr")
    back = np.argsort(np.concatenate([knots, others]))
    left = np.concatenate([np.zeros(len(knots)), left])
    root = kriging.whitening(knots, more * _NEIGHBOURS)
    return spread[back], root[:, knots], left[back]


def _exact_field(correlation: Array) -> tuple[sparse.csr_array, sparse.csr_array, Array]:
    factor, pivots, rank, _ = lapack.dpstrf(correlation, lower=True, tol=_EXPLAINED)
    factor = np.tril(factor[:, :rank])
    root = solve_triangular(factor[:rank], np.eye(rank), lower=True)
    spread = np.vstack([np.eye(rank), factor[rank:] @ root])
    left = np.maximum(1 - np.sum(factor**2, axis=1), 0.0)
    back = np.argsort(pivots)
    return sparse.csr_array(spread[back]), sparse.csr_array(root), left[back]
