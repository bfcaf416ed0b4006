"""The points at which maps are exported: a grid that suits the mesh, or that of a user's file."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.free_memory import describe, free_here, ranks_here
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations import units
from hdsa_tape.observations.lattice import Lattice
from hdsa_tape.observations.projections import EARTH_IN_KM
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.sources import opened_grid
from hdsa_tape.observations.systems import metres_in, metres_of
from hdsa_tape.observations.table import AXES
from hdsa_tape.progress import say

_MOST_BY_DEFAULT = 2_000_000  # points
_MOST_VALUES_BY_DEFAULT = 40_000_000  # of all maps together
_NEARLY_SQUARE = 4  # cells up to this much longer than wide get square pixels
_BYTES_A_VALUE = 32  # in the Dataset, and in the copies that writing makes
_TAKES = "a spacing, one for each axis, or a file or an xarray object whose grid is to be matched"


@dataclass(frozen=True)
class MeshSystem:
    """pyproj's CRS of the mesh, and the unit of its coordinates. Either may be unknown.

    `is_stated` if the call gave the unit. That of a problem may be no more than its system's.
    """

    crs: Any
    unit: str | None
    is_stated: bool = False

    def __post_init__(self) -> None:
        if self.crs is None or not self.unit:
            return
        is_length = bool(metres_in(self.unit))
        is_angle = self.unit.lower().startswith(("deg", "°"))
        if not (is_angle if self.crs.is_geographic else is_length):
            raise InputError(
                f"The mesh is in {self.unit!r}, which cannot be converted to the "
                f"{self.crs.axis_info[0].unit_name} of {self.crs.name}. Correct crs= or mesh_unit=."
            )

    def warn_if_misplaced(self, bounds: Array) -> None:
        """Warn of a mesh whose coordinates may well be kilometres, and are not taken for those."""
        if self.is_stated or not metres_of(self.crs):
            return
        metres = metres_in(self.unit or "") or metres_of(self.crs)
        if metres < 1000 and abs(bounds[:, :2]).max() < EARTH_IN_KM:
            unit = self.unit or self.crs.axis_info[0].unit_name
            say(
                f"The mesh is taken to be in {unit}, and so lies close to the origin of its "
                'coordinate system. If it is in kilometres, give mesh_unit="km".'
            )


@dataclass(frozen=True, eq=False)
class ExportGrid:
    """The centres of the pixels.

    Attributes
    ----------
    axes
        Their x, y and z. With a `crs`, x and y are in its unit; else in `unit`.
    to_mesh
        Takes points of the grid to the mesh's coordinates.
    """

    axes: list[Array]
    crs: Any
    unit: str | None
    to_mesh: Callable[[Array], Array]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a map, whose last axis is x."""
        return tuple(len(axis) for axis in reversed(self.axes))

    def points(self, start: int, stop: int) -> Array:
        """Return some points in the mesh's coordinates, counted as in a flattened map."""
        index = np.unravel_index(np.arange(start, stop), self.shape)[::-1]
        pairs = zip(self.axes, index, strict=True)
        return self.to_mesh(np.column_stack([axis[own] for axis, own in pairs]))


