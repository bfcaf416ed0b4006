"""A whole map as values that can be drawn: its triangles, a slice, or the boundary that acts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.figures import AXES, varying_axes
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import described, subject_of
from hdsa_tape.storage.maps import result_maps
from hdsa_tape.storage.pictures import Picture

PIXELS = 240
"""Along each side of a slice."""

_LEVELS = 21  # among which a slice is chosen, and as many points along each other axis
_BELOW_PEAKS = 0.98  # of the area
_PAGE_PIXELS = 100
_FEWEST_PAGE_PIXELS = 40


@dataclass(frozen=True, eq=False)
class Sheet:
    """One number at each of some points.

    Attributes
    ----------
    points, values
        Of shape (m, dimension) and (m,).
    cells
        Segments or triangles as rows of point numbers; None for separate points and for pixels.
    outline
        The edges of the mesh's boundary, of shape (edges, 2, dimension).
    pixels
        If the points are the centres of a square grid, how many lie along each side.
    """

    points: Array
    values: Array
    cells: Indices | None = None
    outline: Array | None = None
    pixels: int | None = None

    @property
    def is_area(self) -> bool:
        """Whether the values fill a surface."""
        return self.pixels is not None or (self.cells is not None and self.cells.shape[1] == 3)

    @cached_property
    def corners(self) -> Array:
        """The least and the largest coordinates, of shape (2, dimension)."""
        points = self.points
        if self.outline is not None and len(self.outline):
            ends = self.outline.reshape(-1, points.shape[1])
            points = ends if self.pixels else np.vstack([points, ends])
        return np.array([points.min(axis=0), points.max(axis=0)])

    def below_peaks(self) -> float | None:
        """Return a limit for an area's colours, if a peak, as at a sensor, would take them all."""
        if not self.is_area:
            return None
        sizes = np.abs(self.values)
        # By area, as the cells are often smallest at the peaks.
        areas = np.isfinite(sizes).astype(float)
        if self.cells is not None:
            edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
            of_cells = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2))))
            areas *= np.bincount(self.cells.ravel(), np.repeat(of_cells, 3), len(sizes))
        order = np.argsort(sizes)
        covered = np.cumsum(areas[order])
        usual = float(sizes[order[np.searchsorted(covered, _BELOW_PEAKS * covered[-1])]])
        return usual if 1e-3 < usual / (np.nanmax(sizes) or 1) < 0.5 else None

    def seen_along(self, axis: int) -> Sheet:
        """Return it with the cells from the back to the front, which hides those behind."""
        if self.cells is None:
            return self
        depths = self.points[self.cells, axis].mean(axis=1)
        return replace(self, cells=self.cells[np.argsort(depths)])


def sheet_of(field: Map, levels: Mapping[int, float], view: Array | None = None) -> Sheet:
    """Return a map whole, or where some coordinates have these levels. A volume is always sliced.

    On several ranks, call it on all.
    """
    domain = field.domain
    box = domain.bounds if view is None else view
    if not levels and domain.cell_dimension < 3:
        whole = field.tessellation()
        outline = whole.outline if domain.cell_dimension == 2 else None
        return Sheet(whole.points, _one_number(field, whole.values), whole.cells, outline)
    if domain.cell_dimension < domain.dimension or len(levels) >= domain.dimension:
        raise InputError("slice= needs a field that fills a plane or a volume, and an axis left.")
    for axis, level in levels.items():
        if axis >= domain.dimension:
            raise InputError(f"slice= names {AXES[axis]}, but the mesh has only x and y.")
        low, high = without_noise(domain.bounds)[:, axis]
        if not low - 1e-9 * (high - low) <= level <= high + 1e-9 * (high - low):
            raise InputError(
                f"slice= puts {AXES[axis]} at {level:g}, outside the mesh, which reaches from "
                f"{low:g} to {high:g} in its own unit."
            )
    found = sampled(field, levels or {2: _telling_level(field, box)}, box)
    if np.isnan(found.values).all():
        raise InputError("slice= misses the part of the mesh that is shown.")
    return found


def without_noise(corners: Array) -> Array:
    """Return coordinates to write, in which the rounding errors of a zero are zero."""
    return np.where(abs(corners) > 1e-12 * abs(corners).max(), corners, 0.0)


def _one_number(field: Map, values: Array) -> Array:
    """Return a scalar, a vector's magnitude, or the mean of its components if they are shares."""
    values = values.reshape(len(values), -1)
    if not field.shape or is_averaged(field):
        return values.mean(axis=1)
    return np.linalg.norm(values, axis=1)


def is_averaged(field: Map) -> bool:
    """Say whether the components are shares, as of a resolution, whose magnitude means nothing."""
    return field.unit == "1" and field.kind not in ("estimate", "effect", "informed_effect")


def is_magnitude(field: Map) -> bool:
    """Say whether a map is drawn as the length of its vectors."""
    return bool(field.shape) and not is_averaged(field)


