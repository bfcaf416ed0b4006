"""The maps in a folder that has no file of whole ones, as the first releases wrote it.

The files for ParaView have the estimate and the answers whole, and are read if their cells are
linear. Any other estimate is in the checkpoint, which needs Firedrake. The rest comes from the
report's pictures, with a caveat. A picture that was thinned to a cloud of points gives no map.
"""

from __future__ import annotations

import re
from dataclasses import replace
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Indices, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.field_map import Domain, Map
from hdsa_tape.storage.folder import PARAVIEW
from hdsa_tape.storage.map_wording import described, of_effect, of_estimate
from hdsa_tape.storage.patch import Element, Patch
from hdsa_tape.storage.pictures import Picture, load_pictures

# By VTK's number of a linear cell: its simplices, and its corners in the order of their product.
_CELLS = {
    3: ((1,), [0, 1]),
    5: ((2,), [0, 1, 2]),
    9: ((1, 1), [0, 1, 3, 2]),
    10: ((3,), [0, 1, 2, 3]),
    12: ((1, 1, 1), [0, 1, 3, 2, 4, 5, 7, 6]),
    13: ((1, 2), [0, 1, 2, 3, 4, 5]),
}
_LINEAR = (
    "From the report's picture in an earlier release's folder, which is linear between the "
    "corners of the cells."
)
_ROUNDED = " It is rounded."
_MAGNITUDE = " It shows a vector by one number: its length, or the mean of its shares."


def earlier_result_maps(result: Result, folder: Path) -> list[Map]:
    """Return the maps of the estimate and of the effects."""
    pictures = _of_fields(load_pictures(folder, result.rank, next(iter(result.ranking), None)))
    estimates = []
    effects = []
    for picture in pictures:
        control = described(result, picture.name)
        about = of_estimate(control)
        array = _array_name("estimate", picture, pictures)
        found = _from_paraview(folder, "estimate", array, picture, about)
        found = found or _from_checkpoint(folder, picture, len(pictures), about)
        estimates.append(found or _from_picture(picture, picture.values, about))
        if result.impact is not None:
            for name, change in picture.changes.items():
                about = of_effect(result, control, name)
                effects.append(_from_picture(picture, change, about))
    return [entry for entry in estimates + effects if entry is not None]


def earlier_answer_maps(result: Result, folder: Path, kind: str, shown: Display) -> list[Map]:
    """Return the maps of a stored answer."""
    if not shown.pictures:
        return []
    pictures = {picture.name: picture for picture in _of_fields(load_pictures(folder))}
    maps = []
    for own in shown.pictures:
        if own.points is None:
            continue
        cells = None if own.cells is None else np.array(own.cells)
        picture = Picture(own.name, np.zeros(0), np.array(own.points, dtype=float), cells)
        if own.name in pictures:
            picture = replace(picture, is_magnitude=pictures[own.name].is_magnitude)
        for title, values in own.values.items():
            about = of_estimate(described(result, own.name)) | {"kind": kind, "title": title}
            about |= {"signed": title in shown.changes, "deviation": title in shown.deviations}
            about["unit"] = shown.units.get(title, about["unit"])
            array = _array_name(title, picture, list(pictures.values()))
            found = _from_paraview(folder, kind, array, picture, about)
            maps.append(found or _from_picture(picture, np.array(values, float), about, _ROUNDED))
    return [entry for entry in maps if entry is not None]


def _of_fields(pictures: list[Picture]) -> list[Picture]:
    return [picture for picture in pictures if picture.points is not None]


def _array_name(label: str, picture: Picture, pictures: list[Picture]) -> str:
    name = f"{label}_{picture.name}" if len(pictures) > 1 else label
    return re.sub(r"\W", "_", name, flags=re.ASCII)


def _map(domain: Domain, values: list[Array], about: Record) -> Map:
    return Map(find_domain=lambda: domain, find_values=lambda: values, **about)


