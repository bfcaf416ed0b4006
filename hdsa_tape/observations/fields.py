"""Reading a map into a Function."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace
from hdsa_tape.derivatives.tape.locations import nodes_of
from hdsa_tape.errors import InputError
from hdsa_tape.observations import units
from hdsa_tape.observations.directions import turning
from hdsa_tape.observations.extents import bounds_of, ranges, rounded
from hdsa_tape.observations.fills import fills
from hdsa_tape.observations.lattice import Lattice
from hdsa_tape.observations.layers import Floats, Grid, is_error
from hdsa_tape.observations.readings import DEVIATION
from hdsa_tape.observations.request import (
    Request,
    checked_columns,
    checked_components,
    checked_missing,
)
from hdsa_tape.observations.resampling import Directions, Resampler
from hdsa_tape.observations.sources import File, opened_grid
from hdsa_tape.observations.systems import checked_system
from hdsa_tape.observations.table import AXES
from hdsa_tape.observations.vectors import by_component
from hdsa_tape.progress import say
from hdsa_tape.ranks import on_each

if TYPE_CHECKING:
    import xarray as xr


@no_annotations
def read_field(
    file: File | xr.Dataset | xr.DataArray | Sequence[File | xr.DataArray],
    space: FunctionSpace,
    *,
    quantity: str | None = None,
    components: Sequence[str | int] | None = None,
    crs: Any = None,
    unit: str | None = None,
    fill: str | float | None = None,
    method: str | None = None,
    mesh_unit: str | None = None,
    file_crs: Any = None,
    file_unit: str | None = None,
    along: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    missing: float | Sequence[float] | None = None,
    sheet: str | None = None,
) -> fd.Function:
    """Read a GeoTIFF, a NetCDF variable or an xarray object into a Function. Nothing is taped.

    The map is sampled at the nodes, and not averaged: coarsen one that is much finer than the mesh
    first, if its detail would alias. Each rank loads only the cells round its own nodes, so a grid
    may have any size; but coordinates of two dimensions are loaded whole, as is a file in gzip.
    Axes, packing and marks for no data are found as by `read_observations`. Call it on all ranks.

    Parameters
    ----------
    file
        The grid, or a list with one for each component. It must be of one time.
    space
        Any whose unknowns are values at points, such as CG, DG and DQ; scalar or vector. On a mesh
        in three dimensions, or an extruded one, a map is the same at every height.
    quantity
        The variable or the band, if there are several.
    components
        Those of a vector, along x, y and z: `("vx", "vy")`, or the numbers of bands from 0.
    crs
        The mesh's coordinate system: anything that pyproj takes, such as "EPSG:3031". Without it,
        the mesh must be in the grid's own.
    unit
        The model's unit for the values, such as "m/s". They are converted to it.
    fill
        What a node gets if its cell has no value, or if it lies outside the grid: "nearest", the
        value of the nearest cell that has one; or a number, in the unit of the result. A warning
        says how many are filled, and how far they lie from a value. By default they are refused.
    method
        "linear" between the centres of the cells that have values, or "nearest" for the value of
        a node's own cell. The default is linear, but nearest for a mask: one that is called so,
        has CF's flags, or holds single bytes. Neither extrapolates, so in the outer half of a cell
        at an edge or at a gap the error is of first order.
    mesh_unit
        That of the mesh's coordinates, if it is not that of `crs` or, without that, the grid's.
    file_crs, file_unit, along, columns, missing, sheet
        As for `read_observations`.
    """
    nodes = _nodes(space)
    request = Request(
        columns=checked_columns(columns) | {DEVIATION: ()},
        quantity=quantity,
        missing=checked_missing(missing),
        sheet=sheet,
        is_field=True,
        components=checked_components(components),
        along=along,
        crs=checked_system("crs", crs),
        file_crs=checked_system("file_crs", file_crs),
        unit=unit,
        file_unit=file_unit,
        mesh_unit=mesh_unit,
        bounds=bounds_of(space.comm, nodes),
    )
    if others := request.columns.keys() - {*AXES, "time", "value", DEVIATION}:
        raise InputError(f"columns= names the axes and the value of a field, and no {min(others)}")
    fill = _checked_fill(fill)
    method = validation.optional(validation.choice, "method", method, ("linear", "nearest"))
    wanted = by_component(file, request)
    if len(wanted) != space.value_size:
        raise InputError(
            f"space has {space.value_size} values at a node, but {len(wanted)} would be read. A "
            "vector needs a VectorFunctionSpace, and components= or a file for each component."
        )
    comm = space.comm
    with ExitStack() as stack:
        grids = on_each(comm, lambda: [stack.enter_context(opened_grid(*one)) for one in wanted])
        maps = on_each(comm, lambda: [_Map(grid, space, nodes) for grid in grids])
        stated = next((grid.unit for grid in grids if grid.unit), "")
        turned_from = _turning(maps, along)
        values = np.zeros((len(nodes), len(maps)))
        is_gap = np.zeros(values.shape, dtype=bool)
        for i, one in enumerate(maps):
            is_turned = turned_from is not None and i < 2
            directions = one.directions(str(turned_from), i) if is_turned else None
            part = one.read(method, fill, directions)
            if target := unit or stated:
                own = one.grid.unit or stated
                scale, offset = units.to_wanted(one.source, own, target, one.notes)
                part = part * scale + (0 if is_error(one.grid.description) else offset)
            columns_of_part = slice(0, 2) if is_turned else slice(i, i + 1)
            values[:, columns_of_part] += np.nan_to_num(part)
            is_gap[:, columns_of_part] |= np.isnan(part)
    if isinstance(fill, float):
        values[is_gap] = fill
    for note in dict.fromkeys(f"{one.source}: {note}" for one in maps for note in one.notes):
        say(note)
    function = fd.Function(space, name=quantity or ", ".join(grid.name for grid in grids))
    function.dat.data_wo[...] = values.reshape(function.dat.data_ro.shape)
    return function


def _nodes(space: Any) -> Floats:
    validation.instance("space", space, fd.functionspaceimpl.WithGeometry, "a FunctionSpace")
    nodes = None if len(space) > 1 or len(space.value_shape) > 1 else nodes_of(space)
    if nodes is None:
        raise InputError(
            "space must hold a scalar or a vector by its values at points, as CG and DG do. Read "
            "the map into such a space, and interpolate or project that."
        )
    return nodes


def _checked_fill(fill: Any) -> str | float | None:
    if fill is None or (isinstance(fill, str) and fill == "nearest"):
        return fill
    takes = "None, 'nearest' or a number"
    number = validation.numbers("fill", fill, takes)
    if number.ndim:
        raise validation.refusal("fill", takes, fill)
    return float(number)


def _turning(maps: list[_Map], along: str | None) -> str | None:
    """Return what a vector's components must be turned from, or None."""
    if len(maps) == 1:
        return None
    first = maps[0]
    descriptions = [one.grid.description for one in maps]
    projection = first.lattice.projection
    corners = first.bounds[:, :2]
    are_errors = along != "mesh" and all(map(is_error, descriptions))
    if not (are_errors and projection.moves(corners)):
        turned_from = turning(descriptions, projection, along, corners, first.notes)
        if turned_from is None or not are_errors:
            return turned_from
    raise InputError(
        f"{first.source}: errors cannot be turned as a vector's components are. Read each as a "
        "scalar, or pass along='mesh' if they hold along the mesh's axes."
    )


