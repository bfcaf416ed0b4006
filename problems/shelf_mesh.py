"""Triangles on the floating ice of a survey, and the velocity that each gate gives the coast."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from matplotlib.path import Path as Polygon
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation, gaussian_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay

from hdsa_tape import InputError

from .common import hat, lattice, nodal, nodes, search_tree
from .shelf_survey import COMPONENTS, FLOATING, GROUNDED, SEA, Array, Survey

FRONT = 1
COAST = 2
_MOST_NODES = 2_000_000


def shelf_mesh(survey: Survey, spacing: float, comm: MPI.Intracomm | None) -> fd.MeshGeometry:
    """Return a mesh whose inner edges are `spacing` long, with the marks FRONT and COAST."""
    if survey.mask.size * (survey.cell / spacing) ** 2 > _MOST_NODES:
        raise InputError(f"option spacing is in km, and {spacing / 1e3:g} needs too fine a mesh")
    step = _outline_step(survey, spacing)
    rings = [_resampled(ring, step) for ring in _outlines(survey)]
    boundary = np.vstack(rings)
    inner = _triangular_lattice(survey, spacing)
    clear = search_tree(boundary).query(inner)[0] > 0.4 * (step + spacing)
    points = np.vstack([boundary, inner[clear & _within(rings, inner)]])
    triangles = Delaunay(points).simplices
    triangles = triangles[_within(rings, points[triangles].mean(axis=1))]
    triangles = _largest_piece(_without_slivers(points, triangles))
    used, corners = np.unique(triangles, return_inverse=True)
    comm = comm or fd.COMM_WORLD
    plex = fd.mesh.plex_from_cell_list(2, corners.reshape(-1, 3), points[used], comm)
    _mark(plex, survey)
    return fd.Mesh(plex, comm=comm)


def gates(
    survey: Survey, space: fd.functionspaceimpl.WithGeometry, spacing: float
) -> dict[str, fd.Function]:
    """Return for each gate a velocity that is the gate's on the coast, and 0 elsewhere."""
    scalars = fd.FunctionSpace(space.mesh(), "P", space.ufl_element().degree())
    on_coast = fd.Function(scalars)
    fd.DirichletBC(scalars, 1.0, COAST).apply(on_coast)
    chosen = on_coast.dat.data_ro > 0
    points = nodes(scalars)[chosen]
    found = {}
    for name, velocity in _gate_velocities(survey, points, _outline_step(survey, spacing)).items():
        values = np.zeros((len(chosen), 2))
        values[chosen] = velocity
        found[name] = nodal(space, values, name)
    return found


def _outline_step(survey: Survey, spacing: float) -> float:
    """Return the length of the boundary's edges, which must resolve the ice rises and the gates."""
    return min(spacing, 1.5 * survey.cell)


def _gate_velocities(survey: Survey, points: Array, step: float) -> dict[str, Array]:
    """Return each gate's part of the velocity at points of the coast, which lie `step` apart.

    It is a mean over the shore's cells nearby, so a narrow gate keeps its flux on any mesh.
    """
    shore, source = _shore(survey)
    distance, nearest = search_tree(shore).query(points, k=12)
    # Measured from the nearest cell's distance, the window is never empty.
    weights = hat(np.sqrt(distance**2 - distance[:, :1] ** 2), max(step, survey.cell))
    weights /= weights.sum(axis=1, keepdims=True)
    velocities = {}
    for name, gate in survey.inflow.groupby("gate", sort=False):
        given = gate[list(COMPONENTS)].reindex(source, fill_value=0.0).to_numpy()
        velocities[str(name)] = np.einsum("pk,pkc->pc", weights, given[nearest])
    return velocities


def _shore(survey: Survey) -> tuple[Array, NDArray[np.int64]]:
    """Return the cells that border on the moving ice, each with its row of `inflow`, or −1.

    EISMINT-Ross has three glaciers one cell inland. They pass their velocity to the shore.
    """
    afloat = _afloat(survey)
    shore = survey.centres(binary_dilation(afloat) & ~afloat & (survey.mask != SEA))
    entries = survey.inflow[["x", "y"]].to_numpy()
    gap, nearest = search_tree(shore).query(entries)
    if gap.max() > 1.5 * survey.cell:
        lost = survey.inflow.iloc[gap.argmax()]
        raise InputError(
            f"inflow.csv: the cell of {lost.gate} at ({lost.x:g}, {lost.y:g}) is "
            f"{gap.max() / 1e3:.3g} km from the shelf's shore. x and y are in metres, as in ross.nc"
        )
    is_inland = gap > survey.cell / 2
    source = np.full(len(shore), -1)
    for row in np.flatnonzero(is_inland):
        source[np.linalg.norm(shore - entries[row], axis=1) < 1.2 * survey.cell] = row
    source[nearest[~is_inland]] = np.flatnonzero(~is_inland)
    return shore, source


