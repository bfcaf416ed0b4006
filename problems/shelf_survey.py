"""What is known of an ice shelf, on a grid: the files of EISMINT-Ross, or a small made-up bay.

Lengths are in metres, and velocities in m/year.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.interpolate import RegularGridInterpolator
from scipy.io import netcdf_file

from hdsa_tape import InputError, Observations

from .common import lattice, search_tree

Array = NDArray[np.float64]

GROUNDED = 0
FLOATING = 1
SEA = 2
FILES = ("ross.nc", "inflow.csv", "riggs.csv")
COMPONENTS = ("vx", "vy")
_METRES = "(m|meters?|metres?)"
_METRES_A_YEAR = rf"{_METRES}( ?/ ?| per |[ .])(a|y|yr|year)(\^?-1)?"
_UNWRITTEN = 1e36  # NetCDF's default fill value is above this


@dataclass(frozen=True)
class Survey:
    """Square cells with centres `x` and `y`, and arrays of shape (y, x).

    `inflow` has a row (gate, x, y, vx, vy) for each cell through which ice enters.
    """

    x: Array
    y: Array
    mask: NDArray[np.int64]
    thickness: Array
    inflow: pd.DataFrame

    @property
    def cell(self) -> float:
        return float(self.x[1] - self.x[0])

    def centres(self, chosen: NDArray[np.bool_]) -> Array:
        """Return the positions of the chosen cells."""
        return lattice(self.x, self.y)[chosen.ravel()]

    def distance(self, points: Array, kind: int) -> Array:
        """Return the distance from each point to the nearest centre of a cell of this kind."""
        return search_tree(self.centres(self.mask == kind)).query(points)[0]

    def is_afloat(self, points: Array) -> NDArray[np.bool_]:
        """Return which points lie in a floating cell."""
        others = np.minimum(self.distance(points, GROUNDED), self.distance(points, SEA))
        return self.distance(points, FLOATING) < others

    def thickness_at(self, points: Array) -> Array:
        """Interpolate bilinearly, with the outermost values continued beyond the grid."""
        inside = points.clip([self.x[0], self.y[0]], [self.x[-1], self.y[-1]])
        return RegularGridInterpolator((self.x, self.y), self.thickness.T)(inside)


def readings(points: Array, velocity: Array, source: str, station: object = "") -> Observations:
    """Tabulate velocities of shape (points, 2), with each component as a quantity."""
    names = np.broadcast_to(np.asarray(station, dtype=str), len(points))
    return Observations(
        np.repeat(COMPONENTS, len(points)),
        np.vstack([points, points]),
        velocity.ravel(order="F"),
        station=np.tile(names, 2),
        source=source,
    )


def offshore(data: Observations, survey: Survey, margin: float) -> Observations:
    """Return the readings that lie more than `margin` km from grounded ice."""
    kept = survey.distance(data.coordinates, GROUNDED) > 1e3 * margin
    if not kept.any():
        raise InputError(f"option margin is in km, and {margin:g} leaves none of {data.source}")
    return data[kept]


def made_up_bay() -> Survey:
    """Return a bay of 240 × 200 km with an ice rise, fed by two streams and a glacier."""
    cell = 8e3
    x: Array = cell * np.arange(32, dtype=float)
    y: Array = cell * np.arange(28, dtype=float)
    east, north = np.meshgrid(x, y)
    mask = np.full(east.shape, GROUNDED)
    mask[2:-1, 1:-1] = FLOATING
    mask[:2, 1:-1] = SEA
    mask[np.hypot(east - 80e3, north - 80e3) < 20e3] = GROUNDED
    gates = [
        pd.DataFrame({"gate": "west", "x": x[4:11], "y": y[-1], "vx": 0.0, "vy": -300.0}),
        pd.DataFrame({"gate": "east", "x": x[18:26], "y": y[-1], "vx": 0.0, "vy": -400.0}),
        pd.DataFrame({"gate": "side", "x": x[-1], "y": y[13:17], "vx": -250.0, "vy": -100.0}),
    ]
    thickness = 300 + 350 * (north / y[-1]) ** 1.5
    return Survey(x, y, mask, thickness, pd.concat(gates, ignore_index=True))


def read_survey(folder: Path) -> Survey:
    """Read the geometry from ross.nc, and the gates from inflow.csv."""
    file = _file(folder, "ross.nc")
    x, y, mask, thickness = _arrays(file, ["x", "y", "mask", "thickness"])
    steps = np.concatenate([np.diff(x), np.diff(y)])
    if min(len(x), len(y)) < 2 or not steps[0] > 0 or not np.allclose(steps, steps[0]):
        raise InputError(f"{file}: x and y must rise in equal steps, the same for both")
    if set(np.unique(mask)) != {GROUNDED, FLOATING, SEA}:
        raise InputError(f"{file}: mask must hold 0 (grounded), 1 (floating) and 2 (sea), only")
    if not (np.isfinite(thickness) & (thickness > 0)).all():
        raise InputError(f"{file}: thickness must be positive in every cell")
    inflow = _table(_file(folder, "inflow.csv"), "gate", ["x", "y", *COMPONENTS])
    return Survey(x, y, mask.astype(int), thickness, inflow)


def read_grid(folder: Path) -> Observations:
    """Return the velocities of ross.nc, which were interpolated between the stations."""
    file = _file(folder, "ross.nc")
    x, y, vx, vy = _arrays(file, ["x", "y", *COMPONENTS])
    velocity = np.column_stack([vx.ravel(), vy.ravel()])
    known = np.isfinite(velocity).all(axis=1)
    return readings(lattice(x, y)[known], velocity[known], str(file))


def read_stations(folder: Path) -> Observations:
    """Return the velocities of riggs.csv, as they were surveyed."""
    file = _file(folder, "riggs.csv")
    table = _table(file, "station", ["x", "y", *COMPONENTS])
    points = table[["x", "y"]].to_numpy(float)
    return readings(points, table[list(COMPONENTS)].to_numpy(float), str(file), table.station)


def _file(folder: Path, name: str) -> Path:
    file = Path(folder) / name
    if not file.is_file():
        raise InputError(f"option folder must hold {', '.join(FILES)}; there is no {file}")
    return file


def _arrays(file: Path, names: Sequence[str]) -> list[Array]:
    """Read the coordinates x and y, and arrays over (y, x), with no need of the extra `grids`."""
    try:
        with netcdf_file(file, mmap=False, maskandscale=True) as opened:
            found = dict(opened.variables)
    except (OSError, TypeError, ValueError, IndexError) as error:
        raise InputError(f"cannot read {file} as classic NetCDF: {error}") from error
    for name in names:
        dimensions = (name,) if name in ("x", "y") else ("y", "x")
        if name not in found or found[name].dimensions != dimensions:
            raise InputError(f"{file} has no variable {name}({', '.join(dimensions)})")
        _require_unit(file, name, getattr(found[name], "units", b"").decode().strip())
    arrays = [np.ma.filled(found[name][:].astype(float), np.nan) for name in names]
    return [np.where(np.abs(array) < _UNWRITTEN, array, np.nan) for array in arrays]


def _require_unit(file: Path, name: str, unit: str) -> None:
    if not unit or name == "mask":
        return
    spelling, wanted = (_METRES_A_YEAR, "m/year") if name in COMPONENTS else (_METRES, "m")
    if not re.fullmatch(spelling, unit, re.IGNORECASE):
        raise InputError(f"{file}: {name} must be in {wanted}, but its units are {unit!r}")


def _table(file: Path, label: str, numbers: list[str]) -> pd.DataFrame:
    types = {label: str} | dict.fromkeys(numbers, float)
    try:
        table = pd.read_csv(file, usecols=list(types), dtype=types, skipinitialspace=True)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot read the columns {', '.join(types)} of {file}: {error}"
        ) from error
    if table.empty or table[label].isna().any() or not np.isfinite(table[numbers]).all(axis=None):
        raise InputError(f"{file} must have rows, each with a value for {', '.join(types)}")
    return table