def _linear_patch(simplices: tuple[int, ...], corners: Indices, places: Array) -> Patch:
    """Return cells whose basis is the product of their simplices' barycentric coordinates."""
    xi = np.array(list(product([0.0, 1.0], repeat=sum(simplices))))
    table = np.ones((len(xi), 1))
    for own in np.hsplit(xi, np.cumsum(simplices)[:-1]):
        barycentric = np.column_stack([1 - own.sum(axis=1), own])
        table = (table[:, :, None] * barycentric[:, None, :]).reshape(len(xi), -1)
    element = Element.fitted(corners, xi, table, 1)
    return Patch(simplices, element, element, places)


def _from_picture(picture: Picture, values: Array, about: Record, more: str = "") -> Map | None:
    if picture.cells is None or picture.points is None:
        return None
    patch = _linear_patch((picture.cells.shape[1] - 1,), picture.cells, picture.points)
    about = about | {"caveat": _LINEAR + more}
    if picture.is_magnitude:
        about |= {"caveat": about["caveat"] + _MAGNITUDE, "signed": False}
    return _map(Domain([patch]), [values[:, None]], about)


def _from_paraview(
    folder: Path, stem: str, array: str, picture: Picture, about: Record
) -> Map | None:
    assert picture.points is not None
    dimension = picture.points.shape[1]
    for files in _pieces(folder / PARAVIEW, stem):
        pieces = list(map(_read_vtu, files))
        if not all(array in piece and set(piece["types"]) <= set(_CELLS) for piece in pieces):
            continue
        pieces = [piece for piece in pieces if len(piece["types"])]
        simplices, order = _CELLS[pieces[0]["types"][0]]
        values = [piece[array].reshape(len(piece["points"]), -1) for piece in pieces]
        shape: tuple[int, ...] = {1: (), 3: (3,), 9: (3, 3)}[values[0].shape[1]]
        if shape == (3,) and not any(own[:, dimension:].any() for own in values):
            shape = (dimension,)  # VTK pads a vector to three components
            values = [own[:, :dimension] for own in values]
        patches = [
            _linear_patch(
                simplices,
                piece["connectivity"].reshape(-1, len(order))[:, order],
                piece["points"][:, :dimension],
            )
            for piece in pieces
        ]
        return _map(Domain(patches), values, about | {"shape": shape})
    return None


def _pieces(paraview: Path, stem: str) -> list[list[Path]]:
    """Return for each mesh the files of all ranks."""
    folders = [paraview / stem, *sorted(paraview.glob(f"{stem}_mesh_*"))]
    return [files for folder in folders if (files := sorted(folder.glob("*.vtu")))]


def _read_vtu(path: Path) -> dict[str, Any]:
    """Return the arrays of a file that Firedrake wrote: raw, after the XML, each with its size."""
    with reading(path):
        head, _, data = path.read_bytes().partition(b'<AppendedData encoding="raw">')
        data = data[data.index(b"_") + 1 :]
        arrays = {}
        for tag in re.findall(rb"<DataArray [^>]*>", head):
            said = dict(re.findall(r'(\w+)="([^"]*)"', tag.decode()))
            start = int(said["offset"]) + 4
            size = int.from_bytes(data[start - 4 : start], "little")
            kind = np.dtype(said["type"].lower())
            arrays[said["Name"]] = np.frombuffer(data, kind, size // kind.itemsize, start)
        return arrays | {"points": next(iter(arrays.values())).reshape(-1, 3)}


def _from_checkpoint(folder: Path, picture: Picture, count: int, about: Record) -> Map | None:
    """Return the estimate of a result that has one field."""
    path = folder / "checkpoint.h5"
    if count > 1 or not path.exists() or find_spec("firedrake") is None:
        return None
    from hdsa_tape.storage.checkpoint import read_only_field  # loads Firedrake
    from hdsa_tape.storage.live_field import LiveField

    function = read_only_field(path)
    field = LiveField(function, slice(None), {})
    values = field.nodal(function.dat.data_ro.ravel())
    return _map(field.domain, [values], about | {"shape": field.shape, "caveat": field.caveat})