def _entries(survey: Survey) -> NDArray[np.bool_]:
    """Return which cells belong to a gate."""
    entries = np.zeros(survey.mask.size, dtype=bool)
    entries[search_tree(lattice(survey.x, survey.y)).query(survey.inflow[["x", "y"]])[1]] = True
    return entries.reshape(survey.mask.shape)


def _afloat(survey: Survey) -> NDArray[np.bool_]:
    """Return the cells whose velocity is unknown."""
    return (survey.mask == FLOATING) & ~_entries(survey)


def _outlines(survey: Survey) -> list[Array]:
    """Return closed lines round the shelf and its ice rises, without the steps of the cells."""
    share = gaussian_filter(np.pad(_afloat(survey), 2).astype(float), 0.6, mode="constant")
    rows, columns = share.shape
    x = survey.x[0] + survey.cell * (np.arange(columns) - 2)
    y = survey.y[0] + survey.cell * (np.arange(rows) - 2)
    return list(Figure().subplots().contour(x, y, share, levels=[0.5]).allsegs[0])


def _resampled(ring: Array, step: float) -> Array:
    along = np.concatenate([[0], np.linalg.norm(np.diff(ring, axis=0), axis=1).cumsum()])
    places = np.linspace(0, along[-1], max(3, math.ceil(along[-1] / step)), endpoint=False)
    return np.column_stack([np.interp(places, along, axis) for axis in ring.T])


def _triangular_lattice(survey: Survey, spacing: float) -> Array:
    x = np.arange(survey.x[0], survey.x[-1], spacing)
    y = np.arange(survey.y[0], survey.y[-1], spacing * math.sqrt(3) / 2)
    return np.vstack([lattice(x, y[::2]), lattice(x + spacing / 2, y[1::2])])


def _within(rings: list[Array], points: Array) -> NDArray[np.bool_]:
    """Return which points lie inside an odd number of rings."""
    return np.logical_xor.reduce([Polygon(ring).contains_points(points) for ring in rings])


def _without_slivers(points: Array, triangles: NDArray[np.int32]) -> NDArray[np.int32]:
    """Drop the flat triangles that three points of a nearly straight coast may form."""
    a, b, c = points[triangles].transpose(1, 0, 2)
    doubled_area = np.abs(np.linalg.det(np.stack([b - a, c - a], axis=1)))
    longest = np.linalg.norm([b - a, c - b, a - c], axis=2).max(axis=0)
    return triangles[doubled_area > 0.02 * longest**2]


def _largest_piece(triangles: NDArray[np.int32]) -> NDArray[np.int32]:
    """Drop the lagoons that the coast has cut off."""
    size = triangles.max() + 1
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    _, piece = connected_components(coo_array((np.ones(triangles.size), ends), (size, size)))
    return triangles[piece[triangles[:, 0]] == np.bincount(piece).argmax()]


def _mark(plex: fd.PETSc.DMPlex, survey: Survey) -> None:
    """Label as the front the boundary that is nearer to the sea than to grounded ice.

    The plex is not yet distributed, so all ranks but one have no edges.
    """
    plex.createLabel("Face Sets")
    edges = [e for e in range(*plex.getHeightStratum(1)) if plex.getSupportSize(e) == 1]
    if not edges:
        return
    ends = np.array([plex.getCone(edge) for edge in edges]) - plex.getDepthStratum(0)[0]
    middles = plex.getCoordinatesLocal().array_r.reshape(-1, 2)[ends].mean(axis=1)
    at_sea = survey.distance(middles, SEA) < survey.distance(middles, GROUNDED)
    for edge, mark in zip(edges, np.where(at_sea, FRONT, COAST), strict=True):
        plex.setLabelValue("Face Sets", edge, mark)