class _Map:
    """One grid at the nodes of a space. Whatever may be refused is judged over all ranks."""

    def __init__(self, grid: Grid, space: FunctionSpace, nodes: Floats) -> None:
        self.grid = grid
        self.source = grid.layers.source
        self.lattice = Lattice(grid)
        self._comm = space.comm
        self._request = grid.layers.request
        count = len(self.lattice.shape)
        dimension = nodes.shape[1]
        is_upright = count == dimension - 1 and (dimension == 3 or space.mesh().extruded)
        if count != dimension and not is_upright:
            remedy = ". Choose a level first, as with xarray's sel" if count > dimension else ""
            raise InputError(
                f"{self.source}: {grid.name!r} has {count} axes, and the mesh {dimension}{remedy}"
            )
        self._nodes = nodes[:, :count]
        self.bounds = np.asarray(self._request.bounds)[:, :count]
        self.notes = [*grid.notes, *self.lattice.projection.notes(self.bounds[:, :2])]
        unit = self.lattice.unit
        is_stated = self._request.crs or self._request.mesh_unit
        if units.kind_of(unit) == "length" and not units.same(unit, "m") and not is_stated:
            self.notes.append(f"the mesh is taken to be in {unit}, as x is; see mesh_unit=")

    def directions(self, along: str, component: int) -> Directions:
        return lambda places: self.lattice.projection.turns(places, along)[:, :, component]

    def read(
        self, method: str | None, fill: str | float | None, directions: Directions | None
    ) -> Floats:
        """Return the values at this rank's nodes, with NaN where a number is to be filled in."""
        grid = self.grid
        if method is None and (grid.has_classes or re.search("(?i)mask(?!ed)", grid.name)):
            method = "nearest"
            self.notes.append(
                f"{grid.name!r} is taken for a mask, and not interpolated; see method="
            )
        resampler = Resampler(grid, self.lattice, directions)
        positions = on_each(self._comm, lambda: self.lattice.positions(self._nodes))
        values = on_each(self._comm, lambda: resampler.at(positions, method != "nearest"))
        self._refuse_fill_values(resampler)
        gaps = np.isnan(values[:, 0])
        if self._comm.allreduce(int(gaps.sum())):
            found = self._describe(gaps, np.isnan(positions[:, 0]), fill)
            nearest, distances = on_each(self._comm, lambda: resampler.nearest(self._nodes[gaps]))
            farthest = max(self._comm.allgather(distances.max(initial=0)))
            if np.isinf(farthest):
                raise InputError(f"{self.source}: no cell of {grid.name!r} has a value")
            if fill == "nearest":
                self._refuse_fill_values(resampler)
                values[gaps] = nearest
            given = "the nearest value" if fill == "nearest" else f"{fill:g}"
            far = f"{rounded(farthest, 3)} {self.lattice.projection.mesh_unit}".strip()
            self.notes.append(
                f"{found}. They get {given}; the farthest is {far} from the centre of a cell that "
                "has one"
            )
        return values

    def _refuse_fill_values(self, resampler: Resampler) -> None:
        if self._request.missing == ():
            return
        for seen in resampler.seen:
            numbers = np.unique(np.concatenate(self._comm.allgather(seen)))
            marks = numbers[fills(numbers)]
            if marks.size:
                mark = marks[0]
                raise InputError(
                    f"{self.source}: {mark:.10g} in {self.grid.name!r} looks like a fill value; "
                    f"make it a gap with missing={mark:.10g}, or pass missing=() if it is real"
                )

    def _describe(self, gaps: Any, is_outside: Any, fill: str | float | None) -> str:
        """Say how many nodes have no value, why and where; or refuse them."""
        counts = np.array([len(gaps), gaps.sum(), is_outside.sum()])
        total, count, outside = self._comm.allreduce(counts)
        name = self.grid.name
        if outside == total:
            raise self.lattice.refusal_of_mesh("the whole mesh lies outside the grid")
        why = f"{outside:,} outside the grid and {count - outside:,} in empty cells"
        if outside in (0, count):
            why = "outside the grid" if outside else "in empty cells"
        where = ranges(bounds_of(self._comm, self._nodes[gaps]))
        found = f"{name!r} has no value at {count:,} of {total:,} nodes ({why}), with {where}"
        if fill is None:
            remedy = "Pass fill='nearest' or a number, or trim the mesh"
            if outside and self._request.crs is None:
                remedy += ". If the mesh is in another system or unit, give crs= or mesh_unit="
            raise InputError(f"{self.source}: {found}. {remedy}")
        return found
