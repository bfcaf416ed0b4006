"""From a file's coordinate system to the mesh's, by pyproj. x is always east, or the longitude."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.extras import require
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.systems import (
    checked_system,
    is_in_true_degrees,
    metres_in,
    metres_of,
    parsed_system,
    system_name,
    system_text,
    usual_length,
)
from hdsa_tape.observations.table import refuse_rows

Floats = NDArray[np.float64]
DEGREES = "x and y are longitude and latitude, in degrees; crs= would project them to the mesh"
EARTH_IN_KM = 20_000  # no coordinate in kilometres is larger
_WGS84 = "EPSG:4326"
_STEP = 10.0  # metres on the ground, over which a direction is followed onto the map


@dataclass(frozen=True)
class Georeference:
    """What a file says of its x and y.

    Attributes
    ----------
    system
        A text that pyproj takes, or the attributes of a CF grid mapping.
    in_degrees
        Whether they are the true longitude and latitude.
    is_aligned
        Whether they are the axes of a grid, and not just the places of its cells or its rows.
    """

    system: Any = None
    in_degrees: bool = False
    is_aligned: bool = False


class MapProjection:
    """The map from a file's x and y, which are in `unit`, to the mesh's.

    Attributes
    ----------
    stated
        The system that the file or `file_crs=` states, or None.
    own, mesh
        Those of the file's x and y, and of the mesh. Each stands in for the other if it is unknown.
    """

    def __init__(self, source: str, given: Georeference, unit: str, request: Request) -> None:
        self.source = source
        self.given = given
        self._unit = unit
        self._request = request
        self.stated = request.file_crs or self._parsed(given.system)
        self.own = self.stated
        if given.in_degrees and request.crs and not is_in_true_degrees(self.stated):
            self.own = checked_system("crs", _WGS84)
        elif given.in_degrees and not is_in_true_degrees(self.stated):
            self.own = None
        self._is_assumed = self.own is None
        self.own = self.own or request.crs
        self.mesh = request.crs or self.own
        self._transformer = None
        if self.own != self.mesh:
            self._transformer = _transformer(self.own, self.mesh)
        self._file_metres = metres_in(unit) or metres_of(self.own)
        wanted = metres_in(request.mesh_unit or "") or metres_of(request.crs)
        self._mesh_metres = wanted or self._file_metres
        self._require_units()

    def _parsed(self, system: Any) -> Any:
        if system is None:
            return None
        try:
            return parsed_system(system)
        except Exception as error:  # a grid mapping may lack anything
            if self._request.crs is None or self.given.in_degrees:
                return None
            raise InputError(
                f"{self.source} states a coordinate system that pyproj cannot read ({error}); "
                "give it with file_crs="
            ) from None

    def _require_units(self) -> None:
        request = self._request
        if request.crs and self._unit.startswith("deg") and not self.own.is_geographic:
            raise InputError(
                f"{self.source}: x and y are in degrees, but not the true longitude and latitude; "
                "give their system with file_crs="
            )
        if request.mesh_unit and not request.crs and not self._file_metres:
            raise InputError(
                f"{self.source}: x and y are not stated to be lengths, so mesh_unit= cannot "
                "convert them. Give crs= for degrees, or their unit, as in columns={'x': 'x (km)'}"
            )

    @property
    def is_angular(self) -> bool:
        """Whether the file's x goes round in 360."""
        return self.given.in_degrees or bool(self.own and self.own.is_geographic)

    @property
    def text(self) -> str | None:
        """The system that the projected places are in, if it is known and they have its unit."""
        if self.mesh is None or self._to_system(self._mesh_metres, self.mesh) != 1:
            return None
        return system_text(self.mesh)

    @property
    def mesh_unit(self) -> str:
        """The unit of the mesh's coordinates, if it is a usual length."""
        return usual_length(self._mesh_metres)

    @property
    def conventions(self) -> Conventions:
        """The system and the unit of the projected places.

        A heading's unit alone is not taken for the mesh's, as nothing has been converted to it.
        """
        if self.mesh is None:
            return Conventions(mesh_unit=self._request.mesh_unit)
        unit = None if self.mesh.is_geographic else self.mesh_unit or self._request.mesh_unit
        # A system is of no use with places in another unit that has no name.
        system = system_text(self.mesh) if unit else self.text
        return Conventions(crs=self.text, mesh_crs=system, mesh_unit=unit)

    def scale(self, unit: str) -> float:
        """Return the factor from another length of the file, such as a depth, to the mesh's."""
        metres = metres_in(unit)
        return metres / self._mesh_metres if metres and self._mesh_metres else 1.0

    def to_mesh(self, points: Floats) -> Floats:
        """Return the mesh's x and y for the file's, of shape (points, 2). NaN if there are none."""
        if self._transformer is None:
            return self._wrapped(points * self._plain_scale)
        moved = _moved(self._transformer, points * self._to_system(self._file_metres, self.own))
        return self._wrapped(moved / self._to_system(self._mesh_metres, self.mesh))

    def _wrapped(self, points: Floats) -> Floats:
        """Count longitudes as a mesh in degrees does, which may be from 0 or from −180."""
        bounds = self._request.bounds
        in_degrees = self.mesh.is_geographic if self.mesh else self.given.in_degrees
        if in_degrees and bounds is not None and np.abs(bounds[:, :2]).max() <= 360:
            points[:, 0] -= 360 * np.round((points[:, 0] - bounds[:, 0].mean()) / 360)
        return points

    def placed(self, points: Floats, rows: Any) -> Floats:
        """Return `to_mesh` of a table's places, or refuse the rows that have none on the map."""
        self.require_width(points.shape[1])
        self.require_no_degrees(points)
        placed = self.to_mesh(points)
        lost = np.isnan(placed).any(axis=1) & np.isfinite(points).all(axis=1)
        cause = "cannot be projected to crs=; x must be the longitude or the easting"
        pairs = zip(rows[lost], points[lost].tolist(), strict=True)
        refuse_rows(self.source, ((row, f"{tuple(point)} {cause}") for row, point in pairs))
        return placed

    def to_file(self, points: Floats) -> Floats:
        """Return the inverse of `to_mesh`."""
        if self._transformer is None:
            return points / self._plain_scale
        given = points * self._to_system(self._mesh_metres, self.mesh)
        moved = _moved(self._transformer, given, direction="INVERSE")
        return moved / self._to_system(self._file_metres, self.own)

    @property
    def _plain_scale(self) -> float:
        known = self._file_metres and self._mesh_metres
        return self._file_metres / self._mesh_metres if known else 1.0

    @staticmethod
    def _to_system(metres: float, system: Any) -> float:
        return metres / metres_of(system) if metres and metres_of(system) else 1.0

    def moves(self, points: Floats) -> bool:
        """Return whether the two systems differ at some of the mesh's points, and not in name."""
        if self._transformer is None:
            return False
        given = points[:100] * self._to_system(self._mesh_metres, self.mesh)
        moved = _moved(self._transformer, given, direction="INVERSE")
        return not np.allclose(moved, given, rtol=1e-9, atol=1e-6)

    def require_width(self, dimension: int) -> None:
        """Refuse to project places that have x alone."""
        if dimension < 2 and self._transformer is not None:
            raise InputError(f"{self.source} has no y, so its x cannot be projected to crs=")

    def require_no_degrees(self, points: Floats) -> None:
        """Refuse numbers of no stated system that would lie within metres of a map's origin."""
        if not (self._is_assumed and self._request.crs and self.mesh.is_projected):
            return
        small = points.shape[1] > 1 and (np.abs(points[:, :2]) <= 360).all()
        if small and not metres_in(self._unit) and self._request.like is None:
            raise InputError(
                f"{self.source}: x and y look like degrees, but nothing says that they are. If "
                f"they are longitude and latitude, pass file_crs='{_WGS84}'; if they are in the "
                "mesh's system, leave out crs="
            )

    def notes(self, points: Floats) -> list[str]:
        """Return what was done to some of the mesh's points, or taken for granted."""
        if self._request.crs is None and self.given.in_degrees:
            return [DEGREES]
        notes = []
        if self.moves(points):
            notes.append(
                f"x and y are projected from {system_name(self.own)} to {system_name(self.mesh)}"
            )
        elif self._plain_scale != 1:
            target = self.mesh_unit or "the mesh's unit"
            notes.append(f"x and y are converted from {self._unit or 'their unit'} to {target}")
        if self._is_assumed and self._request.crs and self._request.like is None:
            notes.append(
                f"it states no coordinate system, and is taken to be in {system_name(self.mesh)}; "
                "file_crs= can say otherwise"
            )
        return notes

    def has_turns(self, points: Floats, along: str) -> bool:
        """Return whether `turns` changes anything, by a sample of the points."""
        if along == "file" and (self.stated or self.own) == self.mesh:
            return False  # also in a local system, which has no place on the Earth
        sample = points[:: max(len(points) // 100, 1)]
        return not np.allclose(self.turns(sample, along), np.eye(2), rtol=0, atol=1e-7)

    def turns(self, points: Floats, along: str) -> Floats:
        """Return at the mesh's points the matrices that turn two components to the mesh's axes.

        `along` is "east_north" or "file". The matrices are orthogonal, so a speed stays the one on
        the ground, whatever the scale of the map.
        """
        given = points * self._to_system(self._mesh_metres, self.mesh)
        places = _moved(_transformer(self.mesh, _WGS84), given)
        turns = _compass(self.mesh, places)
        if along == "file":
            turns = turns @ _compass(self.stated or self.own, places).swapaxes(1, 2)
        return turns


def _compass(system: Any, places: Floats) -> Floats:
    """Return at some longitudes and latitudes the matrices whose columns point east and north.

    Each is the orthogonal factor of the projection's Jacobian J, which in two dimensions is
    J + sign(det J) cof J, scaled. Where the projection keeps angles, it is J itself.
    """
    if is_in_true_degrees(system):
        return np.tile(np.eye(2), (len(places), 1, 1))
    to_map = _transformer(_WGS84, system)
    earth = checked_system("crs", _WGS84).get_geod()
    here = _moved(to_map, places)
    ones = np.ones(len(places))
    steps = []
    for azimuth in (90, 0):
        beside = earth.fwd(*places.T.tolist(), (azimuth * ones).tolist(), (_STEP * ones).tolist())
        step = _moved(to_map, np.column_stack(beside[:2])) - here
        if system.is_geographic:  # round a rotated pole
            step[:, 0] = ((step[:, 0] + 180) % 360 - 180) * np.cos(np.radians(here[:, 1]))
        steps.append(step)
    jacobian = np.stack(steps, axis=2)
    cofactors = jacobian[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    sign = np.sign(np.sum(jacobian[:, 0] * cofactors[:, 0], axis=1))
    turns = jacobian + sign[:, None, None] * cofactors
    return turns / np.linalg.norm(turns, axis=1, keepdims=True)


def _transformer(start: Any, end: Any) -> Any:
    pyproj = require("pyproj", "grids", "crs=")
    try:
        return pyproj.Transformer.from_crs(start, end, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"pyproj cannot go from the file's system to crs=: {error}") from None


def _moved(transformer: Any, points: Floats, **how: str) -> Floats:
    # pyproj takes an array of one entry for a number, and NumPy warns of that.
    columns = points.T.tolist() if len(points) == 1 else points.T
    moved = np.column_stack(transformer.transform(*columns, **how))
    return np.where(np.isfinite(moved), moved, np.nan)
