"""Why the deviation of a Matérn field may not be the stated one on its mesh."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from hdsa_tape.aliases import FunctionSpace, Mask
from hdsa_tape.linalg.smoothed_noise import SmoothedNoise
from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.matern_coefficients import (
    Coefficients,
    Spans,
    cells_of,
    first_of,
    places_of,
    read,
    scalars_of,
    varies,
)

_PROBES = 48
_FAR_OFF = 0.1  # of the stated deviation
_SPARED = 2  # probes that may be so far off, as a sharp corner is


@no_annotations
def cautions(given: Coefficients, spans: Spans, noise: Callable[[], SmoothedNoise]) -> list[str]:
    """Return the first reason, if there is one. `noise` is asked only where no rule tells."""
    mesh = given.space.mesh()
    length = spans.length
    degree = int(np.max(given.space.ufl_element().degree()))
    is_tetrahedral = mesh.ufl_cell() == ufl.tetrahedron
    parts = 4 if is_tetrahedral and degree == 1 else 2
    # A graded mesh may well be coarse far away, so most cells decide.
    spacing = _cells_in_lengths(given, length.most) / degree
    coarse, cells = mesh.comm.allreduce(np.array([np.sum(spacing > 1.001 / parts), len(spacing)]))
    if 2 * coarse > cells:
        limit = f"{length.most / parts:.3g}"
        if not given.is_plain:
            limit = f"{'half' if parts == 2 else 'a quarter of'} the local length"
        return [
            f"The mesh is too coarse for a Matérn length of {length}: most nodes are more than "
            f"{limit} apart, so the field's deviation and length are not as stated. Refine "
            "the mesh, and check that the length is in its units."
        ]
    if is_tetrahedral and degree > 1:
        return [
            "A Matérn field is rough in 3-D, and on tetrahedra of a higher degree its deviation "
            "differs from node to node by about 20%. Use linear elements."
        ]
    width = _least_width(given.space)
    if length.least > 2 * width and given.anisotropy is None:
        return [
            f"A Matérn length of {length} is over twice the domain's least width, {width:g}, so "
            "the field's deviation may differ from the stated one. Its variance() tells."
        ]
    if given.is_plain:
        return []
    return _measured(given.space, noise(), 1.0 if varies(given.deviation) else spans.deviation.most)


def _points(space: FunctionSpace) -> Array:
    mesh = space.mesh()
    return np.asarray(mesh.coordinates.dat.data_ro_with_halos).reshape(-1, mesh.geometric_dimension)


def _least_width(space: FunctionSpace) -> float:
    points = _points(space)
    ends = [points.max(axis=0, initial=-np.inf), -points.min(axis=0, initial=np.inf)]
    extents = np.sort(np.max(space.comm.allgather(ends), axis=0).sum(axis=0))
    return float(extents[-space.mesh().topological_dimension])


def _cells_in_lengths(given: Coefficients, uniform_length: float) -> Array:
    """Return each cell's size over its length. On an extruded mesh, those of the lowest layer."""
    mesh = given.space.mesh()
    vertices = _points(given.space)[mesh.coordinates.cell_node_map().values]

    def by_cell(value: ufl.core.expr.Expr) -> Array:
        found = read(value, cells_of(mesh, value.ufl_shape))
        values = found.dat.data_ro_with_halos.reshape(-1, found.dat.cdim)
        return np.asarray(values[found.cell_node_map().values])

    metric = given.metric()
    if metric.direction is not None:
        unit = by_cell(metric.direction)
        along = np.sum(vertices * unit, axis=2, keepdims=True)
        vertices = vertices - (1 - 1 / by_cell(metric.ratio)) * along * unit
    lengths = by_cell(metric.length)[:, 0, 0] if varies(given.length) else uniform_length
    return np.asarray(np.ptp(vertices, axis=1).max(axis=1) / lengths)


def _measured(space: FunctionSpace, noise: SmoothedNoise, stated: float) -> list[str]:
    """Find the deviation before any scaling at a few nodes, and compare it with the stated one."""
    is_probed = _scattered(space)
    rows = space.block_size * np.flatnonzero(is_probed)
    ratios = fd.Function(scalars_of(space))
    ratios.dat.data_wo[:] = 1.0
    ratios.dat.data[is_probed] = np.sqrt(noise.unscaled_variance(rows)) / stated
    errors = np.abs(ratios.dat.data_ro - 1)
    count = space.comm.allreduce(int(np.sum(errors > _FAR_OFF)))
    largest = max(space.comm.allgather(errors.max(initial=0)))
    worst = first_of(ratios, errors > largest - 1e-3)
    if worst is None or count <= _SPARED:
        return []
    place, ratio = worst
    return [
        f"The deviation of a Matérn field is {ratio:.2g} times the stated one at {place}, and off "
        f"by over {_FAR_OFF:.0%} at {count} of {min(_PROBES, ratios.function_space().dim())} nodes "
        "that were tried. Its variance() gives the whole map. Smooth a length or a direction that "
        "changes within one length, and refine cells that lie askew of a long axis."
    ]


def _scattered(space: FunctionSpace) -> Mask:
    """Choose nodes as if at random, but by their places, so that the partition has no say."""
    points = places_of(space)
    size = max(space.comm.allgather(np.abs(points).max(initial=0)))
    keys = np.sin(1e5 * (points / size) @ np.sqrt([2, 3, 5])[: points.shape[1]] + 1)
    least = np.sort(np.concatenate(space.comm.allgather(np.sort(keys)[:_PROBES])))[:_PROBES]
    return np.asarray(keys <= least[-1])