def _telling_level(field: Map, box: Array) -> float:
    """Return the z within a box at which the field differs most from its median."""
    lines = np.linspace(box[0], box[1], _LEVELS).T
    values = _one_number(field, field.sample(np.array(list(product(*lines)))))
    if np.isnan(values).all():
        return float(box[:, 2].mean())
    squares = np.nansum((values - np.nanmedian(values)).reshape(-1, _LEVELS) ** 2, axis=0)
    alike = np.flatnonzero(squares >= (1 - 1e-6) * squares.max())
    return float(lines[2, alike[len(alike) // 2]])


def sampled(field: Map, levels: Mapping[int, float], box: Array, pixels: int = PIXELS) -> Sheet:
    """Return the values on a grid in a box, along the one or two axes that have no level."""
    free = [axis for axis in range(box.shape[1]) if axis not in levels]
    shares = (np.arange(pixels) + 0.5) / pixels if len(free) == 2 else np.linspace(0, 1, 4 * pixels)
    lines = [
        [levels[axis]] if axis in levels else low + (high - low) * shares
        for axis, (low, high) in enumerate(box.T)
    ]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, box.shape[1])
    values = _one_number(field, field.sample(points))
    if len(free) == 1:
        numbers = np.arange(len(points))
        return Sheet(points, values, np.column_stack([numbers[:-1], numbers[1:]]))
    from contourpy import contour_generator  # Matplotlib's

    inside = np.pad(np.isfinite(values).reshape(pixels, pixels), 1).T.astype(float)
    rings: Any = contour_generator(z=inside, line_type="Separate").lines(0.5)
    steps = np.vstack([np.zeros((0, 2, 2)), *(np.stack([r[:-1], r[1:]], 1) for r in rings)])
    outline = np.tile(points[0], (len(steps), 2, 1))
    outline[..., free] = box[0, free] + np.ptp(box, axis=0)[free] * (steps - 0.5) / pixels
    return Sheet(points, values, outline=outline, pixels=pixels)


def for_page(field: Map, view: Array | None, most: int, guide: Map | None = None) -> Sheet:
    """Return a map on at most about so many cells: its own, or those of a grid or of a slice.

    A volume is cut where the `guide` varies most, which by default is the map itself.
    """
    domain = field.domain
    is_plane = domain.cell_dimension == domain.dimension == 2
    is_dense = is_plane and sum(len(patch.element.nodes) for patch in domain.patches) > most
    if domain.cell_dimension < 3 and not is_dense:
        whole = sheet_of(field, {})
        # A high degree divides the cells.
        if not is_plane or whole.cells is None or len(whole.cells) <= most:
            return whole
    box = domain.bounds if view is None else view
    levels = {2: _telling_level(guide or field, box)} if domain.dimension == 3 else {}
    side = int(np.sqrt(most / 2))
    grid = sampled(field, levels, box, side)
    corners = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1, 1)
    cells = (corners + np.array([[0, side, 1], [side, side + 1, 1]])).reshape(-1, 3)
    used, cells = np.unique(cells[np.isfinite(grid.values[cells]).all(axis=1)], return_inverse=True)
    return Sheet(grid.points[used], grid.values[used], cells.reshape(-1, 3))


def page_cells(points: int) -> int:
    """Return on how many cells to draw a field in place of a sample of so many points."""
    return int(np.clip(points, 2 * _FEWEST_PAGE_PIXELS**2, 2 * _PAGE_PIXELS**2))


def as_field(result: Result, picture: Picture) -> Picture:
    """Return a picture that is a mere sample of a field on a grid or a slice, if possible."""
    if picture.points is None or picture.cells is not None or picture.points.shape[1] < 2:
        return picture
    with suppress(InputError):  # The sample will do. Whatever else needs the file names its damage.
        own = [field for field in result_maps(result) if field.kind != "sensitivity"]
        fields = {field.parameter: field for field in own if field.control == picture.name}
        if not {None, *picture.changes} <= fields.keys():
            return picture
        view = view_of(result, fields[None])
        most = page_cells(len(picture.values))
        grid = for_page(fields[None], view, most)
        changes = {
            name: for_page(fields[name], view, most, fields[None]).values
            for name in picture.changes
        }
        if len(grid.values):
            return replace(
                picture, values=grid.values, points=grid.points, cells=grid.cells, changes=changes
            )
    return picture


def sensitivity_map(result: Result, name: str) -> Map | None:
    """Return that of a parameter, if it is one field whose coefficients are values at points."""
    fields = result_maps(result) if name in result.expansion.fields else []
    return next((own for own in fields if own.kind == "sensitivity" and own.control == name), None)


def view_of(result: Result, field: Map) -> Array | None:
    """Return the corners of what matters on a field's mesh, if a control has that mesh's bounds."""
    bounds = field.domain.bounds
    for other in result_maps(result):
        own = other.domain.bounds if other.kind == "estimate" else None
        if own is not None and own.shape == bounds.shape and np.allclose(own, bounds):
            view = described(result, other.control).get("view")
            return np.array(view, dtype=float) if view else None
    return None


def of_parameters(maps: Sequence[Map]) -> dict[str, dict[str, Map]]:
    """Return an answer's maps of parameters by title, each by what its figures are called."""
    found: dict[str, dict[str, Map]] = {}
    for own in maps:
        if own.parameter is not None:
            piece = "" if own.control == own.parameter else f": {own.control}"
            title = subject_of(own)
            found.setdefault(title, {})[title + piece] = own
    return found


def indices_at_places(result: Result, name: str) -> tuple[Array | None, Array]:
    """Return where a parameter's entries live, and their indices, whole on every rank."""
    places = result.locations.get(name)
    values = result.indices[name]
    comm = result.expansion.comm
    if comm is None or name not in result.expansion.fields:
        return places, values
    if places is not None:
        places = np.concatenate(comm.allgather(places))
    return places, np.concatenate(comm.allgather(values))


def on_boundary(field: Map) -> Sheet | None:
    """Return a density for each unit of the boundary, if nothing else acts."""
    found = field.boundary
    if found is None:
        return None
    outline = found.outline if len(found.outline) else None
    if field.domain.cell_dimension == 2 and len(varying_axes(found.points)) > 1:
        outline = field.tessellation(1).outline
    return Sheet(found.points, _one_number(field, found.values), found.cells, outline)