def export_grid(
    given: Any, extents: Sequence[tuple[Array, Array]], mesh: MeshSystem, layers: int
) -> ExportGrid:
    """Return the grid for so many layers, unless they would not fit in memory.

    `extents` has the `bounds` and the `spacing` of each of their domains.
    """
    corners = np.vstack([own for own, _ in extents])
    bounds = np.array([corners.min(axis=0), corners.max(axis=0)])
    mesh.warn_if_misplaced(bounds)
    most = min(_MOST_BY_DEFAULT, _MOST_VALUES_BY_DEFAULT // layers)
    suitable = _suitable(np.min([spacing for _, spacing in extents], axis=0), bounds, most)
    if isinstance(given, str | os.PathLike) or hasattr(given, "coords"):
        grid = _matched(given, mesh, _axes(bounds, suitable))
        _require_room(grid.shape[::-1], layers)
        return grid
    steps = suitable if given is None else _spacing(given, suitable, bounds)
    _require_room(np.ptp(bounds, axis=0) / steps, layers)
    scales = np.ones(len(steps))
    if metres_of(mesh.crs) and mesh.unit:
        scales[:2] = metres_in(mesh.unit) / metres_of(mesh.crs)
    axes = _axes(bounds * scales, steps * scales)
    return ExportGrid(axes, mesh.crs, mesh.unit, lambda points: points / scales)


def _suitable(between_nodes: Array, bounds: Array, most: int) -> Array:
    """Return round spacings that put two pixels between the nodes where the mesh is fine."""
    steps = between_nodes / 2
    if steps[:2].max() < _NEARLY_SQUARE * steps[:2].min():
        steps[:2] = steps[:2].min()
    while True:
        powers = 10.0 ** np.floor(np.log10(steps) + 1e-9)
        leads = np.array([1, 2, 5])[np.searchsorted([2, 5], steps / powers + 1e-9)]
        if np.prod(np.ceil(np.ptp(bounds, axis=0) / (leads * powers))) <= most:
            return leads * powers
        steps = steps * 1.25


def _spacing(given: Any, suitable: Array, bounds: Array) -> Array:
    steps = validation.numbers("grid", given, _TAKES)
    if steps.shape not in ((), suitable.shape) or not np.all((steps > 0) & np.isfinite(steps)):
        raise validation.refusal("grid", _TAKES, given)
    sizes = np.ptp(bounds, axis=0)
    if not steps.ndim:
        steps = np.full(len(sizes), steps)
        # The spacing of a map would leave no levels in a thin sheet.
        steps[2:] = np.where(2 * steps[2:] > sizes[2:], suitable[2:], steps[2:])
    if np.any(steps > sizes):
        raise InputError(
            f"grid= is wider than the mesh, which measures {' × '.join(f'{x:.4g}' for x in sizes)}"
            ". Give the spacing in the mesh's unit, or one for each axis."
        )
    return steps


def _axes(bounds: Array, steps: Array) -> list[Array]:
    """Cover the bounds by two pixels or more, whose edges are multiples of the steps."""
    axes = []
    for low, high, step in zip(*bounds, steps, strict=True):
        first = math.floor(low / step + 1e-6)
        last = max(math.ceil(high / step - 1e-6), first + 2)
        axes.append((np.arange(first, last) + 0.5) * step)
    return axes


def _require_room(counts: Any, layers: int) -> None:
    needed = math.prod(map(float, counts)) * layers * _BYTES_A_VALUE
    sharing = ranks_here() if "mpi4py.MPI" in sys.modules else 1  # a folder must not start MPI
    if needed > (free := free_here(sharing)):
        raise InputError(
            f"A grid of {' × '.join(f'{n:,.0f}' for n in counts)} points needs "
            f"{describe(needed)} for these maps, and {describe(free)} is free. Give a coarser "
            "grid=, in the mesh's unit, or fewer maps=."
        )


def _matched(given: Any, mesh: MeshSystem, suitable: list[Array]) -> ExportGrid:
    """Return the grid of a file or of an xarray object. It keeps its own coordinate system."""
    if hasattr(given, "data_vars") and not given.data_vars:
        given = given.assign(
            grid=(tuple(given.sizes), np.broadcast_to(0.0, [*given.sizes.values()]))
        )
    mesh_unit = mesh.unit if mesh.crs and units.kind_of(mesh.unit or "") == "length" else None
    request = Request(is_field=True, is_any_layer=True, crs=mesh.crs, mesh_unit=mesh_unit)
    with opened_grid(given, request) as source:
        lattice = Lattice(source, AXES[: len(suitable)])  # its times or depths do not matter
    own = lattice.straight_axes()
    if own is None:
        raise InputError("grid= is rotated or curved. Give one whose rows run along x.")
    if len(own) != len(suitable) and (len(own), len(suitable)) != (2, 3):
        raise InputError(f"grid= has {len(own)} axes, but the mesh has {len(suitable)}.")
    projection = lattice.projection
    crs = projection.own
    if mesh.crs is None and lattice.projection.is_angular and metres_in(mesh.unit or ""):
        raise InputError("grid= is in degrees, so name the mesh's coordinate system with crs=.")
    metres = metres_in(lattice.unit) or metres_of(crs)
    if metres not in (0, 1) and not (mesh.crs or mesh.unit):
        say("The mesh is taken to be in the unit of grid=, which is not m. See mesh_unit=.")
    to_crs = metres / metres_of(crs) if metres_of(crs) else 1.0
    # With a CRS the projection has converted the lengths.
    mesh_metres = 0.0 if mesh.crs else metres_in(mesh.unit or "")
    to_unit = metres / mesh_metres if metres and mesh_metres else 1.0

    def to_mesh(points: Array) -> Array:
        points[:, :2] = projection.to_mesh(points[:, :2] / to_crs) * to_unit
        return points

    axes = [axis * to_crs for axis in own[:2]] + own[2:] + suitable[len(own) :]
    return ExportGrid(axes, crs, lattice.unit or mesh.unit, to_mesh)
